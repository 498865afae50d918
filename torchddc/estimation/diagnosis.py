"""Judge the point where a search stopped, and invert its curvature.

A direction in which the *metric* vanishes changes no choice value: those parameters are not
identified. A direction in which only the *information* vanishes changes the values where choices
are already certain: the likelihood has no finite maximum. All tests are free of units.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchddc.errors import warn
from torchddc.model.form import Form
from torchddc.model.model import state_columns
from torchddc.numerics.linalg import cholesky, eigh, rescale, unit_scale
from torchddc.numerics.optimizer import Evaluation, Search
from torchddc.numerics.status import Status
from torchddc.numerics.steps import Box

SINGULAR = 1e-12


@dataclass(frozen=True)
class Diagnosis:
    """The final ``status`` [B], and for each parameter [B, K] whether it is ``identified``,
    ``at_bound``.
    """

    status: Tensor
    identified: Tensor
    at_bound: Tensor
    _scale: Tensor
    _null: Tensor

    def invert(self, matrix: Tensor) -> Tensor:
        """The inverse [B, K, K] where the likelihood is curved; NaN if it is not positive there."""
        factor, positive = cholesky(rescale(matrix, self._scale).nan_to_num(nan=-1.0) + self._null)
        identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
        half = torch.linalg.solve_triangular(factor, identity.expand_as(factor), upper=False)
        inverse = rescale(half.mT @ half - self._null, self._scale)
        return torch.where(positive.view(-1, 1, 1), inverse, torch.nan)


def diagnose(search: Search, final: Evaluation, box: Box, tolerance: float | None) -> Diagnosis:
    """Check for flat directions, an infinite maximum and a saddle."""
    assert final.information is not None
    information = final.information.nan_to_num(0.0, 0.0, 0.0)
    metric = information if final.metric is None else final.metric.nan_to_num(0.0, 0.0, 0.0)
    at_bound = box.free & box.blocks(search.theta, final.gradient)
    inside = box.free & ~at_bound
    scale = unit_scale(metric, inside)
    sizes, directions = eigh(rescale(metric, scale))
    flat = sizes < SINGULAR * sizes.shape[-1]
    null = (directions * flat.unsqueeze(1)) @ directions.mT
    identified = ~inside | (null.diagonal(dim1=-2, dim2=-1) < 1e-8)

    status = search.status.masked_fill(~final.value.isfinite(), Status.NOT_FINITE)
    if final.metric is not None:
        whiten = directions * torch.where(flat, 0.0, sizes.rsqrt()).unsqueeze(1)
        relative = whiten.mT @ rescale(information, scale) @ whiten + torch.diag_embed(
            flat.to(sizes.dtype)
        )
        vanished = eigh(relative)[0][:, 0] < min(max(1e-8, 100 * (tolerance or 0)), 1e-2)
        stopped = (status == Status.CONVERGED) | (status == Status.STALLED)
        stopped |= (status == Status.ITERATION_LIMIT) & (
            (final.gradient * scale).abs().amax(-1) < 1e-6
        )
        status = status.masked_fill(stopped & vanished, Status.NO_FINITE_MAXIMUM)
    status = status.masked_fill(
        (status == Status.CONVERGED) & ~identified.all(-1), Status.NOT_IDENTIFIED
    )
    found = Diagnosis(
        status, identified | (status != Status.NOT_IDENTIFIED).unsqueeze(-1), at_bound, scale, null
    )
    if final.hessian is not None:
        saddle = found.invert(-final.hessian)[:, 0, 0].isnan()
        status.masked_fill_((status == Status.CONVERGED) & saddle, Status.NOT_A_MAXIMUM)
    return found


def report_infinite_utility(form: Form, theta: Tensor) -> None:
    """Name a state and an available choice whose utility is not finite at ``theta`` [1, K]."""
    cells = slice(0, min(form.grid.cells, 1_000_000))
    bad = ~form.rewards.at(form.own(theta), cells)[:, : len(form.choices)].isfinite().all(0)
    bad = bad if form.available is None else bad & form.available[:, cells]
    if bool(bad.any() & theta.isfinite().all()):
        choice, cell = bad.nonzero()[0].tolist()
        where = ", ".join(
            f"{name}={column[0]}"
            for name, column in state_columns(form, slice(cell, cell + 1)).items()
        )
        warn(
            f"At the start, the utility of choice {form.choices[choice]} is not finite at {where}. "
            "Correct the function or the start, or mark that choice as unavailable there."
        )
