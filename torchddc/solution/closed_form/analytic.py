"""Log choice probabilities with their exact first and second derivatives in the parameters.

Write D for a derivative of u + beta F W with the values W held fixed, and M = I - beta F_P. Then

    dW = M^-1 sum_a P D,      dv = D + beta F dW,      score = dv - sum_a P(theta) dv.

P is the model's own policy for the likelihood, and a given one for the pseudo-likelihood. The
Hessian of sum n log P(theta) needs one more solve, with the transpose: for e = n - P(theta) sum_a n
and l = M^-T beta F' e, it is

    sum (l - sum_a n) P(theta) score score'  +  sum (e + l P) D2,

without the l in the first sum if P is given. D2, the second derivative of u + beta F (W + dW step),
is zero when utility is linear. One factorisation serves all of these.
"""

import functools

import torch
from torch import Tensor

from torchddc.model.compiled.specification import Primitives, Specification
from torchddc.numerics import derivatives
from torchddc.solution.closed_form.fixed_point import EULER, Solver, common_level, solve_values
from torchddc.solution.closed_form.implicit import expected_flow
from torchddc.transitions.kernel import Kernel, System
from torchddc.transitions.staged import StagedKernel

SOLVER = Solver()
TOLERANCE = 1e-11


def _detached(model: Primitives) -> Primitives:
    kernel = model.kernel
    if any(tensor.requires_grad for tensor in kernel.tensors):
        kernel = kernel.with_tensors([tensor.detach() for tensor in kernel.tensors])
    return Primitives(model.utility.detach(), model.discount.detach(), kernel, model.scale.detach())


