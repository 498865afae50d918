"""Covariances of the estimates.

The sandwich and its clustered form come from each record's influence: the derivative of the
estimate with respect to that record's weight. That passes through every first stage and every step
of the estimator, so these two account for them all.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchddc.data.weights import FREQUENCY, SAMPLING
from torchddc.errors import FirstStageWarning, WeightWarning, warn
from torchddc.estimation.maximum import Maximum
from torchddc.estimation.problem import Problem
from torchddc.estimation.results.diagnosis import Diagnosis
from torchddc.numerics.optimizer import Evaluation
from torchddc.numerics.status import Status

KINDS = {
    "hessian": "Hessian",
    "bhhh": "outer product of scores (BHHH)",
    "bhhh_agent": "outer product of agents' scores (BHHH)",
    "sandwich": "sandwich",
    "cluster": "clustered by agent",
    "bootstrap": "bootstrap over agents",
    "information": "expected information, with the equilibrium's response",
}
# These count the first stages, and hold for sampling weights.
ROBUST = ("sandwich", "cluster", "bootstrap")
# A first stage that has no derivative counts only where it is estimated anew.
REDONE = ("bootstrap",)
# The names of first stages. Fits store them, each with the kinds that count its error.
TRANSITIONS, CHOICE_PROBABILITIES, OWN_STAGE = "transitions", "choice probabilities", "first stage"
FirstStages = dict[str, tuple[str, ...]]


def check_weights(kind: str, weight_kind: str | None) -> None:
    """Warn of a covariance that does not hold for sampling weights."""
    if weight_kind == SAMPLING and kind not in ROBUST:
        warn(
            f"The {kind} covariance does not hold for sampling weights. Use 'sandwich' or "
            "'cluster'.",
            WeightWarning,
        )


class Earlier(NamedTuple):
    """The covariance [B, K, K] that an earlier step adds, by its ``hessian`` and by its ``outer``
    product, and a function that gives each record's ``influence`` [B, R, K] through it.
    """

    hessian: Tensor
    outer: Tensor
    influence: Callable[[], Tensor]


def covariances(
    problem: Problem,
    maximum: Maximum,
    final: Evaluation,
    diagnosis: Diagnosis,
    kind: str,
    earlier: Earlier | None = None,
) -> dict[str, Tensor]:
    """The ``kind`` that is asked for [B, K, K], and the others that then cost nothing."""
    assert final.outer is not None
    invert = diagnosis.invert
    if (only := maximum.own_covariance(final, invert)) is not None:
        return {kind: only}
    matrices = {"bhhh": final.outer} | (
        {} if final.hessian is None else {"hessian": -final.hessian}
    )
    found = dict(zip(matrices, invert(torch.stack([*matrices.values()])), strict=True))
    whole_agents = maximum.by_agent or problem.spec.population.mixture
    if kind == "bhhh_agent" and whole_agents:
        found[kind] = found["bhhh"]
    elif kind == "bhhh_agent":
        assert final.hessian is not None
        records, known = problem.records, dataclasses.replace(problem, stage=None)
        scores = (
            records.by_agent(maximum.influence(known, invert, found["hessian"])) @ final.hessian
        )
        found[kind] = invert(sum_of_squares(scores, records.copies))
    elif kind in ROBUST:
        records, influence = problem.records, maximum.influence(problem, invert, found["hessian"])
        if earlier is not None:
            own = earlier.influence()
            influence = influence + (records.by_agent(own) if maximum.by_agent else own)
        by_agent = influence if maximum.by_agent else records.by_agent(influence)
        product, agents = sum_of_squares(by_agent, records.copies), records.copies.sum(1)
        factor = torch.where(agents > 1, agents / (agents - 1), torch.nan)
        found["cluster"] = product * factor.view(-1, 1, 1)
        copies = records.weight if records.weight_kind == FREQUENCY else None
        found["sandwich"] = product if whole_agents else sum_of_squares(influence, copies)
        _explain_missing_errors(problem, found, diagnosis)
    if earlier is not None:
        for name in found.keys() - set(ROBUST):
            found[name] = found[name] + (earlier.hessian if name == "hessian" else earlier.outer)
    return found


def _explain_missing_errors(
    problem: Problem, matrices: dict[str, Tensor], diagnosis: Diagnosis
) -> None:
    """Warn if a fit that converged has a Hessian and no sandwich."""
    if "hessian" not in matrices:
        return
    is_missing = (matrices["sandwich"].isnan() & matrices["hessian"].isfinite()).any((1, 2))
    if bool((is_missing & (diagnosis.status == Status.CONVERGED)).any()):
        remark = (
            "The standard errors are missing: they count a first stage by autograd, which finds no "
            "derivative of one of the model's functions in some state, as of a power of 0. Keep "
            "that function's argument positive everywhere, or use covariance='bootstrap'."
        )
        problem.remarks.append(remark)
        warn(remark, FirstStageWarning)


def sum_of_squares(totals: Tensor, copies: Tensor | None) -> Tensor:
    """The sum [B, K, K] of x x' over units, given the ``totals`` [B, n, K] of their ``copies``."""
    if copies is None:
        return totals.mT @ totals
    return (totals * torch.where(copies > 0, 1 / copies, 0.0).unsqueeze(2)).mT @ totals
