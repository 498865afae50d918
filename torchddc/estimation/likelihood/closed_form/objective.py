"""The four stages of the likelihood, joined into the objective that a search maximises."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.estimation.likelihood.closed_form.aggregation import LatentPoint, Point
from torchddc.estimation.likelihood.closed_form.decisions import DecisionsAtPoints
from torchddc.estimation.likelihood.closed_form.evidence import (
    Evidence,
    Recorded,
    move_factors,
    outcome_factors,
)
from torchddc.estimation.likelihood.closed_form.factors import Factors, RecordedChoices
from torchddc.estimation.likelihood.closed_form.shares import Shares, WeighedShares, compact_design
from torchddc.estimation.likelihood.closed_form.smoother import Smoother
from torchddc.estimation.likelihood.closed_form.swept import SweptProgramme
from torchddc.estimation.likelihood.closed_form.trials import Trials, Valuation, are_same
from torchddc.estimation.likelihood.entries import first_states_tell, gaps_tell
from torchddc.estimation.likelihood.factor_terms import FactorTerms, increments_wall
from torchddc.estimation.likelihood.mixture import first_design
from torchddc.estimation.likelihood.move_list import graph_for
from torchddc.estimation.problem import Problem
from torchddc.model.compiled.specification import Specification
from torchddc.model.parameters import COVARIATE
from torchddc.numerics.jets.table import Differentiated
from torchddc.numerics.optimizer import Evaluation, Needed
from torchddc.transitions.mover import Mover

SOLVED = Valuation()
# Autograd takes so many cells, over all members, as quickly as it takes two members.
FEW_CELLS = 2000


def has_stages(spec: Specification, records: EncodedPanel, mover: Mover | None) -> bool:
    """Whether the stages cover this likelihood.

    They do not where it is conditional on what happened in a gap, or where states are hidden and
    their moves cannot be listed. Autograd then differentiates the plain likelihood.
    """
    if records.partial is None:
        return not gaps_tell(spec, records)
    return records.hides_ends is None and graph_for(spec, mover) is not None


def varying_places(spec: Specification, free: Tensor | None = None) -> tuple[int, ...]:
    """The places of the programmes' parameters that move with those that are ``free`` [K], or with
    any. Covariates never do.
    """
    declared = spec.parameters.declared
    places = [k for k, name in enumerate(declared) if not name.startswith(COVARIATE)]
    if free is None:
        return tuple(places)
    is_free = dict(zip(spec.parameters.names, free.tolist(), strict=True))
    varies = spec.population.varies
    return tuple(k for k in places if declared[k] in varies or is_free[declared[k]]) or tuple(
        places
    )


class _Running(NamedTuple):
    """What belongs to the b members that are still searching.

    Attributes:
        members: Their places [b] among all members.
        programmes: Their places [b C] among all programmes.
        factors: Each kind of factors.
        agent_weight: [b or 1, I], if agents have terms of their own.
        design: The covariates [b or 1, n, Z] of the programmes' shares, if there are several.
    """

    members: Tensor
    programmes: Tensor
    factors: Sequence[Factors]
    agent_weight: Tensor | None
    design: Tensor | None


class Stages:
    """The likelihood of B members, at any parameters.

    Args:
        spec: The model.
        records: Those of P samples.
        sample: Each member's [B].
        mover: The transitions, which are shared or each programme's; None if they have parameters.
        full: Whether the moves between states count.
        valuation: How the future is valued.
    """

    def __init__(
        self,
        spec: Specification,
        records: EncodedPanel,
        sample: Tensor,
        mover: Mover | None,
        full: bool = False,
        valuation: Valuation = SOLVED,
    ) -> None:
        self._spec = spec
        self._records = records
        self._sample = sample
        self._mover = mover
        self._full = full
        self._types = spec.population.count
        self.revalue(valuation)
        self.is_latent = spec.population.mixture or records.partial is not None
        self._is_weighed = valuation.policy is None and first_states_tell(spec, records)
        self._running: _Running | None = None

    @classmethod
    def of_each(
        cls,
        spec: Specification,
        records: EncodedPanel,
        members: int,
        mover: Mover | None,
        full: bool,
    ) -> "Stages":
        """For so many ``members``, who share one sample of ``records`` or each have their own."""
        sample = torch.arange(members, device=spec.device) % records.samples
        return cls(spec, records, sample, mover, full)

    def revalue(self, valuation: Valuation) -> None:
        """Value the future in another way from now on."""
        self.trials = Trials(self._spec, self._mover, len(self._sample) * self._types, valuation)

    @functools.cached_property
    def evidence(self) -> Evidence:
        """The third stage, which reads the records once."""
        if self._records.partial is None:
            factors = [RecordedChoices(self._records), *outcome_factors(self._spec, self._records)]
            if self._full:
                factors += move_factors(self._spec, self._records, self._mover)
            return Recorded(factors, self._records, self._sample, self._types)
        graph = graph_for(self._spec, self._mover)
        assert graph is not None
        return Smoother(self._spec, self._records, self._sample, graph)

    @functools.cached_property
    def _design(self) -> Tensor:
        return compact_design(first_design(self._spec, self._records))

    def _focus(self, members: Tensor) -> _Running:
        if self._running is not None and are_same(
            self._running.members, members, len(self._sample)
        ):
            return self._running
        sample = self._sample[members]

        def of_members(array: Tensor) -> Tensor:
            return array if len(array) == 1 else array.index_select(0, sample)

        types = torch.arange(self._types, device=members.device)
        self._running = _Running(
            members,
            (members.unsqueeze(1) * self._types + types).flatten(),
            [kind.select(sample) for kind in self.evidence.factors],
            of_members(self._records.agent_weight) if self.is_latent else None,
            of_members(self._design) if self._spec.population.mixture else None,
        )
        return self._running

    def _shares(self, theta: Tensor, members: Tensor, running: _Running) -> Shares | None:
        if running.design is None:
            return None
        if not self._is_weighed:
            return Shares(self._spec, theta, running.design)
        mover = self._mover and self._mover.select(running.programmes)
        records = self._records.select(self._sample[members])
        return WeighedShares(self._spec, theta, running.design, mover, records)

    def at(
        self,
        theta: Tensor,
        members: Tensor | None = None,
        varying: Sequence[int] | None = None,
        needed: Needed = Needed(outer=True),  # noqa: B008
    ) -> Point:
        """The likelihood of some ``members`` [b], or of all, at ``theta`` [b, K].

        It has derivatives in the programmes' parameters at the places ``varying``, by default in
        all, and is prepared for those that will be ``needed``.
        """
        members = torch.arange(len(theta), device=theta.device) if members is None else members
        varying = varying_places(self._spec) if varying is None else varying
        running = self._focus(members)
        programmes = self._spec.population.programmes(theta)
        exact = needed.outer or self.is_latent
        programme = self.trials(programmes, running.programmes, varying, needed.hessian, exact)
        terms = [kind.terms(programme) for kind in running.factors]
        point = Point(theta, members, programme, terms, self.evidence, self._records.weight)
        if running.agent_weight is None:
            return point
        return LatentPoint(point, running.agent_weight, self._shares(theta, members, running))

    def is_confirmed(self, point: Point) -> bool:
        """Whether every shortcut behind a ``point`` gives what the model's own functions do."""
        programme = point.programme
        if isinstance(programme, SweptProgramme) and not programme.is_confirmed():
            return False
        if not all(kind.is_confirmed(programme) for kind in self._focus(point.members).factors):
            return False
        return programme.tables.is_linear or self._jets_agree(point)

    def _jets_agree(self, point: Point) -> bool:
        """Whether the slopes are autograd's. All members take the same operations, so two tell."""
        if len(point.members) * self._spec.space.cells > FEW_CELLS and len(point.members) > 2:
            two = point.programme.solved.view(-1, self._types).all(1).byte().topk(2)[1].sort()[0]
            point = self.at(point.theta[two], point.members[two])
            point.evaluation(Needed())
        calls: list[Differentiated[Any]] = [point.programme.tables.call]
        calls += [terms.call for terms in point.terms if isinstance(terms, FactorTerms)]
        if isinstance(decisions := point.choices.decisions, DecisionsAtPoints):
            calls.append(decisions.call)
        return all(call.agrees_with_autograd() for call in calls)


