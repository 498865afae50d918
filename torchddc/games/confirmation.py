"""Confirm, at the estimates, that a game's shortcuts gave the declared game's numbers.

A fit may take utility for linear, call it on a whole batch at once, and run compiled kernels. For
every member, in every state and profile, these are held against plain calls and plain torch code.
"""

import torch
from torch import Tensor

from torchddc.games.iterations import Fits
from torchddc.games.layout import by_member, largest
from torchddc.games.pseudo import Index, counted
from torchddc.games.slopes import Stages
from torchddc.games.system import GameSystem
from torchddc.model.compiled.tracing import plain_route
from torchddc.numerics.compiled import serves, torch_only

# Numbers agree if they differ by at most this, relative to the largest of their kind.
ROUNDING = 1e-11
# The relative length of a step for finite differences, and the error allowed in their result.
STEP, STEP_ERROR = 1e-6, 1e-4


def _agree(used: Tensor, plain: Tensor, margin: Tensor) -> bool:
    """Whether no number of ``used`` [B, ...] is further from ``plain`` than its ``margin``."""
    differs = ((used - plain).abs() > margin) | (used.isnan() != plain.isnan())
    return not bool(differs.any())


def payoffs_agree(stages: Stages, theta: Tensor) -> bool:
    """Whether the payoffs at ``theta`` [B, K] are those of one call of utility for each member.

    On a GPU that many calls would cost more than the fit. There every member is held against one
    batched call, and those with the least and the most of each parameter against their own calls.
    """
    theta = theta[theta.isfinite().all(1)]
    if len(theta) == 0:
        return True
    used = stages.stage(theta).payoffs
    margin = by_member(ROUNDING * (1 + largest(used)), used)
    if not theta.is_cpu and len(theta) > 2 * theta.shape[1]:
        if not _agree(used, stages.rules.payoffs(theta), margin):
            return False
        extreme = torch.cat([theta.argmin(0), theta.argmax(0)])
        theta = theta[extreme]
        used = used[extreme]
        margin = margin[extreme]
    with plain_route():
        declared = stages.rules.payoffs(theta)
    return _agree(used, declared, margin)


def slopes_agree(stages: Stages, theta: Tensor) -> bool:
    """Whether the payoffs' slopes at ``theta`` [B, K] are their differences along a short step.

    At a kink, any slope between those on its two sides will do.
    """
    theta = theta[theta.isfinite().all(1)]
    if len(theta) == 0:
        return True
    uneven = torch.arange(2, theta.shape[1] + 2).to(theta).sqrt()
    step = STEP * uneven * torch.where(theta == 0, 1.0, theta) * stages.free
    below, middle, above = stages.rules.payoffs(
        torch.cat([theta - step, theta, theta + step])
    ).chunk(3)
    used = (step.unsqueeze(1) @ stages.payoff_slopes(theta).flatten(2)).view_as(middle)
    change = (above - below) / 2
    noise = STEP_ERROR * largest(change) + ROUNDING * (1 + largest(middle))
    margin = (above + below - 2 * middle).abs() + by_member(noise, change)
    return not bool(((used - change).abs() > margin).any())


def kernels_agree(fits: Fits, index: Index, height: Tensor, rivals_respond: bool) -> bool:
    """Whether the kernels' likelihood ``height`` [B], beliefs and linear solver are right at the
    ``index``. The solver is that of EPL if the ``rivals_respond``, and else that of NPL.
    """
    values = index.values
    if not serves(values):
        return True
    stage = fits.stages.stage(index.theta)
    ccp = stage.choosing.ccp(values)
    held = None if rivals_respond else ccp
    system = GameSystem.at(stage, values) if rivals_respond else GameSystem(stage, ccp)
    right = torch.arange(values[0].numel()).to(values).sin().view_as(values[0]).expand_as(values)
    solution = system.solve(right.unsqueeze(1).contiguous(), None, STEP_ERROR / 1e3)[:, 0]
    # A failed solve ends a search openly. It is no wrong number.
    is_solved = largest(solution).isfinite()
    length = by_member(STEP / largest(solution), values)
    response = stage.respond(values, held)
    with torch_only():
        plain_height = counted(fits.counts, stage.choosing.log_ccp(values))
        plain_response = stage.respond(values, held)
        moved = stage.respond(values + length * solution, held)
    # The solution x has x - J x = right, where J is the derivative of the response.
    implied = length * solution - (moved - plain_response)
    rounding = by_member(ROUNDING * (1 + largest(values)), values)
    height_margin = rounding.flatten() * fits.counts.sum((1, 2, 3))
    is_finite = height.isfinite() & plain_height.isfinite()
    return (
        _agree(height[is_finite], plain_height[is_finite], height_margin[is_finite])
        and _agree(response[is_finite], plain_response[is_finite], rounding[is_finite])
        and _agree(
            implied[is_solved],
            (length * right)[is_solved],
            (rounding + 10 * STEP * STEP_ERROR)[is_solved],
        )
    )
