"""What each part of a model's fingerprint holds.

A function of the parameters is read in every cell, twice: for the made-up agents of the probes, and
for ``EVERYONE`` in the model's own population, which is every row of covariates and every node.
Large arrays come a block at a time, and only when they are asked for. The blocks depend on the
model's sizes alone, and not on the memory, so that all machines give the same checksums.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchddc.model.compiled.initial import first_states, initial_shares
from torchddc.model.compiled.points import points_at
from torchddc.model.compiled.specification import Specification
from torchddc.model.compiled.state_space import NamedSpace
from torchddc.model.model import Model, spec_of
from torchddc.model.parameters import named_variables
from torchddc.model.probes import Probes
from torchddc.model.random_coefficients import RandomCoefficients
from torchddc.model.refinement import approximations
from torchddc.numerics.checksum import scattered
from torchddc.numerics.entry import dispatching
from torchddc.numerics.interruptions import interruption
from torchddc.numerics.tensors import CPU, FLOAT, as_tensor
from torchddc.transitions.mover import Mover

EVERYONE = " for everyone"
# A block has about so many cells, over all of its programmes.
BLOCK = 2**17
# A population with more cells than this in all is read at the first two points only.
LARGE = 2**18
# The states between the points of the grids in which functions are read too.
BETWEEN = 4096
# The moves drawn from a user's own operator: this many in all, and at least so many in each row.
DRAWS = 2**19
LEAST_DRAWS = 16
GOLDEN = (5**0.5 - 1) / 2
# The options of shocks that say how they are integrated.
DRAW_OPTIONS = {
    "draws",
    "likelihood_draws",
    "smoothing",
    "sequence",
    "seed",
    "interpolation",
    "fused",
}

# From a model and some programmes [B, K0], what one of its functions gives for them.
Reader = Callable[[Specification, Tensor], Iterator[Any]]


def where_defined(values: Iterator[Any]) -> Iterator[Any]:
    """``values``, up to one at which a user's function fails, as it may far from the truth."""
    try:
        yield from values
    except Exception as error:
        if interruption(error) is not None:
            raise
        yield "not defined"


def _blocks(spec: Specification) -> list[slice]:
    """All cells, in blocks. Functions of numbered states give all of them at once."""
    cells = spec.space.cells
    length = BLOCK if spec.space.names else cells
    return [slice(begin, min(begin + length, cells)) for begin in range(0, cells, length)]


def _between(spec: Specification) -> tuple[Tensor, dict[str, Tensor]]:
    """Cells [1, n], and their variables [1, n] with the real ones spread over their grids."""
    space = spec.space
    assert isinstance(space, NamedSpace)
    place = torch.arange(BETWEEN, device=spec.device)
    cells = place * space.cells // BETWEEN
    values = {name: column[None] for name, column in space.variables(cells).items()}
    shares = scattered(BETWEEN * len(space.real), CPU).mul(GOLDEN).frac().view(-1, 1, BETWEEN)
    for name, share in zip(space.real, shares.to(spec.device), strict=True):
        grid = space.levels[name]
        values[name] = grid[0] + share * (grid[-1] - grid[0])
    return cells[None], values


def _states(spec: Specification) -> Iterator[Any]:
    space = spec.space
    yield space.sizes, space.horizon, space.names, space.real
    for cells in _blocks(spec):
        yield space.columns(cells)


def _availability(spec: Specification) -> Iterator[Any]:
    is_restricted = spec.available is not None and not bool(spec.available.all())
    yield spec.available if is_restricted else None
    yield spec.alive
    if spec.law is not None and isinstance(spec.space, NamedSpace) and spec.space.real:
        cells, values = _between(spec)
        yield points_at(spec.law, spec.space, spec.space.period(cells), values).available


def _moves(spec: Specification) -> Iterator[Any]:
    """Where ``move`` leads from named states. A first stage leaves that as it is."""
    law = spec.law
    space = spec.space
    if law is None:
        return
    last = space.cells if space.horizon is None else space.offsets[-2]
    for begin in range(0, last, BLOCK):
        cells = slice(begin, min(begin + BLOCK, last))
        x = named_variables({n: column.cpu() for n, column in space.variables(cells).items()})
        for number, choice in enumerate(spec.choices):
            is_taken = torch.ones(cells.stop - begin, dtype=torch.bool)
            if spec.available is not None:
                is_taken = spec.available[number, cells].cpu()
            steps = {
                law.names[place]: torch.where(is_taken, value - x[law.names[place]], 0.0)
                for place, value in _as_numbers(law.changes(x, choice))
            }
            yield {name: step for name, step in steps.items() if bool(step.any())}
    if space.real:
        between, values = _between(spec)
        for number in range(len(spec.choices)):
            moved = law.moved(values, torch.full_like(between, number))
            yield {name: moved[name] for name in law.states.grids if name in moved}


