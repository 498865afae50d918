"""What agents do at given parameters, for any shocks and any population."""

import functools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchddc.data.endings import ending_chances
from torchddc.model.compiled.specification import Specification
from torchddc.solution.engine import Solver
from torchddc.solution.engines import engine_of
from torchddc.solution.stationary import long_run, settled
from torchddc.transitions.mover import Mover


class Start(NamedTuple):
    """The share [S_0, M] of agents in each first state and programme.

    Attributes:
        entering: That of new agents, who in the long run replace those who end.
        present: That of the agents who are there in the first period. None stands for the long run
            that follows from ``entering``.
    """

    entering: Tensor
    present: Tensor | None


class Tallies:
    """Adds up what agents do at the ``programmes`` [M, K0] of so many parameter vectors, B.

    ``of_states`` holds functions of the state [N], whose means are found along with the outcome
    equations'.
    """

    def __init__(
        self,
        spec: Specification,
        programmes: Tensor,
        count: int,
        of_states: Mapping[str, Tensor] | None = None,
    ) -> None:
        self.spec = spec
        self.count = count
        self._programmes = programmes
        self._of_states = of_states or {}

    def total(self, array: Tensor) -> Tensor:
        """Sum [..., M] over types, to [..., B]."""
        return array.unflatten(-1, (self.count, -1)).sum(-1)

    @functools.cached_property
    def _means(self) -> dict[str, Tensor]:
        """What a ``tally`` adds up, as tables that broadcast to [A, N, M]."""
        found = {}
        if equations := self.spec.outcomes:
            x = {name: own[None] for name, own in self.spec.space.variables(slice(None)).items()}
            for name in equations.give:
                found[name] = equations.means(name, self._programmes, x).permute(1, 2, 0)
        return found | {name: own[None, :, None] for name, own in self._of_states.items()}

    def tally(self, flow: Tensor, period: int) -> Tensor:
        """The mass [1 + means, A, B] that takes each choice in a ``flow`` [A, S, M], followed by
        its total of each outcome equation and function of the state.
        """
        cells = self.spec.space.span(period)
        totals = [
            (flow * mean[:, cells].where(flow > 0, 0.0)).sum(1) for mean in self._means.values()
        ]
        return self.total(torch.stack([flow.sum(1), *totals]))

    def shares(self, tally: Tensor) -> Tensor:
        """Each choice's share [A, ..., B] in a ``tally``."""
        return tally[0] / tally[0].sum(0)

    def means(self, tally: Tensor) -> dict[str, Tensor]:
        """Each mean [..., B] among those in a ``tally`` whose choice gives that outcome."""
        give = self.spec.outcomes.give if self.spec.outcomes else {}
        return {
            name: own.sum(0) / tally[0][give.get(name, slice(None))].sum(0)
            for name, own in zip(self._means, tally[1:], strict=True)
        }


class Behaviour(Tallies):
    """The model solved at ``theta`` [B, K]. M is B times the number of types.

    ``initial``, as probabilities [S_0] or a ``Start``, replaces the model's own start, and a
    ``mover`` with B members its transitions.

    Attributes:
        value: [N, M]; NaN where the model cannot be solved.
        start: The share of agents of each type in each first state, [S_0, M]. Derivatives hold a
            start in the long run fixed, so that they compare the same people.
    """

    def __init__(
        self,
        spec: Specification,
        theta: Tensor,
        initial: Start | Tensor | None = None,
        mover: Mover | None = None,
        of_states: Mapping[str, Tensor] | None = None,
    ) -> None:
        programmes = spec.population.programmes(theta)
        super().__init__(spec, programmes, len(theta), of_states)
        if mover is not None:
            member = torch.arange(len(programmes), device=spec.device)
            mover = mover.select(member // (len(programmes) // len(theta)))
        self._solved = engine_of(spec).solve(programmes, mover or spec.dynamics.mover(), Solver())
        self.mover = self._solved.mover
        self.value = torch.where(self._solved.converged, self._solved.value, torch.nan)
        if not isinstance(initial, Start):
            entering = spec.first_mass(theta, initial)
            initial = Start(entering, None if spec.stationary and initial is None else entering)
        self._entering = initial.entering
        if initial.present is not None:
            self.start = initial.present
            return
        shares = initial.entering.sum(0)
        self.start = settled(spec, self._solved, initial.entering).detach() * shares
        # The shares are then those of the agents who are there, so short-lived types enter faster.
        self._entering = initial.entering * self.turnover

    @functools.cached_property
    def turnover(self) -> Tensor:
        """The share [M] of the first period's agents who end before the second; 1 if none can."""
        if self.spec.alive is None:
            return torch.ones_like(self.start[0])
        ending = (self.ccp * ending_chances(self.spec, self.mover)).sum(0).detach()
        return ((self.start * ending).sum(0) / self.start.sum(0)).nan_to_num().clamp(min=1e-12)

    @functools.cached_property
    def ccp(self) -> Tensor:
        """[A, N, M]."""
        return torch.where(self._solved.converged, self._solved.ccp(), torch.nan)

    def flows(self, periods: int) -> Iterator[Tensor]:
        """For each period, the mass [A, S_t, M] that takes each choice."""
        mass = self.start
        for t in range(periods):
            yield (flow := mass * self.ccp[:, self.spec.space.span(t)])
            mass = self.mover.stage(t).push(flow)

    def stationary(self) -> Tensor:
        """The long-run mass [A, N, M] that takes each choice, in no particular units."""
        alive = self.spec.alive
        source = self.start if alive is None else self._entering
        mass = long_run(self.mover, self.ccp, source, alive)
        if alive is not None:  # each type enters at its own rate, and some stay longer
            mass = mass / (mass * ~alive.unsqueeze(1)).sum(0).clamp(min=1e-12)
        return mass * source.sum(0) * self.ccp

    def long_run(self) -> Tensor:
        """The ``tally`` of the stationary flow, or with a finite horizon of all periods."""
        space = self.spec.space
        if space.horizon is None:
            return self.tally(self.stationary(), 0)
        return torch.stack(
            [self.tally(flow, t) for t, flow in enumerate(self.flows(space.horizon))]
        ).sum(0)

    @property
    def welfare(self) -> Tensor:
        """The expected value [B] of an agent at the start."""
        return self.total((self.start * self.value[: len(self.start)]).sum(0))
