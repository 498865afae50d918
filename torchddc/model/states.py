"""State variables by name, and their law of motion."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import torch

from torchddc.errors import ModelError
from torchddc.model.compiled.state_space import nearest_code
from torchddc.numerics.entry import public
from torchddc.numerics.held import followed, hold, hold_attribute, hold_each, holds, read
from torchddc.numerics.tensors import CPU, as_tensor
from torchddc.transitions.checks import ROW_TOLERANCE

TAKEN = ("period", "state", "choice", "agent", "replication")


def _by_label(matrix: Any, values: torch.Tensor) -> Any:
    """The rows and columns of a data frame, or of each in a list, in the order of ``values``."""
    if isinstance(matrix, list | tuple):
        return [_by_label(part, values) for part in matrix]
    if not isinstance(matrix, pd.DataFrame):
        return matrix
    places = []
    for labels in (matrix.index, matrix.columns):
        numbers = pd.to_numeric(pd.Series(labels), errors="coerce").to_numpy(float)
        code, exact = nearest_code(as_tensor(numbers, "labels"), values.flatten())
        if not exact.all() or sorted(code.tolist()) != list(range(values.numel())):
            raise ModelError(
                f"A Markov matrix is labelled {list(labels)}, and the values are "
                f"{values.tolist()}. Label its rows and its columns with the values, or pass a "
                "plain array."
            )
        places.append(code.argsort().tolist())
    return matrix.iloc[places[0], places[1]].to_numpy()


@public
@holds("values", "matrix")
@dataclass(frozen=True, eq=False)
class Markov:
    """A state variable that moves at random among a few values, independently of the others.

    To estimate a matrix, give the estimator ``transitions="frequencies"``. To estimate the
    parameters of a function, give it ``transitions="parameters"``, or use
    ``NFXP(likelihood="full")``.

    Attributes:
        values: Its n values.
        matrix: The probabilities [n, n] of moving from row to column, or [A, n, n] by choice. A
            data frame is read by its labels. Or a function of ``(p, x, choice)`` that returns the
            chance of each next value: [n], [states in x, n], or a list of n chances.

    Examples:
        >>> price = ddc.Markov([0.6, 1.0], [[0.3, 0.7], [0.2, 0.8]])
        >>> def arrival(p, x, choice):
        ...     chance = (p["arrival"] + p["effort"] * (choice == "search")).sigmoid()
        ...     return [1 - chance, chance]
        >>> states = ddc.States(
        ...     initial={"price": 1.0, "offer": 0},
        ...     markov={"price": price, "offer": ddc.Markov([0, 1], arrival)},
        ... )
    """

    values: Any
    matrix: Any

    def __post_init__(self) -> None:
        values = as_tensor(hold(self.values, "Markov values", None), "Markov values", CPU, None)
        if values.requires_grad:
            raise ModelError(
                "Markov values label the states, and have no derivative. Number the states 0, 1, "
                "..., and look the values up in utility, as values[x[name].long()]."
            )
        values = values.double() if values.is_floating_point() else values.long()
        object.__setattr__(self, "values", values)
        if values.ndim != 1 or len(values.unique()) != len(values) or not values.isfinite().all():
            raise ModelError("Markov values must be a list of distinct, finite numbers.")
        if callable(self.matrix):
            return
        object.__setattr__(self, "matrix", hold(_by_label(self.matrix, values), "Markov matrix"))
        if not followed(self):
            object.__setattr__(self, "matrix", self.matrix.to(CPU))
        matrix = self.matrix
        if matrix.ndim not in (2, 3) or matrix.shape[-2:] != (len(values), len(values)):
            raise ModelError(
                f"A Markov matrix must be [n, n] or [A, n, n] with n = {len(values)} values; "
                f"received {list(matrix.shape)}. For chances that depend on the period or on other "
                "variables, give a function of (p, x, choice)."
            )
        self._probabilities()

    def _probabilities(self) -> torch.Tensor:
        """The matrix as it is now: checked, in float64 and on the CPU."""
        present = read(self.matrix, "Markov matrix", CPU)
        matrix = present.detach()
        bad = ~((matrix.sum(-1) - 1).abs() <= ROW_TOLERANCE) | (matrix < 0).any(-1)
        if bad.any():
            *choice, row = bad.nonzero()[0].tolist()
            raise ModelError(
                f"Row {row} of a Markov matrix{f' for choice {choice[0]}' if choice else ''} sums "
                f"to {float(matrix[bad][0].sum()):.8g}. Its entries must be probabilities that sum "
                "to 1."
            )
        return present


@public
@holds("markov", "shares")
@dataclass(frozen=True, eq=False, kw_only=True)
class States:
    """State variables by name. Only the states that can be reached are enumerated.

    Functions receive ``x``, in which ``x[name]`` is a float64 tensor with one entry for each of
    many states; a finite horizon adds ``x["period"]``. They must treat the entries separately.

    With an infinite horizon, cap every variable that grows, as in ``(x["age"] + 1).clamp(max=9)``.
    Otherwise the states never end, and ``Model`` refuses them.

    Attributes:
        initial: For each variable, its first value, or a list with one value for each initial
            state. A data frame serves too.
        move: A function of ``x`` and a choice's name that returns next period's values of the
            variables that change. These variables take whole numbers, unless they have a grid.
        markov: The variables that move at random instead, each a ``Markov`` or an ``AR1``.
        grids: Rising points for each variable that ``move`` sets to real values. Values between
            them are interpolated, and values beyond them count as the nearer end.
        shares: The probability of each initial state in simulations. By default, equal.
        covariates: A data frame or a dictionary of real values that never move, with one row for
            each person. Functions of ``(p, x)`` find them in ``x``, and each distinct row is solved
            as a programme of its own. If ``initial`` lists as many states, each goes with its row.
            A variable in ``initial`` that has real values and no grid is a covariate too.

    Examples:
        >>> states = ddc.States(
        ...     initial={"school": 0},
        ...     move=lambda x, choice: {"school": x["school"] + (choice == "study")},
        ... )
        >>> model = ddc.Model(
        ...     parameters={"skill": 0.5},
        ...     choices=["work", "study"],
        ...     states=states,
        ...     utility=lambda p, x: {"work": p["skill"] * x["school"]},
        ...     discount=0.9,
        ...     horizon=2,
        ... )
        >>> model.state_frame()
           period  state  school
        0       0      0       0
        1       1      0       0
        2       1      1       1
    """

    initial: Any
    move: Callable[[Any, str], Mapping[str, Any]] | None = None
    markov: Mapping[str, Any] = field(default_factory=dict)
    grids: Mapping[str, Any] = field(default_factory=dict)
    shares: Any = None
    covariates: Any = None
    _initial: dict[str, Any] = field(init=False, repr=False)
    _covariates: dict[str, torch.Tensor] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if not hasattr(self.initial, "items") or not len(list(self.initial.items())):
            raise ModelError('States needs initial values by name, as in initial={"age": 0}.')
        if not isinstance(self.markov, Mapping):
            raise ModelError("markov must be a dictionary of Markov(values, matrix) by name.")
        if self.move is not None and not callable(self.move):
            raise ModelError("move must be a function of x and a choice's name.")
        object.__setattr__(self, "initial", hold_each(self.initial))
        object.__setattr__(self, "markov", dict(self.markov))
        if self.shares is not None:
            hold_attribute(self, "shares", "shares")
        for name in TAKEN:
            if name in self.initial:
                raise ModelError(f"The name {name!r} is taken. Give that state variable another.")
        for name, chain in self.markov.items():
            if not isinstance(chain, Markov) and not hasattr(chain, "_grid"):
                raise ModelError(
                    f"markov[{name!r}] must be a Markov(values, matrix) or an AR1(...)."
                )
            if name not in self.initial:
                raise ModelError(f"The Markov variable {name!r} needs a value in initial.")
        self._hold_grids()
        self._hold_covariates()

    def _hold_covariates(self) -> None:
        """Set ``_initial``, the first values of the state variables, and ``_covariates``."""
        given = {} if self.covariates is None else self.covariates
        if not hasattr(given, "items"):
            raise ModelError("covariates must be a data frame, or a dictionary of columns by name.")
        moving, fixed = {}, {}
        for name, column in given.items():
            if name in self.initial or name in TAKEN:
                raise ModelError(f"The name {name!r} is taken. Give that covariate another.")
            fixed[str(name)] = as_tensor(column, f"The covariate {name!r}", CPU).detach().clone()
        if self.covariates is not None:
            object.__setattr__(self, "covariates", dict(fixed))
        for name, value in self.initial.items():
            column = as_tensor(value, f"initial[{name!r}]", CPU).detach().reshape(-1)
            real = bool(((column % 1 != 0) & column.isfinite()).any())
            if real and name not in self.markov and name not in self.grids:
                fixed[str(name)] = column
            else:
                moving[name] = value
        lengths = {len(column) if column.ndim == 1 else 0 for column in fixed.values()}
        if 0 in lengths or len(lengths - {1}) > 1:
            raise ModelError("Each covariate needs a list with one value for each person.")
        for name, column in fixed.items():
            if not bool(column.isfinite().all()):
                row = int((~column.isfinite()).nonzero()[0])
                raise ModelError(
                    f"The covariate {name!r} is missing in row {row}. Fill it, or drop the row."
                )
        if not moving:
            raise ModelError(
                "States needs a variable in initial that takes whole numbers, or moves."
            )
        fixed = {name: column.expand(max(lengths)) for name, column in fixed.items()}
        vars(self).update(_initial=moving, _covariates=fixed)

    def _hold_grids(self) -> None:
        if not isinstance(self.grids, Mapping):
            raise ModelError("grids must be a dictionary of rising points by name.")
        grids = {}
        for name, given in self.grids.items():
            if name not in self.initial or name in self.markov:
                raise ModelError(
                    f"{name!r} has a grid, so it needs a value in initial, and no entry in markov."
                )
            points = grids[name] = as_tensor(given, f"grids[{name!r}]", CPU).detach().clone()
            if (
                points.ndim != 1
                or len(points) < 2
                or not (points.diff() > 0).all()
                or points.isinf().any()
            ):
                raise ModelError(f"grids[{name!r}] must be two or more finite, rising numbers.")
        object.__setattr__(self, "grids", grids)

    @property
    def _real(self) -> tuple[str, ...]:
        """The variables that take real values."""
        return (*(n for n, own in self.markov.items() if not isinstance(own, Markov)), *self.grids)

    @property
    def _only_matrices(self) -> bool:
        """Whether every random move is given by a matrix, and no variable is real-valued."""
        return not self._real and not any(callable(own.matrix) for own in self.markov.values())
