"""Carry a first stage's transitions into a changed model.

Each part of the changed model's transitions (a Markov variable, a Kronecker factor, a period, the
increments, or else the whole) takes the estimate if it is still the baseline's.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from torchddc.model.model import Model, spec_of
from torchddc.transitions.operators import (
    ByPeriod,
    Increments,
    Kronecker,
    batch_shape,
    to_kernel,
)


class Carry(Protocol):
    """From estimated transitions, or a batch of ``count`` draws of them, to the changed model's."""

    def __call__(self, estimated: Any, count: int | None = None) -> Any: ...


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
        and _equal(own.values, other.values)
        and _equal(own.matrix, other.matrix)
    ]

    def carry(estimated: Any, count: int | None = None) -> Any:
        return {
            name: estimated[name] if name in kept else _repeated(own.matrix, count)
            for name, own in chains.items()
        }

    return carry if kept else None


def _repeated(table: Tensor, count: int | None) -> Tensor:
    return table if count is None else table.expand(count, *table.shape)


def _equal(first: Tensor, second: Tensor) -> bool:
    first, second = (table.detach().squeeze().double().cpu() for table in (first, second))
    return first.shape == second.shape and torch.allclose(first, second, rtol=0, atol=1e-12)


def _carrier(own: Any, known: Sequence[Any], estimated: Any, choices: int) -> Carry | None:
    alike = [other for other in known if type(other) is type(own) is type(estimated)]
    if isinstance(own, Increments) and any(
        _equal(own.probabilities, other.probabilities) for other in alike
    ):
        return lambda estimated, count=None: Increments(estimated.probabilities, own.origin)
    if isinstance(own, Kronecker) and alike and len(own.factors) == len(estimated.factors):
        kept = [
            any(_equal(f, other.factors[i]) for other in alike) for i, f in enumerate(own.factors)
        ]

        def factors(estimated: Any, count: int | None = None) -> Any:
            parts = zip(own.factors, estimated.factors, kept, strict=True)
            return Kronecker(
                [
                    new if keep else _repeated(old.reshape(-1, *old.shape[-2:]), count)
                    for old, new, keep in parts
                ]
            )

        return factors if any(kept) else None
    if isinstance(own, ByPeriod) and alike and len(own.periods) <= len(estimated.periods):
        each = [
            _carrier(period, [other.periods[t] for other in alike], estimated.periods[t], choices)
            for t, period in enumerate(own.periods)
        ]

        def periods(estimated: Any, count: int | None = None) -> Any:
            parts = zip(own.periods, estimated.periods, each, strict=False)
            return ByPeriod([carry(new, count) if carry else old for old, new, carry in parts])

        return periods if any(each) else None
    moves = _moves(own, choices)
    if any(own is other or _equal(moves, _moves(other, choices)) for other in known):
        return lambda estimated, count=None: estimated
    return None


def _moves(transitions: Any, choices: int) -> Tensor:
    """The expectations of arbitrary values, by which transitions of any form can be compared."""
    kernel = to_kernel(transitions, choices, batch_shape(transitions)).to(torch.device("cpu"))
    probe = torch.arange(kernel.targets, dtype=torch.float64).square().sin()
    return kernel.expect(probe.unsqueeze(1)).nan_to_num()
