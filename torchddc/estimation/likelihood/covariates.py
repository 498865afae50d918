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


class SummedOverRows:
    """The sum, over each member's units, of the objective that ``build`` makes for a problem."""

    def __init__(self, problem: Problem, build: Callable[[Problem], Releasing]) -> None:
        self._problem, self._build = problem, build
        records = problem.records
        filtered = records.partial is not None and not has_stages(
            problem.spec, records, problem.mover
        )
        self._rows = Rows(problem.spec, records, len(problem.sample), filtered)
        self._model = copy.copy(problem.model)
        object.__setattr__(self._model, "_spec", problem.spec.one_row)
        covariates = problem.spec.covariates
        assert covariates is not None
        is_free = covariates.extend(problem.box.free, torch.zeros_like(covariates.rows[0]).bool())
        limits = problem.spec.one_row.parameters
        self._box = Box(limits.lower, limits.upper, is_free, False)
        # An objective keeps its last solution as a start for the next, if memory allows.
        self._kept: dict[int, tuple[Units, Releasing]] = {}
        device = problem.spec.device
        self._alone = all(agents.shape[1] == 1 for _, agents in self._rows.chunks)
        self._scores: tuple[Tensor, Tensor] | None = None
        self._room = min(MOST_KEPT, int(capacity(device) / chunk_length(1.0, device)) - 1)

    def _chunk(self, number: int) -> tuple[Units, Releasing]:
        if number in self._kept:
            return self._kept[number]
        whole, units = self._problem, self._rows.units(number)
        start = units.parameters(whole.spec, whole.start[units.member])
        mover = whole.mover and whole.mover.select(units.member)
        own = torch.arange(len(start), device=start.device)
        found = (
            units,
            self._build(
                Problem(
                    self._model, units.data, own, mover, self._box, start, searches=whole.searches
                )
            ),
        )
        if number < self._room:
            self._kept[number] = found
        return found

    def release(self) -> None:
        """Forget every chunk."""
        self._kept.clear()

    def __call__(self, theta: Tensor, members: Tensor, needed: Needed) -> Evaluation:
        spec, size = self._problem.spec, theta.shape[1]
        assert spec.covariates is not None
        place = torch.full_like(self._problem.sample, -1)
        place[members] = torch.arange(len(members), device=members.device)
        total, counted = (
            Evaluation(torch.zeros_like(theta[:, 0]), torch.zeros_like(theta)),
            torch.zeros_like(theta[:, 0]),
        )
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
            weight = units.data.weight
            records = (
                torch.full_like(found.value, len(units.data.agent))
                if weight is None
                else weight[running].sum(1)
            )
            used = records > 0
            total.value.index_add_(0, own, found.value.where(used, 0.0))
            gradient = spec.covariates.without(found.gradient).where(used[:, None], 0.0)
            total.gradient.index_add_(0, own, gradient)
            if complete:
                scores[member, agents[:, 0]] = gradient
            counted.index_add_(0, own, records)
            total.latent |= found.latent
            for name in SUMS + MEANS:
                if (matrix := getattr(found, name)) is None:
                    continue
                matrix = spec.covariates.without(spec.covariates.without(matrix), -2).where(
                    used.view(-1, 1, 1), 0.0
                )
                if name in MEANS:
                    matrix = matrix * records.view(-1, 1, 1)
                if getattr(total, name) is None:
                    setattr(total, name, theta.new_zeros(len(theta), size, size))
                getattr(total, name).index_add_(0, own, matrix)
        for name in MEANS:
            if (matrix := getattr(total, name)) is not None:
                matrix /= counted.view(-1, 1, 1)
        self._scores = (theta, scores) if complete else None
        return total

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
            size = len(theta) * self._bytes(records) / (2 + len(self.spec.parameters.declared))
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

    def _bytes(self, records: EncodedPanel) -> float:
        rows = len(
            distinct_rows([0 * records.cell[0], *(own[0] for own in records.covariates.values())])[
                1
            ]
        )
        return rows * unit_bytes(self.spec, len(records.agent) // rows, records.partial is not None)

    def member_bytes(self, records: EncodedPanel, mover: Mover | None, robust: bool) -> float:
        size = len(self.spec.parameters.names) * self.spec.population.latent.count
        return (
            min(self._bytes(records), CPU_CHUNK_BYTES)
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
                len(problem.sample) * self._bytes(problem.data),
                self.spec.device,
                "The first stage's error",
                remedy,
            )
        return maximise_by_agent(self, problem, options, full)
