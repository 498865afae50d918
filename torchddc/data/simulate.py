"""Simulated panels."""

import dataclasses
import math
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchddc.data.panel import Panel, balanced
from torchddc.data.people import histories
from torchddc.data.starts import entry_periods, warn_of_unread_columns
from torchddc.errors import OptionError, check_count
from torchddc.model.compiled.grid_fit import warn_of_grids
from torchddc.model.model import Model, spec_of
from torchddc.numerics.entry import public
from torchddc.numerics.memory import require
from torchddc.numerics.streams import Streams
from torchddc.numerics.tensors import FLOAT, broadcast_batches
from torchddc.solution.solve import refuse_equilibrium


def sample_numbers(replications: int | range | None) -> range:
    """The numbers of the replications."""
    if not isinstance(replications, range):
        check_count("replications", 1 if replications is None else replications)
        return range(replications or 1)
    if not replications or min(replications) < 0:
        raise OptionError(f"replications must be a range of numbers from 0 up, not {replications}.")
    return replications


@public
@torch.no_grad()
def simulate(
    model: Model,
    theta: Any,
    *,
    agents: int | None = None,
    periods: int | None = None,
    replications: int | range | None = None,
    seed: int = 0,
    initial: Any = None,
    equilibrium: Any = None,
) -> Panel:
    """Simulate agents who follow the model.

    A replication's random numbers depend only on ``seed`` and its own number, on every device, and
    are the same for every parameter vector in a batch.

    Args:
        model: The model.
        theta: Parameters [..., K].
        agents: The number of agents in each sample, unless ``initial`` is a data frame.
        periods: For how many periods each agent is observed. By default up to the horizon.
        replications: A number of samples, or a range of their numbers. It adds a last batch axis.
        seed: The seed.
        initial: A state's number, its named values, or probabilities [S], in place of the model's
            own initial states. Or a data frame with one row for each agent, who starts in that
            state and with those covariates, and with a finite horizon in the row's ``period`` if
            there is that column. Otherwise covariates are drawn from the model's rows.
        equilibrium: For a ``Game``, as in ``solve``. Its agents are markets, which by default start
            in their long-run distribution.

    Returns:
        A panel whose outcomes hold each agent's ``type`` if there are types, ``own_name`` for a
        random coefficient, the draws of the outcome equations, and with normal shocks
        the ``wage`` and each choice's shock. Where agents end, ``ended`` is 1 on the last record of
        each who does so within the periods observed; in a batch, later records have the weight 0.

    Examples:
        >>> model = ddc.models.bus_engine(states=20, replacement_cost=4, maintenance_cost=200)
        >>> panel = ddc.simulate(model, model.defaults, agents=100, periods=20)
        >>> panel.to_frame(labels=True).head(3)
           agent  period  state   choice
        0      0       0      0     keep
        1      0       1      1     keep
        2      0       2      2  replace
        >>> ddc.simulate(model, {"RC": 5.0}, agents=100, periods=20, replications=8)
        Panel(100 agents, 2,000 records, batch [8])
    """
    refuse_equilibrium(equilibrium)
    spec = spec_of(model)
    space = spec.space
    periods = space.horizon if periods is None else periods
    if periods is None:
        raise OptionError("The horizon is infinite, so simulate needs periods=...")
    if isinstance(initial, pd.DataFrame):
        if agents not in (None, len(initial)):
            raise OptionError(f"initial has {len(initial)} rows, one for each agent. Drop agents=.")
        agents = len(initial)
        warn_of_unread_columns(spec, initial)
    elif agents is None:
        raise OptionError("simulate needs agents=..., or a data frame as initial.")
    check_count("agents", agents)
    check_count("periods", periods)
    if space.horizon is not None and periods > space.horizon:
        raise OptionError(
            f"periods={periods} is beyond the model's horizon. Ask for at most {space.horizon}."
        )
    entry = entry_periods(spec, initial)
    observed = None
    if entry is not None:
        length = periods
        periods = min(int(entry.max()) + length, len(space.sizes))
        age = torch.arange(periods, device=spec.device) - entry.unsqueeze(1)
        observed = (age >= 0) & (age < length)  # [agents, periods]
    numbers = sample_numbers(replications)
    theta = spec.parameters.vector(theta)
    batch = broadcast_batches(theta=theta.shape[:-1], transitions=spec.dynamics.batch)
    count = math.prod(batch)
    records = float(count) * len(numbers) * agents * periods
    require(
        48 * records,
        spec.device,
        f"A panel of {records:,.0f} records",
        "Simulate a range of replications at a time.",
    )

    warn_of_grids(
        spec,
        spec.population.latent.programmes(theta.reshape(-1, theta.shape[-1]))
        if space.real
        else theta,
    )
    draws = Streams(seed, numbers, agents, spec.device)
    history = histories(spec, theta.expand(*batch, -1), initial, periods, draws)
    shape = (*batch, *(() if replications is None else (len(numbers),)), agents * periods)
    found = {name: own.permute(2, 1, 0).reshape(shape) for name, own in history.items()}
    real = {
        n: found.pop(f"x {n}")
        for n in (*space.real, *(spec.covariates.names if spec.covariates else ()))
    }
    cell = found.pop("cell")
    panel = Panel(
        **balanced(agents, periods, spec.device),
        state=cell if space.horizon is None else space.state(cell),
        choice=found.pop("choice"),
        variables=space.columns(cell) | real,
        outcomes=found,
        labels=None if model.choices is None else spec.choices,
    )._on_grids(space)
    if spec.alive is not None:
        alive = spec.alive[cell] if observed is None else spec.alive[cell] | ~observed.flatten()
        panel = _until_the_end(panel, alive, periods)
    return panel if observed is None else _only(panel, observed[panel.agent, panel.period])


def _only(panel: Panel, wanted: Tensor) -> Panel:
    """The panel with the ``wanted`` [R] records of every sample."""
    kept = wanted.nonzero().squeeze(1)
    return panel._map(
        lambda column: column.index_select(-1, kept),
        agent=panel.agent[kept],
        period=panel.period[kept],
    )


def _until_the_end(panel: Panel, alive: Tensor, periods: int) -> Panel:
    """Leave out each agent's records from the first in which they are not ``alive``."""
    present = (~alive).unflatten(-1, (-1, periods)).cumsum(-1) == 0
    ended = present & ~torch.cat([present[..., 1:], present[..., -1:]], -1)
    present, outcomes = (
        present.flatten(-2),
        {**panel.outcomes, "ended": ended.flatten(-2).to(FLOAT)},
    )
    if panel.batch_shape:
        weight = present.to(FLOAT)
        return dataclasses.replace(panel, outcomes=outcomes, weight=weight, weight_kind="frequency")
    return _only(dataclasses.replace(panel, outcomes=outcomes), present)
