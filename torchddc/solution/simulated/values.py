"""The values of a model with normal shocks, as a differentiable function of its parameters."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from torchddc.errors import ModelError
from torchddc.model.compiled.specification import Specification
from torchddc.model.shocks.normal import Normal
from torchddc.numerics.closures import Watch, agree, has_tangent
from torchddc.numerics.derivatives import first_order, without_derivative
from torchddc.numerics.held import tensors_in
from torchddc.numerics.torch_internals import bare, weighted_grad
from torchddc.solution.simulated.derivatives import Derivatives
from torchddc.solution.simulated.emax import winning_means
from torchddc.solution.simulated.induction import Induction, induction_of
from torchddc.solution.simulated.shock_covariance import shock_covariance
from torchddc.solution.simulated.successors import Successors

if TYPE_CHECKING:
    from torchddc.solution.simulated.linear import LinearInduction

WITNESS_CELLS = 4096

NO_DERIVATIVE = (
    "With normal shocks, choice probabilities are shares of finitely many draws: step functions "
    "with no useful derivative. Evaluate them at draws of the parameters, as "
    "analysis.counterfactual does, or use ccp.detach() to take them as constants."
)


def _samples(spec: Specification, theta: Tensor, cells: int) -> list[Tensor]:
    """All that the user's functions and followed tensors decide, with rewards in some cells."""
    found = [
        spec.payoffs.at(theta, spec.space.sample(cells)),
        induction_of(spec).discount(theta, spec.space.sample(cells)),
    ]
    if not spec.dynamics.constant:
        found += spec.dynamics.for_members(theta)[0].tensors
    shocks = spec.shocks
    assert isinstance(shocks, Normal)
    entries = tensors_in([shocks.sd, shocks.correlations, shocks.measurement_error])
    found += [spec.parameters.read(entry, theta) for entry in entries]
    return found if spec.terminal is None else [*found, spec.terminal(theta)]


class Witness:
    """Notices if the model's functions or tensors change between a solve and a later use of it.

    Only the values are kept, so derivatives and choice probabilities evaluate the rewards again.
    """

    def __init__(self, spec: Specification, theta: Tensor) -> None:
        self._spec, self._theta = spec, bare(theta.detach()[:1].clone())
        self._then = self._now()

    @torch.no_grad()
    def _now(self) -> list[Tensor]:
        return [bare(t.detach().clone()) for t in _samples(self._spec, self._theta, WITNESS_CELLS)]

    def check(self, remedy: str) -> None:
        """Refuse to mix the old values with new rewards."""
        if not agree(self._then, self._now(), 1e-9):
            raise ModelError(
                "Something that the model's functions read, or a tensor that it follows, has "
                f"changed since the model was solved. {remedy}"
            )


def _history(tensors: Sequence[Tensor]) -> dict[Any, None]:
    """The nodes of autograd's graph behind ``tensors``, as an ordered set."""
    seen: dict[Any, None] = {}
    nodes: list[Any] = [tensor.grad_fn for tensor in tensors]
    while nodes:
        node = nodes.pop()
        if node is not None and node not in seen:
            seen[node] = None
            nodes += [following for following, _ in node.next_functions]
    return seen


def _held(spec: Specification) -> list[Tensor]:
    """The tensors that need gradients among those that the model reads, such as a network's
    weights. Each comes before any that it was computed from.
    """
    point = spec.probes[:1]
    outputs = _samples(spec, point, 1)
    if any(has_tangent(t) or (t.requires_grad and bare(t) is not t) for t in outputs):
        raise ModelError(
            "With normal shocks, torch.func can differentiate in theta only. For tensors that "
            "the model's functions hold, use backward()."
        )
    if not torch.is_grad_enabled() or not any(output.requires_grad for output in outputs):
        return []
    with Watch(point) as watch:
        _samples(spec, point, 1)
    nodes = _history(outputs)
    computed = [tensor for tensor in watch.found if tensor.grad_fn in nodes]
    computed.sort(key=lambda tensor: -len(_history([tensor])))
    return computed + [node.variable for node in nodes if hasattr(node, "variable")]


