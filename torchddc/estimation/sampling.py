"""What a fit had to assume about the pattern of its records."""

import torch
from torch import Tensor

from torchddc.data.hidden import agreeing, kind_of_code, state_codes
from torchddc.data.records import EncodedPanel
from torchddc.errors import DataWarning, warn
from torchddc.model.compiled.initial import first_states
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.columns import any_true, is_missing
from torchddc.numerics.distinct import numbered
from torchddc.solution.first_states import (
    declared_rows,
    has_paired_starts,
    shares_read,
    types_move_apart,
)


def review_sampling(spec: Specification, records: EncodedPanel, counts_moves: bool) -> list[str]:
    """Remarks for a fit to ``records``, which may or may not estimate chances from their moves."""
    remarks = list(records.ending_remarks) if counts_moves else []
    if remark := _unknown_past(spec, records):
        remarks.append(remark)
    if remark := _unlisted_covariates(spec, records):
        warn(remark, DataWarning)
        remarks.append(remark)
    return remarks


def _of_first_records(records: EncodedPanel, column: Tensor) -> Tensor:
    """The entries [n] of ``column`` [P, R] in the agents' first records."""
    first = records.first_record
    has_records = records.is_first.gather(1, first)
    return column.expand(len(first), -1).gather(1, first)[has_records]


def _start_elsewhere(spec: Specification, records: EncodedPanel) -> bool:
    """Whether some agent's first record shows a state in which the model's agents never start."""
    can_start = spec.initial.detach() > 0
    if spec.space.real:
        return False
    if records.partial is None:
        return not bool(can_start[_of_first_records(records, records.cell)].all())
    if not records.partial:
        return False
    first = {name: _of_first_records(records, code) for name, code in records.partial.items()}
    codes = {name: code[can_start] for name, code in state_codes(spec, first).items()}
    example = numbered([kind_of_code(first[name], codes[name]) for name in first])[1]
    fits = agreeing(codes, slice(None), {name: code[example] for name, code in first.items()})
    return not bool(torch.as_tensor(fits).any(0).all())


def _unknown_past(spec: Specification, records: EncodedPanel) -> str | None:
    """With an infinite horizon, nothing says how long an agent was there before their records."""
    if spec.space.horizon is not None:
        return None
    hidden = records.partial is not None and (
        len(records.partial) < len(spec.space.names)
        or any(any_true(is_missing(code) & records.is_first) for code in records.partial.values())
    )
    typed = spec.population.mixture and not shares_read(spec)
    if not (hidden or typed):
        return None
    if not hidden and spec.alive is None and not types_move_apart(spec):
        return None
    unseen = "hidden states" if hidden else "types"
    periods = _of_first_records(records, records.period)
    begin_apart = len(periods) > 0 and bool((periods != periods.min()).any())
    if spec.stationary:
        if spec.alive is None or not begin_apart:
            return None
        return (
            "Agents' records begin in different periods, and each is taken to be drawn from the "
            f"long run then. If they are survivors of an earlier draw, their {unseen} are selected "
            "and the estimates biased: keep the agents who are seen from the first period."
        )
    if not begin_apart and not _start_elsewhere(spec, records):
        return None
    where = "in different periods" if begin_apart else "in states where the model's never start"
    return (
        f"Agents' records begin {where}, and each is taken to be new there. If they were there "
        f"before, their {unseen} go with their first state and the estimates are biased: use "
        "Model(initial='stationary'), or keep the agents who are seen from their start."
    )


def _unlisted_covariates(spec: Specification, records: EncodedPanel) -> str | None:
    """A hidden variable's start goes with the model's covariates, and the panel has other rows."""
    if records.partial is None or not has_paired_starts(spec):
        return None
    assert spec.law is not None
    is_first = records.is_first
    in_doubt = torch.zeros_like(is_first)
    for name, values in first_states(spec.law.states).items():
        if len(values.unique()) > 1:
            code = records.partial.get(name)
            in_doubt = in_doubt | (is_first if code is None else is_first & code.isnan())
    if not bool(in_doubt.any()):
        return None
    rows = {
        name: values.expand_as(in_doubt)[in_doubt] for name, values in records.covariates.items()
    }
    of_person, of_agent = declared_rows(spec, rows)
    if (count := int((~torch.isin(of_agent, of_person)).sum())) == 0:
        return None
    return (
        f"The model pairs its initial states with rows of covariates, and {count:,} agents have a "
        "row that it lacks. Their hidden states start as those of all its people do. Give the "
        "model the panel's rows; or, if the two are unrelated, list each initial state once."
    )
