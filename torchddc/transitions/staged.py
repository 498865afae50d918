"""A finite horizon as one chain on the states of all periods, stacked.

Every move leads to the next period, so I - F_w is block triangular: solving with it is a backward
recursion, and with its transpose a forward one. Whatever is written for an infinite horizon in
terms of a mover therefore serves a finite one too.
"""

import copy
import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor

from torchddc.numerics.tensors import FLOAT, tracked
from torchddc.transitions.mover import LINEAR_TOLERANCE, Mover, System


class StagedMover(Mover):
    """``stages[t]`` moves from period t to t + 1. The last leads to the terminal states."""

    _original: "StagedMover"  # the one with the same structure, if the stages are yet to be made

    def __init__(self, stages: Sequence[Mover]) -> None:
        self.stages = tuple(stages)
        self.periods, self.opaque = len(stages), any(stage.opaque for stage in stages)
        self.component_sizes = stages[0].component_sizes
        # A tensor that several stages share is listed once.
        self.tensors = tuple({id(t): t for stage in self.distinct for t in stage.tensors}.values())
        self.sizes = [stage.states for stage in stages]
        self.offsets = [0, *itertools.accumulate(self.sizes)]
        self.choices = stages[0].choices
        self.states = self.targets = self.offsets[-1]

    def stage(self, period: int) -> Mover:
        return self.stages[period]

    @functools.cached_property
    def distinct(self) -> Sequence[Mover]:
        return list({id(stage): stage for stage in self.stages}.values())

    def survives(self, state: Tensor) -> Tensor:
        return state < self.offsets[-2]

    @property
    def increments(self) -> Tensor | None:
        return self.stages[0].increments if len(self.distinct) == 1 else None

    def map(self, change: Callable[[Mover], Mover]) -> Self:
        changed = {id(stage): change(stage) for stage in self.distinct}
        return type(self)([changed[id(stage)] for stage in self.stages])

    def with_tensors(self, tensors: Sequence[Tensor]) -> Self:
        if self.opaque or any(map(tracked, tensors)):  # derivatives must be recorded now
            return type(self)(self._stages_with(tensors))
        # Work on the graph of all periods needs only the tensors, so the stages wait.
        other = copy.copy(self)
        for name in ("stages", "distinct", "members", "slow"):
            vars(other).pop(name, None)
        other.tensors = tuple(tensors)
        other._original = self
        return other

    def _stages_with(self, tensors: Sequence[Tensor]) -> tuple[Mover, ...]:
        new = dict(zip(map(id, self.tensors), tensors, strict=True))
        changed = {
            id(stage): stage.with_tensors([new[id(tensor)] for tensor in stage.tensors])
            for stage in self.distinct
        }
        return tuple(changed[id(stage)] for stage in self.stages)

    @functools.cached_property
    def stages(self) -> tuple[Mover, ...]:
        """The mover of each period."""
        return self._original._stages_with(self.tensors)

    def to(self, device: torch.device) -> Self:
        shared: dict[int, Tensor] = {}

        def moved(stage: Mover) -> Mover:
            """A tensor that stages share stays one tensor."""
            there = stage.to(device)
            own = [
                shared.setdefault(id(a), b)
                for a, b in zip(stage.tensors, there.tensors, strict=False)
            ]
            return there if all(map(operator.is_, own, there.tensors)) else there.with_tensors(own)

        return self.map(moved)

    def exposed(self, device: torch.device) -> Self:
        return self.map(lambda stage: stage.exposed(device))

    def simplified(self, available: Tensor | None) -> Mover:
        return self.map(lambda stage: stage.simplified(available))

    def _expect(self, values: Tensor) -> Tensor:
        following = values.split(self.sizes)[1:]
        parts = [s.expect(part) for s, part in zip(self.stages[:-1], following, strict=True)]
        members = max(self.members, values.shape[-1])
        last = values.new_zeros(self.choices, self.sizes[-1], values.shape[1], members)
        return torch.cat([*(part.expand(-1, -1, -1, members) for part in parts), last], 1)

    def _push(self, mass: Tensor) -> Tensor:
        leaving = mass.split(self.sizes, 1)[:-1]
        parts = [stage.push(part) for stage, part in zip(self.stages[:-1], leaving, strict=True)]
        return torch.cat([mass.new_zeros(self.sizes[0], *mass.shape[2:]), *parts])

    def system(self, weights: Tensor) -> System:
        return _Recursion(self, weights)

    def member_bytes(self) -> float:
        own = (t for stage in self.distinct for t in stage.tensors if t.shape[-1] > 1)
        return 16.0 * sum(t[..., 0].numel() for t in own)

    def draw(self, state: Tensor, choice: Tensor, uniform: Tensor) -> Tensor:
        following = state
        for period, stage in enumerate(self.stages[:-1]):
            own = state - self.offsets[period]
            drawn = stage.draw(own.clamp(0, stage.states - 1), choice, uniform)
            following = torch.where(own >= 0, drawn + self.offsets[period + 1], following)
        return following

    def probability(self, state: Tensor, choice: Tensor, following: Tensor) -> Tensor:
        total = torch.zeros(len(state), self.members, dtype=FLOAT, device=state.device)
        for period, stage in enumerate(self.stages[:-1]):
            begin, end = self.offsets[period : period + 2]
            at = ((state >= begin) & (state < end)).nonzero().squeeze(1)
            reached = following[at] - end
            found = stage.probability(state[at] - begin, choice[at], reached)
            total = total.index_add(0, at, found.expand(-1, self.members))
        return total


class _Recursion:
    def __init__(self, mover: StagedMover, weights: Tensor) -> None:
        self._sizes = mover.sizes
        self._steps = list(zip(mover.stages, weights.split(mover.sizes, 1), strict=True))[:-1]

    def solve(
        self, right: Tensor, transposed: bool = False, tolerance: float = LINEAR_TOLERANCE
    ) -> Tensor:
        x = right.clone(memory_format=torch.contiguous_format)
        parts = x.split(self._sizes)
        if transposed:
            for t, (stage, weights) in enumerate(self._steps):
                parts[t + 1].add_(stage.apply(weights, parts[t], True))
        else:
            for t, (stage, weights) in reversed(list(enumerate(self._steps))):
                parts[t].add_(stage.apply(weights, parts[t + 1]))
        return x
