"""The filter by a compiled loop, with first and second derivatives. ``filter.py`` is its twin.

torch solves the model and differentiates one table: the chance of each choice and move that can
follow each cell, and of each first state. The loop takes every agent through that table.
"""

import functools

import numpy as np
import torch
from torch import Tensor

from torchddc.data.hidden import state_codes
from torchddc.data.records import EncodedPanel
from torchddc.estimation.likelihood.outcomes import recorded_outcomes
from torchddc.model.compiled.specification import Specification
from torchddc.numerics import derivatives
from torchddc.numerics.compiled import LANES, aligned, array, in_parallel, serves
from torchddc.numerics.tensors import FLOAT
from torchddc.solution.engine import Solver
from torchddc.solution.engines import engine_of
from torchddc.solution.first_states import first_distribution
from torchddc.transitions.mover import Mover

# The most pairs of a state and a next state, over all choices and periods.
LARGEST = 2**22
# A programme's agents are cut into pieces of at least so many records, and at most so many pieces.
PIECE, PIECES = 2000, 8
# A product below this may have lost digits, and its derivatives too.
SMALLEST = 1e-280
# What was lost changes no digit of a likelihood whose logarithm is above this.
UNAFFECTED = -600.0


class Underflow(ArithmeticError):
    """The loop may have lost a state that matters. The filter in torch loses none."""


def covers(spec: Specification, records: EncodedPanel) -> bool:
    """Whether the compiled filter can take these records. It has no densities of outcomes, and is
    not conditional on lasting through gaps.
    """
    sizes = spec.space.sizes
    return (
        serves(records.choice)
        and records.partial is not None
        and records.hides_ends is None
        and not recorded_outcomes(spec, records)
        and not spec.dynamics.template.opaque
        and len(spec.choices) * sum(sizes) * max(sizes) <= LARGEST
    )


def _possible(stage: Mover, varies: bool) -> Tensor:
    """The state, choice and next state [3, n] of each move that can have a chance."""
    stage = stage.detached()
    if varies or stage.members > 1:
        stage = stage.with_tensors([torch.ones_like(own[..., :1]) for own in stage.tensors])
    reached = stage.expect(torch.eye(stage.targets, dtype=FLOAT).unsqueeze(2))[..., 0]
    return (reached != 0).transpose(0, 1).nonzero().T


