"""Simple operations on long columns, by their quickest route.

On a CPU, NumPy compares numbers and scans masks five to thirty times as fast as torch.
"""

import numpy as np
import torch
from torch import Tensor

from torchddc.numerics.compiled import numpy_serves

# Shorter columns are not worth handing over to NumPy.
LONG = 2000


def _is_for_numpy(*columns: Tensor) -> bool:
    return columns[0].numel() >= LONG and numpy_serves(*columns)


def any_true(mask: Tensor) -> bool:
    """Whether any entry of ``mask`` is true."""
    return bool(mask.numpy().any() if _is_for_numpy(mask) else mask.any())


def true_places(mask: Tensor) -> Tensor:
    """The places of the true entries of ``mask`` [n], in order."""
    if _is_for_numpy(mask):
        return torch.from_numpy(np.flatnonzero(mask.numpy()))
    return mask.nonzero().squeeze(1)


def is_equal(column: Tensor, other: Tensor | float) -> Tensor:
    """``column == other``, for a number or a tensor of the same type."""
    if not isinstance(other, Tensor):
        is_quick = _is_for_numpy(column)
        return torch.from_numpy(column.numpy() == other) if is_quick else column == other
    if _is_for_numpy(column, other):
        return torch.from_numpy(column.numpy() == other.numpy())
    return column == other


def is_missing(column: Tensor) -> Tensor:
    """Whether each entry of ``column`` is NaN."""
    return torch.from_numpy(np.isnan(column.numpy())) if _is_for_numpy(column) else column.isnan()


def looked_up(table: Tensor, place: Tensor) -> Tensor:
    """The entries [...] of ``table`` [n] at each ``place`` [...] from 0 to n - 1."""
    return table.index_select(0, place.reshape(-1)).view(place.shape)


def edges_passed(value: Tensor, edges: Tensor, *, inclusive: bool = False) -> Tensor:
    """How many of the rising ``edges`` [n] lie below each ``value`` [...], or if ``inclusive`` at
    or below it. A NaN has passed them all.
    """
    value = value.detach()
    edges = edges.detach()
    if len(edges) > 1 and _is_for_numpy(value, edges) and _is_nearly_even(edges.numpy()):
        return torch.from_numpy(_even_edges_passed(value.numpy(), edges.numpy(), inclusive))
    return torch.bucketize(value.contiguous(), edges, right=inclusive)


def _is_nearly_even(edges: np.ndarray) -> bool:
    """Whether each of the ``edges`` [n] is within a quarter step of an even spacing."""
    even, step = np.linspace(edges[0], edges[-1], len(edges), retstep=True)
    return bool((np.abs(edges - even) < step / 4).all())


def _even_edges_passed(value: np.ndarray, edges: np.ndarray, inclusive: bool) -> np.ndarray:
    """Arithmetic finds the nearest edge, so that only that one needs to be compared."""
    steps = np.fmin(value, edges[-1], order="C")  # also for NaN
    np.maximum(steps, edges[0], out=steps)
    steps -= edges[0]
    steps *= (len(edges) - 1) / (edges[-1] - edges[0])
    nearest = np.rint(steps, out=steps).astype(np.int64)
    edge = edges.take(nearest, mode="clip")
    nearest += ~(value < edge if inclusive else value <= edge)
    return nearest
