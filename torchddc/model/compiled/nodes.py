"""Random coefficients as a population: one programme for each node of an integration rule."""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchddc.errors import ModelError, unknown
from torchddc.model.compiled.population import Population
from torchddc.model.parameters import Named, Parameter
from torchddc.model.random_coefficients import RandomCoefficients
from torchddc.numerics import derivatives
from torchddc.numerics.draws import NODES, normal_density, normal_draws, to_normal
from torchddc.numerics.streams import Streams
from torchddc.numerics.tensors import FLOAT

MOST_NODES, MOST_HERMITE_NODES = 10**6, 300
# No node lies farther out. There is no weight there, and a log-normal coefficient would be huge.
FARTHEST = 7.0
# Quantiles are those of a normal with at least this standard deviation, and with enough more for
# the outermost to lie so far out. Cutting the tails any shorter would bias a large sample's fit.
LEAST_STRETCH, OUTERMOST = 1.5, 4.4
# A handful of nodes are needed nearer to the centre.
MOST_STRETCH = 2.2
# At a standard deviation of 0 every slope in it vanishes, and a search could not leave. In small
# units, the bound is this share of the default instead.
LEAST_SD, LEAST_SHARE = 1e-6, 1e-4


def _gauss_hermite(count: int) -> tuple[Tensor, Tensor]:
    """Nodes [count] and their weights, which are exact for polynomials."""
    if count > MOST_HERMITE_NODES:
        raise ModelError(
            f"Gauss-Hermite quadrature takes at most {MOST_HERMITE_NODES} nodes, and this would "
            f"need {count:,} nodes. Use method='quantiles', which is also more accurate."
        )
    points, weights = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(count))
    return points.clamp(-FARTHEST, FARTHEST), weights


def _stretched_quantiles(count: int) -> tuple[Tensor, Tensor]:
    """Evenly spaced quantiles [count] of a wider normal, weighted by the ratio of the densities.

    An agent with many records has a narrow posterior, which can fall between two nodes. The gap
    between these shrinks with their number, and that of Gauss-Hermite only with its square root.
    """
    quantiles = torch.special.ndtri((torch.arange(count, dtype=FLOAT) + 0.5) / count)
    stretch = min(max(LEAST_STRETCH, OUTERMOST / float(quantiles[-1])), MOST_STRETCH)
    return stretch * quantiles, normal_density(stretch * quantiles) / normal_density(quantiles)


def _rule(declared: RandomCoefficients) -> tuple[Tensor, Tensor]:
    """Standard normal nodes [count, D], and the logarithms of their weights."""
    size = len(declared.sd)
    count = declared._nodes
    if declared._method == "sobol":
        nodes = normal_draws(count, size, "sobol", declared.seed, NODES)
        return nodes, torch.full_like(nodes[:, 0], 1 / count).log()
    if count**size > MOST_NODES:
        raise ModelError(
            f"Quadrature would need {count**size:,} nodes. Use fewer, or method='sobol'."
        )
    one_axis = _gauss_hermite if declared._method == "quadrature" else _stretched_quantiles
    points, weights = one_axis(count)
    index = torch.cartesian_prod(*[torch.arange(count)] * size).view(-1, size)
    return points[index], (weights / weights.sum()).log()[index].sum(1)


