"""Notice a variable, such as a price, whose one path is shared by many agents.

The likelihood of the moves takes each agent's as a draw of its own. A shared move then counts once
for each agent, and no covariance corrects that. The likelihood of the choices is not affected.
"""

from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.errors import FirstStageWarning, warn
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.distinct import numbered, value_numbers

# So many records of the first sample are looked at. Fewer changes than this prove nothing.
MOST_RECORDS, FEWEST_CHANGES = 10_000, 20


def review_common_paths(
    spec: Specification, records: EncodedPanel, free: Collection[str], frequencies: bool
) -> list[str]:
    """Warn of each shared variable whose process is estimated, by ``frequencies`` or else through
    the ``free`` parameters. Returns the warnings.
    """
    said = [
        f"Agents share their path of {name!r}, and each of its moves is counted once for every "
        "agent. So its process is far less certain than standard errors and bands say, with "
        "clustering too. Estimate that process from the series itself, and give the model the "
        "numbers, to be taken as known."
        for name, values in _estimated(spec, records, free, frequencies).items()
        if _is_shared(records, values, name in spec.space.real)
    ]
    for fault in said:
        warn(fault, FirstStageWarning)
    return said


def _estimated(
    spec: Specification, records: EncodedPanel, free: Collection[str], frequencies: bool
) -> dict[str, Tensor]:
    """The first records' values of each variable whose process is estimated; NaN if not seen."""
    cell = records.cell[0, :MOST_RECORDS]
    if spec.chains is None:
        if not frequencies:
            return {}
        state, template = spec.space.state(cell), spec.dynamics.template
        if not template.component_sizes:
            return {"state": state}
        return {f"factor {i}": own for i, own in enumerate(template.components(state))}
    names = [table.name for table in spec.chains.tables if table.reads & set(free)]
    names = list(spec.chains) if frequencies else names
    given = records.partial if records.points is None else records.points.values
    if given is None:
        x = spec.space.variables(cell)
        return {name: x[name] for name in names}
    return {name: given[name][0, :MOST_RECORDS] for name in names if name in given}


def _is_shared(records: EncodedPanel, values: Tensor, real: bool) -> bool:
    """Whether all who have one value in one period move to the same next one, though by chance."""
    value = values.detach().double().cpu().numpy()
    period, moves = (
        own[: len(value) - 1].cpu().numpy() for own in (records.period, records.continues[0])
    )
    moves = moves & ~np.isnan(value[:-1] + value[1:])
    period, now, following = period[moves], value[:-1][moves], value[1:][moves]
    if (now != following).sum() < FEWEST_CHANGES:
        return False

    def decides(*keys: np.ndarray) -> bool:
        """Whether moves with the same keys all lead to the same value."""
        group, first = numbered([value_numbers(torch.from_numpy(key)) for key in keys])
        is_same = following == following[first.numpy()][group.numpy()]
        return 2 * len(first) <= len(group) and bool(is_same.all())

    # A discrete variable whose value alone decides the next is a clock, and not left to chance.
    return decides(period, now) and (real or not decides(now))
