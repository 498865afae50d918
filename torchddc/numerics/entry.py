"""What every public function and constructor does on entry."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar, cast

import torch

from torchddc.errors import OptionError, unknown
from torchddc.numerics.compiled import or_by_torch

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


def _check_arguments(
    name: str, signature: inspect.Signature, args: Sequence[Any], kwargs: Mapping[str, Any]
) -> None:
    """Refuse arguments that do not fit the ``signature`` of the function ``name``."""
    try:
        signature.bind(*args, **kwargs)
    except TypeError as error:
        usage = ", ".join(
            f"{argument}=..." if parameter.kind is parameter.KEYWORD_ONLY else argument
            for argument, parameter in signature.parameters.items()
            if argument not in ("self", "cls") and not argument.startswith("_")
        )
        message = f"{name}: {error}. Call it as {name}({usage})."
        if "positional" in str(error):
            message += " Name each option, and put several values for one argument in a list."
        raise OptionError(message) from None


def public(target: F) -> F:
    """Make a function or class answer a misspelt, missing or extra argument with the valid ones.

    Called in ``torch.inference_mode``, it runs under ``no_grad`` instead: models and panels cache
    tensors, and autograd could never use one that was made in inference mode. If a kernel does not
    compile, the call is made again in torch.
    """
    function: Any = target.__init__ if isinstance(target, type) else target  # type: ignore[misc]
    signature = inspect.signature(function)
    valid = [name for name in signature.parameters if name not in ("self", "cls")]
    function = dispatching(function) if valid[:1] == ["model"] else function

    @functools.wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Any:
        for name in kwargs:
            if name not in valid:
                raise OptionError(unknown(f"{target.__name__} option", name, valid))
        try:
            if not torch.is_inference_mode_enabled():
                return or_by_torch(function, *args, **kwargs)
            with torch.inference_mode(False), torch.no_grad():
                return or_by_torch(function, *args, **kwargs)
        except TypeError:
            _check_arguments(target.__name__, signature, args, kwargs)
            raise

    if isinstance(target, type):
        target.__init__ = checked  # type: ignore[misc]
        return cast(F, target)
    return cast(F, checked)
