"""A fit as text: convergence first, then the estimates."""

import math
from collections.abc import Sequence
from typing import Any

from torchddc.estimation.results.covariance import KINDS
from torchddc.estimation.results.criteria import MOMENT_CRITERION
from torchddc.numerics.notebook import Rows
from torchddc.numerics.status import Status


def number(value: float, digits: int = 5) -> str:
    """A number to some significant digits, without an exponent in the usual range; '-' for NaN."""
    if math.isnan(value):
        return "-"
    if value == 0 or not 1e-4 <= abs(value) < 1e9:
        return f"{value:.{digits - 1}g}"
    return f"{value:.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"


def aligned(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Rows of cells in columns, of which the first ``left`` are flush left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(
            cell.ljust(w) if i < left else cell.rjust(w)
            for i, (cell, w) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    ]
    return "\n".join(line.rstrip() for line in lines)


def covariance_label(fit: Any) -> str:
    """Where a fit's standard errors come from, and which first stages they count."""
    if fit.criterion == MOMENT_CRITERION and not bool(fit.observations.any()):
        return "from the targets' covariance"
    kind, stages = fit.covariance_kind, fit._first_stages
    said = [KINDS[kind] if fit.equilibrium is None else KINDS[kind].replace("agent", "market")]
    for verb, counted in ("corrected", True), ("not corrected", False):
        if names := [name for name, kinds in stages.items() if (kind in kinds) == counted]:
            said.append(f"{verb} for error in the {' and '.join(names)}")
    return ", ".join(said)


def printout(fit: Any) -> str:
    """The printout of a fit."""
    return "\n".join(part if isinstance(part, str) else aligned(part) for part in parts(fit))


def parts(fit: Any) -> list[Any]:
    """What a fit shows: a verdict, then lines of text and the rows of a table."""
    lines = _batch(fit) if fit.batch_shape else _single(fit)
    flat = (~fit.identified).reshape(-1, len(fit.names)).any(0).tolist()
    if any(flat):
        lines.insert(
            1, "Not identified: " + ", ".join(n for n, f in zip(fit.names, flat, strict=True) if f)
        )
    return [*lines, *(f"Note: {remark}" for remark in fit.remarks)]


def _starts(fit: Any) -> list[str]:
    """What is known of other maxima."""
    searches = fit._every_end.shape[-2]
    if fit.starts_at_best is not None and fit._ends is None:  # an older file has only the count
        return [f"Starts that reached this maximum: {int(fit.starts_at_best)}"]
    if searches > 1:
        line = f"Starts that reached this maximum: {int(fit.starts_at_best)} of {searches}"
        if (count := len(fit.maxima)) > 1:
            line += f"; fit.maxima lists {count} maxima"
        return [line]
    if fit._several_maxima:
        return [f"From one start. {fit._several_maxima} can have several maxima: try starts=16."]
    return []


def _single(fit: Any) -> list[str | Rows]:
    status = Status(int(fit.status))
    verdict = "converged" if status == Status.CONVERGED else f"FAILED ({status.label})"
    lines: list[str | Rows] = [f"{fit.estimator}: {verdict} after {int(fit.iterations)} iterations"]
    if status != Status.CONVERGED:
        lines.append(status.advice)
        if status != Status.NOT_IDENTIFIED:
            return [*lines, "There is no estimate."]
    lines += _starts(fit)
    lines.append(
        f"{fit.criterion.capitalize()}: {float(fit.log_likelihood):.4f}"
        + (f", from {int(fit.observations):,} records" if int(fit.observations) else "")
        + (f" with {fit.weight_kind} weights" if fit.weight_kind else "")
    )
    if fit.stability is not None and not math.isnan(radius := float(fit.stability)):
        verdict = "stable" if radius < 1 else "unstable"
        lines.append(f"Spectral radius of best responses: {radius:.4f} ({verdict})")
    lines += [f"Standard errors: {covariance_label(fit)}", ""]
    rows = [["parameter", "estimate", "std. error", "z", "95% from", "to", ""]]
    flags = zip(fit.fixed.tolist(), fit.at_bound.tolist(), fit.identified.tolist(), strict=True)
    for row, (fixed, bound, identified) in zip(fit.to_frame().itertuples(), flags, strict=True):
        note = "fixed" if fixed else "at bound" if bound else "" if identified else "not identified"
        z = "-" if math.isnan(row.z) else f"{row.z:.2f}"
        rows.append(
            [
                row.parameter,
                number(row.estimate),
                number(row.std_error, 4),
                z,
                number(row.lower, 4),
                number(row.upper, 4),
                note,
            ]
        )
    return [*lines, rows]


def _batch(fit: Any) -> list[str | Rows]:
    converged = fit.converged.flatten()
    count = int(converged.sum())
    lines: list[str | Rows] = [
        f"{fit.estimator}: {count:,} of {len(converged):,} converged, batch {list(fit.batch_shape)}"
    ]
    for status in list(Status)[1:]:
        if failed := int((fit.status == status).sum()):
            lines.append(f"{failed:,} FAILED ({status.label}). {status.advice}")
    if count == 0:
        return lines
    params, errors = (
        t.reshape(-1, len(fit.names))[converged] for t in (fit.params, fit.std_errors)
    )
    spread = params.std(0) if count > 1 else params[0] * math.nan
    columns = [
        c.tolist()
        for c in (params.mean(0), spread, errors.nanmean(0), params.amin(0), params.amax(0))
    ]
    rows = [["parameter", "mean", "s.d.", "mean s.e.", "min", "max"]]
    rows += [
        [name, *map(number, values)] for name, *values in zip(fit.names, *columns, strict=True)
    ]
    return [
        *lines,
        f"Standard errors: {covariance_label(fit)}",
        "",
        "Over the converged members:",
        rows,
    ]
