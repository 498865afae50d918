"""Where agents start."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchddc.errors import ModelError, check_every_name
from torchddc.model.compiled.grid_checks import warn_if_outside
from torchddc.model.compiled.law import initial_columns
from torchddc.model.compiled.points import surrounding
from torchddc.model.compiled.state_space import NamedSpace, StateSpace
from torchddc.model.states import States
from torchddc.numerics.held import read
from torchddc.numerics.tensors import CPU, FLOAT


def _named_starts(
    declared: Mapping[str, Any],
    space: NamedSpace,
    shares: Tensor | None = None,
    row: Tensor | None = None,
) -> Tensor:
    """Equal or given ``shares`` of the states that ``declared`` lists, as for ``States``.

    A real value is split between the two points of the grid around it. If each state goes with
    a ``row`` of covariates, the result is [S_0, rows].
    """
    check_every_name("initial", "state variable", declared, space.names)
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
    if row is None:
        return mass.new_zeros(space.sizes[0]).index_add(0, cell.flatten(), mass.flatten())
    count = int(row.max()) + 1
    joint = mass.new_zeros(space.sizes[0] * count).index_add(
        0, (cell * count + row).flatten(), mass.flatten()
    )
    return joint.view(-1, count)


def by_state(initial: Any, states: int) -> Any:
    """Probabilities in the order of the ``states``, if they are a series indexed by their numbers.

    ``value_counts`` gives such a series, in order of frequency. Anything else is returned as it is.
    """
    if not isinstance(initial, pd.Series) or isinstance(initial.index, pd.RangeIndex):
        return initial
    if initial.index.is_unique and initial.index.isin(range(states)).all():
        return initial.reindex(range(states), fill_value=0.0)
    return initial


def initial_distribution(declared: Any, space: StateSpace) -> Tensor:
    """The probabilities of the first period's cells, from a state's number, probabilities [S], or
    the named values of one or more states.
    """
    if isinstance(declared, Mapping) and isinstance(space, NamedSpace):
        return _named_starts(declared, space)
    if isinstance(declared, str):
        raise ModelError(
            f"initial takes no name such as {declared!r} here. For agents who start in the long "
            'run, use model.replace(initial="stationary").'
        )
    if isinstance(declared, pd.DataFrame):
        remedy = 'frame["state"].value_counts(normalize=True)'
        if space.names:
            remedy = f'frame[{list(space.names)}].to_dict("list")'
        raise ModelError(
            "Only simulate takes a data frame as initial, with each agent's own period and "
            f"covariates. For the states of agents who start in period 0, pass {remedy}."
        )
    given, count = read(by_state(declared, space.states), "initial", space.device), space.states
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


def declared_starts(
    states: States, space: NamedSpace, row: Tensor | None = None, who: Tensor | None = None
) -> Tensor:
    """The probabilities of the first period's cells that named ``states`` declare, for the people
    ``who`` are listed.
    """
    columns, shares = first_states(states), initial_shares(states)
    if who is not None:
        columns = {name: own[who.cpu()] for name, own in columns.items()}
        shares = None if shares is None else shares[who.cpu()] / shares[who.cpu()].sum()
    return _named_starts(columns, space, shares, row)


def first_states(states: States) -> dict[str, Tensor]:
    """Each variable's value [n] in the initial states, which are as many as ``initial`` lists."""
    return {
        n: own for n, own in initial_columns(states.initial, CPU).items() if n in states._initial
    }


def is_paired(states: States) -> bool:
    """Whether each initial state goes with one row of covariates."""
    lengths = [
        len(next(iter(own.values()), ())) for own in (first_states(states), states._covariates)
    ]
    return lengths[0] == lengths[1] > 1


def initial_shares(states: States) -> Tensor | None:
    """The checked probability of each initial state, or None if they are equal."""
    if states.shares is None:
        return None
    shares, count = (
        read(states.shares, "shares", CPU),
        len(next(iter(first_states(states).values()))),
    )
    if shares.shape != (count,) or (shares < 0).any() or not abs(shares.sum() - 1) < 1e-6:
        raise ModelError(
            f"shares must be {count} probabilities that sum to 1, one for each initial state."
        )
    return shares
