"""A stand-in for tensors that are linear in the parameters.

A user's function is called once with these in place of ``p``. They follow every operation that
keeps them linear, and raise ``NotLinear`` at any other, so a result is linear at every value of the
parameters and not only at some that were tried.

Expanding a product changes its rounding, which a threshold would turn into another model. So a
function of covariates alone is also computed as the user wrote it, and only that is ever compared.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchddc.numerics.tensors import FLOAT
from torchddc.numerics.torch_internals import edit_count

# Linear in the first argument.
REARRANGING = {
    *("getitem", "reshape", "flatten", "unflatten", "unsqueeze", "squeeze", "sum", "mean"),
    *("cumsum", "t", "transpose", "permute", "movedim", "repeat", "repeat_interleave", "tile"),
    *("index_select", "gather", "take", "flip", "roll", "narrow", "select"),
}
# Linear in any one argument.
PRODUCTS = {"matmul", "mm", "mv", "dot", "inner", "outer", "einsum", "tensordot"}
# Allowed for covariates, which are known numbers.
POINTWISE = {
    *("log", "log1p", "exp", "sqrt", "square", "pow", "abs", "clamp", "clip", "tanh", "sigmoid"),
    *("reciprocal", "gt", "ge", "lt", "le", "eq", "ne"),
}
# From so many terms on, one batched call takes the place of a loop over them.
MANY = 8


class NotLinear(BaseException):
    """The function does something to a parameter that is not known to be linear.

    It is no ``Exception``, so that the function's own handlers let it pass. A bare ``except`` does
    not, so the ``trace`` is told too.
    """

    def __init__(self, trace: "Trace") -> None:
        trace.has_failed = True


class Term(NamedTuple):
    """A ``parameter``, or None, times some ``factors``: covariates, or functions of them."""

    parameter: int | None = None
    factors: tuple[int, ...] = ()


class Trace:
    """What the values of one call share: the ``factors`` [members], and whether any was
    ``edited`` in place, which a view of it would not show.
    """

    def __init__(self, device: torch.device) -> None:
        self.one = torch.ones((), dtype=FLOAT, device=device)
        self.factors: list[Tensor] = []
        self.edited = False
        self.has_failed = False
        self._borrowed: list[tuple[Tensor, int]] = []

    @property
    def is_valid(self) -> bool:
        """Whether every operation was followed, and the function's tensors, which terms hold
        without a copy, are as they were.
        """
        is_intact = all(edit_count(tensor) == count for tensor, count in self._borrowed)
        return is_intact and not self.has_failed

    def parameter(self, place: int) -> "Affine":
        """The parameter at this place."""
        return Affine(self, {Term(place): self.one}, ())

    def factor(self, values: Tensor, shape: Sequence[int] = ()) -> "Affine":
        """A number that each member has for itself."""
        self.factors.append(values.to(FLOAT))
        factor = Affine(self, {Term(None, (len(self.factors) - 1,)): self.one}, shape)
        factor.exact = values
        factor.is_condition = values.dtype == torch.bool
        return factor

    def product(self, term: Term) -> Tensor:
        """The product of a term's factors."""
        return functools.reduce(torch.mul, (self.factors[i] for i in term.factors), self.one)

    def lift(self, value: Any) -> "Affine":
        """A tensor or a number as a value with no parameter."""
        if isinstance(value, Affine):
            return value
        is_condition = isinstance(value, bool) or getattr(value, "dtype", None) == torch.bool
        if isinstance(value, int | float):
            value = torch.full_like(self.one, value)
        if not isinstance(value, Tensor):
            raise NotLinear(self)
        if (own := value.to(self.one)) is value:
            self._borrowed.append((own, edit_count(own)))
        lifted = Affine(self, {Term(): own}, value.shape)
        lifted.exact = own if own.ndim == 0 else None
        lifted.is_condition = is_condition
        return lifted


