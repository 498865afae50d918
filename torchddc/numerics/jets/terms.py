"""The derivatives that travel beside a tensor, and the chain rule for them.

A tensor with its derivatives is a *jet*. It carries only the derivatives that are not zero, so the
cost of an operation grows with the parameters that reach it, and not with those of the model.
"""

from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from torchddc.numerics.tensors import FLOAT

# A derivative: a number, or an array that broadcasts to the shape of its tensor.
Term = Tensor | float
# By the parameters that they are taken in: (k,) for a first derivative, and (j, k) with j <= k for
# a second one.
Terms = dict[tuple[int, ...], Term]
# A partial derivative of an operation, which is worked out only if it is needed.
Partial = Callable[[], Term]

# Beyond so many second derivatives, or so many numbers in them, autograd is cheaper.
MOST_PAIRS, MOST_NUMBERS = 300, 2**26


class NoRule(Exception):
    """The derivatives of an operation's result cannot be found from those of its arguments."""


def times(a: Term, b: Term) -> Term:
    """A product that launches nothing for a factor of 1."""
    if not isinstance(a, Tensor) and a == 1:
        return b
    if not isinstance(b, Tensor) and b == 1:
        return a
    return a * b


def times_keeping_zeros(partial: Term, term: Term) -> Term:
    """A product in which a ``term`` of zero cancels a ``partial`` derivative that is infinite."""
    product = times(partial, term)
    return torch.where(term == 0, 0.0, product) if isinstance(term, Tensor) else product


def as_array(term: Term, like: Tensor) -> Tensor:
    """A ``term`` in the shape of its tensor ``like``."""
    if not isinstance(term, Tensor):
        term = torch.full((), term, dtype=FLOAT, device=like.device)
    return term if term.shape == like.shape else term.expand(like.shape)


def slopes_of(terms: Terms) -> dict[int, Term]:
    """The first derivatives, by parameter."""
    return {key[0]: term for key, term in terms.items() if len(key) == 1}


def add_to(total: Terms, key: tuple[int, ...], term: Term) -> None:
    """Add one ``term`` to the ``total``."""
    total[key] = total[key] + term if key in total else term


def check_pairs(count: int, result: Tensor) -> None:
    """Give up on a ``result`` that would get this ``count`` of second derivatives."""
    if count > MOST_PAIRS or count * result.numel() > MOST_NUMBERS:
        raise NoRule


def chain(
    result: Tensor,
    operands: Sequence[Terms],
    first: Sequence[Partial],
    second: Mapping[tuple[int, int], Partial],
    multiply: Callable[[Term, Term], Term] = times,
) -> Terms:
    """The derivatives of a ``result`` that is computed entry by entry.

    Args:
        result: The operation's result.
        operands: The derivatives of each argument.
        first: The operation's partial derivative in each argument.
        second: Its second partial derivatives that are not zero, by pairs (i, j) with i <= j.
        multiply: The product of a partial derivative and an argument's derivative.
    """
    total: Terms = {}
    for terms, partial in zip(operands, first, strict=True):
        if terms:
            slope = partial()
            for key, term in terms.items():
                add_to(total, key, multiply(slope, term))
    for (i, j), partial in second.items():
        left = slopes_of(operands[i])
        right = slopes_of(operands[j])
        if not (left and right):
            continue
        check_pairs(len(left) * len(right) // (1 + (i == j)), result)
        bend = partial()
        for k, left_slope in left.items():
            scaled = multiply(bend, left_slope)
            for m, right_slope in right.items():
                if i == j and m < k:
                    continue
                counts_twice = i != j and m == k
                product = multiply(scaled, right_slope)
                add_to(total, (min(k, m), max(k, m)), 2 * product if counts_twice else product)
    return total
