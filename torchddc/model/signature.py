"""A few numbers by which a model can be told from another with the same parameters."""

import torch
from torch import Tensor

from torchddc.model.model import Model, spec_of
from torchddc.model.present_bias import PresentBias
from torchddc.numerics.entry import dispatching

MOST_CELLS = 10_000

# The parameters at which it was taken, under "point", and a short array for each part of the model.
Signature = dict[str, Tensor]


def summary(array: Tensor) -> Tensor:
    """Two weighted sums of the entries, and that of their sizes."""
    flat = array.detach().flatten().double().nan_to_num(1.0, 2.0, 3.0).cpu()
    place = torch.arange(len(flat), dtype=flat.dtype)
    return torch.stack([flat @ place.sin(), flat @ place.square().cos(), flat.abs().sum()])


@dispatching
@torch.no_grad()
def signature(model: Model, point: Tensor, transitions: bool) -> Signature:
    """The signature at the parameters ``point`` [K], with that of the ``transitions`` if wanted."""
    spec = spec_of(model)
    space, own = spec.space, spec.population.some(point.to(spec.device).unsqueeze(0))
    cells = torch.arange(0, space.cells, 1 + space.cells // MOST_CELLS, device=spec.device)
    parts = {
        "states": torch.tensor([space.cells, space.horizon or 0]),
        "utility": spec.payoffs.at(own, cells),
        "discount factor": spec.discounting.at(own, cells),
        "available choices": cells[:0] if spec.available is None else ~spec.available[:, cells],
        "terminal value": own[:0] if spec.terminal is None else spec.terminal(own),
    }
    bias = spec.present_bias or PresentBias(1.0)
    parts["present bias"] = (spec.parameters.read(bias.factor, own) - 1) * (1 + bias.sophisticated)
    x = {name: value[None] for name, value in space.variables(cells[:256]).items()}
    given = (
        [spec.outcomes.fingerprint(n, own, x).flatten() for n in spec.outcomes.give]
        if spec.outcomes
        else []
    )
    parts["outcomes"] = torch.cat([own.new_zeros(0), *given])
    if transitions and not spec.dynamics.batch:
        mover = spec.dynamics.mover() or spec.dynamics.at(own)[0]
        probe = torch.arange(mover.targets, dtype=own.dtype, device=spec.device).square().sin()
        parts["transitions"] = mover.expect(probe.unsqueeze(1))[:, cells]
    return {"point": point.detach().cpu()} | {name: summary(part) for name, part in parts.items()}


def differences(known: Signature, model: Model) -> list[str]:
    """The parts in which ``model`` differs from the one with the ``known`` signature."""
    found = signature(model, known["point"], "transitions" in known)
    parts = [
        name
        for name, own in found.items()
        if name != "point"
        and name in known
        and bool(((own - known[name]).abs() > 1e-9 * own[-1] + 1e-12).any())
    ]
    return ["states"] if "states" in parts else parts
