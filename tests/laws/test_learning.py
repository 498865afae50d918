"""Agents who learn, and the mistakes that their models invite."""

import pytest
import torch

import torchddc as ddc
from torchddc.errors import DataError, DataWarning, OptionError

FULL = ddc.NFXP(likelihood="full")
STATE = ["tries", "wins"]


def belief(p, x):
    return (p["prior"] * p["strength"] + x["wins"]) / (p["strength"] + x["tries"])


def wins(p, x, choice):
    chance = belief(p, x) * (choice == "sales")
    return [chance * (x["wins"] + 1 == k) + (1 - chance) * (x["wins"] == k) for k in range(6)]


@pytest.fixture(scope="module")
def learner():
    model = ddc.Model(
        parameters={"prior": 0.4, "strength": 3.0, "bonus": 3.0, "office": 1.3},
        choices=["office", "sales"],
        states=ddc.States(
            initial={"tries": 0, "wins": 0},
            move=lambda x, choice: {"tries": x["tries"] + (choice == "sales")},
            markov={"wins": ddc.Markov(range(6), wins)},
        ),
        utility=lambda p, x: {"office": p["office"], "sales": p["bonus"] * belief(p, x)},
        discount=0.95,
        horizon=5,
    )
    return model, ddc.simulate(model, model.defaults, agents=500).to_frame()


def test_a_signal_that_is_also_an_outcome_is_not_counted_twice_in_silence(learner):
    model, frame = learner
    model = model.replace(
        outcomes={"hit": lambda p, x: {"sales": torch.distributions.Bernoulli(belief(p, x))}}
    )
    rise = frame.groupby("agent")["wins"].shift(-1) - frame["wins"]
    frame = frame.assign(hit=rise.where(frame["choice"] == 1))
    panel = ddc.Panel.from_frame(frame, state=STATE, outcomes=["hit"])
    with pytest.warns(DataWarning, match="'hit' goes with the move"):
        assert "twice" in ddc.estimate(model, panel, FULL).remarks[0]
    assert not ddc.estimate(model, panel).remarks
    independent = ddc.simulate(model, model.defaults, agents=500)
    assert not ddc.estimate(model, independent, FULL).remarks
    assert "choices and outcomes alone" in ddc.estimate(model, independent).remarks[0]


def test_mistakes_name_their_remedies(learner):
    model, frame = learner
    with pytest.raises(OptionError, match="function of x alone"):
        ddc.analysis.counterfactual(model, model.defaults, means={"belief": belief})
    halves = ddc.Panel.from_frame(frame.assign(wins=frame["wins"] / 2), state=STATE)
    with pytest.raises(DataError, match=r"wins.*0\.5 is not one of that Markov"):
        ddc.estimate(model, halves)
