"""What a scenario implies: shares, welfare, distributions and outcomes' means."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchddc.analysis.band import Band
from torchddc.analysis.behaviour import Behaviour, Tallies
from torchddc.analysis.fitted import Scenario
from torchddc.analysis.frozen import FrozenScenario, Listings, frozen
from torchddc.analysis.origins import Origin
from torchddc.analysis.period_tables import StoredCells, Table, period_tables
from torchddc.analysis.regridding import on_own_states
from torchddc.analysis.state_means import tabulated
from torchddc.errors import OptionError
from torchddc.model.compiled.grid_fit import warn_of_grids
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.memory import chunk_length, in_chunks, require
from torchddc.numerics.notebook import display, frame_rows
from torchddc.numerics.progress import FEWER_DRAWS
from torchddc.solution.layout import publish

UNSOLVED = "parameter draws lie where the model cannot be solved"
# The fields of ``Outcomes`` that have an entry for each state.
BY_STATE = ("ccp", "value", "distribution", "path")
# The kernel sweeps so many cells, over all programmes, between two reports of its progress.
SWEPT_AT_ONCE = 2**25
# The last axes of each field of ``Outcomes``. Only a game has players.
AXES = {
    "shares": ("player", "choice"),
    "welfare": ("player",),
    "share_path": ("period", "player", "choice"),
    "ccp": ("player", "state", "choice"),
    "value": ("player", "state"),
    "distribution": ("state",),
    "path": ("period", "state"),
    "remaining": ("period",),
    "means": (),
    "mean_paths": ("period",),
}


@dataclass(frozen=True, eq=False)
class Outcomes:
    """What one scenario implies. A batch of changed parameters adds leading axes.

    In a large model, the band around a result by state may be worked out only when it is first
    read. It is the same whenever that is.

    Attributes:
        shares: Each choice's long-run share [A]; with a finite horizon, its mean over periods.
        welfare: The expected value of an agent at the start, in units of utility.
        share_path: The choice shares in each period, [periods, A].
        ccp: Choice probabilities [(types,) (T,) S, A].
        value: Values [(types,) (T,) S].
        distribution: The stationary distribution of states [S]; None with a finite horizon.
        path: The distribution of states in each period, [periods, S].
        remaining: The share of agents who have not ended, [periods]. The other shares and
            distributions are among these. In the long run, new agents replace those who end.
        means: By name, each outcome equation's mean among those who have it, and the ``means``
            that were asked for. They are weighted as ``shares`` are.
        mean_paths: Those means in each period, [periods].
    """

    shares: Band
    welfare: Band
    share_path: Band | None = None
    ccp: Band | None = None
    value: Band | None = None
    distribution: Band | None = None
    path: Band | None = None
    remaining: Band | None = None
    means: Mapping[str, Band] | None = None
    mean_paths: Mapping[str, Band] | None = None

    def __repr__(self) -> str:
        lines = ["Outcomes, each a Band with these axes:"]
        for field, own in vars(self).items():
            for key, band in own.items() if isinstance(own, Mapping) else [(None, own)]:
                if band is not None:
                    axes = ", ".join(f"{name or ''} {len(on)}".strip() for name, on in band._axes)
                    lines.append(f"  {field}{f'[{key!r}]' if key else ''}: [{axes}]")
        return "\n".join(lines)


@dataclass(frozen=True, eq=False)
class Counterfactual:
    """The ``baseline``, the ``changed`` scenario, and their ``difference``, by the same draws.

    If the two have different states, ``difference`` has no arrays by state. ``groups`` has the
    same comparison within each group of people, if those were asked for. ``remarks`` holds what a
    reader of the numbers should know; the printout shows it.
    """

    choices: tuple[str, ...]
    baseline: Outcomes
    changed: Outcomes
    difference: Outcomes
    groups: Mapping[Any, "Counterfactual"] | None = None
    _basis: str = ""
    remarks: tuple[str, ...] = ()

    @property
    def _rows(self) -> dict[str, list[str]]:
        """The columns that name the table's shares, welfare and means."""
        means = [f"mean of {name}" for name in self.difference.means or ()]
        return {"quantity": [*(f"share of {choice}" for choice in self.choices), "welfare", *means]}

    @property
    def _notes(self) -> list[str]:
        basis = [self._basis] if self._basis else []
        return [*basis, *(f"Note: {remark}" for remark in self.remarks)]

    def to_frame(self) -> pd.DataFrame:
        """Shares, welfare and means, with the difference's band; by ``member`` and ``group``."""
        rows, shares = self._rows, self.changed.shares.estimate
        batch = shares.shape[: shares.ndim - self.baseline.shares.estimate.ndim]
        count, length = math.prod(batch), len(rows["quantity"])
        columns = {"member": np.arange(count).repeat(length)} if batch else {}
        columns |= {name: np.array(own * count) for name, own in rows.items()}
        parts = {n: (getattr(self, n), "estimate") for n in ("baseline", "changed", "difference")}
        parts |= {name: (self.difference, name) for name in ("std_error", "lower", "upper")}
        for name, (outcomes, part) in parts.items():
            means = [outcomes.means[own] for own in self.difference.means or ()]
            members = 1 if name == "baseline" else count
            bands = outcomes.shares, outcomes.welfare, *means
            table = torch.cat([getattr(band, part).reshape(members, -1) for band in bands], 1)
            columns[name] = table.expand(count, -1).flatten().cpu().numpy()
        if not self.groups:
            return pd.DataFrame(columns)
        frames = {"all": pd.DataFrame(columns)} | {
            str(g): own.to_frame() for g, own in self.groups.items()
        }
        return pd.concat(frames, names=["group"]).reset_index(level=0).reset_index(drop=True)

    def __repr__(self) -> str:
        table = self.to_frame().to_string(index=False, float_format="{:.5g}".format, na_rep="-")
        return "\n".join([table, *self._notes])

    def _repr_html_(self) -> str:
        frame = self.to_frame()
        labels = list(frame.columns).index("quantity") + 1
        note = "The standard error and the band are those of the difference."
        return display("Counterfactual", frame_rows(frame), note, *self._notes, labels=labels)


