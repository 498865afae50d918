"""The ways to declare transitions other than as a full tensor.

Constructors check shapes and indices only. A model checks the probabilities, so that an operator
can be built inside a function of the parameters.
"""

import abc
import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchddc.errors import ModelError
from torchddc.numerics.entry import public
from torchddc.numerics.held import followed, hold, holds, is_sparse, read
from torchddc.numerics.tensors import Shape, as_tensor, broadcast_batches, flatten_batch
from torchddc.transitions.checks import check_distinct
from torchddc.transitions.custom import CustomMover
from torchddc.transitions.dense import DenseMover
from torchddc.transitions.kronecker import KroneckerMover
from torchddc.transitions.matrices import has_sparse, index_and_weight
from torchddc.transitions.mover import Mover
from torchddc.transitions.sparse import IncrementsMover, SparseMover
from torchddc.transitions.staged import StagedMover

# From a table of probabilities and the number of its own, last axes, another table.
Change = Callable[[Tensor, int], Tensor]


class Declared(abc.ABC):
    """What the library asks of transitions in any form."""

    def _batch_shape(self) -> Shape:
        """The batch axes."""
        shapes: dict[str, Sequence[int]] = {}

        def note(table: Tensor, core: int) -> Tensor:
            shapes[f"part {len(shapes)}"] = table.shape[:-core]
            return table

        self._map(note)
        return broadcast_batches(**shapes)

    @abc.abstractmethod
    def _mover(self, choices: int, batch: Shape) -> Mover:
        """The mover, with the batch axes broadcast to ``batch``."""

    @abc.abstractmethod
    def _map(self, change: Change) -> Any:
        """The same transitions with ``change`` applied to each table of probabilities."""

    def _check(self, mover: Mover, choices: Sequence[str]) -> None:
        """Refuse what only this form can get wrong."""
        return

    def _parts(self) -> list[Any]:
        """The tables or transitions that can be replaced one by one, if there are any."""
        return []

    def _with_parts(self, parts: Sequence[Any]) -> Any:
        """The same form with other parts."""
        return self


def _batch_last(table: Tensor, core: int, batch: Shape) -> Tensor:
    table = read(table, "transitions")
    return flatten_batch(table, core, batch if table.ndim > core else ()).movedim(0, -1)


def _copy(operator: Any, **tables: Any) -> Any:
    """``operator`` with other tables. They are the library's own, and need no check or copy."""
    changed = copy.copy(operator)
    vars(changed).update(tables)
    return changed


class _Dense(Declared):
    """A tensor [..., A, S, S]."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = read(matrix, "transitions")

    def _mover(self, choices: int, batch: Shape) -> Mover:
        return DenseMover(_batch_last(self._matrix.contiguous(), 3, batch))

    def _map(self, change: Change) -> Any:
        return change(self._matrix, 3)


class Operator(Declared):
    """The base of your own transitions: set ``states`` and ``choices``, and write ``expect``.

    Solvers use ``expect`` and its transpose, which autograd supplies. Simulation needs ``draw``.
    Whatever ``expect`` reads is read at each call, and derivatives reach every tensor in it that
    requires grad, be it an attribute, a module's weight or a variable outside the class.
    """

    states: int
    choices: int

    @abc.abstractmethod
    def expect(self, values: Tensor) -> Tensor:
        """Expectations [..., S, A] of next period's ``values`` [..., S], by torch operations."""

    def draw(self, state: Tensor, choice: Tensor, uniform: Tensor) -> Tensor:
        """The next states, given states, choices and uniform draws on [0, 1) of one shape."""
        raise ModelError(f"To simulate, give {type(self).__name__} a draw(state, choice, uniform).")

    def to(self, device: torch.device) -> Self:
        """This operator on ``device``. Override it if the operator holds tensors."""
        return self

    def _mover(self, choices: int, batch: Shape) -> Mover:
        return CustomMover(self)

    def _map(self, change: Change) -> Any:
        return self


