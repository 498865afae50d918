"""What a scenario implies: shares, welfare, distributions and outcomes' means."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchddc.analysis.band import Band
from torchddc.analysis.behaviour import Behaviour
from torchddc.analysis.fitted import Scenario
from torchddc.analysis.origins import Origin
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
) -> dict[str, Tensor]:
    """Each field of ``Outcomes``, with the batch axes of the scenario's parameters.

    The arrays by state are in the states of ``shown``: the model before any refinement.
    """
    spec, theta = scenario.spec, scenario.theta
    batch, flat, space = tuple(theta.shape[:-1]), theta.reshape(-1, theta.shape[-1]), spec.space
    types = spec.population.axis
    of_states = tabulated(spec, means, spec.outcomes.give if spec.outcomes else ())
    length = periods or space.horizon or 0
    if space.horizon is not None and length > space.horizon:
        raise OptionError(
            f"periods={length} is beyond the model's horizon. Ask for at most {space.horizon}."
        )
    if by_state:
        numbers = (
            math.prod((*shown.population.axis, *shown.space.shape)) * (len(spec.choices) + 2)
            + length * shown.space.states
        )
        require(
            40.0 * len(flat) * numbers,
            spec.device,
            "Keeping bands for every state",
            "Pass by_state=False, or fewer draws.",
        )

    for point in theta[0].reshape(-1, theta.shape[-1])[: 100 * bool(space.real)]:
        warn_of_grids(spec, spec.population.programmes(point[None]))

    def work(begin: int, end: int) -> dict[str, Tensor]:
        start = origin.start(scenario, begin, end)
        agents = Behaviour(spec, flat[begin:end], start, scenario.mover(begin, end), of_states)
        own = (end - begin, *types)
        flow = agents.stationary() if space.horizon is None else None
        overall = agents.long_run() if flow is None else agents.tally(flow, 0)
        found = {"shares": agents.shares(overall).T, "welfare": agents.welfare}
        found |= {f"means {name}": mean for name, mean in agents.means(overall).items()}
        if by_state:
            found |= {
                "ccp": publish(spec, agents.ccp, own),
                "value": publish(spec, agents.value, own),
            }
            found |= (
                {}
                if flow is None
                else {"distribution": (agents.total(flow.sum(0)) / overall[0].sum(0)).T}
            )
        if not length:
            return found
        steps, path = [], flat.new_zeros(end - begin, length, space.states if by_state else 0)
        for t, flow in enumerate(agents.flows(length)):
            steps.append(agents.tally(flow, t))
            if by_state:
                path[:, t, space.state(space.span(t))] = (
                    agents.total(flow.sum(0)) / steps[-1][0].sum(0)
                ).T
        tally = torch.stack(steps, 2)
        found |= {
            "share_path": agents.shares(tally).permute(2, 1, 0),
            "remaining": tally[0].sum(0).T,
        }
        found |= {f"mean_paths {name}": mean.T for name, mean in agents.means(tally).items()}
        return found | ({"path": path} if by_state else {})

    arrays = 8 * len(spec.choices) + (space.horizon is None) * length
    size = math.prod(types) * (scenario.member_bytes() + 8.0 * space.cells * arrays)
    remedy = "Give the model a sample of the rows of covariates, or fewer nodes."
    require(size / 2, spec.device, f"Solving {spec.population.count:,} programmes at once", remedy)
    at_once = chunk_length(size, spec.device)
    chunks = [
        on_own_states(chunk, spec, shown)
        for chunk in in_chunks(work, len(flat), at_once, "draw", FEWER_DRAWS)
    ]
    return {
        name: torch.cat([chunk[name] for chunk in chunks]).unflatten(0, batch) for name in chunks[0]
    }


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
