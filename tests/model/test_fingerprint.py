"""An edit of any argument of a model changes its fingerprint, and nothing else does."""

import inspect
import math

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Normal, Uniform

import torchddc as ddc
from torchddc.errors import FitWarning
from torchddc.model.contents import contents_of
from torchddc.model.fingerprint import differences, fingerprint
from torchddc.numerics.checksum import _leaves, checksum
from torchddc.transitions import Kronecker, Sparse

pytestmark = pytest.mark.filterwarnings("error::torchddc.errors.FitWarning")
RNG = np.random.default_rng(0)
INCOME = np.sort(RNG.normal(size=300))
FEATURES = torch.tensor(RNG.normal(size=(4, 2, 2)))
MOVES = torch.tensor(RNG.dirichlet(np.ones(4), size=(2, 4)))
CHAIN = [[0.8, 0.2], [0.3, 0.7]]
NUDGE = 1e-6 * (1 + RNG.random())


def states(**changes):
    arguments = {
        "initial": {"age": [0, 1], "sick": 0, "price": 0.0, "stock": 0.5},
        "move": lambda x, a: {"age": (a == "keep") + 0 * x["age"], "stock": x["stock"] / 2},
        "markov": {
            "sick": ddc.Markov([0, 1], CHAIN),
            "price": ddc.AR1(persistence=0.5, sd=0.2, points=3),
        },
        "grids": {"stock": [0.0, 1.0]},
        "covariates": {"income": INCOME[::10]},
    }
    return ddc.States(**arguments | changes)


def named(**changes):
    arguments = {
        "parameters": {"a": 0.4, "b": 2.0},
        "choices": ["keep", "sell"],
        "states": ddc.States(
            initial={"age": 0}, move=lambda x, a: {"age": x["age"] + (a == "keep")}
        ),
        "utility": lambda p, x: {"keep": -p["a"] * x["age"], "sell": x.get("income", 0) - p["b"]},
        "discount": 0.9,
        "horizon": 3,
    }
    return ddc.Model(**arguments | changes)


def numbered(**changes):
    arguments = {"parameters": {"a": 0.4, "b": 2.0}, "utility": ddc.Linear(FEATURES)}
    return ddc.Model(**arguments | {"transitions": MOVES, "discount": 0.9} | changes)


def profit(p, x, taken, player, last=None):
    return {"in": p["a"] * x["size"] - sum(taken.values()) + x["last_" + (last or player)]}


def game(**changes):
    arguments = {
        "players": ["i", "j"],
        "choices": ["out", "in"],
        "parameters": {"a": 0.4},
        "markov": {"size": ddc.Markov([1, 2], CHAIN)},
        "utility": profit,
        "discount": 0.9,
    }
    return ddc.Game(**arguments | changes)


def normal(**changes):
    return ddc.Normal(**{"sd": {"keep": 1.0, "sell": 1.0}} | changes)


def with_wages(shocks):
    return named(shocks=shocks, log_wages=lambda p, x: {"sell": p["a"]})


def with_process(process):
    return named(states=ddc.States(initial={"age": 0}, markov={"age": process}), horizon=None)


def three_choices(shocks):
    return named(choices=["keep", "sell", "let"], shocks=shocks)


def made(kind, place, *given, **arguments):
    """A function from changes in the ``arguments`` of a ``kind`` to the model that it is in."""
    return lambda **changes: place(kind(*given, **arguments | changes))


