"""First stages for the transitions, for each sample in a batch. Differentiable in the weights.

Each estimate is made of *tables*, whose last axis holds the probabilities of one row's outcomes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchddc.data.counting import count_rises
from torchddc.data.records import EncodedPanel
from torchddc.errors import DataError, ModelError, check_name
from torchddc.estimation.first_stage.next_values import Seen, moves_in, with_survivors
from torchddc.estimation.likelihood.moves import recorded_increments, require_endings
from torchddc.model.compiled.specification import Specification
from torchddc.model.compiled.state_space import NamedSpace
from torchddc.transitions.mover import Mover
from torchddc.transitions.operators import (
    ByPeriod,
    Increments,
    Kronecker,
    Sparse,
    map_batch,
    to_mover,
)
from torchddc.transitions.sparse import SparseMover

# The first stages that estimate tables of probabilities, and all that an estimator may name.
# Each round of EM leaves the share of the error that the survivors have among all moves.
SURVIVOR_ROUNDS = 100
TABLE_STAGES = ("frequencies", "increments")
TRANSITION_STAGES = (None, *TABLE_STAGES, "parameters")


class Tally(NamedTuple):
    """The weighted moves [P, ..., J] behind a table.

    ``entry()`` gives each record's flat place in the table [P, R], or its size for no move.
    """

    counts: Tensor
    entry: Callable[[], Tensor]


class Estimate(NamedTuple):
    """An operator, or for named states each Markov matrix by name, with the batch axis [P].

    It is ``pooled`` if all rows share one distribution of increments. ``by_choice`` [A, J, P] then
    counts those after each choice, unless the panel has a column of increments.
    """

    transitions: Any
    tallies: list[Tally]
    pooled: bool = False
    by_choice: Tensor | None = None


def estimate_transitions(spec: Specification, records: EncodedPanel, method: str) -> Estimate:
    """The first stage that ``method`` names."""
    check_name("transitions first stage", method, TABLE_STAGES)
    if records.partial is not None:
        raise DataError(
            "The moves between unobserved states cannot be counted. Use transitions=None."
        )
    require_endings(spec, records)
    if spec.chains is not None:
        return _markov(spec, records, method)
    if not spec.dynamics.constant:
        raise ModelError(
            "A first stage replaces one set of constant transitions: a tensor [A, S, S], Sparse, "
            "Increments, Kronecker or ByPeriod. For a batch, a custom operator or a "
            "function of p, use transitions=None; or 'parameters' for that function's own."
        )
    if method == "increments":
        return _increments(spec, records)
    _require_moves(records.continues)
    declared = spec.dynamics.declared_mover()
    if len(declared.distinct) > 1:
        periods = [
            _frequencies(spec, declared.stage(t), records, records.period == t)
            for t in range(declared.periods or 0)
        ]
        tallies = [tally for period in periods for tally in period.tallies]
        return Estimate(ByPeriod([period.transitions for period in periods]), tallies)
    return _frequencies(spec, declared.stage(0), records, True)


def tables_of(transitions: Any) -> list[Tensor]:
    """The tables of estimated transitions, in the order of their tallies."""
    found: list[Tensor] = []

    def note(table: Tensor) -> Tensor:
        found.append(table)
        return table

    map_batch(transitions, note)
    return found


def with_tables(transitions: Any, tables: list[Tensor]) -> Any:
    """Estimated transitions with other numbers in their tables."""
    remaining = iter(tables)
    return map_batch(transitions, lambda _: next(remaining))


def mover_of(spec: Specification, operator: Any) -> Mover:
    """The mover of estimated transitions."""
    if spec.chains is not None:
        assert isinstance(spec.space, NamedSpace)
        return spec.chains.mover(spec.dynamics.template, spec.space, operator)
    mover = to_mover(operator, len(spec.choices))
    return spec.dynamics.staged(mover.to(spec.device))


def _require_moves(moves: Tensor) -> None:
    if not bool(moves.any(1).all()):
        where = f" in sample {int((~moves.any(1)).nonzero()[0])}" * (len(moves) > 1)
        raise DataError(
            f"No agent has two consecutive periods{where}, so the transitions cannot be estimated. "
            "Number the periods in steps of 1, or use the model's own with transitions=None."
        )


def _origin(template: Mover) -> tuple[Tensor, int] | None:
    """Where each choice and state starts its increment [A, S], and the number of increments.

    It is None if the transitions are not increments.
    """
    if len(template.distinct) > 1 or template.component_sizes:
        return None
    stage = template.stage(0).sparse()
    if stage.increments is not None:
        return stage.row, len(stage.index)
    weight, last = stage.weight[..., 0].expand_as(stage.index), stage.states - 1
    origin = torch.where(weight > 0, stage.index, last).amin(0)
    rise = torch.where(weight > 0, stage.index - origin, 0)
    table = weight.new_zeros(int(rise.max()) + 1, len(origin)).scatter_add_(0, rise, weight)
    capped = torch.arange(len(table), device=table.device).unsqueeze(1).minimum(last - origin)
    implied = torch.zeros_like(table).scatter_add_(
        0, capped, table[:, origin.argmin(), None].expand_as(table)
    )
    if bool((((table - implied).abs() < 1e-9) | (table.sum(0) == 0)).all()):
        return origin[stage.row], len(table)
    return None


def _rises(
    spec: Specification, records: EncodedPanel, origin: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Each record's increment [P, R], whether it shows one, and whether only a lower bound."""
    states = origin.shape[1]
    numbers = spec.space.numbers(slice(None)) % states
    state, following, moves, _ = moves_in(spec, records, numbers)
    rise = (following - origin.take(torch.add(state, records.choice, alpha=states))) * moves
    records.refuse(
        rise < 0,
        "state",
        lambda p, r: (
            f"the next state, {int(following[p, r])}, lies below where this state and "
            "choice start, which increments forbid. Correct the data, or use 'frequencies'."
        ),
    )
    return rise, moves, following == states - 1


