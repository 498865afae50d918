"""The two-step estimator of Arcidiacono and Miller (2011), for a renewal or ending choice."""

import dataclasses
import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.errors import DataError, FirstStageWarning, ModelError, check_name, warn
from torchddc.estimation.estimators.ccp import FromCCPs
from torchddc.estimation.first_stage.choices import smoother
from torchddc.estimation.first_stage.gaps import unrecorded_cells
from torchddc.estimation.likelihood.closed_form.counts import ChoiceLikelihood, counted
from torchddc.estimation.likelihood.closed_form.engine import require_counts
from torchddc.estimation.maximum import Maximiser, Maximum
from torchddc.estimation.problem import Problem
from torchddc.model.compiled.specification import Specification
from torchddc.model.model import describe_cell
from torchddc.numerics.entry import public
from torchddc.numerics.optimizer import Needed, Search
from torchddc.numerics.status import Status
from torchddc.numerics.steps import ascent
from torchddc.solution.closed_form.finite_dependence import (
    OnePeriodAhead,
    leaves_no_trace,
    log_ccp_ahead,
)
from torchddc.solution.closed_form.implicit import offered
from torchddc.solution.closed_form.primitives import primitives_at
from torchddc.transitions.mover import Mover

# A state's own records say little about the log probability of a choice taken fewer times.
SELDOM = 3
# The first stage is in doubt if its log probability there is this far from the fitted one, and the
# difference moves the estimate by so many standard errors.
FAR_IN_LOGS, FAR_IN_STD_ERRORS = 2.0, 5.0
# A state is common from so many records on, and such a share of all.
COMMON_RECORDS, COMMON_SHARE = 100, 0.1


def _review_rare_choice(
    problem: Problem, objective: ChoiceLikelihood, search: Search, choice: int
) -> None:
    """Warn where the estimate rests on a probability of ``choice`` that the smoother made up.

    Its logarithm values the future, and records without the choice only bound that from above. The
    estimate must not change much when the fitted model's probability takes the smoother's place.
    A common state draws the fitted model to the smoother's guess, so there a lower one is tried.
    """
    spec = problem.spec
    policy = objective.policy
    assert policy is not None
    visits = problem.counts.sum(0)
    is_rare = (problem.counts[choice] < SELDOM) & (visits > 0) & (policy[choice] > 0)
    if not bool(is_rare.any()):
        return
    fitted = objective.linearise(search.theta, problem.everyone).ccp[choice].clamp(min=1e-300)
    is_far = (fitted / policy[choice]).log().abs() > FAR_IN_LOGS
    is_common = (visits >= COMMON_RECORDS) & (visits >= COMMON_SHARE * visits.sum(0))
    is_unknown = is_common & (problem.counts[choice] == 0)
    is_doubtful = is_rare & (is_far | is_unknown) & (search.status == Status.CONVERGED)
    if not bool(is_doubtful.any()):
        return
    replaced = policy.clone()
    other_guess = torch.where(is_far, fitted, policy[choice] * math.exp(-FAR_IN_LOGS))
    replaced[choice] = torch.where(is_doubtful, other_guess, policy[choice])
    valuation = functools.partial(OnePeriodAhead, choice)
    other = ChoiceLikelihood(objective.problem, replaced / replaced.sum(0), valuation=valuation)
    point = other(search.theta, problem.everyone, Needed(information=True))
    assert point.information is not None
    step = ascent(search.theta, point.gradient, None, point.information, problem.box)
    is_moved = (step * point.gradient).sum(1) > FAR_IN_STD_ERRORS**2
    if not bool(is_moved.any()):
        return
    commonest = int((visits * is_doubtful * is_moved).sum(1).argmax())
    remark = (
        f"{spec.choices[choice]!r} is seldom or never taken at {describe_cell(spec, commonest)}, "
        "so its probability there is the smoother's guess. FiniteDependence values the future by "
        "its logarithm, and the estimate changes with that guess by more than its errors allow. "
        "Use CCP or NFXP."
    )
    problem.remarks.append(remark)
    warn(remark, FirstStageWarning)


