"""The compiled draws, walk and counts against NumPy and torch."""

import dataclasses

import numpy as np
import pytest
import torch

import torchddc as ddc
from torchddc.data import counting, walk
from torchddc.data.encoding import encode
from torchddc.estimation.first_stage.transitions import estimate_transitions
from torchddc.numerics import compiled, pcg64
from torchddc.numerics.draws import SIMULATION, generator
from torchddc.solution.closed_form import engine

CHOICES = ["a", "b", "c"]


@pytest.fixture(autouse=True)
def in_small_pieces(monkeypatch):
    """Two threads share even the smallest job."""
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(counting, "GRAIN", 50)
    monkeypatch.setattr(walk, "BLOCK", 400)


def numbered(transitions, **more):
    source = np.random.default_rng(1)

    def table(*shape):
        chances = torch.tensor(source.dirichlet(np.ones(shape[-1]), shape[:-1]))
        chances = chances * (chances > 0.1 * chances.amax(-1, keepdim=True))
        return chances / chances.sum(-1, keepdim=True)

    def listed():
        return ddc.transitions.Sparse(
            torch.tensor(source.random((3, 9, 9)).argsort()[..., :3]), table(3, 9, 3)
        )

    moves = {
        "dense": lambda: table(3, 9, 9),
        "batch": lambda: table(2, 3, 9, 9),
        "listed": listed,
        "dated": lambda: ddc.transitions.ByPeriod([listed(), table(3, 9, 9)] * 3),
    }[transitions]()
    features = torch.tensor(source.normal(size=(9, 3, 2)))
    return ddc.Model(
        parameters={"x": 1.0, "y": -0.5},
        choices=CHOICES,
        utility=ddc.Linear(features),
        transitions=moves,
        **{"discount": 0.9, "initial": torch.full((9,), 1 / 9, dtype=torch.float64)} | more,
    )


def named(**more):
    return ddc.Model(
        parameters={"x": 1.0, "y": -0.5},
        choices=CHOICES,
        states=ddc.States(
            initial={"n": 0, "z": [0, 1]},
            move=lambda x, a: {"n": x["n"] + (a == "b")},
            markov={"z": ddc.Markov([0, 1], [[0.7, 0.3], [0.4, 0.6]])},
        ),
        utility=lambda p, x: {"b": p["x"] * x["z"] + p["y"] * x["n"], "c": p["y"] * x["period"]},
        **{"discount": 0.9, "horizon": 6} | more,
    )


TYPES = ddc.Types({"x": (-1.0, 2.0)})
FINITE = {
    "plain": lambda: numbered("dense", horizon=6),
    "dated": lambda: numbered("dated", horizon=6, types=TYPES),
    "batch": lambda: numbered("batch", horizon=6, types=TYPES),
    "named": lambda: named(available=lambda x: {"c": x["z"] == 1}, shocks=ddc.Logit(0.5)),
    "ending": lambda: named(ended=lambda x: x["n"] == 2, terminal=lambda p, x: p["x"] * x["n"]),
    "naive": lambda: named(present_bias=ddc.PresentBias(0.5), terminal=lambda p, x: x["n"]),
    "sophisticated": lambda: named(
        present_bias=ddc.PresentBias(0.5, sophisticated=True),
        terminal=lambda p, x: x["n"],
        shocks=ddc.Logit(2.0),
    ),
    "nested": lambda: named(
        shocks=ddc.NestedLogit({"n": ["a", "b"]}, scales={"n": 0.5}),
        discount=lambda p, x: 0.5 + 0.4 * x["z"],
    ),
    "own coefficients": lambda: named(types=ddc.RandomCoefficients({"x": 0.5}, nodes=3)),
}
MODELS = FINITE | {
    "dense": lambda: numbered("dense"),
    "listed": lambda: numbered("listed", types=TYPES, initial="stationary"),
    "increments": lambda: ddc.models.bus_engine(
        states=8, replacement_cost=1.0, free_increments=True, types={"RC": (1, 3)}
    ),
}


