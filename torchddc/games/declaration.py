"""Check what a user declares of a game."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchddc.data.columns import plain
from torchddc.errors import ModelError, OptionError
from torchddc.games.rules import BANNING, Rules, last_name, require_game
from torchddc.model.compiled.declaration import check_listed
from torchddc.model.model import Model
from torchddc.model.parameters import check_distinct_names
from torchddc.model.shocks.logit import Logit
from torchddc.model.shocks.probit import Probit
from torchddc.model.states import Markov, States
from torchddc.numerics.tensors import as_tensor

# The arguments of Model that a game lacks, with the reason or the remedy.
NOT_IN_GAMES = {
    "horizon": "Games have an infinite horizon only.",
    "terminal": "Games have an infinite horizon only.",
    "types": "Games have no latent types. An observed kind of market can be a Markov variable "
    "whose matrix is the identity.",
    "states": "A game's state is its markov={...} variables and last period's choices.",
    "transitions": "A game's state is its markov={...} variables and last period's choices.",
    "available": f"Every choice is available in a game. {BANNING}",
    "initial": "Markets start in their long-run distribution, or where simulate's initial= says.",
    "ended": "Markets never end in a game.",
    "present_bias": "Players discount geometrically.",
    "outcomes": "Games have no outcome equations.",
    "log_wages": "Games have no wages.",
}


def refuse_single_agent_options(given: Mapping[str, Any]) -> None:
    """Say why a game takes none of ``NOT_IN_GAMES``."""
    for name in given.keys() & NOT_IN_GAMES.keys():
        raise ModelError(f"A Game takes no {name}=. {NOT_IN_GAMES[name]}")


def names_of(what: str, given: Any, least: int, example: str) -> tuple[str, ...]:
    """A list of at least so many distinct names."""
    names = tuple(given) if hasattr(given, "__iter__") and not isinstance(given, str) else ()
    if len(names) < least or not all(isinstance(name, str) and name for name in names):
        raise ModelError(f"{what}s must be a list of names, as in {example}; received {given!r}.")
    check_distinct_names(what, [plain(name) for name in names])
    check_listed(f"{what}s", given)
    return tuple(map(str, names))


def _check(game: Any) -> None:
    if not isinstance(game.shocks, Logit | Probit):
        raise ModelError(f"A game's shocks must be Logit() or Probit(), not {game.shocks!r}.")
    if isinstance(game.shocks, Probit) and len(game.choices) != 2:
        raise ModelError(
            f"Probit shocks need two choices, and the game has {len(game.choices)}. Use Logit()."
        )
    if not callable(game.utility):
        raise ModelError("A game's utility must be a function of (p, x, taken, player).")
    if callable(game.discount) or isinstance(game.discount, Mapping):
        raise ModelError("A game has one discount factor: give a number or a parameter's name.")
    if isinstance(game.discount, int | float) and game.discount >= 1:
        raise ModelError(
            f"The discount factor is {game.discount}, and a game's horizon is infinite. It must be "
            "below 1 for values to be finite."
        )
    if not isinstance(game.markov, Mapping):
        raise ModelError("markov must be a dictionary of Markov(values, matrix) by name.")
    for name, own in game.markov.items():
        if not isinstance(own, Markov) or callable(own.matrix) or own.matrix.ndim != 2:
            raise ModelError(
                f"In a game, markov[{name!r}] must be a Markov(values, matrix) with one matrix "
                "[n, n]: no choice or parameter moves it. For an autoregression, use tauchen or "
                "rouwenhorst."
            )
        if name in map(last_name, game.players):
            raise ModelError(
                f"{name!r} is a player's last choice. Give that variable another name."
            )


def rules_of(game: Any, device: torch.device | None) -> Rules:
    """The checked rules, on ``device`` if one is given."""
    _check(game)
    levels, count = math.prod(len(own.values) for own in game.markov.values()), len(game.choices)
    require_game(len(game.players), count, levels, levels, device or torch.device("cpu"))
    values = {name: own.values for name, own in game.markov.items()}
    values |= {last_name(player): torch.arange(count) for player in game.players}
    sizes = [len(own) for own in values.values()]
    codes = torch.unravel_index(torch.arange(math.prod(sizes)), sizes)
    every = {name: own[code] for (name, own), code in zip(values.items(), codes, strict=True)}
    shell = Model(
        parameters=game.parameters,
        choices=game.choices,
        states=States(initial=every, markov=game.markov),
        utility=lambda p, x: {},
        discount=game.discount,
        shocks=game.shocks,
    )
    return Rules(game.players, game.utility, shell if device is None else shell.to(device))


def checked_policy(rules: Rules, given: Any, what: str) -> Tensor:
    """Probabilities [..., N, S, A] on the game's device. A member that is all NaN passes."""
    given = getattr(given, "ccp", given)
    if hasattr(given, "equilibrium"):
        raise OptionError(f"{what} takes probabilities. For a fit, pass fit.equilibrium.")
    ccp, layout = as_tensor(given, what, rules.device).detach(), rules.layout
    shape = (layout.players, layout.states, layout.choices)
    if ccp.shape[-3:] != shape:
        raise OptionError(
            f"{what} must have the axes [..., players, S, A] = {list(shape)}; received "
            f"{list(ccp.shape)}."
        )
    failed = ccp.isnan().flatten(-3).all(-1)[..., None, None]
    bad = ~failed & (~((ccp.sum(-1) - 1).abs() <= 1e-5) | (ccp < 0).any(-1))
    if bool(bad.any()):
        *_, player, state = bad.nonzero()[0].tolist()
        raise OptionError(
            f"In {what}, the entries of player {rules.players[player]!r} in state {state} are not "
            "probabilities that sum to 1. Give one for each choice."
        )
    return ccp / ccp.sum(-1, keepdim=True)


def internal(table: Tensor) -> Tensor:
    """[..., N, S, A] as [B, A, N, S]."""
    return table.reshape(-1, *table.shape[-3:]).movedim(3, 1).contiguous()


def published(table: Tensor, batch: tuple[int, ...]) -> Tensor:
    """[B, A, N, S] as [..., N, S, A]."""
    return table.movedim(1, 3).reshape(*batch, *table.shape[2:], table.shape[1])
