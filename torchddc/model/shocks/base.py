"""What a model asks of any family of shocks."""

import abc
import math
from numbers import Real
from typing import Any, ClassVar, NamedTuple

from torchddc.errors import ModelError
from torchddc.numerics.held import followed

Number = float | str
"""A constant, or the name of a parameter."""


def checked_number(what: str, value: Any, named: bool = True) -> Any:
    """One number as a float or, if it may be ``named``, a parameter's name or a followed tensor."""
    if named and isinstance(value, str):
        return value
    if hasattr(value, "item") and math.prod(value.shape) == 1:
        if followed(value):
            if named:
                return value
            raise ModelError(f"{what} has no derivative. Give a plain number.")
        value = value.item()
    if not isinstance(value, Real) or isinstance(value, bool):
        also = " or a parameter's name" * named
        raise ModelError(f"{what} must be one number{also}, not {value!r}.")
    return value if type(value) is int else float(value)


class Role(NamedTuple):
    """The default and the bounds that a parameter gets from its place in the model.

    Where ``lower`` is only a precaution, the user's own bound replaces it, down to ``lowest``.
    """

    default: float
    lower: float
    upper: float
    lowest: float | None = None

    def within(self, lower: float, upper: float) -> tuple[float, float]:
        """The bounds of estimation, for a parameter that the user gave these."""
        least = self.lower if self.lowest is None or lower == -math.inf else self.lowest
        return max(least, lower), min(self.upper, upper)


POSITIVE = Role(default=1.0, lower=0.0, upper=math.inf)


class Shocks(abc.ABC):
    """A family of shocks. ``_engine`` names the engine that solves models with them."""

    _engine: ClassVar[str]
    _label: ClassVar[str]
    _needs_names: ClassVar[bool] = False  # whether the choices must be named
    _pays_wages: ClassVar[bool] = False  # whether a choice's shock can be inside a log wage

    @abc.abstractmethod
    def _roles(self) -> list[tuple[Any, Role]]:
        """Each entry that may be a parameter's name, with its role."""

    def _check(self, spec: Any) -> None:
        """Refuse a compiled model that these shocks do not fit."""
        return

    def _draw_settings(self) -> dict[str, Any]:
        """The arguments that say how finely these shocks are integrated; none for a closed form."""
        return {}

    def _draw_counts(self) -> dict[str, int]:
        """The numbers of ``draws`` and ``likelihood_draws``; none for a closed form."""
        return {}

    def _redrawn(self, seeds_on: int, times: int) -> "Shocks":
        """These shocks with a later seed, and so many ``times`` their draws."""
        raise ModelError(
            "simulation_error needs normal shocks whose draws are given as numbers of draws."
        )
