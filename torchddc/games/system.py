"""Solve (I - dPsi/dv) x = r, the linear system of Newton's method and of every estimator.

A change x in the choice values acts on Psi in two ways. It moves the rivals' probabilities in the
same state, which is L x with one small block for each state. And it moves the player's own value
by u = P'x, which acts through the future as H u. With R = (I - L)^-1,

    x = R (r + H u),      (I - P'R H) u = P'R r.

GMRES solves the second system, of order N S. Its slowest modes, the values that are the same after
every profile, change no choice, so (I - beta Q)^-1 removes them exactly. Valuing a given policy is
the same system with L = 0.
"""

import functools

import torch
from torch import Tensor

from torchddc.games import compiled
from torchddc.games.choosing import leads
from torchddc.games.stage import Beliefs, Stage, ahead, behind
from torchddc.numerics.compiled import serves
from torchddc.numerics.krylov import gmres
from torchddc.numerics.linalg import LU

TIGHT = 1e-12
CYCLES = 30


class GameSystem:
    """The system of players who follow ``ccp``.

    At a point from ``GameSystem.at`` the rivals respond too: ``total`` holds the stage's tables,
    and ``log_slopes`` the derivatives of the log probabilities.
    """

    def __init__(
        self,
        stage: Stage,
        ccp: Tensor,
        total: Tensor | None = None,
        log_slopes: Tensor | None = None,
    ) -> None:
        self.stage, self.layout, self.ccp = stage, stage.layout, ccp
        self.beliefs, self.total, self.log_slopes = Beliefs(stage.layout, ccp), total, log_slopes

    @classmethod
    def at(cls, stage: Stage, values: Tensor) -> "GameSystem":
        """The system of Newton's method at the choice ``values``."""
        ccp = stage.choosing.ccp(values)
        total = stage.total(stage.choosing.emax(values))
        return cls(stage, ccp, total, stage.choosing.log_slopes(values, ccp))

    def response(self) -> Tensor:
        """Psi at that point."""
        assert self.total is not None
        return self.beliefs.expect(self.total)[:, 0]

    @functools.cached_property
    def rivals(self) -> Tensor:
        """L: the derivative [B, S, A N, (A - 1) N] of each choice value in the rivals' leads."""
        assert self.total is not None and self.log_slopes is not None
        layout, everyone = self.layout, torch.arange(self.layout.players, device=self.ccp.device)
        # Whether rival j takes choice b in each of player i's rival profiles: [j, b, i, O].
        taken = layout.digits[layout.profile[:, 0]].permute(2, 0, 1)
        taken = taken.masked_fill((everyone.unsqueeze(1) == everyone).unsqueeze(2), -1)
        takes = taken.unsqueeze(1) == torch.arange(layout.choices, device=taken.device).view(
            -1, 1, 1
        )
        parts = self.beliefs.expect(self.total * takes.flatten(0, 1)[:, :, None, None])
        parts = parts.unflatten(1, (layout.players, -1))
        found = torch.einsum("bjeais,becjs->bsaicj", parts, self.log_slopes)
        return found.flatten(4).flatten(2, 3)

    @functools.cached_property
    def _local(self) -> Tensor:
        """R, [B, S, A N, A N]. It inverts only a matrix in the leads, of order (A - 1) N."""
        rivals, players = self.rivals, self.layout.players
        identity = torch.eye(rivals.shape[2], dtype=rivals.dtype, device=rivals.device)
        difference = leads(identity.unflatten(0, (-1, players)), 0).flatten(0, 1)
        inner = (identity[players:, players:] - difference @ rivals).flatten(0, 1)
        solved = LU(inner).solve(difference.expand(len(inner), -1, -1))
        return identity + rivals @ solved.unflatten(0, rivals.shape[:2])

    def _in_each_state(self, columns: Tensor, transposed: bool) -> Tensor:
        if self.total is None:
            return columns
        matrix = self._local.mT if transposed else self._local
        return torch.einsum("bspq,bcqs->bcps", matrix, columns.flatten(2, 3)).reshape(columns.shape)

    def through_future(self, value: Tensor) -> Tensor:
        """H u [B, C, A, N, S], for changes in the ``value`` [B, C, N, S]."""
        return self.beliefs.expect(ahead(self.layout, self.stage.future, value))

    @functools.cached_property
    def _coarse(self) -> Tensor:
        """(I - beta Q)^-1 - I, [B or 1, Z, Z]."""
        future = self.stage.future
        identity = torch.eye(future.shape[1], dtype=future.dtype, device=future.device)
        return LU(identity - future).solve(future)

    def solve(
        self,
        right: Tensor,
        start: Tensor | None = None,
        tolerance: Tensor | float = TIGHT,
        transposed: bool = False,
    ) -> Tensor:
        """x for each column of ``right`` [B, C, A, N, S]; NaN where GMRES fails.

        ``start`` is a guess, and ``tolerance`` [B, C] is relative to the right-hand side.
        """
        layout, ccp = self.layout, self.ccp.unsqueeze(1)
        if compiled.suits(layout) and not transposed and serves(right, ccp, self.stage.future):
            point = self.ccp, None if self.total is None else self.total[:, 0], self.log_slopes
            motion = self.stage.future, self._coarse
            return compiled.solve(layout, point, motion, right, start, tolerance, CYCLES)
        shape = (*right.shape[:2], layout.players, layout.states)
        coarse = self._coarse.mT if transposed else self._coarse

        def reduce(columns: Tensor) -> Tensor:
            if transposed:
                found = behind(layout, self.stage.future, self.beliefs.spread(columns))
            else:
                found = (ccp * columns).sum(2)
            return found.reshape(-1, shape[2] * shape[3])

        def widen(flat: Tensor) -> Tensor:
            value = flat.reshape(shape)
            return ccp * value.unsqueeze(2) if transposed else self.through_future(value)

        def apply(flat: Tensor) -> Tensor:
            return flat - reduce(self._in_each_state(widen(flat), transposed))

        def precondition(flat: Tensor) -> Tensor:
            value = flat.reshape(shape[0], -1, layout.levels, layout.profiles)
            return (value + (value.mean(3) @ coarse.mT).unsqueeze(3)).reshape(flat.shape)

        allowed = (
            tolerance if isinstance(tolerance, float) else tolerance.expand(shape[:2]).flatten()
        )
        reduced = reduce(self._in_each_state(right, transposed))
        guess = None if start is None else reduce(start)
        found, solved = gmres(apply, reduced, allowed, precondition, CYCLES, guess)
        found = torch.where(solved.unsqueeze(1), found, torch.nan)
        return self._in_each_state(right + widen(found), transposed)


def policy_values(
    stage: Stage, ccp: Tensor, start: Tensor | None = None, tolerance: Tensor | float = TIGHT
) -> tuple[Tensor, GameSystem]:
    """The choice values inside Phi: those of players who all follow ``ccp`` from the next period
    on, and believe that the rivals do now. Also the system that gave them.
    """
    system = GameSystem(stage, ccp)
    right = system.beliefs.expect(stage.total(stage.choosing.expected_shock(ccp)))
    return system.solve(right, None if start is None else start.unsqueeze(1), tolerance)[
        :, 0
    ], system
