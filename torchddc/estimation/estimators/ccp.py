"""The two-step estimator of Hotz and Miller (1993), in its pseudo-likelihood form."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.errors import DataError, OptionError
from torchddc.estimation.base import BuiltIn
from torchddc.estimation.first_stage.choices import smoother
from torchddc.estimation.first_stage.gaps import completed, without_penalised_choices
from torchddc.estimation.likelihood.closed_form.choices import counted
from torchddc.estimation.likelihood.closed_form.engine import require_counts
from torchddc.estimation.likelihood.closed_form.fastest import choice_likelihood
from torchddc.estimation.likelihood.closed_form.maximum import ExactMaximum
from torchddc.estimation.maximum import Maximiser, Maximum, Reweighting
from torchddc.estimation.problem import Problem
from torchddc.estimation.results.covariance import CHOICE_PROBABILITIES, REDONE, ROBUST, FirstStages
from torchddc.estimation.results.criteria import PSEUDO_LIKELIHOOD
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.entry import public
from torchddc.solution.closed_form.implicit import log_ccp
from torchddc.solution.closed_form.primitives import primitives_at
from torchddc.solution.layout import by_choice, checked_ccp, internalise


@dataclass(frozen=True, eq=False, kw_only=True)
class FromCCPs(BuiltIn):
    """An estimator that starts from estimated choice probabilities."""

    ccp: Any = "auto"

    _criterion: ClassVar[str] = PSEUDO_LIKELIHOOD

    def __post_init__(self) -> None:
        super().__post_init__()
        smoother(self.ccp)

    def _check(self, spec: Specification, records: EncodedPanel) -> None:
        name = self._describe()[0]
        require_counts(spec, records, name)
        horizon = spec.space.horizon
        if horizon is None or smoother(self.ccp) is None:
            return
        visits = records.counts.sum(0).split(spec.space.sizes)
        seen = torch.stack([period.sum(0) > 0 for period in visits])
        alive = spec.among_alive(torch.ones_like(records.counts[0, :, :1])).split(spec.space.sizes)
        needed = torch.stack([period.sum(0) > 0 for period in alive])
        unseen = (~seen & needed & (seen.cumsum(0) > 0)).nonzero()
        if len(unseen):
            raise DataError(
                f"The panel has no record of period {int(unseen[0, 0])}, and {name} needs choice "
                f"probabilities up to the last period, {horizon - 1}. Use NFXP or NPL(), which get "
                "them from the model; FiniteDependence; or pass your own as ccp=[T, S, A]."
            )

    @property
    def _two_step(self) -> bool:
        return smoother(self.ccp) is not None and self._describe()[1] == PSEUDO_LIKELIHOOD

    def _first_stages(self) -> FirstStages:
        found = super()._first_stages()
        if self._describe()[1] == PSEUDO_LIKELIHOOD:
            found[CHOICE_PROBABILITIES] = () if smoother(self.ccp) is None else ROBUST
        return found

    def _first_policy(self, problem: Problem) -> Tensor:
        """The first-stage choice probabilities [A, N, B]."""
        spec, stage = problem.spec, smoother(self.ccp)
        if stage is not None:
            allowed = without_penalised_choices(spec, problem.start[0], problem.box.free)
            policy = stage._estimate(problem.model, allowed, problem.counts)
            if problem.counts.requires_grad and not policy.requires_grad:
                problem.first_stages[CHOICE_PROBABILITIES] = REDONE
            return self._completed(problem, policy) if self._two_step else policy
        table, batch = by_choice(spec, self.ccp, "ccp")
        if batch:
            raise OptionError(
                "ccp takes one table of probabilities for all samples, without batch axes."
            )
        policy = checked_ccp(spec, internalise(spec, table.detach(), ()))
        return policy.expand(-1, -1, len(problem.sample))

    def _completed(self, problem: Problem, policy: Tensor) -> Tensor:
        """``policy``, with something better in the states that the records never show."""
        return completed(problem, policy, self._options)

    def _reweighting(self, path: Sequence[Tensor]) -> Reweighting:
        """How the last of the successive estimates in ``path`` depends on the records' weights."""

        def reweigh(problem: Problem, maximiser: Maximiser) -> Tensor:
            spec, policy = problem.spec, self._first_policy(problem)

            def logs(point: Tensor) -> Tensor:
                return log_ccp(spec, primitives_at(spec, point, problem.mover), policy)

            for step, point in enumerate(path, 1):
                theta = maximiser(lambda at: counted(problem.counts, logs(at)), point)
                if step < len(path):
                    policy = logs(theta).exp()
                    policy = (
                        policy if spec.available is None else policy * spec.available.unsqueeze(-1)
                    )
            return theta

        return reweigh


@public
@dataclass(frozen=True, eq=False, kw_only=True)
class CCP(FromCCPs):
    """Hotz-Miller: maximise sum log Phi(theta, P), with P estimated from the data.

    With a finite horizon the panel must reach the last period.

    It is biased where the first stage is poor, as when many states have few records.

    Attributes:
        ccp: The first stage: ``"auto"``, ``"frequencies"``, ``"logit"``, ``"kernel"``, an object
            from ``torchddc.first_stage``, your own ``Smoother``, or your own probabilities
            [(T,) S, A]. In a game, ``"logit"`` is one logit for all players, and your own
            probabilities are [..., players, S, A].

    Examples:
        >>> model = ddc.models.bus_engine(states=20, replacement_cost=4, maintenance_cost=200)
        >>> panel = ddc.simulate(model, model.defaults, agents=100, periods=20)
        >>> fit = ddc.estimate(model, panel, ddc.CCP(ccp="logit"))
        >>> fit.params.numpy().round(2)
        array([  3.94, 182.29])
    """

    def _run(self, problem: Problem, start: Tensor) -> Maximum:
        objective = choice_likelihood(problem, self._first_policy(problem))
        search = problem.maximise(objective, start, self._options)
        return ExactMaximum(
            search, objective, self._reweighting([search.theta]), self._options.tolerance
        )
