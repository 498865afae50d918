"""Compare a model with the signature in a fit of format 2 or 3, which has no fingerprint.

A signature holds the parameters at which it was taken, under "point", and three sums for each of
some parts of the model, over a sample of its cells. The arithmetic here is that of those formats.
"""

import torch
from torch import Tensor

from torchddc.model.compiled.nodes import FARTHEST, Nodes
from torchddc.model.compiled.specification import Specification
from torchddc.model.model import Model, spec_of
from torchddc.model.present_bias import PresentBias
from torchddc.numerics.entry import dispatching

MOST_CELLS = 10_000
OUTCOME_CELLS = 256
# The parts that no row of covariates and no node enters.
FOR_ALL_AGENTS = ("states", "available choices")

Signature = dict[str, Tensor]


def _sums(array: Tensor) -> Tensor:
    """Two weighted sums of the entries, and that of their sizes."""
    flat = array.detach().flatten().double().nan_to_num(1.0, 2.0, 3.0).cpu()
    place = torch.arange(len(flat), dtype=flat.dtype)
    return torch.stack([flat @ place.sin(), flat @ place.square().cos(), flat.abs().sum()])


def _arrays(spec: Specification, theta: Tensor, transitions: bool) -> dict[str, Tensor]:
    """The array behind each part of a signature, for the programmes ``theta`` [B, K0]."""
    space = spec.space
    cells = torch.arange(0, space.cells, 1 + space.cells // MOST_CELLS, device=spec.device)
    bias = spec.present_bias or PresentBias(1.0)
    x = {name: value[None] for name, value in space.variables(cells[:OUTCOME_CELLS]).items()}
    outcomes = [theta.new_zeros(0)]
    if spec.outcomes is not None:
        outcomes += [spec.outcomes.fingerprint(n, theta, x).flatten() for n in spec.outcomes.give]
    arrays = {
        "states": torch.tensor([space.cells, space.horizon or 0]),
        "utility": spec.payoffs.at(theta, cells),
        "discount factor": spec.discounting.at(theta, cells),
        "available choices": cells[:0] if spec.available is None else ~spec.available[:, cells],
        "terminal value": theta[:0] if spec.terminal is None else spec.terminal(theta),
        "present bias": (spec.parameters.read(bias.factor, theta) - 1) * (1 + bias.sophisticated),
        "outcomes": torch.cat(outcomes),
    }
    if transitions and not spec.dynamics.batch:
        mover = spec.dynamics.mover() or spec.dynamics.at(theta)[0]
        probe = torch.arange(mover.targets, dtype=theta.dtype, device=spec.device).square().sin()
        arrays["transitions"] = mover.expect(probe.unsqueeze(1))[:, cells]
    return arrays


@dispatching
def comparable_arrays(model: Model, point: Tensor, transitions: bool) -> dict[str, Tensor]:
    """The arrays behind those parts of a signature that can be made again, at ``point`` [K]."""
    spec = spec_of(model)
    theta = spec.population.some(point.to(spec.device).unsqueeze(0))
    arrays = _arrays(spec, theta, transitions)
    latent = spec.population.latent
    if isinstance(latent, Nodes) and float(latent._nodes.abs().max()) >= FARTHEST:
        # The signature was taken at the outermost nodes, which lay farther out.
        return {name: arrays[name] for name in FOR_ALL_AGENTS}
    return arrays


@torch.no_grad()
def old_differences(known: Signature, model: Model) -> list[str]:
    """The parts in which ``model`` differs from the one with the ``known`` signature.

    A signature cannot tell other functions from other covariates or nodes, so both are named.
    """
    arrays = comparable_arrays(model, known["point"], "transitions" in known)
    parts = []
    for name in arrays:
        sums = _sums(arrays[name])
        if name in known and bool(((sums - known[name]).abs() > 1e-9 * sums[-1] + 1e-12).any()):
            parts.append(name)
    if "states" in parts:
        return ["states"]
    spec = spec_of(model)
    if parts and spec.population.continuous and not set(parts) & set(FOR_ALL_AGENTS):
        agents = "nodes" if spec.covariates is None else "rows of covariates"
        parts[-1] += f", or else only in its {agents}"
    return parts
