"""Counterfactuals and elasticities, with bands from a batch of parameter draws."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchddc.analysis.band import Band, percentile_band, warn_of_lost_draws
from torchddc.analysis.behaviour import Behaviour
from torchddc.analysis.fitted import Fitted, Scenario
from torchddc.errors import ModelError, OptionError, check_count, check_name
from torchddc.model.compiled.grid_fit import warn_of_grids
from torchddc.model.compiled.initial import initial_distribution
from torchddc.model.compiled.specification import Specification
from torchddc.model.compiled.state_space import NamedSpace
from torchddc.model.model import Model
from torchddc.model.parameters import ByName
from torchddc.numerics.derivatives import gradient
from torchddc.numerics.entry import public
from torchddc.numerics.memory import chunk_length, in_chunks, require
from torchddc.solution.closed_form.primitives import closed_form_spec
from torchddc.solution.layout import publish

UNSOLVED = "parameter draws lie where the model cannot be solved"


@dataclass(frozen=True, eq=False)
class Outcomes:
    """What one scenario implies. A batch of changed parameters adds leading axes.

    Attributes:
        shares: Each choice's long-run share [A]; with a finite horizon, its mean over periods.
        welfare: The expected value of an agent at the start, in units of utility.
        share_path: The choice shares in each period, [periods, A].
        ccp: Choice probabilities [(types,) (T,) S, A].
        value: Values [(types,) (T,) S].
        distribution: The stationary distribution of states [S]; None with a finite horizon.
        path: The distribution of states in each period, [periods, S].
        remaining: The share of agents who have not ended, [periods]. The other shares and
            distributions are among these. In the long run, new agents replace those who end.
    """

    shares: Band
    welfare: Band
    share_path: Band | None = None
    ccp: Band | None = None
    value: Band | None = None
    distribution: Band | None = None
    path: Band | None = None
    remaining: Band | None = None


@dataclass(frozen=True, eq=False)
class Counterfactual:
    """The ``baseline``, the ``changed`` scenario, and their ``difference``, by the same draws.

    If the two have different states, ``difference`` has no arrays by state.
    """

    choices: tuple[str, ...]
    baseline: Outcomes
    changed: Outcomes
    difference: Outcomes

    def to_frame(self) -> pd.DataFrame:
        """Choice shares and welfare, with the difference's band; a batch adds ``member``."""
        names, columns = [f"share of {choice}" for choice in self.choices] + ["welfare"], {}
        count = self.changed.welfare.estimate.numel()
        if self.changed.welfare.estimate.ndim:
            columns["member"] = np.arange(count).repeat(len(names))
        columns["quantity"] = np.array(names * count)
        parts = {
            name: (getattr(self, name), "estimate")
            for name in ("baseline", "changed", "difference")
        }
        parts |= {name: (self.difference, name) for name in ("std_error", "lower", "upper")}
        for name, (outcomes, part) in parts.items():
            table = torch.cat(
                [getattr(outcomes.shares, part), getattr(outcomes.welfare, part).unsqueeze(-1)], -1
            )
            columns[name] = table.reshape(-1, len(names)).expand(count, -1).flatten().cpu().numpy()
        return pd.DataFrame(columns)

    def __repr__(self) -> str:
        return self.to_frame().to_string(index=False, float_format="{:.5g}".format, na_rep="-")


def _outcomes(
    scenario: Scenario, start: Tensor | None, periods: int | None, by_state: bool
) -> dict[str, Tensor]:
    """Each field of ``Outcomes``, with the batch axes of the scenario's parameters."""
    spec, theta = scenario.spec, scenario.theta
    batch, flat, space = tuple(theta.shape[:-1]), theta.reshape(-1, theta.shape[-1]), spec.space
    types = spec.population.axis
    length = periods or space.horizon or 0
    if space.horizon is not None and length > space.horizon:
        raise OptionError(
            f"periods={length} is beyond the model's horizon. Ask for at most {space.horizon}."
        )
    if by_state:
        numbers = (
            math.prod((*types, *space.shape)) * (len(spec.choices) + 2) + length * space.states
        )
        require(
            40.0 * len(flat) * numbers,
            spec.device,
            "Keeping bands for every state",
            "Pass by_state=False, or fewer draws.",
        )

    for point in theta[0].reshape(-1, theta.shape[-1])[: 100 * bool(space.real)]:
        warn_of_grids(spec, spec.population.programmes(point[None]))

    def work(begin: int, end: int) -> dict[str, Tensor]:
        agents = Behaviour(spec, flat[begin:end], start, scenario.kernel(begin, end))
        own = (end - begin, *types)
        mass, shares = agents.long_run()
        found = {"shares": shares.T, "welfare": agents.welfare}
        steps = list(agents.path(length))
        if steps:
            found["share_path"] = torch.stack([step[1] for step in steps]).permute(2, 0, 1)
            found["remaining"] = torch.stack([step[2] for step in steps], 1)
        if by_state:
            found |= {
                "ccp": publish(spec, agents.ccp, own),
                "value": publish(spec, agents.value, own),
            }
            if mass is not None:
                found["distribution"] = mass.T
            if steps:
                found["path"] = path = flat.new_zeros(end - begin, length, space.states)
                for t, (mass, _, _) in enumerate(steps):
                    path[:, t, space.state(space.span(t))] = mass.T
        return found

    arrays = 8 * len(spec.choices) + (space.horizon is None) * length
    size = math.prod(types) * (scenario.member_bytes() + 8.0 * space.cells * arrays)
    chunks = list(in_chunks(work, len(flat), chunk_length(size, spec.device)))
    return {
        name: torch.cat([chunk[name] for chunk in chunks]).unflatten(0, batch) for name in chunks[0]
    }


