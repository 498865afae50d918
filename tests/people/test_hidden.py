"""Hidden and missing states."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Normal

import torchddc as ddc
from experiments.population_models import hidden_stock, latent_regime, machine
from tests.laws.workers import differences, worker
from tests.plain import array, close, close_covariance, close_in_units
from torchddc import analysis
from torchddc.errors import DataError, ModelError

SIGNAL = {"outcomes": {"signal": lambda p, x: Normal(x["health"] + p["pay"], 0.7)}}
DESIGNS = {
    "infinite": SIGNAL,
    "mortal": {"mortal": True, "discount": "choice", "bias": "naive", **SIGNAL},
    "finite": {"horizon": 4, "mortal": True, "types": ddc.Types({"rest": (-1.0, 2.0)}), **SIGNAL},
}


def observed(panel):
    """Health is seen now and then, and whole records are missing."""
    turn = (panel.agent + panel.period) % 4
    return panel.hide("health", where=turn > 0).hide(
        where=(turn == 2) & (panel.period > 0) & (panel.outcomes.get("ended", 0) == 0)
    )


@pytest.mark.parametrize("design", DESIGNS)
def test_the_filter_is_the_sum_over_complete_histories(design):
    model = worker(**DESIGNS[design])
    panel = observed(ddc.simulate(model, model.defaults, agents=16, periods=4, seed=3))
    found = ddc.log_likelihood(model, model.defaults, panel, by_agent=True)
    smoothed = analysis.smoothed_states(model, model.defaults, panel, "health")
    for agent, own in panel.to_frame().groupby("agent"):
        own = own.set_index("period").reindex(range(own["period"].max() + 1))
        histories = []
        options = [[v] if v == v else [0, 1] for v in (*own["health"], *own["choice"])]
        for values in itertools.product(*options):
            health, choice = np.split(np.array(values, int), 2)
            skill = [own["skill"][0]]
            for taken in choice[:-1]:
                skill.append(min(skill[-1] + 1, 2) * (taken == 0))
            if health[0] == (skill[0] == 1) and not (abs(own["skill"] - skill) > 0).any():
                histories.append(
                    own.assign(health=health, choice=choice, skill=skill, agent=len(histories))
                )
        every = pd.concat(histories).reset_index()
        complete = ddc.Panel.from_frame(
            every, state=["skill", "health"], outcomes=list(panel.outcomes)
        )
        chances = array(
            ddc.log_likelihood(
                model, model.defaults, complete, likelihood="full", by_agent=True
            ).exp()
        )
        if "ended" in own and len(own) < 4 and own["ended"].iloc[-1] == 0:
            # Every end before the last period is flagged, so this agent is known to have survived.
            chances = chances * (0.97 - 0.1 * array(every.groupby("agent")["health"].last()))
        close(found[agent], np.log(chances.sum()))
        sick = (
            chances @ every.pivot(index="agent", columns="period", values="health") / chances.sum()
        )
        close(smoothed.loc[agent][1], sick[smoothed.loc[agent].index])


@pytest.mark.parametrize("design", DESIGNS)
def test_the_maximum_its_curvature_and_a_batch(design):
    model = worker(**DESIGNS[design])
    fixed = [name for name in ("beta", "bias") if name in model.names]
    panels = observed(ddc.simulate(model, model.defaults, agents=1500, periods=4, replications=2))
    fits = ddc.estimate(model, panels, fixed=fixed, covariance="cluster")
    fit, panel, free = fits[1], panels[1], array(~fits.fixed)
    assert fit.criterion == "full log-likelihood"
    close_in_units(fits.params[:, free], model.defaults[free], fits.std_errors[:, free], 4)

    def gradient(theta):
        theta = theta.clone().requires_grad_()
        return torch.autograd.grad(ddc.log_likelihood(model, theta, panel).sum(), theta)[0]

    inverse = np.linalg.inv(-array(differences(gradient, fit.params))[free][:, free])
    scores = array(analysis.scores(model, fit, panel))[:, free]
    close_in_units(scores.sum(0) @ inverse, 0, fit.std_errors[free], 1e-4)
    close_covariance(
        fit.covariance[free][:, free], inverse @ scores.T @ scores @ inverse * 1500 / 1499, 1e-5
    )
    for by in ("period", "skill"):
        table = analysis.goodness_of_fit(model, fit, panel, by=by)
        for column in ["one_step", "whole_path"][: 1 + (by == "period")]:
            close_in_units(table[column], table["observed"], 0.5 / table["records"] ** 0.5, 4)


def test_nothing_hidden_gives_the_full_likelihood_and_long_lives_do_not_underflow():
    model = machine(6)
    panel = ddc.simulate(model, model.defaults, agents=3, periods=3000)
    expected = ddc.log_likelihood(model, model.defaults, panel, likelihood="full")
    assert expected < -3 * 745
    close(ddc.log_likelihood(model, model.defaults, panel.hide("x", where=False)), expected)


def test_a_survey_every_second_period_estimates_the_moves(tmp_path):
    bus = ddc.models.bus_engine(
        states=8,
        discount=0.9,
        increments=(0.3, 0.5, 0.2),
        replacement_cost=2,
        maintenance_cost=400,
        free_increments=True,
    )
    frame = ddc.simulate(bus, bus.defaults, agents=1000, periods=12).to_frame()
    frame[frame["period"] % 2 == 0].to_csv(tmp_path / "survey.csv")
    fit = ddc.estimate(bus, ddc.read_panel(tmp_path / "survey.csv", unobserved="state"))
    close_in_units(fit.params, bus.defaults, fit.std_errors, 4)
    assert fit.std_errors[2:].max() < 0.02


def test_agents_can_start_in_the_long_run():
    model = hidden_stock(8)
    shares = ddc.stationary_distribution(model, model.defaults)
    state = ddc.simulate(model, model.defaults, agents=20000, periods=1).state
    close_in_units(state.bincount(minlength=len(shares)) / 20000, shares, 0.5 / 20000**0.5, 3)
    close(
        analysis.counterfactual(model, model.defaults, periods=3).baseline.path.estimate[2],
        shares,
        1e-7,
    )


def test_what_was_not_declared_stays_an_error():
    model = latent_regime(4)
    frame = ddc.simulate(model, model.defaults, agents=30, periods=5).to_frame()

    def fit(frame, estimator=None, **options):
        return ddc.estimate(model, ddc.Panel.from_frame(frame, **options), estimator)

    with pytest.raises(DataError, match="lacks the state variables bad"):
        fit(frame.assign(x=frame["x"] * 1.0), state=["x"])
    with pytest.raises(DataError, match="row 3"):
        fit(frame.assign(x=frame["x"].mask(frame.index == 3)), state=["x"], unobserved=["bad"])
    with pytest.raises(DataError, match="Did you mean 'bad'"):
        fit(frame, state=["x"], unobserved=["bads"])
    with pytest.raises(DataError, match="no state that the model can reach"):
        fit(frame.assign(x=9), state=["x"], unobserved=["bad"])
    with pytest.raises(DataError, match="no values of the unobserved states lead"):
        fit(frame.assign(x=3 * (frame["period"] == 1)), state=["x"], unobserved=["bad"])
    for estimator in (
        ddc.CCP(),
        ddc.MPEC(),
        ddc.SimulatedMoments(),
        ddc.NFXP(transitions="parameters"),
    ):
        with pytest.raises(ModelError, match="unobserved"):
            fit(frame, estimator, state=["x"], unobserved=["bad"])


def test_a_study_hides_states_and_its_store_knows_which(tmp_path):
    model, options = (
        machine(6),
        {"agents": 100, "periods": 10, "replications": 2, "store": tmp_path},
    )
    ways = [
        None,
        lambda p: p.hide("x", where=p.period % 2 == 1),
        lambda p: p.hide("x", where=p.period > 1),
    ]
    errors = [
        ddc.monte_carlo(model, ddc.NFXP(), unobserved=way, **options)["std_error"].mean()
        for way in ways
    ]
    assert errors[0] < errors[1] < errors[2]
