"""Check a panel against a model, and map it to the model's cells."""

import dataclasses
import functools
import weakref
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchddc.data import weights
from torchddc.data.columns import INTEGER, plain
from torchddc.data.hidden import partly_observed
from torchddc.data.panel import Panel, describe
from torchddc.data.records import EncodedPanel
from torchddc.data.state_checks import (
    check_outcomes,
    checked_endings,
    recorded_points,
    with_covariates,
)
from torchddc.data.value_labels import choice_named, labels_name_choices
from torchddc.errors import DataError, DataWarning, OptionError, unknown, warn
from torchddc.model.compiled.specification import Specification
from torchddc.model.compiled.state_space import NamedSpace, nearest_code
from torchddc.numerics.columns import any_true, looked_up
from torchddc.numerics.compiled import numpy_serves
from torchddc.numerics.memory import reuse_freed_memory
from torchddc.numerics.tensors import FLOAT
from torchddc.numerics.torch_internals import edit_count


@dataclass
class _Encoded:
    """A panel's records for one model, by kind of weights, and the columns that they came from."""

    spec: weakref.ref[Specification]
    columns: list[Tensor]
    stamp: list[object]
    by_kind: dict[str | None, EncodedPanel] = field(default_factory=dict)


_ENCODED: weakref.WeakKeyDictionary[Panel, _Encoded] = weakref.WeakKeyDictionary()


def encode(
    spec: Specification, panel: Panel, presumed: str | None = weights.FREQUENCY
) -> EncodedPanel:
    """The panel's records on the model's device. They are kept until a column changes.

    Weights of no stated kind are read as ``presumed``; see ``weights.kind_of``.
    """
    if not isinstance(panel, Panel):
        raise OptionError(
            f"The data must be a Panel, not {type(panel).__name__}. Use Panel.from_frame or "
            "read_panel."
        )
    named = [*panel.variables.items(), *panel.outcomes.items()]
    held = [panel.agent, panel.period, panel.state, panel.choice, panel.weight]
    columns = [column for column in held if column is not None] + [column for _, column in named]
    stamp: list[object] = [panel.unobserved, *(name for name, _ in named)]
    stamp += [(id(c), object() if c.is_inference() else edit_count(c)) for c in columns]
    known = _ENCODED.get(panel)
    followed = any(column.requires_grad for column in columns)
    if known is None or known.spec() is not spec or known.stamp != stamp or followed:
        known = _ENCODED[panel] = _Encoded(weakref.ref(spec), columns, stamp)
    kind = weights.kind_of(panel.weight, panel.weight_kind, presumed)
    if kind not in known.by_kind:
        reuse_freed_memory()
        here = panel.choice.device == spec.device
        # The records keep a copy of the panel, so that they do not keep their own key alive.
        found = _encode(spec, dataclasses.replace(panel) if here else panel.to(spec.device))
        weight = None if found.weight is None else weights.scaled(found.weight, kind)
        known.by_kind[kind] = found.replace(weight=weight, weight_kind=kind)
    return known.by_kind[kind]


def _encode(spec: Specification, panel: Panel) -> EncodedPanel:
    def flat(tensor: Tensor) -> Tensor:
        return tensor.reshape(-1, len(panel.agent))

    if panel.choices:
        raise DataError(
            "The panel has a column of choices for each player, and the model one agent. Use a "
            "Game, or read one player's column as choice=..."
        )
    if spec.space.horizon is not None and panel._source.get("undated"):
        raise DataError(
            "A finite horizon needs each record's period. Name its column with period=..."
        )
    choice = flat(panel.choice)
    raw = EncodedPanel(
        spec.space.cells,
        len(spec.choices),
        panel.agent,
        panel.period,
        choice,
        choice,
        None if panel.weight is None else flat(panel.weight),
        None if panel.weight is None else flat(panel.weight) > 0,
        {name: flat(tensor) for name, tensor in panel.outcomes.items()},
        functools.partial(describe, panel),
    )
    if raw.weight is not None:
        raw.replace(present=None).refuse(
            ~(raw.weight.isfinite() & (raw.weight >= 0)),
            "weight",
            lambda p, r: "the weight is negative or not finite. A weight of 0 leaves a record out.",
        )
    choice = choice_numbers(spec, panel, raw)
    variables = {name: flat(tensor) for name, tensor in panel.variables.items()}
    raw = with_covariates(spec, raw, variables)
    if panel.unobserved:
        raw = raw.replace(choice=choice)
        _periods(spec, raw)  # refuses those beyond the horizon
        raw = partly_observed(spec, raw, variables, panel.unobserved)
        return _finished(spec, checked_endings(spec, raw))
    cell, values = _cells(
        spec,
        raw,
        None if panel.state is None else flat(panel.state),
        variables,
        panel._observed,
    )
    raw = checked_endings(spec, raw.replace(cell=cell))
    allowed, place, points = spec.available, cell, None
    if spec.space.real:
        points = recorded_points(spec, raw, values)
        allowed = points.available.mT.flatten(1)
        place = torch.arange(cell.numel(), device=cell.device).view_as(cell)
    if allowed is not None and not _only_ending_restricts(spec, raw):
        raw.refuse(
            ~looked_up(allowed.reshape(-1), place.add(choice, alpha=allowed.shape[1])),
            "choice",
            lambda p, r: (
                f"choice {spec.choices[int(choice[p, r])]} is not available in that state. "
                "Correct the record, or the model's available."
            ),
        )
    if allowed is not None and raw.present is not None:
        choice = torch.where(raw.present, choice, allowed.to(torch.int8).argmax(0)[place])
    return _finished(spec, raw.replace(choice=choice, points=points))


