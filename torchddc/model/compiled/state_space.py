"""The cells of a model: its states, or with a finite horizon the states of all periods, stacked."""

import copy
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Self

import torch
from torch import Tensor

from torchddc.model.compiled.cell_index import CellIndex
from torchddc.model.parameters import Named
from torchddc.numerics.columns import edges_passed, is_equal, looked_up
from torchddc.numerics.distinct import distinct
from torchddc.numerics.held import constant
from torchddc.numerics.tensors import FLOAT

Cells = slice | Tensor

# A code that no cell has.
NO_CODE = -(2**40)


class StateSpace:
    """States known by number, the same S in every period."""

    names: tuple[str, ...] = ()
    real: tuple[str, ...] = ()

    def __init__(self, sizes: Sequence[int], horizon: int | None, device: torch.device) -> None:
        self.horizon, self.sizes, self.device = horizon, list(sizes), device
        self.offsets = [0, *itertools.accumulate(sizes)]
        self.cells = self.offsets[-1]

    @property
    def states(self) -> int:
        """S, the number of distinct states."""
        return self.sizes[0]

    @property
    def shape(self) -> tuple[int, ...]:
        """[S], or [T, S]."""
        return (self.states,) if self.horizon is None else (self.horizon, self.states)

    def span(self, period: int) -> slice:
        """The cells of one period, which with an infinite horizon are all of them."""
        period = 0 if self.horizon is None else period
        return slice(self.offsets[period], self.offsets[period + 1])

    def numbers(self, cells: Cells) -> Tensor:
        """The cells' own numbers."""
        if isinstance(cells, Tensor):
            return cells
        return torch.arange(*cells.indices(self.cells), device=self.device)

    def sample(self, count: int) -> Tensor:
        """At most ``count`` cells, evenly spread."""
        count = min(count, self.cells)
        return torch.arange(count, device=self.device) * self.cells // count

    def period(self, cells: Cells) -> Tensor:
        """The period of each cell."""
        ends = constant(tuple(self.offsets[1:]), torch.long, self.device)
        return torch.bucketize(self.numbers(cells).contiguous(), ends, right=True)

    def state(self, cells: Cells) -> Tensor:
        """The number of each cell's state."""
        return self.numbers(cells) % self.states

    def cell(self, period: Tensor, state: Tensor) -> Tensor:
        """The cell of each period and state within range, or -1 if it cannot be reached."""
        return state if self.horizon is None else period * self.states + state

    def columns(self, cells: Cells) -> dict[str, Tensor]:
        """The named variables of the cells, as whole numbers where they are."""
        return {}

    def variables(self, cells: Cells) -> Named:
        """The ``x`` that users' functions receive."""
        names = ["state"] if self.horizon is None else ["state", "period"]
        return Named(
            "state variable", names, lambda i: (self.state, self.period)[i](cells).to(FLOAT)
        )

    def unstack(self, flat: Tensor) -> Tensor:
        """[B, cells, ...] to [B, (T,) S, ...]."""
        return flat.unflatten(1, self.shape)

    def stack(self, full: Tensor) -> Tensor:
        """[B, (T,) S, ...] to [B, cells, ...]."""
        return full.flatten(1, len(self.shape))

    def to(self, device: torch.device) -> Self:
        """This grid on ``device``."""
        moved = copy.copy(self)
        moved.device = device
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(moved, name, value.to(device))
        return moved


