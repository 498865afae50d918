"""Backward induction with normal shocks.

Arrays here have the batch first. ``values`` is [B, N + S'], where the last S' are the terminal
values.
"""

import copy
import functools
import itertools
import sys
import weakref
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchddc.model.compiled.linear_terms import linear_terms
from torchddc.model.compiled.specification import Specification
from torchddc.model.compiled.state_space import Cells
from torchddc.model.shocks.normal import Normal
from torchddc.numerics.compiled import serves
from torchddc.numerics.draws import EMAX, INTERPOLATION, generator, normal_draws
from torchddc.numerics.fusion import Fusion
from torchddc.numerics.held import constant
from torchddc.solution.simulated.emax import WinningSums, emax
from torchddc.solution.simulated.interpolation import interpolate
from torchddc.solution.simulated.shock_covariance import shock_covariance
from torchddc.solution.simulated.successors import Listed, Successors, ThroughMover, successors_of

if TYPE_CHECKING:
    from torchddc.solution.simulated.linear import LinearInduction

EVERY = slice(None)
# Rewards are evaluated for whole periods, several at once up to this many cells.
PAYOFF_BLOCK = 2**17
GROUP_CELLS = 2**20
# A state whose weight in a derivative is below this share of the largest adds less than rounding.
NEGLIGIBLE = 2.0**-56


