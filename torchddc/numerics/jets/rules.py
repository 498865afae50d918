"""For each operation of torch that has a rule, the derivatives of its result.

A rule reads the ``Call`` that has been made, and returns the result's terms: or a list of those, if
there are several results. It raises ``NoRule`` for a form of the operation that it does not cover.
``tests/numerics/test_jets.py`` holds every rule against autograd.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchddc.numerics.jets.formulas import FORMULAS, STEEP_AT_ZERO
from torchddc.numerics.jets.terms import (
    NoRule,
    Terms,
    add_to,
    as_array,
    chain,
    check_pairs,
    slopes_of,
    times,
    times_keeping_zeros,
)
from torchddc.numerics.tensors import FLOAT


class Call(NamedTuple):
    """``result = function(*arguments, **keywords)``.

    Attributes:
        terms: Gives the derivatives of an argument, which are empty for a constant.
        twice: Whether second derivatives are wanted.
    """

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]
    result: Any
    terms: Callable[[Any], Terms]
    twice: bool

    def given(self, place: int, name: str) -> Any:
        """An argument that may come by its ``place`` or its ``name``; None if it is left out."""
        return self.arguments[place] if place < len(self.arguments) else self.keywords.get(name)

    def require_constant(self, *values: Any) -> None:
        """Give up if any of these arguments has derivatives."""
        if any(map(self.terms, values)):
            raise NoRule


Rule = Callable[[Call], Terms | list[Terms]]


def _exact(value: Any) -> Any:
    """In float64, since torch adds conditions by a logical or, and divides integers in float32."""
    return value.to(FLOAT) if isinstance(value, Tensor) and value.dtype != FLOAT else value


def _by_formula(name: str, call: Call) -> Terms:
    if call.keywords:
        raise NoRule
    first, second = FORMULAS[name](call.result, *map(_exact, call.arguments))
    operands = [call.terms(argument) for argument in call.arguments]
    is_steep = name in STEEP_AT_ZERO and bool(operands[STEEP_AT_ZERO[name]])
    multiply = times_keeping_zeros if is_steep else times
    return chain(call.result, operands, first, second if call.twice else {}, multiply)


def _unchanged(call: Call) -> Terms:
    """The result has the numbers of the first argument, perhaps repeated along new axes."""
    terms = call.terms(call.arguments[0])
    device = call.result.device
    if device == call.arguments[0].device:
        return terms
    return {
        key: term.to(device) if isinstance(term, Tensor) else term for key, term in terms.items()
    }


def _broadcast(call: Call) -> list[Terms]:
    return [call.terms(argument) for argument in call.arguments]


def _linear(call: Call) -> Terms | list[Terms]:
    """The result is linear in the first argument, so the same operation serves its derivatives."""
    array, *others = call.arguments
    call.require_constant(*others, *call.keywords.values())
    results = {
        key: call.function(as_array(term, array), *others, **call.keywords)
        for key, term in call.terms(array).items()
    }
    if isinstance(call.result, Tensor):
        return results
    return [{key: parts[i] for key, parts in results.items()} for i in range(len(call.result))]


def _reshaped(call: Call) -> Terms:
    array = call.arguments[0]
    shape = call.result.shape
    return {key: as_array(term, array).reshape(shape) for key, term in call.terms(array).items()}


def _differenced(call: Call) -> Terms | list[Terms]:
    if len(call.arguments) > 3 or call.keywords.keys() - {"n", "dim"}:  # it joins constants on
        raise NoRule
    return _linear(call)


def _padded(call: Call) -> Terms | list[Terms]:
    if call.given(3, "value"):
        raise NoRule
    return _linear(call)


def _keys_of(operands: list[Terms]) -> list[tuple[int, ...]]:
    return list(dict.fromkeys(key for terms in operands for key in terms))


def _joined(call: Call) -> Terms:
    arrays, *others = call.arguments
    operands = [call.terms(array) for array in arrays]
    zero = torch.zeros((), dtype=FLOAT, device=call.result.device)

    def joined(key: tuple[int, ...]) -> Tensor:
        pairs = zip(operands, arrays, strict=True)
        parts = [as_array(terms.get(key, zero), array) for terms, array in pairs]
        return call.function(parts, *others, **call.keywords)

    return {key: joined(key) for key in _keys_of(operands)}


def _added_at_indices(call: Call) -> Terms:
    base, axis, index, source = call.arguments
    call.require_constant(base)
    zeros = torch.zeros_like(base)
    return {
        key: call.function(zeros, axis, index, as_array(term, source), **call.keywords)
        for key, term in call.terms(source).items()
    }


def _selected(call: Call, condition: Tensor, if_true: Any, if_false: Any) -> Terms:
    """Derivatives are selected too, since multiplying by a mask would let a NaN through."""
    if isinstance(if_false, float) and math.isnan(if_false):  # there they mean nothing
        return call.terms(if_true)
    chosen = call.terms(if_true)
    other = call.terms(if_false)

    def selected(key: tuple[int, ...]) -> Tensor:
        first = chosen.get(key, 0.0)
        second = other.get(key, 0.0)
        if not isinstance(first, Tensor) and not isinstance(second, Tensor):
            first = torch.full((), first, dtype=FLOAT, device=call.result.device)
        return torch.where(condition, first, second)

    return {key: selected(key) for key in _keys_of([chosen, other])}


def _where(call: Call) -> Terms:
    first, second, if_false = call.arguments
    is_method = call.function is not torch.where
    condition, if_true = (second, first) if is_method else (first, second)
    return _selected(call, condition, if_true, if_false)


def _filled(call: Call) -> Terms:
    array, mask, filler = call.arguments
    return _selected(call, mask, filler, array)


def _clamped(call: Call, lowest: Any, highest: Any) -> Terms:
    call.require_constant(lowest, highest)
    array = call.arguments[0]
    is_inside = call.result == array
    return _selected(call, is_inside, array, 0.0)


def _multiplied(call: Call) -> Terms:
    """A product of matrices, whose derivatives follow by Leibniz's rule."""
    left, right = call.arguments
    total: Terms = {}
    for key, term in call.terms(left).items():
        add_to(total, key, call.function(as_array(term, left), right))
    for key, term in call.terms(right).items():
        add_to(total, key, call.function(left, as_array(term, right)))
    if not call.twice:
        return total
    left_slopes = slopes_of(call.terms(left))
    right_slopes = slopes_of(call.terms(right))
    check_pairs(len(left_slopes) * len(right_slopes), call.result)
    for j, left_slope in left_slopes.items():
        for k, right_slope in right_slopes.items():
            product = call.function(as_array(left_slope, left), as_array(right_slope, right))
            add_to(total, (min(j, k), max(j, k)), times(1.0 + (j == k), product))
    return total


