"""The derivatives of an expectation F W in the parameters of the chances, by torch.

A period's expectation is linear in each of its mover's tensors. So its derivative is the same
expectation with one tensor replaced by that tensor's slopes, summed over the tensors. The slopes in
all parameters go through a mover at once, as further members of its batch.
"""

import itertools
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchddc.numerics.held import constant
from torchddc.numerics.jets.table import Table
from torchddc.transitions.mover import Mover


def _repeated(array: Tensor, times: int) -> Tensor:
    """``array`` [..., B] for a batch [times B]. One that all members share stays so."""
    return array if array.shape[-1] == 1 else torch.cat([array] * times, -1)


class ChanceSlopes:
    """The transitions ``mover`` of B members, each of whose tensors has one of the ``tables``."""

    def __init__(self, mover: Mover, tables: Sequence[Table]) -> None:
        self._mover = mover
        self._tables = tables
        self._members = tables[0].members
        self._table_of = dict(zip(map(id, mover.tensors), tables, strict=True))
        # For each position among a period's tensors, the parameters that move it in any period.
        self._moving: dict[int, list[int]] = {}
        for stage in mover.distinct:
            for position, tensor in enumerate(stage.tensors):
                known = {*self._moving.get(position, ()), *self._table_of[id(tensor)].slopes}
                if known:
                    self._moving[position] = sorted(known)
        self._movers = {i: self._replaced({i: places}) for i, places in self._moving.items()}

    def _replaced(self, parameters: Mapping[int, Sequence[int]]) -> Mover:
        """The mover of a batch [n B] with slopes at some positions, in n ``parameters`` each."""
        times = len(next(iter(parameters.values())))
        made: dict[tuple[int, int], Tensor] = {}

        def tensor_at(position: int, tensor: Tensor) -> Tensor:
            key = position, id(tensor)
            if key not in made and position in parameters:
                columns = self._table_of[id(tensor)].columns()
                made[key] = torch.cat([columns[k] for k in parameters[position]], -1)
            elif key not in made:
                made[key] = _repeated(tensor, times)
            return made[key]

        def replaced(stage: Mover) -> Mover:
            tensors = list(itertools.starmap(tensor_at, enumerate(stage.tensors)))
            if max(parameters) >= len(tensors):  # this period has no such chances
                tensors[0] = torch.zeros_like(tensors[0])
            return stage.with_tensors(tensors)

        return self._mover.map(replaced)

    def _by_parameter(self, array: Tensor, count: int) -> Tensor:
        """From [..., count B] or [..., 1], [..., count, B]."""
        whole = array.expand(*array.shape[:-1], count * self._members)
        return whole.unflatten(-1, (count, self._members))

    def _places(self, position: int) -> Tensor:
        return constant(tuple(self._moving[position]), torch.long, self._tables[0].value.device)

    def expected(self, value: Tensor) -> Tensor:
        """dF W as [A, N, K, B], for the ``value`` W [N, B]."""
        shape = self._mover.choices, len(value), self._tables[0].size, self._members
        slopes = value.new_zeros(shape)
        for position, mover in self._movers.items():
            count = len(self._moving[position])
            part = self._by_parameter(mover.expect(_repeated(value, count)), count)
            slopes.index_add_(2, self._places(position), part)
        return slopes

    def curvature(self, weight: Tensor, value: Tensor, slope: Tensor) -> Tensor:
        """The sum [B, K, K] of ``weight`` [A, N, B] times the second derivatives of F W, where the
        ``value`` W [N, B] is a straight line with this ``slope`` [N, K, B].
        """
        crossed = self._tables[0].no_curvature()
        for position, mover in self._movers.items():
            count = len(self._moving[position])
            repeated = torch.cat([weight] * count, -1)
            pushed = self._by_parameter(mover.push(repeated), count)
            crossed.index_add_(
                1, self._places(position), torch.einsum("njb,nkb->bjk", pushed, slope)
            )
        for first, second in itertools.combinations(self._moving, 2):
            others = self._moving[second]
            for k in self._moving[first]:
                mover = self._replaced({first: [k] * len(others), second: others})
                both = self._by_parameter(mover.expect(_repeated(value, len(others))), len(others))
                sums = (weight.unsqueeze(2) * both).sum((0, 1))
                crossed[:, k].index_add_(1, self._places(second), sums.T)
        return crossed + crossed.mT + self._of_the_tables(weight, value)

    def _of_the_tables(self, weight: Tensor, value: Tensor) -> Tensor | float:
        """The part of ``curvature`` that comes from the chances' own second derivatives."""
        curved = [table for table in self._tables if table.is_curved]
        if not curved:
            return 0.0
        with torch.enable_grad():
            leaves = {id(table): table.value.detach().requires_grad_() for table in curved}
            mover = self._mover.with_tensors([leaves.get(id(t), t.value) for t in self._tables])
            total = (weight * mover.expect(value)).sum()
            if not total.requires_grad:  # a single period has no future
                return 0.0
            pulls = torch.autograd.grad(total, list(leaves.values()), materialize_grads=True)
        return sum(table.curvature(pull) for table, pull in zip(curved, pulls, strict=True))
