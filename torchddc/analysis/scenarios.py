"""Counterfactuals and elasticities, with bands from a batch of parameter draws."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchddc.analysis.band import Band, percentile_band, warn_of_lost_draws, with_draws
from torchddc.analysis.behaviour import Behaviour
from torchddc.errors import ModelError, OptionError, check_count, check_name
from torchddc.model.build import initial_distribution
from torchddc.model.form import Form
from torchddc.model.model import Model, form_of, logit_form
from torchddc.model.parameters import ByName
from torchddc.numerics.derivatives import gradient
from torchddc.numerics.entry import public
from torchddc.numerics.memory import chunk_length, in_chunks, require
from torchddc.numerics.tensors import Shape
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
    """

    shares: Band
    welfare: Band
    share_path: Band | None = None
    ccp: Band | None = None
    value: Band | None = None
    distribution: Band | None = None
    path: Band | None = None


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
    form: Form, theta: Tensor, initial: Any, periods: int | None, by_state: bool
) -> dict[str, Tensor]:
    """Each field of ``Outcomes`` for ``theta`` [..., K], with those batch axes."""
    batch, flat, grid = tuple(theta.shape[:-1]), theta.reshape(-1, theta.shape[-1]), form.grid
    types: Shape = () if form.types is None else (form.types.count,)
    start = None if initial is None else initial_distribution(initial, grid)
    length = periods or grid.horizon or 0
    if grid.horizon is not None and length > grid.horizon:
        raise OptionError(
            f"periods={length} is beyond the model's horizon. Ask for at most {grid.horizon}."
        )
    if by_state:
        numbers = math.prod((*types, *grid.shape)) * (len(form.choices) + 2) + length * grid.states
        require(
            40.0 * len(flat) * numbers,
            form.device,
            "Keeping bands for every state",
            "Pass by_state=False, or fewer draws.",
        )

    def work(begin: int, end: int) -> dict[str, Tensor]:
        agents, own = Behaviour(form, flat[begin:end], start), (end - begin, *types)
        mass, shares = agents.long_run()
        found = {"shares": shares.T, "welfare": agents.welfare}
        steps = list(agents.path(length))
        if steps:
            found["share_path"] = torch.stack([shares for _, shares in steps]).permute(2, 0, 1)
        if by_state:
            found |= {
                "ccp": publish(form, agents.ccp, own),
                "value": publish(form, agents.value, own),
            }
            if mass is not None:
                found["distribution"] = agents.total(mass).T
            if steps:
                found["path"] = path = flat.new_zeros(end - begin, length, grid.states)
                for t, (mass, _) in enumerate(steps):
                    path[:, t, grid.state(grid.span(0 if grid.horizon is None else t))] = (
                        agents.total(mass).T
                    )
        return found

    arrays = 8 * len(form.choices) + (grid.horizon is None) * length
    size = math.prod(types) * (form.dynamics.template.member_bytes() + 8.0 * grid.cells * arrays)
    chunks = list(in_chunks(work, len(flat), chunk_length(size, form.device)))
    return {
        name: torch.cat([chunk[name] for chunk in chunks]).unflatten(0, batch) for name in chunks[0]
    }


def _changed_parameters(form: Form, changed: Form, theta: Tensor, parameters: Any) -> Tensor:
    """[1 + D, ..., K'] from the draws [1 + D, K]. New parameters take their defaults."""
    rows = []
    for draw in theta:
        p = ByName(form.names, draw)
        given = parameters(p) if callable(parameters) else parameters or {}
        if not isinstance(given, Mapping):
            raise OptionError(
                "parameters must be a dictionary of new values, or a function of p that returns "
                "one."
            )
        if "discount" in given and "discount" not in changed.names:
            raise OptionError(
                "The discount factor is no parameter of that name. Use changes={'discount': ...}."
            )
        rows.append(
            changed.vector(
                {name: p[name] for name in changed.names if name in p} | dict(given), "parameters"
            )
        )
    return torch.stack(rows)


