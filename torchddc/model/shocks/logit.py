"""Independent type I extreme value shocks: Emax is gamma + log sum exp v, and P is softmax v."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchddc.errors import ModelError
from torchddc.model.shocks.base import Number
from torchddc.model.shocks.closed_form import (
    ClosedForm,
    CompiledForm,
    Distribution,
    Line,
    entropy,
    log_sum_exp,
)
from torchddc.numerics.compiled import array, in_parallel, serves
from torchddc.numerics.entry import public
from torchddc.numerics.sums import Sums, centred, centred_products, centred_sums

EULER = 0.5772156649015329
# From so many values on, a contraction step's Emax is worth a compiled loop.
FEWEST_COMPILED = 10_000


@public
@dataclass(frozen=True)
class Logit(ClosedForm):
    """Independent type I extreme value shocks.

    Choices identify only utility over the scale, so estimate the scale only if some part of utility
    is known.

    Attributes:
        scale: A positive number, or a parameter's name.

    Examples:
        >>> model = ddc.models.bus_engine(states=20, replacement_cost=4, maintenance_cost=200)
        >>> noisier = model.replace(shocks=ddc.Logit(scale=2.0))
        >>> ddc.solve(noisier, noisier.defaults).ccp[5].numpy().round(3)
        array([0.654, 0.346])
    """

    scale: Number = 1.0

    _label = "logit"

    def __post_init__(self) -> None:
        if isinstance(self.scale, Mapping):
            raise ModelError(
                "Logit shocks have one scale for all choices: give a number or a parameter's name. "
                "For choices that are closer substitutes, use NestedLogit; for a spread by choice, "
                "Normal(sd={...})."
            )
        self._check_scale()

    def _distribution(self, choices: Sequence[str], read: Callable[[Any], Tensor]) -> Distribution:
        return _EXTREME_VALUE


class _ExtremeValue(Distribution):
    mean, is_logit = EULER, True

    def emax(self, values: Tensor) -> Tensor:
        return log_sum_exp(values)

    def log_ccp(self, values: Tensor) -> Tensor:
        return values.log_softmax(0)

    def expected_shock(self, ccp: Tensor) -> Tensor:
        return entropy(ccp)

    def ccp(self, values: Tensor) -> Tensor:
        return values.softmax(0)

    def emax_and_ccp(self, values: Tensor) -> tuple[Tensor, Tensor]:
        ccp = values.softmax(0)  # one exponential serves both
        return values.amax(0).sub_(ccp.amax(0).log_()), ccp

    def write_emax(self, values: Tensor, out: Tensor, scratch: Tensor) -> None:
        if out.numel() >= FEWEST_COMPILED and out.is_contiguous() and serves(values, out):
            from torchddc.kernels import relaxation

            arrays = array(values.flatten(1)), array(out).ravel()
            in_parallel(functools.partial(relaxation.log_sum_exp, *arrays), out.numel(), 2**16)
            return
        torch.amax(values, 0, out=out)
        out += torch.sum(values.sub_(out).exp_(), 0, out=scratch).log_()

    def surprise(self, values: Tensor, ccp: Tensor, counts: Tensor) -> Tensor:
        return torch.addcmul(counts, counts.sum(0), ccp, value=-1)

    def scores(self, line: Line) -> Tensor:
        return centred(line.slopes, line.ccp)

    def score_sums(self, line: Line, weights: Sequence[Tensor]) -> Sums:
        return centred_sums(line.slopes, line.ccp, weights)

    def curvature(self, line: Line, counts: Tensor | None, emax_weight: Tensor | None) -> Tensor:
        # That of Emax is the scores' covariance, and that of each log probability is minus it.
        weight = 0.0 if emax_weight is None else emax_weight
        if counts is not None:
            weight = weight - counts.sum(0)
        return centred_products(line.slopes, line.ccp, weight * line.ccp)

    def compiled_form(self, choices: int) -> CompiledForm:
        return CompiledForm((-1,) * choices)


_EXTREME_VALUE = _ExtremeValue()
