"""Outcome equations."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as D

import torchddc as ddc
from experiments.population_models import machine, wage_equation
from tests.laws.workers import worker
from tests.plain import close, close_in_units
from torchddc import analysis
from torchddc.errors import DataError, DataWarning, ModelError

KINDS = {
    "normal": (lambda m: D.Normal(m, 0.5), lambda m: stats.norm(m, 0.5)),
    "gamma": (lambda m: D.Gamma(m, 2.0), lambda m: stats.gamma(m, scale=0.5)),
    "beta": (lambda m: D.Beta(m, 2 + 0 * m), lambda m: stats.beta(m, 2)),
    "student": (lambda m: D.StudentT(5 + 0 * m, m, 0.5), lambda m: stats.t(5, m, 0.5)),
    "poisson": (D.Poisson, stats.poisson),
    "bernoulli": (lambda m: D.Bernoulli(m / 4), lambda m: stats.bernoulli(m / 4)),
    "categorical": (
        lambda m: D.Categorical(
            torch.stack([(1 - m / 4) ** 2, m / 2 * (1 - m / 4), m**2 / 16], -1)
        ),
        lambda m: stats.binom(2, m / 4),
    ),
}


def billed(distribution):
    return machine(
        4,
        parameters={"wear": 0.6, "cost": 2.0, "bill": 1.2},
        outcomes={"bill": lambda p, x: {"keep": distribution(p["bill"] + x["x"] / 2)}},
    )


@pytest.mark.parametrize("kind", KINDS)
def test_draws_and_densities_are_scipys(kind):
    model, reference = billed(KINDS[kind][0]), KINDS[kind][1]
    panel = ddc.simulate(model, model.defaults, agents=1000, periods=6)
    frame = panel.to_frame()
    assert (frame["bill"].isna() == (frame["choice"] == 1)).all()
    kept = frame.dropna()
    own = reference(1.2 + kept["x"].to_numpy() / 2)
    z = (kept["bill"] - own.mean()) / own.std()
    close_in_units([z.mean(), z.var() - 1], 0, np.array([1, 3]) / len(z) ** 0.5, 4)
    choices = ddc.log_likelihood(model.replace(outcomes=None), model.defaults, panel)
    logs = (
        own.logpdf(kept["bill"])
        if hasattr(own, "logpdf") and kind in list(KINDS)[:4]
        else own.logpmf(kept["bill"])
    )
    close(ddc.log_likelihood(model, model.defaults, panel) - choices, logs.sum())
    fit = ddc.estimate(model, panel, start=0.9 * model.defaults)
    close_in_units(fit.params, model.defaults, fit.std_errors, 4)


@pytest.mark.parametrize("design", [{"mortal": True}, {"horizon": 4, "shocks": "normal"}])
def test_outcomes_beside_moves_in_a_batch(design):
    model = worker(**design, outcomes={"pay": lambda p, x: D.Normal(p["pay"] * x["skill"], 1.0)})
    panels = ddc.simulate(model, model.defaults, agents=800, periods=4, replications=2)
    for estimator in (ddc.NFXP(likelihood="full"), ddc.NFXP(transitions="parameters")):
        fits = ddc.estimate(model, panels, estimator, covariance="cluster")
        close_in_units(fits.params, model.defaults, fits.std_errors, 4)
        close_in_units(
            fits.std_errors, fits.with_covariance("bhhh").std_errors, fits.std_errors, 0.2
        )
    fit = ddc.estimate(model, panels[1], ddc.NFXP(likelihood="full"))
    close(fit.log_likelihood, ddc.log_likelihood(model, fit.params, panels[1], likelihood="full"))


def test_means_in_counterfactuals_and_in_goodness_of_fit():
    model = wage_equation(5)
    panel = ddc.simulate(model, model.defaults, agents=20000)
    wages = panel.to_frame().groupby("period")["wage"]
    found = analysis.counterfactual(model, model.defaults, parameters={"home": 1.0})
    close_in_units(found.baseline.mean_paths["wage"].estimate, wages.mean(), wages.sem(), 4)
    close_in_units(
        found.baseline.means["wage"].estimate, panel.outcomes["wage"].nanmean(), wages.sem()[0], 4
    )
    assert found.to_frame().set_index("quantity")["difference"]["mean of wage"] < 0  # selection
    table = analysis.goodness_of_fit(model, model.defaults, panel, outcome="wage")
    close(table["observed"], wages.mean())
    close(table["whole_path"], found.baseline.mean_paths["wage"].estimate)
    close_in_units(table["one_step"], wages.mean(), wages.sem(), 4)


def test_missing_and_impossible_values():
    model = billed(D.Poisson)
    frame = ddc.simulate(model, model.defaults, agents=300, periods=5).to_frame()

    def read(frame, outcomes=("bill",)):
        return ddc.Panel.from_frame(frame, state=["x"], outcomes=outcomes)

    gaps = frame.assign(bill=frame["bill"].mask(frame["period"] == 2))
    fit = ddc.estimate(model, read(gaps))
    close_in_units(fit.params, model.defaults, fit.std_errors, 4)
    with pytest.raises(DataError, match=r"'bill'.*cannot take this value"):
        ddc.estimate(model, read(frame.assign(bill=frame["bill"] + 0.5)))
    with pytest.warns(DataWarning, match="lacks the outcome 'bill'"):
        assert ddc.estimate(model, read(frame, ())).status == ddc.Status.NOT_IDENTIFIED
    with pytest.raises(ModelError, match="would ignore bill"):
        ddc.estimate(model, read(frame), ddc.CCP())
    with pytest.raises(ModelError, match=r"torch.distributions object"):
        billed(lambda mean: mean)
    with pytest.raises(ModelError, match="no quantile function"):
        ddc.simulate(billed(lambda m: D.VonMises(m, 1.0)), model.defaults, agents=2, periods=2)
    with pytest.raises(ValueError, match="scale"):  # torch's own checks are as they were
        D.Normal(0.0, -1.0)


def test_counts_are_not_cut_off_in_silence(monkeypatch):
    monkeypatch.setattr("torchddc.numerics.quantiles.MOST_COUNTS", 20)
    model = billed(lambda mean: D.Poisson(mean + 50))
    with pytest.raises(ModelError, match="its counts reach 20"):
        ddc.simulate(model, model.defaults, agents=2, periods=2)