def _count_rises(spec: Specification, records: EncodedPanel, origin: Tensor, width: int) -> Tensor:
    """The moves [A, 2, J, P] after each choice that rose by exactly, and by at least, each of
    ``width`` or more increments.
    """
    if records.countable and spec.alive is None:
        _require_moves(records.continues)
        state = records.cell if spec.space.horizon is None else records.cell % origin.shape[1]
        found = count_rises(state, records.choice, records.continues, records.weight, origin, width)
        if found is not None:
            return found
    rise, moves, censored = _rises(spec, records, origin)
    _require_moves(moves)
    width = max(width, int(rise.max()) + 1)
    kinds = 2 * width * records.choices
    kind = torch.add(rise, censored, alpha=width).add_(records.choice, alpha=2 * width)
    by_choice = records.tally(kind.masked_fill_(~moves, kinds), kinds + 1)[:-1]
    return by_choice.view(records.choices, 2, width, -1)


def _from_column(records: EncodedPanel, origin: Tensor, width: int) -> Estimate:
    """The frequencies of ``width`` or more increments, which a column records."""
    rise = recorded_increments(records, origin.shape[1])
    _require_moves(moves := rise >= 0)
    width = max(width, int(rise.max()) + 1)
    entry = rise.where(moves, width)
    counts = records.tally(entry, width + 1)[:-1].T
    shares = counts / counts.sum(1, keepdim=True)
    return Estimate(Increments(shares, origin), [Tally(counts, lambda: entry)], True)


def _product_limit(exact: Tensor, at_least: Tensor) -> Tensor:
    """The increments' probabilities [J, P], from the moves [J, P] that rose by ``exact`` amounts
    and by ``at_least`` those.
    """
    at_risk = (exact + at_least).flip(0).cumsum(0).flip(0) - at_least
    at_risk = torch.where(at_risk > 1e-12 * at_risk[0], at_risk, 0.0)
    hazard = torch.where(at_risk > 0, exact / torch.where(at_risk > 0, at_risk, 1.0), 1.0).clamp(
        max=1
    )
    survival = torch.cat([torch.ones_like(hazard[:1]), 1 - hazard[:-1]]).cumprod(0)
    return torch.cat([survival[:-1] * hazard[:-1], survival[-1:]])


