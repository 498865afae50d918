"""Maximum likelihood with the Bellman equation as a constraint (Su and Judd 2012).

The unknowns are theta and the relative values W; the constraint is c = T(W) - W = constant. The
method is sequential quadratic programming in the reduced space. Linearising the constraint gives
the step in W for any step in theta, step_W = M^-1 c + dW step_theta, so one factorisation of
M = I - beta F_P an iteration is enough. Steps are judged by the merit function l - mu |c|.

Outcomes add terms to l that do not depend on W. With covariates, each row has values and a
constraint of its own.

The end point is checked with the model solved exactly. Where it fails that check, or the merit
function allowed no step, the search goes on by steps that keep the constraint, which are NFXP's.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.errors import OptionError
from torchddc.estimation.base import BuiltIn
from torchddc.estimation.estimators.parts import (
    Parts,
    PerProblem,
    bytes_of_parts,
    likelihood_maximum,
    parts_of,
    require_room_for_parts,
)
from torchddc.estimation.likelihood.base import Releasing
from torchddc.estimation.likelihood.closed_form.aggregation import total_of
from torchddc.estimation.likelihood.closed_form.choices import ChoiceTerms, counted
from torchddc.estimation.likelihood.closed_form.decisions import Decisions
from torchddc.estimation.likelihood.closed_form.engine import require_no_types, require_seen_cells
from torchddc.estimation.likelihood.closed_form.evidence import Recorded, outcome_factors
from torchddc.estimation.likelihood.closed_form.objective import LogLikelihood, varying_places
from torchddc.estimation.likelihood.closed_form.programme import Programme
from torchddc.estimation.likelihood.closed_form.tables import Tables
from torchddc.estimation.likelihood.closed_form.trials import Valuation
from torchddc.estimation.likelihood.engines import likelihood_of
from torchddc.estimation.maximum import Maximum
from torchddc.estimation.problem import HALVINGS, Problem, round_status
from torchddc.model.compiled.specification import Specification
from torchddc.model.shocks.closed_form import Line
from torchddc.numerics.entry import public
from torchddc.numerics.linalg import quadratic
from torchddc.numerics.optimizer import FIRST_RADIUS, TOLERANCE, Evaluation, Needed, Search
from torchddc.numerics.status import RUNNING, Status
from torchddc.numerics.steps import ascent

FEASIBLE = 1e-10
# Beside values larger than this, the merit function cannot see the errors in the small ones.
WIDEST = 1e6
# The largest part of its distance from 1 that the discount factor covers in one step.
TOWARDS_ONE = 0.5


@public
@dataclass(frozen=True, eq=False, kw_only=True)
class MPEC(BuiltIn):
    """Solve for the parameters and the values together; the model is solved only at the end.

    It gives NFXP's estimate, also with outcomes and covariates. The optimizer's method must be
    ``"auto"`` or ``"scoring"``.

    Examples:
        >>> model = ddc.models.bus_engine(states=20, replacement_cost=4, maintenance_cost=200)
        >>> panel = ddc.simulate(model, model.defaults, agents=100, periods=20)
        >>> fit = ddc.estimate(model, panel, ddc.MPEC())
        >>> fit.params.numpy().round(2)
        array([  3.95, 183.73])
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._options.method not in ("auto", "scoring"):
            raise OptionError(
                "MPEC takes its own constrained steps. Use the optimizer 'auto' or 'scoring'."
            )

    def _check(self, spec: Specification, records: EncodedPanel) -> None:
        require_seen_cells(spec, records, "MPEC")
        require_no_types(spec, "MPEC")
        require_room_for_parts(spec, records, "MPEC")

    def _member_bytes(self, spec: Specification, records: EncodedPanel) -> float:
        return bytes_of_parts(spec, records)

    def _search(self, problem: Problem, start: Tensor) -> tuple[Search, Tensor]:
        """The constrained steps, and the values at which they end."""
        criterion = PerProblem(_Criterion)
        zeros = start.new_zeros(problem.spec.space.cells, len(start))
        value = criterion(problem).parts.for_every_unit(zeros)
        carried = [value, torch.zeros_like(problem.sample, dtype=torch.bool)]
        advance = functools.partial(self._round, criterion)
        limit = self._options.max_iterations + 1
        search, (value, _) = problem.in_rounds(advance, start, carried, limit)
        return search, value

    def _run(self, problem: Problem, start: Tensor) -> Maximum:
        options = self._options
        search, value = self._search(problem, start)
        search.iterations -= 1  # the last round only finds that there is nothing to do
        lost = (search.status == Status.STALLED) | (search.status == Status.NOT_FINITE)
        objective = _solved_likelihood(problem, value.masked_fill(lost, 0))
        point = torch.where(lost.unsqueeze(1), start, search.theta)
        exact = problem.maximise(objective, point, options)
        spent = search.status == Status.ITERATION_LIMIT
        search = Search(
            torch.where(spent.unsqueeze(1), search.theta, exact.theta),
            torch.where(spent, search.status, exact.status),
            search.iterations + exact.iterations.masked_fill(spent, 0),
        )
        return likelihood_maximum(problem, search, objective, options.tolerance)

    def _round(
        self,
        criterion_of: "PerProblem[_Criterion]",
        problem: Problem,
        theta: Tensor,
        carried: Sequence[Tensor],
    ) -> tuple[Tensor, Sequence[Tensor], Tensor]:
        """One step. It carries the values, and whether each member is near its maximum."""
        value, near = carried
        options = self._options
        criterion = criterion_of(problem)
        # The information of outcomes may be too far from their curvature for unchecked steps.
        is_curved = options.method == "auto" or criterion.has_outcomes
        plan = _Step(criterion, theta, value, near & is_curved)
        done = plan.feasible & (plan.distance <= (options.tolerance or TOLERANCE))
        total = plan.now.value + plan.distance
        wide = plan.widest > WIDEST
        moved, following, stuck = plan.take(total.isfinite() & ~done & ~wide)
        status = round_status(done & ~wide, stuck | wide, total)
        going = status == RUNNING
        carried = [torch.where(going, following, value), plan.distance < 1]
        return torch.where(going.unsqueeze(1), moved, theta), carried, status


