"""Models that the library derives from a user's model."""

import copy
import dataclasses
import weakref
from collections.abc import Mapping
from typing import Any, Self

from torch import Tensor

from torchddc.errors import OptionError, silenced
from torchddc.model.compiled.build import Placement
from torchddc.model.model import SPATIAL, Model, spec_of
from torchddc.model.parameters import Parameter
from torchddc.model.states import Markov
from torchddc.numerics.tensors import Shape, flatten_batch
from torchddc.transitions.operators import as_operator

_DECLARED: weakref.WeakKeyDictionary[Model, Model] = weakref.WeakKeyDictionary()


def before_first_stage(model: Model, wanted: bool = True) -> Model:
    """If ``wanted``, the model from which ``with_transitions`` made this one, if any."""
    spec_of(model)
    return _DECLARED.get(model, model) if wanted else model


def with_transitions(model: Model, estimated: Any) -> Model:
    """The model with the transitions of a first stage. Named states keep their numbers."""
    model = before_first_stage(model)
    if (model.states is None) == isinstance(estimated, Mapping):
        raise OptionError("The fit's first stage is of another kind of states. Pass its own model.")
    if model.states is None:
        changed = _with_batch(model, estimated)
    else:
        changed = _with_matrices(model, estimated) if estimated else model
    if changed is not model:
        _DECLARED[changed] = model
    return changed


def _with_batch(model: Model, transitions: Any) -> Model:
    with silenced(starting="transitions has a leading axis"):  # these axes cannot be periods
        return model.replace(transitions=transitions)


def _with_matrices(model: Model, estimated: Mapping[str, Tensor]) -> Model:
    enumeration, states = model._placement.enumeration, model.states
    assert enumeration is not None and states is not None
    if not states._only_matrices:
        raise OptionError(
            "Estimated Markov matrices cannot join chances that are a function, or real-valued "
            "states. Use matrices in both models, or estimate with transitions='parameters'."
        )
    batches = set()
    for name, matrix in estimated.items():
        declared = enumeration.chains[name].matrix if name in enumeration.chains else None
        if declared is None or matrix.shape[-declared.ndim :] != declared.shape:
            raise OptionError(
                "The fit's Markov matrices do not match the model's. Pass its own model."
            )
        if bool(((matrix.cpu() > 0) & (declared == 0)).any()):
            raise OptionError(
                f"The fit has moves of {name!r} that this model's Markov matrix forbids. Pass the "
                "fit's own model."
            )
        batches.add(tuple(matrix.shape[: -declared.ndim]))
    batch, changed = batches.pop(), copy.copy(model)
    matrices = {
        name: estimated.get(name, own.matrix).cpu().reshape(-1, *own.matrix.shape)
        for name, own in states.markov.items()
    }
    object.__setattr__(changed, "__class__", _BatchOfChains if batch else Model)
    if batch:
        vars(changed).update(_batch=batch, _matrices=matrices)
    else:
        markov = {
            name: Markov(own.values, matrices[name][0]) for name, own in states.markov.items()
        }
        object.__setattr__(changed, "states", dataclasses.replace(states, markov=markov))
    enumeration = dataclasses.replace(
        enumeration,
        mover=enumeration.chains.mover(enumeration.mover, enumeration.space, matrices),
    )
    changed._build(dataclasses.replace(model._placement, enumeration=enumeration))
    return changed


class _BatchOfChains(Model):
    """Named states with a batch of Markov matrices, which no declaration can hold."""

    _batch: Shape
    _matrices: dict[str, Tensor]

    def _build(self, placement: Placement) -> None:
        super()._build(placement)
        self._spec.dynamics.batch = self._batch

    def replace(self, **changes: Any) -> Self:
        if changes.keys() & {*SPATIAL, "shocks"}:
            raise OptionError(
                "This model has the Markov matrices of a batch of fits, so its states and shocks "
                "cannot be changed. Pick one member, as in fit[0].model."
            )
        return super().replace(**changes)


def with_members(model: Model, members: Tensor) -> Model:
    """The model with some ``members`` [...] of its flattened batch of transitions."""
    batch = spec_of(model).dynamics.batch
    if not batch:
        return model

    def table(tensor: Tensor, core: int) -> Tensor:
        shared = tensor.ndim <= core
        return tensor if shared else flatten_batch(tensor, core, batch)[members.to(tensor.device)]

    if isinstance(model, _BatchOfChains):
        return _with_matrices(model, {n: m[members.cpu()] for n, m in model._matrices.items()})
    return _with_batch(model, as_operator(model.transitions)._map(table))


def with_discount_parameter(model: Model) -> Model:
    """The model with its discount factor as a parameter, called ``discount`` if it was a number."""
    if isinstance(model.discount, str):
        return model
    if not spec_of(model).discounting.single:
        raise OptionError(
            "This model has several discount factors. Make one a parameter, and name that."
        )
    return model.replace(
        parameters=[*model.parameters, Parameter("discount", float(model.discount))],
        discount="discount",
    )
