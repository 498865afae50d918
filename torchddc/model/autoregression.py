"""First-order autoregressions: as real-valued state variables, and as the classic chains."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchddc.errors import ModelError, check_count
from torchddc.model.default_rules import DefaultCount, DefaultLimits
from torchddc.model.shocks.base import POSITIVE, Number, Role, checked_number
from torchddc.model.states import Markov
from torchddc.numerics.draws import normal_density
from torchddc.numerics.entry import public
from torchddc.numerics.held import followed
from torchddc.numerics.tensors import FLOAT, as_tensor
from torchddc.numerics.torch_internals import is_transformed

# The least standard deviation behind a grid's weights, in steps, so that they are smooth.
NARROWEST = 0.02
# The default grid's half width, in long-run standard deviations.
WIDTH = 3.5
DEFAULT_POINTS = DefaultCount(11)


def _check(points: int, persistence: Any, sd: Any, width: float = 1.0) -> None:
    check_count("points", points, 2)
    if not isinstance(persistence, str) and not -1 < persistence < 1:
        raise ModelError(
            f"persistence must lie between -1 and 1, not {float(persistence)}. For a random walk, "
            "use Markov(values, matrix)."
        )
    for name, value in (("sd", sd), ("width", width)):
        if not isinstance(value, str) and not 0 < value < math.inf:
            raise ModelError(f"{name} must be positive and finite, not {float(value)}.")


def _check_numbers(points: int, persistence: Any, sd: Any, width: float = 1.0) -> None:
    """``_check`` for a chain, whose values and matrix are fixed."""
    if isinstance(persistence, str) or isinstance(sd, str):
        raise ModelError(
            "tauchen and rouwenhorst take numbers, not parameters' names. To estimate the process, "
            "use AR1(persistence=..., sd=...), or Markov(values, function)."
        )
    _check(points, persistence, sd, width)


def _excess(z: Tensor) -> Tensor:
    """E (z + e)+ for a standard normal e."""
    return z * torch.special.ndtr(z) + normal_density(z)


def _narrowed(mean: Tensor, sd: Tensor) -> Tensor:
    """The standard deviation [n] of a normal with this ``mean`` that has the standard deviation
    ``sd`` once each value is split between the whole numbers around it.

    Splitting adds 1/6 to the variance of a wide distribution. A narrow one needs Newton's method,
    whose last two steps give the derivatives.
    """
    if not is_transformed(sd) and bool((sd >= 1).all()):  # in a batch, nothing may branch
        return (sd**2 - 1 / 6).sqrt()
    part = mean - mean.detach().floor()
    gap = part.unsqueeze(1) - torch.arange(-7, 9, dtype=FLOAT, device=mean.device)
    gap, wanted = torch.where(gap >= 0, -gap, gap), sd.clamp(max=1) ** 2 - part * (1 - part)

    def improved(guess: Tensor, gap: Tensor, wanted: Tensor) -> Tensor:
        z = gap / guess.unsqueeze(1)
        error = 2 * guess * _excess(z).sum(1) - wanted
        return (guess - error / (2 * normal_density(z).sum(1) + 1e-12)).clamp(min=NARROWEST)

    guess = sd.detach().clamp(NARROWEST, 1)
    for _ in range(7):
        guess = improved(guess, gap.detach(), wanted.detach())
    guess = improved(improved(guess, gap, wanted), gap, wanted)
    return torch.where(sd < 1, guess, (sd.clamp(min=1) ** 2 - 1 / 6).sqrt())


@public
@dataclass(frozen=True, eq=False, kw_only=True)
class AR1:
    """A real-valued state variable, y' = mean + persistence (y - mean) + e with normal e.

    Records and simulations hold real values. The model is solved on a grid, which stays where it is
    while the parameters change, and future values are interpolated between its points.

    The default parameters place the grid. Unless you give ``points``, ``estimate`` then makes it as
    fine and as wide as the data need. A grid that you give is kept, and judged.

    Attributes:
        mean: The long-run mean. This and the next two are numbers or parameters' names.
        persistence: Between -1 and 1.
        sd: The standard deviation of the innovation e.
        points: The number of evenly spaced points in the grid.
        limits: Its two ends. By default 3.5 long-run standard deviations either side of the mean,
            at the default parameters. Give them if the variable starts far from its mean.

    Examples:
        >>> price = ddc.AR1(persistence="rho", sd=0.3)
        >>> model = ddc.Model(
        ...     parameters={"slope": 1.0, "rho": 0.8},
        ...     choices=["wait", "sell"],
        ...     states=ddc.States(initial={"price": 0.0}, markov={"price": price}),
        ...     utility=lambda p, x: {"sell": p["slope"] * x["price"]},
        ...     discount=0.9,
        ... )
        >>> panel = ddc.simulate(model, model.defaults, agents=1, periods=4)
        >>> panel.to_frame()["price"].round(3).tolist()
        [0.0, 0.222, 0.447, 0.016]
    """

    mean: Number = 0.0
    persistence: Number
    sd: Number
    points: int = DEFAULT_POINTS
    limits: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        for name in ("mean", "persistence", "sd"):
            value = getattr(self, name)
            if followed(value):
                raise ModelError(f"For a derivative in an AR1's {name}, make it a parameter.")
            if callable(value):
                raise ModelError(
                    f"An AR1's {name} must be one number or a parameter's name. For moves that "
                    "depend on the state or choice, as beliefs do, use Markov(values, function)."
                )
            object.__setattr__(self, name, checked_number(f"An AR1's {name}", value))
        _check(self.points, self.persistence, self.sd)
        if self.limits is not None:
            ends = as_tensor(self.limits, "limits").flatten().tolist()
            if len(ends) != 2 or not -math.inf < ends[0] < ends[1] < math.inf:
                raise ModelError(f"limits must be two rising numbers, not {self.limits!r}.")
            kind = DefaultLimits if isinstance(self.limits, DefaultLimits) else tuple
            object.__setattr__(self, "limits", kind(ends))

    def _roles(self) -> list[tuple[Any, Role]]:
        return [
            (self.mean, Role(0.0, -math.inf, math.inf)),
            (self.persistence, Role(0.5, -0.9999, 0.9999)),
            (self.sd, POSITIVE),
        ]

    def _moments(self, p: Mapping[str, Tensor], now: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation of the value after ``now``; NaN unless it has one."""
        mean, persistence, sd = (
            p[own] if isinstance(own, str) else own
            for own in (self.mean, self.persistence, self.sd)
        )
        spread = sd + torch.zeros_like(now)
        return mean + persistence * (now - mean), torch.where(spread > 0, spread, torch.nan)

    def _grid(self, defaults: Sequence[Mapping[str, Tensor]]) -> Tensor:
        """The points, which by default cover the variable for each type's ``defaults``."""
        ends = list(self.limits or ())
        for p in () if self.limits else defaults:
            mean, persistence, sd = (
                float(p[own] if isinstance(own, str) else own)
                for own in (self.mean, self.persistence, self.sd)
            )
            _check(self.points, persistence, sd)
            ends += [mean + side * WIDTH * sd / math.sqrt(1 - persistence**2) for side in (-1, 1)]
        return torch.linspace(min(ends), max(ends), self.points, dtype=FLOAT)

    def _chances(self, p: Mapping[str, Tensor], now: Tensor, grid: Tensor) -> Tensor:
        """The probabilities [n, points] that stand for the next value's distribution.

        They are the expected weights of linear interpolation, which keep the mean, under a normal
        distribution that is narrowed so that they have the right variance too.
        """
        mean, sd = self._moments(p, now)
        step = grid[1] - grid[0]
        sd = (step * _narrowed((mean - grid[0]) / step, sd / step)).unsqueeze(1)
        # E (y' - point)+ for each point, whose differences are the mass above each interval.
        excess = sd * _excess((mean.unsqueeze(1) - grid) / sd)
        above = (excess[:, :-1] - excess[:, 1:]) / step
        above = torch.cat(
            [torch.ones_like(mean)[:, None], above, torch.zeros_like(mean)[:, None]], 1
        )
        return (above[:, :-1] - above[:, 1:]).clamp(min=0)


