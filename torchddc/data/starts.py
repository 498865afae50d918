"""Where simulated agents start, and with which covariates."""

import difflib
from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchddc.data.columns import find_column, plain, refuse, whole_numbers
from torchddc.errors import OptionError, warn
from torchddc.model.compiled.initial import (
    first_states,
    initial_distribution,
    initial_shares,
    is_paired,
)
from torchddc.model.compiled.law import initial_columns
from torchddc.model.compiled.specification import Specification
from torchddc.model.compiled.state_space import NamedSpace, StateSpace
from torchddc.numerics.draws import cumulate, pick
from torchddc.numerics.streams import Streams
from torchddc.numerics.tensors import FLOAT, as_tensor
from torchddc.solution.first_states import declared_rows, has_paired_starts


class Starts(NamedTuple):
    """The first ``cell`` [n] of n agents, and their ``values`` [n] with any covariates.

    ``mass`` [S_0] is what the cells were drawn from. Agents who are to ``settle`` draw anew, from
    the long-run distribution. ``entry`` [n] is each one's first period, unless all start in 0.
    They are ``listed`` if a data frame gave each one's state.
    """

    cell: Tensor
    values: dict[str, Tensor]
    mass: Tensor
    settle: bool = False
    entry: Tensor | None = None
    listed: bool = False


def _drawn(shares: Tensor, uniform: Tensor) -> Tensor:
    return pick(cumulate(shares.view(-1, 1, 1)), torch.zeros_like(uniform).long(), uniform)[:, 0]


def entry_periods(spec: Specification, initial: Any) -> Tensor | None:
    """The period [rows] in which each agent of the frame ``initial`` starts, unless that is 0.

    With an infinite horizon all periods are alike, and count from 0.
    """
    horizon = spec.space.horizon
    if horizon is None or not isinstance(initial, pd.DataFrame):
        return None
    if "period" not in map(plain, [*initial.columns, *initial.index.names]):
        return None
    column = find_column(initial, "period")
    remedy = (
        f"Count periods from the model's first, as 0 to {horizon - 1}; or drop the column of "
        "initial, to start everyone in period 0."
    )
    period = whole_numbers(column, remedy)
    outside = (period < 0) | (period >= horizon)
    if outside.all() and (period == period[0]).all():  # one cohort, dated by its calendar year
        warn(f"All rows of initial have the period {period[0]}, which is read as 0. {remedy}")
        return None
    if outside.any():
        refuse(column, outside, "is no period of the model", remedy)
    return as_tensor(period, "period", spec.device, torch.long) if period.any() else None


def warn_of_unread_columns(spec: Specification, initial: pd.DataFrame) -> None:
    """Report the columns of ``initial`` that seem meant to count, and do not."""
    variables = [*spec.space.names, *(spec.covariates.names if spec.covariates else ())]
    present = {plain(column): column for column in initial.columns}
    unread = [name for name in present if name not in map(plain, [*variables, "agent", "period"])]
    for variable in spec.space.names:
        similar = difflib.get_close_matches(plain(variable), unread, n=1, cutoff=0.8)
        # Short names such as age and wage are alike by chance.
        if similar and plain(variable) not in present and len(variable) > 3:
            warn(
                f"initial has no column {variable!r}, and {present[similar[0]]!r} is not read. If "
                "it holds that variable, rename it; if not, drop it."
            )
    if "type" in unread and spec.population.mixture:
        warn(
            "Each agent's type is drawn anew, so the column 'type' of initial is not read. Drop "
            "it. For agents of one type, simulate the model without types, at their parameters."
        )
    if "weight" in unread and find_column(initial, "weight").nunique() > 1:
        warn(
            "Each row of initial is one agent, so its column 'weight' is not read. Drop it, and "
            "repeat or sample the rows by their weights."
        )


def _cell_of(space: StateSpace, period: Tensor, values: Mapping[str, Tensor]) -> Tensor:
    """The cells [n] with these ``values`` of the named variables or the state's number, or -1."""
    if isinstance(space, NamedSpace):
        return space.locate(period, values)
    state = values["state"].clamp(0, space.states - 1).long()
    return space.cell(period, state).where(state == values["state"], -1)


def _entering(spec: Specification, values: Mapping[str, Tensor], entry: Tensor) -> Starts:
    """Agents who have these ``values`` [n] in their first period ``entry`` [n]."""
    space = spec.space
    cell = _cell_of(space, entry, values)
    bad = cell < 0 if spec.alive is None else (cell < 0) | ~spec.alive[cell]
    if bool(bad.any()):
        row = int(bad.nonzero()[0])
        raise OptionError(
            f"Row {row} of initial is no state in which agents can choose in period "
            f"{int(entry[row])}. Correct it; model.state_frame() lists each period's states."
        )
    variables = dict(space.variables(cell).items()) | {name: values[name] for name in space.real}
    return Starts(cell, variables, spec.initial, entry=entry)


