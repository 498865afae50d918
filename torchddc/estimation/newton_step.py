"""One Newton step on an estimator's criterion, from a point near its maximum."""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from torchddc.estimation.base import Estimator
from torchddc.estimation.confirmation import by_a_confirmed_route, confirm
from torchddc.estimation.driver import Batch
from torchddc.estimation.first_stage.first_step import second_step
from torchddc.estimation.job import Job
from torchddc.estimation.likelihood.engines import likelihood_of
from torchddc.estimation.options import Run
from torchddc.estimation.problem import Problem
from torchddc.estimation.results.criteria import MOMENT_CRITERION
from torchddc.estimation.results.diagnosis import diagnose
from torchddc.estimation.results.fit import Fit
from torchddc.model.model import spec_of
from torchddc.numerics.memory import in_chunks


class Step(NamedTuple):
    """Where the steps end, ``theta`` [m, K], and the ``spread`` [m, K] that the curvature implies:
    for a likelihood, the standard errors. It is NaN where the curvature is too noisy to tell.
    """

    theta: Tensor
    spread: Tensor


@torch.no_grad()
def newton_step(job: Job, fit: Fit, members: Tensor) -> Step:
    """The step on the ``job``'s model from the estimates of some ``members`` [m] of the flattened
    ``fit``. It stops at the bounds.
    """
    held = [name for name, is_held in zip(fit.names, fit.fixed.tolist(), strict=True) if is_held]
    run = Run(fit.last_params, held, fit.covariance_kind, job.run.chunk_size, resampled=True)
    batch = Batch(job.model, job.records, job.samples, job.estimator, run._replace(progress=False))

    def of_chunk(begin: int, end: int) -> Step:
        return _step(batch.selected(members[begin:end]), job.estimator)

    def of_all() -> list[Step]:
        return list(in_chunks(of_chunk, len(members), batch.chunk_length()))

    steps = by_a_confirmed_route(of_all, job.estimator)
    return Step(*(torch.cat(parts) for parts in zip(*steps, strict=True)))


def known_step(job: Job, fit: Fit) -> Step | None:
    """The step from a ``fit``'s estimates on its own model, if the fit itself shows it.

    At the maximum of a smooth likelihood it is zero, and its spread is that of the Hessian.
    """
    estimator = job.estimator
    is_smooth = likelihood_of(spec_of(job.model)).smooth
    if not (estimator._only_maximises and estimator.transitions is None and is_smooth):
        return None
    size = len(fit.names)
    spread = fit.covariances["hessian"].reshape(-1, size, size).diagonal(dim1=1, dim2=2).sqrt()
    is_exact = estimator._options.tolerance is None and bool(spread.isfinite().all())
    return Step(fit.last_params.reshape(-1, size), spread) if is_exact else None


def _step(problem: Problem, estimator: Estimator) -> Step:
    problem = dataclasses.replace(problem, searches=False)
    if estimator.transitions == "parameters":
        problem = second_step(problem, problem.start)  # the first step reads no approximation
    maximum = estimator._run(problem, problem.start)
    final, box = maximum.evaluate(problem, hessian=False)
    confirm(problem, estimator, maximum, final.value)
    diagnosis = diagnose(maximum.search, final, box, maximum.tolerance, problem.start)
    assert final.outer is not None
    inverse = diagnosis.invert(maximum.curvature(final))
    # Where the criterion is not concave, the scores' outer product stands in for its curvature.
    inverse = torch.where(inverse.isnan(), diagnosis.invert(final.outer), inverse)
    step = (inverse @ final.gradient.unsqueeze(2)).squeeze(2)
    maximum.search.theta = (maximum.search.theta + step).clamp(box.lower, box.upper)
    theta, covariances = maximum.in_parameters({"curvature": inverse})
    spread = covariances["curvature"].diagonal(dim1=1, dim2=2).sqrt()
    if estimator._describe()[1] == MOMENT_CRITERION:
        spread = torch.full_like(spread, torch.nan)
    return Step(theta, spread)
