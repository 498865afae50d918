"""Designs that give other results have other digests, and equal designs have the same."""

import numpy as np
import pandas as pd
import torch

import torchddc as ddc
from torchddc.model.fingerprint import fingerprint
from torchddc.montecarlo.identity import digest, plain_data
from torchddc.transitions import Kronecker, Sparse

X = torch.arange(8.0).reshape(4, 2, 1).double()
HALF = torch.full((2, 2), 0.5)


def numbered(transitions=None, **changes):
    transitions = torch.full((2, 4, 4), 0.25) if transitions is None else transitions
    own = {"parameters": {"b": 1.0}, "utility": ddc.Linear(X), "discount": 0.9}
    return ddc.Model(transitions=transitions, **own | changes)


def named(values=(0, 1), **changes):
    states = ddc.States(initial={"z": list(values)})
    own = {"utility": lambda p, x: {"b": p["b"]}, "horizon": 2}
    return ddc.Model(
        parameters={"b": 1.0}, choices=["a", "b"], states=states, discount=0.9, **own | changes
    )


def ring(step, chance):
    class Ring(ddc.transitions.Operator):
        states, choices = 4, 2

        def expect(self, v):
            return torch.stack([v, (v + v.roll(-1, -1)) / 2], -1)

        def draw(self, state, choice, uniform):
            return (state + step * choice * (uniform < chance)) % 4

    return Ring()


def types(covariate):
    return ddc.Types({"b": (0, 1)}, logits={"c": [0]}, covariates=lambda x: {"c": covariate(x)})


def designs():
    index, weight = torch.arange(4).expand(2, 4, 4), torch.full((2, 4, 4), 0.25)
    many = np.arange(140_000)
    return [
        numbered(),
        numbered(Kronecker([HALF, HALF])),
        numbered(Sparse(index, weight)),
        numbered(Sparse(index.flip(-1), weight)),
        numbered(ring(1, 0.5)),
        numbered(ring(-1, 0.5)),
        numbered(ring(1, 0.501)),
        numbered(utility=lambda p: X[..., 0] * p["b"].clamp(min=0)),
        numbered(horizon=2),
        numbered(horizon=2, terminal=[0, 0, 0, 1]),
        numbered(initial=1),
        named(),
        named((0, 2)),
        named(types=types(lambda x: x["z"])),
        named(types=types(lambda x: 2 * x["z"])),
        named(many),
        named(many, utility=lambda p, x: {"b": p["b"] + (x["z"] == 135_001)}),
    ]


def test_models_are_told_apart():
    found, again = ([fingerprint(m, m.defaults).digest() for m in designs()] for _ in range(2))
    assert len(set(found)) == len(found) and found == again


def test_smoothers_are_told_apart():
    points = np.arange(600.0)
    given = [points.reshape(300, 2), points.reshape(200, 3), pd.DataFrame(points), None]
    found = {
        digest(plain_data(ddc.CCP(ccp=ddc.first_stage.LogitCCP(coordinates=c)))) for c in given
    }
    assert len(found) == len(given)
