"""Put a model into the library's layout, checking what its functions return."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchddc.errors import ModelError
from torchddc.model.compiled.covariates import Covariates, population_of
from torchddc.model.compiled.declaration import check_discount, discounts, roles_of
from torchddc.model.compiled.discounting import Discounting
from torchddc.model.compiled.dynamics import Dynamics, NamedMoves, checked_mover, is_function
from torchddc.model.compiled.enumeration import Enumeration, enumerate_states
from torchddc.model.compiled.initial import declared_starts, initial_distribution
from torchddc.model.compiled.law import alive_in
from torchddc.model.compiled.outcomes import OutcomeEquations
from torchddc.model.compiled.parameter_space import ParameterSpace
from torchddc.model.compiled.payoffs import Payoffs, by_cell, on_device, terminal_value
from torchddc.model.compiled.population import Population
from torchddc.model.compiled.promotion import promoted
from torchddc.model.compiled.randomness import SAMPLE, check_not_random
from torchddc.model.compiled.specification import Specification
from torchddc.model.compiled.state_space import StateSpace
from torchddc.model.compiled.statewise_checks import check_functions, check_law
from torchddc.model.parameters import COVARIATE, ByName, check_distinct_names
from torchddc.model.shocks.base import Role
from torchddc.model.utility import Linear
from torchddc.numerics.function_devices import where_it_runs
from torchddc.numerics.held import followed
from torchddc.numerics.memory import require
from torchddc.numerics.tensors import CPU, FLOAT, as_tensor
from torchddc.numerics.user_functions import guarded


@dataclass(frozen=True)
class Placement:
    """The model's ``device``, and its named states."""

    device: torch.device
    enumeration: Enumeration | None


def _of_parameters(model: Any, name: str) -> Any:
    """The model's argument ``name``, ``promoted`` if it is a function of ``p`` and any ``x``."""
    return promoted(getattr(model, name), name, "p" if model.states is None else "p, x")


def _sizes(model: Any, names: Sequence[str], probe: Tensor) -> tuple[int, int]:
    """S and A of a model whose states are numbers."""

    def result_of(name: str) -> Any:
        function = _of_parameters(model, name)
        return where_it_runs(lambda d: function(ByName(names, probe.to(d))), CPU, None)[1]

    if isinstance(model.utility, Linear):
        found = model.utility.features[..., :1].sum(-1)
    else:
        found = result_of("utility")
    if isinstance(found, Mapping):
        if model.choices is None:
            raise ModelError("utility returns a dictionary, so the model needs choices=[...].")
        declared = model.transitions
        if is_function(declared):
            declared = result_of("transitions")
        mover = checked_mover(declared, None, len(model.choices))
        return mover.stage(0).states, mover.choices
    shape = as_tensor(found, "What utility returns").shape
    if len(shape) not in (2, 3) or 0 in shape:
        raise ModelError(
            f"utility must return the axes [S, A] (states, choices); received {list(shape)}."
        )
    if model.choices is not None and len(model.choices) != shape[-1]:
        raise ModelError(
            f"choices has {len(model.choices)} names, and utility [S, A] has the shape "
            f"{list(shape)}."
        )
    return shape[-2], shape[-1]


def _alive(declared: Any, space: StateSpace) -> Tensor | None:
    """In which of the numbered cells agents have not ended, or None if they never do."""
    if declared is None:
        return None
    if callable(declared):
        x = on_device(space.variables(slice(None)), CPU)
        return alive_in(guarded(declared, "ended", "x"), x, space.cells).to(space.device)
    ended = as_tensor(declared, "ended", space.device)
    if ended.shape != (space.states,) or not bool(((ended == 0) | (ended == 1)).all()):
        raise ModelError(
            f"ended must be a function of x, or True or False for each of {space.states} states."
        )
    return (ended == 0).repeat(len(space.sizes))


