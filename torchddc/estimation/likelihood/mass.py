"""Probabilities over states that may differ by any number of orders of magnitude.

A state that is nearly ruled out today may be the only one that explains tomorrow's record, so no
state's probability may underflow. Each is kept as a number on autograd's tape, times the
exponential of a constant. All derivatives are then those of sums and products.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

# States whose logarithms lie within this range are moved together, as plain numbers.
BAND = 300.0
# Mass that is smaller by this much, in logarithms, changes no digit of a sum.
NEGLIGIBLE = 45.0
# The largest exponents of a factor on a positive number, and on a 0 that may have a derivative.
LARGEST, LARGEST_FOR_ZERO = 705.0, 100.0


def log_or_impossible(total: Tensor) -> Tensor:
    """The logarithm, with no derivative where ``total`` is 0."""
    return total.masked_fill(total == 0, 1.0).log().masked_fill(total == 0, -torch.inf)


def _finite(logs: Tensor) -> Tensor:
    return logs.masked_fill(logs.isneginf(), 0.0)


class Mass(NamedTuple):
    """The mass ``number`` exp(``exponent``), in arrays [S, ...] with the states first."""

    number: Tensor
    exponent: Tensor

    @classmethod
    def of(cls, probabilities: Tensor) -> Self:
        """The mass that these ``probabilities`` are."""
        return cls(probabilities, torch.zeros_like(probabilities.detach()))

    def times(self, factor: Tensor) -> "Mass":
        """The product with a ``factor`` that broadcasts."""
        return Mass(self.number * factor, self.exponent)

    def times_exp(self, logs: Tensor) -> "Mass":
        """The product with exp(``logs``), however large or small."""
        constant = _finite(logs.detach())
        return Mass(self.number * (logs - constant).exp(), self.exponent + constant)

    def where(self, condition: Tensor, other: "Mass") -> "Mass":
        """This mass where the ``condition`` holds, and elsewhere the ``other``."""
        return Mass(
            self.number.where(condition, other.number),
            self.exponent.where(condition, other.exponent),
        )

    def _logs(self) -> Tensor:
        return self.number.detach().log() + self.exponent

    def _factor(self, unit: Tensor) -> Tensor:
        """What turns ``number`` into a multiple of exp(``unit``)."""
        gap = self.exponent - unit
        return gap.clamp(max=LARGEST).where(self.number > 0, gap.clamp(max=LARGEST_FOR_ZERO)).exp()

    def log_total(self) -> Tensor:
        """The logarithm [...] of the sum over the states."""
        unit = _finite(self._logs().amax(0))
        return unit + log_or_impossible((self.number * self._factor(unit)).sum(0))

    def shares(self) -> Tensor:
        """Each state's share [S, ...] of the sum, without derivatives."""
        return self._logs().softmax(0).nan_to_num()

    def moved(self, chances: Tensor, push: Callable[[Tensor], Tensor]) -> "Mass":
        """Next period's mass, where each choice has its ``chances`` [A, S, ...] and ``push`` takes
        a flow [A, S, ...] to the next states.

        The largest states go first, in a band, and the next band follows while it could matter.
        """
        leaving = Mass(self.number.detach() * chances.detach().sum(0), self.exponent)
        waiting = leaving._logs()  # those of the states that have not been moved
        is_empty = waiting.isneginf()
        bands: list[Mass] = []
        while True:
            unit = _finite(waiting.amax(0))
            inside = waiting > unit - BAND
            taken = inside if bands else inside | is_empty
            factor = leaving._factor(unit).where(taken, 0.0)
            bands.append(Mass(push(chances * (self.number * factor)), unit))
            arrived = torch.stack([band._logs() for band in bands]).logsumexp(0)
            waiting = waiting.masked_fill(inside, -torch.inf)
            if not _could_matter(waiting, arrived, chances, push):
                break
        exponent = arrived.where(arrived.isfinite(), bands[0].exponent)
        parts = [band.number * band._factor(exponent) for band in bands]
        return Mass(sum(parts[1:], parts[0]), exponent)


def _could_matter(
    waiting: Tensor, arrived: Tensor, chances: Tensor, push: Callable[[Tensor], Tensor]
) -> bool:
    """Whether mass with the logarithms ``waiting`` could add to some that has ``arrived``."""
    has_mass = waiting.isfinite() & waiting.amax(0).isfinite()
    if not bool(has_mass.any()):
        return False
    with torch.no_grad():
        reached = push((has_mass & (chances > 0)).to(chances)) > 0
    return bool((reached & (waiting.amax(0) > arrived - NEGLIGIBLE)).any())
