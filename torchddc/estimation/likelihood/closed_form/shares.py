"""The shares of the programmes among which an agent's own is unknown, with their derivatives."""

import functools

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.estimation.likelihood.entries import first_log_shares, solution_when_needed
from torchddc.estimation.likelihood.mixture import outer, share_terms
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.jets.table import Table, differentiate
from torchddc.numerics.optimizer import Evaluation, Needed
from torchddc.transitions.mover import Mover


def compact_design(design: Tensor) -> Tensor:
    """The shares' covariates [P, I, Z], or one agent's [P, 1, Z] if all agents have the same."""
    return design[:, :1] if bool((design == design[:, :1]).all()) else design


class Shares:
    """The declared shares at ``theta`` [b, K], for agents with this ``design`` [b or 1, n, Z].

    Attributes:
        logs: [b, n, C], where n is the I agents, or 1 if they are alike.
    """

    def __init__(self, spec: Specification, theta: Tensor, design: Tensor) -> None:
        self._spec = spec
        self._theta = theta
        self._design = design
        self.logs = self._logs()

    def _logs(self) -> Tensor:
        return self._spec.population.log_shares(self._theta, self._design)

    @functools.cached_property
    def scores(self) -> Tensor | None:
        """The derivatives [b, n, C, K] of the ``logs``, or None if those have no parameters."""
        if self._design.shape[2] == 0:
            return None
        return self._spec.population.share_scores(self._design, self.logs.exp())

    def _by_row(self, weights: Tensor) -> Tensor:
        """From the agents' ``weights`` [b, I, C], [b, n, C]."""
        return weights if self.logs.shape[1] > 1 else weights.sum(1, keepdim=True)

    def value(self, weights: Tensor) -> Tensor:
        """The log-likelihood [b] of agents who have each programme with these ``weights``."""
        return (self._by_row(weights) * self.logs).sum((1, 2))

    def add_to(self, total: Evaluation, weights: Tensor, needed: Needed) -> None:
        """Add that ``value`` and its derivatives to a ``total``."""
        total.value = total.value + self.value(weights)
        if self.scores is None:
            return
        weights = self._by_row(weights)
        total.gradient = total.gradient + (weights.unsqueeze(3) * self.scores).sum((1, 2))
        if total.information is None or total.metric is None:
            return
        information, hessian, metric = self._matrices(weights, needed)
        total.information = total.information + information
        total.metric = total.metric + metric
        if total.hessian is not None:
            total.hessian = total.hessian + hessian

    def _matrices(self, weights: Tensor, needed: Needed) -> tuple[Tensor, Tensor, Tensor]:
        """The information, the Hessian and the metric [b, K, K]."""
        scores, expected, metric = share_terms(
            self._spec, self._theta, self._design, weights.sum(2)
        )
        # Where a type's prior is far below its posterior, the prior's information alone would
        # send the step so far that another type dies. The two agree at a maximum.
        return (expected + outer(weights, scores)) / 2, -expected, metric


class WeighedShares(Shares):
    """The shares given each agent's first state, where that is evidence on the type.

    ``entries.py`` has the formula. It depends on the solution, and autograd gives its derivatives.
    """

    def __init__(
        self,
        spec: Specification,
        theta: Tensor,
        design: Tensor,
        mover: Mover | None,
        records: EncodedPanel,
    ) -> None:
        def logs(point: Tensor) -> Tensor:
            solve = solution_when_needed(spec, point, mover)
            return first_log_shares(spec, point, solve, records).movedim(0, -1)

        self._call = differentiate(logs, theta, by_autograd=True)
        super().__init__(spec, theta, design)

    def _logs(self) -> Tensor:
        return self._call.result.detach().movedim(-1, 0)

    @functools.cached_property
    def _table(self) -> Table:
        return self._call.table()

    @functools.cached_property
    def scores(self) -> Tensor:
        return self._table.dense().movedim(-1, 0)

    def _matrices(self, weights: Tensor, needed: Needed) -> tuple[Tensor, Tensor, Tensor]:
        by_design = weights if self._design.shape[1] > 1 else weights.sum(1, keepdim=True)
        _, expected, metric = share_terms(self._spec, self._theta, self._design, by_design.sum(2))
        information = (expected + outer(weights, self.scores)) / 2
        if not needed.hessian:
            return information, torch.zeros_like(information), metric
        return information, self._table.curvature(weights.movedim(0, -1)), metric
