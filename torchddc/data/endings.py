"""What a panel says about who ended, and who did not.

The chance of ending is estimated rightly only if a survival counts wherever an end would have
counted. Between records of consecutive periods that is plain. Elsewhere it rests on the outcome
``ended``, which is brought here to three values: 1 if the agent had ended by the next period, 0 if
they are known not to have, and NaN if an end would have gone unrecorded.

A 0 in the data is read by the place of its record:

- Before a gap, it is a survival.
- In a period from which no agent's records go on, as in the panel's last, it is a survival if some
  agent's end is flagged there.
- On the last record of an agent who leaves early, it says nothing. But it is a survival if other
  last records have an empty flag, or if the panel's gaps explain why so many leave.
"""

import weakref
from typing import NamedTuple

import torch
from torch import Tensor

from torchddc.data.hidden import first_agreeing_cells
from torchddc.data.records import EncodedPanel
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.columns import any_true, is_equal, looked_up, true_places
from torchddc.numerics.distinct import distinct
from torchddc.numerics.tensors import FLOAT
from torchddc.transitions.mover import Mover

# A chance this close to 0 or 1 is taken to be that.
ROUNDING = 1e-12
# Gaps explain the agents who leave early unless those are more, by so many standard errors.
STANDARD_ERRORS = 3.0


class Risk(NamedTuple):
    """Whether the end is ``possible``, and whether it is ``certain``, after each record [P, R]."""

    possible: Tensor
    certain: Tensor

    @property
    def by_chance(self) -> Tensor:
        """Whether the record leaves it open."""
        return self.possible & ~self.certain


def ending_chances(spec: Specification, mover: Mover) -> Tensor:
    """The probability [A, N, B] of having ended by the next period."""
    assert spec.alive is not None
    return mover.expect((~spec.alive).to(FLOAT).unsqueeze(1))


_FATES: weakref.WeakKeyDictionary[Specification, tuple[Tensor, Tensor]] = (
    weakref.WeakKeyDictionary()
)


def fates(spec: Specification) -> tuple[Tensor, Tensor]:
    """Whether an agent can end [A, N] after each choice and cell, and whether they can go on."""
    if spec in _FATES:
        return _FATES[spec]
    chance = ending_chances(spec, spec.dynamics.possible).detach()
    possible = (chance > ROUNDING).any(-1), (chance < 1 - ROUNDING).any(-1)
    if spec.dynamics.shared:  # other transitions can change between calls
        _FATES[spec] = possible
    return possible


def risk_of_ending(spec: Specification, records: EncodedPanel, rows: Tensor | None = None) -> Risk:
    """The risk after each record's choice, over all the states that agree with the record.

    With ``rows`` [n], it is that of those records only.
    """
    can_end, can_go_on = fates(spec)

    def chosen(column: Tensor) -> Tensor:
        return column if rows is None else _in_rows(column, rows)

    if records.partial is None:
        slot = chosen(records.cell).add(chosen(records.choice), alpha=records.cells)
        return Risk(looked_up(can_end.flatten(), slot), looked_up(~can_go_on.flatten(), slot))
    pattern, (ending, going_on) = first_agreeing_cells(spec, records, [can_end, can_go_on])
    return Risk(looked_up(ending >= 0, chosen(pattern)), looked_up(going_on < 0, chosen(pattern)))


def _in_rows(column: Tensor, rows: Tensor) -> Tensor:
    """The entries [P, n] of ``column`` [P, R] in these ``rows`` [n]."""
    return column.gather(1, rows.expand(len(column), -1))


def last_period(records: EncodedPanel) -> Tensor:
    """The latest period [P, 1] in which each sample has a record."""
    return records.period.where(records.counted, records.period.min()).amax(1, keepdim=True)


def _count_by_period(period: Tensor, marks: Tensor) -> tuple[Tensor, Tensor]:
    """The sum [P, D] of ``marks`` [P, n] in each of the D distinct values of ``period`` [n], and
    the place [n] of each entry among those.
    """
    periods, place = distinct(period)
    count = torch.zeros(len(marks), len(periods), dtype=torch.long, device=marks.device)
    return count.index_add(1, place, marks.long()), place


