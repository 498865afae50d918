"""With covariates, the agents who share a row are a sample of their own.

A *unit* is one member's agents with one row. Units go through the likelihood of
``spec.one_row`` as members of a batch, in chunks, and their results are put back by agent.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchddc.data.panel import balanced
from torchddc.data.records import EncodedPanel
from torchddc.model.compiled.covariates import distinct_rows
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.memory import chunk_length, require
from torchddc.numerics.tensors import FLOAT
from torchddc.transitions.mover import Mover

# From a model, parameters [B, K], transitions and records, an array [B, agents or R, ...].
Work = Callable[[Specification, Tensor, Mover | None, EncodedPanel], Tensor]


class Units(NamedTuple):
    """U units: their ``member`` [U], their ``agents`` [U, n] and ``records`` [U, n T], with -1 for
    none, and the records themselves.
    """

    member: Tensor
    agents: Tensor
    records: Tensor
    data: EncodedPanel

    @property
    def weight(self) -> Tensor:
        """The weighted number [U] of each unit's records."""
        if self.data.weight is None:
            return torch.full_like(self.member, len(self.data.agent), dtype=FLOAT)
        return self.data.weight.sum(1)

    def parameters(self, spec: Specification, theta: Tensor) -> Tensor:
        """The vectors [U, K + C] of ``spec.one_row``, from each unit's ``theta`` [U, K]."""
        assert spec.covariates is not None
        return spec.covariates.extend(
            theta, torch.stack([c[:, 0] for c in self.data.covariates.values()], 1)
        )

    def mover(self, spec: Specification, mover: Mover | None) -> Mover | None:
        """The transitions of each unit's programmes, from those of each member's."""
        count = spec.population.latent.count
        own = torch.arange(count, device=spec.device)
        return mover and mover.select((self.member.unsqueeze(1) * count + own).flatten())


def _units(records: EncodedPanel, table: Tensor, member: Tensor, agents: Tensor) -> Units:
    index = table[agents].masked_fill(agents.unsqueeze(2) < 0, -1).flatten(1)
    valid = torch.where(index >= 0, index, index.amax(1, keepdim=True))

    def sample(column: Tensor) -> Tensor:
        return member.unsqueeze(1) * (len(column) > 1)

    def own(column: Tensor) -> Tensor:
        return column[sample(column), valid]

    present = (index >= 0) if records.present is None else (index >= 0) & own(records.present)
    weight = present.to(FLOAT) if records.weight is None else own(records.weight) * present
    complete = records.weight is None and bool(present.all())
    hides_ends = records.hides_ends
    data = dataclasses.replace(
        records,
        **balanced(agents.shape[1], table.shape[1], index.device),
        cell=own(records.cell),
        choice=own(records.choice),
        weight=None if complete else weight,
        present=None if complete else present,
        outcomes={name: own(column) for name, column in records.outcomes.items()},
        covariates={name: own(column) for name, column in records.covariates.items()},
        partial=None
        if records.partial is None
        else {n: own(c) for n, c in records.partial.items()},
        points=records.points and records.points.gather(sample(records.cell), valid),
        hides_ends=None if hides_ends is None else hides_ends[sample(hides_ends)[:, 0]],
        describe=lambda u, r, column: records.describe(
            int(member[u]) % len(records.cell), int(valid[u, r]), column
        ),
    )
    return Units(member, agents, index, data)


class Rows:
    """The units of ``members`` fits to ``records``, in ``chunks`` whose units are of like size.

    Units need more memory if they are ``filtered`` on autograd's tape.
    """

    def __init__(
        self, spec: Specification, records: EncodedPanel, members: int, filtered: bool
    ) -> None:
        self._records, self._table = records, records.timetable(spec.space)
        seen = torch.ones_like(records.cell) if records.present is None else records.present.long()
        sample, agent = records.by_agent(seen).nonzero().unbind(1)
        first = records.first_record[sample, agent]
        columns = [sample, *(column[sample, first] for column in records.covariates.values())]
        unit, order = distinct_rows(columns)[0].to(spec.device).sort(stable=True)
        sizes = unit.bincount()
        starts, scale = sizes.cumsum(0) - sizes, sizes.double().log2().ceil()
        if len(sizes) * int(sizes.max()) < 3 * len(agent) and len(agent) < 2000:
            scale = 0 * scale  # for so few agents, padding costs less than another chunk
        self.chunks: list[tuple[Tensor, Tensor]] = []
        for level in scale.unique():
            some = (scale == level).nonzero()
            rank = torch.arange(int(sizes[some].max()), device=spec.device)
            agents = agent[order[(starts[some] + rank).clamp(max=len(order) - 1)]].where(
                rank < sizes[some], -1
            )
            member = sample[order[starts[some[:, 0]]]]
            if len(records.cell) == 1:  # all members have these units
                member = torch.arange(members, device=spec.device).repeat_interleave(len(some))
                agents = agents.repeat(members, 1)
            size = unit_bytes(spec, len(rank) * self._table.shape[1], filtered)
            require(size / 2, spec.device, "One row of covariates", "Use fewer states or nodes.")
            length = chunk_length(size, spec.device)
            self.chunks += zip(member.split(length), agents.split(length), strict=True)

    def units(self, chunk: int) -> Units:
        """The units of one chunk."""
        return _units(self._records, self._table, *self.chunks[chunk])

    def __iter__(self) -> Iterator[Units]:
        return map(self.units, range(len(self.chunks)))


def unit_bytes(spec: Specification, records: int, hidden: bool) -> float:
    """Roughly the working memory of one unit with so many ``records``."""
    size, choices = len(spec.parameters.declared), len(spec.choices)
    mover = spec.dynamics.template
    own = mover.member_bytes() + 8.0 * (choices * spec.space.cells + 4 * records) * (8 + 4 * size)
    if spec.dynamics.parametric:
        own += 8.0 * (4 + size) * sum(tensor.numel() for tensor in mover.tensors)
    return spec.population.latent.count * (own + hidden * filter_bytes(spec, records))


def filter_bytes(spec: Specification, records: int) -> float:
    """Roughly what the derivatives of the filter keep for one programme."""
    return 8.0 * 30 * len(spec.choices) * max(spec.space.sizes) * records


def _gathered(
    spec: Specification,
    work: Work,
    theta: Tensor,
    mover: Mover | None,
    records: EncodedPanel,
    field: str,
) -> Tensor:
    if spec.covariates is None:
        return work(spec, theta, mover, records)
    count, places, parts = records.agents if field == "agents" else len(records.agent), [], []
    for units in Rows(spec, records, len(theta), records.partial is not None):
        own = units.parameters(spec, theta[units.member])
        found, index = (
            work(spec.one_row, own, units.mover(spec, mover), units.data),
            getattr(units, field),
        )
        places.append((units.member.unsqueeze(1) * count + index)[index >= 0])
        parts.append(found[index >= 0])
    whole = parts[0].new_zeros(len(theta) * count, *parts[0].shape[1:])
    return whole.index_copy(0, torch.cat(places), torch.cat(parts)).unflatten(
        0, (len(theta), count)
    )


def each_agent(
    spec: Specification, work: Work, theta: Tensor, mover: Mover | None, records: EncodedPanel
) -> Tensor:
    """``work`` [B, agents, ...], with each agent under their own covariates."""
    return _gathered(spec, work, theta, mover, records, "agents")


def each_record(
    spec: Specification, work: Work, theta: Tensor, mover: Mover | None, records: EncodedPanel
) -> Tensor:
    """The same for ``work`` [B, R, ...], which has an entry for each record."""
    return _gathered(spec, work, theta, mover, records, "records")
