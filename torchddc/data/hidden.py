"""Records that show only a part of the state."""

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchddc.data.columns import plain
from torchddc.data.records import EncodedPanel
from torchddc.errors import DataError, ModelError, unknown
from torchddc.model.compiled.grid_checks import discrete_remedy
from torchddc.model.compiled.specification import Specification
from torchddc.model.compiled.state_space import NamedSpace
from torchddc.numerics.columns import any_true, is_equal, is_missing, looked_up
from torchddc.numerics.distinct import numbered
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


def kind_of_code(recorded: Tensor, codes: Tensor) -> Tensor:
    """A whole number [n] for each ``recorded`` [n] code. Those with the same number agree with the
    same of the cells' ``codes`` [N].
    """
    lowest, highest = (int(end) for end in codes.aminmax())
    impossible = highest + 1
    missing = highest + 2
    within = recorded.detach().clamp(lowest - 1, impossible).nan_to_num_(missing)
    kind = within.long()
    is_fraction = ~is_equal(within.floor(), within)
    return kind.masked_fill_(is_fraction, impossible) if any_true(is_fraction) else kind


class Agreement(NamedTuple):
    """Some n ``patterns`` of one period, their ``choice`` [n], and which of that period's ``cells``
    ``fits`` [S, n] each: it agrees with the pattern, has not ended, and allows the choice.
    """

    patterns: Tensor
    choice: Tensor
    cells: slice
    fits: Tensor


def agreeing_cells(
    spec: Specification, records: EncodedPanel
) -> tuple[Tensor, Iterator[Agreement]]:
    """A number [P, R] for each record's pattern of period, choice and recorded variables; and block
    by block, the cells that agree with the patterns.
    """
    space = spec.space
    partial = records.partial
    assert partial is not None
    codes = state_codes(spec, partial)
    period = records.period.clamp(0, (space.horizon or 1) - 1).expand_as(records.choice).flatten()
    choice = records.choice.flatten()
    kinds = [kind_of_code(code.flatten(), codes[name]) for name, code in partial.items()]
    pattern, example = numbered([period, choice, *kinds])
    allowed = offered(spec, None, 1).expand(records.choices, space.cells, 1)
    allowed = spec.among_alive(allowed, False)[..., 0]

    def blocks() -> Iterator[Agreement]:
        for t in period[example].unique().tolist():
            cells = space.span(t)
            of_period = (period[example] == t).nonzero().squeeze(1)
            for patterns in of_period.split(1 + AT_ONCE // space.sizes[t]):
                record = example[patterns]
                seen = {name: code.flatten()[record] for name, code in partial.items()}
                fits = allowed[choice[record], cells].T & agreeing(codes, cells, seen)
                yield Agreement(patterns, choice[record], cells, fits)

    return pattern.view_as(records.choice), blocks()


def _recorded_codes(space: NamedSpace, name: str, value: Tensor) -> Tensor:
    """The code [P, R] of each ``value`` of a variable. It is NaN where that is missing, and one
    that no cell has where it is none of the variable's values.
    """
    code = space.code(name, value).to(FLOAT)
    return code.masked_fill_(is_missing(value), torch.nan) if value.is_floating_point() else code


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
            found[name] = _recorded_codes(space, name, variables[given[plain(name)]])
        elif plain(name) not in hidden:
            raise DataError(
                f"The panel lacks the state variable {name}. Read it with state=[...], or list it "
                "as unobserved."
            )
    return found


def partly_observed(
    spec: Specification,
    raw: EncodedPanel,
    variables: Mapping[str, Tensor],
    unobserved: Collection[str],
) -> EncodedPanel:
    """The records with their ``partial`` codes, and a cell that agrees with each and its choice."""
    if spec.law is not None and spec.space.real:
        raise ModelError(
            "Unobserved states are summed over one by one, so no variable can be real-valued. "
            f"{discrete_remedy(spec.law.states)}."
        )
    partial = _recorded(spec, variables, unobserved)
    pattern, blocks = agreeing_cells(spec, raw.replace(partial=partial))
    cell = pattern.new_full((int(pattern.max()) + 1,), -1)
    for block in blocks:
        first_fit = block.fits.to(torch.int8).argmax(0) + block.cells.start
        cell[block.patterns] = torch.where(block.fits.any(0), first_fit, -1)
    cell = looked_up(cell, pattern)
    raw.refuse(
        cell < 0,
        ", ".join([*partial, "choice"]),
        lambda p, r: (
            "no state that the model can reach agrees with this record and allows its choice. "
            "Correct the record, or add to the model's initial states."
        ),
    )
    return raw.replace(cell=cell.clamp_(min=0), partial=partial)
