"""The parameters of a changed scenario: the baseline's by name, the user's, or else defaults."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchddc.errors import OptionError, warn
from torchddc.model.compiled.specification import Specification
from torchddc.model.parameters import ByName
from torchddc.numerics.user_functions import guarded


def changed_parameters(
    spec: Specification, changed: Specification, theta: Tensor, parameters: Any
) -> tuple[Tensor, frozenset[str]]:
    """The changed model's parameters [1 + D, ..., K'] at the baseline's ``theta`` [1 + D, K], and
    the names of those to which the user's ``parameters`` give a value.
    """
    parameters = guarded(parameters, "parameters", "p")
    rows = []
    given_names: set[str] = set()
    # Values that are given as such are the same at every draw.
    for draw in theta if callable(parameters) else theta[:1]:
        p = ByName(spec.parameters.names, draw)
        given = parameters(p) if callable(parameters) else parameters or {}
        if not isinstance(given, Mapping):
            raise OptionError(
                "parameters must be a dictionary of new values, or a function of p that returns "
                "one."
            )
        if "discount" in given and "discount" not in changed.parameters.names:
            raise OptionError(
                "The discount factor is no parameter of that name. Use changes={'discount': ...}."
            )
        given_names.update(given)
        kept = {name: p[name] for name in changed.parameters.names if name in p}
        rows.append(changed.parameters.vector(kept | dict(given), "parameters"))
    if callable(parameters):
        return torch.stack(rows), frozenset(given_names)
    table = rows[0].expand(len(theta), *rows[0].shape).clone()
    for place, name in enumerate(changed.parameters.names):
        if name in spec.parameters.names and name not in given_names:
            drawn = theta[:, spec.parameters.names.index(name)]
            table[..., place] = drawn.view(-1, *[1] * (table.ndim - 2))
    return table, frozenset(given_names)


def review_parameters(
    spec: Specification, changed: Specification, point: Tensor, given: frozenset[str], changes: Any
) -> list[str]:
    """Remarks on the changed model's defaults: those that are used, since they are neither
    ``given`` nor in the baseline's ``point`` [K], and those in ``changes`` that are not used.

    A default that the user cannot have meant as a value gets a warning too, or is refused.
    """
    names = spec.parameters.names
    defaults = dict(
        zip(changed.parameters.names, changed.parameters.defaults.tolist(), strict=True)
    )
    defaults = {name: value for name, value in defaults.items() if name not in given}
    new = [name for name in defaults if name not in names]
    if by_type := [name for name in new if name in spec.population.varies]:
        raise OptionError(
            f"{by_type[0]!r} differs by type in the baseline, which so has no one value for it. "
            f"Give it one, as in parameters=lambda p: {{{by_type[0]!r}: p['{by_type[0]}[0]']}}."
        )

    listed = changes.get("parameters", ()) if isinstance(changes, Mapping) else ()
    bare = [] if isinstance(listed, Mapping) else [n for n in listed if isinstance(n, str)]
    remarks = []
    if new:
        values = ", ".join(f"{name} = {defaults[name]:.6g}" for name in new)
        remarks.append(f"The baseline has no value for these, which take their defaults: {values}.")
        declared = changed.parameters.declared
        extends_types = spec.population.mixture and any(name not in declared for name in new)
        if extends_types or any(name in bare for name in new):
            warn(f"{remarks[-1]} Give the values that you mean in parameters=.")

    baseline = zip(names, spec.parameters.defaults.tolist(), point.tolist(), strict=True)
    unused = [
        name
        for name, default, value in baseline
        if defaults.get(name, default) not in (default, value) and name not in bare
    ]
    if unused:
        remarks.append(
            f"changes gives new defaults to {', '.join(unused)}, which keep the baseline's values."
        )
        if isinstance(changes, Mapping):  # a whole model needs some defaults
            warn(f"{remarks[-1]} To change a value, give it in parameters=.")
    return remarks
