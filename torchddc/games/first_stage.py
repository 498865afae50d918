"""First stages for all players' choice probabilities, differentiable in the counts."""

from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchddc.estimation.first_stage.choices import smoother
from torchddc.estimation.first_stage.gaps import PENALTY
from torchddc.estimation.first_stage.polynomial import multinomial_logit
from torchddc.games.layout import Layout, by_member, largest
from torchddc.games.rules import Rules
from torchddc.games.stage import Stage
from torchddc.numerics.draws import STARTS, generator
from torchddc.numerics.tensors import FLOAT

# The precision of a normal prior on the pooled logit's coefficients, which keeps them finite.
PRECISION = 1e-7
# For each pair of varied first stages in turn: the standard deviation of the shifts in its log
# probabilities, and whether those are added to the first stage's own or take their place.
SPREADS = (0.2, 1.0, 0.1, 0.2, 1.0, 0.1, 0.4, 0.4)
ARE_ADDED = (True, False, True, True, False, True, True, True)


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


class Variation(NamedTuple):
    """Ways to vary a first stage P: the n-th is in proportion to P^keep[n] exp(shift[n]).

    Attributes:
        keep: [n]. The first way changes nothing.
        shift: [n, A, N, S], or [n, ..., A, N, S] with the axes of a batch.
        max_steps: The most steps from the varied ones, if not the estimator's own limit.
    """

    keep: Tensor
    shift: Tensor
    max_steps: int | None

    @classmethod
    def towards(cls, equilibrium: Tensor, max_steps: int) -> Self:
        """The first stage itself, and in its place the ``equilibrium`` [..., N, S, A]."""
        logs = equilibrium.movedim(-1, -3).clamp(min=1e-300).log()
        return cls(logs.new_tensor([1.0, 0.0]), torch.stack([0 * logs, logs]), max_steps)


def varied(ccp: Tensor, keep: Tensor, shift: Tensor) -> Tensor:
    """``ccp`` [B, A, N, S] under each member's row of a ``Variation``."""
    logs = torch.xlogy(by_member(keep, ccp), ccp) + shift
    is_unchanged = (keep == 1) & (largest(shift) == 0)
    return torch.where(by_member(is_unchanged, ccp), ccp, logs.softmax(1))


def drawn_variations(layout: Layout, count: int, max_steps: int | None) -> Variation:
    """So many ways to vary a first stage, which are always the same.

    They come in opposite pairs, since merging equilibria lie on both sides of it. With many states
    independent shifts average out, so every other pair leans each player one way in all states.
    """
    pairs = count // 2
    shape = (pairs, layout.choices, layout.players, layout.states)
    normal = generator(0, STARTS).normal(size=shape)
    normal[1::2] = normal[1::2] / 2 + normal[1::2, ..., :1]
    shift = np.resize(SPREADS, pairs).reshape(-1, 1, 1, 1) * normal
    shift = np.stack([shift, -shift], 1).reshape(-1, *shape[1:])
    keep = np.resize(ARE_ADDED, pairs).repeat(2)
    # The first way changes nothing.
    shift = np.insert(shift, 0, 0.0, axis=0)
    keep = np.insert(keep, 0, True)
    return Variation(
        torch.from_numpy(keep[:count]).to(layout.device, FLOAT),
        torch.from_numpy(shift[:count]).to(layout.device, FLOAT),
        max_steps,
    )
