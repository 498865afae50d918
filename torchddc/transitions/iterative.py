"""Matrix-free solves with I - F_w."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torchddc.numerics.compiled import serves
from torchddc.numerics.krylov import RESTART, gmres
from torchddc.transitions.factored import SparseFactors
from torchddc.transitions.mover import LINEAR_TOLERANCE, Mover
from torchddc.transitions.relaxation import relaxed

# The memory for GMRES's basis vectors. Right-hand sides are solved in groups that fit it.
BASIS_BYTES = 400e6
# The most restarts with the first preconditioner, and with the stronger one.
QUICK_CYCLES, MAX_CYCLES = 3, 500
# With so many states and right-hand sides, relative value iteration is tried first.
FEWEST_STATES, FEWEST_COLUMNS = 10_000, 3

Preconditioner = Callable[[Tensor, bool], Tensor]


class KrylovSystem:
    """Preconditioned GMRES.

    Constants are an eigenvector of F_w whose eigenvalue is the discount factor, which alone makes
    the system ill-conditioned for a chain that mixes quickly. So the first preconditioner inverts
    the system along that vector. If that is not enough, the mover is marked as slow, and its
    ``stronger`` preconditioner is built from the weights and used from then on. What GMRES still
    leaves unsolved goes to a sparse LU. So does a slow, undiscounted chain whose factors are cheap.
    """

    def __init__(
        self,
        mover: Mover,
        weights: Tensor,
        stronger: Callable[[Tensor], Preconditioner] | None = None,
    ) -> None:
        self._mover, self._weights, self._stronger = mover, weights, stronger
        self._deflate = deflation(weights.sum(0).mean(0))

    @functools.cached_property
    def _strong(self) -> Preconditioner:
        return self._deflate if self._stronger is None else self._stronger(self._weights)

    @functools.cached_property
    def _factors(self) -> SparseFactors:
        return SparseFactors(self._mover, self._weights)

    @functools.cached_property
    def _prefers_factors(self) -> bool:
        """Whether to factorise a slow chain at once. Only discounting bounds the work of GMRES."""
        if not self._weights.is_cpu or not bool((self._weights.sum(0) > 1 - 1e-12).any()):
            return False
        return self._factors.is_cheap

    def _gmres(self, right: Tensor, transposed: bool, tolerance: float) -> Tensor:
        states, _, members = right.shape

        def on_rows(function: Preconditioner) -> Callable[[Tensor], Tensor]:
            return lambda rows: (
                function(rows.T.contiguous().view(states, -1, members), transposed)
                .flatten(1)
                .T.contiguous()
            )

        apply = on_rows(lambda x, transposed: x - self._mover.apply(self._weights, x, transposed))
        rows, found = right.flatten(1).T.contiguous(), None
        if not self._mover.slow:
            found, solved = gmres(apply, rows, tolerance, on_rows(self._deflate), QUICK_CYCLES)
            self._mover.slow = bool((~solved & found.sum(1).isfinite()).any())
        if self._mover.slow and self._prefers_factors:
            return self._factors.solve(right, transposed, list(range(members)))
        if self._mover.slow:
            found, solved = gmres(apply, rows, tolerance, on_rows(self._strong), MAX_CYCLES, found)
        assert found is not None
        solution = torch.where(solved.unsqueeze(1), found, torch.nan).T.reshape(right.shape)
        if not self._mover.slow:
            return solution
        unsolved = ~solved.view(-1, members).all(0) & right.sum((0, 1)).isfinite()
        if not bool(unsolved.any()) or not self._factors.is_possible:
            return solution
        direct = self._factors.solve(right, transposed, unsolved.nonzero().squeeze(1).tolist())
        return torch.where(unsolved, direct, solution)

    def solve(
        self,
        right: Tensor,
        transposed: bool = False,
        tolerance: float = LINEAR_TOLERANCE,
        start: Tensor | None = None,
    ) -> Tensor:
        """Relative value iteration, where it serves, begins at ``start``."""
        mover = self._mover
        suits = len(right) >= FEWEST_STATES and right.shape[1] >= FEWEST_COLUMNS
        if (
            suits
            and not (transposed or mover.slow)
            and serves(right, self._weights, *mover.tensors)
        ):
            found = relaxed(
                mover, self._weights, right, tolerance, right if start is None else start
            )
            if found is not None:
                return found
        width = max(1, int(BASIS_BYTES // (8 * RESTART * right[:, 0].numel())))
        return torch.cat(
            [self._gmres(part, transposed, tolerance) for part in right.split(width, 1)], 1
        )


def deflation(discount: Tensor) -> Preconditioner:
    """The inverse of I - ``discount`` G, for the chain G that moves to every state equally."""
    boost = discount / (1 - discount)
    return lambda x, transposed: x + boost * x.mean(0)
