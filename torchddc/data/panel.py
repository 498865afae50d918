"""Observed or simulated records of states and choices."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchddc.data import columns
from torchddc.data.columns import Column
from torchddc.data.dates import periods
from torchddc.data.lookalikes import warn_of_split_agents
from torchddc.data.ordering import arrangement, widened
from torchddc.data.players import choice_columns, named_choices, read_choices
from torchddc.data.roles import Columns, check_columns, named_columns
from torchddc.data.wide import lengthen
from torchddc.errors import DataError, OptionError, check_name
from torchddc.model.compiled.points import states_around
from torchddc.model.compiled.state_space import StateSpace
from torchddc.numerics.entry import public
from torchddc.numerics.tensors import Shape, as_tensor, broadcast_batches, resolve_device


class OwnFrame(pd.DataFrame):
    """A frame that nothing else refers to, so that a panel may keep its memory."""


def _turns(group: np.ndarray) -> np.ndarray:
    """Each row's number from 0 among the rows of its group."""
    return pd.Series(group).groupby(group).cumcount().to_numpy(copy=True)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Panel:
    """R records, sorted by agent and period, for each sample in a batch.

    Make one with ``from_frame``, ``from_tensors``, ``read_panel`` or ``simulate``. ``panel[i]``
    indexes the batch.

    Attributes:
        agent: Each record's agent [R], numbered from 0.
        period: Each record's period [R].
        state: State numbers [..., R], or None if the state has several columns.
        choice: Choice numbers [..., R]; for text, places in ``labels``.
        choices: In a game, each player's choice numbers [..., R] by name. The agents are then
            markets, and ``choice`` is the first player's.
        variables: The state's columns [..., R] by name.
        outcomes: Other columns [..., R] by name, NaN where missing. The likelihood reads ``wage``,
            ``increment``, ``ended`` and those of the model's outcome equations.
        weight: Each record's weight [..., R], or None. A record of weight 0 is left out.
        weight_kind: ``"frequency"``, ``"sampling"``, or None if it was not stated.
        ids: Each agent's own identifier.
        labels: The names behind ``choice``, if known.
        unobserved: The state variables that have no column, or NaN in some records.
    """

    agent: Tensor
    period: Tensor
    state: Tensor | None
    choice: Tensor
    variables: Mapping[str, Tensor] = field(default_factory=dict)
    outcomes: Mapping[str, Tensor] = field(default_factory=dict)
    weight: Tensor | None = None
    weight_kind: str | None = None
    ids: Any = None
    labels: tuple[str, ...] | None = None
    unobserved: tuple[str, ...] = ()
    choices: Mapping[str, Tensor] = field(default_factory=dict)
    _source: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        """Give all columns the same batch axes, as when only the weights differ by sample."""
        single = {name: getattr(self, name) for name in ("state", "choice", "weight")}
        groups = {name: getattr(self, name) for name in ("choices", "variables", "outcomes")}
        named = [*single.items(), *(pair for group in groups.values() for pair in group.items())]
        shapes = {name: np.shape(column) for name, column in named if column is not None}
        if len(set(shapes.values())) == 1 and shapes["choice"][-1:] == (len(self.agent),):
            return
        for name, shape in shapes.items():
            if shape[-1:] != (len(self.agent),):
                raise DataError(
                    f"A panel's {name} must have the axes [..., R] for its R = {len(self.agent)} "
                    f"records; received {list(shape)}. For one value for each agent, index it by "
                    "panel.agent; to select records, use Panel.from_frame."
                )
        batch = broadcast_batches(**{name: shape[:-1] for name, shape in shapes.items()})

        def expanded(column: Any) -> Tensor:
            return as_tensor(column, "A panel's column", dtype=None).expand(*batch, -1)

        for name, column in single.items():
            vars(self)[name] = None if column is None else expanded(column)
        for name, group in groups.items():
            vars(self)[name] = {key: expanded(column) for key, column in group.items()}
        if "index" in self._source:
            rows = self._source.get("rows", torch.arange(len(self.agent)))
            vars(self)["_source"] = {**self._source, "rows": expanded(rows)}

    @property
    def _observed(self) -> bool:
        """Whether the records came from a frame or a file, and so may hold a user's mistakes."""
        return self._source.get("observed", False)

    @property
    def batch_shape(self) -> Shape:
        """The batch axes."""
        return tuple(self.choice.shape[:-1])

    @classmethod
    @public
    def from_frame(
        cls,
        frame: pd.DataFrame,
        *,
        agent: Column | None = "agent",
        period: Column | None = "period",
        state: Columns = "state",
        choice: Column | Mapping[str, Column] = "choice",
        outcomes: Columns | None = None,
        weight: Column | None = None,
        weight_kind: str | None = None,
        replication: Column | None = None,
        wide: bool = False,
        unobserved: str | Sequence[str] | None = None,
    ) -> Self:
        """Read a data frame, in any row order. Nothing is dropped: a fault is an error.

        Columns are given by name, or by position from 0.

        Args:
            frame: One row for each agent and period. Errors name rows by its index.
            agent: The column of identifiers: numbers or text. With None, each row is an agent of
                its own, so the panel shows no moves.
            period: The column of whole numbers or dates. A finite horizon counts from 0. With
                None, each agent's rows are periods 0, 1, 2, ... in the order in which they come.
            state: The column of state numbers; or the columns of named states, as a list or as a
                dictionary from each variable to its column.
            choice: The column of choice numbers from 0, or of the model's names for them. For a
                ``Game``, a dictionary from each player to a column; ``agent`` is then the market.
            outcomes: Further columns, such as ``{"wage": "earnings"}``.
            weight: A column of weights.
            weight_kind: ``"frequency"`` if a weight counts identical agents, or ``"sampling"`` if
                only the weights' ratios matter, as in a survey.
            replication: A column that splits the rows into a batch of samples.
            wide: Whether the frame has one row for each agent. Then ``choice="Y"`` stands for Y1,
                Y2, ..., whose first is period 0, and a column with no number holds for all periods.
            unobserved: The state variables that have no column, or a column with gaps. The
                likelihood then sums over their values, and over the periods without a record.

        Returns:
            A ``Panel`` for ``estimate``, which checks its states and choices against the model.

        Raises:
            DataError: For a missing column or value, or a repeated agent and period. The message
                names the row and the column.

        Examples:
            >>> import pandas as pd
            >>> frame = pd.DataFrame({"id": [7, 9], "year": [1, 1], "age": [3, 4], "y": [0, 1]})
            >>> ddc.Panel.from_frame(frame, agent="id", period="year", state=["age"], choice="y")
            Panel(2 agents, 2 records)
        """
        if not isinstance(frame, pd.DataFrame):
            raise DataError(
                f"from_frame needs a pandas DataFrame, not {type(frame).__name__}. For a file, use "
                "read_panel."
            )
        single = {"agent": agent, "period": period, "choice": choice, "weight": weight}
        check_columns(single | {"replication": replication}, state, weight_kind, wide, unobserved)
        hidden = tuple(named_columns(unobserved))
        if wide:
            others = [*named_columns(outcomes).values(), weight, replication]
            frame, agent, period = lengthen(frame, agent, period, choice, state, unobserved, others)

        def get(name: Any) -> pd.Series:
            return columns.find_column(frame, name)

        agents, times = (None if name is None else get(name) for name in (agent, period))
        played = choice_columns(choice, named_columns(state))
        chosen = get(next(iter(played.values()), choice))
        if frame.empty:
            raise DataError("The data have no rows.")
        sample = None if replication is None else columns.categories(get(replication))[0]
        if agents is None:
            own = np.arange(len(frame)) if sample is None else _turns(sample)
            agents = pd.Series(own, frame.index, name="agent")
        who, ids = columns.categories(agents)
        history = who if sample is None else who + len(ids) * sample
        if times is None:
            times = pd.Series(_turns(history), frame.index, name="period")
        when = periods(times, history)
        if period is not None and sample is None:
            warn_of_split_agents(ids, who, when)
        codes, labels = columns.choices(chosen)
        read = {n: read_choices(get(c)) for n, c in played.items()}
        variables = {
            n: read[n][0]
            if n in read
            else columns.numbers(get(c) if n in hidden else columns.complete(get(c)))
            for n, c in named_columns(state).items()
        }
        extra = {
            n: columns.numbers(get(c)).astype(np.float64, copy=False)
            for n, c in named_columns(outcomes).items()
        }
        weights = None
        if weight is not None:
            weights = columns.numbers(columns.complete(get(weight))).astype(np.float64)
            if (weights < 0).any():
                columns.refuse(get(weight), weights < 0, "is a negative weight", "Correct it.")
        order = arrangement(who, when, sample, agents, times, type(frame) is not OwnFrame)
        arrange = order.arrange
        if order.ragged and weights is None:
            weights, weight_kind = np.ones(len(frame)), "frequency"
        tensors = {
            n: arrange(widened(v) if columns.is_whole(v) else v) for n, v in variables.items()
        }
        only = next(iter(tensors.values())) if len(tensors) == 1 and not hidden else None
        rows = {} if order.rows is None else {"rows": order.rows}
        return cls(
            agent=order.agent,
            period=order.period,
            state=None if only is None or only.is_floating_point() else only,
            choice=arrange(codes),
            choices={n: arrange(own) for n, (own, _) in read.items() if n not in variables},
            variables=tensors,
            outcomes={name: arrange(values) for name, values in extra.items()},
            weight=None if weights is None else arrange(weights),
            weight_kind=weight_kind,
            ids=ids,
            labels=labels,
            unobserved=hidden,
            _source={
                "observed": True,
                "index": frame.index,
                **rows,
                "text": labels is not None,
                **({"digits": True} if labels is None and columns.is_digits(chosen) else {}),
                **({"undated": True} if agent is None and period is None else {}),
                **({"choices": {n: how for n, (_, how) in read.items()}} if read else {}),
                "columns": {
                    "period": "period" if period is None else period,
                    "choice": choice,
                    **played,
                    **named_columns(outcomes),
                    **named_columns(state),
                },
            },
        )

    @classmethod
    @public
    def from_tensors(cls, state: Any, choice: Any) -> Self:
        """A balanced panel from state and choice numbers [..., agents, periods]."""
        states = as_tensor(state, "state")
        chosen = as_tensor(choice, "choice", states.device)
        if states.shape != chosen.shape or states.ndim < 2 or states.numel() == 0:
            raise DataError(
                "state and choice need the same axes [..., agents, periods]; received "
                f"{list(states.shape)} and {list(chosen.shape)}."
            )
        if not bool(((states % 1 == 0) & (chosen % 1 == 0)).all()):
            raise DataError(
                "state and choice must hold whole numbers. For gaps, use Panel.from_frame."
            )
        return cls(
            **balanced(states.shape[-2], states.shape[-1], states.device),
            state=states.long().flatten(-2),
            choice=chosen.long().flatten(-2),
        )

    def to_frame(self, *, labels: bool | None = None) -> pd.DataFrame:
        """The records as a long data frame; a batch is flattened into ``replication``.

        A column whose name is taken, as by a state variable called ``weight``, gets an underscore.

        Args:
            labels: Whether choices are given by name. By default, if they were read as text.
        """
        samples = math.prod(self.batch_shape)
        agent = self.agent.cpu().numpy()
        found: dict[str, Any] = {}
        if self.batch_shape:
            found["replication"] = np.arange(samples).repeat(len(agent))
        found["agent"] = np.tile(agent if self.ids is None else self.ids[agent], samples)
        found["period"] = np.tile(self.period.cpu().numpy(), samples)
        variables = {} if self._observed and self.state is not None else self.variables
        chosen = self.choices or {"choice": self.choice}
        groups = {"state": self.state}, variables, chosen, self.outcomes, {"weight": self.weight}
        for group in groups:
            for name, own in group.items():
                if own is not None:
                    name = name if group is chosen else columns.unused(name, {*found, *chosen})
                    found[name] = own.detach().flatten().cpu().numpy()
        if self.choices:
            found |= named_choices(self, found, labels)
        elif self._source.get("text") if labels is None else labels:
            if self.labels is None:
                raise OptionError("These choices have no names. Give the model choices=[...].")
            found["choice"] = pd.Categorical.from_codes(found["choice"], pd.Index(self.labels))
        frame = pd.DataFrame(found)
        if self.weight is None:
            return frame
        return frame[(self.weight > 0).flatten().cpu().numpy()].reset_index(drop=True)

    @public
    def hide(self, names: str | Sequence[str] = (), *, where: Any = None) -> Self:
        """This panel with the state variables ``names`` unobserved, as to imitate real data.

        With ``where`` [..., R] they are missing only in those records. Without ``names`` those
        records are left out whole, and the likelihood sums over what happened in them.
        """
        own = dict(self.variables) or {"state": cast(Tensor, self.state)}
        hidden, weight, kind = tuple(named_columns(names)), self.weight, self.weight_kind
        missing = as_tensor(
            True if where is None else where, "where", self.choice.device, torch.bool
        )
        shape = self.choice.shape
        if missing.ndim > len(shape) or any(
            given not in (1, own)
            for given, own in zip(missing.shape[::-1], shape[::-1], strict=False)
        ):
            raise OptionError(
                f"where must have one entry for each record, {list(shape)}, not "
                f"{list(missing.shape)}. Build it from the panel, as in panel.period == 2."
            )
        missing = missing.expand(shape)
        for name in hidden:
            check_name("state variable", name, own)
            own[name] = own[name].double().masked_fill(missing, math.nan)
        if not hidden and where is None:
            raise OptionError("hide needs the names of variables, or where=...")
        if not hidden:
            weight = (~missing).double() * (1 if weight is None else weight)
            hidden, kind = tuple(own)[:1], kind if self.weight is not None else "frequency"
        every = tuple(dict.fromkeys(self.unobserved + hidden))
        return dataclasses.replace(
            self, state=None, variables=own, unobserved=every, weight=weight, weight_kind=kind
        )

    def sum_by_agent(self, terms: Tensor) -> Tensor:
        """Each agent's sum [..., agents] of ``terms`` [..., R] times any weights."""
        if self.weight is not None:
            terms = torch.where(self.weight > 0, terms, 0.0) * self.weight
        total = terms.new_zeros(*terms.shape[:-1], int(self.agent[-1]) + 1)
        return total.index_add(-1, self.agent, terms)

    def at_records(self, table: Tensor, *, by_period: bool = False) -> Tensor:
        """Each record's entry [..., R] of ``table`` [..., S, A], for its state and its choice.

        With ``by_period`` the table is [..., T, S, A]. The batch axes broadcast with the panel's.
        Real-valued states lie between the points of their grids, so the entry is interpolated.
        """
        if self.state is None or self._source.get("text") or self.choices:
            raise OptionError(
                "at_records needs state and choice numbers, as in a simulated panel or the one "
                "that an estimator's criterion receives."
            )
        states, choices = table.shape[-2:]
        flat = table.flatten(-2 - by_period)
        batch = broadcast_batches(table=flat.shape[:-1], panel=self.batch_shape)

        def entry(state: Tensor) -> Tensor:
            place = (self.period * by_period * states + state) * choices + self.choice
            return flat.expand(*batch, -1).gather(-1, place.expand(*batch, -1))

        if (space := self._source.get("grids")) is None:
            return entry(self.state)
        corners, weights = states_around(space, self.period, self.state, self.variables)
        parts = [
            torch.where(weight > 0, weight * entry(corner), 0.0)
            for corner, weight in zip(corners, weights, strict=True)
        ]
        return torch.stack(parts).sum(0)

    def _on_grids(self, space: StateSpace) -> Self:
        """This panel, whose state numbers are those of ``space``, knowing of any grids in it."""
        if not space.real:
            return self
        return dataclasses.replace(self, _source={**self._source, "grids": space})

    def _map(self, change: Callable[[Tensor], Tensor], **others: Any) -> Self:
        source = dict(self._source)
        if "rows" in source:
            source["rows"] = change(source["rows"].to(self.choice.device))
        return dataclasses.replace(
            self,
            state=None if self.state is None else change(self.state),
            choice=change(self.choice),
            choices={name: change(tensor) for name, tensor in self.choices.items()},
            variables={name: change(tensor) for name, tensor in self.variables.items()},
            outcomes={name: change(tensor) for name, tensor in self.outcomes.items()},
            weight=None if self.weight is None else change(self.weight),
            _source=source,
            **others,
        )

    @public
    def to(self, device: Any) -> Self:
        """This panel on ``device``."""
        device = resolve_device(device)
        if device == self.choice.device:
            return self
        return self._map(
            lambda t: t.to(device), agent=self.agent.to(device), period=self.period.to(device)
        )

    def __getitem__(self, index: Any) -> Self:
        if not self.batch_shape:
            raise IndexError("This panel has no batch axes. Select records in its data frame.")
        index = index if isinstance(index, tuple) else (index,)
        return self._map(lambda tensor: tensor[(*index, slice(None))])

    def __repr__(self) -> str:
        batch = f", batch {list(self.batch_shape)}" if self.batch_shape else ""
        agents = f"markets, {len(self.choices)} players" if self.choices else "agents"
        return f"Panel({int(self.agent[-1]) + 1:,} {agents}, {len(self.agent):,} records{batch})"


def balanced(agents: int, periods: int, device: torch.device) -> dict[str, Any]:
    """The ``agent`` and ``period`` of a balanced panel."""
    record = torch.arange(agents * periods, device=device)
    return {"agent": record // periods, "period": record % periods}


def describe(panel: Panel, sample: int, record: int, column: str) -> str:
    """Where a value of ours called ``column`` stands in the user's data."""
    agent = int(panel.agent[record])
    source, place = panel._source, sample * len(panel.agent) + record
    place = int(source["rows"].flatten()[place]) if "rows" in source else place
    row = source["index"][place] if "index" in source else place
    label = agent if panel.ids is None else panel.ids[agent]
    who = f"agent {label}, period {int(panel.period[record])}"
    names = [source.get("columns", {}).get(name, name) for name in (column.split(", "))]
    return f"In row {row} ({who}), column {', '.join(map(repr, names))}"