def _count_survivors(
    spec: Specification, records: EncodedPanel, origin: Tensor, width: int
) -> Tensor | None:
    """The agents [2, J, P] who are known only not to have ended, or None if there are none.

    First come those who did not rise by exactly each increment, then those who rose by less.
    """
    if spec.alive is None:
        return None
    states = origin.shape[1]
    state, ending, _, lasts = moves_in(spec, records, spec.space.numbers(slice(None)) % states)
    if lasts is None:
        return None
    fatal = ending - origin.take(torch.add(state, records.choice, alpha=states))
    is_telling = lasts & (fatal >= 0) & (fatal < width)
    kind = torch.where(is_telling, fatal + width * (ending == states - 1), 2 * width)
    return records.tally(kind, 2 * width + 1)[:-1].view(2, width, -1)


def _with_surviving_rises(exact: Tensor, at_least: Tensor, survivors: Tensor) -> Tensor:
    """``_product_limit`` by EM, which shares the ``survivors`` [2, J, P] among the increments that
    they could have had.
    """
    place = torch.arange(len(exact), device=exact.device)
    allowed = torch.cat([place != place[:, None], place < place[:, None]]).to(exact.dtype)
    probabilities = torch.full_like(exact, 1 / len(exact))
    for _ in range(SURVIVOR_ROUNDS):
        chance = (allowed @ probabilities).clamp(min=1e-300)
        shared = probabilities * (allowed.T @ (survivors.flatten(0, 1) / chance))
        probabilities = _product_limit(exact + shared, at_least)
    return probabilities


def _increments(spec: Specification, records: EncodedPanel) -> Estimate:
    """Maximum likelihood. A move into the last state gives only a lower bound on its increment."""
    found = _origin(spec.dynamics.declared_mover()) or _origin(spec.dynamics.template)
    if found is None:
        raise ModelError(
            "transitions='increments' needs every row of the transitions to rise from some state "
            "by the same probabilities. Declare them as transitions.Increments, or use "
            "'frequencies'."
        )
    origin, declared = found
    if "increment" in records.outcomes:
        return _from_column(records, origin, declared)
    by_choice = _count_rises(spec, records, origin, declared)

    def entry() -> Tensor:
        rise, moves, censored = _rises(spec, records, origin)
        return torch.where(moves & ~censored, rise, by_choice.shape[2])

    exact, at_least = by_choice.sum(0)
    probabilities = _product_limit(exact, at_least)
    if (survivors := _count_survivors(spec, records, origin, len(exact))) is not None:
        probabilities = _with_surviving_rises(exact, at_least, survivors)
    return Estimate(
        Increments(probabilities.T, origin),
        [Tally(exact.T, entry)],
        True,
        by_choice.sum(1),
    )


def _shares(counts: Tensor, declared: Tensor) -> Tensor:
    """Frequencies along the last axis. A row that was never seen keeps its ``declared`` ones."""
    total = counts.sum(-1, keepdim=True)
    return torch.where(total > 0, counts / torch.where(total > 0, total, 1.0), declared)


def _factor(declared: Tensor, records: EncodedPanel, seen: Seen) -> tuple[Tensor, Tally]:
    """The frequencies [P, (A,) n, n] of one component."""
    size = declared.shape[-1]
    cells = declared.numel()
    kind = (records.choice * (cells > size**2) * size + seen.now) * size + seen.following

    def tally(counted: Tensor) -> Tensor:
        counts = records.tally(torch.where(counted, kind, cells), cells + 1)
        return counts[:-1].T.unflatten(1, declared.shape)

    counts = tally(seen.moves)
    total = counts if seen.lasts is None else with_survivors(counts, tally(seen.lasts), declared)
    return _shares(total, declared), Tally(counts, lambda: torch.where(seen.moves, kind, cells))


