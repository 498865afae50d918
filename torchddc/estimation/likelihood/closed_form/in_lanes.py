"""The logit likelihood of many small programmes, by a kernel that solves eight at a time."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchddc.estimation.likelihood.closed_form.compiled import CompiledLikelihood, Found
from torchddc.estimation.likelihood.closed_form.objective import LogLikelihood
from torchddc.estimation.likelihood.closed_form.programme import SOLVER
from torchddc.estimation.likelihood.closed_form.trials import Valuation
from torchddc.estimation.likelihood.confirmable import same_heights
from torchddc.estimation.likelihood.rows import unit_bytes
from torchddc.estimation.problem import Problem
from torchddc.kernels.matrices import INFORMATION, OUTER
from torchddc.model.compiled.affine import Term
from torchddc.model.compiled.specification import Specification
from torchddc.model.compiled.tracing import plain_route, remembered
from torchddc.model.parameters import COVARIATE
from torchddc.numerics.compiled import LANES, array, torch_only
from torchddc.numerics.memory import chunk_length
from torchddc.numerics.optimizer import Evaluation, Needed
from torchddc.numerics.tensors import take
from torchddc.solution.closed_form.compiled import new_block
from torchddc.solution.closed_form.primitives import primitives_at
from torchddc.transitions.listing import Listing, in_lanes

# A lane forms the products of the scores one by one. Where a member has lanes to itself, BLAS is
# faster from about this many terms on.
MOST_TERMS, MOST_TERMS_ALONE = 48, 24
# The error that confirmed values may leave in the Bellman equation, relative to their size.
RESIDUAL = 1e-9
# Two searches ended in one place if their parameters differ by at most this share.
SAME_END = 1e-6
# Members are confirmed in blocks of about so many choice values. Those stay in the cache, and are
# too few for torch to wake its threads.
BLOCK = 32_000


class Utility(NamedTuple):
    """``features`` [A, N, J] times ``factors`` [J, B or 1], of which the first are also multiplied
    by a ``parameter`` each; and an ``offset`` [A, N].
    """

    features: np.ndarray
    factors: np.ndarray
    parameter: list[int]
    offset: np.ndarray


def _covariates_in(spec: Specification) -> int:
    """How many of a programme's last entries are covariates."""
    return sum(name.startswith(COVARIATE) for name in spec.parameters.declared)


def _shared_utility(spec: Specification) -> Utility | None:
    if (linear := spec.payoffs.linear) is None:
        return None
    features = array(linear[0])
    used = np.flatnonzero(features.any((0, 1)))
    offset = np.zeros(features.shape[:2]) if linear[1] is None else array(linear[1])[..., 0]
    return Utility(features[..., used], np.ones((len(used), 1)), used.tolist(), offset)


def utility_of(problem: Problem) -> Utility | None:
    """The members' utility, if it is linear given their covariates and has few enough terms."""
    spec, theta = problem.spec, problem.start
    covariates = _covariates_in(spec)
    if not covariates:
        found = remembered((spec.payoffs, "lanes"), lambda: _shared_utility(spec))
    elif (traced := spec.payoffs.traced(slice(None), theta[0], theta[:, -covariates:])) is None:
        return None
    else:
        distinct = dict.fromkeys(term for row in traced.rows for term in row)
        terms = sorted([*distinct] or [Term()], key=lambda term: term.parameter is None)
        factors = torch.stack([traced.trace.product(term).expand(len(theta)) for term in terms])
        features = array(spec.payoffs.tabulated(traced, terms))
        parameter = [term.parameter for term in terms if term.parameter is not None]
        found = Utility(features, array(factors), parameter, np.zeros(features.shape[:2]))
    most = MOST_TERMS if len(theta) >= 4 else MOST_TERMS_ALONE
    usable = found and 0 < len(found.parameter) <= most and np.isfinite(found.offset).all()
    return found if usable else None


