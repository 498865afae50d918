"""Hand a game's arrays to the compiled kernels, with the room that each thread works in."""

import functools

import numpy as np
import torch
from torch import Tensor

from torchddc.games.layout import Layout
from torchddc.numerics.compiled import LANES, aligned, array, in_parallel, in_whole_vectors

# The fewest members that are worth a thread.
GRAIN = 4
# With more beliefs than this, a member does not fit in the cache, and matrix products are faster.
MOST_BELIEFS = 2_000_000


def suits(layout: Layout) -> bool:
    """Whether a game is small enough for the kernels to beat torch."""
    places = max(layout.states, LANES * layout.rows)
    return layout.players * places * layout.profiles <= MOST_BELIEFS * layout.choices


@functools.lru_cache(8)
def _blocks(layout: Layout, rows: int) -> np.ndarray:
    """Each player's states in blocks [N, n, lanes] that each lie in one row of a table. It has as
    many ``rows`` as the payoffs, or one for each value of the Markov variables.
    """
    order = layout.order if rows == layout.rows else layout.order.sort(1).values
    by_row = order.numpy().reshape(len(order), rows, -1)
    filled = np.minimum(np.arange(in_whole_vectors(by_row.shape[2])), by_row.shape[2] - 1)
    return np.ascontiguousarray(by_row[..., filled].reshape(len(order), -1, LANES))


def _weights(layout: Layout, blocks: np.ndarray) -> np.ndarray:
    return aligned(*blocks.shape[:2], layout.profiles // layout.choices, LANES)


def expect(layout: Layout, ccp: Tensor, tables: Tensor) -> Tensor:
    """``Beliefs.expect``."""
    from torchddc.kernels.game_beliefs import expectations

    blocks, found = (
        _blocks(layout, tables.shape[3]),
        aligned(len(ccp), tables.shape[1], *ccp.shape[1:]),
    )
    given = array(ccp), blocks, array(tables), found

    def work(begin: int, end: int) -> None:
        expectations(*given, (_weights(layout, blocks), aligned(layout.choices, LANES)), begin, end)

    in_parallel(work, len(ccp), GRAIN)
    return torch.from_numpy(found)


def solve(
    layout: Layout,
    point: tuple[Tensor, Tensor | None, Tensor | None],
    motion: tuple[Tensor, Tensor],
    right: Tensor,
    start: Tensor | None,
    tolerance: Tensor | float,
    cycles: int,
) -> Tensor:
    """``GameSystem.solve``. The ``point`` is the probabilities, with the stage's tables and the log
    slopes if the rivals respond. ``motion`` is beta Q and (I - beta Q)^-1 - I.
    """
    from torchddc.kernels.game_systems import RESTART, solutions

    def optional(tensor: Tensor | None) -> np.ndarray:
        return np.empty((0,) * 5) if tensor is None else array(tensor)

    players, choices, levels = layout.players, layout.choices, layout.levels
    padded, height = in_whole_vectors(layout.states), choices * players
    size = 0 if point[1] is None else height - players
    by_row = _blocks(layout, layout.rows)
    by_level = _blocks(layout, levels)
    taken = layout.digits[: layout.profiles // choices, 1:].T
    indices = (
        by_row,
        by_level,
        *(array(own, np.int64) for own in (layout.profile.flatten(1), taken)),
    )
    found, allowed = aligned(*right.shape), array(right.new_ones(right.shape[:2]) * tolerance)
    given = (
        (array(point[0]), optional(point[1]), optional(point[2])),
        (*map(array, motion), *indices),
        (array(right), optional(start), allowed, cycles, found),
    )

    def work(begin: int, end: int) -> None:
        later = aligned(players, levels, layout.profiles)
        wide = aligned(3, choices, players, padded, zeros=True)
        responses = [aligned(*given[0][1].shape[1:]), aligned(height, size, padded)]
        responses += [aligned(players, size, padded), aligned(size, size + height, LANES)]
        responses += [_weights(layout, by_row), aligned(choices, LANES)]
        room = [_weights(layout, by_level), later, later.reshape(players, levels, choices, -1)]
        room += [wide, wide.reshape(3, height, padded), aligned(RESTART + 4, players, padded)]
        room += [aligned(RESTART, RESTART), aligned(RESTART, 2), aligned(RESTART + 1)]
        room += [aligned(height, LANES), aligned(max(levels, layout.profiles))]
        solutions(*given, tuple(responses), tuple(room), begin, end)

    in_parallel(work, len(right), GRAIN)
    return torch.from_numpy(found)


class LogitTerms:
    """The likelihood of ``counts`` at ``values`` [B, A, N, S], whose leads have ``slopes``."""

    def __init__(self, counts: Tensor, values: Tensor, slopes: Tensor) -> None:
        flat = [own.flatten(-2) for own in (counts, values, slopes)]
        if spare := -flat[0].shape[-1] % LANES:
            flat = [torch.nn.functional.pad(own, (0, spare)) for own in flat]
        self._data = tuple(map(array, flat))

    def __call__(self, change: Tensor, members: Tensor) -> tuple[Tensor, ...]:
        """The value, gradient and information of ``members``, after a ``change`` in theta."""
        from torchddc.kernels.game_logit import logit_terms

        (count, size), (_, choices, cells) = change.shape, self._data[0].shape
        found = np.empty(count), np.empty((count, size)), np.empty((count, size, size))
        given = self._data, array(change), array(members, np.int64), found

        def work(begin: int, end: int) -> None:
            room = [aligned(size, choices - 1, cells), aligned(choices - 1, cells)]
            room += [aligned(choices, LANES), aligned(choices, LANES), aligned(2 * size, LANES)]
            logit_terms(*given, tuple(room), begin, end)

        in_parallel(work, count, 4 * GRAIN)
        return tuple(map(torch.from_numpy, found))