def _only_ending_restricts(spec: Specification, records: EncodedPanel) -> bool:
    """Whether all who have not ended have every choice, if that is quicker to see than whether
    each record's choice is available.
    """
    if spec.alive is None or spec.available is None or spec.space.real:
        return False
    is_quicker = spec.available.numel() < records.cell.numel()
    return is_quicker and not any_true(spec.alive & ~spec.available)


def _finished(spec: Specification, records: EncodedPanel) -> EncodedPanel:
    if records.weight is not None and not bool((records.observations > 0).all()):
        raise DataError("A sample has no record with a weight above zero. Check the weights.")
    check_outcomes(spec, records)
    return records


def _periods(spec: Specification, raw: EncodedPanel) -> Tensor:
    period, remedy = raw.period.expand_as(raw.choice), "Count periods from the model's first, as 0."
    if spec.space.horizon is None:
        return period
    return _within(raw, period, spec.space.horizon, "period", "period", remedy)


def _all_below(values: Tensor, count: int) -> bool:
    """Whether all ``values`` lie from 0 to ``count`` - 1."""
    if values.dtype == torch.long and numpy_serves(values):  # unsigned, a negative one is huge
        return bool(values.numpy().view(np.uint64).max() < count)
    low, high = values.aminmax()
    return bool((low >= 0) & (high < count))


def _within(
    raw: EncodedPanel, values: Tensor, count: int, column: str, what: str, remedy: str
) -> Tensor:
    """``values`` [P, R] as whole numbers from 0 to ``count`` - 1."""
    if not values.is_floating_point() and _all_below(values, count):
        return values
    inside = values.clamp(0, count - 1).long()
    raw.refuse(
        inside != values,
        column,
        lambda p, r: (
            f"{what} {values[p, r].item():g} is not one of the model's, 0 to {count - 1}. {remedy}"
        ),
    )
    return inside


def _holds_names(spec: Specification, panel: Panel, raw: EncodedPanel) -> bool:
    """Whether numbers in the data are choices' names, such as hours of "0" and "40", not places."""
    places = {int(n): i for i, n in enumerate(spec.choices) if INTEGER.fullmatch(n)}
    if all(number == place for number, place in places.items()):
        return False
    seen = (raw.choice if raw.present is None else raw.choice[raw.present]).unique().tolist()
    as_names = all(number in places for number in seen)
    if not all(0 <= number < raw.choices for number in seen):
        return as_names or len(places) == raw.choices
    if as_names and not panel._source.get("digits") and any(places[n] != n for n in seen):
        warn(
            f"The choices are called {', '.join(spec.choices)}, and the data's numbers are read as "
            "places in that list, from 0. If they are the names, make the column text; or give "
            "the choices names that are not numbers.",
            DataWarning,
        )
    return as_names and bool(panel._source.get("digits"))


def choice_numbers(spec: Specification, panel: Panel, raw: EncodedPanel) -> Tensor:
    """Each record's choice [P, R] as its place among the model's choices."""
    labels = panel.labels if panel._source.get("text") else None
    value_labels = panel._source.get("value_labels")
    if labels is None and value_labels:
        codes, place = raw.choice.unique(return_inverse=True)
        if labels_name_choices(value_labels, codes.tolist(), spec.choices):
            labels = tuple(value_labels.get(code, f"code {code}") for code in codes.tolist())
            raw = raw.replace(choice=place)
    if labels is None and panel._observed and _holds_names(spec, panel, raw):
        found, place = raw.choice.unique(return_inverse=True)
        labels, raw = tuple(map(str, found.tolist())), raw.replace(choice=place)
    if labels is None:
        return _within(
            raw, raw.choice, raw.choices, "choice", "choice", "Number the choices from 0."
        )
    named = [choice_named(label, spec.choices) for label in labels]
    places = [-1 if place is None else place for place in named]
    choice = looked_up(torch.tensor(places, device=spec.device), raw.choice)
    raw.refuse(
        choice < 0,
        "choice",
        lambda p, r: (
            unknown("choice", labels[int(raw.choice[p, r])], spec.choices)
            + " Give the model choices=[...] with the names in the data."
        ),
    )
    return choice.clamp(min=0)


