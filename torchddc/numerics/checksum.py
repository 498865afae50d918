"""A checksum of numbers that does not turn on their last digits.

Text, shapes and whole numbers are hashed. Real numbers x_k go into the sum of
g(x_k) exp(i angle_k), where the angles are fixed and scattered, and g(x) = sign(x) log(1 + |x|)
keeps a huge number from hiding the others. A change in any one number moves the sum by as much as
it moves g, and another device's rounding hardly moves it.
"""

import dataclasses
import functools
import hashlib
import math
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchddc.numerics.tensors import CPU, FLOAT

# Sums of n numbers that lie within this times the root of n are the same.
TOLERANCE = 1e-9
BLOCK = 2**14
PRIME = 2**31 - 1
# What stands for g at NaN and at the two infinities.
NOT_FINITE = (811.0, 821.0, -823.0)


class Checksum(NamedTuple):
    """The hash of all that is ``exact``; the number of real values, and their complex sum."""

    exact: str
    size: int
    real: float
    imaginary: float

    @property
    def _resolution(self) -> float:
        return TOLERANCE * math.sqrt(1 + self.size)

    def agrees_with(self, other: "Checksum") -> bool:
        """Whether both are of the same values, up to rounding."""
        gap = math.hypot(self.real - other.real, self.imaginary - other.imaginary)
        return self.exact == other.exact and gap <= self._resolution

    def rounded(self) -> tuple[str, int, int]:
        """A form that is equal for checksums that agree, all but always."""
        return (
            self.exact,
            round(self.real / self._resolution),
            round(self.imaginary / self._resolution),
        )


def scattered(count: int, device: torch.device) -> Tensor:
    """So many angles [count] that follow no pattern, and are the same on every machine."""
    place = torch.arange(1, count + 1, device=device)
    return (place.square() % PRIME).to(FLOAT)


@functools.cache
def _phases() -> Tensor:
    """The cosine and the sine [BLOCK, 2] of the angle of each place in a block."""
    angles = scattered(BLOCK, CPU)
    return torch.stack([angles.cos(), angles.sin()], 1)


def _leaves(value: Any) -> Iterator[str | Tensor]:
    """The text and the arrays in a value, which may be a container, an iterator or a dataclass."""
    if isinstance(value, Tensor) and value.ndim == 0:
        value = value.item()
    if isinstance(value, Tensor):
        yield str(list(value.shape))
        yield value.detach()
    elif isinstance(value, Real):
        is_whole = float(value).is_integer()
        yield str(int(value)) if is_whole else torch.tensor([float(value)], dtype=FLOAT)  # type: ignore[call-overload]
    elif value is None or isinstance(value, str):
        yield repr(value and str(value))
    elif isinstance(value, Mapping):
        yield from _leaves(sorted(value.items(), key=lambda item: str(item[0])))
    elif dataclasses.is_dataclass(value):
        fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.init}
        yield from _leaves([type(value).__name__, fields])
    elif hasattr(value, "__array__"):
        yield from _leaves(value.tolist())
    elif isinstance(value, list | tuple | range | Iterator):
        yield "["
        for item in value:
            yield from _leaves(item)
        yield "]"
    else:
        yield "a function" if callable(value) else type(value).__name__


def checksum(value: Any) -> Checksum:
    """The checksum of text, numbers and arrays, which an iterator may give a few at a time."""
    exact = hashlib.sha256()
    count = 0
    block_sums = [torch.zeros(0, 2, dtype=FLOAT)]
    for leaf in _leaves(value):
        if isinstance(leaf, str):
            exact.update(f"{leaf},".encode())
        elif not leaf.is_floating_point():
            exact.update(leaf.cpu().numpy().astype("<i8").tobytes())
        elif leaf.numel():
            numbers = leaf.to(FLOAT).flatten()
            count += len(numbers)
            damped = numbers.abs().log1p_().copysign_(numbers).nan_to_num_(*NOT_FINITE)
            length = min(BLOCK, len(damped))
            blocks = torch.nn.functional.pad(damped, (0, -len(damped) % length)).view(-1, length)
            block_sums.append((blocks @ _phases()[:length].to(blocks.device)).cpu())
    sums = torch.view_as_complex(torch.cat(block_sums))
    turns = math.sqrt(2) * scattered(len(sums), CPU)
    total = complex((sums * torch.complex(turns.cos(), turns.sin())).sum())
    return Checksum(exact.hexdigest()[:16], count, total.real, total.imag)
