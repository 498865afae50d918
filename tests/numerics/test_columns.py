"""The quick operations on long columns, against torch's own."""

import math

import pytest
import torch

from torchddc.numerics.columns import LONG, any_true, edges_passed, is_equal, is_missing

EVEN = torch.linspace(-3, 3, 41, dtype=torch.float64)
EDGES = {
    "even": EVEN,
    "nearly even": EVEN + 0.018 * torch.arange(41.0).sin(),
    "uneven": EVEN**3,
    "two": EVEN[:2],
    "one": EVEN[:1],
    "repeated": torch.ones(3, dtype=torch.float64),
}


@pytest.mark.parametrize("inclusive", [False, True])
@pytest.mark.parametrize("kind", EDGES)
def test_edges_are_passed_as_in_a_binary_search(kind, inclusive, device):
    edges = EDGES[kind]
    extremes = torch.tensor([math.nan, math.inf, -math.inf, 1e308, -1e308], dtype=torch.float64)
    beside = [edges.nextafter(edges + 1), edges.nextafter(edges - 1)]
    value = torch.cat([torch.linspace(-4, 4, LONG, dtype=torch.float64), edges, *beside, extremes])
    value = torch.stack([value, value.flip(0)]).T
    passed = edges_passed(value.to(device), edges.to(device), inclusive=inclusive)
    assert torch.equal(passed.cpu(), torch.bucketize(value.contiguous(), edges, right=inclusive))


def test_comparisons_of_long_columns():
    column = (torch.arange(2 * LONG) % 7).double().view(2, -1)
    assert not any_true(is_missing(column))
    column[1, -1] = math.nan
    assert any_true(is_missing(column))
    assert torch.equal(is_missing(column), column.isnan())
    assert torch.equal(is_equal(column, 3), column == 3)
    assert torch.equal(is_equal(column, column[1]), column == column[1])
