"""CCP estimation by forward simulation (Hotz, Miller, Sanders and Smith 1994)."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.errors import ModelError, check_count
from torchddc.estimation.estimators.ccp import FromCCPs
from torchddc.estimation.likelihood.closed_form.maximum import ExactMaximum
from torchddc.estimation.likelihood.closed_form.objective import LogLikelihood
from torchddc.estimation.likelihood.closed_form.trials import StandIn, Valuation
from torchddc.estimation.maximum import Maximum
from torchddc.estimation.problem import Problem
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.draws import PATHS, cumulate, generator, pick
from torchddc.numerics.entry import public
from torchddc.numerics.optimizer import Needed
from torchddc.numerics.tensors import take
from torchddc.transitions.mover import LINEAR_TOLERANCE, Mover

GROUPS = 10
LONGEST = 2000


class Paths:
    """(I - beta F_P)^-1, as discounted means over paths simulated from the states ``origins``.

    ``uniform`` [periods, 2, paths] is shared by all origins, so that errors cancel in differences.
    The paths are drawn again for each solve, and never stored.
    """

    def __init__(
        self, mover: Mover, policy: Tensor, discount: Tensor, origins: Tensor, uniform: Tensor
    ) -> None:
        self._mover, self._policy, self._discount = mover, policy, discount
        self._origins, self._uniform = origins, uniform

    def select(self, members: Tensor) -> Self:
        """The paths of some members."""
        return type(self)(
            self._mover.select(members),
            take(self._policy, members),
            self._discount,
            self._origins,
            self._uniform,
        )

    def _walk(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Each period's states [origins paths, B], and their weights."""
        mover, cumulative, paths = self._mover, cumulate(self._policy), self._uniform.shape[-1]
        state = (
            self._origins.repeat_interleave(paths)
            .unsqueeze(1)
            .expand(-1, cumulative.shape[-1])
            .contiguous()
        )
        weight = cumulative.new_full((1, 1), 1 / paths)
        for draws in self._uniform:
            yield state, weight
            choosing, moving = draws.repeat(1, len(self._origins)).unsqueeze(2)
            choice, discount = pick(cumulative, state, choosing), self._discount
            if discount.ndim > 1:
                discount = discount.expand(len(cumulative), -1, -1)[choice, state, 0]
            weight = weight * discount * mover.survives(state)
            state = mover.draw(state, choice, moving.expand_as(state))

    def visits(self, sizes: Sequence[int]) -> Tensor:
        """Discounted visits [B, groups, origins, cells], for groups of paths of these ``sizes``.

        Their sum over the groups is the mean over all paths.
        """
        _, cells, members = self._policy.shape
        origins, device = len(self._origins), self._origins.device
        group = torch.from_numpy(np.repeat(np.arange(len(sizes)), sizes)).to(device)
        row = (group * origins + torch.arange(origins, device=device).unsqueeze(1)).flatten()
        total, first = self._policy.new_zeros(members, len(sizes) * origins * cells), row * cells
        for state, weight in self._walk():
            total.scatter_add_(1, state.T + first, weight.expand_as(state).T)
        return total.view(members, len(sizes), origins, cells)

    def solve(
        self, right: Tensor, transposed: bool = False, tolerance: float = LINEAR_TOLERANCE
    ) -> Tensor:
        paths, out = self._uniform.shape[-1], torch.zeros_like(right)
        own = right[self._origins].repeat_interleave(paths, 0)
        total = torch.zeros_like(own)
        for state, weight in self._walk():
            place = state.unsqueeze(1).expand_as(own)
            if transposed:
                out.scatter_add_(0, place, own * weight.unsqueeze(1))
            else:
                total.addcmul_(right.gather(0, place), weight.unsqueeze(1))
        return (
            out
            if transposed
            else out.index_copy_(0, self._origins, total.unflatten(0, (-1, paths)).sum(1))
        )


class Visits:
    """The same means as ``Paths`` gives, from the paths' discounted ``visits`` [B, origins, cells].

    Where these fit in memory, one walk serves every solve and every group of paths.
    """

    def __init__(self, visits: Tensor, origins: Tensor) -> None:
        self._visits, self._origins = visits, origins

    def select(self, members: Tensor) -> Self:
        """The visits of some members."""
        return type(self)(take(self._visits.movedim(0, -1), members).movedim(-1, 0), self._origins)

    def solve(
        self, right: Tensor, transposed: bool = False, tolerance: float = LINEAR_TOLERANCE
    ) -> Tensor:
        columns = right.permute(2, 0, 1)
        if transposed:
            return (self._visits.mT @ columns[:, self._origins]).permute(1, 2, 0).contiguous()
        # An undefined value matters only in a cell that some path visits.
        undefined = ~columns.isfinite()
        means = self._visits @ columns.masked_fill(undefined, 0.0)
        means.masked_fill_(self._visits @ undefined.to(right.dtype) > 0, torch.nan)
        return torch.zeros_like(right).index_copy_(0, self._origins, means.permute(1, 2, 0))


