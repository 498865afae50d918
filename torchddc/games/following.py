"""Follow an equilibrium while the game changes, and notice where its branch ends.

The primitives move along a line from one game to the other. Each step predicts along the branch's
tangent and corrects by Newton's method. It counts only if the probabilities moved little, and as
the tangents at *both* of its ends say. So it cannot jump to another equilibrium, nor slide onto one
with which this one merges: near such a point the steps shrink to nothing, and the branch has ended.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchddc.games.layout import by_member, largest
from torchddc.games.newton import newton
from torchddc.games.stage import Stage
from torchddc.games.system import GameSystem

# A step may move a probability by LONGEST, and a tangent may miss by CURVED of that move.
LONGEST, CURVED, NEGLIGIBLE = 0.1, 0.3, 1e-6
SHORTEST, CORRECTIONS, MOST_STEPS = 1e-6, 6, 2000


def _between(begin: Stage, change: Stage, share: Tensor) -> Stage:
    payoffs = begin.payoffs + by_member(share, change.payoffs) * change.payoffs
    future = begin.future + by_member(share, change.future) * change.future
    return replace(begin, payoffs=payoffs, future=future)


def _tangent(stage: Stage, change: Stage, values: Tensor) -> Tensor:
    system = GameSystem.at(stage, values)
    right = system.beliefs.expect(change.total(stage.choosing.emax(values)))
    return system.solve(right, None, 1e-6)[:, 0]


def follow(begin: Stage, end: Stage, values: Tensor) -> tuple[Tensor, Tensor]:
    """From the equilibria ``values`` of ``begin``, those of ``end`` on the same branch.

    They are NaN where the branch ends first. Also returns the share [B] of the way that it reaches.
    """
    change = replace(end, payoffs=end.payoffs - begin.payoffs, future=end.future - begin.future)
    ccp, members = begin.choosing.ccp, torch.arange(len(values), device=values.device)
    share, length = values.new_zeros(len(values)), values.new_ones(len(values))
    found, reached = torch.full_like(values, torch.nan), share.clone()
    tangent = _tangent(begin, change, values)
    for _ in range(MOST_STEPS):
        before = ccp(values)
        expected = largest(ccp(values + by_member(length, values) * tangent) - before)
        length = (length * (0.8 * LONGEST / expected).clamp(0.05, 1)).minimum(1 - share)
        goal, step = (
            torch.where(length >= 1 - share, 1.0, share + length),
            by_member(length, values),
        )
        stage, guess = _between(begin, change, goal), values + step * tangent
        new = newton(stage, guess, 1e-11, CORRECTIONS, 0).values
        turned, after = _tangent(stage, change, new), ccp(new)
        move = largest(after - before)
        miss = largest(ccp(guess) - after).maximum(largest(ccp(new - step * turned) - before))
        good = (move <= LONGEST) & (miss <= CURVED * move + NEGLIGIBLE)
        values = torch.where(by_member(good, new), new, values)
        tangent = torch.where(by_member(good, new), turned, tangent)
        share = torch.where(good, goal, share)
        length = length * torch.where(good, torch.where(miss < CURVED * move / 2, 2.0, 1.0), 0.4)
        found[members] = torch.where(by_member(share == 1, values), values, torch.nan)
        reached[members] = share
        rest = ((share < 1) & (length > SHORTEST)).nonzero().squeeze(1)
        if len(rest) == 0:
            break
        begin, change = begin.select(rest), change.select(rest)
        members, values, tangent, share, length = (
            own[rest] for own in (members, values, tangent, share, length)
        )
    return found, reached
