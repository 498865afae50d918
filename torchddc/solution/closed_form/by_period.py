"""A finite horizon that is too large for arrays [A, N]: only the values [N] are kept."""

import functools

import torch
from torch import Tensor

from torchddc.model.compiled.specification import Specification
from torchddc.model.compiled.state_space import Cells
from torchddc.solution.closed_form.primitives import require_closed_form
from torchddc.transitions.mover import Mover


class PeriodValues:
    """Backward induction at ``theta`` [B, K0], with the payoffs of one period at a time.

    Values are in units of the shocks' scale, as in ``Primitives``.

    Attributes:
        mover: The transitions.
        solved: Whether each member [B] was solved.
    """

    def __init__(self, spec: Specification, theta: Tensor, mover: Mover | None) -> None:
        declared, bias = require_closed_form(spec, "This"), spec.present_bias
        read = functools.partial(spec.parameters.read, theta=theta)
        self._spec, self._theta, self._scale = spec, theta, read(declared.scale)
        self._shocks = shocks = declared._distribution(spec.choices, read)
        self._bias = None if bias is None else read(bias.factor)
        self.mover, valid = spec.dynamics.at(theta) if mover is None else (mover, None)
        self.solved = (self._scale > 0).expand(len(theta))
        for own in (valid, shocks.valid(), None if self._bias is None else self._bias >= 0):
            self.solved = self.solved if own is None else self.solved & own
        self._table = None if spec.payoffs.by_cells else spec.payoffs.at(theta, slice(None))
        periods = len(spec.space.sizes)
        # Each period's next values. Without a terminal value, nothing follows the last.
        self._next = (
            {} if spec.terminal is None else {periods - 1: spec.terminal(theta) / self._scale}
        )
        for t in reversed(range(periods)):
            utility, future = self._parts(t, spec.space.span(t), slice(None))
            if bias is not None and bias.sophisticated and self._bias is not None:
                value = shocks.foreseen(utility + self._bias * future, future, self._bias)
            else:
                value = shocks.emax(utility + future)
            self._next[t - 1] = value + shocks.mean
            self.solved = self.solved & value.sum(0).isfinite()

    def _parts(self, period: int, cells: Cells, states: Cells) -> tuple[Tensor, Tensor]:
        """Utility and the discounted future [A, n, B] in some ``cells``, which are ``states``."""
        spec = self._spec
        own = (
            spec.payoffs.at(self._theta, cells) if self._table is None else self._table[..., cells]
        )
        utility = own.permute(1, 2, 0) / self._scale
        if spec.available is not None:
            utility.masked_fill_(~spec.available[:, cells, None], -torch.inf)
        if spec.alive is not None:  # one choice follows the end, and it is worth nothing
            ended = ~spec.alive[cells, None]
            utility.masked_fill_(ended, -torch.inf)[0].masked_fill_(ended, -self._shocks.mean)
        discount = spec.discounting.at(self._theta, cells).permute(1, 2, 0)
        if period not in self._next:
            return utility, 0 * discount
        return utility, discount * self.mover.stage(period).expect(self._next[period])[:, states]

    def ccp(self, period: int, cells: Tensor) -> Tensor:
        """The choice probabilities [A, n, B] in some ``cells`` [n] of one period."""
        utility, future = self._parts(period, cells, cells - self._spec.space.offsets[period])
        return self._shocks.ccp(utility + (future if self._bias is None else self._bias * future))
