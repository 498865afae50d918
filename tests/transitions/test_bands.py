"""The banded solver that GPUs use, and GMRES, against NumPy's dense solves."""

import numpy as np
import pytest
import torch

import torchddc as ddc
from tests import plain
from tests.plain import close
from torchddc.numerics.krylov import gmres
from torchddc.transitions import bordered, direct
from torchddc.transitions.bands import Bands
from torchddc.transitions.operators import to_mover


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(("states", "steps"), [(175, 5), (64, 2), (41, 1), (401, 9)])
def test_bands_solve_as_dense_matrices_do(states, steps, transposed, device, monkeypatch):
    monkeypatch.setattr(
        direct, "_triangle", lambda n, w, _: Bands(n.drift, direct._stays_and_links(n, w))
    )
    rng = np.random.default_rng(states)
    p = rng.dirichlet(np.ones(steps), 3)
    operator = ddc.transitions.Increments(p, [range(states), [0] * states])
    mover = to_mover(operator, 2, (3,)).to(device)
    weights = 0.9999 * rng.dirichlet([9, 1], (states, 3)).transpose(2, 0, 1)
    dense = np.stack([plain.bus_transitions(states, row) for row in p])
    matrix = np.eye(states) - np.einsum(
        "asb,bast->bts" if transposed else "asb,bast->bst", weights, dense
    )
    right = rng.normal(size=(states, 2, 3))
    system = direct.DriftSystem(mover._numbers, torch.tensor(weights).to(device), False)
    given = torch.tensor(right).to(device)
    found = system.solve(given, transposed)
    close(found.permute(2, 0, 1), np.linalg.solve(matrix, right.transpose(2, 0, 1)))
    close(given, right, 0)


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize(
    ("states", "steps", "ways"), [(175, 5, 1), (41, 1, 1), (90, 3, 2), (64, 2, 0)]
)
def test_one_border_solves_as_dense_matrices_do(states, steps, ways, first, device):
    rng = np.random.default_rng(states)
    origin = [range(states), *([9 * way] * states for way in range(ways))]
    operator = ddc.transitions.Increments(rng.dirichlet(np.ones(steps), 3), origin)
    mover = to_mover(operator, len(origin), (3,)).to(device)
    weights = 0.9999 * rng.dirichlet(np.ones(len(origin)), (states, 3)).transpose(2, 0, 1)
    moves = plain.array(mover.expect(torch.eye(states, device=device).double().unsqueeze(2)))
    matrix = np.eye(states) - np.einsum("asb,astb->bst", weights, moves)
    weights[0, 0, 2], right = np.nan, rng.normal(size=(states, 2, 3))
    assert bordered.suits(mover.drift)
    border = bordered.Border(mover.drift, mover.weight)
    system = bordered.BorderedSystem(border, torch.tensor(weights).to(device))
    for transposed in (first, not first, False):
        found = system.solve(torch.tensor(right).to(device), transposed).permute(2, 0, 1)
        own = matrix.transpose(0, 2, 1) if transposed else matrix
        close(found[:2], np.linalg.solve(own, right.transpose(2, 0, 1))[:2])
        assert found[2].isnan().any()


def test_wide_bands_keep_dense_blocks():
    operator = ddc.transitions.Increments(np.full(60, 1 / 60), [range(175), [0] * 175])
    assert to_mover(operator, 2, ()).drift.bands is None


def test_gmres_serves_easy_hard_empty_and_undefined_systems_together(device):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(60, 60)) / 60**0.5
    identity = np.eye(60)
    matrices = np.stack(
        [-identity, identity + 0.8 * noise, np.roll(identity, 30, 1), *[identity] * 2]
    )
    matrices[4, 0, 0] = np.nan
    right = rng.normal(size=(5, 60)) * np.array([[1], [1e8], [1e-8], [0], [1]])
    there = torch.tensor(matrices).to(device)
    found, solved = gmres(
        lambda x: (there @ x.unsqueeze(2)).squeeze(2),
        torch.tensor(right).to(device),
        1e-13,
        lambda x: x,
        20,
    )
    assert solved.tolist() == [True] * 4 + [False]
    expected = np.linalg.solve(matrices[:4], right[:4, :, None])[..., 0]
    np.testing.assert_allclose(plain.array(found[:4]), expected, rtol=1e-9)
