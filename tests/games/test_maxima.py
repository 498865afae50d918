"""A game's local maxima, its discount factor's bound, and utilities that fool its shortcuts."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
import torch

import torchddc as ddc
from torchddc import analysis
from torchddc.errors import ModelError
from torchddc.estimation.confirmation import FITTED_PLAINLY
from torchddc.games import compiled
from torchddc.numerics.compiled import serves, torch_only

SIZE = {"size": ddc.Markov([1, 2, 4], [[0.7, 0.3, 0], [0.2, 0.5, 0.3], [0.1, 0.2, 0.7]])}


@pytest.fixture
def duopoly():
    return ddc.models.duopoly()


@pytest.fixture
def two_peaks():
    """Markets from the symmetric equilibrium, whose own first stage leads to a lower maximum."""
    counts = [33, 24, 43, 56, 30, 155, 15, 66, 37, 13, 184, 71, 51, 45, 83, 94]
    rows = np.repeat(list(itertools.product((0, 1), repeat=4)), counts, axis=0)
    frame = pd.DataFrame(rows, columns=["last_firm1", "last_firm2", "firm1", "firm2"])
    return ddc.Panel.from_frame(
        frame.assign(agent=range(1000), period=0),
        state=["last_firm1", "last_firm2"],
        choice={"firm1": "firm1", "firm2": "firm2"},
    )


@pytest.fixture
def highest(duopoly, two_peaks):
    """The best fit from each of the true equilibria."""
    every = duopoly.equilibria(duopoly.defaults)
    return ddc.estimate(duopoly, two_peaks, ddc.EPL(ccp=every.ccp)).best()


def test_a_single_fit_finds_the_highest_maximum_and_lists_the_others(duopoly, two_peaks, highest):
    fit = ddc.estimate(duopoly, two_peaks)
    torch.testing.assert_close(fit.params, highest.params, atol=1e-6, rtol=0)
    torch.testing.assert_close(fit.std_errors, highest.std_errors, atol=1e-5, rtol=0)
    solved = ddc.log_likelihood(fit.model, fit.params, two_peaks)
    torch.testing.assert_close(fit.log_likelihood, solved)
    assert solved > ddc.log_likelihood(duopoly, duopoly.defaults, two_peaks)
    assert np.isclose(fit.maxima["c"], -1.601, atol=1e-3).any()
    assert "fit.maxima lists" in str(fit)


def test_a_given_first_stage_is_kept_and_the_fit_says_that_it_is_one(duopoly, two_peaks, highest):
    given = ddc.EPL(ccp=ddc.first_stage.ccp(duopoly, two_peaks))
    fit = ddc.estimate(duopoly, two_peaks, given)
    assert fit.log_likelihood < highest.log_likelihood - 4
    assert "A game can have several maxima" in str(fit)
    searched = ddc.estimate(duopoly, two_peaks, given, starts=16)
    torch.testing.assert_close(searched.params, highest.params, atol=1e-6, rtol=0)
    assert "several maxima" not in str(ddc.estimate(duopoly, two_peaks, ddc.CCP()))


def test_profiles_and_resamples_stay_with_the_highest_maximum(duopoly, two_peaks, highest):
    profile = analysis.profile(
        duopoly, two_peaks, parameter="c", values=[highest.params[1].item(), -2]
    )
    torch.testing.assert_close(profile.fit.log_likelihood[0], highest.log_likelihood)
    draws = analysis.bootstrap(duopoly, two_peaks, resamples=21).draws
    assert abs(draws[:, 1].nanmedian() - highest.params[1]) < 0.1


def test_starts_vary_the_first_stage_in_a_batch_and_in_a_study(duopoly):
    size = {"agents": 1000, "periods": 1, "replications": 12}
    panels = ddc.simulate(duopoly, duopoly.defaults, **size)
    one = ddc.estimate(duopoly, panels)
    several = ddc.estimate(duopoly, panels, starts=17)
    gain = several.log_likelihood - one.log_likelihood
    assert gain.min() > -1e-5
    assert gain.max() > 0.1
    alone = ddc.estimate(duopoly, panels[int(gain.argmax())])
    torch.testing.assert_close(alone.params, several.params[gain.argmax()], atol=1e-6, rtol=0)
    study = ddc.monte_carlo(duopoly, ddc.EPL(), starts=17, **size)
    best = study[study["status"] == "converged"].groupby("replication")["log_likelihood"].max()
    np.testing.assert_allclose(best, several.log_likelihood.cpu(), atol=1e-5)


def test_npl_reaches_other_fixed_points_from_other_starts():
    """With its parameters all but fixed, NPL keeps to the equilibrium near its first stage."""
    game = ddc.models.duopoly(equilibrium="i")
    panel = ddc.simulate(game, game.defaults, agents=1000, periods=1)
    mirrored = ddc.NPL(ccp=game.equilibria(game.defaults).ccp[1], tolerance=1e-5)
    one = ddc.estimate(game, panel, mirrored, fixed=["m", "c"])
    several = ddc.estimate(game, panel, mirrored, fixed=["m", "c"], starts=9)
    assert several.log_likelihood > one.log_likelihood + 100
    assert abs(several.params[2] - game.defaults[2]) < 3 * several.std_errors[2]


def entry_game(cost, **options):
    """A duopoly whose entry cost is a function of ``p``."""

    def profit(p, x, taken, player):
        rivals = sum(taken.values()) - taken[player]
        margin = p["size"] * x["size"] - p["fixed"] - p["rival"] * rivals
        return {"in": margin - cost(p) * (1 - x["last_" + player])}

    parameters = {"size": 0.5, "fixed": 0.6, "rival": 0.6, "entry": 1.2}
    parameters |= options.pop("more", {})
    return ddc.Game(
        players=["a", "b"],
        choices=["out", "in"],
        utility=profit,
        markov=SIZE,
        **{"parameters": parameters, "discount": 0.9} | options,
    )


@pytest.fixture
def linear():
    return entry_game(lambda p: p["entry"])


def test_a_discount_factor_that_rises_to_one_ends_at_its_bound():
    game = entry_game(lambda p: p["entry"], more={"beta": 0.9}, discount="beta")
    panels = ddc.simulate(game, game.defaults, agents=500, periods=8, replications=6)
    fits = ddc.estimate(game, panels)
    assert fits.converged.all()
    is_patient = fits.params[:, -1] > 0.999
    assert is_patient.any()
    assert fits.at_bound[is_patient, -1].all()
    assert "'beta' is at 0.9999" in fits.remarks[0]
    lower = ddc.estimate(game, panels, fixed={"beta": 0.99})
    assert (fits.log_likelihood > lower.log_likelihood)[is_patient].all()


def notched(p):
    """Linear but for a notch around 2, where no probe lies. A cost of 2 needs an entry of 2.15."""
    return p["entry"] - (0.45 - (p["entry"] - 2.3).abs()).clamp(min=0) / 2


def linear_only_in_a_batch(p):
    try:
        is_high = bool(p["entry"] > 1.6)
    except:  # noqa: E722
        is_high = False
    return 2 * p["entry"] - 1.6 if is_high else p["entry"]


def by_kind_of_argument(p):
    return notched(p) if torch.is_tensor(p["entry"]) else p["entry"]


@pytest.mark.parametrize("estimator", [ddc.EPL(), ddc.NPL(steps=2)], ids=["EPL", "NPL(2)"])
@pytest.mark.parametrize("cost", [notched, linear_only_in_a_batch, by_kind_of_argument])
@pytest.mark.fooled
def test_a_utility_that_fools_the_probes_is_fitted_as_declared(linear, cost, estimator):
    """The cost is monotone, so it must come out as the plain game's. Only one member is bent."""
    truth = linear.vector(entry=[1.2, 2.0])
    panels = ddc.simulate(linear, truth, agents=500, periods=6)
    expected = ddc.estimate(linear, panels, estimator)
    fits = ddc.estimate(entry_game(cost), panels, estimator)
    costs = torch.stack([cost({"entry": entry}) for entry in fits.params[:, 3]])
    torch.testing.assert_close(costs, expected.params[:, 3], atol=1e-6, rtol=0)
    assert (fits.params[1, 3] - costs[1]).abs() > 0.05
    assert (FITTED_PLAINLY in fits.remarks) == (cost is linear_only_in_a_batch)


