"""The error of nodes, draws and grids is measured, and then made small or reported."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import minimize
from scipy.special import log_expit, logsumexp

import torchddc as ddc
from tests.plain import array, close, close_in_units, close_relative
from torchddc.errors import ApproximationWarning, GridWarning
from torchddc.estimation import accuracy
from torchddc.estimation.job import Job
from torchddc.estimation.options import Run

GAPS = [-4.0, -2.0, -1.0, -0.5, 0.5, 1.0, 2.0, 4.0]

pytestmark = pytest.mark.filterwarnings("error::torchddc.errors.ApproximationWarning")


def commuters(**rule):
    """Nine choices say much about a person's own coefficient, so few nodes are too few."""
    return ddc.Model(
        parameters={"time": -3.0, "taste": 0.0},
        choices=["bus", "car"],
        states=ddc.States(
            initial={"gap": GAPS}, markov={"gap": ddc.Markov(GAPS, torch.full((8, 8), 1 / 8))}
        ),
        utility=lambda p, x: {"car": p["taste"] + p["time"] * x["gap"]},
        discount=0.0,
        types=ddc.RandomCoefficients({"time": 3.5}, **rule),
    )


def sample(model, **options):
    return ddc.simulate(model, model.defaults, agents=600, periods=9, **options)


def exact_fit(panel):
    """The estimates and errors under the trapezoid rule on 401 points, by NumPy."""
    frame, z = panel.to_frame(), np.linspace(-7, 7, 401)
    slot = np.searchsorted(GAPS, frame.gap) + 8 * frame.choice
    counts = pd.crosstab(frame.agent, slot).reindex(columns=range(16), fill_value=0).to_numpy()
    log_weights = -(z**2) / 2 - logsumexp(-(z**2) / 2)

    def total(theta):
        time, taste, sd = array(theta)
        index = taste + np.outer(GAPS, time + sd * z)
        return logsumexp(counts @ log_expit(np.r_[-index, index]) + log_weights, 1).sum()

    best = minimize(lambda theta: -total(theta), [-3, 0, 3.5]).x
    steps = 1e-3 * np.eye(3)
    hessian = [
        [total(best + a + b) - total(best + a - b) - total(best - a + b) + total(best - a - b)]
        for a in steps
        for b in steps
    ]
    return best, np.sqrt(np.diag(np.linalg.inv(-np.reshape(hessian, (3, 3)) / 4e-6)))


@pytest.fixture(scope="module")
def exact():
    return exact_fit(sample(commuters()))


@pytest.mark.parametrize("method", ["auto", "sobol", "quantiles"])
def test_default_nodes_are_refined_to_the_integrals_maximum(method, exact):
    model = commuters(method=method)
    fit = ddc.estimate(model, panel := sample(model))
    close_in_units(fit.params, *exact, 0.1)
    close_relative(fit.std_errors, exact[1], 0.1)
    close(fit.log_likelihood, ddc.log_likelihood(fit.model, fit.params, panel))
    assert not fit.remarks and model.types.nodes is None


@pytest.mark.parametrize("rule", [{"nodes": 15}, {"method": "quadrature"}, {"nodes": 40}])
def test_chosen_nodes_are_kept_and_judged(rule, exact):
    model = commuters(**rule)
    with pytest.warns(ApproximationWarning, match="nodes of each random coefficient") as said:
        fit = ddc.estimate(model, panel := sample(model))
    assert fit.model is model and fit.remarks == (str(said[0].message),)
    close(fit.log_likelihood, ddc.log_likelihood(model, fit.params, panel))
    true_error = np.abs((array(fit.params) - exact[0]) / array(fit.std_errors)).max()
    reported = float(fit.remarks[0].split("about ")[1].split()[0])
    assert 0.5 < reported / true_error < 2


def test_what_cannot_be_afforded_is_reported(monkeypatch):
    monkeypatch.setattr(accuracy, "MOST_WORK", 1)
    with pytest.warns(ApproximationWarning, match="the 15 nodes"):
        assert ddc.estimate(commuters(), sample(commuters())).remarks


