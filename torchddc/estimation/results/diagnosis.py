"""Judge the point where a search stopped, and invert its curvature.

A direction in which the *metric* vanishes changes no choice value: those parameters are not
identified. A direction in which only the *information* vanishes changes the values where choices
are already certain: the likelihood has no finite maximum. All tests are free of units.
"""

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchddc.errors import warn
from torchddc.model.compiled.grid_fit import grid_faults
from torchddc.model.compiled.specification import Specification
from torchddc.model.model import describe_cell
from torchddc.numerics.compiled import array, serves
from torchddc.numerics.linalg import cholesky, eigh, rescale, unit_scale
from torchddc.numerics.optimizer import Evaluation, Search
from torchddc.numerics.status import Status
from torchddc.numerics.steps import Box

# An eigenvalue of the scaled metric below this, for each parameter, is a rounding error.
SINGULAR = 5e-15
# Above this, scaled eigenvalues need no closer look.
MARGIN = 1e-10
# A parameter has run away only if it is so many times its start.
FAR_AWAY = 10.0
# Its effect is fading if the likelihood's curvature in it is so many times the information.
FADING = 1e4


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
    _along: Tensor | None = None

    def invert(self, matrix: Tensor) -> Tensor:
        """The inverse [..., B, K, K] where the likelihood is curved; NaN unless it is positive."""
        scaled = _scaled(matrix, self._scale, self._along).nan_to_num(nan=-1.0)
        factor, positive = cholesky(scaled + self._null)
        identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
        half = torch.linalg.solve_triangular(factor, identity.expand_as(factor), upper=False)
        inverse = rescale(half.mT @ half - self._null, self._scale)
        return torch.where(positive[..., None, None], inverse, torch.nan)


class _Regular(Diagnosis):
    """Nothing is flat, so the only directions left out are those whose scale is 0."""

    def invert(self, matrix: Tensor) -> Tensor:
        if not serves(matrix):
            return super().invert(matrix)
        return torch.from_numpy(_compiled_inverse(array(matrix), array(self._scale), 0.0)[0])


def _compiled_inverse(
    matrix: np.ndarray, scale: np.ndarray, margin: float
) -> tuple[np.ndarray, bool]:
    from torchddc.kernels.inverse import invert

    shape = np.broadcast_shapes(matrix.shape, (len(scale), 1, 1))
    whole = matrix if shape == matrix.shape else np.broadcast_to(matrix, shape).copy()
    out = np.empty_like(flat := whole.reshape(-1, *shape[-2:]))
    return out.reshape(shape), invert(flat, scale, margin, out)


def _scaled(matrix: Tensor, scale: Tensor, along: Tensor | None) -> Tensor:
    """``matrix`` in the metric's units, for the directions that the projection ``along`` keeps."""
    scaled = rescale(matrix, scale)
    return scaled if along is None else along @ scaled @ along


def _pressed_wall(theta: Tensor, final: Evaluation, box: Box) -> tuple[Tensor, Tensor]:
    """The normal [B, K] of the wall that holds each member, or zero, and the gradient along it."""
    assert final.wall is not None
    slack, normal = final.wall
    inner = normal * (box.free & ~box.blocks(theta, normal))
    force = (-(final.gradient * inner).sum(-1) / inner.square().sum(-1)).unsqueeze(-1)
    held = (force > 0) & (slack <= 1e-10 * (normal * theta).abs().sum(-1)).unsqueeze(-1)
    return torch.where(held, normal, 0.0), final.gradient + torch.where(held, force * normal, 0.0)


def _is_regular(final: Evaluation, scale: Tensor, inside: Tensor, least: float) -> bool:
    """Whether every member passes all tests by a wide margin, which takes no eigenvalues to see."""
    if final.latent or final.metric is None or final.information is None or final.hessian is None:
        return False
    gained = torch.sub(final.information, final.metric, alpha=2 * least)
    matrices = torch.stack([final.metric, gained, -final.hessian])
    if serves(matrices):
        units = array(scale)
        defined = (
            np.isfinite(array(final.value)).all() and (array(inside, bool) == (units > 0)).all()
        )
        return bool(defined) and _compiled_inverse(array(matrices), units, MARGIN)[1]
    matrices = rescale(matrices, scale)
    matrices.diagonal(dim1=-2, dim2=-1).add_(torch.where(inside, -MARGIN, 1.0))
    return bool((cholesky(matrices)[1] & final.value.isfinite()).all())


