"""The objective of a closed-form likelihood that autograd differentiates agent by agent."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.estimation.likelihood.closed_form.counts import choice_terms
from torchddc.estimation.likelihood.mixture import first_design, share_terms
from torchddc.estimation.likelihood.move_terms import increments_wall
from torchddc.estimation.problem import Problem
from torchddc.estimation.results.covariance import sum_of_squares
from torchddc.numerics import derivatives
from torchddc.numerics.optimizer import Evaluation, Needed
from torchddc.solution.closed_form.decisions import linearised
from torchddc.transitions.mover import Mover

# Each agent's weighted term [B, agents] and score [B, agents, K], and the Hessian [B, K, K] of the
# sum if it was asked for.
Derivatives = tuple[Tensor, Tensor, Tensor | None]
# From parameters [B, K], transitions, records, and whether the Hessian is needed.
Differentiated = Callable[[Tensor, Mover | None, EncodedPanel, bool], Derivatives]


def derivatives_of(terms: Tensor, total: Tensor, theta: Tensor, twice: bool) -> Derivatives:
    """From the agents' ``terms`` and their ``total`` [B], on autograd's tape from ``theta``."""
    scores = derivatives.jacobian(terms.T, theta).permute(2, 0, 1)
    return terms.detach(), scores, derivatives.hessian(total, theta) if twice else None


class AgentObjective:
    """For the optimiser. Its information is the outer product of the agents' scores."""

    def __init__(self, differentiated: Differentiated, problem: Problem) -> None:
        self._differentiated = differentiated
        self._whole = problem
        self._problem = problem
        self._last: tuple[Tensor, Evaluation] | None = None

    def release(self) -> None:
        self._last = None

    def __call__(self, theta: Tensor, members: Tensor, needed: Needed) -> Evaluation:
        # The call for standard errors often comes where the search has just been.
        if (
            self._last
            and len(members) == len(self._problem.sample)
            and torch.equal(self._last[0], theta)
        ):
            return copy.copy(self._last[1])
        if len(members) != len(self._problem.sample):
            self._problem = self._whole.select(members)
        mover, records = self._problem.mover_by_programme, self._problem.records
        terms, scores, hessian = self._differentiated(theta, mover, records, needed.hessian)
        found = Evaluation(terms.sum(1), scores.sum(1))
        found.hessian = hessian
        found.wall = increments_wall(self._problem.spec, theta) if mover is None else None
        if any(needed):
            weight = records.agent_weight
            found.information = found.outer = sum_of_squares(scores, weight)
            per_record = found.outer / (
                weight.sum(1).view(-1, 1, 1) * len(records.agent) / records.agents
            )
            found.metric = self._metric(theta, mover, records) + per_record
        self._last = (theta, copy.copy(found)) if needed.hessian else None
        return found

    def _metric(self, theta: Tensor, mover: Mover | None, records: EncodedPanel) -> Tensor:
        """That of choices in all states alike, and of the types' shares."""
        spec = self._problem.spec
        local = linearised(spec, spec.population.programmes(theta), mover, None)
        own = choice_terms(local, local.ccp, Needed(information=True)).metric
        assert own is not None
        embedding, design = spec.population.embedding(theta), first_design(spec, records)
        weights = spec.population.metric_weights(theta).view(-1, 1, 1)
        by_programme = embedding.mT @ own.unflatten(0, (len(theta), -1)) @ embedding
        choices = (weights * by_programme).sum(1) / weights.sum()
        return choices + share_terms(spec, theta, design, records.agent_weight)[2]
