"""The values by which agents decide where they have records, with their derivatives.

Those are the programme's choice values, but in two cases. A present bias b multiplies the future.
And at a real-valued state between the points of a grid, the flow is evaluated as it is and the
future is interpolated. In general a decision's value is flow + b future.
"""

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchddc.estimation.likelihood.closed_form.programme import Programme, Pull
from torchddc.model.compiled.points import Points
from torchddc.model.shocks.closed_form import Line
from torchddc.numerics.compiled import aligned, in_parallel, in_whole_vectors, serves
from torchddc.numerics.sums import FEWEST_COMPILED, is_by_member
from torchddc.solution.closed_form.implicit import offered
from torchddc.solution.closed_form.primitives import Primitives, in_units, require_closed_form


class Curvature(NamedTuple):
    """A Hessian [B, K, K] in two parts: that ``of_shocks`` along the slopes, and the ``rest``."""

    of_shocks: Tensor
    rest: Tensor


class Decisions:
    """The decisions of a ``programme`` in n of its ``cells``, or in all if those are None.

    Attributes:
        available: Which choices [A, n, B or 1] are.
    """

    def __init__(self, programme: Programme, cells: Tensor | None = None) -> None:
        self.programme = programme
        self.shocks = programme.shocks
        self._cells = cells
        self._bias = programme.model.bias
        self._last_pull: tuple[Tensor, Tensor, Pull] | None = None

    def _here(self, table: Tensor) -> Tensor:
        """From ``table`` [A, N, ..., B] for all cells, [A, n, ..., B]."""
        if self._cells is None:
            return table
        if is_by_member(table):
            return table.movedim(-1, 0).index_select(2, self._cells).movedim(0, -1)
        return table.index_select(1, self._cells)

    def in_cells(self, weight: Tensor) -> Tensor:
        """The transpose of ``_here``, from [A, n, B] to [A, N, B]."""
        if self._cells is None:
            return weight
        return torch.zeros_like(self.programme.ccp).index_copy_(1, self._cells, weight)

    @functools.cached_property
    def available(self) -> Tensor:
        everywhere = offered(self.programme.tables.spec, None, 1)
        return everywhere if everywhere.ndim == 1 else self._here(everywhere)

    @functools.cached_property
    def _future(self) -> Tensor:
        return self._here(self.programme.future)

    @functools.cached_property
    def _future_slopes(self) -> Tensor:
        return self._here(self.programme.choice_slope) - self._flow_slopes

    @functools.cached_property
    def _flow_slopes(self) -> Tensor:
        return self._here(self.programme.tables.flow_slopes)

    @functools.cached_property
    def values(self) -> Tensor:
        """[A, n, B]."""
        values = self._here(self.programme.choice_values)
        return values if self._bias is None else values - (1 - self._bias) * self._future

    @functools.cached_property
    def ccp(self) -> Tensor:
        """[A, n, B]."""
        if self._bias is None:
            return self._here(self.programme.ccp)
        return self.shocks.ccp(self.values)

    @functools.cached_property
    def log_ccp(self) -> Tensor:
        """[A, n, B], with 0 for an unavailable choice."""
        logs = self.shocks.log_ccp(self.values)
        return logs if self.available.ndim == 1 else torch.where(self.available, logs, 0.0)

    def _slopes(self) -> Tensor:
        if self._bias is None:
            return self._here(self.programme.choice_slope)
        return self._with_bias()

    def _with_bias(self) -> Tensor:
        """The slopes of flow + b future."""
        assert self._bias is not None
        slopes = (self._future_slopes * self._bias).add_(self._flow_slopes)
        if (bias_slopes := self.programme.tables.bias_slopes) is not None:
            slopes.addcmul_(self._future.unsqueeze(2), bias_slopes)
        return slopes

    @functools.cached_property
    def line(self) -> Line:
        """The values with their derivatives."""
        line = Line(self.values, self.ccp, self._slopes(), self.programme.tables.shock_slopes)
        # The sums of a logit's scores are found without the scores themselves.
        return line if self.shocks.is_logit else line._replace(scores=self.shocks.scores(line))

    @functools.cached_property
    def scores(self) -> Tensor:
        """The derivatives [A, n, K, B] of ``log_ccp``."""
        return self.shocks.known_scores(self.line)

    def pulled(self, counts: Tensor) -> tuple[Tensor, Pull]:
        """The derivatives of sum ``counts`` log P: in the values [A, n, B] here, and through the
        whole programme. Those of the last counts are kept.
        """
        if self._last_pull is None or self._last_pull[0] is not counts:
            surprise = self.shocks.surprise(self.values, self.ccp, counts)
            on_future = surprise if self._bias is None else surprise * self._bias
            self._last_pull = counts, surprise, self.programme.pull(self.in_cells(on_future))
        return self._last_pull[1:]

    def _table_curvature(self, surprise: Tensor, pull: Pull) -> Tensor:
        return self.programme.table_curvature(pull, self.in_cells(surprise))

    def curvature(self, counts: Tensor) -> Curvature:
        """The Hessian of the sum of ``counts`` [A, n, B] times ``log_ccp``."""
        programme = self.programme
        if programme.is_straight:
            return Curvature(
                self.shocks.curvature(self.line, counts, None), programme.tables.zeros()
            )
        surprise, pull = self.pulled(counts)
        if programme.optimal and self.line.slopes is programme.choice_slope:
            of_shocks = self.shocks.curvature(self.line, counts, pull.value)
        else:
            of_shocks = self.shocks.curvature(self.line, counts, None)
            of_shocks = of_shocks + programme.emax_curvature(pull)
        rest = self._table_curvature(surprise, pull)
        if (bias_slopes := programme.tables.bias_slopes) is not None:
            gradient = (surprise.unsqueeze(2) * self._future_slopes).sum((0, 1))
            crossed = gradient.T.unsqueeze(2) * bias_slopes.T.unsqueeze(1)
            rest = rest + crossed + crossed.mT
        return Curvature(of_shocks, rest)


