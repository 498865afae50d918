"""The histories that agree with records which hide some of the state, listed on the host.

An agent takes one *step* for each period from their first record to their last, and one more if the
panel says whether they ended then. At each step a *support* lists the choices and cells that they
may be in: those that agree with the record, and that the last support can lead to. A *link* holds
the moves from one support to the next. Agents with like records share their supports and links, so
the trellis is small however long the panel is.
"""

import weakref
from typing import NamedTuple

import numpy as np
import torch

from torchddc.data.endings import fates
from torchddc.data.hidden import agreeing, kind_of_code, state_codes
from torchddc.data.records import EncodedPanel
from torchddc.estimation.likelihood.move_list import END, SURVIVAL, MoveList, move_keys
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.distinct import distinct, numbered
from torchddc.numerics.memory import require
from torchddc.numerics.tensors import CPU
from torchddc.transitions.graph import Graph, ranges

Array = np.ndarray

# What a step shows, if it has no record: nothing, or what followed the last record. The last of
# these stands for a record after the end. The patterns of records are numbered after them.
GAP, ENDS, SURVIVES, IMPOSSIBLE, FIRST_PATTERN = range(5)
# The slot of the one node that comes before an agent's first step, and after their end.
NO_SLOT = -1
# The pairs of a cell and a first record that are compared at once.
AT_ONCE = 2**24


class Openings(NamedTuple):
    """The first records that leave their state open, each with every cell that agrees with it.

    Attributes:
        pattern: A number [F] that is the same for the cells of one record.
        cell: [F].
    """

    pattern: Array
    cell: Array


class Trellis(NamedTuple):
    """The steps of I agents in each of P samples, and the L links that they take.

    Attributes:
        link: The link [P, I, S] into each step, or -1 after the agent's last.
        record: The record [P, I, S] of each step, or -1.
        support: The support [L] to which each link leads.
        first_row: Where each link's rows begin [L]. It has one for each node that it leaves.
        row_begins: Where each row's edges begin [rows + 1].
        head: The node [E] to which each edge leads, counted within its support.
        move: Its factor [E]: a place among the ``moves``, then among the ``openings``, or -1.
        node_begins: Where each support's nodes begin [supports + 1].
        slot: Each node's place in an array [A N], or NO_SLOT.
        moves: The distinct ones.
        openings: The first states that are not certain.
    """

    link: Array
    record: Array
    support: Array
    first_row: Array
    row_begins: Array
    head: Array
    move: Array
    node_begins: Array
    slot: Array
    moves: MoveList
    openings: Openings


class _Edges(NamedTuple):
    """The edges [E] of some new links.

    Attributes:
        link: Which of them each is in.
        tail: The node that it leaves, counted within its support.
        slot: The one that it leads to.
        move: The key of its move. Below zero it is -1, or -2 less a place among the openings.
    """

    link: Array
    tail: Array
    slot: Array
    move: Array


def _numbered(key: Array) -> tuple[Array, Array]:
    """The distinct values of ``key``, and each entry's place among them."""
    values, places = distinct(torch.from_numpy(np.ascontiguousarray(key, np.int64)))
    return values.numpy(), places.numpy()


class _Patterns:
    """The D distinct things that steps show.

    Attributes:
        of_record: Each record's [P, R].
        period: [D].
        choice: [D].
        codes: What was recorded of each variable [D], or NaN.
    """

    def __init__(self, spec: Specification, records: EncodedPanel) -> None:
        assert records.partial is not None
        cell_codes = state_codes(spec, records.partial)
        period = records.period.clamp(0, (spec.space.horizon or 1) - 1).expand_as(records.choice)
        kinds = [kind_of_code(c.flatten(), cell_codes[n]) for n, c in records.partial.items()]
        number, example = numbered([period.flatten(), records.choice.flatten(), *kinds])

        def by_pattern(column: torch.Tensor, otherwise: float) -> Array:
            shown = column.flatten()[example].cpu().numpy()
            return np.concatenate([np.full(FIRST_PATTERN, otherwise, shown.dtype), shown])

        self.of_record = number.view_as(records.choice).cpu().numpy() + FIRST_PATTERN
        self.period = by_pattern(period, 0)
        self.choice = by_pattern(records.choice, 0)
        self.codes = {name: by_pattern(code, np.nan) for name, code in records.partial.items()}
        self.cell_codes = {name: code.cpu() for name, code in cell_codes.items()}

    def agree(self, pattern: Array, cell: Array) -> Array:
        """Whether each ``cell`` [n] agrees with what its ``pattern`` [n] shows of the state."""
        agrees = np.ones(len(cell), bool)
        for name, codes in self.codes.items():
            shown = codes[pattern]
            agrees &= (self.cell_codes[name].numpy()[cell] == shown) | np.isnan(shown)
        return agrees


