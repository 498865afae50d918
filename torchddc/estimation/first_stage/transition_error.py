"""The sampling error of estimated transitions, and how the parameters' estimates move with it.

Each row f of a table is a multinomial share of n moves, with the covariance (diag f - f f') / n.
"""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.data.weights import SAMPLING
from torchddc.estimation.first_stage.transitions import Tally


class TableError(NamedTuple):
    """For one table [..., J]: the number of independent ``moves`` [..., 1] behind each row, and
    the ``slope`` [K, ..., J] of the estimates in its entries. A fit's batch axes go before these.
    """

    moves: Tensor
    slope: Tensor

    def draw(self, table: Tensor, normal: Tensor) -> Tensor:
        """Tables [D, ..., J] from standard ``normal`` draws of that shape.

        The square root of a count has a variance of 1/4, and its square cannot be negative.
        """
        counts = ((self.moves * table).sqrt() + normal * (table > 0) / 2) ** 2
        return torch.where(self.moves > 0, counts / counts.sum(-1, keepdim=True), table)

    def covariance_with_estimates(self, table: Tensor) -> Tensor:
        """[K, ..., J]."""
        centred = self.slope - (self.slope * table).sum(-1, keepdim=True)
        return torch.where(self.moves > 0, table * centred / self.moves, 0.0)


def independent_moves(records: EncodedPanel, tally: Tally, clustered: bool) -> Tensor:
    """How many independent moves [P, ..., 1] would estimate each row as precisely as its own."""
    total = tally.counts.sum(-1, keepdim=True)
    if records.weight_kind != SAMPLING and not clustered:
        return total
    width, entry = tally.counts.shape[-1], tally.entry().expand(records.samples, -1)
    row, rows = entry // width, total[0].numel()
    weight = torch.ones_like(entry, dtype=total.dtype) if records.weight is None else records.weight

    def by_row(amounts: Tensor) -> Tensor:
        summed = dataclasses.replace(records, weight=weight * amounts).tally(row, rows + 1)
        return summed[:-1].T.reshape(total.shape)

    def within_agent(kind: Tensor, kinds: int) -> Tensor:
        """For each record, the weight of its agent's records of the same kind."""
        sample = torch.arange(len(kind), device=kind.device).unsqueeze(1)
        keys, group = ((sample * records.agents + records.agent) * kinds + kind).unique(
            return_inverse=True
        )
        return weight.new_zeros(len(keys)).index_add_(0, group.flatten(), weight.flatten())[group]

    def at(table: Tensor, place: Tensor) -> Tensor:
        return torch.nn.functional.pad(table.flatten(1), (0, 1)).gather(1, place)

    # Each of these is n^2 over the number of independent moves.
    spread = by_row(weight) if records.weight_kind == SAMPLING else total
    if clustered:
        share = (tally.counts / total).nan_to_num()
        purity = share.square().sum(-1, keepdim=True)
        own = within_agent(row, rows + 1) * (at(purity, row) - 2 * at(share, entry))
        own += within_agent(entry, rows * width + 1)
        copies = records.copies.index_select(1, records.agent)
        squares = by_row(torch.where(copies > 0, own / copies, 0.0))
        spread = spread.maximum(torch.where(purity < 1 - 1e-12, squares / (1 - purity), 0.0))
    return torch.where(total > 0, total**2 / spread, 0.0)
