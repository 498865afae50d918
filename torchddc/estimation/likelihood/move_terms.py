"""The log-likelihood of the moves between states, with its derivatives."""

from typing import Self

import torch
from torch import Tensor

from torchddc.estimation.likelihood.moves import Moves
from torchddc.model.compiled.specification import Specification
from torchddc.numerics import derivatives
from torchddc.numerics.linalg import gram
from torchddc.numerics.optimizer import Evaluation, Needed
from torchddc.numerics.steps import Wall
from torchddc.numerics.tensors import spread
from torchddc.transitions.mover import Mover


def _nearest_wall(probabilities: Tensor, theta: Tensor) -> Wall:
    """The smallest of the ``probabilities`` [J, B] that depend on several parameters.

    One that is 1 less the others is zero at the maximum if the sample lacks its move, and the
    bounds on single parameters do not say so.
    """
    normals = derivatives.jacobian(probabilities, theta)
    joint = (normals != 0).sum(1) > 1
    slack, row = torch.where(joint, probabilities.detach(), 2.0).min(0)
    normal = (normals * joint.unsqueeze(1)).gather(0, row.expand(1, theta.shape[1], -1))[0].T
    return Wall(slack - 1e-15, normal)  # so that rounding leaves no probability below zero


def increments_wall(spec: Specification, theta: Tensor) -> Wall | None:
    """The nearest wall among all programmes of ``theta`` [B, K], if increments have parameters."""
    if not spec.dynamics.parametric or spec.dynamics.template.increments is None:
        return None
    with torch.enable_grad():
        point = theta.detach().requires_grad_()
        programmes = spec.population.programmes(point)
        increments = spec.dynamics.for_members(programmes)[0].increments
        assert increments is not None
        by_member = increments.expand(-1, len(programmes)).unflatten(1, (len(theta), -1))
        return _nearest_wall(by_member.mT.flatten(0, 1), point)


class MoveTerms:
    """The ``logs`` [Q, B] of the moves' probabilities, and their ``score`` [Q, K0, B].

    ``mover`` holds the transitions at ``theta`` [B, K0], on autograd's tape. Moves that ``counts``
    [Q, B] does not hold get 0.
    """

    def __init__(
        self, moves: Moves, mover: Mover, theta: Tensor, counts: Tensor | None = None
    ) -> None:
        self._mover, self._theta, self.kind = mover, theta, moves.kind
        with torch.enable_grad():
            self._live = moves.log_probability(mover, theta, counts).expand(-1, len(theta))
            self.score = derivatives.jacobian(self._live, theta)
        self.logs = self._live.detach()

    @classmethod
    def at(
        cls, spec: Specification, moves: Moves, theta: Tensor, counts: Tensor | None = None
    ) -> Self:
        """The terms at ``theta`` [B, K0]. They are NaN where the chances are not probabilities."""
        with torch.enable_grad():
            point = theta.detach().requires_grad_()
            mover, valid = spec.dynamics.for_members(point)
        found = cls(moves, mover, point, counts)
        if valid is not None:
            found.logs = torch.where(valid, found.logs, torch.nan)
        return found

    def by_record(self) -> tuple[Tensor, Tensor]:
        """The term [B, R] and the score [B, R, K0] of the move that follows each record."""
        table = torch.cat([self.logs.unsqueeze(1), self.score], 1)
        table = torch.nn.functional.pad(table, (0, 0, 0, 0, 0, 1)).permute(2, 0, 1)
        kind = spread(self.kind, len(table)).expand(len(table), -1)
        found = table.gather(1, kind.unsqueeze(2).expand(-1, -1, table.shape[2]))
        return found[..., 0], found[..., 1:]

    def total(self, counts: Tensor, needed: Needed) -> Evaluation:
        """The log-likelihood of these ``counts`` [Q, B] of moves."""
        found = Evaluation(
            (counts * self.logs.where(counts > 0, 0.0)).sum(0),
            (counts.unsqueeze(1) * self.score).sum(0).T,
        )
        if any(needed):
            (found.information,) = gram(self.score, [counts])
            found.outer = found.information
            found.metric = found.information / counts.sum(0).clamp(min=1).view(-1, 1, 1)
        with torch.enable_grad():
            if (increments := self._mover.increments) is not None:
                found.wall = _nearest_wall(increments, self._theta)
            if needed.hessian:
                found.hessian = derivatives.hessian((counts * self._live).sum(0), self._theta)
        return found

    def add_to(self, choices: Evaluation, counts: Tensor, needed: Needed) -> Evaluation:
        """Add ``total`` to the terms of the ``choices``, but for their outer product."""
        moves = self.total(counts, needed)
        for name in ("value", "gradient", "information", "metric", "hessian"):
            if getattr(choices, name) is not None:
                setattr(choices, name, getattr(choices, name) + getattr(moves, name))
        choices.wall = moves.wall
        return choices