@public
@dataclass(frozen=True, eq=False, kw_only=True)
class ForwardSimulation(FromCCPs):
    """``CCP`` with simulated paths in place of the linear solve. It approaches ``CCP`` as paths
    grow.

    Standard errors include the simulation error, measured across ten groups of the paths.

    Attributes:
        ccp: The first stage, as for ``CCP``.
        paths: The number of paths from each state that the data can lead to.
        periods: Their length. By default to the horizon, or until the discount falls to 1e-6, up
            to 2,000 periods.
        seed: The seed of the paths.

    Examples:
        >>> model = ddc.models.bus_engine(states=20, replacement_cost=4, maintenance_cost=200)
        >>> panel = ddc.simulate(model, model.defaults, agents=100, periods=20)
        >>> fit = ddc.estimate(model, panel, ddc.ForwardSimulation(paths=50, periods=40))
        >>> fit.params.numpy().round(2)
        array([  4.21, 154.84])
    """

    paths: int = 200
    periods: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("paths", self.paths, GROUPS)
        check_count("seed", self.seed, 0)
        if self.periods is not None:
            check_count("periods", self.periods)

    def _check(self, spec: Specification, records: EncodedPanel) -> None:
        super()._check(spec, records)
        if spec.dynamics.parametric or spec.discounting.reads:
            raise ModelError(
                "ForwardSimulation draws its paths once, so the discount factor and the "
                "transitions cannot depend on parameters. Make them numbers, or use CCP."
            )

    def _member_bytes(self, spec: Specification, records: EncodedPanel) -> float:
        origins = min(spec.space.cells, 10 * len(records.agent))
        if self._keeps_visits(spec):
            return 8.0 * origins * (8 * self.paths + (GROUPS + 2) * spec.space.cells)
        return 8.0 * origins * self.paths * (8 + 3 * len(spec.parameters.declared))

    def _keeps_visits(self, spec: Specification) -> bool:
        """Whether the visits to every cell take no more memory than a walk that sums as it goes."""
        return GROUPS * spec.space.cells <= self.paths * (8 + 3 * len(spec.parameters.declared))

    def _draws(self, spec: Specification, discount: float) -> Sequence[Tensor]:
        """For each group, uniform draws [periods, 2, paths] that are stratified over its paths."""
        periods = self.periods or spec.space.horizon
        if periods is None:
            periods = min(
                LONGEST, 1 + math.ceil(math.log(1e-6) / math.log(min(max(discount, 1e-6), 0.999)))
            )
        source, groups = generator(self.seed, PATHS), []
        for group in np.array_split(range(self.paths), GROUPS):
            shape = (periods, 2, len(group))
            uniform = (source.random(shape).argsort(-1) + source.random(shape)) / len(group)
            groups.append(torch.from_numpy(uniform).clamp(max=1 - 2**-53).to(spec.device))
        return groups

    def _run(self, problem: Problem, start: Tensor) -> Maximum:
        mover, policy = problem.mover, self._first_policy(problem)
        discount = problem.spec.discounting.everywhere(start[:1])[0].detach()
        assert mover is not None
        visited = problem.counts.sum(0, keepdim=True).expand_as(policy) * (policy > 0)
        origins = (mover.push(visited) > 0).any(1).nonzero().squeeze(1)
        groups = self._draws(problem.spec, float(discount.max()))

        paths = Paths(mover, policy, discount, origins, torch.cat(list(groups), -1))
        systems: Iterator[StandIn]
        if self._keeps_visits(problem.spec):
            sizes = [group.shape[-1] for group in groups]
            visits = paths.visits(sizes)
            together: StandIn = Visits(visits.sum(1), origins)
            systems = (
                Visits(visits[:, g] * (self.paths / n), origins) for g, n in enumerate(sizes)
            )
        else:
            together = paths
            systems = (Paths(mover, policy, discount, origins, group) for group in groups)

        whole = LogLikelihood(problem, Valuation(policy, together))
        search = problem.maximise(whole, start, self._options)
        by_group = (LogLikelihood(problem, Valuation(policy, system)) for system in systems)
        slopes = torch.stack(
            [own(search.theta, problem.everyone, Needed()).gradient for own in by_group], 1
        )
        slopes = slopes - slopes.mean(1, keepdim=True)
        noise = slopes.mT @ slopes / (GROUPS * (GROUPS - 1))
        return ExactMaximum(
            search, whole, self._reweighting([search.theta]), self._options.tolerance, noise
        )
