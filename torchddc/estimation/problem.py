"""What an estimator is given: one chunk of a batch of fits."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.errors import StorageError
from torchddc.estimation.first_stage.transitions import mover_of
from torchddc.model.compiled.specification import Specification
from torchddc.model.derived import with_members, with_transitions
from torchddc.model.model import Model
from torchddc.numerics.compiled_search import fastest_search
from torchddc.numerics.optimizer import (
    Needed,
    Objective,
    Optimizer,
    Search,
    State,
    maximise,
)
from torchddc.numerics.status import RUNNING, Status
from torchddc.numerics.steps import Box
from torchddc.numerics.tensors import take
from torchddc.transitions.mover import Mover
from torchddc.transitions.operators import map_batch

# The most times that a round shortens its step.
HALVINGS = 30


@dataclass(frozen=True, eq=False)
class Problem:
    """A flat batch of B fits.

    Attributes:
        model: The model as it was declared.
        data: The records of every sample.
        sample: Each member's sample [B].
        mover: The transitions, known or from a first stage; None if they depend on parameters.
        box: The bounds, and which parameters are free.
        start: Where each member's search starts [B, K].
        stage: The method of the transitions' first stage, if there is one.
        estimated: That stage's transitions for every sample.
        declared_member: Each member's place [B] in a batch of declared transitions.
        watch: Sees the optimiser's state at each pass.
        saved: Whether that state is written to a checkpoint.
        resume: A state from which a single search continues.
        remarks: What a reader of the estimates should know. Estimators add to it.
        first_stages: The kinds of covariance that count each first stage. An estimator amends it
            on finding that one has no derivative.
        searches: If False, every search ends where it starts, so that an estimator only tells its
            criterion's slope and curvature there.
    """

    model: Model
    data: EncodedPanel
    sample: Tensor
    mover: Mover | None
    box: Box
    start: Tensor
    stage: str | None = None
    estimated: Any = None
    declared_member: Tensor | None = None
    watch: Callable[[State], None] | None = None
    saved: bool = False
    resume: State | None = None
    remarks: list[str] = field(default_factory=list)
    first_stages: dict[str, tuple[str, ...]] = field(default_factory=dict)
    searches: bool = True

    @property
    def spec(self) -> Specification:
        """The model in the library's layout."""
        return self.model._spec

    @functools.cached_property
    def counts(self) -> Tensor:
        """Each member's counts [A, N, B]."""
        return take(self.data.counts, self.sample).expand(-1, -1, len(self.sample))

    @functools.cached_property
    def records(self) -> EncodedPanel:
        """Each member's records, or the one sample that all share."""
        return self.data.select(self.sample)

    @property
    def mover_by_programme(self) -> Mover | None:
        """The transitions of a batch in which each of a member's programmes counts as one."""
        count = self.spec.population.latent.count
        if self.mover is None or count == 1:
            return self.mover
        return self.mover.select(self.everyone.repeat_interleave(count))

    def member_transitions(self) -> Any:
        """The first stage's transitions, with the batch axis [B]."""
        return map_batch(self.estimated, lambda table: table[self.sample])

    def member_model(self) -> Model:
        """The model with each member's own transitions."""
        if self.estimated is not None:
            return with_transitions(self.model, self.member_transitions())
        if self.declared_member is not None:
            return with_members(self.model, self.declared_member)
        return self.model

    def with_data(self, records: EncodedPanel, estimated: Any) -> Self:
        """The problem in which each member is a sample of ``records`` and of ``estimated``."""
        mover = self.mover if estimated is None else mover_of(self.spec, estimated)
        return dataclasses.replace(
            self,
            data=records,
            sample=self.everyone,
            mover=mover,
            estimated=estimated,
            watch=None,
            saved=False,
            resume=None,
            remarks=[],
        )

    @property
    def everyone(self) -> Tensor:
        """The numbers of all members."""
        return torch.arange(len(self.sample), device=self.sample.device)

    def select(self, members: Tensor) -> Self:
        """The problem of some members."""
        mover = None if self.mover is None else self.mover.select(members)
        declared = None if self.declared_member is None else self.declared_member[members]
        return dataclasses.replace(
            self,
            sample=self.sample[members],
            mover=mover,
            start=self.start[members],
            declared_member=declared,
            resume=None,
        )

    def check_checkpoint(self, value: Tensor, saved: Tensor) -> None:
        """Refuse a checkpoint whose ``saved`` log-likelihood is not the ``value`` found now."""
        if not torch.allclose(value, saved, rtol=1e-9, atol=0, equal_nan=True):
            raise StorageError(
                "The checkpoint belongs to another model or other data: its likelihood differs "
                "from this one's. Name another file, or delete it."
            )

    def no_search(self, start: Tensor) -> Search:
        """The search that takes no step from ``start`` [B, K], and counts as converged."""
        return Search(start.clone(), torch.zeros_like(self.sample), torch.zeros_like(self.sample))

    def maximise(self, objective: Objective, start: Tensor, options: Optimizer) -> Search:
        """Run the optimiser within this problem's bounds."""
        if not self.searches:
            return self.no_search(start)
        if not self.saved:
            return fastest_search(objective, start, self.box, options, self.watch)
        if (saved := self.resume) is not None:
            value = objective(saved["theta"], saved["member"], Needed()).value
            self.check_checkpoint(value, saved["value"])
        return maximise(objective, start, self.box, options, resume=self.resume, watch=self.watch)

    def in_rounds(
        self, advance: "Round", start: Tensor, carried: Sequence[Tensor], limit: int
    ) -> tuple[Search, Sequence[Tensor]]:
        """Repeat a round, at most ``limit`` times, for the members that have not finished.

        Returns the search, and each member's last ``carried`` arrays [..., B].
        """
        problem, theta, members = self, start, self.everyone
        search = self.no_search(start)
        last = carried
        if not self.searches:
            return search, last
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