def _log_of_total(call: Call, shares: Tensor) -> Terms:
    """The terms of log sum exp along the call's axis, which is kept. ``shares`` is the softmax.

    The slopes are the mean of the argument's, and the second derivatives add their covariance.
    """
    axis = call.given(1, "dim")
    if not isinstance(axis, int):
        raise NoRule
    terms = call.terms(call.arguments[0])

    def mean(term: Any) -> Tensor:
        return (shares * term).sum(axis, keepdim=True)

    total: Terms = {key: mean(term) for key, term in terms.items()}
    if call.twice:
        gaps = {k: slope - total[k,] for k, slope in slopes_of(terms).items()}
        check_pairs(len(gaps) ** 2 // 2, shares)
        for j, gap in gaps.items():
            for k in gaps:
                if j <= k:
                    add_to(total, (j, k), mean(gap * gaps[k]))
    return total


def _log_shares(call: Call, shares: Tensor) -> Terms:
    terms = call.terms(call.arguments[0])
    return {key: terms.get(key, 0.0) - term for key, term in _log_of_total(call, shares).items()}


def _softmax(call: Call) -> Terms:
    shares = call.result.detach()
    second = {(0, 0): lambda: shares} if call.twice else {}
    return chain(shares, [_log_shares(call, shares)], [lambda: shares], second)


def _log_sum_exp(call: Call) -> Terms:
    shares = call.arguments[0].softmax(call.given(1, "dim"))
    kept = _log_of_total(call, shares)
    return {key: torch.reshape(term, call.result.shape) for key, term in kept.items()}  # type: ignore[arg-type]


def _logit_loss(call: Call) -> Terms:
    """Minus the log probability of a Bernoulli outcome, from its log odds."""
    log_odds, outcome = call.arguments
    call.require_constant(outcome)
    is_weighted = any(call.keywords.get(name) is not None for name in ("weight", "pos_weight"))
    if is_weighted or call.keywords.get("reduction") != "none":
        raise NoRule
    chance = log_odds.sigmoid()
    second = {(0, 0): lambda: chance * (1 - chance)} if call.twice else {}
    return chain(chance, [call.terms(log_odds)], [lambda: chance - outcome], second)


# These results do not change with small changes in any argument.
CONSTANT = {
    *("detach", "data", "floor", "ceil", "round", "trunc", "sign"),
    *("zeros_like", "ones_like", "empty_like", "new_zeros", "new_ones", "new_empty"),
}
_UNCHANGED = ("clone", "contiguous", "expand", "expand_as", "broadcast_to", "to", "double", "cpu")
_RESHAPED = ("view", "view_as", "reshape", "reshape_as", "flatten", "unflatten", "squeeze")
_LINEAR = (
    *("getitem", "index_select", "gather", "unbind", "split", "chunk", "unsqueeze"),
    *("permute", "transpose", "movedim", "T", "mT", "flip", "roll", "repeat", "repeat_interleave"),
    *("sum", "mean", "cumsum"),
)

# By the operation's name, as in ``FORMULAS``.
RULES: dict[str, Rule] = {
    **{name: functools.partial(_by_formula, name) for name in FORMULAS},
    **dict.fromkeys(_UNCHANGED, _unchanged),
    **dict.fromkeys(_RESHAPED, _reshaped),
    **dict.fromkeys(_LINEAR, _linear),
    "broadcast_tensors": _broadcast,
    "diff": _differenced,
    "pad": _padded,
    "stack": _joined,
    "cat": _joined,
    "index_add": _added_at_indices,
    "where": _where,
    "masked_fill": _filled,
    "clamp": lambda call: _clamped(call, call.given(1, "min"), call.given(2, "max")),
    "clamp_min": lambda call: _clamped(call, call.given(1, "min"), None),
    "clamp_max": lambda call: _clamped(call, None, call.given(1, "max")),
    "matmul": _multiplied,
    "softmax": _softmax,
    "log_softmax": lambda call: _log_shares(call, call.result.exp()),
    "logsumexp": _log_sum_exp,
    "binary_cross_entropy_with_logits": _logit_loss,
}
