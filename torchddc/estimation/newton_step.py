"""One Newton step on an estimator's criterion, from a point near its maximum."""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from torchddc.estimation.confirmation import by_a_confirmed_route, confirm
from torchddc.estimation.driver import Batch
from torchddc.estimation.first_stage.first_step import FirstStep
from torchddc.estimation.job import Job
from torchddc.estimation.results.criteria import MOMENT_CRITERION
from torchddc.estimation.results.diagnosis import diagnose


class Step(NamedTuple):
    """Where a step ends, ``theta`` [K], and the ``spread`` [K] that the curvature implies: for a
    likelihood, the standard errors. It is NaN where the curvature is too noisy to tell.
    """

    theta: Tensor
    spread: Tensor


@torch.no_grad()
def newton_step(job: Job) -> Step:
    """The step from the start of a ``job`` that has one member. It stops at the bounds."""
    return by_a_confirmed_route(lambda: _step(job), job.estimator)


def _step(job: Job) -> Step:
    estimator = job.estimator
    batch = Batch(job.model, job.records, (), estimator, job.run)
    batch.chunk_length()  # refuses what does not fit in memory
    problem = dataclasses.replace(batch.chunk(0, 1), searches=False)
    if estimator.transitions == "parameters":
        problem = FirstStep(problem).second
    maximum = estimator._run(problem, problem.start)
    final, box = maximum.evaluate(problem, hessian=False)
    confirm(problem, estimator, maximum, final.value)
    diagnosis = diagnose(maximum.search, final, box, maximum.tolerance, problem.start)
    inverse = diagnosis.invert(maximum.curvature(final))
    if bool(inverse.isnan().any()):  # the criterion is not concave here
        assert final.outer is not None
        inverse = diagnosis.invert(final.outer)
    step = (inverse @ final.gradient.unsqueeze(2)).squeeze(2)
    maximum.search.theta = (maximum.search.theta + step).clamp(box.lower, box.upper)
    theta, covariances = maximum.in_parameters({"curvature": inverse})
    spread = covariances["curvature"][0].diagonal().sqrt()
    if estimator._describe()[1] == MOMENT_CRITERION:
        spread = torch.full_like(spread, torch.nan)
    return Step(theta[0], spread)
