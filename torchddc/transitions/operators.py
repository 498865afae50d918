"""The ways to declare transitions other than as a full tensor.

Constructors check shapes and indices only. A model checks the probabilities, so that an operator
can be built inside a function of the parameters.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchddc.errors import ModelError
from torchddc.numerics.entry import public
from torchddc.numerics.held import followed, hold, holds, is_sparse, read
from torchddc.numerics.tensors import Shape, as_tensor, broadcast_batches, flatten_batch
from torchddc.transitions.custom import CustomKernel
from torchddc.transitions.dense import DenseKernel
from torchddc.transitions.kernel import Kernel
from torchddc.transitions.kronecker import KroneckerKernel
from torchddc.transitions.matrices import has_sparse, index_and_weight
from torchddc.transitions.sparse import SparseKernel
from torchddc.transitions.staged import StagedKernel


class Operator(abc.ABC):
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
class Sparse:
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


@public
@holds("probabilities", "origin")
class Increments:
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


@public
@holds("factors")
class Kronecker:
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


@public
@holds("_periods")
class ByPeriod:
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


def held_transitions(declared: Any) -> Any:
    """Declared transitions with their arrays followed or copied. Sparse matrices become Sparse."""
    own = Operator | Sparse | Increments | Kronecker | ByPeriod
    if declared is None or callable(declared) or isinstance(declared, own):
        return declared
    if not has_sparse(declared):
        return hold(declared, "transitions")
    if not followed(declared):
        return _unpacked(declared)
    if isinstance(declared, Tensor):
        return declared
    # Constant matrices beside a followed one stay sparse too.
    return [_held_matrix(matrix) for matrix in declared]


def _held_matrix(matrix: Any) -> Any:
    if not is_sparse(matrix) or followed(matrix):
        return hold(matrix, "transitions")
    return matrix.clone() if isinstance(matrix, Tensor) else matrix.copy()


def _unpacked(declared: Any) -> Any:
    """Sparse matrices as ``Sparse``, and anything else as it is."""
    return Sparse(*index_and_weight(declared)) if has_sparse(declared) else declared


def increments_kernel(probabilities: Tensor, origin: Tensor) -> SparseKernel:
    """The kernel of ``probabilities`` [J, B] and ``origin`` [A, S]."""
    states, device = origin.shape[1], probabilities.device
    index = (
        torch.arange(states, device=device)
        + torch.arange(len(probabilities), device=device)[:, None]
    )
    weight = probabilities.unsqueeze(1).contiguous()
    return SparseKernel(index.clamp(max=states - 1), origin.to(device), weight, states)


def batch_shape(declared: Any) -> Shape:
    """The batch axes of declared transitions."""
    declared = _unpacked(declared)
    if isinstance(declared, Operator):
        return ()
    if isinstance(declared, Sparse):
        return tuple(declared.weight.shape[:-3])
    if isinstance(declared, Increments):
        return tuple(declared.probabilities.shape[:-1])
    if isinstance(declared, Kronecker):
        return broadcast_batches(
            **{f"factor {i}": f.shape[:-3] for i, f in enumerate(declared.factors)}
        )
    if isinstance(declared, ByPeriod):
        return broadcast_batches(
            **{f"period {t}": batch_shape(p) for t, p in enumerate(declared.periods)}
        )
    return tuple(read(declared, "transitions").shape[:-3])


def to_kernel(declared: Any, choices: int, batch: Shape) -> Kernel:
    """The kernel of declared transitions, whose own batch axes broadcast to ``batch``."""

    def batch_last(tensor: Tensor, core: int) -> Tensor:
        tensor = read(tensor, "transitions")
        return flatten_batch(tensor, core, batch if tensor.ndim > core else ()).movedim(0, -1)

    declared = _unpacked(declared)
    if isinstance(declared, Operator):
        return CustomKernel(declared)
    if isinstance(declared, ByPeriod):
        return StagedKernel([to_kernel(period, choices, batch) for period in declared.periods])
    if isinstance(declared, Increments):
        return increments_kernel(batch_last(declared.probabilities, 1), declared.origin)
    if isinstance(declared, Kronecker):
        factors = [batch_last(f if f.ndim > 2 else f.unsqueeze(0), 3) for f in declared.factors]
        widest = max(len(factor) for factor in factors)
        return KroneckerKernel(factors, widest if widest > 1 else choices)
    if isinstance(declared, Sparse):
        weight = batch_last(declared.weight, 3).flatten(0, 1).transpose(0, 1).contiguous()
        index = declared.index.to(weight.device)
        row = torch.arange(index[..., 0].numel(), device=index.device).view(index.shape[:2])
        return SparseKernel(index.flatten(0, 1).T.contiguous(), row, weight, index.shape[1])
    return DenseKernel(batch_last(read(declared, "transitions").contiguous(), 3))


def map_batch(operator: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """The operator with ``change`` applied to each of its tensors of probabilities."""
    if isinstance(operator, dict):  # the Markov matrices of named states
        return {name: change(matrix) for name, matrix in operator.items()}
    if isinstance(operator, ByPeriod):
        return ByPeriod([map_batch(period, change) for period in operator.periods])
    if isinstance(operator, Kronecker):
        return Kronecker([change(factor) for factor in operator.factors])
    if isinstance(operator, Increments):
        return Increments(change(operator.probabilities), operator.origin)
    return Sparse(operator.index, change(operator.weight))
