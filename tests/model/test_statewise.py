"""A function that reads all states together is given them all, or is reported."""

import warnings

import pytest
import torch
from torch.distributions import Normal

import torchddc as ddc
from torchddc.errors import ModelError
from torchddc.model.compiled.statewise import is_statewise

NORMAL = ddc.Normal(sd={"keep": 0.3, "replace": 1.0}, smoothing=0.2, draws=20, likelihood_draws=20)


def older(x, choice):
    return {"age": (x["age"] + 1).clamp(max=5) * (choice == "keep")}


def machine(initial=(), move=older, markov=(), covariates=None, **changes):
    states = ddc.States(
        initial={"age": 0, **dict(initial)}, move=move, markov=dict(markov), covariates=covariates
    )
    arguments = {
        "parameters": {"wear": 0.3, "cost": -1.0},
        "choices": ["keep", "replace"],
        "utility": lambda p, x: {"keep": -p["wear"] * x["age"], "replace": p["cost"]},
        "discount": 0.9,
        "horizon": 8,
    }
    return ddc.Model(states=states, **arguments | changes)


def centred(x, name="age"):
    return x[name] - x[name].mean()


@pytest.mark.parametrize("part", ["utility", "log_wages", "discount"])
def test_with_normal_shocks_the_mean_is_that_of_all_states(part):
    def build(age):
        functions = {
            "utility": lambda p, x: {"keep": -p["wear"] * age(x), "replace": p["cost"]},
            "log_wages": lambda p, x: {"keep": p["wear"] * age(x)},
            "discount": lambda p, x: 0.7 - 0.1 * age(x),
        }
        return machine(shocks=NORMAL, **{part: functions[part]})

    mean = machine().state_frame()["age"].mean()
    together, fixed = build(centred), build(lambda x: x["age"] - mean)
    panels = [ddc.simulate(own, own.defaults, agents=40) for own in (together, fixed)]
    assert torch.equal(panels[0].choice, panels[1].choice)
    found = []
    for own in (together, fixed):
        value = ddc.log_likelihood(own, theta := own.defaults.requires_grad_(), panels[1])
        found.append([value, *torch.autograd.grad(value, theta), ddc.solve(own, own.defaults).ccp])
    torch.testing.assert_close(*found, equal_nan=True)


def breakdown(p, x, choice):
    return [centred(x).sigmoid(), 1 - centred(x).sigmoid()]


PRICE = {"initial": {"price": 0.0}, "markov": {"price": ddc.AR1(persistence=0.5, sd=0.2, points=7)}}
PEOPLE = {"covariates": {"size": [0.5, 1.5, 4.0]}}
REFUSED = [
    ("chances", {"initial": {"down": 0}, "markov": {"down": ddc.Markov([0, 1], breakdown)}}),
    ("ended", {"ended": lambda x: centred(x) > 2}),
    ("outcome 'bill'", {"outcomes": {"bill": lambda p, x: Normal(centred(x), 1.0)}}),
    ("utility", PRICE | {"utility": lambda p, x: {"keep": p["wear"] * centred(x, "price")}}),
    ("available", PRICE | {"available": lambda x: {"keep": centred(x, "price") < 0.1}}),
    ("utility", PEOPLE | {"utility": lambda p, x: {"keep": p["wear"] * centred(x, "size")}}),
    ("discount", PEOPLE | {"discount": lambda p, x: 0.9 * x["size"] / x["size"].max()}),
]


@pytest.mark.parametrize(("what", "changes"), REFUSED)
def test_a_function_that_cannot_be_given_all_states_is_refused(what, changes):
    with pytest.raises(ModelError, match=f"{what}.* reads several states together"):
        machine(**changes)


def up_to_the_oldest(x, choice):
    return {"age": (x["age"] + 1).minimum(x["age"].max()) * (choice == "keep")}


@pytest.mark.parametrize("horizon", [None, 3])
def test_a_move_that_reads_all_of_a_periods_states_still_works_with_a_warning(horizon):
    every = {"initial": {"age": list(range(6))}, "horizon": horizon}
    with pytest.warns(UserWarning, match="move reads several states"):
        models = [machine(move=up_to_the_oldest, **every), machine(**every)]
    torch.testing.assert_close(*(ddc.solve(own, own.defaults).ccp for own in models))


def test_a_move_whose_states_are_not_closed_is_refused():
    def move(x, choice):
        return {"age": torch.full_like(x["age"], len(x["age"].unique()))}

    with pytest.raises(ModelError, match="which other states"):
        machine(move=move, horizon=None)


def test_centred_covariates_of_types_are_reported():
    types = ddc.Types(
        {"cost": (-1, -2)}, logits={"old": [0.1]}, covariates=lambda x: {"old": centred(x)}
    )
    with pytest.warns(UserWarning, match="types' covariates"):
        machine(initial={"age": [0, 3]}, types=types)


def test_one_period_at_a_time_and_float32_pass():
    weights = torch.linspace(-1, 1, 64).view(8, 8)

    def bill(p, x):
        return Normal((x["age"].float()[:, None].expand(-1, 8) @ weights).tanh().sum(1), 1.0)

    with warnings.catch_warnings(action="error"):
        machine(available=lambda x: {"replace": int(x["period"][0]) > 1}, outcomes={"bill": bill})


@pytest.mark.parametrize("count", [2, 7, 256, 257, 512, 2**20])
def test_a_fast_varying_variable_is_seen_at_any_size(count):
    def last(some):
        assert some.min() >= 0 and some.max() < count
        return (some % 2).double()

    assert is_statewise(last, count, "cpu")
    assert not is_statewise(lambda some: last(some) - last(some).mean(), count, "cpu")


@pytest.mark.parametrize("shocks", [NORMAL, ddc.Logit()])
def test_a_function_may_change_its_own_x_in_place(shocks):
    def build(plus_one):
        normal = shocks is NORMAL
        real = {
            "outcomes": {"bill": lambda p, x: Normal(plus_one(x["age"]), 1.0)},
            **PRICE,
        }
        return machine(
            move=lambda x, a: {"age": plus_one(x["age"]) if a == "keep" else x["age"]},
            available=lambda x: {"replace": plus_one(x["age"]) > 1},
            utility=lambda p, x: {"keep": -p["wear"] * plus_one(x["age"])},
            shocks=shocks,
            horizon=4,
            **({"log_wages": lambda p, x: {"keep": 0.1 * x["age"]}} if normal else real),
        )

    models = build(lambda age: age.add_(1)), build(lambda age: age + 1)
    panels = [ddc.simulate(own, own.defaults, agents=20) for own in models]
    assert panels[0].to_frame().equals(panels[1].to_frame())
    torch.testing.assert_close(*(ddc.log_likelihood(own, {}, panels[1]) for own in models))
