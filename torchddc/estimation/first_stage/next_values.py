"""One variable's value in each record and in the next period, also where the agent ended."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.tensors import FLOAT


class Seen(NamedTuple):
    """The value ``now`` and the ``following`` one [P, R], where the record shows its ``moves``."""

    now: Tensor
    following: Tensor
    moves: Tensor


def moves_in(spec: Specification, records: EncodedPanel, variable: Tensor) -> Seen:
    """The moves of a ``variable`` [N] of whole numbers.

    An end shows its next value if only one value can go with ending, as "dead" does among states of
    health. If ending says nothing about the variable, that move is simply not seen.
    """
    now = variable[records.cell]
    if spec.alive is None:
        return Seen(now, now.roll(-1, 1), records.continues)
    powers = torch.stack([variable.to(FLOAT) ** power for power in range(3)], 1)
    both = torch.cat([powers, powers * ~spec.alive.unsqueeze(1)], 1).unsqueeze(2)
    moments = spec.dynamics.template.expect(both)[..., 0][records.choice, records.cell]
    always, at_end = moments[..., :3], moments[..., 3:] / moments[..., 3:4]
    tolerance = 1e-9 * (1 + at_end[..., 2])
    shown = at_end[..., 2] - at_end[..., 1] ** 2 < tolerance
    unrelated = (at_end - always).abs().amax(-1) < tolerance
    records.refuse(
        records.ends & ~shown & ~unrelated,
        "ended",
        lambda p, r: (
            "the model cannot end after this record, or can end in several states that the data "
            "do not tell apart, so frequencies cannot count the move. Use one state for the end, "
            "or give the transitions parameters and use transitions='parameters'."
        ),
    )
    known = records.ends & shown
    following = torch.where(known, at_end[..., 1].nan_to_num().round().long(), now.roll(-1, 1))
    return Seen(now, following, records.continues | known)
