"""The cells of a model: its states, or with a finite horizon the states of all periods, stacked."""

import copy
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Self

import torch
from torch import Tensor

from torchddc.model.parameters import Named
from torchddc.numerics.held import constant
from torchddc.numerics.tensors import FLOAT, as_list

Cells = slice | Tensor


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
        def read(i: int) -> Tensor:
            return (self._value(i, cells) if i < len(self.names) else self.period(cells)).to(FLOAT)

        return Named("state variable", self.names + ("period",) * (self.horizon is not None), read)

    @functools.cached_property
    def _box(self) -> list[tuple[int, int]]:
        return list(zip(as_list(self.codes.amin(1)), as_list(self.codes.amax(1)), strict=True))

    def _key(self, codes: Sequence[Tensor] | Tensor) -> Tensor:
        """One number that sorts as the variables do; -1 outside their ranges."""
        key = torch.zeros_like(codes[0], dtype=torch.long)
        inside = torch.ones_like(key, dtype=torch.bool)
        for code, (low, high) in zip(codes, self._box, strict=True):
            key = key * (high - low + 1) + (code.long() - low)
            inside &= (code >= low) & (code <= high)
        return torch.where(inside, key, -1)

    @functools.cached_property
    def _keys(self) -> Tensor:
        return self._key(self.codes)

    @functools.cached_property
    def _distinct(self) -> Tensor:
        return self._keys.unique()

    @property
    def states(self) -> int:
        return len(self._distinct)

    def state(self, cells: Cells) -> Tensor:
        return torch.searchsorted(self._distinct, self._keys[cells].contiguous())

    def _find(self, period: Tensor, key: Tensor) -> Tensor:
        found = torch.full_like(key, -1)
        for t in [0] if self.horizon is None else as_list(period.unique()):
            keys = self._key(self.codes[:, self.span(t)])
            place = torch.searchsorted(keys, key.contiguous()).clamp(max=len(keys) - 1)
            match = (keys[place] == key) & ((period == t) | (self.horizon is None))
            found = torch.where(match, place + self.offsets[t], found)
        return found

    def cell(self, period: Tensor, state: Tensor) -> Tensor:
        return self._find(period, self._distinct[state])

    def locate(self, period: Tensor, values: Mapping[str, Tensor]) -> Tensor:
        """The cell of each period within range and values of the variables, or -1.

        A real-valued variable is taken to the nearest point of its grid.
        """
        codes, exact = [], torch.ones_like(period, dtype=torch.bool)
        for name in self.names:
            code, matches = nearest_code(values[name].to(FLOAT), self.levels.get(name))
            codes.append(code)
            exact = exact if name in self.real else exact & matches
        return self._find(period, torch.where(exact, self._key(codes), -1))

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
        return code.long(), code == value
    ordered, order = levels.to(value).sort()
    place = torch.bucketize(value.contiguous(), (ordered[1:] + ordered[:-1]) / 2)
    # Files often keep seven digits, as Stata's floats do.
    return order[place], (ordered[place] - value).abs() <= 1e-6 * ordered.abs().max()
