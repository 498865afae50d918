"""Factors and inverses of small positive definite matrices, by Cholesky's method."""

import numpy as np

from torchddc.kernels.compiler import in_place, inner


@inner
def factorise(matrix: np.ndarray, scale: np.ndarray, shift: float, out: np.ndarray) -> bool:
    """The lower factor of ``matrix`` [K, K] into ``out``, with its diagonal inverted.

    Rows and columns are first multiplied by ``scale`` [K], and ``shift`` is added to the diagonal.
    Those whose scale is 0 are left out. Returns whether the rest is positive definite.
    """
    positive = True
    for i in range(len(scale)):
        for j in range(i + 1):
            entry = matrix[i, j] * scale[i] * scale[j]
            for k in range(j):
                entry -= out[i, k] * out[j, k]
            if j < i:
                out[i, j] = entry * out[j, j]
            else:
                out[i, i] = 1 / np.sqrt(entry + (1 if scale[i] == 0 else shift))
        positive &= 0 < out[i, i] < np.inf
    return positive


@in_place
def invert(matrices: np.ndarray, scale: np.ndarray, margin: float, out: np.ndarray) -> bool:
    """The inverses of ``matrices`` [n, K, K], each with the next row of ``scale`` [B, K] in turn.

    Rows and columns are multiplied by the scale, and those whose scale is 0 are left out. An
    inverse is NaN unless the scaled matrix's eigenvalues exceed the ``margin``, which is taken off
    its diagonal. Returns whether they all do.
    """
    size, everywhere = matrices.shape[1], True
    for n in range(len(matrices)):
        own, units = out[n], scale[n % len(scale)]
        positive = factorise(matrices[n], units, -margin, own)
        for i in range(size):  # the factor's inverse
            for j in range(i):
                entry = 0.0
                for k in range(j, i):
                    entry -= own[i, k] * own[k, j]
                own[i, j] = entry * own[i, i]
        for i in range(size):  # and that one's square
            for j in range(i + 1):
                entry = 0.0
                for k in range(i, size):
                    entry += own[k, i] * own[k, j]
                own[j, i] = own[i, j] = entry * units[i] * units[j] if positive else np.nan
        everywhere &= positive
    return everywhere
