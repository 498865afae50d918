"""The likelihood of records that hide some of the state."""

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.errors import ModelError
from torchddc.estimation.likelihood.agent_objective import AgentObjective
from torchddc.estimation.likelihood.base import Likelihood, Releasing
from torchddc.estimation.likelihood.by_agent import maximise_by_agent
from torchddc.estimation.likelihood.closed_form.aggregation import LatentPoint
from torchddc.estimation.likelihood.closed_form.engine import agent_scores
from torchddc.estimation.likelihood.closed_form.objective import LogLikelihood, Stages, has_stages
from torchddc.estimation.likelihood.entries import (
    Evidence,
    enters_late,
    first_log_shares,
    solution_when_needed,
)
from torchddc.estimation.likelihood.filter import Filter
from torchddc.estimation.likelihood.move_list import graph_for
from torchddc.estimation.likelihood.outcomes import recorded_outcomes
from torchddc.estimation.likelihood.rows import each_agent, each_record, filter_bytes, unit_bytes
from torchddc.estimation.maximum import Maximum
from torchddc.estimation.problem import Problem
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.compiled import serves
from torchddc.numerics.memory import require
from torchddc.numerics.optimizer import Needed, Optimizer
from torchddc.solution.closed_form.primitives import primitives_at, require_closed_form
from torchddc.solution.first_states import has_paired_starts, shares_read
from torchddc.transitions.mover import Mover


def _joint_by_stages(
    spec: Specification, theta: Tensor, mover: Mover | None, records: EncodedPanel
) -> Tensor:
    """``Likelihood.joint_terms``, off autograd's tape."""
    point = Stages.of_each(spec, records, len(theta), mover, True).at(theta, None, (), Needed())
    assert isinstance(point, LatentPoint)
    return point.joint


def _agents_of_first_type(
    spec: Specification, theta: Tensor, _: Mover | None, records: EncodedPanel
) -> Tensor:
    """Each agent's log-likelihood [B, agents, 1], if every possible move has a chance."""
    programmes = spec.population.first_programmes(theta)
    return _joint_by_stages(spec.one_agent, programmes, spec.dynamics.possible, records)


def _records_of_first_type(
    spec: Specification, theta: Tensor, _: Mover | None, records: EncodedPanel
) -> Tensor:
    """The same for each record [B, R], given the agent's earlier ones."""
    programmes = spec.population.first_programmes(theta)
    return Filter(spec.one_agent, programmes, spec.dynamics.possible, records).terms()[0]


class FilteredLikelihood(Likelihood):
    """The moves always count: they tell what is hidden."""

    def check(self, records: EncodedPanel) -> None:
        spec = self.spec
        require_closed_form(spec, "The filter for unobserved states", "Use one of those.")
        assert records.partial is not None
        _ = records.agent_weight  # refuses weights that change within an agent
        for name in shares_read(spec):
            own = records.partial.get(name)
            if own is None or bool(own.gather(1, records.first_record).isnan().any()):
                raise ModelError(
                    f"The types' shares depend on the first {name!r}, which is not always "
                    "observed. Let them depend on what is."
                )
            moves = spec.law is None or name in spec.law._moving
            if moves and bool(enters_late(spec, records).any()):
                raise ModelError(
                    f"The types' shares depend on {name!r} in period 0, and some agents' records "
                    "begin later. Keep the agents who are seen from period 0, or let the shares "
                    "depend on what never changes."
                )
        with torch.no_grad():
            self._check_histories(records)

    def _check_histories(self, records: EncodedPanel) -> None:
        """Refuse the first record that no history of the hidden states can lead to."""
        spec = self.spec if has_paired_starts(self.spec) else self.spec.one_agent
        theta = spec.parameters.defaults.expand(records.samples, -1)
        if graph_for(spec, spec.dynamics.possible) is not None:
            levels = each_agent(spec, _agents_of_first_type, theta, None, records)
            if not bool(levels.isneginf().any()):
                return
        size = filter_bytes(spec, len(records.agent)) / 30
        require(size, spec.device, "The filter", "Use fewer states.")
        terms = each_record(spec, _records_of_first_type, theta, None, records)
        records.refuse(
            terms.isneginf(),
            ", ".join([*(records.partial or ()), "choice"]),
            lambda p, r: (
                "no values of the unobserved states lead from the model's initial states to this "
                "record, given the agent's earlier ones. Correct the data or the model."
            ),
        )

    def record_terms(
        self, theta: Tensor, mover: Mover | None, records: EncodedPanel, full: bool = False
    ) -> Tensor:
        programmes = self.spec.population.programmes(theta)
        terms = Filter(self.spec, programmes, mover, records).terms()[0]
        return terms.unflatten(0, (len(theta), -1))

    def evidence(
        self, theta: Tensor, mover: Mover | None, records: EncodedPanel, full: bool = False
    ) -> Evidence:
        programmes = self.spec.population.programmes(theta)
        terms, lasted = Filter(self.spec, programmes, mover, records).terms()
        solve = solution_when_needed(self.spec, theta, mover)
        return Evidence(
            first_log_shares(self.spec, theta, solve, records),
            terms.unflatten(0, (len(theta), -1)),
            None if lasted is None else lasted.unflatten(0, (len(theta), -1)),
        )

    def _needs_no_tape(self, theta: Tensor, mover: Mover | None, records: EncodedPanel) -> bool:
        """Whether the compiled smoother can stand in for the filter, which autograd can follow."""
        spec = self.spec
        if not (serves(theta) and has_stages(spec, records, mover)):
            return False
        if not torch.is_grad_enabled():
            return True
        if recorded_outcomes(spec, records):  # their functions may hold tensors with gradients
            return False
        model = primitives_at(spec, spec.population.programmes(theta), mover)
        numbers = model.utility, model.discount, model.scale, *model.shocks.parameters
        bias = [] if model.bias is None else [model.bias]
        return serves(*numbers, *bias, *model.mover.tensors, spec.initial, records.agent_weight)

    def joint_terms(
        self, theta: Tensor, mover: Mover | None, records: EncodedPanel, full: bool = False
    ) -> Tensor:
        if self._needs_no_tape(theta, mover, records):
            return _joint_by_stages(self.spec, theta, mover, records)
        return super().joint_terms(theta, mover, records, full)

    def agent_terms(
        self, theta: Tensor, mover: Mover | None, records: EncodedPanel, full: bool = False
    ) -> Tensor:
        return records.agent_weight * self.joint_terms(theta, mover, records, full).logsumexp(2)

    def agent_scores(
        self, theta: Tensor, mover: Mover | None, records: EncodedPanel, full: bool
    ) -> Tensor:
        return agent_scores(self, theta, mover, records, full)

    def member_bytes(self, records: EncodedPanel, mover: Mover | None, robust: bool) -> float:
        steps = records.timetable(self.spec.space).numel()
        return unit_bytes(self.spec, steps, not has_stages(self.spec, records, mover))

    def objective(self, problem: Problem, full: bool = False) -> Releasing:
        if has_stages(self.spec, problem.data, problem.mover):
            return LogLikelihood(problem)
        return AgentObjective(self, problem, full)

    def maximise(self, problem: Problem, options: Optimizer, full: bool) -> Maximum:
        return maximise_by_agent(self, problem, options, full)
