"""The end of a search on the exact likelihood or pseudo-likelihood.

Given the transitions, every estimator here is asymptotically the maximum likelihood one
(Aguirregabiria and Mira 2002), so its derivative in them is -I^-1 E[s_theta s_f'], where the s are
the scores of the choices and I is the information.
"""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from torchddc.estimation.first_stage.transitions import mover_of, tables_of, with_tables
from torchddc.estimation.likelihood.closed_form.aggregation import LatentPoint
from torchddc.estimation.likelihood.closed_form.decisions import Decisions
from torchddc.estimation.likelihood.closed_form.objective import LogLikelihood
from torchddc.estimation.likelihood.closed_form.programme import Programme
from torchddc.estimation.likelihood.mixture import outer
from torchddc.estimation.maximum import Inverter, Maximiser, Maximum, implicit_maximiser
from torchddc.estimation.problem import Problem
from torchddc.numerics.linalg import gram
from torchddc.numerics.torch_internals import weighted_grad
from torchddc.solution.closed_form.primitives import primitives_at


@dataclass(frozen=True)
class ExactMaximum(Maximum):
    """A maximum whose ``objective`` has analytic derivatives."""

    objective: LogLikelihood

    def _maximiser(self, invert: Inverter, inverse_hessian: Tensor) -> Maximiser:
        # Autograd's Hessian loses digits as the discount factor nears 1, and the stages' does not.
        return implicit_maximiser(
            invert, inverse_hessian if self.objective.policy is None else None
        )

    def influence(self, problem: Problem, invert: Inverter, inverse_hessian: Tensor) -> Tensor:
        if problem.stage is not None or self.objective.policy is not None:
            return super().influence(problem, invert, inverse_hessian)
        scores = self.objective.point(self.search.theta).record_scores(problem.records)
        return scores @ inverse_hessian

    def transition_slopes(self, problem: Problem, invert: Inverter) -> list[Tensor]:
        if problem.spec.present_bias is not None or problem.spec.outcomes is not None:
            return super().transition_slopes(problem, invert)
        quick = self.objective.crossed_scores(self.search.theta)
        information, crossed = quick or self._crossed_scores(problem)
        inverse = -invert(information)
        return [(inverse @ part.flatten(2)).view_as(part) for part in crossed]

    def _weights_on_scores(self, problem: Problem) -> tuple[Programme, Tensor, Tensor]:
        """The solved model, I, and the weights [A, N, K, M] under which the sum of the choices'
        scores in the transitions is E[s_theta s_f'].
        """
        point = self.objective.solved_point(self.search.theta)
        if not isinstance(point, LatentPoint):
            everywhere = Decisions(point.programme)
            expected = problem.counts.sum(0) * everywhere.ccp
            (information,) = gram(everywhere.scores.flatten(0, 1), [expected.flatten(0, 1)])
            return point.programme, information, expected.unsqueeze(2) * everywhere.scores
        decisions = point.choices.decisions
        scores = point.scores()

        def counts(weights: Tensor) -> Tensor:
            expected = point.evidence.expected(point.terms, point.members, weights, 0, False)
            return decisions.in_cells(expected.counts[0].unflatten(0, decisions.values.shape[:2]))

        weights = [counts(point.weights * score) for score in scores.unsqueeze(2).unbind(3)]
        return point.programme, outer(point.agent_weight, scores), torch.stack(weights, 2)

    def _crossed_scores(self, problem: Problem) -> tuple[Tensor, list[Tensor]]:
        """I, and E[s_theta s_f'] [B, K, ..., J] for each table."""
        theta, transitions = self.search.theta, problem.member_transitions()
        local, information, weight = self._weights_on_scores(problem)
        spec, shocks = problem.spec, local.shocks
        weight = shocks.surprise(local.choice_values.unsqueeze(2), local.ccp.unsqueeze(2), weight)
        # E[s_theta s_f'] is the derivative of the sum of weight times the choice values.
        adjoint = local.system.solve(local.model.push_back(weight), True)
        weight = torch.addcmul(weight, adjoint, local.ccp.unsqueeze(2))
        with torch.enable_grad():
            tables = [table.detach().requires_grad_() for table in tables_of(transitions)]
            live = mover_of(spec, with_tables(transitions, tables))
            by_type = dataclasses.replace(problem, mover=live).mover_by_programme
            values = primitives_at(spec, spec.population.programmes(theta), by_type).choice_values(
                local.value
            )
            if not values.requires_grad:
                return information, [own.new_zeros(*theta.shape, *own.shape[1:]) for own in tables]
            cross = [
                weighted_grad(values, tables, own, retain_graph=True, materialize_grads=True)
                for own in weight.unbind(2)
            ]
        return information, [torch.stack(parts, 1) for parts in zip(*cross, strict=True)]
