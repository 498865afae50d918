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

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from torchddc.data.hidden import agreeing_cells
from torchddc.data.records import EncodedPanel
from torchddc.model.compiled.specification import Specification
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


def risk_of_ending(spec: Specification, records: EncodedPanel) -> Risk:
    """The risk after each record's choice, over all the states that agree with the record."""
    chance = ending_chances(spec, spec.dynamics.possible).detach()
    can_end = (chance > ROUNDING).any(-1)
    can_go_on = (chance < 1 - ROUNDING).any(-1)
    if records.partial is None:
        place = records.choice, records.cell
        return Risk(can_end[place], ~can_go_on[place])
    pattern, blocks = agreeing_cells(spec, records)
    possible = torch.zeros(int(pattern.max()) + 1, dtype=torch.bool, device=spec.device)
    certain = torch.zeros_like(possible)
    for block in blocks:
        possible[block.patterns] = (block.fits & can_end[block.choice, block.cells].T).any(0)
        certain[block.patterns] = ~(block.fits & can_go_on[block.choice, block.cells].T).any(0)
    return Risk(possible[pattern], certain[pattern])


def last_period(records: EncodedPanel) -> Tensor:
    """The latest period [P, 1] in which each sample has a record."""
    return records.period.where(records.counted, records.period.min()).amax(1, keepdim=True)


def _periods_with(records: EncodedPanel, marked: Tensor) -> tuple[Tensor, Tensor]:
    """Which of the D distinct periods [P, D] have a ``marked`` record, and each record's [R]."""
    periods, place = records.period.unique(return_inverse=True)
    count = torch.zeros(len(marked), len(periods), dtype=torch.long, device=marked.device)
    return count.index_add(1, place, marked.long()) > 0, place


def _in_a_period_with(records: EncodedPanel, marked: Tensor) -> Tensor:
    """Whether each record [P, R] shares its period with a ``marked`` one."""
    has_one, place = _periods_with(records, marked)
    return has_one[:, place]


def _gaps_explain(records: EncodedPanel, leaves: Tensor) -> Tensor:
    """Whether [P, 1] gaps alone account for the agents whose last record ``leaves`` [P, R].

    If a share of all rows is missing at random, that share of agents lacks its final row. Periods
    that the whole sample lacks do not count.
    """
    has_records, place = _periods_with(records, records.counted)
    rank = has_records.cumsum(1)[:, place].to(FLOAT)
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
    """How the zeros were read that count as ``survivals`` [P, R], and those ``ignored``."""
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


def _with_read_flags(records: EncodedPanel, risk: Risk) -> EncodedPanel:
    """The records, with the outcome ``ended`` in its three values."""
    flag = records.outcomes["ended"].to(FLOAT)
    has_zeros = ((flag == 0) & records.counted).any(1, keepdim=True)
    flag = flag.where(has_zeros, flag.nan_to_num())  # a column that holds nothing but the ends

    in_doubt = (flag == 0) & records.counted & ~records.continues & ~risk.certain
    others_go_on = _in_a_period_with(records, records.continues)
    others_end = _in_a_period_with(records, records.ends & ~risk.certain)
    leaves = in_doubt & records.is_last & others_go_on
    ignored = leaves
    if bool(leaves.any()):
        tells_apart = (flag.isnan() & records.is_last & ~risk.certain).any(1, keepdim=True)
        ignored = leaves & ~tells_apart & ~_gaps_explain(records, leaves)
    survives = in_doubt & (others_go_on | others_end) & ~ignored

    read = torch.full_like(survives, torch.nan, dtype=FLOAT)
    read = read.masked_fill(records.continues | survives, 0.0).masked_fill(records.ends, 1.0)
    return dataclasses.replace(
        records,
        outcomes={**records.outcomes, "ended": read},
        ending_remarks=_remarks(survives & risk.possible, ignored & risk.possible),
    )


def with_endings_read(spec: Specification, records: EncodedPanel) -> EncodedPanel:
    """The records with their flags read, and with ``hides_ends`` set."""
    if spec.alive is None:
        return records
    risk = risk_of_ending(spec, records)
    if "ended" in records.outcomes:
        records = _with_read_flags(records, risk)
    vanishes = records.is_last & ~records.ends & ~risk.certain
    could_have_ended = vanishes & (records.period + 1 < last_period(records))
    hides_ends = could_have_ended.any(1) & records.before_gap.any(1)
    return dataclasses.replace(records, hides_ends=hides_ends if bool(hides_ends.any()) else None)
