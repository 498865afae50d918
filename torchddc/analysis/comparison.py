"""The two scenarios of a counterfactual, and their comparison."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchddc.analysis.band import Band, band_of_draws, review_bounds, warn_of_lost_draws
from torchddc.analysis.fitted import Fitted, Scenario
from torchddc.analysis.frozen import Listings
from torchddc.analysis.new_parameters import changed_parameters, review_parameters
from torchddc.analysis.origins import (
    Origin,
    first_probabilities,
    have_same_people,
    have_same_start,
    with_states_of,
)
from torchddc.analysis.outcomes import UNSOLVED, Counterfactual, as_outcomes, basis_of, outcomes_of
from torchddc.analysis.people import changed_covariates, groups_of
from torchddc.analysis.period_tables import PeriodTable, Table, difference, less
from torchddc.errors import ModelError, OptionError, check_name, warn
from torchddc.model.compiled.specification import Specification
from torchddc.model.model import Model, spec_of


@dataclass(frozen=True, kw_only=True)
class Question:
    """The arguments of ``counterfactual``, and whether its draws are ``even``, not independent."""

    parameters: Any
    changes: Any
    covariates: Any
    by: Any
    means: Any
    initial: Any
    periods: int | None
    level: float
    even: bool


@dataclass(frozen=True)
class Comparison:
    """Two scenarios at the same draws.

    Attributes:
        untreated: The changed scenario, before its people get their new ``covariates`` [people].
        groups: The numbers of the people in each group that has a comparison of its own.
        given: The names of the parameters to which the question gives a value.
        shown: Both models before any refinement, in whose states results are given.
        listings: The moves that were listed for the kernel, which scenarios and groups share.
    """

    question: Question
    baseline: Scenario
    untreated: Scenario
    covariates: Mapping[str, Tensor] | None
    groups: Mapping[Any, Tensor]
    given: frozenset[str]
    shown: tuple[Specification, Specification]
    listings: Listings = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def changed(self) -> Scenario:
        """The changed scenario."""
        if self.covariates is None:
            return self.untreated
        return self.untreated._replace(spec=self.untreated.spec.with_covariates(self.covariates))

    def among(self, who: Tensor) -> "Comparison":
        """The comparison for some of the people."""
        covariates = self.covariates and {
            name: column.to(who.device)[who] for name, column in self.covariates.items()
        }
        return dataclasses.replace(
            self,
            baseline=self.baseline.among(who),
            untreated=self.untreated.among(who),
            covariates=covariates,
            groups={},
            shown=(self.shown[0].among(who), self.shown[1].among(who)),
        )

    def on(self, models: Sequence[Model], with_draws: bool) -> "Comparison":
        """The comparison with both ``models`` on other rules, and perhaps at the estimate alone."""
        changed = _with_first_states(self.question, spec_of(models[0]), models[1])
        return dataclasses.replace(
            self,
            baseline=self.baseline.on(models[0], with_draws),
            untreated=self.untreated.on(changed, with_draws),
        )

    def _origins(self) -> tuple[Origin, Origin]:
        """Where the agents of the baseline come from, and those of the changed scenario."""
        initial = self.question.initial
        spec = self.baseline.spec
        changed = self.untreated.spec
        untreated = None if self.covariates is None else changed
        if initial is None or isinstance(initial, str):
            is_settled = _starts_settled(self.question, spec, changed)
            return (
                Origin(settles=isinstance(initial, str)),
                Origin(untreated=untreated, settled=self.baseline if is_settled else None),
            )
        return (
            Origin(first_probabilities(initial, self.shown[0], spec)),
            Origin(first_probabilities(initial, self.shown[0], changed), untreated=untreated),
        )

    def review(self) -> list[str]:
        """Remarks on all that differs between the scenarios, perhaps without being meant to."""
        changes = self.question.changes
        spec = self.baseline.spec
        changed = self.untreated.spec
        point = self.baseline.theta[0]
        remarks = review_parameters(spec, changed, point, self.given, changes)
        if changes is None:
            return remarks
        if not have_same_people(spec, changed):
            remarks.append("The changed model has other people: its covariates differ.")
            warn(f"{remarks[-1]} To change those of the same people, use covariates=.")
        if self.question.initial is None and not have_same_start(spec, changed):
            remarks.append("The changed model has a start of its own, which is part of the effect.")
            if not (isinstance(changes, Mapping) and "initial" in changes):
                warn(f"{remarks[-1]} If that is not meant, give both one start with initial=.")
        return remarks

    def result(self, by_state: bool) -> Counterfactual:
        """The outcomes with their bands, for everyone and within each group."""
        question = self.question
        spec = self.baseline.spec
        changed = self.changed.spec
        options = (question.periods, by_state, question.means)
        origins = self._origins()
        before, states_before = outcomes_of(
            self.baseline, origins[0], *options, self.shown[0], self.listings
        )
        after, states_after = outcomes_of(
            self.changed, origins[1], *options, self.shown[1], self.listings
        )
        scenario_axes = after["welfare"].ndim - 1
        gaps = _differences(before, after, scenario_axes)
        if by_state and _have_same_states(*self.shown) and _have_same_rows(spec, changed):
            gaps |= _differences(states_before, states_after, scenario_axes)

        points = self.baseline.theta
        is_lost = (before["welfare"] + after["welfare"].reshape(len(points), -1).sum(1)).isnan()
        if bool(is_lost[0]):
            raise ModelError(
                "The model cannot be solved in one of the scenarios. Check the new parameters' "
                "values."
            )
        warn_of_lost_draws(is_lost[1:], UNSOLVED)
        welfare = [before["welfare"], after["welfare"], less(after["welfare"], before["welfare"])]
        remarks = review_bounds(spec.parameters, points, welfare, question.level, question.even)

        is_kept = ~is_lost[1:]

        def band(table: Table) -> Band:
            if isinstance(table, PeriodTable):
                return table.band(is_kept, question.level, question.even)
            estimate = table[0].clone()  # a view would keep all draws in memory
            return band_of_draws(estimate, table[1:][is_kept], question.level, question.even)

        outcomes = []
        for tables, model in (
            (before | states_before, spec),
            (after | states_after, changed),
            (gaps, spec),
        ):
            bands = {name: band(table) for name, table in tables.items()}
            outcomes.append(as_outcomes(bands, spec.choices, finite=bool(model.space.horizon)))
        groups = {label: self.among(who).result(by_state) for label, who in self.groups.items()}
        return Counterfactual(
            spec.choices,
            baseline=outcomes[0],
            changed=outcomes[1],
            difference=outcomes[2],
            groups=groups or None,
            _basis=self._basis(),
            remarks=tuple(remarks),
        )

    def _basis(self) -> str:
        """What the table averages over, in words."""
        is_settled = _starts_settled(self.question, self.baseline.spec, self.untreated.spec)
        origin = "the baseline's long run" if is_settled else "the start"
        before = basis_of(self.baseline.spec, origin)
        after = basis_of(self.changed.spec, origin)
        return before if before == after else f"Baseline: {before}\nChanged: {after}"


def _starts_settled(question: Question, spec: Specification, changed: Specification) -> bool:
    """Whether the agents of both scenarios start in the baseline's long run."""
    if question.initial is None:
        return spec.stationary and changed.stationary
    return isinstance(question.initial, str)