def _steps(spec: Specification, records: EncodedPanel, patterns: _Patterns) -> tuple[Array, Array]:
    """The pattern and the record [P, I, S] of each step, or -1."""
    table = records.timetable(spec.space).cpu().numpy()
    counted = records.counted.cpu().numpy()
    samples = max(len(counted), len(patterns.of_record))
    sample = np.arange(samples).reshape(-1, 1, 1)

    def at(column: Array, record: Array) -> Array:
        return column.take(record + sample % len(column) * column.shape[1], mode="clip")

    seen = at(counted, table) & (table >= 0)
    first = seen.argmax(2)[..., None]
    end = seen.shape[2] - seen[..., ::-1].argmax(2)[..., None]
    length = np.where(seen.any(2, keepdims=True), end - first, 0)
    step = np.arange(length.max() + 1)
    record = np.pad(np.where(seen, table, -1), [(0, 0), (0, 0), (0, 1)], constant_values=-1)
    if first.any():
        record = np.take_along_axis(record, np.minimum(first + step, seen.shape[2]), 2)
    record = record[..., : len(step)]
    has_record = record >= 0
    pattern = np.where(has_record, at(patterns.of_record, record), np.where(step < length, GAP, -1))
    if spec.alive is not None and "ended" in records.outcomes:
        has_future = has_record
        if spec.space.horizon is not None:
            has_future = has_record & (first + step + 1 < spec.space.horizon)
        ends = np.roll(at(records.ends.cpu().numpy(), record) & has_future, 1, 2)
        survives = np.roll(at(records.survives.cpu().numpy(), record) & has_future, 1, 2)
        pattern[survives & (step == length)] = SURVIVES
        pattern[ends & (step == length)] = ENDS
        pattern[ends & (step < length)] = IMPOSSIBLE
    return pattern, record


