"""Solving and choosing, for shocks with a closed form."""

import torch
from torch import Tensor

from torchddc.numerics.draws import cumulate, pick
from torchddc.numerics.streams import Streams
from torchddc.solution.closed_form.fixed_point import solve_values
from torchddc.solution.closed_form.implicit import implicit_values, unrolled_values
from torchddc.solution.closed_form.primitives import in_units, primitives_at
from torchddc.solution.engine import Engine, Rule, Solved, Solver, check_solved
from torchddc.transitions.kernel import Kernel


class ClosedFormEngine(Engine):
    """Agents choose by the exact probabilities, so no shock is ever drawn."""

    batches_transitions = True

    def numbers_per_cell(self) -> int:
        return 5 * len(self.spec.choices)

    def solve(self, theta: Tensor, kernel: Kernel | None, solver: Solver) -> Solved:
        model = primitives_at(self.spec, theta, kernel)
        found = (implicit_values if solver.gradient == "implicit" else unrolled_values)(
            model, solver
        )
        relative, level = model.decision_values(found.value), model.level(found.gain)
        ahead = model.discount * (level if model.bias is None else level * model.bias)
        among_alive = self.spec.among_alive
        full = among_alive(in_units(relative + ahead, model.scale), -torch.inf)
        ccp = among_alive(model.shocks.ccp(relative))
        value = among_alive((found.value + level) * model.scale)
        return Solved(value, lambda: full, lambda: ccp, model.kernel, *found[2:])

    def rule(
        self, theta: Tensor, kernel: Kernel | None, periods: int, draws: Streams
    ) -> tuple[Rule, Kernel]:
        model, count = primitives_at(self.spec, theta, kernel), self.spec.population.count
        found = solve_values(model, Solver())
        check_solved(found.converged)
        ccp = (
            found.ccp
            if model.bias is None
            else model.shocks.ccp(model.decision_values(found.value))
        )
        cumulative = cumulate(ccp.unflatten(2, (-1, count)).permute(0, 3, 1, 2).flatten(1, 2))
        uniform = draws.uniform(periods)

        def behave(period: int, cell: Tensor, kind: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
            row = cell if count == 1 else cell + kind * self.spec.space.cells
            return pick(cumulative, row, uniform[period]), {}

        return behave, model.kernel
