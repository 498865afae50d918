"""Let users' functions of ``p`` be written the ordinary way, and still be exact and batched.

torch gives float32 for a float64 scalar times a float32 array, which would put rounding noise into
the likelihood. And ``vmap`` cannot write a parameter into a fresh ``torch.zeros``. Within a user's
function, and nowhere else, mixed arguments are promoted to float64 and fresh arrays are batched.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

FRESH = {
    torch.zeros,
    torch.ones,
    torch.empty,
    torch.full,
    torch.zeros_like,
    torch.ones_like,
    torch.empty_like,
}
# These write into their first argument, or are about its dtype.
UNTOUCHED = {"__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__", "to", "type_as"}
# These give float32 from plain numbers and a condition, as in torch.where(old, 0.9, 0.95).
WITH_NUMBERS = {"where", "mul", "rmul"}


def _dtypes(values: Any) -> set[torch.dtype]:
    found: set[torch.dtype] = set()
    for value in values:
        if isinstance(value, Tensor):
            found.add(value.dtype)
        elif type(value) in (list, tuple):
            found |= _dtypes(value)
    return found


def _promote(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_promote, value))
    return value.double() if isinstance(value, Tensor) and value.dtype == torch.float32 else value


def _exact(value: Any, device: torch.device) -> Any:
    return (
        torch.full((), value, dtype=torch.float64, device=device) if type(value) is float else value
    )


class _Promotion(TorchFunctionMode):
    def __init__(self, p: Any) -> None:
        super().__init__()
        self._p = p

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        in_place = name in UNTOUCHED or (name.endswith("_") and not name.endswith("__"))
        if not in_place and {torch.float32, torch.float64} <= _dtypes(args):
            args = _promote(args)
        elif name.strip("_") in WITH_NUMBERS and not any(
            d.is_floating_point for d in _dtypes(args)
        ):
            device = next(
                (arg.device for arg in args if isinstance(arg, Tensor)), self._p.vector.device
            )
            args = [_exact(arg, device) for arg in args]
        out = func(*args, **(kwargs or {}))
        if func in FRESH and out.is_floating_point() and self._p.vector.numel():
            return out.double() + torch.zeros_like(self._p.vector[0], device=out.device)
        return out


def promoted(function: Any) -> Any:
    """A function of ``p`` that runs by these rules, and gets its own ``x`` with any covariates.

    Anything else is returned as it is."""
    if not callable(function):
        return function
    inner: Callable[..., Any] = function

    def run(p: Any, *others: Any) -> Any:
        if others:
            x = others[0]
            others = (p.with_covariates(x) if p.covariates else x.copied(), *others[1:])
        with _Promotion(p):
            return inner(p, *others)

    return run
