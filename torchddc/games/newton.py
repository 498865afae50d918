"""Equilibria by Newton's method on v = Psi(v), which finds unstable ones too."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchddc.games.layout import by_member, largest
from torchddc.games.stage import Stage
from torchddc.games.system import GameSystem, policy_values

TOLERANCE, MAX_ITERATIONS, HALVINGS = 1e-13, 100, 12
# Where Newton's method stalls, so many damped best responses lead to a new start, so many times.
RESPONSES, RESTARTS = 25, 4


class Root(NamedTuple):
    """Choice ``values`` [B, A, N, S], NaN where none was found, the last ``residual`` [B] relative
    to the values, and the ``iterations`` [B].
    """

    values: Tensor
    residual: Tensor
    iterations: Tensor

    @property
    def converged(self) -> Tensor:
        """Which members [B] are equilibria."""
        return self.values[:, 0, 0, 0].isfinite()


def newton(
    stage: Stage,
    values: Tensor,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    halvings: int = HALVINGS,
) -> Root:
    """Step from ``values``, halving each step until the residual falls."""
    members = torch.arange(len(values), device=values.device)
    root = Root(torch.full_like(values, torch.nan), values.new_zeros(len(values)), members * 0)
    gap, moved = stage.respond(values) - values, torch.ones_like(members, dtype=torch.bool)
    for iteration in range(max_iterations + 1):
        residual = largest(gap) / (1 + largest(values))
        root.values[members] = torch.where(by_member(residual <= tolerance, gap), values, torch.nan)
        root.residual[members] = residual
        root.iterations[members] = torch.full_like(members, iteration)
        rest = ((residual > tolerance) & moved).nonzero().squeeze(1)
        if len(rest) == 0 or iteration == max_iterations:
            break
        members, stage, values, gap = members[rest], stage.select(rest), values[rest], gap[rest]
        accuracy = residual[rest].clamp(1e-8, 1e-5).unsqueeze(1)
        step = GameSystem.at(stage, values).solve(gap.unsqueeze(1), None, accuracy)[:, 0]
        moved = _shorten(stage, values, gap, step, halvings)
    return root


def _shorten(stage: Stage, values: Tensor, gap: Tensor, step: Tensor, halvings: int) -> Tensor:
    """Move ``values`` and their ``gap`` in place along ``step``. Returns who moved."""
    trying = torch.arange(len(values), device=values.device)
    moved, size = torch.zeros_like(trying, dtype=torch.bool), gap.flatten(1).norm(dim=1)
    for halving in range(halvings + 1):
        trial = values[trying] + 0.5**halving * step[trying]
        new = stage.select(trying).respond(trial) - trial
        better = new.flatten(1).norm(dim=1) < (1 - 1e-4 * 0.5**halving) * size[trying]
        values[trying] = torch.where(by_member(better, trial), trial, values[trying])
        gap[trying] = torch.where(by_member(better, trial), new, gap[trying])
        moved[trying] = better
        trying = trying[(~better).nonzero().squeeze(1)]
        if len(trying) == 0:
            break
    return moved


def from_policy(
    stage: Stage,
    ccp: Tensor,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    restarts: int = 0,
) -> Root:
    """Newton's method from the values of following ``ccp`` [B, A, N, S]."""
    root = newton(stage, policy_values(stage, ccp)[0], tolerance, max_iterations)
    stalled = ~root.converged & root.residual.isfinite() & (root.iterations < max_iterations)
    if restarts == 0 or len(rest := stalled.nonzero().squeeze(1)) == 0:
        return root
    stage, ccp = stage.select(rest), ccp[rest]
    for _ in range(RESPONSES):
        ccp = torch.lerp(ccp, stage.choosing.ccp(policy_values(stage, ccp)[0]), 0.3)
    again = from_policy(stage, ccp, tolerance, max_iterations, restarts - 1)
    root.values[rest], root.residual[rest] = again.values, again.residual
    root.iterations[rest] += again.iterations
    return root
