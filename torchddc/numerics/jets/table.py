"""The arrays that a function of the parameters returns, each with its derivatives.

They come from jets. An array whose derivatives those could not follow is left to autograd.
"""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchddc.numerics import derivatives
from torchddc.numerics.held import constant
from torchddc.numerics.jets.forward import PARAMETERS, Jets, Mark
from torchddc.numerics.jets.terms import Terms, as_array, slopes_of

T = TypeVar("T")
U = TypeVar("U")

# So many numbers of second derivatives are weighted and summed at once.
AT_ONCE = 2**20
# Jets and autograd agree if they differ by at most this, relative to the size of what is summed.
TOLERANCE = 1e-7


class _Point(NamedTuple):
    """Where functions are differentiated.

    Attributes:
        theta: The parameters [B, K0].
        leaf: The same numbers, from which autograd records.
        varying: The places of the K parameters in which derivatives are wanted, in order.
        jets: What follows those derivatives, or None if autograd is to find them all.
    """

    theta: Tensor
    leaf: Tensor
    varying: Sequence[int]
    jets: Jets | None


class Table(abc.ABC):
    """An array for each of B members, with its derivatives in their K parameters.

    Attributes:
        value: [..., B], or [..., 1] if the members share it.
        slopes: The first derivatives that are not zero, by parameter, in the shape of ``value``.
        is_curved: Whether any second derivative may differ from zero.
    """

    value: Tensor
    slopes: dict[int, Tensor]
    is_curved: bool

    def __init__(self, value: Tensor, point: _Point) -> None:
        self.value = value.detach()
        self.members = len(point.theta)
        self.size = len(point.varying)

    @abc.abstractmethod
    def curvature(self, weights: Tensor) -> Tensor:
        """The sum [B, K, K] of ``weights`` [..., B] times the second derivatives."""

    def columns(self) -> list[Tensor]:
        """The derivatives [..., B] in every parameter, with those that are zero."""
        shape = (*self.value.shape[:-1], self.members)
        zero = self.value.new_zeros(())
        return [self.slopes.get(k, zero).expand(shape) for k in range(self.size)]

    def dense(self) -> Tensor:
        """All first derivatives, as [..., K, B]."""
        return torch.stack(self.columns(), -2)

    def no_curvature(self) -> Tensor:
        """Zeros [B, K, K]."""
        return self.value.new_zeros(self.members, self.size, self.size)


def _weighted_sums(arrays: Tensor, weights: Tensor) -> Tensor:
    """The sums [n, B] of ``arrays`` [n, ..., B] times ``weights``. A weight of 0 cancels NaN."""
    products = torch.where(weights == 0, 0.0, arrays * weights)
    return products.reshape(len(products), -1, products.shape[-1]).sum(1)


def _itself(result: Any) -> Any:
    return result


def _among(array: Tensor, places: Sequence[int]) -> Tensor:
    """The entries of ``array`` [..., K0] at some ``places``."""
    return array.index_select(-1, constant(tuple(places), torch.long, array.device))


class _FromJets(Table):
    """``by_autograd`` gives the same table, for second derivatives that were not followed."""

    def __init__(
        self, value: Tensor, point: _Point, terms: Terms, by_autograd: Callable[[], Table] | None
    ) -> None:
        super().__init__(value, point)
        self.slopes = {k: self._array(term) for k, term in sorted(slopes_of(terms).items())}
        self._bends = {key: term for key, term in terms.items() if len(key) == 2}
        self._by_autograd = by_autograd if self.slopes else None
        self.is_curved = bool(self._bends) or self._by_autograd is not None

    def _array(self, term: Tensor | float) -> Tensor:
        array = as_array(term, self.value)
        return array.detach() if array.requires_grad else array

    def curvature(self, weights: Tensor) -> Tensor:
        if self._by_autograd is not None:
            return self._by_autograd().curvature(weights)
        hessian = self.no_curvature()
        if not self._bends:
            return hessian
        arrays = [self._array(term) for term in self._bends.values()]
        count = 1 + AT_ONCE // (1 + weights.numel())
        groups = (torch.stack(arrays[i : i + count]) for i in range(0, len(arrays), count))
        sums = torch.cat([_weighted_sums(group, weights) for group in groups]).T
        places = tuple(j * self.size + k for j, k in self._bends)
        hessian.view(self.members, -1).index_copy_(
            1, constant(places, torch.long, sums.device), sums
        )
        return hessian + hessian.triu(1).mT


