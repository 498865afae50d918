"""Periods from a column of whole numbers or of dates."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from torchddc.data.columns import complete, refuse, whole_numbers
from torchddc.errors import DataWarning, warn

DAY, MONTH = 86_400, 2_629_746  # in seconds
SAMPLED_ROWS = 20_000
# Day 0 of Excel, of Stata and SAS, of R, and of old Excel on a Mac; and likely counts of days.
EPOCHS = ("1899-12-30", "1960-01-01", "1970-01-01", "1904-01-01")
SERIALS = range(3_000, 80_000)


def periods(column: pd.Series, agents: np.ndarray) -> np.ndarray:
    """Whole numbers as they are; dates as steps from the earliest. ``agents`` are codes by row."""
    complete(column)
    if isinstance(column.dtype, pd.PeriodDtype):
        ordinals = np.asarray(pd.PeriodIndex(column).asi8)
        return (ordinals - ordinals.min()) // column.dtype.freq.n
    if not pd.api.types.is_numeric_dtype(column):
        codes, found = pd.factorize(column)
        distinct = pd.Series(np.asarray(found, dtype=object))
        if pd.to_numeric(distinct.astype(str), errors="coerce").isna().all():
            return _date_steps(column, codes, distinct, agents)[codes]
    numbers = whole_numbers(column, "Number the periods 0, 1, 2, ..., or give dates.")
    if numbers[0] < SERIALS.start:
        _warn_of_century(column, numbers, agents)
        return numbers
    codes, found = pd.factorize(numbers)
    steps = _coded_steps(column, codes, found, agents)
    if steps is None:
        steps = _serial_steps(column, codes, found, agents)
    return numbers if steps is None else steps[codes]


def _warn_of_century(column: pd.Series, numbers: np.ndarray, agents: np.ndarray) -> None:
    """Report years of two digits, in which 99 is followed by 0."""
    if numbers.max() != 99 or numbers.min() != 0 or ((numbers > 30) & (numbers < 60)).any():
        return
    if np.isin(agents[numbers == 99], agents[numbers == 0]).any():
        warn(
            f"The periods in column {column.name!r} look like years of two digits, and 0 is read "
            "as 99 periods before 99. Write the years in full.",
            DataWarning,
        )


def _coded_steps(
    column: pd.Series, codes: np.ndarray, distinct: np.ndarray, agents: np.ndarray
) -> np.ndarray | None:
    """The period of each ``distinct`` code such as 20241, 202401 or 20240131, over several years.

    It is None for other numbers, and with a warning where the year's length is in doubt.
    """
    for base, length in ((10, 4), (100, 12), (10_000, None)):
        year, part = np.divmod(distinct, base)
        if year.min() < 1800 or year.max() > 2100 or part.min() < 1:
            continue
        if length is None:
            text = pd.Series(distinct.astype(str))
            dates = pd.to_datetime(text, format="%Y%m%d", errors="coerce")
            return None if dates.hasnans else _date_steps(column, codes, dates, agents)
        if year.min() == year.max() or part.max() > (4 if base == 10 else 53):
            return None
        steps = year * length + part
        if part.max() == length or (base == 100 and 4 < part.max() < length):
            steps -= steps.min()
            return steps // np.gcd.reduce(steps)
        warn(
            f"The periods in column {column.name!r} look like a year and a part of it, as in "
            f"{distinct[0]}, but count as plain numbers, with a gap at each new year. Number the "
            "periods 0, 1, 2, ..., or give dates.",
            DataWarning,
        )
        return distinct
    return None


def _serial_steps(
    column: pd.Series, codes: np.ndarray, distinct: np.ndarray, agents: np.ndarray
) -> np.ndarray | None:
    """The period of each ``distinct`` count of days, as a spreadsheet's unformatted dates are.

    It is None unless all fall on the same day of the month.
    """
    if int(distinct.min()) not in SERIALS or int(distinct.max()) not in SERIALS:
        return None
    for epoch in EPOCHS if len(distinct) > 2 else ():
        dates = pd.Series(pd.Timestamp(epoch) + pd.to_timedelta(distinct, unit="D"))
        if dates.dt.day.nunique() == 1 or dates.dt.is_month_end.all():
            return _exact_steps(dates)
    before, after = _neighbours(agents, codes, distinct)
    gaps = distinct[after] - distinct[before]
    if len(gaps) and gaps.min() > 1 and np.median(gaps) >= 7:
        warn(
            f"The periods in column {column.name!r} look like dates that count days, such as "
            f"{distinct[0]}. An agent's records are typically {np.median(gaps):g} periods apart, "
            "so none shows a move. Format the column as dates, or number the periods from 0.",
            DataWarning,
        )
    return None


def _date_steps(
    column: pd.Series, codes: np.ndarray, distinct: pd.Series, agents: np.ndarray
) -> np.ndarray:
    """The period of each ``distinct`` date, counted from the earliest.

    The step is the longest that fits all dates exactly, if a third of agents' successive records
    are then one step apart. Otherwise it is the calendar period that makes the most of them so,
    as for yearly interviews on varying days.
    """
    text = distinct.astype(str).str.strip()
    stata = text.str.extract(r"^(\d{4})[- ]?([QqMm])(\d{1,2})$")
    if stata.notna().all(axis=None) and stata[1].str.lower().nunique() == 1:
        per_year = 4 if stata[1].iloc[0] in "Qq" else 12
        steps = stata[0].astype(int) * per_year + stata[2].astype(int)
        return (steps - steps.min()).to_numpy()
    dates = _parse_dates(column, codes, text)
    steps = _exact_steps(dates)
    times = dates.to_numpy().astype("datetime64[s]")
    # A few agents usually settle it.
    sampled = agents <= agents.max() * (SAMPLED_ROWS / len(agents))
    before, after = _neighbours(agents[sampled], codes[sampled], times)
    if len(before) and (steps[after] - steps[before] == 1).mean() >= 1 / 3:
        return steps
    before, after = _neighbours(agents, codes, times)
    if not len(before) or (share := (steps[after] - steps[before] == 1).mean()) >= 1 / 3:
        return steps
    # Few records are one step apart, so the panel's true step is longer and its dates are uneven.
    usual = float(np.quantile((times[after] - times[before]).astype(np.int64), 0.5, method="lower"))
    pairs, counts = np.unique(before * len(times) + after, return_counts=True)
    before, after = np.divmod(pairs, len(times))
    best, most = None, counts.sum() / 2 - 0.5
    for slots in _calendars(times, usual):
        gaps = slots[after] - slots[before]
        if gaps.min() > 0 and (moves := counts[gaps == 1].sum()) > most:
            best, most = slots, moves
    if best is not None:
        return best - best.min()
    if share < 0.1:
        warn(
            f"The dates in column {column.name!r} follow no regular step: an agent's records are "
            f"typically {usual / DAY:.3g} days apart, but not one to each such period. Only "
            f"{round(share * counts.sum()):,} of {counts.sum():,} successive records count as "
            "moves. Correct the dates, or number the periods 0, 1, 2, ...",
            DataWarning,
        )
    return steps


def _exact_steps(dates: pd.Series) -> np.ndarray:
    """Steps in the largest spacing of months, days or seconds that fits all the dates."""
    months = (dates.dt.year * 12 + dates.dt.month).to_numpy(dtype=np.int64)
    days = dates.to_numpy().astype("datetime64[D]").astype(np.int64)
    seconds = dates.to_numpy().astype("datetime64[s]").astype(np.int64)
    same_day = dates.dt.day.nunique() == 1 or dates.dt.is_month_end.all()
    monthly = same_day or len(set(months)) == len(set(days))
    steps = seconds if len(set(days)) < len(set(seconds)) else months if monthly else days
    if (
        len(set(days)) > 1
        and np.gcd.reduce(days - days.min()) % 7 == 0
        and dates.dt.day.nunique() > 1
    ):
        steps = steps if steps is seconds else days  # whole weeks apart, so not monthly
    steps = steps - steps.min()
    return steps // max(1, np.gcd.reduce(steps))


def _neighbours(
    agents: np.ndarray, codes: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The codes of the earlier and the later date, for each two successive records of an agent."""
    order = np.argsort(times)
    agent, rank = np.divmod(np.sort(agents * len(times) + np.argsort(order)[codes]), len(times))
    codes = order[rank]
    pair = (agent[1:] == agent[:-1]) & (times[codes[1:]] > times[codes[:-1]])
    return codes[:-1][pair], codes[1:][pair]


