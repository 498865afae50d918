"""A scenario as plain numbers, from which a kernel solves any of its draws at any later time.

A frozen scenario calls none of the user's functions and shares no tensor with the user. So it gives
the same results whatever has happened to those since, and it has nothing to warn of. That takes a
finite horizon, logit shocks, one discount factor, utility that is linear in the parameters, and
transitions that all draws share. ``Behaviour`` is its reference, and serves all other models.

Axes: N cells, A choices, T periods, B parameter vectors, M programmes (B times the types).
"""

import dataclasses
from collections.abc import Collection
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchddc.analysis.behaviour import Start
from torchddc.analysis.fitted import Scenario
from torchddc.analysis.origins import Origin
from torchddc.model.compiled.specification import Specification
from torchddc.model.compiled.tracing import unchanging
from torchddc.model.shocks.closed_form import ClosedForm
from torchddc.numerics.compiled import LANES, aligned, array, in_parallel, in_whole_vectors, serves
from torchddc.solution.closed_form.primitives import (
    has_logit_shocks,
    has_plain_bellman,
    primitives_at,
)
from torchddc.transitions.mover import Mover

if TYPE_CHECKING:
    from torchddc.kernels.cohorts import Structure

# With fewer cells than this over all programmes, torch takes less time than compiling would.
FROZEN_FROM = 2**19
# The most numbers in each of the features, the moves and the first masses that are kept.
MOST_NUMBERS = 2**25
# Features must give the user's utility to within this share of the size of its terms.
ROUNDING = 1e-13

# The result of ``_moves`` for the dynamics of each scenario of one counterfactual.
Listings = dict[object, dict[str, np.ndarray] | None]


class Swept(NamedTuple):
    """The fields of the kernel's ``Results``, for M programmes."""

    welfare: Tensor
    chosen: Tensor
    ccp: Tensor
    value: Tensor
    mass: Tensor


