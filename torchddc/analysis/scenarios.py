"""Counterfactuals, with bands from a batch of parameter draws."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd
import torch

from torchddc.analysis.accuracy import RELATIVE_TOLERANCE, Quantity, accurately
from torchddc.analysis.band import Band
from torchddc.analysis.comparison import Question, comparison_of
from torchddc.analysis.fitted import Fitted
from torchddc.analysis.outcomes import Counterfactual, Outcomes
from torchddc.errors import check_count
from torchddc.model.model import Model
from torchddc.numerics.entry import public

# An error in an effect is not worth a word below this share of the level.
ROUNDING = 1e-6
# A level near 0 is judged as if it were this large. Welfare is in units of the shocks.
LEAST_LEVEL = 0.1
LEAST_WELFARE = 1.0


@public
@torch.no_grad()
def counterfactual(
    model: Model,
    theta: Any,
    *,
    parameters: Mapping[str, Any] | Callable[..., Mapping[str, Any]] | None = None,
    changes: Mapping[str, Any] | Model | None = None,
    covariates: Callable[[pd.DataFrame], Any] | None = None,
    by: Any = None,
    means: Sequence[str] | Mapping[str, Callable[..., Any]] | None = None,
    initial: Any = None,
    periods: int | None = None,
    by_state: bool = True,
    draws: Any = 512,
    level: float = 0.95,
    seed: int = 0,
) -> Counterfactual:
    """Compare the model with a changed one.

    Both scenarios have the same people, who keep their latent types and start in the same states.
    With ``Model(initial="stationary")`` those are the baseline's long run.

    Default grids and nodes are refined until their error is under 0.1 of an effect's standard
    error, or without a band 1% of the effect. Any that is left, or that your own leave, gets a
    warning and a remark. Arrays by state stay in the model's own states.

    Draws at which the model cannot be solved are left out, with a warning. Parameters in place of a
    fit give no bands.

    In a ``Game`` the fitted equilibrium is followed in small steps. Shares, welfare, probabilities
    and values gain an axis for the players, and ``means`` has the number of ``"active"`` players
    and their ``"entries"`` and ``"exits"``. By default both scenarios' welfare and paths start from
    the baseline's long-run distribution. If the branch ends on the way there is a warning, the
    changed outcomes are NaN, and the result's ``reached`` is the share of the change up to there.
    ``changes={"equilibrium": ccp}`` names an equilibrium of the changed game instead.

    Args:
        model: The model.
        theta: A fit, which brings its first stage's transitions, and whose uncertainty and theirs
            give the bands; or parameters [K].
        parameters: New values by name, or a function of ``p`` that returns them, as in
            ``lambda p: {"RC": p["RC"] / 2}``. Arrays give a batch of scenarios.
        changes: Arguments of ``Model`` to replace, such as utility, transitions or available, each
            of which replaces the old one whole; or the changed model itself, which
            takes the first stage's transitions wherever it has the baseline's.
        covariates: A function from the data frame of covariates to the changed one, as in
            ``lambda frame: frame.assign(income=frame.income + 1)``. Its rows may come in any order.
        by: A covariate's name, or a function from their data frame to each person's group. The
            result's ``groups`` then has the comparison within each, by the baseline's covariates.
        means: State variables whose means are wanted, or functions of ``x`` by name, as in
            ``{"old": lambda x: x["age"] > 5}``. They join the table, ``means`` and ``mean_paths``.
        initial: Where agents start, in place of the model's own initial states. A state's number
            is its number in the baseline, and ``"stationary"`` is the baseline's long run.
        periods: The length of the paths over time. By default the horizon, or no paths.
        by_state: Whether to keep the arrays that have an entry for each state. In a large
            model their bands may be worked out only when they are read.
        draws: The number of normal draws around the fit, or your own [D, K], such as a bootstrap's.
        level: The bands' coverage, for each entry on its own.
        seed: The seed of the draws.

    Returns:
        A ``Counterfactual``. Its ``baseline``, ``changed`` and ``difference`` are ``Outcomes``,
        each of whose entries is a ``Band``. Its table shows the band of the difference.

    Examples:
        >>> model = ddc.models.bus_engine(states=20, replacement_cost=4, maintenance_cost=200)
        >>> model = model.replace(discount=0.9)
        >>> panel = ddc.simulate(model, model.defaults, agents=100, periods=20)
        >>> fit = ddc.estimate(model, panel)
        >>> result = ddc.analysis.counterfactual(model, fit, parameters={"RC": 3.0}, draws=64)
        >>> result.to_frame()[["quantity", "difference", "lower", "upper"]].round(3)
                   quantity  difference  lower  upper
        0     share of keep      -0.063 -0.082 -0.044
        1  share of replace       0.063  0.044  0.082
        2           welfare       2.542  1.618  3.656
    """
    if periods is not None:
        check_count("periods", periods)
    fitted = Fitted(model, theta).single()
    question = Question(
        parameters=parameters,
        changes=changes,
        covariates=covariates,
        by=by,
        means=means,
        initial=initial,
        periods=periods,
        level=level,
        even=isinstance(draws, int),
    )
    comparison = comparison_of(fitted, fitted.draws(draws, seed), question)
    remarks = comparison.review()
    wholes = []

    def predict(models: Sequence[Model], is_whole: bool) -> Counterfactual:
        result = comparison.on(models, is_whole).result(by_state and is_whole)
        if is_whole:
            wholes.append(result)
        return result

    scenarios = (comparison.baseline, comparison.changed)
    result, errors = accurately(
        [scenario.model for scenario in scenarios],
        [scenario.theta for scenario in scenarios],
        predict,
        _quantities,
    )
    result = _completed(result, wholes[0])
    return dataclasses.replace(result, remarks=(*remarks, *result.remarks, *errors))


def _completed(refined: Counterfactual, first: Counterfactual) -> Counterfactual:
    """The ``refined`` result, with the probabilities and values by node of the ``first`` if it has
    none at the model's own nodes.
    """
    parts: dict[str, Any] = {}
    for name in ("baseline", "changed", "difference"):
        outcomes = getattr(refined, name)
        if outcomes.ccp is None:
            unrefined = getattr(first, name)
            parts[name] = dataclasses.replace(outcomes, ccp=unrefined.ccp, value=unrefined.value)
    if refined.groups and first.groups:
        parts["groups"] = {
            label: _completed(group, first.groups[label]) for label, group in refined.groups.items()
        }
    return dataclasses.replace(refined, **parts)


def _summaries(outcomes: Outcomes) -> dict[str, Band]:
    """The outcomes that are not by state, each under its name in a message."""
    bands = {
        "a choice's share": outcomes.shares,
        "welfare": outcomes.welfare,
        "a choice's share in one period": outcomes.share_path,
        "the share who remain": outcomes.remaining,
    }
    for name, band in (outcomes.means or {}).items():
        bands[f"the mean of {name}"] = band
    for name, band in (outcomes.mean_paths or {}).items():
        bands[f"the mean of {name} in one period"] = band
    return {name: band for name, band in bands.items() if band is not None}


def _quantities(result: Counterfactual) -> dict[str, Quantity]:
    """What must be accurate in a counterfactual: above all the effects, and then the levels."""
    quantities = {}
    levels = _summaries(result.baseline)
    for name, band in _summaries(result.difference).items():
        rounding = ROUNDING * (1 + levels[name].estimate.abs().nan_to_num().max())
        quantities[f"the effect on {name}"] = Quantity(band.estimate, band.std_error, rounding)
    for scenario, outcomes in (("baseline", result.baseline), ("changed scenario", result.changed)):
        for name, band in _summaries(outcomes).items():
            least = LEAST_WELFARE if name == "welfare" else LEAST_LEVEL
            negligible = RELATIVE_TOLERANCE * band.estimate.abs().nan_to_num().clamp(min=least)
            quantities[f"{name} in the {scenario}"] = Quantity(
                band.estimate, band.std_error, negligible
            )
    for label, group in (result.groups or {}).items():
        for name, quantity in _quantities(group).items():
            quantities[f"{name}, in the group {label}"] = quantity
    return quantities
