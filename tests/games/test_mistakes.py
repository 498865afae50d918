"""Reading markets' records, and the errors for bad games, data and options."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import torch

import torchddc as ddc
from tests import plain
from tests.games.plain_games import read
from tests.plain import close
from torchddc.errors import DataError, DataWarning, ModelError, OptionError, SizeError


def profit(p, x, taken, player):
    return {
        "in": p["size"] * x["size"] - p["rival"] * (sum(taken.values()) - 1) + x[f"last_{player}"]
    }


def entry(**changes):
    declared = {
        "players": ["a", "b"],
        "choices": ["out", "in"],
        "parameters": {"size": 0.2, "rival": 1.0},
        "markov": {"size": ddc.Markov([1, 2], [[0.8, 0.2], [0.0, 1.0]])},
        "utility": profit,
        "discount": 0.9,
    }
    return ddc.Game(**declared | changes)


@pytest.fixture
def sample():
    game = entry()
    return game, ddc.simulate(game, game.defaults, agents=30, periods=3, initial=0)


@pytest.mark.parametrize("kind", ["numbers", "names", "csv", "stata", "wide"])
def test_every_spelling_of_the_choices_gives_the_same_likelihood(sample, kind, tmp_path):
    (game, panel), file = sample, tmp_path / ("file.dta" if kind == "stata" else "file.csv")
    frame = panel.to_frame(labels=kind != "numbers").sample(frac=1, random_state=0)
    options = {"state": ["size", "last_a", "last_b"], "choice": {"b": "b", "a": "a"}}
    if kind == "csv":
        frame.assign(b=frame.b == "in").to_csv(file, sep=";")
    elif kind == "stata":  # its codes are in another order than the game's, and in one column only
        frame.assign(a=frame.a.cat.reorder_categories(["in", "out"])).to_stata(file)
    elif kind == "wide":
        frame, options["wide"] = frame.pivot(index="agent", columns="period"), True
    if kind in ("csv", "stata"):
        found = ddc.read_panel(file, **options)
    else:
        found = ddc.Panel.from_frame(frame, **options)
    close(*(ddc.log_likelihood(game, game.defaults, own) for own in (found, panel)))


@pytest.mark.parametrize(
    ("edit", "options", "message"),
    [
        ({}, {"choice": {"a": "a"}}, "lacks the choices of the player 'b'"),
        ({}, {"choice": "a"}, "lacks the choices of the player 'a'"),
        ({}, {"choice": {"a": "a", "bb": "b"}}, "Did you mean 'b'"),
        ({}, {"choice": {"a": "a", "b": "other"}}, "Unknown column 'other'"),
        ({}, {"state": ["size", "last_a"], "agent": None}, "lacks the state variables last_b"),
        ({"b": 2}, {"state": "size"}, "In row 4 .* column 'b': choice 2"),
        ({}, {"unobserved": "size"}, "must all be observed"),
        ({"b": 2}, {}, "In row 4 .* column 'b': choice 2"),
        ({"b": np.nan}, {}, "In row 4, column 'b', the value is missing"),
        ({"size": 7}, {}, "In row 4 .* size=7"),
        (
            {"last_b": "flip"},
            {},
            "In row 4 .* 'last_b': the last choice of 'b' is .* period before",
        ),
    ],
)
def test_bad_records_are_named(sample, edit, options, message):
    game, frame = sample[0], sample[1].to_frame().astype({"b": float})
    for name, value in edit.items():
        frame.loc[4, name] = 1 - frame.loc[4, name] if value == "flip" else value
    with pytest.raises(DataError, match=message):
        ddc.estimate(game, read(game, frame, **options))


@pytest.mark.parametrize("kind", ["plain", "one given", "gaps", "weights", "samples", "no state"])
def test_absent_last_choices_are_those_of_the_period_before(kind):
    game = ddc.models.duopoly(equilibrium="i") if kind == "no state" else entry()
    panel = ddc.simulate(game, game.defaults, agents=80, periods=4, replications=2, initial=0)
    frame, options = panel.to_frame(labels=True).query("agent > 0 or period == 0"), {}
    if kind == "samples":
        frame, options = frame.query("agent < 70 + 9 * replication"), {"replication": "replication"}
    else:
        frame = frame.query("replication == 0")
    if kind == "weights":
        frame, options = frame.assign(w=1 + frame.agent % 3), {"weight": "w"}
        options["weight_kind"] = "sampling"
    known = frame.query("period > 0")
    if kind == "gaps":
        frame, known = (frame.query("agent != 5 or period != 1"), known.drop([21, 22]))
    state = list(game.markov) + ["last_b"] * (kind == "one given")
    with pytest.warns(DataWarning, match="1 records follow") if kind == "gaps" else nullcontext():
        bare = read(game, frame.sample(frac=1, random_state=0), state=state, **options)
        found = ddc.estimate(game, bare, covariance="cluster")
    expected = ddc.estimate(game, read(game, known, **options), covariance="cluster")
    for name in ("params", "std_errors", "log_likelihood", "observations"):
        close(getattr(found, name), getattr(expected, name), 1e-6)
    if kind == "plain":
        tables = [ddc.analysis.goodness_of_fit(game, found, p) for p in (bare, read(game, known))]
        pd.testing.assert_frame_equal(*tables)


def test_gaps_are_allowed_and_forbidden_moves_are_reported(sample):
    game, frame = sample[0], sample[1].to_frame()
    assert ddc.log_likelihood(game, game.defaults, read(game, frame[frame.period != 1])) < 0
    frame.loc[0, "size"], frame.loc[1, "size"] = 2, 1
    with pytest.warns(DataWarning, match="In row 1 .* no chance"):
        ddc.log_likelihood(game, game.defaults, read(game, frame))
    with pytest.raises(DataError, match="for each player"):
        ddc.estimate(plain.small_bus(), sample[1])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"horizon": 5}, "infinite horizon only"),
        ({"types": ddc.Types({"size": [0, 1]})}, "no latent types"),
        ({"players": "ab"}, "list of names"),
        ({"players": ["a", "A"]}, "given twice"),
        ({"discount": 1.0}, "below 1"),
        ({"shocks": ddc.Probit(), "choices": ["out", "in", "big"]}, "two choices"),
        (
            {"shocks": ddc.NestedLogit({"all": ["out", "in"]}, scales={"all": 0.5})},
            "Logit.. or Probit",
        ),
        ({"markov": {"size": ddc.Markov([1], lambda p, x, choice: [1.0])}}, "one matrix"),
        ({"utility": lambda p, x: 0}, r"takes \(p, x, taken, player\)"),
        ({"utility": lambda p, x, taken, player: None}, "returns nothing"),
        ({"utility": lambda p, x, taken, player: taken["c"]}, "Unknown player 'c'"),
        ({"utility": lambda p, x, taken, player: {"inn": 1}}, "Did you mean 'in'"),
        ({"utility": lambda p, x, taken, player: torch.ones(4)}, "broadcasts to"),
        ({"available": lambda x: {}}, "To ban a choice"),
        (
            {"utility": lambda p, x, taken, player: {"in": -torch.inf * x["last_b"]}},
            "not finite at size=1.* To ban a choice",
        ),
    ],
)
def test_a_bad_game_is_refused_when_it_is_built(changes, message):
    with pytest.raises(ModelError, match=message):
        entry(**changes)


@pytest.mark.parametrize(("firms", "size"), [(22, "20,971,520 states"), (2000, r"10\^603 states")])
def test_a_game_beyond_the_memory_is_refused_with_its_size(firms, size):
    with pytest.raises(SizeError, match=f"{size}, needs at least .* GB"):
        ddc.models.five_firms(firms=firms)


def test_what_does_not_apply_is_refused_by_name(sample):
    (game, panel), bus = sample, plain.small_bus()
    buses = ddc.simulate(bus, bus.defaults, agents=2, periods=2)
    infinite = entry(utility=lambda p, x, taken, player: (p["size"] * x["size"]).log())
    for error, message, work in [
        (
            ModelError,
            "MPEC does not estimate a Game",
            lambda: ddc.estimate(game, panel, ddc.MPEC()),
        ),
        (
            ModelError,
            "no first stage",
            lambda: ddc.estimate(game, panel, ddc.CCP(transitions="frequencies")),
        ),
        (
            OptionError,
            "hessian covariance does not serve NPL",
            lambda: ddc.estimate(game, panel, ddc.NPL(), covariance="hessian"),
        ),
        (OptionError, "no method=", lambda: ddc.solve(game, game.defaults, method="contraction")),
        (
            OptionError,
            r"\[2, 8, 2\]",
            lambda: ddc.solve(game, game.defaults, equilibrium=np.ones((2, 8))),
        ),
        (OptionError, "sum to 1", lambda: game.replace(equilibrium=np.ones((2, 8, 2)))),
        (
            OptionError,
            "same players",
            lambda: ddc.analysis.counterfactual(game, game.defaults, changes={"players": ["a"]}),
        ),
        (
            ModelError,
            "utility of 'a' is not finite",
            lambda: ddc.simulate(infinite, [0, 0], agents=1, periods=1),
        ),
        (
            DataError,
            "no state of the game",
            lambda: ddc.simulate(
                game,
                [0, 0],
                periods=1,
                initial=pd.DataFrame({"size": [3], "last_a": 0, "last_b": 0}),
            ),
        ),
        (ModelError, "EPL is for a Game", lambda: ddc.estimate(bus, buses, ddc.EPL())),
        (OptionError, "are for games", lambda: ddc.estimate(bus, buses, ddc.NPL(spectral=True))),
        (OptionError, "is for games", lambda: ddc.estimate(bus, buses, covariance="information")),
        (OptionError, "is for a Game", lambda: ddc.solve(bus, bus.defaults, equilibrium=[0.5])),
    ]:
        with pytest.raises(error, match=message):
            work()
