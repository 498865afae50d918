"""The factors that are first states, where a first record leaves its state open."""

import numpy as np
import torch
from torch import Tensor

from torchddc.estimation.likelihood.closed_form.decisions import Decisions
from torchddc.estimation.likelihood.closed_form.factors import Factors, Terms
from torchddc.estimation.likelihood.closed_form.long_run import LongRun, LongRunTerms
from torchddc.estimation.likelihood.closed_form.programme import Programme
from torchddc.estimation.likelihood.closed_form.trellis import Openings
from torchddc.estimation.likelihood.factor_terms import FactorTerms
from torchddc.estimation.likelihood.move_list import possible_logs
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.jets.table import differentiate
from torchddc.solution.engine import Solver
from torchddc.solution.engines import engine_of
from torchddc.solution.first_states import declared_distribution, first_distribution
from torchddc.transitions.mover import Mover


class FirstStates(Factors):
    """The chance of each cell of the ``openings``, given what its record shows of the state.

    With a stationary start, or a late entry into a finite horizon, it depends on the solution.
    Autograd then gives its derivatives, unless ``long_run.py`` can.
    """

    def __init__(self, spec: Specification, openings: Openings) -> None:
        self._spec = spec
        self.count = len(openings.cell)
        pattern = np.unique(openings.pattern, return_inverse=True)[1]
        self._pattern = torch.from_numpy(pattern).to(spec.device)
        self._cell = torch.from_numpy(openings.cell).to(spec.device)
        self._periods = sum(first <= openings.cell.max() for first in spec.space.offsets[:-1])
        self._follows_solution = spec.stationary or self._periods > 1

    def _distribution(self, theta: Tensor, mover: Mover | None) -> Tensor:
        """The probability [n, M] of each cell, up to the period of the latest first record."""
        spec = self._spec
        if not self._follows_solution:
            return declared_distribution(spec, theta)
        solved = engine_of(spec).solve(theta, mover, Solver())
        masses = [first_distribution(spec, theta, solved)]
        ccp = solved.ccp()
        for t in range(self._periods - 1):
            masses.append(solved.mover.stage(t).push(ccp[:, spec.space.span(t)] * masses[-1]))
        return torch.cat(masses)

    def terms(self, programme: Programme) -> Terms:
        spec = self._spec
        tables = programme.tables
        mover = tables.given_mover
        if spec.stationary and spec.alive is None and tables.varying and not tables.chances:
            long_run = LongRun(Decisions(programme), declared_distribution(spec, tables.theta))
            if long_run.is_settled():
                return LongRunTerms(long_run, self._cell, self._pattern)

        def logs(theta: Tensor) -> Tensor:
            chance = self._distribution(theta, mover).index_select(0, self._cell)
            totals = torch.zeros_like(chance)
            total = totals.index_add(0, self._pattern, chance).index_select(0, self._pattern)
            return possible_logs(chance / total.masked_fill(total == 0, 1.0))

        if self._follows_solution:
            return FactorTerms(differentiate(logs, tables.theta, tables.varying, by_autograd=True))
        constant = logs(tables.theta).detach()
        return FactorTerms(tables.call.then(lambda *_: constant))
