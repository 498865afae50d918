"""Second searches, from ends that only look like a maximum or like the lack of one.

A search sees slopes alone, and stops where they vanish or point into a bound. Four such ends have
higher ground close by, and each gives a new start:

- A saddle, as where two types are equal or a standard deviation is 0. The likelihood curves up.
- A standard deviation of 0 beside correlations. Its slope changes sign with theirs.
- A bound that leaves other parameters *idle*, as a coefficient of 0 does its exponent. At other
  values of those the likelihood is the same, and the slope may lead away from the bound.
- A latent type that died out, or came to choose with certainty. It is flat there to all digits.

The higher end is kept. No step depends on the parameters' units.
"""

import dataclasses
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchddc.estimation.likelihood.mixture import first_design
from torchddc.estimation.maximum import Maximum
from torchddc.estimation.problem import Problem
from torchddc.estimation.results.diagnosis import Diagnosis
from torchddc.model.compiled.population import LatentTypes
from torchddc.model.random_coefficients import RandomCoefficients
from torchddc.numerics.linalg import eigh, quadratic, rescale, unit_scale
from torchddc.numerics.optimizer import Evaluation, Needed
from torchddc.numerics.status import Status
from torchddc.numerics.steps import Box

MOST_RESTARTS = 3
# How far a new start lies from the end, as the root mean square of the change in log odds.
REACH = 0.5
# The multiples of that distance by which an idle parameter is moved.
IDLE_MOVES = (1.0, -1.0, 4.0, -4.0, 16.0, -16.0)
# A slope counts from this squared size in standard errors on.
LEAST_SLOPE = 1e-4
# An upward curvature counts from this share of the largest curvature on.
LEAST_CURVATURE = 1e-6
# A type whose logit is at its limit has died out if its share is below this.
LEAST_SHARE = 0.01

# What a fit keeps of some members, by name. Every array has the batch first.
Results = dict[str, Tensor]


@dataclass(frozen=True)
class End:
    """Where the searches of a ``problem`` ended.

    Attributes:
        final: The criterion and its matrices there.
        box: The bounds. These and ``final`` are in the coordinates of the search.
    """

    problem: Problem
    maximum: Maximum
    final: Evaluation
    box: Box
    diagnosis: Diagnosis

    @property
    def theta(self) -> Tensor:
        """The points [B, K]."""
        return self.maximum.search.theta

    def has_status(self, *statuses: Status) -> Tensor:
        """Which members [B] ended with one of these."""
        return torch.stack([self.diagnosis.status == status for status in statuses]).any(0)


def highest_end(fit: Callable[[Problem], tuple[Results, End]], problem: Problem) -> Results:
    """The results of ``fit``, which is done again for members that have higher ground nearby."""
    results, end = fit(problem)
    if not (problem.searches and bool(end.diagnosis.status.any() | end.diagnosis.at_bound.any())):
        return results
    results = {name: array.clone() for name, array in results.items()}
    problem = dataclasses.replace(problem, watch=None, saved=False)
    members = problem.everyone
    is_kept = torch.ones_like(members, dtype=torch.bool)
    for _ in range(MOST_RESTARTS):
        start = _new_starts(end)
        again = (is_kept & start.isfinite().all(1)).nonzero().squeeze(1)
        if len(again) == 0:
            break
        members = members[again]
        second, end = fit(dataclasses.replace(problem.select(members), start=start[again]))
        height = results["last_log_likelihood"][members]
        is_kept = second["last_log_likelihood"] > height + 1e-10 * height.abs()
        # A search that got lost says less than the saddle from which it came.
        is_lost = end.has_status(Status.ITERATION_LIMIT, Status.STALLED)
        is_kept &= ~(is_lost & (results["status"][members] == Status.NOT_A_MAXIMUM))
        iterations = results["iterations"].index_add(0, members, second["iterations"])
        for name, array in results.items():
            array[members[is_kept]] = second[name][is_kept]
        results["iterations"] = iterations
    return results


def _new_starts(end: End) -> Tensor:
    """A start [B, K] in the model's parameters for each member that has one; NaN for the others."""
    start = torch.full_like(end.theta, torch.nan)
    for propose in (_mirrored, _off_saddle, _revived, _with_idle_moved):
        proposal = propose(end)
        if proposal is not None:
            start = torch.where(start.isfinite().all(1, keepdim=True), start, proposal)
    has_start = start.isfinite().all(1, keepdim=True)
    start = start.clamp(end.box.lower, end.box.upper).where(has_start & end.box.free, end.theta)
    search = dataclasses.replace(end.maximum.search, theta=start)
    start = dataclasses.replace(end.maximum, search=search).in_parameters({})[0]
    return start.where(has_start, torch.nan)


def _metric(point: Evaluation) -> Tensor:
    """The matrix [B, K, K] that measures a step. Lacking a metric, it counts standard errors."""
    matrix = point.information if point.metric is None else point.metric
    assert matrix is not None
    return matrix.nan_to_num(0.0, 0.0, 0.0)


def _strides(point: Evaluation) -> Tensor:
    """The change [B, K] in each parameter that goes as far as REACH; 0 if it has no effect."""
    return REACH * unit_scale(_metric(point), torch.ones_like(point.gradient, dtype=torch.bool))


def _inwards(end: End) -> Tensor:
    """1 for parameters [B, K] on their lower bound, -1 on their upper bound, and otherwise 0."""
    return (end.theta <= end.box.lower).double() - (end.theta >= end.box.upper).double()


def _squared_slopes(point: Evaluation, information: Tensor) -> Tensor:
    """Each parameter's slope [B, K], squared and in the standard errors of this ``information``."""
    return point.gradient.square() / information.diagonal(dim1=1, dim2=2)


