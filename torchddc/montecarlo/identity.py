"""A digest of everything that decides a replication's result, so that a changed design never
reuses old results. Functions cannot be compared, so a model is known by what they return.
"""

import dataclasses
import hashlib
import json
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchddc import first_stage
from torchddc.data.encoding import encode
from torchddc.data.panel import Panel
from torchddc.data.simulate import simulate
from torchddc.errors import ModelError, ignoring_warnings
from torchddc.estimation.agent_terms import Criterion
from torchddc.estimation.base import BuiltIn, Estimator
from torchddc.estimation.estimators.simulated_moments import SimulatedMoments
from torchddc.estimation.first_stage.choices import LogitCCP, Smoother
from torchddc.model.compiled.batch import Members
from torchddc.model.compiled.law import initial_columns
from torchddc.model.compiled.points import points_at
from torchddc.model.compiled.specification import Specification
from torchddc.model.compiled.state_space import NamedSpace
from torchddc.model.model import Model, spec_of
from torchddc.montecarlo.incidents import interruption
from torchddc.numerics.draws import normal_draws
from torchddc.numerics.entry import dispatching
from torchddc.numerics.tensors import FLOAT
from torchddc.transitions.mover import Mover

BLOCK = 2**17
# The moves drawn from a user's own operator: this many in all, and at least so many in each row.
DRAWS, LEAST_DRAWS = 2**19, 16
SAMPLE_AGENTS = 50
GOLDEN = (5**0.5 - 1) / 2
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


