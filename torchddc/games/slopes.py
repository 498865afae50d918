"""The derivatives of a game's primitives in its free parameters."""

import torch
from torch import Tensor

from torchddc.games.layout import largest
from torchddc.games.rules import Rules
from torchddc.games.stage import Stage, added, ahead
from torchddc.numerics import derivatives
from torchddc.numerics.steps import Box


class Stages:
    """The stage at any parameters, and its slopes.

    Most utilities are linear. Unless that is not to be ``presumed``, it is tested at a few points,
    and the function is then called no more. ``confirmation.py`` tests it at the estimates.
    """

    def __init__(self, rules: Rules, box: Box, presumed: bool = True) -> None:
        self.rules = rules
        self.free = box.free
        self._features = None
        point, names = rules.parameters.defaults.unsqueeze(0), rules.parameters.names
        named = [isinstance(rules.spec.discount, str) and n == rules.spec.discount for n in names]
        self._patience = (torch.tensor(named).to(point) * box.free).view(1, -1, 1, 1, 1, 1)
        self._patient = bool(self._patience.any())
        self._base, self._point, self._chain = rules.payoffs(point), point, rules.chain
        if presumed:
            self._features = self._jacobian(point)
            wobble = torch.arange(1, len(names) + 1).to(point).sin() * (1 + point.abs())
            probes = point + torch.cat([0.1 * wobble, wobble, -3 * wobble])
            if not self._holds_at(probes.clamp(box.lower, box.upper)):
                self._features = None
        self._free_features = None if self._features is None else self._only_free(self._features)

    @property
    def linear(self) -> bool:
        """Whether a policy's choice values are linear in the free parameters."""
        return self._features is not None and not self._patient

    @property
    def presumes_linearity(self) -> bool:
        """Whether payoffs come from a linear form, and not from calls of utility."""
        return self._features is not None

    def _jacobian(self, theta: Tensor) -> Tensor:
        with torch.enable_grad():
            point = theta.clone().requires_grad_()
            found = derivatives.jacobian(self.rules.payoffs(point).movedim(0, -1), point)
        return found.detach().movedim((-1, -2), (0, 1)).contiguous()

    def _only_free(self, slopes: Tensor) -> Tensor:
        return torch.where(self.free.view(-1, 1, 1, 1, 1), slopes, 0.0)

    def _payoffs(self, theta: Tensor) -> Tensor:
        if self._features is None:
            return self.rules.payoffs(theta)
        change = (theta - self._point) @ self._features[0].flatten(1)
        return self._base + change.view(-1, *self._base.shape[1:])

    def _holds_at(self, theta: Tensor) -> bool:
        """Whether the linear form gives the game's own payoffs at ``theta`` [B, K]."""
        linear = self._payoffs(theta)
        gap = largest(linear - self.rules.payoffs(theta))
        return bool((gap <= 1e-12 * (1 + largest(linear))).all())

    def payoff_slopes(self, theta: Tensor) -> Tensor:
        """The payoffs' derivatives [B or 1, K, N, rows, A, O] in the free parameters."""
        if self._free_features is not None:
            return self._free_features
        return self._only_free(self._jacobian(theta))

    def stage(self, theta: Tensor) -> Stage:
        """The primitives at ``theta`` [B, K]."""
        rules = self.rules
        future = rules.discount(theta).view(-1, 1, 1) * self._chain
        return Stage(rules.layout, rules.choosing, self._payoffs(theta), future)

    def slopes(self, theta: Tensor, values: Tensor, ccp: Tensor | None = None) -> Tensor:
        """The derivatives [B or 1, K, N, rows, A, O] of the stage's ``total``, with the future held
        as the choice ``values`` give it: to players who follow ``ccp``, or else choose best.
        """
        found = self.payoff_slopes(theta)
        if not self._patient:
            return found
        value = self.rules.choosing.value(values, ccp).unsqueeze(1)
        return added(found, self._patience * ahead(self.rules.layout, self._chain[None], value))
