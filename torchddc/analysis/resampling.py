"""The bootstrap over agents. A resample is a set of weights, so all are fitted as one batch."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchddc.analysis.band import Band, percentile_band, warn_of_lost_draws
from torchddc.data.panel import Panel
from torchddc.data.records import Records, encode
from torchddc.errors import DataError, OptionError, check_count
from torchddc.estimation.estimate import Fixed, Run, estimate, fit_records
from torchddc.estimation.fit import Fit
from torchddc.estimation.problem import Estimator
from torchddc.model.model import Model, form_of
from torchddc.numerics.draws import RESAMPLING, generator
from torchddc.numerics.entry import public
from torchddc.numerics.memory import chunk_length


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """Estimates from resampled agents, with every first stage redone.

    Attributes:
        fit: The fit to the data, whose covariance is the bootstrap's.
        draws: Each resample's estimates [resamples, ..., K]; NaN where it failed.
        status: Each resample's ``Status`` code, [resamples, ...].
    """

    fit: Fit
    draws: Tensor
    status: Tensor

    def interval(self, level: float = 0.95) -> Band:
        """Percentile intervals [..., K]."""
        return percentile_band(self.fit.params, self.draws, level)

    def __repr__(self) -> str:
        return (
            f"{self.fit}\n\n{len(self.draws):,} resamples; {int((self.status != 0).sum()):,} failed"
        )


def held_names(fit: Fit) -> list[str]:
    """The parameters that a fit held fixed."""
    return [name for name, held in zip(fit.names, fit.fixed.tolist(), strict=True) if held]


def _resampled(records: Records, seed: int, sample: int, numbers: range) -> Records:
    """One sample's records, with a row of weights for each resample."""
    seen = records.agent if records.present is None else records.agent[records.present[0]]
    agents = seen.unique().cpu().numpy()
    if len(agents) < 2:
        raise DataError("The bootstrap resamples agents, and this panel has only one.")
    picks = (generator(seed, RESAMPLING, sample, n).choice(agents, len(agents)) for n in numbers)
    times = torch.from_numpy(
        np.stack([np.bincount(pick, minlength=records.agents) for pick in picks])
    )
    weight = times.to(records.agent.device, torch.float64).gather(
        1, records.agent.expand(len(times), -1)
    )
    return dataclasses.replace(
        records, weight=weight if records.weight is None else weight * records.weight
    )


@public
def bootstrap(
    model: Model,
    panel: Panel,
    estimator: Estimator | None = None,
    *,
    resamples: int = 1000,
    seed: int = 0,
    start: Any = None,
    fixed: Fixed = None,
) -> Bootstrap:
    """Estimate, then again for ``resamples`` draws of agents with replacement, from that estimate.

    The other arguments are those of ``estimate``, with one start for each sample.
    """
    check_count("resamples", resamples, 2)
    fit, form = estimate(model, panel, estimator, start=start, fixed=fixed), form_of(model)
    if fit.batch_shape != panel.batch_shape or form.dynamics.batch:
        raise OptionError(
            "bootstrap takes one start and one set of transitions. Pass start=fit.best().params."
        )
    records, size = encode(form, panel), len(fit.names)
    length = chunk_length(32.0 * len(records.agent), form.device)
    draws, status = [], []
    for sample, point in enumerate(fit.params.reshape(-1, size)):
        own = records.select(records.agent.new_tensor([sample]))
        for begin in range(0, resamples, length):
            numbers = range(begin, min(resamples, begin + length))
            data = _resampled(own, seed, sample, numbers)
            found = fit_records(
                model, data, (len(numbers),), estimator, Run(point, held_names(fit))
            )
            draws.append(torch.where(found.converged.unsqueeze(1), found.params, torch.nan))
            status.append(found.status)
    shape = (*fit.batch_shape, resamples)
    params, codes = torch.cat(draws).view(*shape, size), torch.cat(status).view(shape)
    warn_of_lost_draws(codes != 0, "resamples failed")
    centred = (params - params.nanmean(-2, keepdim=True)).nan_to_num()
    count = (codes == 0).sum(-1).double()[..., None, None]
    covariance = centred.mT @ centred / torch.where(count > 1, count - 1, math.nan)
    fit = dataclasses.replace(
        fit, covariances={**fit.covariances, "bootstrap": covariance}, covariance_kind="bootstrap"
    )
    return Bootstrap(fit, params.movedim(-2, 0), codes.movedim(-1, 0))
