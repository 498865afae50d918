"""Measure the error of a fit's nodes, draws and grids, and refine them until it is small.

At the estimate, one Newton step on a finer rule shows how far the estimates would move. That
distance, in standard errors, is the error. So is the shift that a change in the standard error
makes to the ends of an interval, since a rough rule can give the right estimate by chance, and the
wrong curvature.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchddc.errors import (
    ApproximationWarning,
    GridWarning,
    ModelError,
    OffGridWarning,
    SizeError,
    silenced,
    warn,
)
from torchddc.estimation.job import Job
from torchddc.estimation.newton_step import Step, known_step, newton_step
from torchddc.estimation.results.fit import Fit
from torchddc.estimation.work import work_of
from torchddc.kernels.waiting import work_clock
from torchddc.model.compiled.covariates import distinct_rows
from torchddc.model.model import spec_of
from torchddc.model.refinement import Approximation, Rule, approximations, with_settings

# The error that is left alone, in standard errors.
TOLERANCE = 0.1
# No rule is refined beyond this ``work_of`` one evaluation, nor more often than this.
MOST_WORK, MOST_REFINEMENTS = 3e7, 6


class Error(NamedTuple):
    """How far an ``approximation`` moves the ``parameter`` that it moves most, or its standard
    error, in standard errors. If it could not be measured, the ``size`` is NaN and ``parameter``
    says why.
    """

    approximation: Approximation
    size: float
    parameter: str

    @property
    def warning(self) -> type[Warning]:
        """The kind of warning that reports it."""
        return GridWarning if self.approximation.is_grid else ApproximationWarning


class Refined(NamedTuple):
    """A ``job`` on the rule that was settled on, its ``fit``, and the ``errors`` that are left."""

    job: Job
    fit: Fit
    errors: list[Error]


def accurate_fit(job: Job) -> Fit:
    """The job's fit, on default rules that are fine enough, with a word on any error left."""
    if not job.is_judged:
        return job.fit()
    began = work_clock()
    with silenced(OffGridWarning):
        job, fit, errors = refine(job, lambda approximation: not approximation.is_chosen)
    job.warn_of_grids()
    if not errors:
        return fit
    remarks = []
    for error in too_large(errors):
        remarks.append(describe(error))
        warn(remarks[-1], error.warning)
    return fit._replace(remarks=(*fit.remarks, *remarks), seconds=work_clock() - began)


def refine(job: Job, may_refine: Callable[[Approximation], bool]) -> Refined:
    """Fit, and fit again on finer rules while an error is too large and that is affordable."""
    fit = job.fit()
    errors = measure(job, fit)
    for _ in range(MOST_REFINEMENTS):
        rule = dict(job.rule)
        outgrown = [error for error in errors if error.approximation.is_outgrown]
        for error in too_large(errors) + outgrown:
            if may_refine(error.approximation) and not math.isnan(error.size):
                rule |= error.approximation.finer
        if rule == job.rule:
            break
        try:
            finer = job.on_rule(rule).starting_at(_next_start(job, fit))
            if work_of(spec_of(finer.model), finer.records) > MOST_WORK:
                break
            with silenced():  # the first fit has warned of the same things
                again = finer.fit()
        except SizeError:
            break
        fit = again._replace(iterations=fit.iterations + again.iterations)
        job = finer
        errors = measure(job, fit)
    return Refined(job, fit, errors)


def _next_start(job: Job, fit: Fit) -> Tensor:
    """Each member's estimate; or, where its search failed, the start that it had."""
    return torch.where(fit._reached.unsqueeze(-1), fit.last_params, job.start)


def measure(job: Job, fit: Fit, most: int | None = None) -> list[Error]:
    """The largest error of each approximation over the ``fit``'s members, or the ``most`` first."""
    if not approximations(job.model, fit.last_params):
        return []
    members = _members_to_judge(fit)[:most]
    if len(members) == 0:
        return []
    judged = fit._take(members) if fit.batch_shape else fit
    recorded = None if job.records.points is None else job.records.points.values
    steps: dict[str, Step] = {}
    if (step := known_step(job, judged)) is not None:
        steps[repr({})] = step

    def step_on(rule: Rule) -> Step:
        if (key := repr(rule)) not in steps:
            with silenced():
                finer = job.on_model(with_settings(job.model, rule))
                steps[key] = newton_step(finer, fit, members)
        return steps[key]

    errors = []
    for approximation in approximations(job.model, judged.last_params, recorded):
        if not job.estimator._relies_on(approximation, spec_of(job.model)):
            continue
        beside = approximation.beside or {}
        try:
            sizes = _sizes(judged, step_on(beside), step_on(beside | approximation.finer))
        except SizeError:
            errors.append(Error(approximation, math.nan, "a finer rule does not fit in memory"))
            continue
        except ModelError:
            errors.append(
                Error(approximation, math.nan, "the model is not defined on a finer rule")
            )
            continue
        size = float(sizes.max()) / approximation.removed
        errors.append(Error(approximation, size, fit.names[int(sizes.amax(0).argmax())]))
    return errors


def _members_to_judge(fit: Fit) -> Tensor:
    """The places [m] in the flattened batch of each problem's highest maximum.

    Members are one problem if they differ only in their start.
    """
    assert fit._sample is not None
    reached = fit._reached.flatten().nonzero().squeeze(1)
    if len(reached) < 2:
        return reached
    height = fit.last_log_likelihood.flatten()[reached]
    ranked = reached[height.argsort(descending=True, stable=True)]
    columns = [fit._sample.flatten(), *fit.last_params.reshape(-1, len(fit.names)).T[fit.fixed]]
    if fit._declared_member is not None:
        columns.append(fit._declared_member.flatten())
    highest = distinct_rows([column[ranked] for column in columns])[1]
    return ranked[highest.to(ranked.device)].sort().values


def _sizes(fit: Fit, coarse: Step, fine: Step) -> Tensor:
    """How far [m, K] the ``fine`` rule moves each estimate of a ``fit``, or its interval's ends."""
    # A parameter at its bound has no standard error, but the finer rule may free it.
    unit = torch.where(fit.std_errors > 0, fit.std_errors, fine.spread)
    shift = (fine.theta - coarse.theta).abs()
    shift = torch.where(shift == 0, 0.0, shift / unit)
    stretch = 2 * (fine.spread / coarse.spread - 1).abs().nan_to_num(0.0, 0.0, 0.0)
    is_estimated = ~fit.fixed & fit.identified
    return torch.where(is_estimated, shift.maximum(stretch), 0.0).nan_to_num(math.inf, math.inf)


def _badness(error: Error) -> float:
    return math.inf if math.isnan(error.size) else error.size


def too_large(errors: Sequence[Error]) -> list[Error]:
    """The largest errors, without which the rest would together be within the tolerance."""
    ranked = sorted(errors, key=_badness, reverse=True)
    count = 0
    while math.hypot(*map(_badness, ranked[count:])) > TOLERANCE:
        count += 1
    return ranked[:count]


def describe(error: Error) -> str:
    """An error in words, with its remedy."""
    label, remedy = error.approximation.label, error.approximation.remedy
    if math.isnan(error.size):
        return f"The error from {label} is unknown, since {error.parameter}."
    if math.isinf(error.size):
        return f"The estimates depend on {label}: on a finer rule they are no maximum. {remedy}"
    return (
        f"The numerical error from {label} is about {error.size:.2g} standard errors, in "
        f"{error.parameter!r}. {remedy}"
    )
