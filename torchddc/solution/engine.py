"""What ``solve``, ``simulate`` and ``analysis`` ask of an engine, whatever the shocks.

Arrays have the batch of programmes last. ``theta`` [B, K0] holds the declared parameters, and a
``mover`` of None stands for transitions that depend on them.
"""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from torch import Tensor

from torchddc.errors import ModelError, OptionError, check_count, check_name
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.draws import pick
from torchddc.numerics.pcg64 import Deferred
from torchddc.numerics.streams import Streams
from torchddc.transitions.mover import Mover

# From a period, the agents' cells and their programmes [n, B], their choices and any outcomes.
Rule = Callable[[int, Tensor, Tensor], tuple[Tensor, dict[str, Tensor]]]


@dataclass(frozen=True, eq=False)
class TableRule:
    """The ``Rule`` that inverts ``cumulative`` choice probabilities [A, programmes N, B] at the
    ``uniform`` draws [T, n, B]. Each programme has so many ``cells``.
    """

    cumulative: Tensor
    uniform: Tensor | Deferred
    cells: int

    def __call__(self, period: int, cell: Tensor, kind: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        row = cell if self.cumulative.shape[1] == self.cells else cell + kind * self.cells
        return pick(self.cumulative, row, self.uniform[period]), {}


@dataclass(frozen=True)
class Solver:
    """The options of ``solve``."""

    method: str = "auto"
    tolerance: float = 1e-13
    max_iterations: int | None = None
    gradient: str = "implicit"

    def __post_init__(self) -> None:
        check_name("solver method", self.method, ("auto", "contraction", "policy"))
        check_name("gradient", self.gradient, ("implicit", "unrolled"))
        if not self.tolerance > 0:
            raise OptionError(f"tolerance must be positive, not {self.tolerance!r}.")
        if self.max_iterations is not None:
            check_count("max_iterations", self.max_iterations, 0)

    @property
    def limits(self) -> tuple[int, int]:
        """The most steps of any kind, and the most Newton steps."""
        if self.max_iterations is None:
            return 1_000_000, 200
        return self.max_iterations, self.max_iterations


class Solved(NamedTuple):
    """The ``value`` [N, B], functions that give two arrays [A, N, B], and diagnostics [B]."""

    value: Tensor
    choice_values: Callable[[], Tensor]
    ccp: Callable[[], Tensor]
    mover: Mover
    residual: Tensor
    iterations: Tensor
    converged: Tensor


class Engine(abc.ABC):
    """How the model ``spec`` is solved, and how its agents choose."""

    batches_transitions: ClassVar[bool]  # whether each member may have its own

    def __init__(self, spec: Specification) -> None:
        self.spec = spec

    @abc.abstractmethod
    def numbers_per_cell(self) -> int:
        """How many numbers a solution needs for each cell and member."""

    @abc.abstractmethod
    def solve(self, theta: Tensor, mover: Mover | None, solver: Solver) -> Solved:
        """The solution, differentiable as far as these shocks allow."""

    @abc.abstractmethod
    def rule(
        self, theta: Tensor, mover: Mover | None, periods: int, draws: Streams
    ) -> tuple[Rule, Mover]:
        """How simulated agents choose over so many ``periods``, and how they move."""


class Unsolved(ModelError):
    """The model cannot be simulated at these parameters."""


def check_solved(solved: Tensor) -> None:
    """Refuse to simulate members that were not ``solved``."""
    if not bool(solved.all()):
        raise Unsolved(
            f"The model cannot be solved for {int((~solved).sum())} of {len(solved)} parameter "
            "vectors, so it cannot be simulated. Check that utility is finite there, and that the "
            "discount factor, transitions and shocks are valid. With a discount factor of 1, going "
            "on for ever must be worse than ending."
        )
