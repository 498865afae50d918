"""The forward filter: each agent's distribution over the states, given their records so far.

It is rescaled to a sum of 1 in every period, so it cannot underflow. Autograd takes the scales for
constants, and the derivatives come from the logarithm of that sum. Arrays are [S, agents, M], for
the M programmes of a batch. A period without a record sums over the choices too.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchddc.data.hidden import agreeing, state_codes
from torchddc.data.records import EncodedPanel
from torchddc.estimation.likelihood.outcomes import recorded_outcomes
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.memory import require
from torchddc.numerics.tensors import spread
from torchddc.solution.engine import Solved, Solver
from torchddc.solution.engines import engine_of
from torchddc.solution.stationary import settled
from torchddc.transitions.mover import Mover


class FilterStep(NamedTuple):
    """One period: each agent's ``record`` [agents] or -1, and for those who are ``seen``
    [agents, M], the ``term`` of all that happened since their last.

    The ``belief`` [S, agents, M] knows the recorded state, and not yet the choice. ``shown`` is the
    part of ``term`` that comes before the choice.
    """

    cells: slice
    record: Tensor
    seen: Tensor
    term: Tensor
    shown: Tensor
    belief: Tensor


def _log(total: Tensor) -> Tensor:
    """With no derivative where ``total`` is 0."""
    return total.masked_fill(total == 0, 1.0).log().masked_fill(total == 0, -torch.inf)


def _rescaling(total: Tensor) -> tuple[Tensor, Tensor]:
    """The constant that brings a mass to a sum of 1, and the logarithm of that sum."""
    safe = total.masked_fill(total == 0, 1.0)
    return 1 / safe.detach(), safe.log() - safe.detach().log()


class Filter:
    """The filter for ``records`` under the programmes ``theta`` [M, K0]."""

    def __init__(
        self, spec: Specification, theta: Tensor, mover: Mover | None, records: EncodedPanel
    ) -> None:
        self._spec, self._theta, self._records = spec, theta, records
        self.solved: Solved = engine_of(spec).solve(theta, mover, Solver())
        self.ccp = self.solved.ccp()
        self._codes = state_codes(spec, records.partial or ())
        if records.partial is None:
            self._codes = {"cell": spec.space.numbers(slice(None))}
        self._recorded = (
            {"cell": records.cell.double()} if records.partial is None else records.partial
        )
        self._outcomes = recorded_outcomes(spec, records)

    @functools.cached_property
    def _table(self) -> Tensor:
        return self._records.timetable(self._spec.space)

    def _at(self, column: Tensor, record: Tensor) -> Tensor:
        """``column`` [P, R] at each agent's ``record``, as [agents, M or 1]."""
        return spread(column.index_select(1, record.clamp(min=0)), len(self._theta)).T

    def _seen(self, record: Tensor) -> Tensor:
        there, present = (record >= 0).unsqueeze(1), self._records.present
        return there if present is None else there & self._at(present, record)

    def _start(self) -> Tensor:
        start = self._spec.initial.unsqueeze(1).expand(-1, len(self._theta))
        return settled(self._spec, self.solved, start) if self._spec.stationary else start

    def _densities(
        self, cells: slice, record: Tensor, seen: Tensor, possible: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The outcomes' density [S, agents, M] over its largest, and the logarithm of that."""
        equations, choice = (
            self._spec.outcomes,
            self._at(self._records.choice, record).T.unsqueeze(2),
        )
        assert equations is not None
        x = {name: own.unsqueeze(0) for name, own in self._spec.space.variables(cells).items()}
        logs = self._theta.new_zeros(())
        for name, value in self._outcomes.items():
            own = self._at(value, record).where(seen, torch.nan).T.unsqueeze(2)
            logs = logs + equations.log_density(name, self._theta, x, own, choice.expand_as(own))
        logs = logs.permute(2, 1, 0).where(possible, -torch.inf)
        top = logs.detach().amax(0).nan_to_num(neginf=0.0)
        return (logs - top).exp(), top

    def steps(
        self, learns: bool = True, tilt: Callable[[slice, Tensor], Tensor] | None = None
    ) -> Iterator[FilterStep]:
        """Each period in turn. Unless it ``learns``, the filter sees only each agent's first state.

        ``tilt(cells, record)`` multiplies the belief. The log-likelihood's derivative in the
        logarithm of that factor is the smoothed probability.
        """
        spec, records, mover = self._spec, self._records, self.solved.mover
        size = 64.0 * records.choices * max(spec.space.sizes) * records.agents * len(self._theta)
        require(
            size,
            spec.device,
            "Following every agent through every state",
            "Use fewer agents or states.",
        )
        seen_in = torch.stack([self._seen(record) for record in self._table.unbind(1)])
        before, later = seen_in.cumsum(0) - seen_in.long(), seen_in.flip(0).cumsum(0).flip(0) > 0
        choices = torch.arange(records.choices, device=spec.device).view(-1, 1, 1, 1)
        prior, owed, level = self._start(), self.ccp.new_zeros(()), self.ccp.new_zeros(())
        belief, opens = prior.unsqueeze(1), (seen_in & (before == 0)).flatten(1).any(1).tolist()
        for t, (record, seen) in enumerate(zip(self._table.unbind(1), seen_in, strict=True)):
            cells, first, active = (
                spec.space.span(t),
                seen & (before[t] == 0),
                later[t] & (before[t] > 0),
            )
            ccp, recorded = (
                self.ccp[:, cells],
                {n: self._at(c, record) for n, c in self._recorded.items()},
            )
            fits = (ccp.detach().sum(0) > 0).unsqueeze(1) & agreeing(self._codes, cells, recorded)
            belief = belief * (fits | ~(seen & learns))
            if opens[t]:  # a first state that the record settles needs no chance among the initial
                opening = torch.where(fits.sum(0) == 1, 1.0, prior.unsqueeze(1)) * fits
                belief = torch.where(first, opening, belief)
            total = belief.sum(0)
            term = shown = owed + (_log(total) - level).where(active | (first & (total == 0)), 0.0)
            scale, level = _rescaling(total)
            flow = belief if tilt is None else belief * tilt(cells, record).where(seen, 1.0)
            if self._outcomes and learns:
                density, top = self._densities(cells, record, seen, belief.detach() > 0)
                flow, term = flow * density, term + top
            taken = scale * ((self._at(records.choice, record) == choices) | ~(seen & learns))
            flow, known = flow * ccp.unsqueeze(2), belief.detach() * scale
            total = (flow.sum(1, keepdim=True) * taken).sum((0, 1))
            term = term + (_log(total) - level).where(active | first, 0.0)
            scale, level = _rescaling(total)
            flow = flow * (taken * scale)
            if t + 1 != spec.space.horizon:
                belief = mover.stage(t).push(flow)
                if learns and spec.alive is not None and "ended" in records.outcomes:
                    ended = belief * ~spec.alive[spec.space.span(t + 1), None, None]
                    term = term + (_log(ended.sum(0)) - level).where(
                        seen & self._at(records.ends, record), 0.0
                    )
                if spec.space.horizon is not None and any(opens[t + 1 :]):
                    prior = mover.stage(t).push(ccp * prior)
            yield FilterStep(cells, record, seen, term, shown, known)
            owed = term.where(~seen, 0.0)

    def by_record(self, parts: list[Tensor]) -> Tensor:
        """From each period's ``parts`` [..., agents, M], the records' [M, ..., R]."""
        table = torch.stack(torch.broadcast_tensors(*parts), -2).flatten(-3, -2).movedim(-1, 0)
        place = self._table.flatten()
        whole = table.new_zeros(*table.shape[:-1], len(self._records.agent) + 1)
        return whole.index_add(-1, place.where(place >= 0, whole.shape[-1] - 1), table)[..., :-1]

    def terms(self, tilt: Callable[[slice, Tensor], Tensor] | None = None) -> Tensor:
        """Each record's log-likelihood [M, R], given the agent's earlier ones."""
        found = self.by_record([step.term.where(step.seen, 0.0) for step in self.steps(tilt=tilt)])
        return found.where(self.solved.converged.unsqueeze(1), torch.nan)
