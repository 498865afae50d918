"""The search for the maximum of a user's own criterion, with derivatives by autograd.

Newton steps use the Hessian with its eigenvalues made negative, so that they always lead uphill.
The model's own metric limits their length and tells a flat criterion from one with no finite
maximum, as it does for the likelihood.
"""

import dataclasses
import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from torchddc.data.encoding import as_panel
from torchddc.data.panel import Panel
from torchddc.errors import FirstStageWarning, OptionError, warn
from torchddc.estimation.first_stage.transitions import tables_of, with_tables
from torchddc.estimation.likelihood.closed_form.engine import ClosedFormLikelihood
from torchddc.estimation.likelihood.mixture import outer
from torchddc.estimation.maximum import Inverter, Maximiser, Maximum
from torchddc.estimation.problem import Problem
from torchddc.estimation.results.diagnosis import SINGULAR
from torchddc.numerics import derivatives
from torchddc.numerics.linalg import eigh, rescale, solve_positive, unit_scale
from torchddc.numerics.optimizer import Evaluation, Needed, Optimizer, Search
from torchddc.numerics.status import Status
from torchddc.numerics.steps import Box
from torchddc.numerics.tensors import FLOAT, described

# A criterion whose units differ from a log-likelihood's by more than this is searched again in the
# latter, so that the tolerance is in standard errors.
FAR = 1e3


class Criterion:
    """An estimator's terms for the members of a ``problem``, with its first stage done."""

    def __init__(self, estimator: Any, problem: Problem) -> None:
        self._estimator, self._name, records = estimator, type(estimator).__name__, problem.records
        self._model, self._shape = problem.member_model(), (len(problem.sample), records.agents)
        self._panel = as_panel(problem.spec, records, None)
        self.weight = records.agent_weight
        self._first: tuple[Tensor, ...] = ()
        if estimator._two_step:
            panel = as_panel(problem.spec, records, len(problem.sample))
            self._first = (self._checked_first(estimator.first_stage(self._model, panel), panel),)

    def _checked_first(self, found: Any, panel: Panel) -> Tensor:
        if not isinstance(found, Tensor) or found.shape[:1] != panel.batch_shape:
            raise OptionError(
                f"{self._name}.first_stage must return a tensor with the panel's batch axis, "
                f"{list(panel.batch_shape)}, first; received {described(found)}."
            )
        if panel.weight is not None and panel.weight.requires_grad and not found.requires_grad:
            warn(
                f"{self._name}.first_stage has no derivative in panel.weight, so the standard "
                "errors leave out its error. Compute it from the weights by torch operations.",
                FirstStageWarning,
            )
        return found

    def terms(self, theta: Tensor) -> Tensor:
        """Each agent's unweighted term [B, agents], which is 0 for an agent who is left out."""
        found = self._estimator.criterion(self._model, theta, self._panel, *self._first)
        if not isinstance(found, Tensor) or found.shape != self._shape:
            raise OptionError(
                f"{self._name}.criterion must return a tensor [..., agents], one term for each "
                f"agent: expected {list(self._shape)} for theta {list(theta.shape)}, received "
                f"{described(found)}. Keep theta's batch axes, and sum each agent's records, as "
                "log_likelihood(..., by_agent=True) and panel.sum_by_agent do."
            )
        if theta.requires_grad and not _depends(found, theta):
            raise OptionError(
                f"{self._name}.criterion has no gradient in theta. Compute it from theta by torch "
                "operations, without detach, item, NumPy, rounding or simulate."
            )
        return torch.where(self.weight > 0, found.to(FLOAT), 0.0)

    def total(self, theta: Tensor) -> Tensor:
        """The weighted sum [B] of the terms."""
        return (self.weight * self.terms(theta)).sum(1)


def _depends(output: Tensor, wrt: Tensor) -> bool:
    """Whether autograd's graph leads from ``output`` to the leaf ``wrt``."""
    nodes, seen = [output.grad_fn], set()
    while nodes:
        node: Any = nodes.pop()
        if getattr(node, "variable", None) is wrt:
            return True
        if node is not None and node not in seen:
            seen.add(node)
            nodes += [following for following, _ in node.next_functions]
    return False


