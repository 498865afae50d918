"""What every public function and constructor does on entry."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch

from torchddc.errors import OptionError, unknown

F = TypeVar("F", bound=Callable[..., Any])


def public(target: F) -> F:
    """Make a function or class answer a misspelt keyword with the valid ones.

    Called in ``torch.inference_mode``, it runs under ``no_grad`` instead: models and panels cache
    tensors, and autograd could never use one that was made in inference mode.
    """
    function: Any = target.__init__ if isinstance(target, type) else target  # type: ignore[misc]
    valid = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]

    @functools.wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Any:
        for name in kwargs:
            if name not in valid:
                raise OptionError(unknown(f"{target.__name__} option", name, valid))
        if not torch.is_inference_mode_enabled():
            return function(*args, **kwargs)
        with torch.inference_mode(False), torch.no_grad():
            return function(*args, **kwargs)

    if isinstance(target, type):
        target.__init__ = checked  # type: ignore[misc]
        return cast(F, target)
    return cast(F, checked)
