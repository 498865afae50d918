"""Objectives that can confirm their own shortcut more cheaply than the plain likelihood could."""

from typing import Protocol, runtime_checkable

from torch import Tensor

# Two routes to one log-likelihood may differ by this much: absolutely, and relatively.
ABSOLUTE, RELATIVE = 1e-5, 1e-9


@runtime_checkable
class Confirmable(Protocol):
    """An objective that can hold its last results against the user's own functions."""

    def is_confirmed(self, theta: Tensor) -> bool | None:
        """Whether they agree at every member's ``theta`` [B, K]; None if it cannot tell."""


def same_heights(fast: Tensor, plain: Tensor) -> Tensor:
    """Whether each ``fast`` log-likelihood [B] is the ``plain`` one, or neither is finite."""
    is_close = (fast - plain).abs() <= ABSOLUTE + RELATIVE * plain.abs()
    return (is_close & plain.isfinite()) | ~(fast.isfinite() | plain.isfinite())