# For each class: how a model is built with it, and for each argument some other values.
EDITS = {
    ddc.Model: (
        numbered,
        {
            "parameters": [{"a": 0.4, "c": 2.0}, {"a": 0.4, "b": 2.0 + NUDGE}],
            "utility": [lambda p: FEATURES @ torch.stack([p["a"].clamp(min=0), p["b"]])],
            "discount": [0.9 + NUDGE, {"0": 0.9, "1": 0.8}],
            "transitions": [MOVES.flip(0), Sparse(torch.arange(4).expand(2, 4, 4), MOVES)],
            "horizon": [3, 4],
            "available": [torch.arange(8).view(4, 2) != 3],
            "choices": [["x", "y"], ["y", "x"]],
            "shocks": [ddc.Probit()],
            "initial": [1, [0.5, 0.5, 0, 0], "stationary"],
            "types": [ddc.Types({"a": (0, 1)}), ddc.RandomCoefficients({"a": 1.0})],
            "ended": [[False, False, False, True]],
            "present_bias": [ddc.PresentBias(0.7)],
        },
        named,
        {
            "states": [states()],
            "terminal": [1.0, lambda p, x: p["a"] * x["age"]],
            "available": [lambda x: {"keep": x["period"] < 2}],
            "ended": [lambda x: x["age"] == 2],
            "outcomes": [
                {"pay": lambda p, x: {"keep": Normal(p["a"], 1.0)}},
                {"pay": lambda p, x: {"sell": Normal(p["a"], 1.0)}},
                {"fee": lambda p, x: {"sell": Normal(p["a"], 1.0)}},
                {"fee": lambda p, x: {"sell": Uniform(p["b"].abs() + 3, p["b"].abs() + 7)}},
                {"fee": lambda p, x: {"sell": Uniform(p["b"].abs() + 2, p["b"].abs() + 8)}},
            ],
        },
        lambda **changes: named(shocks=normal(), **changes),
        {"log_wages": [lambda p, x: {"sell": p["a"]}, lambda p, x: {"keep": p["a"]}]},
    ),
    ddc.States: (
        lambda **changes: named(states=states(**changes), horizon=None),
        {
            "initial": [
                {"age": [1, 0], "sick": 0, "price": 0.0, "stock": 0.5},
                {"age": [0, 1], "sick": 0, "price": NUDGE, "stock": 0.5},
            ],
            "move": [
                lambda x, a: {"age": (a == "sell") + 0 * x["age"], "stock": x["stock"] / 2},
                lambda x, a: {"age": (a == "keep") + 0 * x["age"], "stock": x["stock"] ** 2 / 2},
            ],
            "markov": [{"sick": ddc.Markov([0, 1], CHAIN)}],
            "grids": [{"stock": [0.0, 1.1]}],
            "shares": [[0.4, 0.6]],
            "covariates": [{"income": INCOME[1::10]}, {"income": INCOME[::10][::-1].copy()}],
        },
    ),
    ddc.Game: (
        game,
        {
            "players": [["j", "i"], ["i", "j", "k"]],
            "choices": [["in", "out"]],
            "parameters": [{"a": 0.5}, {"a": 0.4, "b": 1.0}],
            "utility": [lambda *given: profit(*given, last="i")],
            "discount": [0.9 + NUDGE],
            "markov": [
                {"size": ddc.Markov([1, 3], CHAIN)},
                {"size": ddc.Markov([1, 2], CHAIN[::-1])},
            ],
            "shocks": [ddc.Probit(), ddc.Logit(scale=2.0)],
            "equilibrium": [torch.tensor([0.3, 0.7]).expand(2, 8, 2)],
        },
    ),
    ddc.Parameter: (
        made(ddc.Parameter, lambda b: numbered(parameters=["a", b]), name="b"),
        {"name": ["c"], "default": [NUDGE], "bounds": [(-1e3, None), (None, 1e3)]},
    ),
    ddc.Linear: (
        made(ddc.Linear, lambda utility: numbered(utility=utility), features=FEATURES),
        {"features": [FEATURES.flip(0)], "offset": [FEATURES[..., 0]], "parameters": [["b", "a"]]},
    ),
    ddc.Markov: (
        made(ddc.Markov, with_process, values=[0, 1], matrix=CHAIN),
        {"values": [[0, 2]], "matrix": [CHAIN[::-1], lambda p, x, a: [0.5, 0.5]]},
    ),
    ddc.AR1: (
        made(ddc.AR1, with_process, persistence=0.5, sd=0.2),
        {
            "mean": [NUDGE],
            "persistence": [0.6, "a"],
            "sd": [0.3],
            "points": [7, 11],
            "limits": [(-1, 1)],
        },
    ),
    ddc.Types: (
        made(
            ddc.Types,
            lambda types: named(types=types, states=ddc.States(initial={"age": [0, 1]})),
            varying={"a": (0, 1)},
            logits={"c": [0.0]},
            covariates=lambda x: {"c": x["age"]},
        ),
        {
            "varying": [{"a": (0, 2)}, {"b": (0, 1)}],
            "logits": [{"c": [1.0]}, {"constant": [0.0]}],
            "covariates": [lambda x: {"c": 2 * x["age"]}],
            "limit": [5.0],
        },
    ),
    ddc.RandomCoefficients: (
        made(ddc.RandomCoefficients, lambda types: numbered(types=types), sd={"a": 1, "b": 1}),
        {
            "sd": [{"a": 1, "b": 2}, {"a": 1}],
            "lognormal": [["a"], ["b"]],
            "correlated": [True],
            "method": ["sobol"],
            "nodes": [5],
            "seed": [1],
        },
    ),
    ddc.PresentBias: (
        made(ddc.PresentBias, lambda bias: named(present_bias=bias), factor=0.7),
        {"factor": [0.7 + NUDGE, "a"], "sophisticated": [True]},
    ),
    ddc.Logit: (made(ddc.Logit, lambda s: named(shocks=s)), {"scale": [3.0, "b"]}),
    ddc.Probit: (made(ddc.Probit, lambda s: named(shocks=s)), {"scale": [3.0, "b"]}),
    ddc.NestedLogit: (
        made(ddc.NestedLogit, three_choices, nests={"n": ["keep", "sell"]}, scales={"n": 0.5}),
        {"nests": [{"n": ["keep", "let"]}], "scales": [{"n": 0.6}, {"n": "a"}], "scale": [2.0]},
    ),
    ddc.Normal: (
        made(normal, with_wages),
        {
            "sd": [{"keep": 1.0, "sell": 2.0}, {"keep": 2.0, "sell": 1.0}],
            "correlations": [{("keep", "sell"): 0.3}],
            "measurement_error": [{"sell": 0.1}],
            "draws": [100, RNG.normal(size=(3, 10, 2))],
            "likelihood_draws": [100],
            "smoothing": [0.1],
            "sequence": ["random"],
            "seed": [1],
            "interpolation": [50],
            "fused": [True],
        },
    ),
}


