"""The nested pseudo-likelihood estimator of Aguirregabiria and Mira (2002)."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.errors import OptionError, check_count, check_name
from torchddc.estimation.estimators.ccp import FromCCPs
from torchddc.estimation.estimators.parts import (
    Parts,
    PerProblem,
    bytes_of_parts,
    likelihood_maximum,
    parts_of,
    require_room_for_parts,
)
from torchddc.estimation.likelihood.closed_form.engine import require_no_types, require_seen_cells
from torchddc.estimation.likelihood.closed_form.fastest import choice_likelihood
from torchddc.estimation.likelihood.closed_form.maximum import ExactMaximum
from torchddc.estimation.likelihood.engines import likelihood_of
from torchddc.estimation.maximum import Maximum
from torchddc.estimation.problem import Problem
from torchddc.estimation.results.criteria import LIKELIHOOD
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.entry import public
from torchddc.numerics.optimizer import Search
from torchddc.numerics.status import RUNNING, Status

SETTLED = 1e-10
# With a discount factor near 1, rounding alone moves the probabilities by more than SETTLED. A
# change below this that has stopped shrinking is taken for rounding.
ROUNDING = 1e-7


def check_tolerance(tolerance: float) -> None:
    """Refuse a tolerance for the change between steps that is no positive number."""
    if not isinstance(tolerance, Real) or not 0 < tolerance < 1:
        raise OptionError(f"tolerance must lie between 0 and 1, as in 1e-8, not {tolerance!r}.")


@public
@dataclass(frozen=True, eq=False, kw_only=True)
class NPL(FromCCPs):
    """Repeat the Hotz-Miller step and P <- Phi(theta, P). At convergence this is NFXP's estimate.

    Without ``steps`` it also takes outcomes with an equation, which each step fits together with
    the choices, and covariates, where each row has probabilities of its own.

    In a ``Game`` it is not NFXP's estimate. There NPL may never settle, or settle at a wrong point,
    unless the equilibrium is stable: see ``fit.stability`` and the fit's remarks, and prefer
    ``EPL``.

    Attributes:
        ccp: The first stage, as for ``CCP``.
        steps: K, the number of steps. By default, until the probabilities stop changing.
        max_steps: The most steps on the way to convergence.
        tolerance: In a game, the largest change in a probability or a parameter that counts as
            convergence. By default 1e-9.
        damping: In a game, the weight, from 0 to below 1, that each update keeps on the old log
            probabilities.
        spectral: In a game, whether to update by spectral steps (Aguirregabiria and Marcoux 2021),
            which also find unstable fixed points, wrong ones among them.

    Examples:
        >>> model = ddc.models.bus_engine(states=20, replacement_cost=4, maintenance_cost=200)
        >>> panel = ddc.simulate(model, model.defaults, agents=100, periods=20)
        >>> fit = ddc.estimate(model, panel, ddc.NPL(steps=2))
        >>> fit.params.numpy().round(2)
        array([  3.95, 183.72])
    """

    steps: int | None = None
    max_steps: int = 200
    tolerance: float | None = None
    damping: float = 0.0
    spectral: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("max_steps", self.max_steps)
        if self.steps is not None:
            check_count("steps", self.steps)
        if self.tolerance is not None:
            check_tolerance(self.tolerance)
        check_name("spectral", self.spectral, (False, True))
        if not isinstance(self.damping, Real) or not 0 <= self.damping < 1:
            raise OptionError(f"damping must be from 0 to below 1, not {self.damping!r}.")
        if bool(self.damping) + self.spectral + (self.steps is not None) > 1:
            raise OptionError("Give at most one of steps, damping and spectral.")

    def _describe(self) -> tuple[str, str]:
        if self.steps is not None:
            return f"NPL({self.steps})", self._criterion
        return "spectral " * self.spectral + "damped " * bool(self.damping) + "NPL", LIKELIHOOD

    def _check(self, spec: Specification, records: EncodedPanel) -> None:
        if self.tolerance or self.damping or self.spectral:
            raise OptionError(
                "NPL's tolerance, damping and spectral are for games. With one agent its steps "
                "converge without them."
            )
        if self.steps is None:
            require_seen_cells(spec, records, "NPL")
            require_no_types(spec, "NPL")
            require_room_for_parts(spec, records, "NPL")
        else:
            super()._check(spec, records)

    def _member_bytes(self, spec: Specification, records: EncodedPanel) -> float:
        return bytes_of_parts(spec, records)

    def _run(self, problem: Problem, start: Tensor) -> Maximum:
        policy, tolerance = self._first_policy(problem), self._options.tolerance
        if self.steps is None:
            objective = likelihood_of(problem.spec).objective(problem)
            return likelihood_maximum(
                problem, self._converge(problem, start, policy), objective, tolerance
            )
        path, status = [start], torch.zeros_like(problem.sample)
        for step in range(1, self.steps + 1):
            pseudo = choice_likelihood(problem, policy)
            search = problem.maximise(pseudo, path[-1], self._options)
            status = torch.where(status == Status.CONVERGED, search.status, status)
            path.append(search.theta)
            if step < self.steps:
                policy = pseudo.response(search.theta)
        search = Search(path[-1], status, torch.full_like(status, self.steps))
        return ExactMaximum(search, pseudo, self._reweighting(path[1:]), tolerance)

    def _converge(self, problem: Problem, start: Tensor, policy: Tensor) -> Search:
        """Take steps from the first ``policy`` [A, N, B], until it stops changing."""
        parts = PerProblem(parts_of)
        carried = [parts(problem).for_every_unit(policy), torch.ones_like(start[:, 0])]
        advance = functools.partial(self._round, parts)
        return problem.in_rounds(advance, start, carried, self.max_steps)[0]

    def _round(
        self,
        parts_for: PerProblem[Parts],
        problem: Problem,
        theta: Tensor,
        carried: Sequence[Tensor],
    ) -> tuple[Tensor, Sequence[Tensor], Tensor]:
        """One step. It carries the probabilities, and their largest change in the last step."""
        policy, before = carried
        parts = parts_for(problem)
        objectives = list(map(choice_likelihood, parts.problems, parts.split(policy)))
        search = problem.maximise(parts.objective(objectives), theta, self._options)
        ends = zip(objectives, parts.parameters(search.theta), strict=True)
        response = parts.updated(policy, [objective.response(end) for objective, end in ends])
        change = (response - policy).abs().flatten(0, -2).amax(0)
        moving = change > torch.where(change < before, SETTLED, ROUNDING)
        moving &= (search.status == Status.CONVERGED) | (search.status == Status.STALLED)
        return search.theta, [response, change], search.status.masked_fill(moving, RUNNING)
