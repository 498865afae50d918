"""How the state moves when everyone follows given probabilities."""

import torch
from torch import Tensor

from torchddc.numerics.linalg import LU
from torchddc.numerics.memory import chunk_length, require
from torchddc.solution.stationary import MAX_ITERATIONS, PATIENCE, TOLERANCE


def profile_chances(ccp: Tensor) -> Tensor:
    """The probability [B, S, J] of each profile, from ``ccp`` [B, A, N, S]."""
    found = ccp.new_ones(len(ccp), ccp.shape[3], 1)
    for own in ccp.unbind(2):
        found = (found.unsqueeze(3) * own.mT.unsqueeze(2)).flatten(2)
    return found


def pushed(chances: Tensor, chain: Tensor, mass: Tensor) -> Tensor:
    """Next period's distribution [B, S] from ``mass``, by the profiles' ``chances`` and the Markov
    variables' matrix ``chain`` [Z, Z].
    """
    levels = (len(chain), -1)
    taken = torch.einsum("bzl,bzlj->bzj", mass.unflatten(1, levels), chances.unflatten(1, levels))
    return (chain.T @ taken).flatten(1)


def factorised(ccp: Tensor, future: Tensor) -> LU:
    """The factors of I - beta F_P [B, S, S], given ``future`` [B or 1, Z, Z] = beta Q."""
    chances = profile_chances(ccp).unflatten(1, (future.shape[1], -1))
    matrix = (-future[:, :, None, :, None] * chances.unsqueeze(3)).flatten(3).flatten(1, 2)
    matrix.diagonal(dim1=1, dim2=2).add_(1)
    return LU(matrix)


def dense_chunk(states: int, device: torch.device, what: str) -> int:
    """For how many members at once a dense matrix over the states may be factorised."""
    size = 20.0 * states**2
    require(size, device, f"{what} of {states:,} states", "Use fewer players or Markov values.")
    return chunk_length(size + 1000.0 * states, device)


def long_run(ccp: Tensor, chain: Tensor, start: Tensor | None = None) -> Tensor:
    """The stationary distribution [B, S], by inverse iteration from the shares ``start`` [B, S], or
    equal ones. The start matters where some Markov values never lead to the others.
    """
    found = []
    start = torch.full_like(ccp[:, 0, 0], 1 / ccp.shape[3]) if start is None else start
    length = dense_chunk(ccp.shape[3], ccp.device, "The stationary distribution")
    for own, mass in zip(ccp.split(length), start.unsqueeze(2).split(length), strict=True):
        factors = factorised(own, PATIENCE * chain.unsqueeze(0))
        for step in range(MAX_ITERATIONS):
            new = factors.solve(mass, transposed=True)
            new = new / new.sum(1, keepdim=True)
            moving, mass = (new - mass).detach().abs().sum(1) > TOLERANCE, new
            if step >= 2 and not bool(moving.any()):
                break
        found.append(torch.where(moving, torch.nan, (mass - mass.detach().clamp(max=0))[..., 0]))
    return torch.cat(found)
