"""The means of functions of the state in a counterfactual."""

import pytest
import torch

import torchddc as ddc
from gallery.labour_supply import labour_supply
from gallery.land_use import land_use
from gallery.market_shares import market_shares
from gallery.retirement import retirement
from tests import plain
from tests.plain import close, close_in_units, close_relative
from torchddc.analysis import counterfactual


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: retirement(horizon=6), "health"),
        (lambda: labour_supply(horizon=6, people=4), "experience"),
        (lambda: ddc.models.work_or_study(horizon=6), "school"),
    ],
)
def test_they_are_those_of_simulated_agents(build, name):
    model = build()
    means = {"its square": lambda x: x[name] ** 2}
    found = counterfactual(model, model.defaults, means=means, periods=6).baseline
    frame = ddc.simulate(model, model.defaults, agents=4000, periods=6).to_frame()
    squares = (frame[name] ** 2).groupby(frame["period"])
    path, error = found.mean_paths["its square"].estimate, squares.sem() + 1e-3
    close_in_units(path, squares.mean(), error, 4)
    close_in_units(found.means["its square"].estimate, squares.obj.mean(), error.max(), 4)


def test_a_real_valued_price_decays_to_its_mean():
    model = land_use()
    found = counterfactual(
        model, model.defaults, means="price", initial={"cleared": 0, "price": 0.6}, periods=4
    )
    # The grid ends, and cuts a little off the tails.
    close(found.baseline.mean_paths["price"].estimate, [0.6 * 0.85**t for t in range(4)], 1e-4)
    close(found.baseline.means["price"].estimate, 0, 1e-6)


def test_the_band_is_the_delta_methods_and_the_table_has_a_row():
    model = plain.small_bus()
    fit = ddc.estimate(model, ddc.simulate(model, model.defaults, agents=300, periods=30))
    costs = {model.names[0]: fit.params[0] * torch.tensor([1.0, 0.5]).to(fit.params)}
    found = counterfactual(model, fit, parameters=costs, means=["state"], draws=256)

    def mean(p):
        shares = ddc.stationary_distribution(model, p)
        return shares @ torch.arange(len(shares)).to(shares)

    expected, band = ddc.analysis.delta_method(fit, mean), found.baseline.means["state"]
    close(band.estimate, expected.estimate, 1e-6)
    close_relative(band.std_error, expected.std_error, 0.05)
    rows = found.to_frame().query("quantity == 'mean of state'")
    close(rows["changed"].iloc[0], band.estimate, 1e-6)
    close(rows["changed"].iloc[1], mean(fit.params * fit.params.new_tensor([0.5, 1])), 1e-6)


def test_groups_have_them_too():
    model = labour_supply(horizon=3, people=4)
    found = counterfactual(model, model.defaults, means=["experience"], by="schooling")
    for group in found.groups.values():
        worked = group.baseline.share_path.estimate[:2, 1].sum()
        close(group.baseline.mean_paths["experience"].estimate[2], worked)


@pytest.mark.parametrize(
    ("means", "message"),
    [
        (["owns"], "1 - result.changed.remaining"),
        (["own"], "Did you mean 'owns'"),
        ({"owns": "owns"}, "dictionary of functions"),
        ({"all": lambda x: x["period"].mean()}, "one number for each state"),
        ({"log": lambda x: x["period"].log()}, "not finite"),
    ],
)
def test_what_has_no_mean_is_refused(means, message):
    model = market_shares(markets=2, horizon=3)
    with pytest.raises(ddc.errors.DDCError, match=message):
        counterfactual(model, model.defaults, means=means)


def test_the_name_of_an_outcome_is_taken():
    model = labour_supply(horizon=2, people=2)
    with pytest.raises(ddc.errors.OptionError, match="called 'wage' already"):
        counterfactual(model, model.defaults, means={"wage": lambda x: x["offer"]})
