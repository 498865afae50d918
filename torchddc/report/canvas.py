"""Figures in one style, drawn without pyplot or any change to matplotlib's settings."""

import functools
import io
import math
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, with dashes and markers that tell lines apart in print.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":")
MARKERS = "os^DvPX"


def literal(text: object) -> str:
    """Text that matplotlib does not read as mathematics, nor hide from a legend."""
    escaped = str(text).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


def line_style(number: int) -> dict[str, Any]:
    """The look of the n-th line."""
    return {
        "color": COLOURS[number % len(COLOURS)],
        "linestyle": DASHES[number % len(DASHES)],
        "linewidth": 1.5,
    }


def label_x(axes: Any, label: str, values: Any) -> None:
    """Name the horizontal axis. If its ``values`` are whole numbers, so are its ticks."""
    axes.set_xlabel(literal(label))
    axes.locator_params("x", integer=bool((values % 1 == 0).all()))


def _png(figure: "Figure") -> bytes:
    with io.BytesIO() as file:
        figure.savefig(file, format="png", dpi=110)
        return file.getvalue()


def panels(count: int, columns: int = 3) -> tuple["Figure", list[Any]]:
    """A figure with ``count`` axes in rows."""
    from matplotlib.figure import Figure

    columns = min(count, columns)
    rows = math.ceil(count / columns)
    size = (5.2, 3.4) if count == 1 else (3.4 * columns, 2.5 * rows + 0.4)
    figure = Figure(figsize=size, dpi=200, layout="constrained")
    # A notebook shows a figure by this method if pyplot has not been imported.
    vars(figure)["_repr_png_"] = functools.partial(_png, figure)
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=9)
    return figure, axes


def add_legend(figure: "Figure") -> "Figure":
    """One legend below all the axes, if there is more than one thing to tell apart."""
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if len(entries) > 1:
        room, widths = 14 * figure.get_figwidth(), [7 + len(label) for label in entries]
        columns = len(widths) if sum(widths) <= room else max(1, int(room / max(widths)))
        figure.legend(
            entries.values(),
            entries.keys(),
            loc="outside lower center",
            ncols=columns,
            frameon=False,
            fontsize=9,
        )
    return figure
