"""Arcidiacono and Miller's estimator."""

import numpy as np
import pytest
from scipy.optimize import minimize

import torchddc as ddc
from experiments.applied_models import bus_routes, job_search
from tests.laws.workers import worker
from tests.plain import array, close, close_covariance, close_in_units
from torchddc import analysis
from torchddc.errors import ModelError
from torchddc.estimation.likelihood.closed_form import programme


def firm(**more):
    """Exit ends the problem, and investing does not renew it."""
    return ddc.Model(
        parameters={"profit": 0.4, "cost": 1.0, "scrap": 5.0, "nest": 0.6},
        choices=["wait", "invest", "exit"],
        states=ddc.States(
            initial={"size": [0, 1, 2, 3], "out": 0},
            move=lambda x, a: {
                "size": (x["size"] + (1 if a == "invest" else -1)).clamp(0, 3),
                "out": a == "exit",
            },
        ),
        ended=lambda x: x["out"] == 1,
        utility=lambda p, x: {
            "wait": p["profit"] * x["size"].square() / 3 - 0.5,
            "invest": p["profit"] * x["size"] - p["cost"],
            "exit": p["scrap"],
        },
        shocks=ddc.NestedLogit({"in": ["wait", "invest"]}, scales={"in": "nest"}),
        discount=0.9,
        **more,
    )


MODELS = {
    "bus": lambda: ddc.models.bus_engine(
        states=20, discount=0.95, replacement_cost=4.0, maintenance_cost=100.0
    ),
    "routes": lambda: bus_routes(miles=6, routes=2, horizon=5),
    "exit": firm,
    "exit, finite": lambda: firm(horizon=4, terminal=lambda p, x: p["profit"] * x["size"]),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_models_own_probabilities_give_its_likelihood(name):
    model = MODELS[name]()
    panel = ddc.simulate(model, model.defaults, agents=500, periods=model.horizon or 20)
    ccp = ddc.solve(model, model.defaults).ccp
    frozen = ddc.FiniteDependence(ccp=ccp, optimizer=ddc.Optimizer(max_iterations=0))
    fit = ddc.estimate(model, panel, frozen)
    close(fit.last_log_likelihood, ddc.log_likelihood(model, model.defaults, panel))


@pytest.mark.parametrize("name", MODELS)
def test_it_recovers_the_truth_and_solves_nothing(name, monkeypatch):
    model = MODELS[name]()
    panels = ddc.simulate(
        model, model.defaults, agents=3000, periods=model.horizon or 30, replications=2
    )
    monkeypatch.setattr(programme, "solve_values", None)
    monkeypatch.setattr(programme.Programme, "system", None)
    fits = ddc.estimate(model, panels, ddc.FiniteDependence(), start=0.8 * model.defaults)
    assert fits.covariance_kind == "sandwich"
    close_in_units(fits.params, model.defaults, fits.std_errors, 4)
    single = ddc.estimate(model, panels[1], ddc.FiniteDependence())
    close_in_units(single.params, fits.params[1], single.std_errors, 1e-4)
    close_covariance(single.covariance, fits.covariance[1], 1e-4)


def test_a_short_panel_gives_a_static_logit_whatever_the_horizon():
    model, short = (
        bus_routes(miles=4, routes=2, horizon=12),
        bus_routes(miles=4, routes=2, horizon=5),
    )
    panel = ddc.simulate(model, model.defaults, agents=4000, periods=4)
    estimator = ddc.FiniteDependence(ccp="logit", choice="replace")
    fit = ddc.estimate(model, panel, estimator, fixed=["beta"])
    assert "serve only the first stage" in " ".join(fit.remarks)
    frame = panel.to_frame().query("period < 3")
    t, x, z, b = (
        frame[n].to_numpy() - k
        for n, k in [("period", 0), ("miles", 1), ("route", 1), ("brand", 0)]
    )
    psi = -np.log(array(ddc.first_stage.ccp(model, panel, "logit"))[..., 0].reshape(12, 4, 2, 2))
    step, gap = 25 / 3, np.arange(4) - np.arange(4)[:, None]
    below = np.where(
        gap >= 0, 1 - np.exp(-np.array([0.25, 1.25])[:, None, None] * step * (gap + 1)), 0
    )
    below[..., -1] = 1
    chances = np.diff(below, prepend=0)
    offset = 0.9 * ((chances[z, x] - chances[z, 0]) * psi[t + 1, :, z, b]).sum(1)

    def loss(theta):
        odds = theta[0] + theta[1] * step * x + theta[2] * b + offset
        return (np.logaddexp(0, odds) - frame["choice"] * odds).sum()

    close_in_units(fit.params[:3], minimize(loss, [2, 0, 1]).x, fit.std_errors[:3], 1e-3)
    other = ddc.estimate(short, panel, estimator, fixed=["beta"])
    close_in_units(other.params[:3], fit.params[:3], fit.std_errors[:3], 0.05)


def test_bands_count_both_first_stages():
    model = MODELS["bus"]()
    panel = ddc.simulate(model, model.defaults, agents=300, periods=40)
    estimator = ddc.FiniteDependence(transitions="increments")
    fit = ddc.estimate(model, panel, estimator)
    spread = analysis.bootstrap(model, panel, estimator, resamples=200).fit.std_errors
    close_in_units(spread, fit.std_errors, fit.std_errors, 0.25)
    welfare = analysis.counterfactual(model, fit, draws=64).baseline.welfare
    truth = analysis.counterfactual(model, model.defaults).baseline.welfare.estimate
    close_in_units(welfare.estimate, truth, welfare.std_error, 4)


def test_a_choice_that_leaves_a_trace_is_refused():
    for model, choice, message in [
        (firm(), "invest", "'invest' in the period after state=.*leaves a trace"),
        (job_search(4), None, "None does"),
        (worker(), None, "None does"),
        (firm(types=ddc.Types({"cost": (0.0, 1.0)})), None, "latent types"),
    ]:
        panel = ddc.simulate(model, model.defaults, agents=50, periods=4)
        with pytest.raises(ModelError, match=message):
            ddc.estimate(model, panel, ddc.FiniteDependence(choice=choice))


def test_a_renewal_that_only_the_placeholder_has_is_refused():
    def machine(matrix):
        return ddc.Model(
            parameters={"wear": 1.0, "cost": 1.5},
            choices=["keep", "fix"],
            states=ddc.States(initial={"worn": 0}, markov={"worn": ddc.Markov([0, 1], matrix)}),
            utility=lambda p, x: {"keep": -p["wear"] * x["worn"], "fix": -p["cost"]},
            discount=0.9,
        )

    truth = machine([[[0.7, 0.3], [0.1, 0.9]], [[0.9, 0.1], [0.4, 0.6]]])
    panel = ddc.simulate(truth, truth.defaults, agents=100, periods=10)
    with pytest.raises(ModelError, match="Frequencies keep a renewal only"):
        ddc.estimate(
            machine(np.full((2, 2, 2), 0.5)), panel, ddc.FiniteDependence(transitions="frequencies")
        )