def test_a_refined_fit_with_every_verb(tmp_path, exact):
    model, panel = commuters(), sample(commuters())
    fit = ddc.estimate(model, panel, covariance="cluster")
    close_in_units(ddc.analysis.scores(model, fit, panel).sum(0), 0, 1 / exact[1], 1e-3)
    fit.save(tmp_path / "fit.npz")
    for given in (model, fit.model):
        loaded = ddc.load(tmp_path / "fit.npz").with_model(given)
        close(ddc.log_likelihood(loaded.model, loaded.params, panel), fit.log_likelihood)
    close_in_units(ddc.analysis.bootstrap(model, panel, resamples=2).fit.params, *exact, 0.1)
    close_in_units(ddc.estimate(model, panel, starts=3).params, *exact, 0.1)
    values = fit.params[0] + fit.with_covariance("hessian").std_errors[0] * torch.tensor([0.0, 0.3])
    profile = ddc.analysis.profile(model, panel, parameter="time", values=values)
    close(profile.log_likelihood - fit.log_likelihood, [0, -0.045], 5e-3)


def test_a_batch_of_fixed_values_is_judged_whole():
    model = commuters().replace(types=ddc.RandomCoefficients({"time": 0.3}))
    panel = ddc.simulate(model, {"time": -0.5}, agents=300, periods=9)
    fits = ddc.estimate(model, panel, fixed={"time:sd": [0.3, 3.0]})
    alone = ddc.estimate(model, panel, fixed={"time:sd": 3.0})
    assert fits.log_likelihood.argmax() == 0 and alone.model.types.nodes > 15
    close_in_units(fits.params[1, :2], alone.params[:2], alone.std_errors[:2], 0.1)


def test_one_rough_sample_among_smooth_ones_decides_the_rule():
    model = commuters()
    truths = model.vector(time=-0.5, **{"time:sd": [0.3, 3.5, 0.3, 0.3, 0.3]})
    panels = ddc.simulate(model, truths, agents=300, periods=9)
    fits, alone = ddc.estimate(model, panels, chunk_size=2), ddc.estimate(model, panels[1])
    close_in_units(fits.params[1], alone.params, alone.std_errors, 0.1)


def test_a_likelihood_ratio_across_rules_warns():
    model, panel = commuters(), sample(commuters())
    full = ddc.estimate(model, panel)
    ddc.analysis.likelihood_ratio_test(ddc.estimate(full.model, panel, fixed=["taste"]), full)
    ddc.analysis.likelihood_ratio_test(ddc.estimate(model.replace(types=None), panel), full)
    with pytest.warns(ApproximationWarning, match="different nodes"):
        ddc.analysis.likelihood_ratio_test(ddc.estimate(model, panel, fixed={"time:sd": 0.1}), full)


def test_a_batch_weights_and_a_first_stage_are_refined_too():
    model = commuters()
    panels = sample(model, replications=2)
    doubled = dataclasses.replace(panels, weight=2.0 + 0 * panels.choice, weight_kind="frequency")
    fits = ddc.estimate(model, doubled, ddc.NFXP(transitions="frequencies"))
    best, errors = exact_fit(panels[1])
    close_in_units(fits.params[1], best, errors / 2**0.5, 0.1)
    assert fits[1].model.types.nodes > 15


def test_a_study_settles_on_one_rule_however_it_is_split(exact):
    options = {"agents": 600, "periods": 9}
    whole = ddc.monte_carlo(commuters(), ddc.NFXP(), replications=4, **options)
    shard = ddc.monte_carlo(commuters(), ddc.NFXP(), replications=range(3, 4), **options)
    close(shard.estimate, whole.estimate[-3:], 1e-7)
    close_in_units(whole.estimate[:3], *exact_fit(sample(commuters(), replications=1)[0]), 0.1)
    with pytest.warns(ApproximationWarning, match="NFXP at agents=600.*the 15 nodes"):
        ddc.monte_carlo(commuters(nodes=15), ddc.NFXP(), replications=2, **options)


def test_far_nodes_of_a_log_normal_coefficient_do_no_harm():
    def build(**rule):
        types = ddc.RandomCoefficients({"time": 7.0}, lognormal=["time"], **rule)
        return commuters().replace(types=types)

    panel = sample(build())
    many, default = ddc.estimate(build(nodes=200), panel), ddc.estimate(build(), panel)
    close_in_units(many.params, default.params, default.std_errors, 0.2)


