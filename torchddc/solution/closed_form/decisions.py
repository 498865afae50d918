"""``Linearisation`` where agents do not decide by the Bellman equation's own choice values: under
present bias, and at real-valued states between the points of a grid.

Their log probabilities are some g(theta, W), where W = T(theta, W). With M = I - dT/dW, the values'
derivative is dW = M^-1 dT/dtheta. Autograd does the rest along the line W + dW step. The Hessian of
sum n g is that of sum n g + sum l T along this line, where l = M^-T d(sum n g)/dW.
"""

import functools

import torch
from torch import Tensor

from torchddc.model.compiled.points import Points
from torchddc.model.compiled.specification import Specification
from torchddc.numerics import derivatives
from torchddc.solution.closed_form.analytic import TOLERANCE, Linearisation
from torchddc.solution.closed_form.implicit import decision_values, offered
from torchddc.transitions.mover import Mover


def linearised(
    spec: Specification,
    theta: Tensor,
    mover: Mover | None,
    points: Points | None,
    guess: Tensor | None = None,
) -> Linearisation:
    """The solved model around ``theta`` [B, K0], in every cell or else at ``points``."""
    if points is None and spec.present_bias is None:
        return Linearisation(spec, theta, mover, guess=guess)
    return _Decisions(spec, theta, mover, points, guess)


class _Decisions(Linearisation):
    def __init__(
        self,
        spec: Specification,
        theta: Tensor,
        mover: Mover | None,
        points: Points | None,
        guess: Tensor | None,
    ) -> None:
        super().__init__(spec, theta, mover, guess=guess)
        self.points, model = points, self.model
        if model.sophisticated and model.bias is not None:
            # A better future also changes what the biased self does, which is not optimal.
            values, bias = model.decision_values(self.value), model.bias
            ccp = self.shocks.ccp(values)
            moved = self.shocks.surprise(values, ccp, ccp * model.continuation(self.value))
            self.policy = ccp + bias * (1 - bias) * moved
        with torch.enable_grad():
            direct = derivatives.jacobian(self.live.bellman(self.value), self.theta)
        self.slope = self.solve(direct)
        with torch.enable_grad():
            self._line = self.value + (self.slope * (self.theta - self.theta.detach()).T).sum(1)
            self._values = decision_values(spec, self.live, self.theta, self._line, points)
            self.direct = self.choice_slope = derivatives.jacobian(self._values, self.theta)
        self.choice_values = self._values.detach()
        self.ccp = self.shocks.ccp(self.choice_values)

    @functools.cached_property
    def log_ccp(self) -> Tensor:
        logs = self.shocks.log_ccp(self.choice_values)
        return torch.where(offered(self.spec, self.points, len(self.theta)), logs, 0.0)

    def curvature(self, counts: Tensor) -> tuple[Tensor | None, Tensor | None]:
        with torch.enable_grad():
            total = (counts * self.live.shocks.finite_log_ccp(self._values)).sum((0, 1))
            pushed = derivatives.gradient(total, self._line)
        adjoint = self.system.solve(pushed.unsqueeze(1), True, TOLERANCE).squeeze(1)
        with torch.enable_grad():
            total = total + (adjoint * self.live.bellman(self._line)).sum(0)
            return None, derivatives.hessian(total, self.theta)
