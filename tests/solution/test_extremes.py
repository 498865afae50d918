"""Solutions stay right beside huge payoffs, and in chains with several recurrent classes."""

import numpy as np
import pytest
import torch

import torchddc as ddc
from tests import plain
from tests.plain import close


def with_ruin(penalty, place, discount, **options):
    """A random model with a third choice, which leads to an absorbing state number ``place``."""
    features, f, theta = plain.random_parts(0, 6, 2)
    wide, moves, offset = np.zeros((7, 3, 2)), np.zeros((3, 7, 7)), np.zeros((7, 3))
    wide[:6, :2], moves[:2, :6, :6], offset[6] = features, f, penalty
    moves[2, :, 6] = moves[:, 6, 6] = 1
    order = np.insert(np.arange(6), place, 6)
    model = ddc.Model(
        parameters=options.pop("parameters", {"a": theta[0], "b": theta[1]}),
        utility=ddc.Linear(wide[order], offset=offset[order]),
        transitions=moves[:, order][:, :, order],
        discount=discount,
        **options,
    )
    return model, order != 6


@pytest.mark.parametrize(("penalty", "place"), [(-1e10, 0), (-1e10, 6), (-1e30, 3)])
@pytest.mark.parametrize(
    ("discount", "options"),
    [
        (0.9999, {}),
        (0.9999, {"method": "policy"}),
        (0.9999, {"gradient": "unrolled"}),
        (0.8, {"method": "contraction"}),
    ],
)
def test_a_state_of_ruin_leaves_the_other_states_alone(penalty, place, discount, options):
    model, others = with_ruin(penalty, place, discount)
    features, f, theta = plain.random_parts(0, 6, 2)
    value, _, ccp = plain.solve(features @ theta, f, discount)
    point = torch.tensor(np.stack([theta, 2 * theta]), requires_grad=True)
    solution = ddc.solve(model, point, **options)
    assert solution.converged.all()
    close(plain.array(solution.ccp)[0, others, :2], ccp)
    close(plain.array(solution.value)[0, others], value)
    close(solution.value[0, place], (penalty + np.log(3) + plain.EULER) / (1 - discount))
    solution.ccp[0, int(others.argmax()), 0].backward()
    expected = plain.finite_gradient(
        lambda at: plain.solve(features @ np.asarray(at), f, discount)[2][0, 0], theta
    )
    close(point.grad[0], expected, 1e-6)
    close(plain.array(ddc.phi(model, theta, solution.ccp[0].detach()))[others, :2], ccp)


def test_separate_classes_keep_their_mass():
    grid = np.arange(1, 10, 2) / 10
    p, q = (side.ravel() for side in np.meshgrid(grid, grid))
    f = np.zeros((25, 1, 4, 4))
    f[:, 0, :2, :2] = np.array([[1 - p, p], [q, 1 - q]]).transpose(2, 0, 1)
    f[:, 0, 2, 3] = f[:, 0, 3, 2] = 1
    model = plain.random_model(states=4, choices=1, transitions=f, initial=[0.1, 0.3, 0.6, 0])
    expected = np.stack([0.4 * q / (p + q), 0.4 * p / (p + q), 0.3 + 0 * p, 0.3 + 0 * p], 1)
    close(ddc.stationary_distribution(model, [0, 0]), expected, 1e-8)
