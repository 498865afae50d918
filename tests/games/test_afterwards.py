"""Counterfactuals and the rest of ``analysis``, studies and the command, for games."""

import inspect
import sys

import numpy as np
import pandas as pd
import pytest
import torch

import torchddc as ddc
from docs import names
from tests.games.plain_games import Plain, population, random_game
from tests.plain import array, close, close_in_units, close_relative
from torchddc.cli import main


@pytest.fixture
def fitted():
    game = random_game()
    panel = ddc.simulate(game, game.defaults, agents=300, periods=4)
    return game, panel, ddc.estimate(game, panel)


@pytest.mark.parametrize(("name", "ends"), [("i", (-2.15, -2.14)), ("ii", (-2.39, -2.389))])
def test_a_counterfactual_stays_on_its_branch_and_says_where_that_ends(name, ends):
    game = ddc.models.duopoly(equilibrium=name)
    with pytest.warns(ddc.errors.ConvergenceWarning, match="branch ends in 1 of 2"):
        found = ddc.analysis.counterfactual(game, game.defaults, parameters={"c": [-2.0, -2.6]})
    assert ends[0] < -2.4 + 0.4 * found.reached[0] < ends[1] and found.reached[1] == 1
    assert found.changed.shares.estimate[0].isnan().all() and "branch ends" in repr(found)
    ccp = ddc.solve(game, game.defaults).ccp
    for c in -2.4 - 0.2 * np.linspace(0, 1, 9) ** 2:
        ccp = ddc.solve(game, game.vector(c=c), equilibrium=ccp).ccp
    close(found.changed.ccp.estimate[1], ccp, 1e-8)


def test_beyond_the_end_the_user_names_the_equilibrium():
    game = ddc.models.duopoly(equilibrium="i")
    (only,) = game.equilibria(game.vector(ec=-0.1), starts=20)
    options = {"parameters": {"ec": -0.1}, "changes": {"equilibrium": only.ccp}}
    found = ddc.analysis.counterfactual(game, game.defaults, **options)
    close(
        [found.baseline.shares.estimate[0, 1].item(), found.changed.shares.estimate[0, 1].item()],
        [0.767544, 0.497962],
        1e-6,
    )


def test_a_changed_game_its_paths_and_its_bands(fitted):
    game, _, fit = fitted

    def taxed(p, x, taken, player):  # it reads a last choice that the baseline does not
        return game.utility(p, x, taken, player) - 0.3 * x["last_p0"] * taken[player]

    changes = {"utility": taxed, "discount": 0.8}
    means = {"large": lambda x: sum(x[f"last_{player}"] == 2 for player in game.players)}
    found = ddc.analysis.counterfactual(
        game, fit, changes=changes, means=means, initial=4, periods=3, draws=128
    )
    plain, ccp = Plain(game.replace(**changes), fit.params), array(found.changed.ccp.estimate)
    close(plain.phi(ccp), ccp, 1e-8)
    third = np.linalg.matrix_power(plain.motion(ccp), 2)[4]
    close(found.changed.share_path.estimate[2], third @ ccp)
    close(
        found.changed.mean_paths["large"].estimate[2],
        found.changed.share_path.estimate[1, :, 2].sum(),
    )
    close(
        found.to_frame()["difference"].iloc[-1], found.difference.shares.estimate[:, 2].sum(), 1e-6
    )
    out = game.state_frame().filter(like="last").to_numpy().T == 0
    close(found.changed.mean_paths["entries"].estimate[2], (third * out * (1 - ccp[..., 0])).sum())
    delta = ddc.analysis.delta_method(fit, lambda p: ddc.solve(fit.model, p).value[:, 4])
    close(found.baseline.welfare.estimate, delta.estimate, 1e-8)
    close_relative(found.baseline.welfare.std_error, delta.std_error, 0.05)
    assert found.to_frame()["std_error"].notna().all() and "<table>" in found._repr_html_()


def test_kinds_of_market_that_never_change_keep_their_initial_shares():
    game = ddc.models.five_firms(firms=1).replace(markov={"size": ddc.Markov([1, 3], np.eye(2))})
    towns = pd.DataFrame({"size": [1, 1, 1, 3], "last_1": 0})
    found = ddc.analysis.counterfactual(
        game, game.defaults, initial=towns, means="size", periods=60
    )
    close(found.baseline.means["size"].estimate, 1.5, 1e-6)
    close(found.baseline.shares.estimate, found.baseline.share_path.estimate[-1], 1e-6)


