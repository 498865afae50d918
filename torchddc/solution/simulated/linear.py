"""Backward induction and its derivatives in compiled kernels, a block of states at a time.

This is the CPU's route for payoffs that are linear in the parameters, with listed transitions and
one discount factor. It gives what ``Induction`` and ``Derivatives`` give, which are its reference.
Derivatives are taken in the *coefficients*: the parameters, a 1 for the constants, the entries of
the shocks' Cholesky factor, and the discount factor.
"""

import math
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchddc.kernels import induction as kernels
from torchddc.kernels.payoffs import Terms
from torchddc.numerics import derivatives
from torchddc.numerics.compiled import LANES, aligned, array, in_parallel, in_whole_vectors
from torchddc.solution.simulated.compiled_draws import CompiledDraws, wage_places
from torchddc.solution.simulated.shock_covariance import shock_covariance
from torchddc.solution.simulated.successors import Listed

if TYPE_CHECKING:
    from torchddc.solution.simulated.induction import Induction

# A block has this many states, and as many members as make up BLOCK_CELLS: it stays in the cache.
BLOCK, BLOCK_CELLS = 1000, 4000

_SCRATCH = threading.local()


class _Group(NamedTuple):
    """A group of members' ``theta`` [b, K0 + 1], ``discount`` [b] and ``values``, and their
    ``shocks`` [b, T, A, D].
    """

    theta: ndarray
    discount: ndarray
    values: ndarray
    shocks: Tensor


def scratch(name: str, *shape: int) -> ndarray:
    """This thread's array of that name. Fresh memory for each block would be slow."""
    size, kept = math.prod(shape), vars(_SCRATCH)
    if name not in kept or len(kept[name]) < size:
        kept[name] = aligned(size, zeros=True)
    return kept[name][:size].reshape(shape)


def _filled(states: ndarray) -> ndarray:
    """``states``, with the last repeated to fill the lanes."""
    missing = -len(states) % LANES
    return np.concatenate([states, states[-1:].repeat(missing)]) if missing else states


