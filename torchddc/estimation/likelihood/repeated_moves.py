"""Notice an outcome that records the same event as a move between states, such as a success that
also raises a count of successes. The likelihood takes the two as independent.
"""

import numpy as np
import pandas as pd

from torchddc.data.records import EncodedPanel
from torchddc.errors import DataWarning, warn
from torchddc.estimation.likelihood.outcomes import recorded_outcomes
from torchddc.model.compiled.specification import Specification

# So many records of the first sample are looked at. Fewer surprises than this prove nothing.
MOST_RECORDS, FEWEST_SURPRISES = 10_000, 20


def review_moves(
    spec: Specification, records: EncodedPanel, names: list[str], counted: bool
) -> list[str]:
    """Remarks on the chances' free parameters ``names``, if the moves are ``counted`` or not."""
    repeated = _repeated_outcomes(spec, records)
    if counted and repeated:
        said = (
            f"The outcome {repeated[0]!r} goes with the move to the next state, and the likelihood "
            "takes the two as independent. So it counts one event twice, and the standard errors "
            "are too small. Drop that outcome."
        )
        warn(said, DataWarning)
        return [said]
    if counted or repeated:
        return []
    source = "choices and outcomes" if recorded_outcomes(spec, records) else "choices"
    return [
        f"{', '.join(names)}: estimated from the {source} alone, though the moves between states "
        "say more. Use NFXP(likelihood='full') or transitions='parameters'."
    ]


def _repeated_outcomes(spec: Specification, records: EncodedPanel) -> list[str]:
    """The outcomes that the next state largely explains, given the state and the choice."""
    outcomes = recorded_outcomes(spec, records)
    # Covariates, types and what a cell does not show could explain both.
    if not outcomes or spec.covariates or spec.chances_by_type:
        return []
    if records.partial is not None or records.points is not None:
        return []
    slot, following, moves = (
        own[0, :MOST_RECORDS].cpu().numpy()
        for own in (records.slot, records.cell.roll(-1, 1), records.continues)
    )
    found = []
    for name, own in outcomes.items():
        value = own[0, :MOST_RECORDS].detach().cpu().numpy()
        seen = moves & ~np.isnan(value)
        if _is_explained(pd.Series(value[seen]).rank(), slot[seen], following[seen]):
            found.append(name)
    return found


def _is_explained(rank: pd.Series, slot: np.ndarray, following: np.ndarray) -> bool:
    """Whether the variation within moves is under half of what independence would leave."""
    by_slot, by_move = rank.groupby(slot), rank.groupby([slot, following])
    surprise, left = ((rank - own.transform("mean")) ** 2 for own in (by_slot, by_move))
    size, kinds = by_slot.transform("size"), pd.Series(following).groupby(slot).transform("nunique")
    expected = (surprise * (size - kinds) / (size - 1)).sum()
    return bool(expected > FEWEST_SURPRISES * surprise.max() and left.sum() < expected / 2)
