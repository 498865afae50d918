"""A Gauss-Newton search on simulated moments, which are step functions of the parameters."""

import copy
import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor

from torchddc.estimation.moments.criterion import least_squares, weighted
from torchddc.numerics.linalg import eigh
from torchddc.numerics.optimizer import Evaluation, Optimizer, Search
from torchddc.numerics.status import Status
from torchddc.numerics.steps import Box, ascent

# Differences are taken over a change in the weighted moments of at least this many standard errors,
# so that they span many steps; far from the data, over this share of the gap.
STRIDE, FAR_STRIDE = 5.0, 0.1
# A squared gap above this is far from the data.
FAR = 2500.0
MOST_ROUNDS, FAR_ROUNDS = 100, 20
DAMPINGS = (1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0, 100.0)

Simulator = Callable[[Tensor], Tensor]


class Differences:
    """The ``slope`` [L, K] of one sample's ``fitted`` moments, under the weights' ``root``.

    Each parameter's step has the length [K] in ``lengths`` that changes them by about the stride.
    """

    def __init__(self, fitted: Simulator, root: Tensor, box: Box, theta: Tensor) -> None:
        self._fitted, self._root, self._box = fitted, root, box
        self.slope = theta.new_zeros(root.shape[1], len(theta))
        self.lengths = torch.where(theta != 0, 0.01 * theta.abs(), 0.01)
        # Each moment adds simulation noise to a difference. Taken for slope, it would shrink
        # errors.
        self.least_stride = max(STRIDE, root.shape[1] ** 0.5)
        self._longest = max(1.0, 0.1 * float(theta.abs().max()))

    def _measure(self, theta: Tensor, level: Tensor, steps: Tensor, central: bool) -> Tensor:
        """Update the slope. Returns the size of each step's change in the weighted moments."""
        box = self._box
        outside = ((theta + steps < box.lower) | (theta + steps > box.upper)).any(1, keepdim=True)
        steps = torch.where(outside, -steps, steps)
        up, down = (
            (theta + sign * steps).clamp(box.lower, box.upper).where(box.free, theta)
            for sign in (1, -int(central))
        )
        above, below = (
            self._fitted(torch.cat([up, down])).chunk(2)
            if central
            else (self._fitted(up), level.expand(len(up), -1))
        )
        # A point that cannot be solved gives way to the centre.
        lost = [side.isnan().any(1, keepdim=True) for side in (above, below)]
        change = above.where(~lost[0], level) - below.where(~lost[1], level)
        moved = up.where(~lost[0], theta) - down.where(~lost[1], theta)
        inverse = torch.linalg.pinv((moved / self.lengths).cpu(), rtol=1e-9).to(moved)
        self.slope = self.slope + (inverse @ (change - moved @ self.slope.T)).T / self.lengths
        return (
            weighted(self._root, change.T[None])[0]
            .norm(dim=0)
            .masked_fill(lost[0][:, 0], torch.inf)
        )

    def forward(
        self,
        theta: Tensor,
        level: Tensor,
        stride: float,
        tries: int = 1,
        only: Tensor | None = None,
    ) -> None:
        """One parameter at a time, from ``theta``, where the moments are ``level``. Steps that miss
        the ``stride`` by far are taken again, up to so many ``tries`` in all.
        """
        again = self._box.free if only is None else only
        for _ in range(tries):
            if not bool(again.any()):
                break
            size = self._measure(theta, level, self.lengths.diag()[again], False)
            factor = (stride / size).clamp(0.1, 4).masked_fill(size == 0, 16)
            change = torch.ones_like(theta).masked_scatter(again, factor)
            self.lengths = (self.lengths * change).clamp(max=self._longest)
            again = (change < 0.3) | ((change > 3) & (self.lengths < self._longest))

    def along_axes(self, theta: Tensor, level: Tensor, stride: float, central: bool) -> None:
        """Along the axes of the last slope's curvature, so that a direction which the moments
        barely feel gets a step that they do feel.
        """
        free, columns = self._box.free, weighted(self._root, self.slope[None])[0]
        change = (stride / (columns.norm(dim=0) * self.lengths)).clamp(max=4)
        self.lengths = (self.lengths * change).clamp(max=self._longest)
        scaled = (columns * self.lengths)[:, free] / stride
        sizes, axes = eigh((scaled.T @ scaled)[None])
        steps = (axes[0] * sizes[0].clamp(min=1e-3).rsqrt()).T @ self.lengths.diag()[free]
        self._measure(theta, level, steps, central)