def _solved_likelihood(problem: Problem, value: Tensor) -> Releasing:
    """The likelihood with the model solved. Without covariates that starts at ``value`` [N, B]."""
    if problem.spec.covariates is None:
        return LogLikelihood(problem, Valuation(guess=value))
    return likelihood_of(problem.spec).objective(problem)


class _PartLikelihood:
    """The likelihood of the U units of one part, whose values need not solve the model."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        records = problem.records
        sample = problem.everyone % records.samples
        factors = outcome_factors(problem.spec, records)
        self.outcomes = [kind.select(sample) for kind in factors]
        self._outcome_counts = Recorded(factors, records, sample, 1).counts(problem.everyone)

    def programme(
        self, theta: Tensor, value: Tensor, varying: Sequence[int], twice: bool = False
    ) -> Programme:
        """The programmes at the units' vectors ``theta``, with ``value`` [N, U] as it is."""
        tables = Tables(self.problem.spec, theta, self.problem.mover, varying, twice)
        return Programme(tables, value=value)

    def evaluation(self, decisions: Decisions, needed: Needed) -> Evaluation:
        """The log-likelihood of the choices and outcomes, along the linearised constraint."""
        outcomes = [kind.terms(decisions.programme) for kind in self.outcomes]
        counts = [self.problem.counts.flatten(0, 1), *self._outcome_counts]
        return total_of([ChoiceTerms(decisions), *outcomes], counts, needed)

    def level(self, programme: Programme) -> Tensor:
        """That log-likelihood [U] alone."""
        level = counted(self.problem.counts, Decisions(programme).log_ccp)
        for kind, counts in zip(self.outcomes, self._outcome_counts, strict=True):
            level = level + kind.terms(programme).total(counts, Needed()).value
        return level


class _Criterion:
    """A ``problem``, with its ``parts`` and their ``likelihoods``."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.parts: Parts = parts_of(problem)
        self.likelihoods = [_PartLikelihood(part) for part in self.parts.problems]
        self.has_outcomes = any(likelihood.outcomes for likelihood in self.likelihoods)


class _Linearised:
    """One part's ``likelihood`` and constraints, around ``theta`` and ``value`` [N, U].

    Attributes:
        evaluation: The likelihood, with derivatives in the K parameters.
        repair: The step [N, U] in the values that would meet the constraints.
        repair_slope: The likelihood's derivative [U] along that step.
        repair_bend: Its information [U] along it.
        repair_turn: What the step takes from its gradient, [U, K].
    """

    def __init__(
        self, likelihood: _PartLikelihood, theta: Tensor, value: Tensor, twice: bool
    ) -> None:
        self._likelihood = likelihood
        counts = likelihood.problem.counts
        local = likelihood.programme(theta, value, varying_places(likelihood.problem.spec), twice)
        self.local = local
        decisions = Decisions(local)
        self.evaluation = likelihood.evaluation(decisions, Needed(True, False, twice))
        self.repair = local.solve(local.residual.unsqueeze(1)).squeeze(1)
        of_values = local.model.add_future(value.new_zeros(()), self.repair)
        line = Line(local.choice_values, local.ccp, of_values.unsqueeze(2))
        of_log_ccp = local.shocks.scores(line)[:, :, 0]
        pull = counts.sum(0) * local.ccp * of_log_ccp
        self.repair_slope = (counts * of_log_ccp).sum((0, 1))
        self.repair_bend = (pull * of_log_ccp).sum((0, 1))
        self.repair_turn = (pull.unsqueeze(2) * decisions.scores).sum((0, 1)).T

    def moved(self, theta: Tensor, step: Tensor, length: Tensor) -> Programme:
        """The programmes at ``theta``, after a ``step`` [U, K] and ``length`` [U] of the repair."""
        value = self.local.value + length * self.repair + (self.local.slope * step.T).sum(1)
        return self._likelihood.programme(theta, value, ())


def _violation(parts: Parts, programmes: Sequence[Programme]) -> Tensor:
    """The Euclidean norm [B] of the errors in all of each member's constraints."""
    return parts.sum([programme.residual.square().sum(0) for programme in programmes]).sqrt()


