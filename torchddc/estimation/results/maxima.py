"""Where the searches from several starts ended, and the distinct maxima among those ends.

The ends of n searches for one sample are an array [n, 2 + K]. A row holds the search's status, the
criterion where it stopped, and the K parameters there.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchddc.numerics.status import Status

STATUS, HEIGHT, PARAMETERS = 0, 1, slice(2, None)
# Two ends are one maximum if every parameter agrees within so many standard errors, which allows
# for the loose tolerance of a simulated criterion; or, lacking an error, to so many digits.
SAME_IN_STD_ERRORS, SAME_RELATIVELY = 0.5, 1e-4
# A failed search counts as higher than the best maximum from this gain in the criterion on.
HIGHER = 0.01
ONLY_LOCAL = "This maximum is only local"


def ends_of(status: Tensor, height: Tensor, theta: Tensor) -> Tensor:
    """The ends [..., 1, 2 + K] of one search for each member."""
    columns = [status.to(theta.dtype).unsqueeze(-1), height.unsqueeze(-1), theta]
    return torch.cat(columns, -1).unsqueeze(-2)


def heights_of_maxima(ends: Tensor) -> Tensor:
    """The criterion [..., n] at each end that is a maximum, and minus infinity at the others."""
    return torch.where(ends[..., STATUS] == Status.CONVERGED, ends[..., HEIGHT], -torch.inf)


def distinct_maxima(ends: np.ndarray, std_errors: np.ndarray) -> list[tuple[np.ndarray, int]]:
    """Each maximum among one sample's ``ends``, highest first, with the starts that reached it."""
    converged = ends[ends[:, STATUS] == Status.CONVERGED]
    waiting = converged[np.argsort(-converged[:, HEIGHT].round(6), kind="stable")]
    maxima = []
    while len(waiting):
        theta = waiting[0, PARAMETERS]
        margin = np.where(
            np.isfinite(std_errors),
            SAME_IN_STD_ERRORS * std_errors,
            SAME_RELATIVELY * (1 + np.abs(theta)),
        )
        is_same = (np.abs(waiting[:, PARAMETERS] - theta) <= margin).all(1)
        is_same[0] = True
        maxima.append((waiting[0], int(is_same.sum())))
        waiting = waiting[~is_same]
    return maxima


def maxima_frame(ends: Tensor, std_errors: Tensor, names: Sequence[str]) -> pd.DataFrame:
    """One row for each maximum among ``ends`` [..., n, 2 + K]. A batch has a column ``member``."""
    by_member = ends.reshape(-1, *ends.shape[-2:]).cpu().numpy()
    errors = std_errors.reshape(-1, len(names)).cpu().numpy()
    rows = [
        (member, end[HEIGHT], starts, *end[PARAMETERS])
        for member in range(len(by_member))
        for end, starts in distinct_maxima(by_member[member], errors[member])
    ]
    frame = pd.DataFrame(rows, columns=["member", "log_likelihood", "starts", *names])
    return frame if ends.ndim > 2 else frame.iloc[:, 1:]


def review_failed_starts(ends: Tensor) -> list[str]:
    """A remark if a search that failed rose above the best maximum, which is then only local."""
    best = heights_of_maxima(ends).amax(-1, keepdim=True)
    gain = (ends[..., HEIGHT] - best).nan_to_num(0.0, 0.0, 0.0)
    is_beaten = (gain > HIGHER).any(-1)
    if not bool(is_beaten.any()):
        return []
    status = Status(int(ends[..., STATUS].flatten()[gain.argmax()]))
    where = ""
    if is_beaten.numel() > 1:
        where = f" in {int(is_beaten.sum()):,} of {is_beaten.numel():,} fits"
    return [
        f"{ONLY_LOCAL}{where}: a search from another start rose higher, by "
        f"{float(gain.max()):.3g}, and then failed ({status.label})."
    ]