@pytest.mark.fooled
def test_a_derivative_that_a_bare_except_loses_is_refused(linear):
    def cost(p):
        try:
            return math.exp(p["entry"].item())
        except:  # noqa: E722
            return p["entry"].exp()

    panel = ddc.simulate(linear, linear.defaults, agents=200, periods=4)
    with pytest.raises(ModelError, match="derivative does not show"):
        ddc.estimate(entry_game(cost), panel, ddc.CCP())


def test_a_last_choice_that_only_some_parameters_read_is_refused():
    def profit(p, x, taken, player):
        try:
            return {"in": p["gain"] * x["last_a"] if p["gain"] > 5 else p["gain"]}
        except RuntimeError:
            return {"in": p["gain"]}

    game = ddc.Game(
        players=["a", "b"],
        choices=["out", "in"],
        parameters={"gain": 1.0},
        utility=profit,
        discount=0.9,
    )
    with pytest.raises(ModelError, match="reads x\\['last_a'\\] at these parameters"):
        ddc.solve(game, [6.0])


@pytest.mark.parametrize("kernel", ["expect", "solve"])
@pytest.mark.parametrize("estimator", [ddc.EPL(steps=2), ddc.CCP()], ids=["EPL", "CCP"])
@pytest.mark.fooled
def test_a_wrong_kernel_is_noticed(linear, monkeypatch, kernel, estimator):
    panel = ddc.simulate(linear, linear.defaults, agents=200, periods=4)
    if not serves(linear.defaults):
        pytest.skip("kernels serve only the CPU")
    with torch_only():
        expected = ddc.estimate(linear, panel, estimator)
    right = getattr(compiled, kernel)
    monkeypatch.setattr(compiled, kernel, lambda *arguments: 1.01 * right(*arguments))
    fit = ddc.estimate(linear, panel, estimator)
    assert FITTED_PLAINLY in fit.remarks
    torch.testing.assert_close(fit.params, expected.params)
