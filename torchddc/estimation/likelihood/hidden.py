"""The likelihood of records that hide some of the state."""

import copy

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.errors import ModelError
from torchddc.estimation.likelihood.base import Likelihood, Releasing
from torchddc.estimation.likelihood.by_agent import maximise_by_agent
from torchddc.estimation.likelihood.closed_form.counts import choice_terms
from torchddc.estimation.likelihood.compiled_filter import CompiledFilter, covers
from torchddc.estimation.likelihood.filter import Filter
from torchddc.estimation.likelihood.mixture import first_design, share_terms
from torchddc.estimation.likelihood.move_terms import increments_wall
from torchddc.estimation.likelihood.rows import filter_bytes, unit_bytes
from torchddc.estimation.maximum import Maximum
from torchddc.estimation.problem import Problem
from torchddc.estimation.results.covariance import sum_of_squares
from torchddc.model.compiled.specification import Specification
from torchddc.numerics import derivatives
from torchddc.numerics.compiled import serves
from torchddc.numerics.memory import require
from torchddc.numerics.optimizer import Evaluation, Needed, Optimizer
from torchddc.solution.closed_form.decisions import linearised
from torchddc.solution.closed_form.primitives import require_closed_form
from torchddc.transitions.mover import Mover


def _terms(
    spec: Specification, programmes: Tensor, mover: Mover | None, records: EncodedPanel
) -> Tensor:
    """Each record's log-likelihood [M, R]. Only the filter in torch is on autograd's tape."""
    if covers(spec, records) and serves(programmes):
        compiled = CompiledFilter(spec, programmes, mover, records)
        if serves(compiled.table):
            return compiled.terms()
    return Filter(spec, programmes, mover, records).terms()


class FilteredLikelihood(Likelihood):
    """The moves always count: they tell what is hidden."""

    def check(self, records: EncodedPanel) -> None:
        spec = self.spec
        require_closed_form(spec, "The filter for unobserved states", "Use one of those.")
        assert records.partial is not None
        _ = records.agent_weight  # refuses weights that change within an agent
        x = spec.space.variables(spec.space.sample(1))
        for name in spec.population.reads(x) & set(spec.space.names or ("state",)):
            own = records.partial.get(name)
            if own is None or bool(own.gather(1, records.first_record).isnan().any()):
                raise ModelError(
                    f"The types' shares depend on the first {name!r}, which is not always "
                    "observed. Let them depend on what is."
                )
        require(
            filter_bytes(spec, len(records.agent)) / 30,
            spec.device,
            "The filter",
            "Use fewer states.",
        )
        with torch.no_grad():
            theta = spec.probes[:1].expand(len(records.cell), -1)
            terms = _terms(spec.one_agent, theta, spec.dynamics.possible, records)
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
        return _terms(self.spec, programmes, mover, records).unflatten(0, (len(theta), -1))

    def agent_scores(
        self, theta: Tensor, mover: Mover | None, records: EncodedPanel, full: bool
    ) -> Tensor:
        return self.differentiated(theta, mover, records, False)[1]

    @torch.enable_grad()
    def differentiated(
        self, theta: Tensor, mover: Mover | None, records: EncodedPanel, twice: bool
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """``agent_terms``, ``agent_scores``, and if ``twice`` the Hessian [B, K, K] of the sum."""
        spec, point = self.spec, theta.detach().requires_grad_()
        if covers(spec, records):
            # Autograd takes the types from here, and sees the filter as its Taylor series.
            programmes = spec.population.programmes(point)
            own = CompiledFilter(spec, programmes.detach().requires_grad_(), mover, records)
            step, (level, slope) = (programmes - programmes.detach()).unsqueeze(2), own.by_agent()
            linear = level + (slope @ step).squeeze(2)
            joint = linear.unflatten(0, (len(theta), -1)).mT
            if spec.population.mixture:
                joint = joint + spec.population.log_shares(point, first_design(spec, records))
            terms = records.agent_weight * joint.logsumexp(2)
            total = terms.sum(1)
            if twice:
                bend = step.mT @ own.hessian(derivatives.gradient(total, linear)) @ step
                total = total + bend.view(len(theta), -1).sum(1) / 2
        else:
            terms = self.agent_terms(point, mover, records)
            total = terms.sum(1)
        scores = derivatives.jacobian(terms.T, point).permute(2, 0, 1)
        return terms.detach(), scores, derivatives.hessian(total, point) if twice else None

    def member_bytes(self, records: EncodedPanel, mover: Mover | None, robust: bool) -> float:
        return unit_bytes(self.spec, records.timetable(self.spec.space).numel(), True)

    def objective(self, problem: Problem, full: bool = False) -> Releasing:
        return _FilteredObjective(self, problem)

    def maximise(self, problem: Problem, options: Optimizer, full: bool) -> Maximum:
        return maximise_by_agent(self, problem, options, full)


class _FilteredObjective:
    """Its information is the outer product of the agents' scores."""

    def __init__(self, likelihood: FilteredLikelihood, problem: Problem) -> None:
        self._likelihood, self._whole, self._problem = likelihood, problem, problem
        self._last: tuple[Tensor, Evaluation] | None = None

    def release(self) -> None:
        self._last = None

    def __call__(self, theta: Tensor, members: Tensor, needed: Needed) -> Evaluation:
        # The call for standard errors often comes where the search has just been.
        if (
            self._last
            and len(members) == len(self._problem.sample)
            and torch.equal(self._last[0], theta)
        ):
            return copy.copy(self._last[1])
        if len(members) != len(self._problem.sample):
            self._problem = self._whole.select(members)
        mover, records = self._problem.mover_by_programme, self._problem.records
        terms, scores, hessian = self._likelihood.differentiated(
            theta, mover, records, needed.hessian
        )
        found = Evaluation(terms.sum(1), scores.sum(1))
        found.hessian = hessian
        found.wall = increments_wall(self._problem.spec, theta) if mover is None else None
        if any(needed):
            weight = records.agent_weight
            found.information = found.outer = sum_of_squares(scores, weight)
            per_record = found.outer / (
                weight.sum(1).view(-1, 1, 1) * len(records.agent) / records.agents
            )
            found.metric = self._metric(theta, mover, records) + per_record
        self._last = (theta, copy.copy(found)) if needed.hessian else None
        return found

    def _metric(self, theta: Tensor, mover: Mover | None, records: EncodedPanel) -> Tensor:
        """That of choices in all states alike, and of the types' shares."""
        spec = self._problem.spec
        local = linearised(spec, spec.population.programmes(theta), mover, None)
        own = choice_terms(local, local.ccp, Needed(information=True)).metric
        assert own is not None
        embedding, design = spec.population.embedding(theta), first_design(spec, records)
        choices = (embedding.mT @ own.unflatten(0, (len(theta), -1)) @ embedding).mean(1)
        return choices + share_terms(spec, theta, design, records.agent_weight)[2]
