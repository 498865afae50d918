"""Newton's method for a batch of logit models, by the compiled kernel."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchddc.numerics.compiled import LANES, array, serves
from torchddc.solution.closed_form.primitives import Primitives
from torchddc.transitions.listing import COMPILED_FROM, Listing, in_lanes, listing_of

if TYPE_CHECKING:
    from torchddc.kernels.bellman import Block


def new_block(listing: Listing, slopes: int, optimal: bool) -> "Block":
    """Room for the solutions of eight members, with so many derivatives."""
    from torchddc.kernels.bellman import Block

    cells, distributions = listing.moves.stages[-1].tolist()
    utility, log_ccp, ccp, policy, weights = in_lanes(5, len(listing.moves.row))
    x, means = in_lanes(cells, slopes + 2), in_lanes(distributions, slopes + 2)
    chance = in_lanes(len(listing.chances))
    return Block(chance, utility, log_ccp, ccp, ccp if optimal else policy, weights, x, means)


def compiled_values(
    model: Primitives, guess: Tensor, tolerance: float
) -> tuple[Tensor, Tensor] | None:
    """Relative values [N, B] and the steps [B] from ``guess``, if the kernel covers the model.

    A member that it could not solve has its guess, and no steps.
    """
    mover, members = model.mover, guess.shape[1]
    if not model.shocks.is_logit or guess.numel() < COMPILED_FROM:
        return None
    if not serves(guess, model.utility, model.discount, *mover.tensors):
        return None
    if (listing := listing_of(mover)) is None:
        return None
    from torchddc.kernels.bellman import solve_members

    value, steps = array(guess).copy(), np.empty((1, members))
    given = listing.chances, array(model.utility.flatten(0, 1)), array(model.discount[None])

    def work(begin: int, end: int) -> None:
        room = new_block(listing, 0, True), listing.new_factors(), np.empty(LANES, np.int64)
        solve_members(*listing[:2], *given, tolerance, value, steps, *room, begin, end)

    listing.in_parallel(work, members)
    solved, taken = torch.from_numpy(value), torch.from_numpy(steps[0])
    return torch.where(taken >= 0, solved, guess), taken.clamp(min=0).long()
