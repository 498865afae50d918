"""A function's features are found exactly if it is linear, and never if it is not."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchddc as ddc
from torchddc.model.compiled import linear_terms
from torchddc.model.compiled.tracing import unchanging
from torchddc.numerics.compiled import torch_only
from torchddc.solution.closed_form import engine

S, NAMES = 12, [f"b{k}" for k in range(10)]
X = torch.from_numpy(np.random.default_rng(0).normal(size=(S, 2, 10)))
MILES = torch.arange(S)


def vector(p):
    return torch.stack([p[name] for name in NAMES])


def filled(p):
    u = torch.zeros(S, 2)
    u[:, 0] = -p["b0"] * MILES / 3
    u[3:, 1] += p["b1"] - 2
    return u


def through_a_view(p):
    u = torch.zeros(S, 2)
    one = u[5]
    one += p["b0"]
    return u


def reused(p):
    buffer = MILES.double()
    first = p["b0"] * buffer
    return {"keep": first, "replace": p["b1"] * buffer.mul_(2)}


def edited_in_one_state(p):
    buffer = MILES.double()
    first = p["b0"] * buffer
    buffer[-1] = 0
    return {"keep": first, "replace": p["b1"] * buffer}


def catching(p):
    try:
        last = p["b0"].exp()
    except Exception:
        last = p["b0"]
    return {"keep": last * (MILES == S - 1), "replace": p["b1"]}


LINEAR = {
    "product": lambda p: X @ vector(p),
    "float32": lambda p: (X.float() * vector(p)).sum(-1),
    "einsum": lambda p: torch.einsum("sak,k->sa", X, vector(p)),
    "sum": lambda p: sum(p[name] * X[..., k] for k, name in enumerate(NAMES)),
    "effects": lambda p: {"keep": vector(p)[MILES % 10], "replace": 1 - p["b0"]},
    "where": lambda p: {"keep": torch.where(MILES > 4, p["b0"] * MILES.log(), 0.5 - p["b1"])},
    "cat": lambda p: torch.cat([X[:, :1, 0], p["b2"].expand(S, 1) / 2], dim=1),
    "axis": lambda p: torch.stack([p["b0"] * MILES, p["b1"].expand(S)], axis=1),
    "filled": filled,
}
OTHER = {
    "square": lambda p: {"keep": p["b0"] * p["b0"] * MILES},
    "far kink": lambda p: {"keep": p["b0"].clamp(max=1e6) * MILES},
    "condition": lambda p: {"keep": torch.where(p["b0"] > -50, p["b0"], 0.0) * MILES},
    "ratio": lambda p: {"keep": MILES / (2 + p["b0"])},
    "detached": lambda p: {"keep": p["b0"].detach() * MILES},
    "view": through_a_view,
    "reused": reused,
    "edited in one state": edited_in_one_state,
    "catching": catching,
}


def numbered(utility):
    moves = ddc.transitions.Increments([0.5, 0.5], torch.stack([MILES, 0 * MILES]))
    return ddc.Model(
        parameters=NAMES,
        choices=["keep", "replace"],
        utility=utility,
        transitions=moves,
        discount=0.9,
    )


@pytest.mark.parametrize("name", [*LINEAR, *OTHER])
def test_features_are_found_only_for_a_linear_function(name):
    spec = numbered((LINEAR | OTHER)[name])._spec
    theta = torch.from_numpy(100 * np.random.default_rng(1).normal(size=(1, 10))).to(spec.device)
    wanted = spec.payoffs.utility(theta)
    assert spec.payoffs.features is None
    with unchanging():
        assert (spec.payoffs.features is not None) == (name in LINEAR)
        torch.testing.assert_close(spec.payoffs.utility(theta), wanted, rtol=1e-12, atol=1e-12)


def either(p, x):
    """Among booleans, + is a logical or."""
    return {"keep": -p["wear"] * x["age"], "replace": p["cost"] * ((x["a"] > 0) + (x["b"] > 0))}


def aliased(p, x):
    keep = replace = p["cost"] + 0 * x["age"]
    keep += p["wear"] * x["a"]  # this changes both
    return {"keep": keep - p["wear"] * x["age"], "replace": 2 * replace}


def ageing(utility, horizon=None, covariates=None):
    return ddc.Model(
        parameters={"wear": 0.3, "cost": -1.0},
        choices=["keep", "replace"],
        states=ddc.States(
            initial={"age": 0},
            move=lambda x, a: {"age": (x["age"] + 1).clamp(max=5) * (a == "keep")},
            covariates=covariates,
        ),
        utility=utility,
        discount=0.9,
        horizon=horizon,
    )


@pytest.mark.parametrize("utility", [either, aliased])
def test_terms_are_checked_beyond_the_first_persons_covariates(utility):
    people = pd.DataFrame({"a": [0.0, 0, 1, 1] * 25, "b": [0.0, 1, 0, 1] * 25})
    model = ageing(utility, covariates=people)
    panel = ddc.simulate(model, model.defaults, initial=people, periods=8)
    fit = ddc.estimate(model, panel)
    with torch_only():
        wanted = ddc.log_likelihood(model, fit.params, panel)
    torch.testing.assert_close(fit.log_likelihood, wanted, rtol=1e-11, atol=0)


@pytest.mark.parametrize("part", ["utility", "discount"])
def test_a_function_of_all_states_together_is_not_called_on_some(part, monkeypatch):
    def scaled(x):
        return x["age"] / x["age"].max().clamp(min=1)

    model = ageing(lambda p, x: {"keep": -p["wear"] * x["age"], "replace": p["cost"]}, 12)
    changes = {
        "utility": lambda p, x: {"keep": -9 * p["wear"] * scaled(x), "replace": p["cost"]},
        "discount": lambda p, x: 1 - scaled(x),
    }
    model = model.replace(**{part: changes[part]})
    wanted = ddc.simulate(model, model.defaults, agents=300).choice
    monkeypatch.setattr(engine, "LARGEST_TABLE", 0)
    assert torch.equal(ddc.simulate(model, model.defaults, agents=300).choice, wanted)
    if part == "utility":
        monkeypatch.setattr(linear_terms, "BLOCK", 12)
        assert linear_terms.linear_terms(model._spec) is None


def test_each_fit_reads_the_function_anew():
    unit = torch.ones((), dtype=torch.float64)
    model = numbered(lambda p: {"keep": -p["b0"] * MILES * unit, "replace": -p["b1"]})
    panel = ddc.simulate(model, [0.3, 2] + [0] * 8, agents=100, periods=20)
    before = ddc.estimate(model, panel, fixed=NAMES[2:]).params
    unit *= 2
    after = ddc.estimate(model, panel, fixed=NAMES[2:]).params
    assert float(before[0] / after[0]) == pytest.approx(2, rel=1e-6)


@pytest.mark.real_device
def test_coded_terms_give_the_payoffs(monkeypatch):
    monkeypatch.setattr(linear_terms, "BLOCK", 1000)
    model = ddc.models.keane_wolpin_97("extended", horizon=6)
    wavy = model.replace(
        utility=lambda p, x: {
            "home": p["home_constant"] * sum(own * 0.9**i for i, own in enumerate(x.values())),
            "school": p["school_constant"] * (20 - x["schooling"]).log() + 3,
        }
    )
    for spec in (model._spec, wavy._spec):
        terms, theta = linear_terms.linear_terms(spec), spec.probes[0]
        features = [
            terms.raw[-1 - c] if c < 0 else table[terms.codes[c]]
            for c, table in zip(terms.column, terms.tables, strict=True)
        ]
        parts = np.append(theta, 1)[terms.parameter, None] * features
        found = [parts[a:b].sum(0) for a, b in zip(terms.starts, terms.starts[1:], strict=False)]
        wanted = spec.payoffs.at(theta[None], slice(None))[0]
        np.testing.assert_allclose(found, wanted, rtol=1e-12, atol=1e-9)
        assert len(terms.codes) < len(terms.column)
    assert len(terms.raw) == 1