def swissmetro(folder):
    """Each record is a state of its own, which has no future."""
    data = pd.read_csv(folder / "choice_panels" / "swissmetro.dat", sep="\t")
    data = data.query("PURPOSE in (1, 3) and CHOICE > 0")
    count, modes = len(data), ("TRAIN", "SM", "CAR")
    features = np.zeros((count, 3, 4))
    features[:, 0, 0] = features[:, 2, 1] = 1
    features[..., 2] = data[[f"{mode}_TT" for mode in modes]] / 100
    features[..., 3] = data[[f"{mode}_CO" for mode in modes]] / 100
    features[data.GA == 1, :2, 3] = 0
    model = ddc.Model(
        parameters=dict.fromkeys(["train", "car", "time", "cost"], 0.0),
        utility=ddc.Linear(features),
        available=data[[f"{mode}_AV" for mode in modes]].to_numpy() > 0,
        transitions=ddc.transitions.Sparse(np.zeros((3, count, 1), int), np.ones((3, count, 1))),
        discount=0.0,
        types=ddc.RandomCoefficients({"time": 1.0}),
    )
    frame = data.assign(state=range(count), period=2 * data.groupby("ID").cumcount())
    return model, ddc.Panel.from_frame(frame.assign(choice=data.CHOICE - 1), agent="ID")


@pytest.mark.real_device
def test_the_default_mixed_logit_on_the_swissmetro_data(data):
    fit = ddc.estimate(*swissmetro(data))
    close_in_units(fit.params[2:], [-3.222, -1.66, 3.652], fit.std_errors[2:], 0.1)
    close_relative(fit.std_errors[2], 0.189, 0.05)
    assert float(fit.log_likelihood) == pytest.approx(-4359.4, abs=0.1)


def fields(sd=0.3, mean=0.0, **grid):
    return ddc.Model(
        parameters={"price": 3.0, "clearing": 3.0, "sd": sd, "mean": mean},
        choices=["forest", "crop"],
        states=ddc.States(
            initial={"cleared": 0, "price": 0.0},
            move=lambda x, choice: {"cleared": choice == "crop"},
            markov={"price": ddc.AR1(mean="mean", persistence=0.85, sd="sd", **grid)},
        ),
        utility=lambda p, x: {"crop": p["price"] * x["price"] - p["clearing"] * (1 - x["cleared"])},
        discount=0.9,
    )


@pytest.fixture(scope="module")
def on_a_fine_grid():
    model = fields(points=61, limits=(-3, 3))
    panel = ddc.simulate(model, model.defaults, agents=400, periods=8)
    return panel, ddc.estimate(model, panel, ddc.NFXP(transitions="parameters"))


@pytest.mark.parametrize("defaults", [{"sd": 2.0}, {"sd": 0.05}, {"mean": 2.0}])
def test_a_grid_that_poor_defaults_placed_is_made_to_suit(defaults, on_a_fine_grid):
    panel, right = on_a_fine_grid
    fit = ddc.estimate(fields(**defaults), panel, ddc.NFXP(transitions="parameters"))
    close_in_units(fit.params, right.params, right.std_errors, 0.1)
    assert fit.model.states.markov["price"].points > 11 and not fit.remarks


@pytest.mark.filterwarnings("ignore:.*far outside the grid:torchddc.errors.DataWarning")
@pytest.mark.parametrize(
    ("grid", "cause"), [({"points": 4}, "4 points"), ({"limits": (-0.2, 0.2)}, "limits -0.2")]
)
def test_a_chosen_grid_is_kept_and_judged(grid, cause, on_a_fine_grid):
    with pytest.warns(GridWarning, match=f"numerical error from the {cause}"):
        fit = ddc.estimate(fields(**grid), on_a_fine_grid[0], fixed=["sd", "mean"])
    process = fit.model.states.markov["price"]
    assert all(getattr(process, name) == value for name, value in grid.items())


def savers(top):
    return ddc.Model(
        parameters={"gain": 0.5, "cost": 1.0},
        choices=["spend", "save"],
        states=ddc.States(
            initial={"assets": 0.0},
            grids={"assets": np.linspace(0, top, 1 + 4 * int(top))},
            move=lambda x, a: {"assets": 0.9 * x["assets"] + (a == "save")},
        ),
        utility=lambda p, x: {
            "spend": p["gain"] * x["assets"],
            "save": -p["cost"] + 0 * x["assets"],
        },
        discount=0.9,
    )


