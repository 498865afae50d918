"""The moves between states that a panel shows, and their likelihood.

A move is counted only between consecutive periods of one agent. If the panel has an outcome called
``increment`` and the transitions are increments, that column is used instead. A record that
is flagged as ``ended`` is followed by a move to any of the states that have ended, and one
that is known to survive by a move to any of the others.
"""

import functools
import itertools
import math
import weakref
from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor

from torchddc.data.endings import risk_of_ending
from torchddc.data.records import EncodedPanel
from torchddc.errors import DataError, DataWarning, warn
from torchddc.estimation.likelihood.move_list import (
    END,
    SURVIVAL,
    MoveList,
    move_keys,
    possible_logs,
)
from torchddc.model.compiled.dynamics import Dynamics
from torchddc.model.compiled.specification import Specification
from torchddc.model.compiled.state_space import nearest_code
from torchddc.model.parameters import named_variables
from torchddc.numerics.columns import any_true, true_places
from torchddc.numerics.distinct import distinct
from torchddc.numerics.tensors import spread
from torchddc.transitions.mover import Mover


def recorded_increments(records: EncodedPanel, most: int) -> Tensor:
    """The ``increment`` column [P, R] as whole numbers below ``most``, with -1 where missing."""
    given = records.outcomes["increment"]
    missing, whole = given.isnan(), given.clamp(0, most - 1).floor()
    records.refuse(
        (whole != given) ^ missing,
        "increment",
        lambda p, r: (
            f"{given[p, r].item():g} is not an increment from 0 to {most - 1}. Correct it, "
            "or give the model more increments."
        ),
    )
    missing = missing if records.present is None else missing | ~records.present
    return whole.masked_fill(missing, -1).long()


class _Listed(NamedTuple):
    """The ``keys`` [Q] of the distinct moves, and each record's ``kind`` [P, R], or Q for none.

    Unless the keys are recorded increments, ``moves`` gives their probabilities.
    """

    keys: Tensor
    kind: Tensor
    moves: MoveList | None


def _list_moves(spec: Specification, records: EncodedPanel) -> _Listed:
    increments = spec.dynamics.template.increments
    are_increments = "increment" in records.outcomes and increments is not None
    beyond = move_keys(records.choices * records.cells, 0, records.cells)
    if are_increments and increments is not None:
        key = recorded_increments(records, len(increments))
        beyond = len(increments)
        key = key.masked_fill_(key < 0, beyond)
    else:
        # Few records have no next one, so those are amended afterwards.
        key = move_keys(records.slot, records.cell.roll(-1, 1), records.cells)
        stops = ~records.continues
        key = key.expand(max(len(key), len(stops)), -1).contiguous()
        places = true_places(stops.expand_as(key).flatten())

        def at_stops(column: Tensor) -> Tensor:
            return column.expand_as(key).take(places)

        last_keys = torch.full_like(places, beyond)
        if spec.alive is not None:
            first = move_keys(at_stops(records.slot), records.cells, records.cells)
            last_keys = torch.where(at_stops(records.ends), first + END, last_keys)
            last_keys = torch.where(at_stops(records.survives), first + SURVIVAL, last_keys)
        key.view(-1).index_copy_(0, places, last_keys)
    keys, kind = distinct(key)
    keys = keys[keys < beyond]
    return _Listed(keys, kind, None if are_increments else MoveList(spec, keys))


# The moves of some records are listed once, for the transitions that they were listed with.
_LISTED: weakref.WeakKeyDictionary[EncodedPanel, tuple[Dynamics, _Listed]] = (
    weakref.WeakKeyDictionary()
)


