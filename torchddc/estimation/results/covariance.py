"""Covariances of the estimates.

The sandwich and its clustered form come from each record's influence: the derivative of the
estimate with respect to that record's weight. Autograd takes it through every first stage and every
step of the estimator, so these two account for them all.
"""

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor

from torchddc.data.weights import FREQUENCY, SAMPLING
from torchddc.errors import WeightWarning, warn
from torchddc.estimation.first_stage.transitions import estimate_transitions, kernel_of
from torchddc.estimation.likelihood.simulated.objective import SimulatedLikelihood
from torchddc.estimation.problem import Estimator, Maximum, Problem
from torchddc.estimation.results.diagnosis import Diagnosis
from torchddc.model.compiled.specification import Specification
from torchddc.model.shocks.normal import Logit
from torchddc.numerics import derivatives
from torchddc.numerics.optimizer import Evaluation
from torchddc.numerics.tensors import FLOAT

KINDS = {
    "hessian": "Hessian",
    "bhhh": "outer product of scores (BHHH)",
    "bhhh_agent": "outer product of agents' scores (BHHH)",
    "sandwich": "sandwich, with first stages",
    "cluster": "clustered by agent, with first stages",
    "bootstrap": "bootstrap over agents",
}
# These count the first stages, and hold for sampling weights.
ROBUST = ("sandwich", "cluster", "bootstrap")


def default_kind(spec: Specification, estimator: Estimator, weight_kind: str | None) -> str:
    """The cheapest covariance whose intervals cover."""
    if estimator._two_step or weight_kind == SAMPLING:
        return "sandwich"
    return "hessian" if isinstance(spec.shocks, Logit) else "bhhh"


def check_weights(kind: str, weight_kind: str | None) -> None:
    """Warn of a covariance that does not hold for sampling weights."""
    if weight_kind == SAMPLING and kind not in ROBUST:
        warn(
            f"The {kind} covariance does not hold for sampling weights. Use 'sandwich' or "
            "'cluster'.",
            WeightWarning,
        )


def covariances(
    problem: Problem,
    maximum: Maximum,
    final: Evaluation,
    diagnosis: Diagnosis,
    stage: str | None,
    kind: str,
) -> dict[str, Tensor]:
    """The ``kind`` that is asked for [B, K, K], and the others that then cost nothing."""
    assert final.outer is not None
    records, found = problem.records, {"bhhh": diagnosis.invert(final.outer)}
    if final.hessian is not None:
        found["hessian"] = diagnosis.invert(-final.hessian)
    simulated = isinstance(maximum.objective, SimulatedLikelihood)
    by_agents = simulated or problem.spec.types is not None
    if kind == "bhhh_agent" and by_agents:
        found[kind] = found["bhhh"]
    elif kind == "bhhh_agent":
        assert final.hessian is not None
        scores = records.by_agent(_influence(problem, maximum, diagnosis, None)) @ final.hessian
        found[kind] = diagnosis.invert(_sum_of_squares(scores, records.copies))
    elif kind in ROBUST:
        if isinstance(maximum.objective, SimulatedLikelihood):
            scores = maximum.objective.mixed(maximum.search.theta, problem.everyone).scores
            influence = by_agent = (records.agent_weight.unsqueeze(2) * scores) @ found["hessian"]
        else:
            influence = _influence(problem, maximum, diagnosis, stage)
            by_agent = records.by_agent(influence)
        product, agents = _sum_of_squares(by_agent, records.copies), records.copies.sum(1)
        factor = torch.where(agents > 1, agents / (agents - 1), torch.nan)
        found["cluster"] = product * factor.view(-1, 1, 1)
        copies = records.weight if records.weight_kind == FREQUENCY else None
        found["sandwich"] = product if by_agents else _sum_of_squares(influence, copies)
    return found


def _sum_of_squares(totals: Tensor, copies: Tensor | None) -> Tensor:
    """The sum [B, K, K] of x x' over units, given the ``totals`` [B, n, K] of their ``copies``."""
    if copies is None:
        return totals.mT @ totals
    return (totals * torch.where(copies > 0, 1 / copies, 0.0).unsqueeze(2)).mT @ totals


def _influence(
    problem: Problem, maximum: Maximum, diagnosis: Diagnosis, stage: str | None
) -> Tensor:
    """Each record's weight times the derivative of the estimate in that weight, [B, R, K]."""
    records, shape = problem.records, (len(problem.sample), len(problem.records.agent))
    weight = torch.ones(shape, dtype=FLOAT, device=problem.spec.device)
    weight = (
        weight if records.weight is None else weight * records.weight.detach()
    ).requires_grad_()

    def maximiser(criterion: Callable[[Tensor], Tensor], theta: Tensor) -> Tensor:
        point = theta.clone().requires_grad_()
        gradient = derivatives.gradient(criterion(point), point, again=True)
        hessian = torch.stack(
            [derivatives.gradient(column, point) for column in gradient.unbind(1)], 1
        )
        return theta + (
            diagnosis.invert(-hessian) @ (gradient - gradient.detach()).unsqueeze(-1)
        ).squeeze(-1)

    with torch.enable_grad():
        data = dataclasses.replace(records, weight=weight)
        kernel = problem.kernel
        if stage is not None:
            kernel = kernel_of(
                problem.spec, estimate_transitions(problem.spec, data, stage).transitions
            )
        theta = maximum.reweigh(
            Problem(problem.spec, data, problem.everyone, kernel, problem.box, problem.start),
            maximiser,
        )
        slopes = [derivatives.gradient(column, weight) for column in theta.unbind(1)]
    return torch.stack(slopes, -1) * weight.detach().unsqueeze(-1)
