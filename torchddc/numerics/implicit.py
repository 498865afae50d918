"""Differentiation through a fixed point x = step(x, inputs), to any order.

By the implicit function theorem, dx = (I - J)^-1 d step, with J the Jacobian of the step in x.
The rules below are written with differentiable operations, the linear solve included, so they can
be differentiated again. Every tensor has the batch as its last axis, which makes ``vmap`` a
reshape.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from torchddc.errors import ModelError
from torchddc.numerics.torch_internals import forward_mode_depth, vjp


class Equation(Protocol):
    """A fixed-point problem."""

    def root(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        """The fixed point, then any diagnostics. Not differentiated."""

    def step(self, x: Tensor, *inputs: Tensor) -> Tensor:
        """The map. Only its derivatives are used, so it may be off by a constant."""

    def invert(self, right: Tensor, transposed: bool, x: Tensor, *inputs: Tensor) -> Tensor:
        """Apply (I - J)^-1 or its transpose. Differentiable."""


def fixed_point(equation: Equation, *inputs: Tensor) -> tuple[Tensor, ...]:
    """What ``equation.root`` returns, with the first element differentiable in ``inputs``."""
    return _FixedPoint.apply(equation, *inputs)


def _step_in(
    equation: Equation, x: Tensor, inputs: Sequence[Tensor], moving: Sequence[int]
) -> Callable[..., Tensor]:
    """The map at ``x``, as a function of the inputs whose positions are in ``moving``."""

    def step(*values: Tensor) -> Tensor:
        changed = dict(zip(moving, values, strict=True))
        return equation.step(x, *(changed.get(i, value) for i, value in enumerate(inputs)))

    return step


def _refuse_nested_forward_mode() -> None:
    """torch drops the outer tangent of a custom forward rule, which would give silent zeros."""
    depth = forward_mode_depth()
    if depth is None:
        raise ModelError(
            f"With PyTorch {torch.__version__}, torchddc cannot make sure that forward mode is "
            "right through a fixed point. Use reverse mode: backward, torch.func.grad or jacrev."
        )
    if depth > 1:
        raise ModelError(
            "Forward mode over forward mode is not supported through a fixed point. Use "
            "torch.func.hessian, or make one of the two derivatives jacrev."
        )


class _FixedPoint(torch.autograd.Function):
    @staticmethod
    def forward(equation: Equation, *inputs: Tensor) -> tuple[Tensor, ...]:
        return equation.root(*(tensor.detach() for tensor in inputs))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.equation, ctx.diagnostics = inputs[0], len(output) - 1
        ctx.mark_non_differentiable(*output[1:])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(output[0], *inputs[1:])
        ctx.save_for_forward(output[0], *inputs[1:])

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        x, *inputs = ctx.saved_tensors
        if cotangents[0] is None:
            return (None,) * (1 + len(inputs))
        moving = [i for i, needed in enumerate(ctx.needs_input_grad[1:]) if needed]
        adjoint = ctx.equation.invert(cotangents[0], True, x, *inputs)
        step = _step_in(ctx.equation, x, inputs, moving)
        pull = vjp(step, *(inputs[i] for i in moving))[1]
        gradients = dict(zip(moving, pull(adjoint), strict=True))
        return None, *(gradients.get(i) for i in range(len(inputs)))

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        _refuse_nested_forward_mode()
        x, *inputs = ctx.saved_tensors
        moving = [i for i, tangent in enumerate(tangents[1:]) if tangent is not None]
        step = _step_in(ctx.equation, x, inputs, moving)
        # Reverse mode twice gives the directional derivative without nesting forward mode.
        pull = vjp(step, *(inputs[i] for i in moving))[1]
        push = vjp(pull, torch.zeros_like(x))[1]
        (direct,) = push(tuple(tangents[1 + i] for i in moving))
        return ctx.equation.invert(direct, False, x, *inputs), *(None,) * ctx.diagnostics

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], equation: Equation, *inputs: Tensor) -> Any:
        outer = info.batch_size
        moved = [
            tensor.unsqueeze(-2) if dim is None else tensor.movedim(dim, -2)
            for tensor, dim in zip(inputs, in_dims[1:], strict=True)
        ]
        inner = max(tensor.shape[-1] for tensor in moved)
        folded = [
            t.flatten(-2)
            if t.shape[-2:] == (1, 1)
            else t.expand(*t.shape[:-2], outer, inner).flatten(-2)
            for t in moved
        ]
        outputs = tuple(t.unflatten(-1, (outer, inner)) for t in fixed_point(equation, *folded))
        return outputs, tuple(t.ndim - 2 for t in outputs)
