"""A stack of matrices that multiplies a few columns, as one step of ``SequentialMover`` does."""

import functools

import numpy as np
import torch
from torch import Tensor

from torchddc.numerics.compiled import LANES, aligned, array, in_parallel, serves

# A kernel is faster than BLAS for a stack of at least so many numbers, times so few columns.
LARGE, FEW_COLUMNS = 2**18, 32


class Stack:
    """The matrices ``tensor`` [contexts, m, n, B or 1]."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor

    def times(self, x: Tensor, transposed: bool) -> Tensor:
        """Their products, or their transposes', with ``x`` [contexts, n, groups, C, B or 1]."""
        matrices = self.tensor.transpose(1, 2) if transposed else self.tensor
        if matrices.shape[-1] > 1:
            product = matrices.movedim(-1, 0) @ x.movedim(-1, 0).flatten(3)
            return product.unflatten(3, x.shape[2:4]).movedim(0, -1)
        columns = x.flatten(2)
        if matrices.numel() >= LARGE and columns.shape[2] <= FEW_COLUMNS and serves(matrices, x):
            return self._compiled(columns, transposed).unflatten(2, x.shape[2:])
        return (matrices.squeeze(-1) @ columns).unflatten(2, x.shape[2:])

    @functools.cached_property
    def _with_spans(self) -> tuple[np.ndarray, np.ndarray]:
        from torchddc.kernels.products import find_spans

        matrices = array(self.tensor[..., 0])
        find_spans(matrices, spans := np.empty((*matrices.shape[:2], 2), np.int64))
        return matrices, spans

    def _compiled(self, x: Tensor, transposed: bool) -> Tensor:
        from torchddc.kernels.products import multiply, multiply_rows

        (contexts, rows, length), count = self._with_spans[0].shape, x.shape[2]
        if transposed:
            kernel, given, out = multiply_rows, array(x.mT), np.zeros((contexts, count, length))
        else:
            padded = torch.nn.functional.pad(x, (0, -count % LANES)) if count % LANES else x
            kernel, given, out = multiply, array(padded), aligned(contexts, rows, padded.shape[2])
        work = functools.partial(kernel, *self._with_spans, given, out)
        in_parallel(work, contexts, 1 + LARGE // (rows * length))
        return torch.from_numpy(out).mT if transposed else torch.from_numpy(out)[..., :count]
