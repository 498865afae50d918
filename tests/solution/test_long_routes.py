"""Undiscounted chains too long for an iterative solver, against linear algebra in exp(V)."""

import math

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.sparse.linalg import spsolve

import torchddc as ddc
from gallery.route_choice import HEADINGS, route_choice
from torchddc.errors import ConvergenceWarning
from torchddc.model.model import spec_of
from torchddc.transitions.kronecker import KroneckerMover

EULER = 0.5772156649015329
WEATHER = ddc.Markov([0, 1], [[0.7, 0.3], [0.4, 0.6]])


def road(length, backward=("back",), markov=None):
    """A road on which one choice leads on, and the ``backward`` ones lead back."""
    choices = ["on", *backward]
    return ddc.Model(
        parameters={"cost": 2.0},
        choices=choices,
        states=ddc.States(
            initial={"at": 0, **dict.fromkeys(markov or (), 0)},
            move=lambda x, a: {"at": x["at"] + (1 if a == "on" else -1)},
            markov=markov or {},
        ),
        available=lambda x: dict.fromkeys(backward, x["at"] > 0),
        ended=lambda x: x["at"] == length,
        utility=lambda p, x: dict.fromkeys(choices, -p["cost"] - EULER),
        discount=1.0,
    )


def value_of_road(length, ways_back, cost):
    weight = math.exp(-cost)
    value = 0.0
    ratio = 0.0  # exp(V) at one junction over that at the next
    for _ in range(length):
        ratio = weight / (1 - ways_back * weight * ratio)
        value += math.log(ratio)
    return value


@pytest.mark.parametrize(
    ("length", "backward", "markov"),
    [
        (1600, ("back",), None),
        (800, ("back",), {"rain": WEATHER}),
        # Random choices would take 2^length periods to arrive.
        (100, ("left", "right"), None),
        (1600, ("left", "right"), None),
    ],
)
def test_a_long_road_is_solved(length, backward, markov):
    costs = [2.0, 3.0]
    solution = ddc.solve(road(length, backward, markov), {"cost": costs})
    expected = [value_of_road(length, len(backward), cost) for cost in costs]
    np.testing.assert_allclose(solution.value[:, 0].cpu(), expected, rtol=1e-10)


def test_a_road_whose_loops_pay_has_no_values():
    with pytest.warns(ConvergenceWarning, match="never end"):
        solution = ddc.solve(road(1600), {"cost": [2.0, 0.1]})
    assert solution.converged.tolist() == [True, False]


def test_a_large_grid_of_streets_is_solved_and_estimated():
    size = 85
    model = route_choice(size)
    states = model.state_frame()
    number = {place: i for i, place in enumerate(zip(states["east"], states["north"], strict=True))}
    end = number[size - 1, size - 1]
    links = sparse.lil_matrix((len(number), len(number)))
    for (east, north), origin in number.items():
        for step in HEADINGS.values():
            to = (east + step[0], north + step[1])
            if to in number and origin != end:
                minutes = 1.5 + math.sin(to[0] + 2 * to[1]) / 2
                links[origin, number[to]] = math.exp(-1.5 * minutes - 0.6 * (to[0] == to[1]))
    arrived = np.arange(len(number)) == end
    expected = np.log(spsolve((sparse.identity(len(number)) - links).tocsc(), 1.0 * arrived))
    np.testing.assert_allclose(ddc.solve(model, model.defaults).value.cpu(), expected, atol=1e-8)

    panel = ddc.simulate(model, model.defaults, agents=30, periods=250)
    fit = ddc.estimate(model, panel)
    assert ((fit.params - model.defaults).abs() < 3 * fit.std_errors).all()


def test_listed_moves_agree_with_expectations():
    generator = np.random.default_rng(0)
    factors = [generator.dirichlet(np.ones(n), (a, n, 2)) for a, n in [(2, 3), (1, 4)]]
    markov = {"rain": WEATHER, "wind": ddc.Markov(range(40), generator.dirichlet(np.ones(40), 40))}
    movers = [
        KroneckerMover([torch.tensor(factor).transpose(2, 3) for factor in factors], 2),
        spec_of(road(5)).dynamics.mover(),
        spec_of(road(300, markov=markov)).dynamics.mover(),
    ]
    assert [mover.form for mover in movers] == ["kronecker", "sparse", "sequential"]
    for mover in movers:
        values = generator.normal(size=(mover.targets, mover.members))
        expected = mover.expect(torch.tensor(values).to(mover.tensors[0].device)).flatten(0, 1)
        listed = mover.scipy_matrix(mover.members - 1) @ values[:, -1]
        np.testing.assert_allclose(listed, expected[:, -1].cpu(), atol=1e-13)
