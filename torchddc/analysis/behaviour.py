"""What agents do at given parameters, for any shocks and any population."""

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from torchddc.model.compiled.specification import Specification
from torchddc.solution.engine import Solver
from torchddc.solution.engines import engine_of
from torchddc.solution.stationary import long_run
from torchddc.transitions.kernel import Kernel


class Behaviour:
    """The model solved at ``theta`` [B, K]. M is B times the number of types.

    A ``kernel`` with B members replaces the model's own transitions.

    Attributes:
        value: [N, M]; NaN where the model cannot be solved.
        start: The share of agents of each type in each first state, [S_0, M].
    """

    def __init__(
        self,
        spec: Specification,
        theta: Tensor,
        initial: Tensor | None = None,
        kernel: Kernel | None = None,
    ) -> None:
        self.spec, self.count, own = spec, len(theta), spec.population.programmes(theta)
        if kernel is not None:
            member = torch.arange(len(own), device=spec.device)
            kernel = kernel.select(member // (len(own) // len(theta)))
        self._solved = engine_of(spec).solve(own, kernel or spec.dynamics.kernel(), Solver())
        self.kernel = self._solved.kernel
        self.value = torch.where(self._solved.converged, self._solved.value, torch.nan)
        self.start = spec.first_mass(theta, initial)

    @functools.cached_property
    def ccp(self) -> Tensor:
        """[A, N, M]."""
        return torch.where(self._solved.converged, self._solved.ccp(), torch.nan)

    def total(self, array: Tensor) -> Tensor:
        """Sum [..., M] over types, to [..., B]."""
        return array.unflatten(-1, (self.count, -1)).sum(-1)

    def _flows(self, periods: int) -> Iterator[Tensor]:
        """For each period, the mass [A, S_t, M] that takes each choice."""
        mass = self.start
        for t in range(periods):
            yield (flow := mass * self.ccp[:, self.spec.space.span(t)])
            mass = self.kernel.stage(t).push(flow)

    def path(self, periods: int) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """For each period, the distribution [S_t, B] and the choice shares [A, B] of those who
        remain, and their share [B] of all who started.
        """
        for flow in map(self.total, self._flows(periods)):
            remaining = flow.sum((0, 1))
            yield flow.sum(0) / remaining, flow.sum(1) / remaining, remaining

    def long_run(self) -> tuple[Tensor | None, Tensor]:
        """The stationary distribution [N, B] and its choice shares [A, B]. With a finite horizon
        there is no such distribution, and the shares are those of all choices in all periods.
        """
        spec = self.spec
        if spec.space.horizon is not None:
            taken = self.total(
                torch.stack([f.sum(1) for f in self._flows(spec.space.horizon)]).sum(0)
            )
            return None, taken / taken.sum(0)
        mass = long_run(self.kernel, self.ccp, self.start, spec.alive) * self.start.sum(0)
        if spec.alive is not None:  # each type enters at its own share, and some stay longer
            entering = (mass * ~spec.alive.unsqueeze(1)).sum(0) / self.start.sum(0)
            mass = mass / entering.clamp(min=1e-12)
        flow = self.total(mass * self.ccp)
        flow = flow / flow.sum((0, 1))
        return flow.sum(0), flow.sum(1)

    @property
    def welfare(self) -> Tensor:
        """The expected value [B] of an agent at the start."""
        return self.total((self.start * self.value[: len(self.start)]).sum(0))
