"""The rows of unavailable choices, which a first stage hands on to counterfactuals."""

import numpy as np
import pytest
import torch

import torchddc as ddc
from tests.plain import close


@pytest.mark.parametrize("kind", ["dense", "sparse", "by period"])
def test_declared_rows_survive_a_ban_unless_they_are_not_probabilities(kind, device):
    f = np.random.default_rng(0).dirichlet(np.ones(4), (2, 4))
    f[1, 1], f[1, 2] = np.nan, [2, -1, 0, 0]
    allowed = np.ones((4, 2), bool)
    allowed[:3, 1] = False
    sparse = ddc.transitions.Sparse(np.broadcast_to(np.arange(4), f.shape), f)
    given = {"dense": f, "sparse": sparse, "by period": ddc.transitions.ByPeriod([f, sparse])}
    model = ddc.Model(
        parameters=["b"],
        utility=ddc.Linear(np.ones((4, 2, 1))),
        transitions=given[kind],
        available=allowed,
        discount=0.9,
        horizon=2,
    )
    f[1, 1:3] = 0
    for stage in model._spec.dynamics.declared_mover().stages:
        close(stage.expect(torch.eye(4, dtype=torch.float64).to(device)[..., None])[..., 0], f)
