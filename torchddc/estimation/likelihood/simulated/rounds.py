"""The search for a large model, in rounds that each solve it once.

A round takes many cheap steps on a likeness of the model around the best point so far. It is kept
if the model's own likelihood has risen, and otherwise shortened. What the likeness lacks is the
curvature of the late values, which is learnt from round to round. The first rounds use few draws
in the large periods, unless the start is already close. The ordinary search on the exact likelihood
comes last, and alone decides whether a fit has converged.

A checkpoint of the rounds has the key ``rounds``: the member that they have reached, and whether
its draws are still few.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchddc.estimation.likelihood.simulated.correlations import CorrelationTransform
from torchddc.estimation.problem import Problem
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.optimizer import (
    Evaluation,
    Needed,
    Objective,
    Optimizer,
    Search,
    State,
    maximise,
)
from torchddc.numerics.status import Status
from torchddc.numerics.steps import Box
from torchddc.solution.simulated.rough import Likenesses

# A round's steps. After a success it takes twice as many, or with all the draws four times.
FEW_STEPS = 10
# Rounds with few draws end when one promises less log-likelihood than this, or gains a tenth.
ROUGH_GAIN = 0.3
# Few draws would lead away from a start that is this close: a squared distance in standard errors,
# for each parameter.
CLOSE = 0.25
# A round tries this many points, each about a third as far as the last.
TRIALS = 5
# What L-BFGS keeps from one round to the next.
REMEMBERED = ("moves", "turns", "stride")

# The likelihood of a likeness, for the one member of a problem.
ObjectiveOf = Callable[[Specification, Problem], Objective]


class Anchor(NamedTuple):
    """A likeness's ``objective``, and the ``state`` of a search that begins at its anchor."""

    objective: Objective
    state: State

    @property
    def theta(self) -> Tensor:
        """The anchor [1, K]."""
        return self.state["theta"]

    @property
    def value(self) -> Tensor:
        """The log-likelihood [1] there."""
        return self.state["value"]


def _bent(anchor: Anchor, bend: Tensor) -> Objective:
    """The likeness's objective with the further curvature R'R, for ``bend`` = R [m, K]."""

    def objective(theta: Tensor, members: Tensor, needed: Needed) -> Evaluation:
        found, along = anchor.objective(theta, members, needed), (theta - anchor.theta) @ bend.T
        return dataclasses.replace(
            found,
            value=found.value - along.square().sum(1) / 2,
            gradient=found.gradient - along @ bend,
        )

    return objective


def _learnt(bend: Tensor, move: Tensor, turn: Tensor) -> Tensor:
    """The BFGS update of ``bend``, by the gradient's unforeseen fall ``turn`` over a ``move``
    [1, K]. Updating the root keeps the curvature semi-definite, whatever the rounding.
    """
    along, observed = move @ bend.T, (move * turn).sum()
    if (predicted := along.square().sum()) > 0:
        bend = bend - along.T @ (along @ bend) / predicted
    return torch.cat([bend, turn / observed.sqrt()]) if observed > 0 else bend


def _begun(objective: Objective, start: Tensor, box: Box, options: Optimizer) -> State:
    """The state of a search before its first step."""
    states: list[State] = []
    none = dataclasses.replace(options, max_iterations=0)
    maximise(objective, start, box, none, watch=states.append)
    return {name: own.clone() for name, own in states[0].items()}


class _Climber:
    """The rounds of a ``problem`` with one member, and what they have learnt of the curvature."""

    def __init__(
        self,
        problem: Problem,
        transform: CorrelationTransform,
        objective_of: ObjectiveOf,
        options: Optimizer,
    ) -> None:
        self._problem, self._transform, self._objective_of = problem, transform, objective_of
        self._options, self._only, size = options, problem.everyone, problem.start.shape[1]
        self._bend, self._trusted = problem.start.new_zeros(1, size), False
        self.memory: State = {}

    def anchor(self, likenesses: Likenesses, theta: Tensor, least: float) -> Anchor | None:
        """The likeness around ``theta`` [1, K], if the likelihood there is above ``least``."""
        programmes = self._problem.spec.population.programmes(self._transform.parameters(theta))
        values = likenesses.solve(programmes)
        there = self._objective_of(likenesses.around(programmes, values, None), self._problem)
        if not there(theta, self._only, Needed()).value > least:
            return None
        likeness = likenesses.around(programmes, values, likenesses.slopes(programmes, values))
        objective = self._objective_of(likeness, self._problem)
        return Anchor(objective, _begun(objective, theta, self._problem.box, self._options))

    def propose(self, anchor: Anchor, few: bool) -> tuple[list[Tensor], float]:
        """The points of a search on the likeness, from its anchor on, and the gain it promises."""
        objective, box = _bent(anchor, self._bend), self._problem.box
        path = [anchor.state | self.memory]
        near = ROUGH_GAIN / 10
        if not few:  # go a good way beyond what the next anchor can undo, and no further
            near = min(near, float(path[0]["distance"]) / 100)
        options = dataclasses.replace(
            self._options,
            max_iterations=FEW_STEPS * (1 if not self._trusted else 2 if few else 4),
            tolerance=max(near, (self._options.tolerance or 0) / 4),
        )
        maximise(objective, anchor.theta, box, options, resume=path[0], watch=path.append)
        self.memory = {name: own for name, own in path[-1].items() if name in REMEMBERED}
        points = {int(state["iterations"]): state["theta"] for state in path}
        return list(points.values()), float(path[-1]["value"] - anchor.value)

    def advance(
        self, likenesses: Likenesses, anchor: Anchor, points: list[Tensor], promised: float
    ) -> Anchor | None:
        """The next anchor, which is the last of the ``points`` or an earlier one, or else None.

        They follow a curved ridge, which the straight line to the last one would leave.
        """
        place, proposal = len(points) - 1, points[-1]
        for trial in range(TRIALS):
            if new := self.anchor(likenesses, proposal, float(anchor.value)):
                foreseen = anchor.objective(new.theta, self._only, Needed()).gradient
                turn = foreseen - new.state["gradient"]
                self._bend = _learnt(self._bend, new.theta - anchor.theta, turn)
                self._trusted = trial == 0 and float(new.value - anchor.value) > promised / 2
                return new
            place //= 3
            proposal = points[place] if place else anchor.theta.lerp(proposal, 1 / 4)
        return None


