"""Find the misspelt name of a choice or player in a user's function.

``choice == "Work"`` is a plain False for the choice "work". So the function is called once with
each name as a ``_Spy``, which notes what it is compared with.
"""

import contextlib
import difflib
import inspect
import numbers
from collections.abc import Callable, Iterator, Sequence
from types import FrameType
from typing import Any

from torchddc.errors import ModelError, unknown, warn
from torchddc.numerics.user_functions import FailedCall

# Beside right names, a key of a set or dictionary is a misspelt one if it is at least so similar.
SIMILARITY = 0.8


class _Spy(str):
    """A name that notes what it is ``compared`` with, and the keys among which it is looked up."""

    compared: dict[Any, None]  # a set that keeps its order
    key_sets: list[set[str]]

    def __eq__(self, other: object) -> bool:
        if isinstance(other, str | numbers.Real):
            self.compared[str(other) if isinstance(other, str) else other] = None
        return super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        equal = self.__eq__(other)
        return equal if equal is NotImplemented else not equal

    def __hash__(self) -> int:
        # A set or dictionary compares only keys of equal hash, so the caller's are read instead.
        frame = inspect.currentframe()
        if frame is not None and frame.f_back is not None:
            self.key_sets.extend(_key_sets(frame.f_back))
        return super().__hash__()

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


def _key_sets(frame: FrameType) -> Iterator[set[str]]:
    """The text keys of each set and dictionary that the code of ``frame`` names or spells out."""
    if frame.f_globals.get("__name__", "").startswith("torchddc.model.parameters"):
        return
    code = frame.f_code
    named = [frame.f_globals.get(name) for name in code.co_names]
    constants = [set(entry) for entry in code.co_consts if isinstance(entry, frozenset | tuple)]
    for collection in (*constants, *frame.f_locals.values(), *named):
        if isinstance(collection, set | frozenset | dict):
            yield {key for key in collection if type(key) is str}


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
    key_sets: list[set[str]] = []
    for name in names:
        spy = _Spy(name)
        spy.compared = compared
        spy.key_sets = key_sets
        with contextlib.suppress(FailedCall):  # a fault of the function shows in its real calls
            call(spy)
    keys = [key for key_set in key_sets for key in _misspelt_keys(key_set, names)]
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
