"""The evidence of records that hide some of the state: sums over the histories of a trellis.

A pass back in time gives the log probability of the rest of an agent's records from each node, and
so each edge's share of what follows its node. A pass forward gives the posterior of every edge. The
expected counts of the factors then give the gradient (Fisher's identity), and the variance of the
score over the histories completes the Hessian (Louis 1982). All sums are taken in logarithms, so
no history is lost, however unlikely it is for a while.
"""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel, variables_at
from torchddc.estimation.likelihood.closed_form.evidence import Evidence, Expected
from torchddc.estimation.likelihood.closed_form.factors import (
    Choices,
    Factors,
    MovesOnGraph,
    Outcomes,
    Terms,
    few_cells,
)
from torchddc.estimation.likelihood.closed_form.first_states import FirstStates
from torchddc.estimation.likelihood.closed_form.histories import Histories, Passes
from torchddc.estimation.likelihood.closed_form.trellis import NO_SLOT, Trellis, trellis_of
from torchddc.estimation.likelihood.outcomes import OutcomeValues, recorded_outcomes
from torchddc.kernels.histories import Links
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.compiled import aligned, array, in_parallel, in_whole_vectors, serves
from torchddc.transitions.graph import Graph, ranges

if TYPE_CHECKING:
    from torchddc.kernels.smoother import Room

# A programme's agents are cut into pieces of at least so many steps, and at most so many pieces.
PIECE, PIECES = 20_000, 4


