"""A panel in a model's own terms: checked, and mapped to its cells."""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchddc.data.columns import plain
from torchddc.data.panel import Panel, describe
from torchddc.errors import DataError, DataWarning, OptionError, unknown, warn
from torchddc.model.form import Form
from torchddc.model.grid import NamedGrid
from torchddc.numerics.tensors import FLOAT
from torchddc.transitions.kronecker import KroneckerKernel


@dataclass(frozen=True, eq=False)
class Records:
    """R records for each of P samples.

    ``cell``, ``choice`` and each outcome are [P, R], or [1, R] if the samples differ only in
    ``weight``. A record that is not ``present`` has weight 0, and a cell and choice that are valid
    but mean nothing.
    """

    cells: int
    choices: int
    agent: Tensor
    period: Tensor
    cell: Tensor
    choice: Tensor
    weight: Tensor | None
    present: Tensor | None
    outcomes: Mapping[str, Tensor]
    describe: Callable[[int, int, str], str]

    @property
    def samples(self) -> int:
        """P."""
        return len(self.cell if self.weight is None else self.weight)

    @functools.cached_property
    def agents(self) -> int:
        """The number of agents."""
        return int(self.agent[-1]) + 1

    @functools.cached_property
    def slot(self) -> Tensor:
        """Each record's place in an array [A N]."""
        return torch.add(self.cell, self.choice, alpha=self.cells)

    @functools.cached_property
    def counts(self) -> Tensor:
        """The weighted number of records [A, N, P] with each choice and cell."""
        return self.tally(self.slot, self.choices * self.cells).view(self.choices, self.cells, -1)

    @functools.cached_property
    def observations(self) -> Tensor:
        """The number of records [P] that are not left out."""
        if self.present is None:
            return torch.full((self.samples,), len(self.agent), device=self.agent.device)
        return self.present.sum(1).expand(self.samples)

    @functools.cached_property
    def continues(self) -> Tensor:
        """Whether the next record is the same agent's next period, [P, R] or [1, R]."""
        follows = (self.agent.roll(-1) == self.agent) & (self.period.roll(-1) == self.period + 1)
        if self.present is None:
            return follows.unsqueeze(0)
        return follows & self.present & self.present.roll(-1, 1)

    @functools.cached_property
    def agent_weight(self) -> Tensor:
        """Each agent's weight [P, agents] or [1, agents], which all of their records must share."""
        if self.weight is None:
            return torch.ones(1, self.agents, dtype=FLOAT, device=self.agent.device)
        seen = torch.ones_like(self.weight[:1]) if self.present is None else self.present.to(FLOAT)
        mean = self.by_agent(self.weight * seen) / self.by_agent(seen).clamp(min=1)
        self.refuse(
            (self.weight - mean.index_select(1, self.agent)).abs() > 1e-9 * self.weight,
            "weight",
            lambda p, r: (
                "the weight changes within the agent. With latent types or normal shocks "
                "the likelihood has one term for each agent: give all of their records one weight."
            ),
        )
        return mean

    @functools.cached_property
    def first_record(self) -> Tensor:
        """Each agent's first record, [P, agents] or [1, agents]."""
        count = len(self.agent)
        place = torch.arange(count, device=self.agent.device).expand_as(self.cell)
        if self.present is not None:
            place = place.masked_fill(~self.present, count - 1)
        first = place.new_full((len(place), self.agents), count - 1)
        return first.scatter_reduce(1, self.agent.expand_as(place), place, "amin")

    def tally(self, kind: Tensor, kinds: int) -> Tensor:
        """The weighted number of records [kinds, P] of each ``kind`` [P, R]."""
        kind = kind.expand(self.samples, -1)
        amounts = kind.new_ones(1, 1).expand_as(kind) if self.weight is None else self.weight
        return (
            amounts.new_zeros(self.samples, kinds)
            .scatter_add_(1, kind, amounts)
            .T.to(FLOAT)
            .contiguous()
        )

    def by_agent(self, amounts: Tensor) -> Tensor:
        """Sum ``amounts`` [B, R, ...] over each agent's records."""
        return amounts.new_zeros(len(amounts), self.agents, *amounts.shape[2:]).index_add(
            1, self.agent, amounts
        )

    def select(self, samples: Tensor) -> Self:
        """The records of some samples. A single sample stays shared."""
        if self.samples == 1:
            return self

        def pick(tensor: Tensor) -> Tensor:
            return tensor if len(tensor) == 1 else tensor.index_select(0, samples)

        return dataclasses.replace(
            self,
            cell=pick(self.cell),
            choice=pick(self.choice),
            weight=None if self.weight is None else pick(self.weight),
            present=None if self.present is None else pick(self.present),
            outcomes={name: pick(tensor) for name, tensor in self.outcomes.items()},
            describe=lambda sample, record, column: self.describe(
                int(samples[sample]), record, column
            ),
        )

    def refuse(self, bad: Tensor, column: str, fault: Callable[[int, int], str]) -> None:
        """Raise an error for the first ``bad`` [P, R] record that is not left out."""
        if self.present is not None:
            bad = bad & self.present
        if bool(bad.any()):
            sample, record = bad.nonzero()[0].tolist()
            count = int(bad.sum())
            more = f" {count:,} rows have this fault." if count > 1 else ""
            raise DataError(
                f"{self.describe(sample, record, column)}: {fault(sample, record)}{more}"
            )


