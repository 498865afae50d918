"""A second search for mixtures in which a type died out, or came to choose with certainty.

The likelihood is flat there to all digits, so a search that oversteps onto such a plateau stays on
it, even if a finite maximum lies higher.
"""

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor

from torchddc.estimation.likelihood.closed_form.mixture import MixtureLikelihood
from torchddc.estimation.likelihood.mixture import first_design
from torchddc.estimation.problem import Problem
from torchddc.estimation.results.diagnosis import diagnose
from torchddc.model.compiled.population import LatentTypes
from torchddc.numerics.linalg import quadratic
from torchddc.numerics.optimizer import Needed, Search
from torchddc.numerics.status import Status

# How far a type restarts from the largest one, as the root mean square of the change in log odds.
REACH = 0.5


def revive(
    objective: MixtureLikelihood,
    search: Search,
    run: Callable[[Problem, Tensor], Search],
    tolerance: float | None,
) -> Search:
    """``run`` again the members that ended with no finite maximum, and keep the higher end."""
    problem = objective.problem
    if not (problem.searches and isinstance(problem.spec.population, LatentTypes)):
        return search
    end = objective(search.theta, problem.everyone, Needed(information=True))
    status = diagnose(search, end, problem.box, tolerance, problem.start).status
    members = (status == Status.NO_FINITE_MAXIMUM).nonzero().squeeze(1)
    if len(members) == 0:
        return search
    assert end.metric is not None
    some = dataclasses.replace(problem.select(members), watch=None)
    second = run(some, _drawn_together(some, search.theta[members], end.metric[members]))
    higher = (
        objective.select(some)(second.theta, some.everyone, Needed()).value > end.value[members]
    )
    kept = members[higher]
    return Search(
        search.theta.index_copy(0, kept, second.theta[higher]),
        search.status.index_copy(0, kept, second.status[higher]),
        search.iterations.index_add(0, members, second.iterations),
    )


def _drawn_together(problem: Problem, theta: Tensor, metric: Tensor) -> Tensor:
    """``theta`` [B, K] with equal shares, and every type within REACH of the largest."""
    types, box = problem.spec.population, problem.box
    assert isinstance(types, LatentTypes)
    shares = types.log_shares(theta, first_design(problem.spec, problem.records)).exp().sum(1)
    places = torch.tensor(types.varying, device=theta.device).T
    largest = places[shares.argmax(1)]
    centre, start = theta.gather(1, largest), theta.clone()
    start[:, types.first_logit :] = 0
    for own in places:
        gap = theta[:, own] - centre
        reach = quadratic(metric, torch.zeros_like(theta).scatter(1, largest, gap)).sqrt()
        start[:, own] = centre + gap * (REACH / reach).clamp(max=1).unsqueeze(1)
    return torch.where(box.free, start.clamp(box.lower, box.upper), theta)
