"""The report of a Monte Carlo study: tables, figures and one self-contained page."""

import base64
import html
import io
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from torchddc.estimation.results.printout import number
from torchddc.montecarlo.summary import FIGURES, best_starts, design_columns, summarise
from torchddc.numerics.entry import public
from torchddc.numerics.storage import PathLike, atomic
from torchddc.report import study_plots
from torchddc.report.tables import Table, write_text

TITLES = ["bias", "s.d.", "RMSE", "s.e./s.d.", "coverage", "failed"]
PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>Monte Carlo results</title>
<style>
body {{ font: 15px/1.45 Georgia, serif; color: #222 }}
body {{ max-width: 66rem; margin: 2rem auto; padding: 0 1rem }}
figure {{ margin: 2rem 0 }} img {{ max-width: 100% }} figcaption, small {{ color: #555 }}
</style></head><body>
<h1>Monte Carlo results</h1>
<div style="overflow-x:auto">{table}</div>
{figures}
</body></html>
"""


def _varying(summary: pd.DataFrame, keys: list[str]) -> list[str]:
    """The design's columns that differ between cells, and the estimator."""
    return [key for key in keys if key == "estimator" or summary[key].nunique(dropna=False) > 1]


@public
def summary_table(results: pd.DataFrame, *, level: float = 0.95) -> Table:
    """The results of ``monte_carlo`` as a table, with Monte Carlo standard errors."""
    summary, keys = summarise(results, level=level), design_columns(results)
    shown, groups, failures = _varying(summary, keys), [], []

    def text(value: float, places: int) -> str:
        if math.isnan(value):
            return "-"
        return f"{value:.{places}f}" if abs(value) < 1e9 and places < 9 else f"{value:.3g}"

    typical = summary.groupby("parameter")["rmse"].median()
    for key, cell in summary.groupby(shown, sort=False, dropna=False):
        rows = []
        for i, row in enumerate(cell.to_dict("records")):
            # Bias, s.d. and RMSE get the decimals that show three digits of a typical RMSE.
            size = typical[row["parameter"]]
            decimals = max(0, 2 - math.floor(math.log10(size))) if 0 < size < math.inf else 3
            count = len(FIGURES) - (i > 0)  # the failure rate is shown for the first parameter only
            figures = list(zip(FIGURES, [decimals] * 3 + [3] * 3, strict=True))[:count]
            top = [text(row[name], places) for name, places in figures]
            under = [
                "" if math.isnan(row[f"{name}_mcse"]) else f"({text(row[f'{name}_mcse'], places)})"
                for name, places in figures
            ]
            last = ["", ""] if i else [number(1e3 * row["seconds_per_fit"], 3)]
            rows.append(
                [
                    *(str(value) * (i == 0) for value in key),
                    row["parameter"],
                    f"{row['truth']:.6g}",
                    *top,
                    *last,
                ]
            )
            rows.append([*[""] * (len(key) + 2), *under, *[""] * len(last)])
        groups.append(rows)
        if reasons := cell["failures"].iloc[0]:
            failures.append(f"Failed fits of {study_plots.cell_name(shown, key)}: {reasons}")
    constant = [f"{key} {summary[key].iloc[0]}" for key in keys if key not in shown]
    counts, starts = sorted(set(summary["replications"])), int(results["start"].max()) + 1
    design = [
        " to ".join(f"{count:,}" for count in dict.fromkeys([counts[0], counts[-1]]))
        + " replications"
    ]
    design += [f"the best of {starts} starts"] * (starts > 1)
    notes = [
        ", ".join(design + constant) + ".",
        f"Monte Carlo standard errors in parentheses. Coverage is of {100 * level:g}% intervals.",
    ]
    return Table(
        [*shown, "parameter", "true", *TITLES, "ms/fit"],
        groups,
        len(shown) + 1,
        notes + failures,
        summary,
    )


def _figures(results: pd.DataFrame, summary: pd.DataFrame) -> Iterator[tuple[str, str, Any]]:
    """Each figure's file name, caption and drawing."""
    best, summary = best_starts(results.reset_index(drop=True)), summary[summary["rmse"] > 0]
    if summary.empty:
        return
    shown = _varying(summary, design_columns(results))
    cells = list(best.groupby(shown[:-1], sort=False, dropna=False)) if shown[:-1] else [((), best)]
    for i, (key, cell) in enumerate(cells, 1):
        name = "distributions" if len(cells) == 1 else f"distributions-{i}"
        where = f" at {study_plots.cell_name(shown[:-1], key)}" * bool(key)
        yield (
            name,
            f"Sampling distributions of the converged estimates{where}.",
            study_plots.distributions(cell),
        )
    lines = [key for key in shown if key not in ("agents", "periods")]
    bars = "Bars are 95% Monte Carlo intervals."
    if lines != shown:
        size = summary["agents"] * summary["periods"]
        yield (
            "rmse_by_size",
            f"RMSE against sample size. {bars}",
            study_plots.rmse_against(summary, size, lines, "records"),
        )
    time = 1e3 * summary["seconds_per_fit"]
    yield (
        "rmse_by_time",
        f"RMSE against time. {bars}",
        study_plots.rmse_against(summary, time, lines, "milliseconds per fit"),
    )


@public
def write_report(
    results: pd.DataFrame, folder: PathLike, *, level: float = 0.95, figures: bool = True
) -> Table:
    """Write the results of ``monte_carlo`` as ``summary.txt``, ``.csv`` and ``.tex``, PNG figures,
    and ``report.html``, which holds them all. Figures show the first 12 parameters. Returns the
    table.
    """
    table, place, pictures = summary_table(results, level=level), Path(folder).expanduser(), []
    for suffix in (".txt", ".csv", ".tex"):
        table.save(place / f"summary{suffix}")
    for name, caption, figure in _figures(results, table.to_frame()) if figures else ():
        image = io.BytesIO()
        figure.savefig(image, format="png", pil_kwargs={"compress_level": 3})
        with atomic(place / f"{name}.png") as file:
            file.write(image.getvalue())
        source, text = base64.b64encode(image.getvalue()).decode(), html.escape(caption)
        width = round(100 * figure.get_figwidth())
        tag = f'<img alt="{text}" width="{width}" src="data:image/png;base64,{source}">'
        pictures.append(f"<figure>{tag}<figcaption>{text}</figcaption></figure>")
    write_text(
        place / "report.html", PAGE.format(table=table.to_html(), figures="\n".join(pictures))
    )
    return table
