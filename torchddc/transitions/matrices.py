"""SciPy's and torch's sparse matrices as next states and weights. No dense matrix is formed."""

import math
from typing import Any

import torch
from torch import Tensor

from torchddc.errors import ModelError
from torchddc.numerics.held import is_sparse, read
from torchddc.numerics.memory import require
from torchddc.numerics.tensors import FLOAT, Shape, as_tensor


def has_sparse(value: Any) -> bool:
    """Whether this is a sparse array, or a list with one in it."""
    if isinstance(value, list | tuple):
        return any(has_sparse(item) for item in value if not isinstance(item, float | int))
    return is_sparse(value)


def _entries(value: Any) -> tuple[Tensor, Tensor, Shape]:
    """The places [axes, E] and the numbers [E] of the stored entries, and the array's shape."""
    if isinstance(value, Tensor) and is_sparse(value):
        if value.layout == torch.sparse_coo and not value.dense_dim():
            value = value.coalesce()
            return value.indices(), value.values().to(FLOAT), tuple(value.shape)
        if value.ndim > 2:
            return _entries([value[i] for i in range(len(value))])
        return _entries(value.to_dense() if value.dense_dim() else value.to_sparse_coo())
    if is_sparse(value):
        value = value.tocoo()
        places = value.coords if hasattr(value, "coords") else (value.row, value.col)
        numbers = as_tensor(value.data, "transitions")
        return as_tensor(places, "transitions", dtype=torch.long), numbers, tuple(value.shape)
    if not has_sparse(value):
        dense = read(value, "transitions")
        stored = (dense != 0) | dense.requires_grad
        return stored.nonzero().T, dense[stored], tuple(dense.shape)
    where, stored_numbers, shapes = zip(*map(_entries, value), strict=True)
    if len(set(shapes)) > 1:
        raise ModelError(
            "Sparse transitions need one matrix [S, S] for each choice; received the shapes "
            f"{[list(shape) for shape in shapes]}."
        )
    stacked = [
        torch.cat([indices.new_full((1, indices.shape[1]), i), indices])
        for i, indices in enumerate(where)
    ]
    return torch.cat(stacked, 1), torch.cat(stored_numbers), (len(value), *shapes[0])


def index_and_weight(value: Any) -> tuple[Tensor, Tensor]:
    """The arguments of ``Sparse`` for sparse matrices [..., A, S, S]. Repeated entries add up."""
    places, numbers, shape = _entries(value)
    if len(shape) < 3 or shape[-1] != shape[-2] or 0 in shape:
        raise ModelError(
            "Sparse transitions must be a list of one matrix [S, S] for each choice, or a sparse "
            f"tensor [..., A, S, S]; received {list(shape)}."
        )
    *batch, choices, states, _ = shape
    moves, move = ((places[-3] * states + places[-2]) * states + places[-1]).unique(
        return_inverse=True
    )
    row, rows, members = moves // states, choices * states, math.prod(batch)
    slot = torch.arange(len(moves), device=row.device) - torch.searchsorted(row, row)
    width = int(slot.max()) + 1 if len(moves) else 1
    require(
        32.0 * members * rows * width,
        row.device,
        f"Padding every row of the transitions to the longest, of {width:,} next states,",
        "Write these transitions as a transitions.Operator.",
    )
    place, member = row * width + slot, torch.zeros_like(move)
    for size, indices in zip(batch, places, strict=False):
        member = member * size + indices
    index = row.new_zeros(rows * width).index_copy(0, place, moves % states)
    weight = numbers.new_zeros(members * rows * width).index_add(
        0, member * rows * width + place[move], numbers
    )
    return index.view(choices, states, width), weight.view(*batch, choices, states, width)
