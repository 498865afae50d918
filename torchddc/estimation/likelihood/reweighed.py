"""The likelihood of a mixture whose types are weighed by the states in which agents are found.

``entries.py`` has the weights. Autograd differentiates through them.
"""

import functools

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.estimation.likelihood.agent_objective import (
    AgentObjective,
    Derivatives,
    derivatives_of,
)
from torchddc.estimation.likelihood.base import Likelihood, Releasing
from torchddc.estimation.likelihood.by_agent import maximise_by_agent
from torchddc.estimation.likelihood.closed_form.engine import ClosedFormLikelihood
from torchddc.estimation.maximum import Maximum
from torchddc.estimation.problem import Problem
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.optimizer import Optimizer
from torchddc.transitions.mover import Mover

# Autograd keeps about so many times what the analytic derivatives need.
TAPE = 4


class ReweighedLikelihood(Likelihood):
    """Every state is seen, and the first or one after a gap is evidence on the type."""

    def __init__(self, spec: Specification) -> None:
        super().__init__(spec)
        self._given_type = ClosedFormLikelihood(spec)

    def record_terms(
        self, theta: Tensor, mover: Mover | None, records: EncodedPanel, full: bool = False
    ) -> Tensor:
        return self._given_type.record_terms(theta, mover, records, full)

    @torch.enable_grad()
    def _differentiated(
        self, theta: Tensor, mover: Mover | None, records: EncodedPanel, twice: bool, *, full: bool
    ) -> Derivatives:
        point = theta.detach().requires_grad_()
        terms = self.agent_terms(point, mover, records, full)
        return derivatives_of(terms, terms.sum(1), point, twice)

    def agent_scores(
        self, theta: Tensor, mover: Mover | None, records: EncodedPanel, full: bool
    ) -> Tensor:
        return self._differentiated(theta, mover, records, False, full=full)[1]

    def member_bytes(self, records: EncodedPanel, mover: Mover | None, robust: bool) -> float:
        return TAPE * self._given_type.member_bytes(records, mover, robust)

    def objective(self, problem: Problem, full: bool = False) -> Releasing:
        return AgentObjective(functools.partial(self._differentiated, full=full), problem)

    def maximise(self, problem: Problem, options: Optimizer, full: bool) -> Maximum:
        return maximise_by_agent(self, problem, options, full)
