"""The search for the maximum of a user's own criterion, with derivatives by autograd.

Newton steps use the Hessian with its eigenvalues made negative, so that they always lead uphill.
The model's own metric limits their length and tells a flat criterion from one with no finite
maximum, as it does for the likelihood.
"""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchddc.estimation.agent_terms import Criterion
from torchddc.estimation.first_stage.transitions import tables_of, with_tables
from torchddc.estimation.likelihood.engines import likelihood_of
from torchddc.estimation.likelihood.mixture import outer
from torchddc.estimation.maximum import Inverter, Maximiser, Maximum
from torchddc.estimation.problem import Problem
from torchddc.estimation.results.covariance import OWN_STAGE, REDONE
from torchddc.estimation.results.diagnosis import SINGULAR
from torchddc.numerics import derivatives
from torchddc.numerics.linalg import eigh, made_positive, rescale, solve_positive, unit_scale
from torchddc.numerics.optimizer import Evaluation, Needed, Optimizer, Search
from torchddc.numerics.status import Status
from torchddc.numerics.steps import Box
from torchddc.numerics.tensors import FLOAT

# A criterion is searched in the units of a log-likelihood, so that the tolerance is in standard
# errors. If the units found at the start are wrong by more than this, it is searched again.
FAR = 1e3
LEG = 40  # steps between revisions of the units
# With less information than this many records hold, the model predicts some choices perfectly.
CERTAIN = 0.1
# A direction whose slope and curvature in the metric are below this has no finite maximum.
VANISHED = 1e-9


def _criterion_of(estimator: Any, problem: Problem) -> Criterion:
    return Criterion(estimator, problem.member_model(), problem.records, len(problem.sample))


