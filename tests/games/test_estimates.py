"""CCP, NPL and EPL in games, and their standard errors."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchddc as ddc
from experiments import games_plain
from experiments.games import gaps_to_reference
from tests.games.plain_games import population, random_game, read
from tests.plain import array, close, close_relative

FREQUENCIES = ddc.first_stage.FrequencyCCP(prior=1e-12)


@pytest.fixture
def game():
    return random_game()


@pytest.fixture
def panel(game):
    return ddc.simulate(game, game.defaults, agents=150, periods=4)


@pytest.mark.parametrize("name", ["five_firms_rn_4", "duopoly_iii"])
def test_the_reference_estimates(name, data):
    if not (file := data.parent / "reference" / "games.json").exists():
        pytest.skip("needs reference/games.json beside the data")
    sample = json.loads(file.read_text())["samples"][name]
    gaps = gaps_to_reference(name, sample, ["two_step", "npl_spectral", "epl_1", "mle"])
    assert max(gaps.values()) < 1e-6, gaps


def test_the_wholesale_clubs(data):
    game, panel = (
        ddc.models.wholesale_clubs(),
        ddc.datasets.wholesale_clubs(data / "wholesale_clubs"),
    )
    fit = ddc.estimate(game, panel, start=0 * game.defaults)
    assert np.abs(array(fit.params) - [-0.136, -0.130, -0.197, 0.106, 0.137, 8.855]).max() < 6e-4
    first = {name: own[panel.period.cpu() == 2010] for name, own in panel.variables.items()}
    found = ddc.analysis.counterfactual(
        game, fit, parameters={"rn": 0}, initial=first, periods=12, draws=0
    )
    active = [
        float(own.mean_paths["active"].estimate.mean()) for own in (found.baseline, found.changed)
    ]
    assert np.abs(np.array(active) - [0.349, 0.398]).max() < 0.003  # Table 9 is simulated


def curved(game):
    """Utility that is not linear, with a discount factor to estimate."""

    def utility(p, x, taken, player):
        return game.utility(
            {"a": p["a"].exp() / 2, "b": p["b"], "c": p["b"] ** 2}, x, taken, player
        )

    return game.replace(
        parameters={"a": 0.5, "b": -0.7, "beta": 0.7}, discount="beta", utility=utility
    )


@pytest.mark.parametrize("change", [lambda game: game, curved], ids=["linear", "curved"])
def test_epl_maximises_the_likelihood(game, change):
    game = change(game)
    panel = ddc.simulate(game, game.defaults, agents=500, periods=4)
    fit = ddc.estimate(game, panel, covariance="hessian")
    steps = 1e-3 * fit.std_errors.diag()
    heights = ddc.log_likelihood(fit.model, fit.params + torch.stack([steps, -steps]), panel)
    assert ((heights[0] - heights[1]).abs() / 2e-3).max() < 1e-5
    curvature = (2 * fit.log_likelihood - heights.sum(0)) / steps.diagonal() ** 2
    close_relative(np.linalg.inv(array(fit.covariance)).diagonal(), curvature, 1e-4)
    scores = ddc.analysis.scores(game, fit, panel)
    assert (scores.sum(0) * fit.std_errors).abs().max() < 1e-6
    terms = ddc.log_likelihood(
        fit.model, fit.params + torch.stack([steps[0], -steps[0]]), panel, by_agent=True
    )
    close(scores[:, 0], (terms[0] - terms[1]) / (2 * steps[0, 0]), 1e-6)


@pytest.mark.fooled
def test_utility_that_only_looks_linear_is_fitted_as_it_is(game, panel):
    def utility(p, x, taken, player):
        return game.utility(
            {"a": p["a"] + 50 * (p["a"] - 9).clamp(min=0) - 9, "b": p["b"], "c": p["c"]},
            x,
            taken,
            player,
        )

    kinked = ddc.estimate(game.replace(utility=utility), panel, ddc.CCP())
    close(51 * (kinked.params[0] - 9), ddc.estimate(game, panel, ddc.CCP()).params[0], 1e-6)


@pytest.mark.parametrize(
    "estimator",
    [
        ddc.CCP(ccp=FREQUENCIES),
        ddc.NPL(ccp=FREQUENCIES, steps=2),
        ddc.NPL(damping=0.1),
        ddc.EPL(ccp=FREQUENCIES, steps=1),
    ],
    ids=lambda own: own._describe()[0],
)
def test_standard_errors_are_those_of_refitting_with_other_weights(estimator):
    game = random_game(choices=2, levels=1, seed=2)
    panel = population(game, ddc.solve(game, game.defaults).ccp)
    fit = ddc.estimate(game, panel, estimator, covariance="sandwich")
    close(fit.params, game.defaults, 1e-7)
    weight = panel.weight * (1 + 1e-3 * torch.stack([torch.eye(16), -torch.eye(16)]).double())
    batch = dataclasses.replace(panel._map(lambda own: own.expand(2, 16, -1)), weight=weight)
    moved = array(ddc.estimate(game, batch, estimator).params)
    slopes = (moved[0] - moved[1]) / 2e-3
    expected = (slopes / array(panel.weight)[:, None]).T @ slopes
    for kind in fit.covariances.keys() - {"cluster"}:
        close(fit.covariances[kind] / expected.max(), expected / expected.max(), 1e-4)


def test_npl_goes_wrong_in_an_unstable_equilibrium_and_says_so():
    game = ddc.models.duopoly(equilibrium="ii")
    panel = population(game, ddc.solve(game, game.defaults).ccp)
    close(ddc.estimate(game, panel).params, game.defaults, 1e-7)
    wrong = ddc.estimate(game, panel, ddc.NPL(tolerance=1e-3))
    assert abs(wrong.params[1] + 1.73) < 0.03 and wrong.stability < 1
    assert "unstable at the two-step" in str(wrong) and "Spectral radius" in str(wrong)
    cut = ddc.estimate(game, panel, ddc.NPL(max_steps=3))
    assert cut.status == ddc.Status.ITERATION_LIMIT and "There is no estimate" in str(cut)
    assert cut.params.isnan().all() and cut.equilibrium.isnan().all()


def test_a_batch_is_its_members_and_a_failure_stays_alone(game):
    frame = ddc.simulate(game, game.defaults, agents=200, periods=1, replications=2).to_frame()
    panel = read(game, frame, replication="replication")
    fit = ddc.estimate(game, panel, fixed={"c": [[0.3], [torch.nan]]}, chunk_size=3)
    assert fit.status.tolist() == [[0, 0], [ddc.Status.NOT_FINITE] * 2]
    alone = ddc.estimate(game, panel[1], fixed=["c"])
    for name in ("params", "covariance", "equilibrium"):
        close(getattr(fit[0, 1], name), getattr(alone, name), 1e-7)
    starts = torch.stack([ddc.first_stage.ccp(game, panel[1], own) for own in ("logit", "kernel")])
    best = ddc.estimate(game, panel[1], ddc.EPL(ccp=starts), fixed=["c"]).best()
    assert best.starts_at_best == 2
    close(best.params, alone.params, 1e-7)


@pytest.mark.parametrize("estimator", [ddc.EPL(), ddc.CCP()], ids=["EPL", "CCP"])
def test_weights_count_markets_or_have_no_scale(game, panel, estimator):
    frame = panel.to_frame().assign(weight=lambda own: 1 + own.agent % 2)
    twins = frame[frame.weight == 2].assign(agent=lambda own: own.agent + 1000)
    repeated = read(game, pd.concat([frame, twins]))
    counted = read(game, frame, weight="weight", weight_kind="frequency")
    fits = [ddc.estimate(game, own, estimator, covariance="cluster") for own in (repeated, counted)]
    close(fits[0].params, fits[1].params, 1e-7)
    close_relative(fits[0].std_errors, fits[1].std_errors, 1e-6)
    sampled = read(
        game, frame.assign(weight=frame.weight * 7.5), weight="weight", weight_kind="sampling"
    )
    fit = ddc.estimate(game, sampled, estimator)
    assert fit.covariance_kind == "sandwich" and fit.observations == 600
    assert ((fit.params - fits[0].params) / fit.std_errors).abs().max() < 0.2


@pytest.mark.parametrize(
    "estimator", [ddc.EPL(), ddc.NPL(spectral=True), ddc.CCP()], ids=["EPL", "NPL", "CCP"]
)
def test_fixed_cost_entry_cost_and_scrap_value_are_not_all_identified(estimator):
    entry = ddc.models.five_firms(firms=2)

    def utility(p, x, taken, player):
        return entry.utility(p, x, taken, player) | {"out": p["scrap"] * x[f"last_{player}"]}

    game = entry.replace(parameters=[*entry.parameters, "scrap"], utility=utility)
    panel = ddc.simulate(game, game.defaults, agents=1000, periods=2)
    fit = ddc.estimate(game, panel, estimator)
    assert fit.status == ddc.Status.NOT_IDENTIFIED
    assert "Not identified: fc_1, fc_2, ec, scrap" in str(fit)
    close(fit.params[2:4], ddc.estimate(entry, panel, estimator).params[2:4], 1e-6)


def test_a_player_who_never_enters_gives_no_finite_maximum():
    game = ddc.models.five_firms(firms=2)
    frame = ddc.simulate(game, game.defaults, agents=500, periods=1).to_frame()
    fit = ddc.estimate(game, read(game, frame.assign(**{"2": 0})))
    assert fit.status == ddc.Status.NO_FINITE_MAXIMUM and fit.params.isnan().all()


def test_a_fit_keeps_its_equilibrium_through_a_file(tmp_path, device):
    game, stored = ddc.models.duopoly(), Path(__file__).parents[1] / "stored" / "fit_v3.npz"
    fit = ddc.load(stored).with_model(game)  # never rewrite this file
    fit.save(tmp_path / "fit.npz")
    again = ddc.load(tmp_path / "fit.npz", device=device)
    assert str(again) == str(fit) and "Spectral radius" in str(fit)
    # The game selects (iii), and the fit's data came from (i).
    found = ddc.solve(again.with_model(game).model, again.params)
    close(found.ccp, fit.equilibrium, 1e-7)
    close(found.radius, fit.stability, 1e-6)
    assert found.stable and not ddc.solve(game, again.params).stable
    with pytest.warns(ddc.errors.FitWarning, match="utility"):
        again.with_model(ddc.models.duopoly(scrap=0.2))


@pytest.mark.real_device
def test_with_strong_competition_npl_fails_and_epl_agrees_with_plain_numpy():
    game = ddc.models.five_firms(competition=4.0)
    panel = ddc.simulate(game, game.defaults, agents=1600, periods=1, replications=3)
    npl = ddc.estimate(game, panel, ddc.NPL(ccp="logit", max_steps=100, tolerance=0.01 / 8))
    assert (npl.status == ddc.Status.ITERATION_LIMIT).all() and "3 of 3 fits" in npl.remarks[0]
    fit = ddc.estimate(game, panel)
    assert fit.converged.all() and ((fit.params - game.defaults) / fit.std_errors).abs().max() < 4
    taken = [array(own[1]) for own in panel.choices.values()]
    close(
        games_plain.epl(array(panel.state[1]), taken),
        torch.stack([fit.params[1], fit.std_errors[1]]),
        1e-6,
    )
