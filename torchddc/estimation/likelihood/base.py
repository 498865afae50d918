"""What estimation and ``analysis`` ask of a likelihood, whatever the shocks.

``theta`` [B, K] holds whole parameter vectors, and ``programmes`` [B count, K0] those of each
programme in the population. A ``mover`` has one member, or one for each programme; it is None if
the transitions depend on the parameters. ``full`` adds the moves between states.
"""

import abc
from typing import Any, Protocol

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.estimation.likelihood.entries import Evidence, solution_when_needed
from torchddc.estimation.likelihood.outcomes import beyond_choices
from torchddc.estimation.maximum import Maximum
from torchddc.estimation.problem import Problem
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.memory import require
from torchddc.numerics.optimizer import Objective, Optimizer
from torchddc.numerics.tensors import Shape
from torchddc.transitions.mover import Mover


class Releasing(Objective, Protocol):
    """An objective that can be kept for later at little cost."""

    def release(self) -> None:
        """Free the last solution, but for the start that it gives the next."""

    def agent_scores(self, theta: Tensor) -> Tensor:
        """Each agent's weighted score [B, agents, K], at every member's ``theta``."""


class Likelihood(abc.ABC):
    """The likelihood of the model ``spec``, from its engine's terms and its population."""

    default_covariance = "hessian"
    smooth = True  # whether it has second derivatives

    def __init__(self, spec: Specification) -> None:
        self.spec = spec

    @abc.abstractmethod
    def agent_scores(
        self, theta: Tensor, mover: Mover | None, records: EncodedPanel, full: bool
    ) -> Tensor:
        """The derivatives [B, agents, K] of ``agent_terms``."""

    @abc.abstractmethod
    def member_bytes(self, records: EncodedPanel, mover: Mover | None, robust: bool) -> float:
        """Roughly the working memory of one fit, with sandwich covariances if ``robust``."""

    @abc.abstractmethod
    def maximise(self, problem: Problem, options: Optimizer, full: bool) -> Maximum:
        """Maximum likelihood, solving the model at every trial value."""

    def search_bytes(self, records: EncodedPanel, mover: Mover | None, robust: bool) -> float:
        """``member_bytes``, for a fit by ``maximise`` alone."""
        return self.member_bytes(records, mover, robust)

    def check(self, records: EncodedPanel) -> None:
        """Refuse records that this likelihood cannot use."""
        return

    def check_search(self, options: Optimizer, first_stage: bool) -> None:
        """Refuse an optimiser or a first stage that this likelihood cannot have."""
        return

    def total(self, theta: Any, records: EncodedPanel, samples: Shape) -> Tensor | None:
        """The log-likelihood [...] of the choices at ``theta`` [..., K], if there is a shortcut."""
        return None

    @abc.abstractmethod
    def record_terms(
        self, theta: Tensor, mover: Mover | None, records: EncodedPanel, full: bool = False
    ) -> Tensor:
        """Each record's log-likelihood [B, count, R] under each programme, given the past."""

    def objective(self, problem: Problem, full: bool = False) -> Releasing:
        """The log-likelihood with exact second derivatives, if it is ``smooth``."""
        raise NotImplementedError

    def evidence(
        self, theta: Tensor, mover: Mover | None, records: EncodedPanel, full: bool = False
    ) -> Evidence:
        """What the records say about each agent's programme."""
        solve = solution_when_needed(self.spec, theta, mover)
        terms = self.record_terms(theta, mover, records, full)
        return Evidence.of_seen_states(self.spec, theta, solve, records, terms, full)

    def joint_terms(
        self, theta: Tensor, mover: Mover | None, records: EncodedPanel, full: bool = False
    ) -> Tensor:
        """The log of each programme's share times each agent's likelihood, [B, agents, count]."""
        return self.evidence(theta, mover, records, full).joint(records)

    def agent_terms(
        self, theta: Tensor, mover: Mover | None, records: EncodedPanel, full: bool = False
    ) -> Tensor:
        """Each agent's weighted log-likelihood, [B, agents]."""
        if self.spec.population.mixture:
            joint = self.joint_terms(theta, mover, records, full)
            return records.agent_weight * joint.logsumexp(2)
        terms = self.record_terms(theta, mover, records, full)[:, 0]
        return records.by_agent(terms if records.weight is None else terms * records.weight)


class ObservedLikelihood(Likelihood):
    """Where every state is seen, each record has a term of its own."""

    @abc.abstractmethod
    def _choice_terms(
        self, programmes: Tensor, mover: Mover | None, records: EncodedPanel
    ) -> tuple[Tensor, Mover | None]:
        """The log-likelihood [B count, R] of each record's choice and wage, and the transitions."""

    def record_terms(
        self, theta: Tensor, mover: Mover | None, records: EncodedPanel, full: bool = False
    ) -> Tensor:
        programmes = self.spec.population.programmes(theta)
        count = len(records.agent)
        require(
            8.0 * len(programmes) * count,
            self.spec.device,
            f"A term for each of {count:,} records under each of {len(programmes):,} programmes",
            "Use fewer nodes or parameter vectors, or call it on a part of the agents at a time.",
        )
        terms, mover = self._choice_terms(programmes, mover, records)
        if (more := beyond_choices(self.spec, records, full)) is not None:
            mover = mover or self.spec.dynamics.for_members(programmes)[0]
            terms = terms + self._look_up(more.table(mover, programmes), more.kind, len(programmes))
        terms = terms.unflatten(0, (len(theta), -1))
        if records.present is None:
            return terms
        return torch.where(records.present.unsqueeze(1), terms, 0.0)

    def _look_up(self, table: Tensor, row: Tensor, programmes: int) -> Tensor:
        """The entries [B count, R] of ``table`` [rows, B count] in each record's ``row`` [P, R]."""
        table = table.expand(-1, programmes).T.unflatten(0, (-1, self.spec.population.count))
        return table.gather(2, row.unsqueeze(1).expand(*table.shape[:2], -1)).flatten(0, 1)
