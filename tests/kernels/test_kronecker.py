"""The compiled Kronecker product and relative value iteration against torch."""

import math

import pytest
import torch

import torchddc as ddc
from torchddc.estimation.likelihood.closed_form import factors, programme, trials
from torchddc.estimation.likelihood.closed_form.choices import choice_terms
from torchddc.estimation.likelihood.closed_form.decisions import Decisions
from torchddc.estimation.likelihood.closed_form.tables import Tables
from torchddc.model.shocks import logit
from torchddc.numerics import compiled
from torchddc.numerics.optimizer import Needed
from torchddc.transitions import iterative, kronecker, tiles
from torchddc.transitions.kronecker import KroneckerMover
from torchddc.transitions.relaxation import relaxed


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(kronecker, "FEWEST_TILED", 0)
    monkeypatch.setattr(iterative, "FEWEST_STATES", 0)
    monkeypatch.setattr(logit, "FEWEST_COMPILED", 8)


def random(seed, *shape):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def chain(sizes, own=(), members=1, staying=0.5):
    """Components that keep their value with some chance. Those in ``own`` depend on the choice."""
    factors = []
    for i, size in enumerate(sizes):
        moves = random(i, 3 if i in own else 1, size, size, members)
        moves *= (1 - staying) / moves.sum(2, keepdim=True)
        factors.append(moves + staying * torch.eye(size, dtype=torch.float64).unsqueeze(2))
    return KroneckerMover(factors, 3)


@pytest.mark.parametrize("tile", [100, 700, tiles.TILE])
@pytest.mark.parametrize(
    ("sizes", "own"),
    [((2, 5, 3, 9), (0,)), ((17, 2, 2), ()), ((3, 1, 11, 4), (1, 3)), ((7, 6), (0, 1)), ((5,), ())],
)
def test_the_product_is_that_of_torch(sizes, own, tile, monkeypatch):
    monkeypatch.setattr(tiles, "TILE", tile)
    mover = chain(sizes, own)
    for columns, members in [(1, 1), (1, 3), (5, 1), (4, 2), (3, 7)]:
        mass = random(9, 3, math.prod(sizes), columns, members) - 0.5
        mass[:, 1, 0, 0] = 1e300
        mass[:, 2, :, 1:2] = torch.nan  # the other members must not see it
        with compiled.torch_only():
            expected = mover.expect(mass[0]), mover.push(mass)
        found = mover.expect_again(mass[0], mover.expect(mass[1])), mover.push(mass)
        torch.testing.assert_close(found, expected, rtol=1e-12, atol=1e-14, equal_nan=True)


def system(mover, discount, columns, members):
    weights = (9 * random(7, 3, mover.states, members)).softmax(0) * discount
    right = random(8, mover.states, columns, members)
    right[:, 0] *= 1e200 if columns > 8 else 1e100
    right[:, 1] = 0
    return weights, right


@pytest.mark.parametrize(
    ("discount", "columns", "members"), [(0.9999, 7, 1), (0.95, 11, 2), (0.1, 3, 2), (0.0, 3, 1)]
)
def test_relative_value_iteration_solves_the_system(discount, columns, members):
    mover = chain((3, 5, 4, 8), (0,), members)
    weights, right = system(mover, discount, columns, members)
    expected = mover.dense.system(weights).solve(right)
    found = relaxed(mover, weights, right, 1e-13, right.flip(0))
    torch.testing.assert_close(found, expected, rtol=1e-10, atol=0)


@pytest.mark.parametrize("case", ["slow", "alternating", "undefined", "uneven"])
def test_gmres_takes_over_where_it_does_not_suit(case):
    mover = chain((2, 15, 14), staying={"slow": 0.99, "alternating": 0.0}.get(case, 0.5))
    if case == "alternating":
        mover.tensors[0][0, :, :, 0] = torch.tensor([[0.0, 1.0], [1.0, 0.0]])
    weights, right = system(mover, 0.99, 3, 2)
    right[0, 2, 0] = torch.nan if case == "undefined" else 1.0
    weights[:, 0] *= 0.5 if case == "uneven" else 1.0
    assert relaxed(mover, weights, right, 1e-13, right) is None
    expected = mover.dense.system(weights).solve(right)
    found = mover.system(weights).solve(right)
    torch.testing.assert_close(found, expected, rtol=1e-9, atol=0, equal_nan=True)


@pytest.mark.parametrize("count", [8, 13, 2**17 + 3])
def test_emax_is_that_of_torch(count):
    values = 20 * random(0, 3, count, 1) - 10
    values[0, 0], values[1, 1], values[2, 2], values[0, 3] = torch.nan, -torch.inf, 1e300, -1e300
    found, expected = torch.empty_like(values[0]), values.logsumexp(0)
    logit._EXTREME_VALUE.write_emax(values, found, values[0].clone())
    torch.testing.assert_close(found, expected, rtol=1e-14, atol=1e-14, equal_nan=True)


@pytest.mark.parametrize("discount", [0.9999, {"out": 0.9, "in": 0.95}])
def test_a_rough_score_gives_the_exact_gradient(discount, monkeypatch):
    monkeypatch.setattr(programme, "ROUGH_SLOPE", 0.1)
    monkeypatch.setattr(programme, "ROUGH_ADJOINT", 1e-10)
    model = ddc.models.entry_exit(points=3).replace(discount=discount)
    spec, theta = model._spec, torch.stack([model.defaults, model.defaults / 2])
    exact, rough = (
        Decisions(programme.Programme(Tables(spec, theta, spec.dynamics.mover()))) for _ in range(2)
    )
    rough.programme.roughen()
    seen = (5 * random(0, 2, 486, 2)).floor().to(model.device)
    expected, found = (choice_terms(own, seen, Needed()).gradient for own in (exact, rough))
    assert (rough.scores - exact.scores).abs().max() > 1e-6
    torch.testing.assert_close(found, expected, rtol=1e-9, atol=1e-8)


@pytest.mark.parametrize("shocks", [ddc.Logit(), ddc.Probit()])
def test_a_fit_is_that_of_torch(shocks, monkeypatch):
    model = ddc.models.entry_exit(points=3, discount=0.99).replace(shocks=shocks)
    panel = ddc.simulate(model, model.defaults, agents=30, periods=5)
    with compiled.torch_only():
        expected = ddc.estimate(model, panel)
    monkeypatch.setattr(factors, "MANY_CELLS", 0)
    monkeypatch.setattr(trials, "ROUGH_FROM", 0)
    found = ddc.estimate(model, panel)
    assert found.converged
    torch.testing.assert_close(found.params, expected.params, rtol=1e-8, atol=1e-9)
    torch.testing.assert_close(found.std_errors, expected.std_errors, rtol=1e-8, atol=0)