def _own_draws(stage: Mover, device: torch.device) -> Iterator[Any]:
    """Where an operator's ``draw`` leads from every state and choice, at evenly spread draws."""
    rows = stage.states * stage.choices
    each = max(LEAST_DRAWS, DRAWS // rows)
    for begin in range(0, rows * each, DRAWS):
        number = torch.arange(begin, min(begin + DRAWS, rows * each), device=device).unsqueeze(1)
        row, uniform = number // each, number.to(FLOAT) * GOLDEN % 1
        try:
            yield stage.draw(row % stage.states, row // stage.states, uniform)
        except ModelError:  # it has no draw, which the simulation will report
            return


def _layout(mover: Mover, device: torch.device) -> Iterator[Any]:
    """What, beyond the probabilities, decides a seed's samples and a first stage's estimate."""
    for stage in mover.distinct:
        yield stage.form, [tensor.shape[:-1] for tensor in stage.probabilities]
        yield stage.pattern
        if stage.opaque:
            yield from _own_draws(stage, device)


def _values(spec: Specification, theta: Tensor) -> Iterator[Any]:
    """What the model's functions and tensors give in every cell, at ``theta`` [1, K]."""
    members = Members((), (), spec.population.some(theta), spec.dynamics.mover())
    block = BLOCK if spec.space.names else spec.space.cells  # numbered states come all at once
    for begin in range(0, spec.space.cells, block):
        yield rounded(spec.payoffs.at(members.theta, slice(begin, begin + block)))
    yield rounded(spec.first_mass(theta))
    if not spec.discounting.single:
        yield rounded(spec.discounting.at(members.theta, slice(None)))
    if spec.terminal is not None:
        yield rounded(spec.terminal(members.theta))
    if spec.outcomes is not None:
        x = {
            name: own[None] for name, own in spec.space.variables(spec.space.sample(BLOCK)).items()
        }
        yield {
            name: rounded(spec.outcomes.fingerprint(name, members.theta, x))
            for name in spec.outcomes.give
        }
    if spec.population.continuous:  # all programmes, in a few cells
        every = spec.population.programmes(theta)
        yield rounded(spec.payoffs.at(every[:: 1 + len(every) // 4096], spec.space.sample(64)))
    if spec.space.real:
        yield from _between_the_points(spec, members.theta)
    if members.mover is None:
        yield from _probabilities(spec.dynamics.at(members.theta)[0], spec.device)


def _between_the_points(spec: Specification, theta: Tensor) -> Iterator[Any]:
    """The same in 4,096 states whose real values are spread evenly over the grids."""
    law, space, count = spec.law, spec.space, 4096
    assert law is not None and isinstance(space, NamedSpace)
    cells = torch.arange(count, device=spec.device) * space.cells // count
    values = {name: own.unsqueeze(0) for name, own in space.variables(cells).items()}
    spread = normal_draws(count, len(space.real), "sobol", 0).to(spec.device)
    for name, normal in zip(space.real, spread.T, strict=True):
        grid = space.levels[name]
        values[name] = grid.mean() + (grid[-1] - grid[0]) * (torch.special.ndtr(normal[None]) - 0.5)
    yield rounded(spec.payoffs.at_points(theta, values))
    yield points_at(law, space, space.period(cells[None]), values).available
    for choice in range(len(spec.choices)):
        taken = torch.full_like(cells[None], choice)
        yield [rounded(own) for own in law.moved(values, taken).values()]
        yield [
            rounded(spec.dynamics.next_value(n, theta, values, taken)) for n in law.states.markov
        ]


def _probabilities(mover: Mover, device: torch.device) -> Iterator[Any]:
    for stage in mover.distinct:
        yield [rounded(tensor) for tensor in stage.probabilities]
        if stage.opaque:
            states = torch.arange(stage.states, dtype=FLOAT, device=device).unsqueeze(1)
            yield rounded(stage.expect(2 + torch.cat([states.square().sin(), states], 1)))


def _raise_if_interrupted(error: Exception) -> None:
    """A signal or a fault of the machine says nothing of the function that was running."""
    if interruption(error) is not None:
        raise error


def _wobble(theta: Tensor) -> Tensor:
    """Arbitrary numbers between -1 and 1, one for each parameter."""
    return torch.arange(1, len(theta) + 1, dtype=FLOAT, device=theta.device).sin()


def _description(spec: Specification, theta: Tensor) -> Iterator[Any]:
    space, mover = spec.space, spec.dynamics.mover()
    yield (
        spec.parameters.names,
        spec.parameters.defaults,
        spec.parameters.lower,
        spec.parameters.upper,
        spec.choices,
        space.sizes,
        space.horizon,
    )
    discount = spec.discount if spec.discounting.single else None
    yield spec.available, discount, spec.shocks, spec.payoffs.paid, space.names
    yield spec.alive, spec.present_bias, spec.stationary
    yield spec.covariates and spec.covariates.rows[spec.covariates.person]
    if spec.law is not None and space.real:  # simulations use the real values, not the grid's
        yield initial_columns(spec.law.states._initial, spec.device)
        yield [own for name, own in spec.law.states.markov.items() if name in space.real]
    for begin in range(0, space.cells, BLOCK):
        yield space.columns(slice(begin, begin + BLOCK))
    yield {name: rounded(chain.matrix) for name, chain in (spec.chains or {}).items()}
    yield rounded(spec.population.design(space.variables(space.span(0))))
    yield from _layout(mover or spec.dynamics.template, spec.device)
    if mover is not None:
        yield from _probabilities(mover, spec.device)

    wobble = _wobble(theta)
    stride = (1 + wobble.square()) * (1 + theta.abs())
    yield from _values(spec, theta.unsqueeze(0))
    # A search may go far from the truth, where two functions that agree near it can differ.
    for step in (0.1 * wobble * theta, 0.01 * stride, stride, -stride, 5 * wobble * stride):
        try:
            yield from _values(
                spec,
                (theta + step).clamp(spec.parameters.lower, spec.parameters.upper).unsqueeze(0),
            )
        except UNDEFINED as error:
            _raise_if_interrupted(error)
            yield "not defined"


@dispatching
@torch.no_grad()
def model_digest(model: Model, theta: Tensor) -> str:
    """The model's structure, and its functions' values at ``theta`` and at five other points."""
    return digest(
        [
            digest(plain_data(part))
            for part in (
                *_description(spec_of(model), theta),
                model.types if spec_of(model).population.continuous else None,
            )
        ]
    )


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