def _calendars(times: np.ndarray, usual: float) -> Iterator[np.ndarray]:
    """Numberings of ``times`` by periods of about ``usual`` seconds, one for each way to align
    the periods. Calendar years, quarters or weeks come before shifted ones.
    """
    months, days, hours = round(usual / MONTH), round(usual / DAY), round(usual / 3600)
    if months and abs(usual / MONTH - months) < 0.25:
        months = months if months < 11 else 12 * round(months / 12)
        for shift in (0, 15):
            month = (times + np.timedelta64(shift, "D")).astype("datetime64[M]").astype(np.int64)
            yield from ((month + start) // months for start in range(min(months, 120)))
    seconds = times.astype(np.int64) + 3 * DAY  # from a Monday
    for count, unit in ((days, DAY), (hours * (not days), 3600)):
        if 0 < count <= 31:
            starts = [*range(0, count * unit, unit), unit // 2]
            yield from ((seconds + start) // (count * unit) for start in starts)


def _parse_dates(column: pd.Series, codes: np.ndarray, text: pd.Series) -> pd.Series:
    remedy = "Write dates as 2024-01-31, or number the periods 0, 1, 2, ..."
    parts = text.str.extract(r"^(\d{1,2})([./-])(\d{1,2})[./-](\d{4}|\d{2})(?:[ T].*)?$")
    first, second, alike = parts[0].astype(float), parts[2].astype(float), parts[0].notna().all()
    # If all dates are written so, a day above 12 or points between the numbers show the order.
    shown = alike and ((first > 12) | (second > 12) | (parts[1] == ".")).any()
    if not shown and (doubtful := (first <= 12) & (second <= 12) & (first != second)).any():
        refuse(column, doubtful.to_numpy()[codes], "may have the day or the month first", remedy)
    day_first = bool(alike and second.max() <= 12)
    if alike and not day_first and (first > 12).any():
        fault = "has its day and month in another order than other rows"
        refuse(column, (first > 12).to_numpy()[codes], fault, remedy)
    text = text.str.replace(r"(?<=:\d\d)(Z|[+-]\d\d:?\d\d)$", "", regex=True)
    dates = pd.to_datetime(text, errors="coerce", format="mixed", dayfirst=day_first)
    unread = dates.isna() | ~text.str.contains(r"\d{4}|\d+\D+\d+\D+\d+")
    if unread.any():
        refuse(column, unread.to_numpy()[codes], "is neither a whole number nor a date", remedy)
    return dates
