"""The programmes whose policies or values NPL, MPEC and EM carry from round to round.

Without covariates a member has one programme, or one for each type. With covariates it has those
for each of its rows. The *units* of ``likelihood.rows`` then form a few problems of their own, the
*parts*. A round works on each part, and takes one step for the sum over each member's units.

There are B members with K parameters. A part has U units, and a member has at most G.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.estimation.likelihood.base import Releasing
from torchddc.estimation.likelihood.by_agent import agent_maximum
from torchddc.estimation.likelihood.closed_form.engine import reweigh_likelihood
from torchddc.estimation.likelihood.closed_form.maximum import ExactMaximum
from torchddc.estimation.likelihood.closed_form.objective import LogLikelihood
from torchddc.estimation.likelihood.covariates import (
    SumOfUnits,
    bytes_of_rows,
    problem_of_units,
    without_covariates,
)
from torchddc.estimation.likelihood.engines import likelihood_of
from torchddc.estimation.likelihood.rows import Rows
from torchddc.estimation.maximum import Maximum
from torchddc.estimation.problem import Problem
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.memory import require
from torchddc.numerics.optimizer import Evaluation, Needed, Objective, Search

T = TypeVar("T")


class Parts:
    """A ``problem`` without covariates. It is its own only part, and each member is one unit.

    A method that takes a sequence takes one item for each of the ``problems``.
    """

    def __init__(self, problem: Problem) -> None:
        self.problems = [problem]

    def for_every_unit(self, array: Tensor) -> Tensor:
        """The array to carry, in which all of a member's units have its ``array`` [..., B]."""
        return array

    def split(self, carried: Tensor) -> list[Tensor]:
        """Each part's share [..., U] of a ``carried`` array."""
        return [carried]

    def updated(self, carried: Tensor, arrays: Sequence[Tensor]) -> Tensor:
        """A ``carried`` array with the units' new ``arrays`` [..., U] in it."""
        return arrays[0]

    def of_units(self, array: Tensor) -> list[Tensor]:
        """From each member's ``array`` [B, ...], each unit's [U, ...]."""
        return [array]

    def parameters(self, theta: Tensor) -> list[Tensor]:
        """From each member's ``theta`` [B, K], each unit's vector, with any covariates in it."""
        return [theta]

    def sum(self, arrays: Sequence[Tensor]) -> Tensor:
        """The sum [B, ...] of the ``arrays`` [U, ...] over each member's units."""
        return arrays[0]

    def largest(self, sizes: Sequence[Tensor]) -> Tensor:
        """The largest [B] of each member's ``sizes`` [U], which are not negative."""
        return sizes[0]

    def total(self, evaluations: Sequence[Evaluation]) -> Evaluation:
        """The sum of the ``evaluations`` over each member's units."""
        return evaluations[0]

    def in_members_parameters(self, total: Evaluation) -> Evaluation:
        """A ``total`` with derivatives in the units' vectors, without those in the covariates."""
        return total

    def objective(self, objectives: Sequence[Objective]) -> Objective:
        """The members' objective: the sum of their units' ``objectives``."""
        return objectives[0]


