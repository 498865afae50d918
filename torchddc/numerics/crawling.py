"""A remedy for searches whose stand-in for the Hessian is far too large.

The outer product of scores equals the curvature only near the maximum. For an outcome that lies z
standard deviations from its mean it is z^2 times too large, and the search *crawls*: it gains at
every step, but would need z^2 of them. Newton's method does not take over, since the Hessian is
not negative there. A member that crawls is given the Hessian with its eigenvalues made negative.

The information of complete data is too large in the same way, where types are hard to tell apart.
So every member counts as crawling if such a search goes on for long.
"""

import dataclasses
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchddc.numerics.linalg import made_positive, quadratic

if TYPE_CHECKING:
    from torchddc.numerics.optimizer import Evaluation, Needed, Objective

# Most searches end within so many trial points, and are left alone.
PATIENCE = 15
# A member crawls if a step gained more than FAR_GAIN in the log-likelihood, and met a curvature
# that was OVERSTATED times less than it assumed.
FAR_GAIN, OVERSTATED = 1.0, 5.0


class Hastened:
    """The ``objective`` of one search from ``start`` [B, K], in the parameters ``free`` [K]."""

    def __init__(self, objective: "Objective", start: Tensor, free: Tensor) -> None:
        self._objective = objective
        self._start = start
        self._free = free
        self._trials = 0

    def __call__(self, theta: Tensor, members: Tensor, needed: "Needed") -> "Evaluation":
        self._trials += 1
        if self._trials < PATIENCE:
            return self._objective(theta, members, needed)
        if self._trials == PATIENCE:
            # Each member's last trial point, the gradient and value there, and its verdict.
            self._theta = torch.zeros_like(self._start)
            self._gradient = torch.zeros_like(self._start)
            self._value = torch.full_like(self._start[:, 0], torch.nan)
            self._crawls = torch.zeros_like(self._value, dtype=torch.bool)

        crawls = self._crawls[members]
        any_crawls = bool(crawls.any())
        point = self._objective(
            theta, members, needed._replace(hessian=needed.hessian or any_crawls)
        )
        assumed = point.outer if needed.outer else point.information
        assert assumed is not None
        self._judge(theta, members, point, assumed)
        if not any_crawls or point.hessian is None:
            return point
        crawls = crawls & point.hessian.sum((1, 2)).isfinite()
        curvature = made_positive(point.hessian, self._free)
        replaced = torch.where(crawls.view(-1, 1, 1), curvature, assumed)
        if needed.outer:
            return dataclasses.replace(point, outer=replaced)
        return dataclasses.replace(point, information=replaced)

    def _judge(self, theta: Tensor, members: Tensor, point: "Evaluation", assumed: Tensor) -> None:
        """Compare the ``assumed`` curvature [b, K, K] with that met since the last trial point."""
        step = theta - self._theta[members]
        met = ((self._gradient[members] - point.gradient) * step).sum(1).abs()
        gain = point.value - self._value[members]
        crawls = (gain > FAR_GAIN) & (quadratic(assumed, step) > OVERSTATED * met)
        crawls |= point.latent
        # A trial that lost leaves the verdict as it was.
        self._crawls[members] = torch.where(gain >= 0, crawls, self._crawls[members])
        self._theta[members] = theta
        self._gradient[members] = point.gradient
        self._value[members] = point.value
