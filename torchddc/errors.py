"""The errors and warnings that torchddc raises."""

import contextlib
import difflib
import inspect
import operator
import re
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

__all__ = [
    "ApproximationWarning",
    "CellWarning",
    "ConvergenceWarning",
    "DDCError",
    "DataError",
    "DataWarning",
    "FirstStageWarning",
    "FitWarning",
    "GridWarning",
    "ModelError",
    "OptionError",
    "SizeError",
    "StorageError",
    "WeightWarning",
]


class DDCError(Exception):
    """The root of every error that torchddc raises."""


class ModelError(DDCError, ValueError):
    """The model is not well defined, or does not support what was asked of it."""


class DataError(DDCError, ValueError):
    """The data cannot be read, or do not fit the model."""


class OptionError(DDCError, ValueError, TypeError):
    """An argument or option is misspelt, or has a value or shape that is not allowed."""


class SizeError(DDCError, MemoryError):
    """The work needs more memory than the device has."""


class StorageError(DDCError):
    """A saved fit, checkpoint or Monte Carlo store cannot be read or written."""


class ConvergenceWarning(UserWarning):
    """A solver stopped before it reached its tolerance."""


class DataWarning(UserWarning):
    """The data may be misread, or lack or hold something that the model does not expect."""


class OffGridWarning(DataWarning):
    """Records lie far outside a grid."""


class WeightWarning(UserWarning):
    """A result depends on whether the weights are frequencies or sampling weights."""


class FirstStageWarning(UserWarning):
    """The data cannot carry a first stage, or a result leaves a first stage out."""


class ApproximationWarning(UserWarning):
    """Nodes, draws or a grid leave an error in a result that is too large to ignore."""


class GridWarning(ApproximationWarning):
    """A grid does not cover the values that its variable takes, or is too coarse for them."""


class FitWarning(UserWarning):
    """A fit is used with another model than its own, or lacks the covariance that a band needs."""


class CellWarning(UserWarning):
    """In one cell of a Monte Carlo study, an estimator raised an error or the design misleads."""


def _warn_the_user(message: str, category: type[Warning]) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in (
        "torchddc",
        "torch",
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


# What receives the message and category of each of torchddc's warnings.
Outlet = Callable[[str, type[Warning]], None]
_OUTLET = ContextVar[Outlet]("outlet", default=_warn_the_user)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the user's own code."""
    _OUTLET.get()(message, category)


@contextlib.contextmanager
def diverted(handle: Callable[[str, type[Warning], Outlet], None]) -> Iterator[None]:
    """Within this, ``warn`` calls ``handle(message, category, pass_on)``, in this thread alone.

    The warning goes further only if ``handle`` calls ``pass_on(message, category)``.
    """
    pass_on = _OUTLET.get()
    token = _OUTLET.set(lambda message, category: handle(message, category, pass_on))
    try:
        yield
    finally:
        _OUTLET.reset(token)


@contextlib.contextmanager
def silenced(category: type[Warning] = Warning, starting: str = "") -> Iterator[list[Warning]]:
    """Withhold torchddc's own warnings in this thread, and yield the list that collects them.

    Only those of ``category`` whose message has this ``starting`` text are withheld.
    """
    withheld: list[Warning] = []

    def withhold(message: str, kind: type[Warning], pass_on: Outlet) -> None:
        if issubclass(kind, category) and message.startswith(starting):
            withheld.append(kind(message))
        else:
            pass_on(message, kind)

    with diverted(withhold):
        yield withheld


class _ThreadPattern(threading.local):
    """The message pattern of a warning filter. It matches nothing until a thread sets ``match``."""

    match = re.compile("(?!)").match


@contextlib.contextmanager
def ignoring_warnings(category: type[Warning] = Warning) -> Iterator[None]:
    """Ignore warnings of ``category`` in this thread, from other libraries and the user's code too.

    ``warnings.catch_warnings`` swaps the filters of the whole process, so two threads that overlap
    in it leave each other's filters behind. This adds one filter that only this thread matches.
    """
    pattern: Any = _ThreadPattern()
    pattern.match = re.compile("").match
    entry = ("ignore", pattern, category, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        with silenced(category):
            yield
    finally:
        del pattern.match  # so that a copy of the filters, made meanwhile, ignores nothing
        with contextlib.suppress(ValueError):  # the filters were reset meanwhile
            filters.remove(entry)


def unknown(what: str, value: object, valid: Iterable[object]) -> str:
    """A message for a name that is not among ``valid``, with the nearest one."""
    names = [str(name) for name in valid]
    near = difflib.get_close_matches(str(value), names, n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    return f"Unknown {what} {value!r}.{hint} Valid: {', '.join(names) or 'none'}."


def check_name(what: str, value: object, valid: Iterable[object]) -> None:
    """Refuse a ``value`` that is not among ``valid``."""
    names = list(valid)
    if value not in names:
        raise OptionError(unknown(what, value, names))


def check_every_name(where: str, what: str, given: Iterable[str], valid: Sequence[str]) -> None:
    """Refuse names in a part of a model, unless they are exactly the ``valid`` ones."""
    names = list(given)
    for name in names:
        if name not in valid:
            raise ModelError(f"In {where}: {unknown(what, name, valid)}")
    if missing := [name for name in valid if name not in names]:
        raise ModelError(
            f"{where} lacks {', '.join(missing)}. Give it an entry for each {what}: "
            f"{', '.join(valid)}."
        )


def check_count(what: str, value: Any, least: int = 1) -> None:
    """Refuse a ``value`` that is not a whole number of at least ``least``."""
    try:
        is_count = not isinstance(value, bool) and operator.index(value) >= least
    except TypeError:
        is_count = False
    if not is_count:
        raise OptionError(f"{what} must be a whole number of at least {least}, not {value!r}.")
