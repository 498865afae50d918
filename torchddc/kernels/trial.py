"""A small kernel that uses each private part of Numba that the others use."""

from typing import Any

import numpy as np

from torchddc.kernels.compiler import in_place, inner
from torchddc.kernels.lanes import LANES, exp, load, select, splat, store

_compiled_exp: Any = None


def _capped_exp(x: Any) -> Any:
    return select(x < 4.0, exp(x), splat(0.0))


def passes() -> bool:
    """Whether kernels give right numbers, as they are compiled at present. This may also raise."""
    global _compiled_exp  # not a closure, whose contents would enter the name on disk
    _compiled_exp = inner(_capped_exp)

    @in_place
    def capped_exp(numbers: np.ndarray) -> None:
        store(numbers, 0, _compiled_exp(load(numbers, 0)))

    numbers = np.arange(LANES, dtype=np.float64)
    expected = np.where(numbers < 4, np.exp(numbers), 0.0)
    capped_exp(numbers)
    return bool(np.allclose(numbers, expected, rtol=1e-12, atol=0))
