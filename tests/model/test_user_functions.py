"""Mistakes in users' functions are named, and edits in place do no harm."""

import enum
import math
import signal
import warnings

import pytest
import torch
from torch.distributions import Normal

import torchddc as ddc
from torchddc.errors import ModelError


def aging(x, a):
    return {"age": (x["age"] + 1).clamp(max=5) * (a == "keep")}


def machine(move=aging, **changes):
    arguments = {
        "parameters": {"wear": 0.3, "cost": 2.0},
        "choices": ["keep", "replace"],
        "states": ddc.States(initial={"age": 0}, move=move),
        "utility": lambda p, x: {"keep": -p["wear"] * x["age"], "replace": -p["cost"]},
        "discount": 0.9,
    }
    return ddc.Model(**arguments | changes)


def with_chances(function):
    return ddc.States(initial={"age": 0}, markov={"age": ddc.Markov([0, 1], function)})


def game(utility, **changes):
    arguments = {"players": ["big", "small"], "choices": ["out", "in"], "parameters": ["gain"]}
    return ddc.Game(**arguments | changes, utility=utility, discount=0.9)


SD = {"keep": 1.0, "replace": 1.0}
PLACES = {
    "utility": lambda f: machine(utility=f),
    "move": lambda f: machine(move=f),
    "available": lambda f: machine(available=f),
    "ended": lambda f: machine(ended=f),
    "discount": lambda f: machine(discount=f),
    "terminal": lambda f: machine(terminal=f, horizon=2),
    "log_wages": lambda f: machine(log_wages=f, horizon=2, shocks=ddc.Normal(sd=SD)),
    "The outcome 'bill'": lambda f: machine(outcomes={"bill": f}),
    "The Markov function of 'age'": lambda f: machine(states=with_chances(f)),
    "The types' covariates": lambda f: machine(
        types=ddc.Types({"cost": (1, 2)}, logits={"old": [0]}, covariates=f)
    ),
    "transitions": lambda f: machine(states=None, transitions=f, utility=lambda p: {}),
}


@pytest.mark.parametrize("name", PLACES)
def test_a_failure_names_its_function_and_keeps_its_cause(name):
    with pytest.raises(ModelError, match=f"^{name} failed in line .* KeyError") as caught:
        PLACES[name](lambda *arguments: {}["missing"])
    assert isinstance(caught.value.__cause__, KeyError)
    with pytest.raises(ModelError, match=rf"^{name} takes \([px]"):
        PLACES[name](lambda a, b, c, d: 0)


def test_failures_in_games_and_analysis_name_their_function():
    def broken(*arguments):
        return 1 / 0

    model = machine()
    fit = ddc.estimate(model, ddc.simulate(model, model.defaults, agents=50, periods=8))
    counterfactual = ddc.analysis.counterfactual
    for name, call in {
        "utility": lambda: game(broken),
        "The function of p": lambda: ddc.analysis.delta_method(fit, broken),
        "restrictions": lambda: ddc.analysis.wald_test(fit, broken),
        r"means\['m'\]": lambda: counterfactual(model, model.defaults, means={"m": broken}),
    }.items():
        with pytest.raises(ModelError, match=f"^{name} failed .* ZeroDivisionError"):
            call()


def test_the_advice_on_a_math_function_works():
    with pytest.raises(ModelError, match=r"x\[name\].log\(\) for math.log"):
        machine(utility=lambda p, x: {"keep": math.log(1 + x["age"])})
    machine(utility=lambda p, x: {"keep": (1 + x["age"]).log()})


class Enough(ValueError):
    pass


@pytest.mark.parametrize("kind", [Enough, KeyboardInterrupt, MemoryError, TimeoutError])
def test_errors_that_are_meant_for_the_caller_pass(kind):
    def utility(p, x):
        raise kind

    with pytest.raises(kind):
        machine(utility=utility)


def test_an_error_from_a_signal_handler_passes():
    def handler(number, frame):
        raise RuntimeError("out of time")

    previous = signal.signal(signal.SIGINT, handler)
    try:
        with pytest.raises(RuntimeError, match=r"^out of time"):
            machine(utility=lambda p, x: signal.raise_signal(signal.SIGINT))
    finally:
        signal.signal(signal.SIGINT, previous)


def editing(p, x):
    age, wear = x["age"], p["wear"]
    wear *= 2
    keep = (-wear * age).exp()
    keep -= 1
    age.clamp_(max=2)
    return {"keep": keep, "replace": 0.1 * age - p["cost"]}


def without_edits(p, x):
    keep = (-2 * p["wear"] * x["age"]).exp() - 1
    return {"keep": keep, "replace": 0.1 * x["age"].clamp(max=2) - p["cost"]}


def test_edits_in_place_change_neither_parameters_nor_derivatives():
    model, plain = machine(utility=editing), machine(utility=without_edits)
    theta = model.defaults
    assert torch.allclose(ddc.solve(model, theta).ccp, ddc.solve(plain, theta).ccp)
    assert theta.tolist() == [0.3, 2.0]
    panel = ddc.simulate(plain, theta, agents=300, periods=8, replications=2)
    for sample in (panel, panel[0]):
        fit, right = ddc.estimate(model, sample), ddc.estimate(plain, sample)
        assert torch.allclose(fit.params, right.params)
        assert torch.allclose(fit.std_errors, right.std_errors)


