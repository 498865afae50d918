"""The parameters and covariates at which a fingerprint reads a model's functions."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchddc.model.compiled.specification import Specification
from torchddc.numerics.checksum import scattered
from torchddc.numerics.tensors import CPU, FLOAT

# The agents at each point, where covariates or random coefficients make them many.
AGENTS = 16
# Kolmogorov's statistic exceeds this in one of 100,000 pairs of samples from one population.
MOST_DISTANCE = 2.5


class Probes(NamedTuple):
    """n made-up agents at each of P points. They serve any model that has these parameters.

    Attributes:
        points: The parameters [P, K]. The first two are the given ones and a neighbour.
        parameters: Each agent's declared parameters [P, n, K0], by their type or node.
        covariates: Each agent's covariates [P, n] by name. Each holds quantiles of its column, in
            an order of its own, so that a saved fit holds no person's row.
        people: The number of people that those quantiles are of.
    """

    points: Tensor
    parameters: Tensor
    covariates: Mapping[str, Tensor]
    people: int

    def programmes(self, spec: Specification) -> Tensor:
        """The agents as programmes [P, n, K0 + C] of a model, whose first row stands in for any
        covariate that they lack.
        """
        parameters = self.parameters.to(spec.device)
        if spec.covariates is None:
            return parameters
        columns = [
            self.covariates.get(name, first).to(spec.device).expand(parameters.shape[:2])
            for name, first in zip(spec.covariates.names, spec.covariates.rows[0], strict=True)
        ]
        return torch.cat([parameters, torch.stack(columns, 2)], 2)

    def could_be_sample(self, spec: Specification) -> bool:
        """Whether a model's people could be from the population that the probes were made of, by
        the two-sample Kolmogorov-Smirnov test of each covariate that both have.
        """
        for name, column in _sorted_covariates(spec).items():
            if name not in self.covariates:
                continue
            quantiles = self.covariates[name].flatten().sort().values
            values = torch.cat([quantiles, column])
            values = values + 1e-6 * values.abs()  # a file may have rounded one of the two
            known = torch.searchsorted(quantiles, values, right=True) / len(quantiles)
            given = torch.searchsorted(column, values, right=True) / len(column)
            allowed = MOST_DISTANCE * math.sqrt(1 / self.people + 1 / len(column))
            if float((known - given).abs().max()) > allowed + 1 / len(quantiles):
                return False
        return True


def _sorted_covariates(spec: Specification) -> dict[str, Tensor]:
    """Each covariate's values [people] in rising order, on the CPU."""
    if spec.covariates is None:
        return {}
    columns = spec.covariates.rows[spec.covariates.person].cpu().T.contiguous()
    return dict(zip(spec.covariates.names, columns.sort(1).values, strict=True))


def _points_near(spec: Specification, theta: Tensor) -> Tensor:
    """``theta`` [K] and five other points [6, K] within the bounds.

    A search or a counterfactual may go far away, where two functions that agree nearby can differ.
    """
    parameters = spec.parameters
    theta = theta.detach().to(spec.device)
    theta = torch.where(theta.isfinite(), theta, parameters.defaults)
    wobble = torch.arange(1, len(theta) + 1, dtype=FLOAT).sin().to(spec.device)
    stride = (1 + wobble.square()) * (1 + theta.abs())
    steps = torch.stack([0.01 * stride, 0.1 * wobble * theta, stride, -stride, 5 * wobble * stride])
    return torch.cat([theta[None], (theta + steps).clamp(parameters.lower, parameters.upper)])


def probes_near(spec: Specification, theta: Tensor) -> Probes:
    """Probes for a model at the parameters ``theta`` [K]."""
    points = _points_near(spec, theta)
    latent = spec.population.latent
    if latent.continuous:
        member = torch.arange(AGENTS) * latent.count // AGENTS
    elif spec.covariates is not None:
        member = torch.arange(max(AGENTS, latent.count)) % latent.count
    else:
        member = torch.arange(latent.count)
    parameters = latent.programmes(points).unflatten(0, (len(points), -1)).cpu()[:, member]

    columns = _sorted_covariates(spec)
    count = len(points) * len(member)
    orders = scattered(count * len(columns), CPU).sin().view(len(columns), count).argsort(1)
    covariates = {}
    people = 0
    for name, order in zip(sorted(columns), orders, strict=True):
        people = len(columns[name])
        covariates[name] = columns[name][(2 * order + 1) * people // (2 * count)].view(
            len(points), -1
        )
    return Probes(points.cpu(), parameters, covariates, people)
