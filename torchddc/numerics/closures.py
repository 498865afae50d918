"""The tensors that a user's function reads from outside its arguments.

Hand-written derivative rules see only the inputs that they are given. So these tensors are found by
watching the function's torch calls, wherever it keeps them, and are passed along as inputs.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchddc.numerics.tensors import tracked
from torchddc.numerics.torch_internals import bare


def _tensors(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _tensors(item)


class Watch(TorchFunctionMode):
    """Collects in ``found`` the tensors from outside a ``with`` block that the block uses.

    Only those that autograd tracks count, and not those among ``known``. The block sees them in
    float64.
    """

    def __init__(self, *known: Tensor) -> None:
        super().__init__()
        self.found: list[Tensor] = []
        # Holding each tensor keeps its id from being used again.
        self._seen = {id(tensor): tensor for tensor in known}
        self._promoted: dict[int, Tensor] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        for tensor in _tensors([args, list(kwargs.values())]):
            if id(tensor) not in self._seen and tensor.is_floating_point() and tracked(tensor):
                self._seen[id(tensor)] = tensor
                self.found.append(tensor)
                self._promoted[id(tensor)] = tensor.double()
        out = _call(func, args, kwargs, self._promoted)
        self._seen |= {id(tensor): tensor for tensor in _tensors(out)}
        return out


class Substitute(TorchFunctionMode):
    """Within a ``with`` block, torch calls get ``others[i]`` in place of ``originals[i]``."""

    def __init__(self, originals: Sequence[Tensor], others: Sequence[Tensor]) -> None:
        super().__init__()
        self._others = dict(zip(map(id, originals), others, strict=True))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _call(func, args, kwargs or {}, self._others)


def _call(func: Callable[..., Any], args: Any, kwargs: Any, others: dict[int, Tensor]) -> Any:
    def swap(value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(swap, value))
        return others.get(id(value), value)

    return func(*swap(args), **{name: swap(value) for name, value in kwargs.items()})


def has_tangent(tensor: Tensor) -> bool:
    """Whether forward mode carries a derivative of this tensor."""
    return torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None


def agree(first: Sequence[Tensor], second: Sequence[Tensor], tolerance: float = 1e-6) -> bool:
    """Whether two calls gave the same numbers, up to a device's rounding of sums."""
    return len(first) == len(second) and all(
        a.shape == b.shape and bool(a.isclose(b, tolerance, 1e-13, equal_nan=True).all())
        for a, b in zip(map(bare, first), map(bare, second), strict=True)
    )
