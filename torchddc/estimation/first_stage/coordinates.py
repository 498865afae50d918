"""Coordinates of the states, over which choice probabilities are smoothed."""

import itertools
from typing import Any

import torch
from torch import Tensor

from torchddc.errors import OptionError
from torchddc.model.compiled.batch import flat_batch
from torchddc.model.compiled.specification import Specification
from torchddc.numerics import derivatives
from torchddc.numerics.tensors import FLOAT, as_tensor

MOST_INTERACTING = 6


def coordinates(spec: Specification, given: Any = None) -> Tensor:
    """Distinct columns [N, D] with mean 0 and variance 1 over the cells.

    Unless ``given`` as [S, D], they are the named variables, the Kronecker components, or else the
    derivatives of utility, so that the order of the states does not matter. A finite horizon adds
    the period.
    """
    return distinct_columns(coordinates_by_choice(spec, given).transpose(0, 1).flatten(1))


def distinct_columns(table: Tensor) -> Tensor:
    """The standardised columns of ``table`` [N, D] that vary and repeat no earlier one."""
    table = table[:, table.any(0)]
    return table[:, ~_repeats(table)]


def _repeats(table: Tensor) -> Tensor:
    return ((table.mT @ table).abs() > (1 - 1e-9) * table.shape[-2]).tril(-1).any(-1)


def coordinates_by_choice(spec: Specification, given: Any = None) -> Tensor:
    """Each choice's own ``coordinates`` [A or 1, N, D], with 0 for a constant or repeated one."""
    space, every = spec.space, slice(None)
    stage = spec.dynamics.template.stage(0)
    if given is not None:
        table = as_tensor(given, "coordinates", spec.device)
        if (
            table.ndim not in (1, 2)
            or len(table) != space.states
            or not bool(table.isfinite().all())
        ):
            raise OptionError(
                f"coordinates must be finite numbers [S, D] with S = {space.states}; received "
                f"{list(table.shape)}."
            )
        table = table.detach().reshape(1, space.states, -1)[:, space.state(every)]
    elif space.names:
        table = torch.stack([column.to(FLOAT) for column in space.columns(every).values()], 1)[None]
    elif stage.component_sizes:
        table = torch.stack(stage.components(space.state(every)), 1).to(FLOAT)[None]
    else:
        table = _utility_slopes(spec)
    if space.horizon is not None:
        period = space.period(every).to(FLOAT).view(1, -1, 1)
        table = torch.cat([table, period.expand(len(table), -1, -1)], 2)
    sd = table.std(1, correction=0, keepdim=True)
    varies = sd > 1e-9 * table.abs().amax(1, keepdim=True)
    table = torch.where(varies, (table - table.mean(1, keepdim=True)) / sd, 0.0)
    return table.masked_fill_(_repeats(table).unsqueeze(1), 0.0)


def _utility_slopes(spec: Specification) -> Tensor:
    if spec.payoffs.features is not None:
        return spec.payoffs.features
    theta = flat_batch(spec, spec.parameters.defaults).theta[:1].clone().requires_grad_()
    with torch.enable_grad():
        utility = spec.payoffs.utility(theta)
        slopes = derivatives.jacobian(utility, theta)[..., 0]
    return slopes.detach().nan_to_num(0.0, 0.0, 0.0)


def monomials(count: int, degree: int) -> list[tuple[int, ...]]:
    """The factors of each term of a polynomial in ``count`` columns. Many get no products."""
    if count > MOST_INTERACTING:
        return [(), *((i,) * order for order in range(1, degree + 1) for i in range(count))]
    return [
        term
        for order in range(degree + 1)
        for term in itertools.combinations_with_replacement(range(count), order)
    ]


def polynomial(points: Tensor, terms: list[tuple[int, ...]]) -> Tensor:
    """The ``terms`` [..., N, F] at ``points`` [..., N, D]."""
    basis = points.new_ones(len(terms), *points.shape[:-1])
    for row, term in zip(basis, terms, strict=True):
        for column in term:
            row.mul_(points[..., column])
    return basis.movedim(0, -1)
