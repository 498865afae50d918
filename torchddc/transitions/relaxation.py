"""Solve (I - F_w) x = b for several b at once by relative value iteration, on the CPU.

If all rows of F_w sum to one discount factor beta, then x <- b + F_w x converges, but for a
constant, as fast as the chain mixes. The constant follows from the residual at the end. Once the
rate rho is known, Polyak's heavy ball for eigenvalues from 0 to rho takes under half the steps.
This needs a few passes through memory a step, where GMRES passes through its whole basis.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchddc.numerics.compiled import LANES, aligned, array, in_parallel
from torchddc.transitions.mover import Mover

# The rate is measured over so many steps. At a slower one than this, GMRES is better.
WINDOW, SLOWEST = 4, 0.85
# The residual that rounding leaves, as a share of the solution.
ROUNDING = 8e-15


class _Iteration:
    """The iterate ``x`` [S, 8] for one member's ``weights`` [A, S] and ``right`` [S, at most 8]."""

    def __init__(self, mover: Mover, weights: Tensor, right: Tensor, start: Tensor) -> None:
        self._mover, self._weights, count = mover, array(weights), right.shape[1]
        self._right, self.x, self._other = (aligned(len(right), LANES) for _ in range(3))
        self._expected: Tensor | None = None
        for own, given in ((self._right, right), (self.x, start)):
            padded = torch.from_numpy(own)
            padded[:, :count], padded[:, count:] = given, 0
        torch.from_numpy(self._other).zero_()
        padded = torch.from_numpy(self._right)
        self.size = (padded.T @ padded).diagonal().div(len(right)).sqrt().numpy()

    def examine(self, gain: np.ndarray, length: float, momentum: float) -> tuple[np.ndarray, ...]:
        """Prepare a step. Returns the range of the residual at ``x``, and the greatest |x|."""
        from torchddc.kernels.relaxation import relax

        x = torch.from_numpy(self.x).unsqueeze(2)
        self._expected = self._mover.expect_again(x, self._expected)
        expected = array(self._expected[..., 0])
        given, parts = (self.x, self._other, self._right, self._weights, expected), []

        def work(begin: int, end: int) -> None:
            parts.append(own := np.empty((3, LANES)))
            relax(*given, gain, length, momentum, own, begin, end)

        in_parallel(work, len(self.x), 2**13)
        return np.min(parts, 0)[0], *np.max(parts, 0)[1:]

    def step(self) -> None:
        """Take the step that was prepared."""
        self.x, self._other = self._other, self.x


def _solve(own: _Iteration, discount: float, tolerance: float) -> bool:
    """Iterate until the residual meets the tolerance, or that proves slow."""
    gain, length, momentum, before, steps = np.zeros(LANES), 1.0, 0.0, math.inf, 0
    while True:
        low, high, largest = own.examine(gain, length, momentum)
        if not np.isfinite(largest).all():
            return False
        gain, allowed = (low + high) / 2, np.maximum(tolerance * own.size, ROUNDING * largest)
        excess = float(np.max((high - low) / 2 / np.maximum(allowed, 1e-300)))
        if excess <= 1:
            break
        if steps % WINDOW == 0:
            rate, before = (excess / before) ** (1 / WINDOW), excess
            if rate > SLOWEST and not momentum:
                return False
            if rate > SLOWEST:  # eigenvalues are negative or complex, and the plain step is safe
                length, momentum = 1.0, 0.0
            elif steps == WINDOW:
                root = math.sqrt(1 - min(rate, discount))
                length, momentum = 4 / (1 + root) ** 2, ((1 - root) / (1 + root)) ** 2
        own.step()
        steps += 1
    torch.from_numpy(own.x).add_(torch.from_numpy(gain / (1 - discount)))
    low, high, largest = own.examine(gain, 0.0, 0.0)
    allowed = np.maximum(tolerance * own.size, ROUNDING * largest)
    return bool((np.maximum(high, -low) <= 2 * allowed).all())


def relaxed(
    mover: Mover, weights: Tensor, right: Tensor, tolerance: float, start: Tensor
) -> Tensor | None:
    """The solution for ``right`` from ``start`` [S, C, B], or None if this method does not suit."""
    total = weights.sum(0)
    low, high = total.amin(0), total.amax(0)
    if not bool(((high - low < 1e-14) & (high < 1)).all()):
        return None
    found = []
    for member in range(right.shape[2]):
        one, place = mover.select(torch.tensor([member])), member % weights.shape[2]
        parts = []
        for given in zip(
            *(own[..., member].split(LANES, 1) for own in (right, start)), strict=True
        ):
            own = _Iteration(one, weights[..., place], *given)
            if not _solve(own, float(high[place]), tolerance):
                return None
            parts.append(torch.from_numpy(own.x)[:, : given[0].shape[1], None])
        found.append(parts[0] if len(parts) == 1 else torch.cat(parts, 1))
    return found[0] if len(found) == 1 else torch.cat(found, 2)
