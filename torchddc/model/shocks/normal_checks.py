"""Whether normal shocks fit the rest of a model."""

import math
from typing import Any

import torch
from torch import Tensor

from torchddc.errors import ModelError, unknown
from torchddc.model.compiled.grid_checks import discrete_remedy
from torchddc.model.compiled.specification import Specification
from torchddc.model.parameters import check_distinct_names
from torchddc.numerics.held import read
from torchddc.numerics.tensors import FLOAT


def check_normal(shocks: Any, spec: Specification) -> None:
    """Refuse a horizon, transitions, covariance or draws that normal shocks cannot have."""
    horizon, choices = spec.space.horizon, spec.choices
    if horizon is None:
        raise ModelError(
            "Normal shocks need a finite horizon, since Emax is simulated period by period. Give "
            "horizon=T (a long one approaches the infinite horizon), or use Logit shocks."
        )
    if not spec.dynamics.shared:
        raise ModelError(
            "With normal shocks the transitions must be one set of known numbers or a function of "
            "p: no batch, tensor that requires grad, or operator of your own."
        )
    for lacking, what, remedy in [
        (
            spec.space.real,
            "real-valued states",
            discrete_remedy(spec.law.states) if spec.law and spec.space.real else "",
        ),
        (
            spec.present_bias and spec.present_bias.sophisticated,
            "sophisticated agents, whose values jump with the draws",
            "Make the agents naive",
        ),
        (
            spec.alive is not None and shocks.interpolation,
            "interpolation of Emax where agents end",
            "Drop interpolation",
        ),
    ]:
        if lacking:
            raise ModelError(
                f"Normal shocks do not allow for {what}. {remedy}, or use Logit shocks."
            )
    if any(not isinstance(pair, tuple) or len(set(pair)) != 2 for pair in shocks.correlations):
        raise ModelError(
            'correlations must be keyed by pairs of different choices, as in ("a", "b").'
        )
    check_distinct_names(
        "correlation", [" and ".join(sorted(map(str, pair))) for pair in shocks.correlations]
    )
    for name in (*shocks.sd, *(name for pair in shocks.correlations for name in pair)):
        if name not in choices:
            raise ModelError(f"In the shocks: {unknown('choice', name, choices)}")
    ranges = [
        (0, math.inf, shocks.sd),
        (0, math.inf, shocks.measurement_error),
        (-1, 1, shocks.correlations),
    ]
    for low, high, entries in ranges:
        for name, value in entries.items():
            if not isinstance(value, str) and not low <= value <= high:
                raise ModelError(
                    f"In the shocks, the entry {value} for {name} must lie between {low} and "
                    f"{high}."
                )
    if missing := [name for name in choices if name not in shocks.sd]:
        raise ModelError(
            f"sd has no entry for {', '.join(missing)}. Give 0 for a choice without a shock."
        )
    for name in shocks.measurement_error:
        if name not in (paid := [choices[i] for i in spec.payoffs.paid]):
            raise ModelError(f"In measurement_error: {unknown('choice with a wage', name, paid)}")
    defaults = dict(
        zip(
            spec.parameters.declared,
            spec.probes[0].tolist(),
            strict=True,
        )
    )
    matrix = torch.eye(len(choices), dtype=FLOAT)
    for pair, value in shocks.correlations.items():
        i, j = map(choices.index, pair)
        number = defaults[value] if isinstance(value, str) else read(value, "A correlation")
        matrix[i, j] = matrix[j, i] = number if isinstance(number, float) else number.item()
    if torch.linalg.cholesky_ex(matrix).info:
        raise ModelError(
            "The shocks' correlations do not form a positive definite matrix. Move them towards 0."
        )
    own = [("draws", "T, D, A", 3, horizon), ("likelihood_draws", "P, A", 2, 1)]
    for name, axes, rank, length in own:
        draws = getattr(shocks, name)
        if isinstance(draws, Tensor) and (
            draws.ndim != rank
            or len(draws) < length
            or draws.shape[-1] != len(choices)
            or not draws.isfinite().all()
        ):
            raise ModelError(
                f"Your own {name} must be finite numbers with the axes [{axes}], for T = "
                f"{horizon} periods and A = {len(choices)} choices; received "
                f"{list(draws.shape)}."
            )
