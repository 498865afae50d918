"""Find the features of payoffs that a user wrote as a function, if it is linear.

Functions may read tensors that change between calls, so what is found is kept for one fit only.
"""

import contextlib
import contextvars
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchddc.errors import ignoring_warnings
from torchddc.model.compiled.affine import Affine, NotLinear, Term, Trace
from torchddc.model.parameters import COVARIATE, ByName, Named
from torchddc.numerics.compiled import torch_only
from torchddc.numerics.signals import raise_if_signal
from torchddc.numerics.torch_internals import is_transformed

T = TypeVar("T")

# So many members, evenly spread, are among those in which traced payoffs are checked.
SPREAD = 8

_KNOWN = contextvars.ContextVar[dict[Hashable, Any] | None]("known", default=None)
_PLAIN = contextvars.ContextVar("plain", default=False)


@contextlib.contextmanager
def unchanging(promised: bool = True) -> Iterator[None]:
    """Within this, the model's functions are taken to give the same results at every call.

    Payoffs are then traced once, and not checked: whoever enters this must confirm them.
    """
    token = _KNOWN.set({} if promised else None)
    try:
        yield
    finally:
        _KNOWN.reset(token)


@contextlib.contextmanager
def plain_route() -> Iterator[None]:
    """Within this no shortcut is taken: nothing is traced or compiled, and utility is called on all
    states at once.
    """
    token = _PLAIN.set(True)
    try:
        with unchanging(False), torch_only():
            yield
    finally:
        _PLAIN.reset(token)


def is_plain() -> bool:
    """Whether this runs within ``plain_route``."""
    return _PLAIN.get()


def is_unchanging() -> bool:
    """Whether this runs within ``unchanging``."""
    return _KNOWN.get() is not None


def remembered(key: Hashable, find: Callable[[], T]) -> T:
    """``find()``, which within ``unchanging`` is called once for each ``key``."""
    if (known := _KNOWN.get()) is None:
        return find()
    if key not in known:
        known[key] = find()
    return known[key]


def recalled(key: Hashable) -> Any:
    """What ``remembered`` holds for ``key``, or None."""
    return (_KNOWN.get() or {}).get(key)


class _Symbols(ByName):
    """A ``p`` of stand-ins. Without their ``values`` [U, C], covariates count as parameters."""

    def __init__(self, names: Sequence[str], trace: Trace, values: Tensor | None) -> None:
        own = [name.removeprefix(COVARIATE) for name in names if name.startswith(COVARIATE)]
        count = len(names) - len(own)

        def covariate(i: int) -> Any:
            return trace.parameter(count + i) if values is None else trace.factor(values[:, i])

        parameter: Callable[[int], Any] = trace.parameter
        Named.__init__(self, "parameter", names[:count], parameter)
        vector: Any = trace.lift(0.0).expand(len(names))
        self.vector, self.covariates = vector, Named("covariate", own, covariate)


class Traced(NamedTuple):
    """Each payoff is the sum of its terms, each times its array [n] or number."""

    rows: list[dict[Term, Tensor]]
    trace: Trace

    def made_finite(self, allowed: Sequence[Tensor | None]) -> bool:
        """Clear what is not finite where a payoff is not ``allowed`` [n]. Is the rest finite?"""
        doubtful = list(self.trace.factors)
        for row, mask in zip(self.rows, allowed, strict=True):
            for term, own in row.items():
                if not math.isfinite(own.sum()):
                    row[term] = own if mask is None else torch.where(mask.to(own.device), own, 0.0)
                    doubtful.append(row[term])
        return all(bool(own.isfinite().all()) for own in doubtful)

    def table(self, rows: int, terms: Sequence[Term], cells: int) -> Tensor:
        """The features [rows, cells, J] of the first payoffs, for these terms."""
        zero = self.trace.one.new_zeros(())
        columns = [row.get(term, zero).expand(cells) for row in self.rows[:rows] for term in terms]
        return torch.stack(columns).view(rows, len(terms), cells).mT

    def telling_members(self) -> Tensor:
        """A few members that together show every factor: some evenly spread, the one in which each
        factor is largest, and the one in which the most are not zero.
        """
        if not self.trace.factors:
            return torch.zeros(1, dtype=torch.long, device=self.trace.one.device)
        sizes = torch.stack(self.trace.factors).abs()
        spread = torch.arange(SPREAD, device=sizes.device) * sizes.shape[1] // SPREAD
        return torch.cat([spread, sizes.argmax(1), sizes.sign().sum(0).argmax()[None]]).unique()

    def at(self, theta: Tensor, members: Tensor, cells: int) -> tuple[Tensor, Tensor]:
        """The payoffs [m, rows, cells] of some members, and the size of their terms."""
        payoffs = self.trace.one.new_zeros(len(members), len(self.rows), cells)
        size = torch.zeros_like(payoffs)
        for place, row in enumerate(self.rows):
            for term, feature in row.items():
                coefficient = self.trace.product(term)
                if term.factors:
                    coefficient = coefficient[members].unsqueeze(1)
                if term.parameter is not None:
                    coefficient = coefficient * theta[term.parameter]
                part = coefficient * feature
                payoffs[:, place] += part
                size[:, place] += part.abs()
        return payoffs, size


def traced(
    rows: Callable[[ByName], list[Any]],
    names: Sequence[str],
    device: torch.device,
    covariates: Tensor | None,
) -> Traced | None:
    """The terms of the payoffs that ``rows(p)`` gives, or None unless all are linear."""
    if is_plain():
        return None
    trace = Trace(device)
    try:
        with torch.no_grad(), ignoring_warnings():
            found: list[Affine] = [
                trace.lift(row) for row in rows(_Symbols(names, trace, covariates))
            ]
            terms = [
                {
                    term: own.detach().expand(row.shape) if own.ndim else own.detach()
                    for term, own in row.terms.items()
                }
                for row in found
            ]
    except NotLinear:
        return None
    except Exception as error:  # if the fault is the function's, its next real call shows it
        raise_if_signal(error)
        return None
    if not trace.is_valid or any(is_transformed(own) for row in terms for own in row.values()):
        return None
    return Traced(terms, trace)
