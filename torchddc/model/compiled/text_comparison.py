"""Report a state variable that is compared with text or a list, or looked up in a set or
dictionary. Each gives a plain False.
"""

import contextlib
import inspect
import numbers
from collections.abc import Iterator
from contextvars import ContextVar
from types import FrameType
from typing import Any

import torch
from torch import Tensor

from torchddc.errors import ModelError, warn
from torchddc.numerics.tensors import tracked

_WATCHING = ContextVar("watching", default=False)
ANY_OF = "For one of several values, write (x[name] == 1) | (x[name] == 2)."


class _Watched(Tensor):
    """A tensor that raises if it is compared with text. Its results are plain tensors."""

    __torch_function__ = torch.nn.Parameter.__torch_function__

    def __eq__(self, other: Any) -> Any:
        return super().__eq__(_not_text(other))

    def __ne__(self, other: Any) -> Any:
        return super().__ne__(_not_text(other))

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.clone()

    def __hash__(self) -> int:
        frame = inspect.currentframe()
        caller = frame and frame.f_back
        if caller and any(
            keys and all(isinstance(key, numbers.Real) for key in keys) and id(self) not in keys
            for keys in key_sets(caller)
        ):
            warn(
                "A function looks up a variable in a set or dictionary, where it is never found: "
                f"x[name] holds many states. {ANY_OF} For a table, use table[x[name].long()]."
            )
        return id(self)


def key_sets(frame: FrameType) -> Iterator[set[Any]]:
    """The keys of each set and dictionary that a user's code in ``frame`` names or spells out.

    A set or dictionary compares only keys of equal hash, so what is looked up cannot see them.
    """
    if frame.f_globals.get("__name__", "").split(".")[0] in ("torch", "torchddc"):
        return
    code = frame.f_code
    named = [frame.f_globals.get(name) for name in code.co_names]
    constants = [set(entry) for entry in code.co_consts if isinstance(entry, frozenset | tuple)]
    for collection in (*constants, *frame.f_locals.values(), *named):
        if isinstance(collection, set | frozenset | dict):
            yield set(collection)


def _not_text(other: Any) -> Any:
    if isinstance(other, list | tuple | set | range):
        raise ModelError(
            f"A function compares a variable with {other!r:.40}, which it never equals. {ANY_OF}"
        )
    if isinstance(other, str):
        raise ModelError(
            f"A function compares a variable with the text {other!r}, which it never equals: "
            "variables hold numbers. Compare it with a number. In a game, a choice's number is its "
            f"place in choices, from 0, as in taken[player] == choices.index({other!r})."
        )
    return other


@contextlib.contextmanager
def refusing_text() -> Iterator[None]:
    """Within this, the variables that users' functions read cannot be compared with text."""
    token = _WATCHING.set(True)
    try:
        yield
    finally:
        _WATCHING.reset(token)


def watched(variable: Tensor) -> Tensor:
    """The ``variable`` as a user's function is to receive it."""
    if _WATCHING.get() and type(variable) is Tensor and not tracked(variable):
        return variable.as_subclass(_Watched)
    return variable
