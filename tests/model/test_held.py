"""A tensor that requires grad is followed, and every other array is copied."""

import copy
import pickle

import numpy as np
import pytest
import torch

import torchddc as ddc
from tests.plain import close
from torchddc import transitions as T
from torchddc.errors import ModelError
from torchddc.numerics.held import hold
from torchddc.solution.simulated import engine as solving

S = 3
X = torch.arange(6.0).reshape(S, 2, 1).sin().double()
F = torch.tensor([[[0.5, 0.25, 0.25], [0, 0.5, 0.5], [0.25, 0, 0.75]], [[0.75, 0.25, 0]] * 3])
ORIGIN = torch.tensor([[0, 1, 2], [0, 0, 0]])
INDEX = torch.arange(S).expand(2, S, S)
SHARES = torch.tensor([0.5, 0.375, 0.125])


def numbered(**changes):
    own = {"parameters": {"b": 1.0}, "utility": ddc.Linear(X), "transitions": F, "discount": 0.9}
    return ddc.Model(**own | changes)


def named(matrix=F[0], shares=None, **changes):
    states = ddc.States(
        initial={"stock": 0, "price": [0, 1, 2]},
        move=lambda x, a: {"stock": (x["stock"] + 2 * (a == "buy") - 1).clamp(0, 2)},
        markov={"price": ddc.Markov([0, 1, 2], matrix)},
        shares=shares,
    )
    own = {
        "utility": lambda p, x: {"wait": -1.0 * (x["stock"] == 0), "buy": -p["b"] * x["price"]},
        "discount": 0.9,
    }
    return ddc.Model(parameters={"b": 1.0}, choices=["wait", "buy"], states=states, **own | changes)


def normal(**changes):
    options = {"sd": {"wait": 1.0, "buy": 0.5}, "draws": 40, "smoothing": 0.2}
    return ddc.Normal(**options | changes)


def other(tensor):
    """Other numbers that are as valid."""
    return tensor.flip(-1) if tensor.ndim else tensor / 2


HALF = torch.tensor(0.5)
PLACES = {
    "features": (
        X.float().expand(2, S, 2, 1).clone(),
        lambda t: numbered(utility=ddc.Linear(t), horizon=2),
    ),
    "offset": (X[..., 0].float(), lambda t: numbered(utility=ddc.Linear(X, offset=t))),
    "dense": (F, lambda t: numbered(transitions=t)),
    "list": (F[0], lambda t: numbered(transitions=[t, F[1]])),
    "sparse": (F, lambda t: numbered(transitions=T.Sparse(INDEX, t))),
    "sparse list": (F[0], lambda t: numbered(transitions=T.Sparse(INDEX, [t, F[1]]))),
    "increments": (SHARES, lambda t: numbered(transitions=T.Increments(t, ORIGIN))),
    "kronecker": (F, lambda t: numbered(transitions=T.Kronecker([t]))),
    "kronecker list": (F[0], lambda t: numbered(transitions=T.Kronecker([[t, F[1]]]))),
    "by period": (F, lambda t: numbered(transitions=T.ByPeriod([t, F, t]), horizon=3)),
    "stacked periods": (
        torch.stack([F, F]),
        lambda t: numbered(transitions=T.ByPeriod(t), horizon=2),
    ),
    "replaced": (F, lambda t: numbered().replace(transitions=t).replace(discount=0.8)),
    "discount": (HALF, lambda t: numbered(discount=t)),
    "scale": (torch.tensor(1.0), lambda t: numbered(shocks=ddc.Logit(scale=t))),
    "terminal": (SHARES, lambda t: numbered(terminal=t, horizon=2)),
    "initial": (SHARES, lambda t: numbered(initial=t)),
    "markov": (F[0], named),
    "markov by choice": (F, lambda t: named(t, horizon=3)),
    "equal rows": (F[1], named),
    "shares": (SHARES, lambda t: named(shares=t)),
    "types": (F, lambda t: numbered(transitions=t, types=ddc.Types({"b": (0.5, 2.0)}))),
    "normal sd": (HALF, lambda t: named(horizon=3, shocks=normal(sd={"wait": t, "buy": 1}))),
    "normal discount": (HALF, lambda t: named(horizon=3, shocks=normal(), discount=t)),
}


def welfare(model):
    spec = model._spec
    value = ddc.solve(model, model.defaults)._value[: spec.space.sizes[0]]
    return (spec.first_mass(model.defaults[None]) * value).sum()


def results(model):
    panel = ddc.simulate(model, model.defaults, agents=20, periods=2)
    return welfare(model).item(), panel.state.tolist(), panel.choice.tolist()


@pytest.mark.parametrize("place", PLACES)
def test_a_plain_array_is_copied(place):
    numbers, make = PLACES[place]
    for given in (numbers.double().clone(), numbers.double().numpy().copy()):
        model = make(given)
        given[...] = 7.0
        assert results(model) == results(model.replace()) == results(make(numbers))


