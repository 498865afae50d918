"""Give simulated agents their programmes: a type that many share, or one of their own."""

from typing import Any, cast

import torch
from torch import Tensor

from torchddc.data.lives import Cohort, Period, lives
from torchddc.data.starts import Starts, starts
from torchddc.model.compiled.batch import Members, flat_batch
from torchddc.model.compiled.specification import Specification
from torchddc.model.parameters import named_variables
from torchddc.numerics.draws import cumulate, pick, pick_from
from torchddc.numerics.memory import chunk_length, in_chunks
from torchddc.numerics.streams import Streams
from torchddc.numerics.tensors import member_index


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


def _by_type(
    spec: Specification, theta: Tensor, first: Starts, opening: Tensor, periods: int, draws: Streams
) -> Period:
    members, types = flat_batch(spec, theta), spec.population.count
    count = len(members.theta) // types
    cell = first.cell.unsqueeze(1).expand(-1, count)
    kind, known = torch.zeros_like(cell, memory_format=torch.contiguous_format), {}
    if spec.population.mixture:
        flat = theta.expand(*members.batch, -1).reshape(count, -1)
        if spec.space.real or first.entry is not None:
            design = spec.population.design(named_variables(first.values))
            kind = pick_from(spec.population.log_shares(flat, design).exp(), opening[1]).T
        else:
            mass = spec.first_mass(flat, first.mass).unflatten(1, (count, types))
            kind = pick(cumulate(mass.permute(2, 0, 1)), cell, opening[1])
        known["type"] = kind.expand(periods, -1, -1)
    values = {name: own.unsqueeze(1).expand_as(cell) for name, own in first.values.items()}
    entry = None if first.entry is None else first.entry.unsqueeze(1)
    cohort = Cohort(members, kind, cell, values, opening[0] if first.settle else None, entry)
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
        return lives(
            spec.one_agent,
            Cohort(members, 0 * cell, cell, values, settling, entry),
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
    return simulated(spec, theta, starts(spec, initial, opening[0], draws), opening, periods, draws)
