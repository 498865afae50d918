"""Whether the data can carry a first stage for the transitions."""

import torch

from torchddc.data.records import EncodedPanel
from torchddc.errors import FirstStageWarning, warn
from torchddc.estimation.first_stage.transitions import Estimate, mover_of, tables_of
from torchddc.model.compiled.specification import Specification
from torchddc.model.model import describe_cell


def review_transitions(spec: Specification, records: EncodedPanel, found: Estimate) -> list[str]:
    """Warn of what makes the estimates wrong. Returns those warnings and any milder remarks."""
    if not found.tallies:
        remark = (
            "The model has no Markov variable, so the first stage has no transitions to estimate. "
            "Leave out the estimator's option transitions."
        )
        warn(remark, FirstStageWarning)
        return [remark]
    pooled = found.pooled
    faults = [] if pooled and found.by_choice is None else [_few_moves(records)]
    faults.append(_unequal_increments(spec, found) if pooled else _unseen_end(spec, records, found))
    said = [fault for fault in faults if fault]
    for fault in said:
        warn(fault, FirstStageWarning)
    return said + ([] if pooled else _unseen_rows(found))


def _few_moves(records: EncodedPanel) -> str | None:
    """Most records are followed by a gap, as when the periods have the wrong unit."""
    followed = (records.agent.roll(-1) == records.agent)[:-1].sum().expand(len(records.continues))
    if records.present is not None:
        followed = records.present.sum(1) - (records.by_agent(records.present.long()) > 0).sum(1)
    moves = records.continues.sum(1)
    sparse = (2 * moves < followed).nonzero()
    if len(sparse) == 0:
        return None
    return (
        f"Only {int(moves[sparse[0]]):,} of the {int(followed[sparse[0]]):,} pairs of an agent's "
        "successive records are one period apart, and the transitions are estimated from those "
        "alone. Check that the periods are numbered in steps of 1."
    )


def _unequal_increments(spec: Specification, found: Estimate) -> str | None:
    """One choice's increments are far from those of the commonest, beyond any chance."""
    counts = found.by_choice
    if counts is None:
        return None
    rise = torch.arange(counts.shape[1], dtype=counts.dtype, device=counts.device).unsqueeze(1)
    moves = counts.sum(1)
    mean, square = ((counts * power).sum(1) / moves for power in (rise, rise**2))
    usual = moves.argmax(0, keepdim=True)
    typical, variance = mean.gather(0, usual), (square - mean**2).gather(0, usual)
    far = ((mean - typical) ** 2 > (variance + 0.25) * (4 + 64 / moves)).nonzero()
    if len(far) == 0:
        return None
    choice, sample = far[0].tolist()
    return (
        f"The state rises by {float(mean[choice, sample]):.3g} on average after "
        f"{spec.choices[choice]} and by {float(typical[0, sample]):.3g} after "
        f"{spec.choices[int(usual[0, sample])]}, and transitions='increments' pools them. If a "
        "choice resets the state, the data must reset it too: give the mileage since the last "
        "replacement, not the odometer."
    )


def _unseen_end(spec: Specification, records: EncodedPanel, found: Estimate) -> str | None:
    """The model has moves into a state that nobody leaves, and the records stop before it."""
    declared, counts, space = spec.dynamics.template, records.counts, spec.space
    recorded = (counts.sum(0) > 0).to(counts.dtype)
    if bool(recorded.all()):
        return None
    back = declared.expect(recorded)
    back = back if spec.available is None else back * spec.available.unsqueeze(-1)
    ends = (spec.among_alive(recorded, 1.0) == 0) & (back.sum(0) == 0)
    if space.horizon is not None:  # in the panel's last period, no state leads to a record
        period = space.period(slice(None)).unsqueeze(1)
        ends &= period < (period * recorded).amax(0)
    if not bool(ends.any()):
        return None
    lost = (declared.push(counts) - mover_of(spec, found.transitions).push(counts)) * ends
    count, sample = lost.sum(0).max(0)
    if float(count) < 10:
        return None
    where = describe_cell(spec, int(lost[:, sample].argmax()))
    return (
        f"The model expects {float(count):,.0f} moves into states that nobody leaves, such as "
        f"{where}, and no record shows one, so their estimated probability is 0. If the records "
        "stop at death or exit, say so with Model(ended=...) and an ended outcome, or use the "
        "model's own transitions with transitions=None."
    )


def _unseen_rows(found: Estimate) -> list[str]:
    """Rows that are not certain, and that no move was seen from."""
    unseen = [
        ((tally.counts.sum(-1) == 0) & ((table > 0).sum(-1) > 1)).flatten(1).sum(1)
        for tally, table in zip(found.tallies, tables_of(found.transitions), strict=True)
    ]
    count = torch.stack(unseen).sum(0)
    if not bool(count.any()):
        return []
    return [
        f"First stage: {'up to ' * (len(count) > 1)}{int(count.max()):,} of the transitions' rows "
        "had no recorded move, and keep the model's probabilities."
    ]
