"""The comparisons that the contract tests share."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchddc.numerics import derivatives

ROUNDING = 1e-9


def require(holds: Any, message: str) -> None:
    """Fail with ``message``. Unlike ``assert``, this also runs under ``python -O``."""
    if not bool(holds):
        raise AssertionError(message)


def agree(found: Tensor, expected: Tensor, tolerance: float = ROUNDING) -> bool:
    """Whether two tensors are equal within a share of their largest entry."""
    size = torch.maximum(found.abs().max(), expected.abs().max())
    return bool((found - expected).abs().max() <= tolerance * size)


def noise(shape: Any, device: torch.device, seed: int = 0) -> Tensor:
    """Standard normal numbers that are the same in every run."""
    return torch.tensor(np.random.default_rng(seed).normal(size=tuple(shape))).to(device)


def slope_is_right(
    function: Callable[[Tensor], Tensor], point: Tensor, direction: Tensor, tolerance: float
) -> bool:
    """Whether autograd gives the change in ``function`` along ``direction``.

    It must agree with central differences at one of several steps, as the best step is unknown.
    """
    leaf = point.detach().clone().requires_grad_()
    output = function(leaf)
    slope = next(derivatives.pushforward(output, [leaf], [[direction]]))
    rounding = 1e-12 * output.detach().abs().max()
    for step in (1e-3, 1e-4, 1e-5):
        above, below = (function(point + h * direction).detach() for h in (step, -step))
        change = (above - below) / 2
        if bool((step * slope - change).abs().max() <= tolerance * change.abs().max() + rounding):
            return True
    return False