class Induction:
    """What stays the same at every parameter value: the draws and the links between periods."""

    def __init__(self, spec: Specification) -> None:
        shocks, mover, space = spec.shocks, spec.dynamics.template, spec.space
        assert isinstance(shocks, Normal)
        self.spec: Specification = weakref.proxy(spec)
        self.shocks, self.paid = shocks, tuple(spec.payoffs.paid)
        self.fusion = Fusion(shocks.fused, spec.device)
        self.periods, self.sums = len(space.sizes), WinningSums(spec, shocks, self.paid)
        self.offsets = [*space.offsets, space.cells + mover.stage(-1).targets]
        self.paid_index = constant(self.paid, torch.long, spec.device)
        self._wages_barred = spec.available is not None and not bool(
            spec.available[self.paid_index].all()
        )
        self._links = None
        if spec.dynamics.constant:
            successors = functools.cache(successors_of)
            self._links = [successors(mover.stage(t)) for t in range(self.periods)]
        listed = [own for own in self._links or () if isinstance(own, Listed)]
        self.listed = listed if len(listed) == self.periods else None
        draws = shocks.draws
        if not isinstance(draws, Tensor):
            own = (
                normal_draws(draws, len(spec.choices), shocks.sequence, shocks.seed, EMAX, t)
                for t in range(self.periods)
            )
            draws = torch.stack(list(own))
        self.normal = draws[: self.periods].mT.contiguous().to(spec.device)
        self.draws, self.negligible, self.group_cells = list(self.normal), NEGLIGIBLE, GROUP_CELLS
        self.points = {
            t: torch.from_numpy(
                generator(shocks.seed, INTERPOLATION, t).choice(
                    size, shocks.interpolation, replace=False
                )
            ).to(spec.device)
            for t, size in enumerate(space.sizes)
            if shocks.interpolation is not None and size > shocks.interpolation
        }

    def until(self, end: int, spec: Specification) -> "Induction":
        """The periods before ``end``, followed by the terminal values of ``spec``. All members are
        worked on together.
        """
        early = copy.copy(self)
        early.spec, early.periods, early.offsets = weakref.proxy(spec), end, self.offsets[: end + 2]
        early.normal, early.listed = self.normal[:end], self.listed and self.listed[:end]
        early.group_cells = sys.maxsize
        return early

    def span(self, period: int) -> slice:
        """A period's part of ``values``."""
        return slice(self.offsets[period], self.offsets[period + 1])

    def groups(self, members: int, least: int = 1) -> list[slice]:
        """Members that are worked on together: many if the model is small."""
        length = max(least, self.group_cells // (self.offsets[-1] + self.normal[:, 0].numel()))
        return [slice(i, i + length) for i in range(0, members, length)]

    def compiled(self, theta: Tensor) -> "LinearInduction | None":
        """The same passes in compiled kernels, where those can serve."""
        spec = self.spec
        if not (serves(theta) and self.listed and spec.discounting.uniform) or self.points:
            return None
        if (terms := linear_terms(spec)) is None:
            return None
        from torchddc.solution.simulated.linear import LinearInduction

        return LinearInduction(self, terms)

    def available(self, cells: Cells) -> Tensor | None:
        """[A, n], or None if every choice always is."""
        return None if self.spec.available is None else self.spec.available[:, cells]

    def links(self, theta: Tensor) -> Sequence[Successors]:
        """Each period's transitions at ``theta`` [B, K0]; NaN unless they are probabilities."""
        if self._links is not None:
            return self._links
        mover, valid = self.spec.dynamics.for_members(theta)
        if valid is not None:
            mover = mover.with_tensors([t.where(valid, torch.nan) for t in mover.tensors])
        return [ThroughMover(mover.stage(t)) for t in range(self.periods)]

    def rewards(self, theta: Tensor, cells: Cells) -> Tensor:
        """The payoffs [B, A + W, n], which are 0 after the end."""
        return self.among_alive(self.spec.payoffs.at(theta, cells), cells)

    def among_alive(self, table: Tensor, cells: Cells) -> Tensor:
        """``table`` [..., n], with 0 in the cells that have ended."""
        return table if self.spec.alive is None else table.where(self.spec.alive[cells], 0.0)

    def discount(self, theta: Tensor, cells: Cells, deciding: bool = False) -> Tensor:
        """The weight [B or 1, A or 1, n or 1] of the future; NaN where it is not valid.

        Agents who are ``deciding`` apply their present bias, which the values do not foresee.
        """
        discount, bias = self.spec.discounting.at(theta, cells), self.spec.present_bias
        if bias is None or not deciding:
            return discount
        factor = self.spec.parameters.read(bias.factor, theta)
        return discount * factor.where(factor >= 0, torch.nan).view(-1, 1, 1)

    def shock_values(self, factor: Tensor, normal: Tensor) -> Tensor:
        """The shocks [B, ..., A, D] of ``normal`` [..., A, D], as exp(e) for a paid choice."""
        shock = factor.view(len(factor), *[1] * (normal.ndim - 2), *factor.shape[1:]) @ normal
        for a in self.paid:
            shock[..., a, :].exp_()
        return shock

    def split(
        self, payoffs: Tensor, discount: Tensor, future: Tensor, cells: Cells
    ) -> tuple[Tensor, Tensor]:
        """The part of each choice's value that has no shock [B, A, n], and median wages [B, W, n].

        An unavailable choice has a base of minus infinity.
        """
        choices, available = len(self.spec.choices), self.available(cells)
        base, log_wage = torch.addcmul(payoffs[:, :choices], discount, future), payoffs[:, choices:]
        if available is not None and self._wages_barred:
            log_wage = torch.where(available[self.paid_index], log_wage, 0.0)
        if available is not None:
            base = torch.where(available, base, -torch.inf)
        return base, log_wage.exp()

    def at_mean(self, base: Tensor, wage: Tensor, factor: Tensor) -> Tensor:
        """Choice values [B, A, n] at the mean reward."""
        paid = self.paid_index
        return base.index_add(
            1, paid, wage * (factor.index_select(1, paid).square().sum(-1, keepdim=True) / 2).exp()
        )

    def terminal(self, theta: Tensor) -> Tensor:
        """The values [B, S'] after the last period."""
        if self.spec.terminal is None:
            return theta.new_zeros(len(theta), self.offsets[-1] - self.offsets[-2])
        return self.spec.terminal(theta).T

    def stretches(self) -> list[range]:
        """Runs of periods whose rewards are evaluated at once."""
        space, begins = self.spec.space, [0]
        block = PAYOFF_BLOCK if space.names else space.cells
        for t in range(1, self.periods):
            if self.offsets[t + 1] - self.offsets[begins[-1]] > block:
                begins.append(t)
        return [range(*ends) for ends in itertools.pairwise([*begins, self.periods])]

    def backwards(
        self, theta: Tensor, values: Tensor, deciding: bool = False
    ) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Each period from the last, with ``split`` at its states, given ``values``."""
        links = self.links(theta)
        for periods in reversed(self.stretches()):
            cells = slice(self.offsets[periods.start], self.offsets[periods.stop])
            payoffs, discount = self.rewards(theta, cells), self.discount(theta, cells, deciding)
            discount = discount.expand(-1, -1, payoffs.shape[2])
            for t in reversed(periods):
                now, future = self.span(t), links[t].expect(values[:, self.span(t + 1)])
                own = slice(now.start - cells.start, now.stop - cells.start)
                yield t, *self.split(payoffs[..., own], discount[..., own], future, now)

    def values(self, theta: Tensor) -> Tensor:
        """Emax in every cell."""
        compiled = self.compiled(theta)
        return compiled.values(theta) if compiled else self.values_in_torch(theta)

    def values_in_torch(self, theta: Tensor) -> Tensor:
        """The same for any model, on any device."""
        values = theta.new_empty(len(theta), self.offsets[-1])
        cells = sum(
            len(self.points[t]) if t in self.points else n
            for t, n in enumerate(self.spec.space.sizes[: self.periods])
        )
        self.fusion.announce(2.0 * len(theta) * cells * self.normal[0].numel())
        for group in self.groups(len(theta)):
            own, out = theta[group], values[group]
            factor = shock_covariance(self.spec, own).factor()
            shocks = self.shock_values(factor, self.normal)
            out[:, self.span(self.periods)] = self.terminal(own)
            for t, base, wage in self.backwards(own, out):
                points = self.points.get(t, EVERY)
                shock = shocks[:, t, :, : self.draws[t].shape[1]]
                found = emax(base[..., points], wage[..., points], shock, self.paid, self.fusion)
                out[:, self.span(t)] = self.filled(t, found, base, wage, factor)
        return values

    def filled(self, t: int, found: Tensor, base: Tensor, wage: Tensor, factor: Tensor) -> Tensor:
        """Emax at all states of a period, from that ``found`` at its ``points``."""
        if t not in self.points:
            return self.among_alive(found, self.span(t))
        return interpolate(
            self.at_mean(base, wage, factor), self.available(self.span(t)), self.points[t], found
        )


INDUCTIONS: weakref.WeakKeyDictionary[Specification, Induction] = weakref.WeakKeyDictionary()


def induction_of(spec: Specification) -> Induction:
    """The model's induction, set up on first use."""
    if spec not in INDUCTIONS:
        INDUCTIONS[spec] = Induction(spec)
    return INDUCTIONS[spec]
