"""What an estimator gives back: where its search ended, and how that point depends on the data."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchddc.estimation.first_stage.transitions import estimate_transitions, tables_of, with_tables
from torchddc.estimation.problem import Problem
from torchddc.numerics import derivatives
from torchddc.numerics.optimizer import Evaluation, Needed, Objective, Search
from torchddc.numerics.steps import Box
from torchddc.numerics.tensors import FLOAT

# Given a criterion [B] as a function of the parameters, and the point [B, K] that maximises it,
# that point with its derivative in whatever the criterion depends on.
Maximiser = Callable[[Callable[[Tensor], Tensor], Tensor], Tensor]
# The estimator's steps again, each through the maximiser, on a problem whose weights and
# transitions are differentiable. It returns the estimate [B, K] as a function of those weights.
Reweighting = Callable[[Problem, Maximiser], Tensor]
# The inverse of a curvature [B, K, K], in the parameters that are free and identified.
Inverter = Callable[[Tensor], Tensor]


def implicit_maximiser(invert: Inverter, inverse_hessian: Tensor | None = None) -> Maximiser:
    """The maximiser by the implicit function theorem. Autograd finds any missing Hessian."""

    def maximiser(criterion: Callable[[Tensor], Tensor], theta: Tensor) -> Tensor:
        point = theta.clone().requires_grad_()
        gradient = derivatives.gradient(criterion(point), point, again=True)
        inverse = inverse_hessian
        if inverse is None:
            rows = [derivatives.gradient(slope, point) for slope in gradient.unbind(1)]
            inverse = invert(-torch.stack(rows, 1))
        step = inverse @ (gradient - gradient.detach()).unsqueeze(-1)
        return theta + step.squeeze(-1)

    return maximiser


@dataclass(frozen=True)
class Maximum:
    """Where the ``search`` ended, and the ``objective`` whose curvature gives standard errors.

    ``tolerance`` is the search's, and ``noise`` [B, K, K] the covariance that simulation adds to
    the gradient.
    """

    search: Search
    objective: Objective
    reweigh: Reweighting | None
    tolerance: float | None
    noise: Tensor | None = None

    by_agent: ClassVar[bool] = False  # whether the criterion has no terms for single records

    def evaluate(self, problem: Problem, hessian: bool) -> tuple[Evaluation, Box]:
        """The criterion there with all its matrices, and the bounds. Unless the ``hessian`` is
        asked for, a costly one may be left out.
        """
        needed = Needed(information=True, outer=True, hessian=True)
        return self.objective(self.search.theta, problem.everyone, needed), problem.box

    def curvature(self, final: Evaluation) -> Tensor:
        """Minus the Hessian [B, K, K] in all parameters, also fixed ones, or an estimate."""
        assert final.hessian is not None
        return -final.hessian

    def own_covariance(self, final: Evaluation, invert: Inverter) -> Tensor | None:
        """The covariance [B, K, K] of an estimator that has only one kind."""
        return None

    def _maximiser(self, invert: Inverter, inverse_hessian: Tensor) -> Maximiser:
        """What ``influence`` takes for each of the estimator's steps."""
        return implicit_maximiser(invert)

    def influence(self, problem: Problem, invert: Inverter, inverse_hessian: Tensor) -> Tensor:
        """Each unit's weight times the derivative of the estimate in that weight, [B, units, K].

        The units are agents if ``by_agent``, and otherwise records. Autograd takes the derivative
        through every first stage and every step of the estimator.
        """
        assert self.reweigh is not None
        records, shape = problem.records, (len(problem.sample), len(problem.records.agent))
        weight = torch.ones(shape, dtype=FLOAT, device=problem.spec.device)
        weight = (weight if records.weight is None else weight * records.weight).detach()

        with torch.enable_grad():
            data, estimated = dataclasses.replace(records, weight=weight.requires_grad_()), None
            if problem.stage is not None:
                estimated = estimate_transitions(problem.spec, data, problem.stage).transitions
            elif problem.estimated is not None:
                estimated = problem.member_transitions()
            maximiser = self._maximiser(invert, inverse_hessian)
            theta = self.reweigh(problem.with_data(data, estimated), maximiser)
            slopes = [derivatives.gradient(column, weight) for column in theta.unbind(1)]
        found = torch.stack(slopes, -1) * weight.detach().unsqueeze(-1)
        return records.by_agent(found) if self.by_agent else found

    def transition_slopes(self, problem: Problem, invert: Inverter) -> list[Tensor]:
        """The derivatives [B, K, ..., J] of the estimates in each table of the first stage."""
        assert self.reweigh is not None
        transitions = problem.member_transitions()
        with torch.enable_grad():
            tables = [table.detach().requires_grad_() for table in tables_of(transitions)]
            live = problem.with_data(problem.records, with_tables(transitions, tables))
            columns = self.reweigh(live, implicit_maximiser(invert)).unbind(1)
            return [torch.stack([derivatives.gradient(c, t) for c in columns], 1) for t in tables]

    def review(self, problem: Problem, covariance: Tensor, status: Tensor) -> None:
        """Add remarks that depend on the estimates' ``covariance`` [B, K, K] and ``status`` [B]."""

    def in_parameters(self, covariances: dict[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        """The estimates [B, K] and their ``covariances``, in the model's own parameters."""
        return self.search.theta, covariances