class Rounds:
    """The search of a ``problem``, in the coordinates of ``transform``."""

    def __init__(
        self,
        problem: Problem,
        transform: CorrelationTransform,
        objective_of: ObjectiveOf,
        options: Optimizer,
    ) -> None:
        self._problem, self._options = problem, options
        self._climbers = [
            _Climber(problem.select(member), transform, objective_of, options)
            for member in problem.everyone.split(1)
        ]

    def _rounds(self, state: State, member: int, few: bool, resumed: bool) -> None:
        """One member's rounds with few draws or all. They update ``state``."""
        problem, climber, limit = (
            self._problem,
            self._climbers[member],
            self._options.max_iterations,
        )
        own = {name: whole[member : member + 1] for name, whole in state.items()}
        if not (few or resumed) and (own["iterations"] >= limit or own["value"].isnan()):
            return
        likenesses = Likenesses(problem.spec, problem.records.cell, few)
        anchor = climber.anchor(likenesses, own["theta"].clone(), -torch.inf)
        if resumed:
            found = own["value"] * torch.nan if anchor is None else anchor.value
            problem.check_checkpoint(found, own["value"])
        elif few and anchor and anchor.state["distance"] < CLOSE * problem.box.free.sum():
            own["value"].copy_(anchor.value)
            return
        while anchor is not None:
            for name in ("theta", "value", "distance"):
                own[name].copy_(anchor.state[name])
            if problem.watch is not None:
                problem.watch(state | {"rounds": torch.tensor([member, few])})
            if own["iterations"] >= limit:
                return
            points, promised = climber.propose(anchor, few)
            own["iterations"].add_(1)
            if promised <= (ROUGH_GAIN if few else (self._options.tolerance or 0) / 2):
                own["theta"][:] = points[-1]
                return
            before, anchor = anchor.value, climber.advance(likenesses, anchor, points, promised)
            if few and anchor is not None and anchor.value - before < ROUGH_GAIN / 10:
                own["theta"][:] = anchor.theta
                return

    def search(self, exact: Objective, start: Tensor) -> Search:
        """Maximise the ``exact`` likelihood from ``start`` [B, K]."""
        problem, options, saved = self._problem, self._options, self._problem.resume
        if saved is not None and "rounds" not in saved:
            return problem.maximise(exact, start, options)
        unknown, none = start[:, 0] * torch.nan, torch.zeros_like(problem.everyone)
        state = {"theta": start, "final": start, "value": unknown, "iterations": none}
        state["distance"] = unknown
        state = {name: own.clone() for name, own in (saved or state).items()}
        levels = [[member, few] for member in range(len(start)) for few in (True, False)]
        first = levels.index(state.pop("rounds").tolist()) if saved else 0
        for place, (member, few) in enumerate(levels[first:]):
            self._rounds(state, member, bool(few), saved is not None and place == 0)
        failed = state["value"].isnan()
        if bool((failed | (state["iterations"] >= options.max_iterations)).all()):
            status = torch.where(failed, Status.NOT_FINITE.value, Status.ITERATION_LIMIT.value)
            return Search(state["theta"], status, state["iterations"])
        last = _begun(exact, state["theta"], problem.box, options)
        last["iterations"] = state["iterations"]
        for member, climber in enumerate(self._climbers):
            for name, own in climber.memory.items():
                last[name][member] = own[0]
        return maximise(exact, start, problem.box, options, resume=last, watch=problem.watch)
