"""Maximum likelihood, solving the model at every trial value (Rust 1987)."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torchddc.data.records import Records
from torchddc.errors import ModelError, check_name
from torchddc.estimation.chart import Chart
from torchddc.estimation.likelihood import LIKELIHOODS, log_ccp, type_terms
from torchddc.estimation.mixture import MixtureLikelihood, in_stable_order
from torchddc.estimation.moves import Moves
from torchddc.estimation.objective import ChoiceLikelihood, FullLikelihood, counted
from torchddc.estimation.problem import Estimator, Outcome, Problem, Retrace
from torchddc.estimation.revival import revive
from torchddc.estimation.simulated_objective import SimulatedLikelihood
from torchddc.model.form import Form
from torchddc.model.shocks import Logit
from torchddc.numerics.entry import public
from torchddc.numerics.optimizer import Objective

# Finitely many draws leave small kinks, so the gradient cannot be driven to zero. This is a
# distance of 0.03 standard errors.
SIMULATED_TOLERANCE = 1e-3


def retrace_likelihood(theta: Tensor, full: bool = False) -> Retrace:
    """How the maximum likelihood estimate ``theta`` depends on the records' weights."""

    def retrace(problem: Problem, maximiser: Callable[..., Tensor]) -> Tensor:
        form, records = problem.form, problem.records

        def criterion(point: Tensor) -> Tensor:
            if form.types is not None:
                terms = type_terms(form, point, problem.kernel_by_type, records)
                return (records.agent_weight * terms.logsumexp(2)).sum(1)
            model = form.primitives(point, problem.kernel)
            total = counted(problem.counts, log_ccp(form, model))
            if not full:
                return total
            moves = Moves(form, records)
            counts = moves.counts(records)
            return total + (counts * moves.log_probability(model.kernel, counts)).sum(0)

        return maximiser(criterion, theta)

    return retrace


@public
@dataclass(frozen=True, eq=False, kw_only=True)
class NFXP(Estimator):
    """Full-solution maximum likelihood: the nested fixed point algorithm.

    It serves every model. With normal shocks the likelihood is simulated, and with latent types it
    is the mixture.

    Attributes:
        likelihood: ``"choices"``, or ``"full"`` to add the moves between states, which estimates
            the parameters of the transitions together with the others.
    """

    likelihood: str = "choices"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_name("likelihood", self.likelihood, LIKELIHOODS)

    def _describe(self) -> tuple[str, str]:
        return "NFXP", "full log-likelihood" if self.likelihood == "full" else "log-likelihood"

    def _check(self, form: Form, records: Records) -> None:
        curved = self._options.method in ("newton", "scoring")
        if not isinstance(form.shocks, Logit) and (self.transitions is not None or curved):
            raise ModelError(
                "With normal shocks NFXP takes the transitions as known, and has no Hessian to "
                "steer by. Put first_stage.transitions(model, panel) into the model, as its "
                "transitions or Markov matrices, and use the optimizer 'auto', 'lbfgs' or 'bhhh'."
            )
        if self.likelihood != "full":
            return
        if not form.dynamics.parametric or self.transitions is not None or form.types is not None:
            raise ModelError(
                "The full likelihood needs transitions that are a function of p, no first stage "
                "and no latent types. Otherwise use likelihood='choices'."
            )
        Moves(form, records).check(form, records)

    def _run(self, problem: Problem, start: Tensor) -> Outcome:
        form, options, full = problem.form, self._options, self.likelihood == "full"
        objective: Objective
        chart = None
        if not isinstance(form.shocks, Logit):
            chart = Chart(form, problem.box)
            problem, start = dataclasses.replace(problem, box=chart.box), chart.coordinates(start)
            objective = SimulatedLikelihood(problem, chart)
            method = "lbfgs" if options.method == "auto" else options.method
            options = dataclasses.replace(
                options, method=method, tolerance=options.tolerance or SIMULATED_TOLERANCE
            )
        elif form.types is not None:
            objective = MixtureLikelihood(problem)
        else:
            objective = FullLikelihood(problem) if full else ChoiceLikelihood(problem)
        search = problem.maximise(objective, start, options)
        if isinstance(objective, MixtureLikelihood):
            search = revive(
                objective,
                search,
                lambda some, point: some.maximise(MixtureLikelihood(some), point, options),
                options.tolerance,
            )
        search.theta = in_stable_order(form, search.theta, problem.box)
        return Outcome(
            search,
            objective,
            retrace_likelihood(search.theta, full),
            options.tolerance,
            chart=chart,
        )
