"""A checked model in the library's own layout."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchddc.errors import ModelError
from torchddc.model.compiled.chains import Chains
from torchddc.model.compiled.discounting import Discounting
from torchddc.model.compiled.dynamics import Dynamics
from torchddc.model.compiled.law import Law
from torchddc.model.compiled.parameter_space import ParameterSpace
from torchddc.model.compiled.payoffs import Payoffs
from torchddc.model.compiled.population import Population
from torchddc.model.compiled.state_space import StateSpace
from torchddc.model.present_bias import PresentBias
from torchddc.model.shocks.base import Shocks


@dataclass(frozen=True, eq=False)
class Specification:
    """What solvers and estimators read. N is the number of cells.

    Attributes:
        available: Which choices [A, N] are, or None if all are.
        alive: In which cells [N] agents have not ended, or None if they never do. An ended cell
            has only its first choice available, for the solvers' sake.
        law: The law of motion of named states.
        start: The probabilities of the first period's cells, or a function that reads them anew.
        terminal: From parameters [B, K0] to the values [S', B] after the last period.
    """

    parameters: ParameterSpace
    population: Population
    choices: tuple[str, ...]
    space: StateSpace
    available: Tensor | None
    alive: Tensor | None
    start: Tensor | Callable[[], Tensor]
    payoffs: Payoffs
    dynamics: Dynamics
    law: Law | None
    discount: Any
    discounting: Discounting
    present_bias: PresentBias | None
    terminal: Callable[[Tensor], Tensor] | None
    shocks: Shocks

    @property
    def device(self) -> torch.device:
        """Where the model's tensors are."""
        return self.space.device

    @property
    def initial(self) -> Tensor:
        """The probabilities [S_0] of the first period's cells."""
        return self.start if isinstance(self.start, Tensor) else self.start()

    @property
    def chains(self) -> Chains | None:
        """The Markov variables among named states."""
        return None if self.law is None else self.law.chains

    @property
    def chances_by_type(self) -> list[str]:
        """The transitions' parameters that differ by type, so that moves tell the types apart."""
        return sorted(self.dynamics.reads - set(self.parameters.names))

    @functools.cached_property
    def probes(self) -> Tensor:
        """A few programmes [n, K0] at the default parameters."""
        return self.population.some(self.parameters.defaults[None])

    def check_start(self, initial: Tensor) -> Tensor:
        """Refuse probabilities [S_0] under which some agents have ended before they start."""
        if self.alive is not None and bool(
            (initial.detach()[~self.alive[: len(initial)]] > 0).any()
        ):
            raise ModelError(
                "Agents cannot start in a state that has ended. Give other initial states."
            )
        return initial

    def among_alive(self, table: Tensor, otherwise: float = 0.0) -> Tensor:
        """``table`` [..., N, B], with another number in the cells that have ended."""
        return (
            table if self.alive is None else torch.where(self.alive.unsqueeze(1), table, otherwise)
        )

    def with_end(self, table: Tensor, first: float, others: float) -> Tensor:
        """``table`` [A, N, B] as the solvers want it: with one choice after the end."""
        if self.alive is None:
            return table
        return torch.cat([self.among_alive(table[:1], first), self.among_alive(table[1:], others)])

    def first_mass(self, theta: Tensor, initial: Tensor | None = None) -> Tensor:
        """The share [S_0, B programmes] of agents in each first state, for ``theta`` [B, K]."""
        initial = self.initial if initial is None else self.check_start(initial)
        return self.population.first_mass(theta, initial, self.space.variables(self.space.span(0)))