def sample(model):
    theta = model.defaults.repeat(2, 1)
    theta[1, 1] *= 1e4  # most choices are then certain
    panels = [
        ddc.simulate(model, theta, agents=27, periods=6, replications=numbers, seed=3)
        for numbers in (range(2, 8), 1)
    ]
    return torch.cat([torch.stack([p.state, p.choice, *p.outcomes.values()]) for p in panels], 2)


@pytest.mark.parametrize("name", MODELS)
def test_the_walk_gives_the_samples_of_torch(name):
    model = MODELS[name]()
    with compiled.torch_only():
        expected = sample(model)
    assert torch.equal(sample(model), expected)


@pytest.mark.parametrize("name", FINITE)
def test_values_alone_give_the_samples_of_the_whole_table(name, monkeypatch):
    model = FINITE[name]()
    expected = sample(model)
    monkeypatch.setattr(engine, "LARGEST_TABLE", 0)
    assert torch.equal(sample(model), expected)


@pytest.mark.parametrize("largest", [0, engine.LARGEST_TABLE])
def test_an_undefined_member_is_refused(largest, monkeypatch):
    monkeypatch.setattr(engine, "LARGEST_TABLE", largest)
    with pytest.raises(ddc.errors.ModelError, match="cannot be solved for 1 of 2"):
        ddc.simulate(named(), [[1.0, 1.0], [torch.nan, 1.0]], agents=3)


@pytest.mark.parametrize("seed", [0, 2**70])
def test_the_draws_are_numpys(seed):
    numbers = range(2**32 - 9, 2**32 - 2 + 4 * (seed > 0))
    streams = pcg64.CompiledUniforms(seed, SIMULATION, numbers)
    found = torch.cat([streams.rows(3, 11), streams.rows(40, 11)])
    expected = [generator(seed, SIMULATION, n).random((43, 11)) for n in numbers]
    assert np.array_equal(found.numpy(), np.stack(expected, 1))


@pytest.mark.parametrize("horizon", [None, 12])
@pytest.mark.parametrize("weights", [None, "each", "shared records"])
def test_counts_and_increments_are_those_of_torch(horizon, weights):
    true = ddc.models.bus_engine(states=9, replacement_cost=2.0).replace(horizon=horizon)
    model = ddc.models.bus_engine(states=9, increments=(0.5, 0.5)).replace(horizon=horizon)
    panel = ddc.simulate(true, true.defaults, agents=20, periods=12, replications=5)
    records = encode(model._spec, panel)
    if weights:
        weight = torch.tensor(np.random.default_rng(0).poisson(2, (5, 240)) / 3).to(model.device)
        records = dataclasses.replace(records, weight=weight, present=weight > 0)
    if weights == "shared records":
        records = dataclasses.replace(records, cell=records.cell[:1], choice=records.choice[:1])

    def counted():
        own = dataclasses.replace(records)
        stage = estimate_transitions(model._spec, own, "increments")
        return (
            own.counts,
            stage.by_choice,
            stage.transitions.probabilities,
            own.tally(own.choice, 3),
        )

    with compiled.torch_only():
        expected = counted()
    assert expected[2].shape[1] > 2
    torch.testing.assert_close(counted(), expected, rtol=1e-13, atol=1e-15)


def test_a_falling_state_is_refused():
    panel = ddc.Panel.from_tensors([[0, 2, 1]], [[0, 0, 0]])
    with pytest.raises(ddc.errors.DataError, match="lies below"):
        ddc.estimate(ddc.models.bus_engine(states=9), panel, ddc.NFXP(transitions="increments"))


def test_records_are_counted_within_a_transform():
    model = numbered("dense")
    panel = ddc.simulate(model, model.defaults, agents=5, periods=4)
    encode(model._spec, panel)
    found = torch.func.grad(lambda theta: ddc.log_likelihood(model, theta, panel))(model.defaults)
    torch.testing.assert_close(found, ddc.analysis.scores(model, model.defaults, panel).sum(0))
