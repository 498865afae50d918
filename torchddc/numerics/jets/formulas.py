"""The partial derivatives of operations that work entry by entry.

Each formula takes the result y and the arguments. It returns the first partial derivatives in the
order of the arguments, and the second ones by pair. At a kink they are the ones that autograd uses.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchddc.numerics.jets.terms import Partial

Partials = tuple[list[Partial], dict[tuple[int, int], Partial]]
Formula = Callable[..., Partials]


def _unary(slope: Callable[..., Any], bend: Callable[..., Any] | None = None) -> Formula:
    """From ``slope(y, a)``, and ``bend(y, a, slope)`` unless the second derivative is zero."""

    def formula(y: Tensor, a: Tensor) -> Partials:
        first = slope(y, a)
        second: dict[tuple[int, int], Partial] = {}
        if bend is not None:
            second[0, 0] = lambda: bend(y, a, first)
        return [lambda: first], second

    return formula


def _swapped(formula: Formula) -> Formula:
    """The formula of the same operation with its two arguments in the other order."""

    def swapped(y: Tensor, a: Any, b: Any) -> Partials:
        first, second = formula(y, b, a)
        return first[::-1], {(1 - j, 1 - i): partial for (i, j), partial in second.items()}

    return swapped


def _sum(y: Tensor, a: Any, b: Any) -> Partials:
    return [lambda: 1.0, lambda: 1.0], {}


def _difference(y: Tensor, a: Any, b: Any) -> Partials:
    return [lambda: 1.0, lambda: -1.0], {}


def _product(y: Tensor, a: Any, b: Any) -> Partials:
    return [lambda: b, lambda: a], {(0, 1): lambda: 1.0}


def _sum_with_product(y: Tensor, a: Any, b: Any, c: Any) -> Partials:
    return [lambda: 1.0, lambda: c, lambda: b], {(1, 2): lambda: 1.0}


def _quotient(y: Tensor, a: Any, b: Any) -> Partials:
    inverse = 1 / b
    in_divisor = functools.cache(lambda: y * -inverse)
    second = {(0, 1): lambda: -inverse * inverse, (1, 1): lambda: in_divisor() * (-2 * inverse)}
    return [lambda: inverse, in_divisor], second


def _power(y: Tensor, base: Any, exponent: Any) -> Partials:
    def lowered(by: int) -> Any:
        """The ``by``-th derivative in the base, which is zero where the power is of lower order."""
        factor = exponent if by == 1 else exponent * (exponent - 1)
        if isinstance(factor, Tensor):
            return (factor * base ** (exponent - by)).masked_fill(factor == 0, 0.0)
        if factor == 0 or exponent == by:
            return float(factor)
        return factor * (base if exponent == by + 1 else base ** (exponent - by))

    @functools.cache
    def log_base() -> Any:
        """With 0 for a base of 0, whose positive powers do not change with the exponent."""
        if isinstance(base, Tensor):
            return base.masked_fill(base == 0, 1.0).log()
        return math.log(base or 1.0)

    def crossed() -> Any:
        return base ** (exponent - 1) * (1 + exponent * log_base())

    in_exponent = functools.cache(lambda: y * log_base())
    second = {
        (0, 0): lambda: lowered(2),
        (0, 1): crossed,
        (1, 1): lambda: in_exponent() * log_base(),
    }
    return [lambda: lowered(1), in_exponent], second


def _times_log(y: Tensor, a: Any, b: Tensor) -> Partials:
    """a log b."""
    second = {(0, 1): lambda: 1 / b, (1, 1): lambda: -a / b**2}
    return [lambda: torch.log(b) if isinstance(b, Tensor) else math.log(b), lambda: a / b], second


def _log_add_exp(y: Tensor, a: Tensor, b: Tensor) -> Partials:
    share = (a - y).exp()
    rest = (b - y).exp()
    bend = functools.cache(lambda: share * rest)
    return [lambda: share, lambda: rest], {(0, 0): bend, (0, 1): lambda: -bend(), (1, 1): bend}


def _larger(y: Tensor, a: Tensor, b: Tensor) -> Partials:
    share = ((a - b).sign().nan_to_num() + 1) / 2
    return [lambda: share, lambda: 1 - share], {}


def _smaller(y: Tensor, a: Tensor, b: Tensor) -> Partials:
    return _larger(y, b, a)


def _density(a: Tensor) -> Tensor:
    return (a.square() / -2).exp() / math.sqrt(2 * math.pi)


def _error_slope(a: Tensor) -> Tensor:
    return (-a.square()).exp() * (2 / math.sqrt(math.pi))


_SIGMOID = _unary(lambda y, a: y * (1 - y), lambda y, a, slope: slope * (1 - 2 * y))
_LOG = _unary(lambda y, a: 1 / a, lambda y, a, slope: -slope.square())

# By the operation's name, without underscores around it or the prefix "special_".
FORMULAS: dict[str, Formula] = {
    "add": _sum,
    "radd": _sum,
    "sub": _difference,
    "rsub": _swapped(_difference),
    "mul": _product,
    "rmul": _product,
    "addcmul": _sum_with_product,
    "div": _quotient,
    "truediv": _quotient,
    "rdiv": _swapped(_quotient),
    "rtruediv": _swapped(_quotient),
    "pow": _power,
    "rpow": _swapped(_power),
    "xlogy": _times_log,
    "logaddexp": _log_add_exp,
    "maximum": _larger,
    "minimum": _smaller,
    "neg": _unary(lambda y, a: -1.0),
    "abs": _unary(lambda y, a: a.sign()),
    "relu": _unary(lambda y, a: y.sign()),
    "square": _unary(lambda y, a: 2 * a, lambda y, a, slope: 2.0),
    "reciprocal": _unary(lambda y, a: -y.square(), lambda y, a, slope: -2 * y * slope),
    "sqrt": _unary(lambda y, a: 0.5 / y, lambda y, a, slope: slope / (-2 * a)),
    "rsqrt": _unary(lambda y, a: y / (-2 * a), lambda y, a, slope: -1.5 * slope / a),
    # A tensor that held itself as its slope would be freed only by the garbage collector.
    "exp": _unary(lambda y, a: y.detach(), lambda y, a, slope: slope),
    "expm1": _unary(lambda y, a: y + 1, lambda y, a, slope: slope),
    "log": _LOG,
    "log1p": lambda y, a: _LOG(y, a + 1),
    "sigmoid": _SIGMOID,
    "expit": _SIGMOID,
    "log_sigmoid": _unary(lambda y, a: (-a).sigmoid(), lambda y, a, slope: slope * (slope - 1)),
    "softplus": _unary(lambda y, a: a.sigmoid(), lambda y, a, slope: slope * (1 - slope)),
    "tanh": _unary(lambda y, a: 1 - y.square(), lambda y, a, slope: -2 * y * slope),
    "sin": _unary(lambda y, a: a.cos(), lambda y, a, slope: -y),
    "cos": _unary(lambda y, a: -a.sin(), lambda y, a, slope: -y),
    "erf": _unary(lambda y, a: _error_slope(a), lambda y, a, slope: -2 * a * slope),
    "erfc": _unary(lambda y, a: -_error_slope(a), lambda y, a, slope: -2 * a * slope),
    "ndtr": _unary(lambda y, a: _density(a), lambda y, a, slope: -a * slope),
    "lgamma": _unary(lambda y, a: a.digamma(), lambda y, a, slope: a.polygamma(1)),
}

# These are finite where the argument at this place is zero, though their derivatives may not be.
STEEP_AT_ZERO = {"pow": 0, "rpow": 1, "sqrt": 0, "xlogy": 1}
