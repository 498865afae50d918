"""One flat batch of dynamic programmes, from batches of parameters and of transitions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchddc.model.compiled.specification import Specification
from torchddc.numerics.tensors import Shape, broadcast_batches, flatten_batch, member_index
from torchddc.transitions.mover import Mover


class Members(NamedTuple):
    """The programmes of a ``batch`` of parameter vectors. ``shape`` adds the population's axis.

    ``theta`` [B, K0] holds the declared parameters. ``mover`` is None if it depends on them.
    """

    batch: Shape
    shape: Shape
    theta: Tensor
    mover: Mover | None


def flat_batch(spec: Specification, theta: Any, **others: Sequence[int]) -> Members:
    """Flatten the batch of ``theta``, the transitions and ``others``, which include programmes."""
    axis = spec.population.axis
    theta = spec.population.by_programme(spec.parameters.vector(theta))
    own = (*spec.dynamics.batch, *[1] * len(axis))
    shape = broadcast_batches(theta=theta.shape[:-1], transitions=own, **others)
    mover = spec.dynamics.mover()
    if mover is not None and mover.members > 1 and own != shape:
        mover = mover.select(member_index(own, shape, spec.device))
    return Members(shape[: len(shape) - len(axis)], shape, flatten_batch(theta, 1, shape), mover)