class SimulatedSearch:
    """One member's search, for ``observed`` [L] moments.

    Far away, the best of several damped steps is taken. Nearby, the criterion's own steps would
    hide its slope, so the search solves slope' weights gap = 0 instead.
    """

    def __init__(
        self, fitted: Simulator, observed: Tensor, root: Tensor, box: Box, theta: Tensor
    ) -> None:
        self._fitted, self._observed, self._root, self._box = fitted, observed, root, box
        self._theta, self._level = theta, fitted(theta[None])[0]
        self._differences = Differences(fitted, root, box, theta)

    def _gap(self, levels: Tensor) -> Tensor:
        return (self._observed.nan_to_num() - levels) * ~self._observed.isnan()

    def _evaluate(self, levels: Tensor) -> Evaluation:
        slope = weighted(self._root, self._differences.slope[None]).expand(len(levels), -1, -1)
        return least_squares(weighted(self._root, self._gap(levels).unsqueeze(2)), slope)

    def _steps(
        self, points: Tensor, levels: Tensor, dampings: Tensor | float
    ) -> tuple[Tensor, Tensor]:
        """The steps from ``points`` [n, K], and the fall in the squared gap that each promises."""
        found = self._evaluate(levels)
        assert found.information is not None
        curvature = found.information + (dampings / self._differences.lengths**2).diag_embed()
        gradient = found.gradient.expand(len(curvature), -1)
        step = ascent(points.expand(len(curvature), -1), gradient, None, curvature, self._box)
        return step, (step * gradient).sum(1).nan_to_num(nan=torch.inf)

    def _trials(self, steps: Tensor) -> tuple[Tensor, Tensor]:
        box = self._box
        trials = (
            (self._theta + steps.nan_to_num())
            .clamp(box.lower, box.upper)
            .where(box.free, self._theta)
        )
        return trials, self._fitted(trials)

    def _squared_gap(self) -> float:
        return float(-2 * self._evaluate(self._level[None]).value)

    def _distance(self) -> float:
        return float(self._steps(self._theta[None], self._level[None], 1e-8)[1])

    def _descend(self, dampings: Tensor) -> bool:
        """Take the best damped step, if one lowers the criterion."""
        steps = self._steps(self._theta[None], self._level[None], dampings)[0]
        trials, levels = self._trials(torch.cat([0.4 * steps[:3], steps]))
        values = self._evaluate(torch.cat([levels, self._level[None]])).value.nan_to_num(
            nan=-torch.inf
        )
        if (best := int(values.flip(0).argmax())) == 0:
            return False
        self._theta, self._level = trials[-best], levels[-best]
        return True

    def _settle(self, tolerance: float) -> None:
        """Step with the slope as it is, while the distance falls."""
        lengths = self._theta.new_tensor([[1.0], [0.5], [0.2]])
        for _ in range(10):
            step, distance = self._steps(self._theta[None], self._level[None], 1e-8)
            if float(distance) <= tolerance:
                return
            trials, levels = self._trials(lengths * step)
            least, best = self._steps(trials, levels, 1e-8)[1].min(0)
            if float(least) >= float(distance):
                return
            self._theta, self._level = trials[best], levels[best]

    def _approach(
        self, fitted: Simulator, scale: Tensor, dampings: tuple[float, ...], share: float = 0.0
    ) -> None:
        """Fit ``fitted`` by steps that are small beside each parameter's ``scale`` [K], until
        a ``share`` of the squared gap is left.

        Far away, the moments say little about how far a parameter can go. One whose scale is zero
        waits.
        """
        box = dataclasses.replace(self._box, free=self._box.free & (scale != 0))
        if not bool(box.free.any()):
            return
        other = SimulatedSearch(fitted, self._observed, self._root, box, self._theta)
        differences, slow = other._differences, 0
        stiffness = scale.new_tensor(dampings).unsqueeze(1) / scale.where(box.free, 1.0) ** 2
        enough = max(share * other._squared_gap(), FAR)
        for _ in range(FAR_ROUNDS):
            before = other._squared_gap()
            differences.lengths = differences.lengths.minimum(0.1 * scale.where(box.free, 1.0))
            differences.forward(other._theta, other._level, self._stride(before))
            other._descend(before * stiffness * differences.lengths**2)
            slow = slow + 1 if other._squared_gap() > 0.8 * before else 0
            if slow == 2 or other._squared_gap() < enough:
                break
        self._theta, self._level = other._theta, self._fitted(other._theta[None])[0]
        self._differences = Differences(self._fitted, self._root, self._box, self._theta)

    def _come_near(self, guided: Simulator) -> None:
        """If some parameter moves no moment, first fit the ``guided`` agents. They show the wages
        of choices that nobody would take. They ignore selection, so that fit is kept rough.
        """
        if (squared_gap := self._squared_gap()) < FAR:
            return
        scale = self._theta.abs()
        self._differences.forward(self._theta, self._level, self._stride(squared_gap))
        if not bool(self._differences.slope[:, self._box.free].any(0).all()):
            self._approach(guided, scale, (0.1, 1.0), 0.02)
        self._approach(self._fitted, scale, (0.01, 0.1, 1.0, 10.0, 100.0, 1e3, 1e4))

    def _stride(self, squared_gap: float) -> float:
        return max(self._differences.least_stride, FAR_STRIDE * squared_gap**0.5)

    def _rounds(self, options: Optimizer) -> tuple[Status, int]:
        count, differences = int(self._box.free.sum()), self._differences
        tolerance, nearby = options.tolerance or 0.01 * count, STRIDE**2 + 2 * count
        failures, limit = 0, min(options.max_iterations, MOST_ROUNDS)
        distance = self._squared_gap()
        for rounds in range(1, limit + 1):
            stride = self._stride(distance) * 2**failures
            flat = self._box.free & ~differences.slope.any(0)
            differences.forward(self._theta, self._level, stride, 6, None if failures else flat)
            differences.along_axes(self._theta, self._level, stride, distance < 10 * nearby)
            distance = self._distance()
            if distance < nearby:
                self._settle(tolerance)
                # The slope must have been taken close to where the search ends.
                if self._distance() <= 10 * tolerance and distance < nearby / 2:
                    return Status.CONVERGED, rounds
                moved = self._distance() < distance / 2
            else:
                moved = self._descend(stride**2 * self._theta.new_tensor(DAMPINGS).unsqueeze(1))
            failures = 0 if moved else failures + 1
            if failures > 2:
                return Status.STALLED, rounds
        return Status.ITERATION_LIMIT, limit

    def _leave_bounds(
        self, options: Optimizer, start: Tensor, found: tuple[Status, int]
    ) -> tuple[Status, int]:
        """Search again with the parameters that ended by a bound back at their ``start``.

        The moments are flat in a standard deviation near zero, which would hold it there.
        """
        box, theta = self._box, self._theta
        room = torch.minimum(theta - box.lower, box.upper - theta)
        first_room = torch.minimum(start - box.lower, box.upper - start)
        held = box.free & (room < self._differences.lengths) & (room < first_room / 4)
        if not bool(held.any()):
            return found
        other = SimulatedSearch(
            self._fitted, self._observed, self._root, box, start.where(held, theta)
        )
        if bool(other._level.isnan().any()):
            return found
        other._differences = copy.copy(self._differences)
        other._differences.forward(other._theta, other._level, self._stride(0), 3, held)
        status, rounds = other._rounds(options)
        if other._squared_gap() >= self._squared_gap():
            return found
        self._theta, self._level, self._differences = other._theta, other._level, other._differences
        return status, found[1] + rounds

    def stay(self) -> tuple[Search, Tensor, Tensor]:
        """What ``run`` returns, at the start and with no step taken."""
        stride = self._stride(0)
        self._differences.forward(self._theta, self._level, stride, 6)
        self._differences.along_axes(self._theta, self._level, stride, central=True)
        return self._end((Status.CONVERGED, 0))

    def run(self, options: Optimizer, guided: Simulator) -> tuple[Search, Tensor, Tensor]:
        """The search, and the gap [1, L] and the slope [1, L, K] at its end."""
        found, start = (Status.NOT_FINITE, 0), self._theta
        if not bool(self._level.isnan().any()):
            self._come_near(guided)
            found = self._leave_bounds(options, start, self._rounds(options))
        return self._end(found)

    def _end(self, outcome: tuple[Status, int]) -> tuple[Search, Tensor, Tensor]:
        status, rounds = (torch.full((1,), int(n), device=self._theta.device) for n in outcome)
        return (
            Search(self._theta[None], status, rounds),
            self._gap(self._level[None]),
            self._differences.slope[None],
        )