def _availability(
    declared: Any, space: StateSpace, choices: int, alive: Tensor | None
) -> Tensor | None:
    if declared is None:
        return None if alive is None else alive.repeat(choices, 1)
    table = as_tensor(declared, "available", space.device)
    if not bool(((table == 0) | (table == 1)).all()):
        raise ModelError("available must hold True or False for each state and choice.")
    mask = by_cell(table == 1, space, choices, "available").T.contiguous()
    stuck = (~mask.any(0) if alive is None else alive & ~mask.any(0)).nonzero()
    if len(stuck):
        period, state = divmod(int(stuck[0]), space.states)
        when = f" in period {period}" if table.ndim == 3 else ""
        raise ModelError(f"No choice is available in state {state}{when}. Allow at least one.")
    return mask if alive is None else mask & alive


def _parameter_space(model: Any, population: Population, device: torch.device) -> ParameterSpace:
    declared, parameters = tuple(p.name for p in model.parameters), population.parameters
    check_distinct_names("parameter", [parameter.name for parameter in parameters])
    if isinstance(population, Covariates):
        declared += tuple(COVARIATE + name for name in population.names)
    roles = roles_of(model)
    limits = []
    for parameter in parameters:
        base = parameter.name if parameter.name in declared else parameter.name.rpartition("[")[0]
        role = roles.get(base, Role(0.0, -math.inf, math.inf))
        if base in [entry for entry in discounts(model) if isinstance(entry, str)]:
            check_discount(parameter.default, model)
        elif not min(role.lower, 0) <= parameter.default <= role.upper:
            raise ModelError(
                f"The default of {parameter.name!r} must lie between {role.lower} and {role.upper}."
            )
        bounds = cast(tuple[float, float], parameter.bounds)
        limits.append([parameter.default, *role.within(*bounds)])
    defaults, lower, upper = (
        torch.tensor(limits, dtype=FLOAT).reshape(-1, 3).T.contiguous().to(device)
    )
    return ParameterSpace(declared, tuple(p.name for p in parameters), defaults, lower, upper)


def enumerate_model(model: Any) -> Enumeration:
    """The reachable states of a model with named ones."""
    population = population_of(model, CPU)
    own = _parameter_space(model, population, CPU)
    # A chance that is 0 at the defaults, as one that is a parameter may be, can still be positive.
    wobble = (
        0.05 * (1 + own.defaults.abs()) * (1.5 + torch.arange(len(own.names), dtype=FLOAT).sin())
    )
    probes = torch.stack([own.defaults + wobble, own.defaults - wobble]).clamp(own.lower, own.upper)
    near = torch.cat([population.some(probe[None]) for probe in probes])
    defaults = population.some(own.defaults[None])
    try:
        enumeration = enumerate_states(model, own.declared, defaults, near)
    except ModelError as error:
        for name in model.states._covariates:
            if f"Unknown state variable {name!r}" in str(error):
                raise ModelError(
                    f"{name!r} is a covariate: it has real values and no grid. All rows of "
                    "covariates share their states, so move, available and ended can neither read "
                    "nor set it. Give it a grid if it moves, or else whole numbers in initial."
                ) from None
        raise
    check_law(model, enumeration, population, defaults[0])
    return enumeration


class _Layout(NamedTuple):
    """A model's cells, with those ``beyond`` the horizon and in which of them agents are alive.

    ``offered`` [A, N] has no choice after the end. ``start`` reads the initial distribution from
    what the user ``gave``.
    """

    space: StateSpace
    choices: tuple[str, ...]
    offered: Tensor | None
    beyond: StateSpace | None
    alive_beyond: Tensor | None
    start: Callable[[], Tensor]
    gave: Any


def _numbered(model: Any, names: Sequence[str], probe: Tensor, placement: Placement) -> _Layout:
    states, count = _sizes(model, names, probe)
    periods, device = model.horizon or 1, placement.device
    what = f"A model of {states * periods:,} states over all periods"
    require(32.0 * states * count * periods, device, what, "Use fewer states or periods.")
    space = StateSpace([states] * periods, model.horizon, device)
    after = _alive(model.ended, StateSpace([states] * (periods + 1), periods + 1, device))
    given = 0 if isinstance(model.initial, str | None) else model.initial
    return _Layout(
        space,
        tuple(model.choices or map(str, range(count))),
        _availability(model.available, space, count, _alive(model.ended, space)),
        StateSpace([states], None, device),
        None if after is None else after[-states:],
        functools.partial(initial_distribution, given, space),
        given,
    )