def _changed_parameters(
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


def _differences(
    before: dict[str, Tensor], after: dict[str, Tensor], same_states: bool
) -> dict[str, Tensor]:
    extra = after["welfare"].ndim - 1
    return {
        name: after[name] - table.view(len(table), *[1] * extra, *table.shape[1:])
        for name, table in before.items()
        if name in after
        and after[name].shape[1 + extra :] == table.shape[1:]
        and (same_states or name in ("shares", "welfare", "share_path", "remaining"))
    }


@public
@torch.no_grad()
def counterfactual(
    model: Model,
    theta: Any,
    *,
    parameters: Mapping[str, Any] | Callable[..., Mapping[str, Any]] | None = None,
    changes: Mapping[str, Any] | Model | None = None,
    initial: Any = None,
    periods: int | None = None,
    by_state: bool = True,
    draws: Any = 512,
    level: float = 0.95,
    seed: int = 0,
) -> Counterfactual:
    """Compare the model with a changed one.

    Args:
        model: The model.
        theta: A fit, which brings its first stage's transitions, and whose uncertainty and theirs
            give the bands; or parameters [K].
        parameters: New values by name, or a function of ``p`` that returns them, as in
            ``lambda p: {"RC": p["RC"] / 2}``. Arrays give a batch of scenarios.
        changes: Arguments of ``Model`` to replace, such as utility, transitions or available, each
            of which replaces the old one whole; or the changed model itself, which
            takes the first stage's transitions wherever it has the baseline's.
        initial: Where agents start, in place of the model's own initial states. A state's number
            is its number in the baseline.
        periods: The length of the paths over time. By default the horizon, or no paths.
        by_state: Whether to keep the arrays that have an entry for each state.
        draws: The number of normal draws around the fit, or your own [D, K], such as a bootstrap's.
        level: The bands' coverage, for each entry on its own.
        seed: The seed of the draws.
    """
    if periods is not None:
        check_count("periods", periods)
    fitted = Fitted(model, theta).single()
    baseline = fitted.draws(draws, seed)
    changed = fitted.changed(baseline, changes)
    spec, other, points = baseline.spec, changed.spec, baseline.theta
    if other.dynamics.batch or spec.choices != other.choices:
        raise OptionError("Both models need the same choices, and transitions without batch axes.")
    changed = changed._replace(theta=_changed_parameters(spec, other, points, parameters))
    starts = _first_states(initial, spec, other)
    before = _outcomes(baseline, starts[0], periods, by_state)
    after = _outcomes(changed, starts[1], periods, by_state)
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
        and all(torch.equal(a, b) for a, b in pairs),
    )
    bands = [
        {
            name: percentile_band(t[0], t[1:][~lost[1:]], level, even=isinstance(draws, int))
            for name, t in found.items()
        }
        for found in (before, after, gaps)
    ]
    return Counterfactual(spec.choices, *(Outcomes(**band) for band in bands))


@public
def elasticities(
    model: Model,
    theta: Any,
    *,
    of: str = "shares",
    draws: Any = 512,
    level: float = 0.95,
    seed: int = 0,
) -> Band:
    """The exact elasticities [A, K] of each choice's share in each parameter.

    The shocks must have a closed form. The shares are those of ``Outcomes``. With ``of="welfare"``
    the result is [K]. A batch of transitions adds its axes in front. The other arguments are those
    of ``counterfactual``.
    """
    check_name("quantity", of, ("shares", "welfare"))
    fitted = Fitted(model, theta).single(transitions=False)
    spec, scenario = closed_form_spec(fitted.model, "elasticities"), fitted.draws(draws, seed)
    batch, points = scenario.theta.shape[:-1], scenario.theta.flatten(0, -2)

    def work(begin: int, end: int) -> Tensor:
        with torch.enable_grad():
            point = points[begin:end].clone().requires_grad_()
            agents = Behaviour(spec, point, None, scenario.kernel(begin, end))
            rows = agents.long_run()[1] if of == "shares" else agents.welfare.unsqueeze(0)
            return torch.stack(
                [gradient(row, point) * point / row.unsqueeze(1) for row in rows], 1
            ).detach()

    size = scenario.member_bytes() + 400.0 * len(spec.choices) * spec.space.cells
    found = torch.cat(list(in_chunks(work, len(points), chunk_length(size, spec.device))))
    found = (found if of == "shares" else found[:, 0]).unflatten(0, batch)
    warn_of_lost_draws(found[1:].flatten(1).isnan().all(1), UNSOLVED)
    return percentile_band(found[0], found[1:], level, even=isinstance(draws, int))
