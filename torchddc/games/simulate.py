"""Simulated markets."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchddc.data.panel import Panel, balanced
from torchddc.data.simulate import sample_numbers
from torchddc.errors import DataError, ModelError, OptionError, check_count, check_name
from torchddc.games.declaration import internal
from torchddc.games.motion import long_run
from torchddc.games.rules import Rules, last_name
from torchddc.games.solution import Equilibrium
from torchddc.model.compiled.initial import initial_distribution
from torchddc.model.compiled.state_space import NamedSpace
from torchddc.numerics.memory import require
from torchddc.numerics.streams import Streams
from torchddc.numerics.tensors import FLOAT, as_tensor


def _numbered(rules: Rules, name: str, given: Any) -> Any:
    """A variable's initial values, with numbers for the last choices that are given by name."""
    if name not in map(last_name, rules.players) or isinstance(given, Tensor):
        return given

    def number(entry: Any) -> Any:
        if not isinstance(entry, str):
            return entry
        check_name("choice", entry, rules.choices)
        return rules.choices.index(entry)

    return [number(entry) for entry in given] if np.ndim(given) else number(given)


def states_in(rules: Rules, frame: pd.DataFrame) -> Tensor:
    """The state [rows] in each row of a data frame of initial states."""
    space = rules.spec.space
    assert isinstance(space, NamedSpace)
    if (missing := [name for name in space.names if name not in frame]) or frame.empty:
        raise DataError(
            "initial needs a row for each market, and the columns "
            f"{', '.join(missing or space.names)}."
        )
    values = {
        n: as_tensor(_numbered(rules, n, frame[n]), f"initial[{n!r}]", rules.device)
        for n in space.names
    }
    state = space.locate(torch.zeros(len(frame), dtype=torch.long, device=rules.device), values)
    if bool((state < 0).any()):
        row = frame.iloc[int((state < 0).nonzero()[0])]
        raise DataError(
            f"Row {row.name} of initial is no state of the game: "
            f"{', '.join(f'{n}={row[n]}' for n in space.names)}. See game.state_frame()."
        )
    return state


def first_shares(rules: Rules, initial: Any) -> Tensor | None:
    """The share [S] of markets that start in each state, or None for the long-run shares."""
    if initial is None or (isinstance(initial, str) and initial == "stationary"):
        return None
    if isinstance(initial, Mapping):
        initial = {name: _numbered(rules, name, own) for name, own in initial.items()}
    if not isinstance(initial, pd.DataFrame):
        return initial_distribution(initial, rules.spec.space)
    state = states_in(rules, initial)
    share = torch.full_like(state, 1 / len(state), dtype=FLOAT)
    return share.new_zeros(rules.layout.states).index_add_(0, state, share)


def _drawn(chances: Tensor, row: Tensor, uniform: Tensor) -> Tensor:
    """A draw from the ``row`` of ``chances`` [rows, n] that each entry names."""
    count = chances.shape[1]
    if count <= 4:
        edges = chances.cumsum(1).T[:-1]
        return sum((uniform >= edge[row] for edge in edges), torch.zeros_like(row))
    edges = chances.cumsum(1)
    edges = edges / edges[:, -1:] + torch.arange(len(edges), device=row.device).unsqueeze(1)
    place = torch.searchsorted(edges.flatten(), row + uniform, right=True)
    return (place - row * count).clamp(max=count - 1)


def markets(
    rules: Rules,
    found: Equilibrium,
    agents: int | None,
    periods: int | None,
    replications: int | range | None,
    seed: int,
    initial: Any,
) -> Panel:
    """A panel of markets in which the equilibria ``found`` are played."""
    given = states_in(rules, initial) if isinstance(initial, pd.DataFrame) else None
    if given is not None and agents not in (None, len(given)):
        raise OptionError(f"initial has {len(given)} rows, one for each market. Drop agents=.")
    agents = agents if given is None else len(given)
    if agents is None or periods is None:
        raise OptionError("simulate needs agents=..., the number of markets, and periods=...")
    check_count("agents", agents)
    check_count("periods", periods)
    if not bool(found.converged.all()):
        failed = found._theta[~found.converged.flatten()][:1]
        raise ModelError(
            "No equilibrium was found, so there is nothing to simulate. "
            + (rules.check_finite(failed) or "Check the parameters, or give another equilibrium=.")
        )
    numbers, layout, ccp = sample_numbers(replications), rules.layout, internal(found.ccp)
    shape = (*found._batch, *(() if replications is None else (len(numbers),)), agents * periods)
    require(
        8.0 * (2 * layout.players + len(rules.markov) + 6) * math.prod(shape),
        rules.device,
        f"A panel of {math.prod(shape):,} records",
        "Simulate a range of replications at a time.",
    )
    draws, chain = Streams(seed, numbers, agents, rules.device), rules.chain
    member = torch.arange(len(ccp), device=rules.device).view(-1, 1)
    member, first = member.expand(-1, len(numbers) * agents), draws.uniform().T
    if given is not None:
        state = given.repeat(len(numbers)).expand_as(member)
    else:
        shares = first_shares(rules, initial)
        # Each member's own search, so that its draws do not depend on its place in the batch.
        edges = (long_run(ccp, chain) if shares is None else shares.expand(len(ccp), -1)).cumsum(1)
        state = torch.searchsorted(edges, first * edges[:, -1:], right=True)
    states, profiles, tables = [], [], ccp.permute(2, 0, 3, 1).flatten(1, 2)
    for _ in range(periods):
        *own, move = draws.uniform(layout.players + 1).mT
        row, profile = member * layout.states + state, torch.zeros_like(state)
        for table, uniform in zip(tables, own, strict=True):
            profile = profile * layout.choices + _drawn(table, row, uniform)
        states.append(state)
        profiles.append(profile)
        state = _drawn(chain, state // layout.profiles, move) * layout.profiles + profile
    state, profile = (torch.stack(own, 2).reshape(shape) for own in (states, profiles))
    taken = {name: own[profile] for name, own in zip(rules.players, layout.digits.T, strict=True)}
    return Panel(
        **balanced(agents, periods, rules.device),
        state=state,
        choice=taken[rules.players[0]],
        choices=taken,
        variables={n: own[state] for n, own in rules.spec.space.columns(slice(None)).items()},
        labels=rules.choices,
    )
