"""Where the agents of a counterfactual start.

The changed scenario has the baseline's people. Each keeps their chances of being of each latent
type, whatever happens to their covariates. If the baseline starts in its long run, so does the
changed scenario: in the baseline's long run for that person and type, at the same draw of the
parameters.

Axes: S_0 first states, B parameter vectors, G distinct rows of covariates, L latent programmes.
"""

import copy
import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchddc.analysis.behaviour import Behaviour, Start
from torchddc.analysis.fitted import Scenario
from torchddc.analysis.people import people_of
from torchddc.errors import ModelError, OptionError
from torchddc.model.compiled.covariates import distinct_rows
from torchddc.model.compiled.initial import first_states, initial_distribution, initial_shares
from torchddc.model.compiled.law import initial_columns
from torchddc.model.compiled.points import surrounding
from torchddc.model.compiled.specification import Specification
from torchddc.model.compiled.state_space import NamedSpace
from torchddc.model.model import Model, spec_of
from torchddc.numerics.tensors import CPU, FLOAT

# The long run leaves no more than this in the states that agents never come back to.
NEGLIGIBLE_MASS = 1e-10
NO_COMMON_START = (
    "Both scenarios start in the baseline's long run, in some states of which agents of the "
    "changed model cannot be. Give both another start with initial=..., or keep those states in "
    "the changed model."
)
NO_SUCH_STATE = (
    "initial numbers a state of the baseline in which agents of the changed model cannot start. "
    "Give the variables' values by name, or add that state to the changed model's initial ones."
)


def _carried_values(baseline: Specification, changed: Specification) -> dict[str, Tensor] | None:
    """The changed model's named variables [S_0] in each first state of the baseline.

    A Markov variable that is given other values keeps its rank among them. A new variable has its
    declared first value; if it has several, the result is None.
    """
    assert baseline.law is not None and changed.law is not None
    known = baseline.space.columns(baseline.space.span(0))
    declared = first_states(changed.law.states)
    values = {}
    for name in changed.space.names:
        if name not in known:
            if len(declared[name].unique()) > 1:
                return None
            values[name] = declared[name][:1].to(changed.device).expand(baseline.space.sizes[0])
            continue
        values[name] = known[name].to(FLOAT)
        old = baseline.law.levels.get(name)
        new = changed.law.levels.get(name)
        if old is None or new is None or len(old) != len(new) or name in changed.space.real:
            continue
        old, new = (levels.to(values[name]).sort().values for levels in (old, new))
        values[name] = new[torch.searchsorted(old, values[name])]
    return values


def _carried(mass: Tensor, baseline: Specification, changed: Specification) -> Tensor | None:
    """``mass`` [S_0, ...] on the changed model's first states, or None if it lacks some of them.

    A real value is split between the points of the changed grid around it.
    """
    space = changed.space
    if space is baseline.space:
        return mass
    if isinstance(space, NamedSpace) and baseline.law is not None:
        values = _carried_values(baseline, changed)
        if values is None:
            return None
        period = torch.zeros(len(mass), dtype=torch.long, device=mass.device)
        cells, weights = surrounding(space, period, values)
    else:
        state = baseline.space.state(baseline.space.span(0))
        cells = space.cell(torch.zeros_like(state), state.clamp(max=space.states - 1))
        cells = cells.where(state < space.states, -1).unsqueeze(0)
        weights = torch.ones_like(cells, dtype=FLOAT)

    is_missing = ((cells < 0) & (weights > 0)).any(0)
    if bool((mass[is_missing] > NEGLIGIBLE_MASS).any()):
        return None
    carried = mass.new_zeros(space.sizes[0], *mass.shape[1:])
    for cell, weight in zip(cells.clamp(min=0), weights * (cells >= 0), strict=True):
        carried.index_add_(0, cell, mass * weight.view(-1, *[1] * (mass.ndim - 1)))
    return carried


