"""Find the misspelt name of a choice or player in a user's function.

``choice == "Work"`` is a plain False for the choice "work". So the function is called once with
each name as a ``_Spy``, which notes what it is compared with.
"""

import contextlib
import difflib
import inspect
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor

from torchddc.errors import ModelError, unknown, warn
from torchddc.model.compiled.text_comparison import key_sets
from torchddc.numerics.closures import agree
from torchddc.numerics.tensors import as_tensor
from torchddc.numerics.user_functions import FailedCall

# Beside right names, a key of a set or dictionary is a misspelt one if it is at least so similar.
SIMILARITY = 0.8


class _Spy(str):
    """A name that notes what it is ``compared`` with, and the keys among which it is looked up."""

    compared: dict[Any, None]  # a set that keeps its order
    key_sets: list[set[str]]

    def __eq__(self, other: object) -> bool:
        if isinstance(other, str | numbers.Real):
            # For a member of an Enum, str() would give its name in place of its text.
            self.compared[str.__str__(other) if isinstance(other, str) else other] = None
        return super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        equal = self.__eq__(other)
        return equal if equal is NotImplemented else not equal

    def __hash__(self) -> int:
        frame = inspect.currentframe()
        if frame is not None and frame.f_back is not None:
            for keys in key_sets(frame.f_back):
                self.key_sets.append({key for key in keys if type(key) is str})
        return super().__hash__()

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


def _folded(name: str) -> str:
    return "".join(name.casefold().replace("_", " ").split())


def _misspelt_keys(keys: set[str], names: Sequence[str]) -> list[str]:
    """Those of ``keys`` that are no name, and resemble a name that is not among the keys."""
    absent = [_folded(name) for name in names if name not in keys]
    cutoff = SIMILARITY if keys.intersection(names) else 1.0
    return [
        key
        for key in sorted(keys.difference(names))
        if difflib.get_close_matches(_folded(key), absent, cutoff=cutoff)
    ]


def check_spelling(
    function: str, what: str, names: Sequence[str], call: Callable[[str], object]
) -> None:
    """Report a ``function`` that compares a choice or player with something that is none.

    It is refused where it cannot be right: it compares with numbers alone, or with a name in other
    letter case alone. Any other text gets a warning, since one function may serve several models.

    Args:
        function: The function's name, for messages.
        what: ``"choice"`` or ``"player"``.
        names: All choices or players.
        call: Calls the function with one of the ``names``.
    """
    compared: dict[Any, None] = {}
    looked_in: list[set[str]] = []
    for name in names:
        spy = _Spy(name)
        spy.compared = compared
        spy.key_sets = looked_in
        with contextlib.suppress(FailedCall):  # a fault of the function shows in its real calls
            call(spy)
    keys = [key for key_set in looked_in for key in _misspelt_keys(key_set, names)]
    unused = [_folded(name) for name in names if name not in compared]
    for other in dict.fromkeys([*compared, *keys]):
        if other in names:
            continue
        if isinstance(other, str):
            remedy = unknown(what, other, names)
            certain = other in compared and _folded(other) in unused
        else:
            remedy = f"The {what} is a name: compare it with one of {', '.join(map(repr, names))}."
            certain = len(unused) == len(names)
        message = f"{function} compares the {what} with {other!r}, which it never equals. {remedy}"
        if certain:
            raise ModelError(message)
        warn(message)
    for name in names if compared else ():
        _check_negation(function, what, name, call)


class _Truth(int):
    """A comparison's result, for which ``~`` means "not". For Python's own it gives -1 or -2."""

    source: "_Logical"

    def __invert__(self) -> bool:
        self.source.was_negated = True
        return not self


class _Logical(str):
    """A name whose comparisons give a ``_Truth``, and which notes whether one ``was_negated``."""

    was_negated = False

    def _truth(self, holds: Any) -> Any:
        if not isinstance(holds, bool):
            return holds
        truth = _Truth(holds)
        truth.source = self
        return truth

    def __eq__(self, other: object) -> Any:
        return self._truth(super().__eq__(other))

    def __ne__(self, other: object) -> Any:
        return self._truth(super().__ne__(other))

    __hash__ = str.__hash__


def _numbers(result: Any) -> list[Tensor]:
    """The tensors in what a function returned."""
    if isinstance(result, Mapping | list | tuple):
        parts = result.values() if isinstance(result, Mapping) else result
        return [tensor for part in parts for tensor in _numbers(part)]
    return [as_tensor(result, "What a function returns").detach()]


def _check_negation(function: str, what: str, name: str, call: Callable[[str], object]) -> None:
    """Refuse ``~(choice == "work")``, unless the result is that of "not", as it is before ``&``."""
    logical = _Logical(name)
    with contextlib.suppress(FailedCall):
        meant = call(logical)
        if logical.was_negated and not agree(_numbers(meant), _numbers(call(name)), 1e-9):
            raise ModelError(
                f"{function} applies ~ to a comparison of the {what}, which gives -1 or -2: the "
                f"{what} is text, not a tensor. Use != in place of ~ and ==."
            )
