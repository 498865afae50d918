"""The likelihood under shocks with a closed form."""

from typing import Any

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.errors import ModelError
from torchddc.estimation.likelihood.agent_objective import AgentObjective, by_autograd
from torchddc.estimation.likelihood.base import Likelihood, ObservedLikelihood
from torchddc.estimation.likelihood.by_agent import maximise_by_agent
from torchddc.estimation.likelihood.closed_form.by_period import bytes_by_period
from torchddc.estimation.likelihood.closed_form.choices import counted
from torchddc.estimation.likelihood.closed_form.fastest import choice_likelihood, goes_by_period
from torchddc.estimation.likelihood.closed_form.maximum import ExactMaximum
from torchddc.estimation.likelihood.closed_form.objective import LogLikelihood, Stages, has_stages
from torchddc.estimation.likelihood.entries import gaps_tell, why_states_tell
from torchddc.estimation.likelihood.outcomes import beyond_choices, recorded_outcomes
from torchddc.estimation.maximum import Maximiser, Maximum, Reweighting
from torchddc.estimation.problem import Problem
from torchddc.model.compiled.batch import flat_batch
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.optimizer import Optimizer
from torchddc.numerics.tensors import Shape, broadcast_batches
from torchddc.solution.closed_form.implicit import solved_log_ccp
from torchddc.solution.closed_form.primitives import (
    require_discrete_states,
    require_policy_values,
)
from torchddc.transitions.mover import Mover

# Autograd keeps about so many times what the stages need.
TAPE = 4


class ClosedFormLikelihood(ObservedLikelihood):
    """Without a mixture it needs only the counts by choice and cell."""

    def _choice_terms(
        self, programmes: Tensor, mover: Mover | None, records: EncodedPanel
    ) -> tuple[Tensor, Mover | None]:
        logs, mover = solved_log_ccp(self.spec, programmes, mover, records.points)
        return self._look_up(logs.flatten(0, 1), records.slot, len(programmes)), mover

    def total(self, theta: Any, records: EncodedPanel, samples: Shape) -> Tensor | None:
        if self.spec.population.mixture or records.points is not None or self.spec.outcomes:
            return None
        # The model is solved once for all samples.
        counts = records.counts.flatten(0, 1).T.reshape(*samples, -1)
        _, shape, flat, mover = flat_batch(self.spec, theta)
        broadcast_batches(theta=shape, panel=samples)
        logs = solved_log_ccp(self.spec, flat, mover)[0]
        logs = logs.flatten(0, 1).T.reshape(*shape, -1)
        barred = logs == -torch.inf
        total = torch.einsum("...c,...c->...", logs.masked_fill(barred, 0), counts)
        impossible = torch.einsum("...c,...c->...", barred.to(counts), counts) > 0
        return total.masked_fill(impossible, -torch.inf)

    def agent_scores(
        self, theta: Tensor, mover: Mover | None, records: EncodedPanel, full: bool
    ) -> Tensor:
        return agent_scores(self, theta, mover, records, full)

    def member_bytes(self, records: EncodedPanel, mover: Mover | None, robust: bool) -> float:
        spec, size = self.spec, len(self.spec.parameters.declared)
        mover = spec.dynamics.template if mover is None else mover
        own = mover.member_bytes() + 8.0 * len(spec.choices) * spec.space.cells * (8 + 4 * size)
        if spec.dynamics.parametric:
            own += 8.0 * (4 + size) * sum(tensor.numel() for tensor in mover.tensors)
        if records.points is not None:
            own += (
                8.0
                * len(spec.choices)
                * records.rows
                * (30 + 6 * size + 4 * len(records.points.corners))
            )
        own += 8.0 * len(records.agent) * (20 + 4 * size) * len(recorded_outcomes(spec, records))
        if spec.population.mixture:
            own = spec.population.count * (own + 32.0 * len(records.agent) * (1 + size))
        if gaps_tell(spec, records):
            own *= TAPE
        return 4 * own + 8.0 * len(records.agent) * (8 + 2 * size) if robust else own

    def search_bytes(self, records: EncodedPanel, mover: Mover | None, robust: bool) -> float:
        spec = self.spec
        if mover is None or robust or spec.population.mixture:
            return self.member_bytes(records, mover, robust)
        if goes_by_period(spec, records, mover):
            return bytes_by_period(spec, mover)
        return self.member_bytes(records, mover, robust)

    def objective(self, problem: Problem, full: bool = False) -> LogLikelihood | AgentObjective:
        if not has_stages(self.spec, problem.data, problem.mover):
            return AgentObjective(self, problem, full)
        if full or self.spec.population.mixture:
            return LogLikelihood(problem, full=full)
        return choice_likelihood(problem)

    def maximise(self, problem: Problem, options: Optimizer, full: bool) -> Maximum:
        if why_states_tell(self.spec, problem.data):
            return maximise_by_agent(self, problem, options, full)
        objective = self.objective(problem, full)
        assert isinstance(objective, LogLikelihood)
        search = problem.maximise(objective, problem.start, options)
        search.theta = self.spec.population.relabelled(search.theta, problem.box)
        return ExactMaximum(
            search, objective, reweigh_likelihood(search.theta, full), options.tolerance
        )