@pytest.mark.parametrize("shocks", [ddc.Logit(), ddc.Probit()])
def test_a_penalty_bans_a_choice(shocks):
    free = ddc.models.five_firms(firms=2).replace(shocks=shocks)

    def banning(cost):  # no entry at one size, which the first stage's logit cannot express
        def profit(p, x, taken, player):
            banned = (x["size"] == 3) & (x[f"last_{player}"] == 0)
            return {"in": free.utility(p, x, taken, player)["in"] - cost * banned}

        return free.replace(utility=profit)

    games = banning(100), banning(1e4)
    panel = ddc.simulate(games[0], free.defaults, agents=1000, periods=4)
    for estimator in (ddc.CCP(), ddc.NPL(steps=2) if isinstance(shocks, ddc.Probit) else ddc.EPL()):
        mild, huge = (ddc.estimate(game, panel, estimator) for game in games)
        close_in_units(huge.params, free.defaults, huge.std_errors, 3.5)
        close(
            [huge.params.tolist(), huge.std_errors.tolist()],
            [mild.params.tolist(), mild.std_errors.tolist()],
            1e-5,
        )
    found = ddc.analysis.counterfactual(free, free.defaults, changes=games[1])
    close(found.changed.ccp.estimate, ddc.solve(games[0], free.defaults).ccp, 1e-6)
    for too_much in (
        lambda: banning(1e10),
        lambda: ddc.analysis.counterfactual(free, free.defaults, parameters={"ec": [1, 1e10]}),
    ):
        with pytest.raises(ddc.errors.ModelError, match=r"costs 1e\+10 times .* To ban"):
            too_much()


def test_elasticities_match_differences():
    game = random_game()
    found = ddc.analysis.elasticities(game, game.defaults).estimate
    moved = ddc.analysis.counterfactual(game, game.defaults, parameters={"b": [-0.5005, -0.4995]})
    logs = moved.changed.shares.estimate.log()
    close(found[..., 1], (logs[0] - logs[1]) / 2e-3, 1e-5)
    found = ddc.analysis.elasticities(game, game.defaults, of="welfare").estimate
    logs = moved.changed.welfare.estimate.abs().log()
    close(found[..., 1], (logs[0] - logs[1]) / 2e-3, 1e-5)


def test_both_scenarios_start_from_the_markets_as_they_are():
    game = random_game()
    options = {"parameters": {"b": [-1.0, 0.5]}, "periods": 3}
    found = ddc.analysis.counterfactual(game, game.defaults, **options)
    settled = found.baseline.distribution.estimate
    close(found.changed.path.estimate[:, 0], settled.expand(2, -1))
    close(found.changed.welfare.estimate, found.changed.value.estimate @ settled)
    assert "baseline's long-run distribution" in repr(found)


def test_the_bootstrap_tests_profiles_and_tables(fitted):
    game, panel, fit = fitted
    resampled = ddc.analysis.bootstrap(game, panel, resamples=100)
    close_relative(resampled.fit.std_errors, fit.std_errors, 0.25)
    restricted = ddc.estimate(game, panel, fixed={"c": 0.2})
    ratio = ddc.analysis.likelihood_ratio_test(restricted, fit).statistic
    close_relative(ratio, ddc.analysis.wald_test(fit, {"c": 0.2}).statistic, 0.1)
    profile = ddc.analysis.profile(game, panel, parameter="c", values=[0.2, 0.4])
    close(profile.log_likelihood[0], restricted.log_likelihood)
    npl = ddc.estimate(game, panel, ddc.NPL(tolerance=1e-4))
    assert "Pseudo log-likelihood" in str(ddc.report.table([fit, npl]))
    with pytest.raises(ddc.errors.OptionError, match="pseudo"):
        ddc.analysis.likelihood_ratio_test(restricted, npl)


