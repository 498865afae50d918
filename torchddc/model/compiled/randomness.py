"""Refuse a function that draws at random: the model would take one draw for a certainty."""

import random
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchddc.errors import ModelError
from torchddc.model.compiled.text_comparison import refusing_text
from torchddc.numerics.closures import agree
from torchddc.numerics.tensors import as_list
from torchddc.numerics.user_functions import RANDOM_ADVICE

# A function is tried on so many states.
SAMPLE = 256
# Draws can coincide, so a function that touches a global generator is called many more times.
REPEATS, REPEATS_IF_SUSPECT = 2, 200


def _generators() -> tuple[object, ...]:
    """The states of the global generators."""
    own = np.random.get_state(legacy=False)["state"]
    numpy = [np.asarray(part).tobytes() for part in own.values()]
    return as_list(torch.get_rng_state()), numpy, random.getstate()


def check_not_random(what: str, call: Callable[[], Sequence[Tensor]]) -> None:
    """Refuse the function ``what`` if calls with the same arguments differ, or if it compares a
    variable with text.
    """

    def numbers() -> list[Tensor]:
        return [tensor.detach().double() for tensor in call()]

    with refusing_text():
        before, first = _generators(), numbers()
    for _ in range(REPEATS if _generators() == before else REPEATS_IF_SUSPECT):
        if not agree(first, numbers(), 1e-5):
            raise ModelError(
                f"{what} gives different results for the same arguments, so it seems to draw at "
                f"random. {RANDOM_ADVICE}"
            )
