"""A model with closed-form shocks at given parameters."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchddc.errors import ModelError
from torchddc.model.compiled.specification import Specification
from torchddc.model.model import Model, spec_of
from torchddc.model.shocks.closed_form import ClosedForm, Distribution
from torchddc.numerics.tensors import take
from torchddc.transitions.mover import Mover


class Primitives(NamedTuple):
    """Everything in the Bellman equation, in units of the shock ``scale`` [B] or [1].

    Attributes:
        utility: [A, N, B]. It is minus infinity for an unavailable choice, and NaN for a member
            whose parameters are not valid.
        discount: [B] or [1] if one factor holds everywhere, and otherwise [A or 1, N, B or 1].
        final: The part of ``utility`` that is the discounted terminal value, if there is one.
        bias: The present bias [B] or [1], if there is one. Agents may be ``sophisticated``.
    """

    utility: Tensor
    discount: Tensor
    mover: Mover
    shocks: Distribution
    scale: Tensor
    final: Tensor | None = None
    bias: Tensor | None = None
    sophisticated: bool = False

    @property
    def members(self) -> int:
        """B."""
        tensors = self.utility, self.discount, *self.shocks.parameters
        return max(self.mover.members, *(tensor.shape[-1] for tensor in tensors))

    @property
    def relative(self) -> bool:
        """Whether values are kept less a constant, which moves all choice values alike."""
        return self.mover.periods is None and self.discount.ndim == 1

    def discount_for(self, array: Tensor) -> Tensor:
        """The discount factor, shaped to multiply ``array`` [A, N, (C,) B]."""
        columns = array.ndim == 4 and self.discount.ndim == 3
        return self.discount.unsqueeze(2) if columns else self.discount

    def add_future(self, now: Tensor, value: Tensor) -> Tensor:
        """``now`` + beta F ``value``, from [N, (C,) B] to [A, N, (C,) B]."""
        expected = self.mover.expect(value)
        return torch.addcmul(now, self.discount_for(expected), expected)

    def push_back(self, weight: Tensor) -> Tensor:
        """The transpose of beta F, from [A, N, (C,) B] to [N, (C,) B]."""
        if self.discount.ndim == 1:
            return self.mover.push(weight) * self.discount
        return self.mover.push(weight * self.discount_for(weight))

    def choice_values(self, value: Tensor) -> Tensor:
        """u + beta F ``value``, as [A, N, B]."""
        return self.add_future(self.utility, value)

    def continuation(self, value: Tensor) -> Tensor:
        """All of a choice's value that comes after this period, without any present bias."""
        return self.add_future(value.new_zeros(()) if self.final is None else self.final, value)

    def decision_values(self, value: Tensor) -> Tensor:
        """The choice values by which agents decide."""
        if self.bias is None:
            return self.choice_values(value)
        return self.choice_values(value) - (1 - self.bias) * self.continuation(value)

    def bellman(self, value: Tensor) -> Tensor:
        """The Bellman operator's result [N, B], less the shocks' mean."""
        if not self.sophisticated:
            return self.shocks.emax(self.choice_values(value))
        return self.foreseen(self.decision_values(value), self.continuation(value))

    def foreseen(self, decisions: Tensor, continuation: Tensor) -> Tensor:
        """``Distribution.foreseen``, at this model's bias."""
        assert self.bias is not None
        return self.shocks.foreseen(decisions, continuation, self.bias)

    def by_period(self, table: Tensor) -> Sequence[Tensor]:
        """``table`` [..., N, B] or [B], for each period of a finite horizon."""
        sizes = [self.mover.stage(t).states for t in range(self.mover.periods or 0)]
        return [table] * len(sizes) if table.ndim == 1 else table.split(sizes, -2)

    def level(self, gain: Tensor) -> Tensor:
        """The constant [B] that turns relative values with this ``gain`` into values."""
        return gain / (1 - self.discount) if self.relative else torch.zeros_like(gain)

    def _changed(self, change: Callable[[Tensor], Tensor], mover: Mover) -> "Primitives":
        shocks = self.shocks.with_parameters([change(own) for own in self.shocks.parameters])
        own: dict[str, Any] = {
            n: change(t) for n, t in self._asdict().items() if isinstance(t, Tensor)
        }
        return self._replace(mover=mover, shocks=shocks, **own)

    def select(self, members: Tensor) -> "Primitives":
        """The primitives of some members."""
        return self._changed(lambda tensor: take(tensor, members), self.mover.select(members))

    def detached(self) -> "Primitives":
        """The same numbers, off autograd's tape."""
        return self._changed(Tensor.detach, self.mover.detached())


