"""Figures of a Monte Carlo study."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from torchddc.report.canvas import MARKERS, add_legend, line_style, literal, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PARAMETERS = 12


def cell_name(keys: Sequence[str], values: Sequence[Any]) -> str:
    """A label for these values of the design's columns."""
    return ", ".join(
        str(value) if key == "estimator" else f"{key} {value}"
        for key, value in zip(keys, values, strict=True)
    )


def _by_parameter(frame: pd.DataFrame) -> tuple["Figure", list[tuple[Any, pd.DataFrame]]]:
    """A figure with a panel for each parameter, and each panel with its parameter's rows."""
    groups = list(frame.groupby("parameter", sort=False))[:MOST_PARAMETERS]
    figure, axes = panels(len(groups))
    for panel, (name, _) in zip(axes, groups, strict=True):
        panel.set_title(literal(name), fontsize=10)
    return figure, [
        (panel, of_parameter) for panel, (_, of_parameter) in zip(axes, groups, strict=True)
    ]


def _density(values: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """A Gaussian kernel estimate with Silverman's bandwidth, from binned values."""
    step = grid[1] - grid[0]
    scale = min(values.std(), np.subtract(*np.percentile(values, [75, 25])) / 1.34)
    counts = np.histogram(values, np.append(grid, grid[-1] + step) - step / 2)[0]
    bandwidth = max(1.06 * scale * len(values) ** -0.2, step)
    return (
        np.exp(-0.5 * ((grid[:, None] - grid) / bandwidth) ** 2)
        @ counts
        / (len(values) * bandwidth * np.sqrt(2 * np.pi))
    )


def distributions(best: pd.DataFrame) -> "Figure":
    """The sampling distribution of each estimator in one cell."""
    figure, parts = _by_parameter(best)
    for axes, of_parameter in parts:
        truth = of_parameter["truth"].iloc[0]
        low, high = np.percentile(of_parameter["estimate"], [0.25, 99.75])
        low, high = min(low, truth), max(high, truth)
        margin = 0.15 * (high - low) or 1.0
        grid = np.linspace(low - margin, high + margin, 300)
        for i, (label, rows) in enumerate(of_parameter.groupby("estimator", sort=False)):
            axes.plot(
                grid,
                _density(rows["estimate"].to_numpy(), grid),
                label=literal(label),
                **line_style(i),
            )
        axes.axvline(truth, color="0.4", linewidth=0.8, label="true value")
        axes.set(ylim=(0, None), xlabel="estimate")
    parts[0][0].set_ylabel("density")
    return add_legend(figure)


def rmse_against(
    summary: pd.DataFrame, x: pd.Series, lines: Sequence[str], xlabel: str
) -> "Figure":
    """RMSE, with 95% Monte Carlo intervals, on a logarithmic ``x``; a line for each value of
    ``lines``.
    """
    from matplotlib import ticker

    plain = ticker.FuncFormatter(lambda value, _: f"{value:,.10g}")
    figure, parts = _by_parameter(summary.assign(x=x))
    for axes, of_parameter in parts:
        for i, (key, rows) in enumerate(
            of_parameter.groupby(list(lines), sort=False, dropna=False)
        ):
            rows = rows.sort_values(["agents", "periods"])
            style = line_style(i) | {
                "marker": MARKERS[i % len(MARKERS)],
                "markersize": 4,
                "elinewidth": 0.8,
            }
            axes.errorbar(
                rows["x"],
                rows["rmse"],
                1.96 * rows["rmse_mcse"],
                label=literal(cell_name(lines, key)),
                **style,
            )
        axes.set(
            xscale="log",
            xlabel=xlabel,
            yscale="log"
            if of_parameter["rmse"].max() > 3 * of_parameter["rmse"].min() > 0
            else "linear",
        )
        for axis in (axes.xaxis, axes.yaxis):
            if axis.get_scale() == "log":
                low, high = axis.get_view_interval()
                axis.set_major_locator(
                    ticker.LogLocator(subs=(1,) if high > 100 * low else (1, 2, 5))
                    if high > 8 * low
                    else ticker.MaxNLocator(5, steps=[1, 2, 5, 10])
                )
                axis.set_major_formatter(plain)
                axis.set_minor_locator(ticker.NullLocator())
    parts[0][0].set_ylabel("RMSE")
    return add_legend(figure)