def _at(spec: Specification, values: Mapping[str, Tensor], settle: bool = False) -> Starts:
    """Agents with these ``values`` [n] of the named variables, or of the state's number."""
    space = spec.space
    cell = _cell_of(space, torch.zeros_like(next(iter(values.values())), dtype=torch.long), values)
    if bool((cell < 0).any()):
        raise OptionError(
            f"Row {int((cell < 0).nonzero()[0])} of initial is no state in which agents can start. "
            "Correct it, or add it to the model's initial states."
        )
    mass = spec.check_start(cell.bincount(minlength=space.sizes[0]).to(FLOAT) / len(cell))
    return Starts(
        cell, dict(space.variables(cell).items()) | {n: values[n] for n in space.real}, mass, settle
    )


def _from_model(spec: Specification, initial: Any, uniform: Tensor, draws: Streams) -> Starts:
    law, space, settle = spec.law, spec.space, spec.stationary and initial is None
    mass = (
        spec.initial if initial is None else spec.check_start(initial_distribution(initial, space))
    )
    paired = law is not None and initial is None and is_paired(law.states)
    if law is not None and (paired or (space.real and isinstance(initial, Mapping | None))):
        # Named values are taken as they are, and not from a grid.
        columns = (
            first_states(law.states) if initial is None else initial_columns(initial, spec.device)
        )
        shares = initial_shares(law.states) if initial is None else None
        shares = torch.ones_like(columns[space.names[0]]) if shares is None else shares
        row = _drawn(shares.to(spec.device), uniform)
        found = _at(spec, {name: own.to(spec.device)[row] for name, own in columns.items()}, settle)
    else:
        cell = _drawn(mass, uniform)
        found = Starts(cell, dict(space.variables(cell).items()), mass, settle)
    if (people := spec.covariates) is not None:
        if not paired:
            row = _drawn(torch.ones_like(people.person, dtype=FLOAT), draws.uniform(1)[0])
        found.values.update(zip(people.names, people.rows[people.person[row]].T, strict=True))
    return found


def _paired_with(
    spec: Specification, covariates: dict[str, Tensor], uniform: Tensor, drawn: Starts
) -> Starts:
    """Agents who start as the model's people with the same ``covariates`` [n] do. Those with other
    covariates start as they were ``drawn``.
    """
    assert spec.law is not None
    of_person, of_agent = declared_rows(spec, covariates)
    shares = initial_shares(spec.law.states)
    row, person = of_person.sort(stable=True)
    weight = torch.ones_like(row, dtype=FLOAT) if shares is None else shares.detach()[person]
    edges = torch.nn.functional.pad(weight.cumsum(0), (1, 0))
    low = edges[torch.searchsorted(row, of_agent.contiguous())]
    high = edges[torch.searchsorted(row, of_agent.contiguous(), right=True)]
    place = torch.searchsorted(edges, low.lerp(high, uniform[:, 0].cpu()), right=True) - 1
    chosen = person[place.clamp(max=len(person) - 1)]
    is_listed = (high > low).to(spec.device)
    values = {
        name: column[chosen].to(spec.device).where(is_listed, drawn.values[name])
        for name, column in first_states(spec.law.states).items()
    }
    return _at(spec, values, drawn.settle)


def starts(spec: Specification, initial: Any, uniform: Tensor, draws: Streams) -> Starts:
    """The starts of n agents, from ``uniform`` [n, 1]. A data frame has one row for each agent of
    a replication; it may lack a variable that starts the same for all. If it has only covariates,
    the states are drawn. With a finite horizon, its column ``period`` says when each one starts.
    """
    if not isinstance(initial, pd.DataFrame):
        return _from_model(spec, initial, uniform, draws)
    names = spec.space.names or ("state",)
    covariates = spec.covariates.names if spec.covariates else ()
    present, samples = set(map(plain, initial.columns)), len(uniform) // len(initial)
    given = {
        name: as_tensor(find_column(initial, name), f"initial[{name!r}]", spec.device).repeat(
            samples
        )
        for name in (*names, *covariates)
        if plain(name) in present
    }
    found = _from_model(spec, None, uniform, draws)
    entry = entry_periods(spec, initial)
    some = entry is not None or any(name in given for name in names)
    cells = (spec.initial > 0).nonzero().squeeze(1) if entry is None else slice(None)
    possible = spec.space.variables(cells)
    if some:
        lacking = [n for n in names if n not in given and len(possible[n].unique()) > 1]
    else:
        lacking = [] if covariates else list(names)
    if lacking := [*lacking, *(name for name in covariates if name not in given)]:
        raise OptionError(f"initial lacks the columns {', '.join(lacking)}. Add them.")
    if not all(bool(column.isfinite().all()) for column in given.values()):
        raise OptionError("initial has missing values. Fill them, or drop those rows.")
    if entry is not None:
        found = _entering(spec, found.values | given, entry.repeat(samples))
    elif some:
        found = _at(spec, found.values | given)._replace(listed=True)
    elif has_paired_starts(spec):
        found = _paired_with(spec, given, uniform, found)
    return found._replace(values=found.values | {name: given[name] for name in covariates})
