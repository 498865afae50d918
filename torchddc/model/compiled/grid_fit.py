"""Whether each AR1's grid, which the defaults set, suits other parameters."""

import torch
from torch import Tensor

from torchddc.errors import GridWarning, warn
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.torch_internals import is_transformed


def grid_faults(spec: Specification, theta: Tensor) -> list[str]:
    """What is wrong with the grids for most of the programmes ``theta`` [B, K0]."""
    if spec.law is None or not spec.space.real or is_transformed(theta):
        return []
    faults = []
    for name, own in spec.law.states.markov.items():
        if name not in spec.space.real:
            continue
        grid = spec.law.levels[name].tolist()
        mean, persistence, sd = (spec.parameters.read(v, theta.detach()) for v, _ in own._roles())
        spread = sd / (1 - persistence**2).sqrt()
        if spec.space.horizon is not None:
            spread = spread.nan_to_num(torch.inf).minimum(sd * spec.space.horizon**0.5)
        ends = mean - 2 * spread, mean + 2 * spread
        bad = (ends[0] < grid[0]) | (ends[1] > grid[-1]) | (grid[1] - grid[0] > 2 * spread)
        if 2 * int(bad.sum()) > int((mean + spread).isfinite().sum()):
            low, high = (float(end.expand_as(bad)[bad].median()) for end in ends)
            faults.append(
                f"At these parameters {name!r} lies mostly between {low:.3g} and {high:.3g}, which "
                f"its {len(grid)} points from {grid[0]:.3g} to {grid[-1]:.3g} do not suit. Give "
                "the AR1 other limits or more points, or the model defaults nearer to these."
            )
    return faults


def warn_of_grids(spec: Specification, theta: Tensor) -> None:
    """Report the ``grid_faults``."""
    for fault in grid_faults(spec, theta):
        warn(fault, GridWarning)
