"""Markov variables whose chances are a function."""

import itertools

import numpy as np
import pytest
import torch

import torchddc as ddc
from tests.laws.workers import worker
from tests.plain import close, close_in_units
from torchddc import analysis
from torchddc.errors import ConvergenceWarning, ModelError
from torchddc.model.compiled import sequential_plan


def with_chances(chances, values=(0, 1), **more):
    return ddc.Model(
        parameters={"a": 0.3, "b": 0.0},
        choices=["stay", "go"],
        states=ddc.States(
            initial={"age": 0, "z": 0},
            move=lambda x, choice: {"age": (x["age"] + 1).clamp(max=3) * (choice == "stay")},
            markov={"z": ddc.Markov(values, chances)},
        ),
        utility=lambda p, x: {"go": p["a"] * x["z"] - 0.2 * x["age"]},
        discount=0.9,
        **more,
    )


@pytest.mark.parametrize("horizon", [None, 3])
@pytest.mark.parametrize("few", [0, 10**5])
@pytest.mark.parametrize("seed", range(3))
def test_random_tables_equal_their_product_written_out(horizon, few, seed, monkeypatch):
    """Each variable reads its own random set of the others, and that differs by choice."""
    monkeypatch.setattr(sequential_plan, "FEW", few)
    random, sizes, names = np.random.default_rng(seed), (5, 2, 4), "uvw"
    tables = {}
    for (name, size), choice in itertools.product(zip(names, sizes, strict=True), "ab"):
        shape = [n if random.random() < 0.6 else 1 for n in sizes]
        table = random.random((*shape, size)) * (random.random((*shape, size)) < 0.7)
        table[..., random.integers(size)] += 0.1
        tables[name, choice] = torch.tensor(table / table.sum(-1, keepdims=True))

    def chances(name):
        def function(p, x, choice):
            table = tables[name, choice]
            return table[
                tuple(x[n].long() if k > 1 else 0 for n, k in zip(names, table.shape, strict=False))
            ]

        return function

    grid = torch.cartesian_prod(*map(torch.arange, sizes)).T
    shared = {"parameters": {"k": 0.4}, "choices": ["a", "b"], "discount": 0.9, "horizon": horizon}
    named = ddc.Model(
        states=ddc.States(
            initial=dict(zip(names, grid, strict=True)),
            markov={n: ddc.Markov(range(k), chances(n)) for n, k in zip(names, sizes, strict=True)},
        ),
        utility=lambda p, x: {"a": p["k"] * (x["u"] - x["w"]), "b": x["v"]},
        **shared,
    )
    parts = [[tables[n, c].expand(*sizes, -1).flatten(0, 2) for n in names] for c in "ab"]
    dense = torch.stack([torch.einsum("si,sj,sk->sijk", *own).flatten(1) for own in parts])
    numbered = ddc.Model(
        transitions=dense,
        initial=torch.full((40,), 1 / 40, dtype=torch.float64),
        utility=lambda p: {"a": p["k"] * (grid[0] - grid[2]), "b": grid[1]},
        **shared,
    )
    panels = [ddc.simulate(m, m.defaults, agents=200, periods=3) for m in (named, numbered)]
    close(panels[0].state, panels[1].state)
    fits = [ddc.estimate(m, panel) for m, panel in zip((named, numbered), panels, strict=True)]
    close(fits[0].params, fits[1].params)
    close(fits[0].covariance, fits[1].covariance)
    pairs = zip((named, numbered), panels, strict=True)
    close(*(ddc.log_likelihood(m, [0.2], panel, likelihood="full") for m, panel in pairs))


def test_independent_variables_are_not_multiplied_out():
    """Their product would have 2.6 billion entries for each choice."""
    chain, names = ddc.tauchen(15, 0.5, 1.0), "abcd"
    model = ddc.Model(
        parameters={"k": 0.2},
        choices=["no", "yes"],
        states=ddc.States(initial=dict.fromkeys(names, 0.0), markov=dict.fromkeys(names, chain)),
        utility=lambda p, x: {"yes": p["k"] * sum(x[name] for name in names)},
        discount=0.9,
        horizon=2,
    )
    total = sum(torch.meshgrid(*[chain.values] * 4, indexing="ij"))
    last = np.euler_gamma + torch.nn.functional.softplus(0.2 * total)
    expected = torch.einsum("ijkl,i,j,k,l", last, *[chain.matrix[7]] * 4)
    first = ddc.solve(model, model.defaults).to_frame()["value"][0]
    close(first, np.euler_gamma + np.log(2) + 0.9 * expected)


def test_only_states_that_some_parameters_reach_are_there():
    model = with_chances(lambda p, x, a: [0.5 - p["b"], 0.5, p["b"], 0.0], range(4))
    assert set(model.state_frame()["z"]) == {0, 1, 2}
    panel = ddc.simulate(model, {"b": 0.2}, agents=500, periods=10)
    fit = ddc.estimate(model, panel, ddc.NFXP(likelihood="full"), start={"b": 0.1})
    close_in_units(fit.params, [0.3, 0.2], fit.std_errors, 4)


@pytest.mark.parametrize(
    ("chances", "message"),
    [
        (
            lambda p, x, a: [0.5, 0.5 + 0.1 * (x["age"] == 2) * (a == "go")],
            "'z' after go in the state age=2",
        ),
        (lambda p, x, a: [1 + p["a"], -p["a"]], "must be probabilities"),
        (lambda p, x, a: torch.eye(3), "states in x, n"),
        (lambda p, x, a: torch.rand(2).softmax(0), "at random"),
        (lambda p, x, a: [float(p["a"]), 1 - float(p["a"])], "batched"),
        (lambda p, x: [0.5, 0.5], "positional argument"),
    ],
)
def test_bad_chances_are_named(chances, message):
    with pytest.raises(ModelError, match=message):
        with_chances(chances)


@pytest.mark.parametrize("shocks", [ddc.Logit(), ddc.Normal(sd={"stay": 1.0, "go": 1.0})])
def test_parameters_that_give_no_probabilities_give_no_solution(shocks):
    model = with_chances(lambda p, x, a: [1 - p["a"], p["a"]], shocks=shocks, horizon=3)
    with pytest.warns(ConvergenceWarning):
        assert ddc.solve(model, {"a": [0.5, 1.5]}).converged.tolist() == [True, False]


def test_what_the_moves_must_tell():
    model = worker()
    panel = ddc.simulate(model, model.defaults, agents=2000, periods=6)
    assert "fall, toil: estimated from the choices alone" in " ".join(
        ddc.estimate(model, panel).remarks
    )
    with pytest.raises(ModelError, match="transitions='parameters'"):
        ddc.estimate(model, panel, ddc.NFXP(transitions="frequencies"))
    with pytest.raises(ModelError, match="nothing to estimate"):
        ddc.estimate(
            model, panel, ddc.NFXP(transitions="parameters"), fixed=["pay", "rest", "pain"]
        )
    mixed = worker(types=ddc.Types({"fall": (-3.0, 1.0)}))
    for estimator in (ddc.NFXP(), ddc.NFXP(transitions="parameters")):
        with pytest.raises(ModelError, match="likelihood='full'"):
            ddc.estimate(mixed, panel, estimator)
    panel = ddc.simulate(mixed, mixed.defaults, agents=2000, periods=12)
    second = analysis.posterior_types(mixed, mixed.defaults, panel)[:, 1]
    truth = panel.outcomes["type"][::12]
    assert ((second > 0.5) == truth).double().mean() > 0.95
    close_in_units((truth - second).mean(), 0, (truth - second).std() / 2000**0.5, 4)