def _differences(
    before: dict[str, Tensor], after: dict[str, Tensor], same_states: bool
) -> dict[str, Tensor]:
    extra = after["welfare"].ndim - 1
    return {
        name: after[name] - table.view(len(table), *[1] * extra, *table.shape[1:])
        for name, table in before.items()
        if name in after
        and after[name].shape[1 + extra :] == table.shape[1:]
        and (same_states or name in ("shares", "welfare", "share_path"))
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
        theta: A fit, whose covariance gives the bands and whose first stage gives the transitions;
            or parameters [K].
        parameters: New values by name, or a function of ``p`` that returns them, as in
            ``lambda p: {"RC": p["RC"] / 2}``. Arrays give a batch of scenarios.
        changes: Arguments of ``Model`` to replace, such as utility, transitions or available, each
            of which replaces the old one whole; or the changed model itself.
        initial: Where agents start, in place of the model's own initial states.
        periods: The length of the paths over time. By default the horizon, or no paths.
        by_state: Whether to keep the arrays that have an entry for each state.
        draws: The number of normal draws around the fit, or your own [D, K], such as a bootstrap's.
        level: The bands' coverage, for each entry on its own.
        seed: The seed of the draws.
    """
    if periods is not None:
        check_count("periods", periods)
    model, points = with_draws(model, theta, draws, seed)
    if isinstance(changes, Mapping):
        changes = model.replace(**changes)
    if not isinstance(changes, Model | None):
        raise OptionError("changes must be a dictionary of Model's arguments, or a Model.")
    form, other = form_of(model), form_of(model if changes is None else changes.to(model.device))
    if form.dynamics.batch or other.dynamics.batch or form.choices != other.choices:
        raise OptionError("Both models need the same choices, and transitions without batch axes.")
    before = _outcomes(form, points, initial, periods, by_state)
    after = _outcomes(
        other, _changed_parameters(form, other, points, parameters), initial, periods, by_state
    )
    lost = (before["welfare"] + after["welfare"].reshape(len(points), -1).sum(1)).isnan()
    if bool(lost[0]):
        raise ModelError(
            "The model cannot be solved in one of the scenarios. Check the new parameters' values."
        )
    warn_of_lost_draws(lost[1:], UNSOLVED)
    pairs = zip(*(f.grid.columns(slice(None)).values() for f in (form, other)), strict=False)
    gaps = _differences(
        before,
        after,
        form.grid.sizes == other.grid.sizes and all(torch.equal(a, b) for a, b in pairs),
    )
    bands = [
        {
            name: percentile_band(t[0], t[1:][~lost[1:]], level, even=isinstance(draws, int))
            for name, t in found.items()
        }
        for found in (before, after, gaps)
    ]
    return Counterfactual(form.choices, *(Outcomes(**band) for band in bands))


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
    """The exact elasticities [A, K] of each choice's share in each parameter, for logit shocks.

    The shares are those of ``Outcomes``. With ``of="welfare"`` the result is [K]. The other
    arguments are those of ``counterfactual``.
    """
    check_name("quantity", of, ("shares", "welfare"))
    model, points = with_draws(model, theta, draws, seed)
    form = logit_form(model, "elasticities")

    def work(begin: int, end: int) -> Tensor:
        with torch.enable_grad():
            point = points[begin:end].clone().requires_grad_()
            agents = Behaviour(form, point)
            rows = agents.long_run()[1] if of == "shares" else agents.welfare.unsqueeze(0)
            return torch.stack(
                [gradient(row, point) * point / row.unsqueeze(1) for row in rows], 1
            ).detach()

    size = form.dynamics.template.member_bytes() + 400.0 * len(form.choices) * form.grid.cells
    found = torch.cat(list(in_chunks(work, len(points), chunk_length(size, form.device))))
    found = found if of == "shares" else found[:, 0]
    warn_of_lost_draws(found[1:].flatten(1).isnan().all(1), UNSOLVED)
    return percentile_band(found[0], found[1:], level, even=isinstance(draws, int))
