"""read_panel beside pandas' own read, on a million and on ten million rows.

python -m experiments.reading
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

import torchddc as ddc
from experiments.common import in_process, options, peak_gigabytes, show, timed, verdict

READERS = {".csv": pd.read_csv, ".parquet": pd.read_parquet, ".dta": pd.read_stata}


def write(path, rows, form):
    """Ids and choices as numbers or as text, in sorted or shuffled rows."""
    rng, record = np.random.default_rng(0), np.arange(rows)
    frame = pd.DataFrame(
        {
            "agent": record // 100,
            "period": record % 100,
            "state": rng.integers(175, size=rows),
            "choice": rng.integers(2, size=rows),
        }
    )
    frame["wage"] = rng.lognormal(size=rows).round(4)
    if "text" in form:
        frame["agent"] = "firm " + frame["agent"].astype(str)
        frame["choice"] = pd.Series(["keep", "replace"]).array.take(frame["choice"].to_numpy())
    if "shuffled" in form:
        frame = frame.sample(frac=1, random_state=0)
    if path.suffix == ".dta":
        frame.to_stata(path, write_index=False)
    elif path.suffix == ".parquet":
        frame.to_parquet(path, index=False)
    else:
        table = pa.Table.from_pandas(frame, preserve_index=False)
        csv.write_csv(table, path, csv.WriteOptions(quoting_style="none"))


def measure(path):
    """Our seconds and memory, and pandas' seconds for reading and for sorting."""
    reader, before = READERS[Path(path).suffix], peak_gigabytes()
    ddc.read_panel(path, outcomes=["wage"])
    gigabytes = peak_gigabytes() - before
    works = (lambda: ddc.read_panel(path, outcomes=["wage"]), lambda: reader(path))
    times = [[timed(work, 0)[2] for work in works] for _ in range(7)]
    frame = reader(path)
    sorting = timed(lambda: frame.sort_values(["agent", "period"]), 0)[2]
    return *np.median(times, 0), sorting, gigabytes


def main():
    given, rows, checks = options(rows=10_000_000), [], {}
    cases = [(suffix, "sorted numbers") for suffix in READERS]
    cases += [(".csv", form) for form in ("sorted text", "shuffled numbers", "shuffled text")]
    for suffix, form in cases:
        name = f"{suffix}, {form}"
        for count in (given.rows // 10, given.rows):
            with tempfile.TemporaryDirectory() as folder:
                write(path := Path(folder) / f"panel{suffix}", count, form)
                ours, theirs, *others = in_process("experiments.reading", "measure", str(path))
            rows.append([name, count, ours, theirs, ours / theirs, *others])
        checks[f"{name}: {ours / theirs:.2f} times pandas' time, within 2"] = ours < 2 * theirs
    show("Reading", rows, ["file", "rows", "seconds", "pandas", "ratio", "pandas' sort", "GB"], 3)
    verdict(checks)


if __name__ == "__main__":
    main()
