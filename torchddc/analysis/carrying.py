"""Carry a first stage's transitions into a changed model.

Each part of the changed model's transitions (a Markov variable, a Kronecker factor, a period, the
increments, or else the whole) takes the estimate if it is still the baseline's.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchddc.model.model import Model, spec_of
from torchddc.numerics.tensors import FLOAT
from torchddc.transitions.operators import (
    as_operator,
    to_mover,
)

# From estimated transitions, or a batch of draws of them, to the changed model's.
Carry = Callable[[Any], Any]


def carrier(changed: Model, baselines: Sequence[Model], estimated: Any) -> Carry | None:
    """How ``changed`` takes ``estimated``, or None if it shares no part with the ``baselines``."""
    if changed.states is None:
        if isinstance(estimated, dict) or spec_of(changed).dynamics.parametric:
            return None
        known = [model.transitions for model in baselines]
        return _carrier(changed.transitions, known, estimated, len(spec_of(changed).choices))
    chains = changed.states.markov
    kept = [
        name
        for name, own in chains.items()
        for model in baselines
        if model.states is not None
        and (other := model.states.markov.get(name))
        and isinstance(getattr(own, "matrix", None), Tensor)
        and isinstance(getattr(other, "matrix", None), Tensor)
        and _equal(own.values, other.values)
        and _equal(own.matrix, other.matrix)
    ]
    return (lambda estimated: {name: estimated[name] for name in kept}) if kept else None


def _equal(first: Tensor, second: Tensor) -> bool:
    first, second = (table.detach().squeeze().double().cpu() for table in (first, second))
    return first.shape == second.shape and torch.allclose(
        first, second, rtol=0, atol=1e-12, equal_nan=True
    )


def _carrier(own: Any, known: Sequence[Any], estimated: Any, choices: int) -> Carry | None:
    def parts(transitions: Any) -> list[Any]:
        return as_operator(transitions)._parts()

    alike = [parts(other) for other in known if type(other) is type(own) is type(estimated)]
    if not alike or not 0 < len(parts(own)) <= len(alike[0]):
        same = any(_same(own, other, choices) for other in known)
        return (lambda estimated: estimated) if same else None
    each = [
        _carrier(part, [other[i] for other in alike], parts(estimated)[i], choices)
        for i, part in enumerate(parts(own))
    ]

    def carry(estimated: Any) -> Any:
        pairs = zip(parts(own), parts(estimated), each, strict=False)
        return own._with_parts([taken(new) if taken else old for old, new, taken in pairs])

    return carry if any(each) else None


def _same(first: Any, second: Any, choices: int) -> bool:
    """Whether two tables are equal, or transitions in any form give the same expectations."""
    if first is second:
        return True
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return _equal(first, second)
    movers = [to_mover(own, choices).to(torch.device("cpu")) for own in (first, second)]
    probe = torch.arange(movers[0].targets, dtype=FLOAT).square().sin().unsqueeze(1)
    return movers[0].targets == movers[1].targets and _equal(*(m.expect(probe) for m in movers))