def _interpolated(points: Points, table: Tensor) -> Tensor:
    """From ``table`` [A, N, K, B] on the grid, [A, n, K, B]."""
    choices, _, size, members = table.shape
    count = points.corners.shape[1]
    if count * members < FEWEST_COMPILED or not serves(table):
        rows = points.interpolate(table.transpose(1, 2).flatten(0, 1))
        return rows.unflatten(0, (choices, size)).transpose(1, 2)
    from torchddc.kernels import record_sums

    padded = aligned(members, choices, table.shape[1], in_whole_vectors(size), zeros=True)
    padded[..., :size] = table.movedim(-1, 0).numpy()
    out = np.empty((members, choices, count * size))
    work = functools.partial(record_sums.interpolate, padded, *points.by_sample, out)
    in_parallel(work, members, 1 + 2**14 // count)
    return torch.from_numpy(out).unflatten(2, (count, size)).movedim(0, -1)


class DecisionsAtPoints(Decisions):
    """The decisions of a ``programme`` at n real-valued ``points``, which each of its B has."""

    def __init__(self, programme: Programme, points: Points) -> None:
        super().__init__(programme)
        spec = programme.tables.spec
        self._points = points
        self.available = points.available

        def flow(model: Primitives, theta: Tensor) -> Tensor:
            utility = spec.payoffs.at_points(theta, points.values)
            if not require_closed_form(spec, "This")._unit_scale:
                utility = in_units(utility, 1 / model.scale)
            if spec.available is None:
                return utility
            return torch.where(points.available, utility, -torch.inf)

        self.call = programme.tables.call.then(flow)
        self._flow = self.call.table()

    def _here(self, table: Tensor) -> Tensor:
        columns = table if table.ndim == 4 else table.unsqueeze(2)
        here = _interpolated(self._points, columns)
        return here if table.ndim == 4 else here.squeeze(2)

    def in_cells(self, weight: Tensor) -> Tensor:
        shares = (weight.unsqueeze(1) * self._points.weights).flatten(1, 2)
        corners = self._points.corners.flatten(0, 1).expand_as(shares)
        return shares.new_zeros(self.programme.ccp.shape).scatter_add_(1, corners, shares)

    @functools.cached_property
    def _future_slopes(self) -> Tensor:
        programme = self.programme
        return self._here(programme.choice_slope - programme.tables.flow_slopes)

    @functools.cached_property
    def _flow_slopes(self) -> Tensor:
        return self._flow.dense()

    @functools.cached_property
    def values(self) -> Tensor:
        future = self._future if self._bias is None else self._bias * self._future
        return self._flow.value + future

    @functools.cached_property
    def ccp(self) -> Tensor:
        return self.shocks.ccp(self.values)

    def _slopes(self) -> Tensor:
        if self._bias is not None:
            return self._with_bias()
        slopes = self._future_slopes
        del self._future_slopes  # its memory is used for the sum
        for k, slope in self._flow.slopes.items():
            slopes[:, :, k] += slope
        return slopes

    def _table_curvature(self, surprise: Tensor, pull: Pull) -> Tensor:
        return self.programme.table_curvature(pull, None) + self._flow.curvature(surprise)
