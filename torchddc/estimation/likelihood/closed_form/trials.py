"""The programmes at a search's trial points, each solved with what the last one left."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from torchddc.estimation.likelihood.closed_form.programme import Programme
from torchddc.estimation.likelihood.closed_form.swept import SweptProgramme, is_worth_sweeping
from torchddc.estimation.likelihood.closed_form.tables import Tables
from torchddc.estimation.likelihood.move_list import graph_for
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.compiled import serves
from torchddc.numerics.held import constant
from torchddc.numerics.tensors import take
from torchddc.transitions.graph import Graph
from torchddc.transitions.mover import Mover, System

# From so many cells on, it pays to search by rough slopes.
ROUGH_FROM = 10_000


class StandIn(System, Protocol):
    """A stand-in for (I - beta F_P)^-1 whose members can be selected."""

    def select(self, members: Tensor) -> Self: ...


class Valuation(NamedTuple):
    """How the future is valued. By default, the model is solved.

    Attributes:
        policy: Choice probabilities [A, N, M] whose value replaces the model's own.
        paths: What gives that value, in place of a linear solve.
        programme: ``Programme``, or a class that takes the same arguments.
        guess: Where the first solve starts, [N, M].
    """

    policy: Tensor | None = None
    paths: StandIn | None = None
    programme: Callable[..., Programme] = Programme
    guess: Tensor | None = None


class _Tangent(NamedTuple):
    """An array's ``level`` [..., M] at the parameters ``theta`` [K, M] that are at the places
    ``varying``, and its ``slope`` [..., K, M] in those.
    """

    varying: tuple[int, ...]
    theta: Tensor
    level: Tensor
    slope: Tensor

    @classmethod
    def at(cls, tables: Tables, level: Tensor, slope: Tensor) -> Self:
        return cls(tables.varying, _among(tables.theta, tables.varying), level, slope)

    def select(self, members: Tensor) -> "_Tangent":
        return _Tangent(self.varying, *(take(tensor, members) for tensor in self[1:]))

    def extrapolate(self, theta: Tensor) -> Tensor:
        level = self.level
        steps = _among(theta, self.varying) - self.theta
        steps = steps.contiguous() if steps.is_cpu else steps
        for column, step in zip(self.slope.unbind(-2), steps, strict=True):
            level = torch.addcmul(level, column, step)
        return level


def _among(theta: Tensor, places: tuple[int, ...]) -> Tensor:
    """The parameters [K, M] at some ``places`` of ``theta`` [M, K0]."""
    if len(places) == theta.shape[1]:
        return theta.T
    return theta.T.index_select(0, constant(places, torch.long, theta.device))


def are_same(some: Tensor, others: Tensor, count: int) -> bool:
    """Whether two rising lists of places below ``count`` are equal. It seldom has to read them."""
    if len(some) != len(others):
        return False
    return some is others or len(some) == count or torch.equal(some, others)


class Trials:
    """Solves ``count`` programmes at trial points. The set of them shrinks as searches finish.

    Each solve starts from the last one plus its derivative times the step. With a given policy and
    linear utility, one solve serves every point.
    """

    def __init__(
        self, spec: Specification, mover: Mover | None, count: int, valuation: Valuation
    ) -> None:
        self._spec = spec
        self._valuation = valuation
        self._every_mover = mover
        self._count = count
        self._running = torch.arange(count, device=spec.device)
        self._mover = mover
        self._policy = valuation.policy
        self._paths = valuation.paths
        self._values = valuation.guess  # every programme's latest
        self._kept: tuple[Tensor, Mover | None] | None = None
        self._last: _Tangent | None = None
        self._straight: tuple[Programme, _Tangent] | None = None

    @functools.cached_property
    def _graph(self) -> Graph | None:
        """The graph of a finite horizon, if compiled sweeps can take it."""
        if self._spec.space.horizon is None or not serves(self._running):
            return None
        graph = graph_for(self._spec, self._every_mover)
        return graph if graph is not None and is_worth_sweeping(graph) else None

    def _focus(self, programmes: Tensor) -> None:
        before = self._running
        last = self._last
        self._running = programmes
        if self._straight is not None:
            self._last = self._straight[1].select(programmes)
            return
        policy, paths = self._valuation[:2]
        self._mover = self._every_mover and self._every_mover.select(programmes)
        self._policy = None if policy is None else take(policy, programmes)
        self._paths = paths and paths.select(programmes)
        if last is not None:
            known = self._values
            self._values = last.level if known is None else known.index_copy(1, before, last.level)
            self._last = None
            if len(programmes) < len(before):  # any that is new starts from a neighbour's values
                places = torch.searchsorted(before, programmes).clamp_(max=len(before) - 1)
                self._last = last.select(places)

    def _tables(self, theta: Tensor, varying: Sequence[int] | None, twice: bool) -> Tables:
        return Tables(self._spec, theta, self._mover or self._held(theta, varying), varying, twice)

    def _held(self, theta: Tensor, varying: Sequence[int] | None) -> Mover | None:
        """Transitions with parameters, if none of those is ``varying``. They are kept for as long
        as the parameters stay the same.
        """
        declared = self._spec.parameters.declared
        read = tuple(k for k, name in enumerate(declared) if name in self._spec.dynamics.reads)
        if varying is None or set(read) & set(varying):
            return None
        values = _among(theta, read)
        if self._kept is None or not torch.equal(self._kept[0], values):
            is_shared = bool((values == values[:, :1]).all())
            mover, valid = self._spec.dynamics.at(theta[:1] if is_shared else theta)
            self._kept = values.clone(), mover.detached() if bool(valid.all()) else None
        return self._kept[1]

    def _of_policy(self, theta: Tensor, varying: Sequence[int] | None, twice: bool) -> Programme:
        last = self._last
        if self._straight is not None and last is not None:
            return self._straight[0].moved(theta, last.extrapolate(theta), last.slope)
        tables = self._tables(theta, varying, twice)
        programme = self._valuation.programme(tables, policy=self._policy, system=self._paths)
        if programme.is_straight and len(self._running) == self._count:
            self._last = _Tangent.at(tables, programme.choice_values, programme.choice_slope)
            self._straight = programme, self._last
        return programme

    def _guess(self, theta: Tensor) -> Tensor | None:
        if self._last is not None:
            return self._last.extrapolate(theta).nan_to_num(0.0, 0.0, 0.0)
        if self._values is None:
            return None
        return take(self._values, self._running).nan_to_num(0.0, 0.0, 0.0)

    def __call__(
        self,
        theta: Tensor,
        programmes: Tensor,
        varying: Sequence[int] | None = None,
        twice: bool = False,
        exact: bool = True,
    ) -> Programme:
        """Some ``programmes`` [m] at ``theta`` [m, K0], with the arguments of ``Tables``.

        Unless they must be ``exact``, the slopes of a large model may be rough.
        """
        if not are_same(programmes, self._running, self._count):
            self._focus(programmes)
        if self._policy is not None:
            return self._of_policy(theta, varying, twice)
        tables = self._tables(theta, varying, twice)
        if self._graph is not None:
            return SweptProgramme(tables, self._graph)
        programme = Programme(tables, guess=self._guess(theta))
        if self._spec.space.horizon is not None or not tables.varying:
            return programme
        if self._last is not None and self._last.varying == tables.varying:
            programme.slope_guess = self._last.slope
        decides_plainly = self._spec.present_bias is None and not self._spec.space.real
        if not exact and decides_plainly and self._spec.space.cells >= ROUGH_FROM:
            programme.roughen()
        self._last = _Tangent.at(tables, programme.value, programme.slope)
        return programme
