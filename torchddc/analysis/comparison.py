"""The two scenarios of a counterfactual, and their comparison."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchddc.analysis.band import band_of_draws, review_bounds, warn_of_lost_draws
from torchddc.analysis.fitted import Fitted, Scenario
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
from torchddc.errors import ModelError, OptionError, check_name, warn
from torchddc.model.compiled.specification import Specification
from torchddc.model.model import Model, spec_of

# The fields of ``Outcomes`` that have an entry for each state.
BY_STATE = ("ccp", "value", "distribution", "path")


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
    """Two scenarios at the same draws, each with the origin of its agents.

    Attributes:
        groups: The numbers of the people in each group that has a comparison of its own.
        given: The names of the parameters to which the question gives a value.
    """

    question: Question
    baseline: Scenario
    changed: Scenario
    baseline_origin: Origin
    changed_origin: Origin
    groups: Mapping[Any, Tensor]
    given: frozenset[str]

    def among(self, who: Tensor) -> "Comparison":
        """The comparison for some of the people."""
        return Comparison(
            self.question,
            self.baseline.among(who),
            self.changed.among(who),
            self.baseline_origin.among(who),
            self.changed_origin.among(who),
            groups={},
            given=self.given,
        )

    def review(self) -> list[str]:
        """Remarks on all that differs between the scenarios, perhaps without being meant to."""
        changes = self.question.changes
        spec = self.baseline.spec
        changed = self.changed_origin.untreated or self.changed.spec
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
        before = outcomes_of(self.baseline, self.baseline_origin, *options)
        after = outcomes_of(self.changed, self.changed_origin, *options)
        gaps = _differences(before, after, _have_same_states(spec, changed))

        points = self.baseline.theta
        is_lost = (before["welfare"] + after["welfare"].reshape(len(points), -1).sum(1)).isnan()
        if bool(is_lost[0]):
            raise ModelError(
                "The model cannot be solved in one of the scenarios. Check the new parameters' "
                "values."
            )
        warn_of_lost_draws(is_lost[1:], UNSOLVED)
        welfare = [tables["welfare"] for tables in (before, after, gaps)]
        remarks = review_bounds(spec.parameters, points, welfare, question.level, question.even)

        outcomes = []
        for tables, model in ((before, spec), (after, changed), (gaps, spec)):
            bands = {
                name: band_of_draws(
                    table[0], table[1:][~is_lost[1:]], question.level, question.even
                )
                for name, table in tables.items()
            }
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
        origin = "the baseline's long run" if self.changed_origin.settled else "the start"
        before = basis_of(self.baseline.spec, origin)
        after = basis_of(self.changed.spec, origin)
        return before if before == after else f"Baseline: {before}\nChanged: {after}"


def comparison_of(fitted: Fitted, baseline: Scenario, question: Question) -> Comparison:
    """The comparison that answers a ``question``, at the draws of the ``baseline``."""
    initial = question.initial
    wants_long_run = isinstance(initial, str)
    if wants_long_run:
        check_name("initial", initial, ("stationary",))
        if baseline.spec.space.horizon is not None:
            raise OptionError('initial="stationary" needs a baseline with an infinite horizon.')
        baseline = baseline._replace(spec=dataclasses.replace(baseline.spec, stationary=True))
    spec = baseline.spec

    def starts_settled(changed: Specification) -> bool:
        return wants_long_run or (initial is None and spec.stationary and changed.stationary)

    def with_first_states(model: Model) -> Model:
        return with_states_of(spec, model) if starts_settled(spec_of(model)) else model

    changed = fitted.changed(baseline, question.changes, with_first_states)
    if changed.spec.dynamics.batch or spec.choices != changed.spec.choices:
        raise OptionError("Both models need the same choices, and transitions without batch axes.")
    theta, given = changed_parameters(spec, changed.spec, baseline.theta, question.parameters)
    changed = changed._replace(theta=theta)
    untreated = None
    if question.covariates is not None:
        untreated = changed.spec
        columns = changed_covariates(untreated, question.covariates)
        changed = changed._replace(spec=untreated.with_covariates(columns))

    if initial is None or wants_long_run:
        baseline_origin = Origin()
        changed_origin = Origin(None, untreated, baseline if starts_settled(changed.spec) else None)
    else:
        baseline_origin = Origin(first_probabilities(initial, spec, spec))
        changed_origin = Origin(first_probabilities(initial, spec, changed.spec), untreated)
    groups = groups_of(spec, changed.spec, question.by)
    return Comparison(question, baseline, changed, baseline_origin, changed_origin, groups, given)


def _have_same_states(spec: Specification, changed: Specification) -> bool:
    """Whether each entry of an array by state is of the same state and people in both models."""
    if (spec.space.sizes, spec.space.names) != (changed.space.sizes, changed.space.names):
        return False
    before = spec.space.columns(slice(None))
    after = changed.space.columns(slice(None))
    if not all(torch.equal(before[name], after[name]) for name in before):
        return False
    if spec.covariates is None or changed.covariates is None:
        return True
    return torch.equal(spec.covariates.person, changed.covariates.person)


def _differences(
    before: dict[str, Tensor], after: dict[str, Tensor], same_states: bool
) -> dict[str, Tensor]:
    """``after`` [1 + D, scenarios..., ...] less ``before`` [1 + D, ...], where they compare."""
    extra = after["welfare"].ndim - 1
    return {
        name: after[name] - table.view(len(table), *[1] * extra, *table.shape[1:])
        for name, table in before.items()
        if name in after
        and after[name].shape[1 + extra :] == table.shape[1:]
        and (same_states or name not in BY_STATE)
    }
