"""Let users' functions of ``p`` be written the ordinary way, and still be exact and batched.

torch gives float32 for a float64 scalar times a float32 array, which would put rounding noise into
the likelihood. And ``vmap`` cannot write a parameter into a fresh ``torch.zeros``. Within a user's
function, and nowhere else, mixed arguments are promoted to float64 and fresh arrays are batched.
A function may also edit tensors in place, which harms neither the parameters nor the derivatives.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchddc.numerics.signals import raise_if_signal
from torchddc.numerics.user_functions import TENSOR_ADVICE, Guarded

FRESH = {
    torch.zeros,
    torch.ones,
    torch.empty,
    torch.full,
    torch.zeros_like,
    torch.ones_like,
    torch.empty_like,
}
# These write into their first argument, as do all whose names end in one underscore.
IN_PLACE = {"__setitem__"} | {
    f"__i{name}__" for name in ("add", "sub", "mul", "div", "truediv", "pow", "mod", "and", "or")
}
# These are about their first argument's dtype.
CASTS = {"to", "type_as"}
# These give float32 from plain numbers and a condition, as in torch.where(old, 0.9, 0.95).
WITH_NUMBERS = {"where", "mul", "rmul"}
# Autograd cannot differentiate these if an argument is a condition.
POWERS = {"pow", "rpow"}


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
        self.has_edited = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        in_place = name in IN_PLACE or (name.endswith("_") and not name.endswith("__"))
        self.has_edited |= in_place
        if not in_place and name not in CASTS and {torch.float32, torch.float64} <= _dtypes(args):
            args = _promote(args)
        elif name.strip("_") in POWERS and torch.bool in _dtypes(args):
            args = [arg.double() if isinstance(arg, Tensor) else arg for arg in args]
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


@contextlib.contextmanager
def _saving_copies() -> Iterator[None]:
    """Within this, autograd keeps copies of what it needs, so the originals may be edited."""
    with contextlib.ExitStack() as stack:
        hooks = torch.autograd.graph.saved_tensors_hooks(
            lambda tensor: tensor.detach().clone(), lambda copy: copy
        )
        try:
            stack.enter_context(hooks)
        except RuntimeError as error:  # torch.func.grad allows no hooks
            raise_if_signal(error)
        yield


class _Promoted:
    """A function of ``p`` that runs by these rules, and gets its own ``x`` with any covariates."""

    def __init__(self, function: Guarded) -> None:
        self._function = function
        # Whether it edits any tensor in place. The first call finds out, and takes it that it does.
        self._edits: bool | None = None

    def __call__(self, p: Any, *others: Any) -> Any:
        may_edit = self._edits is not False
        if may_edit:
            p = p.with_copies()
        if others:
            x = others[0]
            others = (p.with_covariates(x) if p.covariates else x.copied(), *others[1:])
        mode = _Promotion(p)
        with _saving_copies() if may_edit else contextlib.nullcontext(), mode:
            result = self._function(p, *others)
        self._edits = bool(self._edits) or mode.has_edited
        return result


def promoted(
    function: Any, name: str = "A function", arguments: str = "p", advice: str = TENSOR_ADVICE
) -> Any:
    """A user's function of ``p``, ``Guarded`` under its ``name`` and run by the rules above.

    Anything else is returned as it is.
    """
    return _Promoted(Guarded(function, name, arguments, advice)) if callable(function) else function
