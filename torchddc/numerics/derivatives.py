"""Derivatives of functions whose batch members are independent.

Only reverse mode is used: every torch operation supports it, and it has the least overhead.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchddc.errors import ModelError
from torchddc.numerics.torch_internals import weighted_grad


def gradient(output: Tensor, wrt: Tensor, *, again: bool = False) -> Tensor:
    """The gradient of ``output.sum()``, or zero if it does not depend on ``wrt``.

    With ``again``, the result can itself be differentiated.
    """
    if not output.requires_grad:
        return torch.zeros_like(wrt)
    return torch.autograd.grad(
        output.sum(), wrt, retain_graph=True, create_graph=again, materialize_grads=True
    )[0]


def pushforward(
    output: Tensor, inputs: Sequence[Tensor], tangents: Iterable[Sequence[Tensor]]
) -> Iterator[Tensor]:
    """The directional derivative J t of ``output`` for each direction t in ``tangents``.

    Reverse mode gives J' w. That is linear in w, so differentiating it in w gives J t.
    """
    weight = torch.zeros_like(output, requires_grad=True)
    pulled: Sequence[Tensor | None] = ()
    if output.requires_grad:
        pulled = weighted_grad(output, inputs, weight, create_graph=True, allow_unused=True)
    live = [(i, part) for i, part in enumerate(pulled) if part is not None and part.requires_grad]
    for tangent in tangents:
        if not live:
            yield torch.zeros_like(output)
            continue
        parts, directions = [part for _, part in live], [tangent[i] for i, _ in live]
        yield weighted_grad(parts, weight, directions, retain_graph=True, materialize_grads=True)[0]


def unit_steps(theta: Tensor) -> Tensor:
    """[K, B, K]: a step of 1 in each parameter of ``theta`` [B, K]."""
    identity = torch.eye(theta.shape[1], dtype=theta.dtype, device=theta.device)
    return identity.unsqueeze(1).expand(-1, len(theta), -1)


def jacobian(output: Tensor, theta: Tensor) -> Tensor:
    """The derivatives [..., K, B] of ``output`` [..., B] with respect to ``theta`` [B, K]."""
    return torch.stack(
        list(pushforward(output, [theta], ([step] for step in unit_steps(theta)))), -2
    )


def hessian(output: Tensor, theta: Tensor) -> Tensor:
    """The second derivatives [B, K, K] of ``output`` [B] with respect to ``theta`` [B, K]."""
    first = gradient(output, theta, again=True)
    return torch.stack([gradient(column, theta) for column in first.unbind(-1)], dim=-2)


Pull = Callable[[Tensor, Sequence[Tensor], Sequence[Tensor]], tuple[Tensor, ...]]


def first_order(forward: Callable[..., tuple[Tensor, ...]], pull: Pull, *inputs: Tensor) -> Tensor:
    """The first result of ``forward(*inputs)``, with a hand-written gradient.

    ``pull(cotangent, inputs, results)`` turns a gradient in that result into one in each input.
    Both functions see plain tensors, also under ``torch.func.grad``. Second derivatives, forward
    mode and ``vmap`` are refused.
    """
    return _FirstOrder.apply(forward, pull, *inputs)[0]


def without_derivative(result: Tensor, message: str, *inputs: Tensor) -> Tensor:
    """``result``, made to raise ``message`` if it is differentiated in ``inputs``."""
    if not torch.is_grad_enabled() or not any(tensor.requires_grad for tensor in inputs):
        return result

    def pull(*_: Any) -> tuple[Tensor, ...]:
        raise ModelError(message)

    return first_order(lambda value, *_: (value.clone(),), pull, result, *inputs)


def _refuse() -> Any:
    raise ModelError(
        "A simulated model has first derivatives in reverse mode only: a maximum over finitely "
        "many draws has kinks, so its second derivatives would be wrong. Use backward() or "
        "torch.func.grad, a batch of theta in place of vmap, and estimate(covariance='hessian')."
    )


class _FirstOrder(torch.autograd.Function):
    @staticmethod
    def forward(
        forward: Callable[..., tuple[Tensor, ...]], pull: Pull | None, *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        return forward(*(tensor.detach() for tensor in inputs))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.pull, ctx.count = inputs[1], len(inputs) - 2
        if ctx.pull is not None:
            ctx.mark_non_differentiable(*output[1:])
            ctx.save_for_backward(*inputs[2:], *output)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        pull, count = ctx.pull or _refuse(), ctx.count

        def gradients(cotangent: Tensor, *saved: Tensor) -> tuple[Tensor, ...]:
            return pull(cotangent, saved[:count], saved[count:])

        # With no rule of their own, these gradients refuse to be differentiated again.
        return None, None, *_FirstOrder.apply(gradients, None, cotangents[0], *ctx.saved_tensors)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        _refuse()

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> Any:
        _refuse()
