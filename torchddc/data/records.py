"""A panel in a model's own terms: each record's cell, choice and weight."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torchddc.data.counting import count_pairs
from torchddc.data.weights import FREQUENCY
from torchddc.errors import DataError
from torchddc.model.compiled.points import Points
from torchddc.model.compiled.state_space import StateSpace
from torchddc.numerics.columns import any_true, is_equal, looked_up, true_places
from torchddc.numerics.compiled import serves
from torchddc.numerics.memory import require
from torchddc.numerics.tensors import FLOAT

# What a panel works out from nothing but its agents, its periods and which records are present.
_OF_HISTORIES = (
    "_same_agent_follows",
    "before_gap",
    "continues",
    "counted",
    "first_record",
    "is_first",
    "is_last",
    "next_record",
)


def variables_at(space: StateSpace, cell: Tensor) -> dict[str, Tensor]:
    """The state variables in each ``cell``, in its shape."""
    return {name: own.view_as(cell) for name, own in space.variables(cell.flatten()).items()}


def _padded_with_false(mask: Tensor) -> Tensor:
    """``mask`` [n], followed by one False."""
    return torch.cat([mask, mask.new_zeros(1)])


@dataclass(frozen=True, eq=False)
class EncodedPanel:
    """R records for each of P samples.

    ``cell``, ``choice`` and each outcome are [P, R], or [1, R] if the samples differ only in
    ``weight``. A record that is not ``present`` has weight 0, and a cell and choice that are valid
    but mean nothing. ``weight_kind`` is None if the weights only leave records out. With
    real-valued states, ``points`` has each record's own and ``cell`` is the nearest. With
    unobserved states, ``partial`` has the codes that were recorded, or NaN, and ``cell`` is one
    that agrees. ``hides_ends`` [P] marks the samples in whose gaps agents may have ended unseen,
    and ``ending_remarks`` say how doubtful ``ended`` flags were read.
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
    weight_kind: str | None = None
    points: Points | None = None
    covariates: Mapping[str, Tensor] = dataclasses.field(default_factory=dict)
    partial: Mapping[str, Tensor] | None = None
    hides_ends: Tensor | None = None
    ending_remarks: tuple[str, ...] = ()

    def replace(self, **changes: Any) -> Self:
        """These records with some fields changed. What is known of their histories is kept, if
        the changes have no bearing on it.
        """
        changed = dataclasses.replace(self, **changes)
        same_shapes = (changed.cell.shape, changed.choice.shape) == (
            self.cell.shape,
            self.choice.shape,
        )
        if same_shapes and not changes.keys() & {"agent", "period", "present"}:
            known = vars(self)
            vars(changed).update({name: known[name] for name in _OF_HISTORIES if name in known})
        return changed

    @property
    def samples(self) -> int:
        """The number of samples."""
        return len(self.cell if self.weight is None else self.weight)

    @functools.cached_property
    def agents(self) -> int:
        """The number of agents."""
        return int(self.agent[-1]) + 1

    @property
    def rows(self) -> int:
        """n, the number of states in which choices are counted: the cells, or else the points."""
        return self.cells if self.points is None else len(self.agent)

    @property
    def countable(self) -> bool:
        """Whether compiled loops may count these records."""
        return serves(self.cell, *(() if self.weight is None else (self.weight,)))

    @functools.cached_property
    def slot(self) -> Tensor:
        """Each record's place in an array [A n]."""
        row = self.cell if self.points is None else torch.arange(self.rows, device=self.cell.device)
        return torch.add(row, self.choice, alpha=self.rows)

    @functools.cached_property
    def counts(self) -> Tensor:
        """The weighted number of records [A, n, P] with each choice and state."""
        if self.points is None and self.countable:
            shape = self.samples, self.choices, self.cells
            return count_pairs(self.choice, self.cell, self.weight, shape)
        return self.tally(self.slot, self.choices * self.rows).view(self.choices, self.rows, -1)

    @functools.cached_property
    def ends(self) -> Tensor:
        """Whether the agent is known to have ended just after each record, [P, R] or [1, R]."""
        if "ended" not in self.outcomes:
            return torch.zeros_like(self.continues)
        flagged = is_equal(self.outcomes["ended"], 1)
        return flagged if self.present is None else flagged & self.present

    @functools.cached_property
    def survives(self) -> Tensor:
        """Whether the agent is known not to have ended after each record [P, R], though the next
        period has no record.
        """
        if "ended" not in self.outcomes:
            return torch.zeros_like(self.continues)
        return is_equal(self.outcomes["ended"], 0) & self.counted & ~self.continues

    @functools.cached_property
    def counted(self) -> Tensor:
        """Whether each record [P, R] is not left out."""
        if self.present is not None:
            return self.present
        return torch.ones_like(self.choice, dtype=torch.bool)

    @functools.cached_property
    def _same_agent_follows(self) -> Tensor:
        """Whether the row after each one [R] is the same agent's, be it left out or not."""
        return _padded_with_false(is_equal(self.agent[1:], self.agent[:-1]))

    @functools.cached_property
    def _first_row(self) -> Tensor:
        """Each agent's first row [agents], be it left out or not. Without any, it is the last."""
        rows = true_places(~self._same_agent_follows.roll(1))
        if len(rows) == self.agents:
            return rows
        return rows.new_full((self.agents,), len(self.agent) - 1).index_copy(
            0, self.agent[rows], rows
        )

    @functools.cached_property
    def next_record(self) -> Tensor:
        """The same agent's next record [P, R] that is not left out, or -1."""
        count = len(self.agent)
        place = torch.arange(count, device=self.agent.device)
        if self.present is None:
            return place.add_(1).where(self._same_agent_follows & self.counted, -1)
        from_here = place.where(self.present, count).flip(1).cummin(1).values.flip(1)
        following = torch.nn.functional.pad(from_here[:, 1:], (0, 1), value=count)
        its_agent = looked_up(torch.nn.functional.pad(self.agent, (0, 1), value=-1), following)
        return following.where(is_equal(its_agent, self.agent), -1)

    @functools.cached_property
    def is_first(self) -> Tensor:
        """Whether each record [P, R] is the agent's first."""
        if self.present is None:
            return self.counted & ~self._same_agent_follows.roll(1)
        place = torch.arange(len(self.agent), device=self.agent.device)
        return self.counted & is_equal(self.first_record.index_select(1, self.agent), place)

    @functools.cached_property
    def is_last(self) -> Tensor:
        """Whether each record [P, R] is the agent's last."""
        if self.present is None:
            return self.counted & ~self._same_agent_follows
        return self.counted & is_equal(self.next_record, -1)

    @functools.cached_property
    def before_gap(self) -> Tensor:
        """Whether each record [P, R] has a later one, but none in the next period."""
        return self.counted & ~self.is_last & ~self.continues

    @functools.cached_property
    def observations(self) -> Tensor:
        """The number of records [P] that are not left out, each as often as its frequency."""
        if self.weight is not None and self.weight_kind == FREQUENCY:
            return self.weight.detach().sum(1).round().long().clamp(min=1)
        if self.present is None:
            return torch.full((self.samples,), len(self.agent), device=self.agent.device)
        return self.present.sum(1).expand(self.samples)

    @functools.cached_property
    def continues(self) -> Tensor:
        """Whether the next record is the same agent's next period, [P, R] or [1, R]."""
        is_next_period = _padded_with_false(is_equal(self.period[1:] - self.period[:-1], 1))
        follows = self._same_agent_follows & is_next_period
        if self.present is None:
            return follows.unsqueeze(0)
        return follows & self.present & self.present.roll(-1, 1)

    @functools.cached_property
    def _mean_weight(self) -> tuple[Tensor, Tensor]:
        """Each agent's mean weight [P, agents], and the records [P, R] that differ from it."""
        assert self.weight is not None
        seen = torch.ones_like(self.weight[:1]) if self.present is None else self.present.to(FLOAT)
        mean = self.by_agent(self.weight * seen) / self.by_agent(seen).clamp(min=1)
        gap = (self.weight - mean.index_select(1, self.agent)).abs()
        return mean, gap * seen > 1e-9 * self.weight

    @functools.cached_property
    def agent_weight(self) -> Tensor:
        """Each agent's weight [P, agents] or [1, agents], which all of their records must share."""
        if self.weight is None:
            return torch.ones(1, self.agents, dtype=FLOAT, device=self.agent.device)
        mean, uneven = self._mean_weight
        self.refuse(
            uneven,
            "weight",
            lambda p, r: (
                "the weight changes within the agent. With latent types, hidden states, normal "
                "shocks or your own estimator, the criterion has one term for each agent: give all "
                "of their records one weight."
            ),
        )
        return mean

    @functools.cached_property
    def copies(self) -> Tensor:
        """How many independent agents each agent stands for, [P, agents] or [1, agents].

        That is 1, or 0 for one who is left out, unless frequency weights count whole agents.
        """
        if self.weight is None:
            return self.agent_weight
        mean, uneven = self._mean_weight
        once = (mean > 0).to(FLOAT)
        if self.weight_kind != FREQUENCY:
            return once
        return torch.where(uneven.any(1, keepdim=True), once, mean.detach())

    @functools.cached_property
    def first_record(self) -> Tensor:
        """Each agent's first record, [P, agents] or [1, agents]."""
        if self.present is None:
            return self._first_row.repeat(len(self.cell), 1)
        count = len(self.agent)
        place = torch.arange(count, device=self.agent.device).expand_as(self.cell)
        place = place.masked_fill(~self.present, count - 1)
        first = place.new_full((len(place), self.agents), count - 1)
        return first.scatter_reduce(1, self.agent.expand_as(place), place, "amin")

    def variables(self, space: StateSpace) -> dict[str, Tensor]:
        """Each record's state [P, R] as users' functions see it, but for covariates."""
        return variables_at(space, self.cell) if self.points is None else self.points.values

    def timetable(self, space: StateSpace) -> Tensor:
        """Each agent's record [agents, T] in each period, or -1.

        With an infinite horizon, each agent's periods count from their own first row.
        """
        time = self.period
        if space.horizon is None:
            time = time - looked_up(time[self._first_row], self.agent)
        earliest, latest = (int(end) for end in time.aminmax())
        length = min(latest + 1, space.horizon or 2**62)
        require(
            80.0 * self.agents * length,
            time.device,
            f"Following agents over {length:,} periods",
            "Number the periods in steps of 1.",
        )
        record = torch.arange(len(time), device=time.device)
        slot = time.add(self.agent, alpha=length)
        if earliest < 0 or latest >= length:  # only records that are left out
            record = record[(time >= 0) & (time < length)]
            slot = slot[record]
        table = time.new_full((self.agents * length,), -1)
        return table.scatter_(0, slot, record).view(self.agents, length)

    def tally(self, kind: Tensor, kinds: int) -> Tensor:
        """The weighted number of records [kinds, P] of each ``kind`` [P, R]."""
        if self.countable:
            return count_pairs(None, kind, self.weight, (self.samples, 1, kinds))[0]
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
            covariates={name: pick(tensor) for name, tensor in self.covariates.items()},
            partial=None if self.partial is None else {n: pick(t) for n, t in self.partial.items()},
            points=self.points and self.points.select(samples),
            hides_ends=None if self.hides_ends is None else pick(self.hides_ends),
            outcomes={name: pick(tensor) for name, tensor in self.outcomes.items()},
            describe=lambda sample, record, column: self.describe(
                int(samples[sample]), record, column
            ),
        )

    def refuse(self, bad: Tensor, column: str, fault: Callable[[int, int], str]) -> None:
        """Raise an error for the first ``bad`` [P, R] record that is not left out."""
        if self.present is not None:
            bad = bad & self.present
        if any_true(bad):
            sample, record = bad.nonzero()[0].tolist()
            count = int(bad.sum())
            more = f" {count:,} rows have this fault." if count > 1 else ""
            raise DataError(
                f"{self.describe(sample, record, column)}: {fault(sample, record)}{more}"
            )
