"""Random coefficients."""

import numpy as np
import pytest
import torch

import torchddc as ddc
from experiments.population_models import machine
from tests.laws.workers import differences
from tests.plain import array, close, close_covariance, close_in_units
from torchddc import analysis, report
from torchddc.errors import ModelError

BOTH = {"wear": 0.3, "cost": 1.2}
KINDS = {
    "log-normal": ddc.RandomCoefficients({"wear": 0.3}, lognormal="wear", nodes=9),
    "correlated": ddc.RandomCoefficients(BOTH, lognormal=["wear"], correlated=True, nodes=5),
    "sobol": ddc.RandomCoefficients(BOTH, method="sobol", nodes=32),
}


def varied(types, **options):
    return machine(6, parameters={"wear": 0.6, "cost": 2.5}, types=types, **options)


@pytest.mark.parametrize("method", ["quadrature", "sobol"])
def test_the_parameters_are_the_moments_of_the_nodes_and_of_the_draws(method):
    sd = {"wear": 0.2, "cost": 1.0, "other": 2.0}
    nodes = 12 if method == "quadrature" else 4096
    types = ddc.RandomCoefficients(
        sd, lognormal="wear", correlated=True, method=method, nodes=nodes
    )
    model = machine(2, parameters={"wear": -0.5, "cost": 2.0, "other": 1.0}, types=types)
    theta = model.vector({"wear,cost:corr": 0.3, "wear,other:corr": -0.5, "cost,other:corr": 0.4})
    population = model._spec.population
    drawn = ddc.simulate(model, theta, agents=20000, periods=1).to_frame()[[f"own_{n}" for n in sd]]
    for values, weights, error in [
        (array(population.by_programme(theta)), array(population.columns()["weight"]), 0.003),
        (drawn.to_numpy(), None, 0.03),
    ]:
        close(np.average(values, 0, weights), [-0.5, 2, 1], error)
        close(np.diag(np.cov(values.T, aweights=weights, ddof=0)) ** 0.5, list(sd.values()), error)
        normal = np.cov([np.log(-values[:, 0]), *values[:, 1:].T], aweights=weights, ddof=0)
        scale = np.diag(normal) ** 0.5
        close((normal / np.outer(scale, scale))[[0, 0, 1], [1, 2, 2]], [0.3, -0.5, 0.4], error)


@pytest.mark.parametrize("kind", KINDS)
def test_the_maximum_its_curvature_and_its_scores(kind):
    model = varied(KINDS[kind])
    panels = ddc.simulate(model, model.defaults, agents=500, periods=30, replications=2)
    fits = ddc.estimate(model, panels, start=0.8 * model.defaults, covariance="cluster")
    fit, panel = fits[1], panels[1]
    close_in_units(fits.params, model.defaults, fits.std_errors, 4)

    def terms(theta):
        return ddc.log_likelihood(model, theta, panel, by_agent=True)

    def gradient(theta):
        theta = theta.clone().requires_grad_()
        return torch.autograd.grad(terms(theta).sum(), theta)[0]

    scores, inverse = (
        array(differences(terms, fit.params)),
        np.linalg.inv(-array(differences(gradient, fit.params))),
    )
    close(analysis.scores(model, fit, panel), scores, 1e-6)
    close_covariance(fit.with_covariance("hessian").covariance, inverse, 1e-5)
    close_covariance(fit.covariance, inverse @ scores.T @ scores @ inverse * 500 / 499, 1e-5)
    assert (
        "wear:sd" in str(report.table({"NFXP": fit}))
        and "node" not in fit.to_frame().parameter.sum()
    )


def test_posterior_means_and_the_nodes_error(tmp_path):
    model = varied(ddc.RandomCoefficients({"cost": 1.2}, nodes=5))
    fine = model.replace(types=ddc.RandomCoefficients({"cost": 1.2}, nodes=40))
    panel = ddc.simulate(fine, fine.defaults, agents=1000, periods=25)
    mean, own = (
        analysis.posterior_means(fine, fine.defaults, panel)["cost"],
        panel.outcomes["own_cost"][::25],
    )
    error = own - mean
    gaps = torch.stack([error.mean(), (error * (mean - 2.5)).mean()])
    close_in_units(gaps, 0, error.std() / 1000**0.5, 4)
    assert error.var() < own.var() / 2
    table, exact = analysis.grid_error(model, panel), ddc.estimate(fine, panel)
    missed = array(exact.params) - table["estimate"]
    close_in_units(table["change"], missed, abs(missed).max(), 0.35)
    em = ddc.estimate(model, panel, ddc.EM())
    close_in_units(em.params, table["estimate"], exact.std_errors, 1e-3)
    report.plot_values(model, em, by="x")


def test_with_normal_shocks_and_in_a_file(tmp_path):
    shocks = ddc.Normal(
        sd={"keep": 1.0, "replace": 1.0}, draws=100, likelihood_draws=50, smoothing=0.1
    )
    model = varied(ddc.RandomCoefficients({"cost": 1.2}, nodes=7), shocks=shocks, horizon=12)
    fit = ddc.estimate(model, ddc.simulate(model, model.defaults, agents=500))
    close_in_units(fit.params, model.defaults, fit.std_errors, 4)
    bus = ddc.models.bus_engine(states=10, discount=0.9, replacement_cost=2, maintenance_cost=300)
    bus = bus.replace(types=ddc.RandomCoefficients({"RC": 1.0}, lognormal="RC", nodes=5))
    panel = ddc.simulate(bus, bus.defaults, agents=200, periods=20)
    ddc.estimate(bus, panel, ddc.NFXP(transitions="increments")).save(tmp_path / "fit.npz")
    again = ddc.load(tmp_path / "fit.npz", device=bus.device)
    close(ddc.log_likelihood(again.model, again.params, panel), again.log_likelihood)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sd": {"costs": 1.0}}, "Did you mean 'cost'"),
        ({"sd": {"cost": 0.0}}, "positive standard deviation"),
        ({"sd": BOTH, "nodes": 2000}, "method='sobol'"),
    ],
)
def test_bad_declarations_are_named(arguments, message):
    with pytest.raises(ModelError, match=message):
        varied(ddc.RandomCoefficients(**arguments))