def with_states_of(baseline: Specification, model: Model) -> Model:
    """``model``, with every state of the ``baseline`` among the states of its first period.

    A change may leave named states out of reach, as a ban on old engines does. Agents who come
    from the baseline's long run start in them all the same. The declared start stays as it is.
    """
    spec = spec_of(model)
    if model.states is None or baseline.law is None or not isinstance(spec.space, NamedSpace):
        return model
    values = _carried_values(baseline, spec)
    if values is None:
        return model
    period = torch.zeros(baseline.space.sizes[0], dtype=torch.long, device=spec.device)
    is_missing = spec.space.locate(period, values) < 0
    if baseline.alive is not None:
        is_missing &= baseline.alive
    if not bool(is_missing.any()):
        return model
    states = copy.copy(model.states)
    vars(states)["_initial"] = {
        name: torch.cat([column, values[name][is_missing].cpu()])
        for name, column in initial_columns(states._initial, CPU).items()
    }
    try:
        return model.replace(states=states)
    except ModelError as error:
        raise OptionError(f"{NO_COMMON_START} ({error})") from error


def first_probabilities(initial: Any, numbered: Specification, spec: Specification) -> Tensor:
    """The probabilities [S_0] in ``spec`` of a user's ``initial``, in which a state's number is its
    number in the model ``numbered``.
    """
    if isinstance(initial, Mapping) or not (numbered.space.names and spec.space.names):
        return initial_distribution(initial, spec.space)
    carried = _carried(initial_distribution(initial, numbered.space), numbered, spec)
    if carried is None:
        raise OptionError(NO_SUCH_STATE)
    return carried


def _declared_start(spec: Specification, names: list[str]) -> pd.Series:
    """The share of agents who start at each value of these named variables."""
    assert spec.law is not None
    columns = first_states(spec.law.states)
    frame = pd.DataFrame({name: columns[name].numpy() for name in names})
    shares = initial_shares(spec.law.states)
    weights = pd.Series(1 / len(frame) if shares is None else shares.detach().numpy(), frame.index)
    return weights.groupby([frame[name] for name in names]).sum()


def have_same_start(baseline: Specification, changed: Specification) -> bool:
    """Whether two models declare the same start, in the variables that both have."""
    if baseline.stationary or changed.stationary:
        return baseline.stationary and changed.stationary
    if baseline.law is not None and changed.law is not None:
        common = [name for name in baseline.space.names if name in changed.space.names]
        if not common or baseline.law is changed.law:
            return True
        gap = _declared_start(baseline, common).sub(_declared_start(changed, common), fill_value=0)
        if gap.abs().max() < 1e-9:
            return True
    carried = _carried(baseline.initial, baseline, changed)
    return carried is not None and torch.allclose(carried, changed.initial, rtol=0, atol=1e-9)


def have_same_people(baseline: Specification, changed: Specification) -> bool:
    """Whether two models list the same people, by the covariates that both have."""
    if baseline.covariates is None or changed.covariates is None:
        return True
    before = people_of(baseline)
    after = people_of(changed)
    common = [name for name in before if name in after]
    return not common or before[common].equals(after[common])