def _each_block(work: Callable[[slice, slice], object], members: int, states: int) -> None:
    """Call ``work(members, states)`` for blocks that do not depend on the number of threads."""
    height = max(1, BLOCK_CELLS // max(1, min(states, BLOCK)))
    blocks = [
        (slice(b, b + height), slice(s, min(states, s + BLOCK)))
        for s in range(0, states, BLOCK)
        for b in range(0, members, height)
    ]
    in_parallel(lambda begin, end: [work(*own) for own in blocks[begin:end]], len(blocks))


class LinearInduction:
    """The passes of an ``induction`` whose payoffs are these ``terms``."""

    def __init__(self, induction: "Induction", terms: Terms) -> None:
        spec, sums = induction.spec, induction.sums
        self._induction, self._offsets = induction, induction.offsets
        self._links = [own.arrays for own in induction.listed or ()]
        self._place = wage_places(len(spec.choices), induction.paid)
        self._available = np.empty((0, 0), bool)
        if spec.available is not None:
            self._available = array(spec.available, np.bool_)

        # Each distinct feature is decoded once. The first is the constant 1.
        coded = np.column_stack([terms.column, terms.tables])
        coded = np.vstack([np.eye(1, coded.shape[1], 1), coded])
        distinct: dict[bytes, int] = {}
        feature = np.array([distinct.setdefault(row.tobytes(), len(distinct)) for row in coded])
        coded = coded[np.unique(feature, return_index=True)[1]]
        self._coded = coded[:, 0].astype(np.int64), coded[:, 1:].copy(), terms.codes, terms.raw
        payoff = np.repeat(np.arange(len(terms.starts) - 1), np.diff(terms.starts))
        self._starts, self._terms = terms.starts, np.stack([payoff, terms.parameter, feature[1:]])

        # In derivatives, a term's weight is one of the winning sums.
        rows = np.append(array(sums.order, np.int64), len(sums.owners))
        others = np.arange(len(sums.entries) + 1)
        more = [len(terms.starts) - 1 + others, len(spec.parameters.declared) + 1 + others]
        self._sum_terms = np.hstack([self._terms, np.stack([*more, 0 * others])])
        self._sum_terms[0] = rows[self._sum_terms[0]]
        self._shares, self._scale = rows[: len(spec.choices)], array(sums.scale, np.int64) - 1
        self._size = len(spec.parameters.declared) + 1 + len(others)

    def _coefficients(self, theta: Tensor) -> Tensor:
        spec, entries = self._induction.spec, self._induction.sums.entries
        factor = shock_covariance(spec, theta).factor().flatten(1).index_select(1, entries)
        discount = spec.discounting.factor(theta).expand(len(theta)).unsqueeze(1)
        return torch.cat([theta, torch.ones_like(discount), factor, discount], 1)

    def _group(self, theta: Tensor, values: Tensor) -> _Group:
        spec = self._induction.spec
        factor = shock_covariance(spec, theta).factor().detach()
        return _Group(
            np.column_stack([array(theta), np.ones(len(theta))]),
            array(spec.discounting.factor(theta).expand(len(theta))).copy(),
            array(values),
            self._induction.shock_values(factor, self._induction.normal),
        )

    def _parts(self, own: _Group, some: slice, t: int, states: ndarray) -> tuple[ndarray, ...]:
        """The features, bases, wages and expected next values at some states."""
        theta, count, choices = own.theta[some], len(states), len(self._place)
        features = scratch("features", len(self._coded[0]), count)
        kernels.decode(*self._coded, states + self._offsets[t], features)
        base, future = scratch("base", 2, len(theta), choices, count)
        wage = scratch("wage", len(theta), len(self._induction.paid), count)
        kernels.choice_parts(
            *(self._starts, self._terms, features, theta, own.discount[some]),
            *(self._place, self._available),
            *(*self._links[t], states, own.values[some], *self._offsets[t : t + 2]),
            *(base, wage, future, scratch("spare", 2, count)),
        )
        return features, base, wage, future

    def values(self, theta: Tensor) -> Tensor:
        """Emax in every cell."""
        induction = self._induction
        values = torch.from_numpy(np.empty((len(theta), self._offsets[-1])))
        values[:, induction.span(induction.periods)] = induction.terminal(theta)
        for group in induction.groups(len(theta), induction.spec.population.latent.count):
            own = self._group(theta[group], values[group])
            for t in reversed(range(induction.periods)):
                self._step(own, t)
        return values

    def _step(self, own: _Group, t: int) -> None:
        induction = self._induction
        shock = own.shocks[:, t, :, : induction.draws[t].shape[1]]
        draws, out = CompiledDraws(array(shock), induction.paid), own.values[:, induction.span(t)]

        def work(some: slice, part: slice) -> None:
            states = _filled(np.arange(part.start, part.stop))
            _, base, wage, _ = self._parts(own, some, t, states)
            found = scratch("sums", len(base), 1, len(states))
            draws.write(base, wage, found, some)
            out[some, part] = found[:, 0, : part.stop - part.start]

        _each_block(work, *out.shape)

    def _linearise(
        self,
        own: _Group,
        t: int,
        states: ndarray,
        mass: ndarray,
        use: Callable[[slice, slice, ndarray, ndarray], None],
    ) -> None:
        """For each block, ``use(members, part, features, sums)`` the derivatives of Emax at
        ``states`` [n] times ``mass`` [b, n].
        """
        induction = self._induction
        shock = own.shocks[:, t, :, : induction.draws[t].shape[1]]
        table = induction.sums.table(shock, induction.draws[t])
        draws = CompiledDraws(array(shock), induction.paid, array(table), induction.sums.owners)

        def work(some: slice, part: slice) -> None:
            features, base, wage, future = self._parts(own, some, t, states[part])
            sums = scratch("sums", len(base), len(self._scale) + 1, base.shape[2])
            draws.write(base, wage, sums, some)
            weight = np.ascontiguousarray(mass[some, part])
            kernels.weigh(sums, self._scale, self._shares, wage, future, weight)
            use(some, part, features, sums)

        _each_block(work, *mass.shape)

    def _adjoint(self, own: _Group, mass: ndarray) -> tuple[ndarray, list[ndarray]]:
        """The gradient in the coefficients, and each period's states that have mass."""
        least = self._induction.negligible * np.maximum(mass.max(1), -mass.min(1))[:, None]
        gradient, active = np.zeros((len(mass), self._size)), []
        for t in range(self._induction.periods):
            now = mass[:, self._induction.span(t)]
            active.append(np.flatnonzero((np.abs(now) > least).any(0)))
            if len(active[-1]):
                gradient += self._pull_period(own, t, active[-1], mass)
        return gradient, active

    def _pull_period(self, own: _Group, t: int, active: ndarray, mass: ndarray) -> ndarray:
        states = _filled(active)
        weight = mass[:, self._induction.span(t)].take(states, 1)
        weight[:, len(active) :] = 0
        gradients = np.zeros((-(-len(states) // BLOCK), len(mass), self._size))
        onward: dict[tuple[int, int], tuple[slice, slice, ndarray]] = {}

        def use(some: slice, part: slice, features: ndarray, sums: ndarray) -> None:
            gradient = gradients[part.start // BLOCK, some]
            kernels.add_gradient(self._sum_terms, features, sums, gradient)
            onward[part.start, some.start] = some, part, sums.take(self._shares, 1)

        self._linearise(own, t, states, weight, use)
        for key in sorted(onward):  # blocks share next states, so they take turns
            some, part, moved = onward[key]
            links = (*self._links[t], states[part], self._offsets[t + 1])
            kernels.push(moved, own.discount[some], *links, mass[some])
        return gradients.sum(0)

    def pull(self, theta: Tensor, values: Tensor, mass: Tensor) -> Tensor:
        """The gradient of sum ``mass`` times ``values`` in ``theta``. ``mass`` is overwritten."""
        induction, weights = self._induction, array(mass)
        gradient = torch.from_numpy(self._adjoint(self._group(theta, values), weights)[0])
        last = torch.from_numpy(weights[:, induction.span(induction.periods)])
        with torch.enable_grad():
            point = theta.detach().requires_grad_()
            total = (gradient * self._coefficients(point)).sum()
            return derivatives.gradient(total + (last * induction.terminal(point)).sum(), point)

    def _slopes(
        self, own: _Group, active: list[ndarray], last: ndarray
    ) -> Iterator[tuple[int, ndarray, ndarray]]:
        """Each period from the terminal one down to 1, with its states' rows [S] among the slopes
        [b, rows, K]. Row 0 holds the zeros of the states that are not active.
        """
        members, size = len(last), in_whole_vectors(self._size)
        height = 1 + LANES + max(last.shape[1], *map(len, active))
        slope, spare = aligned(2, members, height, size, zeros=True)
        slope[:, 1 : 1 + last.shape[1], : last.shape[2]] = last
        rows = np.arange(1, 1 + last.shape[1])
        for t in reversed(range(self._induction.periods)):
            yield t + 1, rows, slope
            if t and len(active[t]):
                self._slopes_of_period(own, t, _filled(active[t]), rows, slope, spare)
            slope, spare = spare, slope
            rows = np.zeros(self._offsets[t + 1] - self._offsets[t], np.int64)
            rows[active[t]] = np.arange(1, 1 + len(active[t]))

    def _slopes_of_period(
        self, own: _Group, t: int, states: ndarray, rows: ndarray, following: ndarray, out: ndarray
    ) -> None:
        def use(some: slice, part: slice, features: ndarray, sums: ndarray) -> None:
            kernels.write_slopes(
                *(self._sum_terms, features, sums, self._shares, own.discount[some]),
                *(*self._links[t], states[part], rows, following[some], 1 + part.start, out[some]),
            )

        self._linearise(own, t, states, np.ones((len(out), len(states))), use)

    def expected_slopes(
        self, theta: Tensor, values: Tensor, mass: Tensor, links: Mapping[int, Listed]
    ) -> dict[int, Tensor]:
        """As ``Derivatives.expected_slopes``."""
        own, found = self._group(theta, values), {}
        active = self._adjoint(own, array(mass))[1]
        with torch.enable_grad():
            point = theta.detach().requires_grad_()
            outputs = torch.cat([self._coefficients(point), self._induction.terminal(point)], 1)
            steps = ([step] for step in derivatives.unit_steps(theta))
            change = torch.stack(list(derivatives.pushforward(outputs, [point], steps)), 2)
        for t, rows, slope in self._slopes(own, active, array(change[:, self._size :])):
            if (listed := links.get(t - 1)) is not None:
                reached = torch.from_numpy(slope.take(rows[listed.index.numpy()], 1))
                if listed.weight is not None:
                    reached = reached * listed.weight.unsqueeze(3)
                reached = reached.sum(1)[..., : self._size] @ change[:, None, : self._size]
                found[t - 1] = reached.permute(3, 0, 1, 2)
        return found
