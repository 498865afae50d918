"""Arrays by state from a model on refined grids, in the states of the model that the user has."""

import torch
from torch import Tensor

from torchddc.model.compiled.points import surrounding
from torchddc.model.compiled.specification import Specification
from torchddc.model.compiled.state_space import NamedSpace


def on_own_states(
    arrays: dict[str, Tensor], refined: Specification, own: Specification
) -> dict[str, Tensor]:
    """Fields of ``Outcomes`` in the ``refined`` model, as those of the user's ``own``.

    A refined grid holds the user's points, where probabilities and values are read off. The mass
    at any other point is split between the user's points around it. Refined nodes do not hold the
    user's, so probabilities and values by node are dropped.
    """
    arrays = dict(arrays)
    if refined.population.latent.count != own.population.latent.count:
        arrays.pop("ccp", None)
        arrays.pop("value", None)
    fine = refined.space
    coarse = own.space
    if not isinstance(fine, NamedSpace) or not isinstance(coarse, NamedSpace):
        return arrays
    if fine.cells == coarse.cells:
        return arrays

    cells = _cell_of_each_state(coarse)
    state = fine.state(fine.locate(coarse.period(cells), coarse.columns(cells)))
    for name, axis in (("ccp", -2), ("value", -1)):
        if name in arrays:
            arrays[name] = arrays[name].index_select(axis, state)

    cells = _cell_of_each_state(fine)
    corners, weights = surrounding(coarse, fine.period(cells), fine.columns(cells))
    weights = weights * (corners >= 0)
    for name in arrays.keys() & {"distribution", "path"}:
        mass = arrays[name]
        arrays[name] = mass.new_zeros(*mass.shape[:-1], coarse.states)
        for corner, weight in zip(corners.clamp(min=0), weights, strict=True):
            arrays[name].index_add_(-1, coarse.state(corner), mass * weight)
    return arrays


def _cell_of_each_state(space: NamedSpace) -> Tensor:
    """One cell [S] in which each state occurs."""
    cells = torch.arange(space.cells, device=space.device)
    return cells.new_zeros(space.states).scatter_reduce_(0, space.state(cells), cells, "amax")
