"""A checked model in the library's own layout, and its primitives at given parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchddc.errors import OptionError, check_name
from torchddc.model.compiled.chains import Chains
from torchddc.model.compiled.dynamics import Dynamics
from torchddc.model.compiled.payoffs import Payoffs
from torchddc.model.compiled.state_space import StateSpace
from torchddc.model.shocks.normal import Logit, Normal
from torchddc.model.types import TypeMap
from torchddc.numerics.held import followed
from torchddc.numerics.tensors import (
    FLOAT,
    Shape,
    as_tensor,
    broadcast_batches,
    flatten_batch,
    member_index,
)
from torchddc.transitions.kernel import Kernel
from torchddc.transitions.staged import StagedKernel


class Primitives(NamedTuple):
    """A logit model at given parameters, in units of the shock scale.

    ``utility`` [A, N, B] is minus infinity for an unavailable choice and NaN for a member whose
    parameters are not valid. ``discount`` and ``scale`` are [B] or [1].
    """

    utility: Tensor
    discount: Tensor
    kernel: Kernel
    scale: Tensor


class Members(NamedTuple):
    """A flattened batch of the given ``shape``, whose last axis is the type if there are types.

    ``theta`` [B, K0] holds the declared parameters. ``kernel`` is None if it depends on them.
    """

    shape: Shape
    theta: Tensor
    kernel: Kernel | None


@dataclass(frozen=True, eq=False)
class Specification:
    """What solvers and estimators read. N is the number of cells, K0 of declared parameters."""

    declared: tuple[str, ...]
    names: tuple[str, ...]
    defaults: Tensor
    lower: Tensor
    upper: Tensor
    choices: tuple[str, ...]
    space: StateSpace
    available: Tensor | None
    start: Tensor | Callable[[], Tensor]
    payoffs: Payoffs
    dynamics: Dynamics
    chains: Chains | None
    discount: Any
    terminal: Callable[[Tensor], Tensor] | None
    shocks: Logit | Normal
    types: TypeMap | None

    @property
    def device(self) -> torch.device:
        """Where the model's tensors are."""
        return self.space.device

    @property
    def initial(self) -> Tensor:
        """The probabilities [S_0] of the first period's cells."""
        return self.start if isinstance(self.start, Tensor) else self.start()

    @property
    def unit_scale(self) -> bool:
        """Whether the shocks are logit, with a scale that is the constant 1."""
        shocks = self.shocks
        return isinstance(shocks, Logit) and not followed(shocks.scale) and shocks.scale == 1

    @property
    def bilinear(self) -> bool:
        """Whether parameters enter through ``payoffs.features`` and the discount alone."""
        return (
            self.payoffs.features is not None
            and not self.dynamics.parametric
            and self.unit_scale
            and self.terminal is None
        )

    @property
    def linear(self) -> bool:
        """Whether the parameters enter through ``payoffs.features`` alone."""
        return self.bilinear and not isinstance(self.discount, str)

    def vector(self, theta: Any, what: str = "theta") -> Tensor:
        """Checked parameters [..., K], from an array or from values by name over the defaults."""
        if isinstance(theta, Mapping):
            for name in theta:
                check_name("parameter", name, self.names)
            given = [
                theta.get(name, value)
                for name, value in zip(self.names, self.defaults, strict=True)
            ]
            parts = [as_tensor(value, what, self.device) for value in given]
            broadcast_batches(
                **{name: part.shape for name, part in zip(self.names, parts, strict=True)}
            )
            return torch.stack(torch.broadcast_tensors(*parts), -1) if parts else self.defaults
        if hasattr(theta, "params"):
            raise OptionError(
                f"{what} takes parameters, not a fit. Pass fit.model and fit.params: fit.model "
                "holds the first stage's transitions."
            )
        vector = as_tensor(theta, what, self.device)
        if vector.ndim == 0 or vector.shape[-1] != len(self.names):
            raise OptionError(
                f"{what} must have the shape [..., K] with K = {len(self.names)} "
                f"({', '.join(self.names)}); received {list(vector.shape)}."
            )
        return vector

    def members(self, theta: Any, **others: Sequence[int]) -> Members:
        """Flatten the batch of ``theta``, the transitions and ``others``, which include types."""
        theta, own = self.vector(theta), self.dynamics.batch
        if self.types is not None:
            theta, own = self.types.spread(theta), (*own, 1)
        shape = broadcast_batches(theta=theta.shape[:-1], transitions=own, **others)
        kernel = self.dynamics.kernel()
        if kernel is not None and kernel.members > 1 and own != shape:
            kernel = kernel.select(member_index(own, shape, self.device))
        return Members(shape, flatten_batch(theta, 1, shape), kernel)

    def own(self, theta: Tensor) -> Tensor:
        """Each type's own parameters [B types, K0], from ``theta`` [B, K]."""
        return theta if self.types is None else self.types.spread(theta).flatten(0, 1)

    def first_mass(self, theta: Tensor, initial: Tensor | None = None) -> Tensor:
        """The share [S_0, B types] of agents of each type in each first state, for ``theta`` [B,
        K].
        """
        mass = (self.initial if initial is None else initial).unsqueeze(1).expand(-1, len(theta))
        if self.types is None:
            return mass
        shares = self.types.log_shares(
            theta, self.types.design(self.space.variables(self.space.span(0)))
        )
        return (mass.unsqueeze(2) * shares.exp().transpose(0, 1)).flatten(1)

    def scalar(self, value: Any, theta: Tensor) -> Tensor:
        """A constant [1], or the named parameter [B] of ``theta`` [B, K0]."""
        if isinstance(value, str):
            return theta[:, self.declared.index(value)]
        if isinstance(value, Tensor):
            return value.to(self.device, FLOAT).reshape(1)
        return torch.full((1,), value, dtype=FLOAT, device=self.device)

    def valid_discount(self, discount: Tensor) -> Tensor:
        """Which discount factors the horizon allows."""
        return (discount >= 0) & (discount < (1 if self.space.horizon is None else torch.inf))

    def primitives(self, theta: Tensor, kernel: Kernel | None) -> Primitives:
        """The logit model at ``theta`` [B, K0], with ``kernel`` unless that is None."""
        assert isinstance(self.shocks, Logit)
        utility = self.payoffs.utility(theta)
        discount, scale = self.scalar(self.discount, theta), self.scalar(self.shocks.scale, theta)
        varies = isinstance(self.discount, str) or followed(self.discount)
        checks = [self.valid_discount(discount)] if varies else []
        if kernel is None:
            kernel, valid = self.dynamics.at(theta)
            checks.append(valid)
        if self.terminal is not None:
            assert isinstance(kernel, StagedKernel)
            last = discount * kernel.stages[-1].expect(self.terminal(theta))
            utility = utility + torch.nn.functional.pad(last, (0, 0, kernel.offsets[-2], 0))
        if not self.unit_scale:
            utility = utility / scale
            checks.append(scale > 0)
        if self.available is not None:
            utility = torch.where(self.available.unsqueeze(-1), utility, -torch.inf)
        for valid in checks:
            utility = torch.where(valid, utility, torch.nan)
        return Primitives(utility, discount, kernel, scale)