def _as_numbers(changes: list[tuple[int, Any]]) -> list[tuple[int, Tensor]]:
    return [(place, as_tensor(value, "move", CPU)) for place, value in changes]


def _utility(spec: Specification, theta: Tensor) -> Iterator[Any]:
    yield spec.payoffs.paid
    for cells in _blocks(spec):
        yield spec.payoffs.at(theta, cells)


def _discount(spec: Specification, theta: Tensor) -> Iterator[Any]:
    for cells in _blocks(spec):
        yield spec.discounting.at(theta, cells)


def _terminal(spec: Specification, theta: Tensor) -> Iterator[Any]:
    yield None if spec.terminal is None else spec.terminal(theta)


def _outcomes_in(spec: Specification, theta: Tensor, x: dict[str, Tensor]) -> Iterator[Any]:
    """Each outcome's choices, its density at two fixed values, its mean, and its density there."""
    equations = spec.outcomes
    if equations is None:
        return

    def at_the_mean(name: str) -> Iterator[Tensor]:
        means = equations.means(name, theta, x)
        yield means
        choices = torch.arange(len(spec.choices), device=spec.device).view(1, -1, 1)
        yield equations.log_density(name, theta, x, means, choices)

    for name in sorted(equations.give):
        yield name, equations.give[name], equations.fingerprint(name, theta, x)
        yield where_defined(at_the_mean(name))


def _outcomes(spec: Specification, theta: Tensor) -> Iterator[Any]:
    for cells in _blocks(spec) if spec.outcomes else ():
        x = {name: column[None] for name, column in spec.space.variables(cells).items()}
        yield from _outcomes_in(spec, theta, x)


def _expectations(spec: Specification, mover: Mover) -> Tensor:
    """The expectation [A, N, B] of an arbitrary function of the next state."""
    expected = mover.expect(scattered(mover.targets, spec.device).sin().unsqueeze(1))
    return expected if spec.available is None else expected.where(spec.available[..., None], 0.0)


