"""Observed choice shares against the model's."""

import functools
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchddc.analysis.behaviour import Behaviour
from torchddc.analysis.fitted import Fitted
from torchddc.analysis.predictions import predictions
from torchddc.data.panel import Panel
from torchddc.data.records import EncodedPanel
from torchddc.errors import OptionError, check_name
from torchddc.estimation.likelihood.entries import first_log_shares, solution_when_needed
from torchddc.estimation.likelihood.function import check_likelihood
from torchddc.estimation.likelihood.outcomes import recorded_outcomes
from torchddc.estimation.likelihood.rows import each_record
from torchddc.model.compiled.specification import Specification
from torchddc.model.model import Model
from torchddc.numerics.entry import public


def _whole_paths(agents: Behaviour, records: EncodedPanel, mass: Tensor, column: Tensor) -> Tensor:
    """The expected counts [A, N, C], had each agent followed the model from their first record.

    ``mass`` [R, types] is each record's weight by type, and ``column`` [R] its place among C.
    """
    start = records.first_record[0][records.agent]
    lag, first = (records.period - records.period[start]).clamp(min=0), records.cell[0][start]
    if agents.spec.alive is not None:  # an agent with a record has not ended
        remains = [agents.spec.among_alive(torch.ones_like(agents.value))]
        for _ in range(int(lag.max())):
            remains.append(agents.mover.apply(agents.ccp, remains[-1]))
        chance = (mass * torch.stack(remains)[lag, first]).sum(1, keepdim=True)
        mass = mass * torch.where(chance > 0, mass.sum(1, keepdim=True) / chance, 0.0)
    total = mass.new_zeros(records.cells, int(column.max()) + 1, mass.shape[1])
    for steps in range(int(lag.max()), -1, -1):  # Horner's rule for the sum over lags of F_P'^lag
        now = lag == steps
        total = agents.mover.apply(agents.ccp, total, True).index_put(
            (first[now], column[now]), mass[now], accumulate=True
        )
    return (agents.ccp.unsqueeze(2) * total).sum(3)


def _labels(spec: Specification, records: EncodedPanel, by: str) -> Tensor:
    """Each record's value [R] of ``by``; NaN where it is not observed."""
    if by == "period" or by in records.covariates:
        return records.period if by == "period" else records.covariates[by][0]
    cell = records.cell[0]
    labels = spec.space.state(cell) if by == "state" else spec.space.columns(cell)[by]
    if records.partial is None:
        return labels
    needed = (spec.space.names or tuple(records.partial) or (by,)) if by == "state" else (by,)
    if lacking := [name for name in needed if name not in records.partial]:
        raise OptionError(
            f"{lacking[0]!r} is never observed. Group by the period, or by a variable that is."
        )
    missing = torch.stack([records.partial[name][0].isnan() for name in needed]).any(0)
    return labels.double().masked_fill(missing, torch.nan) if bool(missing.any()) else labels


def _paths(
    spec: Specification,
    theta: Tensor,
    records: EncodedPanel,
    by: str,
    values: Tensor,
    group: Tensor,
) -> Tensor:
    """The expected counts [A, values] of whole paths, where each record [R] is in its ``group``."""
    solve = solution_when_needed(spec, theta, spec.dynamics.mover())
    prior = first_log_shares(spec, theta, solve, records)[0][records.agent].exp()
    mass = prior if records.weight is None else prior * records.weight[0].unsqueeze(1)
    agents, space, every = Behaviour(spec, theta), spec.space, slice(None)
    if by == "period" and space.horizon is None:
        return _whole_paths(agents, records, mass, group).sum(1)
    paths = _whole_paths(agents, records, mass, torch.zeros_like(group))[..., 0]
    labels = getattr(space, by)(every) if by in ("period", "state") else space.columns(every)[by]
    place = torch.searchsorted(values, labels.contiguous()).clamp(max=len(values) - 1)
    return paths.new_zeros(len(paths), len(values)).index_add_(
        1, place, paths * (values[place] == labels)
    )


