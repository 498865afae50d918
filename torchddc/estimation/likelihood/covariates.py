"""The likelihood with covariates: any other likelihood, summed over their rows."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.estimation.likelihood.base import Likelihood, Releasing
from torchddc.estimation.likelihood.by_agent import maximise_by_agent
from torchddc.estimation.likelihood.closed_form.objective import has_stages
from torchddc.estimation.likelihood.confirmable import Confirmable
from torchddc.estimation.likelihood.rows import Rows, Units, each_agent, each_record, unit_bytes
from torchddc.estimation.maximum import Maximum
from torchddc.estimation.problem import Problem
from torchddc.model.compiled.covariates import distinct_rows
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.memory import CPU_CHUNK_BYTES, capacity, chunk_length, require
from torchddc.numerics.optimizer import Evaluation, Needed, Optimizer
from torchddc.numerics.steps import Box
from torchddc.transitions.mover import Mover

# An evaluation's matrices are sums over the records, or means.
SUMS, MEANS = ("information", "outer", "hessian"), ("metric", "ruled_out")
# The first few chunks keep their last solutions, and many more the starts that those give.
KEPT_WHOLE, MOST_KEPT = 3, 64


def bytes_of_rows(spec: Specification, records: EncodedPanel) -> float:
    """Roughly the working memory of all of one member's units at once."""
    columns = [0 * records.cell[0], *(column[0] for column in records.covariates.values())]
    rows = len(distinct_rows(columns)[1])
    return rows * unit_bytes(spec, len(records.agent) // rows, records.partial is not None)


def problem_of_units(whole: Problem, units: Units) -> Problem:
    """The problem whose members are some ``units`` of the ``whole`` one."""
    spec = whole.spec
    assert spec.covariates is not None
    model = copy.copy(whole.model)
    object.__setattr__(model, "_spec", spec.one_row)
    never = torch.zeros_like(spec.covariates.rows[0]).bool()
    limits = spec.one_row.parameters
    box = Box(limits.lower, limits.upper, spec.covariates.extend(whole.box.free, never), False)
    start = units.parameters(spec, whole.start[units.member])
    mover = whole.mover and whole.mover.select(units.member)
    sample = torch.arange(len(start), device=start.device)
    return Problem(model, units.data, sample, mover, box, start, searches=whole.searches)


class SumOfUnits:
    """Adds up the evaluations of units, for so many ``members``."""

    def __init__(self, members: int) -> None:
        self._members = members
        self._sums: dict[str, Tensor] = {}
        self._is_latent = False

    def add(self, evaluation: Evaluation, member: Tensor, weight: Tensor) -> None:
        """Add the ``evaluation`` of units with this ``member`` [U] and ``weight`` [U]."""
        self._is_latent |= evaluation.latent
        for name in ("value", "gradient", *SUMS, *MEANS, "weight"):
            array = weight if name == "weight" else getattr(evaluation, name)
            if array is None:
                continue
            weights = weight.view(-1, *[1] * (array.ndim - 1))
            array = array.where(weights > 0, 0.0)
            if name not in self._sums:
                self._sums[name] = array.new_zeros(self._members, *array.shape[1:])
            self._sums[name].index_add_(0, member, array * weights if name in MEANS else array)

    def result(self) -> Evaluation:
        """Each member's evaluation."""
        sums = self._sums
        total = Evaluation(sums["value"], sums["gradient"], latent=self._is_latent)
        for name in sums.keys() & SUMS:
            setattr(total, name, sums[name])
        for name in sums.keys() & MEANS:
            setattr(total, name, sums[name] / sums["weight"].view(-1, 1, 1))
        return total


def without_covariates(spec: Specification, total: Evaluation) -> Evaluation:
    """A ``total`` in the vectors of ``spec.one_row``, in the K parameters alone."""
    assert spec.covariates is not None
    without = spec.covariates.without
    result = Evaluation(total.value, without(total.gradient), latent=total.latent)
    for name in SUMS + MEANS:
        if (matrix := getattr(total, name)) is not None:
            setattr(result, name, without(without(matrix), -2))
    return result


class SummedOverRows:
    """The sum, over each member's units, of the objective that ``build`` makes for a problem."""

    def __init__(self, problem: Problem, build: Callable[[Problem], Releasing]) -> None:
        self._problem, self._build = problem, build
        records = problem.records
        filtered = records.partial is not None and not has_stages(
            problem.spec, records, problem.mover
        )
        self._rows = Rows(problem.spec, records, len(problem.sample), filtered)
        # An objective keeps its last solution as a start for the next, if memory allows.
        self._kept: dict[int, tuple[Units, Releasing]] = {}
        device = problem.spec.device
        self._alone = all(agents.shape[1] == 1 for _, agents in self._rows.chunks)
        self._scores: tuple[Tensor, Tensor] | None = None
        self._room = min(MOST_KEPT, int(capacity(device) / chunk_length(1.0, device)) - 1)

    def _chunk(self, number: int) -> tuple[Units, Releasing]:
        if number in self._kept:
            return self._kept[number]
        units = self._rows.units(number)
        chunk = units, self._build(problem_of_units(self._problem, units))
        if number < self._room:
            self._kept[number] = chunk
        return chunk

    def release(self) -> None:
        """Forget every chunk."""
        self._kept.clear()

    def __call__(self, theta: Tensor, members: Tensor, needed: Needed) -> Evaluation:
        spec, size = self._problem.spec, theta.shape[1]
        assert spec.covariates is not None
        place = torch.full_like(self._problem.sample, -1)
        place[members] = torch.arange(len(members), device=members.device)
        total = SumOfUnits(len(members))
        complete = self._alone and all(needed) and len(members) == len(place)
        scores = theta.new_zeros(len(theta), self._problem.data.agents * complete, size)
        for number, (member, agents) in enumerate(self._rows.chunks):
            if len(running := (place[member] >= 0).nonzero().squeeze(1)) == 0:
                continue
            (units, objective), own = self._chunk(number), place[member[running]]
            found = objective(
                units.parameters(spec, theta[place[member]])[running], running, needed
            )
            if number >= KEPT_WHOLE:
                objective.release()
            weight = units.weight[running]
            total.add(found, own, weight)
            if complete:
                gradient = spec.covariates.without(found.gradient)
                scores[member, agents[:, 0]] = gradient.where(weight.unsqueeze(1) > 0, 0.0)
        self._scores = (theta, scores) if complete else None
        return without_covariates(spec, total.result())

    def is_confirmed(self, theta: Tensor) -> bool | None:
        """Whether every chunk confirms itself at ``theta`` [B, K]; None if one cannot tell."""
        for number in range(len(self._rows.chunks)):
            units, objective = self._chunk(number)
            if not isinstance(objective, Confirmable):
                return None
            points = units.parameters(self._problem.spec, theta[units.member])
            if not (verdict := objective.is_confirmed(points)):
                return verdict
        return True

    def agent_scores(self, theta: Tensor) -> Tensor:
        """Where nobody shares a row, they are the units' gradients, which the last call found."""
        if self._scores is not None and torch.equal(self._scores[0], theta):
            return self._scores[1]
        spec = self._problem.spec
        assert spec.covariates is not None
        scores = theta.new_zeros(len(theta), self._problem.data.agents + 1, theta.shape[1])
        for number in range(len(self._rows.chunks)):
            units, objective = self._chunk(number)
            of_units = objective.agent_scores(units.parameters(spec, theta[units.member]))
            # The agent -1 stands for none, and has a row of its own.
            scores[units.member.unsqueeze(1), units.agents] = spec.covariates.without(of_units)
            if number >= KEPT_WHOLE:
                objective.release()
        return scores[:, :-1]


class CovariateLikelihood(Likelihood):
    """``kind`` is the likelihood for one row."""

    def __init__(self, spec: Specification, kind: type[Likelihood]) -> None:
        super().__init__(spec)
        self._kind, self._one_row = kind, kind(spec.one_row)
        self.default_covariance, self.smooth = kind.default_covariance, kind.smooth

    def check(self, records: EncodedPanel) -> None:
        self._kind(self.spec).check(records)

    def check_search(self, options: Optimizer, first_stage: bool) -> None:
        self._one_row.check_search(options, first_stage)

    def _require_room_for_autograd(self, theta: Tensor, records: EncodedPanel) -> None:
        if theta.requires_grad and torch.is_grad_enabled():
            size = (
                len(theta)
                * bytes_of_rows(self.spec, records)
                / (2 + len(self.spec.parameters.declared))
            )
            remedy = "Use estimate, which works in chunks; or call it on a part of the agents."
            require(size, self.spec.device, "Autograd through every row of covariates", remedy)

    def joint_terms(
        self, theta: Tensor, mover: Mover | None, records: EncodedPanel, full: bool = False
    ) -> Tensor:
        self._require_room_for_autograd(theta, records)
        return each_agent(
            self.spec,
            lambda _, point, mover, data: self._one_row.joint_terms(point, mover, data, full),
            theta,
            mover,
            records,
        )

    def record_terms(
        self, theta: Tensor, mover: Mover | None, records: EncodedPanel, full: bool = False
    ) -> Tensor:
        self._require_room_for_autograd(theta, records)
        own = self._one_row.record_terms
        return each_record(
            self.spec,
            lambda _, point, mover, data: own(point, mover, data, full).mT,
            theta,
            mover,
            records,
        ).mT

    def agent_scores(
        self, theta: Tensor, mover: Mover | None, records: EncodedPanel, full: bool
    ) -> Tensor:
        assert self.spec.covariates is not None
        own = self._one_row.agent_scores
        found = each_agent(
            self.spec,
            lambda _, point, mover, data: own(point, mover, data, full),
            theta,
            mover,
            records,
        )
        return self.spec.covariates.without(found)

    def member_bytes(self, records: EncodedPanel, mover: Mover | None, robust: bool) -> float:
        size = len(self.spec.parameters.names) * self.spec.population.latent.count
        return (
            min(bytes_of_rows(self.spec, records), CPU_CHUNK_BYTES)
            + 100.0 * len(records.agent)
            + 40.0 * records.agents * size
        )

    def objective(self, problem: Problem, full: bool = False) -> Releasing:
        return SummedOverRows(problem, lambda own: self._one_row.objective(own, full))

    def maximise(self, problem: Problem, options: Optimizer, full: bool) -> Maximum:
        if not self.smooth:  # its search needs only the agents' scores
            return self._kind(self.spec).maximise(problem, options, full)
        if problem.stage is not None:
            remedy = "Give the chances parameters, and use transitions='parameters'."
            require(
                len(problem.sample) * bytes_of_rows(self.spec, problem.data),
                self.spec.device,
                "The first stage's error",
                remedy,
            )
        return maximise_by_agent(self, problem, options, full)
