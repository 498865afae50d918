"""Published kinds of model with covariates, random coefficients, outcomes and hidden states."""

import numpy as np
import pytest

import torchddc as ddc
from experiments import population_models as models
from experiments import population_plain as plain
from tests.plain import array, close, close_in_units

# The model's size, the agents and the periods.
CASES = [
    ("covariates", {"people": 300, "states": 8}, 300, 12),
    ("covariates", {"people": 60, "states": 8, "horizon": 8}, 500, None),
    ("random_cost", {"states": 10}, 400, 20),
    ("wage_equation", {"horizon": 8}, 600, None),
    ("latent_regime", {"states": 6}, 1500, 15),
    ("missing_state", {"states": 8}, 300, 12),
    ("hidden_stock", {"states": 8}, 500, 15),
    ("labour_supply", {"horizon": 5}, 500, None),
]


@pytest.mark.parametrize(("name", "size", "agents", "periods"), CASES, ids=[c[0] for c in CASES])
def test_the_likelihood_and_its_maximum_are_numpys(name, size, agents, periods):
    model = getattr(models, name)(**size)
    panel = ddc.simulate(model, model.defaults, agents=agents, periods=periods)
    panel = models.OBSERVED.get(name, lambda panel: panel)(panel)
    frame = panel.to_frame()
    size = {key: value for key, value in size.items() if key != "people"}

    def reference(theta):
        return getattr(plain, name)(dict(zip(model.names, theta, strict=True)), frame, **size)

    # Two rules of integration agree only so far.
    tolerance, point = 1e-6 if name == "random_cost" else 1e-9, 0.9 * model.defaults
    close(ddc.log_likelihood(model, point, panel), reference(array(point)), tolerance)
    fit = ddc.estimate(model, panel, start=point)
    best, root = array(fit.params), np.linalg.cholesky(array(fit.covariance))
    top = reference(best)
    close(fit.log_likelihood, top, tolerance)
    # A twentieth of a standard error along each axis costs 0.00125, and the same on both sides.
    losses = [[top - reference(best + s * axis) for axis in root.T] for s in (0.05, -0.05)]
    close_in_units(losses, 0.00125, 0.00125, 0.1)
    close_in_units(np.mean(losses, 0), 0.00125, 0.00125, 0.003)
    close_in_units(fit.params, model.defaults, fit.std_errors, 4)