def diagnose(
    search: Search, final: Evaluation, box: Box, tolerance: float | None, start: Tensor
) -> Diagnosis:
    """Check a search from ``start`` for flat directions, an infinite maximum and a saddle."""
    assert final.information is not None
    information = final.information.nan_to_num(0.0, 0.0, 0.0)
    metric = information if final.metric is None else final.metric.nan_to_num(0.0, 0.0, 0.0)
    normal, gradient = None, final.gradient
    if final.wall is not None:
        normal, gradient = _pressed_wall(search.theta, final, box)
    at_bound = torch.zeros_like(gradient, dtype=torch.bool)
    if box.bounded:
        at_bound = box.free & box.blocks(search.theta, gradient)
    inside = box.free & ~at_bound
    scale, along, across = unit_scale(metric, inside), None, metric.new_zeros(())
    least = min(max(1e-8, 100 * (tolerance or 0)), 1e-2)
    saturates = _saturates(search.theta, final, metric, inside)
    if normal is None and saturates is None and _is_regular(final, scale, inside, least):
        null = torch.diag_embed((~inside).to(scale.dtype))
        return _Regular(search.status.clone(), torch.ones_like(inside), at_bound, scale, null)
    if normal is not None:
        unit = torch.nn.functional.normalize((normal * scale).nan_to_num(), dim=-1, eps=1e-300)
        across = unit.unsqueeze(-1) * unit.unsqueeze(-2)
        along = torch.diag_embed(torch.ones_like(unit)) - across
    sizes, directions = eigh(_scaled(metric, scale, along))
    flat = sizes < SINGULAR * sizes.shape[-1]
    null = (directions * flat.unsqueeze(1)) @ directions.mT
    identified = _identified(null - across, inside)

    status = search.status.masked_fill(~final.value.isfinite(), Status.NOT_FINITE)
    complete = identified.all(-1)
    if final.metric is not None:
        whiten = directions * torch.where(flat, 0.0, sizes.rsqrt()).unsqueeze(1)
        filler = torch.diag_embed(flat.to(sizes.dtype))
        relative, axes = eigh(whiten.mT @ rescale(information, scale) @ whiten + filler)
        vanished = relative[:, 0] < least
        if final.ruled_out is not None and not bool(complete.all()):
            vanished |= _moves_ruled_out(final.ruled_out, null - across, scale, inside)
        stopped = (status == Status.CONVERGED) | (status == Status.STALLED)
        stopped |= (status == Status.ITERATION_LIMIT) & ((gradient * scale).abs().amax(-1) < 1e-6)
        status = status.masked_fill(stopped & vanished, Status.NO_FINITE_MAXIMUM)
        if final.latent and final.hessian is not None:
            basis = whiten @ axes * relative.clamp(min=1e-300).rsqrt().unsqueeze(1)
            basis = torch.where((status == Status.CONVERGED).view(-1, 1, 1), basis, 0.0)
            null = _with_hidden_directions(null, final, basis, scale)
            identified = _identified(null - across, inside)
    ran_away = (~identified & _has_run_away(search.theta, start, metric)).any(-1)
    if saturates is not None:
        ran_away |= saturates
    status = status.masked_fill((status == Status.CONVERGED) & ran_away, Status.NO_FINITE_MAXIMUM)
    found = Diagnosis(status, identified, at_bound, scale, null, along)
    if final.hessian is not None:
        saddle = found.invert(-final.hessian)[:, 0, 0].isnan()
        status.masked_fill_((status == Status.CONVERGED) & complete & saddle, Status.NOT_A_MAXIMUM)
    flagged = (status == Status.CONVERGED) & ~found.identified.all(-1)
    status.masked_fill_(flagged, Status.NOT_IDENTIFIED)
    return replace(found, identified=found.identified | ~flagged.unsqueeze(-1))


def _has_run_away(theta: Tensor, start: Tensor, metric: Tensor) -> Tensor:
    """The parameters [B, K] that have grown until doubling them would change nothing, as the
    strength of a prior may. The likelihood is flat there, and need not be at its maximum.
    """
    felt = metric.diagonal(dim1=-2, dim2=-1) * theta.square()
    return (theta.abs() > FAR_AWAY * (1 + start.abs())) & (felt < 1e-8)


def _saturates(theta: Tensor, final: Evaluation, metric: Tensor, inside: Tensor) -> Tensor | None:
    """Whether each member [B] has a parameter far out in a function such as the sigmoid; or None
    if none can have.

    Its effect on the model has all but vanished, much faster than the likelihood's curvature in it,
    and Newton's step still leads outward.
    """
    if final.hessian is None or final.information is None:
        return None
    curvature = -final.hessian.diagonal(dim1=-2, dim2=-1)
    is_fading = curvature > FADING * final.information.diagonal(dim1=-2, dim2=-1)
    if not bool(is_fading.any()):
        return None
    felt = metric.diagonal(dim1=-2, dim2=-1) * theta.square()
    leads_outward = final.gradient * theta > 1e-3 * curvature * theta.square()
    return (inside & is_fading & leads_outward & (felt < 1e-8)).any(-1)


def _identified(null: Tensor, inside: Tensor) -> Tensor:
    """The parameters [B, K] that have no part in the flat directions ``null``."""
    return ~inside | (null.diagonal(dim1=-2, dim2=-1) < 1e-8)


