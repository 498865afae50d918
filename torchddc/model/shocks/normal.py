"""Jointly normal shocks, as in Keane and Wolpin (1994)."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torchddc.errors import ModelError, check_count, check_name
from torchddc.model.default_rules import DefaultCount
from torchddc.model.shocks.base import POSITIVE, Number, Role, Shocks, checked_number
from torchddc.model.shocks.normal_checks import check_normal
from torchddc.numerics.entry import public
from torchddc.numerics.held import followed, hold, holds

# The likelihood is even in a measurement error, so a search that reached zero could not leave.
MEASUREMENT_ERROR = Role(default=0.1, lower=1e-3, upper=math.inf, lowest=1e-6)
CORRELATION = Role(default=0.0, lower=-1.0, upper=1.0)
DEFAULT_DRAWS = DefaultCount(500)
DEFAULT_LIKELIHOOD_DRAWS = DefaultCount(200)


@public
@holds("draws", "likelihood_draws")
@dataclass(frozen=True, eq=False, kw_only=True)
class Normal(Shocks):
    """Jointly normal shocks, one for each choice, integrated by Monte Carlo.

    The shock of a choice that has a log wage is inside the wage; the others add to utility. Each
    entry below is a number or a parameter's name.

    They need a finite horizon, and ``NFXP`` or ``SimulatedMoments``. ``analysis.simulation_error``
    shows whether there are enough draws.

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
        fused: Whether, on a GPU, ``torch.compile`` fuses the loops over draws; by default it does
            for long jobs. On a CPU they are always compiled, and this has no effect.

    Examples:
        >>> model = ddc.Model(
        ...     parameters={"base": 1.0, "leisure": 2.5, "sd": 0.3},
        ...     choices=["work", "home"],
        ...     states=ddc.States(
        ...         initial={"years": 0}, move=lambda x, a: {"years": x["years"] + (a == "work")}
        ...     ),
        ...     utility=lambda p, x: {"home": p["leisure"]},
        ...     log_wages=lambda p, x: {"work": p["base"] + 0.05 * x["years"]},
        ...     shocks=ddc.Normal(sd={"work": "sd", "home": 1.0}, smoothing=0.1),
        ...     discount=0.9,
        ...     horizon=5,
        ... )
        >>> ddc.solve(model, model.defaults).ccp[0, 0].numpy().round(2)
        array([0.69, 0.31])
    """

    sd: Mapping[str, Number]
    correlations: Mapping[tuple[str, str], Number] = field(default_factory=dict)
    measurement_error: Mapping[str, Number] = field(default_factory=dict)
    draws: Any = DEFAULT_DRAWS
    likelihood_draws: Any = DEFAULT_LIKELIHOOD_DRAWS
    smoothing: float | None = None
    sequence: str = "sobol"
    seed: int = 0
    interpolation: int | None = None
    fused: bool | None = None

    _engine = "simulated"
    _label = "normal"
    _needs_names = _pays_wages = True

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
            object.__setattr__(
                self, name, {k: checked_number(f"{name}[{k!r}]", v) for k, v in entries}
            )
        if self.fused not in (None, True, False):
            raise ModelError(f"fused must be True, False or None, not {self.fused!r}.")
        if self.smoothing is not None:
            object.__setattr__(
                self, "smoothing", checked_number("smoothing", self.smoothing, False)
            )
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

    def _roles(self) -> list[tuple[Any, Role]]:
        uses = [(value, POSITIVE) for value in self.sd.values()]
        uses += [(value, MEASUREMENT_ERROR) for value in self.measurement_error.values()]
        return uses + [(value, CORRELATION) for value in self.correlations.values()]

    def _check(self, spec: Any) -> None:
        check_normal(self, spec)

    def _draw_settings(self) -> dict[str, Any]:
        names = ("draws", "likelihood_draws", "smoothing", "interpolation")
        return {name: getattr(self, name) for name in names}

    def _draw_counts(self) -> dict[str, int]:
        given = {"draws": self.draws, "likelihood_draws": self.likelihood_draws}
        return {
            name: draws.shape[-2] if isinstance(draws, Tensor) else int(draws)
            for name, draws in given.items()
        }

    def _redrawn(self, seeds_on: int, times: int) -> Shocks:
        if isinstance(self.draws, Tensor) or isinstance(self.likelihood_draws, Tensor):
            return super()._redrawn(seeds_on, times)
        draws = {"draws": times * self.draws, "likelihood_draws": times * self.likelihood_draws}
        return dataclasses.replace(self, seed=self.seed + seeds_on, **draws)
