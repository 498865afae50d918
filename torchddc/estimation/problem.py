"""What an estimator is given, and what it gives back."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.errors import OptionError, StorageError, check_name
from torchddc.estimation.first_stage.transitions import METHODS
from torchddc.estimation.likelihood.simulated.correlations import CorrelationTransform
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.optimizer import METHODS as OPTIMIZERS
from torchddc.numerics.optimizer import Needed, Objective, Optimizer, Search, State, maximise
from torchddc.numerics.status import RUNNING, Status
from torchddc.numerics.steps import Box
from torchddc.numerics.tensors import take
from torchddc.transitions.kernel import Kernel

# The most times that a round shortens its step.
HALVINGS = 30


@dataclass(frozen=True, eq=False)
class Problem:
    """A flat batch of B fits.

    Attributes:
        spec: The model.
        data: The records of every sample.
        sample: Each member's sample [B].
        kernel: The transitions, known or from a first stage; None if they depend on parameters.
        box: The bounds, and which parameters are free.
        start: Where each member's search starts [B, K].
        watch: Sees the optimiser's state at each pass.
        resume: A state from which a single search continues.
        remarks: What a reader of the estimates should know. Estimators add to it.
    """

    spec: Specification
    data: EncodedPanel
    sample: Tensor
    kernel: Kernel | None
    box: Box
    start: Tensor
    watch: Callable[[State], None] | None = None
    resume: State | None = None
    remarks: list[str] = field(default_factory=list)

    @functools.cached_property
    def counts(self) -> Tensor:
        """Each member's counts [A, N, B]."""
        return take(self.data.counts, self.sample).expand(-1, -1, len(self.sample))

    @functools.cached_property
    def records(self) -> EncodedPanel:
        """Each member's records, or the one sample that all share."""
        return self.data.select(self.sample)

    @property
    def kernel_by_type(self) -> Kernel | None:
        """The transitions of the B types members, in which each type counts as one."""
        if self.kernel is None or self.spec.types is None:
            return self.kernel
        return self.kernel.select(self.everyone.repeat_interleave(self.spec.types.count))

    @property
    def everyone(self) -> Tensor:
        """The numbers of all members."""
        return torch.arange(len(self.sample), device=self.sample.device)

    def select(self, members: Tensor) -> Self:
        """The problem of some members."""
        kernel = None if self.kernel is None else self.kernel.select(members)
        return dataclasses.replace(
            self, sample=self.sample[members], kernel=kernel, start=self.start[members], resume=None
        )

    def maximise(self, objective: Objective, start: Tensor, options: Optimizer) -> Search:
        """Run the optimiser within this problem's bounds."""
        if (saved := self.resume) is not None:
            value = objective(saved["theta"], saved["member"], Needed()).value
            if not torch.allclose(value, saved["value"], rtol=1e-9, atol=0, equal_nan=True):
                raise StorageError(
                    "The checkpoint belongs to another model or other data: its likelihood differs "
                    "from this one's. Name another file, or delete it."
                )
        return maximise(objective, start, self.box, options, resume=self.resume, watch=self.watch)

    def in_rounds(
        self, advance: "Round", start: Tensor, carried: Sequence[Tensor], limit: int
    ) -> tuple[Search, Sequence[Tensor]]:
        """Repeat a round, at most ``limit`` times, for the members that have not finished.

        Returns the search, and each member's last ``carried`` arrays [..., B].
        """
        problem, theta, members = self, start, self.everyone
        search = Search(start.clone(), torch.zeros_like(members), torch.zeros_like(members))
        last = carried
        for number in range(1, limit + 1):
            theta, carried, status = advance(problem, theta, carried)
            running = status == RUNNING
            search.theta[members] = theta
            search.status[members] = status.masked_fill(running, Status.ITERATION_LIMIT)
            search.iterations[members] = torch.full_like(members, number)
            rest = running.nonzero().squeeze(1)
            if len(rest) < len(members) or number == limit:
                pairs = zip(last, carried, strict=True)
                last = [whole.index_copy(-1, members, own) for whole, own in pairs]
                if len(rest) == 0:
                    break
                problem, members, theta = problem.select(rest), members[rest], theta[rest]
                carried = [take(array, rest) for array in carried]
        return search, last


# From parameters [b, K] and arrays [..., b], the next of both, and each member's status.
Round = Callable[[Problem, Tensor, Sequence[Tensor]], tuple[Tensor, Sequence[Tensor], Tensor]]


def round_status(done: Tensor, stuck: Tensor, value: Tensor) -> Tensor:
    """The status [b] after a round that met its tolerance, found no step, or neither."""
    status = torch.where(done, Status.CONVERGED.value, RUNNING)
    status = status.masked_fill(stuck & ~done, Status.STALLED)
    return status.masked_fill(~value.isfinite(), Status.NOT_FINITE)


# Given a problem whose weights and transitions are differentiable, and a function that makes the
# maximiser ``theta`` of a criterion differentiable, the estimate as a function of those weights.
Reweighting = Callable[[Problem, Callable[[Callable[[Tensor], Tensor], Tensor], Tensor]], Tensor]


@dataclass(frozen=True)
class Maximum:
    """Where the ``search`` ended, and the ``objective`` whose curvature gives standard errors.

    ``noise`` [B, K, K] is the covariance that simulation adds to the gradient. With a ``transform``,
    the search and the objective are in its coordinates.
    """

    search: Search
    objective: Objective
    reweigh: Reweighting
    tolerance: float | None
    noise: Tensor | None = None
    transform: CorrelationTransform | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimator(abc.ABC):
    """The options that all estimators share.

    Attributes:
        transitions: ``None`` takes the model's transitions as known. ``"frequencies"`` or
            ``"increments"`` first estimates them from each sample.
        optimizer: An ``Optimizer``, or the name of its method.
    """

    transitions: str | None = None
    optimizer: Optimizer | str = field(default_factory=Optimizer)

    _criterion: ClassVar[str] = "log-likelihood"

    def __post_init__(self) -> None:
        check_name("transitions first stage", self.transitions, METHODS)
        if not isinstance(self.optimizer, Optimizer | str):
            raise OptionError(f"optimizer must be an Optimizer or one of {', '.join(OPTIMIZERS)}.")
        object.__setattr__(self, "optimizer", self._options)

    @property
    def _options(self) -> Optimizer:
        return (
            Optimizer(method=self.optimizer) if isinstance(self.optimizer, str) else self.optimizer
        )

    def _describe(self) -> tuple[str, str]:
        """The estimator's name, and that of what it maximises."""
        return type(self).__name__, self._criterion

    @property
    def _two_step(self) -> bool:
        """Whether the estimate depends on a first stage of choice probabilities."""
        return False

    def _check(self, spec: Specification, records: EncodedPanel) -> None:
        """Refuse a model or data that this estimator cannot fit."""
        return

    def _member_bytes(self, spec: Specification, records: EncodedPanel) -> float:
        """Working memory for each member, beyond what the likelihood's derivatives need."""
        return 0.0

    @abc.abstractmethod
    def _run(self, problem: Problem, start: Tensor) -> Maximum:
        """Estimate from ``start`` [B, K]."""
