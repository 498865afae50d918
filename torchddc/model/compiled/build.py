"""Check a model's declaration once, and put it into the library's layout."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor

from torchddc.errors import ModelError, check_count, unknown
from torchddc.model.compiled.dynamics import Dynamics, NamedMoves, checked_kernel, is_function
from torchddc.model.compiled.enumeration import SAMPLE, Enumeration, first_shares, initial_columns
from torchddc.model.compiled.parameter_space import ParameterSpace
from torchddc.model.compiled.payoffs import Payoffs, by_cell, terminal_value
from torchddc.model.compiled.population import Population, population_of
from torchddc.model.compiled.promotion import promoted
from torchddc.model.compiled.randomness import check_not_random
from torchddc.model.compiled.specification import Specification
from torchddc.model.compiled.state_space import NamedSpace, StateSpace
from torchddc.model.parameters import ByName, Parameter, check_distinct_names
from torchddc.model.shocks.base import Role, Shocks
from torchddc.model.states import States
from torchddc.model.types import Types
from torchddc.model.utility import Linear
from torchddc.numerics.held import followed, read
from torchddc.numerics.memory import require
from torchddc.numerics.tensors import FLOAT, as_tensor

# Estimation keeps an infinite horizon's discount factor this far below 1.
DISCOUNT_MARGIN = 1e-7


@dataclass(frozen=True)
class Placement:
    """The model's ``device``, the ``home`` of tensors inside its functions, and its states."""

    device: torch.device
    home: torch.device
    enumeration: Enumeration | None


def _roles(model: Any) -> dict[str, Role]:
    """The parameters that are the discount factor or belong to the shocks."""
    highest = 1 - DISCOUNT_MARGIN if model.horizon is None else math.inf
    uses = [(model.discount, Role(0.9, 0.0, highest)), *model.shocks._roles()]
    return {value: role for value, role in uses if isinstance(value, str)}


def declared_parameters(model: Any) -> tuple[Parameter, ...]:
    """The model's parameters as objects. A bare name gets the default that suits its role."""
    if isinstance(model.parameters, str):
        raise ModelError(f"parameters must be a list of names, as in [{model.parameters!r}].")
    if not isinstance(model.shocks, Shocks):
        raise ModelError(
            f"shocks must be Logit(), NestedLogit(...), Probit() or Normal(...), not "
            f"{model.shocks!r}."
        )
    roles = _roles(model)
    given = model.parameters
    if isinstance(given, Mapping):
        given = [Parameter(name, default) for name, default in given.items()]
    parameters = tuple(
        entry if isinstance(entry, Parameter) else Parameter(entry, roles.get(entry, (0.0,))[0])
        for entry in given
    )
    names = [parameter.name for parameter in parameters]
    check_distinct_names("parameter", names)
    for name in roles:
        if name not in names:
            raise ModelError(
                f"For the discount factor or shocks: {unknown('parameter', name, names)}"
            )
    return parameters


def check_declaration(model: Any) -> None:
    """The checks that need no tensor."""
    if model.horizon is not None:
        check_count("horizon", model.horizon)
    elif model.terminal is not None:
        raise ModelError(
            "A terminal value needs a finite horizon. Give horizon=T, or drop terminal."
        )
    for name, cls in [("states", States), ("types", Types)]:
        if not isinstance(given := getattr(model, name), cls | None):
            raise ModelError(f"{name} must be {cls.__name__}(...), not {type(given).__name__}.")
    if not isinstance(model.utility, Linear) and not callable(model.utility):
        raise ModelError("utility must be Linear(features) or a function of the parameters p.")
    if model.choices is not None:
        if isinstance(model.choices, str) or not all(isinstance(c, str) for c in model.choices):
            raise ModelError('choices must be a list of names, as in ["keep", "replace"].')
        check_distinct_names("choice", model.choices)
    if model.choices is None and (model.states is not None or model.shocks._needs_names):
        what = "Named states" if model.states else f"{model.shocks._label.capitalize()} shocks"
        raise ModelError(f"{what} need the names of the choices: give choices=[...].")
    if model.states is not None and (model.transitions is not None or model.initial is not None):
        raise ModelError(
            "With states=States(...), that gives the transitions and the initial states. Drop the "
            "others."
        )
    if model.available is not None and callable(model.available) != (model.states is not None):
        raise ModelError(
            "available must be a function of x with named states, and a bool tensor [S, A] "
            "otherwise."
        )
    if model.log_wages is not None and not model.shocks._pays_wages:
        raise ModelError(
            "log_wages needs shocks=Normal(...). With other shocks, put the wage in utility."
        )


