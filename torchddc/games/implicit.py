"""Equilibria and policies' values that autograd can differentiate, to any order."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchddc.games.newton import Root
from torchddc.games.stage import Stage
from torchddc.games.system import GameSystem, policy_values
from torchddc.numerics.implicit import fixed_point
from torchddc.numerics.torch_internals import vjp


def _first(array: Tensor) -> Tensor:
    return array.movedim(-1, 0)


def _last(array: Tensor) -> Tensor:
    return array.movedim(0, -1)


@dataclass(frozen=True)
class _Values:
    """v = Psi(v), with the batch last. ``search`` finds an equilibrium from the probabilities
    ``ccp``. Without it, everyone follows them.
    """

    like: Stage
    search: Callable[[Stage, Tensor], Root] | None

    def _stage(self, payoffs: Tensor, future: Tensor) -> Stage:
        return replace(self.like, payoffs=_first(payoffs), future=_first(future))

    def root(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        stage, ccp = self._stage(*inputs[:2]), _first(inputs[2])
        ccp = ccp.expand(max(own.shape[-1] for own in inputs), -1, -1, -1)
        if self.search is None:
            return (_last(policy_values(stage, ccp)[0]).contiguous(),)
        values, *others = self.search(stage, ccp)
        return _last(values).contiguous(), *others

    def step(self, x: Tensor, *inputs: Tensor) -> Tensor:
        ccp = None if self.search else _first(inputs[2]).expand_as(_first(x))
        return _last(self._stage(*inputs[:2]).respond(_first(x), ccp))

    def system(self, x: Tensor, *inputs: Tensor) -> GameSystem:
        stage, values = self._stage(*inputs[:2]), _first(x)
        if self.search:
            return GameSystem.at(stage, values)
        return GameSystem(stage, _first(inputs[2]).expand_as(values))

    def invert(self, right: Tensor, transposed: bool, x: Tensor, *inputs: Tensor) -> Tensor:
        return fixed_point(_Inverse(self, transposed), right, x, *inputs)[0]


@dataclass(frozen=True)
class _Inverse:
    """y = right + J y, with J the Jacobian of Psi or its transpose: a fixed point in its turn."""

    values: _Values
    transposed: bool

    def root(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        right, x = torch.broadcast_tensors(*inputs[:2])
        system = self.values.system(x, *inputs[2:])
        found = system.solve(_first(right).unsqueeze(1), transposed=self.transposed)
        return (_last(found[:, 0]).contiguous(),)

    def step(self, x: Tensor, *inputs: Tensor) -> Tensor:
        right, point, *others = inputs
        pull = vjp(lambda at: self.values.step(at, *others), point.expand_as(x))[1]
        if self.transposed:
            return right + pull(x)[0]
        return right + vjp(pull, torch.zeros_like(x))[1]((x,))[0]

    def invert(self, right: Tensor, transposed: bool, x: Tensor, *inputs: Tensor) -> Tensor:
        return self.values.invert(right, transposed != self.transposed, *inputs[1:])


def equilibrium(stage: Stage, start: Tensor, search: Callable[[Stage, Tensor], Root]) -> Root:
    """What ``search`` finds from the probabilities ``start``, differentiable in the primitives."""
    inputs = map(_last, (stage.payoffs, stage.future, start.detach()))
    values, *others = fixed_point(_Values(stage, search), *inputs)
    return Root(_first(values), *others)


def values_of_following(stage: Stage, ccp: Tensor) -> Tensor:
    """``policy_values``, differentiable in the primitives and in ``ccp``."""
    inputs = map(_last, (stage.payoffs, stage.future, ccp))
    return _first(fixed_point(_Values(stage, None), *inputs)[0])
