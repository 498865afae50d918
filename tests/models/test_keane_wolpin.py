"""The reference values are respy 2.1.1's, on the draws in same_draws.npz."""

import numpy as np
import pytest

import torchddc as ddc
from experiments import keane_wolpin_tables as tables
from tests.plain import close


@pytest.mark.parametrize("name", tables.SAME_DRAWS)
def test_the_same_draws_give_the_same_values(data, name):
    close(tables.same_draws(data / "keane_wolpin", name), tables.SAME_DRAWS[name], 1e-11)


def test_the_nlsy_extract(data):
    frame = ddc.datasets.keane_wolpin_97(data / "keane_wolpin").to_frame()
    assert (frame["agent"].nunique(), len(frame), frame["wage"].count()) == (1373, 12359, 5207)
    assert frame["choice"].isin(["blue", "military", "white"]).sum() == 6131


def test_set_one_has_the_known_states_emax_and_choices():
    model = ddc.models.keane_wolpin_94("one")
    frame = ddc.solve(model, model.defaults).to_frame(ccp=False)
    assert (len(frame), (frame["period"] == 39).sum()) == (163_410, 13_150)
    assert abs(frame["value"][0] - 358_446.08) < 100
    first = ddc.simulate(model, model.defaults, agents=10_000, periods=3).to_frame()
    published = [
        [0.386, 0.116, 0.490, 0.008],
        [0.427, 0.175, 0.354, 0.044],
        [0.444, 0.220, 0.308, 0.028],
    ]
    assert np.abs(tables.choice_shares(first) - published).max() < 0.05


def test_the_tuition_effect_of_set_one():
    mean, spread = np.array(tables.TABLE_6["one"])
    assert (np.abs(tables.tuition_effect("one", 2000, 500) - mean) < spread).all()


def test_a_short_career_is_recovered_from_a_start_that_is_off():
    model = ddc.models.keane_wolpin_94("three", horizon=8, draws=128)
    panel = ddc.simulate(model, model.defaults, agents=400)
    free = [
        "a_constant",
        "a_schooling",
        "b_constant",
        "home_constant",
        "sd_a",
        "sd_home",
        "corr_a_b",
    ]
    start = model.vector({name: 1.1 * model.defaults[model.names.index(name)] for name in free})
    fit = ddc.estimate(
        model, panel, start=start, fixed=[name for name in model.names if name not in free]
    )
    assert (
        fit.converged
        and ((fit.params - model.defaults).abs() < 3.5 * fit.std_errors)[~fit.fixed].all()
    )
