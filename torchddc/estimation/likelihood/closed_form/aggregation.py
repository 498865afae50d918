"""The last stage of the likelihood: from each programme's factors to the sum over all agents.

If nothing is unknown about an agent, the factors' counts are fixed, and that is all. Otherwise the
counts are expected ones, under the posterior of each agent's programme and hidden states. They give
the exact gradient, and the Hessian that complete data would have. The variance of the scores over
that posterior completes it (Louis 1982).

There are b members with K parameters. Each has I agents and C programmes, and the programmes'
factors have slopes in k of their own parameters.
"""

import functools
from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.estimation.likelihood.closed_form.choices import ChoiceTerms
from torchddc.estimation.likelihood.closed_form.evidence import Evidence, Expected, Recorded
from torchddc.estimation.likelihood.closed_form.factors import Terms
from torchddc.estimation.likelihood.closed_form.programme import Programme
from torchddc.estimation.likelihood.closed_form.shares import Shares
from torchddc.estimation.likelihood.mixture import outer
from torchddc.numerics.held import constant
from torchddc.numerics.optimizer import Evaluation, Needed

# No posterior is below this, so that a type which dies out still has a metric.
LEAST_POSTERIOR = 1e-200


def total_of(terms: Sequence[Terms], counts: Sequence[Tensor], needed: Needed) -> Evaluation:
    """The log-likelihood of each programme's ``counts`` of all factors, in its own k parameters."""
    total = terms[0].total(counts[0], needed)
    for kind, count in zip(terms[1:], counts[1:], strict=True):
        part = kind.total(count, needed)
        for name in ("value", "gradient", "information", "metric", "hessian"):
            if getattr(total, name) is not None:
                setattr(total, name, getattr(total, name) + getattr(part, name))
    return total


class Point:
    """The likelihood of some ``members`` [b] at ``theta`` [b, K], where nothing is unknown.

    Attributes:
        programme: Their programmes, solved.
        terms: Those of each kind of the ``evidence``'s factors.
        weight: That of each record [P, R], or None.
    """

    def __init__(
        self,
        theta: Tensor,
        members: Tensor,
        programme: Programme,
        terms: Sequence[Terms],
        evidence: Evidence,
        weight: Tensor | None,
    ) -> None:
        self.theta = theta
        self.members = members
        self.programme = programme
        self.terms = terms
        self.evidence = evidence
        self.weight = weight
        self._population = programme.tables.spec.population
        self._size = programme.tables.size

    @property
    def choices(self) -> ChoiceTerms:
        """The first of the ``terms``."""
        return cast(ChoiceTerms, self.terms[0])

    @functools.cached_property
    def _varying(self) -> Tensor:
        return constant(self.programme.tables.varying, torch.long, self.theta.device)

    @functools.cached_property
    def _embedding(self) -> Tensor:
        """The derivatives [b or 1, C, k, K] of the programmes' parameters."""
        return self._population.embedding(self.theta).index_select(2, self._varying)

    def _embedded(self, matrix: Tensor, weights: Tensor | None = None) -> Tensor:
        """The sum [b, K, K] of each programme's ``matrix`` [b C, k, k], by any ``weights`` [C]."""
        by_programme = matrix.unflatten(0, (len(self.theta), -1))
        if weights is not None:
            by_programme = by_programme * weights.view(-1, 1, 1)
        return (self._embedding.mT @ by_programme @ self._embedding).sum(1)

    def _of_members(self, total: Evaluation, weights: Tensor | None = None) -> Evaluation:
        """The sum of a ``total`` over each member's programmes, in the member's K parameters.

        In the size of a step, the programmes count by their ``weights`` [C].
        """
        members = len(self.theta)
        gradient = total.gradient.reshape(members, 1, -1) @ self._embedding.flatten(1, 2)
        result = Evaluation(total.value.view(members, -1).sum(1), gradient[:, 0])
        for name in ("information", "outer", "hessian", "metric", "ruled_out"):
            if (matrix := getattr(total, name)) is not None:
                is_of_steps = name in ("metric", "ruled_out")
                setattr(result, name, self._embedded(matrix, weights if is_of_steps else None))
        return result

    def evaluation(self, needed: Needed) -> Evaluation:
        """The log-likelihood, with the derivatives that are ``needed``."""
        evidence = cast(Recorded, self.evidence)
        total = total_of(self.terms, evidence.counts(self.members), needed)
        if needed.outer and len(self.terms) > 1:
            total.outer = evidence.outer(self.terms, self.members, self._size)
        return total if self._size == self.theta.shape[1] else self._of_members(total)

    def agent_scores(self) -> Tensor:
        """Each agent's weighted score [b, I, K]."""
        evidence = cast(Recorded, self.evidence)
        scores = evidence.scores(self.terms, self.members, self._size, self.weight)[:, :, 0]
        scores = torch.where(self.programme.solved.view(-1, 1, 1), scores, torch.nan)
        return scores @ self._embedding[:, 0]

    def record_scores(self, records: EncodedPanel) -> Tensor:
        """The weighted score [b, R, K] of each of the members' own ``records``."""
        evidence = cast(Recorded, self.evidence)
        scores = evidence.record_scores(self.terms, self.members, self._size)
        if records.weight is not None:
            scores = scores * records.weight.unsqueeze(2)
        return scores @ self._embedding[:, 0]


