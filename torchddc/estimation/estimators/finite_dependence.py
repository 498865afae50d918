"""The two-step estimator of Arcidiacono and Miller (2011), for a renewal or ending choice."""

import dataclasses
import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.errors import DataError, FirstStageWarning, ModelError, check_name, warn
from torchddc.estimation.estimators.ccp import FromCCPs
from torchddc.estimation.first_stage.choices import smoother
from torchddc.estimation.first_stage.gaps import unrecorded_cells
from torchddc.estimation.likelihood.closed_form.choices import counted
from torchddc.estimation.likelihood.closed_form.engine import require_counts
from torchddc.estimation.likelihood.closed_form.fastest import choice_likelihood
from torchddc.estimation.likelihood.closed_form.objective import LogLikelihood
from torchddc.estimation.likelihood.closed_form.one_period_ahead import (
    OnePeriodAhead,
    leaves_no_trace,
    log_ccp_ahead,
)
from torchddc.estimation.likelihood.closed_form.trials import Valuation
from torchddc.estimation.maximum import Maximiser, Maximum
from torchddc.estimation.problem import Problem
from torchddc.model.compiled.specification import Specification
from torchddc.model.model import describe_cell
from torchddc.numerics.entry import public
from torchddc.numerics.optimizer import Needed
from torchddc.numerics.status import Status
from torchddc.numerics.steps import ascent
from torchddc.solution.closed_form.implicit import offered
from torchddc.solution.closed_form.primitives import primitives_at
from torchddc.transitions.mover import Mover

# A state's own records say little about the log probability of a choice taken fewer times.
SELDOM = 3
# The first stage is in doubt if the likelihood's maximum lies so many standard errors away.
FAR = 2.5


@dataclass(frozen=True, kw_only=True)
class _FromSmoothed(Maximum):
    """An estimate that values the future by a smoother's ``policy`` [A, N, B] for ``choice``."""

    choice: int
    policy: Tensor

    def review(self, problem: Problem, covariance: Tensor, status: Tensor) -> None:
        """Warn where the estimate rests on a probability that the smoother made up.

        Its logarithm values the future, and records without the choice only bound that from above.
        The model's own likelihood needs no such guess, so one step on it shows the damage.
        """
        spec = problem.spec
        visits = problem.counts.sum(0)
        is_rare = (problem.counts[self.choice] < SELDOM) & (self.policy[self.choice] > 0)
        is_rare &= (visits > 0) & (status == Status.CONVERGED)
        if not bool(is_rare.any()):
            return
        theta = self.search.theta
        point = choice_likelihood(problem)(theta, problem.everyone, Needed(information=True))
        assert point.information is not None
        step = ascent(theta, point.gradient, None, point.information, problem.box)
        std_errors = covariance.diagonal(dim1=1, dim2=2).sqrt()
        is_far = ((step.abs() > FAR * std_errors) & (std_errors > 0)).any(1) & is_rare.any(0)
        if not bool(is_far.any()):
            return
        commonest = int((visits * is_rare * is_far).sum(1).argmax())
        remark = (
            f"{spec.choices[self.choice]!r} is seldom or never taken at "
            f"{describe_cell(spec, commonest)}, so its probability there is the smoother's guess. "
            "FiniteDependence values the future by its logarithm, and the likelihood's maximum "
            f"lies over {FAR} standard errors from this estimate. Use CCP or NFXP."
        )
        problem.remarks.append(remark)
        warn(remark, FirstStageWarning)


@public
@dataclass(frozen=True, eq=False, kw_only=True)
class FiniteDependence(FromCCPs):
    """Value the future by next period's probability of one choice, and search without solving.

    That choice must end the problem or renew the state, so that after it today's choice leaves no
    trace. With a finite horizon the panel may stop early. The choices of its last period then serve
    only the first stage. If some recorded state seldom shows that choice, the model is solved
    once, to check the estimate against the likelihood.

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
        valuation = Valuation(policy, programme=functools.partial(OnePeriodAhead, choice))
        objective = LogLikelihood(second, valuation)
        search = problem.maximise(objective, start, self._options)

        def reweigh(problem: Problem, maximiser: Maximiser) -> Tensor:
            policy, counts = self._first_policy(problem), self._second_stage(problem).counts

            def criterion(point: Tensor) -> Tensor:
                model = primitives_at(problem.spec, point, problem.mover)
                return counted(counts, log_ccp_ahead(model, policy, choice))

            return maximiser(criterion, search.theta)

        tolerance = self._options.tolerance
        if smoother(self.ccp) is None:
            return Maximum(search, objective, reweigh, tolerance)
        return _FromSmoothed(search, objective, reweigh, tolerance, choice=choice, policy=policy)
