"""Ordinary inputs are read as meant, or refused with their cause."""

import random

import numpy as np
import pytest
import torch

import torchddc as ddc
from tests import plain
from tests.plain import close
from torchddc.errors import ModelError
from torchddc.transitions import ByPeriod

F = np.stack([plain.bus_transitions(5, (0.25, 0.5, 0.25))[a] for a in range(2)])
X = np.sin(np.arange(10.0)).reshape(5, 2, 1)


def numbered(transitions=F, **changes):
    own = {"parameters": {"b": 1.0}, "utility": ddc.Linear(X), "discount": 0.9}
    return ddc.Model(transitions=transitions, **own | changes)


def named(move=None, **changes):
    states = ddc.States(initial={"school": [10, 12, 16], "offer": 0}, move=move)
    own = {"utility": lambda p, x: {"work": p["w"] * (x["school"] - 12)}, "horizon": 3}
    return ddc.Model(
        parameters=["w"], choices=["home", "work"], states=states, discount=0.9, **own | changes
    )


def scipy_matrices(kind):
    return lambda f: [getattr(pytest.importorskip("scipy.sparse"), kind)(m) for m in f]


SPARSE = {
    "scipy csr": scipy_matrices("csr_matrix"),
    "scipy dok": scipy_matrices("dok_array"),
    "coo": lambda f: torch.tensor(f).to_sparse(),
    "csc": lambda f: [torch.tensor(m).to_sparse_csc() for m in f],
    "mixed": lambda f: [torch.tensor(f[0]).float().to_sparse(), f[1]],
    "repeats": lambda f: torch.sparse_coo_tensor(
        np.tile(f.nonzero(), 2), np.tile(f[f != 0], 2) / 2, f.shape, check_invariants=True
    ),
}


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("kind", SPARSE)
def test_sparse_matrices_are_the_dense_ones(kind):
    given = SPARSE[kind]
    close(ddc.solve(numbered(given(F)), [1.0]).value, ddc.solve(numbered(), [1.0]).value)
    periods = [F, F[::-1].copy(), F]
    found = numbered(ByPeriod([given(f) for f in periods]), horizon=3)
    close(
        ddc.solve(found, [1.0]).value,
        ddc.solve(numbered(ByPeriod(periods), horizon=3), [1.0]).value,
    )


def test_sparse_batches_periods_gradients_and_files(tmp_path):
    both = torch.tensor(np.stack([F, F[::-1]]))
    for make in (numbered, lambda f: numbered(ByPeriod(f), horizon=2)):
        close(*(ddc.solve(make(f), [1.0]).value for f in (both.to_sparse(), both)))
    leaves = [both[0].to_sparse().requires_grad_(), both[0].clone().requires_grad_()]
    for leaf in leaves:
        ddc.solve(numbered(leaf), [1.0]).value.sum().backward()
    close(leaves[0].grad.to_dense(), leaves[1].grad * (both[0] != 0))
    model = numbered(both[0].to_sparse())
    ddc.estimate(model, ddc.simulate(model, [1.0], agents=50, periods=5)).save(tmp_path / "f.npz")
    loaded = ddc.load(tmp_path / "f.npz").model
    close(ddc.solve(loaded, [1.0]).value, ddc.solve(model, [1.0]).value)


def test_sparse_matrices_are_never_made_dense_and_are_checked():
    states = torch.arange(200_000)
    stay = torch.sparse_coo_tensor(
        states.expand(2, -1), torch.ones(len(states)), check_invariants=True
    )
    model = numbered([stay, stay], utility=ddc.Linear(torch.zeros(len(states), 2, 1)))
    assert model.transitions.weight.shape == (2, len(states), 1)
    f = torch.tensor(F)
    for given, cause in [
        (f[0].to_sparse(), "for each choice"),
        ([f[0].to_sparse(), f[1, :4, :4].to_sparse()], "received the shapes"),
        ((f / 2).to_sparse(), "sum to 0.5"),
    ]:
        with pytest.raises(ModelError, match=cause):
            numbered(given)


def test_a_list_of_initial_states_is_a_mixture():
    model, start = named(), {"school": [16, 10, 16], "offer": 0}
    found = ddc.analysis.counterfactual(model, [0.5], initial=start).baseline.shares.estimate[1]
    close(found, 2 / 3 / (1 + np.exp(-2)) + 1 / 3 / (1 + np.exp(1)))
    for initial, cause in [
        (start | {"schol": 10}, "Did you mean 'school'"),
        ({"school": 10}, "lacks offer"),
        (start | {"offer": [0, 0]}, "lengths"),
        (start | {"school": [10, 11]}, "school=11, offer=0 is none"),
    ]:
        with pytest.raises(ModelError, match=cause):
            ddc.simulate(model, [0.5], agents=5, initial=initial)


def test_functions_that_draw_at_random_are_refused():
    own, dropout = np.random.default_rng(0), torch.nn.Dropout(0.5)
    for make in [
        lambda: named(lambda x, a: {"offer": torch.rand(len(x["offer"])) < 0.3}),
        lambda: named(lambda x, a: {"offer": random.random() < 0.3}, horizon=None),
        lambda: named(lambda x, a: {"offer": own.random(len(x["offer"])) < 0.3}),
        lambda: named(available=lambda x: {"work": np.random.rand() < 0.7}),
        lambda: named(utility=lambda p, x: {"work": p["w"] * own.normal()}),
        lambda: named(utility=lambda p, x: {"work": dropout(x["school"])}),
        lambda: named(terminal=lambda p, x: own.normal()),
        lambda: named(
            types=ddc.Types(
                {"w": (0, 1)}, logits={"z": [0]}, covariates=lambda x: {"z": own.normal()}
            )
        ),
        lambda: numbered(lambda p: own.dirichlet(np.ones(5), (2, 5))),
    ]:
        with pytest.raises(ModelError, match=r"at random.*Markov"):
            make()


def test_draws_from_a_fixed_seed_are_not_random():
    model = named(utility=lambda p, x: {"work": np.random.default_rng(3).normal()}, horizon=1)
    odds = np.exp(np.random.default_rng(3).normal())
    close(ddc.solve(model, [0.0]).ccp[0, 0, 1], odds / (1 + odds))


@pytest.mark.parametrize(
    "make",
    [
        lambda: ddc.Logit(scale={"a": 1.0}),
        lambda: ddc.Logit(scale=[1.0, 2.0]),
        lambda: ddc.Logit(scale=None),
        lambda: ddc.Logit(scale=torch.ones(2)),
        lambda: ddc.Normal(sd={"a": [1.0]}),
        lambda: ddc.Normal(sd={"a": 1}, correlations={("a", "b"): None}),
        lambda: ddc.Normal(sd={"a": 1}, smoothing="tau"),
        lambda: ddc.Normal(sd={"a": 1}, fused="yes"),
    ],
)
def test_shocks_refuse_options_of_the_wrong_type(make):
    with pytest.raises(ModelError, match=r"one number|one scale|True, False"):
        make()
