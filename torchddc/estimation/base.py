"""The base of every estimator, the user's own and the built-in ones."""

from dataclasses import dataclass, field
from typing import ClassVar

from torch import Tensor

from torchddc.data.panel import Panel
from torchddc.data.records import EncodedPanel
from torchddc.errors import OptionError, check_name
from torchddc.estimation.criterion import maximise_criterion
from torchddc.estimation.first_stage.transitions import TRANSITION_STAGES
from torchddc.estimation.likelihood.engines import likelihood_of
from torchddc.estimation.maximum import Maximum
from torchddc.estimation.problem import Problem
from torchddc.estimation.results.covariance import (
    KINDS,
    OWN_STAGE,
    ROBUST,
    TRANSITIONS,
    FirstStages,
)
from torchddc.estimation.results.criteria import LIKELIHOOD, OWN_CRITERION
from torchddc.model.compiled.specification import Specification
from torchddc.model.model import Model
from torchddc.model.refinement import Approximation
from torchddc.numerics.entry import public
from torchddc.numerics.optimizer import METHODS, Optimizer
from torchddc.solution.closed_form.primitives import require_closed_form


class Estimator:
    """The base of your own estimator: write ``criterion``, and ``estimate`` maximises its sum.

    Batches of starts and samples, bounds, weights, statuses, covariances, the bootstrap, profiles
    and ``monte_carlo`` then work as for the built-in estimators. The shocks need a closed form.

    ``testing.check_estimator`` finds the usual mistakes in one.

    Attributes:
        transitions: ``None`` takes the model's transitions as known. ``"frequencies"`` or
            ``"increments"`` first estimates them from each sample, and ``"parameters"`` the
            parameters that they depend on.
        optimizer: An ``Optimizer``, or the name of its method.
        is_likelihood: Set it to True in your class if the criterion is a log-likelihood. The
            default covariance is then the Hessian's, not the sandwich, and tables show AIC and BIC.

    Examples:
        >>> class LeastSquares(ddc.Estimator):
        ...     def criterion(self, model, theta, panel):
        ...         chance = panel.at_records(ddc.solve(model, theta).ccp)
        ...         return -panel.sum_by_agent((1 - chance) ** 2)
        >>> model = ddc.models.bus_engine(states=20, replacement_cost=4, maintenance_cost=200)
        >>> panel = ddc.simulate(model, model.defaults, agents=100, periods=20)
        >>> ddc.estimate(model, panel, LeastSquares()).params.numpy().round(1)
        array([  3.9, 180.8])
    """

    transitions: str | None = None
    optimizer: Optimizer | str = "auto"
    is_likelihood: ClassVar[bool] = False

    _checkpoints: ClassVar[bool] = False  # whether its search can be kept in a file
    _only_maximises: ClassVar[bool] = False  # whether it does nothing but maximise the likelihood

    @public
    def __init__(
        self, *, transitions: str | None = None, optimizer: Optimizer | str = "auto"
    ) -> None:
        # An option that is left alone keeps any value that a subclass gave it.
        if transitions is not None:
            self.transitions = transitions
        if optimizer != "auto":
            self.optimizer = optimizer
        self._check_options()

    def criterion(self, model: Model, theta: Tensor, panel: Panel, *first: Tensor) -> Tensor:
        """Each agent's term [..., agents] at ``theta`` [..., K], by differentiable torch
        operations.

        ``model`` has any first stage's transitions. ``panel`` has the model's own state and choice
        numbers, and no weights but zeros for absent records: the terms are weighted afterwards. The
        batch axes of all three broadcast. A term may depend on no other agent's records, except
        through the result of ``first_stage``, which comes as a fourth argument.
        """
        raise OptionError(
            f"{type(self).__name__} has no criterion. Write criterion(self, model, theta, panel) "
            "in a subclass of Estimator; for the likelihood itself, call log_likelihood."
        )

    def first_stage(self, model: Model, panel: Panel) -> Tensor | None:
        """What ``criterion`` needs from the whole sample, such as ``first_stage.ccp``; or None.

        ``panel`` has one batch axis and always a ``weight``; the result has that axis first.
        The bootstrap redoes it, and the sandwiches differentiate it in ``panel.weight``.
        """
        return None

    def _check_options(self) -> None:
        check_name("transitions first stage", self.transitions, TRANSITION_STAGES)
        if not isinstance(self.optimizer, Optimizer | str):
            raise OptionError(f"optimizer must be an Optimizer or one of {', '.join(METHODS)}.")

    @property
    def _options(self) -> Optimizer:
        return (
            Optimizer(method=self.optimizer) if isinstance(self.optimizer, str) else self.optimizer
        )

    def _describe(self) -> tuple[str, str]:
        """The estimator's name, and that of what it maximises."""
        return type(self).__name__, LIKELIHOOD if self.is_likelihood else OWN_CRITERION

    def _criterion_for(self, spec: Specification) -> str:
        """The name of what it maximises for this model."""
        return self._describe()[1]

    @property
    def _two_step(self) -> bool:
        """Whether the estimate depends on a first stage other than the transitions'."""
        return type(self).first_stage is not Estimator.first_stage

    def _first_stages(self) -> FirstStages:
        """What the estimate takes as given, and the kinds of covariance that count its error."""
        found: FirstStages = {}
        if self.transitions is not None:
            found[TRANSITIONS] = tuple(KINDS) if self.transitions == "parameters" else ROBUST
        if type(self).first_stage is not Estimator.first_stage:
            found[OWN_STAGE] = ROBUST
        return found

    @property
    def _aggregate(self) -> bool:
        """Whether it holds data of its own, and takes no panel."""
        return False

    def _default_covariance(self, spec: Specification) -> str:
        """The cheapest covariance whose intervals cover."""
        if self._two_step or self._describe()[1] == OWN_CRITERION:
            return "sandwich"
        return likelihood_of(spec).default_covariance

    def _check(self, spec: Specification, records: EncodedPanel) -> None:
        """Refuse a model or data that this estimator cannot fit."""
        self._check_options()
        remedy = "Its search takes second derivatives, which a simulated model lacks. Use NFXP."
        require_closed_form(spec, type(self).__name__, remedy)

    def _relies_on(self, approximation: Approximation, spec: Specification) -> bool:
        """Whether its criterion depends on this approximation of the model."""
        return True

    def _review_records(self, spec: Specification, records: EncodedPanel) -> list[str]:
        """Remarks on patterns in the records that this estimator does not allow for."""
        return []

    def _member_bytes(self, spec: Specification, records: EncodedPanel) -> float:
        """Working memory for each member, beyond what the likelihood's derivatives need."""
        by_record = 8.0 * len(records.agent) * (12 + 2 * len(spec.parameters.names))
        return spec.population.latent.count * by_record + likelihood_of(spec, records).member_bytes(
            records, None, True
        )

    def _run(self, problem: Problem, start: Tensor) -> Maximum:
        """Estimate from ``start`` [B, K]."""
        return maximise_criterion(self, problem, self._options)


@dataclass(frozen=True, eq=False, kw_only=True)
class BuiltIn(Estimator):
    """An estimator with a search of its own, and analytic derivatives in place of a criterion."""

    transitions: str | None = None
    optimizer: Optimizer | str = field(default_factory=Optimizer)

    _criterion: ClassVar[str] = LIKELIHOOD

    def __post_init__(self) -> None:
        if type(self).criterion is not Estimator.criterion:
            raise OptionError(
                f"{type(self).__name__} extends a built-in estimator, whose search would ignore "
                "its criterion. Extend Estimator instead."
            )
        self._check_options()
        object.__setattr__(self, "optimizer", self._options)

    def _describe(self) -> tuple[str, str]:
        return type(self).__name__, self._criterion

    def _member_bytes(self, spec: Specification, records: EncodedPanel) -> float:
        return 0.0