class _Builder:
    """Adds the links that each step needs, unless an earlier one has."""

    def __init__(self, spec: Specification, graph: Graph, patterns: _Patterns) -> None:
        self._spec = spec
        self._graph = graph
        self._patterns = patterns
        self._cells = spec.space.cells
        self._alive = np.ones(self._cells, bool) if spec.alive is None else spec.alive.cpu().numpy()
        available = True if spec.available is None else spec.available.cpu().numpy()
        self._allowed = np.broadcast_to(available & self._alive, graph.entry.shape)
        self._links: dict[int, int] = {}  # by the last support and the pattern
        self._supports = {np.array([NO_SLOT]).tobytes(): 0}  # by their slots
        self.slot = np.array([NO_SLOT])
        self.node_begins = np.array([0, 1])
        self.support = np.zeros(0, np.int64)
        self.rows: list[Array] = []  # for each link, how many it has
        self.degrees: list[Array] = []
        self.heads: list[Array] = []
        self.moves: list[Array] = []
        self.openings = Openings(np.zeros(0, np.int64), np.zeros(0, np.int64))

    def _agreeing_cells(self, pattern: Array) -> tuple[Array, Array]:
        """Each of these patterns [n] with each cell of its period that agrees and has not ended."""
        patterns = self._patterns
        places = []
        cells = []
        for period in np.unique(patterns.period[pattern]).tolist():
            span = self._spec.space.span(period)
            of_period = np.flatnonzero(patterns.period[pattern] == period)
            size = 1 + AT_ONCE // (span.stop - span.start)
            for some in np.split(of_period, range(size, len(of_period), size)):
                shown = {n: torch.from_numpy(c[pattern[some]]) for n, c in patterns.codes.items()}
                alive = torch.from_numpy(self._alive[span]).unsqueeze(1).expand(-1, len(some))
                place, cell = (
                    (alive & agreeing(patterns.cell_codes, span, shown)).T.numpy().nonzero()
                )
                places.append(some[place])
                cells.append(cell + span.start)
        return np.concatenate(places), np.concatenate(cells)

    def _opening_edges(self, pattern: Array) -> _Edges:
        """A first state that its record settles needs no chance among the initial states."""
        link, cell = self._agreeing_cells(pattern)
        is_open = np.bincount(link)[link] > 1
        if not self._spec.stationary:
            can_start = np.ones(self._cells, bool)
            initial = self._spec.initial.detach().cpu().numpy()
            can_start[: len(initial)] = initial > 0
            link, cell, is_open = (a[can_start[cell] | ~is_open] for a in (link, cell, is_open))
        self.openings = Openings(link[is_open], cell[is_open])
        move = np.where(is_open, -1 - is_open.cumsum(), -1)
        choice = self._patterns.choice[pattern[link]]
        kept = self._allowed[choice, cell]
        return _Edges(link[kept], 0 * link[kept], (choice * self._cells + cell)[kept], move[kept])

    def _final_edges(self, link: Array, tail: Array, slot: Array, pattern: Array) -> _Edges:
        """The edges from these nodes [n] to the end or to survival, as each ``pattern`` says."""
        can_end, can_go_on = (fate.flatten().cpu().numpy()[slot] for fate in fates(self._spec))
        kept = np.where(pattern == ENDS, can_end, can_go_on)
        if self._spec.dynamics.parametric and self._spec.law is None:
            kept[:] = True  # other parameters may allow what the default ones do not
        move = move_keys(slot, self._cells + np.where(pattern == ENDS, END, SURVIVAL), self._cells)
        return _Edges(link[kept], tail[kept], np.full(kept.sum(), NO_SLOT), move[kept])

    def _moving_edges(self, link: Array, tail: Array, slot: Array, pattern: Array) -> _Edges:
        """The edges from these nodes [n] to the choices and cells that each ``pattern`` allows."""
        slots, number = _numbered(slot)
        paths = self._graph.paths(slots)
        # Several paths may lead to one cell, and are one move.
        origin, target = np.divmod(
            _numbered(paths.origin * self._cells + paths.target)[0], self._cells
        )
        counts = np.bincount(origin, minlength=len(slots))
        remedy = "Use fewer states, or record more of them."
        require(100.0 * counts[number].sum(), CPU, "Following the unobserved states", remedy)
        node, successor = ranges((counts.cumsum() - counts)[number], counts[number])
        cell = target[successor]
        agrees = np.flatnonzero(self._patterns.agree(pattern[node], cell))
        node = node[agrees]
        cell = cell[agrees]
        # In a gap, any choice may have been taken.
        options = np.where(pattern[node] == GAP, len(self._allowed), 1)
        edge, choice = ranges(self._patterns.choice[pattern[node]], options)
        kept = self._allowed[choice, cell[edge]]
        node = node[edge[kept]]
        cell = cell[edge[kept]]
        move = move_keys(slot[node], cell, self._cells)
        return _Edges(link[node], tail[node], choice[kept] * self._cells + cell, move)

    def _edges(self, support: Array, pattern: Array) -> _Edges:
        begins = self.node_begins[support]
        link, node = ranges(begins, self.node_begins[support + 1] - begins)
        nodes = link, node - begins[link], self.slot[node], pattern[link]
        is_final = (pattern[link] == ENDS) | (pattern[link] == SURVIVES)
        is_moving = ~is_final & (pattern[link] != IMPOSSIBLE)
        edges = self._moving_edges(*(column[is_moving] for column in nodes))
        if not is_final.any():
            return edges
        final = self._final_edges(*(column[is_final] for column in nodes))
        return _Edges(*map(np.concatenate, zip(edges, final, strict=True)))

    def _add_supports(self, slots: Array, sizes: Array) -> None:
        """Number the supports of some new links, whose ``slots`` follow each other."""
        supports = []
        new = []
        text = slots.astype(np.int64).tobytes()
        ends = sizes.cumsum()
        for begin, end in zip((8 * (ends - sizes)).tolist(), (8 * ends).tolist(), strict=True):
            count = len(self._supports)
            supports.append(self._supports.setdefault(text[begin:end], count))
            new.append(supports[-1] == count)
        is_new = np.array(new, bool)
        self.support = np.concatenate([self.support, supports])
        self.slot = np.concatenate([self.slot, slots[np.repeat(is_new, sizes)]])
        self.node_begins = np.append(
            self.node_begins, self.node_begins[-1] + sizes[is_new].cumsum()
        )

    def _add(self, edges: _Edges, tails: Array) -> None:
        """Add links that leave so many ``tails`` [n] each."""
        width = self._allowed.size + 1
        nodes, node = _numbered(edges.link * width + edges.slot + 1)
        sizes = np.bincount(nodes // width, minlength=len(tails))
        self._add_supports(nodes % width - 1, sizes)
        row = (tails.cumsum() - tails)[edges.link] + edges.tail
        order = np.argsort(row, kind="stable")
        self.rows.append(tails)
        self.degrees.append(np.bincount(row, minlength=tails.sum()))
        self.heads.append((node - (sizes.cumsum() - sizes)[edges.link])[order])
        self.moves.append(edges.move[order])

    def first_links(self, pattern: Array) -> Array:
        """The link into the first step of agents whose first records have this ``pattern`` [n]."""
        patterns, link = _numbered(pattern)
        self._add(self._opening_edges(patterns), np.ones(len(patterns), np.int64))
        return link

    def next_links(self, last: Array, pattern: Array) -> Array:
        """The link that follows the ``last`` one [n], into a step with this ``pattern`` [n]."""
        count = len(self._patterns.choice)
        keys, number = _numbered(self.support[last] * count + pattern)
        links = np.array([self._links.get(key, -1) for key in keys.tolist()])
        if len(new := np.flatnonzero(links < 0)):
            links[new] = len(self.support) + np.arange(len(new))
            self._links.update(zip(keys[new].tolist(), links[new].tolist(), strict=True))
            support, pattern = np.divmod(keys[new], count)
            tails = self.node_begins[support + 1] - self.node_begins[support]
            self._add(self._edges(support, pattern), tails)
        return links[number]


def _build(spec: Specification, records: EncodedPanel, graph: Graph) -> Trellis:
    patterns = _Patterns(spec, records)
    pattern, record = _steps(spec, records, patterns)
    by_step = np.ascontiguousarray(pattern.reshape(-1, pattern.shape[2]).T)
    builder = _Builder(spec, graph, patterns)
    link = np.full(by_step.shape, -1, np.int32)
    agents = np.flatnonzero(by_step[0] >= 0)
    link[0, agents] = builder.first_links(by_step[0, agents])
    for step in range(1, len(by_step)):
        agents = agents[by_step[step, agents] >= 0]
        if len(agents):
            link[step, agents] = builder.next_links(link[step - 1, agents], by_step[step, agents])
    keys = np.concatenate(builder.moves)
    distinct_keys, number = _numbered(keys[keys >= 0])
    move = np.where(keys == -1, -1, len(distinct_keys) - 2 - keys)
    move[keys >= 0] = number
    rows = np.concatenate(builder.rows)
    return Trellis(
        np.ascontiguousarray(link.T).reshape(pattern.shape),
        record,
        builder.support,
        rows.cumsum() - rows,
        np.concatenate([[0], *builder.degrees]).cumsum(),
        np.concatenate(builder.heads),
        move,
        builder.node_begins,
        builder.slot,
        MoveList(spec, torch.from_numpy(distinct_keys).to(spec.device)),
        builder.openings,
    )


_BUILT: weakref.WeakKeyDictionary[EncodedPanel, tuple[Graph, Trellis]] = weakref.WeakKeyDictionary()


def trellis_of(spec: Specification, records: EncodedPanel, graph: Graph) -> Trellis:
    """The trellis of some ``records`` on a ``graph``. It is kept for as long as they are."""
    if records not in _BUILT or _BUILT[records][0] is not graph:
        _BUILT[records] = graph, _build(spec, records, graph)
    return _BUILT[records][1]
