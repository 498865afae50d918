"""Quantiles of ``torch.distributions``, so that every draw comes from one uniform number."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Beta, Categorical, Distribution, Gamma, StudentT

from torchddc.errors import ModelError

# ``ask(question, *arrays)`` gives ``question(distribution, *arrays)`` for each member, [B, n].
Ask = Callable[..., Tensor]
MOST_COUNTS = 100_000
# torch has no quantiles of these: SciPy's name, its shapes, and a location and a scale.
BY_SCIPY: dict[type, tuple[str, Callable[..., tuple[Tensor | float, ...]]]] = {
    Gamma: ("gamma", lambda d: (d.concentration, 0.0, 1 / d.rate)),
    Beta: ("beta", lambda d: (d.concentration1, d.concentration0)),
    StudentT: ("t", lambda d: (d.df, d.loc, d.scale)),
}


def quantile(ask: Ask, uniform: Tensor, name: str) -> Tensor:
    """The quantiles [B, n] at ``uniform`` [B or 1, n], for the outcome ``name``."""
    kinds: list[Distribution] = []

    def inverse(own: Distribution, uniform: Tensor) -> Tensor:
        kinds.append(own)
        return own.icdf(uniform)

    try:
        return ask(inverse, uniform.clamp(min=2**-54))
    except NotImplementedError:
        kind = kinds[0]
    if kind.support is not None and kind.support.is_discrete:
        last = kind.param_shape[-1] - 1 if isinstance(kind, Categorical) else None
        return _by_counting(ask, uniform, last, name)
    for cls, (label, arguments) in BY_SCIPY.items():
        if isinstance(kind, cls):
            return _by_scipy(ask, uniform, label, arguments)
    raise ModelError(
        f"The outcome {name!r} cannot be simulated: {type(kind).__name__} has no quantile "
        "function. Write a subclass with icdf."
    )


def _by_counting(ask: Ask, uniform: Tensor, last: int | None, name: str) -> Tensor:
    """Add up the probabilities of 0, 1, 2, ..., up to the ``last`` value if there is one."""
    found, left = torch.zeros_like(uniform), uniform
    for count in range(MOST_COUNTS if last is None else last):
        left = left - ask(
            lambda own, value: own.log_prob(value).exp(), torch.full_like(uniform, count)
        )
        if not bool((left > 1e-14).any()):
            break
        found = found + (left > 1e-14)
    if last is None and bool((left > 1e-14).any()):
        raise ModelError(
            f"The outcome {name!r} cannot be simulated: its counts reach {MOST_COUNTS:,}. Use "
            "larger units, or write a subclass with icdf."
        )
    return torch.where(left.isnan(), torch.nan, found)


def _by_scipy(ask: Ask, uniform: Tensor, label: str, arguments: Callable[..., tuple]) -> Tensor:
    from scipy import stats  # slow to import

    def stacked(own: Distribution, like: Tensor) -> Tensor:
        return torch.stack([part + torch.zeros_like(like) for part in arguments(own)])

    parts = ask(stacked, uniform).cpu().numpy().swapaxes(0, 1)
    found = getattr(stats, label).ppf(uniform.clamp(min=2**-54).cpu().numpy(), *parts)
    return torch.from_numpy(found).to(uniform)
