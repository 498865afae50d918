"""The kinds of factors in a likelihood, and which of them each record has.

A kind lists its Q distinct factors once. A record refers to a few of them, each with an *amount*:
its log-likelihood is the sum of the amounts times the factors' logarithms.
"""

import abc
import copy
import functools
from typing import Any, NamedTuple, Protocol, Self

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.estimation.likelihood.closed_form.choices import ChoiceTerms
from torchddc.estimation.likelihood.closed_form.decisions import Decisions, DecisionsAtPoints
from torchddc.estimation.likelihood.closed_form.programme import Programme
from torchddc.estimation.likelihood.factor_terms import FactorTerms, chance_terms
from torchddc.estimation.likelihood.move_list import MoveList, possible_logs
from torchddc.estimation.likelihood.moves import Moves, RealValuedMoves
from torchddc.estimation.likelihood.outcomes import OutcomeValues
from torchddc.model.compiled.points import Points
from torchddc.numerics.columns import looked_up
from torchddc.numerics.jets.table import Differentiated
from torchddc.numerics.optimizer import Evaluation, Needed
from torchddc.transitions.graph import Graph
from torchddc.transitions.mover import Mover

# From so many cells on, it pays to keep to those that have records.
MANY_CELLS = 2000


class Terms(Protocol):
    """The Q factors of one kind, under each of M programmes."""

    @property
    def logs(self) -> Tensor:
        """[Q, M]."""

    def write_scores(self, out: Tensor) -> None:
        """Put the derivatives of the ``logs`` into ``out`` [Q, K, ...], which is zero before."""

    def total(self, counts: Tensor, needed: Needed) -> Evaluation:
        """The log-likelihood of factors that occur so many times, ``counts`` [Q, M]."""


class References(NamedTuple):
    """The ``index`` [P, R, c] of each record's factors, which is Q for none, and their ``amount``
    [P, R, c]. Without one, each counts once.
    """

    index: Tensor  # type: ignore[assignment]
    amount: Tensor | None = None


class Factors:
    """One kind of factors, of which there are ``count``."""

    count: int

    def terms(self, programme: Programme) -> Terms:
        """The factors under each of a batch of programmes."""
        return self.after(programme.tables.call)

    def after(self, call: Differentiated[Any]) -> FactorTerms:
        """Factors that need no solution, from a ``call`` whose result has the ``mover``."""
        raise NotImplementedError

    def select(self, samples: Tensor) -> Self:
        """What gives the ``terms`` of members that have these ``samples`` [b]."""
        return self

    def is_confirmed(self, programme: Programme) -> bool:
        """Whether any shortcut in its ``terms`` gives the numbers of the model's own functions."""
        return True


class RecordedFactors(Factors, abc.ABC):
    """Factors that are known to occur, since the records show every state."""

    @abc.abstractmethod
    def references(self) -> References:
        """Those of each record."""

    @abc.abstractmethod
    def counts(self) -> Tensor:
        """How often each factor occurs in each sample, [Q, P], with the records' weights."""


def few_cells(is_used: Tensor) -> Tensor | None:
    """The cells [n] that are used, if those are few among very many [N]."""
    if len(is_used) < MANY_CELLS:
        return None
    cells = is_used.nonzero().squeeze(1)
    return cells if 0 < 2 * len(cells) < len(is_used) else None


class Choices(Factors):
    """Each of the ``choices`` in some ``cells`` [n] among all ``states``, or in all of those."""

    def __init__(self, choices: int, states: int, cells: Tensor | None) -> None:
        self.cells = cells
        self._states = states
        self.count = choices * (states if cells is None else len(cells))

    def number(self, slot: Tensor) -> Tensor:
        """The factor of each ``slot`` in an array [A N], if it has one."""
        if self.cells is None:
            return slot
        numbers = torch.arange(self.count, device=slot.device).view(-1, len(self.cells))
        table = numbers.new_zeros(len(numbers), self._states).index_copy_(1, self.cells, numbers)
        return table.take(slot)

    def terms(self, programme: Programme) -> ChoiceTerms:
        return ChoiceTerms(Decisions(programme, self.cells))