class Moves:
    """The Q distinct moves in some records. ``kind`` [P, R] gives each record's, or Q for none.

    Their probabilities come from a ``mover`` with B members, at the parameters ``theta`` [B, K0].
    """

    listed: MoveList | None = None  # unless they are increments, or have real values

    def __init__(self, spec: Specification, records: EncodedPanel) -> None:
        self.spec = spec
        self._records = records
        if records not in _LISTED or _LISTED[records][0] is not spec.dynamics:
            _LISTED[records] = spec.dynamics, _list_moves(spec, records)
        self._keys, self.kind, self.listed = _LISTED[records][1]
        self._recorded = self.listed is None
        self.count = len(self._keys)

    def select(self, samples: Tensor) -> "Moves":
        """What gives the probabilities for some of the samples."""
        return self

    def probability(self, mover: Mover) -> Tensor:
        """The probability [Q, B] of each move."""
        if self.listed is not None:
            return self.listed.probability(mover)
        assert mover.increments is not None
        return mover.increments.index_select(0, self._keys)

    def log_probability(self, mover: Mover, theta: Tensor) -> Tensor:
        """The logarithms [Q, B]."""
        return possible_logs(self.probability(mover))

    def table(self, mover: Mover, theta: Tensor) -> Tensor:
        """``log_probability``, with a last row of zeros for the records that no move follows."""
        return torch.nn.functional.pad(self.log_probability(mover, theta), (0, 0, 0, 1))

    def counts(self) -> Tensor:
        """The weighted number [Q, P] of each move."""
        return self._records.tally(self.kind, self.count + 1)[:-1]

    def _forbidden(self) -> Tensor | None:
        """Which records [P, R] are followed by a move that cannot happen; None if none is."""
        if self.listed is not None:
            possible = self.listed.is_possible
        else:
            possible = (self.probability(self.spec.dynamics.possible).detach() > 0).any(-1)
        if bool(possible.all()):
            return None
        return torch.cat([~possible, possible.new_zeros(1)])[self.kind]

    def check(self) -> None:
        """Refuse a move that has probability zero under the declared transitions."""
        self.check_certain_ends()
        if (forbidden := self._forbidden()) is not None:
            self._records.refuse(
                forbidden,
                "increment" if self._recorded else "state",
                lambda p, r: (
                    "the model's transitions forbid the move that follows this record. "
                    + self._remedy(p, r)
                ),
            )

    def _remedy(self, sample: int, record: int) -> str:
        """What would allow the forbidden move after this record."""
        spec, records = self.spec, self._records
        if spec.law is None:
            if spec.dynamics.parametric or self._recorded:
                return "Correct the data or the transitions."
            return (
                "Correct the data or the transitions, or estimate these with "
                "transitions='frequencies'."
            )
        if bool(records.ends.expand_as(records.cell)[sample, record]):
            return "It is flagged as ended, which the model does not allow there. Correct either."
        variables = records.variables(spec.space)
        now = {name: column[sample, record, None] for name, column in variables.items()}
        expected = now | spec.law.moved(now, records.choice[sample, record, None])
        for name in spec.space.names:
            following = float(variables[name][sample, record + 1])
            if name not in spec.law.levels and following != float(expected[name]):
                return (
                    f"{name!r} goes from {float(now[name]):g} to {following:g} in the data, and to "
                    f"{float(expected[name]):g} in the model. Correct the data or move; or, if it "
                    "changes by chance, make it a Markov variable that allows that move."
                )
        return (
            "Correct the data, or give that move a chance above zero in the Markov variables "
            f"({', '.join(spec.law.states.markov)})."
        )

    def check_certain_ends(self) -> None:
        """Refuse records after a choice that ends the agent for certain, as adopting may."""
        spec, records = self.spec, self._records
        if spec.alive is None:
            return
        forbidden = self._forbidden()
        doubtful = records.before_gap if forbidden is None else records.before_gap | forbidden
        if any_true(doubtful):
            records.refuse(
                doubtful & risk_of_ending(spec, records).certain & ~records.is_last,
                "choice",
                lambda p, r: (
                    "this choice ends the agent, who has later records. Drop the rows after it."
                ),
            )


