"""I - F_w for a short banded chain, in very few operations. It serves GPUs.

``bands`` cuts T into diagonal blocks D and links L E between them, so I - F_w = D - L E - U W.
Here both corrections are one: with P = [L U], V = [E; W], G = D^-1 P and C = I - V G,

    (I - F_w)^-1 = (I + G C^-1 V) D^-1
    (I - F_w)^-T = D^-T (I + V' C^-T G')

C has a row for each state that the next block reaches, and one for each way back. It is not
triangular, so this suits only chains for which it is small. A block's rows of P are zero but for
the columns of the block before and of the ways back, and only those are stored. The first
right-hand sides are further columns of P, so that they take no operations of their own.
"""

import functools

import torch
from torch import Tensor
from torch.linalg import solve_triangular
from torch.nn.functional import pad

from torchddc.numerics.linalg import LU
from torchddc.numerics.tensors import FLOAT
from torchddc.transitions.drift import Drift
from torchddc.transitions.mover import LINEAR_TOLERANCE

# The most rows of C.
LARGEST_BORDER = 128


def suits(drift: Drift) -> bool:
    """Whether the pattern is banded, and its C is small."""
    bands = drift.bands
    return bands is not None and bands.count * bands.reach + drift.rank <= LARGEST_BORDER


class _Plan:
    """Where the numbers of one pattern go. States are in the order of ``drift``, and padded.

    Attributes:
        source, slot, sign: The entries of [D P], as ``Entries`` list them.
        row, state: Those of V. The first ``joins`` are E's.
        columns: The columns [blocks, p + rank] of P that each block stores.
        size: The number of C's rows.
    """

    def __init__(self, drift: Drift) -> None:
        assert drift.bands is not None
        count, width, reach = drift.bands.count, drift.bands.width, drift.bands.reach
        span = functools.partial(torch.arange, device=drift.order.device)
        self.blocks, self.joins = (count, width), count * reach
        self.size, rank, landings = (
            self.joins + drift.rank,
            drift.rank or 1,
            len(drift.landing) or 1,
        )

        row, column = drift.rows_and_columns()
        column, back = (column - row // width * width) % (width + reach), drift.returns.place
        row = torch.cat([row, drift.position[back // rank]])
        column = torch.cat([column, width + reach + back % rank])
        parts = drift.stays, drift.links, drift.returns
        self.source, self.slot = (torch.cat([own[i] for own in parts]) for i in (0, 1))
        self._entries, self.sign = (row, column), (1 - 2 * (column < width)).to(FLOAT).unsqueeze(1)

        last = span(1, count + 1).unsqueeze(1) * width - reach + span(reach)
        landing = drift.position[drift.landing[drift.restarts.place % landings]]
        self.row = torch.cat([span(self.joins), self.joins + drift.restarts.place // landings])
        self.state = torch.cat([last.flatten(), landing])
        before = (span(self.joins).view(count, reach) - reach) % self.joins
        self.columns = torch.cat([before, span(self.joins, self.size).expand(count, -1)], 1)

        # The padding repeats a state. No entry leads to or from it, so it changes nothing.
        self.order, self.position = (
            pad(drift.order, (0, count * width - drift.states)),
            drift.position,
        )
        self.state_in_block = self.state // width, self.state % width
        self.position_in_block = drift.position // width, drift.position % width
        self.zero = self.sign.new_zeros(())
        self.layout = functools.cache(self._layout)

    def _layout(self, extra: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """For [D P] and for C, each with ``extra`` columns: the flat identity, and the places of
        what is added to it.
        """
        (count, width), (row, column), device = self.blocks, self._entries, self.row.device
        eye, length = (
            functools.partial(torch.eye, dtype=FLOAT, device=device),
            width + self.columns.shape[1] + extra,
        )
        further = torch.arange(self.size, self.size + extra, device=device).expand(count, -1)
        columns = torch.cat([self.columns, further], 1)[self.state_in_block[0]]
        return (
            eye(width, length).repeat(count, 1).flatten(),
            row * length + column,
            eye(self.size, self.size + extra).flatten(),
            (self.row.unsqueeze(1) * (self.size + extra) + columns).flatten(),
        )


_plan = functools.lru_cache(8)(_Plan)


class Border:
    """The numbers of a pattern that do not depend on the weights, from its ``weight`` [J, R, B]."""

    def __init__(self, drift: Drift, weight: Tensor) -> None:
        self.plan = plan = _plan(drift)
        table = pad(weight.flatten(0, 1), (0, 0, 0, 1), value=1.0)
        self.chances = table.index_select(0, plan.slot) * plan.sign
        restarts = table.index_select(0, drift.restarts.slot).T
        self.v = pad(restarts, (plan.joins, 0), value=1.0).unsqueeze(2)


class BorderedSystem:
    """I - F_w by the formulas above. Within it, the batch is the first axis."""

    def __init__(self, border: Border, weights: Tensor) -> None:
        self._plan, self._v = border.plan, border.v
        self._entries = weights.flatten(0, 1).index_select(0, border.plan.source) * border.chances
        self._factors: tuple[Tensor, Tensor, LU] | None = None

    def _factor(self, right: Tensor) -> tuple[Tensor, Tensor]:
        """Find D, G and C's factors. Returns y = D^-1 ``right`` [B, S, C], and -V y."""
        plan, (members, _, extra) = self._plan, right.shape
        (blank, places, identity, products), width = plan.layout(extra), plan.blocks[1]
        stored = plan.columns.shape[1]
        both = blank.expand(members, -1).index_add(1, places, self._entries.T)
        both = both.view(members, len(plan.order), -1)
        both[..., width + stored :].index_copy_(1, plan.position, right)
        both = both.unflatten(1, plan.blocks)
        solved = solve_triangular(both[..., :width], both[..., width:], upper=False)
        parts = self._entries_of_v(solved).flatten(1)
        c = identity.expand(members, -1).index_add(1, products, parts, alpha=-1)
        c = c.view(members, plan.size, -1)
        self._factors = (
            both[..., :width],
            solved[..., :stored].flatten(0, 1),
            LU(c[..., : plan.size]),
        )
        return solved[..., stored:], c[..., plan.size :]

    def _entries_of_v(self, x: Tensor) -> Tensor:
        """Each entry of V times its row of ``x`` [B, blocks, width, C]."""
        block, place = self._plan.state_in_block
        return x[:, block, place].mul_(self._v)

    def _negated_sum(self, rows: Tensor, parts: Tensor) -> Tensor:
        """Minus a right-hand side for C, from ``parts`` [B, n, C] of its ``rows`` [n]."""
        zeros = self._plan.zero.expand(len(parts), self._plan.size, parts.shape[2])
        return zeros.index_add(1, rows, parts, alpha=-1)

    def solve(
        self, right: Tensor, transposed: bool = False, tolerance: float = LINEAR_TOLERANCE
    ) -> Tensor:
        plan, right, count = self._plan, right.permute(2, 0, 1), right.shape[1]
        right = right.expand(max(len(right), self._entries.shape[1]), -1, -1)
        first = self._factor(right) if self._factors is None else None
        assert self._factors is not None
        (d, g, c), columns = self._factors, plan.columns.flatten()
        if transposed:
            x = right.index_select(1, plan.order)
            pulled = torch.bmm(g.mT, x.view(len(g), -1, count)).view(len(x), -1, count)
            z = c.solve(self._negated_sum(columns, pulled), True)
            x.index_add_(1, plan.state, z.index_select(1, plan.row).mul_(self._v), alpha=-1)
            y = solve_triangular(d.mT, x.unflatten(1, plan.blocks), upper=True)
        else:
            if first is None:
                x = right.index_select(1, plan.order).unflatten(1, plan.blocks)
                y = solve_triangular(d, x, upper=False)
                first = y, self._negated_sum(plan.row, self._entries_of_v(y))
            z = c.solve(first[1]).index_select(1, columns).view(len(g), -1, count)
            y = torch.baddbmm(first[0].flatten(0, 1), g, z, alpha=-1).view(first[0].shape)
        return y.permute(1, 2, 3, 0)[plan.position_in_block].contiguous()
