"""Digests of the estimators and options that decide a replication's result, so that a changed
design never reuses old results. The model's own is its ``fingerprint``.
"""

import dataclasses
import hashlib
import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchddc import first_stage
from torchddc.data.encoding import encode
from torchddc.data.panel import Panel
from torchddc.data.simulate import simulate
from torchddc.errors import ignoring_warnings
from torchddc.estimation.agent_terms import Criterion
from torchddc.estimation.base import BuiltIn, Estimator
from torchddc.estimation.estimators.simulated_moments import SimulatedMoments
from torchddc.estimation.first_stage.choices import LogitCCP, Smoother
from torchddc.model.model import Model, spec_of
from torchddc.numerics.interruptions import interruption
from torchddc.numerics.tensors import FLOAT

SAMPLE_AGENTS = 50
# What a function may raise at a point far from the truth.
UNDEFINED = (ArithmeticError, ValueError, RuntimeError)


def plain_data(value: Any) -> Any:
    """Options as JSON data, with a digest in place of a long array."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {f.name: plain_data(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"class": type(value).__name__, **fields}
    if isinstance(value, Mapping):
        return {str(key): plain_data(item) for key, item in value.items()}
    if hasattr(value, "__array__"):
        array = value.detach().cpu().numpy() if isinstance(value, Tensor) else np.asarray(value)
        if array.size <= 500 or array.dtype == object:
            return array.tolist()
        content = hashlib.sha256(array.tobytes()).hexdigest()
        return f"{array.dtype} {list(array.shape)} {content}"
    if isinstance(value, list | tuple | range):
        return [plain_data(item) for item in value]
    if isinstance(value, Estimator | Smoother):
        return {"class": type(value).__name__, **plain_data(vars(value))}
    return value if isinstance(value, str | int | float | None) else type(value).__name__


def digest(data: Any) -> str:
    """A short name for JSON data."""
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:20]


def rounded(value: Tensor) -> Tensor:
    """To single precision, so that the last digits of another machine do not count."""
    return value.float().nan_to_num(1.5e38, 2.5e38, -2.5e38) + 0.0


def _raise_if_interrupted(error: Exception) -> None:
    """A signal or a fault of the machine says nothing of the function that was running."""
    if interruption(error) is not None:
        raise error


def _wobble(theta: Tensor) -> Tensor:
    """Arbitrary numbers between -1 and 1, one for each parameter."""
    return torch.arange(1, len(theta) + 1, dtype=FLOAT, device=theta.device).sin()


def _criterion_values(estimator: Estimator, model: Model, theta: Tensor, panel: Panel) -> Tensor:
    """An own criterion's terms at ``theta``, near it and far from it; NaN where it raises."""
    spec, wobble = spec_of(model), _wobble(theta)
    criterion = Criterion(estimator, model, encode(spec, panel), 1)
    found, stride = [criterion.terms(theta.unsqueeze(0))], wobble * (1 + theta.abs())
    for step in (-0.05 * wobble.square() * theta, stride, -stride):
        point = (theta + step).clamp(spec.parameters.lower, spec.parameters.upper)
        try:
            found.append(criterion.terms(point.unsqueeze(0)))
        except UNDEFINED as error:
            _raise_if_interrupted(error)
            found.append(torch.full_like(found[0], torch.nan))
    return torch.cat(found)


@torch.no_grad()
def estimator_data(estimator: Estimator, model: Model, theta: Tensor, periods: int) -> Any:
    """An estimator's options, and what any code of the user's in it gives on a small sample."""
    options = plain_data(estimator) | {
        "transitions": estimator.transitions,
        "optimizer": plain_data(estimator._options),
    }
    stage = getattr(estimator, "ccp", None)
    own_stage = isinstance(stage, Smoother) and type(stage).fit is not LogitCCP.fit
    if (
        isinstance(estimator, BuiltIn)
        and not own_stage
        and not isinstance(estimator, SimulatedMoments)
    ):
        return options
    try:
        with ignoring_warnings():  # they would not concern the study
            panel = simulate(model, theta, agents=SAMPLE_AGENTS, periods=periods, replications=1)
            if isinstance(estimator, SimulatedMoments):
                found = estimator._moments(spec_of(model), encode(spec_of(model), panel)).observed
            elif isinstance(estimator, BuiltIn):
                found = first_stage.ccp(model, panel, stage)
            else:
                found = _criterion_values(estimator, model, theta, panel)
        values = digest(plain_data(rounded(found)))
    except Exception as error:  # the study itself will report it
        _raise_if_interrupted(error)
        values = "not defined"
    return options | {"values": values, "criterion": estimator._describe()[1]}


@torch.no_grad()
def observation_digest(
    observe: Callable[[Panel], Panel], model: Model, theta: Tensor, agents: int, periods: int
) -> str:
    """What ``observe`` leaves of one sample, of the study's own size."""
    panel = observe(simulate(model, theta, agents=agents, periods=periods, replications=1))
    columns = [panel.weight, *panel.variables.values(), *panel.outcomes.values()]
    return digest(
        plain_data(
            [panel.unobserved, [None if c is None else rounded(c.double()) for c in columns]]
        )
    )
