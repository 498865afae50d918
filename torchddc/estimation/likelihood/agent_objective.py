"""The objective of a closed-form likelihood that autograd differentiates agent by agent.

It serves what the stages do not cover: see ``closed_form.objective.has_stages``.
"""

import copy
from typing import NamedTuple

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.estimation.likelihood.base import Likelihood
from torchddc.estimation.likelihood.closed_form.choices import choice_terms
from torchddc.estimation.likelihood.closed_form.decisions import Decisions
from torchddc.estimation.likelihood.closed_form.programme import Programme
from torchddc.estimation.likelihood.closed_form.tables import Tables
from torchddc.estimation.likelihood.factor_terms import increments_wall
from torchddc.estimation.likelihood.mixture import first_design, share_terms
from torchddc.estimation.problem import Problem
from torchddc.estimation.results.covariance import sum_of_squares
from torchddc.numerics import derivatives
from torchddc.numerics.optimizer import Evaluation, Needed
from torchddc.transitions.mover import Mover


class Derivatives(NamedTuple):
    """Each agent's weighted ``terms`` [B, agents] and ``scores`` [B, agents, K], and the
    ``hessian`` [B, K, K] of their sum if it was asked for.
    """

    terms: Tensor
    scores: Tensor
    hessian: Tensor | None


@torch.enable_grad()
def by_autograd(
    likelihood: Likelihood,
    theta: Tensor,
    mover: Mover | None,
    records: EncodedPanel,
    full: bool,
    twice: bool,
) -> Derivatives:
    """The derivatives of a ``likelihood``'s ``agent_terms``."""
    point = theta.detach().requires_grad_()
    terms = likelihood.agent_terms(point, mover, records, full)
    scores = derivatives.jacobian(terms.T, point).permute(2, 0, 1)
    hessian = derivatives.hessian(terms.sum(1), point) if twice else None
    return Derivatives(terms.detach(), scores, hessian)


class AgentObjective:
    """For the optimiser. Its information is the outer product of the agents' scores."""

    def __init__(self, likelihood: Likelihood, problem: Problem, full: bool) -> None:
        self._likelihood = likelihood
        self._full = full
        self._whole = problem
        self._problem = problem
        self._last: tuple[Tensor, Evaluation] | None = None

    def agent_scores(self, theta: Tensor) -> Tensor:
        whole = self._whole
        return self._likelihood.agent_scores(
            theta, whole.mover_by_programme, whole.records, self._full
        )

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
        terms, scores, hessian = by_autograd(
            self._likelihood, theta, mover, records, self._full, needed.hessian
        )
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
        decisions = Decisions(Programme(Tables(spec, spec.population.programmes(theta), mover)))
        own = choice_terms(decisions, decisions.ccp, Needed(information=True)).metric
        assert own is not None
        embedding, design = spec.population.embedding(theta), first_design(spec, records)
        weights = spec.population.metric_weights(theta).view(-1, 1, 1)
        by_programme = embedding.mT @ own.unflatten(0, (len(theta), -1)) @ embedding
        choices = (weights * by_programme).sum(1) / weights.sum()
        return choices + share_terms(spec, theta, design, records.agent_weight)[2]
