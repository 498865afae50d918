"""What every public function and constructor does on entry."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch

from torchddc.errors import DDCError, OptionError, unknown
from torchddc.numerics.arguments import check_switch, misfit, switches
from torchddc.numerics.compiled import or_by_torch
from torchddc.numerics.memory import FailedAllocation, out_of_memory

F = TypeVar("F", bound=Callable[..., Any])


def dispatching(function: F) -> F:
    """Let another kind of model, the first argument, register its own ``variant`` of a function."""
    variants: dict[type, Callable[..., Any]] = {}

    @functools.wraps(function)
    def dispatch(*args: Any, **kwargs: Any) -> Any:
        model = args[0] if args else kwargs.get("model")
        for kind, own in variants.items():
            if isinstance(model, kind):
                return own(*args, **kwargs)
        return function(*args, **kwargs)

    vars(dispatch)["_variants"] = variants
    return cast(F, dispatch)


def variant(function: Callable[..., Any], kind: type) -> Callable[[F], F]:
    """Register what a ``public`` or ``dispatching`` function does for a model of this ``kind``.

    An option that the variant lacks is refused by name, unless it is passed at its default.
    """
    declared = inspect.signature(function).parameters

    def register(own: F) -> F:
        taken = inspect.signature(own).parameters
        open_ended = any(p.kind is p.VAR_KEYWORD for p in taken.values())

        def call(*args: Any, **kwargs: Any) -> Any:
            for name in [] if open_ended else [name for name in kwargs if name not in taken]:
                value, default = kwargs.pop(name), declared[name].default
                if type(value) is not type(default) or value != default:
                    raise OptionError(
                        f"{function.__name__} takes no {name}= for a {kind.__name__}. Valid: "
                        f"{', '.join(list(taken)[1:])}."
                    )
            return own(*args, **kwargs)

        vars(function)["_variants"][kind] = call
        return own

    return register


def public(target: F) -> F:
    """Make a function or class name an argument that is misspelt, missing or of a wrong kind.

    Called in ``torch.inference_mode``, it runs under ``no_grad`` instead: models and panels cache
    tensors, and autograd could never use one that was made in inference mode. If a kernel does not
    compile, the call is made again in torch.
    """
    function: Any = target.__init__ if isinstance(target, type) else target  # type: ignore[misc]
    signature = inspect.signature(function)
    valid = [name for name in signature.parameters if name not in ("self", "cls")]
    flags = switches(signature)
    function = dispatching(function) if valid[:1] == ["model"] else function

    @functools.wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Any:
        for name in kwargs:
            if name not in valid:
                raise OptionError(unknown(f"{target.__name__} option", name, valid))
            if name in flags:
                check_switch(name, kwargs[name])
        try:
            if not torch.is_inference_mode_enabled():
                return or_by_torch(function, *args, **kwargs)
            with torch.inference_mode(False), torch.no_grad():
                return or_by_torch(function, *args, **kwargs)
        except (TypeError, AttributeError) as error:
            if isinstance(error, DDCError):
                raise
            if message := misfit(target.__name__, function, args, kwargs):
                raise OptionError(message) from error
            raise
        except (RuntimeError, MemoryError) as error:
            # A GPU's error keeps its class, for programs that catch it.
            if isinstance(error, DDCError | torch.cuda.OutOfMemoryError) or not out_of_memory(
                error
            ):
                raise
            raise FailedAllocation(
                f"Memory ran out in {target.__name__}. Use a smaller batch, sample or model, or a "
                f"machine with more memory. ({error})"
            ) from error

    if isinstance(target, type):
        target.__init__ = checked  # type: ignore[misc]
        return cast(F, target)
    return cast(F, checked)
