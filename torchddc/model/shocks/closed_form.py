"""Shocks whose Emax and choice probabilities have a closed form.

A family is a ``ClosedForm``, which the user declares, and a ``Distribution``, which has the
formulas. Three are enough for every solver and estimator, with exact first and second derivatives.
"""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchddc.errors import ModelError
from torchddc.model.shocks.base import POSITIVE, Number, Role, Shocks, checked_number
from torchddc.numerics import derivatives
from torchddc.numerics.held import followed


@dataclass(frozen=True)
class Distribution(abc.ABC):
    """Shocks of scale 1, less their ``mean``, with each of their ``parameters`` [B] or [1].

    Choice values and probabilities are [A, ..., B]. An unavailable choice has the value minus
    infinity, and all derivatives must stay finite beside it.
    """

    parameters: tuple[Tensor, ...] = ()

    mean: ClassVar[float] = 0.0
    is_logit = False  # the one family that compiled kernels know

    @abc.abstractmethod
    def emax(self, values: Tensor) -> Tensor:
        """The expected maximum [..., B] of the choice ``values`` plus their shocks."""

    @abc.abstractmethod
    def log_ccp(self, values: Tensor) -> Tensor:
        """The log probability that each choice is the best."""

    @abc.abstractmethod
    def expected_shock(self, ccp: Tensor) -> Tensor:
        """The mean shock [..., B] of the choice taken, by an agent who chooses with ``ccp``."""

    def valid(self) -> Tensor | None:
        """Which members' parameters are allowed, or None if all are."""
        return None

    def with_parameters(self, parameters: Sequence[Tensor]) -> Self:
        """The same family with other numbers."""
        return dataclasses.replace(self, parameters=tuple(parameters)) if parameters else self

    # The rest follows from those formulas. A family may override it for speed.

    def ccp(self, values: Tensor) -> Tensor:
        """The choice probabilities."""
        return self.log_ccp(values).exp()

    def emax_and_ccp(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Both, in new arrays, and not for autograd."""
        return self.emax(values), self.ccp(values)

    def write_emax(self, values: Tensor, out: Tensor, scratch: Tensor) -> None:
        """Put Emax into ``out``. ``values`` and ``scratch`` [..., B] may be overwritten."""
        out.copy_(self.emax(values))

    def foreseen(self, decisions: Tensor, continuation: Tensor, bias: Tensor) -> Tensor:
        """What earlier selves think a biased self's ``decisions`` worth, less the shocks' mean."""
        neglected = (self.ccp(decisions) * continuation).sum(0)
        return self.emax(decisions) + (1 - bias) * neglected

    def finite_log_ccp(self, values: Tensor) -> Tensor:
        """``log_ccp``, with 0 for an unavailable choice."""
        return self.log_ccp(values).masked_fill(values == -torch.inf, 0.0)

    def log_ccp_slopes(self, values: Tensor, ccp: Tensor, slopes: Tensor) -> Tensor:
        """The changes [A, N, K, B] in ``log_ccp`` when the values change by ``slopes``."""
        shape = torch.broadcast_shapes(values.unsqueeze(2).shape, slopes.shape)
        with torch.enable_grad():
            point = values.detach().unsqueeze(2).expand(shape).clone().requires_grad_()
            logs = self.finite_log_ccp(point)
            return next(derivatives.pushforward(logs, [point], [[slopes.expand(shape)]]))

    def surprise(self, values: Tensor, ccp: Tensor, counts: Tensor) -> Tensor:
        """The derivative of the sum of ``counts`` times ``log_ccp`` in the values."""
        shape = torch.broadcast_shapes(values.shape, counts.shape)
        with torch.enable_grad():
            point = values.detach().expand(shape).clone().requires_grad_()
            return derivatives.gradient(counts * self.finite_log_ccp(point), point)

    def curvature_weights(self, ccp: Tensor, emax_weight: Tensor) -> Tensor | None:
        """Weights [A, N, B] on the scores' outer products that give the second derivative of
        ``emax_weight`` times Emax, if that of every log probability is minus Emax's. Else None.
        """
        return None


class ClosedForm(Shocks):
    """The declaration of such shocks. Values are divided by their ``scale``."""

    _engine = "closed form"
    # The degree of the polynomial for the log odds in the default first stage.
    _log_odds_degree: ClassVar[int] = 2
    scale: Number

    @abc.abstractmethod
    def _distribution(self, choices: Sequence[str], read: Callable[[Any], Tensor]) -> Distribution:
        """The formulas for these ``choices``. ``read`` gives a number's or a name's values [B]."""

    def _check_scale(self) -> None:
        object.__setattr__(self, "scale", checked_number("The shock scale", self.scale))
        if not isinstance(self.scale, str) and not 0 < self.scale < float("inf"):
            raise ModelError(f"The shock scale must be positive and finite, not {self.scale!r}.")

    @property
    def _unit_scale(self) -> bool:
        """Whether the scale is the constant 1."""
        return not followed(self.scale) and self.scale == 1

    def _roles(self) -> list[tuple[Any, Role]]:
        return [(self.scale, POSITIVE)]


def log_sum_exp(values: Tensor) -> Tensor:
    """Over the first axis, with finite derivatives of every order beside minus infinity."""
    top = values.detach().amax(0)
    return top + (values - top).exp().sum(0).log()


def entropy(probabilities: Tensor) -> Tensor:
    """Minus the sum of p log p over the first axis, with finite derivatives where p is 0."""
    return -(probabilities * torch.where(probabilities != 0, probabilities, 1.0).log()).sum(0)