class _FromAutograd(Table):
    """``live`` is the array on autograd's tape."""

    def __init__(self, live: Tensor, point: _Point) -> None:
        super().__init__(live, point)
        self._point = point
        self.slopes = {}
        self.is_curved = live.requires_grad and live.shape[-1] == self.members
        if not self.is_curved:
            return
        self._live = live
        steps = derivatives.unit_steps(point.leaf)
        with torch.enable_grad():
            tangents = ([steps[place]] for place in point.varying)
            self.slopes = dict(enumerate(derivatives.pushforward(live, [point.leaf], tangents)))

    def curvature(self, weights: Tensor) -> Tensor:
        if not self.is_curved:
            return self.no_curvature()
        with torch.enable_grad():
            products = weights * torch.where(weights == 0, 0.0, self._live)
            total = products.reshape(-1, self.members).sum(0)
            leaf = self._point.leaf
            gradient = derivatives.gradient(total, leaf, again=True)
            rows = [derivatives.gradient(gradient[:, place], leaf) for place in self._point.varying]
        return _among(torch.stack(rows, 1), self._point.varying)


class Differentiated(Generic[T]):
    """One call of a function of the parameters, whose ``result`` holds arrays with the batch last.

    ``plain`` makes that call on ordinary tensors, and ``on_tape`` makes it for autograd.
    """

    def __init__(self, point: _Point, plain: Callable[[], T], on_tape: Callable[[], T]) -> None:
        self._point = point
        self._on_tape = functools.cache(torch.enable_grad()(on_tape))
        # Each table that jets gave, with what picks its array from a result.
        self._followed: list[tuple[Table, Callable[[T], Tensor]]] = []
        if not point.varying:
            self.result = plain()
        else:
            self.result = self._on_tape() if point.jets is None else point.jets.run(plain)

    def then(self, function: Callable[[T, Tensor], U]) -> "Differentiated[U]":
        """A further ``function``, of this result and the parameters."""
        point = self._point
        return Differentiated(
            point,
            lambda: function(self.result, point.theta),
            lambda: function(self._on_tape(), point.leaf),
        )

    def table(self, pick: Callable[[T], Tensor] = _itself) -> Table:
        """The array that ``pick`` takes from the result, with its derivatives."""
        on_tape = self._on_tape
        point = self._point
        value = pick(self.result)
        if not point.varying:
            return _FromJets(value, point, {}, None)

        def by_autograd() -> Table:
            return _FromAutograd(pick(on_tape()), point)

        if point.jets is None or isinstance(terms := point.jets.terms(value), Mark):
            return by_autograd()
        table = _FromJets(value, point, terms, None if point.jets.twice else by_autograd)
        self._followed.append((table, pick))
        return table

    @torch.enable_grad()
    def agrees_with_autograd(self) -> bool:
        """Whether the slopes of all tables so far are autograd's, in one uneven sum of them.

        They are not if the function has code that hides its operations, as TorchScript may.
        """
        if not self._followed:
            return True
        leaf = self._point.leaf
        total = leaf.new_zeros(())
        gradient = leaf.new_zeros(len(self._point.varying), len(leaf))
        size = torch.zeros_like(gradient)
        for table, pick in self._followed:
            live = pick(self._on_tape())
            if not (live.requires_grad or table.slopes):
                continue
            is_finite = table.value.isfinite()
            uneven = torch.arange(live.numel(), device=live.device).remainder(7).view(live.shape)
            weights = (1.0 + uneven) * is_finite.to(live.dtype)
            total = total + (weights * live.where(is_finite, 0.0)).sum()
            if table.slopes:
                places = constant(tuple(table.slopes), torch.long, live.device)
                slopes = torch.stack(list(table.slopes.values()))
                gradient.index_add_(0, places, _weighted_sums(slopes, weights))
                size.index_add_(0, places, _weighted_sums(slopes.abs(), weights))
        gaps = (_among(derivatives.gradient(total, leaf), self._point.varying).T - gradient).abs()
        # Autograd gives NaN where a branch that is not taken has no derivative.
        return not bool((gaps > TOLERANCE * (1 + size)).any())


def differentiate(
    function: Callable[[Tensor], T],
    theta: Tensor,
    varying: Sequence[int] | None = None,
    twice: bool = False,
    by_autograd: bool = False,
) -> Differentiated[T]:
    """Call a ``function`` of the parameters ``theta`` [B, K0], so that it can be differentiated.

    Args:
        function: It returns any object that holds arrays with the batch last.
        theta: The parameters.
        varying: The places of the K in which derivatives are wanted, in order. By default, all.
        twice: Whether second derivatives will be wanted. Unannounced, they cost more.
        by_autograd: Whether to do without jets.
    """
    varying = range(theta.shape[1]) if varying is None else varying
    jets = None if by_autograd else Jets(varying, twice)
    point = _Point(theta.detach(), theta.detach().requires_grad_(), varying, jets)
    if jets is not None:
        jets.note(point.theta, PARAMETERS)
    return Differentiated(point, lambda: function(point.theta), lambda: function(point.leaf))