def _one_sweep(
    choice_values: np.ndarray, values: np.ndarray, policy: np.ndarray | None, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Whether ``values`` [N, B] solve the logit Bellman equation, or are those of a ``policy``; and
    the log-likelihood [B] of the ``counts``. The other arrays are [A, N, B].

    The ``choice_values`` are overwritten, since new arrays of this size cost more than the sums.
    """
    top = choice_values.max(0)
    below_top = np.subtract(choice_values, top, out=choice_values)
    np.maximum(below_top, -1e300, out=below_top)  # an unavailable choice has no records
    heights = np.einsum("anb,anb->b", counts, below_top)
    if policy is not None:
        # A policy is worth its mean choice value and its entropy.
        worth = top + np.where(policy > 0, policy * (below_top - np.log(policy)), 0.0).sum(0)
    log_sum = np.exp(below_top, out=below_top).sum(0)
    np.log(log_sum, out=log_sum)
    heights -= np.einsum("anb,nb->b", counts, log_sum)
    if policy is None:
        worth = np.add(top, log_sum, out=top)
    gap = np.subtract(worth, values, out=worth)
    # A constant gap moves all choice values alike.
    highest = gap.max(0)
    size = 1 + np.abs(highest) + np.maximum(values.max(0), -values.min(0))
    return highest - gap.min(0) <= RESIDUAL * size, heights


class LikelihoodInLanes(CompiledLikelihood):
    """For transitions with a ``listing``, and a ``utility`` that is linear.

    The kernel gives NaN for a member whose values are extreme or not defined, and the torch code
    then judges that member.
    """

    matrices = OUTER + 1

    def __init__(
        self, problem: Problem, policy: Tensor | None, listing: Listing, utility: Utility
    ) -> None:
        from torchddc.kernels.logit_counts import Design, Members

        super().__init__(problem, policy)
        spec, (features, factors, parameter, offset) = problem.spec, utility
        if self.discount_place is not None:  # it is one more term, whose feature is zero
            features = np.insert(features, len(parameter), 0.0, 2)
            factors = np.insert(factors, len(parameter), 1.0, 0)
            parameter = [*parameter, self.discount_place]
        if spec.available is not None:
            offset = np.where(spec.available.numpy(), offset, -np.inf)
        self._listing, self._design = (
            listing,
            Design(
                np.ascontiguousarray(features.reshape(offset.size, -1)),
                np.ascontiguousarray(offset.ravel()),
                np.array(parameter, np.int64),
                -1.0 if self.discount_place is not None else self.discount,
                SOLVER.tolerance,
            ),
        )
        iterated = spec.space.horizon is None and policy is None
        kept = iterated * (len(parameter) + spec.space.cells * (1 + len(parameter)))
        self._members = Members(
            listing.chances,
            factors,
            np.zeros((0, 1)) if policy is None else array(policy.flatten(0, 1)),
            array(problem.data.counts.flatten(0, 1)),
            array(problem.sample, np.int64),
            np.zeros((kept, len(problem.sample))),
            np.zeros((0 if iterated else spec.space.cells, len(problem.sample))),
        )
        # Each member's last values [N, B]. In ``last``, each cell's slopes follow its value.
        count = len(parameter)
        self._values = self._members.last[count :: 1 + count] if iterated else self._members.values
        # Each member's last point [B, K], to which those values belong, and the result there [B].
        self._last_points = np.full(problem.start.shape, np.nan)
        self._last_heights = np.full(len(problem.sample), np.nan)
        self._rooms: list[tuple[object, ...]] = []

    def _new_room(self) -> tuple[object, ...]:
        from torchddc.kernels.logit_counts import Room

        moves, count = self._listing.moves, len(self._design.parameter)
        slots, terms = self._design.features.shape
        room = Room._make(
            (
                *np.empty((2, LANES), np.int64),
                *in_lanes(2, terms),
                *in_lanes(2, slots),
                in_lanes(len(moves.starts) - 1),
                in_lanes(moves.choices + 1, count),
                *in_lanes(2, count),
                in_lanes(count, count, 4),
                in_lanes(len(self._members.last)),
            )
        )
        return (
            new_block(self._listing, count, self.policy is None),
            self._listing.new_factors(),
            room,
        )

    def _run(self, theta: np.ndarray, members: np.ndarray, out: Found, crossed: np.ndarray) -> None:
        from torchddc.kernels.logit_counts import Results, likelihood

        given = *self._listing[:2], self._design, self._members, theta, members

        def work(begin: int, end: int) -> None:
            try:
                room = self._rooms.pop()
            except IndexError:
                room = self._new_room()
            likelihood(*given, Results(*out, crossed), *room, begin, end)
            self._rooms.append(room)

        self._listing.in_parallel(work, len(members))
        self._last_points[members] = theta
        self._last_heights[members] = out.value

    def evaluate(self, theta: np.ndarray, members: np.ndarray, out: Found) -> None:
        self._run(theta, members, out, np.zeros((0, 0, 0)))

    def __call__(self, theta: Tensor, members: Tensor, needed: Needed) -> Evaluation:
        found = super().__call__(theta, members, needed)
        if math.isnan(found.value.numpy().sum()):
            spec, left = self.problem.spec, np.flatnonzero(found.value.isnan())
            size = unit_bytes(spec, 0, hidden=False)
            for some in torch.from_numpy(left).split(chunk_length(size, spec.device)):
                self._amend(found, some, theta[some], members[some], needed)
        return found

    def _amend(
        self, found: Evaluation, left: Tensor, theta: Tensor, members: Tensor, needed: Needed
    ) -> None:
        policy = None if self.policy is None else take(self.policy, members)
        some = self.problem.select(members)
        for name, own in vars(
            LogLikelihood(some, Valuation(policy))(theta, some.everyone, needed)
        ).items():
            if isinstance(own, Tensor):
                if getattr(found, name) is None:
                    setattr(found, name, own.new_zeros(len(found.value), *own.shape[1:]))
                getattr(found, name)[left] = own

    def is_confirmed(self, theta: Tensor) -> bool:
        """Whether the kernel's values at ``theta`` [B, K] solve the model in every cell, and give
        its log-likelihood. One plain sweep shows that, and nothing is solved again.
        """
        points = array(theta)
        if len(moved := np.flatnonzero((self._last_points != points).any(1))):
            self.evaluate(points[moved], moved, Found.zeros(0, *points[moved].shape))
        # A member whose height is NaN was left to torch.
        is_wanted = ~np.isnan(self._last_heights) & ~self._repeats_an_end()
        wanted = np.flatnonzero(is_wanted)
        length = max(1, BLOCK // len(self._design.offset))
        blocks = (wanted[first : first + length] for first in range(0, len(wanted), length))
        return all(self._is_right(members) for members in blocks)

    def _repeats_an_end(self) -> np.ndarray:
        """Whether each member [B] ended where an earlier one did on the same sample, as searches
        from several starts do. To confirm that one is to confirm both.
        """
        sample = self._members.sample
        if len(sample) == 1:
            return np.zeros(1, bool)
        _, firsts, place = np.unique(sample, return_index=True, return_inverse=True)
        first = firsts[place]
        points = self._last_points
        heights = self._last_heights
        is_near = (np.abs(points - points[first]) <= SAME_END * np.abs(points)).all(1)
        is_level = same_heights(heights, heights[first])
        return is_near & is_level & (first != np.arange(len(sample)))

    def _is_right(self, members: np.ndarray) -> bool:
        """Whether one plain sweep confirms these ``members`` [b] at their last points."""
        spec = self.problem.spec
        mover = self.problem.mover
        assert mover is not None
        if len(members) < len(self._last_points):
            mover = mover.select(torch.from_numpy(members))
        values = np.ascontiguousarray(self._values[:, members])
        # Features that all members share are compared with the user's function by the driver.
        with plain_route() if _covariates_in(spec) else torch_only():
            model = primitives_at(spec, torch.from_numpy(self._last_points[members]), mover)
            choice_values = model.choice_values(torch.from_numpy(values)).numpy()
        policy = None if self.policy is None else self.policy.numpy().take(members, 2)
        counts = self._members.counts.take(self._members.sample[members], 1)
        counts = counts.reshape(choice_values.shape)
        with np.errstate(all="ignore"):
            is_solved, heights = _one_sweep(choice_values, values, policy, counts)
        return bool((is_solved & same_heights(self._last_heights[members], heights)).all())

    def release(self) -> None:
        super().release()
        self._rooms.clear()

    def crossed_scores(self, theta: Tensor) -> tuple[Tensor, list[Tensor]] | None:
        if self.policy is not None or self.problem.stage != "increments":
            return None  # only for increments are the chances the first stage's own table
        out = Found.zeros(INFORMATION + 1, *theta.shape)
        crossed = np.zeros((*theta.shape, len(self._listing.chances)))
        self._run(array(theta), np.arange(len(theta)), out, crossed)
        if np.isnan(out.value).any():
            return None
        information = torch.from_numpy(out.matrices[INFORMATION])
        return information, [torch.from_numpy(crossed[..., :-1].copy())]