def digest(model):
    return fingerprint(model, model.defaults).digest()


def has_undefined_parts(model):
    """Whether a function could not be read, so that an edit of it would pass unseen."""
    parts = contents_of(model, fingerprint(model, model.defaults).probes)
    return any(isinstance(leaf, str) and "not defined" in leaf for leaf in _leaves(parts))


@pytest.mark.parametrize("kind", EDITS, ids=lambda kind: kind.__name__)
def test_an_edit_of_any_argument_changes_the_fingerprint(kind, device):
    builders = EDITS[kind][::2]
    edits = EDITS[kind][1::2]
    assert set().union(*edits) == set(inspect.signature(kind).parameters)
    for build, values in zip(builders, edits, strict=True):
        seen = {digest(build()): "the model itself"}
        assert digest(build().to("cpu")) in seen
        assert not has_undefined_parts(build())
        for name in values:
            for number, value in enumerate(values[name]):
                edit = f"{name}[{number}]"
                assert seen.setdefault(digest(build(**{name: value})), edit) == edit


def with_cut_offs(chances=0.0, outcome=0.0, discount=0.0, utility=0.0, types=0.0, income=INCOME):
    """A model in which each function has its own cut-off on a covariate."""

    def health(p, x, choice):
        sick = (p["a"] * (x["income"] > chances) + x["sick"]).sigmoid()
        return [1 - sick, sick]

    return named(
        states=ddc.States(
            initial={"sick": 0},
            markov={"sick": ddc.Markov([0, 1], health)},
            covariates={"income": income},
        ),
        utility=lambda p, x: {"sell": p["b"] * x["sick"] + (x["income"] > utility)},
        outcomes={"pay": lambda p, x: Normal(p["b"] * (x["income"] > outcome), 1.0)},
        discount=lambda p, x: 0.5 + 0.4 * (x["income"] > discount).double(),
        types=ddc.Types(
            {"b": (1, 2)}, logits={"c": [0.0]}, covariates=lambda x: {"c": x["income"] > types}
        ),
    )


