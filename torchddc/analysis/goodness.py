"""Observed choice shares against the model's."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchddc.analysis.behaviour import Behaviour
from torchddc.analysis.fitted import Fitted
from torchddc.data.panel import Panel
from torchddc.data.records import EncodedPanel
from torchddc.errors import OptionError, check_name
from torchddc.estimation.likelihood.engines import likelihood_of
from torchddc.estimation.likelihood.function import check_likelihood
from torchddc.estimation.likelihood.mixture import first_design
from torchddc.model.compiled.specification import Specification
from torchddc.model.model import Model
from torchddc.numerics.entry import public
from torchddc.solution.closed_form.implicit import solved_log_ccp


def _type_chances(
    spec: Specification, theta: Tensor, records: EncodedPanel
) -> tuple[Tensor, Tensor]:
    """Each record's type probabilities [R, types]: at the start, and given the agent's past."""
    if not spec.population.mixture:
        ones = theta.new_ones(len(records.agent), 1)
        return ones, ones
    full = bool(spec.chances_by_type)
    check_likelihood(spec, records, full)
    prior = spec.population.log_shares(theta, first_design(spec, records))[0][records.agent]
    terms = likelihood_of(spec).record_terms(theta, spec.dynamics.kernel(), records, full)[0].T
    past = terms.cumsum(0) - terms
    return prior.exp(), (
        prior + past - past[torch.searchsorted(records.agent, records.agent)]
    ).softmax(1)


def _whole_paths(agents: Behaviour, records: EncodedPanel, mass: Tensor, column: Tensor) -> Tensor:
    """The expected counts [A, N, C], had each agent followed the model from their first record.

    ``mass`` [R, types] is each record's weight by type, and ``column`` [R] its place among C.
    """
    start = records.first_record[0][records.agent]
    lag, first = records.period - records.period[start], records.cell[0][start]
    if agents.spec.alive is not None:  # an agent with a record has not ended
        remains = [agents.spec.among_alive(torch.ones_like(agents.value))]
        for _ in range(int(lag.max())):
            remains.append(agents.kernel.apply(agents.ccp, remains[-1]))
        chance = (mass * torch.stack(remains)[lag, first]).sum(1, keepdim=True)
        mass = mass * torch.where(chance > 0, mass.sum(1, keepdim=True) / chance, 0.0)
    total = mass.new_zeros(records.cells, int(column.max()) + 1, mass.shape[1])
    for steps in range(int(lag.max()), -1, -1):  # Horner's rule for the sum over lags of F_P'^lag
        now = lag == steps
        total = agents.kernel.apply(agents.ccp, total, True).index_put(
            (first[now], column[now]), mass[now], accumulate=True
        )
    return (agents.ccp.unsqueeze(2) * total).sum(3)


def _ccp_by_record(agents: Behaviour, theta: Tensor, records: EncodedPanel) -> Tensor:
    """The choice probabilities [A, R, types] in each record's own state."""
    spec, points = agents.spec, records.points
    if points is None:
        return agents.ccp[:, records.cell[0]]
    own = spec.population.programmes(theta)
    return solved_log_ccp(spec, own, agents.kernel, points)[0].exp() * points.available


@public
@torch.no_grad()
def goodness_of_fit(model: Model, theta: Any, panel: Panel, *, by: str = "period") -> pd.DataFrame:
    """Each choice's share, ``observed`` and predicted, for each value of ``by``.

    ``one_step`` predicts each record from its own state. ``whole_path`` starts each agent in their
    first state and follows the model from there, exactly, so errors can build up. It counts those
    who have not ended, and takes a real value to the nearest point of its grid.

    Args:
        model: The model.
        theta: A fit, or parameters [K].
        panel: One sample.
        by: ``"period"``, ``"state"``, or a named state variable.
    """
    fitted = Fitted(model, theta).single()
    spec, theta = fitted.spec, fitted.theta.unsqueeze(0)
    space, records, every = spec.space, fitted.records(panel), slice(None)
    check_name("grouping", by, ("period", "state", *space.names))
    if panel.batch_shape:
        raise OptionError("goodness_of_fit takes one sample. Pick one, as in panel[0].")
    agents, cell = Behaviour(spec, theta), records.cell[0]
    weight = (
        torch.ones_like(cell, dtype=theta.dtype) if records.weight is None else records.weight[0]
    )
    prior, current = _type_chances(spec, theta, records)
    if by == "period" and space.horizon is None:
        values, group = records.period.unique(return_inverse=True)
        paths = _whole_paths(agents, records, weight.unsqueeze(1) * prior, group).sum(1)
    else:
        labels = (
            space.period(every)
            if by == "period"
            else space.state(every)
            if by == "state"
            else space.columns(every)[by]
        )
        values, of_cell = labels.unique(return_inverse=True)
        paths = _whole_paths(agents, records, weight.unsqueeze(1) * prior, torch.zeros_like(cell))[
            ..., 0
        ]
        group, paths = (
            of_cell[cell],
            paths.new_zeros(len(paths), len(values)).index_add_(1, of_cell, paths),
        )
    taken = (records.choice == torch.arange(records.choices, device=cell.device).unsqueeze(1)).to(
        weight.dtype
    )
    observed, one_step = (
        torch.zeros_like(paths).index_add_(1, group, weight * shares)
        for shares in (taken, (_ccp_by_record(agents, theta, records) * current).sum(2))
    )
    shares = {"observed": observed, "one_step": one_step, "whole_path": paths}
    frame = pd.DataFrame(
        {
            by: values.cpu().numpy().repeat(records.choices),
            "choice": np.array(spec.choices * len(values)),
            "records": observed.sum(0).cpu().numpy().repeat(records.choices),
            **{
                name: (table / table.sum(0)).T.flatten().cpu().numpy()
                for name, table in shares.items()
            },
        }
    )
    return frame[frame["records"] > 0].reset_index(drop=True)