def _gaps_explain(records: EncodedPanel, leaves: Tensor) -> Tensor:
    """Whether [P, 1] gaps alone account for the agents whose last record ``leaves`` [P, R].

    If a share of all rows is missing at random, that share of agents lacks its final row. Periods
    that the whole sample lacks do not count.
    """
    count, place = _count_by_period(records.period, records.counted)
    rank = (count > 0).cumsum(1).to(FLOAT).index_select(1, place)
    copies = records.copies

    def total(by_agent: Tensor) -> Tensor:
        return (copies * by_agent).sum(1, keepdim=True)

    first = rank.gather(1, records.first_record.expand(len(rank), -1))
    span = records.by_agent(rank * records.is_last) - first
    rows = records.by_agent(records.counted.to(FLOAT))
    inner_periods = total((span - 1).clamp(min=0)).clamp(min=1)
    missing = total(span + 1 - rows) / inner_periods
    agents = total(torch.ones_like(rows))
    leaving = total(records.by_agent(leaves.to(FLOAT))) / agents
    error = (missing * (1 - missing) * (1 / agents + 1 / inner_periods)).sqrt()
    return leaving <= missing + STANDARD_ERRORS * error


def _remarks(survivals: Tensor, ignored: Tensor) -> tuple[str, ...]:
    """How the zeros were read that count as ``survivals`` [P, n], and those ``ignored``."""
    remarks = []
    if count := int(survivals.sum(1).max()):
        remarks.append(
            f"{count:,} records have ended=0 and no record in the next period. They count as not "
            "having ended by then. Leave the flag empty wherever an end would have gone unflagged."
        )
    if count := int(ignored.sum(1).max()):
        remarks.append(
            f"{count:,} agents leave the panel early with ended=0, which is taken to say nothing "
            "of their next period. If an end there would have been flagged, the chance of ending "
            "is overstated. Then leave the flag empty where it is not known, as in the last "
            "period, and every 0 will count."
        )
    return tuple(remarks)


def _with_read_flags(spec: Specification, records: EncodedPanel) -> EncodedPanel:
    """The records, with the outcome ``ended`` in its three values.

    A *spell* is an agent's records of consecutive periods. Within one, all have survived, so only
    the n rows are read in which some spell opens or closes.
    """
    opens = records.counted & ~records.continues.roll(1, 1)
    closes = records.counted & ~records.continues
    rows = true_places((opens | closes).any(0))
    opens = _in_rows(opens, rows)
    closes = _in_rows(closes, rows)
    period = looked_up(records.period, rows)
    ends = _in_rows(records.ends, rows)
    is_last = _in_rows(records.is_last, rows)
    risk = risk_of_ending(spec, records, rows)

    every_flag = records.outcomes["ended"]
    has_zeros = (is_equal(every_flag, 0) & records.counted).byte().amax(1, keepdim=True) > 0
    flag = _in_rows(every_flag, rows).to(FLOAT)
    flag = flag.where(has_zeros, flag.nan_to_num())  # a column that holds nothing but the ends

    new_spells, place = _count_by_period(period, opens.long() - closes.long())
    others_go_on = _in_rows(new_spells.cumsum(1) > 0, place)
    others_end = _in_rows(_count_by_period(period, ends & ~risk.certain)[0] > 0, place)
    in_doubt = (flag == 0) & closes & ~risk.certain
    leaves = in_doubt & is_last & others_go_on
    ignored = leaves
    if any_true(leaves):
        tells_apart = (flag.isnan() & is_last & ~risk.certain).any(1, keepdim=True)
        every_leaver = leaves.new_zeros(len(leaves), len(records.agent)).index_copy(1, rows, leaves)
        ignored = leaves & ~tells_apart & ~_gaps_explain(records, every_leaver)
    survives = in_doubt & (others_go_on | others_end) & ~ignored

    unknown = torch.full_like(survives, torch.nan, dtype=FLOAT)
    goes_on = _in_rows(records.continues, rows) | survives
    read = unknown.new_zeros(len(unknown), len(records.agent))
    if records.present is not None:
        read.masked_fill_(~records.present, torch.nan)
    read.index_copy_(1, rows, unknown.masked_fill(goes_on, 0.0).masked_fill(ends, 1.0))
    return records.replace(
        outcomes={**records.outcomes, "ended": read},
        ending_remarks=_remarks(survives & risk.possible, ignored & risk.possible),
    )


def with_endings_read(spec: Specification, records: EncodedPanel) -> EncodedPanel:
    """The records with their flags read, and with ``hides_ends`` set."""
    if spec.alive is None:
        return records
    if "ended" in records.outcomes:
        records = _with_read_flags(spec, records)
    if not any_true(records.before_gap):
        return records.replace(hides_ends=None)
    vanishes = records.is_last & ~records.ends & ~risk_of_ending(spec, records).certain
    could_have_ended = vanishes & (records.period + 1 < last_period(records))
    hides_ends = could_have_ended.any(1) & records.before_gap.any(1)
    return records.replace(hides_ends=hides_ends if bool(hides_ends.any()) else None)
