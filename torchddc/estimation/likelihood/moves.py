"""The moves between states that a panel shows, and their likelihood.

A move is counted only between consecutive periods of one agent. If the panel has an outcome called
``increment`` and the transitions are increments, that column is used instead.
"""

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.errors import DataError, DataWarning, warn
from torchddc.model.compiled.specification import Specification
from torchddc.transitions.kernel import Kernel


def recorded_increments(records: EncodedPanel, most: int) -> Tensor:
    """The ``increment`` column [P, R] as whole numbers below ``most``, with -1 where missing."""
    given = records.outcomes["increment"]
    records.refuse(
        ~given.isnan() & ((given < 0) | (given % 1 != 0) | (given >= most)),
        "increment",
        lambda p, r: (
            f"{given[p, r].item():g} is not an increment from 0 to {most - 1}. Correct it, "
            "or give the model more increments."
        ),
    )
    missing = given.isnan() if records.present is None else given.isnan() | ~records.present
    return given.masked_fill(missing, -1).long()


class Moves:
    """The Q distinct moves in some records. ``kind`` [P, R] gives each record's, or Q for none."""

    def __init__(self, spec: Specification, records: EncodedPanel) -> None:
        increments = spec.dynamics.template.increments
        self._recorded = "increment" in records.outcomes and increments is not None
        if self._recorded and increments is not None:
            key = recorded_increments(records, len(increments))
        else:
            key = torch.where(
                records.continues, records.slot * records.cells + records.cell.roll(-1, 1), -1
            )
        keys = key.unique()
        self._keys, self._cells = keys[keys >= 0], records.cells
        self.count = len(self._keys)
        self.kind = torch.where(key >= 0, torch.searchsorted(self._keys, key), self.count)

    def probability(self, kernel: Kernel) -> Tensor:
        """The probability [Q, B] of each move."""
        if self._recorded and (increments := kernel.increments) is not None:
            return increments[self._keys]
        slot, following = self._keys // self._cells, self._keys % self._cells
        return kernel.probability(slot % self._cells, slot // self._cells, following)

    def table(self, kernel: Kernel) -> Tensor:
        """``probability``, with a last row of ones for the records that no move follows."""
        return torch.nn.functional.pad(self.probability(kernel), (0, 0, 0, 1), value=1.0)

    def log_probability(self, kernel: Kernel, counts: Tensor) -> Tensor:
        """The logarithms [Q, B], with 0 for moves that ``counts`` [Q, B] does not hold."""
        return torch.where(counts > 0, self.probability(kernel), 1.0).log()

    def counts(self, records: EncodedPanel, kind: Tensor | None = None) -> Tensor:
        """The weighted number [Q, P] of each move."""
        return records.tally(self.kind if kind is None else kind, self.count + 1)[:-1]

    def check(self, spec: Specification, records: EncodedPanel) -> None:
        """Refuse a move that has probability zero under the declared transitions."""
        possible = (self.probability(spec.dynamics.template).detach() > 0).any(-1)
        records.refuse(
            ~torch.cat([possible, possible.new_ones(1)])[self.kind],
            "increment" if self._recorded else "state",
            lambda p, r: (
                "the model's transitions forbid the move that follows this record. Correct "
                "the data or the transitions, or estimate these with transitions='frequencies'."
            ),
        )


def warn_of_forbidden_moves(spec: Specification, records: EncodedPanel) -> None:
    """Report impossible moves, which the likelihood of choices alone does not need."""
    if spec.dynamics.parametric or spec.dynamics.template.opaque:
        return
    try:
        Moves(spec, records).check(spec, records)
    except DataError as error:
        warn(str(error), DataWarning)
