"""The likelihood of the counts when the choice values are linear in the parameters.

Every step of CCP, NPL and EPL maximises one: a logit or probit with an offset.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torchddc.games import compiled
from torchddc.games.choosing import Choosing, leads
from torchddc.games.layout import some
from torchddc.numerics.compiled import serves
from torchddc.numerics.linalg import eigh, rescale, unit_scale
from torchddc.numerics.optimizer import Evaluation, Needed

# An eigenvalue of the scaled metric below this is taken for a flat direction.
FLAT = 1e-14


class Index(NamedTuple):
    """Choice ``values`` [B, A, N, S] at ``theta`` [B, K], and their ``slopes`` [B, K, A, N, S]."""

    theta: Tensor
    values: Tensor
    slopes: Tensor

    def moved(self, theta: Tensor) -> "Index":
        """The same linear function, about another point."""
        change = (theta - self.theta).unsqueeze(1) @ self.slopes.flatten(2)
        return Index(theta, self.values + change.view(self.values.shape), self.slopes)


def scores(choosing: Choosing, index: Index) -> Tensor:
    """The derivatives [B, K, A, N, S] of the log probabilities."""
    log_slopes = choosing.log_slopes(index.values, choosing.ccp(index.values))
    return (log_slopes.unsqueeze(1) * leads(index.slopes, 2).unsqueeze(2)).sum(3)


def counted(counts: Tensor, log_ccp: Tensor) -> Tensor:
    """The log-likelihood [B] of ``counts``."""
    return (counts * log_ccp).sum((1, 2, 3))


class PseudoLikelihood:
    """The objective for ``counts`` [B, A, N, S]. A search makes no step in a flat direction."""

    def __init__(self, choosing: Choosing, counts: Tensor, index: Index) -> None:
        self.choosing, self.counts, self.index = choosing, counts, index
        self._leads, self._visits = leads(index.slopes, 2), counts.sum(1, keepdim=True)
        share = self._visits / self._visits.sum((2, 3), keepdim=True)
        self.metric = (self._leads * share.unsqueeze(1)).flatten(2) @ self._leads.flatten(2).mT
        self._compiled = None
        if choosing.shocks.is_logit and serves(counts, *index):
            self._compiled = compiled.LogitTerms(counts, index.values, self._leads)

    @functools.cached_property
    def _spectrum(self) -> tuple[Tensor, Tensor, Tensor]:
        """The metric's scale [B, K], and in those units its eigenvalues and eigenvectors."""
        metric = self.metric.nan_to_num(0.0, 0.0, 0.0)
        scale = unit_scale(metric, torch.ones_like(metric[:, 0], dtype=torch.bool))
        return scale, *eigh(
            rescale(metric, scale) + torch.diag_embed((scale == 0).to(metric.dtype))
        )

    @property
    def separation(self) -> Tensor:
        """How far [B] the slopes are from collinear, as a share of their length."""
        return self._spectrum[1][:, 0].clamp(min=0).sqrt()

    @functools.cached_property
    def _flat(self) -> tuple[Tensor, Tensor] | None:
        """A matrix that takes the flat directions out of a gradient, and one to fill them in."""
        scale, sizes, axes = self._spectrum
        if not bool((flat := sizes < FLAT).any()):
            return None
        null, units = (axes * flat.unsqueeze(1)) @ axes.mT, torch.where(scale > 0, 1 / scale, 0.0)
        return units.unsqueeze(2) * null * scale.unsqueeze(1), rescale(null, units)

    def evaluate(
        self, theta: Tensor, members: Tensor | None = None, outer: bool = False
    ) -> Evaluation:
        """The log-likelihood, its gradient and information, and if asked the ``outer`` product."""

        def own(array: Tensor) -> Tensor:
            return array if members is None or len(members) == len(array) else some(array, members)

        if self._compiled is not None and not outer:
            everyone = torch.arange(len(theta)) if members is None else members
            value, gradient, information = self._compiled(theta - own(self.index.theta), everyone)
            return Evaluation(value, gradient, information, metric=own(self.metric))
        slopes, counts = own(self._leads), own(self.counts)
        change = (theta - own(self.index.theta)).unsqueeze(1) @ slopes.flatten(2)
        values = own(self.index.values).clone()
        values[:, 1:] += change.view(slopes[:, 0].shape)
        log_ccp = self.choosing.log_ccp(values)
        ccp = log_ccp.exp()
        log_slopes = self.choosing.log_slopes(values, ccp)

        def gram(weight: Tensor) -> Tensor:
            pairs = ((weight.unsqueeze(2) * log_slopes).unsqueeze(3) * log_slopes.unsqueeze(2)).sum(
                1
            )
            weighted = slopes[:, :, :1] * pairs[:, None, 0]
            for c in range(1, pairs.shape[1]):
                weighted += slopes[:, :, c, None] * pairs[:, None, c]
            return weighted.flatten(2) @ slopes.flatten(2).mT

        surprise = (counts.unsqueeze(2) * log_slopes).sum(1).flatten(1).unsqueeze(1)
        return Evaluation(
            counted(counts, log_ccp),
            (surprise @ slopes.flatten(2).mT).squeeze(1),
            information=gram(own(self._visits) * ccp),
            outer=gram(counts) if outer else None,
            metric=own(self.metric),
        )

    def __call__(self, theta: Tensor, members: Tensor | None, needed: Needed) -> Evaluation:
        found = self.evaluate(theta, members, needed.outer)
        if self._flat is not None:
            remove, fill = (own if members is None else own[members] for own in self._flat)
            found.gradient = found.gradient - (remove @ found.gradient.unsqueeze(2)).squeeze(2)
            found.information = found.information + fill  # type: ignore[operator]
        return found
