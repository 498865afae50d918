"""Maximum likelihood with the Bellman equation as a constraint (Su and Judd 2012).

The unknowns are theta and the relative values W; the constraint is c = T(W) - W = constant. The
method is sequential quadratic programming in the reduced space. Linearising the constraint gives
the step in W for any step in theta, step_W = M^-1 c + dW step_theta, so one factorisation of
M = I - beta F_P an iteration is enough. Steps are judged by the merit function l - mu |c|.

The end point is checked with the model solved exactly. Where it fails that check, or the merit
function allowed no step, the search goes on by steps that keep the constraint, which are NFXP's.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.errors import OptionError
from torchddc.estimation.base import BuiltIn
from torchddc.estimation.likelihood.closed_form.choices import choice_terms, counted
from torchddc.estimation.likelihood.closed_form.decisions import Decisions
from torchddc.estimation.likelihood.closed_form.engine import (
    require_counts,
    reweigh_likelihood,
)
from torchddc.estimation.likelihood.closed_form.maximum import ExactMaximum
from torchddc.estimation.likelihood.closed_form.objective import LogLikelihood
from torchddc.estimation.likelihood.closed_form.programme import Programme
from torchddc.estimation.likelihood.closed_form.tables import Tables
from torchddc.estimation.likelihood.closed_form.trials import Valuation
from torchddc.estimation.maximum import Maximum
from torchddc.estimation.problem import HALVINGS, Problem, round_status
from torchddc.model.compiled.specification import Specification
from torchddc.model.shocks.closed_form import Line
from torchddc.numerics.entry import public
from torchddc.numerics.linalg import quadratic
from torchddc.numerics.optimizer import FIRST_RADIUS, TOLERANCE, Needed, Search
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

    It gives NFXP's estimate. The optimizer's method must be ``"auto"`` or ``"scoring"``.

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
        require_counts(spec, records, "MPEC")

    def _run(self, problem: Problem, start: Tensor) -> Maximum:
        options = self._options
        value = start.new_zeros(problem.spec.space.cells, len(start))
        carried = [value, torch.zeros_like(problem.sample, dtype=torch.bool)]
        search, (value, _) = problem.in_rounds(
            self._round, start, carried, options.max_iterations + 1
        )
        search.iterations -= 1  # the last round only finds that there is nothing to do
        lost = (search.status == Status.STALLED) | (search.status == Status.NOT_FINITE)
        objective = LogLikelihood(problem, Valuation(guess=value.masked_fill(lost, 0)))
        point = torch.where(lost.unsqueeze(1), start, search.theta)
        exact = problem.maximise(objective, point, options)
        spent = search.status == Status.ITERATION_LIMIT
        search = Search(
            torch.where(spent.unsqueeze(1), search.theta, exact.theta),
            torch.where(spent, search.status, exact.status),
            search.iterations + exact.iterations.masked_fill(spent, 0),
        )
        return ExactMaximum(search, objective, reweigh_likelihood(search.theta), options.tolerance)

    def _round(
        self, problem: Problem, theta: Tensor, carried: Sequence[Tensor]
    ) -> tuple[Tensor, Sequence[Tensor], Tensor]:
        """One step. It carries the values, and whether each member is near its maximum."""
        (value, near), options = carried, self._options
        plan = _Step(problem, theta, value, near & (options.method == "auto"))
        done = plan.feasible & (plan.distance <= (options.tolerance or TOLERANCE))
        total = plan.found.value + plan.distance
        wide = value.abs().amax(0) > WIDEST
        moved, following, stuck = plan.take(total.isfinite() & ~done & ~wide)
        status = round_status(done & ~wide, stuck | wide, total)
        going = status == RUNNING
        carried = [torch.where(going, following, value), plan.distance < 1]
        return torch.where(going.unsqueeze(1), moved, theta), carried, status


class _Step:
    """The quadratic programme at one point."""

    def __init__(self, problem: Problem, theta: Tensor, value: Tensor, exact: Tensor) -> None:
        self.problem, self.theta, self.value, counts = problem, theta, value, problem.counts
        twice = bool(exact.any())
        tables = Tables(problem.spec, theta, problem.mover, twice=twice)
        self.local = local = Programme(tables, value=value)
        decisions = Decisions(local)
        self.found = found = choice_terms(decisions, counts, Needed(True, False, twice))
        assert found.information is not None and found.metric is not None
        self.violation = local.residual.norm(dim=0)
        self.repair = local.solve(local.residual.unsqueeze(1)).squeeze(1)
        # What repairing the constraint does to log P, the likelihood and its gradient.
        shift = local.model.add_future(value.new_zeros(()), self.repair)
        shift = local.shocks.scores(Line(local.choice_values, local.ccp, shift.unsqueeze(2)))[
            :, :, 0
        ]
        pull = counts.sum(0) * local.ccp * shift
        self.repair_slope, self.repair_bend = (
            (counts * shift).sum((0, 1)),
            (pull * shift).sum((0, 1)),
        )
        gradient = found.gradient - (pull.unsqueeze(2) * decisions.scores).sum((0, 1)).T
        curvature = found.information + 1e-12 * found.metric
        preferred = (
            None
            if found.hessian is None
            else torch.where(exact.view(-1, 1, 1), -found.hessian, curvature)
        )
        direction = ascent(theta, gradient, preferred, curvature, problem.box)
        self.distance = (direction * gradient).sum(1)
        reach = quadratic(found.metric, direction).clamp(min=0).sqrt()
        self.direction = direction * (
            (FIRST_RADIUS + local.choice_values.nan_to_num(neginf=0).std((0, 1))) / reach
        ).clamp(max=1).unsqueeze(1)
        spec = problem.spec
        if spec.discounting.reads and local.model.relative:
            # Values grow as 1 / (1 - beta), which the linearised constraint follows only so far.
            room = TOWARDS_ONE * (1 - spec.parameters.read(spec.discount, theta))
            rise = spec.parameters.read(spec.discount, self.direction)
            self.direction = self.direction * (room / rise.maximum(room)).unsqueeze(1)

    @property
    def feasible(self) -> Tensor:
        """Whether each member's constraint holds."""
        return self.local.residual.abs().amax(0) <= FEASIBLE * (1 + self.value.abs().amax(0))

    def take(self, running: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The next parameters and values, and which running members found no step."""
        problem, found = self.problem, self.found
        slope = (found.gradient * self.direction).sum(1) + self.repair_slope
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
            theta = problem.box.move(self.theta, self.direction, length)
            value = (
                self.value
                + length * self.repair
                + (self.local.slope * (theta - self.theta).T).sum(1)
            )
            trial = Programme(Tables(problem.spec, theta, problem.mover, varying=()), value=value)
            gain = counted(problem.counts, Decisions(trial).log_ccp) - found.value
            violation = trial.residual.norm(dim=0)
            merit = gain + penalty - weight * violation
            good = (merit >= 1e-4 * length * (slope + penalty)) | (
                trusted & (gain > -1 - penalty) & (violation < 1)
            )
            failed = running & ~good
            if not bool(failed.any()):
                break
            length = torch.where(failed, length / 2, length)
        return theta, value, failed
