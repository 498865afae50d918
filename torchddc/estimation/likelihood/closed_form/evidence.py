"""The third stage of the likelihood: how often each factor occurs in each agent's records.

There are b members, each with I agents and C programmes, so M = b C in all. Factors have slopes in
K parameters. Here the records show every state; ``smoother.py`` serves those that hide some.
"""

import abc
import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.estimation.likelihood.closed_form.factors import (
    Factors,
    RecordedChoices,
    RecordedFactors,
    RecordedMoves,
    RecordedMovesOnGraph,
    RecordedOutcomes,
    References,
    Terms,
)
from torchddc.estimation.likelihood.closed_form.normal_densities import NormalMoves, NormalOutcome
from torchddc.estimation.likelihood.closed_form.record_sums import RecordSums
from torchddc.estimation.likelihood.move_list import graph_for
from torchddc.estimation.likelihood.moves import RealValuedMoves, moves_of
from torchddc.estimation.likelihood.outcomes import OutcomeValues, recorded_outcomes
from torchddc.model.compiled.specification import Specification
from torchddc.model.compiled.tracing import is_plain, is_unchanging
from torchddc.numerics.compiled import in_whole_vectors
from torchddc.transitions.mover import Mover


class Expected(NamedTuple):
    """What the records imply, given a weight for each agent under each programme.

    Attributes:
        counts: For each kind of factors, their expected weighted number [Q, M].
        levels: Each agent's log-likelihood [b, I, C], if it came with the rest.
        scores: The derivatives [b, I, C, K] of those, if they were wanted.
        variance: The weighted variance [M, K, K] of the scores over the hidden states, if it was
            wanted and any are hidden.
    """

    counts: Sequence[Tensor]
    levels: Tensor | None = None
    scores: Tensor | None = None
    variance: Tensor | None = None


class Evidence(abc.ABC):
    """The ``factors`` of some records.

    All factors are numbered in one list, which ends with one whose logarithm is zero.
    """

    is_hidden: bool

    def __init__(self, factors: Sequence[Factors]) -> None:
        self.factors = factors
        self.firsts = [0, *itertools.accumulate(kind.count for kind in factors)]
        self.nothing = self.firsts[-1]

    @abc.abstractmethod
    def levels(self, terms: Sequence[Terms], members: Tensor) -> Tensor:
        """Each agent's log-likelihood [b, I, C] under each programme of some ``members`` [b]."""

    @abc.abstractmethod
    def expected(
        self, terms: Sequence[Terms], members: Tensor, weights: Tensor, size: int, twice: bool
    ) -> Expected:
        """What follows from ``weights`` [b, I, C]. It has the scores if their ``size`` K is not 0,
        and their variance if ``twice``.
        """

    def _write_logs(self, terms: Sequence[Terms], out: Tensor) -> None:
        """Fill ``out`` [factors, b, C], which is zero before."""
        for first, kind in zip(self.firsts, terms, strict=False):
            out[first : first + len(kind.logs)] = kind.logs.unflatten(1, out.shape[1:])

    def _write_scores(self, terms: Sequence[Terms], out: Tensor) -> None:
        """Fill ``out`` [factors, K, b, C], which is zero before."""
        for (first, end), kind in zip(itertools.pairwise(self.firsts), terms, strict=True):
            kind.write_scores(out[first:end])

    def _by_kind(self, counts: Tensor) -> list[Tensor]:
        """From ``counts`` [factors, M], those of each kind."""
        return [counts[first:end] for first, end in itertools.pairwise(self.firsts)]


def outcome_factors(spec: Specification, records: EncodedPanel) -> list[RecordedFactors]:
    """Those of all recorded outcomes that have an equation."""
    factors: list[RecordedFactors] = []
    others = recorded_outcomes(spec, records)
    # Only a fit confirms that the distinct rows stand for all states.
    if spec.outcomes is not None and records.points is None and is_unchanging():
        for name in filter(spec.outcomes.is_normal, list(others)):
            if (normal := NormalOutcome(spec, records, name, others[name])).is_precise:
                factors.append(normal)
                del others[name]
    if others:
        values = OutcomeValues(spec, records.variables(spec.space), records.choice, others)
        factors.append(RecordedOutcomes(values, records))
    return factors


def move_factors(
    spec: Specification, records: EncodedPanel, mover: Mover | None
) -> list[RecordedFactors]:
    """Those of the moves. ``mover`` is the transitions, unless they have parameters."""
    if records.points is None or spec.law is None:
        moves = moves_of(spec, records)
        has_periods = spec.space.horizon is not None and moves.listed is not None
        graph = graph_for(spec, mover) if has_periods else None
        return [RecordedMoves(moves) if graph is None else RecordedMovesOnGraph(moves, graph)]
    random = spec.law.states.markov
    counted: dict[str, RecordedFactors] = {}
    if spec.alive is None and not is_plain():
        processes = {
            name: NormalMoves(spec, records, name) for name in random if name in spec.space.real
        }
        counted = {name: process for name, process in processes.items() if process.is_precise}
    if counted and len(counted) == len(random):
        return list(counted.values())
    return [*counted.values(), RecordedMoves(RealValuedMoves(spec, records, list(counted)))]


