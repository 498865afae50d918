"""How much the grids of real-valued states, and the nodes of random coefficients, matter for the
estimates.
"""

import dataclasses
from typing import Any

import pandas as pd
import torch

from torchddc.data.panel import Panel
from torchddc.errors import ModelError, OptionError
from torchddc.estimation.base import Estimator
from torchddc.estimation.estimate import estimate
from torchddc.estimation.options import Fixed
from torchddc.model.model import Model, spec_of
from torchddc.model.random_coefficients import RandomCoefficients
from torchddc.numerics.entry import public


def _refined(model: Model) -> Model:
    """The model with half the steps in every grid, and each AR1's a quarter wider at each end."""
    law, types = spec_of(model).law, model.types
    if isinstance(types, RandomCoefficients):
        times = 2 if types._quadrature else 4
        model = model.replace(types=dataclasses.replace(types, nodes=times * types._nodes))
    if law is None or not law.states._real:
        if model.types is not types:
            return model
        raise ModelError(
            "grid_error needs an AR1, grids or random coefficients. This model has none."
        )
    markov, grids = dict(law.states.markov), {}
    for name in law.states._real:
        grid = law.levels[name]
        if name in markov:
            more, step = len(grid) // 2, float(grid[1] - grid[0]) / 2
            limits = float(grid[0]) - more * step, float(grid[-1]) + more * step
            points = 2 * len(grid) - 1 + 2 * more
            markov[name] = dataclasses.replace(markov[name], points=points, limits=limits)
        else:
            grids[name] = torch.cat([grid, (grid[1:] + grid[:-1]) / 2]).sort().values
    return model.replace(states=dataclasses.replace(law.states, markov=markov, grids=grids))


@public
def grid_error(
    model: Model,
    panel: Panel,
    estimator: Estimator | None = None,
    *,
    start: Any = None,
    fixed: Fixed = None,
    covariance: str | None = None,
) -> pd.DataFrame:
    """Estimate on the model's grids and on finer ones, and compare, with one row for each
    parameter.

    The finer grids have half the step, and an AR1's is also wider by half. Random coefficients
    get twice the points, or four times the Sobol draws. If ``in_std_errors``,
    the change in units of the standard error, is not well below 1, use more points. The arguments
    are those of ``estimate``, for one sample and one start.
    """
    finer = _refined(model)
    coarse = estimate(model, panel, estimator, start=start, fixed=fixed, covariance=covariance)
    if coarse.params.ndim > 1:
        raise OptionError("grid_error takes one sample and one start. Pick one, as in panel[0].")
    fine = coarse
    if bool(coarse.converged):
        fine = estimate(
            finer, panel, estimator, start=coarse.params, fixed=fixed, covariance=covariance
        )
    if not bool(fine.converged):
        which = "the model's own" if fine is coarse else "the finer"
        raise ModelError(
            f"The fit on {which} grids failed, so there is nothing to compare.\n{fine}"
        )
    change = fine.params - coarse.params
    columns = {
        "estimate": coarse.params,
        "finer": fine.params,
        "change": change,
        "in_std_errors": change / fine.std_errors,
    }
    index = pd.Index(model.names, name="parameter")
    return pd.DataFrame({name: column.cpu().numpy() for name, column in columns.items()}, index)
