"""Smoothed choice probabilities in every cell, by which the states that agents reach weigh their
types. They come from the records' own simulator, applied to one record of each choice and cell.
"""

import dataclasses

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.errors import ModelError
from torchddc.estimation.likelihood.entries import why_states_tell
from torchddc.estimation.likelihood.simulated.records import SimulatedRecords
from torchddc.model.compiled.specification import Specification
from torchddc.solution.engine import Solved, Solver
from torchddc.solution.engines import engine_of

# The most pairs of a choice and a cell.
LARGEST = 100_000
# Each pair is simulated with several sets of draws: at most so many, and so many for all pairs.
MOST_REPEATS, ALL_REPEATS = 16, 20_000


def check_table(spec: Specification, records: EncodedPanel) -> None:
    """Refuse records that need the table, if it is too large."""
    if len(spec.choices) * spec.space.cells > LARGEST and (why := why_states_tell(spec, records)):
        raise ModelError(
            f"{why}. With normal shocks this model has too many states to weigh the types by that. "
            "Keep the agents who are seen from period 0, each up to their first gap."
        )


def linearised(level: Tensor, slope: Tensor, programmes: Tensor) -> Tensor:
    """``level`` [M, R], on autograd's tape with the ``slope`` [M, R, K0] in the ``programmes``."""
    return level + (slope @ (programmes - programmes.detach()).unsqueeze(2)).squeeze(2)


def solved_with_table(
    spec: Specification, records: EncodedPanel, programmes: Tensor, linear: bool
) -> Solved:
    """The solution at ``programmes`` [M, K0], with choice probabilities that have a derivative.

    If ``linear``, autograd sees their logarithms as linear, and can differentiate them any number
    of times.
    """
    shape = len(spec.choices), spec.space.cells
    is_open = torch.ones(shape, dtype=torch.bool, device=spec.device)
    for limit in (spec.available, spec.alive):
        is_open = is_open if limit is None else is_open & limit
    choice, cell = is_open.nonzero().unbind(1)
    repeats = max(1, min(MOST_REPEATS, ALL_REPEATS // len(cell)))
    every_pair = dataclasses.replace(
        records, cell=cell.repeat(1, repeats), choice=choice.repeat(1, repeats), outcomes={}
    )
    simulator = SimulatedRecords(spec, every_pair, len(programmes), spec.population.count)
    if linear:
        with torch.no_grad():
            level, slope = simulator.terms_and_scores(programmes.detach())
        logs = linearised(level, slope, programmes)
    else:
        logs = simulator.terms(programmes)
    chances = logs.exp().unflatten(1, (repeats, -1)).mean(1).T
    table = chances.new_zeros(*shape, len(programmes)).index_put((choice, cell), chances)
    total = table.sum(0)
    with torch.no_grad():
        solved = engine_of(spec).solve(programmes, None, Solver())
    return solved._replace(
        ccp=lambda: table / total.masked_fill(total == 0, 1.0),
        mover=spec.dynamics.for_members(programmes)[0],
    )