class Recorded(Evidence):
    """The evidence of ``records`` that show every state, for some kinds of ``factors``.

    ``sample`` [B] is each member's, and each has so many ``types`` of programmes.
    """

    is_hidden = False
    factors: Sequence[RecordedFactors]

    def __init__(
        self, factors: Sequence[RecordedFactors], records: EncodedPanel, sample: Tensor, types: int
    ) -> None:
        super().__init__(factors)
        self._records = records
        self._sample = sample
        self._types = types

    @functools.cached_property
    def _counts(self) -> list[Tensor]:
        return [kind.counts() for kind in self.factors]

    def counts(self, members: Tensor) -> list[Tensor]:
        """For each kind of factors, their weighted number [Q, b] for some ``members`` [b]."""
        sample = self._sample[members]
        return [
            counts.expand(-1, len(members))
            if counts.shape[1] == 1
            else counts.index_select(1, sample)
            for counts in self._counts
        ]

    @functools.cached_property
    def _sums(self) -> RecordSums:
        parts = [kind.references() for kind in self.factors]
        indices = []
        for first, kind, part in zip(self.firsts, self.factors, parts, strict=False):
            is_last = first + kind.count == self.nothing
            index = part.index + first if first else part.index
            indices.append(index if is_last else index.where(part.index < kind.count, self.nothing))
        samples = max(len(index) for index in indices)
        index = torch.cat([index.expand(samples, -1, -1) for index in indices], 2)
        if self._records.present is not None:
            index = index.where(self._records.present.unsqueeze(2), self.nothing)
        amount = None
        if any(part.amount is not None for part in parts):
            amount = torch.cat([_amounts(part).expand(len(index), -1, -1) for part in parts], 2)
        return RecordSums(index, amount, self._records.agent, self._records.agents)

    def _table(self, like: Tensor, members: int, columns: int) -> Tensor:
        """Zeros [b, factors, W], with room for so many ``columns`` in whole vectors."""
        return like.new_zeros(members, self.nothing + 1, in_whole_vectors(columns))

    def _score_table(self, terms: Sequence[Terms], members: int, size: int) -> Tensor:
        """[b, factors, W], whose first columns are the scores [C, K]."""
        table = self._table(terms[0].logs, members, self._types * size)
        by_type = table[..., : self._types * size].unflatten(2, (self._types, size))
        self._write_scores(terms, by_type.permute(1, 3, 0, 2))
        return table

    def levels(self, terms: Sequence[Terms], members: Tensor) -> Tensor:
        table = self._table(terms[0].logs, len(members), self._types)
        self._write_logs(terms, table[..., : self._types].transpose(0, 1))
        return self._sums.by_agent(table, self._sample[members], self._types)

    def scores(
        self, terms: Sequence[Terms], members: Tensor, size: int, weight: Tensor | None = None
    ) -> Tensor:
        """Each agent's scores [b, I, C, K], with any ``weight`` [P, R] on the records."""
        table = self._score_table(terms, len(members), size)
        sums = self._sums if weight is None else self._sums.weighted(weight)
        scores = sums.by_agent(table, self._sample[members], self._types * size)
        return scores.unflatten(2, (self._types, size))

    def record_scores(self, terms: Sequence[Terms], members: Tensor, size: int) -> Tensor:
        """Each record's scores [b, R, K], where agents have one programme."""
        table = self._score_table(terms, len(members), size)
        return self._sums.by_record(table[..., :size], self._sample[members])

    def expected(
        self, terms: Sequence[Terms], members: Tensor, weights: Tensor, size: int, twice: bool
    ) -> Expected:
        counts = self._sums.tally(weights, self._sample[members], self.nothing + 1)
        scores = self.scores(terms, members, size) if size else None
        return Expected(self._by_kind(counts.transpose(0, 1).flatten(1)), scores=scores)

    def outer(self, terms: Sequence[Terms], members: Tensor, size: int) -> Tensor:
        """The weighted sum [b, K, K] of the outer products of whole records' scores."""
        table = self._score_table(terms, len(members), size)
        sums, weight = self._distinct_records or (self._sums, self._records.weight)
        return sums.outer(table, self._sample[members], weight, size)

    @functools.cached_property
    def _distinct_records(self) -> tuple[RecordSums, Tensor] | None:
        """If records are many, and have only a choice and a move: each distinct move with the
        choice that it follows, and then each choice alone; and their weights [P, n].
        """
        choices, moves = self.factors[0], self.factors[-1]
        if len(self.factors) != 2 or not isinstance(choices, RecordedChoices):
            return None
        if not isinstance(moves, RecordedMovesOnGraph):
            return None
        if len(moves.slots) + choices.count > len(self._records.agent):
            return None
        followed = choices.number(moves.slots)
        alone = torch.arange(choices.count, device=followed.device)
        no_move = torch.full_like(alone, self.nothing)
        columns = torch.cat([followed, alone]), torch.cat([moves.factor + choices.count, no_move])
        index = torch.stack(columns, 1)
        unmoved = self._counts[0].index_add(0, followed, moves.move_counts, alpha=-1)
        weight = torch.cat([moves.move_counts, unmoved]).T
        return RecordSums(index.unsqueeze(0), None, torch.zeros_like(columns[0]), 1), weight


def _amounts(part: References) -> Tensor:
    return torch.ones_like(part.index, dtype=torch.float64) if part.amount is None else part.amount
