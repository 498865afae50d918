"""The simulated likelihood under normal shocks, and the search for its maximum."""

import dataclasses
import functools
from dataclasses import KW_ONLY, dataclass

from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.errors import ModelError
from torchddc.estimation.likelihood.base import ObservedLikelihood
from torchddc.estimation.likelihood.entries import Evidence
from torchddc.estimation.likelihood.simulated.choice_table import check_table, solved_with_table
from torchddc.estimation.likelihood.simulated.correlations import CorrelationTransform
from torchddc.estimation.likelihood.simulated.objective import SimulatedObjective, mixed_terms
from torchddc.estimation.likelihood.simulated.records import SimulatedRecords, check_wages
from torchddc.estimation.likelihood.simulated.rounds import Rounds
from torchddc.estimation.maximum import Inverter, Maximum
from torchddc.estimation.problem import Problem
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.optimizer import Evaluation, Optimizer
from torchddc.numerics.steps import Box
from torchddc.solution.simulated.rough import is_large
from torchddc.transitions.mover import Mover

# Finitely many draws leave small kinks, so the gradient cannot be driven to zero. This is a
# distance of 0.03 standard errors.
SIMULATED_TOLERANCE = 1e-3


class SimulatedLikelihood(ObservedLikelihood):
    """It has one term for each agent, and first derivatives only."""

    default_covariance, smooth = "bhhh", False

    def check(self, records: EncodedPanel) -> None:
        check_wages(self.spec, records)
        check_table(self.spec, records)

    def check_search(self, options: Optimizer, first_stage: bool) -> None:
        if first_stage:
            raise ModelError(
                "With normal shocks NFXP takes the transitions as known, or estimates their "
                "parameters. Give the chances parameters and use transitions='parameters'; or put "
                "first_stage.transitions(model, panel) into the model."
            )
        if options.method in ("newton", "scoring"):
            raise ModelError(
                "With normal shocks NFXP has no Hessian to steer by. Use the optimizer 'auto', "
                "'lbfgs' or 'bhhh'."
            )

    def _choice_terms(
        self, programmes: Tensor, mover: Mover | None, records: EncodedPanel
    ) -> tuple[Tensor, Mover | None]:
        own = SimulatedRecords(self.spec, records, len(programmes), self.spec.population.count)
        return own.terms(programmes), mover

    def evidence(
        self, theta: Tensor, mover: Mover | None, records: EncodedPanel, full: bool = False
    ) -> Evidence:
        programmes = self.spec.population.programmes(theta)
        solve = functools.cache(lambda: solved_with_table(self.spec, records, programmes, False))
        terms = self.record_terms(theta, mover, records, full)
        return Evidence.of_seen_states(self.spec, theta, solve, records, terms, full)

    def agent_scores(
        self, theta: Tensor, mover: Mover | None, records: EncodedPanel, full: bool
    ) -> Tensor:
        return (
            records.agent_weight.unsqueeze(2) * mixed_terms(self.spec, theta, records, full).scores
        )

    def member_bytes(self, records: EncodedPanel, mover: Mover | None, robust: bool) -> float:
        spec, choices = self.spec, len(self.spec.choices)
        each = 4 * len(spec.parameters.declared) + 6 * choices * (2 + choices)
        return 8.0 * spec.population.count * (3 * spec.space.cells + len(records.agent) * each)

    def maximise(self, problem: Problem, options: Optimizer, full: bool) -> Maximum:
        transform = CorrelationTransform(self.spec, problem.box)
        problem = dataclasses.replace(problem, box=transform.box)
        objective = SimulatedObjective(problem, transform, self, full)
        options = dataclasses.replace(
            options,
            method="lbfgs" if options.method == "auto" else options.method,
            tolerance=options.tolerance or SIMULATED_TOLERANCE,
        )
        start = transform.coordinates(problem.start)

        def objective_of(spec: Specification, own: Problem) -> SimulatedObjective:
            return SimulatedObjective(own, transform, SimulatedLikelihood(spec), full)

        if problem.searches and is_large(self.spec, problem.records.cell):
            search = Rounds(problem, transform, objective_of, options).search(objective, start)
        else:
            search = problem.maximise(objective, start, options)
        search.theta = self.spec.population.relabelled(search.theta, problem.box)
        return SimulatedMaximum(search, objective, None, options.tolerance, transform=transform)


@dataclass(frozen=True)
class SimulatedMaximum(Maximum):
    """The search and the objective are in the coordinates of ``transform``."""

    objective: SimulatedObjective
    _: KW_ONLY
    transform: CorrelationTransform

    by_agent = True

    def evaluate(self, problem: Problem, hessian: bool) -> tuple[Evaluation, Box]:
        final, theta, box = (
            super().evaluate(problem, hessian)[0],
            self.search.theta,
            self.transform.box,
        )
        if hessian:
            assert final.outer is not None
            keep = box.free & ~box.blocks(theta, final.gradient)
            final.hessian = self.objective.hessian(theta, final.outer, box, keep)
        return final, box

    def curvature(self, final: Evaluation) -> Tensor:
        assert final.outer is not None
        return final.outer

    def influence(self, problem: Problem, invert: Inverter, inverse_hessian: Tensor) -> Tensor:
        scores = self.objective.mixed(self.search.theta, problem.everyone).scores
        return (problem.records.agent_weight.unsqueeze(2) * scores) @ inverse_hessian

    def in_parameters(self, covariances: dict[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        point = self.search.theta
        slope = self.transform.slope(point)
        changed = {kind: slope @ matrix @ slope.mT for kind, matrix in covariances.items()}
        return self.transform.parameters(point), changed