class Affine:
    """The sum over ``terms`` of each times its array, which broadcasts to ``shape``.

    Attributes:
        exact: If it depends on no parameter and no state, each member's value [members] or one for
            all, by the user's own operations.
        is_condition: Whether the user's own result would be True or False, and not a number.
    """

    exact: Tensor | None = None
    is_condition = False
    dtype = FLOAT
    __array_ufunc__ = None

    def __init__(self, trace: Trace, terms: dict[Term, Tensor], shape: Sequence[int]) -> None:
        self.trace, self.terms, self.shape = trace, terms, torch.Size(shape)
        self.ndim, self.device = len(self.shape), trace.one.device

    def _like(self, terms: dict[Term, Tensor], *shapes: Sequence[int]) -> "Affine":
        return Affine(self.trace, terms, np.broadcast_shapes(self.shape, *shapes))

    def _following(self, operation: Callable[..., Tensor], *operands: "Affine") -> "Affine":
        """This result of an ``operation``, with an ``exact`` value if all ``operands`` have."""
        values = [operand.exact for operand in operands if operand.exact is not None]
        if len(values) == len(operands):
            self.exact = operation(*(value.to(FLOAT) for value in values))
        return self

    def _same(self, *shapes: Sequence[int]) -> "Affine":
        """A copy, broadcast to these ``shapes``."""
        same = self._like(self.terms, *shapes)
        same.exact = self.exact
        same.is_condition = self.is_condition
        return same

    def __add__(self, other: Any) -> "Affine":
        other, terms = self.trace.lift(other), dict(self.terms)
        if self.is_condition and other.is_condition:  # in torch, their sum is their "or"
            raise NotLinear(self.trace)
        for term, own in other.terms.items():
            terms[term] = terms[term] + own if term in terms else own
        return self._like(terms, other.shape)._following(torch.add, self, other)

    def __mul__(self, other: Any) -> "Affine":
        other, one, terms = self.trace.lift(other), self.trace.one, dict[Term, Tensor]()
        for first, a in self.terms.items():
            for second, b in other.terms.items():
                if first.parameter is not None and second.parameter is not None:
                    raise NotLinear(self.trace)
                parameter = second.parameter if first.parameter is None else first.parameter
                term = Term(parameter, tuple(sorted(first.factors + second.factors)))
                own = b if a is one else a if b is one else a * b
                terms[term] = terms[term] + own if term in terms else own
        product = self._like(terms, other.shape)._following(torch.mul, self, other)
        product.is_condition = self.is_condition and other.is_condition
        return product

    def __neg__(self) -> "Affine":
        terms = {term: -own for term, own in self.terms.items()}
        return self._like(terms)._following(torch.neg, self)

    def __sub__(self, other: Any) -> "Affine":
        return self + -self.trace.lift(other)

    def __rsub__(self, other: Any) -> "Affine":
        return -self + other

    def __truediv__(self, other: Any) -> "Affine":
        other = self.trace.lift(other)
        if set(other.terms) != {Term()}:
            quotient = self * other._pointwise(torch.reciprocal)
        else:
            divisor = other.terms[Term()]
            terms = {term: own / divisor for term, own in self.terms.items()}
            quotient = self._like(terms, other.shape)
        return quotient._following(torch.div, self, other)

    def __rtruediv__(self, other: Any) -> "Affine":
        if isinstance(other, int | float):  # as torch does it
            return self._pointwise(torch.reciprocal) * other
        return self.trace.lift(other) / self

    def __iadd__(self, other: Any) -> "Affine":
        self.trace.edited = True
        return self + other

    def __isub__(self, other: Any) -> "Affine":
        return self.__iadd__(-self.trace.lift(other))

    def __imul__(self, other: Any) -> "Affine":
        self.trace.edited = True
        return self * other

    def __itruediv__(self, other: Any) -> "Affine":
        self.trace.edited = True
        return self / other

    __radd__, __rmul__ = __add__, __mul__

    def __setitem__(self, index: Any, value: Any) -> None:
        value, zero, terms = self.trace.lift(value), 0 * self.trace.one, {}
        for term in self.terms | value.terms:
            terms[term] = self.terms.get(term, zero).expand(self.shape).clone()
            terms[term][index] = value.terms.get(term, zero)
        self.terms = terms
        self.exact = None
        self.trace.edited = True

    def __bool__(self) -> bool:
        raise NotLinear(self.trace)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator["Affine"]:
        return (self._mapped(lambda own, i=i: own[i]) for i in range(len(self)))

    def numel(self) -> int:
        return self.shape.numel()

    def expand(self, *sizes: Any) -> "Affine":
        return self._same(self.trace.one.expand(self.shape).expand(*sizes).shape)

    def expand_as(self, other: Any) -> "Affine":
        return self.expand(other.shape)

    def double(self) -> "Affine":
        return self._like(self.terms)._following(lambda value: value, self)

    def clone(self) -> "Affine":
        return self._same()

    contiguous = clone

    @property
    def T(self) -> "Affine":
        return self._mapped(lambda own: own.T)

    def _mapped(self, linear: Callable[..., Tensor]) -> "Affine":
        arrays = [own.expand(self.shape) for own in self.terms.values()]
        many = len(arrays) >= MANY
        found = list(torch.vmap(linear)(torch.stack(arrays)) if many else map(linear, arrays))
        if found[0].dtype != FLOAT or self.is_condition:
            raise NotLinear(self.trace)
        return Affine(self.trace, dict(zip(self.terms, found, strict=True)), found[0].shape)

    def _pointwise(self, function: Callable[[Tensor], Tensor]) -> "Affine":
        """Any function of covariates alone."""
        if self.exact is None or not self.trace.factors:
            raise NotLinear(self.trace)
        found = function(self.exact)
        if found.shape != self.trace.factors[0].shape or found.dtype == torch.float32:
            raise NotLinear(self.trace)
        return self.trace.factor(found, self.shape)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        method = getattr(Tensor, "reshape" if name == "view" else name)
        return lambda *args, **kwargs: _apply(method, (self, *args), kwargs)

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        return _apply(function, args, kwargs or {})


