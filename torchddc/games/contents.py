"""What each part of a game's fingerprint holds, and of the signature in an old fit."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchddc.estimation.results.old_signature import comparable_arrays
from torchddc.games.game import Game, rules_in
from torchddc.games.rules import Rules
from torchddc.model.contents import contents_of, where_defined
from torchddc.model.probes import Probes
from torchddc.numerics.entry import variant


def _utility(rules: Rules, point: Tensor) -> Iterator[Tensor]:
    yield rules.utility(point.to(rules.device).unsqueeze(0))


@variant(contents_of, Game)
def _contents_of(model: Game, probes: Probes) -> dict[str, Any]:
    rules = rules_in(model)
    tables = [where_defined(_utility(rules, point)) for point in probes.points]
    return contents_of(rules.shell, probes) | {
        "players": rules.players,
        "utility": (rules.layout.order, tables),
        "equilibrium": model.equilibrium,
    }


@variant(comparable_arrays, Game)
def _comparable_arrays(model: Game, point: Tensor, transitions: bool) -> dict[str, Tensor]:
    rules = rules_in(model)
    theta = point.to(model.device).unsqueeze(0)
    return {
        "states": torch.tensor([rules.layout.states, rules.layout.players]),
        "utility": rules.utility(theta),
        "discount factor": rules.discount(theta),
        "shocks": rules.scale(theta) + rules.choosing.shocks.mean,
        "transitions": rules.chain,
    }