def _mirrored(end: End) -> Tensor | None:
    """Starts [B, K] off a standard deviation of 0, with its correlations of the other sign."""
    declared = end.problem.model.types
    if not isinstance(declared, RandomCoefficients) or not declared.correlated:
        return None
    place = end.problem.spec.parameters.names.index
    at_zero = end.diagnosis.at_bound & (_inwards(end) > 0)
    is_silenced = torch.zeros_like(at_zero)
    for first, second in itertools.combinations(declared.sd, 2):
        either = at_zero[:, place(f"{first}:sd")] | at_zero[:, place(f"{second}:sd")]
        is_silenced[:, place(f"{first},{second}:corr")] = either
    is_silenced &= end.box.free
    wanted = is_silenced.any(1) & ~end.has_status(Status.ITERATION_LIMIT, Status.NOT_FINITE)
    if not bool(wanted.any()):
        return None
    start = torch.where(is_silenced, -end.theta / 2, end.theta + at_zero * _strides(end.final) / 2)
    return start.where(wanted.unsqueeze(1), torch.nan)


def _off_saddle(end: End) -> Tensor | None:
    """Starts [B, K] along the direction in which the criterion curves up most."""
    final = end.final
    if final.hessian is None or final.information is None:
        return None
    # A bound that holds back next to nothing is no proof of a maximum.
    is_held = end.diagnosis.at_bound & (_squared_slopes(final, final.information) > LEAST_SLOPE)
    is_loose = end.box.free & ~is_held
    wanted = end.has_status(Status.NOT_A_MAXIMUM, Status.NOT_IDENTIFIED)
    wanted |= end.has_status(Status.CONVERGED) & (end.diagnosis.at_bound & is_loose).any(1)
    if not bool(wanted.any()):
        return None
    metric = _metric(final)
    scale = unit_scale(metric, is_loose)
    # Parameters without a slope of their own, as both factors of a product at 0, have no scale.
    scale = torch.where(scale > 0, scale, is_loose.double())
    sizes, axes = eigh(rescale(final.hessian.nan_to_num(0.0, 0.0, 0.0), scale))
    rise = sizes[:, -1]
    wanted &= rise > LEAST_CURVATURE * sizes.abs().amax(1)
    direction = axes[:, :, -1] * scale
    # The sign leads away from bounds, or else does not depend on how eigenvectors are computed.
    lean = (axes[:, :, -1] * (_inwards(end) + 1e-3 * _uneven(scale))).sum(1)
    length = (REACH / quadratic(metric, direction).abs().sqrt()).minimum(4 * rise.rsqrt())
    start = end.theta + (lean.sign() * length).unsqueeze(1) * direction
    return start.where(wanted.unsqueeze(1), torch.nan)


def _uneven(like: Tensor) -> Tensor:
    """A vector [K] to which no direction is orthogonal by symmetry."""
    return torch.arange(1, like.shape[1] + 1, dtype=like.dtype, device=like.device).sqrt()


def _revived(end: End) -> Tensor | None:
    """Starts [B, K] with equal shares, and every type within REACH of the largest."""
    spec = end.problem.spec
    types = spec.population.latent
    if not isinstance(types, LatentTypes):
        return None
    design = first_design(spec, end.problem.records)
    shares = types.log_shares(end.theta, design).exp().mean(1)
    at_limit = end.diagnosis.at_bound[:, types.first_logit :].any(1)
    wanted = end.has_status(Status.NO_FINITE_MAXIMUM) | (at_limit & (shares.amin(1) < LEAST_SHARE))
    places = torch.tensor(types.varying, device=end.theta.device).T  # [types, varying parameters]
    largest = places[shares.argmax(1)]
    centre = end.theta.gather(1, largest)
    start = end.theta.clone()
    start[:, types.first_logit :] = 0
    for place in places:
        gap = end.theta[:, place] - centre
        step = torch.zeros_like(start).scatter(1, largest, gap)
        reach = quadratic(_metric(end.final), step).sqrt()
        start[:, place] = centre + gap * (REACH / reach).clamp(max=1).unsqueeze(1)
    return start.where(wanted.unsqueeze(1), torch.nan)


def _with_idle_moved(end: End) -> Tensor | None:
    """Starts [B, K] on the same bound, where the slope away from it is steepest."""
    at_bound = end.diagnosis.at_bound
    is_idle = ~end.diagnosis.identified & at_bound.any(1, keepdim=True)
    if not bool(is_idle.any()):
        return None

    def evaluate(theta: Tensor) -> Evaluation:
        return end.maximum.objective(theta, end.problem.everyone, Needed(information=True))

    inwards = _inwards(end) * at_bound
    inside = (end.theta + inwards * _strides(end.final)).clamp(end.box.lower, end.box.upper)
    strides = _strides(evaluate(inside)) * is_idle
    start = torch.full_like(end.theta, torch.nan)
    steepest = torch.full_like(end.final.value, LEAST_SLOPE)
    for k in strides.any(0).nonzero().squeeze(1).tolist():
        for multiple in IDLE_MOVES:
            trial = end.theta.clone()
            trial[:, k] += multiple * strides[:, k]
            trial = trial.clamp(end.box.lower, end.box.upper).where(end.box.free, end.theta)
            point = evaluate(trial)
            assert point.information is not None
            slopes = _squared_slopes(point, point.information)
            slope = slopes.where(point.gradient * inwards > 0, 0.0).amax(1)
            is_steeper = (slope > steepest) & (strides[:, k] > 0)
            start = torch.where(is_steeper.unsqueeze(1), trial, start)
            steepest = torch.where(is_steeper, slope, steepest)
    return start
