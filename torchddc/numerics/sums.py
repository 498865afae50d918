"""Weighted sums of slopes and of their outer products, from which a likelihood's matrices come.

``slopes`` are [A, N, K, B or 1]: for each of A choices in N states, K derivatives for each member.
Weights are [A, N, B]. A kernel does the work on a CPU, member by member.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchddc.numerics.compiled import LANES, aligned, array, in_parallel, serves
from torchddc.numerics.linalg import gram, weighted_sum

# Fewer slopes than these do not pay for loading the kernel, or for copying them into its layout.
FEWEST_COMPILED, FEWEST_REARRANGED = 2000, 2**19


class Sums(NamedTuple):
    """Sums over all choices and states.

    Attributes:
        total: That of the first weights times the slopes, [B, K].
        products: For each of the other weights, that of the outer products, [B, K, K].
        squares: For each of those, that of the squares [B, K] before any centring. It is the
            scale of the rounding errors.
    """

    total: Tensor
    products: Sequence[Tensor]
    squares: Sequence[Tensor]


def is_by_member(slopes: Tensor) -> bool:
    """Whether the ``slopes`` lie in memory as [B, A, N, K]."""
    return slopes.movedim(-1, 0).is_contiguous()


def _is_compiled(slopes: Tensor, weight: Tensor) -> bool:
    fewest = FEWEST_COMPILED if is_by_member(slopes) else FEWEST_REARRANGED
    is_whole = slopes.shape[-1] == weight.shape[-1]
    return is_whole and slopes.numel() >= fewest and serves(slopes, weight)


def _compiled_sums(
    slopes: Tensor, shares: Tensor | None, weights: Sequence[Tensor], has_totals: bool = True
) -> tuple[Tensor, Tensor, Tensor]:
    """For each of the n ``weights``: totals [n, B, K], products [n, B, K, K] and squares.

    If it ``has_totals``, the first weights get those and no more. Otherwise none do.
    """
    from torchddc.kernels import score_sums

    choices, states, size, members = slopes.shape
    by_member = array(slopes.movedim(-1, 0))
    centres = np.zeros((members, 0, 0)) if shares is None else array(shares.movedim(-1, 0))
    stacked = array(torch.stack([weight.movedim(-1, 0) for weight in weights], 1))
    sums = np.zeros((members, len(weights), 2 + size, size))

    def work(begin: int, end: int) -> None:
        room = score_sums.Room(
            np.empty(score_sums.GROUP, np.uint64),
            aligned(choices, size, score_sums.GROUP),
            aligned(choices, size, score_sums.GROUP),
            aligned(choices, len(weights) + 1, score_sums.GROUP),
            aligned(len(weights), 2 + size, size, LANES),
        )
        score_sums.add_up(by_member, centres, stacked, has_totals, sums, room, begin, end)

    in_parallel(work, members, 1 + 2**16 // (choices * states * size))
    result = torch.from_numpy(sums).transpose(0, 1)
    return result[:, :, 0], result[:, :, 2:], result[:, :, 1]


def centred(slopes: Tensor, shares: Tensor) -> Tensor:
    """The ``slopes``, each less their mean over the choices by these ``shares``."""
    if not _is_compiled(slopes, shares):
        return slopes - weighted_sum(shares, slopes)
    from torchddc.kernels import score_sums

    given = array(slopes.movedim(-1, 0))
    out = np.empty_like(given)
    work = functools.partial(score_sums.centre, given, array(shares.movedim(-1, 0)), out)
    in_parallel(work, len(out), 1 + 2**17 // out[0].size)
    return torch.from_numpy(out).movedim(0, -1)


def weighted_squares(slopes: Tensor, weights: Sequence[Tensor]) -> Sequence[Tensor]:
    """``Sums.squares``."""
    if len(weights) == 1:
        return []
    squares = slopes.flatten(0, 1).square()
    stacked = torch.stack([weight.flatten(0, 1) for weight in weights[1:]])
    if squares.shape[-1] == 1:
        return (stacked.mT @ squares[..., 0]).unbind(0)
    if not squares.is_cpu or is_by_member(slopes):
        return (stacked.permute(2, 0, 1).contiguous() @ squares.movedim(-1, 0)).unbind(1)
    return [(weight.unsqueeze(1) * squares).sum(0).T for weight in stacked]


def weighted_sums(slopes: Tensor, weights: Sequence[Tensor]) -> Sums:
    """The sums of the ``slopes`` as they are, without the squares."""
    if _is_compiled(slopes, weights[0]):
        totals, products, _ = _compiled_sums(slopes, None, weights)
        return Sums(totals[0], products[1:].unbind(0), [])
    rows = slopes.flatten(0, 1)
    first, *others = (weight.flatten(0, 1) for weight in weights)
    total = (first.unsqueeze(1) * rows).sum(0).T
    return Sums(total, gram(rows, others) if others else [], [])


def centred_sums(slopes: Tensor, shares: Tensor, weights: Sequence[Tensor]) -> Sums:
    """The sums of the ``slopes``, each less their mean over the choices by these ``shares``."""
    if _is_compiled(slopes, weights[0]):
        totals, products, squares = _compiled_sums(slopes, shares, weights)
        return Sums(totals[0], products[1:].unbind(0), squares[1:].unbind(0))
    sums = weighted_sums(slopes - weighted_sum(shares, slopes), weights)
    return sums._replace(squares=weighted_squares(slopes, weights))


def centred_products(slopes: Tensor, shares: Tensor | None, weight: Tensor) -> Tensor:
    """The one sum [B, K, K] of outer products, of slopes that are centred if there are shares."""
    if _is_compiled(slopes, weight):
        return _compiled_sums(slopes, shares, [weight], has_totals=False)[1][0]
    if shares is not None:
        slopes = slopes - weighted_sum(shares, slopes)
    rows = slopes.flatten(0, 1).expand(-1, -1, weight.shape[-1])
    return gram(rows, [weight.flatten(0, 1)])[0]
