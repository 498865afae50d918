"""The forward filter: each agent's distribution over the states, given their records so far.

It follows the joint probability of each state and the records, as a ``Mass`` [S, agents, M] for the
M programmes of a batch. A period without a record sums over the choices too.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchddc.data.hidden import agreeing, state_codes
from torchddc.data.records import EncodedPanel
from torchddc.estimation.likelihood.mass import Mass
from torchddc.estimation.likelihood.outcomes import recorded_outcomes
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.memory import require
from torchddc.numerics.tensors import spread
from torchddc.solution.engine import Solved, Solver
from torchddc.solution.engines import engine_of
from torchddc.solution.first_states import first_distribution
from torchddc.transitions.mover import Mover

# From a period's cells and each agent's record, a factor [S, agents, M].
Tilt = Callable[[slice, Tensor], Tensor]


class FilterStep(NamedTuple):
    """One period of the filter. The logarithms [agents, M] are 0 for those without a record.

    Attributes:
        cells: The period's cells.
        belief: Each state's probability [S, agents, M], given the recorded state but not yet the
            choice.
        lasted: The log probability of not ending in the gap before this record, where the panel
            would not show such an end. The likelihood is conditional on it.
        term: The log probability of all else that happened since the agent's last record.
        shown: The part of ``term`` that comes before the choice.
    """

    cells: slice
    belief: Mass
    lasted: Tensor
    term: Tensor
    shown: Tensor


def _change(before: Tensor, after: Tensor, counts: Tensor) -> Tensor:
    """``after`` less ``before`` where it ``counts``, and else 0. What is impossible stays so."""
    return (after - before.masked_fill(before.isneginf(), 0.0)).where(counts, 0.0)


class Filter:
    """The filter for ``records`` under the programmes ``theta`` [M, K0]."""

    def __init__(
        self, spec: Specification, theta: Tensor, mover: Mover | None, records: EncodedPanel
    ) -> None:
        self._spec = spec
        self._theta = theta
        self._records = records
        self.solved: Solved = engine_of(spec).solve(theta, mover, Solver())
        self.ccp = self.solved.ccp()
        if records.partial is None:
            self._codes = {"cell": spec.space.numbers(slice(None))}
            self._recorded = {"cell": records.cell.double()}
        else:
            self._codes = state_codes(spec, records.partial)
            self._recorded = dict(records.partial)
        self._outcomes = recorded_outcomes(spec, records)

    @functools.cached_property
    def _table(self) -> Tensor:
        return self._records.timetable(self._spec.space)

    def _at(self, column: Tensor, record: Tensor) -> Tensor:
        """``column`` [P, R] at each agent's ``record``, as [agents, M or 1]."""
        return spread(column.index_select(1, record.clamp(min=0)), len(self._theta)).T

    def _seen(self, record: Tensor) -> Tensor:
        return (record >= 0).unsqueeze(1) & self._at(self._records.counted, record)

    def _fits(self, cells: slice, record: Tensor) -> Tensor:
        """Which ``cells`` [S, agents, M] have not ended, and agree with each agent's ``record``."""
        recorded = {name: self._at(column, record) for name, column in self._recorded.items()}
        chooses = self.ccp[:, cells].detach().sum(0) > 0
        return chooses.unsqueeze(1) & agreeing(self._codes, cells, recorded)

    def _log_densities(self, cells: slice, record: Tensor, seen: Tensor) -> Tensor:
        """The log density [S, agents, M] of the recorded outcomes in each of the ``cells``."""
        equations = self._spec.outcomes
        assert equations is not None
        choice = self._at(self._records.choice, record).T.unsqueeze(2)
        variables = self._spec.space.variables(cells)
        x = {name: column.unsqueeze(0) for name, column in variables.items()}
        logs = self._theta.new_zeros(())
        for name, column in self._outcomes.items():
            value = self._at(column, record).where(seen, torch.nan).T.unsqueeze(2)
            taken = choice.expand_as(value)
            logs = logs + equations.log_density(name, self._theta, x, value, taken)
        return logs.permute(2, 1, 0)

    def _agrees_with_flag(self, period: int, record: Tensor) -> Tensor:
        """Which cells [S, agents, M or 1] of the next period agree with the ``ended`` flags."""
        assert self._spec.alive is not None
        alive = self._spec.alive[self._spec.space.span(period + 1), None, None]
        ends = self._at(self._records.ends, record)
        survives = self._at(self._records.survives, record)
        return ~torch.where(alive, ends, survives)

    def steps(self, learns: bool = True, tilt: Tilt | None = None) -> Iterator[FilterStep]:
        """Each period in turn. Unless it ``learns``, the filter sees only each agent's first state.

        ``tilt(cells, record)`` multiplies the belief. The log-likelihood's derivative in the
        logarithm of that factor is the smoothed probability.
        """
        spec = self._spec
        records = self._records
        size = 64.0 * records.choices * max(spec.space.sizes) * records.agents * len(self._theta)
        require(
            size,
            spec.device,
            "Following every agent through every state",
            "Use fewer agents or states.",
        )
        seen_in = torch.stack([self._seen(record) for record in self._table.unbind(1)])
        first_in = seen_in & (seen_in.cumsum(0) == 1)
        opens = first_in.flatten(1).any(1).tolist()
        choices = torch.arange(records.choices, device=spec.device).view(-1, 1, 1, 1)
        prior = first_distribution(spec, self._theta, self.solved)
        mass = Mass.of(prior.unsqueeze(1))
        reached = prior.new_zeros(())  # the log probability of each agent's records so far
        for t, record in enumerate(self._table.unbind(1)):
            cells = spec.space.span(t)
            seen = seen_in[t]
            informs = seen & learns
            ccp = self.ccp[:, cells]
            fits = self._fits(cells, record)

            lasted = torch.zeros_like(seen, dtype=prior.dtype)
            if learns and spec.alive is not None and records.hides_ends is not None:
                hides = spread(records.hides_ends.unsqueeze(1), len(self._theta)).T
                alive = mass.times(spec.alive[cells, None, None]).log_total()
                after_gap = seen & ~first_in[t] & ~seen_in[t - 1]
                conditional = after_gap & hides & ~alive.isneginf()
                lasted = _change(reached, alive, conditional)
                reached = alive.where(conditional, reached)

            mass = mass.times(fits | ~informs)
            if opens[t]:  # a first state that the record settles needs no chance among the initial
                opening = Mass.of(torch.where(fits.sum(0) == 1, 1.0, prior.unsqueeze(1)) * fits)
                mass = opening.where(first_in[t], mass)
            belief = mass
            with_state = mass.log_total()
            reached = with_state.where(first_in[t], reached)
            shown = _change(reached, with_state, seen)

            if tilt is not None:
                mass = mass.times(tilt(cells, record).where(seen, 1.0))
            if self._outcomes and learns:
                logs = self._log_densities(cells, record, seen)
                mass = mass.times_exp(logs.where(mass.number > 0, -torch.inf))
            chances = ccp.unsqueeze(2) * ((self._at(records.choice, record) == choices) | ~informs)
            total = mass.times(chances.sum(0)).log_total()
            if t + 1 != spec.space.horizon:
                stage = self.solved.mover.stage(t)
                mass = mass.moved(chances, stage.push)
                if learns and spec.alive is not None and "ended" in records.outcomes:
                    mass = mass.times(self._agrees_with_flag(t, record) | ~seen)
                    total = mass.log_total()
                if spec.space.horizon is not None and any(opens[t + 1 :]):
                    prior = stage.push(ccp * prior)
            yield FilterStep(cells, belief, lasted, _change(reached, total, seen), shown)
            reached = total.where(seen, reached)

    def by_record(self, parts: list[Tensor]) -> Tensor:
        """From each period's ``parts`` [..., agents, M], the records' [M, ..., R]."""
        table = torch.stack(torch.broadcast_tensors(*parts), -2).flatten(-3, -2).movedim(-1, 0)
        place = self._table.flatten()
        whole = table.new_zeros(*table.shape[:-1], len(self._records.agent) + 1)
        return whole.index_add(-1, place.where(place >= 0, whole.shape[-1] - 1), table)[..., :-1]

    def terms(self, tilt: Tilt | None = None) -> tuple[Tensor, Tensor | None]:
        """Each record's log-likelihood [M, R], given the agent's earlier ones; and if the panel
        hides ends, the log probability [M, R] of having lasted until the record.
        """
        pairs = [(step.term, step.lasted) for step in self.steps(tilt=tilt)]
        terms = self.by_record([term for term, _ in pairs])
        terms = terms.where(self.solved.converged.unsqueeze(1), torch.nan)
        if self._records.hides_ends is None:
            return terms, None
        return terms, self.by_record([lasted.expand_as(term) for term, lasted in pairs])