def test_goodness_of_fit(fitted):
    game, panel, fit = fitted
    frame = ddc.analysis.goodness_of_fit(game, fit, panel).query("period == 2 and player == 'p1'")
    state, ccp = array(panel.state).reshape(-1, 4), array(fit.equilibrium)
    close(frame["observed"], np.bincount(array(panel.choices["p1"])[2::4]) / 300)
    close(frame["one_step"], ccp[1, state[:, 2]].mean(0))
    paths = np.linalg.matrix_power(Plain(game, fit.params).motion(ccp), 2)[state[:, 0]]
    close(frame["whole_path"], paths.mean(0) @ ccp[1])
    ideal = population(game, ddc.solve(game, game.defaults).ccp)
    frame = ddc.analysis.goodness_of_fit(game, game.defaults, ideal, by="z")
    close(frame[["one_step", "whole_path"]], frame[["observed"] * 2])


@pytest.mark.real_device
def test_the_figures_have_a_part_for_each_player(fitted):
    game, panel, fit = fitted
    (values,), last = ddc.report.plot_values(game, fit).axes, ddc.report.plot_ccp(game, fit, panel)
    assert len(values.lines) == 2 and values.get_xlabel() == last.axes[5].get_xlabel() == "z"
    assert (last.axes[5].get_title(), last.axes[5].get_ylabel()) == (
        "player p1",
        "probability of c2",
    )


def test_every_public_function_of_a_model_serves_a_game_or_refuses_it_by_name():
    game, shared = (
        ddc.models.duopoly(),
        {"estimate", "bootstrap", "profile", "monte_carlo", "plot_ccp"},
    )
    functions = [own for _, _, own in names.public() if inspect.isfunction(own)]
    for own in functions:
        if next(iter(inspect.signature(own).parameters), "") == "model":
            served = ddc.Game in own._variants or own.__name__ in shared
            assert served or own.__module__.startswith("torchddc.testing"), own.__name__
    with pytest.raises(ddc.errors.ModelError, match="posterior_types does not apply to a Game"):
        ddc.analysis.posterior_types(game, game.defaults, None)
    with pytest.raises(ddc.errors.OptionError, match="counterfactual takes no by= for a Game"):
        ddc.analysis.counterfactual(game, game.defaults, by="size")


def test_a_study_resumes_and_tells_equilibria_apart(tmp_path):
    options = {"agents": 500, "periods": 1, "replications": 2, "store": tmp_path}
    game, estimator = ddc.models.duopoly(equilibrium="i"), ddc.EPL(steps=1)
    first, again, other = (
        ddc.monte_carlo(own, estimator, **options) for own in (game, game, ddc.models.duopoly())
    )
    assert first.equals(again) and len(list(tmp_path.iterdir())) == 2
    panel = ddc.simulate(game, game.defaults, agents=500, periods=1, replications=2)
    close(first["estimate"], ddc.estimate(game, panel, estimator).params.flatten())
    assert not np.allclose(first["estimate"], other["estimate"])


@pytest.mark.real_device
def test_the_command_estimates_a_game_from_a_file(tmp_path, monkeypatch, capsys):
    game = ddc.models.five_firms(firms=1)
    panel = ddc.simulate(game, game.defaults, agents=300, periods=3)
    panel.to_frame(labels=True).rename(columns={"1": "firm"}).to_csv(tmp_path / "markets.csv")
    words = "model=five_firms model.firms=1 fixed=[rn] figures=false +counterfactual.ec=2 data=file"
    words += " data.path=markets.csv data.state=[size,last_1] data.choice={1:firm}"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["torchddc", *words.split()])
    for name in ("tidy_output", "interrupt_on_sigterm", "gc.freeze"):
        monkeypatch.setattr(f"torchddc.cli.main.{name}", lambda: None)
    for module in ("_internal.hydra", "core.utils"):
        monkeypatch.setattr(f"hydra.{module}.configure_log", lambda *_: None)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    monkeypatch.setattr(main.Launch, "folder", None)
    monkeypatch.setattr(main.Launch, "sweep", False)
    assert main.main() == 0, capsys.readouterr().err
    (folder,) = tmp_path.glob("outputs/runs/*")
    assert torch.allclose(
        ddc.load(folder / "EPL.npz").params, ddc.estimate(game, panel, fixed="rn").params
    )
    assert pd.read_csv(folder / "counterfactual.csv")["difference"].iloc[-1] < 0  # fewer exits