class NamedSpace(StateSpace):
    """The reachable states of each period, in the order of their variables.

    ``codes`` [V, cells] holds each variable as a whole number: its value, or for a Markov variable
    its place among ``levels``. For a ``real`` variable, those are the points of its grid.
    """

    def __init__(
        self,
        names: Sequence[str],
        levels: Mapping[str, Tensor],
        codes: Tensor,
        sizes: Sequence[int],
        horizon: int | None,
        real: tuple[str, ...] = (),
    ) -> None:
        super().__init__(sizes, horizon, codes.device)
        self.real = real
        self.names, self.levels, self.codes = tuple(names), levels, codes

    def to(self, device: torch.device) -> Self:
        moved = super().to(device)
        moved.levels = {name: values.to(device) for name, values in self.levels.items()}
        for cached in ("_index", "_states"):
            vars(moved).pop(cached, None)
        return moved

    def _value(self, variable: int, cells: Cells) -> Tensor:
        code, levels = self.codes[variable][cells], self.levels.get(self.names[variable])
        return code if levels is None else levels.to(self.device)[code.long()]

    def columns(self, cells: Cells) -> dict[str, Tensor]:
        values = (self._value(i, cells) for i in range(len(self.names)))
        return {
            n: v if v.is_floating_point() else v.long()
            for n, v in zip(self.names, values, strict=True)
        }

    def variables(self, cells: Cells) -> Named:
        def column(i: int, cells: Cells) -> Tensor:
            return (self._value(i, cells) if i < len(self.names) else self.period(cells)).to(FLOAT)

        def read(i: int) -> Tensor:
            if isinstance(cells, Tensor) and cells.numel() > self.cells:
                return looked_up(column(i, slice(None)), cells)
            return column(i, cells)

        return Named("state variable", self.names + ("period",) * (self.horizon is not None), read)

    @functools.cached_property
    def _index(self) -> CellIndex:
        return CellIndex(self.codes, self.offsets)

    @functools.cached_property
    def _states(self) -> tuple[Tensor, Tensor]:
        """The keys [S] of the distinct states, and the state [N] of each cell."""
        return distinct(self._index.keys(slice(None)))

    @property
    def states(self) -> int:
        return len(self._states[0])

    def state(self, cells: Cells) -> Tensor:
        state_of_cell = self._states[1]
        return state_of_cell[cells].clone() if isinstance(cells, slice) else state_of_cell[cells]

    def cell(self, period: Tensor, state: Tensor) -> Tensor:
        return self._index.find_keys(period, looked_up(self._states[0], state))

    def code(self, name: str, value: Tensor) -> Tensor:
        """The code of each ``value`` of a variable, which no cell has if the value is not one of
        the variable's. A real-valued variable is taken to the nearest point of its grid.
        """
        levels = self.levels.get(name)
        is_own_code = levels is None or (name not in self.real and name in self._counting_from_0)
        if value.dtype == torch.long and is_own_code:
            return value
        code, is_exact = nearest_code(value.detach().to(FLOAT), levels)
        return code if name in self.real else code.where(is_exact, NO_CODE)

    @functools.cached_property
    def _counting_from_0(self) -> set[str]:
        """The variables whose levels are 0, 1, 2, ..."""
        return {
            name
            for name, levels in self.levels.items()
            if bool((levels == torch.arange(len(levels), device=levels.device)).all())
        }

    def locate_codes(self, period: Tensor, codes: Mapping[str, Tensor]) -> Tensor:
        """The cell of each period within range and ``codes`` of the variables, or -1."""
        return self._index.find(period, [codes[name] for name in self.names])

    def locate(self, period: Tensor, values: Mapping[str, Tensor]) -> Tensor:
        """The cell of each period within range and values of the variables, or -1.

        A real-valued variable is taken to the nearest point of its grid.
        """
        codes = {name: self.code(name, values[name]) for name in self.names}
        return self.locate_codes(period, codes)

    @functools.cached_property
    def _places(self) -> Tensor:
        return self.period(slice(None)) * self.states + self.state(slice(None))

    def unstack(self, flat: Tensor) -> Tensor:
        if self.horizon is None:
            return flat
        full = flat.new_full((len(flat), self.horizon * self.states, *flat.shape[2:]), torch.nan)
        return super().unstack(full.index_copy(1, self._places, flat))

    def stack(self, full: Tensor) -> Tensor:
        flat = super().stack(full)
        return flat if self.horizon is None else flat.index_select(1, self._places)


def nearest_code(value: Tensor, levels: Tensor | None) -> tuple[Tensor, Tensor]:
    """The nearest code of each value, and whether the value is that code's own."""
    if levels is None:
        code = value.nan_to_num().clamp(-2e9, 2e9).round()
        return code.long(), is_equal(code, value)
    ordered, order = levels.to(value).sort()
    place = edges_passed(value, (ordered[1:] + ordered[:-1]) / 2)
    # Files often keep seven digits, as Stata's floats do.
    is_exact = (looked_up(ordered, place) - value).abs() <= 1e-6 * ordered.abs().max()
    return looked_up(order, place), is_exact
