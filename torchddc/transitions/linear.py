"""The linear system I - F_w, as an operation that can be differentiated to any order."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from torchddc.numerics.implicit import Equation, fixed_point
from torchddc.numerics.tensors import tracked
from torchddc.transitions.mover import Mover


def rebound(mover: Mover, tensors: Sequence[Tensor]) -> Mover:
    """The mover with the ``tensors`` that ``root_of`` passed on, if it passed any."""
    return mover.with_tensors(tensors) if tensors else mover


def root_of(equation: Equation, mover: Mover, *inputs: Tensor) -> tuple[Tensor, ...]:
    """Solve. A mover that is shared and constant stays whole, with what it has worked out."""
    constant = not any(tracked(tensor) for tensor in mover.tensors)
    if constant and not any(tracked(tensor) for tensor in inputs):
        return equation.root(*inputs)
    return fixed_point(
        equation, *inputs, *(() if constant and mover.members == 1 else mover.tensors)
    )


@dataclass(frozen=True)
class _Linear:
    """x = right + F_w x, or the same with the transpose."""

    mover: Mover
    transposed: bool

    def root(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        right, weights = inputs[:2]
        mover = rebound(self.mover, inputs[2:])
        members = max(right.shape[-1], weights.shape[-1], mover.members)
        system = mover.system(weights.expand(-1, -1, members).contiguous())
        solved = system.solve(right.expand(-1, members).unsqueeze(1).contiguous(), self.transposed)
        return (solved.squeeze(1).clone(),)

    def step(self, x: Tensor, *inputs: Tensor) -> Tensor:
        return inputs[0] + rebound(self.mover, inputs[2:]).apply(inputs[1], x, self.transposed)

    def invert(self, right: Tensor, transposed: bool, x: Tensor, *inputs: Tensor) -> Tensor:
        return solve_linear(
            rebound(self.mover, inputs[2:]), inputs[1], right, transposed != self.transposed
        )


def solve_linear(mover: Mover, weights: Tensor, right: Tensor, transposed: bool = False) -> Tensor:
    """(I - F_w)^-1 ``right`` [N, B], or the same with the transpose."""
    return root_of(_Linear(mover, transposed), mover, right, weights)[0]