_ENCODED: weakref.WeakKeyDictionary[Panel, tuple[weakref.ref[Form], int, Records]] = (
    weakref.WeakKeyDictionary()
)


def encode(form: Form, panel: Panel) -> Records:
    """The panel's records on the model's device. The last result for each panel is kept."""
    if not isinstance(panel, Panel):
        raise OptionError(
            f"The data must be a Panel, not {type(panel).__name__}. Use Panel.from_frame or "
            "read_panel."
        )
    held = (
        panel.state,
        panel.choice,
        panel.weight,
        *panel.variables.values(),
        *panel.outcomes.values(),
    )
    edits = sum(
        tensor._version for tensor in held if tensor is not None and not tensor.is_inference()
    )
    known = _ENCODED.get(panel)
    if known is None or known[0]() is not form or known[1] != edits:
        # The records keep a copy of the panel, so that they do not keep their own key alive.
        records = _encode(form, dataclasses.replace(panel.to(form.device)))
        known = _ENCODED[panel] = (weakref.ref(form), edits, records)
    return known[2]


def _encode(form: Form, panel: Panel) -> Records:
    def flat(tensor: Tensor) -> Tensor:
        return tensor.reshape(-1, len(panel.agent))

    choice = flat(panel.choice)
    raw = Records(
        form.grid.cells,
        len(form.choices),
        panel.agent,
        panel.period,
        choice,
        choice,
        None if panel.weight is None else flat(panel.weight),
        None if panel.weight is None else flat(panel.weight) > 0,
        {name: flat(tensor) for name, tensor in panel.outcomes.items()},
        functools.partial(describe, panel),
    )
    choice = _choices(form, panel, raw)
    variables = {name: flat(tensor) for name, tensor in panel.variables.items()}
    cell = _cells(
        form,
        raw,
        None if panel.state is None else flat(panel.state),
        variables,
        "index" in panel._source,
    )
    if form.available is not None:
        raw.refuse(
            ~form.available[choice, cell],
            "choice",
            lambda p, r: (
                f"choice {form.choices[int(choice[p, r])]} is not available in that state. "
                "Correct the record, or the model's available."
            ),
        )
        if raw.present is not None:
            choice = torch.where(raw.present, choice, form.available.to(torch.int8).argmax(0)[cell])
    if not bool((raw.observations > 0).all()):
        raise DataError("A sample has no record with a weight above zero. Check the weights.")
    return dataclasses.replace(raw, cell=cell, choice=choice)


def _within(
    raw: Records, values: Tensor, count: int, column: str, what: str, remedy: str
) -> Tensor:
    """``values`` [P, R] as whole numbers from 0 to ``count`` - 1."""
    if not values.is_floating_point() and bool((values.amin() >= 0) & (values.amax() < count)):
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


