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
from torchddc.estimation.likelihood.closed_form.counts import ChoiceLikelihood
from torchddc.estimation.likelihood.closed_form.mixture import (
    MixtureLikelihood,
    by_record,
    posterior_counts,
)
from torchddc.estimation.likelihood.mixture import mix, outer
from torchddc.estimation.maximum import Inverter, Maximum
from torchddc.estimation.problem import Problem
from torchddc.numerics.linalg import gram
from torchddc.numerics.torch_internals import weighted_grad
from torchddc.solution.closed_form.primitives import primitives_at


@dataclass(frozen=True)
class ExactMaximum(Maximum):
    """A maximum whose ``objective`` has analytic derivatives."""

    objective: ChoiceLikelihood | MixtureLikelihood

    def transition_slopes(self, problem: Problem, invert: Inverter) -> list[Tensor]:
        if problem.spec.present_bias is not None or problem.spec.outcomes is not None:
            return super().transition_slopes(problem, invert)
        quick = isinstance(self.objective, ChoiceLikelihood) and self.objective.crossed_scores
        information, crossed = (quick and quick(self.search.theta)) or self._crossed_scores(problem)
        inverse = -invert(information)
        return [(inverse @ part.flatten(2)).view_as(part) for part in crossed]

    def _crossed_scores(self, problem: Problem) -> tuple[Tensor, list[Tensor]]:
        """I, and E[s_theta s_f'] [B, K, ..., J] for each table."""
        theta, transitions = self.search.theta, problem.member_transitions()
        local = self.objective.solution(theta)
        spec, shocks = problem.spec, local.shocks
        if not spec.population.mixture:
            expected = problem.counts.sum(0) * local.ccp
            (information,) = gram(local.score.flatten(0, 1), [expected.flatten(0, 1)])
            weight = expected.unsqueeze(2) * local.score
        else:
            records = problem.records
            mixed = mix(spec, theta, records, *by_record(local, records, len(theta)))
            information = outer(records.agent_weight, mixed.scores)
            scores = mixed.scores.unsqueeze(2).unbind(3)
            weight = torch.stack(
                [posterior_counts(records, mixed.posterior * s) for s in scores], 2
            )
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