class CompiledFilter:
    """The filter for ``records`` under the programmes ``theta`` [M, K0]."""

    def __init__(
        self, spec: Specification, theta: Tensor, mover: Mover | None, records: EncodedPanel
    ) -> None:
        self._spec, self._theta, self._records = spec, theta, records
        solved = engine_of(spec).solve(theta, mover, Solver())
        space, ccp, self._solved = spec.space, solved.ccp(), solved.converged
        priors = [first_distribution(spec, theta, solved)]
        possible = functools.cache(lambda stage: _possible(stage, spec.dynamics.parametric))
        chances, places, targets = [], [], []
        for t, offset in enumerate(space.offsets[:-1]):
            stage, own = solved.mover.stage(t), ccp[:, space.span(t)]
            if t + 1 == space.horizon:  # every choice leads to one state after the horizon
                state, choice, following = torch.ones(stage.states, len(ccp), 1).nonzero().T
                chances.append(own[choice, state])
            else:
                state, choice, following = possible(stage)
                chances.append(own[choice, state] * stage.probability(state, choice, following))
                if space.horizon is not None:
                    priors.append(stage.push(own * priors[-1]))
            places.append((offset + state) * len(ccp) + choice)
            targets.append(following)
        self.table = torch.cat(chances + priors)
        pointers = torch.searchsorted(torch.cat(places), torch.arange(ccp[..., 0].numel() + 1))
        self._entries = array(pointers, np.int64), array(torch.cat(targets), np.int64)

    @functools.cached_property
    def _samples(self) -> list[tuple[np.ndarray, ...]]:
        """For each sample, the loop's arguments that describe the records and the cells."""
        spec, records, space = self._spec, self._records, self._spec.space
        assert records.partial is not None
        timetable, codes = records.timetable(space), state_codes(spec, records.partial)
        spans = [
            (space.span(t).start, space.span(t).stop - space.span(t).start)
            if t != space.horizon
            else (0, 1)
            for t in range(timetable.shape[1] + 1)
        ]
        cells = (
            np.array(spans, np.int64),
            np.ascontiguousarray(
                np.reshape([array(own) for own in codes.values()], (-1, space.cells)).T
            ),
            np.ones(space.cells, np.bool_) if spec.alive is None else array(spec.alive, np.bool_),
        )
        flags = (records.ends.long() - records.survives.long()) * (spec.alive is not None)
        columns = torch.broadcast_tensors(
            records.counted, records.choice, flags, *(records.partial[name] for name in codes)
        )
        return [
            (
                array(timetable.where(seen[timetable], -1), np.int64),
                array(choice, np.int64),
                array(flag, np.int64),
                np.ascontiguousarray(
                    np.reshape([array(own) for own in recorded], (-1, len(seen))).T
                ),
                *cells,
            )
            for seen, choice, flag, *recorded in zip(*columns, strict=True)
        ]

    def _run(self, slopes: np.ndarray, weight: Tensor | None = None) -> list[Tensor]:
        """The loop's terms [M, R] and scores, and with a ``weight`` [M, agents] its two sums."""
        from torchddc.kernels.filtering import follow

        samples, numbers, records = self._samples, array(self.table.T), self._records
        members, width, (agents, length) = len(numbers), slopes.shape[2], samples[0][0].shape
        most, pieces = max(self._spec.space.sizes), min(PIECES, 1 + len(records.agent) // PIECE)
        terms, scores = np.zeros((members, len(records.agent))), np.zeros((members, agents, width))
        weights = np.zeros((members, agents)) if weight is None else array(weight)
        uses = np.zeros((members, pieces, 0 if weight is None else numbers.shape[1]))
        pairs = np.zeros((members, pieces, width, width))
        least = np.ones((members, agents))

        def work(begin: int, end: int) -> None:
            mass, sums = aligned((length + 1) * most, width), aligned(length + 2, width)
            memory = mass, sums, np.empty((length + 3, max(most, length + 1)))
            for m, piece in (divmod(job, pieces) for job in range(begin, end)):
                given = *samples[m * len(samples) // members], *self._entries, numbers[m], slopes[m]
                found = terms[m], scores[m], weights[m], uses[m, piece], pairs[m, piece]
                follow(
                    *given,
                    *found,
                    least[m],
                    *memory,
                    agents * piece // pieces,
                    agents * (piece + 1) // pieces,
                )

        in_parallel(work, members * pieces, 1 + PIECE // len(records.agent))
        terms[~self._solved.numpy()] = np.nan
        least_chance = np.where(numbers > 0, numbers, 1.0).min(1, keepdims=True)
        if (at_risk := least * least_chance < SMALLEST).any():
            totals = records.by_agent(torch.from_numpy(terms)).numpy()
            if (at_risk & (totals < UNAFFECTED)).any():
                raise Underflow
        return [torch.from_numpy(own) for own in (terms, scores, uses.sum(1), pairs.sum(1))]

    def terms(self) -> Tensor:
        """Each record's log-likelihood [M, R], given the agent's earlier ones."""
        return self._run(np.empty((len(self._theta), 0, LANES)))[0]

    @functools.cached_property
    def _slopes(self) -> np.ndarray:
        slopes = derivatives.jacobian(self.table, self._theta).permute(2, 0, 1)
        return array(torch.nn.functional.pad(slopes, (1, -(1 + slopes.shape[2]) % LANES)))

    def by_agent(self) -> tuple[Tensor, Tensor]:
        """Each agent's log-likelihood [M, agents], and its derivatives [M, agents, K0]."""
        terms, scores, _, _ = self._run(self._slopes)
        return self._records.by_agent(terms), scores[..., 1 : 1 + self._theta.shape[1]]

    def hessian(self, weight: Tensor) -> Tensor:
        """The second derivatives [M, K0, K0] of the sum of those, times ``weight`` [M, agents]."""
        _, _, uses, pairs = self._run(self._slopes, weight)
        pairs = pairs[:, 1 : 1 + self._theta.shape[1], 1 : 1 + self._theta.shape[1]]
        return derivatives.hessian((uses.T * self.table).sum(0), self._theta) + pairs + pairs.mT
