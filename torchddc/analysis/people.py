"""The people of a counterfactual: their covariates, a change in those, and their groups.

A user's function gets the covariates as a data frame, and may return its rows in any order, as
``pd.concat``, ``sort_values`` and ``merge`` do. Each row is given back to its own person.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchddc.errors import OptionError, check_name, warn
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.signals import raise_if_signal
from torchddc.numerics.tensors import as_tensor
from torchddc.numerics.user_functions import guarded

MOST_GROUPS = 200
# The name of a column by which rows are followed through a function that drops their index.
MARK = "number of the person"

Table = TypeVar("Table", pd.DataFrame, pd.Series)


def people_of(spec: Specification) -> pd.DataFrame:
    """The covariates, with one row for each person."""
    covariates = spec.covariates
    if covariates is None:
        raise OptionError("The model has no covariates. Give it States(covariates=...).")
    rows = covariates.rows[covariates.person].cpu().numpy()
    return pd.DataFrame(rows, columns=pd.Index(covariates.names))


def _is_order(numbers: Any) -> bool:
    """Whether n ``numbers`` are 0 to n - 1, in some order."""
    numbers = np.asarray(numbers)
    return numbers.dtype.kind in "iuf" and np.array_equal(np.sort(numbers), np.arange(len(numbers)))


def _marked_call(function: Callable[..., Any], people: pd.DataFrame) -> Any:
    """What ``function`` returns if n people are numbered from n, in their index and in the column
    ``MARK``; None if it cannot take such a frame.
    """
    labels = np.arange(len(people), 2 * len(people))
    try:
        return function(people.set_axis(labels).assign(**{MARK: labels}))
    except Exception as error:  # it took the plain frame, so the marks are at fault
        raise_if_signal(error)
        return None


def _in_order(
    result: Table, function: Callable[..., Any], people: pd.DataFrame, argument: str
) -> Table:
    """The n rows of the ``result`` of ``function(people)``, in the order of the n people."""
    count = len(people)
    marked = _marked_call(function, people)
    if not isinstance(marked, pd.DataFrame | pd.Series) or len(marked) != count:
        return result.sort_index() if _is_order(result.index) else result

    if marked.index.isin(range(count, 2 * count)).all():  # the function keeps the index
        if result.index.has_duplicates:
            raise OptionError(
                f"{argument} returns some people twice and others not at all. Return one row for "
                "each row of the data frame that it is given."
            )
        return result.sort_index() if _is_order(result.index) else result

    if isinstance(marked, pd.DataFrame) and MARK in marked:
        person = marked[MARK].to_numpy() - count
        if _is_order(person) and marked.drop(columns=MARK).equals(result):
            return result.iloc[person.argsort()]
    if _is_order(result.index) and not result.index.is_monotonic_increasing:
        warn(
            f"{argument} returns rows whose index is shuffled, and is not that of the data frame "
            "that it is given. They go to the model's people by position. To match them by index, "
            "end with .sort_index(); if position is meant, with .reset_index(drop=True)."
        )
    return result


def changed_covariates(spec: Specification, change: Any) -> dict[str, Tensor]:
    """Each covariate [people] after the user's function ``change``."""
    people = people_of(spec)
    changed = (
        guarded(change, "covariates", "frame", "")(people.copy()) if callable(change) else None
    )
    if (
        not isinstance(changed, pd.DataFrame)
        or changed.shape != people.shape
        or set(changed) != set(people)
    ):
        raise OptionError(
            "covariates must be a function that returns a data frame with the same rows and "
            "columns."
        )
    changed = _in_order(changed, change, people, "covariates")
    columns = {name: as_tensor(changed[name], f"The covariate {name!r}") for name in people}
    for name, column in columns.items():
        if not bool(column.isfinite().all()):
            row = int((~column.isfinite()).nonzero()[0])
            raise OptionError(
                f"covariates leaves {name!r} missing in row {row}. The data frame that it is given "
                "has the index 0, 1, ..., so add a column of your own as values, by .to_numpy()."
            )
    return columns


def groups_of(spec: Specification, changed: Specification, by: Any) -> dict[Any, Tensor]:
    """The numbers of the people in each group, by the baseline's covariates."""
    if by is None:
        return {}
    people = people_of(spec)
    if not callable(by):
        check_name("covariate", by, people.columns)
    given = guarded(by, "by", "frame", "")(people.copy()) if callable(by) else people[by]
    labels = pd.Series(given)
    if (
        len(labels) != len(people)
        or len(people_of(changed)) != len(people)
        or labels.nunique() > MOST_GROUPS
    ):
        raise OptionError(
            f"by must put each of the {len(people):,} people of both models into one of at most "
            f"{MOST_GROUPS} groups, as in by=lambda frame: pd.qcut(frame.income, 4)."
        )
    if callable(by) and isinstance(given, pd.Series):
        labels = _in_order(labels, by, people, "by")
    labels = labels.reset_index(drop=True)
    if (labels.astype(str) == "all").any():
        raise OptionError("The table calls everyone 'all'. Give that group of by another label.")
    if left_out := int(labels.isna().sum()):
        warn(
            f"by gives {left_out:,} of {len(people):,} people no group, so they count only in "
            "'all'. Give them a label, as by .fillna(...) or pd.cut's include_lowest=True."
        )
    members = labels.groupby(labels, observed=True).indices
    return {label: torch.as_tensor(who, device=spec.device) for label, who in members.items()}