def _with_hidden_directions(
    null: Tensor, final: Evaluation, basis: Tensor, scale: Tensor
) -> Tensor:
    """Widen the projection ``null`` by the directions that only seeing the types would identify.

    No agent's score and no gradient changes along them, as for the shares of two equal types. In
    the ``basis`` [B, K, K], data with known types have unit information.
    """
    assert final.hessian is not None and final.outer is not None
    hessian, outer = (
        (basis.mT @ rescale(matrix, scale) @ basis).nan_to_num(0.0, 0.0, 0.0)
        for matrix in (final.hessian, final.outer)
    )
    sizes, directions = eigh(hessian @ hessian + outer)
    hidden = basis @ directions * (sizes < 1e-10).unsqueeze(1)
    hidden = hidden / basis.square().sum((1, 2), keepdim=True).sqrt().clamp(min=1e-300)
    sizes, directions = eigh(null + hidden @ hidden.mT)
    return (directions * (sizes > 1e-13).unsqueeze(1)) @ directions.mT


def _moves_ruled_out(ruled_out: Tensor, null: Tensor, scale: Tensor, inside: Tensor) -> Tensor:
    """Whether a flat direction is flat only because the choices that it moves are ruled out."""
    scaled = rescale(ruled_out, scale)
    together = (null * scaled).sum((-1, -2)) > 1e-8 * scaled.diagonal(dim1=-2, dim2=-1).sum(-1)
    return together | (inside & (scale == 0) & (ruled_out.diagonal(dim1=-2, dim2=-1) > 0)).any(-1)


def remarks(spec: Specification, ends: Tensor, status: Tensor, free: Tensor) -> list[str]:
    """What a reader should know about the ``ends`` [..., K] of the searches that converged."""
    if not spec.space.real and not spec.parameters.bounded:
        return []
    params = torch.where((status == Status.CONVERGED).unsqueeze(-1), ends, torch.nan)
    flat = params.reshape(-1, len(spec.parameters.names)).to(spec.device)
    own, estimated = map(spec.population.latent.programmes, (flat, flat.where(free, torch.nan)))
    limits = _limits_met(spec, flat.where(free, torch.nan))
    return grid_faults(spec, own) + _patience(spec, estimated, len(flat)) + limits


def _limits_met(spec: Specification, estimates: Tensor) -> list[str]:
    """Name each bound that holds some ``estimates`` [B, K] back where the user would not expect it:
    a precaution of the library's, or the model's own limit inside the user's bounds.
    """
    space = spec.parameters
    at_lower = (estimates <= space.lower).any(0).tolist()
    at_upper = (estimates >= space.upper).any(0).tolist()
    precautions = {name for name, role in spec.shocks._roles() if role.lowest is not None}
    limits = []
    for k, parameter in enumerate(spec.population.parameters):
        if not (at_lower[k] or at_upper[k]):
            continue
        limit = float((space.lower if at_lower[k] else space.upper)[k])
        declared = cast(float, parameter.bounds[0 if at_lower[k] else 1])
        if math.isfinite(declared) and abs(declared - limit) > 1e-3:
            limits.append(
                f"{parameter.name!r} stopped at {limit:.7g}, short of its bound {declared:g}: the "
                "model is not defined beyond."
            )
        elif math.isinf(declared) and at_lower[k] and parameter.name.split("[")[0] in precautions:
            limits.append(
                f"{parameter.name!r} stopped at {limit:g}, the least that is tried by default. To "
                "go lower, declare it as a Parameter with bounds=(0, None)."
            )
    return limits


def _patience(spec: Specification, own: Tensor, members: int) -> list[str]:
    if not isinstance(spec.discount, str) or spec.space.horizon is None:
        return []
    discount = (
        spec.parameters.read(spec.discount, own).nan_to_num(nan=0.0).reshape(members, -1).amax(1)
    )
    count = int((discount > 1).sum())
    if count == 0:
        return []
    found = f"{float(discount.max()):.4g}, above 1"
    if members > 1:
        found = f"above 1 in {count} of {members} fits"
    return [
        f"The discount factor {spec.discount!r} is {found}: later periods count for more than "
        "earlier ones. A finite horizon allows that, but it often means that the factor is weakly "
        "identified. Look at its profile, fix it, or give it bounds=(0, 1)."
    ]


def report_infinite_utility(spec: Specification, theta: Tensor) -> None:
    """Name a state and an available choice whose utility is not finite at ``theta`` [1, K]."""
    cells = slice(0, min(spec.space.cells, 1_000_000))
    bad = ~spec.payoffs.at(spec.population.some(theta), cells)[
        :, : len(spec.choices)
    ].isfinite().all(0)
    bad = bad if spec.available is None else bad & spec.available[:, cells]
    if bool(bad.any() & theta.isfinite().all()):
        choice, cell = bad.nonzero()[0].tolist()
        where = describe_cell(spec, cell)
        warn(
            f"At the start, the utility of choice {spec.choices[choice]} is not finite at {where}. "
            "Correct the function or the start, or mark that choice as unavailable there."
        )