class LogLikelihood:
    """The objective of a ``problem``: its log-likelihood, with the moves if ``full``; or its
    pseudo-likelihood, if the ``valuation`` has a policy.
    """

    def __init__(self, problem: Problem, valuation: Valuation = SOLVED, full: bool = False) -> None:
        self.problem = problem
        self.policy = valuation.policy
        self._valuation = valuation
        self._full = full
        self._last: tuple[Point, Needed] | None = None

    @functools.cached_property
    def stages(self) -> Stages:
        """The compiled forms for linear utility need these only for the solution itself."""
        problem = self.problem
        records = problem.data
        sample = problem.sample
        if records.samples > len(sample):  # a chunk of a larger batch
            samples, sample = sample.unique(return_inverse=True)
            records = records.select(samples)
        mover = problem.mover_by_programme
        return Stages(problem.spec, records, sample, mover, self._full, self._valuation)

    @functools.cached_property
    def _searched(self) -> tuple[int, ...]:
        """The places of the programmes' parameters that a search moves."""
        spec = self.problem.spec
        return varying_places(spec, None if self.policy is not None else self.problem.box.free)

    def _point(self, theta: Tensor, members: Tensor, needed: Needed) -> Point:
        # Standard errors want the fixed parameters too.
        wants_all = needed.outer and self.problem.searches
        varying = varying_places(self.problem.spec) if wants_all else self._searched
        if self._last is not None and needed.outer:
            point, had = self._last
            serves = point.programme.tables.varying == varying and not point.programme.rough
            serves &= had.hessian or not needed.hessian or point.programme.tables.is_linear
            if serves and len(members) == len(point.members) and torch.equal(point.theta, theta):
                return point
        self._last = None  # frees its memory first
        self._last = self.stages.at(theta, members, varying, needed), needed
        return self._last[0]

    def __call__(self, theta: Tensor, members: Tensor, needed: Needed) -> Evaluation:
        total = self._point(theta, members, needed).evaluation(needed)
        if self._full or self.stages.evidence.is_hidden:
            total.wall = increments_wall(self.problem.spec, theta)
        return total

    def point(self, theta: Tensor) -> Point:
        """The likelihood at every member's ``theta`` [B, K], where the last call may have been."""
        return self._point(theta, self.problem.everyone, Needed(outer=True))

    def agent_scores(self, theta: Tensor) -> Tensor:
        """Each agent's weighted score [B, I, K]."""
        return self.point(theta).agent_scores()

    def response(self, theta: Tensor) -> Tensor:
        """The best response [A, N, B C] to the policy's value, at every member's ``theta``."""
        programmes = self.problem.spec.population.programmes(theta)
        everyone = torch.arange(len(programmes), device=theta.device)
        return self.stages.trials(programmes, everyone, self._searched).ccp

    def solved_point(self, theta: Tensor) -> Point:
        """``point``, of the likelihood itself even if this is a pseudo-likelihood."""
        return (self if self.policy is None else LogLikelihood(self.problem)).point(theta)

    def release(self) -> None:
        """Free the last solution, but for the start that it gives the next."""
        self._last = None

    def is_confirmed(self, theta: Tensor) -> bool | None:
        # A step that only measures an approximation takes the route that its fit has confirmed.
        return not self.problem.searches or self.stages.is_confirmed(self.point(theta))

    def crossed_scores(self, theta: Tensor) -> tuple[Tensor, list[Tensor]] | None:
        """The information [B, K, K] and E[s_theta s_f'] for each table of the transitions' first
        stage, if this form has a quick way to them.
        """
        return None
