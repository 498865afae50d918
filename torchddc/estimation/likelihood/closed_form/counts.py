"""The likelihood and pseudo-likelihood of counts, with analytic derivatives, for the optimiser."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from torchddc.estimation.likelihood.move_terms import MoveTerms
from torchddc.estimation.likelihood.moves import Moves
from torchddc.estimation.problem import Problem
from torchddc.model.compiled.points import Points
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.linalg import gram, rescale
from torchddc.numerics.optimizer import Evaluation, Needed
from torchddc.numerics.tensors import take
from torchddc.solution.closed_form.analytic import Linearisation
from torchddc.solution.closed_form.decisions import linearised
from torchddc.solution.closed_form.implicit import offered
from torchddc.solution.closed_form.primitives import is_linear
from torchddc.transitions.mover import Mover, System

# From so many cells on, it pays to find those that have records, and to search by rough scores.
MANY_CELLS = 10_000

# What values a given policy: ``Linearisation``, or a class that takes the same arguments.
Valuation = Callable[..., Linearisation]


class StandIn(System, Protocol):
    """A stand-in for (I - beta F_P)^-1 whose members can be selected."""

    def select(self, members: Tensor) -> Self: ...


class _Point(NamedTuple):
    """Some array at the parameters ``theta`` [K0, B], and its derivatives."""

    theta: Tensor
    level: Tensor
    slope: Tensor

    def select(self, members: Tensor) -> "_Point":
        return _Point(*(take(tensor, members) for tensor in self))

    def extrapolate(self, theta: Tensor) -> Tensor:
        level = self.level
        steps = theta.T - self.theta
        steps = steps.contiguous() if steps.is_cpu else steps
        for column, step in zip(self.slope.unbind(-2), steps, strict=True):
            level = torch.addcmul(level, column, step)
        return level


class Lineariser:
    """Linearises the model at trial points, for a set of members that shrinks as they finish.

    Each solve starts from the last one plus its derivative times the step, and the first from
    ``guess``. With a given ``policy`` and linear utility, one solve serves every point.
    """

    def __init__(
        self,
        spec: Specification,
        mover: Mover | None,
        policy: Tensor | None,
        count: int,
        *,
        paths: StandIn | None = None,
        guess: Tensor | None = None,
        points: Points | None = None,
        valuation: Valuation = Linearisation,
    ) -> None:
        self._valuation = valuation
        self._spec, self._members = spec, torch.arange(count, device=spec.device)
        self._all = self._own = (mover, policy, paths, points and points.spread(count))
        self._values = guess
        self._last: _Point | None = None
        self._linear: _Point | None = None
        self._first: Linearisation | None = None

    def _focus(self, members: Tensor) -> None:
        before, last, self._members = self._members, self._last, members
        if self._linear is not None:
            self._last = self._linear.select(members)
            return
        mover, policy, paths, points = self._all
        self._own = (
            mover and mover.select(members),
            None if policy is None else take(policy, members),
            paths and paths.select(members),
            points and points.select(members),
        )
        if last is not None:
            known = self._values
            self._values = last.level if known is None else known.index_copy(1, before, last.level)
            self._last = (
                last.select(torch.searchsorted(before, members))
                if len(members) < len(before)
                else None
            )

    def __call__(self, theta: Tensor, members: Tensor, exact: bool = True) -> Linearisation:
        if len(members) != len(self._members):
            self._focus(members)
        spec, (mover, policy, paths, points), last = self._spec, self._own, self._last
        if policy is not None and last is not None:
            assert self._first is not None
            return self._first.moved(theta, last.extrapolate(theta), last.slope)
        if policy is not None:
            found = self._valuation(spec, theta, mover, policy=policy, system=paths)
            if is_linear(spec):
                self._first = found
                self._last = self._linear = _Point(theta.T, found.choice_values, found.choice_slope)
            return found
        guess = None if self._values is None or last is not None else take(self._values, members)
        guess = guess if last is None else last.extrapolate(theta)
        guess = None if guess is None else guess.nan_to_num(0.0, 0.0, 0.0)
        found = linearised(spec, theta, mover, points, guess)
        if spec.space.horizon is None:
            found.slope_guess = last and last.slope
            if not exact and spec.space.cells >= MANY_CELLS:
                found.roughen()
            self._last = _Point(theta.T, found.value, found.slope)
        return found


def counted(counts: Tensor, logs: Tensor) -> Tensor:
    """sum ``counts`` times ``logs`` [A, N, B], in which a count of zero cancels minus infinity."""
    return (counts * logs.clamp(min=-1e300)).sum((0, 1))


def _recorded_cells(counts: Tensor) -> Tensor | None:
    """The cells in which some member has records, if those are few among very many."""
    if counts.shape[1] < MANY_CELLS:
        return None
    cells = (counts != 0).any(2).any(0).nonzero().squeeze(1)
    return cells if 0 < 2 * len(cells) < counts.shape[1] else None


def choice_terms(local: Linearisation, everywhere: Tensor, needed: Needed) -> Evaluation:
    """The log-likelihood of the counts ``everywhere`` [A, N, B], and its derivatives."""
    cells = _recorded_cells(everywhere)

    def recorded(table: Tensor) -> Tensor:
        """Only the Hessian depends on the cells that have no records."""
        return table if cells is None or table.ndim < 2 else table.index_select(1, cells)

    counts, ccp = recorded(everywhere), recorded(local.ccp)
    value = counted(counts, recorded(local.log_ccp))
    value = torch.where(local.solved & (value > -1e250), value, torch.nan)
    score = (local.score if cells is None else local.score_in(cells)).flatten(0, 1)
    gradient = (counts.flatten(0, 1).unsqueeze(1) * score).sum(0).T
    if local.rough:
        gradient = gradient + local.missing_gradient(everywhere)
    if not any(needed):
        return Evaluation(value, gradient)
    visits = counts.sum(0)
    share = visits / (len(counts) * visits.sum(0))
    # A choice that a huge penalty rules out may have huge scores, and must not set the scale.
    weights = {"metric": (counts + ccp).sign_().mul_(share), "information": visits * ccp}
    if all(needed):
        possible = share * recorded(offered(local.spec, local.points, counts.shape[-1]))
        if bool((ruled_out := possible - weights["metric"]).any()):
            weights["ruled_out"] = ruled_out
    if needed.outer:
        weights["outer"] = counts
    bend, rest = local.curvature(everywhere) if needed.hessian else (None, None)
    if bend is not None and cells is None:
        weights["hessian"] = bend
    matrices = dict(
        zip(weights, gram(score, [w.flatten(0, 1) for w in weights.values()]), strict=True)
    )
    if bend is not None and cells is not None:
        (matrices["hessian"],) = gram(local.score.flatten(0, 1), [bend.flatten(0, 1)])
    # A parameter that shifts all choices alike leaves only rounding errors, which have no scale.
    squares = recorded(local.direct).flatten(0, 1).square()

    def above_rounding(name: str) -> Tensor:
        weight = weights[name].flatten(0, 1)
        if squares.shape[-1] == 1:
            size = weight.T @ squares[..., 0]
        else:
            size = (weight.unsqueeze(1) * squares).sum(0).T
        return matrices[name].diagonal(dim1=-2, dim2=-1) > 1e-20 * size

    felt = above_rounding("metric")
    pairs = felt.unsqueeze(1) & felt.unsqueeze(2)
    matrices = {
        name: rescale(matrix, above_rounding(name)) if name == "ruled_out" else matrix * pairs
        for name, matrix in matrices.items()
    }
    if rest is not None:
        matrices["hessian"] = matrices["hessian"] + rest if "hessian" in matrices else rest
    return Evaluation(value, gradient * felt, wall=None, latent=False, **matrices)


class ChoiceLikelihood:
    """sum n log P(theta), or the pseudo-likelihood sum n log Phi(theta, ``policy``)."""

    def __init__(
        self,
        problem: Problem,
        policy: Tensor | None = None,
        *,
        paths: StandIn | None = None,
        guess: Tensor | None = None,
        valuation: Valuation = Linearisation,
    ) -> None:
        self.problem, self.policy = problem, policy
        self._paths, self._guess, self._valuation = paths, guess, valuation
        self._counts: Tensor | None = None  # those of the members that are still searching
        self._last: tuple[Tensor, Linearisation] | None = None

    @functools.cached_property
    def linearise(self) -> Lineariser:
        """The model at trial points. The compiled forms need it only for the solution itself."""
        problem = self.problem
        return Lineariser(
            problem.spec,
            problem.mover,
            self.policy,
            len(problem.sample),
            paths=self._paths,
            guess=self._guess,
            points=problem.records.points if problem.data.points else None,
            valuation=self._valuation,
        )

    def __call__(self, theta: Tensor, members: Tensor, needed: Needed) -> Evaluation:
        whole = len(members) == len(self.problem.sample)
        # The call for standard errors wants everything, often where the search has just been.
        if not (whole and all(needed) and self._solved_at(theta)):
            self._last = None  # frees its memory first
            self._last = theta, self.linearise(theta, members, exact=needed.outer)
        assert self._last is not None
        return self._terms(self._last[1], members, needed)

    def _solved_at(self, theta: Tensor) -> bool:
        last = self._last
        return last is not None and not last[1].rough and torch.equal(last[0], theta)

    def release(self) -> None:
        """Free the last solution, but for the start that it gives the next."""
        self._last = None

    def solution(self, theta: Tensor) -> Linearisation:
        """The model itself, solved at every member's ``theta``. The last call may have done so."""
        if self._last and self._last[1].optimal and self._solved_at(theta):
            return self._last[1]
        return linearised(self.problem.spec, theta, self.problem.mover, self.problem.records.points)

    def crossed_scores(self, theta: Tensor) -> tuple[Tensor, list[Tensor]] | None:
        """The information [B, K, K] and E[s_theta s_f'] for each table of the transitions' first
        stage, if this form has a quick way to them.
        """
        return None

    def _terms(self, local: Linearisation, members: Tensor, needed: Needed) -> Evaluation:
        if len(members) == len(self.problem.sample):
            self._counts = self.problem.counts
        elif self._counts is None or len(members) != self._counts.shape[-1]:
            self._counts = take(self.problem.counts, members)
        return choice_terms(local, self._counts, needed)


