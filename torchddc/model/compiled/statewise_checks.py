"""Report the functions that read all states together, and cannot be given them all.

Payoffs and discount factors on a fixed list of states can, and see to that themselves.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchddc.errors import ModelError, warn
from torchddc.model.compiled.chances import Chances
from torchddc.model.compiled.covariates import Covariates
from torchddc.model.compiled.enumeration import Enumeration
from torchddc.model.compiled.payoffs import off_zero
from torchddc.model.compiled.population import Population
from torchddc.model.compiled.promotion import promoted
from torchddc.model.compiled.specification import Specification
from torchddc.model.compiled.statewise import is_statewise
from torchddc.model.parameters import ByName, Named, named_variables
from torchddc.model.types import Types
from torchddc.numerics.function_devices import where_it_runs
from torchddc.numerics.tensors import CPU, FLOAT, as_tensor
from torchddc.numerics.torch_internals import unchecked_distributions
from torchddc.numerics.user_functions import guarded

# Wide enough for a function that computes in float32.
TOLERANCE = 1e-5


def _rows(found: Any, zero: Tensor) -> list[Tensor]:
    """What a function returned, as rows [n] of the length of ``zero``."""
    if isinstance(found, Mapping):
        return [row for own in found.values() for row in _rows(own, zero)]
    if isinstance(found, Distribution):
        return [found.log_prob(zero + value) for value in (0.4, 1.0)]
    return [as_tensor(found, "What a function returns", zero.device) + zero]


def _separately(
    function: Callable[[Named], Any],
    states: Callable[[Tensor], Named],
    count: int,
    people: Population | None = None,
    device: torch.device = CPU,
) -> bool:
    """Whether ``function(x)`` treats separately the ``count`` ``states``, and the ``people``."""
    covariates = {}
    if isinstance(people, Covariates):
        covariates = dict(zip(people.names, people.rows.T.cpu(), strict=True))

    def call(some: Tensor) -> Tensor:
        x = {**states(some % count), **{n: own[some % len(own)] for n, own in covariates.items()}}
        zero = torch.zeros(len(some), dtype=FLOAT, device=device)
        with unchecked_distributions():
            found = function(named_variables({name: own.to(device) for name, own in x.items()}))
            return torch.stack([zero, *_rows(found, zero)])

    most = max([count, *map(len, covariates.values())])
    return count == 0 or is_statewise(call, most, CPU, TOLERANCE)


def _message(what: str, given: str) -> str:
    return (
        f"{what} reads several states together, as x[name].mean() or x[name].max() would, and is "
        f"given {given}. Treat each entry of x separately, and centre or scale by a fixed number."
    )


def _declared(model: Any, probe: Tensor) -> ByName:
    """The ``p`` without covariates, which the checks put into ``x`` themselves."""
    names = [parameter.name for parameter in model.parameters]
    return ByName(names, off_zero(probe[: len(names)]))


def _check_chances(table: Chances, choice: int, p: ByName, people: Population) -> None:
    def chances(x: Named) -> dict[int, Tensor]:
        return dict(enumerate(table.chances(p, x, choice, len(next(iter(x.values())))).T))

    states = table.row_states[choice]
    if not _separately(chances, lambda some: table.x(states[:, some]), states.shape[1], people):
        what = f"The function for the chances of {table.name!r}"
        raise ModelError(_message(what, "only some of them at a time"))


def check_law(model: Any, found: Enumeration, people: Population, probe: Tensor) -> None:
    """Check ``ended``, ``available``, ``move`` and the functions for chances."""
    space, states, law = found.space, model.states, found.law
    if law.ends is not None and not _separately(law.ends, space.variables, space.cells):
        raise ModelError(_message("ended", "only some of them at a time"))
    for table in found.chains.tables:
        if callable(getattr(states.markov.get(table.name), "matrix", None)):
            for choice in range(len(model.choices)):
                _check_chances(table, choice, _declared(model, probe), people)

    def moves(x: Named) -> dict[str, Any]:
        return {choice: law.move(x.copied(), choice) for choice in model.choices}

    def among(cells: Tensor, some: Tensor) -> Named:
        return space.variables(cells[some])

    periods, alive = len(space.sizes), found.available.any(0)
    left = periods - (space.horizon is not None and found.beyond is None)
    for what, function, stop in [
        ("available", law.allow, periods),
        ("move", law.move and moves, left),
    ]:
        if function is None or stop == 0:
            continue
        # Whole-numbered states come one period at a time, and a function may rely on that.
        widest = space.span(max(range(stop), key=space.sizes.__getitem__))
        cells = space.numbers(slice(0, space.offsets[stop]) if space.real else widest)
        cells = cells[alive[cells]]
        if not _separately(function, functools.partial(among, cells), len(cells)):
            if space.real:
                raise ModelError(_message(what, "the real values of records and simulations too"))
            warn(_message(what, "only those that one period reaches"))


def check_functions(model: Any, spec: Specification, probe: Tensor) -> None:
    """Check the functions that are given records, simulated agents or one person's covariates."""
    space, people = spec.space, spec.population
    given = {f"The outcome {name!r}": own for name, own in (model.outcomes or {}).items()}
    if space.real or spec.covariates:
        given |= {"utility": model.utility, "log_wages": model.log_wages}
    if spec.covariates:
        given["discount"] = model.discount

    def states(some: Tensor) -> Named:
        return space.variables(some.to(space.device))

    def is_separate(function: Any, device: torch.device) -> bool:
        at = functools.partial(function, _declared(model, probe.to(device)))
        return _separately(at, states, space.cells, people, device)

    for what, function in given.items():
        if callable(function):
            check = functools.partial(is_separate, promoted(function, what, "p, x"))
            if not where_it_runs(check, CPU, None)[1]:
                raise ModelError(_message(what, "only some states or people at a time"))
    design = model.types.covariates if isinstance(model.types, Types) else None
    design = guarded(design, "The types' covariates", "x")
    check = functools.partial(_separately, design, states, space.sizes[0], people)
    if design and not where_it_runs(check, CPU, None)[1]:
        whose = "the sample's first states in estimation, and the model's in simulations"
        warn(_message("The function for the types' covariates", whose))
