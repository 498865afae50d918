"""Search directions inside bounds, and the limited-memory BFGS curvature."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchddc.numerics.linalg import solve_positive


@dataclass(frozen=True)
class Box:
    """Bounds [K], which parameters are ``free`` [K], and whether any free one is ``bounded``."""

    lower: Tensor
    upper: Tensor
    free: Tensor
    bounded: bool

    def blocks(self, theta: Tensor, direction: Tensor) -> Tensor:
        """Where ``theta`` [B, K] is on a bound that ``direction`` would cross."""
        return ((theta <= self.lower) & (direction < 0)) | ((theta >= self.upper) & (direction > 0))

    def move(self, theta: Tensor, direction: Tensor, length: Tensor) -> Tensor:
        """Go ``length`` [B] times the part of ``direction`` that lies within the bounds."""
        length = length.unsqueeze(-1)
        if not self.bounded:
            return theta + length * direction
        wall = torch.where(direction > 0, self.upper, self.lower)
        room = torch.where(direction != 0, (wall - theta) / direction, torch.inf)
        length = length * room.amin(-1, keepdim=True).clamp(max=1)
        return torch.where(length >= room * (1 - 1e-12), wall, theta + length * direction)


class Wall(NamedTuple):
    """A limit on several parameters together, such as probabilities that sum to at most 1.

    A step must keep ``slack`` [B] plus ``normal`` [B, K] times the step from being negative.
    """

    slack: Tensor
    normal: Tensor


def ascent(
    theta: Tensor,
    gradient: Tensor,
    preferred: Tensor | None,
    fallback: Tensor,
    box: Box,
    wall: Wall | None = None,
) -> Tensor:
    """The Newton-like step [B, K] by ``preferred`` where that is positive, else by ``fallback``."""

    def solve(right: Tensor, keep: Tensor) -> Tensor:
        if preferred is None or preferred is fallback:
            return solve_positive(fallback, right, keep)[0]
        both = torch.stack([preferred, fallback])
        (first, second), (positive, _) = solve_positive(both, right, keep)
        return torch.where(positive.unsqueeze(-1), first, second)

    def step(keep: Tensor) -> Tensor:
        direction = solve(gradient, keep)
        if wall is None:
            return direction
        away = solve(wall.normal, keep)
        for _ in range(2):  # the second pass removes the rounding error of the first
            beyond = -(wall.slack + (wall.normal * direction).sum(-1))
            multiplier = (beyond / (wall.normal * away).sum(-1)).nan_to_num(0.0, 0.0, 0.0)
            direction = direction + multiplier.clamp(min=0).unsqueeze(-1) * away
        return direction

    if not box.bounded:
        return step(box.free)
    keep = box.free & ~box.blocks(theta, gradient)
    direction = step(keep)
    while bool((blocked := box.blocks(theta, direction)).any()):
        keep = keep & ~blocked
        direction = step(keep)
    return direction


def remember(
    moves: Tensor, turns: Tensor, move: Tensor, turn: Tensor, accepted: Tensor
) -> tuple[Tensor, Tensor]:
    """Append a step and its fall in gradient [B, K] to histories [B, m, K], where concave."""
    useful = (accepted & ((move * turn).sum(-1) > 0)).view(-1, 1, 1)

    def append(history: Tensor, last: Tensor) -> Tensor:
        return torch.where(useful, torch.cat([history[:, 1:], last.unsqueeze(1)], 1), history)

    return append(moves, move), append(turns, turn)


def quasi_newton(base: Tensor, moves: Tensor, turns: Tensor) -> Tensor:
    """Apply the BFGS updates in the histories [B, m, K] to the curvature ``base`` [B, K, K].

    The base is first scaled to the curvature that the steps have met. By Powell's damping, one
    update lowers the curvature along its step by at most four fifths.
    """
    ratios = ((moves * turns).sum(-1) / ((moves @ base) * moves).sum(-1)).log()
    matrix = base * ratios.nanmean(-1).exp().nan_to_num(nan=1.0).clamp(0.2, 5).view(-1, 1, 1)
    used = int((moves != 0).any(-1).sum(-1).max())
    for i in range(moves.shape[1] - used, moves.shape[1]):
        move, turn = moves[:, i, :, None], turns[:, i, :, None]
        image = matrix @ move
        before, bend = move.mT @ image, move.mT @ turn
        turn = torch.lerp(
            image, turn, torch.where(bend < 0.2 * before, 0.8 * before / (before - bend), 1.0)
        )
        change = turn @ turn.mT / (move.mT @ turn) - image @ image.mT / before
        matrix = matrix + torch.where(bend > 0, change, 0.0)
    return matrix
