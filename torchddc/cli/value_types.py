"""Hold a config's values against type annotations, and read them as the annotation means them."""

import collections.abc as abc
import math
import os
import types
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from torchddc.errors import OptionError

TRUTHS = {"yes": True, "on": True, "true": True, "no": False, "off": False, "false": False}
LISTS = (list, tuple, set, abc.Sequence, abc.Iterable, abc.Collection)
MAPPINGS = (dict, abc.Mapping)
WORDS: dict[Any, str] = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text",
    os.PathLike: "text",
    types.NoneType: "null",
    **dict.fromkeys(LISTS, "a list"),
    **dict.fromkeys(MAPPINGS, "values by name"),
}


def _options(annotation: Any) -> list[Any]:
    """The types in a union."""
    if get_origin(annotation) is Annotated:
        return _options(get_args(annotation)[0])
    if get_origin(annotation) in (Union, types.UnionType):
        return [kind for part in get_args(annotation) for kind in _options(part)]
    return [types.NoneType if annotation is None else annotation]


def _base(kind: Any) -> Any:
    return get_origin(kind) or kind


def is_ours(target: Any) -> bool:
    """Whether a class or a function is torchddc's own."""
    return str(getattr(target, "__module__", "")).startswith("torchddc.")


def _fits(value: Any, kind: Any) -> bool:
    """Whether the value is of this kind, whatever it holds. Kinds that are not known all fit."""
    base = _base(kind)
    if base is Literal:
        return value in get_args(kind)
    if base in (int, float):
        return type(value) in (int, base)
    if base in WORDS:
        plain = list if base in LISTS else dict if base in MAPPINGS else base
        return type(value) is (str if base is os.PathLike else plain)
    return not (isinstance(base, type) and is_ours(base)) and base is not range


def _converted(value: Any, bases: list[Any]) -> list[Any]:
    """The value as one of these types, if it can mean nothing else: no, 1e3, a name like 2020."""
    if bool in bases and str(value).lower() in (*TRUTHS, "0", "1"):
        return [TRUTHS.get(str(value).lower(), value in (1, "1"))]
    if int in bases and isinstance(value, float) and value.is_integer():
        return [int(value)]
    if (str in bases or os.PathLike in bases) and type(value) is int:
        return [str(value)]
    if isinstance(value, str) and (int in bases or float in bases):
        for number in (int, float) if float in bases else (int,):
            try:
                return [number(value)]
            except ValueError:
                continue
    return []


def _shown(value: Any) -> str:
    return (
        str(value).lower() if isinstance(value, bool) else "null" if value is None else repr(value)
    )


def conformed(key: str, value: Any, annotation: Any, finite: bool = True) -> Any:
    """``value`` as ``annotation`` means it, or an error that names ``key``.

    A node with a ``_target_`` may build anything, so it passes. If ``finite``, a value that is
    annotated as a number may be neither infinite nor NaN.
    """
    if isinstance(value, dict) and "_target_" in value:
        return value
    kinds = _options(annotation)
    kind = next((kind for kind in kinds if _fits(value, kind)), ...)
    if kind is ...:
        for meant in _converted(value, [_base(kind) for kind in kinds]):
            return conformed(key, meant, annotation, finite)
        words = [
            " or ".join(map(repr, get_args(kind)))
            if _base(kind) is Literal
            else WORDS.get(_base(kind))
            for kind in kinds
        ]
        wanted = " or ".join(dict.fromkeys(filter(None, words))) or "a node with a _target_"
        raise OptionError(f"{key} must be {wanted}, not {_shown(value)}.")
    inner = [part for part in get_args(kind) if part is not ...]
    if kind is float and finite and not math.isfinite(value):
        raise OptionError(f"{key} must be a finite number, not {value}.")
    if _base(kind) in LISTS and len(inner) == 1:
        return [conformed(f"{key}[{i}]", own, inner[0], finite) for i, own in enumerate(value)]
    if _base(kind) in MAPPINGS and len(inner) == 2:
        return {n: conformed(f"{key}.{n}", own, inner[1], finite) for n, own in value.items()}
    return value