def outcomes_of(
    scenario: Scenario,
    origin: Origin,
    periods: int | None,
    by_state: bool,
    means: Any,
    shown: Specification,
    listings: Listings,
) -> tuple[dict[str, Tensor], dict[str, Table]]:
    """The fields of ``Outcomes``, with the batch axes of the scenario's parameters: those that are
    not by state, and those that are.

    The latter are in the states of ``shown``: the model before any refinement. Scenarios share
    their ``listings``.
    """
    spec = scenario.spec
    space = spec.space
    theta = scenario.theta
    batch = tuple(theta.shape[:-1])
    vectors = math.prod(batch)
    of_states = tabulated(spec, means, spec.outcomes.give if spec.outcomes else ())
    length = periods or space.horizon or 0
    if space.horizon is not None and length > space.horizon:
        raise OptionError(
            f"periods={length} is beyond the model's horizon. Ask for at most {space.horizon}."
        )
    for point in theta[0].reshape(-1, theta.shape[-1])[: 100 * bool(space.real)]:
        warn_of_grids(spec, spec.population.programmes(point[None]))

    arrays = 8 * len(spec.choices) + (space.horizon is None) * length
    size = spec.population.count * (scenario.member_bytes() + 8.0 * space.cells * arrays)
    remedy = "Give the model a sample of the rows of covariates, or fewer nodes."
    require(size / 2, spec.device, f"Solving {spec.population.count:,} programmes at once", remedy)
    numbers = frozen(scenario, origin, listings)
    if by_state:
        _require_room(spec, shown, vectors, length, is_frozen=numbers is not None)
    stored = StoredCells(spec, vectors)

    def work(begin: int, end: int) -> dict[str, Tensor]:
        points = theta.flatten(0, -2)[begin:end]
        if numbers is not None:
            tallies = Tallies(spec, spec.population.programmes(points), len(points), of_states)
            return _by_kernel(numbers, tallies, slice(begin, end), length, has_means)
        start = origin.start(scenario, begin, end)
        agents = Behaviour(spec, points, start, scenario.mover(begin, end), of_states)
        if space.horizon is None:
            return on_own_states(_in_long_run(agents, length, by_state), spec, shown)
        keep = functools.partial(stored.keep, begin=begin, end=end) if by_state else None
        return _over_horizon(agents, length, keep)

    has_means = bool(of_states) or spec.outcomes is not None
    at_once = chunk_length(size, spec.device)
    if numbers is not None and not has_means:  # the kernel then returns no array by cell
        at_once = max(1, SWEPT_AT_ONCE // (spec.population.count * space.cells))
    chunks = list(in_chunks(work, vectors, at_once, "draw", FEWER_DRAWS))
    tables = {
        name: torch.cat([chunk.pop(name) for chunk in chunks]).unflatten(0, batch)
        for name in list(chunks[0])
    }
    states: dict[str, Table] = {name: tables.pop(name) for name in BY_STATE if name in tables}
    if by_state and space.horizon is not None:
        in_cells = stored if numbers is None else numbers.in_cells
        states |= period_tables(in_cells, spec, shown, batch, length, can_wait=numbers is not None)
    return tables, states


def _require_room(
    spec: Specification, shown: Specification, vectors: int, length: int, is_frozen: bool
) -> None:
    """Refuse bands by state that cannot fit, for so many parameter ``vectors`` and a path of this
    ``length``. A finite horizon's are made a period at a time, from draws that are stored unless
    the scenario ``is_frozen``.
    """
    per_state = len(spec.choices) + 2
    one_period = math.prod(shown.population.axis) * shown.space.states * per_state
    if spec.space.horizon is None:
        size = 40.0 * vectors * (one_period + length * shown.space.states)
    else:
        stored = 0 if is_frozen else spec.population.count * spec.space.cells * per_state
        size = 40.0 * (vectors + 3 * spec.space.horizon) * one_period + 16.0 * vectors * stored
    remedy = "Pass by_state=False, or fewer draws."
    require(size, spec.device, "Keeping bands for every state", remedy)


def _summaries(
    tallies: Tallies, welfare: Tensor, overall: Tensor, by_period: Tensor | None
) -> dict[str, Tensor]:
    """The fields [B, ...] that are not by state, from ``welfare`` [B], the ``overall`` tally
    [1 + means, A, B], and any tallies ``by_period`` [1 + means, A, periods, B].
    """
    fields = {"shares": tallies.shares(overall).T, "welfare": welfare}
    for name, mean in tallies.means(overall).items():
        fields[f"means {name}"] = mean
    if by_period is not None:
        fields["share_path"] = tallies.shares(by_period).permute(2, 1, 0)
        fields["remaining"] = by_period[0].sum(0).T
        for name, mean in tallies.means(by_period).items():
            fields[f"mean_paths {name}"] = mean.T
    return fields


def _in_long_run(agents: Behaviour, length: int, by_state: bool) -> dict[str, Tensor]:
    """The fields [B, ...] with an infinite horizon, whose paths have this ``length``."""
    spec = agents.spec
    stationary = agents.stationary()
    overall = agents.tally(stationary, 0)
    steps = []
    path = []
    for period, flow in enumerate(agents.flows(length)):
        steps.append(agents.tally(flow, period))
        if by_state:
            path.append((agents.total(flow.sum(0)) / steps[-1][0].sum(0)).T)
    fields = _summaries(agents, agents.welfare, overall, torch.stack(steps, 2) if steps else None)
    if by_state:
        batch = (agents.count, *spec.population.axis)
        fields["ccp"] = publish(spec, agents.ccp, batch)
        fields["value"] = publish(spec, agents.value, batch)
        fields["distribution"] = (agents.total(stationary.sum(0)) / overall[0].sum(0)).T
    if path:
        fields["path"] = torch.stack(path, 1)
    return fields


def _over_horizon(
    agents: Behaviour, length: int, keep: Callable[[str, Tensor], None] | None
) -> dict[str, Tensor]:
    """The fields [B, ...] with a finite horizon that are not by state. Paths have this ``length``.

    The results in every cell are handed to ``keep``, if it is given.
    """
    steps = []
    masses = []
    for period, flow in enumerate(agents.flows(len(agents.spec.space.sizes))):
        steps.append(agents.tally(flow, period))
        if keep is not None:
            masses.append(agents.total(flow.sum(0)))
    if keep is not None:
        keep("ccp", agents.ccp)
        keep("value", agents.value)
        keep("mass", torch.cat(masses))
    by_period = torch.stack(steps, 2)
    return _summaries(agents, agents.welfare, by_period.sum(2), by_period[:, :, :length])


def _by_kernel(
    numbers: FrozenScenario, tallies: Tallies, vectors: slice, length: int, has_means: bool
) -> dict[str, Tensor]:
    """The fields [B, ...] of some ``vectors`` of a frozen scenario that are not by state."""
    space = tallies.spec.space
    periods = range(len(space.sizes))
    swept = numbers.sweep(vectors, periods, ("ccp", "mass") if has_means else (), len(periods))
    if has_means:
        flows = swept.ccp.transpose(0, 1).mul_(swept.mass).split(space.sizes, 1)
        by_period = torch.stack([tallies.tally(flows[t], t) for t in periods], 2)
    else:
        by_period = tallies.total(swept.chosen.transpose(0, 1)).unsqueeze(0)
    welfare = tallies.total(swept.welfare)
    return _summaries(tallies, welfare, by_period.sum(2), by_period[:, :, :length])


def basis_of(spec: Specification, origin: str) -> str:
    """In words, what a table's shares and means are averaged over, and its welfare's ``origin``."""
    if spec.space.horizon is None:
        ending = ", with new agents in place of those who end"
        span = "those of the long run"
    else:
        ending, span = ", among those who have not ended", f"over all {spec.space.horizon} periods"
    span += ending * (spec.alive is not None)
    return f"Shares and means are {span}. Welfare is from {origin}."


def as_outcomes(
    bands: Mapping[str, Band],
    choices: tuple[str, ...],
    players: tuple[str, ...] = (),
    finite: bool = False,
) -> Outcomes:
    """Label the bands' axes. A name such as ``"means wage"`` is one entry of a dictionary."""
    fields: dict[str, Any] = {}
    labels = {"choice": choices, "player": players}
    for name, band in bands.items():
        field, _, key = name.partition(" ")
        axes = [axis for axis in AXES[field] if players or axis != "player"]
        axes = ["period"] * (finite and field in ("ccp", "value")) + axes
        sizes = band.estimate.shape[band.estimate.ndim - len(axes) :]
        band = band._labelled(
            *((axis, labels.get(axis, range(n))) for axis, n in zip(axes, sizes, strict=True))
        )
        fields[field] = fields.get(field, {}) | {key: band} if key else band
    return Outcomes(**fields)
