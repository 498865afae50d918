"""The parameters that a model declares, and the checks that need no tensors."""

import math
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

from torch import Tensor

from torchddc.errors import ModelError, check_count, unknown, warn
from torchddc.model.parameters import Parameter, check_distinct_names
from torchddc.model.present_bias import PresentBias
from torchddc.model.random_coefficients import RandomCoefficients
from torchddc.model.shocks.base import POSITIVE, Role, Shocks
from torchddc.model.states import States
from torchddc.model.types import Types
from torchddc.model.utility import Linear

# Estimation keeps an infinite horizon's discount factor this far below 1.
DISCOUNT_MARGIN = 1e-7


def discounts(model: Any) -> list[Any]:
    """The numbers and parameters' names that are discount factors."""
    if isinstance(model.discount, Mapping):
        return list(model.discount.values())
    return [] if callable(model.discount) else [model.discount]


def _highest_discount(model: Any) -> float:
    if model.horizon is not None:
        return math.inf
    return 1 - DISCOUNT_MARGIN if model.ended is None else 1.0


def roles_of(model: Any) -> dict[str, Role]:
    """The parameters that have a role in the discounting, the shocks or an autoregression."""
    uses = [(entry, Role(0.9, 0.0, _highest_discount(model))) for entry in discounts(model)]
    uses += model.shocks._roles()
    if isinstance(model.present_bias, PresentBias):
        uses.append((model.present_bias.factor, POSITIVE))
    for name in model.states._real if isinstance(model.states, States) else ():
        uses += model.states.markov[name]._roles() if name in model.states.markov else []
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
    roles = roles_of(model)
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
                f"For the discounting, the shocks or an AR1: {unknown('parameter', name, names)}"
            )
    return parameters


def check_listed(argument: str, names: Any) -> None:
    """Report choices or players that are given as a dictionary or a set, in place of a list."""
    if isinstance(names, set | frozenset):
        warn(
            f"{argument} is a set, whose order changes from run to run, and with it their numbers "
            f"in data and results. Give a list, as in {sorted(names)}."
        )
    if not isinstance(names, Mapping):
        return
    for place, (name, value) in enumerate(names.items()):
        if isinstance(value, Collection) and not isinstance(value, str):
            raise ModelError(
                f"{argument} must be a list of names, and {name!r} has the values {value!r}. "
                "An agent takes one choice in each period: for several decisions at once, name "
                'each combination, as in ["neither", "work", "birth", "both"].'
            )
        if isinstance(value, Real) and value != place:
            warn(
                f"{argument} gives {name!r} the number {value}, which is not used: they are "
                f"numbered by their order from 0, so it is {place}. Give a list, and number the "
                "data so or write the names there."
            )
            return


def check_declaration(model: Any) -> None:
    """The checks that need no tensor."""
    if model.horizon is not None:
        check_count("horizon", model.horizon)
    elif model.terminal is not None:
        raise ModelError(
            "A terminal value needs a finite horizon. Give horizon=T, or drop terminal."
        )
    if not isinstance(model.types, Types | RandomCoefficients | None):
        raise ModelError(
            "types must be Types(...) or RandomCoefficients(...), not "
            f"{type(model.types).__name__}."
        )
    if callable(model.initial):
        raise ModelError(
            'initial takes no function. Give a state, probabilities [S] or "stationary"; or, with '
            "named states, list the first states in States(initial=..., shares=...)."
        )
    stationary = isinstance(model.initial, str)
    if stationary and (model.initial != "stationary" or model.horizon is not None):
        raise ModelError(
            'The only name that initial takes is "stationary", with an infinite horizon.'
        )
    for name, cls in [("states", States), ("present_bias", PresentBias)]:
        if not isinstance(given := getattr(model, name), cls | None):
            raise ModelError(f"{name} must be {cls.__name__}(...), not {type(given).__name__}.")
    if not isinstance(model.utility, Linear) and not callable(model.utility):
        raise ModelError("utility must be Linear(features) or a function of the parameters p.")
    if model.choices is not None:
        if isinstance(model.choices, str) or not all(isinstance(c, str) for c in model.choices):
            raise ModelError('choices must be a list of names, as in ["keep", "replace"].')
        check_distinct_names("choice", model.choices)
        check_listed("choices", model.choices)
    if model.choices is None and (model.states is not None or model.shocks._needs_names):
        what = "Named states" if model.states else f"{model.shocks._label.capitalize()} shocks"
        raise ModelError(f"{what} need the names of the choices: give choices=[...].")
    if model.states is not None and (
        model.transitions is not None or (model.initial is not None and not stationary)
    ):
        raise ModelError(
            "With states=States(...), that gives the transitions and the initial states. Drop the "
            "others."
        )
    if model.available is not None and callable(model.available) != (model.states is not None):
        raise ModelError(
            "available must be a function of x with named states, and a bool tensor [S, A] "
            "otherwise."
        )
    if model.states is not None and model.ended is not None and not callable(model.ended):
        raise ModelError("With named states, ended must be a function of x.")
    if model.states is not None and model.states._real and isinstance(model.utility, Linear):
        raise ModelError("With real-valued states, utility must be a function of (p, x).")
    if model.present_bias and model.present_bias.sophisticated and model.horizon is None:
        raise ModelError(
            "A sophisticated agent's selves may have several equilibria with an infinite horizon. "
            "Give the model a horizon, or make the agent naive."
        )
    if model.log_wages is not None and not model.shocks._pays_wages:
        raise ModelError(
            "log_wages needs shocks=Normal(...). With other shocks, put the wage in utility."
        )


def check_discount(value: Any, model: Any) -> None:
    """Refuse a discount factor at which the model's values cannot be finite."""
    try:
        number = float(value.detach() if isinstance(value, Tensor) else value)
    except (TypeError, ValueError, RuntimeError):
        raise ModelError(
            "discount must be one number or a parameter's name, a dictionary of those by choice, "
            "or a function of (p, x). For a batch of discount factors, make it a parameter."
        ) from None
    if not 0 <= number < math.inf:
        raise ModelError(f"The discount factor is {number}. It must be finite and at least 0.")
    unending = model.ended is None and not isinstance(model.discount, Mapping)
    if model.horizon is None and (number > 1 or (number == 1 and unending)):
        raise ModelError(
            f"The discount factor is {number}, and with an infinite horizon it must be below 1 for "
            "values to be finite. Lower it, or give the model a horizon; where agents end, it may "
            "be 1."
        )
