"""Objectives that can confirm their own shortcut more cheaply than the plain likelihood could."""

from typing import Protocol, runtime_checkable

import numpy as np
from torch import Tensor

# Two routes to one log-likelihood may differ by this much: absolutely, and relatively.
ABSOLUTE, RELATIVE = 1e-5, 1e-9


@runtime_checkable
class Confirmable(Protocol):
    """An objective that can hold its last results against the user's own functions."""

    def is_confirmed(self, theta: Tensor) -> bool | None:
        """Whether they agree at every member's ``theta`` [B, K]; None if it cannot tell."""


def same_heights(fast: np.ndarray, plain: np.ndarray) -> np.ndarray:
    """Whether each ``fast`` log-likelihood [B] is the ``plain`` one, or neither is finite."""
    with np.errstate(invalid="ignore"):
        is_close = np.abs(fast - plain) <= ABSOLUTE + RELATIVE * np.abs(plain)
    return np.where(np.isfinite(plain), is_close, ~np.isfinite(fast))
