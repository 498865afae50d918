"""One variable's value in each record and in the next period, also where the agent ended."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.tensors import FLOAT


class Seen(NamedTuple):
    """The value ``now`` and the ``following`` one [P, R], where the record shows its ``moves``.

    Where it shows only that the agent ``lasts``, the next value is any but ``following``.
    """

    now: Tensor
    following: Tensor
    moves: Tensor
    lasts: Tensor | None = None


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
    lasts = records.survives & shown & ~unrelated
    ending_value = at_end[..., 1].nan_to_num().round().long()
    following = torch.where(known | lasts, ending_value, now.roll(-1, 1))
    return Seen(now, following, records.continues | known, lasts if bool(lasts.any()) else None)


def with_survivors(counts: Tensor, survivors: Tensor, declared: Tensor) -> Tensor:
    """The moves ``counts`` [..., J], with the ``survivors`` [..., J] who did not take each entry's
    move. They share the other moves of their row as those were seen, or else as ``declared``.
    """
    others = counts.sum(-1, keepdim=True) - counts
    seen = ((others > 0) | (survivors == 0)).all(-1, keepdim=True)
    basis = counts.where(seen, declared)
    others = basis.sum(-1, keepdim=True) - basis
    rate = survivors / others.where(others > 0, 1.0)
    return counts + basis * (rate.sum(-1, keepdim=True) - rate)
