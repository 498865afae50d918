"""Models that the library derives from a user's model."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any

from torchddc.errors import OptionError
from torchddc.model.model import Model
from torchddc.model.parameters import Parameter
from torchddc.model.states import Markov


def with_transitions(model: Model, estimated: Any) -> Model:
    """The model with the transitions of a first stage. Named states keep their numbers."""
    space, states = model._placement.space, model.states
    if (states is None) == isinstance(estimated, Mapping):
        raise OptionError("The fit's first stage is of another kind of states. Pass its own model.")
    if space is None or states is None:
        return model.replace(transitions=estimated)
    shapes = {name: chain.matrix.shape for name, chain in space.chains.items()}
    if {name: matrix.shape for name, matrix in estimated.items()} != shapes:
        raise OptionError(
            "The fit's Markov matrices do not match the model's. Pass its own model, and pick one "
            "member of a batch, as in fit[0]."
        )
    markov = {name: Markov(own.values, estimated[name]) for name, own in states.markov.items()}
    for name, chain in markov.items():
        if bool(((chain.matrix > 0) & (space.chains[name].matrix == 0)).any()):
            raise OptionError(
                f"The fit has moves of {name!r} that this model's Markov matrix forbids. Pass the "
                "fit's own model."
            )
    matrices = {name: chain.matrix.unsqueeze(0) for name, chain in markov.items()}
    space = dataclasses.replace(
        space, kernel=space.chains.kernel(space.kernel, space.grid, matrices)
    )
    changed = copy.copy(model)
    object.__setattr__(changed, "states", dataclasses.replace(states, markov=markov))
    changed._build(dataclasses.replace(model._placement, space=space))
    return changed


def with_discount_parameter(model: Model) -> Model:
    """The model with its discount factor as a parameter, called ``discount`` if it was a number."""
    if isinstance(model.discount, str):
        return model
    return model.replace(
        parameters=[*model.parameters, Parameter("discount", float(model.discount))],
        discount="discount",
    )
