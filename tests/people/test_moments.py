"""The method of simulated moments."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import least_squares

import torchddc as ddc
from experiments import population_plain as plain
from experiments.population_models import covariates, machine, market_shares, wage_equation
from tests.laws.workers import worker
from tests.plain import array, close, close_covariance, close_in_units
from torchddc import analysis, report
from torchddc.errors import OptionError
from torchddc.estimation.moments.families import Means, Shares, Transitions, Variances

WAGES = [Shares("period"), Transitions(), Means("wage", "period"), Means("experience", "choice")]
DESIGNS = {
    "machine": (lambda: machine(6), [Shares("x"), Transitions("period")]),
    "covariates": (lambda: covariates(6, 5), [Shares("income"), Shares("x"), Means("x", "score")]),
    "wages": (lambda: wage_equation(5), WAGES),
    "mortal": (
        lambda: worker(mortal=True, horizon=5),
        [Shares(["skill", "health"]), Transitions(), Means("health", "period")],
    ),
}


def sample(model, agents, **options):
    return ddc.simulate(model, model.defaults, agents=agents, periods=model.horizon or 6, **options)


@pytest.mark.parametrize("design", DESIGNS)
def test_exact_moments_are_the_limit_of_simulated_ones_and_of_the_data(design):
    model, moments = DESIGNS[design][0](), DESIGNS[design][1]
    frame = sample(model, 3000).to_frame()
    frame = frame[
        (np.random.default_rng(0).random(len(frame)) > 0.1)
        | (frame["period"] == 0)
        | (frame.get("ended", 0) == 1)
    ]
    names = [
        name
        for name in frame
        if name not in ("agent", "period", "state", "choice", "ended", "wage", "type")
    ]
    panel = ddc.Panel.from_frame(
        frame, state=names, outcomes=[n for n in ("ended", "wage") if n in frame]
    )
    exact, simulated = (
        analysis.moment_fit(
            model, model.defaults, panel, ddc.SimulatedMoments(moments, simulations=count)
        )
        for count in (None, 25)
    )
    varies = exact.table["std_error"] > 1e-9
    close_in_units(
        simulated.table["fitted"][varies],
        exact.table["fitted"][varies],
        exact.table["std_error"][varies] / 5,
        4,
    )
    assert exact.table["z"][varies].abs().max() < 4 and exact.j_test.p_value > 0.001
    wrong = analysis.moment_fit(model, 1.3 * model.defaults, panel, ddc.SimulatedMoments(moments))
    assert wrong.j_test.p_value < 1e-6


def test_the_observed_moments_are_pandas():
    model = wage_equation(4)
    panel = sample(model, 500)
    frame = panel.to_frame().assign(last=lambda f: f.groupby("agent")["choice"].shift())
    moments = [*WAGES[:3], Variances("wage", "period", of=torch.log)]
    table = analysis.moment_fit(model, model.defaults, panel, ddc.SimulatedMoments(moments)).table
    periods = frame.assign(log=np.log(frame["wage"])).groupby("period")
    expected = [
        periods["choice"].mean(),
        frame.groupby("last")["choice"].mean(),
        periods["wage"].mean(),
        periods["log"].var(ddof=0),
    ]
    close(table["observed"], pd.concat(expected))


@pytest.mark.parametrize("weights", ["diagonal", "optimal"])
def test_errors_cover_where_first_states_differ(weights):
    model = machine(5, {"x": [0, 4]}, parameters={"wear": 0.6, "cost": 2.0})
    estimator = ddc.SimulatedMoments([Shares("x"), Shares("period"), Means("x")], weights=weights)
    results = ddc.monte_carlo(model, estimator, agents=500, periods=4, replications=300)
    z = ((results["estimate"] - results["truth"]) / results["std_error"]).groupby(
        results["parameter"]
    )
    close_in_units(z.std(), 1, 1 / 600**0.5, 3)
    close_in_units(z.mean(), 0, 1 / 300**0.5, 4)


def test_the_j_test_has_its_size():
    model = machine(4, {"x": [0, 3]}, parameters={"wear": 0.6, "cost": 2.0})
    panels, estimator = (
        sample(model, 600, replications=60),
        ddc.SimulatedMoments([Shares("period"), Means("x")]),
    )
    fits = ddc.estimate(model, panels, estimator)
    tests = [analysis.moment_fit(model, fits[i], panels[i], estimator).j_test for i in range(60)]
    assert tests[0].degrees == 5
    close_in_units(np.mean([float(test.statistic) for test in tests]), 5, (10 / 60) ** 0.5, 3)


def test_frequency_weights_equal_expanded_data():
    model = machine(6, parameters={"wear": 0.6, "cost": 2.0})
    frame = sample(model, 300).to_frame().assign(w=lambda f: 1 + f["agent"] % 2)
    twice = pd.concat([frame, frame[frame["w"] == 2].assign(agent=lambda f: f["agent"] + 300)])
    panels = (
        ddc.Panel.from_frame(frame, state=["x"], weight="w", weight_kind="frequency"),
        ddc.Panel.from_frame(twice, state=["x"]),
    )
    weighted, expanded = (ddc.estimate(model, panel, ddc.SimulatedMoments()) for panel in panels)
    close_in_units(weighted.params, expanded.params, expanded.std_errors, 1e-4)
    close_covariance(weighted.covariance, expanded.covariance, 1e-4)
    spread = analysis.bootstrap(
        model, panels[1], ddc.SimulatedMoments(), resamples=60
    ).fit.std_errors
    close_in_units(spread, expanded.std_errors, expanded.std_errors, 0.4)


def test_simulated_and_own_moments_agree_with_exact_ones():
    model = machine(5, {"x": [0, 4]}, parameters={"wear": 0.6, "cost": 2.0})
    panel, start = sample(model, 2000), 0.7 * model.defaults

    def own(panel):
        at = panel.variables["x"].unsqueeze(-1) == torch.arange(5).to(panel.choice)
        return (at * panel.choice.unsqueeze(-1)).sum(-2).double() / at.sum(-2)

    exact = ddc.estimate(model, panel, ddc.SimulatedMoments(Shares("x")), start=start)
    for estimator in (
        ddc.SimulatedMoments(Shares("x"), simulations=10),
        ddc.SimulatedMoments(own, weights="optimal"),
    ):
        fit = ddc.estimate(model, panel, estimator, start=start)
        close_in_units(fit.params, exact.params, exact.std_errors, 1.2)
        close_in_units(fit.std_errors, exact.std_errors * 1.1**0.5, exact.std_errors, 0.25)
        assert analysis.moment_fit(model, fit, panel, estimator).j_test.degrees == 3


def test_normal_shocks_and_wages():
    model = ddc.models.work_or_study(horizon=5)
    panel = sample(model, 2000)
    logs = {"name": "wage", "by": "period", "of": torch.log}
    estimator = ddc.SimulatedMoments(
        [Shares("period"), Transitions(), Means(**logs), Variances(**logs)], simulations=4
    )
    fixed = {"sd_study": model.defaults[model.names.index("sd_study")]}
    fit = ddc.estimate(model, panel, estimator, start=1.1 * model.defaults, fixed=fixed)
    close_in_units(
        fit.params[~fit.fixed], model.defaults[~fit.fixed], fit.std_errors[~fit.fixed], 4
    )
    assert "Moment criterion" in str(report.table({"SMM": fit}))


def test_market_shares_alone_give_numpys_least_squares(tmp_path):
    model, random = market_shares(), np.random.default_rng(1)
    first, fall = (array(model.states.covariates[name]) for name in ("first", "fall"))

    def rates(theta):
        return plain.adoption_rates(dict(zip(model.names, theta, strict=True)), first, fall, 8)

    truth, left, rows = rates(array(model.defaults)), np.full(10, 20000), []
    for t in range(8):
        sold = random.binomial(left, truth[:, t])
        rows.append(
            pd.DataFrame({"market": range(10), "period": t, "observed": sold / left, "n": left})
        )
        left = left - sold
    targets = pd.concat(rows, ignore_index=True).assign(choice="adopt")
    variance = targets["observed"] * (1 - targets["observed"]) / targets["n"]
    estimator = ddc.SimulatedMoments(
        Shares(["market", "period"]), targets=targets, covariance=variance
    )
    fit = ddc.estimate(model, None, estimator, start=0.9 * model.defaults)
    found = least_squares(
        lambda t: (rates(t).T.ravel() - targets["observed"]) / variance**0.5,
        array(model.defaults),
        "3-point",
        xtol=1e-14,
        ftol=1e-14,
    )
    close_in_units(fit.params, found.x, fit.std_errors, 1e-4)
    close_covariance(fit.covariance, np.linalg.inv(found.jac.T @ found.jac), 1e-4)
    close_in_units(fit.params, model.defaults, fit.std_errors, 4)
    close(analysis.moment_fit(model, fit, None, estimator).j_test.statistic, 2 * found.cost, 1e-6)
    fit.save(tmp_path / "fit.npz")
    assert "records" not in str(ddc.load(tmp_path / "fit.npz"))
    assert (
        analysis.counterfactual(
            model, fit, parameters={"value": 3.0}, draws=8
        ).difference.welfare.lower
        > 0
    )


def test_what_moments_refuse():
    model = machine(4)
    panel = sample(model, 100)
    for options, message in [
        ({"estimator": ddc.SimulatedMoments(Shares())}, "fewer moments"),
        ({"estimator": ddc.SimulatedMoments(Shares("y"))}, "Unknown grouping"),
        ({"estimator": ddc.SimulatedMoments(Means("wage"))}, "Unknown recorded outcome"),
        ({"estimator": ddc.SimulatedMoments(), "covariance": "hessian"}, "needs a likelihood"),
        ({"estimator": ddc.SimulatedMoments(torch.sum, targets=[1], covariance=[1])}, "Pass None"),
    ]:
        with pytest.raises(OptionError, match=message):
            ddc.estimate(model, panel, **options)


def test_a_group_is_as_large_as_its_frequency_weights_say():
    model = machine(6, parameters={"wear": 0.6, "cost": 2.0})
    frame = sample(model, 9).to_frame()
    thrice = pd.concat([frame.assign(agent=frame["agent"] + 9 * n) for n in range(3)])
    panels = (
        ddc.Panel.from_frame(frame.assign(w=3), state=["x"], weight="w", weight_kind="frequency"),
        ddc.Panel.from_frame(thrice, state=["x"]),
    )
    weighted, expanded = (ddc.estimate(model, panel, ddc.SimulatedMoments()) for panel in panels)
    close_in_units(weighted.params, expanded.params, expanded.std_errors, 1e-4)
