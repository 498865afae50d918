"""Counterfactuals, with bands from a batch of parameter draws."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchddc.analysis.band import percentile_band, warn_of_lost_draws
from torchddc.analysis.fitted import Fitted, Scenario
from torchddc.analysis.outcomes import UNSOLVED, Counterfactual, as_outcomes, basis_of, outcomes_of
from torchddc.errors import ModelError, OptionError, check_count, check_name
from torchddc.model.compiled.initial import initial_distribution
from torchddc.model.compiled.specification import Specification
from torchddc.model.compiled.state_space import NamedSpace
from torchddc.model.model import Model
from torchddc.model.parameters import ByName
from torchddc.numerics.entry import public
from torchddc.numerics.tensors import as_tensor

MOST_GROUPS = 200


def changed_parameters(
    spec: Specification, changed: Specification, theta: Tensor, parameters: Any
) -> Tensor:
    """[1 + D, ..., K'] from the draws [1 + D, K]. New parameters take their defaults."""
    rows = []
    for draw in theta:
        p = ByName(spec.parameters.names, draw)
        given = parameters(p) if callable(parameters) else parameters or {}
        if not isinstance(given, Mapping):
            raise OptionError(
                "parameters must be a dictionary of new values, or a function of p that returns "
                "one."
            )
        if "discount" in given and "discount" not in changed.parameters.names:
            raise OptionError(
                "The discount factor is no parameter of that name. Use changes={'discount': ...}."
            )
        rows.append(
            changed.parameters.vector(
                {name: p[name] for name in changed.parameters.names if name in p} | dict(given),
                "parameters",
            )
        )
    return torch.stack(rows)


def _first_states(
    initial: Any, spec: Specification, changed: Specification
) -> tuple[Tensor | None, Tensor | None]:
    """Where agents start in each model. A number is that of a state in the baseline."""
    if initial is None:
        return None, None
    start, space = initial_distribution(initial, spec.space), changed.space
    if isinstance(initial, Mapping) or not (spec.space.names and isinstance(space, NamedSpace)):
        return start, initial_distribution(initial, space)
    cells = start.nonzero().squeeze(1)
    if set(space.names) <= set(spec.space.names):
        places = space.locate(torch.zeros_like(cells), spec.space.columns(cells))
        if bool((places >= 0).all()):
            return start, torch.zeros_like(changed.initial).index_add_(0, places, start[cells])
    raise OptionError(
        "initial numbers a state of the baseline in which agents of the changed model cannot "
        "start. Give the variables' values by name, or add that state to the changed model's "
        "initial ones."
    )


def _people(spec: Specification) -> pd.DataFrame:
    if spec.covariates is None:
        raise OptionError("The model has no covariates. Give it States(covariates=...).")
    own = spec.covariates
    return pd.DataFrame(own.rows[own.person].cpu().numpy(), columns=pd.Index(own.names))


def _with_other_covariates(
    spec: Specification, change: Callable[[pd.DataFrame], Any]
) -> Specification:
    people = _people(spec)
    changed = change(people.copy()) if callable(change) else None
    if (
        not isinstance(changed, pd.DataFrame)
        or changed.shape != people.shape
        or set(changed) != set(people)
    ):
        raise OptionError(
            "covariates must be a function that returns a data frame with the same rows and "
            "columns."
        )
    return spec.with_covariates({n: as_tensor(changed[n], f"The covariate {n!r}") for n in people})


def _differences(
    before: dict[str, Tensor], after: dict[str, Tensor], same_states: bool
) -> dict[str, Tensor]:
    extra = after["welfare"].ndim - 1
    return {
        name: after[name] - table.view(len(table), *[1] * extra, *table.shape[1:])
        for name, table in before.items()
        if name in after
        and after[name].shape[1 + extra :] == table.shape[1:]
        and (same_states or name not in ("ccp", "value", "distribution", "path"))
    }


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
            ``lambda frame: frame.assign(income=frame.income + 1)``.
        by: A covariate's name, or a function from their data frame to each person's group. The
            result's ``groups`` then has the comparison within each, by the baseline's covariates.
        means: State variables whose means are wanted, or functions of ``x`` by name, as in
            ``{"old": lambda x: x["age"] > 5}``. They join the table, ``means`` and ``mean_paths``.
        initial: Where agents start, in place of the model's own initial states. A state's number
            is its number in the baseline.
        periods: The length of the paths over time. By default the horizon, or no paths.
        by_state: Whether to keep the arrays that have an entry for each state.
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
    baseline = fitted.draws(draws, seed)
    changed = fitted.changed(baseline, changes)
    if covariates is not None:
        changed = changed._replace(spec=_with_other_covariates(changed.spec, covariates))
    spec, other, points = baseline.spec, changed.spec, baseline.theta
    if other.dynamics.batch or spec.choices != other.choices:
        raise OptionError("Both models need the same choices, and transitions without batch axes.")
    changed = changed._replace(theta=changed_parameters(spec, other, points, parameters))
    starts = _first_states(initial, spec, other)
    options = starts, periods, by_state, means, level, isinstance(draws, int)
    groups = {
        label: _compared(
            baseline._replace(spec=spec.among(who)),
            changed._replace(spec=other.among(who)),
            *options,
        )
        for label, who in _groups(spec, other, by).items()
    }
    return dataclasses.replace(_compared(baseline, changed, *options), groups=groups or None)


def _groups(spec: Specification, changed: Specification, by: Any) -> dict[Any, Tensor]:
    """The people in each group."""
    if by is None:
        return {}
    people = _people(spec)
    if not callable(by):
        check_name("covariate", by, people.columns)
    labels = pd.Series(by(people) if callable(by) else people[by])
    if (
        len(labels) != len(people)
        or len(_people(changed)) != len(people)
        or labels.nunique() > MOST_GROUPS
    ):
        raise OptionError(
            f"by must put each of the {len(people):,} people of both models into one of at most "
            f"{MOST_GROUPS} groups, as in by=lambda frame: pd.qcut(frame.income, 4)."
        )
    found = labels.groupby(labels, observed=True).indices
    return {label: torch.as_tensor(who, device=spec.device) for label, who in found.items()}


def _compared(
    baseline: Scenario,
    changed: Scenario,
    starts: tuple[Tensor | None, Tensor | None],
    periods: int | None,
    by_state: bool,
    means: Any,
    level: float,
    even: bool,
) -> Counterfactual:
    spec, other, points = baseline.spec, changed.spec, baseline.theta
    before = outcomes_of(baseline, starts[0], periods, by_state, means)
    after = outcomes_of(changed, starts[1], periods, by_state, means)
    lost = (before["welfare"] + after["welfare"].reshape(len(points), -1).sum(1)).isnan()
    if bool(lost[0]):
        raise ModelError(
            "The model cannot be solved in one of the scenarios. Check the new parameters' values."
        )
    warn_of_lost_draws(lost[1:], UNSOLVED)
    pairs = zip(*(f.space.columns(slice(None)).values() for f in (spec, other)), strict=False)
    gaps = _differences(
        before,
        after,
        (spec.space.sizes, spec.space.names) == (other.space.sizes, other.space.names)
        and all(torch.equal(a, b) for a, b in pairs)
        and (
            spec.covariates is None
            or other.covariates is None
            or torch.equal(spec.covariates.person, other.covariates.person)
        ),
    )
    bands = [
        {
            name: percentile_band(t[0], t[1:][~lost[1:]], level, even=even)
            for name, t in found.items()
        }
        for found in (before, after, gaps)
    ]
    first, second, difference = (
        as_outcomes(own, spec.choices, finite=model.space.horizon is not None)
        for own, model in zip(bands, (spec, other, spec), strict=True)
    )
    basis, changed_basis = basis_of(spec), basis_of(other)
    if changed_basis != basis:
        basis = f"Baseline: {basis}\nChanged: {changed_basis}"
    return Counterfactual(spec.choices, first, second, difference, _basis=basis)
