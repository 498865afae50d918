"""Whether transitions are probabilities. Rows are never renormalised."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchddc.errors import ModelError
from torchddc.transitions.mover import Mover
from torchddc.transitions.sparse import SparseMover

# Wide enough for probabilities that were computed in float32.
ROW_TOLERANCE = 2e-6


def _row_sums(mover: Mover, device: torch.device) -> Tensor:
    return mover.expect(torch.ones(mover.targets, 1, dtype=torch.float64, device=device))


def _off(sums: Tensor, available: Tensor | None) -> Tensor:
    off = ~((sums - 1).abs() <= ROW_TOLERANCE)
    return off if available is None else off & available.unsqueeze(-1)


def valid_members(mover: Mover, available: Tensor | None, device: torch.device) -> Tensor:
    """Which members [B] have probabilities in their ``available`` [A, S] rows."""
    valid = ~_off(_row_sums(mover, device), available).flatten(0, 1).any(0)
    for tensor in mover.probabilities:
        valid = valid & (tensor.amin(tuple(range(tensor.ndim - 1))) >= 0)
    return valid


def probability_rows(mover: Mover, device: torch.device) -> Tensor:
    """Which rows [A, S] are probabilities in every member."""
    unsigned = mover.with_tensors([tensor.abs() for tensor in mover.tensors])
    off = _off(_row_sums(mover, device), None) | _off(_row_sums(unsigned, device), None)
    return ~off.any(-1)


def check_rows(
    mover: Mover,
    available: Tensor | None,
    choices: Sequence[str],
    device: torch.device,
    when: str,
) -> None:
    """Refuse transitions that are not probabilities, naming the first bad row."""

    def refuse(bad: Tensor, fault: str) -> None:
        choice, state, member = bad.nonzero()[0].tolist()
        batch = f" (batch member {member})" if bad.shape[-1] > 1 else ""
        raise ModelError(
            f"The transitions from state {state} after choice {choices[choice]}{when}{batch} "
            + fault
        )

    sums = _row_sums(mover, device)
    off = _off(sums, available)
    if bool(off.any()):
        refuse(
            off,
            f"sum to {float(sums[off][0]):.8g}, not 1. Correct that row, over the last axis of "
            "[A, S, S]; to let agents leave the model, add a state that has ended.",
        )
    for i, tensor in enumerate(mover.probabilities):
        if bool((tensor < 0).any()):
            marks = [t.abs() for t in mover.tensors]
            marks[i] = (tensor < 0).to(tensor.dtype)
            refuse(
                _row_sums(mover.with_tensors(marks), device) > 0,
                "include a negative probability. Correct that row.",
            )


def check_distinct(mover: SparseMover, choices: Sequence[str]) -> None:
    """Refuse a row that lists a next state twice."""
    padding = -1 - torch.arange(len(mover.index), device=mover.index.device).unsqueeze(1)
    listed = torch.where((mover.weight != 0).any(-1), mover.index, padding).sort(0).values
    twice = (listed[1:] == listed[:-1]).any(0)[mover.row]
    if bool(twice.any()):
        choice, state = twice.nonzero()[0].tolist()
        raise ModelError(
            f"Sparse index lists a next state twice for state {state} and choice "
            f"{choices[choice]}. Add the two weights, and pad with a weight of zero."
        )