def _choices(form: Form, panel: Panel, raw: Records) -> Tensor:
    known = {plain(name): i for i, name in enumerate(form.choices)} | {
        n: i for i, n in enumerate(form.choices)
    }
    labels, coded = (
        panel.labels if panel._source.get("text") else None,
        panel._source.get("value_labels"),
    )
    if (
        labels is None
        and coded
        and any(plain(label) in known and not label.isdigit() for label in coded.values())
    ):
        # A Stata file has numbers and labels. The labels count if they are the model's names.
        found, place = raw.choice.unique(return_inverse=True)
        labels, raw = (
            tuple(coded.get(code, f"code {code}") for code in found.tolist()),
            dataclasses.replace(raw, choice=place),
        )
    if labels is None:
        return _within(
            raw, raw.choice, raw.choices, "choice", "choice", "Number the choices from 0."
        )
    places = [known.get(label, known.get(plain(label), -1)) for label in labels]
    choice = torch.tensor(places, device=form.device)[raw.choice]
    raw.refuse(
        choice < 0,
        "choice",
        lambda p, r: (
            unknown("choice", labels[int(raw.choice[p, r])], form.choices)
            + " Give the model choices=[...] with the names in the data."
        ),
    )
    return choice.clamp(min=0)


def _cells(
    form: Form,
    raw: Records,
    state: Tensor | None,
    variables: dict[str, Tensor],
    numbered_by_user: bool,
) -> Tensor:
    grid, period = form.grid, raw.period.expand_as(raw.choice)
    if grid.horizon is not None:
        period = _within(
            raw,
            period,
            grid.horizon,
            "period",
            "period",
            "Count periods from the model's first, as 0.",
        )
    remedy = "Number the states from 0; bin_states bins a continuous one."
    if isinstance(grid, NamedGrid) and (state is None or set(variables) - {"state"}):
        given = {plain(name): name for name in variables}
        if missing := [name for name in grid.names if plain(name) not in given]:
            raise DataError(
                f"The panel lacks the state variables {', '.join(missing)}; it has "
                f"{', '.join(variables)}. "
                "Read it with state={variable: column, ...}."
            )
        values = {name: variables.get(name, variables[given[plain(name)]]) for name in grid.names}
        cell, column = (
            grid.locate(period, values),
            ", ".join(given[plain(name)] for name in grid.names),
        )
    else:
        column = next(iter(variables)) if len(variables) == 1 else "state"
        if state is None:
            state = variables[column] if len(variables) == 1 else _combine(form, raw, variables)
        values = {"state": state}
        if grid.names and numbered_by_user:
            warn(
                "The data give state numbers, which depend on how a model orders its states. To be "
                f"safe, read the named columns instead: state={list(grid.names)}.",
                DataWarning,
            )
        cell = grid.cell(period, _within(raw, state, grid.states, column, "state", remedy))
    if not grid.names:
        return cell
    raw.refuse(
        cell < 0,
        column,
        lambda p, r: (
            "the model cannot reach "
            + ", ".join(f"{n}={v[p, r].item():g}" for n, v in values.items())
            + ("" if grid.horizon is None else " in that period")
            + ". Correct the record, or add to the model's initial states."
        ),
    )
    return cell.clamp(min=0)


def _combine(form: Form, raw: Records, variables: dict[str, Tensor]) -> Tensor:
    """State numbers from one column for each Kronecker factor."""
    kernel = form.dynamics.template.first_period
    if not isinstance(kernel, KroneckerKernel) or len(kernel.sizes) != len(variables):
        raise DataError(
            f"The panel has the state columns {', '.join(variables)}, and the model's states are "
            "numbers. Give one column of state numbers, one column for each Kronecker factor, or a "
            "model with named states."
        )
    state = torch.zeros_like(raw.choice)
    for (name, values), size in zip(variables.items(), kernel.sizes, strict=True):
        state = state * size + _within(
            raw, values, size, name, "value", "Number each component from 0."
        )
    return state
