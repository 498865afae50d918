"""The programme of a finite horizon by compiled sweeps, which take all periods in one call."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchddc.estimation.likelihood.closed_form.programme import Programme, Pull
from torchddc.estimation.likelihood.closed_form.tables import Tables
from torchddc.numerics.compiled import aligned, array, in_parallel, in_whole_vectors
from torchddc.transitions.graph import Graph, first_places, listed_chances

if TYPE_CHECKING:
    from torchddc.kernels.sweeps import Adjoints, Tangents

# Beyond so many edges for each choice and cell, products of whole matrices are faster.
MOST_EDGES_EACH = 64
# The error that confirmed values may leave in the Bellman equation, relative to their size.
RESIDUAL = 1e-9


def is_worth_sweeping(graph: Graph) -> bool:
    """Whether the kernels are faster than torch on this graph."""
    return len(graph.source) <= max(2**16, MOST_EDGES_EACH * graph.entry.size)


def _by_member(table: Tensor) -> np.ndarray:
    """From [..., B], [B, ...]."""
    return array(table.movedim(-1, 0))


def _batch_last(table: np.ndarray) -> Tensor:
    """From [B, ...], [..., B]."""
    return torch.from_numpy(table).movedim(0, -1)


class SweptProgramme(Programme):
    """The model's own solution, on the ``graph`` of its transitions."""

    def __init__(self, tables: Tables, graph: Graph) -> None:
        from torchddc.kernels.sweeps import Chain

        model = tables.model
        discount = model.discount if model.discount.ndim == 3 else model.discount.view(1, 1, -1)
        self._graph = graph
        self._members = len(tables.theta)
        self._chain = Chain(
            graph.entry,
            graph.begins,
            graph.source,
            graph.place,
            graph.periods,
            _by_member(listed_chances(model.mover.tensors)),
            _by_member(discount),
        )
        self._node_values = np.empty((self._members, len(graph.begins) - 1))
        self._adjoints: Adjoints | None = None
        super().__init__(tables)

    def _in_parallel(self, work: Callable[[int, int], None]) -> None:
        in_parallel(work, self._members, 1 + 2**15 // (len(self._graph.source) + 1))

    def _solution(self, guess: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        from torchddc.kernels import sweeps

        choices, cells = self._graph.entry.shape
        form = None if self.model.sophisticated else self.shocks.compiled_form(choices)
        by_torch = super()._solution(guess) if form is None else None
        if by_torch is not None:
            self._node_values[:, :cells] = by_torch[0].T.numpy()
        parameters = torch.broadcast_tensors(*self.shocks.parameters)
        shocks = sweeps.Shocks(
            np.array(form.nest if form else (), np.int64),
            array(torch.stack(parameters, 1)) if parameters else np.zeros((1, 0)),
            form is not None and form.is_probit,
            float(self.shocks.mean),
        )
        out = sweeps.Solution(self._node_values, *np.empty((2, self._members, choices, cells)))
        utility = _by_member(self.model.utility)

        def work(begin: int, end: int) -> None:
            room = np.empty((2, choices))
            sweeps.solve(self._chain, utility, shocks, form is None, out, room, begin, end)

        self._in_parallel(work)
        if by_torch is not None:
            return by_torch
        values = self._node_values[:, :cells]
        self.solved = torch.from_numpy(np.isfinite(values.sum(1)))
        return _batch_last(values), _batch_last(out.choice_values), _batch_last(out.ccp)

    @functools.cached_property
    def expected(self) -> Tensor:
        return _batch_last(self._node_values.take(self._graph.entry, 1))

    def _listed_chance_slopes(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        """The slopes [B or 0, places, W] of the listed chances, and which [places] have any."""
        tables = self.tables.chances
        if not tables:
            return np.zeros((0, 0, width)), np.zeros(0, bool)
        firsts = first_places(self.model.mover.tensors)
        slopes = aligned(self._members, firsts[-1] + 1, width, zeros=True)
        is_moving = np.zeros(firsts[-1] + 1, bool)
        for table, begin, end in zip(tables, firsts, firsts[1:], strict=False):
            is_moving[begin:end] = bool(table.slopes)
            for k, slope in table.slopes.items():
                slopes[:, begin:end, k] = slope.numpy().reshape(end - begin, -1).T
        return slopes, is_moving

    def _direct_by_parameter(self) -> np.ndarray:
        """D [B or 1, K, A, N], without the part that moves the chances."""
        direct = self.tables.utility_slopes_by_parameter()
        if discount_slopes := self.tables.discount.slopes:
            direct = direct.expand(self._members, -1, -1, -1).clone()
            for k, slope in discount_slopes.items():
                direct[:, k].movedim(0, -1).addcmul_(slope, self.expected)
        return array(direct)

    @functools.cached_property
    def _tangents(self) -> "Tangents":
        from torchddc.kernels import sweeps

        size = self.tables.size
        width = in_whole_vectors(size)
        shape = self._members, *self._graph.entry.shape, size
        nodes = self._node_values.shape[1]
        flow = self._own_flow()
        chances, is_moving = self._listed_chance_slopes(width)
        tangents = sweeps.Tangents(
            self._direct_by_parameter(),
            np.zeros((0, 0, 0)) if flow is None else array(flow.permute(2, 1, 0)),
            chances,
            is_moving,
            aligned(len(chances), nodes, width, zeros=True),
            np.empty(shape),
            np.empty(shape if self.tables.discount.slopes else (0, 0, 0, 0)),
        )
        policy = _by_member(self.policy)

        def work(begin: int, end: int) -> None:
            room = tangents.nodes if len(chances) else aligned(1, nodes, width, zeros=True)
            slopes = tangents._replace(nodes=room)
            sweeps.tangents(self._chain, self._node_values, policy, slopes, begin, end)

        self._in_parallel(work)
        return tangents

    @functools.cached_property
    def choice_slope(self) -> Tensor:
        return _batch_last(self._tangents.choice_values)

    def expected_slope(self) -> Tensor:
        return _batch_last(self._tangents.expected)

    def pull(self, on_future: Tensor) -> Pull:
        from torchddc.kernels import sweeps

        tangents = self._tangents
        self._adjoints = adjoints = sweeps.Adjoints(
            on_future.movedim(-1, 0).numpy().copy(order="C"),
            np.zeros_like(self._node_values),
            np.zeros(tangents.chances.shape[:2]),
            aligned(*tangents.chances.shape, zeros=True),
        )
        given = self._chain, self._node_values, _by_member(self.policy), tangents, adjoints
        self._in_parallel(functools.partial(sweeps.adjoints, *given))
        on_values = adjoints.nodes[:, : self._graph.cells]
        return Pull(_batch_last(on_values), _batch_last(adjoints.future))

    def _chance_curvature(self, pull: Pull) -> Tensor:
        """That of the last ``pull``, whose sweep has added up what each chance needs."""
        assert self._adjoints is not None
        size = self.tables.size
        slopes = torch.from_numpy(self._tangents.chances)
        crossed = (slopes.mT @ torch.from_numpy(self._adjoints.crossed))[:, :size, :size]
        hessian = crossed + crossed.mT
        on_chances = _batch_last(self._adjoints.chances)
        firsts = first_places(self.model.mover.tensors)
        for table, begin, end in zip(self.tables.chances, firsts, firsts[1:], strict=False):
            if table.is_curved:
                hessian += table.curvature(on_chances[begin:end].reshape(table.value.shape))
        return hessian

    def is_confirmed(self) -> bool:
        """Whether one plain sweep, by the declared transitions, gives these values again."""
        again = self.model.bellman(self.value.contiguous()) + self.shocks.mean
        gap = (again - self.value).abs().amax(0)
        is_right = gap <= RESIDUAL * (1 + self.value.abs().amax(0))
        return bool((is_right | ~self.solved).all())
