"""The long-run distribution of states.

It is found by inverse iteration, m <- (1 - d) (I - d F_P')^-1 m with d just below 1, which uses the
same solvers as the values do. Starting from the model's initial states gives the right limit for
periodic chains, and for chains with several recurrent classes.
"""

from typing import Any

import torch
from torch import Tensor

from torchddc.errors import ModelError
from torchddc.model.compiled.batch import flat_batch
from torchddc.model.compiled.grid_fit import warn_of_grids
from torchddc.model.compiled.specification import Specification
from torchddc.model.model import Model, spec_of
from torchddc.numerics.entry import public
from torchddc.numerics.tensors import flatten_batch
from torchddc.solution.engine import Solved, Solver
from torchddc.solution.engines import engine_of
from torchddc.solution.layout import publish
from torchddc.solution.solve import warn_unconverged
from torchddc.transitions.linear import solve_linear
from torchddc.transitions.mover import Mover

PATIENCE = 1 - 1e-7
# Each solve's rounding moves about 1e-16 / (1 - PATIENCE) of the mass between recurrent classes.
TOLERANCE = 2e-8
MAX_ITERATIONS = 100


def long_run(mover: Mover, ccp: Tensor, initial: Tensor, alive: Tensor | None = None) -> Tensor:
    """The limit [N, B] of the average distribution from ``initial`` [N, B]; NaN if not found.

    An agent who is not ``alive`` [N] spends one period so, and is replaced by a new one.
    """
    mass, entering = initial, initial / initial.sum(0)
    for step in range(MAX_ITERATIONS):
        source = mass
        if alive is not None:
            ended = (mass * ~alive.unsqueeze(1)).sum(0)
            source = (1 - PATIENCE) * mass + PATIENCE * ended * entering
        new = solve_linear(mover, PATIENCE * ccp, source, True)
        new = new / new.sum(0)
        moving, mass = (new - mass).detach().abs().sum(0) > TOLERANCE, new
        if step >= 2 and not bool(moving.any()):
            break
    mass = mass - mass.detach().clamp(max=0)
    warn_unconverged(moving, "The stationary distribution", "The chain mixes too slowly.")
    return torch.where(moving, torch.nan, mass)


def settled(spec: Specification, solved: Solved, start: Tensor) -> Tensor:
    """The long-run distribution [N, B] among those who remain, from ``start`` [N, B]."""
    mass = long_run(solved.mover, solved.ccp(), start, spec.alive)
    return mass if spec.alive is None else spec.among_alive(mass) / spec.among_alive(mass).sum(0)


@public
def stationary_distribution(model: Model, theta: Any) -> Tensor:
    """The long-run share [..., S] of each state, for agents who start as ``simulate``'s do.

    With latent types it is [..., types, S]. A member that cannot be solved gets NaN. Where
    agents end, new ones replace them, and the shares are among those who remain.

    Examples:
        >>> model = ddc.models.bus_engine(states=20, replacement_cost=4, maintenance_cost=200)
        >>> ddc.stationary_distribution(model, model.defaults)[:4].numpy().round(3)
        array([0.024, 0.124, 0.181, 0.143])
    """
    spec = spec_of(model)
    if spec.space.horizon is not None:
        raise ModelError(
            "A finite horizon has no stationary distribution. Use analysis.counterfactual for the "
            "path, or simulate."
        )
    members = flat_batch(spec, theta)
    warn_of_grids(spec, members.theta)
    solved = engine_of(spec).solve(members.theta, members.mover, Solver())
    start = spec.first_mass(flatten_batch(spec.parameters.vector(theta), 1, members.batch))
    mass = settled(spec, solved, start)
    return publish(spec, torch.where(solved.converged, mass, torch.nan), members.shape)
