"""The Markov variables among named states, and the transitions that their matrices give."""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchddc.errors import ModelError
from torchddc.model.compiled.chances import Chances
from torchddc.model.compiled.state_space import NamedSpace
from torchddc.model.states import Markov, States
from torchddc.numerics.held import followed, read
from torchddc.numerics.tensors import CPU, FLOAT
from torchddc.transitions.mover import Mover
from torchddc.transitions.sparse import SparseMover
from torchddc.transitions.staged import StagedMover


class Chain(NamedTuple):
    """Row ``variable`` of the codes, and how it was ``declared``.

    ``following`` [A, n, J] lists each value's possible next ones. A short row repeats its first,
    and is not ``live`` there.
    """

    variable: int
    declared: Markov
    following: Tensor
    live: Tensor

    @property
    def matrix(self) -> Tensor:
        """The declared probabilities [(A,) n, n] as plain numbers."""
        return read(self.declared.matrix, "Markov matrix", CPU).detach()


class Chains(dict[str, Chain]):
    """The chain of each Markov variable that has a matrix, by name.

    If the expectation is taken over one variable at a time, ``tables`` has every random variable.
    """

    def __init__(self, states: States, names: list[str], choices: int) -> None:
        self.tables: list[Chances] = []
        for name, declared in states.markov.items():
            if name in states._real or callable(declared.matrix):
                continue
            if declared.matrix.ndim == 3 and len(declared.matrix) != choices:
                raise ModelError(
                    f"The Markov matrix of {name!r} has {len(declared.matrix)} matrices for "
                    f"{choices} choices. Give [n, n], or [A, n, n] in the order of choices."
                )
            # A followed matrix has a derivative in its zeros too, and they may not stay zero.
            possible = (declared._probabilities().expand(choices, -1, -1) > 0) | followed(declared)
            order = (~possible).to(torch.int8).argsort(dim=-1, stable=True)
            order = order[..., : int(possible.sum(-1).max())]
            live = possible.gather(-1, order)
            following = torch.where(live, order, order[..., :1])
            self[name] = Chain(names.index(name), declared, following, live)

    @functools.cached_property
    def default_tables(self) -> list[Tensor]:
        """The ``tables`` at the default parameters, once all states are enumerated."""
        return [table.default_table() for table in self.tables]

    @property
    def branches(self) -> int:
        """J, the most next states that a state and choice can have."""
        return math.prod(chain.following.shape[-1] for chain in self.values())

    def weights(self, codes: Tensor, matrices: Mapping[str, Tensor] | None = None) -> Tensor:
        """The probabilities [J, A n, B] of the branches from ``codes`` [V, n], or [1, 1, 1] if
        there is no chain. ``matrices`` [B, (A,) n, n] replace the declared ones, by name.
        """
        weight = torch.ones(1, 1, 1, dtype=FLOAT, device=codes.device)
        for name, chain in self.items():
            matrix = (matrices or {}).get(name)
            matrix = chain.matrix.unsqueeze(0).to(codes.device) if matrix is None else matrix
            following, live = chain.following.to(codes.device), chain.live.to(codes.device)
            matrix = matrix.reshape(len(matrix), -1, *matrix.shape[-2:]).expand(
                -1, len(live), -1, -1
            )
            chance = matrix.gather(3, following.expand(len(matrix), -1, -1, -1)) * live
            own = chance[:, :, codes[chain.variable].long()].permute(3, 1, 2, 0).flatten(1, 2)
            weight = (weight.unsqueeze(1) * own).flatten(0, 1)
        return weight.contiguous()

    def mover(self, declared: Mover, space: NamedSpace, matrices: Mapping[str, Tensor]) -> Mover:
        """The ``declared`` transitions with other ``matrices`` [B, (A,) n, n], which are zero
        wherever the declared ones are.
        """
        if self.tables:
            own = {name: chain.matrix.unsqueeze(0) for name, chain in self.items()} | dict(matrices)
            return declared.with_tensors(
                [t.table_of(own[t.name].to(space.device)) for t in self.tables]
            )

        def changed(period: int, mover: Mover) -> Mover:
            stage = mover.sparse()
            if len(stage.index) == 1:  # certain, or after the last period
                return stage
            weight = self.weights(space.codes[:, space.span(period)], matrices)
            rows = torch.arange(stage.row.numel(), device=space.device).view_as(stage.row)
            return SparseMover(stage.index[:, stage.row.flatten()], rows, weight, stage.targets)

        stages = [changed(t, declared.stage(t)) for t in range(declared.periods or 1)]
        stages[0].blocks = declared.blocks
        return StagedMover(stages) if declared.periods else stages[0]
