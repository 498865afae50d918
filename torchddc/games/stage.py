"""One period of a batch of games: the map whose fixed points are the equilibria.

Against rivals who play P, a player's choice values are

    Psi_i(x, a_i) = sum over a_-i of w_i(a_-i | x) [u_i(x, a) + beta W_i(z, a)]
    W_i(z, a) = sum over z' of Q(z, z') V_i(z', a)

with beliefs w_i, the product of the rivals' probabilities. Next period's state is (z', a), so the
future is one product with Q, whatever the last profile was, and no transition matrix is formed.
"""

import functools
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchddc.games import compiled
from torchddc.games.choosing import Choosing
from torchddc.games.layout import Layout, some
from torchddc.numerics.compiled import serves


class Beliefs:
    """What each player expects of the rivals, if all play ``ccp`` [B, A, N, S]."""

    def __init__(self, layout: Layout, ccp: Tensor) -> None:
        self.layout, self.ccp = layout, ccp

    @functools.cached_property
    def _weights(self) -> Tensor:
        """The chance [B, N, S, O] of each of the rivals' profiles, with the states by row."""
        layout, flat = self.layout, self.ccp.flatten(2).mT
        found = flat.new_ones(len(flat), layout.players, layout.states, 1)
        for rival in layout.rivals.unbind(1):
            own = flat.index_select(
                1, (rival.unsqueeze(1) * layout.states + layout.order).flatten()
            )
            found = (found.unsqueeze(-1) * own.view(*found.shape[:3], 1, -1)).flatten(3)
        return found

    def expect(self, tables: Tensor) -> Tensor:
        """The means [B, C, A, N, S] of ``tables`` [B or 1, C, N, rows or Z, A, O]."""
        if (
            compiled.suits(self.layout)
            and serves(self.ccp, tables)
            and len(tables) <= len(self.ccp)
        ):
            return compiled.expect(self.layout, self.ccp, tables)
        weights = self._weights.unflatten(2, (tables.shape[3], -1))
        found = torch.einsum("bcigao,bigmo->bcaigm", tables, weights).flatten(4)
        return found.gather(4, self.layout.place.expand_as(found))

    def spread(self, columns: Tensor) -> Tensor:
        """The transpose of ``expect``: from [B, C, A, N, S] to tables [B, C, N, Z, A, O]."""
        layout = self.layout
        ordered = columns.gather(4, layout.order.expand_as(columns))
        return torch.einsum(
            "bcaigm,bigmo->bcigao",
            ordered.unflatten(4, (layout.levels, -1)),
            self._weights.unflatten(2, (layout.levels, -1)),
        )


def ahead(layout: Layout, future: Tensor, value: Tensor) -> Tensor:
    """What ``value`` [B, C, N, S] is worth after each profile, as tables [B, C, N, Z, A, O].

    ``future`` [B or 1, Z, Z] is the Markov variables' matrix, times any discount factor.
    """
    found = torch.einsum("bzy,bciyj->bcizj", future, value.unflatten(3, (layout.levels, -1)))
    own = layout.profile.view(layout.players, 1, -1).expand_as(found)
    return found.gather(4, own).unflatten(4, (layout.choices, -1))


def behind(layout: Layout, future: Tensor, tables: Tensor) -> Tensor:
    """The transpose of ``ahead``."""
    flat = tables.flatten(4)
    own = layout.profile.view(layout.players, 1, -1).expand_as(flat)
    found = torch.zeros_like(flat).scatter(4, own, flat)
    return torch.einsum("bzy,bcizj->bciyj", future, found).flatten(3)


def added(tables: Tensor, later: Tensor) -> Tensor:
    """``tables`` [..., rows, A, O] plus those of the future, [..., Z, A, O]."""
    return (tables.unflatten(-3, (later.shape[-3], -1)) + later.unsqueeze(-3)).flatten(-4, -3)


@dataclass(frozen=True, eq=False)
class Stage:
    """The primitives of a batch of games, in units of the shocks' scale.

    Attributes:
        payoffs: Each player's table [B or 1, N, rows, A, O].
        future: The discount factor times the Markov variables' matrix, [B or 1, Z, Z].
    """

    layout: Layout
    choosing: Choosing
    payoffs: Tensor
    future: Tensor

    def select(self, members: Tensor) -> Self:
        """Some of the games."""
        return replace(self, payoffs=some(self.payoffs, members), future=some(self.future, members))

    def total(self, value: Tensor) -> Tensor:
        """Payoffs plus the discounted ``value`` [B, N, S], as tables [B, 1, N, rows, A, O]."""
        return added(self.payoffs.unsqueeze(1), ahead(self.layout, self.future, value.unsqueeze(1)))

    def respond(self, values: Tensor, ccp: Tensor | None = None) -> Tensor:
        """Psi, if the choice ``values`` give everyone's probabilities and future, or if everyone
        follows ``ccp`` whatever the values are.
        """
        beliefs = Beliefs(self.layout, self.choosing.ccp(values) if ccp is None else ccp)
        return beliefs.expect(self.total(self.choosing.value(values, ccp)))[:, 0]
