"""A checked model in the library's own layout."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchddc.model.compiled.chains import Chains
from torchddc.model.compiled.dynamics import Dynamics
from torchddc.model.compiled.parameter_space import ParameterSpace
from torchddc.model.compiled.payoffs import Payoffs
from torchddc.model.compiled.population import Population
from torchddc.model.compiled.state_space import StateSpace
from torchddc.model.shocks.base import Shocks


@dataclass(frozen=True, eq=False)
class Specification:
    """What solvers and estimators read. N is the number of cells.

    Attributes:
        available: Which choices [A, N] are, or None if all are.
        start: The probabilities of the first period's cells, or a function that reads them anew.
        terminal: From parameters [B, K0] to the values [S', B] after the last period.
    """

    parameters: ParameterSpace
    population: Population
    choices: tuple[str, ...]
    space: StateSpace
    available: Tensor | None
    start: Tensor | Callable[[], Tensor]
    payoffs: Payoffs
    dynamics: Dynamics
    chains: Chains | None
    discount: Any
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

    def first_mass(self, theta: Tensor, initial: Tensor | None = None) -> Tensor:
        """The share [S_0, B programmes] of agents in each first state, for ``theta`` [B, K]."""
        initial = self.initial if initial is None else initial
        return self.population.first_mass(theta, initial, self.space.variables(self.space.span(0)))

    def valid_discount(self, discount: Tensor) -> Tensor:
        """Which discount factors the horizon allows."""
        return (discount >= 0) & (discount < (1 if self.space.horizon is None else torch.inf))
