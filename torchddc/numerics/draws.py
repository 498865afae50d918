"""Random numbers that are the same on every device, and draws from discrete distributions."""

import math

import numpy as np
import torch
from torch import Tensor

from torchddc.errors import check_count

# The first part of a generator's key, so that each use of one seed has independent draws.
SIMULATION, EMAX, LIKELIHOOD, INTERPOLATION, RESAMPLING, PATHS, PARAMETERS, NODES = range(8)
STARTS = 8


def generator(seed: int, *key: int) -> np.random.Generator:
    """A generator that depends on ``seed`` and ``key`` alone."""
    check_count("seed", seed, 0)
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key)))


def cumulate(probabilities: Tensor) -> Tensor:
    """Cumulate R distributions over J outcomes, [J, R, B], so that each ends exactly at 1."""
    sums = probabilities.detach().cumsum(0)
    return (sums / sums[-1]).contiguous()


def pick(cumulative: Tensor, row: Tensor, uniform: Tensor) -> Tensor:
    """Invert the distribution functions [J, R, B] in ``row`` [n, B] at ``uniform`` [n, B].

    This is a binary search, and never picks an outcome of probability zero.
    """
    outcomes, rows, _ = cumulative.shape
    table = cumulative.flatten(0, 1).expand(-1, row.shape[-1])
    found = torch.zeros_like(row)
    for power in reversed(range((outcomes - 1).bit_length())):
        probe = (found + (2**power - 1)).clamp_(max=outcomes - 1)
        found.add_(table.gather(0, probe.mul_(rows).add_(row)) <= uniform, alpha=2**power)
    return found


def pick_from(chances: Tensor, uniform: Tensor) -> Tensor:
    """One of J outcomes [B, n], from their ``chances`` [B, n, J] and ``uniform`` [n, B or 1]."""
    sums = chances.cumsum(2)
    return (sums[..., :-1] <= uniform.T.unsqueeze(2) * sums[..., -1:]).sum(2)


def normal_density(z: Tensor) -> Tensor:
    """The density of a standard normal draw."""
    return (-z.square() / 2).exp() / math.sqrt(2 * math.pi)


def to_normal(uniform: Tensor) -> Tensor:
    """Standard normal draws from ``uniform`` ones on [0, 1)."""
    return torch.special.ndtri(uniform.clamp(min=2**-54))


def pick_and_reuse(cumulative: Tensor, row: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
    """``pick``, and what is left of each draw within its interval, which is uniform again."""
    drawn = pick(cumulative, row, uniform)
    edges = torch.cat([torch.zeros_like(cumulative[:1]), cumulative])
    edges = edges.flatten(0, 1).expand(-1, row.shape[-1])
    low, high = (edges.gather(0, (drawn + i) * cumulative.shape[1] + row) for i in (0, 1))
    return drawn, ((uniform - low) / (high - low)).clamp(max=1 - 2**-53)


def normal_draws(count: int, size: int, sequence: str, seed: int, *key: int) -> Tensor:
    """Standard normal draws [count, size] on the CPU, ``"sobol"`` (scrambled) or ``"random"``."""
    source = generator(seed, *key)
    if sequence == "random":
        return torch.from_numpy(source.standard_normal((count, size)))
    engine = torch.quasirandom.SobolEngine(size, scramble=True, seed=int(source.integers(2**31)))
    # Points are multiples of 2^-30. The engine rounds its first to float32, so that one is redone.
    points = engine.draw(count, dtype=torch.float64)
    points[0] = engine.shift.double() / 2**30
    return torch.special.ndtri(points + 2**-31)
