"""The graph of each operator against its dense twin."""

import numpy as np
import pytest

from tests.plain import close
from tests.transitions.test_contract import NAMES, case
from torchddc.transitions.graph import graph_of, listed_chances
from torchddc.transitions.operators import to_mover

LISTED = [name for name in NAMES if name != "custom"]


def mover_and_matrix(name):
    operator, matrix = case(name, ())
    return to_mover(operator, len(matrix), ()).simplified(None), matrix


@pytest.mark.parametrize("name", LISTED)
def test_the_paths_add_up_to_the_matrix(name):
    mover, matrix = mover_and_matrix(name)
    rows = matrix.reshape(-1, matrix.shape[-1])
    paths = graph_of(mover).paths(np.arange(len(rows)))
    chances = listed_chances(mover.tensors)[:, 0].cpu().numpy()
    total = np.zeros_like(rows)
    np.add.at(total, (paths.origin, paths.target), chances[paths.places.astype(int)].prod(0))
    close(total, rows, 1e-14)


@pytest.mark.parametrize("name", LISTED)
def test_the_paths_to_given_cells_add_up_to_their_chances(name):
    mover, matrix = mover_and_matrix(name)
    rows = matrix.reshape(-1, matrix.shape[-1])
    slot, following = np.indices(rows.shape).reshape(2, -1)
    paths = graph_of(mover).paths(slot, following)
    chances = listed_chances(mover.tensors)[:, 0].cpu().numpy()
    total = np.bincount(paths.origin, chances[paths.places.astype(int)].prod(0), rows.size)
    close(total, rows.ravel(), 1e-14)


def test_an_operator_that_hides_its_moves_has_no_graph():
    assert graph_of(mover_and_matrix("custom")[0]) is None
