"""A counterfactual refines default grids and nodes, and judges those that the user chose."""

import functools

import numpy as np
import pytest

import torchddc as ddc
from tests.plain import array, close, close_in_units, close_relative
from torchddc import analysis
from torchddc.analysis import accuracy
from torchddc.errors import ApproximationWarning, GridWarning

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PRICES = np.linspace(-7, 7, 281)


def land(stationary=False, **grid):
    return ddc.Model(
        parameters={"sd": 0.3, "mean": 0.0, "cost": 1.0},
        choices=["forest", "crop"],
        states=ddc.States(
            initial={"cleared": 0, "price": 0.0},
            move=lambda x, a: {"cleared": a == "crop"},
            markov={"price": ddc.AR1(mean="mean", persistence=0.85, sd="sd", **grid)},
        ),
        utility=lambda p, x: {"crop": x["price"] - p["cost"] - 3 * (1 - x["cleared"])},
        discount=0.9,
        initial="stationary" if stationary else None,
    )


@functools.cache
def solved(sd=0.3, mean=0.0, cost=1.0):
    """The values, chances of a crop and long run [2, prices], by the trapezoid rule."""
    moves = np.exp(-0.5 * ((PRICES - mean - 0.85 * (PRICES[:, None] - mean)) / sd) ** 2)
    moves /= moves.sum(1, keepdims=True)
    value = np.zeros((2, len(PRICES)))
    for _ in range(250):
        forest, future = 0.9 * value @ moves.T
        crop = PRICES - cost - np.array([[3], [0]]) + future
        value = np.logaddexp(forest, crop) + np.euler_gamma
    chance = 1 / (1 + np.exp(forest - crop))
    mass = np.full_like(value, 1 / value.size)
    for _ in range(500):
        mass = np.stack([(mass * (1 - chance)).sum(0), (mass * chance).sum(0)]) @ moves
    return value, chance, mass


def effects(before, after):
    """The effect on the share of crops, and on the value of a forest at the price 0."""
    share = (after[1] * after[2]).sum() - (before[1] * before[2]).sum()
    return share, (after[0] - before[0])[0, len(PRICES) // 2]


@pytest.mark.parametrize("change", [{"sd": 0.45}, {"mean": 1.5}])
def test_a_default_grid_follows_the_changed_scenario(change):
    model = land()
    result = analysis.counterfactual(model, {}, parameters=change, periods=2)
    share, welfare = effects(solved(), solved(**change))
    close_relative(result.difference.shares.estimate[1], share, 0.015)
    close_relative(result.difference.welfare.estimate, welfare, 0.015)
    assert not result.remarks
    # Arrays by state stay in the model's own states.
    states = model.state_frame()
    chances = solved(**change)[1]
    expected = [np.interp(s.price, PRICES, chances[s.cleared]) for s in states.itertuples()]
    close(result.changed.ccp.estimate[:, 1], expected, 2e-3)
    close(
        array(result.changed.distribution.estimate) @ states.cleared,
        array(result.changed.shares.estimate[1]),
        1e-6,
    )
    close(array(result.changed.path.estimate)[1] @ states.price, 0.15 * change.get("mean", 0), 1e-4)


def test_the_baselines_long_run_is_carried_to_a_grid_that_lies_elsewhere():
    result = analysis.counterfactual(
        land(stationary=True), {}, changes=land(True, limits=(-5, 5)), parameters={"sd": 0.45}
    )
    gain = (solved()[2] * (solved(sd=0.45)[0] - solved()[0])).sum()
    close_relative(result.difference.welfare.estimate, gain, 0.015)


def test_a_chosen_grid_is_kept_and_judged():
    model = land(points=41)
    with pytest.warns(GridWarning, match="limits -1.99 and 1.99 of 'price' is about 0.02"):
        result = analysis.counterfactual(model, {}, parameters={"sd": 0.45})
    close(result.changed.value.estimate, ddc.solve(model, {"sd": 0.45}).value)
    assert "limits" in result.remarks[0] and result.remarks[0] in repr(result)
    wide = land(points=61, limits=(-5, 5))
    assert not analysis.counterfactual(wide, {}, parameters={"sd": 0.45}).remarks


def test_what_is_left_is_reported_when_a_finer_grid_costs_too_much(monkeypatch):
    monkeypatch.setattr(accuracy, "MOST_WORK", 0)
    monkeypatch.setattr(accuracy, "MOST_GROWTH", 1)
    with pytest.warns(GridWarning, match="numerical error"):
        assert analysis.counterfactual(land(), {}, parameters={"sd": 0.45}).remarks


def test_with_a_band_the_error_is_small_beside_it():
    model = land()
    draws = model.vector(cost=[0.99, 1.0, 1.01])
    gain = analysis.counterfactual(
        model, {}, parameters={"sd": 0.45}, draws=draws
    ).difference.welfare
    gains = [effects(solved(cost=cost), solved(sd=0.45, cost=cost))[1] for cost in (0.99, 1, 1.01)]
    close_relative(gain.std_error, np.std(gains, ddof=1), 0.02)
    close_in_units(gain.estimate, gains[1], np.std(gains, ddof=1), 0.15)


def test_elasticities_are_refined_too():
    slope = effects(solved(sd=0.299), solved(sd=0.301))[0] / 0.002
    share = (solved()[1] * solved()[2]).sum()
    elasticity = analysis.elasticities(land(), {})["crop", "sd"].estimate
    close_in_units(elasticity, 0.3 * slope / share, 0.3 * slope / share, 0.02)


def buyers(**rule):
    return ddc.Model(
        parameters={"taste": -4.0},
        choices=["wait", "buy"],
        states=ddc.States(initial={"z": 0}),
        utility=lambda p, x: {"buy": p["taste"]},
        discount=0.0,
        types=ddc.RandomCoefficients({"taste": 1.0}, **rule),
    )


def test_nodes_are_refined_for_a_wider_spread_or_judged():
    normal = np.linspace(-8, 8, 4001)
    density = np.exp(-(normal**2) / 2) / np.exp(-(normal**2) / 2).sum()
    narrow, wide = (density @ (1 / (1 + np.exp(4 - sd * normal))) for sd in (1, 12))
    result = analysis.counterfactual(buyers(), {}, parameters={"taste:sd": 12.0})
    close_relative(result.difference.shares.estimate[1], wide - narrow, 0.01)
    close(result.changed.ccp.estimate, ddc.solve(buyers(), {"taste:sd": 12.0}).ccp)
    with pytest.warns(ApproximationWarning, match="15 nodes"):
        analysis.counterfactual(buyers(nodes=15), {}, parameters={"taste:sd": 12.0})


def test_a_changed_model_takes_the_rule_that_the_fit_settled_on(tmp_path):
    def build():
        return buyers().replace(types=ddc.RandomCoefficients({"taste": 4.0}))

    fit = ddc.estimate(build(), ddc.simulate(build(), {}, agents=100, periods=60))
    refined = ddc.solve(fit.model, fit.params).ccp
    assert len(refined) > 15
    fit.save(tmp_path / "fit")
    loaded = ddc.load(tmp_path / "fit")
    loaded.with_model(fit.model)
    result = analysis.counterfactual(build(), loaded, changes=build(), draws=0)
    close(result.changed.ccp.estimate, refined)
    close(result.difference.welfare.estimate, 0)
