"""The logit likelihood of a large model with a finite horizon, by kernels that take one member
and one period at a time.
"""

import functools
from typing import TYPE_CHECKING

import numpy as np
import torch

from torchddc.estimation.likelihood.closed_form.compiled import CompiledLikelihood, Found
from torchddc.estimation.problem import Problem
from torchddc.kernels.matrices import HESSIAN, METRIC, RULED_OUT
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.compiled import LANES, aligned, array, in_parallel, in_whole_vectors
from torchddc.transitions.mover import Mover
from torchddc.transitions.sparse import SparseMover

if TYPE_CHECKING:
    from torchddc.kernels.logit_periods import Member, Period, Room
    from torchddc.kernels.payoffs import Terms


# The states of a period are summed in so many parts, however many threads there are.
PARTS = 4


def _table(rows: int, columns: int) -> np.ndarray:
    """An empty table whose rows are whole vectors."""
    return aligned(rows, in_whole_vectors(columns))


@functools.lru_cache(2)
def _in_order(choices: int, states: int) -> tuple[np.ndarray, np.ndarray]:
    numbers = np.arange(choices * states)
    return numbers.reshape(choices, states), numbers.astype(np.int32)[None]


def bytes_by_period(spec: Specification, mover: Mover) -> float:
    """Roughly the memory for the tables and the features."""
    size, choices = len(spec.parameters.declared), len(spec.choices)
    tables = 1 if isinstance(mover.stage(0), SparseMover) else choices
    return spec.space.cells * (8.0 * (8 + size) * tables + choices * size / 2)


