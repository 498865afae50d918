"""A model with closed-form shocks at given parameters."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchddc.errors import ModelError
from torchddc.model.compiled.specification import Specification
from torchddc.model.model import Model, spec_of
from torchddc.model.shocks.closed_form import ClosedForm, Distribution
from torchddc.numerics.held import followed
from torchddc.numerics.tensors import take
from torchddc.transitions.kernel import Kernel


class Primitives(NamedTuple):
    """Everything in the Bellman equation, in units of the shock ``scale``.

    ``utility`` [A, N, B] is minus infinity for an unavailable choice and NaN for a member whose
    parameters are not valid. ``discount`` and ``scale`` are [B] or [1].
    """

    utility: Tensor
    discount: Tensor
    kernel: Kernel
    shocks: Distribution
    scale: Tensor

    @property
    def members(self) -> int:
        """B."""
        tensors = self.utility, self.discount, *self.shocks.parameters
        return max(self.kernel.members, *(tensor.shape[-1] for tensor in tensors))

    @property
    def relative(self) -> bool:
        """Whether values are kept less a constant, which moves all choice values alike."""
        return self.kernel.periods is None

    def choice_values(self, value: Tensor) -> Tensor:
        """u + beta F ``value``, as [A, N, B]."""
        return torch.addcmul(self.utility, self.discount, self.kernel.expect(value))

    def level(self, gain: Tensor) -> Tensor:
        """The constant [B] that turns relative values with this ``gain`` into values."""
        return gain / (1 - self.discount) if self.relative else torch.zeros_like(gain)

    def _changed(self, change: Callable[[Tensor], Tensor], kernel: Kernel) -> "Primitives":
        shocks = self.shocks.with_parameters([change(own) for own in self.shocks.parameters])
        return Primitives(
            change(self.utility), change(self.discount), kernel, shocks, change(self.scale)
        )

    def select(self, members: Tensor) -> "Primitives":
        """The primitives of some members."""
        return self._changed(lambda tensor: take(tensor, members), self.kernel.select(members))

    def detached(self) -> "Primitives":
        """The same numbers, off autograd's tape."""
        return self._changed(Tensor.detach, self.kernel.detached())


def require_closed_form(spec: Specification, what: str, remedy: str = "") -> ClosedForm:
    """The model's shocks, which ``what`` requires to have a closed form."""
    if not isinstance(spec.shocks, ClosedForm):
        raise ModelError(
            f"{what} needs logit shocks, or others with a closed form (NestedLogit, Probit). "
            + (remedy or "With normal shocks use solve, simulate, log_likelihood and NFXP.")
        )
    return spec.shocks


def closed_form_spec(model: Model, what: str) -> Specification:
    """The specification of a model whose shocks ``what`` requires to have a closed form."""
    require_closed_form(spec := spec_of(model), what)
    return spec


def is_bilinear(spec: Specification) -> bool:
    """Whether parameters enter through ``payoffs.features`` and the discount factor alone."""
    shocks = require_closed_form(spec, "This")
    return (
        spec.payoffs.features is not None
        and not spec.dynamics.parametric
        and shocks._unit_scale
        and not any(isinstance(entry, str) for entry, _ in shocks._roles())
        and spec.terminal is None
    )


def is_linear(spec: Specification) -> bool:
    """Whether the parameters enter through ``payoffs.features`` alone."""
    return is_bilinear(spec) and not isinstance(spec.discount, str)


def in_units(values: Tensor, scale: Tensor) -> Tensor:
    """``values`` times ``scale``. Minus infinity stays so, with no derivative."""
    barred = values == -torch.inf
    return (values.masked_fill(barred, 0) * scale).masked_fill(barred, -torch.inf)


def primitives_at(spec: Specification, theta: Tensor, kernel: Kernel | None) -> Primitives:
    """The model at ``theta`` [B, K0], with ``kernel`` unless that is None."""
    declared, utility = require_closed_form(spec, "This"), spec.payoffs.utility(theta)
    read = functools.partial(spec.parameters.read, theta=theta)
    discount, scale = read(spec.discount), read(declared.scale)
    shocks = declared._distribution(spec.choices, read)
    checks = [shocks.valid()]
    if isinstance(spec.discount, str) or followed(spec.discount):
        checks.append(spec.valid_discount(discount))
    if kernel is None:
        kernel, probabilities = spec.dynamics.at(theta)
        checks.append(probabilities)
    if spec.terminal is not None:
        last = discount * kernel.stage(-1).expect(spec.terminal(theta))
        utility = utility + torch.nn.functional.pad(last, (0, 0, spec.space.offsets[-2], 0))
    if not declared._unit_scale:
        utility = in_units(utility, 1 / scale)
        checks.append(scale > 0)
    if spec.available is not None:
        utility = torch.where(spec.available.unsqueeze(-1), utility, -torch.inf)
    for valid in checks:
        utility = utility if valid is None else torch.where(valid, utility, torch.nan)
    return Primitives(utility, discount, kernel, shocks, scale)