def _check_discount(value: Any, horizon: int | None) -> None:
    try:
        number = float(value.detach() if isinstance(value, Tensor) else value)
    except (TypeError, ValueError, RuntimeError):
        raise ModelError(
            "discount must be one number or a parameter's name. For a batch of discount factors, "
            "make it a parameter."
        ) from None
    if not 0 <= number < math.inf:
        raise ModelError(f"The discount factor is {number}. It must be finite and at least 0.")
    if horizon is None and number >= 1:
        raise ModelError(
            f"The discount factor is {number}, and with an infinite horizon it must be below 1 for "
            "values to be finite. Lower it, or give the model a horizon."
        )


def _sizes(model: Any, names: Sequence[str], probe: Tensor) -> tuple[int, int]:
    """S and A of a model whose states are numbers."""
    p = ByName(names, probe)
    found = (
        model.utility.features[..., :1].sum(-1)
        if isinstance(model.utility, Linear)
        else promoted(model.utility)(p)
    )
    if isinstance(found, Mapping):
        if model.choices is None:
            raise ModelError("utility returns a dictionary, so the model needs choices=[...].")
        declared = (
            promoted(model.transitions)(p) if is_function(model.transitions) else model.transitions
        )
        kernel = checked_kernel(declared, None, len(model.choices))
        return kernel.stage(0).states, kernel.choices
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


def _availability(declared: Any, space: StateSpace, choices: int) -> Tensor | None:
    if declared is None:
        return None
    table = as_tensor(declared, "available", space.device)
    if not bool(((table == 0) | (table == 1)).all()):
        raise ModelError("available must hold True or False for each state and choice.")
    mask = by_cell(table == 1, space, choices, "available").T.contiguous()
    stuck = (~mask.any(0)).nonzero()
    if len(stuck):
        period, state = divmod(int(stuck[0]), space.states)
        when = f" in period {period}" if table.ndim == 3 else ""
        raise ModelError(f"No choice is available in state {state}{when}. Allow at least one.")
    return mask


def _named_starts(declared: Mapping[str, Any], space: NamedSpace) -> Tensor:
    """Equal shares of the states that ``declared`` lists, as for ``States(initial=...)``."""
    for name in declared:
        if name not in space.names:
            raise ModelError(f"In initial: {unknown('state variable', name, space.names)}")
    if missing := [name for name in space.names if name not in declared]:
        raise ModelError(
            f"initial must give {', '.join(space.names)} the values of a state in which agents can "
            f"start. It lacks {', '.join(missing)}."
        )
    values = initial_columns(declared, space.device)
    cell = space.locate(torch.zeros_like(values[space.names[0]], dtype=torch.long), values)
    if len(outside := (cell < 0).nonzero()):
        state = ", ".join(f"{name}={float(own[outside[0]]):g}" for name, own in values.items())
        raise ModelError(
            f"initial must give {', '.join(space.names)} the values of a state in which agents can "
            f"start, and {state} is none. Add it to the model's States(initial=...)."
        )
    shares = torch.full_like(cell, 1 / len(cell), dtype=FLOAT)
    return shares.new_zeros(space.sizes[0]).index_add(0, cell, shares)


