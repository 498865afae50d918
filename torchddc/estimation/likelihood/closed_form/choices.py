"""The factors that are choices: their log probabilities, and the likelihood of their counts."""

import functools

import torch
from torch import Tensor

from torchddc.estimation.likelihood.closed_form.decisions import Decisions
from torchddc.numerics.linalg import rescale
from torchddc.numerics.optimizer import Evaluation, Needed

# A parameter is felt if the squares of its scores exceed this share of those of its slopes.
ROUNDING = 1e-20


def counted(counts: Tensor, logs: Tensor) -> Tensor:
    """sum ``counts`` times ``logs`` [A, N, B], in which a count of zero cancels minus infinity."""
    return (counts * logs.clamp(min=-1e300)).sum((0, 1))


def _weights(decisions: Decisions, counts: Tensor, needed: Needed) -> dict[str, Tensor]:
    """The weight [A, n, B] on the scores' outer products in each matrix that is ``needed``."""
    if not any(needed):
        return {}
    visits = counts.sum(0)
    share = visits / (len(counts) * visits.sum(0))
    # A choice that a huge penalty rules out may have huge scores, and must not set the scale.
    metric = (counts + decisions.ccp).sign_().mul_(share)
    weights = {"metric": metric, "information": visits * decisions.ccp}
    if all(needed) and bool((ruled_out := share * decisions.available - metric).any()):
        weights["ruled_out"] = ruled_out
    if needed.outer:
        weights["outer"] = counts
    return weights


def choice_terms(decisions: Decisions, counts: Tensor, needed: Needed) -> Evaluation:
    """The log-likelihood of the ``counts`` [A, n, B] of some ``decisions``, and its derivatives."""
    programme = decisions.programme
    value = counted(counts, decisions.log_ccp)
    value = torch.where(programme.solved & (value > -1e250), value, torch.nan)
    weights = _weights(decisions, counts, needed)
    sums = decisions.shocks.score_sums(decisions.line, [counts, *weights.values()])
    gradient = sums.total
    if programme.rough:
        gradient = gradient + programme.missing_gradient(decisions.pulled(counts)[1])
    if not weights:
        return Evaluation(value, gradient)
    products = dict(zip(weights, sums.products, strict=True))
    squares = dict(zip(weights, sums.squares, strict=True))

    def is_felt(name: str) -> Tensor:
        """A parameter that shifts all choices alike leaves only rounding errors, without scale."""
        return products[name].diagonal(dim1=-2, dim2=-1) > ROUNDING * squares[name]

    felt = is_felt("metric")
    pairs = felt.unsqueeze(1) & felt.unsqueeze(2)
    terms = Evaluation(value, gradient * felt)
    for name, matrix in products.items():
        setattr(
            terms, name, rescale(matrix, is_felt(name)) if name == "ruled_out" else matrix * pairs
        )
    if needed.hessian:
        curvature = decisions.curvature(counts)
        terms.hessian = curvature.of_shocks * pairs + curvature.rest
    return terms


class ChoiceTerms:
    """The Q = A n factors of some ``decisions``, under each of M programmes."""

    def __init__(self, decisions: Decisions) -> None:
        self.decisions = decisions

    @functools.cached_property
    def logs(self) -> Tensor:
        """[Q, M], with NaN for a programme that was not solved."""
        logs = self.decisions.log_ccp.flatten(0, 1)
        return torch.where(self.decisions.programme.solved, logs, torch.nan)

    def write_scores(self, out: Tensor) -> None:
        """Put the derivatives of the ``logs`` into ``out`` [Q, K, ...]."""
        scores = self.decisions.scores
        out.unflatten(0, scores.shape[:2]).copy_(scores.unflatten(3, out.shape[2:]))

    def total(self, counts: Tensor, needed: Needed) -> Evaluation:
        """The log-likelihood of choices that are taken so many times, ``counts`` [Q, M]."""
        by_choice = counts.unflatten(0, self.decisions.values.shape[:2])
        return choice_terms(self.decisions, by_choice, needed)