def require_closed_form(spec: Specification, what: str, remedy: str = "") -> ClosedForm:
    """The model's shocks, which ``what`` requires to have a closed form."""
    if not isinstance(spec.shocks, ClosedForm):
        raise ModelError(
            f"{what} needs logit shocks, or others with a closed form (NestedLogit, Probit). "
            + (remedy or "With normal shocks use solve, simulate, log_likelihood and NFXP.")
        )
    return spec.shocks


def require_policy_values(spec: Specification, what: str, remedy: str = "Use NFXP.") -> None:
    """Refuse a model in which choices are not the best response to the value of a policy."""
    require_closed_form(spec, what, remedy)
    if spec.present_bias is not None:
        raise ModelError(
            f"{what} values the future by what agents do, and with present bias that is not what "
            f"they would choose for their later selves. {remedy}"
        )


def require_discrete_states(spec: Specification, what: str, remedy: str = "Use NFXP.") -> None:
    """Refuse real-valued states and covariates, for something that counts the records in each
    state.
    """
    if real := (*spec.space.real, *(spec.covariates.names if spec.covariates else ())):
        raise ModelError(
            f"{what} counts the records in each state, and {real[0]!r} takes real values. {remedy}"
        )


def closed_form_spec(model: Model, what: str) -> Specification:
    """The specification of a model whose shocks ``what`` requires to have a closed form."""
    require_closed_form(spec := spec_of(model), what)
    return spec


def has_plain_bellman(spec: Specification) -> bool:
    """Whether parameters enter through utility and one discount factor alone."""
    shocks = require_closed_form(spec, "This")
    return (
        not spec.dynamics.parametric
        and shocks._unit_scale
        and not any(isinstance(entry, str) for entry, _ in shocks._roles())
        and spec.terminal is None
        and spec.present_bias is None
        and spec.outcomes is None
        and (spec.discounting.uniform or not spec.discounting.reads)
    )


def has_logit_shocks(spec: Specification) -> bool:
    """``Distribution.is_logit``, for the model's shocks."""
    formulas = require_closed_form(spec, "This")._distribution(
        spec.choices, lambda entry: spec.parameters.read(entry, spec.probes)
    )
    return formulas.is_logit


def is_bilinear(spec: Specification) -> bool:
    """Whether they enter through ``payoffs.features`` and the discount factor alone."""
    return has_plain_bellman(spec) and spec.payoffs.features is not None


def is_linear(spec: Specification) -> bool:
    """Whether the parameters enter through ``payoffs.features`` alone."""
    return is_bilinear(spec) and not spec.discounting.reads


def in_units(values: Tensor, scale: Tensor) -> Tensor:
    """``values`` times ``scale``. Minus infinity stays so, with no derivative."""
    barred = values == -torch.inf
    return (values.masked_fill(barred, 0) * scale).masked_fill(barred, -torch.inf)


def primitives_at(
    spec: Specification, theta: Tensor, mover: Mover | None, utility: Tensor | None = None
) -> Primitives:
    """The model at ``theta`` [B, K0], with ``mover`` and the declared ``utility`` [A, N, B] unless
    those are None.
    """
    declared = require_closed_form(spec, "This")
    utility = spec.payoffs.utility(theta) if utility is None else utility
    read = functools.partial(spec.parameters.read, theta=theta)
    scale, shocks = read(declared.scale), declared._distribution(spec.choices, read)
    discount, valid = spec.discounting.everywhere(theta)
    checks, final, bias = [shocks.valid(), valid], None, None
    if mover is None:
        mover, probabilities = spec.dynamics.at(theta)
        checks.append(probabilities)
    if spec.terminal is not None:
        last = mover.stage(-1).expect(spec.terminal(theta))
        final = discount * torch.nn.functional.pad(last, (0, 0, spec.space.offsets[-2], 0))
        utility = utility + final
    if not declared._unit_scale:
        utility, final = in_units(utility, 1 / scale), None if final is None else final / scale
        checks.append(scale > 0)
    if spec.present_bias is not None:
        checks.append((bias := read(spec.present_bias.factor)) >= 0)
    if spec.available is not None:
        utility = torch.where(spec.available.unsqueeze(-1), utility, -torch.inf)
    utility = spec.with_end(utility, -shocks.mean, -torch.inf)
    for valid in checks:
        utility = utility if valid is None else torch.where(valid, utility, torch.nan)
    sophisticated = spec.present_bias is not None and spec.present_bias.sophisticated
    return Primitives(utility, discount, mover, shocks, scale, final, bias, sophisticated)
