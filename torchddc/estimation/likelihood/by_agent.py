"""The maximum of a likelihood that has one term for each agent."""

import functools
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

from torch import Tensor

from torchddc.estimation.likelihood.base import Likelihood, Releasing
from torchddc.estimation.maximum import Inverter, Maximiser, Maximum
from torchddc.estimation.problem import Problem
from torchddc.estimation.results.covariance import sum_of_squares
from torchddc.numerics.optimizer import Evaluation, Optimizer, Search
from torchddc.numerics.steps import Box


@dataclass(frozen=True)
class AgentMaximum(Maximum):
    """``scores`` gives those of the agents [B, agents, K], times their weights."""

    _: KW_ONLY
    scores: Callable[[], Tensor]

    by_agent = True

    def evaluate(self, problem: Problem, hessian: bool) -> tuple[Evaluation, Box]:
        final, box = super().evaluate(problem, hessian)
        final.outer = sum_of_squares(self.scores(), problem.records.copies)
        return final, box

    def influence(self, problem: Problem, invert: Inverter, inverse_hessian: Tensor) -> Tensor:
        if problem.stage is not None:
            return super().influence(problem, invert, inverse_hessian)
        return self.scores() @ inverse_hessian


def maximise_by_agent(
    likelihood: Likelihood, problem: Problem, options: Optimizer, full: bool
) -> AgentMaximum:
    """Search on the ``likelihood``'s objective."""
    objective = likelihood.objective(problem, full)
    search = problem.maximise(objective, problem.start, options)
    search.theta = problem.spec.population.relabelled(search.theta, problem.box)
    return agent_maximum(likelihood, objective, search, options.tolerance, full)


def agent_maximum(
    likelihood: Likelihood,
    objective: Releasing,
    search: Search,
    tolerance: float | None,
    full: bool,
) -> AgentMaximum:
    """The end of a ``search`` for the maximum of a ``likelihood`` with this ``objective``."""
    theta = search.theta

    def reweigh(problem: Problem, maximiser: Maximiser) -> Tensor:
        mover, records = problem.mover_by_programme, problem.records
        return maximiser(
            lambda point: likelihood.agent_terms(point, mover, records, full).sum(1), theta
        )

    scores = functools.cache(lambda: objective.agent_scores(theta))
    return AgentMaximum(search, objective, reweigh, tolerance, scores=scores)