@pytest.mark.parametrize("place", PLACES)
def test_a_float32_leaf_is_followed_and_its_gradient_is_right(place):
    numbers, make = PLACES[place]
    changed = numbers + 0.25 if place == "features" else other(numbers)
    leaf = numbers.clone().requires_grad_()
    with torch.no_grad():
        model = make(leaf)
    results(model)
    for now in (changed, numbers):
        with torch.no_grad():
            leaf.copy_(now)
        found, expected = results(model), results(make(now))
        close(found[0], expected[0])
        assert found[2] == expected[2]
    (gradient,) = torch.autograd.grad(welfare(model), leaf)
    step = (changed - numbers).double()
    f = [welfare(make(numbers.double() + size * step)).item() for size in (0, 1e-5, 2e-5)]
    close((gradient * step).sum(), (4 * f[1] - 3 * f[0] - f[2]) / 2e-5, 1e-5)
    assert gradient.abs().sum() > 0


def test_other_arguments_are_copied():
    allowed, draws = np.ones((S, 2), bool), torch.linspace(-1, 1, 24).double().view(3, 4, 2)
    index, starts, sd = INDEX.clone(), np.array([0, 1]), {"wait": 1.0, "buy": 0.5}
    models = [
        numbered(available=allowed, transitions=T.Sparse(index, F)),
        named(horizon=3, shocks=normal(draws=draws, sd=sd)),
        named().replace(states=ddc.States(initial={"stock": 0, "price": starts})),
    ]
    before = [results(model) for model in models]
    allowed[:, 0], index[:], starts[:], sd["buy"] = False, 0, 5, 9.0
    draws.mul_(3)
    assert [results(model.replace(horizon=model.horizon)) for model in models] == before


def test_copies_take_no_more_memory_than_they_must():
    assert hold(F.expand(1000, 2, S, S), "F").untyped_storage().nbytes() == 8 * F.numel()
    first, second = T.ByPeriod([F, F]).periods
    model = numbered()
    assert first is second and model.replace(discount=0.5).transitions is model.transitions


@pytest.mark.real_device
def test_an_edit_of_the_models_own_copy_is_refused():
    model = numbered()
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert results(twin) == results(model)
    model.transitions.copy_(other(F))
    with pytest.raises(ModelError, match="changed after the model was built"):
        ddc.solve(model, [1.0])
    assert results(model.replace()) == results(numbered(transitions=other(F)))


@pytest.mark.real_device
def test_a_model_can_be_built_inside_a_transform():
    def by_offset(z):
        return welfare(numbered(utility=lambda p: z * X[..., 0], transitions=T.Sparse(INDEX, F)))

    for function, point in [(lambda f: welfare(named(f)), F[0]), (by_offset, HALF)]:
        leaf = point.double().requires_grad_()
        close(
            torch.func.grad(function)(leaf.detach()), torch.autograd.grad(function(leaf), leaf)[0]
        )
    points = torch.tensor([0.5, 2.0], dtype=torch.float64)
    close(torch.vmap(by_offset)(points), torch.stack([by_offset(z) for z in points]))


def test_followed_tensors_are_checked_again():
    for numbers, make in (PLACES["dense"], PLACES["markov"], PLACES["shares"]):
        leaf = numbers.clone().requires_grad_()
        model = make(leaf)
        leaf.data += 0.1
        with pytest.raises(ModelError, match="sum"):
            results(model)


def test_what_cannot_be_followed_is_refused():
    with pytest.raises(ModelError, match="no batch, tensor that requires grad"):
        named(F[0].clone().requires_grad_(), horizon=2, shocks=normal())
    with pytest.raises(ModelError, match="no derivative"):
        normal(draws=torch.zeros(2, 4, 2, requires_grad=True))
    with pytest.raises(ModelError, match="no derivative"):
        ddc.Markov(torch.arange(3.0, requires_grad=True), F[0])


def test_a_solution_never_mixes_old_and_new_inputs(monkeypatch):
    tax = [1.0]
    model = named(
        horizon=3, shocks=normal(), utility=lambda p, x: {"buy": 1 - tax[0] * p["b"] * x["price"]}
    )
    right = ddc.solve(model, [1.0]).to_frame()
    theta = model.defaults
    small = ddc.solve(model, theta)
    monkeypatch.setattr(solving, "KEPT_NUMBERS", 0)
    large, late = ddc.solve(model, theta), ddc.solve(model, theta)
    pending = ddc.solve(model, model.defaults.requires_grad_())._value.sum()
    theta += 1
    assert large.to_frame().equals(right)
    tax[0] = 2.0
    assert small.to_frame().equals(right)
    for read in (lambda: late.ccp, lambda: late.choice_values, pending.backward):
        with pytest.raises(ModelError, match="changed since the model was solved"):
            read()


def test_a_first_reading_under_no_grad_keeps_the_derivative():
    theta = torch.ones(1, dtype=torch.float64, requires_grad=True)
    solution = ddc.solve(numbered(), theta)
    with torch.no_grad():
        assert solution.value.isfinite().all()
    gradients = [
        torch.autograd.grad(s.value.sum(), theta)[0]
        for s in (solution, ddc.solve(numbered(), theta))
    ]
    close(*gradients)
