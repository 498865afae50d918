"""One batched maximiser, with a step length and a status for each member.

Each pass evaluates one trial point for every member still running. A member whose trial failed
shortens its step while the others move on, and a member that has finished leaves the batch. Steps
and the stopping rule are scaled by the curvature, so neither depends on the parameters' units.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchddc.errors import OptionError, check_count, check_name
from torchddc.numerics.crawling import Hastened
from torchddc.numerics.entry import public
from torchddc.numerics.linalg import quadratic
from torchddc.numerics.status import RUNNING, Status
from torchddc.numerics.steps import Box, Line, Wall, ascent, quasi_newton, remember

METHODS = ("auto", "newton", "scoring", "bhhh", "lbfgs")
TOLERANCE = 1e-12
# The first limit on a step's size, as a root mean squared change in the model's indices.
FIRST_RADIUS = 10.0
# A search has stalled when it has cut its step to this fraction of the full one.
SHORTEST_STEP = 1e-9
# A search that finds no step within a thousandth of a standard error of the maximum has met the
# likelihood's rounding error, as happens with a discount factor near 1.
ROUNDING_DISTANCE, ROUNDING_STEP = 1e-6, 1e-3
# "auto" turns to Newton's method after so many scoring steps at the latest; and after the fewer if
# the information is that of complete data, since such steps converge as slowly as EM.
SCORING_STEPS, LATENT_SCORING_STEPS = 20, 2
# The most trial points in one detour: see _newton_step.
DETOURS = 5
# L-BFGS recomputes the information matrix after OLD_STEPS steps, or after STALE_STEPS if the
# log-likelihood has risen by STALE_GAIN.
OLD_STEPS, STALE_STEPS, STALE_GAIN = 15, 8, 200.0
# These multiples of the information are added in turn to the BFGS matrix while a step is too long.
DAMPINGS = (0.01, 0.04, 0.15, 0.6)

State = dict[str, Tensor]


@public
@dataclass(frozen=True, kw_only=True)
class Optimizer:
    """How a likelihood is maximised.

    Attributes:
        method: ``"newton"``, ``"scoring"``, ``"bhhh"``, ``"lbfgs"`` or ``"auto"``, which takes
            scoring steps far from the maximum and Newton steps near it, and L-BFGS for a
            simulated likelihood.
        tolerance: Stop when g' H^-1 g, the squared distance to the maximum in standard errors, is
            below this. By default 1e-12, and 1e-3 for a simulated likelihood.
        max_iterations: The most steps that a member may take.
        memory: The number of past steps that L-BFGS keeps.

    Examples:
        >>> model = ddc.models.bus_engine(states=20, replacement_cost=4, maintenance_cost=200)
        >>> panel = ddc.simulate(model, model.defaults, agents=100, periods=20)
        >>> estimator = ddc.NFXP(optimizer=ddc.Optimizer(max_iterations=1))
        >>> ddc.estimate(model, panel, estimator, start=[1.0, 1.0]).converged
        tensor(False)
    """

    method: str = "auto"
    tolerance: float | None = None
    max_iterations: int = 500
    memory: int = 100

    def __post_init__(self) -> None:
        check_name("optimizer method", self.method, METHODS)
        check_count("max_iterations", self.max_iterations, 0)
        check_count("memory", self.memory)
        if self.tolerance is not None and not self.tolerance > 0:
            raise OptionError(f"tolerance must be positive, not {self.tolerance!r}.")


class Needed(NamedTuple):
    """The matrices that an evaluation must include."""

    information: bool = False
    outer: bool = False
    hessian: bool = False


@dataclass
class Evaluation:
    """A log-likelihood [B], its gradient [B, K], and the matrices [B, K, K] that were ``Needed``.

    Attributes:
        information: A positive semi-definite stand-in for minus the ``hessian``.
        outer: The outer product of the scores.
        metric: M such that d' M d is the mean squared change that a step d makes in the model's
            indices. Unlike the information, it does not vanish where choices become certain.
        ruled_out: The same for choices that were never taken and whose probability is zero to all
            digits. ``metric`` leaves those out.
        wall: A joint constraint on the next step.
        latent: Whether the information and the metric are those of complete data, in which every
            agent's type and states are seen.
    """

    value: Tensor
    gradient: Tensor
    information: Tensor | None = None
    outer: Tensor | None = None
    hessian: Tensor | None = None
    metric: Tensor | None = None
    ruled_out: Tensor | None = None
    wall: Wall | None = None
    latent: bool = False

    @property
    def scoring_steps(self) -> int:
        """The most scoring steps that a search by ``"auto"`` should take."""
        return LATENT_SCORING_STEPS if self.latent else SCORING_STEPS


class Objective(Protocol):
    """A batch of log-likelihoods."""

    def __call__(self, theta: Tensor, members: Tensor, needed: Needed) -> Evaluation:
        """Evaluate ``members`` [b], in increasing order, at ``theta`` [b, K]."""


@dataclass
class Search:
    """Where each member stopped: ``theta`` [B, K], ``status`` and ``iterations`` [B]."""

    theta: Tensor
    status: Tensor
    iterations: Tensor


def maximise(
    objective: Objective,
    start: Tensor,
    box: Box,
    options: Optimizer,
    *,
    resume: State | None = None,
    watch: Callable[[State], None] | None = None,
) -> Search:
    """Maximise from ``start`` [B, K].

    ``watch`` sees the whole state before each pass; given back as ``resume``, it continues the
    search from there.
    """
    if options.method != "lbfgs":  # which learns the curvature from its steps
        objective = Hastened(objective, start, box.free)
    run = _Run(objective, box, options)
    state = run.begin(start) if resume is None else run.resume(resume)
    result = {name: state.pop(name) for name in ("final", "status", "steps")}
    while True:
        direction, state["distance"] = run.direction(state)
        if watch is not None:
            watch(state | result)
        code = run.verdict(state)
        running = (code == RUNNING).nonzero().squeeze(-1)
        if len(running) < len(code):
            result["final"][state["member"]] = state["theta"]
            result["status"][state["member"]] = code
            result["steps"][state["member"]] = state["iterations"]
            if len(running) == 0:
                return Search(result["final"], result["status"], result["steps"])
            state = {name: tensor[running] for name, tensor in state.items()}
            direction = direction[running]
        state = run.advance(state, direction)


def _where(mask: Tensor, new: Tensor, old: Tensor) -> Tensor:
    return torch.where(mask.view(-1, *[1] * (new.ndim - 1)), new, old)


def _wall(point: State) -> Wall | None:
    return Wall(point["slack"], point["normal"]) if "slack" in point else None


def _has_updates(state: State) -> Tensor:
    """Where L-BFGS has stepped since it computed the information, or holds BFGS updates."""
    return (state["age"] > 0) | (state["moves"][:, -1] != 0).any(-1)


class _Run:
    """The rules of one search.

    Its state has one row for each running member. Checkpoints store it under these keys:

    member, iterations      the member's place in the batch, and its accepted steps
    theta, value, gradient  the best point so far
    curvature               the information there, or for BHHH the outer product of scores
    exact                   minus the Hessian where that is used, and otherwise the curvature
    metric, slack, normal   the ``Evaluation``'s metric and wall
    distance                g' H^-1 g, the squared distance to the maximum in standard errors
    length                  the fraction of the full step to try next
    radius                  the longest step allowed, in the metric
    detour, legs            a detour's next trial point (NaN if none), and its trials so far
    moves, turns            for L-BFGS, past steps and the fall in the gradient over each
    age, base               the steps since the curvature was computed, and the value then
    stride                  the length of recent steps, in standard errors

    ``final``, ``status`` and ``steps`` hold the results, with a row for every member.
    """

    def __init__(self, objective: Objective, box: Box, options: Optimizer) -> None:
        self.objective, self.box, self.options = objective, box, options
        self.method = options.method
        self.tolerance = options.tolerance or TOLERANCE
        # Whether all took their last Newton step: then every length is 1, and none is on a detour.
        self.smooth = False
        self.scoring_steps = SCORING_STEPS

    def evaluate(self, theta: Tensor, members: Tensor, *, exact: bool, curved: bool) -> State:
        """The value and gradient, with the curvature if ``curved`` and the Hessian if ``exact``."""
        outer = self.method == "bhhh"
        found = self.objective(theta, members, Needed(curved, outer, exact))
        self.scoring_steps = found.scoring_steps
        point = {"theta": theta, "value": found.value, "gradient": found.gradient}
        curvature = found.outer if outer else found.information
        if curved and curvature is not None:
            if found.metric is not None:
                point["metric"] = found.metric
                curvature = torch.add(curvature, found.metric, alpha=1e-12)
            point["curvature"] = curvature
            if self.method in ("auto", "newton"):
                point["exact"] = curvature if found.hessian is None else -found.hessian
        if found.wall is not None:
            point |= found.wall._asdict()
        total = found.value + found.gradient.sum(-1)
        point["value"] = found.value + (total - total)  # NaN unless all of them are finite
        return point

    def begin(self, start: Tensor) -> State:
        member = torch.arange(len(start), device=start.device)
        state = self.evaluate(start, member, exact=self.method == "newton", curved=True)
        ones, zeros = torch.ones_like(state["value"]), torch.zeros_like(member)
        state |= {"member": member, "iterations": zeros, "length": ones}
        state |= {"radius": FIRST_RADIUS * ones, "final": start.clone()}
        state |= {"status": zeros.clone(), "steps": zeros.clone()}
        if self.method == "lbfgs":
            empty = start.new_zeros(len(start), self.options.memory, start.shape[-1])
            state |= {
                "moves": empty,
                "turns": empty,
                "age": zeros,
                "base": state["value"],
                "stride": 0 * ones,
            }
        else:
            state |= {"detour": torch.full_like(start, torch.nan), "legs": zeros}
        return state

    def resume(self, saved: State) -> State:
        """The ``saved`` state, with the wall if it was stored without one."""
        found = self.objective(saved["theta"], saved["member"], Needed())
        self.scoring_steps = found.scoring_steps
        wall = found.wall
        return dict(saved) if wall is None else wall._asdict() | saved

    def direction(self, state: State) -> tuple[Tensor, Tensor]:
        """The full step [b, K], and g' H^-1 g [b]."""
        theta, gradient, curvature = state["theta"], state["gradient"], state["curvature"]
        preferred = state.get("exact")
        if self.method == "lbfgs":
            preferred = quasi_newton(curvature, state["moves"], state["turns"])
        wall = _wall(state)
        step = ascent(theta, gradient, preferred, curvature, self.box, wall)
        distance = (step * gradient).sum(-1)
        if self.method == "lbfgs":  # the distance must be small without the BFGS updates too
            plain = ascent(theta, gradient, None, curvature, self.box, wall)
            distance = distance.maximum((plain * gradient).sum(-1))
        if wall is not None:  # its large gradient magnifies the rounding error
            pressure = (gradient * theta * (wall.normal != 0)).abs().sum(-1)
            distance = distance - 1e-14 * pressure
        return step, distance

    def verdict(self, state: State) -> Tensor:
        """Each member's status code, or RUNNING."""
        distance = state["distance"]
        done, stalled = distance <= self.tolerance, distance.isnan()
        if not self.smooth:
            stuck = state["length"] < SHORTEST_STEP
            if self.method == "lbfgs":  # stop only where the information has just been computed
                done, stuck = done & (state["age"] == 0), stuck & ~_has_updates(state)
            done |= (state["length"] < ROUNDING_STEP) & (distance <= ROUNDING_DISTANCE)
            stalled |= stuck
        code = torch.full_like(state["iterations"], RUNNING).masked_fill_(stalled, Status.STALLED)
        code.masked_fill_(
            state["iterations"] >= self.options.max_iterations, Status.ITERATION_LIMIT
        )
        code.masked_fill_(done, Status.CONVERGED)
        return code.masked_fill_(state["value"].isnan(), Status.NOT_FINITE)

    def _within_radius(
        self, point: State, direction: Tensor, radius: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The direction, shortened to ``radius`` in the metric, and which members' was too long."""
        if "metric" not in point:
            return direction, torch.zeros_like(radius, dtype=torch.bool)
        reach = quadratic(point["metric"], direction).clamp(min=0).sqrt()
        return direction * (radius / reach).clamp(max=1).unsqueeze(-1), reach > radius

    def advance(self, state: State, direction: Tensor) -> State:
        """Try one step for every member."""
        direction, capped = self._within_radius(state, direction, state["radius"])
        step = self._quasi_newton_step if self.method == "lbfgs" else self._newton_step
        smooth = self.smooth
        new, accept = step(state, direction, capped)
        new["iterations"] = state["iterations"] + accept
        grow = capped if smooth and self.smooth else accept & capped & (state["length"] == 1)
        new["radius"] = torch.where(grow, 3 * state["radius"], state["radius"])
        return new

    def _newton_step(self, state: State, direction: Tensor, capped: Tensor) -> tuple[State, Tensor]:
        """One trial of Newton's method, scoring or BHHH: the new state, and who accepted it.

        Where the likelihood has a curved ridge, a full step may leave the ridge and land lower,
        although it made progress along it. So before that step is shortened, the search takes a
        *detour*: up to ``DETOURS`` more steps from the rejected point. The first to beat the point
        of departure is accepted.
        """
        length, on_detour = state["length"], None
        trial = self.box.move(state["theta"], direction, length)
        if not self.smooth:
            on_detour = state["detour"][:, 0].isfinite()
            trial = _where(on_detour, state["detour"], trial)
        near = (state["distance"] < 1) | (state["iterations"] >= self.scoring_steps)
        exact = self.method == "newton" or (self.method == "auto" and bool(near.any()))
        point = self.evaluate(trial, state["member"], exact=exact, curved=True)
        if exact and self.method != "newton":
            point["exact"] = _where(near, point["exact"], point["curvature"])
        line = Line(state, point)
        accept, no_detour = line.accepts(), state["detour"]
        if on_detour is not None:
            accept = torch.where(on_detour, line.gain > 1e-4 * state["distance"], accept)
            no_detour = torch.full_like(trial, torch.nan)
        self.smooth = bool(accept.all())
        if self.smooth:
            length = length if on_detour is None else torch.ones_like(length)
            return state | point | {"length": length, "detour": no_detour}, accept
        on_detour = torch.zeros_like(accept) if on_detour is None else on_detour
        new = state | {name: _where(accept, t, state[name]) for name, t in point.items()}
        new["length"] = torch.where(accept, 1.0, torch.where(on_detour, length, line.shorter()))
        new["legs"] = torch.where(on_detour, state["legs"] + 1, 0)
        takes_detour = ~accept & point["value"].isfinite() & (state["distance"] > 1e-3)
        takes_detour &= torch.where(on_detour, new["legs"] < DETOURS, length == 1)
        if not bool(takes_detour.any()):
            return new | {"detour": no_detour}, accept
        back = ascent(trial, point["gradient"], None, point["curvature"], self.box, _wall(point))
        back = self._within_radius(point, back, state["radius"])[0]
        new["detour"] = _where(
            takes_detour, self.box.move(trial, back, torch.ones_like(length)), no_detour
        )
        return new, accept

    def _within_stride(self, state: State, direction: Tensor, updated: Tensor) -> Tensor:
        """In standard errors, a step may be at most three times as long as the recent ones.

        A longer one is first turned towards the information's own step. The BFGS updates can leave
        one direction almost flat, and mere shortening would lose the progress in all the others.
        """
        theta, gradient, curvature = state["theta"], state["gradient"], state["curvature"]
        limit, matrix = torch.where(updated, 3 * state["stride"], torch.inf), None
        for damping in DAMPINGS:
            long = quadratic(curvature, direction).sqrt() > limit
            if not bool(long.any()):
                return direction
            if matrix is None:
                matrix = quasi_newton(curvature, state["moves"], state["turns"])
            damped = matrix + damping * curvature
            turned = ascent(theta, gradient, damped, curvature, self.box, _wall(state))
            turned = self._within_radius(state, turned, state["radius"])[0]
            direction = _where(long, turned, direction)
        shorter = limit / quadratic(curvature, direction).sqrt()
        return direction * shorter.nan_to_num(nan=1.0).clamp(max=1).unsqueeze(-1)

    def _quasi_newton_step(
        self, state: State, direction: Tensor, capped: Tensor
    ) -> tuple[State, Tensor]:
        """One trial of L-BFGS: the new state, and who accepted it.

        The BFGS updates apply to the information matrix, which is recomputed now and then.
        """
        theta, length, updated = state["theta"], state["length"], _has_updates(state)
        direction = self._within_stride(state, direction, updated)
        # Recompute the information without moving if no step succeeds, or to confirm a maximum.
        failing = updated & (length < 1e-3)
        in_place = failing | ((state["age"] > 0) & (state["distance"] <= self.tolerance))
        # After a large gain, the information and the past steps describe a distant point.
        stale = (state["age"] >= STALE_STEPS) & (state["value"] - state["base"] > STALE_GAIN)
        renew = in_place | stale | capped | ((state["age"] >= OLD_STEPS) & (length == 1))
        trial = _where(in_place, theta, self.box.move(theta, direction, length))
        point = self.evaluate(trial, state["member"], exact=False, curved=bool(renew.any()))
        line = Line(state, point)
        accept, shorter = line.accepts(), line.shorter()
        renewed, forget = accept & renew, failing | (accept & (stale | capped))
        new = state | {
            name: _where(renewed if t.ndim == 3 else accept, t, state[name])
            for name, t in point.items()
        }
        move, turn = trial - theta, state["gradient"] - point["gradient"]
        histories = remember(state["moves"], state["turns"], move, turn, accept)
        new["moves"], new["turns"] = (history * ~forget.view(-1, 1, 1) for history in histories)
        new["length"] = torch.where(accept, 1.0, shorter)
        new["age"] = torch.where(renewed, 0, state["age"] + accept)
        new["base"] = torch.where(renewed, new["value"], state["base"])
        stride = quadratic(new["curvature"], move).sqrt().maximum(state["stride"] / 2)
        new["stride"] = torch.where(accept, stride, state["stride"])
        return new, accept
