"""Simulate by one compiled loop, where choices and moves are drawn from tables."""

import functools
import itertools

import numpy as np
import torch
from torch import Tensor

from torchddc.model.compiled.specification import Specification
from torchddc.numerics.compiled import array, in_parallel, serves
from torchddc.numerics.pcg64 import Deferred
from torchddc.solution.engine import Rule, TableRule
from torchddc.transitions.mover import Mover

# The records whose draws are computed at once.
BLOCK = 25_000


def _part(draws: Tensor | Deferred, periods: range, begin: int, end: int) -> np.ndarray:
    if isinstance(draws, Deferred):
        return draws.part(periods, begin, end)
    return array(draws.flatten(1)[periods.start : periods.stop, begin:end])


def walked(
    spec: Specification,
    rule: Rule,
    mover: Mover,
    state: Tensor,
    kind: Tensor,
    moving: Tensor | Deferred,
) -> dict[str, Tensor] | None:
    """The ``cell`` and ``choice`` [T, n, B] of agents who start in ``state`` [n, B].

    They are views of [B, n, T], as a panel holds them. It is None where no compiled loop serves.
    """
    if not isinstance(rule, TableRule) or not serves(rule.cumulative, *mover.tensors):
        return None
    periods, space, types = moving.shape[0], spec.space, spec.population.count
    runs = [list(run) for _, run in itertools.groupby(range(periods), mover.stage)]
    if not all(mover.stage(run[0]).has_lottery for run in runs):
        return None
    from torchddc.kernels.walk import walk

    (count, members), columns = state.shape, moving.shape[1] * moving.shape[2]
    # Members share their draws, unless each holds one agent, who has a column of their own.
    programme = kind.numpy().T + types * np.arange(members)[:, None]
    agents = np.stack([state.numpy().T, programme], 2).reshape(-1, columns, 2)
    agents = np.ascontiguousarray(agents, np.int64)
    offsets = np.array([space.span(t).start for t in range(periods)], np.int64)
    ccp = array(rule.cumulative.expand(-1, -1, members).permute(2, 1, 0))
    ccp, choosing = ccp.reshape(members * types, space.cells, -1), rule.uniform
    cells, choices = (np.empty((len(agents), columns, periods), np.int64) for _ in range(2))

    def work(run: range, tables: list[np.ndarray], length: int, begin: int, end: int) -> None:
        for start in range(begin, end, length):
            draws = [_part(own, run, start, min(end, start + length)) for own in (choosing, moving)]
            walk(run.start, start, agents, offsets, ccp, *tables, *draws, cells, choices)

    unit = moving.width if isinstance(moving, Deferred) else 1
    for run in (range(own[0], own[-1] + 1) for own in runs):
        row, index, cumulative = mover.stage(run.start).lottery()
        tables = [
            array(row, np.int64),
            array(index.T, np.int64),
            array(cumulative.permute(2, 1, 0)),
        ]
        length = unit * (1 + BLOCK // (unit * len(run) * len(agents)))
        in_parallel(functools.partial(work, run, tables, length), columns, length)
    return {
        name: torch.from_numpy(own).view(members, count, periods).permute(2, 1, 0)
        for name, own in (("cell", cells), ("choice", choices))
    }
