"""Whether a user's function treats each state separately, as ``x["age"].mean()`` does not."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchddc.model.compiled.randomness import SAMPLE
from torchddc.numerics.memory import out_of_memory
from torchddc.numerics.signals import raise_if_signal
from torchddc.numerics.tensors import FLOAT
from torchddc.numerics.torch_internals import bare


@torch.no_grad()
def is_statewise(
    call: Callable[[Tensor], Tensor], count: int, device: torch.device, tolerance: float = 1e-9
) -> bool:
    """Whether a sample of ``count`` states gives the same as its halves and a few of them alone.

    ``call`` takes the numbers [n] of some states, and returns their results [..., n].
    """
    size = min(count, SAMPLE)
    if size < 2:
        return True
    # Uneven gaps, since even ones could meet one value of the last variable only.
    place = torch.arange(size, device=device)
    sample = place * count // size + (place.to(FLOAT).sin().square() * (count // size)).long()
    together, half = bare(call(sample)), size // 2
    for part in (place[:half], place[half:], *(place[i].repeat(2) for i in (0, half, size - 1))):
        try:
            apart = bare(call(sample[part]))
        except Exception as error:  # it needs the states that were left out
            raise_if_signal(error)
            if out_of_memory(error):
                raise
            return False
        wanted = together[..., part.to(together.device)]
        if apart.shape != wanted.shape or not bool(
            apart.isclose(wanted, tolerance, tolerance, equal_nan=True).all()
        ):
            return False
    return True