def _chances(spec: Specification, theta: Tensor) -> Iterator[Any]:
    """The transitions, if they depend on parameters or covariates."""
    if not spec.dynamics.parametric:
        return
    size = spec.space.cells * spec.space.states
    if spec.law is not None:
        size = sum(table.numel() for table in spec.dynamics.template.tensors)
    for some in theta.split(max(1, 32 * BLOCK // max(size, 1))):
        yield _expectations(spec, spec.dynamics.at(some)[0])


def _type_covariates(spec: Specification, theta: Tensor) -> Iterator[Any]:
    """What the types' shares depend on, in every first state."""
    if not spec.population.mixture:
        return
    first = spec.space.variables(spec.space.span(0))
    names = spec.covariates.names if spec.covariates else ()
    rows = theta[:, theta.shape[1] - len(names) :] if names else theta[:1, :0]
    x = {name: column.repeat(len(rows)) for name, column in first.items()}
    x |= dict(zip(names, rows.repeat_interleave(spec.space.sizes[0], 0).T, strict=True))
    yield spec.population.design(named_variables(x))


def _utility_between(spec: Specification, theta: Tensor) -> Iterator[Any]:
    yield spec.payoffs.at_points(theta, _between(spec)[1])


def _outcomes_between(spec: Specification, theta: Tensor) -> Iterator[Any]:
    yield from _outcomes_in(spec, theta, _between(spec)[1])


def _chances_between(spec: Specification, theta: Tensor) -> Iterator[Any]:
    assert spec.law is not None
    cells, values = _between(spec)
    choice = torch.arange(BETWEEN, device=spec.device).view_as(cells) % len(spec.choices)
    for name in sorted(spec.law.states.markov):
        yield spec.dynamics.next_value(name, theta, values, choice)


READERS: dict[str, Reader] = {
    "utility": _utility,
    "discount factor": _discount,
    "terminal value": _terminal,
    "outcomes": _outcomes,
    "transitions": _chances,
    "types": _type_covariates,
}
# What some of those parts hold besides, in a model with real-valued states.
READERS_BETWEEN: dict[str, Reader] = {
    "utility": _utility_between,
    "outcomes": _outcomes_between,
    "transitions": _chances_between,
}


def _at_probes(spec: Specification, name: str, probes: Probes) -> Iterator[Any]:
    """What the function with this ``name`` gives for the probes' agents."""
    for agents in probes.programmes(spec):
        for some in agents.split(max(1, BLOCK // spec.space.cells)):
            yield where_defined(READERS[name](spec, some))
        if spec.space.real and name in READERS_BETWEEN:
            yield where_defined(READERS_BETWEEN[name](spec, agents[:2]))


def _for_everyone(spec: Specification, name: str, probes: Probes) -> Iterator[Any]:
    """What the function with this ``name`` gives for each row of covariates with each type.

    Rows and the nodes of random coefficients are paired off, so that each is read at least once.
    """
    latent = spec.population.latent
    rows = spec.probes.new_zeros(1, 0) if spec.covariates is None else spec.covariates.rows
    count = max(len(rows), latent.count) if latent.continuous else len(rows) * latent.count
    points = probes.points if count * spec.space.cells <= LARGE else probes.points[:2]
    members = torch.arange(count, device=spec.device)
    for point in points.to(spec.device):
        parameters = latent.programmes(point[None])
        for member in members.split(max(1, BLOCK // spec.space.cells)):
            row = rows[member * len(rows) // count]
            theta = torch.cat([parameters[member % latent.count], row], 1)
            yield where_defined(READERS[name](spec, theta))


def _fixed_transitions(spec: Specification) -> Iterator[Any]:
    """The transitions, if they are one set of numbers."""
    mover = spec.dynamics.mover()
    if mover is not None:
        yield _expectations(spec, mover)


def _own_draws(stage: Mover, device: torch.device) -> Iterator[Tensor]:
    """Where an operator's ``draw`` leads from every state and choice, at evenly spread draws."""
    rows = stage.states * stage.choices
    each = max(LEAST_DRAWS, DRAWS // rows)
    for begin in range(0, rows * each, DRAWS):
        number = torch.arange(begin, min(begin + DRAWS, rows * each), device=device).unsqueeze(1)
        row = number // each
        yield stage.draw(row % stage.states, row // stage.states, number.to(FLOAT) * GOLDEN % 1)


def _layout(spec: Specification) -> Iterator[Any]:
    """What, beyond the model's meaning, decides a seed's samples and a first stage's estimate."""
    for stage in (spec.dynamics.mover() or spec.dynamics.template).distinct:
        yield stage.form, stage.pattern, stage.probabilities
        if stage.opaque:
            yield where_defined(_own_draws(stage, spec.device))
    yield list(spec.outcomes.give) if spec.outcomes else None
    if spec.law is not None:
        states = spec.law.states
        yield first_states(states), initial_shares(states), list(states.markov.items())


def _nodes(model: Model, probes: Probes) -> Iterator[Any]:
    """The rule by which random coefficients are integrated."""
    if isinstance(model.types, RandomCoefficients):
        latent = spec_of(model).population.latent
        yield {name: value for name, value in _options(model.types).items() if name != "sd"}
        yield latent.programmes(probes.points[:1].to(model.device)), latent.columns()


def _options(declared: Any) -> dict[str, Any]:
    return {field.name: getattr(declared, field.name) for field in dataclasses.fields(declared)}


@dispatching
def contents_of(model: Model, probes: Probes) -> dict[str, Any]:
    """Each part of a model by name, as ``checksum`` takes it. An iterator can be read once."""
    spec = spec_of(model)
    parameters = spec.parameters
    people = spec.covariates
    shocks = _options(spec.shocks)
    family = type(spec.shocks).__name__
    parts: dict[str, Any] = {
        "parameters": parameters.names,
        "bounds": (parameters.lower, parameters.upper),
        "defaults": parameters.defaults,
        "choices": spec.choices,
        "states": _states(spec),
        "available choices": where_defined(_availability(spec)),
        "move": where_defined(_moves(spec)),
        "start": (spec.initial, spec.stationary),
        "shocks": (family, {name: shocks[name] for name in shocks.keys() - DRAW_OPTIONS}),
        "draws": {name: shocks[name] for name in shocks.keys() & DRAW_OPTIONS},
        "present bias": spec.present_bias,
        "covariates": people and (people.names, people.rows[people.person]),
        "nodes": _nodes(model, probes),
        "layout": (
            _layout(spec),
            [rule.is_chosen for rule in approximations(model, probes.points)],
        ),
    }
    for name in READERS:
        parts[name] = _at_probes(spec, name, probes)
        if spec.population.continuous:
            parts[name + EVERYONE] = _for_everyone(spec, name, probes)
    parts["types"] = (sorted(getattr(model.types, "lognormal", ())), parts["types"])
    parts["transitions"] = (_fixed_transitions(spec), parts["transitions"])
    if spec.dynamics.batch:  # a member of the batch does not differ from it; the layout has all
        del parts["transitions"]
    return parts
