"""Name the argument at fault in a call of a public function."""

import inspect
import numbers
import types
import typing
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from torchddc.errors import OptionError

# Python takes these for True, as it does all text.
DENIALS = ("no", "n", "false", "off", "0", "none")
_PLAIN = (type(None), bool, int, float, str, list, tuple, dict, types.FunctionType)


def switches(signature: inspect.Signature) -> set[str]:
    """The arguments that take True or False."""
    parameters = signature.parameters.items()
    return {name for name, parameter in parameters if parameter.annotation in (bool, bool | None)}


def check_switch(name: str, value: Any) -> None:
    """Refuse a word such as "no" for an argument that takes True or False."""
    if isinstance(value, str) and value.lower() in DENIALS:
        raise OptionError(f"{name} must be True or False, not {value!r}.")


def misfit(
    name: str, function: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]
) -> str | None:
    """The message for arguments that are missing, extra or of a kind that ``function`` never takes.

    It is asked only after a call has failed, so no argument that works is refused for its class.
    """
    signature = inspect.signature(function)
    try:
        given = signature.bind(*args, **kwargs).arguments
    except TypeError as error:
        return _usage(name, signature, error)
    for argument, value in given.items():
        annotation = signature.parameters[argument].annotation
        is_union = typing.get_origin(annotation) in (typing.Union, types.UnionType)
        options = typing.get_args(annotation) if is_union else [annotation]
        kinds = [typing.get_origin(option) or option for option in options]
        if argument != "model" and not any(_may_be(value, kind) for kind in kinds):
            wanted = " or ".join("None" if k is type(None) else k.__name__ for k in kinds)
            shown = f"{value!r:.40}" if isinstance(value, _PLAIN) else f"a {type(value).__name__}"
            return f"In {name}, {argument} must be of the kind {wanted}, not {shown}."
    return None


def _may_be(value: Any, kind: Any) -> bool:
    """Whether ``value`` could stand for a ``kind``. An array or a user's object always may."""
    if not isinstance(kind, type) or kind in (Any, inspect.Parameter.empty):
        return True
    if not isinstance(value, _PLAIN) and not type(value).__module__.startswith("torchddc."):
        return True
    if kind in (int, float):
        return isinstance(value, numbers.Real)
    if kind in (list, tuple, Sequence) or kind.__name__ == "Tensor":
        return isinstance(value, Iterable)
    return isinstance(value, kind)


def _usage(name: str, signature: inspect.Signature, error: TypeError) -> str:
    usage = ", ".join(
        f"{argument}=..." if parameter.kind is parameter.KEYWORD_ONLY else argument
        for argument, parameter in signature.parameters.items()
        if argument not in ("self", "cls") and not argument.startswith("_")
    )
    message = f"{name}: {error}. Call it as {name}({usage})."
    if "positional" in str(error):
        message += " Name each option, and put several values for one argument in a list."
    return message