class Nodes(Population):
    """The vector [K] holds the declared parameters, the standard deviations, then correlations."""

    mixture = continuous = True

    def __init__(
        self, declared: RandomCoefficients, parameters: Sequence[Parameter], device: torch.device
    ) -> None:
        self.varies, names = tuple(declared.sd), [parameter.name for parameter in parameters]
        for name in self.varies:
            if name not in names:
                raise ModelError(unknown("random coefficient", name, names))
            if name in declared.lognormal and parameters[names.index(name)].default == 0:
                raise ModelError(
                    f"{name!r} is log-normal, so its default must have its sign, not 0."
                )
        self._size, self._places = len(names), [names.index(name) for name in self.varies]
        self._lognormal = [name in declared.lognormal for name in self.varies]
        self._pairs = list(itertools.combinations(self.varies, 2)) if declared.correlated else []
        self.parameters = [
            *parameters,
            *(
                Parameter(f"{name}:sd", sd, bounds=(min(LEAST_SD, LEAST_SHARE * sd), None))
                for name, sd in declared.sd.items()
            ),
            *(Parameter(f"{a},{b}:corr", 0.0, bounds=(-0.999, 0.999)) for a, b in self._pairs),
        ]
        self._nodes, self._log_weights = (part.to(device) for part in _rule(declared))
        self.count = len(self._nodes)
        self.axis, self.label = (self.count,), f"random {', '.join(self.varies)}"

    def _correlated(self, correlations: Sequence[Tensor], normal: Sequence[Tensor]) -> list[Tensor]:
        """The Cholesky factor times ``normal``; NaN unless the correlations are possible."""
        given = dict(zip(self._pairs, correlations, strict=True))
        factor: list[list[Tensor]] = []
        for name in self.varies:
            row: list[Tensor] = []
            for other, above in zip(self.varies, factor, strict=False):
                known = sum(a * b for a, b in zip(row, above, strict=False))
                row.append((given[other, name] - known) / above[-1])
            left = torch.ones_like(correlations[0]) - sum(entry**2 for entry in row)
            factor.append([*row, left.sqrt()])
        return [
            torch.stack([a * z for a, z in zip(row, normal, strict=False)]).sum(0) for row in factor
        ]

    def _at(self, theta: Tensor, normal: Tensor) -> Tensor:
        """The declared parameters [..., n, K0] of agents who draw ``normal`` [n, D]."""
        entries, shocks = list(theta.unsqueeze(-2).unbind(-1)), list(normal.unbind(1))
        own, rest = entries[: self._size], entries[self._size :]
        if self._pairs:
            shocks = self._correlated(rest[len(shocks) :], shocks)
        for place, lognormal, sd, shock in zip(
            self._places, self._lognormal, rest, shocks, strict=False
        ):
            if lognormal:
                variance = (sd / own[place]).square().log1p()
                own[place] = own[place] * (variance.sqrt() * shock - variance / 2).exp()
            else:
                own[place] = own[place] + sd * shock
        return torch.stack(torch.broadcast_tensors(*own), -1)

    def by_programme(self, theta: Tensor) -> Tensor:
        return self._at(theta, self._nodes)

    def programmes(self, theta: Tensor) -> Tensor:
        return self.by_programme(theta).flatten(0, 1)

    def embedding(self, theta: Tensor) -> Tensor:
        with torch.enable_grad():
            point = theta.detach().requires_grad_()
            slopes = derivatives.jacobian(self.by_programme(point).movedim(0, -1), point)
        return slopes.movedim(-1, 0)

    def bend(self, theta: Tensor, weight: Tensor) -> Tensor | float:
        with torch.enable_grad():
            point = theta.detach().requires_grad_()
            return derivatives.hessian((self.programmes(point) * weight).sum(1), point)

    def log_shares(self, theta: Tensor, design: Tensor) -> Tensor:
        return super().log_shares(theta, design) + self._log_weights

    def metric_weights(self, like: Tensor) -> Tensor:
        """A far node, whose coefficient may be huge, counts as little as it weighs."""
        return self._log_weights.exp()

    def columns(self) -> dict[str, Tensor]:
        return {"node": torch.arange(self.count), "weight": self._log_weights.exp()}

    def draw(self, theta: Tensor, x: Named, draws: Streams) -> tuple[Tensor, dict[str, Tensor]]:
        own = self._at(theta, to_normal(draws.uniform(len(self.varies)))[..., 0].T)
        return own, {
            f"own_{n}": own[..., k] for n, k in zip(self.varies, self._places, strict=True)
        }
