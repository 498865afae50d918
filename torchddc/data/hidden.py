"""Records that show only a part of the state."""

from collections.abc import Collection, Iterator, Mapping, Sequence

import torch
from torch import Tensor

from torchddc.data.columns import plain
from torchddc.data.records import EncodedPanel
from torchddc.errors import DataError, ModelError, unknown
from torchddc.model.compiled.grid_checks import discrete_remedy
from torchddc.model.compiled.specification import Specification
from torchddc.model.compiled.state_space import NamedSpace
from torchddc.numerics.columns import any_true, is_equal, is_missing, looked_up
from torchddc.numerics.distinct import distinct, joint_key, numbered
from torchddc.numerics.tensors import FLOAT
from torchddc.solution.closed_form.implicit import offered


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


def first_agreeing_cells(
    spec: Specification, records: EncodedPanel, marks: Sequence[Tensor]
) -> tuple[Tensor, Tensor]:
    """Number the D distinct patterns of period, choice and recorded variables, and find the first
    cell that agrees with each, has not ended, allows its choice and is marked for that choice.

    Args:
        spec: The model.
        records: Records with ``partial`` codes.
        marks: M masks [A, N] of choices and cells.

    Returns:
        Each record's pattern [P, R], and for each mask each pattern's cell [M, D], or -1.
    """
    space = spec.space
    assert records.partial is not None
    codes = state_codes(spec, records.partial)
    period = records.period.clamp(0, (space.horizon or 1) - 1).expand_as(records.choice).flatten()
    choice = records.choice.flatten()
    kinds = {
        name: kind_of_code(code.flatten(), codes[name]) for name, code in records.partial.items()
    }
    pattern, example = numbered([period, choice, *kinds.values()])

    allowed = offered(spec, None, 1).expand(records.choices, space.cells, 1)
    eligible = spec.among_alive(allowed, False)[..., 0] & torch.stack(list(marks))
    candidates = space.numbers(slice(None)).where(eligible, space.cells)  # [M, A, N]
    cell_period = space.period(slice(None))
    first = example.new_empty(len(marks), len(example))
    for shown, patterns in _by_variables_shown(records.partial, example):
        record = example[patterns]
        # A group holds the cells and the patterns that are alike in all that is shown.
        columns = [torch.cat([cell_period, period[record]])]
        columns += [torch.cat([codes[name].long(), kinds[name][record]]) for name in shown]
        groups, group = distinct(joint_key(columns))
        of_group = candidates.new_full((*candidates.shape[:2], len(groups)), space.cells)
        of_group.scatter_reduce_(2, group[: space.cells].expand_as(candidates), candidates, "amin")
        first[:, patterns] = of_group[:, choice[record], group[space.cells :]]
    return pattern.view_as(records.choice), first.where(first < space.cells, -1)


def _by_variables_shown(
    partial: Mapping[str, Tensor], example: Tensor
) -> Iterator[tuple[list[str], Tensor]]:
    """Each set of variables that some of the records ``example`` [D] show, and which of them do."""
    is_shown = {name: ~code.flatten()[example].isnan() for name, code in partial.items()}
    layout, firsts = numbered([torch.zeros_like(example), *is_shown.values()])
    for number, first in enumerate(firsts.tolist()):
        shown = [name for name in partial if bool(is_shown[name][first])]
        yield shown, (layout == number).nonzero().squeeze(1)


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
    every_cell = torch.ones(raw.choices, raw.cells, dtype=torch.bool, device=spec.device)
    pattern, (first,) = first_agreeing_cells(spec, raw.replace(partial=partial), [every_cell])
    cell = looked_up(first, pattern)
    raw.refuse(
        is_equal(cell, -1),
        ", ".join([*partial, "choice"]),
        lambda p, r: (
            "no state that the model can reach agrees with this record and allows its choice. "
            "Correct the record, or add to the model's initial states."
        ),
    )
    return raw.replace(cell=cell.clamp_(min=0), partial=partial)