def _with_first_states(question: Question, spec: Specification, changed: Model) -> Model:
    """The ``changed`` model, with all states in which the agents of the baseline may start."""
    is_settled = _starts_settled(question, spec, spec_of(changed))
    return with_states_of(spec, changed) if is_settled else changed


def comparison_of(fitted: Fitted, baseline: Scenario, question: Question) -> Comparison:
    """The comparison that answers a ``question``, at the draws of the ``baseline``."""
    spec = baseline.spec
    if isinstance(question.initial, str):
        check_name("initial", question.initial, ("stationary",))
        if spec.space.horizon is not None:
            raise OptionError('initial="stationary" needs a baseline with an infinite horizon.')
    adapt = functools.partial(_with_first_states, question, spec)
    changed = fitted.changed(baseline, question.changes, adapt)
    if changed.spec.dynamics.batch or spec.choices != changed.spec.choices:
        raise OptionError("Both models need the same choices, and transitions without batch axes.")
    theta, given = changed_parameters(spec, changed.spec, baseline.theta, question.parameters)
    covariates = None
    if question.covariates is not None:
        covariates = changed_covariates(changed.spec, question.covariates)
    return Comparison(
        question=question,
        baseline=baseline,
        untreated=changed._replace(theta=theta),
        covariates=covariates,
        groups=groups_of(spec, changed.spec, question.by),
        given=given,
        shown=(spec, changed.spec),
    )


def _have_same_states(spec: Specification, changed: Specification) -> bool:
    """Whether each entry of an array by state is of the same state in both models."""
    if (spec.space.sizes, spec.space.names) != (changed.space.sizes, changed.space.names):
        return False
    before = spec.space.columns(slice(None))
    after = changed.space.columns(slice(None))
    return all(torch.equal(before[name], after[name]) for name in before)


def _have_same_rows(spec: Specification, changed: Specification) -> bool:
    """Whether each distinct row of covariates is that of the same people in both models."""
    if spec.covariates is None or changed.covariates is None:
        return True
    return torch.equal(spec.covariates.person, changed.covariates.person)


def _differences(
    before: Mapping[str, Table], after: Mapping[str, Table], scenario_axes: int
) -> dict[str, Table]:
    """``after`` [1 + D, scenarios..., ...] less ``before`` [1 + D, ...], where they compare."""
    return {
        name: difference(after[name], table)
        for name, table in before.items()
        if name in after and after[name].shape[1 + scenario_axes :] == table.shape[1:]
    }
