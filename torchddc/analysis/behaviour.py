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

    def path(self, periods: int) -> Iterator[tuple[Tensor, Tensor]]:
        """For each period, the mass [S_t, M] in its states and the choice shares [A, B]."""
        mass = self.start
        for t in range(periods):
            ccp = self.ccp[:, self.spec.space.span(t)]
            yield mass, self.total((flow := mass * ccp).sum(1))
            mass = self.kernel.stage(t).push(flow)

    def long_run(self) -> tuple[Tensor | None, Tensor]:
        """The stationary mass [N, M] and its choice shares [A, B]. With a finite horizon there is
        no such mass, and the shares are the mean over periods.
        """
        horizon = self.spec.space.horizon
        if horizon is not None:
            return None, torch.stack([shares for _, shares in self.path(horizon)]).mean(0)
        mass = long_run(self.kernel, self.ccp, self.start) * self.start.sum(0)
        return mass, self.total((mass * self.ccp).sum(1))

    @property
    def welfare(self) -> Tensor:
        """The expected value [B] of an agent at the start."""
        return self.total((self.start * self.value[: len(self.start)]).sum(0))
