"""Profile likelihoods, as one batch of fits."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchddc.analysis.fitted import held_names
from torchddc.analysis.restrictions import design_effect, require_likelihood
from torchddc.data.panel import Panel
from torchddc.errors import OptionError, check_name
from torchddc.estimation.accuracy import accurate_fit
from torchddc.estimation.base import Estimator
from torchddc.estimation.estimate import estimate
from torchddc.estimation.job import Job
from torchddc.estimation.options import Fixed, Run
from torchddc.estimation.results.fit import Fit, critical_value
from torchddc.model.derived import before_first_stage, with_discount_parameter
from torchddc.model.model import Model, spec_of
from torchddc.numerics.entry import public
from torchddc.numerics.tensors import as_tensor


@dataclass(frozen=True, eq=False)
class Profile:
    """The likelihood, maximised over the other parameters.

    Attributes:
        parameter: The name of the parameter that was held.
        values: Its values [V], rising.
        fit: The fits [V, ...].
        maximum: The highest log-likelihood found, with the parameter held or free, [...].
    """

    parameter: str
    values: Tensor
    fit: Fit
    maximum: Tensor
    _design_effect: Tensor

    @property
    def log_likelihood(self) -> Tensor:
        """The profile [V, ...]."""
        return self.fit.log_likelihood

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The ends [...] of the values that a likelihood-ratio test does not reject.

        They are interpolated between the grid's values; NaN where the grid ends first.
        """
        require_likelihood(self.fit, "A profile interval")
        height, cut = self.log_likelihood.movedim(0, -1), critical_value(level)
        root, last = (
            (2 * (self.maximum.unsqueeze(-1) - height) / self._design_effect.unsqueeze(-1))
            .clamp(min=0)
            .sqrt(),
            len(self.values) - 1,
        )
        inside, ends = (root <= cut).to(torch.int8), []
        for inner, step in ((inside.argmax(-1), -1), (last - inside.flip(-1).argmax(-1), 1)):
            outer = (inner + step).clamp(0, last)
            near, far = (root.gather(-1, i.unsqueeze(-1)).squeeze(-1) for i in (inner, outer))
            end = torch.lerp(self.values[inner], self.values[outer], (cut - near) / (far - near))
            ends.append(end.masked_fill((outer == inner) | (inside.sum(-1) == 0), torch.nan))
        return ends[0], ends[1]

    def __repr__(self) -> str:
        failed = int((~self.fit.converged).sum())
        return f"Profile({self.parameter!r} at {len(self.values)} values, {failed} fits failed)"


@public
def profile(
    model: Model,
    panel: Panel,
    estimator: Estimator | None = None,
    *,
    parameter: str,
    values: Any,
    start: Any = None,
    fixed: Fixed = None,
) -> Profile:
    """Estimate with ``parameter`` held at each of ``values`` [V].

    ``"discount"`` profiles the discount factor, also where the model has it as a number. The other
    arguments are those of ``estimate``.

    Examples:
        >>> model = ddc.models.bus_engine(states=20, replacement_cost=4, maintenance_cost=200)
        >>> panel = ddc.simulate(model, model.defaults, agents=100, periods=20)
        >>> values = torch.linspace(3, 5, 11)
        >>> profile = ddc.analysis.profile(model, panel, parameter="RC", values=values)
        >>> [round(float(end), 2) for end in profile.interval()]
        [3.55, 4.39]
    """
    names, grid = spec_of(model).parameters.names, as_tensor(values, "values", model.device)
    if grid.ndim != 1 or len(grid) < 2:
        raise OptionError("values must be a list of two or more numbers.")
    check_name("parameter", parameter, dict.fromkeys([*names, "discount"]))
    if parameter not in names:
        if start is not None and not isinstance(start, Mapping):
            given = as_tensor(start, "start", model.device)
            if given.shape[-1:] == (len(names),):  # a start without the discount factor
                start = dict(zip(names, given.unbind(-1), strict=True))
        staged = getattr(estimator, "transitions", None) is not None
        model = with_discount_parameter(before_first_stage(model, staged))
        parameter = str(model.discount)
    free = estimate(model, panel, estimator, start=start, fixed=fixed)
    point = torch.where(free.converged.unsqueeze(-1) | free.fixed, free.last_params, model.defaults)
    grid = grid.sort().values
    held = {name: point[..., model.names.index(name)] for name in held_names(free)}
    held[parameter] = grid.view(-1, *[1] * len(free.batch_shape))
    run = Run(point, held, equilibrium=free.equilibrium)
    fit = accurate_fit(Job.of(model, panel, estimator, run).on_rule(free._rule))
    if fit._rule != free._rule:  # heights can be compared only on the same nodes, draws and grids
        again = Job.of(model, panel, estimator, Run(point, held_names(free)))
        free = again.on_rule(fit._rule).fit()
    heights = torch.cat([fit.log_likelihood, free.log_likelihood.unsqueeze(0)])
    effect = design_effect(free, [parameter])
    return Profile(parameter, grid, fit, heights.nan_to_num(nan=-torch.inf).amax(0), effect)
