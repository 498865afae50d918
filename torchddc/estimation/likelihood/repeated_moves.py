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
    cell = records.cell[0, : MOST_RECORDS + 1].cpu().numpy()
    following = np.roll(cell, -1)[:MOST_RECORDS]
    choice = records.choice[0, :MOST_RECORDS].cpu().numpy()
    slot = choice * records.cells + cell[:MOST_RECORDS]
    moves = records.continues[0, :MOST_RECORDS].cpu().numpy()
    found = []
    for name, own in outcomes.items():
        value = own[0, :MOST_RECORDS].detach().cpu().numpy()
        seen = moves & ~np.isnan(value)
        if _is_explained(pd.Series(value[seen]).rank().to_numpy(), slot[seen], following[seen]):
            found.append(name)
    return found


def _is_explained(rank: np.ndarray, slot: np.ndarray, following: np.ndarray) -> bool:
    """Whether the variation of an outcome's ``rank`` [n] within moves, from a ``slot`` [n] to the
    ``following`` [n] cell, is under half of what independence would leave.
    """
    if len(rank) == 0:
        return False
    origin = pd.factorize(slot)[0]
    move, moves = pd.factorize(following * len(rank) + origin)

    def squared_deviations(group: np.ndarray) -> np.ndarray:
        mean = np.bincount(group, rank) / np.bincount(group)
        return (rank - mean[group]) ** 2

    surprise = squared_deviations(origin)
    size = np.bincount(origin)
    destinations = np.bincount(moves % len(rank))
    share_left = (size - destinations) / np.maximum(size - 1, 1)
    expected = surprise @ share_left[origin]
    left = squared_deviations(move).sum()
    return bool(expected > FEWEST_SURPRISES * surprise.max() and left < expected / 2)
