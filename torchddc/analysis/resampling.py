"""The bootstrap over agents. A resample is a set of weights, so all are fitted as one batch."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchddc.analysis.band import Band, percentile_band, warn_of_lost_draws
from torchddc.analysis.fitted import held_names, square_root
from torchddc.data.panel import Panel
from torchddc.data.records import EncodedPanel
from torchddc.errors import DataError, OptionError, check_count
from torchddc.estimation.accuracy import accurate_fit
from torchddc.estimation.base import Estimator
from torchddc.estimation.driver import fit_records
from torchddc.estimation.job import Job
from torchddc.estimation.options import Fixed, Run
from torchddc.estimation.results.fit import Fit
from torchddc.model.model import Model, spec_of
from torchddc.numerics.draws import PARAMETERS, RESAMPLING, generator, normal_draws
from torchddc.numerics.entry import public
from torchddc.numerics.memory import chunk_length
from torchddc.numerics.progress import Progress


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
        band = percentile_band(self.fit.params, self.draws, level)
        return band._labelled(("parameter", self.fit.names))

    def __repr__(self) -> str:
        return (
            f"{self.fit}\n\n{len(self.draws):,} resamples; {int((self.status != 0).sum()):,} failed"
        )


def _resampled(records: EncodedPanel, seed: int, sample: int, numbers: range) -> EncodedPanel:
    """One sample's records, with a row of weights for each resample.

    An agent who stands for several is drawn as each of them would be.
    """
    copies = records.copies[0].cpu().numpy()
    agents, total = np.flatnonzero(copies), round(copies.sum())
    if total < 2:
        raise DataError("The bootstrap resamples agents, and this panel has only one.")

    def times(source: np.random.Generator) -> np.ndarray:
        if (copies[agents] == 1).all():
            return np.bincount(source.choice(agents, len(agents)), minlength=records.agents)
        return source.multinomial(total, copies / copies.sum()) / np.where(copies > 0, copies, 1)

    drawn = np.stack([times(generator(seed, RESAMPLING, sample, n)) for n in numbers])
    weight = torch.from_numpy(drawn).to(records.agent.device, torch.float64)
    weight = weight.gather(1, records.agent.expand(len(weight), -1))
    return dataclasses.replace(
        records, weight=weight if records.weight is None else weight * records.weight
    )


def _simulation_noise(fit: Fit, resamples: int, seed: int) -> Tensor | float:
    """Draws [..., resamples, K] of the error of an estimator's own simulation, which all resamples
    share and so cannot show.
    """
    if fit._simulation is None:
        return 0.0
    normal = normal_draws(resamples, len(fit.names), "random", seed, PARAMETERS)
    return normal.to(fit._simulation) @ square_root(fit._simulation.nan_to_num()).mT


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

    Returns:
        A ``Bootstrap``: the ``fit`` with the bootstrap's covariance, and each resample's ``draws``.
        A resample whose fit fails is NaN there.

    Examples:
        >>> model = ddc.models.bus_engine(states=20, replacement_cost=4, maintenance_cost=200)
        >>> panel = ddc.simulate(model, model.defaults, agents=100, periods=20)
        >>> result = ddc.analysis.bootstrap(model, panel, resamples=99)
        >>> result.fit.std_errors.numpy().round(2)
        array([ 0.21, 15.17])
    """
    check_count("resamples", resamples, 2)
    job = Job.of(model, panel, estimator, Run(start, fixed, bootstrapped=True))
    fit = accurate_fit(job)
    job = job.on_rule(fit._rule)
    records = job.records
    spec = spec_of(job.model)
    if fit.batch_shape != panel.batch_shape or spec.dynamics.batch:
        raise OptionError(
            "bootstrap takes one start and one set of transitions. Pass start=fit.best().params."
        )
    size = len(fit.names)
    length = chunk_length(32.0 * len(records.agent), spec.device)
    draws, status = [], []
    total = math.prod(fit.batch_shape) * resamples
    with Progress(total, "resample", "Ask for fewer resamples.") as progress:
        for sample, point in enumerate(fit.params.reshape(-1, size)):
            own = records.select(records.agent.new_tensor([sample]))
            equilibrium = fit.equilibrium
            if equilibrium is not None:
                equilibrium = equilibrium.reshape(-1, *equilibrium.shape[-3:])[sample]
            for begin in range(0, resamples, length):
                numbers = range(begin, min(resamples, begin + length))
                data = _resampled(own, seed, sample, numbers)
                found = fit_records(
                    job.model,
                    data,
                    (len(numbers),),
                    job.estimator,
                    Run(point, held_names(fit), "bhhh", resampled=True, equilibrium=equilibrium),
                )
                draws.append(torch.where(found.converged.unsqueeze(1), found.params, torch.nan))
                status.append(found.status)
                progress.advance(len(numbers))
    shape = (*fit.batch_shape, resamples)
    params, codes = torch.cat(draws).view(*shape, size), torch.cat(status).view(shape)
    params = params + _simulation_noise(fit, resamples, seed)
    warn_of_lost_draws(codes != 0, "resamples failed")
    centred = (params - params.nanmean(-2, keepdim=True)).nan_to_num()
    count = (codes == 0).sum(-1).double()[..., None, None]
    covariance = centred.mT @ centred / torch.where(count > 1, count - 1, math.nan)
    fit = fit._replace(
        covariances={**fit.covariances, "bootstrap": covariance}, covariance_kind="bootstrap"
    )
    return Bootstrap(fit, params.movedim(-2, 0), codes.movedim(-1, 0))