def initial_distribution(declared: Any, space: StateSpace) -> Tensor:
    """The probabilities of the first period's cells, from a state's number, probabilities [S], or
    the named values of one or more states.
    """
    if isinstance(declared, Mapping) and isinstance(space, NamedSpace):
        return _named_starts(declared, space)
    given, count = read(declared, "initial", space.device), space.states
    if given.ndim == 0:
        given = (torch.arange(count, device=space.device) == given).to(FLOAT)
    if given.shape == (count,):
        given = given[space.state(space.span(0))]
        if bool((given >= 0).all()) and abs(float(given.detach().sum()) - 1) < 1e-6:
            return given
    raise ModelError(
        f"initial must be a state from 0 to {count - 1}, or {count} probabilities that sum to 1 "
        "over the states of the first period."
    )


def _parameter_space(model: Any, population: Population, device: torch.device) -> ParameterSpace:
    declared, parameters = tuple(p.name for p in model.parameters), population.parameters
    check_distinct_names("parameter", [parameter.name for parameter in parameters])
    roles = _roles(model)
    limits = []
    for parameter in parameters:
        base = parameter.name if parameter.name in declared else parameter.name.rpartition("[")[0]
        _, low, high = roles.get(base, (0.0, -math.inf, math.inf))
        if isinstance(model.discount, str) and base == model.discount:
            _check_discount(parameter.default, model.horizon)
        elif not min(low, 0) <= parameter.default <= high:
            raise ModelError(
                f"The default of {parameter.name!r} must lie between {low} and {high}."
            )
        least, most = cast(tuple[float, float], parameter.bounds)
        limits.append([parameter.default, max(low, least), min(high, most)])
    defaults, lower, upper = (
        torch.tensor(limits, dtype=FLOAT).reshape(-1, 3).T.contiguous().to(device)
    )
    return ParameterSpace(declared, tuple(p.name for p in parameters), defaults, lower, upper)


def build(model: Any, placement: Placement) -> Specification:
    """The specification of a model whose parameters are already objects."""
    device, home, enumeration = placement.device, placement.home, placement.enumeration
    population = population_of(model.types, model.parameters, device)
    parameters = _parameter_space(model, population, device)
    declared, probe = parameters.declared, population.programmes(parameters.defaults[None])[0]
    if not isinstance(model.discount, str):
        _check_discount(model.discount, model.horizon)

    space: StateSpace
    if enumeration is None:
        states, count = _sizes(model, declared, probe.to(home))
        periods = model.horizon or 1
        require(
            32.0 * states * count * periods,
            device,
            f"A model of {states * periods:,} states over all periods",
            "Use fewer states or periods.",
        )
        space = StateSpace([states] * periods, model.horizon, device)
        beyond: StateSpace | None = StateSpace([states], None, device)
        available = _availability(model.available, space, count)
        given = 0 if model.initial is None else model.initial
        start = functools.partial(initial_distribution, given, space)
    else:
        space, count, given = (
            enumeration.space.to(device),
            len(model.choices),
            vars(model.states)["shares"],
        )
        start = functools.partial(first_shares, model.states, enumeration, device)
        beyond = enumeration.beyond and enumeration.beyond.to(device)
        available = None if enumeration.available.all() else enumeration.available.to(device)
    initial = start()
    choices = tuple(model.choices or map(str, range(count)))
    transitions = model.transitions
    if enumeration is not None:
        transitions = NamedMoves(enumeration.kernel, enumeration.chains, model.states.markov)
    transitions = promoted(transitions) if is_function(transitions) else transitions
    terminal = None
    if model.terminal is not None and beyond is not None:
        terminal = terminal_value(promoted(model.terminal), declared, beyond, probe, home)
    spec = Specification(
        parameters=parameters,
        population=population,
        choices=choices,
        space=space,
        available=available,
        start=start if followed(given) else initial,
        dynamics=Dynamics(transitions, declared, choices, space, available, probe, home),
        chains=None if enumeration is None else enumeration.chains,
        payoffs=Payoffs(
            promoted(model.utility),
            promoted(model.log_wages),
            declared,
            list(_roles(model)),
            choices,
            space,
            available,
            probe,
            home,
        ),
        discount=model.discount,
        terminal=terminal,
        shocks=model.shocks,
    )
    first = torch.arange(SAMPLE, device=device) * space.sizes[0] // SAMPLE
    check_not_random("covariates", lambda: [population.design(space.variables(first))])
    model.shocks._check(spec)
    return spec
