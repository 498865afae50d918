"""``solve`` and its result."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchddc.errors import ConvergenceWarning, OptionError, warn
from torchddc.model.compiled.batch import flat_batch
from torchddc.model.compiled.grid_fit import warn_of_grids
from torchddc.model.compiled.specification import Specification
from torchddc.model.model import Model, spec_of, state_columns
from torchddc.numerics.entry import public
from torchddc.numerics.memory import require
from torchddc.numerics.notebook import MOST_ROWS, display, frame_rows
from torchddc.numerics.signals import raise_if_signal
from torchddc.numerics.tensors import Shape
from torchddc.solution.engine import Solved, Solver
from torchddc.solution.engines import engine_of
from torchddc.solution.layout import publish


def _frame(*parts: dict[str, Any]) -> pd.DataFrame:
    """These columns side by side. One whose name comes again later gets an underscore."""
    columns: dict[str, Any] = {}
    for part in parts:
        columns = {name + "_" * (name in part): own for name, own in columns.items()} | part
    return pd.DataFrame(columns)


class Solution:
    """A solved batch of models.

    Covariates add a batch axis of their distinct rows, in the order of first appearance. After it,
    latent types or the nodes of random coefficients add the last. With named states and a finite
    horizon, a state that cannot be reached in a period holds NaN there; ``to_frame`` lists only the
    others.

    Attributes:
        converged: Whether each member reached the tolerance, [...].
        iterations: The steps that each member took, [...].
        residual: The span of the Bellman equation's error over states, in units of the shock
            scale, [...].
    """

    def __init__(self, spec: Specification, batch: Shape, solved: Solved) -> None:
        self._spec, self._batch, self._value = spec, batch, solved.value
        self._choice_values = functools.cache(solved.choice_values)
        self._ccp = functools.cache(solved.ccp)
        self._grad_enabled = torch.is_grad_enabled()
        self.residual, self.iterations, self.converged = (d.reshape(batch) for d in solved[-3:])

    def _read(self, table: Callable[[], Tensor], published: bool = True) -> Tensor:
        # A result is kept, so its derivative must not depend on the mode in which it is first read.
        with torch.set_grad_enabled(self._grad_enabled):
            return publish(self._spec, table(), self._batch) if published else table()

    @functools.cached_property
    @public
    def value(self) -> Tensor:
        """The expected value before the shocks are seen, [..., (T,) S]."""
        return self._read(lambda: self._value)

    @functools.cached_property
    @public
    def choice_values(self) -> Tensor:
        """Mean utility plus the discounted future, [..., (T,) S, A]; -inf where unavailable."""
        return self._read(self._choice_values)

    @functools.cached_property
    @public
    def ccp(self) -> Tensor:
        """Choice probabilities, [..., (T,) S, A].

        With normal shocks they are the shares of the Emax draws, and differentiating them raises.
        """
        return self._read(self._ccp)

    @public
    def to_frame(self, *, ccp: bool = True) -> pd.DataFrame:
        """One row for each reachable state, with its value and, if ``ccp``, choice probabilities.

        A batch adds the column ``member``, its place in the flattened batch, and the population
        its covariates and ``type`` or ``node``. Of two columns with one name, the first gets ``_``.
        """
        spec, members = self._spec, math.prod(self._batch)
        types = spec.population.count
        member = np.arange(members).repeat(spec.space.cells)
        batched = len(self._batch) > len(spec.population.axis)
        whose = {"member": member // types} if batched else {}
        own = {n: c.cpu().numpy()[member % types] for n, c in spec.population.columns().items()}
        states = {name: np.tile(column, members) for name, column in state_columns(spec).items()}
        found = {"value": self._value}
        if ccp:
            shares = self._read(self._ccp, published=False)
            found |= {f"ccp_{name}": p for name, p in zip(spec.choices, shares, strict=True)}
        results = {name: table.detach().T.flatten().cpu().numpy() for name, table in found.items()}
        return _frame(whose, own, states, results)

    def __repr__(self) -> str:
        count = f"{int(self.converged.sum())} of {self.converged.numel()}"
        return f"Solution({count} converged, batch {list(self._batch)})"

    def _repr_html_(self) -> str:
        # Only values are shown: choice probabilities may be costly, and are worked out when read.
        spec, shown = self._spec, slice(MOST_ROWS)
        values = self._value[shown, :1].detach().flatten().cpu().numpy()
        if not len(values):
            return display(repr(self))
        frame = _frame(state_columns(spec, shown), {"value": values})
        member = " for the batch's first member" * bool(self._batch)
        note = (
            f"{len(frame)} of {spec.space.cells:,} states{member}. "
            "to_frame() has them all, with the choice probabilities."
        )
        return display(repr(self), frame_rows(frame), note, labels=0)


def warn_unconverged(failed: Tensor, what: str, advice: str) -> None:
    """Warn if any member ``failed``, unless that cannot be read, as under ``torch.vmap``."""
    try:
        count = int(failed.sum())
    except RuntimeError as error:
        raise_if_signal(error)
        return
    if count:
        message = f"{what} did not converge for {count} of {failed.numel()} members. {advice}"
        warn(message, ConvergenceWarning)


def refuse_equilibrium(equilibrium: Any) -> None:
    """Refuse a start that only a game can use."""
    if equilibrium is not None:
        raise OptionError("equilibrium= is for a Game. A single agent's model has one solution.")


@public
def solve(
    model: Model,
    theta: Any,
    *,
    method: str = "auto",
    gradient: str = "implicit",
    tolerance: float = 1e-13,
    max_iterations: int | None = None,
    equilibrium: Any = None,
) -> Solution:
    """Solve the model at the parameters ``theta`` [..., K].

    A finite horizon is solved by backward induction, whatever the method. With normal shocks the
    values have first derivatives only.

    For a ``Game`` it finds an equilibrium; ``game.equilibria`` searches for all of them.

    A member that cannot be solved raises no error. It gives a ``ConvergenceWarning``, and
    ``solution.converged`` is False there.

    Args:
        model: The model.
        theta: Parameters [..., K], or a dictionary of those that differ from the defaults.
        method: ``"contraction"``; ``"policy"`` iteration by Phi, whose steps are those of
            Newton-Kantorovich; or ``"auto"``, which contracts only while that is the faster.
        gradient: ``"implicit"``, whose memory does not grow with the iterations, or ``"unrolled"``.
        tolerance: The residual to reach, relative to the spread of the values, or to each state's
            own values where they spread widely.
        max_iterations: By default 1,000,000 contraction steps and 200 Newton steps.
        equilibrium: For a ``Game``, probabilities [..., players, S, A] from which Newton's method
            starts, in place of the game's own. The result is then an ``Equilibrium``.

    Returns:
        A ``Solution``, with the choice probabilities ``ccp`` [..., (T,) S, A], the ``value`` of
        each state, and the ``choice_values``. All are differentiable in ``theta``.

    Examples:
        >>> model = ddc.models.bus_engine(states=20, replacement_cost=4, maintenance_cost=200)
        >>> model = model.replace(discount=0.9)
        >>> solution = ddc.solve(model, model.defaults)
        >>> solution.to_frame().head(3).round(3)
           state  value  ccp_keep  ccp_replace
        0      0 -2.223     0.982        0.018
        1      1 -2.914     0.964        0.036
        2      2 -3.514     0.935        0.065
        >>> ddc.solve(model, {"RC": [3.0, 4.0, 5.0]}).ccp.shape
        torch.Size([3, 20, 2])
        >>> theta = model.defaults.requires_grad_()
        >>> ddc.solve(model, theta).ccp[5, 1].backward()
        >>> theta.grad.numpy().round(4)
        array([-0.0993,  0.0014])
    """
    refuse_equilibrium(equilibrium)
    spec, solver = spec_of(model), Solver(method, tolerance, max_iterations, gradient)
    engine, members = engine_of(spec), flat_batch(spec, theta)
    require(
        8.0 * engine.numbers_per_cell() * spec.space.cells * len(members.theta),
        spec.device,
        f"Solving {len(members.theta):,} models of {spec.space.cells:,} states",
        "Solve the batch in parts, or use fewer states.",
    )
    warn_of_grids(spec, members.theta)
    solution = Solution(spec, members.shape, engine.solve(members.theta, members.mover, solver))
    warn_unconverged(
        ~solution.converged,
        "solve",
        "See solution.converged: a NaN residual means parameters at which the model is not "
        "defined, and an infinite one that values are not finite, since agents would never end; "
        "otherwise raise max_iterations or use method='auto'.",
    )
    return solution
