"""Small dense linear algebra on batches. None of it raises for one bad member."""

from collections.abc import Sequence

import torch
from torch import Tensor

# After torch.set_num_threads(n > 1), batched LU on a CPU fails or hangs from about 150 rows
# (pytorch#142815). At such sizes a loop is as fast.
LARGEST_BATCHED_LU = 100
# cuSOLVER rejects batches of more than about 31,000 matrices (pytorch#166004).
LARGEST_BATCHED_EIGH = 8192
# With more rows than this, many releases of PyTorch call cuSOLVER once for each matrix.
WIDEST_DEVICE_EIGH = 32
# On a CPU, sums over more rows than this are taken in pieces that fit in the cache.
GRAM_ROWS = 2**14
# On a GPU, up to so many numbers are weighted at once.
ONE_PRODUCT = 2**24


class LU:
    """The LU factors of matrices [B, n, n]."""

    def __init__(self, matrices: Tensor) -> None:
        looped = matrices.device.type == "cpu" and matrices.shape[-1] > LARGEST_BATCHED_LU
        # LAPACK wants columns, so factoring the transpose saves a transposing copy.
        parts = matrices.mT.split(1) if looped else (matrices.mT,)
        self._factors = [torch.linalg.lu_factor_ex(part)[:2] for part in parts]

    def solve(self, right: Tensor, transposed: bool = False) -> Tensor:
        """Solve for right-hand sides [B, n, k]."""
        if len(self._factors) == 1:
            return torch.linalg.lu_solve(*self._factors[0], right, adjoint=not transposed)
        return torch.cat(
            [
                torch.linalg.lu_solve(*factors, part, adjoint=not transposed)
                for factors, part in zip(self._factors, right.split(1), strict=True)
            ]
        )


def cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The lower factors of ``matrix`` [..., n, n], and which members [...] are positive definite.

    CUDA reports success for a matrix that holds NaN (pytorch#64818), so the factor is checked too.
    """
    factor, info = torch.linalg.cholesky_ex(matrix)
    return factor, (info == 0) & (factor.detach().diagonal(dim1=-2, dim2=-1).sum(-1) < torch.inf)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues [..., n], smallest first, and eigenvectors of a symmetric [..., n, n].

    Batched solvers on GPUs have silently returned wrong vectors (pytorch#192483), so a GPU's
    answer is checked, and the CPU's is taken if it fails.
    """
    if matrix.device.type == "cpu":
        return _eigh_in_slices(matrix)
    if matrix.shape[-1] <= WIDEST_DEVICE_EIGH:
        values, vectors = _eigh_in_slices(matrix)
        error = ((vectors * values.unsqueeze(-2)) @ vectors.mT - matrix).tril().abs()
        if bool((error.amax((-2, -1)) <= 1e-12 * values.abs().amax(-1)).all()):
            return values, vectors
    values, vectors = _eigh_in_slices(matrix.cpu())
    return values.to(matrix.device), vectors.to(matrix.device)


def _eigh_in_slices(matrix: Tensor) -> tuple[Tensor, Tensor]:
    parts = matrix.reshape(-1, *matrix.shape[-2:]).split(LARGEST_BATCHED_EIGH)
    values, vectors = zip(*(torch.linalg.eigh(part) for part in parts), strict=True)
    return torch.cat(values).view(matrix.shape[:-1]), torch.cat(vectors).view(matrix.shape)


def weighted_sum(weights: Tensor, columns: Tensor) -> Tensor:
    """The sum over the first axis of ``weights`` [A, N, B] times ``columns`` [A, N, K, B]."""
    weights = weights.unsqueeze(2)
    total = weights[0] * columns[0]
    for i in range(1, len(weights)):
        total.addcmul_(weights[i], columns[i])
    return total


def gram(columns: Tensor, weights: Sequence[Tensor]) -> list[Tensor]:
    """Sum ``weight * x x'`` over the rows x of ``columns`` [M, K, B]: [B, K, K] for each weight."""
    _, size, members = columns.shape
    if members >= 32 and size <= 4 and columns.device.type == "cpu":
        sums = [columns.new_empty(size, size, members) for _ in weights]
        for i in range(size):
            for j in range(i + 1):
                product = columns[:, i] * columns[:, j]
                for total, weight in zip(sums, weights, strict=True):
                    total[i, j] = total[j, i] = (product * weight).sum(0)
        return [total.permute(2, 0, 1) for total in sums]
    if len(columns) > GRAM_ROWS and columns.device.type == "cpu":
        pieces = zip(columns.split(GRAM_ROWS), *(w.split(GRAM_ROWS) for w in weights), strict=True)
        parts = [gram(piece, own) for piece, *own in pieces]
        return [torch.stack(own).sum(0) for own in zip(*parts, strict=True)]
    rows = columns.permute(2, 0, 1).contiguous()
    if len(weights) > 1 and not columns.is_cpu and len(weights) * columns.numel() <= ONE_PRODUCT:
        stacked = torch.stack([weight.T.expand(members, -1) for weight in weights], 2)
        weighted = (stacked.unsqueeze(3) * rows.unsqueeze(2)).flatten(2)
        return list(torch.bmm(weighted.mT, rows).split(size, 1))
    return [(rows * weight.T.unsqueeze(-1)).mT @ rows for weight in weights]


def unit_scale(matrix: Tensor, keep: Tensor) -> Tensor:
    """The factors [B, K] that give ``matrix`` a unit diagonal where ``keep``; zero elsewhere."""
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    return diagonal.rsqrt().nan_to_num(0.0, 0.0, 0.0) * keep


def rescale(matrix: Tensor, scale: Tensor) -> Tensor:
    """Multiply the rows and the columns of ``matrix`` [B, K, K] by ``scale`` [B, K]."""
    return matrix * scale.unsqueeze(-1) * scale.unsqueeze(-2)


def made_positive(matrix: Tensor, keep: Tensor) -> Tensor:
    """A symmetric ``matrix`` [B, K, K] on the rows and columns in ``keep``, with each eigenvalue
    replaced by its size. It is scaled first, so the parameters' units do not matter.
    """
    matrix = matrix.nan_to_num(0.0, 0.0, 0.0)
    scale = unit_scale(matrix.abs(), keep)
    sizes, axes = eigh(rescale(matrix, scale))
    positive = (axes * sizes.abs().unsqueeze(1)) @ axes.mT
    return rescale(positive, torch.where(scale > 0, 1 / scale, 0.0))


def solve_positive(matrix: Tensor, right: Tensor, keep: Tensor) -> tuple[Tensor, Tensor]:
    """Solve a positive semi-definite system [B, K, K] on the rows and columns in ``keep``.

    It is scaled to a unit diagonal first, so the parameters' units do not matter. Returns the
    solution [B, K], zero in the other rows, and whether the matrix was positive semi-definite [B].
    """
    scale = unit_scale(matrix, keep)
    scaled = rescale(matrix, scale)
    negative = keep & (matrix.diagonal(dim1=-2, dim2=-1) < 0)
    scaled.diagonal(dim1=-2, dim2=-1).add_(scale == 0).add_(1e-13)
    factor, positive = cholesky(scaled)
    half = torch.linalg.solve_triangular(factor, (right * scale).unsqueeze(-1), upper=False)
    solution = torch.linalg.solve_triangular(factor.mT, half, upper=True).squeeze(-1) * scale
    return solution, positive.masked_fill_(negative.any(-1), False)


def quadratic(matrix: Tensor, vector: Tensor) -> Tensor:
    """``vector' matrix vector`` for each member."""
    return rescale(matrix, vector).sum((-1, -2))
