"""The EM algorithm with conditional choice probabilities, of Arcidiacono and Miller (2011)."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, cast

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.errors import ModelError, check_count
from torchddc.estimation.estimators.ccp import FromCCPs
from torchddc.estimation.estimators.parts import (
    Parts,
    PerProblem,
    bytes_of_parts,
    likelihood_maximum,
    parts_of,
    require_room_for_parts,
)
from torchddc.estimation.likelihood.closed_form.aggregation import LatentPoint
from torchddc.estimation.likelihood.closed_form.engine import require_seen_cells
from torchddc.estimation.likelihood.closed_form.objective import LogLikelihood, Stages
from torchddc.estimation.likelihood.closed_form.trials import Valuation
from torchddc.estimation.likelihood.engines import likelihood_of
from torchddc.estimation.likelihood.entries import why_states_tell
from torchddc.estimation.likelihood.factor_terms import increments_wall
from torchddc.estimation.likelihood.moves import moves_of
from torchddc.estimation.maximum import Maximum
from torchddc.estimation.problem import HALVINGS, Problem, round_status
from torchddc.estimation.results.criteria import FULL_LIKELIHOOD, LIKELIHOOD
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.entry import public
from torchddc.numerics.linalg import quadratic
from torchddc.numerics.optimizer import TOLERANCE, Evaluation, Needed, Search
from torchddc.numerics.status import Status
from torchddc.numerics.steps import ascent

LONGEST_STEP = 3.0
SETTLED = 1e-7


@public
@dataclass(frozen=True, eq=False, kw_only=True)
class EM(FromCCPs):
    """Latent types without solving the model.

    Each round finds every agent's posterior type from Phi(theta, P), raises the pseudo-likelihood
    weighted by those by one step, and updates each type's P from the model. Its fixed
    points are those of the mixture likelihood, which gives the standard errors. Of the optimizer's
    options only ``tolerance`` applies. Where a stationary start, a late entry or a gap makes the
    states evidence on the type, NFXP finishes the search.

    Outcomes with an equation count in the posterior and in the step. With covariates, each row has
    a P of its own. If the transitions differ by type the moves count too, and the estimate is that
    of ``NFXP(likelihood="full")``.

    Attributes:
        ccp: The first stage, as for ``CCP``. All types start from it.
        max_steps: The most rounds.

    Examples:
        >>> model = ddc.models.bus_engine(states=20, replacement_cost=4, maintenance_cost=200)
        >>> model = model.replace(types=ddc.Types({"RC": (2.0, 6.0)}))
        >>> panel = ddc.simulate(model, model.defaults, agents=200, periods=40)
        >>> ddc.estimate(model, panel, ddc.EM()).params.numpy().round(1)
        array([  1.9,   5.6, 181.5,  -0. ])
    """

    max_steps: int = 5000

    _criterion: ClassVar[str] = LIKELIHOOD

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("max_steps", self.max_steps)

    def _counts_moves(self, spec: Specification) -> bool:
        """Whether the moves are in the likelihood, as they must be if they tell the types apart."""
        return bool(spec.chances_by_type) and self.transitions is None

    def _criterion_for(self, spec: Specification) -> str:
        return FULL_LIKELIHOOD if self._counts_moves(spec) else LIKELIHOOD

    def _check(self, spec: Specification, records: EncodedPanel) -> None:
        require_seen_cells(spec, records, "EM")
        if not spec.population.mixture:
            raise ModelError("EM needs a model with types=Types(...). Without types, use NPL.")
        if self._counts_moves(spec):
            moves_of(spec, records).check()
        require_room_for_parts(spec, records, "EM")

    def _member_bytes(self, spec: Specification, records: EncodedPanel) -> float:
        return bytes_of_parts(spec, records)

    def _run(self, problem: Problem, start: Tensor) -> Maximum:
        spec = problem.spec
        full = self._counts_moves(spec)
        search = self._search(problem, start, full)
        if reason := why_states_tell(spec, problem.data):
            problem.remarks.append(
                f"{reason}. EM's rounds leave that out, so NFXP took over from where they ended."
            )
            return self._finished_by_nfxp(problem, search, full)
        search.theta = spec.population.relabelled(search.theta, problem.box)
        objective = likelihood_of(spec).objective(problem, full)
        return likelihood_maximum(problem, search, objective, self._options.tolerance, full)

    def _finished_by_nfxp(self, problem: Problem, rounds: Search, full: bool) -> Maximum:
        """The likelihood's maximum, from the end of those ``rounds`` that converged."""
        converged = (rounds.status == Status.CONVERGED).unsqueeze(1)
        rest = dataclasses.replace(problem, start=rounds.theta.where(converged, problem.start))
        maximum = likelihood_of(problem.spec, problem.data).maximise(rest, self._options, full)
        maximum.search.iterations += rounds.iterations
        return maximum

    def _search(self, problem: Problem, start: Tensor, full: bool) -> Search:
        types = problem.spec.population.latent.count
        policy = self._first_policy(problem).unsqueeze(2).expand(-1, -1, types, -1)
        rounds = _Rounds(self._options.tolerance or TOLERANCE, full)
        return problem.in_rounds(rounds, start, rounds.first(problem, policy), self.max_steps)[0]


