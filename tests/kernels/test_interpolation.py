"""The compiled weights of a cubic, against torch's."""

import math

import pytest
import torch

from torchddc.model.compiled.points import WORTH_A_KERNEL, _neighbours
from torchddc.numerics.compiled import torch_only


@pytest.mark.parametrize("points", [4, 5, 30])
@pytest.mark.parametrize("power", [1, 3])
def test_cubic_weights_are_those_of_torch(points, power):
    grid = torch.linspace(-1, 2, points, dtype=torch.float64) ** power
    spread = torch.linspace(-2, 9, WORTH_A_KERNEL, dtype=torch.float64)
    value = torch.cat([grid, spread, torch.tensor([math.nan])]).expand(2, -1)
    places, weights = _neighbours(value, grid, smooth=True)
    with torch_only():
        plain_places, plain_weights = _neighbours(value, grid, smooth=True)
    assert torch.equal(places, plain_places)
    torch.testing.assert_close(weights, plain_weights, rtol=1e-13, atol=1e-13, equal_nan=True)
    assert set(weights[:, :, :points].unique().tolist()) == {0.0, 1.0}
