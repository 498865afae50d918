"""The method of simulated moments (McFadden 1989; Pakes and Pollard 1989)."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

import pandas as pd
import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.errors import DataWarning, ModelError, OptionError, check_count, check_name, warn
from torchddc.estimation.base import BuiltIn
from torchddc.estimation.maximum import Inverter, Maximum
from torchddc.estimation.moments.criterion import ExactCriterion, least_squares, weighted, whitener
from torchddc.estimation.moments.design import Design
from torchddc.estimation.moments.exact import can_be_exact
from torchddc.estimation.moments.families import Family, Means, Shares, Transitions
from torchddc.estimation.moments.groups import Groups, check_family, groups_for, groups_in
from torchddc.estimation.moments.matching import Moments, OwnMoments, ReadyMade
from torchddc.estimation.moments.search import SimulatedSearch
from torchddc.estimation.moments.selection import review_selection
from torchddc.estimation.problem import Problem
from torchddc.estimation.results.criteria import MOMENT_CRITERION
from torchddc.model.compiled.specification import Specification
from torchddc.model.refinement import Approximation
from torchddc.numerics.entry import public
from torchddc.numerics.optimizer import Evaluation, Search
from torchddc.numerics.status import Status


@public
@dataclass(frozen=True, eq=False)
class SimulatedMoments(BuiltIn):
    """Make the model's moments close to the data's. ``analysis.moment_fit`` gives the J test.

    The model's agents start in the panel's first states, with its covariates, and are observed in
    its periods. Ready-made moments are exact expectations where the shocks have a closed form and
    the states are discrete. Otherwise agents are simulated with fixed draws.

    Attributes:
        moments: A list of objects from ``torchddc.moments``, by default the choices' shares by
            period and their transitions. Or a function from a ``Panel`` to moments [..., L]; if the
            panel has a ``weight``, records where that is 0 are absent.
        weights: ``"diagonal"``, the inverse of each moment's variance; or ``"optimal"``, which adds
            a second step with the inverse of their covariance. That needs far more agents than
            moments.
        simulations: How many agents to simulate for each in the data, by default 10. Giving it asks
            for simulation even where the moments could be exact.
        seed: The seed of the simulation.
        targets: Aggregate data, for ``estimate(model, None, ...)``. For ready-made moments, a data
            frame with the columns of ``moment_fit``'s table up to ``observed``; otherwise [L].
        covariance: The targets' variances [L], or their covariance matrix.
        periods: With targets, the periods to follow agents for. By default the horizon.
        agents: With targets, the agents in each simulation.

    Examples:
        >>> model = ddc.models.bus_engine(states=20, replacement_cost=4, maintenance_cost=200)
        >>> panel = ddc.simulate(model, model.defaults, agents=100, periods=20)
        >>> estimator = ddc.SimulatedMoments([ddc.moments.Shares("state")])
        >>> ddc.estimate(model, panel, estimator).params.numpy().round(1)
        array([  4. , 189.6])
    """

    moments: Sequence[Family] | Family | Callable[..., Any] = field(
        default=(Shares("period"), Transitions())
    )
    _: KW_ONLY
    weights: str = "diagonal"
    simulations: int | None = None
    seed: int = 0
    targets: Any = None
    covariance: Any = None
    periods: int | None = None
    agents: int = 1000

    _criterion: ClassVar[str] = MOMENT_CRITERION

    def __post_init__(self) -> None:
        super().__post_init__()
        check_name("weights", self.weights, ("diagonal", "optimal"))
        for name in ("simulations", "periods", "agents"):
            check_count(name, 1 if getattr(self, name) is None else getattr(self, name))
        check_count("seed", self.seed, 0)
        if not callable(self.moments) and not (
            self._families and all(isinstance(f, Family) for f in self._families)
        ):
            raise OptionError(
                "moments must be a function of a panel, or objects from torchddc.moments."
            )
        if (self.targets is None) != (self.covariance is None):
            raise OptionError("targets and their covariance go together. Give both.")
        if self.targets is None and (self.periods, self.agents) != (None, SimulatedMoments.agents):
            warn(
                "periods and agents are used only with targets: a panel sets its own. For more "
                "simulated agents, raise simulations."
            )
        if self.transitions is not None:
            raise OptionError(
                "SimulatedMoments has no first stage. Put first_stage.transitions(model, panel) "
                "into the model, or give the transitions parameters and add moments of the states. "
                "In the command, give transitions=null."
            )

    @property
    def _families(self) -> list[Any]:
        return list(self.moments) if isinstance(self.moments, list | tuple) else [self.moments]

    @property
    def _simulations(self) -> int:
        return self.simulations or 10

    @property
    def _aggregate(self) -> bool:
        return self.targets is not None

    def _periods(self, spec: Specification) -> int:
        periods = self.periods or spec.space.horizon
        if periods is None or periods > (spec.space.horizon or periods):
            raise OptionError(
                "With targets, periods must say how long agents are followed, within the horizon."
            )
        return periods

    def _default_covariance(self, spec: Specification) -> str:
        return "cluster"

    def _check(self, spec: Specification, records: EncodedPanel) -> None:
        if records.partial is not None or spec.dynamics.batch:
            raise ModelError(
                "SimulatedMoments starts agents in their recorded states, under one set of "
                "transitions. With unobserved states or a batch of transitions, use NFXP."
            )
        for family in [] if callable(self.moments) else self._families:
            check_family(spec, family, None if self._aggregate else records.outcomes)

    def _review_records(self, spec: Specification, records: EncodedPanel) -> list[str]:
        if self._aggregate:
            return []
        design = Design(spec, records.select(records.agent[:1]))
        remarks = review_selection(spec, design, self._families)
        for remark in remarks:
            warn(remark, DataWarning)
        if design.conditional:
            remarks.append(
                "Agents end, and the panel has gaps or agents who leave. So the model's moments "
                "are among those who remain in each period, and say nothing of how many do. If "
                "that leaves a parameter unidentified, add Shares by period or by state."
            )
        if any(isinstance(family, Means) and family.name == "ended" for family in self._families):
            remarks += records.ending_remarks
        return remarks

    def _member_bytes(self, spec: Specification, records: EncodedPanel) -> float:
        found = self._moments(spec, records.select(records.agent[:1]))
        size = found.observed.shape[1]
        own = (
            found.expectations.member_bytes()
            if isinstance(found, ReadyMade) and found.expectations
            else 0.0
        )
        return own + 8.0 * size * (10 * records.agents + 5 * size)

    def _is_exact(self, spec: Specification) -> bool:
        """Whether the model's moments are expectations, and not those of simulated agents."""
        return (
            not callable(self.moments)
            and self.simulations is None
            and can_be_exact(spec, self._families)
        )

    def _relies_on(self, approximation: Approximation, spec: Specification) -> bool:
        return approximation.in_solution if self._is_exact(spec) else approximation.in_simulation

    def _moments(self, spec: Specification, records: EncodedPanel) -> Moments:
        design = None if self._aggregate else Design(spec, records)
        exact = self._is_exact(spec)
        if design is not None and not exact and bool((design.copies > 1).any()):
            raise OptionError(
                "Simulated agents cannot stand for frequency weights. Repeat the agents' records "
                "instead."
            )
        if callable(self.moments):
            return OwnMoments(spec, design, self, self.moments)
        if design is not None:
            groups = [groups_in(spec, family, design) for family in self._families]
            return ReadyMade(spec, design, self, groups, None, exact)
        return ReadyMade(spec, None, self, *self._targeted(spec), exact)

    def _targeted(self, spec: Specification) -> tuple[list[Groups], Tensor]:
        """The groups that the targets name, and each target's place among their moments."""
        targets, labels = self.targets, [family._label for family in self._families]
        if (
            not isinstance(targets, pd.DataFrame)
            or "observed" not in targets
            or len(set(labels)) < len(labels)
        ):
            raise OptionError(
                "targets must be a data frame with the column observed, for moments of different "
                "kinds."
            )
        kinds = targets["moment"] if "moment" in targets else pd.Series(labels[0], targets.index)
        if set(kinds) != set(labels):
            raise OptionError(
                f"The column moment of targets must hold {', '.join(map(repr, labels))}."
            )
        groups: list[Groups] = []
        rows, offset = torch.zeros(len(targets), dtype=torch.long, device=spec.device), 0
        for family in self._families:
            own = (kinds == family._label).to_numpy()
            found, place = groups_for(spec, family, targets[own])
            rows[torch.tensor(own, device=spec.device)] = offset + place
            groups, offset = [*groups, found], offset + found.count * found.entries
        return groups, rows

    def _searched(
        self, moments: Moments, problem: Problem, root: Tensor, start: Tensor
    ) -> tuple[Search, Tensor, Tensor]:
        """The search under the weights' ``root``, and the gap [B, L] and slope [B, L, K] at its
        end.
        """
        if moments.exact:
            criterion = ExactCriterion(moments, problem, root)
            search = problem.maximise(criterion, start, self._options)
            return search, *criterion.linearise(search.theta, problem.everyone)[:2]

        def one_member(member: int) -> tuple[Search, Tensor, Tensor]:
            search = SimulatedSearch(
                functools.partial(moments.simulate, sample=member),
                moments.observed[member % len(moments.observed)],
                root[member : member + 1],
                problem.box,
                start[member],
            )
            if not problem.searches:
                return search.stay()
            guided = functools.partial(moments.guided(member).simulate, sample=member)
            return search.run(self._options, guided)

        searches, gaps, slopes = zip(*map(one_member, range(len(start))), strict=True)
        parts = (
            torch.cat([getattr(own, name) for own in searches])
            for name in ("theta", "status", "iterations")
        )
        return Search(*parts), torch.cat(gaps), torch.cat(slopes)

    def _run(self, problem: Problem, start: Tensor) -> Maximum:
        moments = self._moments(problem.spec, problem.records)
        root = diagonal_root(moments).expand(len(start), -1)
        if int((root > 0).sum(1).max()) < int(problem.box.free.sum()):
            raise OptionError(
                "There are fewer moments than free parameters. Add moments, or fix some."
            )
        search, gap, slope = self._searched(moments, problem, root, start)

        def covariance(theta: Tensor) -> Tensor:
            known = torch.where(
                (search.status == Status.NOT_FINITE).unsqueeze(1),
                problem.spec.parameters.defaults,
                theta,
            )
            return moments.covariance(known, problem.mover, problem.everyone)

        if self.weights == "optimal":
            root, first = whitener(covariance(search.theta), root > 0, moments.agents), search
            search, gap, slope = self._searched(moments, problem, root, first.theta)
            search.iterations += first.iterations
            if not self._aggregate and 10 * gap.shape[1] > problem.data.agents:
                problem.remarks.append(
                    f"Optimal weights for {gap.shape[1]} moments of {problem.data.agents:,} agents "
                    "are noisy, which biases the estimates and shrinks their errors. Use diagonal "
                    "ones."
                )
        slope = weighted(root, slope)
        final = least_squares(weighted(root, gap.unsqueeze(2)), slope)
        pull = weighted(root if root.ndim == 2 else root.mT, slope)
        final.outer = pull.mT @ covariance(search.theta).nan_to_num() @ pull
        return _MomentMaximum(search, lambda *_: final, None, None)


def diagonal_root(moments: Moments) -> Tensor:
    """One over each moment's standard error [P, L]; 0 for one that a sample lacks."""
    return torch.where(
        ~moments.observed.isnan() & (moments.variances > 0), moments.variances.rsqrt(), 0.0
    )


class _MomentMaximum(Maximum):
    """Its ``outer`` product is the covariance of the criterion's gradient."""

    def own_covariance(self, final: Evaluation, invert: Inverter) -> Tensor | None:
        assert final.information is not None and final.outer is not None
        bread = invert(final.information)
        return bread @ final.outer @ bread
