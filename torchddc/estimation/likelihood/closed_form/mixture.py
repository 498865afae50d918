"""The likelihood of a mixture over types, with exact derivatives."""

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.estimation.likelihood.closed_form.counts import Lineariser, choice_terms, counted
from torchddc.estimation.likelihood.mixture import first_design, mix, outer, share_terms
from torchddc.estimation.likelihood.move_terms import MoveTerms, increments_wall
from torchddc.estimation.likelihood.outcomes import beyond_choices
from torchddc.estimation.problem import Problem
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.optimizer import Evaluation, Needed
from torchddc.solution.closed_form.analytic import Linearisation


def by_record(
    local: Linearisation, records: EncodedPanel, members: int, moves: MoveTerms | None = None
) -> tuple[Tensor, Tensor]:
    """Each record's log-likelihood [B types, R] and its score [B types, R, K0]."""
    table = torch.cat([local.log_ccp.unsqueeze(2), local.score], 2).flatten(0, 1).permute(2, 0, 1)
    slot = records.slot.expand(members, -1).repeat_interleave(len(table) // members, 0)
    found = table.contiguous().gather(1, slot.unsqueeze(2).expand(-1, -1, table.shape[2]))
    terms, scores = torch.where(local.solved.unsqueeze(1), found[..., 0], torch.nan), found[..., 1:]
    if moves is None:
        return terms, scores
    move_terms, move_scores = moves.by_record()
    return terms + move_terms, scores + move_scores


def posterior_tally(records: EncodedPanel, posterior: Tensor, kind: Tensor, kinds: int) -> Tensor:
    """The number [kinds, B types] of records of each ``kind`` [P, R] that each type should have."""
    weight = (records.agent_weight.unsqueeze(2) * posterior).mT.index_select(2, records.agent)
    if records.present is not None:
        weight = weight * records.present.unsqueeze(1)
    counts = weight.new_zeros(*weight.shape[:2], kinds)
    return (
        counts.scatter_add(2, kind.unsqueeze(1).expand_as(weight), weight)
        .flatten(0, 1)
        .T.contiguous()
    )


def posterior_counts(records: EncodedPanel, posterior: Tensor) -> Tensor:
    """The counts [A, n, B types] that each type is expected to have."""
    counts = posterior_tally(records, posterior, records.slot, records.choices * records.rows)
    return counts.view(records.choices, records.rows, -1)


class Posterior:
    """Each agent's posterior type [B, I, types] under the choice probabilities in ``local``.

    ``terms`` [B, I] is each agent's weighted log-likelihood, with that of any ``moves``.
    """

    def __init__(
        self,
        spec: Specification,
        theta: Tensor,
        records: EncodedPanel,
        local: Linearisation,
        moves: MoveTerms | None = None,
    ) -> None:
        self._spec, self._types, self._design = spec, spec.population, first_design(spec, records)
        table = (
            torch.where(local.solved, local.log_ccp, torch.nan)
            .flatten(0, 1)
            .T.unflatten(0, (len(theta), -1))
        )
        logs = table.contiguous().gather(2, records.slot.unsqueeze(1).expand(*table.shape[:2], -1))
        if moves is not None:
            logs = logs + moves.by_record()[0].view_as(logs)
        if records.present is not None:
            logs = torch.where(records.present.unsqueeze(1), logs, 0.0)
        joint = logs.new_zeros(*logs.shape[:2], records.agents).scatter_add_(
            2, records.agent.expand_as(logs), logs
        )
        joint = joint.mT + self._types.log_shares(theta, self._design)
        self.terms = records.agent_weight * joint.logsumexp(2)
        posterior = joint.softmax(2).nan_to_num().clamp(min=1e-200)
        self.weights = records.agent_weight.unsqueeze(2) * posterior
        self._counts, self._moves = posterior_counts(records, posterior), moves
        if moves is not None:
            counts = posterior_tally(records, posterior, moves.kind, len(moves.logs) + 1)[:-1]
            self._move_counts = counts.where(moves.logs > -torch.inf, 0.0)

    def _share_part(self, theta: Tensor) -> Tensor:
        return (self.weights * self._types.log_shares(theta, self._design)).sum((1, 2))

    def expected(self, theta: Tensor, local: Linearisation) -> Tensor:
        """The log-likelihood [B] of choices and types, averaged over this posterior."""
        return counted(self._counts, local.log_ccp).view(len(theta), -1).sum(1) + self._share_part(
            theta
        )

    def expected_terms(self, theta: Tensor, local: Linearisation, needed: Needed) -> Evaluation:
        """``expected`` with its derivatives."""
        spec, embedding = self._spec, self._spec.population.embedding(theta)
        known = choice_terms(local, self._counts, Needed(True, all(needed), needed.hessian))
        if self._moves is not None:
            known = self._moves.add_to(
                known, self._move_counts, Needed(True, False, needed.hessian)
            )

        def embedded(matrix: Tensor | None, weights: Tensor | float = 1.0) -> Tensor:
            assert matrix is not None
            by_programme = weights * matrix.unflatten(0, (len(theta), -1))
            return (embedding.mT @ by_programme @ embedding).sum(1)

        weights = spec.population.metric_weights(theta).view(-1, 1, 1)
        scores, shares, metric = share_terms(spec, theta, self._design, self.weights.sum(2))
        # Where a type's prior is far below its posterior, the prior's information alone would
        # send the step so far that another type dies. The two agree at a maximum.
        cautious = (shares + outer(self.weights, scores)) / 2
        gradient = (known.gradient.reshape(len(theta), 1, -1) @ embedding.flatten(1, 2))[:, 0]
        bend = spec.population.bend(theta, known.gradient) if needed.hessian else 0.0
        return Evaluation(
            self._share_part(theta) + known.value.view(len(theta), -1).sum(1),
            gradient + (self.weights.unsqueeze(3) * scores).sum((1, 2)),
            information=embedded(known.information) + cautious,
            hessian=embedded(known.hessian) + bend - shares if needed.hessian else None,
            metric=embedded(known.metric, weights) + metric,
            ruled_out=None if known.ruled_out is None else embedded(known.ruled_out, weights),
        )


class MixtureLikelihood:
    """The likelihood of a model with latent types.

    Its information is that of data with known types, so scoring steps move as EM does. The Hessian
    adds the variance of the scores over each agent's posterior.
    """

    def __init__(self, problem: Problem, full: bool = False) -> None:
        self.problem, self._types, self._full = problem, problem.spec.population.count, full
        count, points = len(problem.sample) * self._types, problem.records.points
        self._linearise = Lineariser(
            problem.spec, problem.mover_by_programme, None, count, points=points
        )
        self._focus(len(problem.sample), problem.records)

    def _focus(self, count: int, records: EncodedPanel) -> None:
        self._count, self._records = count, records
        self._moves = beyond_choices(self.problem.spec, records, self._full)

    def release(self) -> None:
        """It keeps no solution."""

    def solution(self, theta: Tensor) -> Linearisation:
        """Each type's model, solved at every member's ``theta``."""
        programmes = self.problem.spec.population.programmes(theta)
        return self._linearise(programmes, torch.arange(len(programmes), device=theta.device))

    def __call__(self, theta: Tensor, members: Tensor, needed: Needed) -> Evaluation:
        if len(members) != self._count:
            self._focus(len(members), self.problem.records.select(members))
        spec, records = self.problem.spec, self._records
        places = members.unsqueeze(1) * self._types + torch.arange(
            self._types, device=members.device
        )
        local = self._linearise(spec.population.programmes(theta), places.flatten())
        moves = MoveTerms(self._moves, local.live.mover, local.theta) if self._moves else None
        posterior = Posterior(spec, theta, records, local, moves)
        found = posterior.expected_terms(theta, local, needed)
        found.value, found.latent = posterior.terms.sum(1), True
        found.wall = increments_wall(spec, theta) if self._full else None
        if needed.outer or needed.hessian:
            mixed = mix(spec, theta, records, *by_record(local, records, len(theta), moves))
            scores = mixed.scores
            found.outer = outer(posterior.weights.sum(2), scores)
            if found.hessian is not None:
                found.hessian = found.hessian + outer(
                    posterior.weights, mixed.by_type - scores.unsqueeze(2)
                )
        return found
