"""Probit shocks: two choices, whose shocks have mean 0 and a standard normal difference.

With d = v_1 - v_0, and N and n the normal distribution function and density,

    P_1 = N(d),      Emax = P_0 v_0 + P_1 v_1 + n(d),

so the shock of the choice taken has the mean n(N^-1(P_1)).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchddc.errors import ModelError
from torchddc.model.shocks.base import Number
from torchddc.model.shocks.closed_form import ClosedForm, CompiledForm, Distribution, Line
from torchddc.numerics.draws import normal_density
from torchddc.numerics.entry import public
from torchddc.numerics.sums import centred, centred_products


@public
@dataclass(frozen=True)
class Probit(ClosedForm):
    """Normal shocks for two choices, in closed form.

    Attributes:
        scale: The standard deviation of the difference between the two shocks: a positive number,
            or a parameter's name.

    Examples:
        >>> model = ddc.models.bus_engine(states=20, replacement_cost=4, maintenance_cost=200)
        >>> probit = model.replace(shocks=ddc.Probit())
        >>> ddc.solve(probit, probit.defaults).ccp[5].numpy().round(3)
        array([0.767, 0.233])
    """

    scale: Number = 1.0

    _label = "probit"
    # The log odds of a rare choice fall with the square of d. A quadratic that follows them there
    # turns back where the records thin out, which biases a two-step estimate.
    _log_odds_degree = 3

    def __post_init__(self) -> None:
        self._check_scale()

    def _check(self, spec: Any) -> None:
        if len(spec.choices) != 2:
            raise ModelError(
                f"Probit shocks have a closed form for two choices, and the model has "
                f"{len(spec.choices)}. Use NestedLogit, or Normal with a finite horizon."
            )

    def _distribution(self, choices: Sequence[str], read: Callable[[Any], Tensor]) -> Distribution:
        return _NormalDifference()


def _log_cdf(x: Tensor) -> Tensor:
    """log N(x). Far in the lower tail, the derivative of torch's ``log_ndtr`` overflows."""
    below = x < 0
    low, high = (torch.where(side, x, 0.0) / math.sqrt(2) for side in (below, ~below))
    lower = (torch.special.erfcx(-low) / 2).log() - low.square()
    return torch.where(below, lower, (-torch.erfc(high) / 2).log1p())


class _NormalDifference(Distribution):
    def _leads(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each choice's lead over the other, the values with 0 if unavailable, and where one is.

        If both are minus infinity they stay so, and the results are NaN.
        """
        barred = (values == -torch.inf) & (values.flip(0) > -torch.inf)
        finite = values.masked_fill(barred, 0)
        return finite - finite.flip(0), finite, barred.any(0)

    def emax(self, values: Tensor) -> Tensor:
        lead, finite, forced = self._leads(values)
        free = (finite * torch.erfc(-lead / math.sqrt(2))).sum(0) / 2 + normal_density(lead[0])
        return torch.where(forced, finite.sum(0), free)

    def log_ccp(self, values: Tensor) -> Tensor:
        lead, _, forced = self._leads(values)
        return _log_cdf(lead).masked_fill(forced, 0).masked_fill(values == -torch.inf, -torch.inf)

    def expected_shock(self, ccp: Tensor) -> Tensor:
        rarer = torch.where(ccp[0] < ccp[1], ccp[0], ccp[1])
        certain = rarer < 1e-100  # beyond this, the second derivative of N^-1 overflows
        return normal_density(torch.special.ndtri(rarer.masked_fill(certain, 0.5))).masked_fill(
            certain, 0
        )

    def _hazards(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each choice's lead d, the slope n(d) / N(d) of its log probability, and where the choice
        is forced. There the slope is 0.
        """
        lead, _, forced = self._leads(values)
        hazard = math.sqrt(2 / math.pi) / torch.special.erfcx(-lead / math.sqrt(2))
        return lead, hazard.masked_fill(forced, 0.0), forced

    def surprise(self, values: Tensor, ccp: Tensor, counts: Tensor) -> Tensor:
        pull = counts * self._hazards(values)[1]
        return pull - pull.flip(0)

    def scores(self, line: Line) -> Tensor:
        hazard = self._hazards(line.values)[1]
        return centred(line.slopes, torch.full_like(hazard, 0.5)).mul_(2 * hazard.unsqueeze(2))

    def curvature(self, line: Line, counts: Tensor | None, emax_weight: Tensor | None) -> Tensor:
        lead, hazard, forced = self._hazards(line.values)
        weight = torch.zeros_like(lead[0])
        if counts is not None:
            weight = weight - (counts * hazard * (lead + hazard)).sum(0)
        if emax_weight is not None:
            weight = weight + emax_weight * normal_density(lead[0]).masked_fill(forced, 0.0)
        # Each choice's slopes are half of the lead's away from their mean.
        return centred_products(line.slopes, torch.full_like(lead, 0.5), 2 * weight.expand_as(lead))

    def compiled_form(self, choices: int) -> CompiledForm:
        return CompiledForm((-1, -1), is_probit=True)
