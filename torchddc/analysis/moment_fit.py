"""Fitted against observed moments, and the test of the overidentifying restrictions."""

import functools
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch

from torchddc.analysis.fitted import Fitted
from torchddc.analysis.restrictions import ChiSquared
from torchddc.data.panel import Panel
from torchddc.errors import OptionError
from torchddc.estimation.estimators.simulated_moments import SimulatedMoments, diagonal_root
from torchddc.estimation.job import records_for
from torchddc.estimation.moments.criterion import whitener
from torchddc.estimation.moments.search import Differences
from torchddc.model.model import Model
from torchddc.numerics import derivatives
from torchddc.numerics.entry import public
from torchddc.numerics.steps import Box


@dataclass(frozen=True, eq=False)
class MomentFit:
    """A ``table`` of the moments, with each gap's standard error at given parameters; and Hansen's
    ``j_test``, whose statistic holds under any weights.
    """

    table: pd.DataFrame
    j_test: ChiSquared

    def __repr__(self) -> str:
        return (
            f"{self.table.to_string(index=False, max_rows=40, na_rep='')}\n\nJ test: {self.j_test}"
        )


@public
@torch.no_grad()
def moment_fit(
    model: Model, theta: Any, panel: Panel | None, estimator: SimulatedMoments
) -> MomentFit:
    """Compare the ``estimator``'s moments in one sample, or its targets, with the model's.

    ``theta`` is a fit by any estimator, whose free parameters cost degrees of freedom, or
    parameters [K], which cost none. The test needs far more agents than moments.
    """
    if not isinstance(estimator, SimulatedMoments) or (panel is not None and panel.batch_shape):
        raise OptionError(
            "moment_fit takes one sample, and the SimulatedMoments that names the moments."
        )
    fitted = Fitted(model, theta).single()
    spec, point = fitted.spec, fitted.theta[None]
    records = records_for(spec, panel and fitted.with_weight_kind(panel), estimator, "frequency")
    estimator._check(spec, records)
    moments, mover, sample = (
        estimator._moments(spec, records),
        spec.dynamics.mover(),
        records.agent[:1],
    )
    free = torch.zeros_like(point[0], dtype=torch.bool) if fitted.fit is None else ~fitted.fit.fixed
    with torch.set_grad_enabled(moments.exact):
        level = moments.fitted(live := point.clone().requires_grad_(moments.exact), mover, sample)
        slope = derivatives.jacobian(level.T, live)[..., 0] if moments.exact else None
    level, root = level.detach()[0], diagonal_root(moments)
    if slope is None:
        box = Box(spec.parameters.lower, spec.parameters.upper, free, True)
        differences = Differences(
            functools.partial(moments.simulate, sample=0), root, box, point[0]
        )
        if bool(free.any()):
            differences.forward(point[0], level, differences.least_stride, 6)
            for _ in range(2):
                differences.along_axes(point[0], level, differences.least_stride, central=True)
        slope = differences.slope
    covariance = moments.covariance(point, mover, sample)
    whiten, gap = (
        whitener(covariance, root > 0, moments.agents)[0],
        (moments.observed[0] - level).nan_to_num(),
    )
    # What is left of the gap after the best linear change in the free parameters.
    basis = torch.linalg.qr((whiten @ slope[:, free]).cpu())[0].to(gap)
    left = whiten @ gap - basis @ (basis.T @ (whiten @ gap))
    degrees = int((whiten != 0).any(1).sum()) - int(free.sum())
    error = covariance[0].diagonal().sqrt()
    columns = {
        "observed": moments.observed[0],
        "fitted": level,
        "std_error": error,
        "z": gap / error,
    }
    table = moments.labels.assign(**{name: own.cpu().numpy() for name, own in columns.items()})
    statistic = left.square().sum() if degrees > 0 else left.sum() * torch.nan
    return MomentFit(
        table.dropna(subset="observed").reset_index(drop=True), ChiSquared(statistic, degrees)
    )