def _relative(curvature: Tensor, metric: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
    """The ``curvature`` [B, K] along axes [B, K, K] of length 1 in the ``metric``.

    Where the metric has no length, the curvature is 1.
    """
    scale = unit_scale(metric, free)
    sizes, axes = eigh(rescale(metric, scale))
    flat = sizes < SINGULAR * len(free)
    basis = scale.unsqueeze(2) * axes * torch.where(flat, 0.0, sizes.rsqrt()).unsqueeze(1)
    inner = (basis.mT @ curvature @ basis).nan_to_num(0.0, 0.0, 0.0)
    sizes, axes = eigh(inner + torch.diag_embed(flat.to(FLOAT)))
    return sizes, basis @ axes


def _without_vanished(gradient: Tensor, curvature: Tensor, metric: Tensor, free: Tensor) -> Tensor:
    """The ``gradient`` [B, K] less its part that leads only to ever more certain choices.

    Further along those directions, autograd's derivatives would be rounding errors.
    """
    sizes, axes = _relative(curvature, metric, free)
    slopes = (gradient.unsqueeze(1) @ axes).squeeze(1)
    vanished = torch.where((sizes < VANISHED) & (slopes.abs() < VANISHED), slopes, 0.0)
    return gradient - (metric @ axes @ vanished.unsqueeze(2)).squeeze(2)


class CriterionObjective:
    """The criterion over its ``unit`` [B], for the optimiser."""

    def __init__(self, estimator: Any, problem: Problem) -> None:
        self._estimator, self._problem = estimator, problem
        self._likelihood = likelihood_of(problem.spec, problem.data).objective(problem)
        self._criterion = problem.everyone, _criterion_of(estimator, problem)
        self._records = problem.data.observations[problem.sample % problem.data.samples]
        self.unit = torch.ones_like(problem.start[:, 0])

    def __call__(self, theta: Tensor, members: Tensor, needed: Needed) -> Evaluation:
        if not torch.equal(members, self._criterion[0]):
            self._criterion = members, _criterion_of(self._estimator, self._problem.select(members))
        criterion, unit = self._criterion[1], self.unit[members].unsqueeze(1)
        with torch.enable_grad():
            point = theta.clone().requires_grad_()
            terms = criterion.terms(point) / unit
            total = (criterion.weight * terms).sum(1)
            gradient = derivatives.gradient(total, point, again=any(needed))
            found = Evaluation(total.detach(), gradient.detach())
            if not any(needed):
                return found
            rows = [derivatives.gradient(column, point) for column in gradient.unbind(1)]
            if needed.outer:
                scores = derivatives.jacobian(terms.T, point).permute(2, 0, 1)
                found.outer = outer(criterion.weight, scores)
        found.hessian = torch.stack(rows, 1)
        free = self._problem.box.free
        found.information = made_positive(found.hessian, free)
        per_record = found.information / self._records[members].view(-1, 1, 1)
        found.metric = self._of_the_model(theta, members)[1] + per_record
        found.gradient = _without_vanished(found.gradient, found.information, found.metric, free)
        return found

    def _of_the_model(self, theta: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        """The likelihood's information and metric [b, K, K]."""
        found = self._likelihood(theta, members, Needed(information=True))
        assert found.information is not None and found.metric is not None
        return found.information.nan_to_num(0.0, 0.0, 0.0), found.metric.nan_to_num(0.0, 0.0, 0.0)

    def unit_by_scores(self, theta: Tensor) -> Tensor:
        """The size [B] of a record's score in the metric, which is near 1 for a log-likelihood."""
        everyone, free = self._problem.everyone, self._problem.box.free
        squares = self(theta, everyone, Needed(outer=True)).outer
        assert squares is not None
        scale = unit_scale(self._of_the_model(theta, everyone)[1], free)
        total = rescale(squares, scale).diagonal(dim1=1, dim2=2).sum(1)
        return self.unit * _or_one((total / (scale > 0).sum(1) / self._records).sqrt())

    def predicts_perfectly(self, theta: Tensor) -> Tensor:
        """Which members [B] have a direction that moves only choices that are certain already."""
        matrices = self._of_the_model(theta, self._problem.everyone)
        return _relative(*matrices, self._problem.box.free)[0][:, 0] < CERTAIN


@dataclass(frozen=True)
class CriterionMaximum(Maximum):
    """The maximum of an ``estimator``'s criterion."""

    objective: CriterionObjective
    _: KW_ONLY
    estimator: Any
    final: Evaluation

    by_agent = True

    def evaluate(self, problem: Problem, hessian: bool) -> tuple[Evaluation, Box]:
        # The criterion and its derivatives are reported in the user's own units.
        final, unit = self.final, self.objective.unit.view(-1, 1, 1)
        assert final.hessian is not None and final.outer is not None and final.metric is not None
        found = replace(
            final,
            value=final.value * unit[:, 0, 0],
            hessian=final.hessian * unit,
            outer=final.outer * unit**2,
        )
        if bool(_flat(final.information, problem.box.free).any()):
            found.metric = self._metric_of_the_criterion(problem)
        return found, problem.box

    def _metric_of_the_criterion(self, problem: Problem) -> Tensor:
        """The criterion's curvature, for members whose flat directions were flat at the start too.

        Those are not identified by this criterion, though they may change the model's choices.
        """
        end, needed = self.final, Needed(information=True, outer=True)
        start = self.objective(problem.start, problem.everyone, needed)
        assert start.information is not None and start.outer is not None
        assert end.information is not None and end.metric is not None
        both = (start.information + start.outer).nan_to_num(0.0, 0.0, 0.0) + end.information
        return torch.where(
            _flat(both, problem.box.free).view(-1, 1, 1), end.information, end.metric
        )

    def transition_slopes(self, problem: Problem, invert: Inverter) -> list[Tensor]:
        transitions = problem.member_transitions()
        assert self.final.hessian is not None
        with torch.enable_grad():
            tables = [table.detach().requires_grad_() for table in tables_of(transitions)]
            live = problem.with_data(problem.records, with_tables(transitions, tables))
            point = self.search.theta.clone().requires_grad_()
            total = _criterion_of(self.estimator, live).total(point)
            gradient = derivatives.gradient(total, point, again=True).unbind(1)
            cross = [torch.stack([derivatives.gradient(g, t) for g in gradient], 1) for t in tables]
        inverse = invert(-self.final.hessian * self.objective.unit.view(-1, 1, 1))
        return [(inverse @ part.flatten(2)).view_as(part) for part in cross]


def _flat(matrix: Tensor | None, free: Tensor) -> Tensor:
    """Which members' curvature [B, K, K] is singular in the ``free`` parameters."""
    assert matrix is not None
    held = torch.diag((~free).to(matrix.dtype))
    return eigh(rescale(matrix, unit_scale(matrix, free)) + held)[0][:, 0] < SINGULAR * len(free)


def _or_one(unit: Tensor) -> Tensor:
    return torch.where(unit.isfinite() & (unit > 0), unit, 1.0)


def _unit_at_maximum(found: Evaluation, free: Tensor) -> Tensor:
    """The scores' variance over the curvature [B], which is 1 for a log-likelihood."""
    assert found.information is not None and found.outer is not None
    ratios = [
        solve_positive(found.information, column, free)[0][:, k]
        for k, column in enumerate(found.outer.unbind(2))
    ]
    return _or_one(torch.stack(ratios).sum(0) / free.sum()).clamp(min=1e-10)


def _search(objective: CriterionObjective, problem: Problem, options: Optimizer) -> Search:
    """The search, in units that are taken at the start and may grow after each leg.

    A start on a plateau has such small scores that no search could meet the tolerance in them.
    """

    def leg(theta: Tensor, done: int) -> Search:
        steps = min(LEG, options.max_iterations - done)
        return problem.maximise(objective, theta, replace(options, max_iterations=steps))

    objective.unit = objective.unit_by_scores(problem.start)
    search = leg(problem.start, 0)
    for done in range(LEG, options.max_iterations, LEG):
        unfinished = search.status == Status.ITERATION_LIMIT
        if not bool(unfinished.any()):
            break
        larger = objective.unit.maximum(objective.unit_by_scores(search.theta))
        objective.unit = torch.where(unfinished, larger, objective.unit)
        search = _continued(search, unfinished, leg(search.theta, done))
    return search


def _continued(first: Search, members: Tensor, second: Search) -> Search:
    """The ``first`` search, followed by the ``second`` where ``members`` [B] is true."""
    return Search(
        torch.where(members.unsqueeze(1), second.theta, first.theta),
        torch.where(members, second.status, first.status),
        first.iterations + second.iterations * members,
    )


def maximise_criterion(estimator: Any, problem: Problem, options: Optimizer) -> Maximum:
    """Maximise the sum of ``estimator.criterion`` over the weighted agents."""
    objective, everything = CriterionObjective(estimator, problem), Needed(True, True, True)
    if estimator.is_likelihood:
        search = problem.maximise(objective, problem.start, options)
    else:
        search = _search(objective, problem, options)
    search.theta = problem.spec.population.relabelled(search.theta, problem.box)
    final = objective(search.theta, problem.everyone, everything)
    unit = _unit_at_maximum(final, problem.box.free)
    # Perfect predictions leave no scores, whatever the units.
    far = (unit > FAR) | ((unit < 1 / FAR) & ~objective.predicts_perfectly(search.theta))
    far &= search.status != Status.ITERATION_LIMIT
    if bool(far.any()):
        objective.unit = objective.unit * torch.where(far, unit, 1.0)
        search = _continued(search, far, problem.maximise(objective, search.theta, options))
        final = objective(search.theta, problem.everyone, everything)

    def reweigh(problem: Problem, maximiser: Maximiser) -> Tensor:
        criterion = _criterion_of(estimator, problem)
        if not all(found.requires_grad for found in criterion.first):
            problem.first_stages[OWN_STAGE] = REDONE
        return maximiser(criterion.total, search.theta)

    return CriterionMaximum(
        search, objective, reweigh, options.tolerance, estimator=estimator, final=final
    )
