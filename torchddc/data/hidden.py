"""Records that show only a part of the state."""

import dataclasses
from collections.abc import Collection, Mapping

import torch
from torch import Tensor

from torchddc.data.columns import plain
from torchddc.data.records import EncodedPanel
from torchddc.errors import DataError, ModelError, unknown
from torchddc.model.compiled.covariates import distinct_rows
from torchddc.model.compiled.specification import Specification
from torchddc.model.compiled.state_space import NamedSpace, nearest_code
from torchddc.numerics.tensors import FLOAT
from torchddc.solution.closed_form.implicit import offered

# The pairs of a cell and a distinct record that are compared at once.
AT_ONCE = 2**24


def state_codes(spec: Specification, names: Collection[str]) -> dict[str, Tensor]:
    """The code [N] of each cell in the variables ``names`` of ``EncodedPanel.partial``."""
    space = spec.space
    if isinstance(space, NamedSpace):
        return {name: space.codes[space.names.index(name)] for name in names}
    number = space.state(slice(None))
    parts = [number] if len(names) < 2 else spec.dynamics.template.components(number)
    return dict(zip(names, parts, strict=False))


def agreeing(
    codes: Mapping[str, Tensor], cells: slice, recorded: Mapping[str, Tensor]
) -> Tensor | bool:
    """Which ``cells`` [S, ...] agree with what was ``recorded`` [...]."""
    found: Tensor | bool = True
    for name, value in recorded.items():
        found = found & ((codes[name][cells].view(-1, *[1] * value.ndim) == value) | value.isnan())
    return found


def _recorded(
    spec: Specification, variables: Mapping[str, Tensor], unobserved: Collection[str]
) -> dict[str, Tensor]:
    """The columns as codes."""
    space = spec.space
    if not isinstance(space, NamedSpace):
        sizes = spec.dynamics.template.component_sizes
        if set(unobserved) - set(variables) - {"state"} or len(variables) not in (0, 1, len(sizes)):
            raise DataError(
                "With numbered states, give one column of state numbers or one for each Kronecker "
                "factor, and list those with gaps as unobserved. A column may be wholly empty."
            )
        return {name: own.to(FLOAT) for name, own in variables.items()}
    given, hidden = {plain(name): name for name in variables}, set(map(plain, unobserved))
    found = {}
    covariates = spec.covariates.names if spec.covariates else ()  # already found to be complete
    for name in unobserved:
        if plain(name) not in map(plain, (*space.names, *covariates)):
            raise DataError(f"In unobserved: {unknown('state variable', name, space.names)}")
    for name in space.names:
        if plain(name) in given:
            value = variables[given[plain(name)]].to(FLOAT)
            code, exact = nearest_code(value, space.levels.get(name))
            found[name] = torch.where(value.isnan(), value, code.to(FLOAT).where(exact, torch.inf))
        elif plain(name) not in hidden:
            raise DataError(
                f"The panel lacks the state variable {name}. Read it with state=[...], or list it "
                "as unobserved."
            )
    return found


def partly_observed(
    spec: Specification,
    raw: EncodedPanel,
    period: Tensor,
    variables: Mapping[str, Tensor],
    unobserved: Collection[str],
) -> EncodedPanel:
    """The records with their ``partial`` codes, and a cell that agrees with each and its choice."""
    if spec.space.real:
        raise ModelError(
            "Unobserved states are summed over one by one, so no variable can be real-valued. Use "
            "tauchen or rouwenhorst for it."
        )
    partial, space = _recorded(spec, variables, unobserved), spec.space
    codes, period = state_codes(spec, partial), period * (space.horizon is not None)
    columns = [own.flatten() for own in (period, raw.choice, *partial.values())]
    pattern, first = (
        own.to(spec.device) for own in distinct_rows([c.nan_to_num(0.5) for c in columns])
    )
    cell = torch.full_like(first, -1)
    allowed = spec.among_alive(offered(spec, None, 1).expand(raw.choices, space.cells, 1), False)
    for t in columns[0][first].unique().tolist():
        span = space.span(t)
        for some in (
            (columns[0][first] == t).nonzero().squeeze(1).split(1 + AT_ONCE // space.sizes[t])
        ):
            seen = {name: own.flatten()[first[some]] for name, own in partial.items()}
            fits = allowed[columns[1][first[some]], span, 0].T & agreeing(codes, span, seen)
            cell[some] = torch.where(fits.any(0), fits.to(torch.int8).argmax(0) + span.start, -1)
    cell = cell[pattern].view_as(raw.choice)
    raw.refuse(
        cell < 0,
        ", ".join([*partial, "choice"]),
        lambda p, r: (
            "no state that the model can reach agrees with this record and allows its choice. "
            "Correct the record, or add to the model's initial states."
        ),
    )
    return dataclasses.replace(raw, cell=cell.clamp(min=0), partial=partial)
