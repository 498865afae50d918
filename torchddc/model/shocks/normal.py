"""The distributions of the shocks that the agent sees and we do not."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from torchddc.errors import ModelError, check_count, check_name
from torchddc.numerics.entry import public
from torchddc.numerics.held import followed, hold, holds

# The likelihood is even in a measurement error, so a search that reached zero could not leave.
SMALLEST_ERROR = 1e-3

Number = float | str
"""A constant, or the name of a parameter."""


def _number(what: str, value: Any, named: bool = True) -> Any:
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


@public
@dataclass(frozen=True)
class Logit:
    """Independent type I extreme value shocks.

    Attributes:
        scale: A positive number, or a parameter's name.
    """

    scale: Number = 1.0

    def __post_init__(self) -> None:
        if isinstance(self.scale, Mapping):
            raise ModelError(
                "Logit shocks have one scale for all choices: give a number or a parameter's name. "
                "For a spread by choice, use Normal(sd={...})."
            )
        object.__setattr__(self, "scale", _number("The shock scale", self.scale))
        if not isinstance(self.scale, str) and not 0 < self.scale < float("inf"):
            raise ModelError(f"The shock scale must be positive and finite, not {self.scale!r}.")


@public
@holds("draws", "likelihood_draws")
@dataclass(frozen=True, eq=False, kw_only=True)
class Normal:
    """Jointly normal shocks, one for each choice, integrated by Monte Carlo.

    The shock of a choice that has a log wage is inside the wage; the others add to utility. Each
    entry below is a number or a parameter's name.

    Attributes:
        sd: The standard deviation for each choice, by name. Zero means no shock.
        correlations: By pair of choices. Pairs left out are uncorrelated.
        measurement_error: The standard deviation of the error in a choice's recorded log wage.
        draws: The number of draws for Emax, or your own standard normal draws [T, D, A].
        likelihood_draws: The number of draws for each record's choice probability, or your own
            [P, A], which all records then share.
        smoothing: The temperature tau of the simulated choice probabilities, in units of utility.
            The likelihood needs it; a small fraction of the shocks' spread is usual.
        sequence: ``"sobol"`` (scrambled) or ``"random"``.
        seed: The seed of these draws, which stay the same at every parameter value.
        interpolation: Compute Emax at this many states a period and interpolate the rest, as in
            Keane and Wolpin (1994). By default every state is computed.
        fused: Whether ``torch.compile`` fuses the loop over draws. By default, for long jobs.
    """

    sd: Mapping[str, Number]
    correlations: Mapping[tuple[str, str], Number] = field(default_factory=dict)
    measurement_error: Mapping[str, Number] = field(default_factory=dict)
    draws: Any = 500
    likelihood_draws: Any = 200
    smoothing: float | None = None
    sequence: str = "sobol"
    seed: int = 0
    interpolation: int | None = None
    fused: bool | None = None

    def __post_init__(self) -> None:
        for name, key in [
            ("sd", '"a"'),
            ("correlations", '("a", "b")'),
            ("measurement_error", '"a"'),
        ]:
            if not isinstance(getattr(self, name), Mapping):
                raise ModelError(
                    f"{name} must be a dictionary of numbers or parameters' names by choice, as in "
                    f"{{{key}: 0.5}}."
                )
            entries = getattr(self, name).items()
            object.__setattr__(self, name, {k: _number(f"{name}[{k!r}]", v) for k, v in entries})
        if self.fused not in (None, True, False):
            raise ModelError(f"fused must be True, False or None, not {self.fused!r}.")
        if self.smoothing is not None:
            object.__setattr__(self, "smoothing", _number("smoothing", self.smoothing, False))
        check_name("sequence", self.sequence, ("sobol", "random"))
        check_count("seed", self.seed, 0)
        for name in ("draws", "likelihood_draws"):
            value = getattr(self, name)
            if followed(value):
                raise ModelError(f"Your own {name} have no derivative. Pass {name}.detach().")
            if getattr(value, "ndim", 0) or isinstance(value, list):
                object.__setattr__(self, name, hold(value, name))
            else:
                check_count(name, value)
        if self.interpolation is not None:
            check_count("interpolation", self.interpolation, 2 * len(self.sd) + 1)
        if self.smoothing is not None and not 0 < self.smoothing < float("inf"):
            raise ModelError(f"smoothing must be positive and finite, not {self.smoothing!r}.")


def parameter_roles(discount: Any, shocks: Logit | Normal) -> dict[str, tuple[float, float, float]]:
    """The default, lower and upper bound of each parameter that has one of these roles."""
    positive, signed = (1.0, 0.0, float("inf")), (0.0, -1.0, 1.0)
    uses: list[tuple[Any, tuple[float, float, float]]] = [(discount, (0.9, 0.0, float("inf")))]
    if isinstance(shocks, Logit):
        uses.append((shocks.scale, positive))
    else:
        uses += [(value, positive) for value in shocks.sd.values()]
        uses += [
            (value, (0.1, SMALLEST_ERROR, float("inf")))
            for value in shocks.measurement_error.values()
        ]
        uses += [(value, signed) for value in shocks.correlations.values()]
    return {value: role for value, role in uses if isinstance(value, str)}