def agent_scores(
    likelihood: Likelihood, theta: Tensor, mover: Mover | None, records: EncodedPanel, full: bool
) -> Tensor:
    """``Likelihood.agent_scores``, by the stages where they cover it."""
    if not has_stages(likelihood.spec, records, mover):
        return by_autograd(likelihood, theta, mover, records, full, twice=False).scores
    stages = Stages.of_each(likelihood.spec, records, len(theta), mover, full)
    return stages.at(theta).agent_scores()


def reweigh_likelihood(theta: Tensor, full: bool = False) -> Reweighting:
    """How the maximum likelihood estimate ``theta`` depends on the records' weights."""

    def reweigh(problem: Problem, maximiser: Maximiser) -> Tensor:
        spec, records = problem.spec, problem.records

        def criterion(point: Tensor) -> Tensor:
            if spec.population.mixture:
                own = ClosedFormLikelihood(spec)
                return own.agent_terms(point, problem.mover_by_programme, records, full).sum(1)
            logs, mover = solved_log_ccp(spec, point, problem.mover, records.points)
            total = counted(problem.counts, logs)
            if (moves := beyond_choices(spec, records, full)) is None:
                return total
            counts = moves.counts()
            logs = moves.log_probability(mover, point)
            return total + (counts * logs.where(counts > 0, 0.0)).sum(0)

        return maximiser(criterion, theta)

    return reweigh


def require_seen_cells(spec: Specification, records: EncodedPanel, name: str) -> None:
    """Refuse what the estimator ``name`` cannot fit by a policy's values in the records' cells."""
    require_policy_values(spec, name)
    require_discrete_states(spec.one_row, name)
    if records.partial is not None:
        raise ModelError(f"{name} needs every record's state, and some are unobserved. Use NFXP.")


def require_no_types(spec: Specification, name: str) -> None:
    """Refuse a mixture, for the estimator ``name``."""
    if spec.population.mixture:
        raise ModelError(
            f"{name} does not allow for random coefficients or latent types. Use NFXP or EM."
        )


def require_counts(spec: Specification, records: EncodedPanel, name: str) -> None:
    """Refuse what the estimator ``name`` cannot fit from the counts by choice and cell alone."""
    require_seen_cells(spec, records, name)
    require_discrete_states(spec, name)
    if outcomes := recorded_outcomes(spec, records):
        raise ModelError(
            f"{name} fits the choices alone, and would ignore {', '.join(outcomes)}. Use NFXP, or "
            "leave the outcomes out of the panel."
        )
    require_no_types(spec, name)
