"""Solving and choosing, for shocks with a closed form."""

import torch
from torch import Tensor

from torchddc.numerics.draws import cumulate
from torchddc.numerics.pcg64 import Deferred
from torchddc.numerics.streams import Streams
from torchddc.solution.closed_form.by_period import PeriodValues
from torchddc.solution.closed_form.fixed_point import solve_values
from torchddc.solution.closed_form.implicit import implicit_values, unrolled_values
from torchddc.solution.closed_form.primitives import in_units, primitives_at
from torchddc.solution.engine import Engine, Rule, Solved, Solver, TableRule, check_solved
from torchddc.transitions.mover import Mover

# With more choice probabilities than this, a finite horizon is simulated from its values alone.
LARGEST_TABLE = 2**22


class ClosedFormEngine(Engine):
    """Agents choose by the exact probabilities, so no shock is ever drawn."""

    batches_transitions = True

    def numbers_per_cell(self) -> int:
        return 5 * len(self.spec.choices)

    def solve(self, theta: Tensor, mover: Mover | None, solver: Solver) -> Solved:
        model = primitives_at(self.spec, theta, mover)
        found = (implicit_values if solver.gradient == "implicit" else unrolled_values)(
            model, solver
        )
        relative, level = model.decision_values(found.value), model.level(found.gain)
        ahead = model.discount * (level if model.bias is None else level * model.bias)
        among_alive = self.spec.among_alive
        full = among_alive(in_units(relative + ahead, model.scale), -torch.inf)
        ccp = among_alive(model.shocks.ccp(relative))
        value = among_alive((found.value + level) * model.scale)
        return Solved(value, lambda: full, lambda: ccp, model.mover, *found[2:])

    def rule(
        self, theta: Tensor, mover: Mover | None, periods: int, draws: Streams
    ) -> tuple[Rule, Mover]:
        spec, count = self.spec, self.spec.population.count
        numbers = len(spec.choices) * spec.space.cells
        if spec.space.horizon is not None and numbers > LARGEST_TABLE:
            values = PeriodValues(spec, theta, mover)
            check_solved(values.solved)
            return _at_visited_cells(values, count, draws.uniform(periods)), values.mover
        model = primitives_at(spec, theta, mover)
        found = solve_values(model, Solver())
        check_solved(found.converged)
        ccp = (
            found.ccp
            if model.bias is None
            else model.shocks.ccp(model.decision_values(found.value))
        )
        return _by_table(ccp, count, draws.later(periods)), model.mover


def _by_table(ccp: Tensor, types: int, uniform: Tensor | Deferred) -> TableRule:
    by_type = ccp.unflatten(2, (-1, types)).permute(0, 3, 1, 2).flatten(1, 2)
    return TableRule(cumulate(by_type), uniform, ccp.shape[1])


def _at_visited_cells(values: PeriodValues, types: int, uniform: Tensor) -> Rule:
    def behave(period: int, cell: Tensor, kind: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        visited, place = cell.unique(return_inverse=True)
        return _by_table(values.ccp(period, visited), types, uniform)(period, place, kind)

    return behave