@dataclasses.dataclass(frozen=True, eq=False)
class FrozenScenario:
    """The ``structure`` that all programmes share; and their parameters ``theta`` [K0, M], their
    ``discount`` factors [M] and their first masses ``start`` [S_0, M]. Each parameter vector has so
    many programmes, its ``types``.
    """

    structure: "Structure"
    theta: np.ndarray
    discount: np.ndarray
    start: np.ndarray
    types: int

    def sweep(
        self, vectors: slice, periods: range, kept: Collection[str], followed: int = 0
    ) -> Swept:
        """Solve some parameter ``vectors``, and follow their agents for ``followed`` periods.

        Those of "ccp", "value" and "mass" that are ``kept`` are given in the cells of ``periods``.
        """
        from torchddc.kernels import cohorts

        model = self.structure
        cells, choices = model.offset.shape
        members = np.arange(vectors.start * self.types, vectors.stop * self.types)
        width = in_whole_vectors(len(members))
        padded = np.resize(members, width)
        given = cohorts.Programmes(
            *(table.take(padded, -1) for table in (self.theta, self.discount, self.start))
        )
        count = int(model.first_cell[periods.stop] - model.first_cell[periods.start])
        results = cohorts.Results(
            welfare=aligned(width),
            chosen=aligned(followed, choices, width),
            ccp=aligned(count if "ccp" in kept else 0, choices, width),
            value=aligned(count if "value" in kept else 0, width),
            mass=aligned(count if "mass" in kept else 0, width),
        )

        def work(begin: int, end: int) -> None:
            room = cohorts.Room(
                coefficient=aligned(len(model.parameter), LANES),
                ccp=aligned(cells, choices, LANES),
                value=aligned(cells, LANES),
                mass=aligned(cells, LANES),
                by_distribution=aligned(len(model.first_move), LANES),
            )
            cohorts.sweep(model, given, periods.start, room, results, begin, end)

        in_parallel(work, width, LANES * (1 + 2**12 // cells))
        return Swept(*(torch.from_numpy(table)[..., : len(members)] for table in results))

    def in_cells(self, name: str, periods: range, vectors: int) -> Tensor:
        """The "ccp" [A, n, M], "value" [n, M] or "mass" [n, B] in the cells of some ``periods``,
        at so many of the first parameter ``vectors``.
        """
        followed = periods.stop if name == "mass" else 0
        swept = self.sweep(slice(0, vectors), periods, [name], followed)
        if name == "mass":
            return swept.mass.unflatten(1, (vectors, self.types)).sum(2)
        return swept.ccp.transpose(0, 1) if name == "ccp" else swept.value


def frozen(scenario: Scenario, origin: Origin, listings: Listings) -> FrozenScenario | None:
    """The scenario as plain numbers, or None if the kernel does not cover it or would not pay.

    Its moves are taken from the ``listings``, or added to them.
    """
    spec = scenario.spec
    theta = scenario.theta.flatten(0, -2)
    members = len(theta) * spec.population.count
    if members * spec.space.cells < FROZEN_FROM or members * spec.space.sizes[0] > MOST_NUMBERS:
        return None
    shares_moves = scenario.transitions is None and origin.settled is None
    if not shares_moves or not _is_plain_logit(spec) or not serves(theta):
        return None
    programmes = spec.population.programmes(theta)
    structure = _structure(spec, programmes, listings)
    if structure is None:
        return None
    start = origin.start(scenario, 0, len(theta))
    mass = start.present if isinstance(start, Start) else spec.first_mass(theta, start)
    if mass is None:
        return None
    return FrozenScenario(
        structure=structure,
        theta=_copied(programmes.T),
        discount=_copied(spec.discounting.factor(programmes).expand(members)),
        start=_copied(mass.expand(-1, members)),
        types=spec.population.count,
    )


def _copied(tensor: Tensor, dtype: type = np.float64) -> np.ndarray:
    return array(tensor, dtype).copy()


def _is_plain_logit(spec: Specification) -> bool:
    """Whether this is a finite-horizon logit model whose programmes differ only in utility and in
    one discount factor.
    """
    return (
        spec.space.horizon is not None
        and not spec.space.real
        and isinstance(spec.shocks, ClosedForm)
        and spec.discounting.single
        and has_plain_bellman(dataclasses.replace(spec, outcomes=None))
        and has_logit_shocks(spec)
    )


def _structure(spec: Specification, programmes: Tensor, listings: Listings) -> "Structure | None":
    """What the ``programmes`` [M, K0] share; None unless utility is linear and moves are listed."""
    from torchddc.kernels.cohorts import Structure

    if spec.space.cells * len(spec.choices) * programmes.shape[1] > MOST_NUMBERS:
        return None
    linear = _linear_utility(spec, programmes)
    if linear is None:
        return None
    features, offset = linear
    model = primitives_at(spec, programmes[:1], spec.dynamics.mover())
    if spec.dynamics not in listings:
        listings[spec.dynamics] = _moves(model.mover, spec.space.offsets)
    moves = listings[spec.dynamics]
    if moves is None:
        return None
    choice, parameter = features.any(1).nonzero().T
    is_alive = np.ones(spec.space.cells, bool) if spec.alive is None else _copied(spec.alive, bool)
    return Structure(
        features=_copied(features[choice, :, parameter].T),
        parameter=_copied(parameter, np.uint32),
        first_feature=np.searchsorted(choice.numpy(), np.arange(len(offset) + 1)).astype(np.uint32),
        offset=_copied(offset.T),
        shock_mean=float(model.shocks.mean),
        is_alive=is_alive,
        first_cell=np.array(spec.space.offsets, np.uint32),
        **moves,
    )


def _linear_utility(spec: Specification, programmes: Tensor) -> tuple[Tensor, Tensor] | None:
    """Utility's features [A, N, K0], and its offset [A, N], which is minus infinity where a choice
    is not available.

    They are held against the user's own function at the estimate, and at the two programmes that
    lie farthest to either side of it. The result is None if they differ there.
    """
    with unchanging():
        linear = spec.payoffs.linear
    if linear is None or not bool(programmes.isfinite().all()):
        return None
    features, offset = linear
    offset = torch.zeros_like(features[..., :1]) if offset is None else offset

    lean = (programmes - programmes[0]).sum(1)
    points = programmes[[0, int(lean.argmin()), int(lean.argmax())]]
    utility = spec.payoffs.at(points, slice(None)).permute(1, 2, 0)
    gap = features @ points.T + offset - utility
    size = features.abs() @ points.abs().T + offset.abs()
    agrees = (gap.abs() <= ROUNDING * size).all(2)
    if spec.available is None:
        return (features, offset[..., 0]) if bool(agrees.all()) else None
    if not bool(agrees[spec.available].all()):
        return None
    return features, offset[..., 0].masked_fill(~spec.available, -torch.inf)


def _listed(stage: Mover) -> tuple[np.ndarray, Any] | None:
    """Which distribution follows each choice and state [A, S] of one period, and a SciPy matrix
    [distributions, S'] of their chances. The result is None if the moves are not known.
    """
    from scipy import sparse  # slow to import

    listed = stage.listed
    if listed is None:
        matrix = stage.scipy_matrix(0)
        if matrix is None:
            return None
        return np.arange(matrix.shape[0]).reshape(stage.choices, -1), sparse.csr_matrix(matrix)
    # [distributions, moves of each]
    target = listed.index.numpy().T
    chance = np.broadcast_to(listed.weight.detach().numpy()[..., 0].T, target.shape)
    entries = (chance.flatten(), target.flatten(), np.arange(len(target) + 1) * target.shape[1])
    return listed.row.numpy(), sparse.csr_matrix(entries, shape=(len(target), stage.targets))


def _distinct(distribution: np.ndarray, matrix: Any) -> tuple[np.ndarray, Any]:
    """The result of ``_listed``, with each distribution once, and without impossible moves.

    Choices in many states lead on alike, as when last period's choice is a state variable.
    """
    probe = np.sin(np.arange(1.0, matrix.shape[1] + 1) ** 2)
    _, first, place = np.unique(matrix @ probe, return_index=True, return_inverse=True)
    original = first[place]
    if (matrix[original] != matrix).nnz:  # other rows gave the probe the same mean
        original = np.arange(len(original))
    kept, place = np.unique(original, return_inverse=True)
    matrix = matrix[kept]
    matrix.eliminate_zeros()
    return place[distribution], matrix


def _moves(mover: Mover, first_cell: list[int]) -> dict[str, np.ndarray] | None:
    """The fields of a ``Structure`` that list the moves; None if they are unknown or too many.

    Nothing follows the last period, so its cells share one distribution without moves.
    """
    distributions = []
    counts = []
    targets = []
    chances = []
    first_distribution = [0]
    for period in range(len(first_cell) - 2):
        listed = _listed(mover.stage(period))
        if listed is None:
            return None
        distribution, matrix = _distinct(*listed)
        distributions.append(distribution.T + first_distribution[-1])
        counts.append(np.diff(matrix.indptr))
        targets.append(matrix.indices + first_cell[period + 1])
        chances.append(matrix.data)
        first_distribution.append(first_distribution[-1] + matrix.shape[0])
        if sum(map(len, targets)) > MOST_NUMBERS:
            return None
    if not targets:
        return None
    last = np.full((first_cell[-1] - first_cell[-2], mover.choices), first_distribution[-1])
    return {
        "distribution": np.concatenate([*distributions, last]).astype(np.uint32, order="C"),
        "first_move": np.concatenate([[0], *counts, [0]]).cumsum().astype(np.uint32),
        "target": np.concatenate(targets).astype(np.uint32),
        "chance": np.concatenate(chances),
        "first_distribution": np.array(
            [*first_distribution, first_distribution[-1] + 1], np.uint32
        ),
    }
