"""Look for other maxima, from starts that are drawn around the first search's end."""

import torch
from torch import Tensor

from torchddc.errors import OptionError, silenced
from torchddc.estimation.accuracy import accurate_fit
from torchddc.estimation.job import Job
from torchddc.estimation.options import start_and_box
from torchddc.estimation.results.fit import Fit
from torchddc.model.model import Model, spec_of
from torchddc.numerics.draws import STARTS, normal_draws
from torchddc.numerics.entry import dispatching
from torchddc.numerics.steps import Box


@dispatching
def fits_from_starts(model: Model, job: Job, count: int) -> Fit:
    """The fits [count, ...] of the ``job``'s ``model``: from its own start, then from draws."""
    if job.run.checkpoint is not None:
        raise OptionError(
            "A checkpoint holds one search, and starts= makes two in turn. Drop one of them, or "
            "give the starts yourself, as start=[n, K]."
        )
    with silenced():  # the second fit warns of the same things
        first = accurate_fit(job)
    given, box = start_and_box(spec_of(model), job.run.start, job.run.fixed)
    given = given.expand_as(first.last_params)
    starts = torch.cat([given.unsqueeze(0), drawn_starts(first, given, box, count - 1)])
    fits = accurate_fit(job.on_rule(first._rule).starting_at(starts))
    return fits._replace(seconds=first.seconds + fits.seconds)


def drawn_starts(first: Fit, given: Tensor, box: Box, count: int) -> Tensor:
    """Starts [count, ..., K] around the ``first`` fit, or its ``given`` start where it failed.

    Their spread grows from what a single record could tell apart to twice the parameters' size,
    which the later half of them have. Neither depends on units. The draws are always the same, so
    a member's starts do not depend on its batch.
    """
    centre = torch.where(first.params.isfinite(), first.params, given)
    one_record = first.std_errors * first.observations.unsqueeze(-1).double().sqrt()
    size = torch.maximum(centre.abs(), given.abs()).fmax(one_record / 10)
    size = torch.where(size > 0, size, 1.0)
    narrowest = torch.where(one_record > 0, one_record.minimum(size), size / 4) / 2
    widest = 2 * size

    axes = (count, *[1] * len(first.batch_shape), -1)
    growth = ((2 * torch.arange(count).to(centre).view(axes) + 1) / count).clamp(max=1)
    spread = narrowest * (widest / narrowest) ** growth
    normal = normal_draws(count, len(first.names), "sobol", 0, STARTS).to(centre).view(axes)
    return torch.where(box.free, _within_bounds(centre, spread, normal, box), given)


def _within_bounds(centre: Tensor, spread: Tensor, normal: Tensor, box: Box) -> Tensor:
    """Standard ``normal`` draws as those of a normal distribution that the bounds cut off."""
    below = torch.special.ndtr((box.lower - centre) / spread)
    above = torch.special.ndtr((box.upper - centre) / spread)
    quantile = torch.lerp(below, above, torch.special.ndtr(normal))
    return (centre + spread * torch.special.ndtri(quantile)).clamp(box.lower, box.upper)
