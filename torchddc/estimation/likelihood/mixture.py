"""From each programme's terms for the records, one likelihood term for each agent."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.model.compiled.specification import Specification
from torchddc.model.parameters import named_variables


class Mixed(NamedTuple):
    """For B members and I agents: ``terms`` [B, I], ``posterior`` [B, I, types], and
    the scores of an agent of known type, ``by_type`` [B, I, types, K].
    """

    terms: Tensor
    posterior: Tensor
    by_type: Tensor

    @property
    def scores(self) -> Tensor:
        """Each agent's score [B, I, K]."""
        return (self.posterior.unsqueeze(-1) * self.by_type).sum(2)


def first_design(spec: Specification, records: EncodedPanel) -> Tensor:
    """The covariates [P, agents, C] of each agent's first state, which decide the shares."""
    first = records.cell.gather(1, records.first_record)
    x = spec.space.variables(first.flatten())
    own = {**(records.points.values if records.points else {}), **records.covariates}
    if own and spec.population.mixture:
        x = named_variables(
            {**x} | {n: v.gather(1, records.first_record).flatten() for n, v in own.items()}
        )
    return spec.population.design(x).unflatten(0, first.shape)


def mix(
    spec: Specification, theta: Tensor, records: EncodedPanel, terms: Tensor, scores: Tensor
) -> Mixed:
    """Combine records' ``terms`` [B types, R] and ``scores`` [B types, R, K0] into agents'."""
    both = torch.cat([terms.unsqueeze(2), scores], 2)
    both = both.unflatten(0, (len(theta), -1)).transpose(1, 2)
    if records.present is not None:
        both = torch.where(records.present[..., None, None], both, 0.0)
    both = records.by_agent(both)
    population, design = spec.population, first_design(spec, records)
    shares = population.log_shares(theta, design)
    by_type = (both[..., 1:].transpose(1, 2) @ population.embedding(theta)).transpose(1, 2)
    joint, by_type = both[..., 0] + shares, by_type + population.share_scores(design, shares.exp())
    return Mixed(joint.logsumexp(2), joint.softmax(2), by_type)


def outer(weights: Tensor, scores: Tensor) -> Tensor:
    """The weighted sum [B, K, K] of the outer products of ``scores`` [B, ..., K]."""
    return (scores * weights.unsqueeze(-1)).flatten(1, -2).mT @ scores.flatten(1, -2)


def share_terms(
    spec: Specification, theta: Tensor, design: Tensor, weight: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The scores [B, I, types, K] of the type probabilities, with their information and metric."""
    prior = spec.population.log_shares(theta, design).exp()
    scores, even = (
        spec.population.share_scores(design, prior),
        torch.full_like(prior, 1 / prior.shape[2]),
    )
    return (
        scores,
        outer(weight.unsqueeze(2) * prior, scores),
        outer(even / prior.shape[1], spec.population.share_scores(design, even)),
    )