class FullLikelihood(ChoiceLikelihood):
    """The likelihood of the choices and of ``more``: the moves between states, or outcomes."""

    def __init__(self, problem: Problem, more: Moves) -> None:
        super().__init__(problem)
        self._moves, self._move_counts = more, more.counts()
        self._selected = len(problem.sample), more

    def _terms(self, local: Linearisation, members: Tensor, needed: Needed) -> Evaluation:
        found, counts = super()._terms(local, members, needed), take(self._move_counts, members)
        if self._selected[0] != len(members):
            self._selected = len(members), self._moves.select(members)
        moves = MoveTerms(self._selected[1], local.live.mover, local.theta, counts)
        found = moves.add_to(found, counts, needed)
        if needed.outer:
            found.outer = self._outer(local.score, moves.score, members)
        return found

    def _outer(self, choice_score: Tensor, move_score: Tensor, members: Tensor) -> Tensor:
        """The outer product of whole records' scores, by distinct pair of choice and move."""
        records, width = self.problem.records, self._moves.count + 1
        keys, kind = (records.slot * width + self._moves.kind).unique(return_inverse=True)
        move_score = torch.nn.functional.pad(move_score, (0, 0, 0, 0, 0, 1))
        score = choice_score.flatten(0, 1)[keys // width] + move_score[keys % width]
        return gram(score, [take(records.tally(kind, len(keys)), members)])[0]
