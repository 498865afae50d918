"""How much the grids of real-valued states, and the nodes of random coefficients, matter for the
estimates.
"""

from typing import Any

import pandas as pd
from torch import Tensor

from torchddc.data.panel import Panel
from torchddc.errors import ModelError, OptionError
from torchddc.estimation.base import Estimator
from torchddc.estimation.job import Job
from torchddc.estimation.options import Fixed, Run
from torchddc.model.model import Model, spec_of
from torchddc.model.refinement import Rule, approximations, with_settings
from torchddc.numerics.entry import public


def _finer(model: Model, theta: Tensor) -> Model:
    """The model with every grid, and the nodes of any random coefficients, one step finer."""
    rule: Rule = {}
    for approximation in approximations(model, theta):
        rule |= approximation.finer
    return with_settings(model, rule)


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

    ``estimate`` measures the same error by one Newton step; this fits to the end, and refines
    nothing beforehand. The finer grids have half the step, and an AR1's is also wider. Random
    coefficients get two to four times the nodes. ``in_std_errors`` is the change in units of the
    standard error. The arguments are those of ``estimate``, for one sample and one start.
    """
    if not approximations(model, spec_of(model).parameters.defaults):
        raise ModelError(
            "grid_error needs an AR1, grids or random coefficients. This model has none."
        )
    job = Job.of(model, panel, estimator, Run(start, fixed, covariance))
    coarse = job.fit()
    if coarse.params.ndim > 1:
        raise OptionError("grid_error takes one sample and one start. Pick one, as in panel[0].")
    fine = coarse
    if bool(coarse.converged):
        fine = job.on_model(_finer(job.model, coarse.params)).starting_at(coarse.params).fit()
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
