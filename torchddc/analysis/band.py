"""An estimate with its uncertainty, and the parameters behind one."""

from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torchddc.errors import ConvergenceWarning, OptionError, check_count, warn
from torchddc.estimation.fit import Fit, critical_value
from torchddc.model.derived import with_transitions
from torchddc.model.model import Model, form_of
from torchddc.numerics.draws import PARAMETERS, normal_draws
from torchddc.numerics.linalg import eigh, rescale, unit_scale
from torchddc.numerics.status import Status


@dataclass(frozen=True, eq=False)
class Band:
    """An ``estimate``, its ``std_error``, and an interval from ``lower`` to ``upper``, all of one
    shape. ``band[i]`` indexes them together.
    """

    estimate: Tensor
    std_error: Tensor
    lower: Tensor
    upper: Tensor

    def __getitem__(self, index: Any) -> Self:
        return type(self)(
            self.estimate[index], self.std_error[index], self.lower[index], self.upper[index]
        )


def percentile_band(estimate: Tensor, draws: Tensor, level: float, *, even: bool = False) -> Band:
    """The band from ``draws`` [D, ...], independent or ``even``. NaN draws are left out."""
    critical_value(level)
    if len(draws) < 2:
        return Band(estimate, *[torch.full_like(estimate, torch.nan)] * 3)
    count = draws.isfinite().sum(0)
    spread = ((draws - draws.nanmean(0)).square().nansum(0) / (count - 1)).sqrt()
    ordered, ends = draws.sort(0).values, []
    for share in ((1 - level) / 2, (1 + level) / 2):
        # The i-th smallest of D stands for the share i / (D + 1), or (i - 1/2) / D if evenly
        # spread.
        place = share * count.double() - 0.5 if even else share * (count + 1).double() - 1
        place = place.minimum(count - 1).clamp(min=0)
        low, high = (
            ordered.gather(0, p.long().unsqueeze(0))[0] for p in (place.floor(), place.ceil())
        )
        ends.append(torch.lerp(low, high, place - place.floor()))
    return Band(estimate, *(part.masked_fill(count < 2, torch.nan) for part in (spread, *ends)))


def at_estimate(model: Model, theta: Any) -> tuple[Model, Tensor]:
    """The model and parameters that ``theta`` stands for. A fit brings its own transitions."""
    if not isinstance(theta, Fit):
        return model, form_of(model).vector(theta).detach()
    if model is None:
        raise OptionError(
            "This fit's model holds functions, which are not saved. Build it again and pass it."
        )
    if theta.names != form_of(model).names:
        raise OptionError(
            f"The fit has the parameters {', '.join(theta.names)}, and the model "
            f"{', '.join(model.names)}."
        )
    if not theta.batch_shape and not bool(theta.converged):
        status = Status(int(theta.status))
        raise OptionError(
            f"The fit failed ({status.label}), so it has no estimate to use. {status.advice}"
        )
    if theta.transitions is not None:
        model = with_transitions(model, theta.transitions)
    return model, theta.params.to(model.device)


def with_draws(model: Model, theta: Any, draws: Any, seed: int) -> tuple[Model, Tensor]:
    """As ``at_estimate`` for one vector, followed by draws from its distribution: [1 + D, K]."""
    model, point = at_estimate(model, theta)
    if point.ndim != 1:
        raise OptionError(
            "This takes one parameter vector or one fit. Pick a member, as in fit[0] or fit.best()."
        )
    if getattr(draws, "ndim", 0):
        return model, torch.cat(
            [point.unsqueeze(0), form_of(model).vector(draws, "draws").reshape(-1, len(point))]
        )
    check_count("draws", draws, 0)
    if not isinstance(theta, Fit) or draws == 0:
        return model, point.unsqueeze(0)
    covariance = theta.covariance.cpu().nan_to_num()  # a parameter at its bound stays there
    scale = unit_scale(covariance, covariance.diagonal() > 0)
    sizes, axes = eigh(rescale(covariance, scale))
    root = covariance.diagonal().sqrt().unsqueeze(1) * ((axes * sizes.clamp(min=0).sqrt()) @ axes.T)
    steps = normal_draws(draws, len(point), "sobol", seed, PARAMETERS) @ root.T
    return model, point + torch.cat([torch.zeros_like(steps[:1]), steps]).to(point.device)


def warn_of_lost_draws(lost: Tensor, what: str) -> None:
    """Say how many draws are left out of a band."""
    if count := int(lost.sum()):
        warn(
            f"{count:,} of {lost.numel():,} {what}, and are left out of the intervals, which may "
            "be too narrow.",
            ConvergenceWarning,
        )
