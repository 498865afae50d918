"""The weights that interpolate in a grid. ``model/compiled/points.py`` has the twin in torch."""

import numpy as np

from torchddc.kernels.compiler import in_place


@in_place
def cubic_neighbours(
    value: np.ndarray, grid: np.ndarray, passed: np.ndarray, places: np.ndarray, weights: np.ndarray
) -> None:
    """Fill the ``places`` [4, n] in ``grid`` and the ``weights`` [4, n] of a cubic through the
    points around each ``value`` [n], or of a line beyond the ends.

    ``passed`` [n] counts the points at or below each value.
    """
    last = len(grid) - 1
    for r in range(len(value)):
        first = min(max(passed[r] - 2, 0), last - 3)
        for i in range(4):
            places[i, r] = first + i
            weights[i, r] = 0.0
        if value[r] < grid[0]:
            beyond = (grid[0] - value[r]) / (grid[1] - grid[0])
            weights[0, r] = 1 + beyond
            weights[1, r] = -beyond
        elif value[r] > grid[last]:
            beyond = (value[r] - grid[last]) / (grid[last] - grid[last - 1])
            weights[3, r] = 1 + beyond
            weights[2, r] = -beyond
        else:  # Lagrange's formula, for the points a, b, c and d
            y = value[r]
            a = grid[first]
            b = grid[first + 1]
            c = grid[first + 2]
            d = grid[first + 3]
            weights[0, r] = (y - b) * (y - c) * (y - d) / ((a - b) * (a - c) * (a - d))
            weights[1, r] = (y - a) * (y - c) * (y - d) / ((b - a) * (b - c) * (b - d))
            weights[2, r] = (y - a) * (y - b) * (y - d) / ((c - a) * (c - b) * (c - d))
            weights[3, r] = (y - a) * (y - b) * (y - c) / ((d - a) * (d - b) * (d - c))