class LikelihoodByPeriod(CompiledLikelihood):
    """Listed moves are followed in the kernels. Other transitions take their own expectations."""

    matrices = RULED_OUT + 1

    def __init__(self, problem: Problem, terms: "Terms") -> None:
        super().__init__(problem, None)
        self._payoffs, spec = terms, problem.spec
        self._width, self._choices = 1 + len(spec.parameters.declared), len(spec.choices)
        available = spec.available
        self._available = np.zeros((0, 0), bool) if available is None else array(available, bool)

    def _records(self, sample: int) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's row among the counts [U, A] of the cells with records, or -1."""
        data = self.problem.data
        cell, choice = (own[sample % len(own)].numpy() for own in (data.cell, data.choice))
        weight = None if data.weight is None else array(data.weight[sample])
        cells, row = np.unique(cell, return_inverse=True)
        counts = np.bincount(row * data.choices + choice, weight, len(cells) * data.choices)
        place = np.full(data.cells, -1, np.int32)
        place[cells] = np.arange(len(cells))
        return place, counts.astype(float).reshape(-1, data.choices)

    def _room(self) -> "Room":
        from torchddc.kernels.logit_periods import GROUP, Room

        rows = len(self._payoffs.column), 1, self._width, *[self._choices] * 4
        arrays = (aligned(count, GROUP) for count in (*rows, self._choices * self._width))
        return Room(np.empty(GROUP, np.uint64), *arrays)

    def _period(self, t: int, stage: Mover, following: np.ndarray) -> "Period":
        """Transitions that list no moves give each choice and state its own row of expectations."""
        from torchddc.kernels.logit_periods import Period

        first = self.problem.spec.space.offsets[t]
        if isinstance(stage, SparseMover):
            row, target = array(stage.row, np.int64), array(stage.index, np.int32)
            chance = array(stage.weight[..., 0])
            return Period(first, row, target if len(following) else target[:0], chance, following)
        row, target = _in_order(self._choices, stage.states)
        if not len(following):
            return Period(first, row, target[:0], np.ones((1, 1)), following)
        expected = array(stage.expect(torch.from_numpy(following).unsqueeze(2)))
        return Period(first, row, target, np.ones((1, 1)), expected.reshape(row.size, -1))

    def _backward(self, member: "Member", mover: Mover) -> list["Period"]:
        from torchddc.kernels.logit_periods import GROUP, backward

        def work(period: "Period", out: np.ndarray, begin: int, end: int) -> None:
            backward(self._payoffs, member, period, self._room(), out, begin, end)

        table, periods = _table(0, self._width), list["Period"]()
        grain = GROUP * (1 + 2**10 // self._choices)
        for t in reversed(range(mover.periods or 0)):
            periods.append(period := self._period(t, mover.stage(t), table))
            table = _table(mover.stage(t).states if t else 0, self._width)
            in_parallel(functools.partial(work, period, table), len(table), grain)
        return periods[::-1]

    def _forward(
        self, member: "Member", mover: Mover, records: tuple[np.ndarray, ...], wanted: int
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The log-likelihood, and the matrices and vectors of ``Sums``."""
        from torchddc.kernels.logit_periods import GROUP, Sums, forward

        size, value, adjoint = self._width - 1, np.zeros(PARTS), np.zeros(mover.stage(0).states)
        matrices = np.zeros((PARTS, wanted, size, size, LANES))
        vectors = np.zeros((PARTS, 4, size, LANES))

        def work(period: "Period", parts: list[np.ndarray], begin: int, end: int) -> None:
            room, gathered = self._room(), aligned(self._choices + 2, GROUP)
            for i in range(begin, end):
                arrays = parts[i], *records, adjoint, gathered, onward[i]
                sums = Sums(matrices[i], vectors[i])
                value[i] += forward(self._payoffs, member, period, room, *arrays, sums)

        for t, period in enumerate(self._backward(member, mover)):
            stage = mover.stage(t)
            recorded = records[0][period.first : period.first + stage.states] >= 0
            chosen = np.flatnonzero(recorded | (adjoint != 0))
            count = PARTS if len(chosen) * self._choices > 2**14 else 1
            onward = np.zeros((count, len(period.following) * (wanted > HESSIAN)))
            in_parallel(functools.partial(work, period, np.array_split(chosen, count)), count)
            adjoint = onward.sum(0) if onward.size else np.zeros(stage.targets)
            if onward.size and not isinstance(stage, SparseMover):
                mass = torch.from_numpy(adjoint).view(self._choices, -1, 1)
                adjoint = array(stage.push(mass))[:, 0]
        lower = matrices.sum((0, -1))
        return value.sum(), lower + np.tril(lower, -1).transpose(0, 2, 1), vectors.sum((0, -1))

    def _one(self, theta: np.ndarray, number: int, out: Found, own: int) -> None:
        from torchddc.kernels.logit_periods import Member

        problem, place, wanted = self.problem, self.discount_place, len(out.matrices)
        discount = self.discount if place is None else float(theta[place])
        assert problem.mover is not None
        member = Member(
            np.append(theta, 1.0), discount, -1 if place is None else place, self._available
        )
        mover = problem.mover.select(torch.tensor([number]))
        records = self._records(int(problem.sample[number]))
        value, matrices, vectors = self._forward(member, mover, records, wanted)
        gradient, size, size_ruled_out, row = vectors
        if wanted:
            # A parameter that shifts all choices alike leaves only rounding errors.
            felt = matrices[METRIC].diagonal() > 1e-20 * size
            gradient, count = gradient * felt, self._choices * records[1].sum()
            matrices[:RULED_OUT] *= np.outer(felt, felt)
            matrices[METRIC] /= count
        if wanted > RULED_OUT:
            felt = matrices[RULED_OUT].diagonal() > 1e-20 * size_ruled_out
            matrices[RULED_OUT] = matrices[RULED_OUT] * np.outer(felt, felt) / count
        if wanted > HESSIAN and place is not None:
            matrices[HESSIAN, place] += row
            matrices[HESSIAN, :, place] += row
        out.value[own] = value if discount >= 0 and np.isfinite(value) else np.nan
        out.gradient[own], out.matrices[:, own] = gradient, matrices

    def evaluate(self, theta: np.ndarray, members: np.ndarray, out: Found) -> None:
        with np.errstate(all="ignore"):
            for own, number in enumerate(members.tolist()):
                self._one(theta[own], number, out, own)
