"""What the solvers need from transitions, in the library's own layout.

Axes: A choices, S states, C columns (optional), B members. With weights w [A, S, B], usually the
discount factor times choice probabilities, F_w is the matrix sum_a w(a, s) f(s' | s, a).
"""

import abc
import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self

import numpy as np
import torch
from torch import Tensor

from torchddc.errors import ModelError
from torchddc.numerics.tensors import take, tracked, unsqueeze_columns

if TYPE_CHECKING:
    from torchddc.transitions.sparse import SparseMover

LINEAR_TOLERANCE = 1e-13
SMALL = 2**17
# The most moves that ``scipy_matrix`` lists.
MOST_MOVES = 2 * 10**7


class System(Protocol):
    """The matrices I - F_w, ready to be solved many times."""

    def solve(
        self, right: Tensor, transposed: bool = False, tolerance: float = LINEAR_TOLERANCE
    ) -> Tensor:
        """Solve for ``right`` [S, C, B]. Only iterative solvers use the ``tolerance``."""


class Layer(NamedTuple):
    """One of the sums that make up an expectation: for each of n results, J chances times inputs.

    Attributes:
        source: Each term's input [n, J]: a result of the next layer, or else a next state.
        place: Each term's chance [n, J], as a place in the layer's own tensor, flattened.
        reached: For each next state [S'], the one term j by which it can be reached; or None.
    """

    source: np.ndarray
    place: np.ndarray
    reached: np.ndarray | None