def _operator(name: str) -> Callable[..., Any]:
    return lambda *args: _apply(getattr(Tensor, name), args, {})


for _name in ("getitem", "matmul", "pow", "gt", "ge", "lt", "le", "eq", "ne"):
    setattr(Affine, f"__{_name}__", _operator(f"__{_name}__"))


def _among(args: Any) -> list[Affine]:
    if isinstance(args, list | tuple):
        return [found for arg in args for found in _among(arg)]
    return [args] if isinstance(args, Affine) else []


def _with(args: Any, array: Tensor) -> Any:
    """``args`` with ``array`` in place of the stand-in, and other floats in full precision."""
    if type(args) in (list, tuple):
        return type(args)(_with(arg, array) for arg in args)
    if isinstance(args, Tensor) and args.is_floating_point():
        return args.to(FLOAT)
    return array if isinstance(args, Affine) else args


def _where(condition: Any, a: Affine, b: Affine) -> Affine:
    if a.is_condition and b.is_condition:
        raise NotLinear(a.trace)
    if isinstance(condition, Affine):
        either = condition.double() * a + (1 - condition.double()) * b
        return either._following(lambda c, x, y: torch.where(c != 0, x, y), condition, a, b)
    zero = 0 * a.trace.one
    terms = {
        term: torch.where(condition, a.terms.get(term, zero), b.terms.get(term, zero))
        for term in a.terms | b.terms
    }
    return a._like(terms, b.shape, condition.shape)


def _joined(parts: list[Affine], axis: int, stacked: bool) -> Affine:
    """``torch.stack`` or ``torch.cat``."""
    one, terms, begin = parts[0].trace.one, dict[Term, Tensor](), 0
    shape = (torch.stack if stacked else torch.cat)(
        [one.expand(p.shape) for p in parts], axis
    ).shape
    for part in parts:
        length = 1 if stacked else part.shape[axis]
        for term, own in part.terms.items():
            if term not in terms:
                terms[term] = one.new_zeros(shape)
            place = terms[term].narrow(axis, begin, length)
            (place.squeeze(axis) if stacked else place).copy_(own)
        begin += length
    return Affine(parts[0].trace, terms, shape)


_ARITHMETIC: dict[str, Callable[..., Affine]] = {
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "rsub": lambda a, b: b - a,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a / b,
    "neg": lambda a: -a,
    "addcmul": lambda a, b, c: a + b * c,
}


def _apply(function: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    """A torch function of ``args``, among which are stand-ins."""
    name, found = function.__name__, _among(args)
    name = name[2:-2] if name.startswith("__") else name
    by_name = _among(list(kwargs.values()))
    if not found or by_name or "out" in kwargs:
        raise NotLinear((found + by_name)[0].trace)
    own, lift = found[0], found[0].trace.lift
    if name in _ARITHMETIC and not kwargs:
        return _ARITHMETIC[name](*map(lift, args))
    if name == "where" and function is torch.where:
        return _where(args[0], *map(lift, args[1:]))
    if name in ("stack", "cat"):
        axis = args[1] if len(args) > 1 else kwargs.get("dim", kwargs.get("axis", 0))
        return _joined(list(map(lift, args[0])), axis, name == "stack")
    if name in ("zeros_like", "ones_like"):
        return lift(float(name == "ones_like")).expand(own.shape)
    if name == "broadcast_tensors":
        shape = np.broadcast_shapes(*(arg.shape for arg in args))
        return tuple(arg.expand(shape) for arg in args)
    first = args[0] is own
    if len(found) == 1 and (name in PRODUCTS or (name in REARRANGING and first)):
        return own._mapped(lambda array: function(*_with(args, array), **kwargs))
    plain = not any(isinstance(arg, Tensor) for arg in (*args, *kwargs.values()))
    if len(found) == 1 and name in POINTWISE and first and plain:
        return own._pointwise(lambda values: function(values, *args[1:], **kwargs))
    raise NotLinear(own.trace)
