"""The first stage of the likelihood: the model's own functions, with their derivatives."""

import functools
from collections.abc import Callable, Sequence
from operator import attrgetter

import torch
from torch import Tensor

from torchddc.model.compiled.specification import Specification
from torchddc.model.compiled.tracing import is_plain, remembered
from torchddc.numerics.held import constant
from torchddc.numerics.jets.table import Table, differentiate
from torchddc.solution.closed_form.primitives import (
    Primitives,
    is_linear,
    primitives_at,
    require_closed_form,
)
from torchddc.transitions.mover import Mover


def _features(spec: Specification) -> Tensor | None:
    """Utility's constant slopes [A, N, K0], if it is linear and nothing else enters its table."""
    scale = require_closed_form(spec, "This").scale
    features = spec.payoffs.features
    if features is None or spec.terminal is not None or isinstance(scale, str):
        return None
    return features


class Tables:
    """All that the Bellman equation reads, for B programmes, with derivatives in K parameters.

    Args:
        spec: The model.
        theta: The programmes' parameters [B, K0].
        mover: The transitions, or None if they depend on ``theta``.
        varying: The places of the K parameters among those. By default they are all.
        twice: Whether second derivatives will be wanted.

    Attributes:
        model: The numbers themselves.
        call: The call that gave them, which further functions of the parameters may continue.
        is_linear: Whether the parameters enter through constant slopes of utility alone.
    """

    def __init__(
        self,
        spec: Specification,
        theta: Tensor,
        mover: Mover | None,
        varying: Sequence[int] | None = None,
        twice: bool = False,
    ) -> None:
        self.spec = spec
        self.theta = theta
        self.given_mover = mover
        self.varying = tuple(range(theta.shape[1]) if varying is None else varying)
        self._features = _features(spec)
        self.is_linear = self._features is not None and is_linear(spec)
        utility = None if self._features is None else spec.payoffs.utility(theta)
        # A linear model has nothing to follow.
        known = primitives_at(spec, theta, mover, utility) if self.is_linear else None
        self.call = differentiate(
            lambda point: known or primitives_at(spec, point, mover, utility),
            theta,
            self.varying,
            twice,
            by_autograd=is_plain(),
        )
        self.model: Primitives = known or self.call.result.detached()

    @property
    def size(self) -> int:
        """K."""
        return len(self.varying)

    @functools.cached_property
    def utility(self) -> Table:
        """[A, N, B]. Where utility is linear, its slopes are left to ``utility_slopes``."""
        return self.call.table(lambda model: model.utility)

    @functools.cached_property
    def discount(self) -> Table:
        """[B], or [A or 1, N, B]."""
        return self.call.table(lambda model: model.discount)

    @functools.cached_property
    def final(self) -> Table | None:
        """The discounted terminal value [A, N, B], which is a part of ``utility``."""
        return None if self.model.final is None else self.call.table(attrgetter("final"))

    def _each(self, pick: Callable[[Primitives], Sequence[Tensor]]) -> list[Table]:
        """A table for each of the arrays that ``pick`` takes from the model."""

        def table(place: int) -> Table:
            return self.call.table(lambda model: pick(model)[place])

        return [table(place) for place in range(len(pick(self.model)))]

    @functools.cached_property
    def chances(self) -> list[Table]:
        """Each of the mover's tensors, or none if they have no derivatives."""
        if self.given_mover is not None:
            return []
        tables = self._each(lambda model: model.mover.tensors)
        return tables if any(table.slopes for table in tables) else []

    @functools.cached_property
    def shock_slopes(self) -> list[Tensor]:
        """The derivatives [K, B] of each of the shocks' parameters, or none if all are zero."""
        tables = self._each(lambda model: model.shocks.parameters)
        return [table.dense() for table in tables] if any(t.slopes for t in tables) else []

    @functools.cached_property
    def bias_slopes(self) -> Tensor | None:
        """The derivatives [K, B] of the present bias, unless they are zero."""
        if self.model.bias is None:
            return None
        table = self.call.table(attrgetter("bias"))
        return table.dense() if table.slopes else None

    @functools.cached_property
    def utility_slopes(self) -> Tensor:
        """[A, N, K, B], or [A, N, K, 1] if all programmes share them."""
        if self._features is None:
            return self.utility.dense()
        return remembered((self.spec.payoffs, "slopes", self.varying), self._constant_slopes)

    def _constant_slopes(self) -> Tensor:
        features = self._features
        assert features is not None
        if self.size < features.shape[2]:
            features = features.index_select(2, constant(self.varying, torch.long, features.device))
        if not require_closed_form(self.spec, "This")._unit_scale:
            features = features / self.model.scale
        return features.unsqueeze(-1)

    def utility_slopes_by_parameter(self) -> Tensor:
        """The same numbers, laid out as [B or 1, K, A, N]."""
        if self._features is None:
            return torch.stack([column.movedim(-1, 0) for column in self.utility.columns()], 1)
        key = self.spec.payoffs, "slopes by parameter", self.varying
        return remembered(key, lambda: self.utility_slopes.permute(3, 2, 0, 1).contiguous())

    @functools.cached_property
    def flow_slopes(self) -> Tensor:
        """``utility_slopes`` without those of the terminal value."""
        if self.final is None:
            return self.utility_slopes
        return self.utility_slopes - self.final.dense()

    def zeros(self) -> Tensor:
        """A Hessian [B, K, K] of zeros."""
        return self.theta.new_zeros(len(self.theta), self.size, self.size)
