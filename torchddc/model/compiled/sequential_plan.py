"""Plan the expectation over one random variable at a time, for ``SequentialMover``."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchddc.model.compiled.chances import REMEDY, Chances
from torchddc.model.compiled.randomness import SAMPLE
from torchddc.numerics.distinct import numbered
from torchddc.numerics.memory import require
from torchddc.numerics.tensors import CPU
from torchddc.transitions.sequential import Step

# With fewer multiplications than this, one padded block is faster than several exact ones.
FEW = 10**5


def _ranks(group: Tensor) -> Tensor:
    """0, 1, 2, ... within each run of the sorted ``group``."""
    return torch.arange(len(group)) - torch.searchsorted(group, group)


class _Blocks:
    """Contexts with about as many ``rows`` and ``groups`` [contexts], padded to one size."""

    def __init__(self, rows: Tensor, groups: Tensor, values: int) -> None:
        many = len(rows) * int(rows.max()) * int(groups.max()) * values > FEW
        block = numbered([many * (size.log2() / 2).long() for size in (rows, groups)])[0]
        counts, self._order = block.bincount(), block.argsort(stable=True)
        most = [
            torch.zeros_like(counts).scatter_reduce(0, block, n, "amax") for n in (rows, groups)
        ]
        self.rows, self.groups = most[0][block], most[1][block]
        self.shapes = tuple(map(tuple, torch.stack([counts, *most], 1).tolist()))

    def starts(self, sizes: Tensor) -> Tensor:
        """Where each context's part of a flat array begins, if the parts have these ``sizes``."""
        return (
            torch.empty_like(sizes).index_put_((self._order,), sizes[self._order].cumsum(0)) - sizes
        )


def one_by_one(
    tables: Sequence[Chances], codes: Tensor, rows: list[Tensor], contexts: list[Tensor]
) -> tuple[Tensor, list[Step], Tensor]:
    """Plan n moves.

    Args:
        tables: The random variables.
        codes: The next values [V, n] of the others, and 0 for these.
        rows: Each move's row code [n] in each table, and ``contexts`` its context there.

    Returns:
        Each move's entry in the first step; the steps, with row codes and without ``reached``; and
        the next states [V, m], not all distinct, to which the last step's sources point.
    """
    # The next states of one move are all distinct, so a few moves show a lower bound.
    some = torch.arange(SAMPLE) * codes.shape[1] // SAMPLE
    spreads = [table.possible(row[some]).sum(1) for table, row in zip(tables, rows, strict=True)]
    reached = float(torch.stack(spreads).double().prod(0).max())
    what = f"A state from which the random variables reach {reached:,.0f} others"
    require(reached * (8.0 * len(codes) + 32), CPU, what, REMEDY)

    steps: list[Step] = []
    first, waiting = torch.zeros(0), None
    for table in tables:
        row, context, count = rows.pop(0), numbered([contexts.pop(0)])[0], table.count
        row_number, row_entry = numbered([context, row])
        group, group_entry = numbered([context, *codes, *rows])
        row_rank, group_rank = _ranks(context[row_entry]), _ranks(context[group_entry])
        blocks = _Blocks(context[row_entry].bincount(), context[group_entry].bincount(), count)
        height, width = blocks.rows, blocks.groups
        sizes = int(((height + width) * count + height * width).sum())
        require(24.0 * sizes + 4.0 * len(row) * count, CPU, f"The moves of {table.name!r}", REMEDY)
        place = blocks.starts(height * width)[context] + row_rank[row_number] * width[context]
        if waiting is None:
            first = place + group_rank[group]
        else:
            steps[-1].source[waiting] = place + group_rank[group]
        step_rows = row[:1].repeat(int(height.sum()))
        step_rows[blocks.starts(height)[context[row_entry]] + row_rank] = row[row_entry]
        source = torch.zeros(int(width.sum()) * count, dtype=torch.long)
        steps.append(Step(step_rows, source, source[:0], blocks.shapes))

        reach = torch.zeros(len(group_entry), count, dtype=torch.bool)
        own, value = reach.index_add_(0, group, table.possible(row)).nonzero().unbind(1)
        entry = group_entry[own]
        within = value * width[context[entry]] + group_rank[own]
        waiting, codes = blocks.starts(count * width)[context[entry]] + within, codes[:, entry]
        codes[table.variable] = value.int()
        rows, contexts = [r[entry] for r in rows], [c[entry] for c in contexts]
    steps[-1].source[waiting] = torch.arange(codes.shape[1])
    return first, steps, codes
