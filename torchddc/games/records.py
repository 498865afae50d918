"""Check a panel of markets against a game, and count each player's choices."""

import dataclasses
import functools
from collections.abc import Mapping

import torch
from torch import Tensor

from torchddc.data.columns import plain
from torchddc.data.encoding import choice_numbers, encode
from torchddc.data.panel import Panel, describe
from torchddc.data.players import of_column
from torchddc.data.records import EncodedPanel
from torchddc.errors import DataError, DataWarning, OptionError, unknown, warn
from torchddc.games.layout import Layout
from torchddc.games.rules import Rules, last_name
from torchddc.numerics.tensors import FLOAT


def _check_columns(rules: Rules, panel: Panel) -> None:
    if not isinstance(panel, Panel):
        raise OptionError(
            f"The data must be a Panel, not {type(panel).__name__}. Use Panel.from_frame or "
            "read_panel."
        )
    example = "choice={" + ", ".join(f"{name!r}: column" for name in rules.players) + "}"
    for name in panel.choices:
        if name not in rules.players:
            raise DataError(f"In the panel's choices: {unknown('player', name, rules.players)}")
    if missing := [name for name in rules.players if name not in panel.choices]:
        raise DataError(
            f"The panel lacks the choices of the player {missing[0]!r}. Read it with one row for "
            f"each market and period, and {example}."
        )
    if panel.unobserved:
        raise DataError("A game's states must all be observed. Drop unobserved=.")


def _with_last_choices(panel: Panel, taken: Mapping[str, Tensor]) -> Panel:
    """The panel with more variables: what was ``taken`` [P, R] in the period before. The records
    that have no such period get the weight 0.
    """
    present = torch.ones_like(panel.choice, dtype=torch.bool)
    present = present if panel.weight is None else panel.weight > 0
    same_market = panel.agent.roll(1) == panel.agent
    known = present & present.roll(1, -1) & same_market & (panel.period.roll(1) + 1 == panel.period)
    names = ", ".join(taken)
    if not bool(known.any(-1).all()):
        raise DataError(
            f"The panel lacks the state variables {names}, and no market has two consecutive "
            "periods from which to derive them. Name their columns in state=, or number the "
            "periods in steps of 1."
        )
    markets = (panel.sum_by_agent(present.to(FLOAT)) > 0).sum()
    if gaps := int((present & ~known).sum() - markets):
        warn(
            f"{gaps:,} records follow a gap in their market's periods, so {names} cannot be "
            "derived, and they are left out. If you know those choices, name their columns in "
            "state=.",
            DataWarning,
        )
    lasts = {name: own.roll(1, 1).view_as(known) for name, own in taken.items()}
    return dataclasses.replace(
        panel,
        variables={**panel.variables, **lasts},
        weight=known.to(FLOAT) * (1 if panel.weight is None else panel.weight),
    )


def encode_markets(rules: Rules, panel: Panel, presumed: str | None) -> EncodedPanel:
    """The records, whose ``choice`` is the number of the profile."""
    _check_columns(rules, panel)
    panel, spec, layout = panel.to(rules.device), rules.spec, rules.layout
    length = len(panel.agent)
    weight = None if panel.weight is None else panel.weight.reshape(-1, length)

    def numbers(name: str, values: Tensor) -> Tensor:
        """A column of choices [P, R] as places in the game's list."""
        own, flat = of_column(panel, name, values), values.reshape(-1, length)
        where = functools.partial(describe, own)
        present = None if weight is None else weight > 0
        raw = EncodedPanel(
            1, layout.choices, panel.agent, panel.period, flat, flat, weight, present, {}, where
        )
        return choice_numbers(spec, own, raw)

    lasts = {plain(last_name(player)) for player in rules.players}
    variables = {
        name: numbers(name, own).view(own.shape) if plain(name) in lasts else own
        for name, own in panel.variables.items()
    }
    first = dataclasses.replace(
        of_column(panel, "", torch.zeros_like(panel.choice)), variables=variables, outcomes={}
    )
    first = dataclasses.replace(first, _source={**first._source, "observed": False})
    taken = {last_name(player): numbers(player, panel.choices[player]) for player in rules.players}
    missing = {name: own for name, own in taken.items() if plain(name) not in map(plain, variables)}
    if missing and (panel.state is None or set(variables) - {"state"}):  # not states by number
        first = _with_last_choices(first, missing)
    records = encode(spec, first, presumed)
    profile = functools.reduce(lambda leading, own: leading * layout.choices + own, taken.values())
    records = dataclasses.replace(records, choice=profile, choices=layout.profiles)
    if bool(records.continues.any()):
        _check_moves(rules, records)
    return records


def _check_moves(rules: Rules, records: EncodedPanel) -> None:
    """Refuse last choices that contradict the record before. Warn of impossible Markov moves."""
    layout, follows = rules.layout, records.continues.roll(1, 1)
    last, before = records.cell % layout.profiles, records.choice.roll(1, 1)
    wrong = follows & (last != before)
    if bool(wrong.any()):
        said, taken = layout.digits[last], layout.digits[before]
        i = int((wrong.unsqueeze(2) & (said != taken)).nonzero()[0, 2])
        records.refuse(
            wrong & (said != taken)[..., i],
            last_name(rules.players[i]),
            lambda p, r: (
                f"the last choice of {rules.players[i]!r} is {rules.choices[int(said[p, r, i])]}, "
                f"but the record of the period before has {rules.choices[int(taken[p, r, i])]}. "
                "Correct one of them."
            ),
        )
    level = records.cell // layout.profiles
    if bool((barred := follows & (rules.chain[level.roll(1, 1), level] == 0)).any()):
        sample, record = barred.nonzero()[0].tolist()
        warn(
            f"{records.describe(sample, record, ', '.join(rules.markov))}: the Markov matrix gives "
            f"no chance to this move, of which the data have {int(barred.sum()):,}. Check the "
            "matrix and the records.",
            DataWarning,
        )


def slots(layout: Layout, records: EncodedPanel, player: int) -> Tensor:
    """Each record's place [P, R] in an array [A, N, S], for one player's choice."""
    offset = (layout.digits[:, player] * layout.players + player) * layout.states
    return offset[records.choice] + records.cell


def counts_of(layout: Layout, records: EncodedPanel) -> Tensor:
    """The weighted number of records [P, A, N, S] in which each player takes each choice."""
    shape = (records.samples, layout.choices, layout.players, layout.states)
    found = torch.zeros(shape, dtype=FLOAT, device=layout.device).flatten(1)
    amounts = found.new_ones(1, 1) if records.weight is None else records.weight
    for player in range(layout.players):
        place = slots(layout, records, player).expand(records.samples, -1)
        found = found.scatter_add(1, place, amounts.expand_as(place))
    return found.view(shape)


def at_records(layout: Layout, records: EncodedPanel, table: Tensor) -> Tensor:
    """Each record's weighted sum [B, R, C] over the players of ``table`` [B, C, A, N, S]."""
    flat = table.flatten(2)
    places = (slots(layout, records, i).unsqueeze(1) for i in range(layout.players))
    found = sum(flat.gather(2, own.expand(*flat.shape[:2], -1)) for own in places)
    assert isinstance(found, Tensor)
    if records.weight is None:
        return found.mT
    weight = records.weight.unsqueeze(2)
    return torch.where(weight > 0, found.mT, 0.0) * weight
