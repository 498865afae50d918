"""Which kinds of fit are known to have local maxima.

With utility that is linear in the parameters, everything observed and nothing else to estimate,
the likelihood is close to a static logit's, which is concave.
"""

import torch
from torch import Tensor

from torchddc.estimation.problem import Problem
from torchddc.estimation.results.criteria import MOMENT_CRITERION, OWN_CRITERION
from torchddc.model.compiled.randomness import SAMPLE
from torchddc.model.compiled.specification import Specification


def cause_of_several_maxima(problem: Problem, criterion: str) -> str:
    """What allows several maxima, as the subject of a sentence; or nothing."""
    spec = problem.spec
    is_free = problem.box.free.tolist()
    free = {name for name, flag in zip(spec.parameters.names, is_free, strict=True) if flag}
    if criterion == MOMENT_CRITERION:
        return "A distance between moments"
    if criterion == OWN_CRITERION:
        return "Your own criterion"
    if spec.population.latent.continuous:
        return "A model with random coefficients"
    if spec.population.mixture:
        return "A model with latent types"
    if problem.data.partial is not None:
        return "A model with unobserved states"
    if spec.shocks._draw_counts():
        return "A simulated likelihood"
    if free & spec.discounting.reads or (spec.present_bias and spec.present_bias.factor in free):
        return "A likelihood in the discount factor"
    if any(isinstance(entry, str) and entry in free for entry, _ in spec.shocks._roles()):
        return "A likelihood in the shocks' parameters"
    if not spec.payoffs.is_known_linear and _is_curved(spec, problem.start[:1], problem.box.free):
        return "A model with nonlinear utility"
    return ""


def _is_curved(spec: Specification, theta: Tensor, free: Tensor) -> bool:
    """Whether utility bends, in a sample of cells, along a short line from ``theta`` [1, K]."""
    bounds = spec.parameters
    place = torch.arange(1, len(free) + 1).to(theta)
    stride = 0.01 * (1.5 + place.sin()) * (0.1 + theta.abs()) * free
    stride = torch.where(theta + 2 * stride > bounds.upper, -stride, stride)
    points = torch.cat([spec.population.some(theta + steps * stride) for steps in range(3)])
    first, middle, last = spec.payoffs.at(points, spec.space.sample(SAMPLE)).chunk(3)
    bend = (first + last - 2 * middle).abs()
    return bool((bend > 1e-12 * (first.abs() + last.abs()) + 1e-14).any())
