"""Shocks whose Emax and choice probabilities have a closed form.

A family is a ``ClosedForm``, which the user declares, and a ``Distribution``, which has the
formulas. Three are enough for every solver and estimator, with exact first and second derivatives.
"""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from torchddc.errors import ModelError
from torchddc.model.shocks.base import POSITIVE, Number, Role, Shocks, checked_number
from torchddc.numerics import derivatives
from torchddc.numerics.held import followed
from torchddc.numerics.sums import Sums, weighted_squares, weighted_sums


class Line(NamedTuple):
    """Choice values and the shocks' parameters, as straight lines in the K parameters of a model.

    Attributes:
        values: The choice values [A, N, B].
        ccp: The choice probabilities that they give.
        slopes: Their derivatives [A, N, K, B].
        shocks: The derivatives [K, B] of each of the shocks' parameters, or none if all are zero.
        scores: The derivatives [A, N, K, B] of the log probabilities, if they are known.
    """

    values: Tensor
    ccp: Tensor
    slopes: Tensor
    shocks: Sequence[Tensor] = ()
    scores: Tensor | None = None

    def no_step(self) -> Tensor:
        """A step [B, K] of zero, from which autograd records."""
        shape = self.values.shape[-1], self.slopes.shape[2]
        return self.values.new_zeros(shape, requires_grad=True)


def along(level: Tensor, slopes: Tensor, step: Tensor) -> Tensor:
    """``level`` [..., B] plus ``slopes`` [..., K, B] times a ``step`` [B, K]."""
    return level + (slopes * step.T).sum(-2)


class CompiledForm(NamedTuple):
    """Probit shocks; or else each choice's ``nest``, whose scale is the parameter at that place.

    A choice that is alone has the nest -1.
    """

    nest: tuple[int, ...]
    is_probit: bool = False


@dataclass(frozen=True)
class Distribution(abc.ABC):
    """Shocks of scale 1, less their ``mean``, with each of their ``parameters`` [B] or [1].

    Choice values and probabilities are [A, ..., B]. An unavailable choice has the value minus
    infinity, and all derivatives must stay finite beside it.
    """

    parameters: tuple[Tensor, ...] = ()

    mean: ClassVar[float] = 0.0
    is_logit = False  # the one family that the kernels for linear utility know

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

    def surprise(self, values: Tensor, ccp: Tensor, counts: Tensor) -> Tensor:
        """The derivative of the sum of ``counts`` times ``log_ccp`` in the values."""
        shape = torch.broadcast_shapes(values.shape, counts.shape)
        with torch.enable_grad():
            point = values.detach().expand(shape).clone().requires_grad_()
            return derivatives.gradient(counts * self.finite_log_ccp(point), point)

    def along(self, line: Line, step: Tensor) -> tuple[Self, Tensor]:
        """The shocks and the choice values [A, N, B] that a ``step`` [B, K] on a ``line`` gives."""
        moved = [along(*pair, step) for pair in zip(self.parameters, line.shocks, strict=False)]
        return self.with_parameters(moved), along(line.values, line.slopes, step)

    def scores(self, line: Line) -> Tensor:
        """The derivatives [A, N, K, B] of ``log_ccp`` on a ``line``."""
        with torch.enable_grad():
            step = line.no_step()
            shocks, values = self.along(line, step)
            return derivatives.jacobian(shocks.finite_log_ccp(values), step)

    def known_scores(self, line: Line) -> Tensor:
        """``scores``, unless the ``line`` has them."""
        return self.scores(line) if line.scores is None else line.scores

    def score_sums(self, line: Line, weights: Sequence[Tensor]) -> Sums:
        """The sums of the ``scores`` and of their products, under some ``weights`` [A, N, B]."""
        sums = weighted_sums(self.known_scores(line), weights)
        return sums._replace(squares=weighted_squares(line.slopes, weights))

    def curvature(self, line: Line, counts: Tensor | None, emax_weight: Tensor | None) -> Tensor:
        """The second derivatives [B, K, K] on a ``line`` of the sum of ``counts`` [A, N, B] times
        ``log_ccp``, and of ``emax_weight`` [N, B] times Emax. None stands for zeros.
        """
        with torch.enable_grad():
            step = line.no_step()
            shocks, values = self.along(line, step)
            total = step.new_zeros(len(step))
            if counts is not None:
                total = total + (counts * shocks.finite_log_ccp(values)).sum((0, 1))
            if emax_weight is not None:
                total = total + (emax_weight * shocks.emax(values)).sum(0)
            return derivatives.hessian(total, step)

    def expected_shock_slopes(self, ccp: Tensor) -> Sequence[Tensor]:
        """The derivatives [N, B] of ``expected_shock`` in each of the ``parameters``.

        At the best response they are those of Emax too, by the envelope theorem.
        """
        members = max(array.shape[-1] for array in (ccp, *self.parameters))
        with torch.enable_grad():
            point = torch.stack([parameter.expand(members) for parameter in self.parameters], 1)
            shocks = self.with_parameters(point.requires_grad_().unbind(1))
            return derivatives.jacobian(shocks.expected_shock(ccp), point).unbind(-2)

    def compiled_form(self, choices: int) -> CompiledForm | None:
        """What a kernel needs to know of this family, if one has its formulas."""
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
