"""Who is observed when: the data, and simulations like them, as tables [..., agents, T]."""

from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchddc.data.people import histories
from torchddc.data.records import EncodedPanel
from torchddc.errors import DataError
from torchddc.estimation.likelihood.moves import ending_chances, require_endings
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.streams import Streams
from torchddc.numerics.tensors import FLOAT

# "cell", "choice", "period", outcomes, real values and covariates, and under PRESENT 0 or 1.
Table = dict[str, Tensor]
PRESENT = " present"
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


class Design:
    """The ``data`` [P, agents, T] of some ``records``.

    An agent's ``window`` holds the periods with a record, and those after the agent ended, since
    they would have been observed too. ``first`` has each agent's first values [P, agents].
    """

    def __init__(self, spec: Specification, records: EncodedPanel) -> None:
        self._spec, place = spec, records.timetable(spec.space)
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
        self.window = present
        if spec.alive is not None:
            require_endings(spec, records)
            chance = ending_chances(spec, spec.dynamics.possible)[records.choice, records.cell]
            ends = (records.ends | (chance > 1 - 1e-12).all(-1))[:, place.clamp(min=0)] & present
            self.window = present | ((ends.cumsum(2) > 0) & (period <= records.period.max()))

    def frame(self, sample: int) -> pd.DataFrame:
        """One sample's first states and covariates, as ``simulate`` takes them."""
        if bool((self.entry[sample] > 0).any()):
            raise DataError(
                "Simulated agents start in period 0, and some agents' records begin later. Drop "
                "those agents, or use NFXP."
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
    present = window.expand_as(table["cell"])
    if spec.alive is not None:
        alive = (~spec.alive[table["cell"]]).cumsum(-1) == 0
        table["ended"] = (alive & ~torch.cat([alive[..., 1:], alive[..., -1:]], -1)).to(FLOAT)
        present = present & alive
    return table | {"period": like["period"].expand_as(present), PRESENT: present.to(FLOAT)}