def _direct(held: Sequence[Tensor], totals: list[Tensor]) -> list[Tensor]:
    """Gradients less what passes through another held tensor, which autograd will add itself."""
    for i, tensor in enumerate(held[:-1]):
        if tensor.grad_fn is not None:
            passed = weighted_grad(
                tensor, held[i + 1 :], totals[i], retain_graph=True, materialize_grads=True
            )
            totals[i + 1 :] = [
                own - part for own, part in zip(totals[i + 1 :], passed, strict=True)
            ]
    return totals


def normal_values(spec: Specification, theta: Tensor) -> Tensor:
    """Emax [B, N + S'] for ``theta`` [B, K0], with first derivatives."""
    held = _held(spec)
    wanted = torch.is_grad_enabled() and (held or theta.requires_grad)
    witnesses: list[Witness] = []
    compiled: list[LinearInduction | None] = []
    induction = induction_of(spec)

    def forward(theta: Tensor, *_: Tensor) -> tuple[Tensor, ...]:
        if wanted:
            witnesses.append(Witness(spec, theta))
        compiled.append(own := induction.compiled(theta))
        return (own.values(theta) if own else induction.values_in_torch(theta),)

    def pull(
        mass: Tensor, inputs: Sequence[Tensor], outputs: Sequence[Tensor]
    ) -> tuple[Tensor, ...]:
        for witness in witnesses:
            witness.check("Take derivatives before the change.")
        own, *others = Derivatives(induction, compiled[0]).pull(inputs[0], outputs[0], mass, held)
        return own, *_direct(held, others)

    return first_order(forward, pull, theta, *held)


def decision_parts(
    induction: Induction,
    theta: Tensor,
    values: Tensor,
    links: Successors,
    period: int,
    states: Tensor,
) -> tuple[Tensor, Tensor]:
    """``Induction.split`` for agents who decide at some ``states`` [n] of a period."""
    cells, future = states + induction.offsets[period], values[:, induction.span(period + 1)]
    discount = induction.discount(theta, cells, deciding=True)
    return induction.split(
        induction.rewards(theta, cells), discount, links.of(states).expect(future), cells
    )


class Parts(NamedTuple):
    """The shocks' Cholesky ``factor``, and what ``Induction.backwards`` yields."""

    factor: Tensor
    periods: Iterable[tuple[int, Tensor, Tensor]]


def parts_of(spec: Specification, theta: Tensor, values: Tensor) -> Parts:
    """The choice values' parts. Each period's are worked out when they are reached."""
    return Parts(
        shock_covariance(spec, theta).factor(),
        induction_of(spec).backwards(theta, values, deciding=True),
    )


def mean_choice_values(spec: Specification, parts: Parts) -> Tensor:
    """Mean reward plus the discounted future, [A, N, B]."""
    induction = induction_of(spec)
    periods = [induction.at_mean(base, wage, parts.factor) for _, base, wage in parts.periods]
    return spec.among_alive(torch.cat(periods[::-1], -1).permute(1, 2, 0), -torch.inf)


def winning_shares(
    spec: Specification, theta: Tensor, values: Tensor, parts: Parts | None = None
) -> Tensor:
    """The share of the Emax draws at which each choice is the best, [A, N, B].

    Differentiating it raises an error.
    """
    with torch.no_grad():
        induction, (factor, periods) = induction_of(spec), parts or parts_of(spec, theta, values)
        shares = theta.new_empty(len(theta), len(spec.choices), spec.space.cells)
        for t, *own in periods:
            base, wage = (part.detach() for part in own)
            shock = induction.shock_values(factor.detach(), induction.normal[t])
            owners = tuple(range(len(spec.choices)))
            means = winning_means(
                base, wage, shock, induction.paid, torch.ones_like(shock), owners, induction.fusion
            )
            shares[..., induction.span(t)] = means + 0 * values[:, None, induction.span(t)]
    return without_derivative(spec.among_alive(shares.permute(1, 2, 0)), NO_DERIVATIVE, values)
