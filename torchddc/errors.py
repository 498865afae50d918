"""The errors and warnings that torchddc raises."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

__all__ = [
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


class WeightWarning(UserWarning):
    """A result depends on whether the weights are frequencies or sampling weights."""


class FirstStageWarning(UserWarning):
    """The data cannot carry a first stage, or a result leaves a first stage out."""


class GridWarning(UserWarning):
    """A grid does not cover the values that its variable takes, or is too coarse for them."""


class FitWarning(UserWarning):
    """A fit is used with another model than its own, or lacks the covariance that a band needs."""


class CellWarning(UserWarning):
    """In one cell of a Monte Carlo study, an estimator raised an error or the design misleads."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the user's own code."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in (
        "torchddc",
        "torch",
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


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
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise OptionError(f"{what} must be a whole number of at least {least}, not {value!r}.")