def test_an_assignment_to_p_is_refused():
    def utility(p, x):
        p["wear"] *= 2

    with pytest.raises(ModelError, match="assigns to the parameter 'wear'"):
        machine(utility=utility)


def moving_if(condition):
    return machine(move=lambda x, a: {"age": (x["age"] + 1).clamp(max=5) * condition(a)})


KEPT = {"Keep": 1}


@pytest.mark.parametrize(
    "condition", [lambda a: a == "Keep", lambda a: a != "replace ", lambda a: a == 0]
)
def test_a_comparison_that_cannot_be_right_is_refused(condition):
    with pytest.raises(ModelError, match="move compares the choice with"):
        moving_if(condition)


@pytest.mark.parametrize(
    "condition",
    [
        lambda a: a == "kept",
        lambda a: a not in ("replace", "scrap"),
        lambda a: a in {"keep", "replase"},
        lambda a: KEPT.get(a, 0),
    ],
)
def test_a_comparison_with_an_unknown_choice_is_reported(condition):
    with pytest.warns(UserWarning, match="move compares the choice with"):
        moving_if(condition)


def test_right_comparisons_are_not_reported():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        moving_if(lambda a: a in {"keep"} and a != "replace" and {"keep": 1}[a])
        game(lambda p, x, taken, player: taken[player] * x["last_" + player] * (player == "big"))


def test_misspelt_names_in_chances_and_games_are_reported():
    with pytest.raises(ModelError, match=r"of 'age' compares the choice .* mean 'keep'"):
        machine(states=with_chances(lambda p, x, a: [0.5, 0.5] if a == "Keep" else [1.0, 0.0]))
    with pytest.warns(UserWarning, match="utility compares the player with 'Big'"):
        game(lambda p, x, taken, player: p["gain"] * taken[player] * (player == "Big"))


def test_numbers_as_availability_are_reported():
    with pytest.warns(UserWarning, match="available gives 'replace' the number -2"):
        machine(available=lambda x: {"replace": x["age"] - 2})
    with pytest.raises(ModelError, match="NaN for 'replace'"):
        machine(available=lambda x: {"replace": x["age"] / x["age"]})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        machine(available=lambda x: {"replace": x["age"].clamp(max=1)})


def test_choices_that_are_no_list():
    with pytest.raises(ModelError, match="name each combination"):
        machine(choices={"keep": [0, 1], "replace": [0, 1]})
    with pytest.raises(ModelError, match="name each combination"):
        game(lambda p, x, taken, player: 0, choices={"enter": (0, 1), "invest": (0, 1)})
    with pytest.warns(UserWarning, match="gives 'keep' the number 1"):
        machine(choices={"keep": 1, "replace": 0})
    with pytest.warns(UserWarning, match="is a set"):
        machine(choices={"keep", "replace"})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        machine(choices={"keep": 0, "replace": 1})


def test_a_function_as_initial_is_refused_by_name():
    with pytest.raises(ModelError, match="initial takes no function"):
        machine(initial=lambda p: 0)
    with pytest.raises(ModelError, match="initial"):
        ddc.States(initial=lambda p: 0)


def test_outcomes_may_edit_their_states():
    def bill(p, x):
        age = x["age"]
        mean = p["wear"] * age
        age += 1
        return Normal(mean, 1.0)

    model = machine(outcomes={"bill": bill})
    plain = machine(outcomes={"bill": lambda p, x: Normal(p["wear"] * x["age"], 1.0)})
    panel = ddc.simulate(plain, plain.defaults, agents=100, periods=6)
    assert torch.allclose(ddc.estimate(model, panel).params, ddc.estimate(plain, panel).params)


def test_a_negated_comparison_is_refused_unless_it_gives_the_same():
    with pytest.raises(ModelError, match="move applies ~"):
        moving_if(lambda a: -~(a == "replace"))
    masked = machine(
        move=lambda x, a: {"age": (x["age"] + 1) * (~(a == "replace") & (x["age"] < 5))}
    )
    assert masked.state_frame().age.tolist() == [0, 1, 2, 3, 4, 5]


def test_a_variable_is_never_found_in_a_collection():
    with pytest.raises(ModelError, match=r"compares a variable with \[1, 2\]"):
        machine(utility=lambda p, x: {"keep": p["wear"] * (x["age"] == [1, 2])})
    with pytest.warns(UserWarning, match="looks up a variable in a set"):
        machine(utility=lambda p, x: {"keep": p["wear"] * (x["age"] in {1, 2})})
    with pytest.warns(UserWarning, match=r"get\('Age'\) finds nothing"):
        machine(utility=lambda p, x: {"keep": p["wear"] * x.get("Age", 0)})


def test_a_choice_may_be_compared_with_a_member_of_an_enum():
    choices = enum.Enum("Choices", {"KEEP": "keep", "REPLACE": "replace"}, type=str)

    def move(x, a):
        return {"age": (x["age"] + 1).clamp(max=5) * (a == choices.KEEP)}

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = machine(move)
    assert model.state_frame().equals(machine().state_frame())
