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
from torchddc.estimation.likelihood.closed_form.aggregation import LatentPoint
from torchddc.estimation.likelihood.closed_form.engine import (
    require_choices_alone,
    reweigh_likelihood,
)
from torchddc.estimation.likelihood.closed_form.maximum import ExactMaximum
from torchddc.estimation.likelihood.closed_form.objective import LogLikelihood, Stages
from torchddc.estimation.likelihood.closed_form.trials import Valuation
from torchddc.estimation.likelihood.engines import likelihood_of
from torchddc.estimation.likelihood.entries import why_states_tell
from torchddc.estimation.maximum import Maximum
from torchddc.estimation.problem import HALVINGS, Problem, round_status
from torchddc.estimation.results.criteria import LIKELIHOOD
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.entry import public
from torchddc.numerics.linalg import quadratic
from torchddc.numerics.optimizer import TOLERANCE, Needed, Search
from torchddc.numerics.status import Status
from torchddc.numerics.steps import ascent

LONGEST_STEP = 3.0
SETTLED = 1e-7


@public
@dataclass(frozen=True, eq=False, kw_only=True)
class EM(FromCCPs):
    """Latent types without solving the model.

    Each round finds every agent's posterior type from Phi(theta, P), raises the pseudo-likelihood
    weighted by those by one scoring step, and updates each type's P from the model. Its fixed
    points are those of the mixture likelihood, which gives the standard errors. Of the optimizer's
    options only ``tolerance`` applies. Where a stationary start, a late entry or a gap makes the
    states evidence on the type, NFXP finishes the search.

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

    def _check(self, spec: Specification, records: EncodedPanel) -> None:
        require_choices_alone(spec, records, "EM")
        if not spec.population.mixture:
            raise ModelError("EM needs a model with types=Types(...). Without types, use NPL.")

    def _run(self, problem: Problem, start: Tensor) -> Maximum:
        spec, tolerance = problem.spec, self._options.tolerance
        objective = LogLikelihood(problem)
        search = self._search(problem, start)
        if reason := why_states_tell(spec, problem.data):
            problem.remarks.append(
                f"{reason}. EM's rounds leave that out, so NFXP took over from where they ended."
            )
            return self._finished_by_nfxp(problem, search)
        search.theta = spec.population.relabelled(search.theta, problem.box)
        return ExactMaximum(search, objective, reweigh_likelihood(search.theta), tolerance)

    def _finished_by_nfxp(self, problem: Problem, rounds: Search) -> Maximum:
        """The likelihood's maximum, from the end of those ``rounds`` that converged."""
        converged = (rounds.status == Status.CONVERGED).unsqueeze(1)
        rest = dataclasses.replace(problem, start=rounds.theta.where(converged, problem.start))
        maximum = likelihood_of(problem.spec, problem.data).maximise(rest, self._options, False)
        maximum.search.iterations += rounds.iterations
        return maximum

    def _search(self, problem: Problem, start: Tensor) -> Search:
        policy = (
            self._first_policy(problem)
            .unsqueeze(2)
            .expand(-1, -1, problem.spec.population.count, -1)
        )
        advance = _Rounds(self._options.tolerance or TOLERANCE)
        return problem.in_rounds(advance, start, [policy], self.max_steps)[0]


class _Rounds:
    """EM's rounds, which end within ``tolerance``. Each carries every type's choice probabilities
    [A, N, types, B].
    """

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self._last: LogLikelihood | None = None

    def _stages(self, problem: Problem, policy: Tensor) -> Stages:
        """The pseudo-likelihood of a ``policy``. The records are read once for each problem."""
        if self._last is None or self._last.problem is not problem:
            self._last = LogLikelihood(problem, Valuation(policy))
        self._last.stages.revalue(Valuation(policy))
        return self._last.stages

    def __call__(
        self, problem: Problem, theta: Tensor, carried: Sequence[Tensor]
    ) -> tuple[Tensor, Sequence[Tensor], Tensor]:
        stages = self._stages(problem, carried[0].mT.flatten(2))
        point = cast(LatentPoint, stages.at(theta))
        # The posterior stays as it is while the step is sought.
        posterior = point.expected(Needed()).counts, point.weights
        now = point.complete(*posterior, Needed(information=True))
        assert now.information is not None and now.metric is not None
        curvature = now.information + 1e-12 * now.metric
        direction = ascent(theta, now.gradient, None, curvature, problem.box)
        distance = (direction * now.gradient).sum(1)
        length = (LONGEST_STEP / quadratic(now.metric, direction).sqrt()).clamp(max=1)
        floor = now.value - 1e-9 - 1e-12 * now.value.abs()
        for _ in range(HALVINGS):
            trial = problem.box.move(theta, direction, length)
            point = cast(LatentPoint, stages.at(trial, varying=()))
            worse = ~(point.complete_value(*posterior) >= floor) & distance.isfinite()
            if not bool(worse.any()):
                break
            length = torch.where(worse, length / 2, length)
        response = point.programme.ccp.unflatten(2, (len(theta), -1)).mT
        settled = (response - carried[0]).abs().amax((0, 1, 2)) <= SETTLED
        status = round_status(settled & (distance <= self._tolerance), worse, distance + now.value)
        stays = worse | distance.isnan()
        return torch.where(stays.unsqueeze(1), theta, trial), [response], status
