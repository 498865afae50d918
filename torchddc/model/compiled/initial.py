"""Where agents start."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchddc.errors import ModelError, unknown
from torchddc.model.compiled.chances import CPU
from torchddc.model.compiled.grid_checks import warn_if_outside
from torchddc.model.compiled.law import initial_columns
from torchddc.model.compiled.points import surrounding
from torchddc.model.compiled.state_space import NamedSpace, StateSpace
from torchddc.model.states import States
from torchddc.numerics.held import read
from torchddc.numerics.tensors import FLOAT


def _named_starts(
    declared: Mapping[str, Any], space: NamedSpace, shares: Tensor | None = None
) -> Tensor:
    """Equal or given ``shares`` of the states that ``declared`` lists, as for ``States``.

    A real value is split between the two points of the grid around it.
    """
    for name in declared:
        if name not in space.names:
            raise ModelError(f"In initial: {unknown('state variable', name, space.names)}")
    if missing := [name for name in space.names if name not in declared]:
        raise ModelError(
            f"initial must give {', '.join(space.names)} the values of a state in which agents can "
            f"start. It lacks {', '.join(missing)}."
        )
    values = initial_columns(declared, space.device)
    period = torch.zeros_like(values[space.names[0]], dtype=torch.long)
    for name in space.real:
        warn_if_outside(name, values[name], space.levels[name], "initial")
    cell, weight = surrounding(space, period, values)
    if len(outside := (cell < 0).any(0).nonzero()):
        state = ", ".join(f"{name}={float(own[outside[0]]):g}" for name, own in values.items())
        raise ModelError(
            f"initial must give {', '.join(space.names)} the values of a state in which agents can "
            f"start, and {state} is none. Add it to the model's States(initial=...)."
        )
    mass = weight * (1 / len(period) if shares is None else shares.to(weight))
    return mass.new_zeros(space.sizes[0]).index_add(0, cell.flatten(), mass.flatten())


def initial_distribution(declared: Any, space: StateSpace) -> Tensor:
    """The probabilities of the first period's cells, from a state's number, probabilities [S], or
    the named values of one or more states.
    """
    if isinstance(declared, Mapping) and isinstance(space, NamedSpace):
        return _named_starts(declared, space)
    given, count = read(declared, "initial", space.device), space.states
    if given.ndim == 0:
        given = (torch.arange(count, device=space.device) == given).to(FLOAT)
    if given.shape == (count,):
        given = given[space.state(space.span(0))]
        if bool((given >= 0).all()) and abs(float(given.detach().sum()) - 1) < 1e-6:
            return given
    raise ModelError(
        f"initial must be a state from 0 to {count - 1}, or {count} probabilities that sum to 1 "
        "over the states of the first period."
    )


def declared_starts(states: States, space: NamedSpace) -> Tensor:
    """The probabilities of the first period's cells that named ``states`` declare."""
    return _named_starts(initial_columns(states.initial, CPU), space, initial_shares(states))


def initial_shares(states: States) -> Tensor | None:
    """The checked probability of each initial state, or None if they are equal."""
    if states.shares is None:
        return None
    shares, count = (
        read(states.shares, "shares", CPU),
        len(next(iter(initial_columns(states.initial, CPU).values()))),
    )
    if shares.shape != (count,) or (shares < 0).any() or not abs(shares.sum() - 1) < 1e-6:
        raise ModelError(
            f"shares must be {count} probabilities that sum to 1, one for each initial state."
        )
    return shares
