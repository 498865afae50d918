"""Solving and choosing, for normal shocks."""

import torch
from torch import Tensor

from torchddc.numerics.streams import Streams
from torchddc.solution.engine import Engine, Rule, Solved, Solver, check_solved
from torchddc.solution.simulated.induction import induction_of
from torchddc.solution.simulated.shock_covariance import shock_covariance
from torchddc.solution.simulated.values import (
    Parts,
    Witness,
    decision_parts,
    mean_choice_values,
    normal_values,
    parts_of,
    winning_shares,
)
from torchddc.transitions.mover import Mover

# With normal shocks, a solution keeps its choice values if they are at most this many numbers.
KEPT_NUMBERS = 2**18


class SimulatedEngine(Engine):
    """Emax is a mean over fixed draws, and each simulated agent draws shocks of their own."""

    batches_transitions = False

    def numbers_per_cell(self) -> int:
        return 2

    def solve(self, theta: Tensor, mover: Mover | None, solver: Solver) -> Solved:
        spec, theta = self.spec, theta.clone()
        values = normal_values(spec, theta)
        kept, witness = None, None
        if len(theta) * spec.space.cells * len(spec.choices) <= KEPT_NUMBERS:
            factor, periods = parts_of(spec, theta, values)
            kept = Parts(factor, list(periods))
        else:
            witness = Witness(spec, theta)

        def parts() -> Parts:
            if witness is not None:
                witness.check("Read ccp and choice_values before the change, or solve again.")
            return kept or parts_of(spec, theta, values)

        zero = 0 * values.detach().sum(1)
        return Solved(
            values[:, : spec.space.cells].T,
            lambda: mean_choice_values(spec, parts()),
            lambda: winning_shares(spec, theta, values, parts()),
            spec.dynamics.for_members(theta)[0],
            residual=zero,
            iterations=torch.full_like(zero, len(spec.space.sizes), dtype=torch.long),
            converged=zero == 0,
        )

    def rule(
        self, theta: Tensor, mover: Mover | None, periods: int, draws: Streams
    ) -> tuple[Rule, Mover]:
        spec, types = self.spec, self.spec.population.count
        induction, count = induction_of(spec), len(spec.choices)
        values, shocks = induction.values(theta), shock_covariance(spec, theta)
        check_solved(values.sum(1).isfinite())
        factor, paid = shocks.factor(), spec.initial.new_tensor(induction.paid).long()
        normal, links = draws.normal(periods, count + 1), induction.links(theta)

        def behave(period: int, cell: Tensor, kind: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
            states, place = (cell - spec.space.offsets[period]).unique(return_inverse=True)
            member = kind + types * torch.arange(cell.shape[1], device=cell.device)
            base, wage = (
                part.mT[member, place]
                for part in decision_parts(induction, theta, values, links[period], period, states)
            )
            shock = (factor[member] * normal[period, :count].permute(1, 2, 0).unsqueeze(2)).sum(-1)
            offers = wage * shock[..., paid].exp()
            choice = (base + shock.index_copy(2, paid, offers)).argmax(2)
            if spec.imposed is not None:
                imposed = spec.imposed[period].unsqueeze(1).expand_as(choice)
                open_ = base.gather(2, imposed.clamp(min=0).unsqueeze(2)).squeeze(2).isfinite()
                choice = imposed.where(open_ & (imposed >= 0), choice)
            outcomes = {
                f"shock_{name}": own
                for name, own in zip(spec.choices, shock.unbind(2), strict=True)
            }
            if induction.paid:
                earned = torch.full_like(shock, torch.nan).index_copy(2, paid, offers)
                error = (shocks.error[member, choice] * normal[period, count]).exp()
                outcomes = {
                    "wage": earned.gather(2, choice.unsqueeze(2)).squeeze(2) * error,
                    **outcomes,
                }
            return choice, outcomes

        return behave, spec.dynamics.for_members(theta)[0]
