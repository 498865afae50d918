"""Who is observed when: the data, and simulations like them, as tables [..., agents, T]."""

import functools
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchddc.data.endings import last_period, risk_of_ending
from torchddc.data.people import histories
from torchddc.data.records import EncodedPanel
from torchddc.errors import DataError, ModelError, OptionError
from torchddc.estimation.likelihood.entries import first_states_tell
from torchddc.estimation.likelihood.moves import require_endings
from torchddc.estimation.moments.families import Family, Means
from torchddc.model.compiled.covariates import distinct_rows
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.streams import Streams
from torchddc.numerics.tensors import FLOAT

# "cell", "choice", "period", outcomes, real values and covariates, and under PRESENT 0 or 1.
Table = dict[str, Tensor]
PRESENT = " present"
# In a simulation, 1 for those who have not ended, whether or not they are in the window.
ALIVE = " alive"
# These replications are far from any that a user simulates data from with the same seed.
FIRST_REPLICATION = 10**9


def column(spec: Specification, table: Table, name: str) -> Tensor:
    """One of a table's columns, or a function of them."""
    space = spec.space
    if name in table:
        return table[name]
    if name == "last":
        last = table["choice"].where(table[PRESENT] > 0, -1)
        return torch.nn.functional.pad(last[..., :-1], (1, 0), value=-1)
    if name == "state":
        return space.state(table["cell"])
    return space.variables(table["cell"].flatten())[name].view(table["cell"].shape)


class Sampling(NamedTuple):
    """Which of the model's records stand for the data's, in one family of moments.

    Attributes:
        window: The periods [P, agents, T] in which each agent's count.
        conditional: If not, the window holds each period in which the agent would have had a
            record, and the model decides whether they have one. If so, it holds the data's own
            records, and each stands for an agent with the same start who has such a record.
        choices: The choices [A] after which an outcome is recorded, or None for all.
    """

    window: Tensor
    conditional: bool
    choices: Tensor | None = None


