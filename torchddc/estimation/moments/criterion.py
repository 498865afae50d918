"""The moments' weights, and the criterion that they give."""

import torch
from torch import Tensor

from torchddc.estimation.moments.matching import Moments
from torchddc.estimation.problem import Problem
from torchddc.numerics import derivatives
from torchddc.numerics.linalg import eigh, rescale, unit_scale
from torchddc.numerics.optimizer import Evaluation, Needed


def whitener(covariance: Tensor, used: Tensor, agents: float) -> Tensor:
    """R [B, L, L] with R' R a generalised inverse of ``covariance``, in the moments ``used``.

    Moments that determine each other leave a variance of the order 1 / ``agents``, which is not
    their first-order error. Such combinations get no weight.
    """
    scale = unit_scale(covariance.nan_to_num(), used)
    sizes, axes = eigh(rescale(covariance.nan_to_num(), scale))
    return (
        torch.where(sizes > min(0.05, 1e-9 + 5 / agents), sizes.rsqrt(), 0.0).unsqueeze(2)
        * axes.mT
        * scale.unsqueeze(1)
    )


def weighted(root: Tensor, array: Tensor) -> Tensor:
    """``root`` [B, L, L], or its diagonal [B, L], times ``array`` [B, L, C]."""
    return root.unsqueeze(2) * array if root.ndim == 2 else root @ array


def least_squares(gap: Tensor, slope: Tensor) -> Evaluation:
    """Minus half the squared weighted ``gap`` [B, L, 1], whose fitted part has the ``slope``."""
    information = slope.mT @ slope
    value, gradient = -gap.square().sum((1, 2)) / 2, (slope.mT @ gap).squeeze(2)
    return Evaluation(value, gradient, information, information, -information)


class ExactCriterion:
    """The criterion under the weights' ``root``, for exact moments."""

    def __init__(self, moments: Moments, problem: Problem, root: Tensor) -> None:
        self._moments, self._problem, self._root = moments, problem, root

    def linearise(
        self, theta: Tensor, members: Tensor, hessian: bool = False
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """The gap [B, L], the fitted moments' slope [B, L, K], and the criterion's Hessian."""
        mover, observed = self._problem.mover, self._moments.observed
        observed = observed[members % len(observed)]
        with torch.enable_grad():
            point = theta.clone().requires_grad_()
            fitted = self._moments.fitted(point, mover and mover.select(members), members)
            slope = derivatives.jacobian(fitted.T, point).permute(2, 0, 1)
            gap = (observed.nan_to_num() - fitted) * ~observed.isnan()
            if not hessian:
                return gap.detach(), slope, None
            total = weighted(self._root[members], gap.unsqueeze(2)).square().sum((1, 2))
            return gap.detach(), slope, derivatives.hessian(-total / 2, point)

    def __call__(self, theta: Tensor, members: Tensor, needed: Needed) -> Evaluation:
        gap, slope, hessian = self.linearise(theta, members, needed.hessian)
        found = least_squares(
            *(weighted(self._root[members], own) for own in (gap.unsqueeze(2), slope))
        )
        found.hessian = hessian
        return found