def _indices(value: Any, what: str, limit: int | None = None) -> Tensor:
    """Whole numbers below ``limit``, which by default is the length of the second axis."""
    index = hold(value, what, None)
    index = index if isinstance(index, Tensor) else as_tensor(index, what, dtype=None)
    if index.is_floating_point() or index.dtype == torch.bool:
        raise ModelError(f"{what} must hold whole state numbers, not {index.dtype}.")
    if index.ndim < 2:
        raise ModelError(f"{what} must have the axes [A, S, ...]; received {list(index.shape)}.")
    limit = limit or index.shape[1]
    outside = ((index < 0) | (index >= limit)).nonzero()
    if len(outside):
        choice, state, *_ = place = outside[0].tolist()
        raise ModelError(
            f"{what} is {int(index[tuple(place)])} for choice {choice} in state {state}, outside "
            f"the states 0 to {limit - 1}. Its axes start with [A, S]."
        )
    return index.long()


@public
@holds("index", "weight")
class Sparse(Declared):
    """Choice a in state s leads to ``index[a, s, j]`` with probability ``weight[..., a, s, j]``.

    Args:
        index: Next states [A, S, J]. Pad short rows with any state at a weight of zero.
        weight: Probabilities [..., A, S, J].
    """

    def __init__(self, index: Any, weight: Any) -> None:
        self.index = _indices(index, "Sparse index")
        self.weight: Tensor = hold(weight, "Sparse weight")
        if self.index.ndim != 3 or self.weight.shape[-3:] != self.index.shape:
            raise ModelError(
                "Sparse needs index [A, S, J] and weight [..., A, S, J]; received "
                f"{list(self.index.shape)} and {list(self.weight.shape)}."
            )

    def _mover(self, choices: int, batch: Shape) -> Mover:
        weight = _batch_last(self.weight, 3, batch).flatten(0, 1).transpose(0, 1).contiguous()
        index = self.index.to(weight.device)
        row = torch.arange(index[..., 0].numel(), device=index.device).view(index.shape[:2])
        return SparseMover(index.flatten(0, 1).T.contiguous(), row, weight, index.shape[1])

    def _map(self, change: Change) -> Any:
        return _copy(self, weight=change(self.weight, 3))

    def _check(self, mover: Mover, choices: Sequence[str]) -> None:
        check_distinct(mover.sparse(), choices)


@public
@holds("probabilities", "origin")
class Increments(Declared):
    """The state rises from ``origin[a, s]`` by j with probability ``probabilities[..., j]``.

    What would pass the last state stays there. In Rust's model the origin is s for keeping the
    engine and 0 for replacing it.

    Args:
        probabilities: [..., J], for increments of 0 to J - 1.
        origin: States [A, S].
    """

    def __init__(self, probabilities: Any, origin: Any) -> None:
        self.probabilities: Tensor = hold(probabilities, "Increments probabilities")
        self.origin = _indices(origin, "Increments origin")
        if self.origin.ndim != 2 or self.probabilities.ndim < 1:
            raise ModelError(
                "Increments needs probabilities [..., J] and origin [A, S]; received "
                f"{list(self.probabilities.shape)} and {list(self.origin.shape)}."
            )

    def _mover(self, choices: int, batch: Shape) -> Mover:
        return IncrementsMover.of(_batch_last(self.probabilities, 1, batch), self.origin)

    def _map(self, change: Change) -> Any:
        return _copy(self, probabilities=change(self.probabilities, 1))

    def _parts(self) -> list[Any]:
        return [self.probabilities]

    def _with_parts(self, parts: Sequence[Any]) -> Any:
        return Increments(parts[0], self.origin)