@public
@dataclass(frozen=True, eq=False, kw_only=True)
class FiniteDependence(FromCCPs):
    """Value the future by next period's probability of one choice, and solve nothing.

    That choice must end the problem or renew the state, so that after it today's choice leaves no
    trace. With a finite horizon the panel may stop early. The choices of its last period then serve
    only the first stage.

    Attributes:
        ccp: The first stage, as for ``CCP``.
        choice: The renewal or ending choice's name, which is checked. By default it is found.

    Examples:
        >>> model = ddc.models.bus_engine(states=20, replacement_cost=4, maintenance_cost=200)
        >>> panel = ddc.simulate(model, model.defaults, agents=100, periods=20)
        >>> fit = ddc.estimate(model, panel, ddc.FiniteDependence(choice="replace"))
        >>> fit.params.numpy().round(2)
        array([  4.01, 185.22])
    """

    choice: str | None = None

    def _check(self, spec: Specification, records: EncodedPanel) -> None:
        require_counts(spec, records, "FiniteDependence")
        if not bool((records.counts.sum(0) * self._usable(spec, records.counts)).any(0).all()):
            raise DataError(
                "FiniteDependence needs records from two consecutive periods, since a choice is "
                "valued by the next period's choice probabilities. Use NFXP."
            )

    def _renewal(self, spec: Specification, records: EncodedPanel, mover: Mover | None) -> int:
        """The choice that renews from every recorded state, whatever the parameters."""
        if self.choice is not None:
            check_name("choice", self.choice, spec.choices)
        own = spec.parameters
        step = 1 + torch.arange(len(own.names), device=spec.device).sin() / 2
        moved = (own.defaults - 0.01 * step * (1 + own.defaults.abs())).clamp(own.lower, own.upper)
        models = [primitives_at(spec, t[None], mover) for t in (own.defaults, moved)]
        models = [models[0], *(m for m in models[1:] if not bool(m.utility.isnan().any()))]
        recorded = records.counts.sum((0, 2)) > 0
        faults = {
            a: torch.stack([recorded & ~leaves_no_trace(spec, m, a) for m in models]).any(0)
            for a, name in enumerate(spec.choices)
            if self.choice in (None, name)
        }
        if good := [a for a, fault in faults.items() if not bool(fault.any())]:
            return max(good, key=lambda a: float(records.counts[a].sum()))
        best = min(faults, key=lambda a: int(faults[a].sum()))
        where = describe_cell(spec, int(faults[best].nonzero()[0]))
        raise ModelError(
            "FiniteDependence needs a choice that is always available, and that ends the problem "
            f"or renews the state. {'None does: for example, ' * (self.choice is None)}"
            f"{spec.choices[best]!r} in the period after {where} is unavailable, or leaves a trace "
            "of the choice before it. Use CCP, NPL or NFXP."
            + " Frequencies keep a renewal only if it leads to one state."
            * (self.transitions == "frequencies")
        )

    def _usable(self, spec: Specification, counts: Tensor) -> Tensor:
        """The cells [N, B] whose next period has records, or needs no choice probabilities."""
        space = spec.space
        if space.horizon is None or smoother(self.ccp) is None:
            return torch.ones_like(counts[0], dtype=torch.bool)
        alive = spec.among_alive(torch.ones_like(counts[0, :, :1])).split(space.sizes)
        periods = zip(counts.detach().sum(0).split(space.sizes), alive, strict=True)
        known = torch.stack([(seen.sum(0) > 0) | (some.sum(0) == 0) for seen, some in periods])
        return torch.cat([known[1:], torch.ones_like(known[:1])])[space.period(slice(None))]

    def _completed(self, problem: Problem, policy: Tensor) -> Tensor:
        return policy

    def _second_stage(self, problem: Problem) -> Problem:
        """The problem without the records that serve only the first stage."""
        usable, records = self._usable(problem.spec, problem.counts), problem.records
        if bool(usable.all()):
            return problem
        kept = usable.T.gather(1, records.cell.expand(usable.shape[1], -1))
        weight = kept.double() if records.weight is None else records.weight * kept
        data = dataclasses.replace(records, weight=weight)
        return dataclasses.replace(problem, data=data, sample=problem.everyone)

    def _review(self, problem: Problem, second: Problem, policy: Tensor, choice: int) -> None:
        spec = problem.spec
        if bool((second.counts != problem.counts).any()):
            problem.remarks.append(
                "The choices of a period that no records follow serve only the first stage."
            )
        available = offered(spec, None, 1).expand_as(policy)
        leaving = second.counts.sum(0) * available
        reached = spec.among_alive((problem.mover or spec.dynamics.template).push(leaving)) > 0
        if bool((reached & (policy[choice] == 0) & available[choice]).any()):
            raise DataError(
                f"The first stage gives {spec.choices[choice]!r} the probability 0 in a state that "
                "the records lead to, so it cannot be inverted. Use ccp='logit', or NFXP."
            )
        doubtful = unrecorded_cells(problem, second.counts) & (policy.amax(0) < 1)
        if smoother(self.ccp) is not None and bool(doubtful.any()):
            warn(
                "The records lead to states that they never show, so the choice probabilities "
                "there are extrapolated. Use CCP or NFXP, which take them from the model.",
                FirstStageWarning,
            )

    def _run(self, problem: Problem, start: Tensor) -> Maximum:
        choice, policy = (
            self._renewal(problem.spec, problem.data, problem.mover),
            self._first_policy(problem),
        )
        second = self._second_stage(problem)
        self._review(problem, second, policy, choice)
        objective = ChoiceLikelihood(
            second, policy, valuation=functools.partial(OnePeriodAhead, choice)
        )
        search = problem.maximise(objective, start, self._options)
        if smoother(self.ccp) is not None:
            _review_rare_choice(problem, objective, search, choice)

        def reweigh(problem: Problem, maximiser: Maximiser) -> Tensor:
            policy, counts = self._first_policy(problem), self._second_stage(problem).counts

            def criterion(point: Tensor) -> Tensor:
                model = primitives_at(problem.spec, point, problem.mover)
                return counted(counts, log_ccp_ahead(model, policy, choice))

            return maximiser(criterion, search.theta)

        return Maximum(search, objective, reweigh, self._options.tolerance)