class _Step:
    """The quadratic programme at one point. It has the Hessian of the members [B] that are
    ``exact``, and the information of the others.

    Attributes:
        now: The likelihood there.
        distance: The squared length [B] of the whole step, in standard errors.
        widest: The largest absolute value [B].
        feasible: Whether each member's constraints hold [B].
    """

    def __init__(self, criterion: _Criterion, theta: Tensor, value: Tensor, exact: Tensor) -> None:
        self._criterion = criterion
        self._theta = theta
        self._value = value
        parts = criterion.parts
        twice = bool(exact.any())
        points = zip(
            criterion.likelihoods, parts.parameters(theta), parts.split(value), strict=True
        )
        self._linearised = [_Linearised(*point, twice) for point in points]
        programmes = [part.local for part in self._linearised]
        self.now = now = parts.total([part.evaluation for part in self._linearised])
        assert now.information is not None
        assert now.metric is not None
        self.violation = _violation(parts, programmes)
        self.widest = value.abs().flatten(0, -2).amax(0)
        largest_error = parts.largest([local.residual.abs().amax(0) for local in programmes])
        self.feasible = largest_error <= FEASIBLE * (1 + self.widest)
        self.repair_slope = parts.sum([part.repair_slope for part in self._linearised])
        self.repair_bend = parts.sum([part.repair_bend for part in self._linearised])

        gradient = now.gradient - parts.sum([part.repair_turn for part in self._linearised])
        curvature = now.information + 1e-12 * now.metric
        preferred = None
        if now.hessian is not None:
            preferred = torch.where(exact.view(-1, 1, 1), -now.hessian, curvature)
        direction = ascent(theta, gradient, preferred, curvature, criterion.problem.box)
        self.distance = (direction * gradient).sum(1)
        self.direction = self._shortened(direction, now.metric, programmes)

    def _shortened(
        self, direction: Tensor, metric: Tensor, programmes: Sequence[Programme]
    ) -> Tensor:
        """As much of a ``direction`` [B, K] as the linearised constraints can follow."""
        spreads = [local.choice_values.nan_to_num(neginf=0).std((0, 1)) for local in programmes]
        radius = FIRST_RADIUS + self._criterion.parts.largest(spreads)
        reach = quadratic(metric, direction).clamp(min=0).sqrt()
        direction = direction * (radius / reach).clamp(max=1).unsqueeze(1)
        spec = self._criterion.problem.spec
        if not (spec.discounting.reads and programmes[0].model.relative):
            return direction
        # Values grow as 1 / (1 - beta).
        room = TOWARDS_ONE * (1 - spec.parameters.read(spec.discount, self._theta))
        rise = spec.parameters.read(spec.discount, direction)
        return direction * (room / rise.maximum(room)).unsqueeze(1)

    def _trials(self, theta: Tensor, length: Tensor) -> list[Programme]:
        """Each part's programmes at ``theta`` [B, K], after ``length`` [B] of the repair."""
        parts = self._criterion.parts
        steps = parts.of_units(theta - self._theta)
        moves = zip(parts.parameters(theta), steps, parts.of_units(length), strict=True)
        return [part.moved(*move) for part, move in zip(self._linearised, moves, strict=True)]

    def take(self, running: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The next parameters and values, and which running members found no step."""
        criterion = self._criterion
        parts = criterion.parts
        slope = (self.now.gradient * self.direction).sum(1) + self.repair_slope
        # The penalty mu |c| is just large enough for the whole step to raise the merit function.
        penalty = (
            2 * (self.repair_bend - self.repair_slope).clamp(min=0)
            + 2 * (-slope).clamp(min=0)
            + self.violation
        )
        weight = penalty / self.violation.clamp(min=1e-300)
        # Close to the solution, the curvature of the constraint would veto good steps.
        trusted = (self.distance < 1) & (self.violation < 1)
        length = torch.ones_like(slope)
        for _ in range(HALVINGS):
            theta = criterion.problem.box.move(self._theta, self.direction, length)
            trials = self._trials(theta, length)
            levels = list(map(_PartLikelihood.level, criterion.likelihoods, trials))
            gain = parts.sum(levels) - self.now.value
            violation = _violation(parts, trials)
            merit = gain + penalty - weight * violation
            good = (merit >= 1e-4 * length * (slope + penalty)) | (
                trusted & (gain > -1 - penalty) & (violation < 1)
            )
            failed = running & ~good
            if not bool(failed.any()):
                break
            length = torch.where(failed, length / 2, length)
        return theta, parts.updated(self._value, [trial.value for trial in trials]), failed