def _concave(hessian: Tensor, free: Tensor) -> Tensor:
    """Minus the ``hessian`` [B, K, K] in the ``free`` parameters, with positive eigenvalues."""
    hessian = hessian.nan_to_num(0.0, 0.0, 0.0)
    scale = unit_scale(hessian.abs(), free)
    sizes, axes = eigh(rescale(hessian, scale))
    return rescale(
        (axes * sizes.abs().unsqueeze(1)) @ axes.mT, torch.where(scale > 0, 1 / scale, 0.0)
    )


class CriterionObjective:
    """The criterion over its ``unit`` [B], for the optimiser."""

    def __init__(self, estimator: Any, problem: Problem) -> None:
        self._estimator, self._problem = estimator, problem
        self._likelihood = ClosedFormLikelihood(problem.spec).objective(problem)
        self._criterion = problem.everyone, Criterion(estimator, problem)
        self.unit = torch.ones_like(problem.start[:, 0])

    def __call__(self, theta: Tensor, members: Tensor, needed: Needed) -> Evaluation:
        if not torch.equal(members, self._criterion[0]):
            self._criterion = members, Criterion(self._estimator, self._problem.select(members))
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
        found.information = _concave(found.hessian, self._problem.box.free)
        metric = self._likelihood(theta, members, Needed(information=True)).metric
        assert metric is not None
        records = self._problem.data.observations[
            self._problem.sample[members] % self._problem.data.samples
        ]
        found.metric = metric.nan_to_num(0.0, 0.0, 0.0) + found.information / records.view(-1, 1, 1)
        return found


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
        found = dataclasses.replace(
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
            total = Criterion(self.estimator, live).total(point)
            gradient = derivatives.gradient(total, point, again=True).unbind(1)
            cross = [torch.stack([derivatives.gradient(g, t) for g in gradient], 1) for t in tables]
        inverse = invert(-self.final.hessian * self.objective.unit.view(-1, 1, 1))
        return [(inverse @ part.flatten(2)).view_as(part) for part in cross]


def _flat(matrix: Tensor | None, free: Tensor) -> Tensor:
    """Which members' curvature [B, K, K] is singular in the ``free`` parameters."""
    assert matrix is not None
    held = torch.diag((~free).to(matrix.dtype))
    return eigh(rescale(matrix, unit_scale(matrix, free)) + held)[0][:, 0] < SINGULAR * len(free)


def _unit(found: Evaluation, free: Tensor) -> Tensor:
    """The scores' variance over the curvature [B], which is 1 for a log-likelihood."""
    assert found.information is not None and found.outer is not None
    ratios = [
        solve_positive(found.information, column, free)[0][:, k]
        for k, column in enumerate(found.outer.unbind(2))
    ]
    unit = torch.stack(ratios).sum(0) / free.sum()
    return torch.where(unit.isfinite() & (unit > 0), unit.clamp(min=1e-10), 1.0)


def maximise_criterion(estimator: Any, problem: Problem, options: Optimizer) -> Maximum:
    """Maximise the sum of ``estimator.criterion`` over the weighted agents."""
    objective, everything = CriterionObjective(estimator, problem), Needed(True, True, True)
    search = problem.maximise(objective, problem.start, options)
    search.theta = problem.spec.population.relabelled(search.theta, problem.box)
    final = objective(search.theta, problem.everyone, everything)
    unit = _unit(final, problem.box.free)
    far = (unit.log().abs() > math.log(FAR)) & (search.status != Status.ITERATION_LIMIT)
    if bool(far.any()):
        objective.unit = torch.where(far, unit, 1.0)
        second = problem.maximise(objective, search.theta, options)
        search = Search(
            torch.where(far.unsqueeze(1), second.theta, search.theta),
            torch.where(far, second.status, search.status),
            search.iterations + second.iterations * far,
        )
        final = objective(search.theta, problem.everyone, everything)

    def reweigh(problem: Problem, maximiser: Maximiser) -> Tensor:
        return maximiser(Criterion(estimator, problem).total, search.theta)

    return CriterionMaximum(
        search, objective, reweigh, options.tolerance, estimator=estimator, final=final
    )