def _named(model: Any, enumeration: Enumeration, device: torch.device) -> _Layout:
    space, beyond, after = enumeration.space.to(device), enumeration.beyond, None
    if beyond is not None and model.ended is not None:
        after = enumeration.law.alive(beyond.variables(slice(None)), beyond.cells).to(device)
    return _Layout(
        space,
        tuple(model.choices),
        None if enumeration.available.all() else enumeration.available.to(device),
        beyond and beyond.to(device),
        after,
        functools.partial(declared_starts, model.states, space),
        vars(model.states)["shares"],
    )


def build(model: Any, placement: Placement) -> Specification:
    """The specification of a model whose parameters are already objects."""
    device = placement.device
    enumeration = placement.enumeration
    population = population_of(model, device)
    parameters = _parameter_space(model, population, device)
    names, probe = parameters.declared, population.some(parameters.defaults[None])[0]
    for entry in discounts(model):
        if not isinstance(entry, str):
            check_discount(entry, model)
    transitions = model.transitions
    if is_function(transitions):
        transitions = _of_parameters(model, "transitions")
    if enumeration is None:
        layout = _numbered(model, names, probe, placement)
    else:
        layout = _named(model, enumeration, device)
        transitions = NamedMoves(enumeration.mover, enumeration.chains, model.states)
    space, choices, offered, initial = *layout[:3], layout.start()

    alive, available = None, offered
    if offered is not None and model.ended is not None:
        # The solvers see one choice after the end, which pays nothing and has no future.
        alive, available = offered.any(0), offered.clone()
        available[0] |= ~alive
    terminal = None
    if model.terminal is not None and layout.beyond is not None:
        terminal = terminal_value(
            _of_parameters(model, "terminal"),
            names,
            layout.beyond,
            probe,
            layout.alive_beyond,
        )
    utility = _of_parameters(model, "utility")
    log_wages = _of_parameters(model, "log_wages")
    roles = [*roles_of(model), *names[len(model.parameters) :]]
    spec = Specification(
        parameters=parameters,
        population=population,
        choices=choices,
        space=space,
        available=available,
        alive=alive,
        start=layout.start if followed(layout.gave) else initial,
        dynamics=Dynamics(transitions, names, choices, space, offered, probe),
        law=None if enumeration is None else enumeration.law,
        payoffs=Payoffs(utility, log_wages, names, roles, choices, space, offered, probe),
        discount=model.discount,
        discounting=Discounting(model.discount, parameters, choices, space, alive, probe),
        present_bias=model.present_bias,
        terminal=terminal,
        shocks=model.shocks,
        outcomes=OutcomeEquations(model.outcomes, names, choices, space, probe)
        if model.outcomes
        else None,
        stationary=isinstance(model.initial, str),
    )
    if spec.payoffs.paid and "wage" in (model.outcomes or ()):
        raise ModelError("log_wages gives the outcome 'wage'. Give the other one another name.")
    spec.check_start(initial)
    first = torch.arange(SAMPLE, device=device) * space.sizes[0] // SAMPLE
    check_not_random("covariates", lambda: [population.design(space.variables(first))])
    if model.horizon is None and not spec.discounting.single:
        _check_impatience(spec, probe)
    check_functions(model, spec, probe)
    model.shocks._check(spec)
    return spec


def _check_impatience(spec: Specification, probe: Tensor) -> None:
    if spec.alive is None and bool((spec.discounting.at(probe[None], slice(None)) >= 1).all()):
        raise ModelError(
            "No discount factor is below 1 and nobody ends, so values are not finite. Lower one, "
            "or give the model a horizon or ended=..."
        )
