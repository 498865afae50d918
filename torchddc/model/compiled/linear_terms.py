"""Linear payoffs in the compact form that compiled kernels read."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchddc.model.compiled.specification import Specification
from torchddc.model.compiled.tracing import recalled, remembered
from torchddc.numerics.compiled import array

if TYPE_CHECKING:
    from torchddc.kernels.payoffs import Terms

# The payoffs of about this many cells and choices are traced at once.
BLOCK = 2**20


class _Coder:
    """Gathers the features of ``count`` terms, a block of cells at a time.

    Terms share a column of codes for as long as their codes agree.
    """

    def __init__(self, count: int, cells: int) -> None:
        from torchddc.kernels.payoffs import CODES, SLOTS

        self.tables, self.slots = np.zeros((count, CODES)), np.full((count, SLOTS), -1, np.int16)
        self.used, self.column = [0] * count, [0] * count
        # Rows that are never written take no memory.
        self.codes, self.columns = np.zeros((count + 1, cells), np.uint8), 1
        self.raw: dict[int, np.ndarray] = {}

    def _coded(self, term: int, values: np.ndarray, cells: slice) -> np.ndarray | None:
        from torchddc.kernels.payoffs import encode

        if term not in self.raw:
            codes, table = np.empty(len(values), np.uint8), self.tables[term]
            self.used[term] = encode(values, table, self.used[term], self.slots[term], codes)
            if self.used[term] >= 0:
                return np.broadcast_to(codes, cells.stop - cells.start)
            self.raw[term] = table[self.codes[self.column[term]]]
        self.raw[term][cells] = values
        return None

    def add(self, cells: slice, features: list[np.ndarray]) -> None:
        """Each term's ``features`` in these cells: one number for all, or one for each."""
        found, taken = {(0, bytes(cells.stop - cells.start)): 0}, {0}
        for term, values in enumerate(features):
            if (codes := self._coded(term, values, cells)) is None:
                continue
            column = self.column[term]
            if (key := (column, codes.tobytes())) not in found:
                if column in taken:
                    if self.columns == len(self.codes):
                        self.codes = np.concatenate([self.codes, np.zeros_like(self.codes)])
                    self.codes[self.columns, : cells.start] = self.codes[column, : cells.start]
                    column, self.columns = self.columns, self.columns + 1
                self.codes[column, cells], found[key] = codes, column
                taken.add(column)
            self.column[term] = found[key]

    def terms(self, keys: list[tuple[int, int]], rows: int) -> "Terms":
        """The result, given each term's payoff and parameter. Terms that are zero are dropped."""
        from torchddc.kernels.payoffs import Terms

        for place, term in enumerate(self.raw):
            self.column[term] = -1 - place
        kept = self.tables.any(1)
        row, parameter = np.array(keys, np.int64).reshape(-1, 2)[kept].T
        return Terms(
            np.searchsorted(row, np.arange(rows + 1)),
            parameter.copy(),
            np.array(self.column, np.int64)[kept],
            self.tables[kept],
            self.codes[: self.columns],
            np.array(list(self.raw.values())).reshape(len(self.raw), self.codes.shape[1]),
        )


def _find(spec: Specification) -> "Terms | None":
    space, constant = spec.space, len(spec.parameters.declared)
    length = max(1, BLOCK // max(len(spec.choices), constant // 4)) if space.names else space.cells
    if length < space.cells and not spec.payoffs.statewise:
        return None
    coder, first = None, None
    for begin in range(0, space.cells, length):
        cells = slice(begin, min(space.cells, begin + length))
        if (found := spec.payoffs.traced(cells, spec.probes[0])) is None:
            return None
        features: dict[tuple[int, int], Tensor] = {
            (row, constant if term.parameter is None else term.parameter): own
            for row, terms in enumerate(found.rows)
            for term, own in terms.items()
        }
        first, coder = first or list(features), coder or _Coder(len(features), space.cells)
        if list(features) != first:
            return None
        coder.add(cells, [array(own.cpu()) for own in features.values()])
    assert coder is not None and first is not None and found is not None
    return coder.terms(first, len(found.rows))


def terms_in_use(spec: Specification) -> "Terms | None":
    """The ``linear_terms`` that the present fit has found, if any."""
    return recalled((spec.payoffs, "terms"))


def payoffs_from(terms: "Terms", theta: Tensor, cells: slice) -> Tensor:
    """The payoffs [A + W, n] that the ``terms`` stand for in some ``cells``, at ``theta`` [K0]."""
    coefficients = np.append(array(theta), 1.0)[terms.parameter]
    codes = terms.codes[:, cells]
    payoffs = np.zeros((len(terms.starts) - 1, codes.shape[1]))
    for row, payoff in enumerate(payoffs):
        # Terms that share a column of codes are added up in their tables first.
        tables: dict[int, np.ndarray] = {}
        for term in range(terms.starts[row], terms.starts[row + 1]):
            column = int(terms.column[term])
            if column < 0:
                payoff += coefficients[term] * terms.raw[-1 - column, cells]
            else:
                tables[column] = tables.get(column, 0.0) + coefficients[term] * terms.tables[term]
        for column, table in tables.items():
            payoff += table[codes[column]]
    return torch.from_numpy(payoffs)


def linear_terms(spec: Specification) -> "Terms | None":
    """Each choice's utility and then the log wages as ``Terms``, or None unless they are linear.

    They have no derivatives in tensors that the functions hold. Where a choice is not available,
    its features are finite and mean nothing.
    """
    return remembered((spec.payoffs, "terms"), lambda: _find(spec))