class Linearisation:
    """A logit model around ``theta`` [B, K0].

    Args:
        spec: The model.
        theta: The parameters.
        kernel: The transitions, or None if they depend on ``theta``.
        policy: Choice probabilities [A, N, B] whose value replaces the model's own.
        guess: Where the solver starts, [N, B].
        value: Values [N, B] to use as they are, without solving.
        system: A stand-in for M^-1.

    Attributes:
        log_ccp: [A, N, B], with 0 for an unavailable choice.
        ccp: [A, N, B].
        value: Relative values [N, B].
        solved: Whether each member was solved.
    """

    def __init__(
        self,
        spec: Specification,
        theta: Tensor,
        kernel: Kernel | None,
        *,
        policy: Tensor | None = None,
        guess: Tensor | None = None,
        value: Tensor | None = None,
        system: System | None = None,
    ) -> None:
        self.spec, self.optimal = spec, policy is None
        self.theta = theta if spec.bilinear else theta.detach().requires_grad_()
        with torch.set_grad_enabled(not spec.bilinear):
            self.live = spec.primitives(self.theta, kernel)
        self.model = model = self.live if spec.bilinear else _detached(self.live)
        if system is not None:
            self.system = system
        if policy is None and value is None:
            found = solve_values(model.utility, model.discount, model.kernel, SOLVER, guess)
            self.value, self.choice_values, self.ccp = found[:3]
            self.policy, self.solved = self.ccp, found.converged
            return
        if policy is not None:
            self.policy = policy
            value = self.solve(expected_flow(model.utility, policy).unsqueeze(1)).squeeze(1)
        assert value is not None
        self.value, self.solved = value, value.sum(0).isfinite()
        self.choice_values = torch.addcmul(
            model.utility, model.discount, model.kernel.expect(value)
        )
        self.ccp = self.choice_values.softmax(0)
        self.policy = self.ccp if policy is None else policy

    @functools.cached_property
    def residual(self) -> Tensor:
        """The Bellman equation's error [N, B], less the constant that relative values leave."""
        error = self.choice_values.amax(0) - self.ccp.amax(0).log() + EULER - self.value
        return error if isinstance(self.model.kernel, StagedKernel) else error - error.mean(0)

    @functools.cached_property
    def system(self) -> System:
        """M, factorised."""
        return self.model.kernel.system(self.model.discount * self.policy)

    def solve(self, right: Tensor) -> Tensor:
        """M^-1 ``right``, up to a constant that no choice depends on."""
        solved = self.system.solve(right, tolerance=TOLERANCE)
        staged = isinstance(self.model.kernel, StagedKernel)
        return solved if staged else solved - common_level(solved)

    @functools.cached_property
    def log_ccp(self) -> Tensor:
        return log_probabilities(self.choice_values, self.spec.available)

    @functools.cached_property
    def direct(self) -> Tensor:
        """D, as [A, N, K, B] or [A, N, K, 1]."""
        if not self.spec.bilinear:
            with torch.enable_grad():
                return derivatives.jacobian(self._given(self.value), self.theta)
        assert self.spec.payoffs.features is not None
        direct = self.spec.payoffs.features.unsqueeze(-1)
        if not self.spec.linear:
            direct = direct.repeat(1, 1, 1, len(self.theta))
            direct[:, :, self.spec.declared.index(self.spec.discount)] += self.model.kernel.expect(
                self.value
            )
        return direct

    def _given(self, value: Tensor) -> Tensor:
        """u + beta F ``value`` as a function of theta, leaving out what cannot depend on it."""
        utility, discount, kernel, _ = self.live
        if discount.requires_grad or kernel is not self.model.kernel:
            return utility + discount * kernel.expect(value)
        return utility

    @functools.cached_property
    def slope(self) -> Tensor:
        """dW, as [N, K, B]."""
        return self.solve(mean_over_choices(self.policy, self.direct))

    @functools.cached_property
    def choice_slope(self) -> Tensor:
        """dv, as [A, N, K, B]."""
        return torch.addcmul(self.direct, self.model.discount, self.model.kernel.expect(self.slope))

    @functools.cached_property
    def score(self) -> Tensor:
        """The derivatives of ``log_ccp``, as [A, N, K, B]."""
        return self.choice_slope - mean_over_choices(self.ccp, self.choice_slope)

    def curvature(self, counts: Tensor) -> tuple[Tensor, Tensor | None]:
        """The Hessian of sum ``counts`` log P, as weights [A, N, B] on score score' and a rest."""
        visits = counts.sum(0)
        if self.spec.linear and not self.optimal:
            return -visits * self.ccp, None
        surprise = torch.addcmul(counts, visits, self.ccp, value=-1)
        pushed = self.model.kernel.push(surprise) * self.model.discount
        adjoint = self.system.solve(pushed.unsqueeze(1), True, TOLERANCE).squeeze(1)
        weights = (adjoint - visits if self.optimal else -visits) * self.ccp
        if self.spec.linear:
            return weights, None
        weight = torch.addcmul(surprise, adjoint, self.policy)
        if self.spec.bilinear:  # D2 is F dW, in the discount factor's row and column
            rest = self.theta.new_zeros(*self.theta.shape, self.theta.shape[1])
            row = (self.model.kernel.push(weight).unsqueeze(1) * self.slope).sum(0).T
            rest[:, self.spec.declared.index(self.spec.discount)] = row
            return weights, rest + rest.mT
        with torch.enable_grad():
            step = (self.theta - self.theta.detach()).T
            moved = self._given(self.value + (self.slope * step).sum(1))
            total = (weight * torch.where(weight == 0, 0.0, moved)).sum((0, 1))
            return weights, derivatives.hessian(total, self.theta)


class Shifted(Linearisation):
    """Given choice values that are linear in the parameters, with their slope."""

    def __init__(self, spec: Specification, choice_values: Tensor, choice_slope: Tensor) -> None:
        self.spec, self.optimal, self.choice_slope = spec, False, choice_slope
        self.choice_values, self.ccp = choice_values, choice_values.softmax(0)
        self.solved = torch.ones_like(choice_values[0, 0], dtype=torch.bool)


def mean_over_choices(ccp: Tensor, columns: Tensor) -> Tensor:
    """sum_a ``ccp`` [A, N, B] times ``columns`` [A, N, K, B]."""
    weights = ccp.unsqueeze(2)
    total = weights[0] * columns[0]
    for choice in range(1, len(ccp)):
        total.addcmul_(weights[choice], columns[choice])
    return total


def log_probabilities(choice_values: Tensor, available: Tensor | None) -> Tensor:
    """The log-softmax over choices, with 0 in place of an unavailable choice's minus infinity."""
    logs = choice_values.log_softmax(0)
    return logs if available is None else torch.where(available.unsqueeze(-1), logs, 0.0)
