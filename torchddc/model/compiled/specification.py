"""A checked model in the library's own layout."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchddc.errors import ModelError
from torchddc.model.compiled.chains import Chains
from torchddc.model.compiled.covariates import Covariates
from torchddc.model.compiled.discounting import Discounting
from torchddc.model.compiled.dynamics import Dynamics
from torchddc.model.compiled.initial import declared_starts, is_paired
from torchddc.model.compiled.law import Law
from torchddc.model.compiled.outcomes import OutcomeEquations
from torchddc.model.compiled.parameter_space import ParameterSpace
from torchddc.model.compiled.payoffs import Payoffs
from torchddc.model.compiled.population import Population
from torchddc.model.compiled.state_space import NamedSpace, StateSpace
from torchddc.model.parameters import Parameter
from torchddc.model.present_bias import PresentBias
from torchddc.model.shocks.base import Shocks
from torchddc.numerics.held import constant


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
        stationary: Whether agents start in the long-run distribution that follows from ``start``.
        imposed: The choices [T, agents] that simulated agents with normal shocks must take where
            they can, or -1. They serve a search on simulated moments that starts far away.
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
    outcomes: OutcomeEquations | None
    stationary: bool
    imposed: Tensor | None = None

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
        return sorted(self.dynamics.reads & set(self.population.varies))

    @functools.cached_property
    def probes(self) -> Tensor:
        """A few programmes [n, K0] at the default parameters."""
        return self.population.some(self.parameters.defaults[None])

    @property
    def covariates(self) -> Covariates | None:
        """The population, if it has covariates."""
        return self.population if isinstance(self.population, Covariates) else None

    def _with_population(self, population: Population, defaults: Tensor) -> "Specification":
        names, bound = (
            tuple(p.name for p in population.parameters),
            torch.full_like(defaults, torch.inf),
        )
        parameters = ParameterSpace(self.parameters.declared, names, defaults, -bound, bound)
        return replace(self, population=population, parameters=parameters)

    @functools.cached_property
    def one_row(self) -> "Specification":
        """The model in which any covariates are entries of the parameter vector."""
        if (own := self.covariates) is None:
            return self
        return self._with_population(own.given, own.extend(self.parameters.defaults, own.rows[0]))

    @functools.cached_property
    def one_agent(self) -> "Specification":
        """The model whose parameter vector is one programme."""
        alike = Population([Parameter(name) for name in self.parameters.declared])
        return self._with_population(alike, self.probes[0])

    def with_covariates(
        self, columns: Mapping[str, Tensor], who: Tensor | None = None
    ) -> "Specification":
        """The model with other covariates [people]. They are those of its own people, or of the
        ones ``who`` are listed.
        """
        own = self.covariates
        assert own is not None
        other = Covariates(columns, own.latent, own.given, self.device)
        other.who = own.who if who is None else own.who[who]
        return replace(self, population=other)

    def among(self, who: Tensor) -> "Specification":
        """The model with only some of its people."""
        own = self.covariates
        assert own is not None
        return self.with_covariates(
            dict(zip(own.names, own.rows[own.person[who]].T, strict=True)), who
        )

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
        at_the_end = constant((first, *[others] * (len(table) - 1)), table.dtype, table.device)
        return torch.where(self.alive.unsqueeze(1), table, at_the_end.view(-1, 1, 1))

    def first_mass(self, theta: Tensor, initial: Tensor | None = None) -> Tensor:
        """The share [S_0, B programmes] of agents in each first state, for ``theta`` [B, K]."""
        if initial is None and self.law and self.covariates and is_paired(self.law.states):
            assert isinstance(self.space, NamedSpace)
            initial = declared_starts(
                self.law.states, self.space, self.covariates.person, self.covariates.who
            )
        initial = self.initial if initial is None else self.check_start(initial)
        return self.population.first_mass(theta, initial, self.space.variables(self.space.span(0)))