@public
def tauchen(
    points: int, persistence: Any, sd: Any, *, mean: float = 0.0, width: float = 3.0
) -> Markov:
    """Tauchen's (1986) chain for y' = mean + persistence (y - mean) + e, with e ~ N(0, sd^2).

    Its ``points`` values span ``width`` long-run standard deviations either side of the mean. With
    few points and a persistence near 1, its variance is far too large; prefer ``rouwenhorst`` then.
    """
    _check_numbers(points, persistence, sd, width)
    rho = as_tensor(persistence, "persistence")
    # In units of the innovation, so that the matrix has its whole derivative in the persistence.
    grid = torch.linspace(-width, width, points, dtype=FLOAT) / (1 - rho**2).sqrt()
    below = torch.special.ndtr((grid[1:] + grid[:-1]) / 2 - rho * grid.unsqueeze(1))
    ends = torch.ones(points, 1, dtype=FLOAT)
    return Markov((mean + sd * grid).detach(), torch.cat([0 * ends, below, ends], 1).diff())


@public
def rouwenhorst(points: int, persistence: Any, sd: Any, *, mean: float = 0.0) -> Markov:
    """Rouwenhorst's (1995) chain for the same process, with its exact mean, variance and
    autocorrelation at any number of ``points``.
    """
    _check_numbers(points, persistence, sd)
    rho = as_tensor(persistence, "persistence")
    stay, matrix, pad = (1 + rho) / 2, torch.ones(1, 1, dtype=FLOAT), torch.nn.functional.pad
    for _ in range(points - 1):  # one more two-valued component, which starts low or high
        down, up = pad(matrix, (0, 1)), pad(matrix, (1, 0))
        matrix = torch.cat([stay * down + (1 - stay) * up, ((1 - stay) * down + stay * up)[-1:]])
    half = sd * ((points - 1) / (1 - rho**2)).sqrt()
    return Markov((mean + half * torch.linspace(-1, 1, points, dtype=FLOAT)).detach(), matrix)
