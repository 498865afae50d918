"""Distinct values and rows, against sorting and against a dictionary."""

import pytest
import torch

from torchddc.model.compiled.covariates import distinct_rows
from torchddc.numerics.distinct import distinct, numbered


def drawn(low, high, *shape):
    return torch.randint(low, high, shape, generator=torch.Generator().manual_seed(high % 1000))


@pytest.mark.parametrize("low, high", [(0, 50), (-70, 3000), (5, 6), (-(2**62), 2**62)])
@pytest.mark.parametrize("rows", [0, 3, 900])
def test_distinct_values_are_those_of_a_sort(low, high, rows, device):
    key = drawn(low, high, rows, 2).repeat(1, 2).T
    values, places = distinct(key.to(device))
    assert values.tolist() == sorted(set(key.flatten().tolist()))
    assert torch.equal(values.cpu()[places.cpu()], key)


@pytest.mark.parametrize("scale", [1, 2**40, 2**61])
def test_rows_are_numbered_in_rising_order(scale):
    columns = [drawn(-3, high, 2000) * scale for high in (1, 2, 3)]
    rows = list(zip(*(column.tolist() for column in columns), strict=True))
    ordered = sorted(set(rows))
    number, first = numbered(columns)
    assert number.tolist() == [ordered.index(row) for row in rows]
    assert first.tolist() == [rows.index(row) for row in ordered]


def test_rows_of_any_numbers_are_numbered_as_they_appear():
    signed_zeros = drawn(-1, 2, 2000) * 0.0
    columns = [drawn(0, 9, 2000) / 7, drawn(0, 4, 2000) > 1, signed_zeros, drawn(-5, 3, 2000)]
    rows = list(zip(*(column.tolist() for column in columns), strict=True))
    appearing = list(dict.fromkeys(rows))
    number, first = distinct_rows(columns)
    assert number.tolist() == [appearing.index(row) for row in rows]
    assert first.tolist() == [rows.index(row) for row in appearing]
