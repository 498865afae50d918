"""The options of an estimation, checked against the model."""

import contextlib
import contextvars
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchddc.errors import ModelError, OptionError, check_name
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.steps import Box
from torchddc.numerics.storage import PathLike
from torchddc.numerics.tensors import as_tensor

Fixed = Sequence[str] | Mapping[str, Any] | None


# Whether fits keep the error of estimated transitions, which only later analyses read.
KEEPS_TABLE_ERRORS = contextvars.ContextVar("table errors", default=True)


@contextlib.contextmanager
def estimates_only() -> Iterator[None]:
    """Within this, nothing is read from a fit but its estimates, covariances and status."""
    token = KEEPS_TABLE_ERRORS.set(False)
    try:
        yield
    finally:
        KEEPS_TABLE_ERRORS.reset(token)


class Run(NamedTuple):
    """The options of ``estimate``, and the two parts of a bootstrap.

    The first stage of a ``bootstrapped`` fit gets clustered errors. ``resampled`` records need no
    checks, and their first stages no errors. A game that is fitted again starts also from the
    ``equilibrium`` [..., players, S, A] of its first fit.
    """

    start: Any = None
    fixed: Fixed = None
    covariance: str | None = None
    chunk_size: int | None = None
    progress: bool | None = None
    checkpoint: PathLike | None = None
    bootstrapped: bool = False
    resampled: bool = False
    equilibrium: Tensor | None = None


def start_and_box(spec: Specification, start: Any, fixed: Fixed) -> tuple[Tensor, Box]:
    """The checked starts [..., K], with the fixed values in them, and the bounds."""
    theta = (
        spec.parameters.defaults if start is None else spec.parameters.vector(start, "start")
    ).detach()
    held = [fixed] if isinstance(fixed, str) else list(fixed or ())
    for name in held:
        check_name("parameter", name, spec.parameters.names)
    if isinstance(fixed, Mapping):
        columns = dict(zip(spec.parameters.names, theta.unbind(-1), strict=True))
        theta = spec.parameters.vector(
            columns | {n: as_tensor(v, "fixed").detach() for n, v in fixed.items()}, "fixed"
        )
    if len(set(held)) == len(spec.parameters.names):
        raise ModelError(
            "There is no free parameter to estimate. To evaluate the model, use log_likelihood."
        )
    free = torch.tensor([name not in held for name in spec.parameters.names]).to(spec.device)
    own = spec.parameters
    if not own.bounded.difference(held):
        return theta, Box(own.lower, own.upper, free, False)
    outside = (
        (((theta < own.lower) | (theta > own.upper)) & free).reshape(-1, len(own.names)).any(0)
    )
    if bool(outside.any()):
        k = int(outside.nonzero()[0])
        raise OptionError(
            f"A start of {spec.parameters.names[k]!r} lies outside its bounds, "
            f"{float(spec.parameters.lower[k]):.8g} to {float(spec.parameters.upper[k]):.8g}. "
            "Start between them."
        )
    return theta, Box(own.lower, own.upper, free, True)