@pytest.mark.parametrize(
    ("argument", "part"),
    [
        ("chances", "transitions"),
        ("outcome", "outcomes"),
        ("discount", "discount factor"),
        ("utility", "utility"),
        ("types", "types"),
    ],
)
def test_an_edit_that_touches_one_row_of_covariates_is_named(argument, part):
    model = with_cut_offs()
    known = fingerprint(model, model.defaults)
    edited = with_cut_offs(**{argument: INCOME[INCOME > 0][0]})
    assert differences(known, edited) == [part]
    assert digest(edited) != known.digest()
    assert differences(known, with_cut_offs(**{argument: 0.5}, income=INCOME[::7])) == [part]


def test_another_sample_of_people_is_no_other_model_but_other_units_are():
    model = with_cut_offs()
    known = fingerprint(model, model.defaults)
    assert not has_undefined_parts(model)
    for income in (INCOME[::7], INCOME[:1], RNG.normal(size=2000)):
        assert differences(known, with_cut_offs(income=income)) == []
    assert differences(known, with_cut_offs(income=1000 * INCOME)) == ["covariates"]


def test_another_start_is_named_with_another_sample_of_people():
    infinite = {"horizon": None, "terminal": None}
    model = with_cut_offs().replace(**infinite)
    known = fingerprint(model, model.defaults)
    settled = with_cut_offs(income=INCOME[::7]).replace(**infinite, initial="stationary")
    assert differences(known, settled) == ["start"]


def test_one_state_among_many_counts_and_rounding_does_not():
    numbers = torch.tensor(RNG.normal(size=200_000) * 10.0 ** RNG.integers(-9, 9, 200_000))
    numbers[123_456] = 1.0
    known = checksum(numbers)
    jittered = checksum(numbers * (1 + 4e-16 * torch.tensor(RNG.normal(size=200_000))))
    assert known.agrees_with(jittered) and known.rounded() == jittered.rounded()
    for value in (1.00001, -1.0, math.nan, math.inf):
        assert not known.agrees_with(checksum(numbers.index_fill(0, torch.tensor(123_456), value)))
    assert not known.agrees_with(checksum(numbers.roll(2**14)))


def test_a_fit_takes_its_model_in_another_form_and_with_other_defaults():
    half = torch.full((2, 2), 0.5)
    model = numbered(transitions=Kronecker([half, half]))
    same = numbered(
        parameters=["a", "b"],
        transitions=torch.full((2, 4, 4), 0.25),
        utility=lambda p: FEATURES @ torch.stack([p["a"], p["b"]]),
    )
    assert differences(fingerprint(model, model.defaults), same) == []


def test_a_saved_fit_knows_its_model(tmp_path):
    def build(older=1, **changes):
        states = ddc.States(
            initial={"age": 0, "sick": 0},
            move=lambda x, a: {"age": (x["age"] + older * (a == "keep")) % 3},
            markov={"sick": ddc.Markov([0, 1], CHAIN)},
            covariates=pd.DataFrame({"income": changes.pop("income", INCOME[::10])}),
        )
        return named(states=states, horizon=None, **changes)

    panel = ddc.simulate(build(), {}, agents=60, periods=10)
    fit = ddc.estimate(build(), panel, ddc.NFXP(transitions="frequencies"))
    fit.save(tmp_path / "fit")
    ddc.load(tmp_path / "fit").save(tmp_path / "again")
    for known in (fit, ddc.load(tmp_path / "again")):
        for same in (build(), fit.model, build(income=INCOME[::50])):
            known.with_model(same)
        with pytest.warns(FitWarning, match="in its shocks\\."):
            known.with_model(build(shocks=ddc.Logit(scale=3.0)))
        with pytest.warns(FitWarning, match="in its move\\."):
            known.with_model(build(older=2))


def test_a_checkpoint_refuses_a_model_that_agrees_only_where_the_search_stands(tmp_path):
    panel = ddc.simulate(numbered(), {}, agents=30, periods=5)
    ddc.estimate(numbered(), panel, checkpoint=tmp_path / "search")
    capped = numbered(utility=lambda p: FEATURES @ torch.stack([p["a"], p["b"].clamp(max=4)]))
    with pytest.raises(ddc.errors.StorageError, match="another model"):
        ddc.estimate(capped, panel, checkpoint=tmp_path / "search")