class _PartsByRow(Parts):
    """A ``problem`` with covariates. The arrays that it carries are [..., G, B]."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._units = list(Rows(problem.spec, problem.records, len(problem.sample), False))
        self.problems = [problem_of_units(problem, units) for units in self._units]
        self._members = [units.member for units in self._units]
        self._member = torch.cat(self._members)

    @functools.cached_property
    def _ranks(self) -> tuple[Tensor, ...]:
        """Each unit's place [U] among its member's. They go by their first agents, so that a unit
        keeps its place when other members leave the batch.
        """
        first_agent = torch.cat([units.agents[:, 0] for units in self._units])
        order = (self._member * self._problem.data.agents + first_agent).argsort()
        rank = order.argsort() - torch.searchsorted(self._member[order], self._member)
        return rank.split([len(members) for members in self._members])

    @functools.cached_property
    def _counts(self) -> Tensor:
        """Whether each unit of all parts has any weight."""
        return torch.cat([units.weight > 0 for units in self._units])

    def for_every_unit(self, array: Tensor) -> Tensor:
        most_units = int(torch.cat(self._ranks).max()) + 1
        return array.unsqueeze(-2).expand(*array.shape[:-1], most_units, -1)

    def split(self, carried: Tensor) -> list[Tensor]:
        places = zip(self._ranks, self._members, strict=True)
        return [carried[..., rank, member] for rank, member in places]

    def updated(self, carried: Tensor, arrays: Sequence[Tensor]) -> Tensor:
        rank = torch.cat(self._ranks)
        result = carried.clone(memory_format=torch.contiguous_format)
        before = result[..., rank, self._member]
        result[..., rank, self._member] = torch.cat([*arrays], -1).where(self._counts, before)
        return result

    def of_units(self, array: Tensor) -> list[Tensor]:
        return [array[member] for member in self._members]

    def parameters(self, theta: Tensor) -> list[Tensor]:
        return [units.parameters(self._problem.spec, theta[units.member]) for units in self._units]

    def _joined(self, arrays: Sequence[Tensor]) -> Tensor:
        """The ``arrays`` [U, ...] of all parts in one, with zeros for the units without weight."""
        joined = torch.cat([*arrays])
        return joined.where(self._counts.view(-1, *[1] * (joined.ndim - 1)), 0.0)

    def sum(self, arrays: Sequence[Tensor]) -> Tensor:
        joined = self._joined(arrays)
        total = joined.new_zeros(len(self._problem.sample), *joined.shape[1:])
        return total.index_add_(0, self._member, joined)

    def largest(self, sizes: Sequence[Tensor]) -> Tensor:
        joined = self._joined(sizes)
        zeros = joined.new_zeros(len(self._problem.sample))
        return zeros.scatter_reduce_(0, self._member, joined, "amax")

    def total(self, evaluations: Sequence[Evaluation]) -> Evaluation:
        total = SumOfUnits(len(self._problem.sample))
        for units, evaluation in zip(self._units, evaluations, strict=True):
            total.add(evaluation, units.member, units.weight)
        return total.result()

    def in_members_parameters(self, total: Evaluation) -> Evaluation:
        return without_covariates(self._problem.spec, total)

    def objective(self, objectives: Sequence[Objective]) -> Objective:
        def summed(theta: Tensor, members: Tensor, needed: Needed) -> Evaluation:
            place = torch.full_like(self._problem.sample, -1)
            place[members] = torch.arange(len(members), device=members.device)
            total = SumOfUnits(len(members))
            for units, objective in zip(self._units, objectives, strict=True):
                places = place[units.member]
                running = (places >= 0).nonzero().squeeze(1)
                if len(running) > 0:
                    vectors = units.parameters(self._problem.spec, theta[places])[running]
                    evaluation = objective(vectors, running, needed)
                    total.add(evaluation, places[running], units.weight[running])
            return self.in_members_parameters(total.result())

        return summed


def parts_of(problem: Problem) -> Parts:
    """The parts of any problem."""
    return Parts(problem) if problem.spec.covariates is None else _PartsByRow(problem)


class PerProblem(Generic[T]):
    """What ``prepare`` makes of a problem. It is kept for as long as the rounds have that problem,
    which is until a member finishes.
    """

    def __init__(self, prepare: Callable[[Problem], T]) -> None:
        self._prepare = prepare
        self._last: tuple[Problem, T] | None = None

    def __call__(self, problem: Problem) -> T:
        if self._last is None or self._last[0] is not problem:
            self._last = None  # frees its memory first
            self._last = problem, self._prepare(problem)
        return self._last[1]


def bytes_of_parts(spec: Specification, records: EncodedPanel) -> float:
    """The working memory of one member's parts, beyond that of the likelihood."""
    return 0.0 if spec.covariates is None else bytes_of_rows(spec, records)


def require_room_for_parts(spec: Specification, records: EncodedPanel, name: str) -> None:
    """Refuse more rows of covariates than the estimator ``name`` can hold at once."""
    if spec.covariates is not None:
        what = f"{name}, with a programme for every row of covariates at once,"
        remedy = "Use NFXP, which takes the rows a few at a time."
        require(bytes_of_parts(spec, records) / 2, spec.device, what, remedy)


def likelihood_maximum(
    problem: Problem,
    search: Search,
    objective: Releasing,
    tolerance: float | None,
    full: bool = False,
) -> Maximum:
    """The end of a ``search`` as a maximum of the likelihood, whose ``objective`` gives the
    standard errors. That counts the moves if ``full``.
    """
    if isinstance(objective, LogLikelihood):
        return ExactMaximum(search, objective, reweigh_likelihood(search.theta, full), tolerance)
    return agent_maximum(likelihood_of(problem.spec), objective, search, tolerance, full)
