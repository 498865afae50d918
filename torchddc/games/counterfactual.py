"""Counterfactuals and elasticities along the branch of the fitted equilibrium."""

import math
from collections.abc import Mapping
from typing import Any, cast

import torch
from torch import Tensor

from torchddc.analysis.band import Band, band_of_draws, review_bounds, warn_of_lost_draws
from torchddc.analysis.elasticities import elasticities
from torchddc.analysis.fitted import Fitted
from torchddc.analysis.new_parameters import changed_parameters, review_parameters
from torchddc.analysis.outcomes import as_outcomes
from torchddc.analysis.scenarios import counterfactual
from torchddc.analysis.state_means import tabulated
from torchddc.errors import (
    ConvergenceWarning,
    ModelError,
    OptionError,
    check_count,
    check_name,
    warn,
)
from torchddc.games.following import follow
from torchddc.games.game import Game, rules_in
from torchddc.games.newton import Root
from torchddc.games.outcomes import MEANS, GameCounterfactual, outcomes_at
from torchddc.games.rules import BANNING, Rules
from torchddc.games.simulate import first_shares
from torchddc.games.solution import Equilibrium, solve_game
from torchddc.numerics.derivatives import gradient
from torchddc.numerics.entry import variant
from torchddc.numerics.memory import chunk_length, in_chunks, require
from torchddc.numerics.progress import FEWER_DRAWS
from torchddc.numerics.tensors import flatten_batch

LOST = "parameter draws lie beyond the end of the equilibrium's branch"


def played(fitted: Fitted) -> Equilibrium:
    """The equilibria of a fit, or those that a game selects at plain parameters."""
    game = cast(Game, fitted.model)
    found = solve_game(rules_in(game), fitted.theta, game.equilibrium)
    if not found._batch and not bool(found.converged):
        raise ModelError(
            "There is no equilibrium to start from. Estimate by EPL(), which ends at one; or pick "
            "one of game.equilibria(theta), and pass game.replace(equilibrium=...) with parameters."
        )
    return found


def _single(fitted: Fitted) -> Equilibrium:
    found = played(fitted.single())
    if found._batch:
        raise OptionError("This takes one equilibrium. Give the game one, without batch axes.")
    return found


def _followed(known: Equilibrium, rules: Rules, theta: Tensor) -> tuple[Equilibrium, Tensor]:
    """The equilibria of ``rules`` at ``theta`` [..., K] on the branches of the ``known`` ones,
    whose batch broadcasts to that. Also the share [...] of the way that each branch reaches.
    """
    batch, layout = tuple(theta.shape[:-1]), known._rules.layout.joined(rules.layout)
    places = torch.arange(len(known._theta), device=rules.device).view(known._batch)
    flat, source = theta.reshape(-1, theta.shape[-1]), flatten_batch(places, 0, batch)

    def work(begin: int, end: int) -> tuple[Tensor, Tensor]:
        own = source[begin:end]
        before = known._rules.stage(known._theta[own], layout)
        return follow(before, rules.stage(flat[begin:end], layout), known._root.values[own])

    size = known._rules.member_bytes() + rules.member_bytes()
    chunks = in_chunks(work, len(flat), chunk_length(size, rules.device), "draw", FEWER_DRAWS)
    values, reached = (torch.cat(parts) for parts in zip(*chunks, strict=True))
    root = Root(values, 0 * reached, torch.zeros_like(source))
    return Equilibrium(rules, flat, batch, root), reached.view(batch)


def _changed_game(game: Game, changes: Any) -> tuple[Rules, Any]:
    """The changed rules, and the start of the equilibrium that ``changes`` name, if they do."""
    if not isinstance(changes, Mapping | Game | None):
        raise OptionError("changes must be a dictionary of Game's arguments, or a Game.")
    start = changes.get("equilibrium") if isinstance(changes, Mapping) else None
    if isinstance(changes, Mapping) and changes:
        changes = game.replace(**{**changes, "equilibrium": None})
    old, new = rules_in(game), rules_in((changes or game).to(game.device))

    def outline(rules: Rules) -> Any:
        sizes = [(name, len(own.values)) for name, own in rules.markov.items()]
        return rules.players, rules.choices, sizes, type(rules.shocks)

    if outline(old) != outline(new):
        raise OptionError(
            "The equilibrium can be followed only to a game with the same players, choices, states "
            f"and family of shocks. {BANNING}"
        )
    for name, chain in old.markov.items():
        if not torch.equal(chain.values.argsort(), new.markov[name].values.argsort()):
            raise OptionError(
                f"The changed game lists the values of {name!r} in another order, so its states "
                "are not the baseline's. List them, and the matrix, in the baseline's order."
            )
    return new, start


def _outcomes(found: Equilibrium, start: Tensor | None, *options: Any) -> dict[str, Tensor]:
    """``outcomes_at`` for any batch, to which ``start`` [..., S] broadcasts."""
    rules, count = found._rules, len(found._theta)
    flat = Equilibrium(rules, found._theta, (count,), found._root)
    length = chunk_length(rules.member_bytes(), rules.device)
    starts = None if start is None else flatten_batch(start, 1, found._batch)

    def work(begin: int, end: int) -> dict[str, Tensor]:
        return outcomes_at(flat[begin:end], None if starts is None else starts[begin:end], *options)

    chunks = list(in_chunks(work, count, length))
    return {n: torch.cat([own[n] for own in chunks]).unflatten(0, found._batch) for n in chunks[0]}