class Mover(abc.ABC):
    """A flat batch of transitions from ``states`` states to ``targets`` states.

    ``tensors`` holds every number that may be batched or differentiated, each with the batch last.
    """

    form: str  # its name in the identity of a Monte Carlo store, which must never change
    choices: int
    states: int
    targets: int
    tensors: tuple[Tensor, ...]
    periods: int | None = None  # the number of periods whose states are stacked, if any are
    component_sizes: Sequence[int] = ()  # the sizes of the independent components, if known
    opaque = False  # whether only expect and draw are known, as for a user's own operator
    blocks: Tensor | None = None  # states that never reach the others, as in ``SeparateBlocks``
    has_lottery = False  # whether ``draw`` is one look-up, in the tables of ``lottery``
    slow = False  # whether an iterative solver has found the chain to mix slowly

    @abc.abstractmethod
    def with_tensors(self, tensors: Sequence[Tensor]) -> Self:
        """The same structure with other numbers."""

    @abc.abstractmethod
    def _expect(self, values: Tensor) -> Tensor:
        """[S', C, B] to [A, S, C, B]."""

    @abc.abstractmethod
    def _push(self, mass: Tensor) -> Tensor:
        """[A, S, C, B] to [S', C, B]."""

    @abc.abstractmethod
    def system(self, weights: Tensor) -> System:
        """Prepare to solve with I - F_w."""

    @abc.abstractmethod
    def draw(self, state: Tensor, choice: Tensor, uniform: Tensor) -> Tensor:
        """The next states, from uniform draws. All are [n, B]."""

    def lottery(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each choice and state's row [A, S], the rows' next states [J, R or 1], and their
        cumulative probabilities [J, R or 1, B].
        """
        raise NotImplementedError

    def probability(self, state: Tensor, choice: Tensor, following: Tensor) -> Tensor:
        """The probabilities [n, B] of the moves [n]."""
        raise ModelError(
            "A custom transition operator gives no probabilities of single moves. Use "
            "likelihood='choices', or give the transitions as a tensor, Sparse or Kronecker."
        )

    def expect(self, values: Tensor) -> Tensor:
        """Expectations [A, S, (C,) B] of next period's ``values`` [S', (C,) B]."""
        if values.ndim == 2:
            return self._expect(values.unsqueeze(1)).squeeze(2)
        return self._expect(values)

    def expect_again(self, values: Tensor, spent: Tensor | None) -> Tensor:
        """``expect``, which may use the memory of its ``spent`` result for as many ``values``."""
        return self.expect(values)

    def push(self, mass: Tensor) -> Tensor:
        """Where ``mass`` [A, S, (C,) B] goes: the transpose of ``expect``."""
        if mass.ndim == 3:
            return self._push(mass.unsqueeze(2)).squeeze(1)
        return self._push(mass)

    def apply(self, weights: Tensor, x: Tensor, transposed: bool = False) -> Tensor:
        """F_w x, or F_w' x, for ``x`` [S, (C,) B]."""
        weights = unsqueeze_columns(weights, x, 2)
        return self.push(weights * x) if transposed else (weights * self.expect(x)).sum(0)

    def stage(self, period: int) -> "Mover":
        """The transitions from the states of one period to those of the next."""
        return self

    @property
    def distinct(self) -> Sequence["Mover"]:
        """Each different ``stage``, once."""
        return [self]

    def map(self, change: Callable[["Mover"], "Mover"]) -> "Mover":
        """These transitions with each distinct stage changed, in order."""
        return change(self)

    def survives(self, state: Tensor) -> Tensor | bool:
        """Whether agents in each ``state`` have a next period."""
        return True

    @property
    def increments(self) -> Tensor | None:
        """The probabilities [J, B] of each rise, if they were declared as one set of increments."""
        return None

    def components(self, state: Tensor) -> list[Tensor]:
        """The value of each independent component in ``state``. The last varies fastest."""
        sizes = self.component_sizes
        return [state // math.prod(sizes[i + 1 :]) % size for i, size in enumerate(sizes)]

    def sparse(self) -> "SparseMover":
        """The same transitions of one period, as indices and weights."""
        raise ModelError("A custom operator has no list of its moves. Give a tensor or Sparse.")

    def scipy_matrix(self, member: int) -> Any:
        """One member's probabilities as a SciPy sparse matrix [A S, S'], on the host.

        It is None if the moves are not known, or are too many to list.
        """
        return None

    @property
    def terms(self) -> float:
        """The number of terms in all ``layers``; infinite if the moves are not known."""
        return math.inf

    def layers(self) -> tuple[np.ndarray, list[Layer]]:
        """One period's expectation as sums, on the host: the result [A, S] of the first layer that
        belongs to each choice and state, and a layer for each of the ``tensors`` that is used.
        """
        raise NotImplementedError

    @property
    def is_small(self) -> bool:
        """Whether full matrices of these transitions cost little."""
        return self.choices * self.states * self.targets <= SMALL

    @property
    def listed(self) -> "SparseMover | None":
        """The same transitions as indices and weights, if compiled kernels may gain by them."""
        return None

    @property
    def pattern(self) -> tuple[Tensor, ...]:
        """The indices that, with ``probabilities``, decide where a draw leads."""
        return ()

    def with_batch_first(self, tensors: Sequence[Tensor]) -> Self:
        """``with_tensors``, for tensors whose batch axis is the first."""
        return self.with_tensors([tensor.movedim(0, -1).contiguous() for tensor in tensors])

    def detached(self) -> Self:
        """The same transitions, off autograd's tape."""
        if not any(tracked(tensor) for tensor in self.tensors):
            return self
        return self.with_tensors([tensor.detach() for tensor in self.tensors])

    def newton_cost(self, members: int) -> float:
        """Roughly how many contraction steps take as long as one Newton step."""
        return 60.0

    def member_bytes(self) -> float:
        """Working memory for each member, beyond arrays the size of the choice values."""
        return 8.0 * 50 * self.states

    @functools.cached_property
    def members(self) -> int:
        """The length of the batch, which is 1 if all members share these transitions."""
        return max((tensor.shape[-1] for tensor in self.tensors), default=1)

    def select(self, members: Tensor) -> Self:
        """The transitions of some members."""
        if self.members == 1:
            return self
        chosen = self.with_tensors([take(tensor, members) for tensor in self.tensors])
        chosen.slow = self.slow
        return chosen

    def to(self, device: torch.device) -> Self:
        """The same transitions on ``device``."""
        return self.with_tensors([tensor.to(device) for tensor in self.tensors])

    @property
    def probabilities(self) -> tuple[Tensor, ...]:
        """Those of ``tensors`` that are probabilities: all, except in a user's own operator."""
        return self.tensors

    def exposed(self, device: torch.device) -> Self:
        """These transitions for one call, with all that autograd tracks in them in ``tensors``."""
        return self

    def simplified(self, available: Tensor | None) -> "Mover":
        """The fastest form of constant transitions. Only ``available`` [A, S] rows need survive."""
        return self
