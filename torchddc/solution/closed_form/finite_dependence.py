"""Choice values from one period's choice probabilities, by Arcidiacono and Miller (2011).

For any choice r, V = u_r + psi_r + beta F_r V, where psi_r = V - v_r depends on the choice
probabilities alone; for logit shocks it is gamma - log P_r. If r ends the problem or renews the
state, then beta F_a beta F_r is the same for every choice a. The last term of V then moves all of
today's choice values alike, and u_r + psi_r can stand in for V.
"""

import functools
from typing import Any

import torch
from torch import Tensor

from torchddc.model.compiled.specification import Specification
from torchddc.model.shocks.closed_form import Distribution
from torchddc.numerics import derivatives
from torchddc.solution.closed_form.analytic import Linearisation
from torchddc.solution.closed_form.implicit import offered
from torchddc.solution.closed_form.primitives import Primitives, is_linear, primitives_at


def surplus(shocks: Distribution, ccp: Tensor, choice: int) -> Tensor:
    """psi [N, B] less the shocks' mean, by inverting ``ccp`` [A, N, B].

    The probabilities maximise sum P v + e(P), with e the expected shock, and the maximum is V.
    """
    again = torch.is_grad_enabled() and any(t.requires_grad for t in (ccp, *shocks.parameters))
    with torch.enable_grad():
        point = ccp.expand(-1, -1, max(t.shape[-1] for t in (ccp, *shocks.parameters))).clone()
        point = point if point.requires_grad else point.requires_grad_()
        expected = shocks.expected_shock(point)
        slope = derivatives.gradient(expected, point, again=again)
        found = expected + slope[choice] - (point * slope).sum(0)
    return found if again else found.detach()


def stand_in_value(model: Primitives, ccp: Tensor, choice: int) -> Tensor:
    """u + psi [N, B] of ``choice``, and 0 where it is not available.

    After the end it is 0 for every choice, since the first has minus the shocks' mean.
    """
    utility = model.utility[choice]
    barred = utility == -torch.inf
    value = (
        utility.masked_fill(barred, 0.0) + model.shocks.mean + surplus(model.shocks, ccp, choice)
    )
    return value.masked_fill(barred, 0.0)


def leaves_no_trace(spec: Specification, model: Primitives, choice: int) -> Tensor:
    """In which cells [N] today's choice has no effect once ``choice`` is taken next period."""
    cell = torch.arange(spec.space.cells, dtype=model.utility.dtype, device=spec.device)
    probe = spec.among_alive(2 + cell.square().sin().unsqueeze(1))
    allowed = offered(spec, None, 1).expand(len(spec.choices), spec.space.cells, 1)
    zero, barred = probe.new_zeros(()), spec.among_alive((~allowed[choice]).to(probe))
    later = model.add_future(zero, model.add_future(zero, probe)[choice])
    spread = later.where(allowed, -torch.inf).amax(0) - later.where(allowed, torch.inf).amin(0)
    stuck = model.add_future(zero, barred).where(allowed, 0.0).amax(0)
    return ((spread < 1e-10) & (stuck < 1e-14)).all(1) | (allowed.sum(0)[:, 0] == 1)


class OnePeriodAhead(Linearisation):
    """A model around ``theta``, in which ``stand_in_value`` takes the place of the values."""

    def __init__(self, choice: int, *arguments: Any, **options: Any) -> None:
        self._choice = choice
        super().__init__(*arguments, **options)

    def _value_of_policy(self) -> Tensor:
        with torch.set_grad_enabled(not self._bilinear):
            self._live_value = stand_in_value(self.live, self.policy, self._choice)
        return self._live_value.detach()

    @functools.cached_property
    def slope(self) -> Tensor:
        if self._bilinear and self.spec.payoffs.features is not None:
            return self.spec.payoffs.features[self._choice].unsqueeze(-1)
        with torch.enable_grad():
            return derivatives.jacobian(self._live_value, self.theta)

    def curvature(self, counts: Tensor) -> tuple[Tensor | None, Tensor | None]:
        if is_linear(self.spec):
            return super().curvature(counts)
        with torch.enable_grad():
            point = self.theta.detach().requires_grad_()
            mover = None if self.spec.dynamics.parametric else self.model.mover
            logs = log_ccp_ahead(primitives_at(self.spec, point, mover), self.policy, self._choice)
            return None, derivatives.hessian((counts * logs).sum((0, 1)), point)


def log_ccp_ahead(model: Primitives, ccp: Tensor, choice: int) -> Tensor:
    """The log choice probabilities [A, N, B] that ``stand_in_value`` gives; 0 where unavailable."""
    return model.shocks.finite_log_ccp(model.choice_values(stand_in_value(model, ccp, choice)))