class RealValuedMoves(Moves):
    """With real-valued states, each record has a move of its own.

    Its likelihood is the product of each AR1's density and each Markov variable's chance, at the
    record's own values. The variables ``without`` are left out.
    """

    def __init__(
        self, spec: Specification, records: EncodedPanel, without: Collection[str] = ()
    ) -> None:
        self._without = without
        self.spec, self._records, self._recorded, self.count = spec, records, False, records.rows
        self._ends = records.ends & (spec.alive is not None)
        self._survives = records.survives & (spec.alive is not None)
        row = torch.arange(self.count, device=spec.device)
        self.kind = torch.where(records.continues | self._ends | self._survives, row, self.count)

    def select(self, samples: Tensor) -> "Moves":
        return RealValuedMoves(self.spec, self._records.select(samples), self._without)

    def log_probability(self, mover: Mover, theta: Tensor) -> Tensor:
        spec, records, members = self.spec, self._records, len(theta)
        assert records.points is not None and spec.law is not None
        points = records.points.spread(members)

        choice, continues = spread(records.choice, members), spread(records.continues, members)
        total, tables = theta.new_zeros(members, self.count), {}
        for name in spec.law.states.markov:
            if name in self._without:
                continue
            table = tables[name] = spec.dynamics.next_value(name, theta, points.values, choice)
            following = points.values[name].roll(-1, 1)
            if name in spec.space.real:
                mean, sd = table.unbind(2)
                logs = -((following - mean) / sd).square() / 2 - (sd * math.sqrt(2 * math.pi)).log()
            else:
                code = nearest_code(following, spec.law.levels[name])[0].expand(members, -1)
                logs = table.gather(2, code.unsqueeze(2)).squeeze(2).where(continues, 1.0).log()
            total = total + logs.where(continues, 0.0)
        if not bool((self._ends | self._survives).any()):
            return total.T
        ending = torch.zeros_like(total)
        for places, ended in self._endings:
            chance = math.prod(tables[name][..., place] for name, place in places.items())
            ending = ending + spread(ended, members) * chance
        chance = ending.where(spread(self._ends, members), 1.0)
        chance = (1 - ending).where(spread(self._survives, members), chance)
        return (total + chance.log()).T

    @functools.cached_property
    def _after(self) -> dict[str, Tensor]:
        """Each variable [P, R] after the record's choice, but for random moves."""
        law, points = self.spec.law, self._records.points
        assert law is not None and points is not None
        after = points.values | law.moved(points.values, self._records.choice)
        return after | ({"period": after["period"] + 1} if "period" in after else {})

    @functools.cached_property
    def _endings(self) -> list[tuple[dict[str, int], Tensor]]:
        """For each combination of the next values that ``ended`` reads, who [P, R] would end."""
        law, shape = self.spec.law, self._records.cell.shape
        assert law is not None
        after = {name: own.flatten().cpu() for name, own in self._after.items()}
        law.ends(x := named_variables(after).copied())
        names, found = sorted(x.seen & set(law.states.markov)), []
        for places in itertools.product(*(range(len(law.levels[name])) for name in names)):
            own = dict(zip(names, places, strict=True))
            values = {n: torch.full_like(after[n], law.levels[n][i].item()) for n, i in own.items()}
            alive = law.alive(named_variables(after | values), shape.numel())
            found.append((own, (~alive).reshape(shape).to(self.spec.device)))
        return found

    def _forbidden(self) -> Tensor | None:
        spec, records = self.spec, self._records
        assert spec.law is not None and records.points is not None
        possible = torch.ones_like(records.continues)
        # An AR1 can go anywhere.
        if spec.alive is not None or set(spec.law.states.markov) - set(spec.space.real):
            theta = spec.probes[:1].expand(records.samples, -1)
            possible = ~self.log_probability(spec.dynamics.possible, theta).T.isneginf()
        for name in set(spec.space.names) - set(spec.law.levels):
            as_set = self._after[name] == records.points.values[name].roll(-1, 1)
            possible = possible & (as_set | ~records.continues)
        return ~possible if any_true(~possible) else None


def moves_of(spec: Specification, records: EncodedPanel) -> Moves:
    """The moves in some records."""
    return (Moves if records.points is None else RealValuedMoves)(spec, records)


def require_endings(spec: Specification, records: EncodedPanel) -> None:
    """Refuse to estimate transitions from those who remain, if ending is a matter of chance."""
    if spec.alive is None or "ended" in records.outcomes:
        return
    records.refuse(
        risk_of_ending(spec, records).by_chance,
        "state",
        lambda p, r: (
            "the agent may end by chance after this record, and the panel does not say who ended, "
            "so the transitions cannot be estimated. Read it with outcomes={'ended': column}, "
            "which is 1 on the last record of each agent who did."
        ),
    )


def warn_of_forbidden_moves(spec: Specification, records: EncodedPanel) -> None:
    """Report impossible moves, which the likelihood of choices alone does not need."""
    if records.partial is not None:
        return
    if (spec.dynamics.parametric and spec.law is None) or spec.dynamics.template.opaque:
        return
    try:
        moves_of(spec, records).check()
    except DataError as error:
        if spec.alive is not None:  # records after the end spoil the choices' likelihood too
            moves_of(spec, records).check_certain_ends()
        warn(str(error), DataWarning)
