"""Each agent's score and posterior type, and the simulation error in their sum."""

import math
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchddc.analysis.behaviour import Behaviour
from torchddc.analysis.fitted import Fitted
from torchddc.data.panel import Panel
from torchddc.errors import ModelError, OptionError, check_count, check_name
from torchddc.estimation.likelihood.engines import likelihood_of
from torchddc.estimation.likelihood.function import PARTS, check_likelihood, flatten, log_likelihood
from torchddc.estimation.results.fit import Fit
from torchddc.model.model import Model, spec_of
from torchddc.model.types import Types
from torchddc.numerics.derivatives import gradient
from torchddc.numerics.entry import public


@public
@torch.no_grad()
def scores(model: Model, theta: Any, panel: Panel, *, likelihood: str | None = None) -> Tensor:
    """The exact derivatives [..., agents, K] of each agent's weighted log-likelihood.

    ``theta`` may be a fit. ``likelihood`` is ``"choices"`` or ``"full"``; by default the fit's own,
    and otherwise that of the choices.
    """
    fitted = Fitted(model, theta)
    spec = fitted.spec
    batch, flat, mover, records = flatten(
        spec, fitted.theta, fitted.records(panel), panel.batch_shape
    )
    check_name("likelihood", likelihood, (None, *PARTS))
    full = fitted.full_likelihood if likelihood is None else likelihood == "full"
    check_likelihood(spec, records, full)
    found = likelihood_of(spec, records).agent_scores(flat, mover, records, full)
    return found.reshape(*batch, *found.shape[1:])


@public
@torch.no_grad()
def posterior_types(model: Model, theta: Any, panel: Panel) -> Tensor:
    """Each agent's type probabilities [..., agents, types] given their records, in the order of
    ``panel.ids``. ``theta`` may be a fit.
    """
    if not isinstance(model.types, Types):
        raise ModelError(
            "The model has no latent types. Give it types=Types(...); for random coefficients, use "
            "posterior_means."
        )
    return _posterior(Fitted(model, theta), panel)[1]


def _posterior(fitted: Fitted, panel: Panel) -> tuple[Tensor, Tensor]:
    """The parameters [..., K], and each agent's probabilities [..., agents, count] of the
    programmes.
    """
    spec = fitted.spec
    batch, flat, mover, records = flatten(
        spec, fitted.theta, fitted.records(panel), panel.batch_shape
    )
    check_likelihood(spec, records, full := bool(spec.chances_by_type))
    joint = likelihood_of(spec, records).joint_terms(flat, mover, records, full)
    return flat.reshape(*batch, -1), joint.softmax(2).reshape(*batch, records.agents, -1)


@public
@torch.no_grad()
def posterior_means(model: Model, theta: Any, panel: Panel) -> dict[str, Tensor]:
    """Each agent's expected value [..., agents] of each parameter that varies, given their records.

    It serves random coefficients and latent types. ``theta`` may be a fit.
    """
    fitted = Fitted(model, theta)
    population, names = fitted.spec.population.latent, fitted.spec.parameters.declared
    if not population.mixture:
        raise ModelError("No parameter of the model varies. Give it types=RandomCoefficients(...).")
    point, chances = _posterior(fitted, panel)
    means = chances @ population.by_programme(point)
    return {name: means[..., names.index(name)] for name in population.varies}


def _simulated_results(
    model: Model, point: Tensor, panel: Panel | None, inverse: Tensor | None, full: bool
) -> Tensor:
    """The initial value, the log-likelihood, and a Newton step by the ``inverse`` curvature."""
    with torch.no_grad():
        found = [Behaviour(spec_of(model), point[None]).welfare]
    if panel is not None:
        with torch.enable_grad():
            at = point.clone().requires_grad_(inverse is not None)
            found.append(log_likelihood(model, at, panel, likelihood=PARTS[full]).reshape(1))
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
    fit = theta if isinstance(theta, Fit) and panel is not None else None
    if fit is not None and "bhhh" not in fit.covariances:
        raise OptionError(
            "simulation_error takes a fit by maximum likelihood. Pass fit.params instead."
        )
    inverse = None if fit is None else fit.covariances.get("hessian", fit.covariances["bhhh"])

    full = fitted.full_likelihood or bool(fitted.spec.chances_by_type)

    def over_seeds(times: int) -> Tensor:
        others = (model.shocks._redrawn(1 + i, times) for i in range(repeats))
        return torch.stack(
            [
                _simulated_results(model.replace(shocks=other), point, panel, inverse, full)
                for other in others
            ]
        )

    same, more, own = (
        over_seeds(1),
        over_seeds(4),
        _simulated_results(model, point, panel, None, full).tolist(),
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