@public
@torch.no_grad()
def goodness_of_fit(
    model: Model, theta: Any, panel: Panel, *, by: str = "period", outcome: str | None = None
) -> pd.DataFrame:
    """Each choice's share, ``observed`` and predicted, for each value of ``by``.

    ``one_step`` predicts each record from its own state and the agent's past. ``whole_path`` starts
    each agent in their first state and follows the model from there, exactly, so errors can build
    up. It counts those who have not ended, and takes a real value to the nearest point of its grid.
    By a state variable it is NaN for an outcome, and with covariates or unobserved states.

    Args:
        model: The model.
        theta: A fit, or parameters [K].
        panel: One sample.
        by: ``"period"``, ``"state"``, a named state variable, or a covariate.
        outcome: The name of an outcome equation, whose mean after each choice replaces the shares.

    Examples:
        >>> model = ddc.models.bus_engine(states=20, replacement_cost=4, maintenance_cost=200)
        >>> panel = ddc.simulate(model, model.defaults, agents=100, periods=20)
        >>> fit = ddc.estimate(model, panel)
        >>> ddc.analysis.goodness_of_fit(model, fit, panel).tail(2).round(3)
            period   choice  records  observed  one_step  whole_path
        38      19     keep    100.0      0.73     0.778       0.777
        39      19  replace    100.0      0.27     0.222       0.223
    """
    fitted = Fitted(model, theta).single()
    spec, theta, records = fitted.spec, fitted.theta.unsqueeze(0), fitted.records(panel)
    check_name("grouping", by, ("period", "state", *spec.space.names, *records.covariates))
    check_name("outcome", outcome, (None, *recorded_outcomes(spec, records)))
    if panel.batch_shape:
        raise OptionError("goodness_of_fit takes one sample. Pick one, as in panel[0].")
    if spec.population.mixture or records.partial is not None:
        check_likelihood(spec, records, bool(spec.chances_by_type))
    # Whole paths need no column for each agent, unless the agents' programmes or beliefs differ.
    plain = outcome is None and not records.covariates and records.partial is None
    whole = not plain and (by == "period" or by in records.covariates)
    work, choices = functools.partial(predictions, outcome, whole), records.choices
    expected = each_record(spec, work, theta, spec.dynamics.mover(), records)[0]
    taken = torch.nn.functional.one_hot(records.choice[0], choices).to(expected)
    if outcome is not None and spec.outcomes is not None:
        value = records.outcomes[outcome][0].to(expected).unsqueeze(1)
        taken = taken * ~value.isnan() * spec.outcomes.has(outcome)
        taken = torch.cat([taken, taken * value.nan_to_num()], 1)
    terms = torch.cat([taken.unsqueeze(1), expected], 1)
    if records.weight is not None:
        terms = terms.where(records.weight[0].view(-1, 1, 1) > 0, 0.0) * records.weight[0].view(
            -1, 1, 1
        )
    known = ~(labels := _labels(spec, records, by)).isnan()
    values, group = labels[known].unique(return_inverse=True)
    sums = terms.new_zeros(len(values), *terms.shape[1:]).index_add_(0, group, terms[known])
    if plain:
        sums[:, 2] = _paths(spec, theta, records, by, values, group).T
    counts = sums[..., :choices] if outcome else sums.sum(2, keepdim=True).expand_as(sums)
    means = (sums[..., -choices:] / counts).movedim(1, 0).flatten(1).cpu().numpy()
    frame = pd.DataFrame(
        {
            by: values.cpu().numpy().repeat(choices),
            "choice": np.array(spec.choices * len(values)),
            "records": counts[:, 0].flatten().cpu().numpy(),
            **dict(zip(("observed", "one_step", "whole_path"), means, strict=True)),
        }
    )
    return frame[frame["records"] > 0].reset_index(drop=True)
