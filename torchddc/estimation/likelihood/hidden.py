"""The likelihood of records that hide some of the state."""

import contextlib

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.errors import ModelError
from torchddc.estimation.likelihood.agent_objective import (
    AgentObjective,
    Derivatives,
    derivatives_of,
)
from torchddc.estimation.likelihood.base import Likelihood, Releasing
from torchddc.estimation.likelihood.by_agent import maximise_by_agent
from torchddc.estimation.likelihood.compiled_filter import CompiledFilter, Underflow, covers
from torchddc.estimation.likelihood.entries import (
    Evidence,
    enters_late,
    first_log_shares,
    solution_when_needed,
)
from torchddc.estimation.likelihood.filter import Filter
from torchddc.estimation.likelihood.rows import each_record, filter_bytes, unit_bytes
from torchddc.estimation.maximum import Maximum
from torchddc.estimation.problem import Problem
from torchddc.model.compiled.specification import Specification
from torchddc.numerics import derivatives
from torchddc.numerics.compiled import serves
from torchddc.numerics.memory import require
from torchddc.numerics.optimizer import Optimizer
from torchddc.solution.closed_form.primitives import require_closed_form
from torchddc.solution.first_states import has_paired_starts, shares_read
from torchddc.transitions.mover import Mover


def _terms(
    spec: Specification, programmes: Tensor, mover: Mover | None, records: EncodedPanel
) -> tuple[Tensor, Tensor | None]:
    """``Filter.terms``, by the compiled filter where that serves. It is not on autograd's tape."""
    if covers(spec, records) and serves(programmes):
        compiled = CompiledFilter(spec, programmes, mover, records)
        if serves(compiled.table):
            with contextlib.suppress(Underflow):
                return compiled.terms(), None
    return Filter(spec, programmes, mover, records).terms()


def _terms_of_first_type(
    spec: Specification, theta: Tensor, mover: Mover | None, records: EncodedPanel
) -> Tensor:
    """Each record's log-likelihood [B, R] under the first programme of ``theta`` [B, K]."""
    programmes = spec.population.programmes(theta)[:: spec.population.count]
    return _terms(spec.one_agent, programmes, spec.dynamics.possible, records)[0]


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
        require(
            filter_bytes(spec, len(records.agent)) / 30,
            spec.device,
            "The filter",
            "Use fewer states.",
        )
        with torch.no_grad():
            if has_paired_starts(spec):
                theta = spec.parameters.defaults.expand(records.samples, -1)
                terms = each_record(spec, _terms_of_first_type, theta, None, records)
            else:
                theta = spec.probes[:1].expand(records.samples, -1)
                terms = _terms_of_first_type(spec.one_agent, theta, None, records)
        records.refuse(
            terms.isneginf(),
            ", ".join([*records.partial, "choice"]),
            lambda p, r: (
                "no values of the unobserved states lead from the model's initial states to this "
                "record, given the agent's earlier ones. Correct the data or the model."
            ),
        )

    def record_terms(
        self, theta: Tensor, mover: Mover | None, records: EncodedPanel, full: bool = False
    ) -> Tensor:
        programmes = self.spec.population.programmes(theta)
        return _terms(self.spec, programmes, mover, records)[0].unflatten(0, (len(theta), -1))

    def evidence(
        self, theta: Tensor, mover: Mover | None, records: EncodedPanel, full: bool = False
    ) -> Evidence:
        terms, lasted = _terms(self.spec, self.spec.population.programmes(theta), mover, records)
        solve = solution_when_needed(self.spec, theta, mover)
        return Evidence(
            first_log_shares(self.spec, theta, solve, records),
            terms.unflatten(0, (len(theta), -1)),
            None if lasted is None else lasted.unflatten(0, (len(theta), -1)),
        )

    def agent_scores(
        self, theta: Tensor, mover: Mover | None, records: EncodedPanel, full: bool
    ) -> Tensor:
        return self.differentiated(theta, mover, records, False)[1]

    @torch.enable_grad()
    def differentiated(
        self, theta: Tensor, mover: Mover | None, records: EncodedPanel, twice: bool
    ) -> Derivatives:
        """``agent_terms``, ``agent_scores``, and if ``twice`` the Hessian [B, K, K] of the sum."""
        point = theta.detach().requires_grad_()
        if covers(self.spec, records):
            with contextlib.suppress(Underflow):
                return self._by_compiled_filter(point, mover, records, twice)
        terms = self.agent_terms(point, mover, records)
        return derivatives_of(terms, terms.sum(1), point, twice)

    def _by_compiled_filter(
        self, theta: Tensor, mover: Mover | None, records: EncodedPanel, twice: bool
    ) -> Derivatives:
        """Autograd takes the types from ``theta``, and sees the filter as its Taylor series."""
        spec = self.spec
        programmes = spec.population.programmes(theta)
        compiled = CompiledFilter(spec, programmes.detach().requires_grad_(), mover, records)
        level, slope = compiled.by_agent()
        step = (programmes - programmes.detach()).unsqueeze(2)
        linear = level + (slope @ step).squeeze(2)
        joint = linear.unflatten(0, (len(theta), -1)).mT
        if spec.population.mixture:
            solve = solution_when_needed(spec, theta, mover)
            joint = joint + first_log_shares(spec, theta, solve, records)
        terms = records.agent_weight * joint.logsumexp(2)
        total = terms.sum(1)
        if twice:
            bend = step.mT @ compiled.hessian(derivatives.gradient(total, linear)) @ step
            total = total + bend.view(len(theta), -1).sum(1) / 2
        return derivatives_of(terms, total, theta, twice)

    def member_bytes(self, records: EncodedPanel, mover: Mover | None, robust: bool) -> float:
        return unit_bytes(self.spec, records.timetable(self.spec.space).numel(), True)

    def objective(self, problem: Problem, full: bool = False) -> Releasing:
        return AgentObjective(self.differentiated, problem)

    def maximise(self, problem: Problem, options: Optimizer, full: bool) -> Maximum:
        return maximise_by_agent(self, problem, options, full)
