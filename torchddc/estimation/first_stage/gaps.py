"""Choice probabilities that no sample can give, however large, and that come from the model.

A smoother puts some probability on every available choice in every state. That leaves a two-step
estimate inconsistent where a choice is forbidden by a huge penalty, and where the records lead to
states that they never show, as after an exit or past the end of a short panel.
"""

import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor

from torchddc.errors import FirstStageWarning, warn
from torchddc.estimation.likelihood.closed_form.objective import LogLikelihood
from torchddc.estimation.likelihood.closed_form.trials import Valuation
from torchddc.estimation.problem import Problem
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.optimizer import Optimizer
from torchddc.numerics.status import RUNNING, Status
from torchddc.solution.closed_form.fixed_point import solve_values
from torchddc.solution.closed_form.primitives import primitives_at
from torchddc.solution.engine import Solver

# A choice whose value is this far below the best, in units of the shock scale, is never taken.
PENALTY = 25.0
SETTLED, MOST_ROUNDS = 1e-9, 200


@torch.no_grad()
def without_penalised_choices(
    spec: Specification, theta: Tensor, free: Tensor | None = None
) -> Specification:
    """The model with each choice that a penalty forbids made unavailable.

    A penalty is what rules a choice out at ``theta`` [K], and still does with the ``free``
    parameters of utility at zero. So it cannot be the effect of a wild start.
    """
    roles = [
        *spec.dynamics.reads,
        *spec.discounting.reads,
        *(entry for entry, _ in spec.shocks._roles()),
    ]
    kept = {role for role in roles if isinstance(role, str)}
    zeroed = torch.tensor([name.split("[")[0] not in kept for name in spec.parameters.names]).to(
        theta.device
    )
    zeroed = zeroed if free is None else zeroed & free
    zero = torch.where(
        zeroed, torch.zeros_like(theta).clamp(spec.parameters.lower, spec.parameters.upper), theta
    )
    mover = spec.dynamics.mover()
    if mover is not None and mover.members > 1:
        mover = mover.select(zeroed.new_zeros(1, dtype=torch.long))
    model = primitives_at(spec, spec.population.programmes(torch.stack([zero, theta])), mover)
    utility = model.utility.unflatten(2, (2, -1))
    if spec.available is not None:
        utility = torch.where(spec.available[..., None, None], utility, utility.amax(0))
    if bool((utility.amax((0, 1, 3)) - utility.amin((0, 1, 3)) < PENALTY).any()):
        return spec
    values = solve_values(model, Solver()).choice_values
    gap = values.amax(0) - values
    penalised = (gap > PENALTY).any(2) & ~(gap <= PENALTY).any(2)
    allowed = ~penalised if spec.available is None else spec.available & ~penalised
    return dataclasses.replace(spec, available=allowed)


def unrecorded_cells(problem: Problem, leaving: Tensor) -> Tensor:
    """The cells [N, B] without a record, to which the counts ``leaving`` lead systematically.

    By chance alone, about as many records lead to a new cell as there are cells with one record
    (Good and Turing).
    """
    visits = problem.counts.sum(0)
    empty = problem.spec.among_alive(visits, 2.0) == 0
    mover = problem.spec.dynamics.template if problem.mover is None else problem.mover
    arrivals = (mover.push(leaving) * empty).sum(0)
    return empty & (arrivals > 10 + 2 * (~empty & (visits < 1.5)).sum(0))


def completed(problem: Problem, policy: Tensor, options: Optimizer) -> Tensor:
    """``policy`` [A, N, B], with the model's own at the estimate where the records stop.

    Those probabilities are a best response, so values have no first-order dependence on them, and
    the covariances may treat them as known.
    """

    def advance(
        problem: Problem, theta: Tensor, carried: Sequence[Tensor]
    ) -> tuple[Tensor, Sequence[Tensor], Tensor]:
        policy, unrecorded = carried
        objective = LogLikelihood(problem, Valuation(policy))
        search = problem.maximise(objective, theta, options)
        response = objective.response(search.theta)
        new = torch.where(unrecorded & response.isfinite(), response, policy)
        moving = (new - policy).abs().amax((0, 1)) > SETTLED
        status = torch.where(moving, RUNNING, Status.CONVERGED.value)
        # A search that failed on poor probabilities would leave the next one a poor start.
        good = (search.status == Status.CONVERGED).unsqueeze(1)
        return torch.where(good, search.theta, problem.start), [new, unrecorded], status

    with torch.no_grad():
        unrecorded = unrecorded_cells(problem, problem.counts)
        members = unrecorded.any(0).nonzero().squeeze(1)
        if len(members) == 0:
            return policy
        own, carried = problem.select(members), [policy[..., members], unrecorded[:, members]]
        search, (filled, _) = own.in_rounds(advance, own.start, carried, MOST_ROUNDS)
    problem.remarks.append(
        "The records lead to states that they never show. The choice probabilities there are the "
        "model's own."
    )
    if bool((search.status == Status.ITERATION_LIMIT).any()):
        warn(
            "The choice probabilities in states without a record did not settle, so the two-step "
            "estimate may be inconsistent. Use NFXP.",
            FirstStageWarning,
        )
    return torch.where(unrecorded, policy.detach().index_copy(2, members, filled), policy)