def _cells(
    spec: Specification,
    raw: EncodedPanel,
    state: Tensor | None,
    variables: dict[str, Tensor],
    numbered_by_user: bool,
) -> tuple[Tensor, dict[str, Tensor]]:
    """Each record's cell, and the values that the data give its variables."""
    space, period = spec.space, _periods(spec, raw)
    remedy = "Number the states from 0; bin_states bins a continuous one."
    if isinstance(space, NamedSpace) and (
        state is None or space.real or set(variables) - {"state"}
    ):
        given = {plain(name): name for name in variables}
        if missing := [name for name in space.names if plain(name) not in given]:
            raise DataError(
                f"The panel lacks the state variables {', '.join(missing)}; it has "
                f"{', '.join(variables)}. "
                "Read it with state={variable: column, ...}, or list a hidden one as unobserved. "
                "One that is the same in all records needs a column too."
            )
        values = {name: variables.get(name, variables[given[plain(name)]]) for name in space.names}
        cell, column = (
            space.locate(period, values),
            ", ".join(given[plain(name)] for name in space.names),
        )
    else:
        column = next(iter(variables)) if len(variables) == 1 else "state"
        if state is None:
            state = variables[column] if len(variables) == 1 else _combine(spec, raw, variables)
        values = {"state": state}
        if space.names and numbered_by_user:
            warn(
                "The data give state numbers, which depend on how a model orders its states. To be "
                f"safe, read the named columns instead: state={list(space.names)}.",
                DataWarning,
            )
        cell = space.cell(period, _within(raw, state, space.states, column, "state", remedy))
    if not space.names or _all_below(cell, space.cells):
        return cell, values
    if isinstance(space, NamedSpace) and "state" not in values:
        for name, levels in space.levels.items():
            if name not in space.real:
                _refuse_unlisted(raw, name, values[name].to(FLOAT), levels)
    raw.refuse(
        cell < 0,
        column,
        lambda p, r: (
            "the model cannot reach "
            + ", ".join(f"{n}={v[p, r].item():g}" for n, v in values.items())
            + ("" if space.horizon is None else " in that period")
            + ". Correct the record, or add to the model's initial states."
        ),
    )
    return cell.clamp(min=0), values


def _refuse_unlisted(raw: EncodedPanel, name: str, values: Tensor, levels: Tensor) -> None:
    """Refuse ``values`` [P, R] that lie between the ``levels`` of their ``Markov`` variable."""
    raw.refuse(
        (values > levels.min()) & (values < levels.max()) & ~nearest_code(values, levels)[1],
        name,
        lambda p, r: (
            f"{values[p, r].item():g} is not one of that Markov variable's values. Round the "
            "column to them, or list it among them."
        ),
    )


def _combine(spec: Specification, raw: EncodedPanel, variables: dict[str, Tensor]) -> Tensor:
    """State numbers from one column for each Kronecker factor."""
    sizes = spec.dynamics.template.component_sizes
    if len(sizes) != len(variables):
        raise DataError(
            f"The panel has the state columns {', '.join(variables)}, and the model's states are "
            "numbers. Give one column of state numbers, one column for each Kronecker factor, or a "
            "model with named states."
        )
    state = torch.zeros_like(raw.choice)
    for (name, values), size in zip(variables.items(), sizes, strict=True):
        state = state * size + _within(
            raw, values, size, name, "value", "Number each component from 0."
        )
    return state


def as_panel(spec: Specification, records: EncodedPanel, samples: int | None) -> Panel:
    """The records as a panel again, in the model's own numbers.

    With a number of ``samples`` it has that batch axis, and the weights as they count. Otherwise it
    has a batch axis only if the samples' records differ, and weights only to leave records out.
    """
    weight = (
        records.weight
        if samples
        else None
        if records.present is None
        else records.present.to(FLOAT)
    )
    length = samples or max(len(records.cell), 1 if weight is None else len(weight))

    def column(values: Tensor) -> Tensor:
        return values.expand(length, -1) if samples or length > 1 else values[0]

    space, cell = spec.space, column(records.cell)
    real = records.points.values if records.points else {}
    variables = space.columns(cell) | {name: column(real[name]) for name in space.real}
    hidden: tuple[str, ...] = ()
    if records.partial is not None:
        hidden = space.names or tuple(records.partial) or ("state",)
        seen = {name: column(own) for name, own in records.partial.items()}
        variables = {
            n: variables.get(n, own).double().where(~own.isnan(), own) for n, own in seen.items()
        }
    return Panel(
        agent=records.agent,
        period=records.period,
        state=None if hidden else cell if space.horizon is None else space.state(cell),
        choice=column(records.choice),
        variables=variables | {name: column(own) for name, own in records.covariates.items()},
        unobserved=hidden,
        outcomes={name: column(values) for name, values in records.outcomes.items()},
        weight=None if weight is None else column(weight),
        weight_kind=None if weight is None else weights.FREQUENCY,
        labels=spec.choices,
    )