def _markov(spec: Specification, records: EncodedPanel, method: str) -> Estimate:
    assert spec.chains is not None and isinstance(spec.space, NamedSpace)
    if method != "frequencies":
        raise ModelError("Named states have no increments. Use transitions='frequencies'.")
    if spec.law is not None and not spec.law.states._only_matrices:
        raise ModelError(
            "Frequencies estimate Markov matrices, and this model has chances that are a function, "
            "or real-valued states. Give the chances parameters, and use transitions='parameters'."
        )
    _require_moves(records.continues)
    found, tallies = {}, []
    for name, chain in spec.chains.items():
        matrix = chain.matrix.detach().to(spec.device)
        declared = matrix.reshape(-1, *matrix.shape[-2:])
        seen = moves_in(spec, records, spec.space.codes[chain.variable].long())
        chance = declared[records.choice * (len(declared) > 1), seen.now, seen.following]
        records.refuse(
            seen.moves & (chance == 0),
            name,
            lambda p, r: (
                "its Markov matrix forbids the move that follows this record. Correct the data, or "
                "declare that move with a probability above zero, so that its states are there."
            ),
        )
        found[name], tally = _factor(matrix, records, seen)
        tallies.append(tally)
    return Estimate(found, tallies)


def _frequencies(
    spec: Specification, stage: Mover, records: EncodedPanel, when: Tensor | bool
) -> Estimate:
    states = stage.states

    def seen_in(variable: Tensor) -> Seen:
        own = moves_in(spec, records, variable)
        lasts = None if own.lasts is None else own.lasts & when
        return own._replace(moves=own.moves & when, lasts=lasts)

    number = spec.space.numbers(slice(None)) % states
    if stage.component_sizes:
        parts = zip(stage.tensors, stage.components(number), strict=True)
        found = [_factor(declared[..., 0], records, seen_in(own)) for declared, own in parts]
        return Estimate(Kronecker([table for table, _ in found]), [tally for _, tally in found])
    state, following, moves, lasts = seen_in(number)
    sparse = stage.sparse()
    source = torch.arange(sparse.row.numel(), device=state.device).view_as(sparse.row)
    known = source * states + sparse.index[:, sparse.row]
    known = known[(sparse.weight[..., 0] > 0).expand_as(sparse.index)[:, sparse.row]]
    named = moves if lasts is None else moves | lasts
    seen = torch.where(named, (records.choice * states + state) * states + following, known[0])
    keys = torch.cat([known, seen.flatten()]).unique()
    move = torch.where(moves, torch.searchsorted(keys, seen), len(keys))
    counts = records.tally(move, len(keys) + 1)[:-1]
    if lasts is not None:  # the survivors of each sample follow its moves, as further members
        avoided = torch.where(lasts, torch.searchsorted(keys, seen), len(keys))
        counts = torch.cat([counts, records.tally(avoided, len(keys) + 1)[:-1]], 1)
    source, target = keys // states, keys % states
    declared = sparse.probability(source % states, source // states, target)
    table = SparseMover.from_entries(stage, source, target, torch.cat([declared, counts], 1))
    shape, width = (stage.choices, states), len(table.index)
    numbers = table.weight.permute(2, 1, 0).unflatten(1, shape)

    def entry() -> Tensor:
        slot = torch.arange(len(keys), device=keys.device) - torch.searchsorted(source, source)
        return torch.nn.functional.pad(source * width + slot, (0, 1), value=table.index.numel())[
            move
        ]

    counts = numbers[1 : 1 + records.samples]
    survivors = numbers[1 + records.samples :]
    total = counts if lasts is None else with_survivors(counts, survivors, numbers[0])
    operator = Sparse(table.index.T.unflatten(0, shape), _shares(total, numbers[0]))
    return Estimate(operator, [Tally(counts, entry)])