def _warn_of_ends(reached: Tensor) -> None:
    if bool((ended := reached < 1).any()):
        which = f" in {int(ended.sum())} of {ended.numel()} scenarios, first" * (ended.ndim > 0)
        warn(
            f"The equilibrium's branch ends{which} {float(reached.min()):.1%} of the way to the "
            "changed game, so the model does not say what is played there, and the results are "
            "NaN. List that game's equilibria with game.equilibria, and name one as "
            "changes={'equilibrium': ...}.",
            ConvergenceWarning,
        )


@variant(counterfactual, Game)
@torch.no_grad()
def _counterfactual(
    model: Any,
    theta: Any,
    *,
    parameters: Any = None,
    changes: Any = None,
    means: Any = None,
    initial: Any = None,
    periods: int | None = None,
    by_state: bool = True,
    draws: Any = 512,
    level: float = 0.95,
    seed: int = 0,
) -> GameCounterfactual:
    if periods is not None:
        check_count("periods", periods)
    fitted = Fitted(model, theta)
    known, points = _single(fitted), fitted.draws(draws, seed).theta
    rules, (other, named) = known._rules, _changed_game(cast(Game, fitted.model), changes)
    targets, given = changed_parameters(rules.spec, other.spec, points, parameters)
    start = first_shares(rules, initial)
    remarks = review_parameters(rules.spec, other.spec, points[0], given, changes)
    of_states = [tabulated(own.spec, means, MEANS) for own in (rules, other)]
    numbers = (
        4 * rules.layout.players * rules.layout.choices + (periods or 0)
    ) * rules.layout.states
    size = 24.0 * math.prod(targets.shape[:-1]) * numbers
    require(size, rules.device, "The counterfactual's bands", "Use fewer draws or scenarios.")
    first = targets[0].reshape(-1, targets.shape[-1])
    if not bool((other.stage(first).total(known.value[None]).isfinite()).all()):
        cause = other.check_finite(first) or "Check the new parameters' values."
        raise ModelError(f"The game is not defined in one of the scenarios. {cause}")
    for point in first.split(1):
        other.check_penalties(point)

    baseline = _followed(known, rules, points)[0]
    if named is None:
        changed, reached = _followed(
            baseline[(slice(None), *[None] * (targets.ndim - 2))], other, targets
        )
    else:
        selected = solve_game(other, targets[0], named)
        if selected._batch != tuple(targets.shape[1:-1]) or not bool(selected.converged.all()):
            raise OptionError(
                "changes['equilibrium'] must lead to one equilibrium in each scenario."
            )
        changed, reached = _followed(selected, other, targets)
    _warn_of_ends(reached[0])
    lost = (reached[1:] < 1) & (reached[0] == 1)
    warn_of_lost_draws(
        lost.reshape(len(lost), reached[0].numel()).any(1) | ~baseline.converged[1:], LOST
    )

    before = _outcomes(baseline, start, periods, by_state, of_states[0])
    index = (slice(None), *[None] * (targets.ndim - 2))
    after = _outcomes(changed, before.pop("start")[index], periods, by_state, of_states[1])
    del after["start"]
    # No band stands around an estimate that does not exist.
    after = {name: own + 0 * own[:1] for name, own in after.items()}
    gaps = {name: after[name] - own[index] for name, own in before.items()}
    even = isinstance(draws, int)
    welfare = [tables["welfare"] for tables in (before, after, gaps)]
    remarks += review_bounds(rules.parameters, points, welfare, level, even)
    old, new, difference = (
        as_outcomes(
            {n: band_of_draws(t[0], t[1:], level, even) for n, t in own.items()},
            rules.choices,
            rules.players,
        )
        for own in (before, after, gaps)
    )
    origin = "the baseline's long-run distribution" if start is None else "the initial states"
    basis = f"Shares and means are those of the long run. Welfare is from {origin}."
    return GameCounterfactual(
        rules.choices,
        old,
        new,
        difference,
        _basis=basis,
        remarks=tuple(remarks),
        players=rules.players,
        reached=reached[0],
    )


@variant(elasticities, Game)
def _elasticities(
    model: Any,
    theta: Any,
    *,
    of: str = "shares",
    draws: Any = 512,
    level: float = 0.95,
    seed: int = 0,
) -> Band:
    check_name("quantity", of, ("shares", "welfare"))
    fitted = Fitted(model, theta)
    with torch.no_grad():
        known, points = _single(fitted), fitted.draws(draws, seed).theta
        rules, start = known._rules, _followed(known, known._rules, points)[0].ccp

    def work(begin: int, end: int) -> Tensor:
        with torch.enable_grad():
            point = points[begin:end].clone().requires_grad_()
            solved = solve_game(rules, point, start[begin:end])
            found = outcomes_at(solved, None, None, False, {})[of]
            rows = [gradient(row, point) * point / row.unsqueeze(1) for row in found.flatten(1).T]
            return torch.stack(rows, 1).detach().view(*found.shape, -1)

    length = chunk_length(3 * rules.member_bytes() + 40.0 * rules.layout.states**2, rules.device)
    found = torch.cat(list(in_chunks(work, len(points), length, "draw", FEWER_DRAWS)))
    warn_of_lost_draws(found[1:].flatten(1).isnan().all(1), LOST)
    even = isinstance(draws, int)
    review_bounds(rules.parameters, points, [found], level, even)
    band = band_of_draws(found[0], found[1:], level, even)
    choices = [("choice", rules.choices)] * (of == "shares")
    return band._labelled(
        ("player", rules.players), *choices, ("parameter", rules.parameters.names)
    )
