"""I - F_w for states that fall into blocks which never reach each other.

A variable that never moves is thus one more batch axis of small dense systems.
"""

import torch
from torch import Tensor

from torchddc.transitions.direct import DenseSystem
from torchddc.transitions.mover import LINEAR_TOLERANCE, Mover

AT_ONCE = 2**22


def block_costs(blocks: Tensor) -> tuple[float, float]:
    """``newton_cost`` and ``member_bytes`` for these ``blocks`` [G, S]."""
    size = blocks.shape[1]
    return size * (0.5 + size / 200), 8.0 * blocks.numel() * (3 * size + 20)


class SeparateBlocks:
    """``mover.blocks`` [G, S] lists each block's states, with N where it has fewer."""

    def __init__(self, mover: Mover, weights: Tensor) -> None:
        assert mover.blocks is not None
        self._blocks, (count, size) = mover.blocks.to(weights.device), mover.blocks.shape
        members, states = weights.shape[-1], mover.states
        self._place = self._blocks.flatten().argsort()[:states]
        identity = torch.eye(size, dtype=weights.dtype, device=weights.device)
        matrix = weights.new_zeros(members, count * size, size)
        # One product gives a column of every block.
        for columns in torch.arange(size, device=weights.device).split(
            max(1, AT_ONCE // (states * members))
        ):
            found = mover.apply(weights, identity[:, columns][self._place % size].unsqueeze(2))
            matrix[:, self._place.unsqueeze(1), columns] = -found.permute(2, 0, 1)
        self._system = DenseSystem(matrix.view(-1, size, size))

    def solve(
        self, right: Tensor, transposed: bool = False, tolerance: float = LINEAR_TOLERANCE
    ) -> Tensor:
        padded = torch.cat([right, torch.zeros_like(right[:1])])[self._blocks]
        found = self._system.solve(padded.permute(1, 2, 3, 0).flatten(2), transposed)
        return (
            found.unflatten(2, (right.shape[2], -1)).permute(3, 0, 1, 2).flatten(0, 1)[self._place]
        )
