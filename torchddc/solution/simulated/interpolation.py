"""Keane and Wolpin's (1994) regression of Emax on the gaps between mean choice values."""

import torch
from torch import Tensor


def interpolate(means: Tensor, available: Tensor | None, points: Tensor, exact: Tensor) -> Tensor:
    """Emax [B, n] at all states, from its ``exact`` values [B, M] at ``points`` [M].
    Differentiable.

    ``means`` [B, A, n] holds each choice's value at its mean reward. With G the gaps below the best
    of these, Emax less the best is regressed on 1, G and sqrt(G). An unavailable choice has a gap
    of 0 and an indicator of its own.
    """
    best = (means if available is None else means.masked_fill(~available, -torch.inf)).amax(1)
    gap = best.unsqueeze(1) - means
    columns = [torch.ones_like(gap[:, :1])]
    if available is not None:
        gap = gap.masked_fill(~available, 0)
        columns.append((~available).to(gap.dtype).expand_as(gap))
    open_gap = gap > 0  # the best choice's gap is always 0, where the square root has no slope
    design = torch.cat([*columns, gap, torch.where(open_gap, gap, 1.0).sqrt() * open_gap], 1)
    length = design[..., points].detach().norm(dim=-1, keepdim=True)
    design = design * torch.where(length > 0, 1 / length, 0.0)
    sample = design[..., points]
    ridge = 1e-12 * torch.eye(sample.shape[1], dtype=gap.dtype, device=gap.device)
    factor = torch.linalg.cholesky_ex(sample @ sample.mT + ridge)[0]
    half = torch.linalg.solve_triangular(
        factor, sample @ (exact - best[:, points]).unsqueeze(-1), upper=False
    )
    fitted = torch.linalg.solve_triangular(factor.mT, half, upper=True).mT @ design
    return (best + fitted.squeeze(1).clamp(min=0)).index_copy(1, points, exact)
