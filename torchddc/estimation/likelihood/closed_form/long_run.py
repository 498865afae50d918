"""The factors that are first states in the long run, where only the choices have parameters.

As in ``solution/stationary.py``, the long run is the end of a few steps m <- (1 - d) R' m, with
R = (I - d F_P)^-1 and d just below 1. Each step has the derivative

    dm <- R' (d F' (m dP) + (1 - d) dm).

The second derivatives of a sum w' m take the same steps backward, with l = R w and then
l <- (1 - d) R l. One factorisation serves them all.
"""

import functools

import torch
from torch import Tensor

from torchddc.estimation.likelihood.closed_form.decisions import Decisions
from torchddc.numerics.optimizer import Evaluation, Needed
from torchddc.solution.stationary import PATIENCE, TOLERANCE

STEPS = 3


def _products(weight: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """The sum [M, K, K] of ``weight`` [n, M] times the products of two slopes [n, K, M]."""
    return (weight.unsqueeze(1) * left).permute(2, 1, 0) @ right.permute(2, 0, 1)


class LongRun:
    """The long run [N, M] of agents who ``start`` [N, M] so, and take these ``decisions``."""

    def __init__(self, decisions: Decisions, start: Tensor) -> None:
        self._decisions = decisions
        self._mover = decisions.programme.model.mover
        self._system = self._mover.system(PATIENCE * decisions.ccp)
        self._masses = []
        mass = start
        for _ in range(STEPS):
            mass = self._system.solve((1 - PATIENCE) * mass.unsqueeze(1), True)[:, 0]
            self._masses.append(mass)
        self.mass = mass.clamp(min=0)

    def is_settled(self) -> bool:
        """Whether so few steps were enough for every programme that was solved."""
        before, last = (mass / mass.sum(0) for mass in self._masses[-2:])
        return not bool(((last - before).abs().sum(0) > TOLERANCE).any())

    @functools.cached_property
    def _ccp_slopes(self) -> Tensor:
        """dP, as [A, N, K, M]."""
        return self._decisions.ccp.unsqueeze(2) * self._decisions.scores

    @functools.cached_property
    def slopes(self) -> list[Tensor]:
        """dm after each step, as [N, K, M]."""
        slopes: list[Tensor] = []
        for mass in self._masses:
            source = PATIENCE * self._mover.push(self._ccp_slopes * mass.unsqueeze(1))
            if slopes:
                source = source + (1 - PATIENCE) * slopes[-1]
            slopes.append(self._system.solve(source, True))
        return slopes

    def curvature(self, weight: Tensor) -> Tensor:
        """The sum [M, K, K] of ``weight`` [N, M] times the second derivatives of the ``mass``."""
        decisions = self._decisions
        on_logs = torch.zeros_like(decisions.ccp)
        crossed = decisions.programme.tables.zeros()
        for mass, slope in zip(self._masses[::-1], self.slopes[::-1], strict=True):
            adjoint = self._system.solve(weight.unsqueeze(1))[:, 0]
            weight = (1 - PATIENCE) * adjoint
            on_ccp = PATIENCE * self._mover.expect(adjoint)
            on_ccp = on_ccp - (decisions.ccp * on_ccp).sum(0)  # the probabilities sum to 1
            on_logs += on_ccp * mass * decisions.ccp
            moved = (on_ccp.unsqueeze(2) * self._ccp_slopes).sum(0)
            crossed += _products(torch.ones_like(mass), moved, slope)
        # The second derivative of P is P times that of log P, and times the scores' products.
        scores = decisions.scores.flatten(0, 1)
        of_scores = _products(on_logs.flatten(0, 1), scores, scores)
        of_logs = decisions.curvature(on_logs)
        return of_logs.of_shocks + of_logs.rest + of_scores + crossed + crossed.mT


class LongRunTerms:
    """The chance of each ``cell`` [Q] in a ``long_run``, among the cells of its ``pattern`` [Q],
    which is a number below Q.

    Attributes:
        logs: [Q, M].
    """

    def __init__(self, long_run: LongRun, cell: Tensor, pattern: Tensor) -> None:
        self._long_run = long_run
        self._cell = cell
        self._pattern = pattern
        self._mass = long_run.mass.index_select(0, cell)
        self._is_zero = self._mass == 0
        self._chance = (self._mass / self._by_pattern(self._mass)).masked_fill(self._is_zero, 0.0)
        self.logs = self._chance.log()

    def _by_pattern(self, array: Tensor) -> Tensor:
        """For each factor, the sum of an ``array`` [Q, ...] over its pattern."""
        sums = torch.zeros_like(array).index_add_(0, self._pattern, array)
        return sums.index_select(0, self._pattern)

    @functools.cached_property
    def _log_slopes(self) -> tuple[Tensor, Tensor]:
        """The derivatives [Q, K, M] of the logarithm of each cell's mass, and of its pattern's."""
        slopes = self._long_run.slopes[-1].index_select(0, self._cell) / self._mass.unsqueeze(1)
        of_cells = slopes.masked_fill_(self._is_zero.unsqueeze(1), 0.0)
        return of_cells, self._by_pattern(self._chance.unsqueeze(1) * of_cells)

    def write_scores(self, out: Tensor) -> None:
        """Put the derivatives of the ``logs`` into ``out`` [Q, K, ...]."""
        of_cells, of_patterns = self._log_slopes
        out.copy_((of_cells - of_patterns).unflatten(2, out.shape[2:]))

    def total(self, counts: Tensor, needed: Needed) -> Evaluation:
        """The log-likelihood of factors that occur so many times, ``counts`` [Q, M]."""
        value = (counts * self.logs.where(counts != 0, 0.0)).sum(0)
        of_cells, of_patterns = self._log_slopes
        scores = of_cells - of_patterns
        total = Evaluation(value, (counts.unsqueeze(1) * scores).sum(0).T)
        if any(needed):
            total.information = _products(counts, scores, scores)
            total.metric = total.information / counts.sum(0).clamp(min=1).view(-1, 1, 1)
        if needed.hessian:
            surprise = counts - self._by_pattern(counts) * self._chance
            on_cells = (surprise / self._mass).masked_fill_(self._is_zero, 0.0)
            on_mass = torch.zeros_like(self._long_run.mass).index_add_(0, self._cell, on_cells)
            total.hessian = self._long_run.curvature(on_mass)
            total.hessian += _products(counts, of_patterns, of_patterns)
            total.hessian -= _products(counts, of_cells, of_cells)
        return total
