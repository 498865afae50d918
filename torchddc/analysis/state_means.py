"""The functions of the state whose means a user asks of a counterfactual."""

import inspect
import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any

import torch
from torch import Tensor

from torchddc.errors import OptionError
from torchddc.model.compiled.payoffs import on_device
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.function_devices import where_it_runs
from torchddc.numerics.held import read
from torchddc.numerics.user_functions import guarded


def tabulated(spec: Specification, means: Any, taken: Collection[str]) -> dict[str, Tensor]:
    """Each of ``means`` in every cell, [N]. Names that the result has already are ``taken``."""
    means = [means] if isinstance(means, str) else {} if means is None else means
    if isinstance(means, list | tuple) and all(isinstance(name, str) for name in means):
        means = {name: operator.itemgetter(name) for name in means}
    if not isinstance(means, Mapping) or not all(
        isinstance(name, str) and name and callable(own) for name, own in means.items()
    ):
        raise OptionError(
            "means must be a list of state variables, or a dictionary of functions of x by name, "
            'as in {"old": lambda x: x["age"] > 5}.'
        )
    if of_two := [name for name, own in means.items() if not _takes_one(own)]:
        raise OptionError(
            f"means[{of_two[0]!r}] must be a function of x alone. Give it any parameters as "
            "numbers, whose error its band then leaves out."
        )
    if clash := [name for name in means if name in taken]:
        raise OptionError(
            f"The result has a mean called {clash[0]!r} already. Drop yours, or give it another "
            "name, as in means={name: lambda x: ...}."
        )
    return {name: _in_cells(spec, name, function) for name, function in means.items()}


def _takes_one(function: Callable[..., Any]) -> bool:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # a built-in function may have none
        return True
    try:
        signature.bind(None)
    except TypeError:
        return False
    return True


def _in_cells(spec: Specification, name: str, function: Callable[..., Any]) -> Tensor:
    x, cells, what = spec.space.variables(slice(None)), spec.space.cells, f"means[{name!r}]"

    def call(device: torch.device) -> Any:
        return guarded(function, what, "x")(on_device(x.copied(), device))

    found = read(where_it_runs(call, spec.device, what)[1], what, spec.device)
    if found.shape != (cells,):
        raise OptionError(
            f"{what} must return one number for each state in x, here [{cells}]; received "
            f"{list(found.shape)}."
        )
    live = found if spec.alive is None else found[spec.alive]
    if not bool(live.isfinite().all()):
        raise OptionError(f"{what} is not finite in some states. Give those a number too.")
    if bool((live == live[0]).all() & (found != live[0]).any()):
        raise OptionError(
            f"Means are among the agents who have not ended, for all of whom {name!r} is "
            f"{float(live[0]):g}. For the share who have ended, use 1 - result.changed.remaining."
        )
    return found
