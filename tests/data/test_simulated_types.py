"""Each simulated agent chooses and moves as their own type does, in every member of a batch."""

import numpy as np
import pytest
import torch

import torchddc as ddc
from tests import plain
from tests.invariance.designs import Design
from tests.plain import array, close


@pytest.mark.parametrize("shocks", ["logit", "wages"])
def test_a_batch_of_parameters_with_types_equals_a_loop(shocks):
    model = Design(horizon="finite", shocks=shocks, types="types").model()
    points = torch.stack([model.defaults, model.defaults / 2, 1.5 * model.defaults])
    batch = ddc.simulate(model, points, agents=50)
    for member, point in enumerate(points):
        alone = ddc.simulate(model, point, agents=50)
        close(batch.state[member], alone.state)
        close(batch.choice[member], alone.choice)
        for name, values in alone.outcomes.items():
            close(batch.outcomes[name][member], values)


def test_each_type_moves_by_its_own_transitions():
    f = torch.tensor(plain.random_parts(0, states=3)[1])

    def transitions(p):
        own = f.to(p["b0"].device)
        return torch.lerp(own, own.flip(-1), p["b0"].sigmoid())

    model = plain.random_model(
        states=3, types=ddc.Types({"b0": (1.5, -1.0)}), transitions=transitions
    )
    points = torch.stack([model.defaults, -model.defaults])
    panel = ddc.simulate(model, points, agents=4000, periods=5)
    for member, point in enumerate(points):
        state, choice, kind = (
            array(column[member]).reshape(-1, 5).astype(int)
            for column in (panel.state, panel.choice, panel.outcomes["type"])
        )
        seen = np.zeros((2, 3, 3, 3))
        np.add.at(seen, (kind[:, :-1], choice[:, :-1], state[:, :-1], state[:, 1:]), 1)
        chances = np.stack([array(transitions({"b0": b0})) for b0 in point[:2]])
        expected = seen.sum(-1, keepdims=True) * chances
        plain.close_in_units(seen, expected, np.sqrt(expected + 1), 4)