class LatentPoint(Point):
    """The same where agents' programmes or states are unknown.

    Its information is that of complete data, so scoring steps move as EM does.

    Attributes:
        shares: The programmes' shares, or None if there is only one.
        agent_weight: [b or 1, I].
    """

    def __init__(self, known: Point, agent_weight: Tensor, shares: Shares | None) -> None:
        super().__init__(
            known.theta, known.members, known.programme, known.terms, known.evidence, known.weight
        )
        self.agent_weight = agent_weight
        self.shares = shares
        self._expected: tuple[Expected, Needed] | None = None

    @functools.cached_property
    def joint(self) -> Tensor:
        """The log of each programme's share times each agent's likelihood, [b, I, C]."""
        levels = None if self._expected is None else self._expected[0].levels
        if levels is None:
            levels = self.evidence.levels(self.terms, self.members)
        return levels if self.shares is None else levels + self.shares.logs

    @functools.cached_property
    def _agent_terms(self) -> Tensor:
        return self.joint[..., 0] if self.shares is None else self.joint.logsumexp(2)

    @functools.cached_property
    def posterior(self) -> Tensor:
        """The probability [b, I, C] of each programme, given each agent's records."""
        if self.shares is None:
            return self.theta.new_ones(len(self.theta), self.agent_weight.shape[1], 1)
        posterior = (self.joint - self._agent_terms.unsqueeze(2)).exp_()
        return posterior.nan_to_num_().clamp_(min=LEAST_POSTERIOR)

    @functools.cached_property
    def weights(self) -> Tensor:
        """Those probabilities times the agents' weights."""
        return self.agent_weight.unsqueeze(2) * self.posterior

    def expected(self, needed: Needed) -> Expected:
        """The factors' counts under the posterior, with what the ``needed`` matrices take."""
        has_scores = needed.outer or needed.hessian
        if self._expected is not None:
            expected, had = self._expected
            if had.hessian or not (needed.hessian or (has_scores and not had.outer)):
                return expected
        size = self._size if has_scores else 0
        expected = self.evidence.expected(
            self.terms, self.members, self.weights, size, needed.hessian
        )
        self._expected = expected, needed
        return expected

    def _possible(self, counts: Sequence[Tensor]) -> list[Tensor]:
        """Without the counts of impossible factors, which have some since no posterior is zero."""
        others = zip(self.terms[1:], counts[1:], strict=True)
        return [counts[0], *(count.where(kind.logs != -torch.inf, 0.0) for kind, count in others)]

    def complete_value(self, counts: Sequence[Tensor], weights: Tensor) -> Tensor:
        """The value [b] of ``complete``, alone."""
        pairs = zip(self.terms, self._possible(counts), strict=True)
        sums = [(count * kind.logs.clamp(min=-1e300)).sum(0) for kind, count in pairs]
        value = torch.stack(sums).sum(0).view(len(self.theta), -1).sum(1)
        return value if self.shares is None else value + self.shares.value(weights)

    def complete(self, counts: Sequence[Tensor], weights: Tensor, needed: Needed) -> Evaluation:
        """The log-likelihood of complete data with these ``counts``, in which agents have each
        programme with these ``weights`` [b, I, C].
        """
        of_programmes = total_of(self.terms, self._possible(counts), needed)
        of_programmes.outer = None
        total = self._of_members(of_programmes, self._population.metric_weights(self.theta))
        if self.shares is None:
            return total
        self.shares.add_to(total, weights, needed)
        if total.hessian is not None:
            declared = self.programme.tables.theta
            gradient = torch.zeros_like(declared).index_copy_(
                1, self._varying, of_programmes.gradient
            )
            total.hessian = total.hessian + self._population.bend(self.theta, gradient)
        return total

    @functools.cached_property
    def _scores(self) -> tuple[Tensor, Tensor]:
        """Each agent's score [b, I, K]; and under each programme [b, C, I, K], less that one."""
        of_factors = self.expected(Needed(outer=True)).scores
        assert of_factors is not None
        by_programme = of_factors.transpose(1, 2) @ self._embedding
        if self.shares is None:
            return by_programme[:, 0], by_programme[:, :, :0]
        if self.shares.scores is not None:
            by_programme += self.shares.scores.transpose(1, 2)
        scores = (self.posterior.mT.unsqueeze(3) * by_programme).sum(1)
        return scores, by_programme.sub_(scores.unsqueeze(1))

    def evaluation(self, needed: Needed) -> Evaluation:
        expected = self.expected(needed)
        total = self.complete(expected.counts, self.weights, needed)
        total.value = (self.agent_weight * self._agent_terms).sum(1)
        total.latent = True
        if not (needed.outer or needed.hessian):
            return total
        scores, gaps = self._scores
        total.outer = outer(self.agent_weight, scores)
        if total.hessian is not None and self.shares is not None:
            total.hessian = total.hessian + outer(self.weights.mT, gaps)
        if total.hessian is not None and expected.variance is not None:
            total.hessian = total.hessian + self._embedded(expected.variance)
        return total

    def scores(self) -> Tensor:
        """Each agent's score [b, I, K], without their weight."""
        return self._scores[0]

    def agent_scores(self) -> Tensor:
        scores = self.agent_weight.unsqueeze(2) * self.scores()
        return torch.where(self._agent_terms.isnan().unsqueeze(2), torch.nan, scores)

    def record_scores(self, records: EncodedPanel) -> Tensor:
        """An agent has one term, which goes with their first record."""
        scores = self.agent_scores()
        first = records.first_record.unsqueeze(2).expand_as(scores)
        zeros = scores.new_zeros(len(scores), len(records.agent), scores.shape[2])
        return zeros.scatter_add_(1, first, scores)
