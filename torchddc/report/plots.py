"""Figures of one model or fit. Each returns a matplotlib ``Figure``; keep it with ``savefig``."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchddc.analysis.band import Band
from torchddc.analysis.fitted import Fitted
from torchddc.analysis.goodness import goodness_of_fit
from torchddc.analysis.profiles import Profile
from torchddc.data.columns import plain
from torchddc.data.panel import Panel
from torchddc.errors import OptionError, check_name, warn
from torchddc.estimation.results.criteria import MOMENT_CRITERION, PSEUDO_LIKELIHOOD
from torchddc.estimation.results.fit import critical_value
from torchddc.model.model import Model, spec_of
from torchddc.model.random_coefficients import RandomCoefficients
from torchddc.numerics.entry import public
from torchddc.numerics.tensors import as_tensor
from torchddc.report.canvas import add_legend, label_x, line_style, literal, panels
from torchddc.solution.solve import solve

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_POINTS = 30


def default_variable(model: Model, hidden: Collection[str] = ()) -> str:
    """The variable to draw against: of those not ``hidden``, the one with the most values.

    The numbers of named states have no natural order, and nor have a game's last choices.
    """
    spec, cells = spec_of(model), slice(None)
    columns = spec.space.columns(cells)
    if not columns:
        return "period" if hidden else "state"
    names = getattr(model, "markov", None) or columns
    shown = [name for name in names if plain(name) not in map(plain, hidden)]
    live = cells if spec.alive is None else spec.alive
    return max(shown, key=lambda name: len(columns[name][live].unique()), default="period")


def _warn_of_state_numbers(model: Model, by: str) -> None:
    if by == "state" and spec_of(model).space.names:
        warn(
            "The axis holds the numbers of named states, which have no meaning. Name a variable, "
            f"as in by={default_variable(model)!r}, or give by=None to have one picked."
        )


@public
def plot_ccp(model: Model, theta: Any, panel: Panel, *, by: str | None = "state") -> "Figure":
    """The model's choice probabilities against the data's shares, as in ``goodness_of_fit``.

    With named states, whose numbers have no order, name a variable in ``by``. None picks
    ``"period"`` for a finite horizon, and otherwise the observed variable with the most values.
    Many values are pooled into 30 points, whose areas show their numbers of records. Of two choices
    only the second is drawn, and a game has a row of panels for each player.
    """
    if by is None or (by == "state" and not isinstance(model, Model)):  # a game has no such order
        space = spec_of(model).space
        ageing = space.names and space.horizon is not None
        by = "period" if ageing else default_variable(model, getattr(panel, "unobserved", ()))
    _warn_of_state_numbers(model, by)
    frame = goodness_of_fit(model, theta, panel, by=by)
    choices = list(dict.fromkeys(frame["choice"]))
    choices = choices[1:] if len(choices) == 2 else choices
    keys = ["player", "choice"] if "player" in frame and by != "player" else ["choice"]
    parts = list(frame[frame["choice"].isin(choices)].groupby(keys, sort=False))
    figure, axes = panels(len(parts), len(choices) if len(keys) > 1 and len(choices) > 1 else 3)
    for panel_axes, ((*player, choice), rows) in zip(axes, parts, strict=True):
        pool = np.arange(len(rows)) * min(MOST_POINTS, len(rows)) // len(rows)
        count = rows["records"].to_numpy()
        total = np.bincount(pool, count)
        place, share = (
            np.bincount(pool, count * rows[name].to_numpy()) / total for name in (by, "observed")
        )
        panel_axes.scatter(
            place, share, s=6 + 40 * total / total.max(), color="0.45", linewidths=0, label="data"
        )
        panel_axes.plot(rows[by], rows["one_step"], label="model, one step ahead", **line_style(0))
        if by == "period":
            panel_axes.plot(
                rows[by], rows["whole_path"], label="model, whole path", **line_style(1)
            )
        panel_axes.set_ylabel(f"probability of {literal(choice)}")
        panel_axes.set_title(literal(f"player {player[0]}") if player else "", fontsize=10)
        label_x(panel_axes, by, rows[by])
    return add_legend(figure)


@public
def plot_values(model: Model, theta: Any, *, by: str | None = "state") -> "Figure":
    """The value function against ``"state"`` or a named variable, averaged over the others.

    With named states, name a variable in ``by``; None picks the one with the most values. A finite
    horizon shows up to five periods, and latent types a panel each.
    """
    fitted, by = Fitted(model, theta).single(), by or default_variable(model)
    _warn_of_state_numbers(model, by)
    frame = solve(fitted.model, fitted.theta).to_frame(ccp=False)
    if (alive := fitted.spec.alive) is not None:
        frame = frame[np.resize(alive.cpu().numpy(), len(frame))]
    check_name(
        "variable", by, [name for name in frame.columns if name not in ("value", "type", "period")]
    )
    if isinstance(model.types, RandomCoefficients):
        frame["value"] *= frame["weight"] * frame["node"].nunique()
    by_type = [rows for _, rows in frame.groupby("type")] if "type" in frame else [frame]
    periods = (
        sorted({round(t) for t in np.linspace(0, model.horizon - 1, 5)})
        if model.horizon
        else [None]
    )
    figure, axes = panels(len(by_type), 2)
    for kind, (panel_axes, rows) in enumerate(zip(axes, by_type, strict=True)):
        for i, period in enumerate(periods):
            shown = rows if period is None else rows[rows["period"] == period]
            mean = shown.groupby(by)["value"].mean()
            panel_axes.plot(
                mean.index,
                mean,
                label=f"period {period}",
                marker="o" * (len(mean) == 1),
                **line_style(i),
            )
        panel_axes.set(ylabel="value", title=f"type {kind}" * (len(by_type) > 1))
        label_x(panel_axes, by, rows[by])
        panel_axes.ticklabel_format(useOffset=False)
    return add_legend(figure)


@public
def plot_profile(profile: Profile, *, level: float = 0.95) -> "Figure":
    """A profile log-likelihood less its maximum, with the cut-off of its confidence interval."""
    if profile.maximum.ndim:
        raise OptionError("plot_profile takes the profile of one sample from one start.")
    figure, (axes,) = panels(1)
    drop = (profile.log_likelihood - profile.maximum).cpu()
    axes.plot(profile.values.cpu(), drop, label=f"profile {profile.fit.criterion}", **line_style(0))
    if profile.fit.criterion not in (PSEUDO_LIKELIHOOD, MOMENT_CRITERION):
        axes.axhline(
            -(critical_value(level) ** 2) * float(profile._design_effect) / 2,
            label=f"{100 * level:g}% limit",
            **line_style(1),
        )
    axes.set(xlabel=literal(profile.parameter), ylabel="distance from the maximum")
    return add_legend(figure)


@public
def plot_band(
    bands: Band | Mapping[str, Band], x: Any = None, *, xlabel: str = "", ylabel: str = ""
) -> "Figure":
    """Curves with their shaded intervals, from bands with one axis, optionally by label."""
    figure, (axes,) = panels(1)
    for i, (label, band) in enumerate(
        bands.items() if isinstance(bands, Mapping) else [("", bands)]
    ):
        if not isinstance(band, Band):
            raise OptionError(
                f"plot_band takes a Band, not {type(band).__name__}. A counterfactual holds them, "
                "as in result.difference.share_path[:, 1]; its paths need periods= or a horizon."
            )
        place = torch.arange(band.estimate.numel()) if x is None else as_tensor(x, "x").cpu()
        if band.estimate.ndim != 1 or place.shape != band.estimate.shape:
            raise OptionError(
                f"A band must have one axis, as long as x; received {list(band.estimate.shape)}. "
                "Index it, as in band[:, 1]."
            )
        axes.fill_between(
            place,
            band.lower.cpu(),
            band.upper.cpu(),
            color=line_style(i)["color"],
            alpha=0.18,
            linewidth=0,
        )
        axes.plot(place, band.estimate.cpu(), label=literal(label), **line_style(i))
        label_x(axes, xlabel, place)
    axes.set_ylabel(literal(ylabel))
    return add_legend(figure)