class RecordedChoices(Choices, RecordedFactors):
    """The choices in the cells that have records, or else at each record's own real values."""

    def __init__(self, records: EncodedPanel) -> None:
        self._records = records
        self._points: Points | None = records.points
        cells = None
        if records.points is None and records.cells >= MANY_CELLS:
            cells = few_cells(records.counts.sum((0, 2)) != 0)
        super().__init__(records.choices, records.rows, cells)

    def select(self, samples: Tensor) -> Self:
        chosen = copy.copy(self)
        chosen._points = self._points and self._points.select(samples)
        return chosen

    def terms(self, programme: Programme) -> ChoiceTerms:
        if self._points is None:
            return super().terms(programme)
        self._points = self._points.spread(len(programme.tables.theta))
        return ChoiceTerms(DecisionsAtPoints(programme, self._points))

    def references(self) -> References:
        return References(self.number(self._records.slot).unsqueeze(2))

    def counts(self) -> Tensor:
        counts = self._records.counts
        return (counts if self.cells is None else counts.index_select(1, self.cells)).flatten(0, 1)


class RecordedMoves(RecordedFactors):
    """The ``moves`` that follow the records, each with a factor of its own."""

    def __init__(self, moves: Moves) -> None:
        self._moves = moves
        self.count = moves.count

    def select(self, samples: Tensor) -> Self:
        return type(self)(self._moves.select(samples))

    def after(self, call: Differentiated[Any]) -> FactorTerms:
        moves = self._moves

        def mover(model: Any) -> Mover:
            # What the mover has worked out for the solver has no derivatives, so it starts anew.
            return model.mover.with_tensors(model.mover.tensors)

        if isinstance(moves, RealValuedMoves):
            return FactorTerms(call.then(lambda model, p: moves.log_probability(mover(model), p)))
        chances = call.then(lambda model, _: moves.probability(mover(model)))
        return chance_terms(chances, moves.spec.population.mixture)

    def references(self) -> References:
        return References(self._moves.kind.unsqueeze(2))

    def counts(self) -> Tensor:
        return self._moves.counts()


class MovesOnGraph(Factors):
    """Some ``moves`` on a ``graph``. Those with the same chances share a ``factor`` [Q]."""

    def __init__(self, moves: MoveList, graph: Graph, are_counts_expected: bool) -> None:
        self._are_counts_expected = are_counts_expected
        self._merged, self.factor = moves.merged(graph)
        self._graph = graph
        self.count = len(self._merged.keys)
        self._constant: tuple[Mover, Tensor] | None = None

    def _chances(self, mover: Mover) -> Tensor:
        return self._merged.probability(mover, self._graph)

    def terms(self, programme: Programme) -> FactorTerms:
        mover = programme.tables.given_mover
        if mover is None:
            return self.after(programme.tables.call)
        if self._constant is None or self._constant[0] is not mover:
            self._constant = mover, possible_logs(self._chances(mover)).detach()
        logs = self._constant[1]
        return FactorTerms(programme.tables.call.then(lambda *_: logs))

    def after(self, call: Differentiated[Any]) -> FactorTerms:
        chances = call.then(lambda model, _: self._chances(model.mover))
        return chance_terms(chances, self._are_counts_expected)


class RecordedMovesOnGraph(MovesOnGraph, RecordedFactors):
    """The same for the ``moves`` that follow the records."""

    def __init__(self, moves: Moves, graph: Graph) -> None:
        assert moves.listed is not None
        super().__init__(moves.listed, graph, moves.spec.population.mixture)
        self._kind = moves.kind
        self._moves = moves
        self.slots = moves.listed.slots

    @functools.cached_property
    def move_counts(self) -> Tensor:
        """The weighted number [Q, P] of each distinct move."""
        return self._moves.counts()

    def references(self) -> References:
        factor = torch.nn.functional.pad(self.factor, (0, 1), value=self.count)
        return References(looked_up(factor, self._kind).unsqueeze(2))

    def counts(self) -> Tensor:
        counts = self.move_counts.new_zeros(self.count, self.move_counts.shape[1])
        return counts.index_add_(0, self.factor, self.move_counts)


class Outcomes(Factors):
    """The joint density of each of some outcomes' ``values``, whatever their distributions."""

    def __init__(self, values: OutcomeValues) -> None:
        self._values = values
        self.count = values.count

    def select(self, samples: Tensor) -> Self:
        chosen = copy.copy(self)
        chosen._values = self._values.select(samples)
        return chosen

    def after(self, call: Differentiated[Any]) -> FactorTerms:
        log_density = self._values.log_density
        return FactorTerms(call.then(lambda _, theta: log_density(theta)))


class RecordedOutcomes(Outcomes, RecordedFactors):
    """One such factor for each of the ``records``."""

    def __init__(self, values: OutcomeValues, records: EncodedPanel) -> None:
        super().__init__(values)
        self._records = records

    def references(self) -> References:
        return References(
            torch.arange(self.count, device=self._records.agent.device).view(1, -1, 1)
        )

    def counts(self) -> Tensor:
        weight = self._records.weight
        return self._records.agent.new_ones(self.count, 1).double() if weight is None else weight.T
