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

from torchddc.estimation.likelihood.closed_form.programme import Programme, Pull
from torchddc.estimation.likelihood.closed_form.tables import Tables
from torchddc.model.compiled.specification import Specification
from torchddc.model.shocks.closed_form import Distribution, along
from torchddc.numerics import derivatives
from torchddc.solution.closed_form.implicit import offered
from torchddc.solution.closed_form.primitives import Primitives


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


class OnePeriodAhead(Programme):
    """Programmes in which ``stand_in_value`` of one ``choice`` takes the place of the values."""

    def __init__(self, choice: int, tables: Tables, **options: Any) -> None:
        self._choice = choice
        super().__init__(tables, **options)

    def _value_of_policy(self) -> Tensor:
        return stand_in_value(self.model, self.policy, self._choice)

    def _surplus_after(self, step: Tensor) -> Tensor:
        """psi [N, B] after a ``step`` [B, K] in the shocks' parameters, where it counts."""
        pairs = zip(self.shocks.parameters, self.tables.shock_slopes, strict=True)
        shocks = self.shocks.with_parameters([along(*pair, step) for pair in pairs])
        is_barred = self.model.utility[self._choice] == -torch.inf
        return surplus(shocks, self.policy, self._choice).masked_fill(is_barred, 0.0)

    @functools.cached_property
    def slope(self) -> Tensor:
        slope = self.tables.utility_slopes[self._choice]
        if not self.tables.shock_slopes:
            return slope
        with torch.enable_grad():
            step = self.no_step()
            return slope + derivatives.jacobian(self._surplus_after(step), step)

    def pull(self, on_future: Tensor) -> Pull:
        """The values have no future of their own, so nothing is solved."""
        return Pull(self.model.push_back(on_future), on_future)

    @property
    def flow_policy(self) -> Tensor:
        choices = torch.arange(len(self.policy), device=self.policy.device)
        return (choices == self._choice).to(self.policy.dtype).view(-1, 1, 1)

    def emax_curvature(self, pull: Pull) -> Tensor | float:
        if not self.tables.shock_slopes:
            return 0.0
        with torch.enable_grad():
            step = self.no_step()
            return derivatives.hessian((pull.value * self._surplus_after(step)).sum(0), step)


def log_ccp_ahead(model: Primitives, ccp: Tensor, choice: int) -> Tensor:
    """The log choice probabilities [A, N, B] that ``stand_in_value`` gives; 0 where unavailable."""
    return model.shocks.finite_log_ccp(model.choice_values(stand_in_value(model, ccp, choice)))