class _Expectation:
    """The posterior of one part's agents under the pseudo-likelihood that its ``stages`` give at
    ``theta`` [U, K]. It stays as it is while a step is sought.

    Attributes:
        evaluation: The expected log-likelihood of complete data there, with what is ``needed``.
    """

    def __init__(self, stages: Stages, theta: Tensor, needed: Needed) -> None:
        self._stages = stages
        self._last = cast(LatentPoint, stages.at(theta, needed=needed))
        self._counts = self._last.expected(Needed()).counts
        self._weights = self._last.weights
        self.evaluation: Evaluation = self._last.complete(self._counts, self._weights, needed)

    def value(self, theta: Tensor) -> Tensor:
        """That expected log-likelihood [U] at another ``theta``."""
        self._last = cast(LatentPoint, self._stages.at(theta, varying=()))
        return self._last.complete_value(self._counts, self._weights)

    def response(self) -> Tensor:
        """Each type's best response [A, N, types, U] at the last point."""
        return self._last.programme.ccp.unflatten(2, (len(self._last.theta), -1)).mT


class _Rounds:
    """EM's rounds, which end within ``tolerance``, and count the moves if ``full``.

    Each carries every type's choice probabilities: [A, N, types, B], or with covariates
    [A, N, types, G, B].
    """

    def __init__(self, tolerance: float, full: bool) -> None:
        self._tolerance = tolerance
        self._full = full
        self._parts: PerProblem[Parts] = PerProblem(parts_of)
        self._stages: PerProblem[list[Stages]] = PerProblem(self._stages_of)

    def _stages_of(self, problem: Problem) -> list[Stages]:
        """Those of each part, which read its records once."""
        # Any policy makes these the stages of a pseudo-likelihood. Each round gives its own.
        pending = Valuation(problem.start.new_empty(0))
        parts = self._parts(problem).problems
        return [LogLikelihood(part, pending, self._full).stages for part in parts]

    def first(self, problem: Problem, policy: Tensor) -> list[Tensor]:
        """What the first round carries, from each member's first ``policy`` [A, N, types, B]."""
        return [self._parts(problem).for_every_unit(policy)]

    def _expectations(self, problem: Problem, theta: Tensor, policy: Tensor) -> list[_Expectation]:
        parts = self._parts(problem)
        expectations = []
        each = zip(self._stages(problem), parts.parameters(theta), parts.split(policy), strict=True)
        for stages, vectors, of_part in each:
            stages.revalue(Valuation(of_part.mT.flatten(2)))
            # The information of outcomes and moves may be so far from their curvature that steps
            # by it would never settle.
            needed = Needed(information=True, hessian=len(stages.evidence.factors) > 1)
            expectations.append(_Expectation(stages, vectors, needed))
        return expectations

    def __call__(
        self, problem: Problem, theta: Tensor, carried: Sequence[Tensor]
    ) -> tuple[Tensor, Sequence[Tensor], Tensor]:
        (policy,) = carried
        parts = self._parts(problem)
        expectations = self._expectations(problem, theta, policy)
        now = parts.in_members_parameters(parts.total([part.evaluation for part in expectations]))
        assert now.information is not None and now.metric is not None
        curvature = now.information + 1e-12 * now.metric
        preferred = None if now.hessian is None else -now.hessian
        wall = increments_wall(problem.spec, theta) if self._full else None
        direction = ascent(theta, now.gradient, preferred, curvature, problem.box, wall)
        distance = (direction * now.gradient).sum(1)
        length = (LONGEST_STEP / quadratic(now.metric, direction).sqrt()).clamp(max=1)
        floor = now.value - 1e-9 - 1e-12 * now.value.abs()
        for _ in range(HALVINGS):
            trial = problem.box.move(theta, direction, length)
            value = parts.sum(list(map(_Expectation.value, expectations, parts.parameters(trial))))
            worse = ~(value >= floor) & distance.isfinite()
            if not bool(worse.any()):
                break
            length = torch.where(worse, length / 2, length)
        response = parts.updated(policy, [part.response() for part in expectations])
        settled = (response - policy).abs().flatten(0, -2).amax(0) <= SETTLED
        status = round_status(settled & (distance <= self._tolerance), worse, distance + now.value)
        stays = worse | distance.isnan()
        return torch.where(stays.unsqueeze(1), theta, trial), [response], status