class Design:
    """The ``data`` [P, agents, T] of some ``records``.

    ``first`` has each agent's first values [P, agents]. Where agents end and the panel is complete,
    an agent's ``window`` holds the periods with a record and those after the end, since they would
    have been observed too. If it has gaps or agents who leave, nothing says which those are. The
    design is then ``conditional``, and the window holds only the periods with a record.
    """

    def __init__(self, spec: Specification, records: EncodedPanel) -> None:
        self._spec, place = spec, records.timetable(spec.space)
        self.outcomes = set(records.outcomes)
        self.weight, self.copies = records.agent_weight.expand(records.samples, -1), records.copies
        real = {name: records.variables(spec.space)[name] for name in spec.space.real}
        columns = {
            **records.outcomes,
            **real,
            **records.covariates,
            "cell": records.cell,
            "choice": records.choice,
        }
        self.data: Table = {name: own[:, place.clamp(min=0)] for name, own in columns.items()}
        present = (place >= 0).expand_as(self.data["cell"])
        present = (
            present if records.present is None else present & records.present[:, place.clamp(min=0)]
        )
        time = torch.arange(place.shape[1], device=spec.device)
        begins = records.period[
            torch.searchsorted(records.agent, torch.arange(records.agents, device=spec.device))
        ]
        period = time + begins.unsqueeze(1) * (spec.space.horizon is None)
        self.data |= {"period": period.expand_as(present), PRESENT: present.to(FLOAT)}
        self.entry = present.to(torch.int8).argmax(2)
        self.first = {
            n: self.data[n].gather(2, self.entry.unsqueeze(2))[..., 0]
            for n in ("cell", *real, *records.covariates)
        }
        self.first_states_tell = first_states_tell(spec, records)
        self.window = present
        self.conditional = False
        self.ends_by_choice = False
        self.goes_on = present  # the records after which the agent cannot end
        if spec.alive is not None:
            require_endings(spec, records)
            risk = risk_of_ending(spec, records)
            self.goes_on = present & ~risk.possible[:, place.clamp(min=0)]
            certain = risk.certain & records.counted
            ends = records.ends | certain
            leaves = records.is_last & ~ends & (records.period < last_period(records))
            self.conditional = bool((leaves | records.before_gap).any())
            self.ends_by_choice = bool(certain.any())
            if not self.conditional:
                has_ended = (ends[:, place.clamp(min=0)] & present).cumsum(2) > 0
                self.window = present | (has_ended & (period <= last_period(records).unsqueeze(2)))
                self._complete_flags(ends[:, place.clamp(min=0)], last_period(records))

    def _complete_flags(self, ends: Tensor, last: Tensor) -> None:
        """Flag every one of the ``ends`` [P, agents, T] before the ``last`` period [P, 1], as a
        simulation does.
        """
        if "ended" in self.data:
            self.data["ended"] = (ends & (self.data["period"] < last.unsqueeze(2))).to(FLOAT)

    def _could_have(self, name: str) -> Tensor:
        """The choices [A] after which the model gives the outcome ``name``."""
        spec = self._spec
        if spec.outcomes is not None and name in spec.outcomes.give:
            return spec.outcomes.has(name)
        paid = name == "wage"
        gives = [not paid or a in spec.payoffs.paid for a in range(len(spec.choices))]
        return torch.tensor(gives).to(spec.device)

    def sampling(self, family: Family) -> Sampling:
        """The records that enter the moments of ``family``."""
        if not isinstance(family, Means) or family.name not in self.outcomes:
            return Sampling(self.window, self.conditional)
        if family.name == "ended" and self.conditional and self.ends_by_choice:
            raise OptionError(
                "The panel has gaps or agents who leave, so an end by choice is seen in records "
                "where a survival is not, and the mean of ended would be too high. Use Shares."
            )
        choice = self.data["choice"]
        choices = self._could_have(family.name)
        could_have = (self.data[PRESENT] > 0) & choices[choice]
        has = could_have & ~self.data[family.name].isnan()
        choices = torch.zeros_like(choices).index_fill(0, choice[has], True)
        if not self.conditional and torch.equal(has, could_have & choices[choice]):
            return Sampling(self.window, False, choices)
        return Sampling(has, True, choices)

    def asked(self, name: str, uniform: Tensor) -> Tensor:
        """Whether each agent would have been asked [P, agents, T] for the outcome ``name``.

        The data show that where the agent could have it. Elsewhere the ``uniform`` draws
        [agents, T] decide, by the share of that period's records that have it.
        """
        sampling = self.sampling(Means(name))
        assert sampling.choices is not None
        could_have = (self.data[PRESENT] > 0) & sampling.choices[self.data["choice"]]
        has = could_have & ~self.data[name].isnan()
        period = self.data["period"][0].unique(return_inverse=True)[1]
        counts = torch.stack([has, could_have]).flatten(2).to(FLOAT)
        totals = counts.new_zeros(2, len(has), int(period.max()) + 1)
        having, able = totals.index_add(2, period.flatten(), counts)
        share = (having / able).nan_to_num(1.0)[:, period]
        return has.where(could_have, uniform < share)

    @functools.cached_property
    def cohort(self) -> Tensor:
        """A number [P, agents] that those agents share who start alike."""
        columns = [self.entry, self.data["period"][..., 0], *self.first.values()]
        number = distinct_rows([column.flatten() for column in columns])[0]
        return number.to(self._spec.device).view_as(self.entry)

    def weights(self, sampling: Sampling, table: Table, family: Family, sample: int) -> Tensor:
        """What each record of a simulated ``table`` [B, simulations, agents, T] counts for, before
        its agent's weight, in the moments of a ``family`` with this ``sampling``.
        """
        counts = table[ALIVE]
        if sampling.choices is not None and isinstance(family, Means):
            counts = counts * sampling.choices[table["choice"]] * ~table[family.name].isnan()
        sample %= len(sampling.window)
        if sampling.conditional:
            cohort = self.cohort[sample]
            by_cohort = counts.new_zeros(len(counts), int(cohort.max()) + 1, counts.shape[3])
            having = by_cohort.index_add(1, cohort, counts.mean(1))
            agents = by_cohort.index_add(1, cohort, torch.ones_like(counts[:, 0]))
            counts = counts * (agents / having).where(having > 0, 0.0)[:, None, cohort]
        return counts * sampling.window[sample]

    def frame(self, sample: int) -> pd.DataFrame:
        """One sample's first states and covariates, as ``simulate`` takes them."""
        if bool((self.entry[sample] > 0).any()):
            raise DataError(
                "Simulated agents start in period 0, and some agents' records begin later. Drop "
                "those agents, or use NFXP."
            )
        if self.first_states_tell and self._spec.population.continuous:
            raise ModelError(
                "Each type starts in its own long run, so the first state tells the types apart, "
                "and simulated agents with covariates or random coefficients cannot be drawn by "
                "that. Use NFXP, or exact moments: ready-made, without simulations= or Variances."
            )
        space, first = self._spec.space, {name: own[sample] for name, own in self.first.items()}
        cell = first.pop("cell").where(self.window[sample].any(1), self._spec.initial.argmax())
        columns = (space.columns(cell) or {"state": space.state(cell)}) | first
        return pd.DataFrame({name: own.cpu().numpy() for name, own in columns.items()})


def simulated(
    spec: Specification,
    theta: Tensor,
    initial: Any,
    like: Table,
    window: Tensor,
    simulations: int,
    seed: int,
) -> Table:
    """The table [B, simulations, agents, T] at ``theta`` [B, K], within the ``window`` [agents, T].

    ``like`` gives the periods.
    """
    (agents, periods), numbers = (
        window.shape,
        range(FIRST_REPLICATION, FIRST_REPLICATION + simulations),
    )
    history = histories(spec, theta, initial, periods, Streams(seed, numbers, agents, spec.device))
    table = {
        n.removeprefix("x "): own.permute(2, 1, 0).unflatten(1, (simulations, -1))
        for n, own in history.items()
    }
    alive = torch.ones_like(table["cell"], dtype=torch.bool)
    if spec.alive is not None:
        alive = (~spec.alive[table["cell"]]).cumsum(-1) == 0
        table["ended"] = (alive & ~torch.cat([alive[..., 1:], alive[..., -1:]], -1)).to(FLOAT)
    return table | {
        "period": like["period"].expand_as(alive),
        PRESENT: (window & alive).to(FLOAT),
        ALIVE: alive.to(FLOAT),
    }
