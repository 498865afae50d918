"""The steps of CCP, NPL and EPL, for one chunk of a batch of fits."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchddc.estimation.estimators.npl import NPL
from torchddc.games.choosing import leads
from torchddc.games.epl import EPL
from torchddc.games.layout import by_member, largest
from torchddc.games.pseudo import Index, PseudoLikelihood
from torchddc.games.slopes import Stages
from torchddc.games.system import TIGHT, GameSystem, policy_values
from torchddc.numerics.compiled_search import fastest_search
from torchddc.numerics.optimizer import Evaluation, Needed, Objective, Optimizer, State
from torchddc.numerics.status import RUNNING, Status
from torchddc.numerics.steps import Box

# The optimiser's tolerance in the two-step estimate, and in later steps, whose changes it must not
# hide. Those start near their maximum, so they need few iterations.
FIRST, LATER, LATER_ITERATIONS = 1e-15, 1e-20, 60
NPL_TOLERANCE = 1e-9
# The least probability that a spectral step leaves.
FLOOR = 1e-12


class Step(NamedTuple):
    """The ``linear`` index at a step's maximum, the search's ``status`` and ``iterations`` [B], and
    the slopes' ``separation`` [B] from collinear.
    """

    linear: Index
    status: Tensor
    iterations: Tensor
    separation: Tensor


@dataclass(frozen=True)
class Fits:
    """The ``counts`` [B, A, N, S] of some members, and what their searches share."""

    stages: Stages
    counts: Tensor
    box: Box
    options: Optimizer
    watch: Callable[[State], None] | None = None

    def select(self, members: Tensor) -> Self:
        """Some of the members."""
        return dataclasses.replace(self, counts=self.counts[members])

    def likelihood(self, index: Index) -> PseudoLikelihood:
        """The objective of choice values that are linear in the parameters."""
        return PseudoLikelihood(self.stages.rules.choosing, self.counts, index)

    def phi(
        self,
        theta: Tensor,
        ccp: Tensor,
        last: Index | None = None,
        accuracy: Tensor | float = TIGHT,
    ) -> Index:
        """The choice values inside Phi(theta, P). The ``last`` ones start the linear solves."""
        stage = self.stages.stage(theta)
        values, system = policy_values(stage, ccp, last and last.values, accuracy)
        right = system.beliefs.expect(self.stages.slopes(theta, values, ccp))
        return Index(theta, values, system.solve(right, last and last.slopes, accuracy))

    def newton(self, last: Index, accuracy: Tensor | float = TIGHT) -> Index:
        """EPL's Upsilon: one Newton step from the ``last`` values. At an equilibrium it stays
        there, and its slopes are the equilibrium's own.
        """
        system = GameSystem.at(self.stages.stage(last.theta), last.values)
        gap = (system.response() - last.values).unsqueeze(1)
        right = torch.cat([gap, system.beliefs.expect(self.stages.slopes(*last[:2]))], 1)
        if isinstance(accuracy, Tensor):  # the gap shrinks with the steps, so it needs few digits
            accuracy = torch.cat([0 * accuracy + 1e-3, accuracy.expand_as(last.theta)], 1)
        found = system.solve(right, torch.cat([0 * gap, last.slopes], 1), accuracy)
        return Index(last.theta, last.values + found[:, 0], found[:, 1:].contiguous())

    def _search(self, objective: Objective, start: Tensor, first: bool) -> tuple[Tensor, ...]:
        own, limit = self.options, self.options.max_iterations
        options = dataclasses.replace(
            own,
            tolerance=own.tolerance or (FIRST if first else LATER),
            max_iterations=limit if first else min(limit, LATER_ITERATIONS),
        )
        search = fastest_search(objective, start, self.box, options, watch=self.watch)
        status = search.status
        if options.max_iterations < limit:  # no option of the user's would let it go on
            status = status.masked_fill(status == Status.ITERATION_LIMIT, Status.STALLED)
        return search.theta, status, search.iterations

    def maximum(self, index: Index, first: bool = False) -> Step:
        """Maximise the likelihood of a linear ``index``."""
        objective = self.likelihood(index)
        theta, *ended = self._search(objective, index.theta, first)
        return Step(index.moved(theta), *ended, objective.separation)  # type: ignore[call-arg]

    def two_step(
        self,
        start: Tensor,
        ccp: Tensor,
        last: Index | None = None,
        accuracy: Tensor | float = TIGHT,
    ) -> Step:
        """Maximise the likelihood of Phi(theta, P)."""
        if self.stages.linear:
            return self.maximum(self.phi(start, ccp, last, accuracy), last is None)

        def objective(theta: Tensor, members: Tensor, needed: Needed) -> Evaluation:
            own = self.select(members)
            return own.likelihood(own.phi(theta, ccp[members]))(theta, None, needed)

        theta, *ended = self._search(objective, start, last is None)
        index = self.phi(theta, ccp)
        return Step(index, *ended, self.likelihood(index).separation)  # type: ignore[call-arg]


# From the last step and arrays [b, ...] that it carries, the next of both, and who [b] has settled.
Round = Callable[[Fits, Step, State], tuple[Step, State, Tensor]]


def _in_rounds(
    fits: Fits, advance: Round, step: Step, carried: State, limit: int, done: int
) -> Step:
    """Repeat a round for the members that have neither settled nor failed, until ``limit`` steps
    are taken, of which so many are ``done``.
    """
    members = torch.arange(len(step.status), device=step.status.device)
    whole = [own.clone() for own in (*step.linear, *step[1:])]
    settled = torch.zeros_like(members, dtype=torch.bool)
    for number in range(done, limit + 1):
        status = step.status.masked_fill((step.status == Status.CONVERGED) & ~settled, RUNNING)
        rest = (status == RUNNING).nonzero().squeeze(1)
        if len(rest) < len(members) or number == limit:
            status = status.masked_fill(status == RUNNING, Status.ITERATION_LIMIT)
            parts = (*step.linear, status, torch.full_like(members, number), step.separation)
            for array, own in zip(whole, parts, strict=True):
                array[members] = own
            if len(rest) == 0 or number == limit:
                break
            fits, members = fits.select(rest), members[rest]
            step = Step(
                Index(*(own[rest] for own in step.linear)), *(own[rest] for own in step[1:])
            )
            carried = {name: own[rest] for name, own in carried.items()}
        step, carried, settled = advance(fits, step, carried)
    return Step(Index(*whole[:3]), *whole[3:])


def _accuracy(change: Tensor, share: float, most: float, step: Step) -> Tensor:
    """The tolerance [b, 1] of a round's linear solves: a ``share`` of the last ``change``. Slopes
    that are nearly collinear need more digits, or their error would tell them apart.
    """
    return (
        (share * change).clamp(max=most).minimum(0.03 * step.separation).clamp(min=TIGHT)[:, None]
    )


def k_steps(fits: Fits, start: Tensor, ccp: Tensor, steps: int) -> tuple[Step, list[Index]]:
    """So many steps of NPL, and each step's maximum."""
    step = fits.two_step(start, ccp)
    path, status = [step.linear], step.status
    for _ in range(1, steps):
        ccp = fits.stages.rules.choosing.ccp(path[-1].values)
        step = fits.two_step(path[-1].theta, ccp, path[-1])
        status = torch.where(status == Status.CONVERGED, step.status, status)
        path.append(step.linear)
    count = step.iterations if steps == 1 else torch.full_like(status, steps)
    return step._replace(status=status, iterations=count), path


