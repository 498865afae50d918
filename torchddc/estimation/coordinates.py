"""Coordinates of the states, over which choice probabilities are smoothed."""

import itertools
from typing import Any

import torch
from torch import Tensor

from torchddc.errors import OptionError
from torchddc.model.form import Form
from torchddc.numerics import derivatives
from torchddc.numerics.tensors import FLOAT, as_tensor
from torchddc.transitions.kronecker import KroneckerKernel

MOST_INTERACTING = 6


def coordinates(form: Form, given: Any = None) -> Tensor:
    """Distinct columns [N, D] with mean 0 and variance 1 over the cells.

    Unless ``given`` as [S, D], they are the named variables, the Kronecker components, or else the
    derivatives of utility, so that the order of the states does not matter. A finite horizon adds
    the period.
    """
    grid, every = form.grid, slice(None)
    stage = form.dynamics.template.first_period
    if given is not None:
        table = as_tensor(given, "coordinates", form.device)
        if (
            table.ndim not in (1, 2)
            or len(table) != grid.states
            or not bool(table.isfinite().all())
        ):
            raise OptionError(
                f"coordinates must be finite numbers [S, D] with S = {grid.states}; received "
                f"{list(table.shape)}."
            )
        columns = list(table.reshape(grid.states, -1)[grid.state(every)].T)
    elif grid.names:
        columns = list(grid.columns(every).values())
    elif isinstance(stage, KroneckerKernel):
        columns = stage.components(grid.state(every))
    else:
        columns = list(_utility_slopes(form).permute(0, 2, 1).flatten(0, 1))
    if grid.horizon is not None:
        columns.append(grid.period(every))
    table = torch.stack([column.to(FLOAT) for column in columns], 1)
    spread = table.std(0, correction=0)
    varies = spread > 1e-9 * table.abs().amax(0)
    table = ((table - table.mean(0)) / spread)[:, varies]
    repeats = ((table.T @ table).abs() > (1 - 1e-9) * len(table)).tril(-1).any(1)
    return table[:, ~repeats]


def _utility_slopes(form: Form) -> Tensor:
    if form.rewards.features is not None:
        return form.rewards.features
    theta = form.members(form.defaults).theta[:1].clone().requires_grad_()
    with torch.enable_grad():
        utility = form.rewards.utility(theta)
        slopes = derivatives.jacobian(utility, theta)[..., 0]
    return slopes.detach().nan_to_num(0.0, 0.0, 0.0)


def polynomial(points: Tensor, degree: int) -> tuple[Tensor, list[int]]:
    """The monomials [N, F] of ``points`` [N, D], and their degrees. A large D gets no products."""
    count = points.shape[1]
    terms = [
        term
        for order in range(degree + 1)
        for term in itertools.combinations_with_replacement(range(count), order)
        if count <= MOST_INTERACTING or len(set(term)) <= 1
    ]
    basis = points.new_ones(len(terms), len(points))
    for row, term in zip(basis, terms, strict=True):
        for column in term:
            row.mul_(points[:, column])
    return basis.T, [len(term) for term in terms]
