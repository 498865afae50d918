"""Look for a game's other maxima, from other first stages.

The likelihood has a branch for each equilibrium. Which one EPL or NPL follows is decided by the
first-stage probabilities, and hardly by the parameters' start. Near a point where equilibria merge,
the sampling error of the first stage is enough to choose the wrong one.
"""

import torch
from torch import Tensor

from torchddc.errors import silenced
from torchddc.estimation.job import Job
from torchddc.estimation.options import start_and_box
from torchddc.estimation.results.fit import Fit
from torchddc.estimation.starts import drawn_starts, fits_from_starts
from torchddc.games.driver import GameEstimator, batch_shape, fit_from_stages, iterates
from torchddc.games.first_stage import drawn_variations
from torchddc.games.game import Game, rules_in
from torchddc.games.slopes import Stages
from torchddc.numerics.entry import variant
from torchddc.numerics.steps import Box


@variant(fits_from_starts, Game)
def _fits_from_starts(game: Game, job: Job, count: int) -> Fit:
    """The fits [count, ...] from the job's own first stage, and from others drawn around it.

    An estimator that stops after some steps needs a consistent first stage, and keeps its own.
    """
    estimator = job.estimator
    assert isinstance(estimator, GameEstimator)
    if not iterates(estimator):
        return fits_from_starts.__wrapped__(game, job, count)  # type: ignore[attr-defined]
    rules = rules_in(game)
    given, box = start_and_box(rules.spec, job.run.start, job.run.fixed)
    run = job.run
    seconds = 0.0
    if not Stages(rules, box).linear:  # then each step may have several maxima too
        with silenced():
            first = fit_from_stages(game, job.records, job.samples, estimator, run)
        run = run._replace(start=_with_drawn_parameters(first, given, box, count))
        seconds = first.seconds
    variation = drawn_variations(rules.layout, count, None)
    axes = len(batch_shape(game, job.samples, estimator, job.run))
    fits = fit_from_stages(game, job.records, job.samples, estimator, run, variation, axes)
    return fits._replace(seconds=seconds + fits.seconds)


def _with_drawn_parameters(first: Fit, given: Tensor, box: Box, count: int) -> Tensor:
    """Starts [count, ..., K]: the ``given`` one, and then draws around the ``first`` fit."""
    given = given.expand_as(first.last_params)
    return torch.cat([given.unsqueeze(0), drawn_starts(first, given, box, count - 1)])
