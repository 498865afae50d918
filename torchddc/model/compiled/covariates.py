"""Covariates as a population: the latent one, once for each distinct row.

A programme's covariates are further entries of its parameter vector, so no solver knows of them.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchddc.model.compiled.nodes import Nodes
from torchddc.model.compiled.population import FEW, LatentTypes, Population
from torchddc.model.parameters import COVARIATE, Named, Parameter, named_variables
from torchddc.model.types import Types
from torchddc.numerics.distinct import numbered, value_numbers
from torchddc.numerics.steps import Box
from torchddc.numerics.streams import Streams


def population_of(model: Any, device: torch.device) -> Population:
    """The population that a model declares."""

    def latent(declared: Sequence[Parameter]) -> Population:
        if model.types is None:
            return Population(declared)
        if isinstance(model.types, Types):
            return LatentTypes(model.types, declared, device)
        return Nodes(model.types, declared, device)

    if model.states is None or not model.states._covariates:
        return latent(model.parameters)
    columns = model.states._covariates
    own = [Parameter(COVARIATE + name, 0.0) for name in columns]
    return Covariates(columns, latent(model.parameters), latent([*model.parameters, *own]), device)


def distinct_rows(columns: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """The number of each row of the ``columns`` [n] by first appearance, and each one's first."""
    number, first = numbered([value_numbers(column.cpu()) for column in columns])
    first, order = first.sort()
    return order.argsort().index_select(0, number), first


class Covariates(Population):
    """G distinct ``rows`` [G, C], and which of them each ``person`` has.

    ``given`` is the latent population whose vector [K + C] holds one row, from ``place`` on.
    """

    continuous = True

    def __init__(
        self,
        columns: Mapping[str, Tensor],
        latent: Population,
        given: Population,
        device: torch.device,
    ) -> None:
        self.names, self._latent, self.given = tuple(columns), latent, given
        person, first = distinct_rows(list(columns.values()))
        self.person, self.rows = (
            person.to(device),
            torch.stack(list(columns.values()), 1).cpu()[first].to(device),
        )
        self.who = torch.arange(
            len(person), device=device
        )  # each person's place in the declaration
        self.place = [p.name for p in given.parameters].index(COVARIATE + self.names[0])
        self.parameters, self.mixture, self.varies = (
            latent.parameters,
            latent.mixture,
            latent.varies,
        )
        self.count, self.axis = len(first) * latent.count, (len(first), *latent.axis)
        self.label = ", ".join(filter(None, [f"{len(first):,} rows of covariates", latent.label]))

    @property
    def latent(self) -> Population:
        return self._latent

    def extend(self, theta: Tensor, rows: Tensor) -> Tensor:
        """The vectors [..., K + C] of ``given``, from ``theta`` [..., K] and ``rows`` [..., C]."""
        batch = torch.broadcast_shapes(theta.shape[:-1], rows.shape[:-1])
        theta, rows = theta.expand(*batch, -1), rows.expand(*batch, -1)
        return torch.cat([theta[..., : self.place], rows, theta[..., self.place :]], -1)

    def without(self, array: Tensor, axis: int = -1) -> Tensor:
        """``array`` without the covariates' entries along an ``axis`` of length K + C."""
        before, _, after = array.tensor_split((self.place, self.place + len(self.names)), axis)
        return torch.cat([before, after], axis)

    def by_programme(self, theta: Tensor) -> Tensor:
        return self.given.by_programme(self.extend(theta.unsqueeze(-2), self.rows))

    def programmes(self, theta: Tensor) -> Tensor:
        return self.by_programme(theta).flatten(0, -2)

    def some(self, theta: Tensor) -> Tensor:
        ends = torch.cat([self.person[:1], self.rows.argmin(0), self.rows.argmax(0)]).unique()
        rows = self.rows if len(self.rows) <= FEW else self.rows[ends]
        return torch.cat([self.given.some(self.extend(theta, row)) for row in rows])

    def columns(self) -> dict[str, Tensor]:
        own = dict(
            zip(self.names, self.rows.repeat_interleave(self._latent.count, 0).T, strict=True)
        )
        return own | {n: v.repeat(len(self.rows)) for n, v in self._latent.columns().items()}

    def _complete(self, x: Named) -> Named:
        """``x``, in which the first row stands in if it lacks the covariates."""
        like = next(iter(x.values()))
        first = {
            name: own.to(like).expand_as(like)
            for name, own in zip(self.names, self.rows[0], strict=True)
        }
        return x if self.names[0] in x else named_variables({**x, **first})

    def design(self, x: Named) -> Tensor:
        return self._latent.design(self._complete(x))

    def reads(self, x: Named) -> set[str]:
        return self._latent.reads(self._complete(x))

    def log_shares(self, theta: Tensor, design: Tensor) -> Tensor:
        return self._latent.log_shares(theta, design)

    def share_scores(self, design: Tensor, shares: Tensor) -> Tensor:
        return self._latent.share_scores(design, shares)

    def relabelled(self, theta: Tensor, box: Box) -> Tensor:
        return self._latent.relabelled(theta, box)

    def first_mass(self, theta: Tensor, initial: Tensor, x: Named) -> Tensor:
        """``initial`` is [n], for all rows alike, or the joint probabilities [n, G]."""
        if initial.ndim == 1:
            initial = initial.unsqueeze(1) * self.person.bincount() / len(self.person)
        states, rows = initial.shape
        both = {name: own.repeat_interleave(rows) for name, own in x.items()}
        both |= dict(zip(self.names, self.rows.repeat(states, 1).T, strict=True))
        mass = self._latent.first_mass(theta, initial.flatten(), named_variables(both))
        return (
            mass.unflatten(0, (states, rows))
            .unflatten(2, (len(theta), -1))
            .transpose(1, 2)
            .flatten(1)
        )

    def draw(self, theta: Tensor, x: Named, draws: Streams) -> tuple[Tensor, dict[str, Tensor]]:
        own, drawn = self._latent.draw(theta, x, draws)
        rows = torch.stack([x[name] for name in self.names], 1).expand(len(theta), -1, -1)
        return torch.cat([own, rows], 2), drawn
