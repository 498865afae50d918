"""I - F_w by SciPy's sparse LU, for chains that are too slow for an iterative solver.

On a road network without discounting, a change takes as many products to cross the chain as the
longest route has links, and restarted GMRES stagnates. Such a chain has few moves from each state,
and its LU factors are sparse too. They are computed on the host, one member at a time.
"""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchddc.transitions.mover import Mover

# The most numbers that one member's triangular factor may hold.
MOST_FILL = 1e8
# With at most so many numbers for each state, factorising is faster than iterating.
CHEAP_FILL = 300
# So many members' factors are kept between solves.
KEPT = 8


class SparseFactors:
    """The systems of a ``mover`` with the ``weights`` [A, S, B]."""

    def __init__(self, mover: Mover, weights: Tensor) -> None:
        self._mover = mover
        self._weights = weights.detach().cpu().numpy()
        self._factors: dict[int, Any] = {}

    def _matrix(self, member: int) -> Any:
        """One member's I - F_w, or None if the mover cannot list its moves."""
        from scipy import sparse  # slow to import

        moves = self._mover.scipy_matrix(member % self._mover.members)
        if moves is None:
            return None
        weights = self._weights[..., member % self._weights.shape[-1]]
        by_state = sparse.hstack([sparse.diags(row) for row in weights], format="csr")
        return sparse.identity(self._mover.states, format="csr") - by_state @ moves

    @functools.cached_property
    def _fill(self) -> float:
        """The size of a banded factor, which that of the sparse one seldom exceeds."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        matrix = self._matrix(0)
        if matrix is None:
            return np.inf
        pattern = (abs(matrix) + abs(matrix.T)).tocsr()
        place = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
        rows, columns = pattern.nonzero()
        width = np.zeros(len(place))
        np.maximum.at(width, rows, place[rows] - place[columns])
        return float(width.sum())

    @property
    def is_possible(self) -> bool:
        """Whether the moves are known, and their factors fit in memory."""
        return self._fill <= MOST_FILL

    @property
    def is_cheap(self) -> bool:
        """Whether factorising beats an iterative solver that is slow."""
        return self._fill <= min(MOST_FILL, CHEAP_FILL * self._mover.states)

    def _factorised(self, member: int) -> Any:
        """One member's factors, or None if its matrix is singular or not finite."""
        from scipy.sparse.linalg import splu

        matrix = self._matrix(member).tocsc()
        if not np.isfinite(matrix.data).all():
            return None
        try:  # the diagonal dominates, so it needs no pivoting
            return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
        except RuntimeError:
            return None

    def solve(self, right: Tensor, transposed: bool, members: list[int]) -> Tensor:
        """Solve these ``members`` for ``right`` [S, C, B]. The others' solutions are NaN."""
        columns = right.detach().cpu().numpy()
        solution = np.full(columns.shape, np.nan)
        for member in members:
            factors = self._factors.get(member) or self._factorised(member)
            if factors is None:
                continue
            if len(self._factors) < KEPT:
                self._factors[member] = factors
            solution[..., member] = factors.solve(columns[..., member], "T" if transposed else "N")
        return torch.from_numpy(solution).to(right.device)
