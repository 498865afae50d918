"""First stages for all players' choice probabilities, differentiable in the counts."""

from typing import Any

import torch
from torch import Tensor

from torchddc.estimation.first_stage.choices import smoother
from torchddc.estimation.first_stage.gaps import PENALTY
from torchddc.estimation.first_stage.polynomial import multinomial_logit
from torchddc.games.rules import Rules
from torchddc.games.stage import Stage
from torchddc.numerics.tensors import FLOAT

# The precision of a normal prior on the pooled logit's coefficients, which keeps them finite.
PRECISION = 1e-7


def _regressors(rules: Rules) -> Tensor:
    """[N S, F]: a constant for each player, the Markov variables, the player's own last choice, and
    how many rivals took each choice last.
    """
    layout, columns = rules.layout, rules.spec.space.columns(slice(None))
    players, states, device = layout.players, layout.states, layout.device
    last = layout.digits.repeat(layout.levels, 1).T.unsqueeze(2)
    own = (last == torch.arange(1, layout.choices, device=device)).to(FLOAT)
    parts = [torch.eye(players, dtype=FLOAT, device=device).unsqueeze(1), own]
    parts += [own.sum(0) - own] * (players > 1)
    for name, variable in rules.markov.items():
        if len(variable.values) > 1:
            column = columns[name].to(FLOAT).view(1, -1, 1)
            parts.append((column - column.mean()) / column.std())
    return torch.cat([part.expand(players, states, -1) for part in parts], 2).flatten(0, 1)


def pooled_logit(rules: Rules, counts: Tensor) -> Tensor:
    """One logit for all players, as in Aguirregabiria and Mira (2007). Both are [B, A, N, S]."""
    basis, row = (
        own.to(counts.device) for own in _regressors(rules).cpu().unique(dim=0, return_inverse=True)
    )
    flat = counts.flatten(2).permute(1, 2, 0)
    pooled = flat.new_zeros(len(flat), len(basis), len(counts)).index_add(1, row, flat)
    found = multinomial_logit(basis, pooled, PRECISION).index_select(1, row)
    return found.permute(2, 0, 1).reshape(counts.shape)


def first_policy(game: Any, rules: Rules, method: Any, counts: Tensor) -> Tensor:
    """The probabilities [B, A, N, S] that the first stage ``method`` makes of ``counts``."""
    if isinstance(method, str) and method in ("auto", "logit"):
        fitted = pooled_logit(rules, counts)
        if method == "logit":
            return fitted
        # Each state's own counts take over as the sample grows, which makes this consistent.
        strength = counts.detach().sum((1, 3), keepdim=True).sqrt()
        return (counts + strength * fitted) / (counts.sum(1, keepdim=True) + strength)
    stage = smoother(method)
    assert stage is not None
    found = stage._estimate(game, rules.spec, counts.permute(1, 3, 0, 2).flatten(2))
    return found.unflatten(2, (len(counts), -1)).permute(2, 0, 3, 1).contiguous()


def penalised_choices(rules: Rules, stage: Stage, theta: Tensor, free: Tensor) -> Tensor | None:
    """The choices [A, N, S] that a penalty bans whatever the rivals do, or None if there are none.

    A penalty holds in the ``stage`` at ``theta`` [1, K], and also with the ``free`` parameters at
    zero. So it cannot be the effect of a wild start.
    """

    def far_behind(payoffs: Tensor) -> Tensor:
        return (payoffs.amax(3, keepdim=True) - payoffs > PENALTY).all(4)[0]

    if not bool((banned := far_behind(stage.payoffs)).any()):
        return None
    banned &= far_behind(rules.utility(torch.where(free, rules.zero, theta)) / rules.scale(theta))
    layout = rules.layout
    row = layout.place // (layout.states // layout.rows)
    return banned.permute(2, 0, 1).gather(2, row.expand(layout.choices, -1, -1))


def without_choices(ccp: Tensor, banned: Tensor) -> Tensor:
    """``ccp`` [B, A, N, S] with no chance of the ``banned`` choices."""
    return (ccp / ccp.masked_fill(banned, 0.0).sum(1, keepdim=True)).masked_fill(banned, 0.0)