def _outcomes(
    spec: Specification, records: EncodedPanel, trellis: Trellis
) -> tuple[Outcomes, np.ndarray] | None:
    """A factor for each record that has an outcome, and each node of its support; and the first
    such factor of each step [P, I, S], or -1.
    """
    if not (values := recorded_outcomes(spec, records)):
        return None
    samples = len(trellis.record)
    is_missing = torch.stack(torch.broadcast_tensors(*values.values())).isnan()
    has_one = (~is_missing.all(0)).expand(samples, -1).cpu().numpy()
    sample, agent, step = (trellis.record >= 0).nonzero()
    kept = has_one[sample, trellis.record[sample, agent, step]]
    sample, agent, step = sample[kept], agent[kept], step[kept]
    support = trellis.support[trellis.link[sample, agent, step]]
    begins = trellis.node_begins[support]
    sizes = trellis.node_begins[support + 1] - begins
    totals = np.bincount(sample, sizes, samples).astype(np.int64)
    if not totals.any():
        return None
    # Each sample's factors fill a row of their own.
    first = sizes.cumsum() - sizes - (totals.cumsum() - totals)[sample]
    owner, node = ranges(begins, sizes)
    place = sample[owner], first[owner] + node - begins[owner]
    slot = np.full((samples, totals.max()), trellis.slot[node[0]])
    record = np.full(slot.shape, -1)
    slot[place] = trellis.slot[node]
    record[place] = trellis.record[sample, agent, step][owner]
    slots = torch.from_numpy(slot).to(spec.device)
    rows = torch.from_numpy(record).to(spec.device)
    values = {
        name: column.expand(samples, -1).gather(1, rows.clamp(min=0)).where(rows >= 0, torch.nan)
        for name, column in values.items()
    }
    x = variables_at(spec.space, slots % records.cells)
    firsts = np.full(trellis.record.shape, -1)
    firsts[sample, agent, step] = first
    return Outcomes(OutcomeValues(spec, x, slots // records.cells, values)), firsts


class Smoother(Evidence):
    """The evidence of ``records`` with hidden states, whose moves lie on a ``graph``.

    ``sample`` [B] is each member's. The moves always count, since they tell what is hidden.
    """

    is_hidden = True

    def __init__(
        self, spec: Specification, records: EncodedPanel, sample: Tensor, graph: Graph
    ) -> None:
        trellis = trellis_of(spec, records, graph)
        has_slot = trellis.slot != NO_SLOT
        is_used = np.zeros(records.cells, bool)
        is_used[trellis.slot[has_slot] % records.cells] = True
        choices = Choices(
            records.choices, records.cells, few_cells(torch.from_numpy(is_used).to(spec.device))
        )
        moves = MovesOnGraph(trellis.moves, graph, are_counts_expected=True)
        factors: list[Factors] = [choices, moves]
        if len(trellis.openings.cell):
            factors.append(FirstStates(spec, trellis.openings))
        outcomes = _outcomes(spec, records, trellis)
        super().__init__(factors if outcomes is None else [*factors, outcomes[0]])

        slots = torch.from_numpy(np.where(has_slot, trellis.slot, 0)).to(spec.device)
        node_factor = np.where(has_slot, choices.number(slots).cpu().numpy(), self.nothing)
        openings = moves.count + np.arange(len(trellis.openings.cell))
        by_move = choices.count + np.concatenate([moves.factor.cpu().numpy(), openings])
        edge_factor = np.append(by_move, self.nothing)[trellis.move]
        first_outcome = np.full(trellis.link.shape, -1, np.int64)
        if outcomes is not None:
            first_outcome = np.where(outcomes[1] < 0, -1, outcomes[1] + self.firsts[-2])
        self._links = Links(
            trellis.link,
            first_outcome,
            trellis.support,
            trellis.first_row,
            trellis.row_begins,
            trellis.head.astype(np.uint32),
            edge_factor.astype(np.uint32),
            trellis.node_begins,
            node_factor.astype(np.uint32),
        )
        self._sample = sample
        self._types = spec.population.count

    def _tables(self, terms: Sequence[Terms], members: int, size: int) -> tuple[Tensor, Tensor]:
        """The factors' logarithms [b, C, factors] and their scores [b, C, factors, W]."""
        logs = terms[0].logs.new_zeros(members, self._types, self.nothing + 1)
        self._write_logs(terms, logs.permute(2, 0, 1))
        scores = logs.new_zeros(*logs.shape, in_whole_vectors(size))
        if size:
            self._write_scores(terms, scores[..., :size].permute(2, 3, 0, 1))
        return logs, scores

    @functools.cached_property
    def _histories(self) -> Histories:
        return Histories(self._links, self._sample, self.nothing)

    @functools.cached_property
    def _longest(self) -> tuple[int, int]:
        """The most nodes and the most edges that one agent has."""
        links = self._links
        nodes = np.append(np.diff(links.node_begins)[links.support], 0)
        edges = np.append(np.diff(links.row_begins[np.append(links.first_row, -1)]), 0)
        return int(nodes[links.link].sum(2).max()) + 1, int(edges[links.link].sum(2).max())

    def _room(self, width: int) -> "Room":
        from torchddc.kernels.smoother import Room

        nodes, edges = self._longest
        begins = np.empty((2, self._links.link.shape[2] + 2), np.int64)
        return Room(
            begins, np.empty(nodes), np.empty(nodes), np.empty(edges), aligned(nodes + 1, width)
        )

    def _compiled(
        self, logs: Tensor, scores: Tensor, members: Tensor, weights: Tensor | None, size: int
    ) -> Passes:
        from torchddc.kernels import smoother

        _, agents, steps = self._links.link.shape
        programmes = len(members) * self._types
        width = scores.shape[3]
        # The pieces do not depend on the number of threads, so neither do the sums.
        pieces = max(1, min(PIECES // programmes, agents * steps // PIECE))
        out = smoother.Results(
            np.zeros((len(members), agents, self._types)),
            np.zeros((programmes * pieces, 0 if weights is None else self.nothing + 1)),
            aligned(len(members), agents, self._types, width, zeros=True),
            aligned(programmes * pieces, size, width, zeros=True),
        )
        factors = smoother.Factors(
            array(logs), array(scores), array(self._sample[members], np.int64)
        )
        given = np.zeros((0, 0, 0)) if weights is None else array(weights)

        def work(begin: int, end: int) -> None:
            smoother.smooth(self._links, factors, given, out, self._room(width), pieces, begin, end)

        in_parallel(work, programmes * pieces, 1 + 2000 // (agents * steps))
        counts, variance = (
            torch.from_numpy(part).unflatten(0, (programmes, pieces)).sum(1)
            for part in (out.counts, out.variance)
        )
        lower = variance[..., :size].tril()
        return Passes(
            torch.from_numpy(out.levels),
            counts.T,
            torch.from_numpy(out.scores),
            lower + lower.tril(-1).mT,
        )

    def _passes(
        self,
        terms: Sequence[Terms],
        members: Tensor,
        weights: Tensor | None,
        size: int,
        twice: bool,
    ) -> Passes:
        logs, scores = self._tables(terms, len(members), size)
        if serves(logs):
            return self._compiled(logs, scores, members, weights, size if twice else 0)
        return self._histories.passes(logs, scores[..., :size], members, weights, twice)

    def levels(self, terms: Sequence[Terms], members: Tensor) -> Tensor:
        return self._passes(terms, members, None, 0, False).levels

    def expected(
        self, terms: Sequence[Terms], members: Tensor, weights: Tensor, size: int, twice: bool
    ) -> Expected:
        passes = self._passes(terms, members, weights, size, twice)
        return Expected(
            self._by_kind(passes.counts),
            passes.levels,
            passes.scores[..., :size] if size else None,
            passes.variance if twice else None,
        )
