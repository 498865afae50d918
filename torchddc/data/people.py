"""Give simulated agents their programmes: a type that many share, or one of their own."""

from typing import Any, cast

import torch
from torch import Tensor

from torchddc.data.lives import Cohort, Period, lives
from torchddc.data.starts import Starts, starts
from torchddc.errors import warn
from torchddc.model.compiled.batch import Members, flat_batch
from torchddc.model.compiled.specification import Specification
from torchddc.model.parameters import named_variables
from torchddc.model.shocks.closed_form import ClosedForm
from torchddc.numerics.draws import cumulate, pick, pick_from
from torchddc.numerics.memory import chunk_length, in_chunks
from torchddc.numerics.streams import Streams
from torchddc.numerics.tensors import member_index
from torchddc.solution.engine import Solver, check_solved
from torchddc.solution.engines import engine_of
from torchddc.solution.first_states import (
    declared_by_type,
    masses_by_type,
    shares_read,
    types_move_apart,
)


class _OneEach:
    """``Streams`` for members that each hold one agent. Every chunk of them sees the same draws."""

    def __init__(self, draws: Streams) -> None:
        self._draws, self._made = draws, list[Tensor]()

    def of(self, agents: Tensor) -> Streams:
        """Start again, for these ``agents``."""
        self._agents, self._calls = agents, 0
        return cast(Streams, self)

    def _next(self, method: str, shape: tuple[int, ...]) -> Tensor:
        if self._calls == len(self._made):
            self._made.append(getattr(self._draws, method)(*shape))
        self._calls += 1
        return self._made[self._calls - 1].index_select(-2, self._agents).mT

    def uniform(self, *shape: int) -> Tensor:
        return self._next("uniform", shape)

    later = uniform

    def normal(self, *shape: int) -> Tensor:
        return self._next("normal", shape)


def _states_tell(spec: Specification, first: Starts) -> bool:
    """Whether the agents are given in states that the types reach with different chances."""
    comes_later = first.entry is not None or (spec.stationary and first.listed)
    if not (comes_later and spec.population.mixture):
        return False
    return bool(shares_read(spec)) or types_move_apart(spec)


def _can_weigh_types(spec: Specification) -> bool:
    return not spec.population.continuous and isinstance(spec.shocks, ClosedForm)


def _shares_in_states(
    spec: Specification, theta: Tensor, members: Members, first: Starts
) -> Tensor:
    """The types' shares [B, n, types] among those whom the model brings to the ``first`` cells."""
    solved = engine_of(spec).solve(members.theta, members.mover, Solver())
    check_solved(solved.converged)
    periods = 1 if first.entry is None else int(first.entry.max()) + 1
    masses = masses_by_type(spec, theta, solved, periods)[first.cell].transpose(0, 1)
    shares = masses / masses.sum(2, keepdim=True)
    if first.entry is None:
        return shares
    design = spec.population.design(named_variables(first.values))
    return shares.where(
        first.entry.unsqueeze(1) > 0, spec.population.log_shares(theta, design).exp()
    )


def _origin_of_each(spec: Specification, theta: Tensor, programmes: Tensor, kind: Tensor) -> Tensor:
    """The initial states [S_0, b] of b agents with covariates, given their parameters ``theta``
    [b, K], their ``programmes`` [b, K0] and their ``kind`` [b] of type.
    """
    assert spec.covariates is not None
    rows = programmes[:, -len(spec.covariates.names) :]
    joint = declared_by_type(spec.one_row, spec.covariates.extend(theta, rows))
    return joint.unflatten(1, (len(theta), -1))[:, torch.arange(len(kind)).to(kind), kind]