@public
@holds("factors")
class Kronecker(Declared):
    """Components that move independently. The S x S matrix of a large model is never formed.

    Args:
        factors: For each component, [n, n], or [..., A, n, n] if the choice moves it (A may be 1).
            The last component varies fastest in the state's number.
    """

    def __init__(self, factors: Sequence[Any]) -> None:
        self.factors: list[Tensor] = [hold(factor, "A Kronecker factor") for factor in factors]
        shapes = [list(factor.shape) for factor in self.factors]
        square = all(len(shape) >= 2 and shape[-1] == shape[-2] for shape in shapes)
        if not shapes or not square or len({s[-3] for s in shapes if len(s) > 2} - {1}) > 1:
            raise ModelError(
                f"Kronecker factors must be [n, n] or [A, n, n] with one A; received {shapes}."
            )

    def _mover(self, choices: int, batch: Shape) -> Mover:
        factors = [_batch_last(f if f.ndim > 2 else f[None], 3, batch) for f in self.factors]
        widest = max(len(factor) for factor in factors)
        return KroneckerMover(factors, widest if widest > 1 else choices)

    def _map(self, change: Change) -> Any:
        return _copy(self, factors=[change(factor, 3) for factor in self.factors])

    def _parts(self) -> list[Any]:
        return list(self.factors)

    def _with_parts(self, parts: Sequence[Any]) -> Any:
        return Kronecker(parts)


@public
@holds("_periods")
class ByPeriod(Declared):
    """Transitions that change with the period of a finite horizon.

    Args:
        periods: T tensors, lists of sparse matrices or operators, or one tensor [T, A, S, S]. Entry
            t moves from period t to t + 1; the last matters only with a terminal value.
    """

    def __init__(self, periods: Any) -> None:
        if not hasattr(periods, "__iter__") or getattr(periods, "ndim", 1) == 0:
            raise ModelError(f"ByPeriod needs a list with one entry a period, not {periods!r}.")
        if isinstance(periods, Tensor) and followed(periods):
            self._periods: Any = periods
        elif is_sparse(periods):
            index, weight = index_and_weight(periods)
            self._periods = [Sparse(index, own) for own in weight]
        else:
            given = list(periods)  # an array that serves several periods is copied once
            distinct = {id(period): period for period in given}
            held = {key: held_transitions(period) for key, period in distinct.items()}
            self._periods = [held[id(period)] for period in given]
        if not self.periods:
            raise ModelError("ByPeriod needs the transitions of every period; received none.")

    @property
    def periods(self) -> list[Any]:
        """The transitions of each period."""
        held = self._periods
        return [held[t] for t in range(len(held))] if isinstance(held, Tensor) else held

    def _mover(self, choices: int, batch: Shape) -> Mover:
        return StagedMover([to_mover(period, choices, batch) for period in self.periods])

    def _map(self, change: Change) -> Any:
        return _copy(self, _periods=[as_operator(period)._map(change) for period in self.periods])

    def _parts(self) -> list[Any]:
        return self.periods

    def _with_parts(self, parts: Sequence[Any]) -> Any:
        return ByPeriod(parts)


def held_transitions(declared: Any) -> Any:
    """Declared transitions with their arrays followed or copied. Sparse matrices become Sparse."""
    if declared is None or callable(declared) or isinstance(declared, Declared):
        return declared
    if not has_sparse(declared):
        return hold(declared, "transitions")
    if not followed(declared):
        return as_operator(declared)
    if isinstance(declared, Tensor):
        return declared
    # Constant matrices beside a followed one stay sparse too.
    return [_held_matrix(matrix) for matrix in declared]


def _held_matrix(matrix: Any) -> Any:
    if not is_sparse(matrix) or followed(matrix):
        return hold(matrix, "transitions")
    return matrix.clone() if isinstance(matrix, Tensor) else matrix.copy()


def as_operator(declared: Any) -> Declared:
    """Declared transitions as an object. Sparse matrices become ``Sparse``."""
    if isinstance(declared, Declared):
        return declared
    return Sparse(*index_and_weight(declared)) if has_sparse(declared) else _Dense(declared)


def batch_shape(declared: Any) -> Shape:
    """The batch axes of declared transitions."""
    return as_operator(declared)._batch_shape()


def to_mover(declared: Any, choices: int, batch: Shape | None = None) -> Mover:
    """The mover of declared transitions, with their batch axes broadcast to any ``batch``."""
    operator = as_operator(declared)
    return operator._mover(choices, operator._batch_shape() if batch is None else batch)


def map_batch(estimated: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """Estimated transitions with ``change`` applied to each of their tables of probabilities."""
    if isinstance(estimated, dict):  # the Markov matrices of named states
        return {name: change(matrix) for name, matrix in estimated.items()}
    return as_operator(estimated)._map(lambda table, _: change(table))
