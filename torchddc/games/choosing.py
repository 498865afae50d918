"""A family of shocks, applied to the choice values [B, A, ...] of all players."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchddc.model.shocks.closed_form import Distribution


@dataclass(frozen=True)
class Choosing:
    """The formulas of ``shocks`` of scale 1, for arrays whose second axis is the choice.

    The family is the logit or else the probit. Some formulas are written out here, which saves
    copying the arrays into another order.
    """

    shocks: Distribution

    def log_ccp(self, values: Tensor) -> Tensor:
        """The log probability of each choice."""
        if self.shocks.is_logit:
            return values.log_softmax(1)
        return self.shocks.log_ccp(values.movedim(1, 0)).movedim(0, 1)

    def ccp(self, values: Tensor) -> Tensor:
        """The probability of each choice."""
        if self.shocks.is_logit:
            return values.softmax(1)
        return self.shocks.ccp(values.movedim(1, 0)).movedim(0, 1)

    def emax(self, values: Tensor) -> Tensor:
        """The expected maximum [B, ...]."""
        return self.shocks.emax(values.movedim(1, 0))

    def expected_shock(self, ccp: Tensor) -> Tensor:
        """The mean shock [B, ...] of the choice taken."""
        return self.shocks.expected_shock(ccp.movedim(1, 0))

    def value(self, values: Tensor, ccp: Tensor | None) -> Tensor:
        """The expected payoff [B, ...] of following ``ccp``, or without it of choosing best."""
        return (
            self.emax(values) if ccp is None else (ccp * values).sum(1) + self.expected_shock(ccp)
        )

    def log_slopes(self, values: Tensor, ccp: Tensor) -> Tensor:
        """The derivative [B, A, A - 1, ...] of each log probability in each of the ``leads``."""
        if self.shocks.is_logit:
            identity = torch.eye(ccp.shape[1], dtype=ccp.dtype, device=ccp.device)
            return identity[:, 1:, None, None] - ccp[:, None, 1:]
        # The probit's are Mills' ratios, through erfcx so that they stay exact in the tails.
        lead = leads(values) / math.sqrt(2)
        ratios = [-1 / torch.special.erfcx(lead), 1 / torch.special.erfcx(-lead)]
        return math.sqrt(2 / math.pi) * torch.stack(ratios, 1)


def leads(values: Tensor, axis: int = 1) -> Tensor:
    """Each later choice's value less the first choice's. Probabilities depend on nothing else."""
    return values.narrow(axis, 1, values.shape[axis] - 1) - values.narrow(axis, 0, 1)