def _spectral(ccp: Tensor, response: Tensor, carried: State) -> Tensor:
    """A step against the residual, of the Barzilai-Borwein length (Aguirregabiria and Marcoux)."""
    residual = ccp - response
    length = (1 / residual[:, 1:].flatten(1).norm(dim=1)).clamp(max=1)
    if "before" in carried:
        move = (ccp - carried["before"])[:, 1:].flatten(1)
        turn = (residual - carried["residual"])[:, 1:].flatten(1)
        secant = move.square().sum(1) / (move * turn).sum(1)
        length = torch.where(secant.isfinite(), secant, length)
    new = (ccp - by_member(length, ccp) * residual).clamp(FLOOR, 1)
    return new / new.sum(1, keepdim=True)


def npl(fits: Fits, first: Step, ccp: Tensor, estimator: NPL) -> Step:
    """NPL to convergence, from its ``first`` step at the probabilities ``ccp``."""
    choosing, tolerance = fits.stages.rules.choosing, estimator.tolerance or NPL_TOLERANCE

    def updated(ccp: Tensor, step: Step, carried: State) -> State:
        response = new = choosing.ccp(step.linear.values)
        more = {}
        if estimator.spectral:
            new, more = (
                _spectral(ccp, response, carried),
                {"before": ccp, "residual": ccp - response},
            )
        elif estimator.damping:
            new = response ** (1 - estimator.damping) * ccp.clamp(min=FLOOR) ** estimator.damping
            new = new / new.sum(1, keepdim=True)
        return {"ccp": new, "change": largest(response - ccp), **more}

    def advance(fits: Fits, last: Step, carried: State) -> tuple[Step, State, Tensor]:
        before, accuracy = last.linear, _accuracy(carried["change"], 1e-4, 1e-6, last)
        step = fits.two_step(before.theta, carried["ccp"], before, accuracy)
        carried = updated(carried["ccp"], step, carried)
        moved = largest((step.linear.theta - before.theta) / before.theta.abs().clamp(min=1))
        return step, carried, carried["change"].maximum(moved) <= tolerance

    return _in_rounds(fits, advance, first, updated(ccp, first, {}), estimator.max_steps, 1)


def epl(fits: Fits, first: Step, estimator: EPL, limits: Tensor) -> tuple[Step, list[Tensor]]:
    """EPL from the two-step estimate ``first``, with at most ``limits`` [B] steps to converge.

    Also the parameters [b, K] of any earlier steps on which the estimate depends.
    """
    earlier: list[Tensor] = []

    def advance(fits: Fits, last: Step, carried: State) -> tuple[Step, State, Tensor]:
        carried = carried | {"left": carried["left"] - 1}
        if estimator.steps is not None:
            earlier.append(last.linear.theta)
            return fits.maximum(fits.newton(last.linear)), carried, carried["left"] == 0
        # Until the steps are small, the slopes need few digits.
        accuracy = _accuracy(carried["change"], 0.02, 1e-2, last)
        step = fits.maximum(fits.newton(last.linear, accuracy))
        change = largest(leads(step.linear.values - last.linear.values))
        exact = accuracy[:, 0] <= max(estimator.tolerance, TIGHT)
        settled = (change <= estimator.tolerance) & exact
        is_spent = (carried["left"] == 0) & ~settled & (step.status == Status.CONVERGED)
        step = step._replace(status=step.status.masked_fill(is_spent, Status.ITERATION_LIMIT))
        return step, carried | {"change": change}, settled

    left = limits if estimator.steps is None else torch.full_like(limits, estimator.steps)
    carried = {"change": torch.ones_like(first.separation), "left": left}
    limit = estimator.steps or estimator.max_steps
    return _in_rounds(fits, advance, first, carried, limit, 0), earlier
