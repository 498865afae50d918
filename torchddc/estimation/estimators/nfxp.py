"""Maximum likelihood, solving the model at every trial value (Rust 1987)."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.errors import ModelError, check_name
from torchddc.estimation.likelihood.closed_form.counts import (
    ChoiceLikelihood,
    FullLikelihood,
    counted,
)
from torchddc.estimation.likelihood.closed_form.revival import revive
from torchddc.estimation.likelihood.function import LIKELIHOODS, log_ccp, type_terms
from torchddc.estimation.likelihood.mixture import MixtureLikelihood, in_stable_order
from torchddc.estimation.likelihood.moves import Moves
from torchddc.estimation.likelihood.simulated.correlations import CorrelationTransform
from torchddc.estimation.likelihood.simulated.objective import SimulatedLikelihood
from torchddc.estimation.problem import Estimator, Maximum, Problem, Reweighting
from torchddc.model.compiled.specification import Specification
from torchddc.model.shocks.normal import Logit
from torchddc.numerics.entry import public
from torchddc.numerics.optimizer import Objective

# Finitely many draws leave small kinks, so the gradient cannot be driven to zero. This is a
# distance of 0.03 standard errors.
SIMULATED_TOLERANCE = 1e-3


def reweigh_likelihood(theta: Tensor, full: bool = False) -> Reweighting:
    """How the maximum likelihood estimate ``theta`` depends on the records' weights."""

    def reweigh(problem: Problem, maximiser: Callable[..., Tensor]) -> Tensor:
        spec, records = problem.spec, problem.records

        def criterion(point: Tensor) -> Tensor:
            if spec.types is not None:
                terms = type_terms(spec, point, problem.kernel_by_type, records)
                return (records.agent_weight * terms.logsumexp(2)).sum(1)
            model = spec.primitives(point, problem.kernel)
            total = counted(problem.counts, log_ccp(spec, model))
            if not full:
                return total
            moves = Moves(spec, records)
            counts = moves.counts(records)
            return total + (counts * moves.log_probability(model.kernel, counts)).sum(0)

        return maximiser(criterion, theta)

    return reweigh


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

    def _check(self, spec: Specification, records: EncodedPanel) -> None:
        curved = self._options.method in ("newton", "scoring")
        if not isinstance(spec.shocks, Logit) and (self.transitions is not None or curved):
            raise ModelError(
                "With normal shocks NFXP takes the transitions as known, and has no Hessian to "
                "steer by. Put first_stage.transitions(model, panel) into the model, as its "
                "transitions or Markov matrices, and use the optimizer 'auto', 'lbfgs' or 'bhhh'."
            )
        if self.likelihood != "full":
            return
        if not spec.dynamics.parametric or self.transitions is not None or spec.types is not None:
            raise ModelError(
                "The full likelihood needs transitions that are a function of p, no first stage "
                "and no latent types. Otherwise use likelihood='choices'."
            )
        Moves(spec, records).check(spec, records)

    def _run(self, problem: Problem, start: Tensor) -> Maximum:
        spec, options, full = problem.spec, self._options, self.likelihood == "full"
        objective: Objective
        transform = None
        if not isinstance(spec.shocks, Logit):
            transform = CorrelationTransform(spec, problem.box)
            problem, start = (
                dataclasses.replace(problem, box=transform.box),
                transform.coordinates(start),
            )
            objective = SimulatedLikelihood(problem, transform)
            method = "lbfgs" if options.method == "auto" else options.method
            options = dataclasses.replace(
                options, method=method, tolerance=options.tolerance or SIMULATED_TOLERANCE
            )
        elif spec.types is not None:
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
        search.theta = in_stable_order(spec, search.theta, problem.box)
        return Maximum(
            search,
            objective,
            reweigh_likelihood(search.theta, full),
            options.tolerance,
            transform=transform,
        )