@dataclass(frozen=True)
class Origin:
    """Where the agents of one scenario come from.

    Attributes:
        initial: The probabilities [S_0] of the first states, in place of the model's own.
        untreated: The scenario's model before its covariates were changed. Those covariates decide
            each person's chances of the latent types.
        settles: Whether agents start in this scenario's own long run, whatever the model says.
        settled: The baseline, if agents start in its long run.
    """

    initial: Tensor | None = None
    untreated: Specification | None = None
    settles: bool = False
    settled: Scenario | None = None

    def start(self, scenario: Scenario, begin: int, end: int) -> Start | Tensor | None:
        """What ``Behaviour`` takes as ``initial``, for these members of the flattened batch."""
        spec = scenario.spec
        theta = scenario.theta.flatten(0, -2)[begin:end]
        if self.untreated is None and self.settled is None:
            return Start(spec.first_mass(theta), None) if self.settles else self.initial
        kinds, row, baseline_row = self._kinds_of_people(spec)
        # [S_0, B, kinds, L]
        entering = kinds.first_mass(theta, self.initial).unflatten(1, (len(theta), len(row), -1))

        def by_programme(mass: Tensor) -> Tensor:
            rows = spec.population.count // mass.shape[3]
            total = mass.new_zeros(*mass.shape[:2], rows, mass.shape[3])
            return total.index_add_(2, row, mass).flatten(1)

        if self.settled is None:
            is_settling = spec.stationary and self.initial is None
            return Start(by_programme(entering), None if is_settling else by_programme(entering))
        scenarios = math.prod(scenario.theta.shape[1:-1])
        draw = torch.arange(begin, end, device=spec.device) // scenarios
        first_draw = begin // scenarios
        long_run, turnover = self._long_run(spec, first_draw, (end - 1) // scenarios + 1)
        present = long_run[:, draw - first_draw][:, :, baseline_row] * entering.sum(0)
        entering = entering * turnover[draw - first_draw][:, baseline_row]
        return Start(by_programme(entering), by_programme(present))

    def _matches_people(self, spec: Specification) -> bool:
        """Whether each person of ``spec`` is one of the ``settled`` baseline's."""
        before = self.settled and self.settled.spec.covariates
        after = spec.covariates
        return before is not None and after is not None and len(before.person) == len(after.person)

    def _kinds_of_people(self, spec: Specification) -> tuple[Specification, Tensor, Tensor]:
        """Sort people into kinds, who have the same covariates before and after the change.

        Returns the untreated model with a row of covariates for each kind; and each kind's row
        [kinds] in ``spec``, and in the result of ``_long_run``.
        """
        untreated = self.untreated or spec
        if spec.covariates is None or untreated.covariates is None:
            only_row = torch.zeros(1, dtype=torch.long, device=spec.device)
            return spec, only_row, only_row
        row = spec.covariates.person
        baseline_row = torch.zeros_like(row)
        if self.settled and self.settled.spec.covariates and self._matches_people(spec):
            baseline_row = self.settled.spec.covariates.person
        kind, first = distinct_rows([row, untreated.covariates.person, baseline_row])
        first = first.to(spec.device)
        population = copy.copy(untreated.covariates)
        population.rows = population.rows[population.person[first]]
        population.person = kind.to(spec.device)
        kinds = dataclasses.replace(untreated, population=population)
        return kinds, row[first], baseline_row[first]

    def _long_run(self, spec: Specification, begin: int, end: int) -> tuple[Tensor, Tensor]:
        """The baseline's long-run distribution [S_0, draws, G, L] at these draws, given the row and
        the latent programme; and the rate [draws, G, L] at which new agents replace those who end.
        An axis that has no match in ``spec`` is averaged over, to length 1.
        """
        assert self.settled is not None
        baseline = self.settled.spec
        theta = self.settled.theta[begin:end]
        start = Start(baseline.first_mass(theta), None)
        agents = Behaviour(baseline, theta, start, self.settled.mover(begin, end))
        latent = baseline.population.latent
        # The flow of those who end is one more row, so that it is added up as the states are.
        ending = agents.start.sum(0, keepdim=True) * agents.turnover
        mass = torch.cat([agents.start, ending]).unflatten(1, (len(theta), -1, latent.count))
        if not self._matches_people(spec):
            mass = mass.sum(2, keepdim=True)
        changed_latent = spec.population.latent
        if type(changed_latent) is not type(latent) or changed_latent.count != latent.count:
            mass = mass.sum(3, keepdim=True)
        mass = mass / mass[:-1].sum(0).clamp(min=1e-300)
        carried = _carried(mass[:-1], baseline, spec)
        if carried is None:
            raise OptionError(NO_COMMON_START)
        return carried, mass[-1]