def _by_type(
    spec: Specification, theta: Tensor, first: Starts, opening: Tensor, periods: int, draws: Streams
) -> Period:
    members, types = flat_batch(spec, theta), spec.population.count
    count = len(members.theta) // types
    cell = first.cell.unsqueeze(1).expand(-1, count)
    kind, known = torch.zeros_like(cell, memory_format=torch.contiguous_format), {}
    origin = None
    if spec.population.mixture:
        flat = theta.expand(*members.batch, -1).reshape(count, -1)
        if first.settle and shares_read(spec):
            origin = declared_by_type(spec, flat)
        if _can_weigh_types(spec) and _states_tell(spec, first):
            kind = pick_from(_shares_in_states(spec, flat, members, first), opening[1]).T
        elif spec.space.real or first.entry is not None:
            design = spec.population.design(named_variables(first.values))
            kind = pick_from(spec.population.log_shares(flat, design).exp(), opening[1]).T
        else:
            mass = spec.first_mass(flat, first.mass).unflatten(1, (count, types))
            kind = pick(cumulate(mass.permute(2, 0, 1)), cell, opening[1])
        known["type"] = kind.expand(periods, -1, -1)
    values = {name: own.unsqueeze(1).expand_as(cell) for name, own in first.values.items()}
    entry = None if first.entry is None else first.entry.unsqueeze(1)
    cohort = Cohort(
        members, kind, cell, values, opening[0] if first.settle else None, entry, origin
    )
    return known | lives(spec, cohort, periods, draws)


def _one_by_one(
    spec: Specification, theta: Tensor, first: Starts, opening: Tensor, periods: int, draws: Streams
) -> Period:
    batch, count = theta.shape[:-1], len(first.cell)
    flat = theta.reshape(-1, theta.shape[-1])
    programmes, drawn = spec.population.draw(flat, named_variables(first.values), draws)
    programmes, each, mover = programmes.flatten(0, 1), _OneEach(draws), spec.dynamics.mover()
    source = member_index(spec.dynamics.batch, batch, spec.device)

    def work(begin: int, end: int) -> Period:
        member = torch.arange(begin, end, device=spec.device)
        agent, shape = member % count, (end - begin,)
        members = Members(
            shape, shape, programmes[begin:end], mover and mover.select(source[member // count])
        )
        cell, values = (
            first.cell[None, agent],
            {n: own[None, agent] for n, own in first.values.items()},
        )
        settling = opening[0, agent].T if first.settle else None
        entry = None if first.entry is None else first.entry[None, agent]
        origin = None
        if first.settle and shares_read(spec):
            kind = drawn["type"].flatten()[member]
            origin = _origin_of_each(spec, flat[member // count], members.theta, kind)
        return lives(
            spec.one_agent,
            Cohort(members, 0 * cell, cell, values, settling, entry, origin),
            periods,
            each.of(agent),
        )

    size = spec.dynamics.template.member_bytes() + 80.0 * len(spec.choices) * (
        spec.space.cells + periods
    )
    parts = list(in_chunks(work, len(programmes), chunk_length(size, spec.device)))
    found = {
        n: torch.cat([part[n] for part in parts], 2).view(periods, -1, count).mT for n in parts[0]
    }
    drawn |= {
        f"x {n}": first.values[n][None] for n in (spec.covariates.names if spec.covariates else ())
    }
    return {name: own.T.expand_as(found["cell"]) for name, own in drawn.items()} | found


def histories(
    spec: Specification, theta: Tensor, initial: Any, periods: int, draws: Streams
) -> Period:
    """The agents' ``cell``, ``choice``, outcomes and real values [T, n, B] at ``theta``."""
    opening = draws.uniform(2)
    simulated = _one_by_one if spec.population.continuous else _by_type
    first = starts(spec, initial, opening[0], draws)
    if not _can_weigh_types(spec) and _states_tell(spec, first):
        warn(
            "The agents' types are drawn without regard to their states in initial, though the "
            "model's types come to those with different chances. estimate weighs the types by "
            "that, so it would not recover this model. Let the agents start as the model says, "
            "and leave out the earlier records."
        )
    return simulated(spec, theta, first, opening, periods, draws)
