"""Each agent's score and posterior type, and the simulation error in their sum."""

import dataclasses
import math
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchddc.analysis.fitted import Fitted
from torchddc.data.panel import Panel
from torchddc.data.records import EncodedPanel
from torchddc.errors import ModelError, check_count
from torchddc.estimation.likelihood.function import (
    check_likelihood,
    flatten,
    log_likelihood,
    type_terms,
)
from torchddc.estimation.likelihood.mixture import by_record, mix
from torchddc.estimation.likelihood.moves import Moves
from torchddc.estimation.likelihood.simulated.records import SimulatedRecords
from torchddc.estimation.results.fit import Fit
from torchddc.model.model import Model, spec_of
from torchddc.model.shocks.normal import Logit, Normal
from torchddc.numerics.derivatives import gradient, jacobian
from torchddc.numerics.entry import public
from torchddc.solution.closed_form.analytic import Linearisation
from torchddc.solution.simulated.induction import induction_of


def _move_scores(local: Linearisation, records: EncodedPanel) -> Tensor:
    """The derivatives [B, R, K] of the log probability of the move that follows each record."""
    moves = Moves(local.spec, records)
    with torch.enable_grad():
        logs = moves.log_probability(local.live.kernel, moves.counts(records))
        table = torch.nn.functional.pad(jacobian(logs, local.theta), (0, 0, 0, 0, 0, 1))
    member = torch.arange(table.shape[2], device=table.device).unsqueeze(1)
    return table.permute(2, 0, 1)[member, moves.kind]


@public
@torch.no_grad()
def scores(model: Model, theta: Any, panel: Panel) -> Tensor:
    """The exact derivatives [..., agents, K] of each agent's weighted log-likelihood.

    ``theta`` may be a fit. If that maximised the full likelihood, the moves count too.
    """
    fitted = Fitted(model, theta)
    spec = fitted.spec
    batch, flat, kernel, records = flatten(
        spec, fitted.theta, fitted.records(panel), panel.batch_shape
    )
    check_likelihood(spec, records)
    own = spec.own(flat)
    if isinstance(spec.shocks, Normal):
        terms, slopes = SimulatedRecords(
            spec, records, len(own), len(own) // len(flat)
        ).terms_and_scores(own)
    else:
        local = Linearisation(spec, own, kernel)
        terms, slopes = by_record(local, records, len(flat))
        if fitted.full_likelihood and spec.dynamics.parametric:
            slopes = slopes + _move_scores(local, records)
    if spec.types is None and isinstance(spec.shocks, Logit):
        found = records.by_agent(
            slopes if records.weight is None else slopes * records.weight.unsqueeze(2)
        )
    else:
        found = records.agent_weight.unsqueeze(2) * mix(spec, flat, records, terms, slopes).scores
    return found.reshape(*batch, *found.shape[1:])


@public
@torch.no_grad()
def posterior_types(model: Model, theta: Any, panel: Panel) -> Tensor:
    """Each agent's type probabilities [..., agents, types] given their records, in the order of
    ``panel.ids``. ``theta`` may be a fit.
    """
    fitted = Fitted(model, theta)
    spec = fitted.spec
    if spec.types is None:
        raise ModelError("The model has no latent types. Give it types=Types(...).")
    batch, flat, kernel, records = flatten(
        spec, fitted.theta, fitted.records(panel), panel.batch_shape
    )
    check_likelihood(spec, records)
    return type_terms(spec, flat, kernel, records).softmax(2).reshape(*batch, records.agents, -1)


def _simulated_results(
    model: Model, point: Tensor, panel: Panel | None, inverse: Tensor | None
) -> Tensor:
    """The initial value, the log-likelihood, and a Newton step by the ``inverse`` curvature."""
    spec = spec_of(model)
    with torch.no_grad():
        values = induction_of(spec).values(spec.own(point[None]))[:, spec.space.span(0)]
    found = [(values.T * spec.first_mass(point[None])).sum().reshape(1)]
    if panel is not None:
        with torch.enable_grad():
            at = point.clone().requires_grad_(inverse is not None)
            found.append(log_likelihood(model, at, panel).reshape(1))
            found += [] if inverse is None else [inverse.to(point) @ gradient(found[1], at)]
    return torch.cat(found).detach().cpu()


@public
def simulation_error(
    model: Model, theta: Any, panel: Panel | None = None, *, repeats: int = 8
) -> pd.DataFrame:
    """How much results would change with other draws, for a model with normal shocks.

    The rows are the mean initial value; with a panel, the log-likelihood; and with a fit as
    ``theta``, each estimate, by one Newton step. ``simulation_sd`` is their standard deviation over
    ``repeats`` other seeds. ``more_draws`` is their mean change over those seeds with four times
    the draws, which shows the bias.
    """
    check_count("repeats", repeats, 2)
    fitted = Fitted(model, theta).single()
    model, point, panel = fitted.model, fitted.theta, panel and fitted.with_weight_kind(panel)
    shocks = model.shocks
    if (
        not isinstance(shocks, Normal)
        or isinstance(shocks.draws, Tensor)
        or isinstance(shocks.likelihood_draws, Tensor)
    ):
        raise ModelError(
            "simulation_error needs normal shocks whose draws are given as numbers of draws."
        )
    fit = theta if isinstance(theta, Fit) and panel is not None else None
    inverse = None if fit is None else fit.covariances.get("hessian", fit.covariances["bhhh"])

    def over_seeds(times: int) -> Tensor:
        draws = {"draws": times * shocks.draws, "likelihood_draws": times * shocks.likelihood_draws}
        others = (
            dataclasses.replace(shocks, seed=shocks.seed + 1 + i, **draws) for i in range(repeats)
        )
        return torch.stack(
            [
                _simulated_results(model.replace(shocks=other), point, panel, inverse)
                for other in others
            ]
        )

    same, more, own = (
        over_seeds(1),
        over_seeds(4),
        _simulated_results(model, point, panel, None).tolist(),
    )
    columns: dict[str, Any] = {
        "quantity": ["initial value", "log-likelihood"][: len(own)],
        "value": own,
    }
    if fit is not None:
        columns = {"quantity": [*columns["quantity"], *fit.names], "value": own + point.tolist()}
        columns["std_error"] = [math.nan] * 2 + fit.std_errors.tolist()
    return pd.DataFrame(
        columns
        | {"simulation_sd": same.std(0).numpy(), "more_draws": (more - same).mean(0).numpy()}
    )