def test_a_grid_whose_end_the_future_passes():
    wide = savers(10)
    panel = ddc.simulate(wide, wide.defaults, agents=2000, periods=3)
    assert not ddc.estimate(wide, panel).remarks
    with pytest.warns(GridWarning):
        narrow = ddc.estimate(savers(2), panel)
    assert "the ends 0 and 2 of the grid" in narrow.remarks[0]


def test_a_rule_that_is_nearly_exact_is_left_alone_in_a_huge_sample():
    model = commuters().replace(types=ddc.RandomCoefficients({"time": 0.2, "taste": 0.5}))
    panel = ddc.simulate(model, {"time": -0.5}, agents=500, periods=4)
    many = dataclasses.replace(panel, weight=200.0 + 0 * panel.choice, weight_kind="frequency")
    assert ddc.estimate(model, many, start={"time": -0.5}).model is model


class MaximumLikelihood(ddc.Estimator):
    is_likelihood = True

    def criterion(self, model, theta, panel):
        return panel.sum_by_agent(panel.at_records(ddc.solve(model, theta).ccp).log())


def test_an_own_estimator_reads_real_states_between_the_points(on_a_fine_grid):
    panel, fixed = on_a_fine_grid[0], ["sd", "mean"]
    right = ddc.estimate(fields(), panel, fixed=fixed)
    fit = ddc.estimate(fields(), panel, MaximumLikelihood(), fixed=fixed)
    close_in_units(fit.params[:2], right.params[:2], right.std_errors[:2], 0.1)
    with pytest.warns(GridWarning, match="the 7 points of 'price'"):
        ddc.estimate(fields(points=7), panel, MaximumLikelihood(), fixed=fixed)


def test_simulated_moments_on_a_grid(on_a_fine_grid):
    moments = [ddc.moments.Shares("period"), ddc.moments.Means("price", by="choice")]
    estimator = ddc.SimulatedMoments(moments, simulations=3)
    options = {"fixed": ["sd", "mean"]}
    assert not ddc.estimate(
        fields(points=31, limits=(-3, 3)), on_a_fine_grid[0], estimator, **options
    ).remarks
    with pytest.warns(GridWarning):
        rough = ddc.estimate(fields(points=3), on_a_fine_grid[0], estimator, **options)
    assert "the 3 points of 'price'" in " ".join(rough.remarks)


def test_the_draws_and_the_smoothing_of_normal_shocks():
    def build(**draws):
        model = ddc.models.work_or_study(horizon=4)
        return model.replace(shocks=dataclasses.replace(model.shocks, **draws))

    panel = ddc.simulate(build(draws=4000), build().defaults, agents=300)
    with pytest.warns(ApproximationWarning) as said:
        fit = ddc.estimate(build(smoothing=0.2), panel)
    right = Job.of(
        build(draws=4000, likelihood_draws=8000, smoothing=0.2), panel, None, Run()
    ).fit()
    close_in_units(fit.params, right.params, right.std_errors, 0.1)
    assert ["smoothing of 0.2" in str(warning.message) for warning in said] == [True]
    with pytest.warns(ApproximationWarning) as said:
        ddc.estimate(build(draws=4, likelihood_draws=200, smoothing=0.2), panel)
    assert any("4 draws for Emax" in str(warning.message) for warning in said)


@pytest.mark.filterwarnings("error::torchddc.errors.FitWarning")
def test_a_stored_fit_of_version_4_has_its_rule_its_maxima_and_its_fingerprint(exact):
    fit = ddc.load(Path(__file__).parents[1] / "stored" / "fit_v4.npz").with_model(commuters())
    close_in_units(fit.params, *exact, 0.1)
    close(ddc.log_likelihood(fit.model, fit.params, sample(commuters())), fit.log_likelihood)
    assert fit.maxima.starts.tolist() == [3] and "3 of 3" in str(fit)
    with pytest.warns(ddc.errors.FitWarning, match="shocks"):
        fit.with_model(commuters().replace(shocks=ddc.Probit()))
