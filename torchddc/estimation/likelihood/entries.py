"""What the state in which an agent is found says about their type.

The likelihood is conditional on the state of each agent's first record, and on that of the first
record after a gap. Types that choose differently come to such a state with different chances, so it
changes the weights of the types. With shares pi and each type's chance mu of the first state x,

    L = sum_k pi_k mu_k(x) L_k / sum_k pi_k mu_k(x).

Here mu is the long run of a stationary start, or what follows from the initial states by the time
of a late entry into a finite horizon. After a gap it is the chance of coming from the last record.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchddc.data.hidden import agreeing, state_codes
from torchddc.data.records import EncodedPanel
from torchddc.estimation.likelihood.mixture import first_design
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.columns import any_true, is_equal
from torchddc.numerics.memory import require
from torchddc.numerics.tensors import FLOAT
from torchddc.solution.engine import Solved, Solver
from torchddc.solution.engines import engine_of
from torchddc.solution.first_states import UNREACHED, masses_by_type, shares_read, types_move_apart
from torchddc.transitions.mover import Mover


def solution_when_needed(
    spec: Specification, theta: Tensor, mover: Mover | None
) -> Callable[[], Solved]:
    """What solves every programme of ``theta`` [B, K], once, if the types' weights need that."""
    return functools.cache(
        lambda: engine_of(spec).solve(spec.population.programmes(theta), mover, Solver())
    )


def enters_late(spec: Specification, records: EncodedPanel) -> Tensor:
    """Whether each record [P, R] is an agent's first, and comes after a finite horizon's start."""
    if spec.space.horizon is None:
        return torch.zeros_like(records.counted)
    return records.is_first & ~is_equal(records.period, 0)


def first_states_tell(spec: Specification, records: EncodedPanel) -> bool:
    """Whether some agent's first recorded state is evidence on their type."""
    if not spec.population.mixture:
        return False
    if not spec.stationary and not any_true(enters_late(spec, records)):
        return False
    return bool(shares_read(spec)) or types_move_apart(spec)


def gaps_tell(spec: Specification, records: EncodedPanel) -> bool:
    """Whether some state after a gap is evidence on the type, which no filter takes in."""
    if not spec.population.mixture or records.partial is not None:
        return False
    return any_true(records.before_gap) and types_move_apart(spec)


def why_states_tell(spec: Specification, records: EncodedPanel) -> str | None:
    """Why the recorded states are evidence on the types beyond their shares; None if they are not.

    It is the start of a message.
    """
    if first_states_tell(spec, records):
        if spec.stationary:
            return "Each type starts in its own long run, so the first state tells the types apart"
        return "Some agents' records begin after period 0, in states that tell the types apart"
    if gaps_tell(spec, records):
        return "The panel has gaps, and the state after a gap tells the types apart"
    return None


def _first_log_shares(
    spec: Specification, theta: Tensor, solved: Solved, records: EncodedPanel
) -> Tensor:
    """The log probability [B, agents, count] of each type, given the first recorded state."""
    space = spec.space
    first = records.first_record.expand(len(theta), -1)
    period = records.period[first].clamp(0, (space.horizon or 1) - 1)
    masses = masses_by_type(spec, theta, solved, int(period.max()) + 1)
    if records.partial is None:
        cell = records.cell.expand(len(theta), -1).gather(1, first).clamp(max=len(masses) - 1)
        place = cell.unsqueeze(2).expand(-1, -1, masses.shape[2])
        return masses.transpose(0, 1).gather(1, place).log().log_softmax(2)
    codes = state_codes(spec, records.partial)
    recorded = {
        name: column.expand(len(theta), -1).gather(1, first)
        for name, column in records.partial.items()
    }
    joint = torch.full_like(masses[0], UNREACHED**2).unsqueeze(1)
    for t in period.unique().tolist():
        cells = space.span(t)
        counts = torch.ones_like(masses[cells, :1, :1], dtype=torch.bool)
        if spec.alive is not None:
            counts = spec.alive[cells, None, None]
        fits = counts & (period == t) & agreeing(codes, cells, recorded)
        joint = joint + torch.einsum("sbi,sbk->bik", fits.to(FLOAT), masses[cells])
    return joint.log().log_softmax(2)


def first_log_shares(
    spec: Specification, theta: Tensor, solve: Callable[[], Solved], records: EncodedPanel
) -> Tensor:
    """The log probability [B, agents, count] of each type, given each agent's first state."""
    population = spec.population
    if not first_states_tell(spec, records):
        return population.log_shares(theta, first_design(spec, records))
    weighed = _first_log_shares(spec, theta, solve(), records)
    if spec.stationary:
        return weighed
    # An agent who is seen at the start may be in any state, and has the shares that go with it.
    is_late = records.by_agent(enters_late(spec, records).long()).unsqueeze(2) > 0
    return weighed.where(is_late, population.log_shares(theta, first_design(spec, records)))


class _Gaps(NamedTuple):
    """The G gaps in a panel, each in a column [G].

    Attributes:
        member: The member of the batch whose sample has it.
        record: The record after it.
        period: That of the record before it, or 0 with an infinite horizon.
        origin: That record's choice and state, as a place in an array [A S] of its period.
        steps: The periods between the two records, at least 2.
        target: The state after the gap, among those of its period.
        survives: Whether the agent's flag says that they lasted the first of those periods.
    """

    member: Tensor
    record: Tensor
    period: Tensor
    origin: Tensor
    steps: Tensor
    target: Tensor
    survives: Tensor


def _gaps(spec: Specification, records: EncodedPanel, members: int) -> _Gaps:
    def of_members(column: Tensor) -> Tensor:
        return column.expand(members, -1)

    member, before = of_members(records.before_gap).nonzero().unbind(1)
    after = of_members(records.next_record)[member, before]
    steps = records.period[after] - records.period[before]
    period = records.period[before] * (spec.space.horizon is not None)
    offsets = torch.tensor(spec.space.offsets).to(spec.device)
    sizes = offsets.diff()
    state = of_members(records.cell)[member, before] - offsets[period]
    origin = of_members(records.choice)[member, before] * sizes[period] + state
    later = (period + steps) * (spec.space.horizon is not None)
    target = of_members(records.cell)[member, after] - offsets[later]
    survives = of_members(records.survives)[member, before]
    return _Gaps(member, after, period, origin, steps, target, survives)


def _crossings(spec: Specification, solved: Solved, gaps: _Gaps, period: int) -> Tensor:
    """Each type's chance [G, count] of crossing the ``gaps``, which all open in this ``period``."""
    space = spec.space
    ccp = solved.ccp()
    origins, column = gaps.origin.unique(return_inverse=True)
    longest = int(gaps.steps.max())
    size = 64.0 * len(ccp) * max(space.sizes) * len(origins) * ccp.shape[2] * longest
    remedy = "Number the periods in steps of 1, or keep each agent's records up to their first gap."
    require(size, spec.device, "Following every type through the panel's gaps", remedy)

    places = torch.arange(len(ccp) * space.sizes[period], device=spec.device)
    flow = (places.unsqueeze(1) == origins).to(FLOAT).view(len(ccp), -1, len(origins), 1)
    mass = solved.mover.stage(period).push(flow.expand(-1, -1, -1, ccp.shape[2]))
    chances = mass.new_zeros(len(column), spec.population.count)
    for step in range(2, longest + 1):
        now = period + step - 1
        mass = solved.mover.stage(now).push(ccp[:, space.span(now), None] * mass)
        by_member = mass.unflatten(2, (-1, spec.population.count))
        arrived = by_member[gaps.target.clamp(max=len(mass) - 1), column, gaps.member]
        chances = arrived.where((gaps.steps == step).unsqueeze(1), chances)
    return chances


def after_gaps(
    spec: Specification,
    theta: Tensor,
    solve: Callable[[], Solved],
    records: EncodedPanel,
    full: bool,
) -> Tensor | None:
    """Each type's log chance [B, count, R] of the state after a gap, and 0 for other records; or
    None if no gap tells the types apart. With ``full``, the likelihood has the known survivals.
    """
    if not gaps_tell(spec, records):
        return None
    solved = solve()
    every = _gaps(spec, records, len(theta))
    table = theta.new_zeros(len(theta), len(records.agent), spec.population.count)
    for period in every.period.unique().tolist():
        gaps = _Gaps(*(column[every.period == period] for column in every))
        chances = _crossings(spec, solved, gaps, period)
        if full and spec.alive is not None:
            alive = spec.alive[spec.space.span(period + 1)].to(FLOAT).unsqueeze(1)
            lasts = solved.mover.stage(period).expect(alive).flatten(0, 1)
            lasts = lasts.expand(-1, solved.value.shape[1]).unflatten(1, (len(theta), -1))
            counted = lasts[gaps.origin, gaps.member].where(gaps.survives.unsqueeze(1), 1.0)
            chances = chances / (counted + UNREACHED)
        table = table.index_put((gaps.member, gaps.record), (chances + UNREACHED).log())
    return table.mT


def so_far(records: EncodedPanel, terms: Tensor) -> Tensor:
    """The sum [..., R] of ``terms`` [..., R] over each agent's earlier rows."""
    rows = torch.arange(len(records.agent), device=terms.device)
    rank = rows - torch.searchsorted(records.agent, records.agent)
    width = int(rank.max()) + 2
    place = records.agent * width + rank
    table = terms.new_zeros(*terms.shape[:-1], records.agents * width)
    table = table.index_copy(-1, place + 1, terms).unflatten(-1, (-1, width))
    return table.cumsum(-1).flatten(-2).index_select(-1, place)


class Evidence(NamedTuple):
    """All that the records say about the types, for B members.

    Attributes:
        shares: The types' log probabilities [B, agents, count], given the first state.
        terms: Each record's log-likelihood [B, count, R] under each type, given the past.
        given: The log probability [B, count, R] of what the likelihood takes as given on coming to
            each record. It changes the types' weights and adds no term. None stands for zeros.
    """

    shares: Tensor
    terms: Tensor
    given: Tensor | None

    @classmethod
    def of_seen_states(
        cls,
        spec: Specification,
        theta: Tensor,
        solve: Callable[[], Solved],
        records: EncodedPanel,
        terms: Tensor,
        full: bool,
    ) -> "Evidence":
        """From the ``terms`` of records that show every state, with their moves if ``full``."""
        shares = first_log_shares(spec, theta, solve, records)
        return cls(shares, terms, after_gaps(spec, theta, solve, records, full))

    def of_everything(self, records: EncodedPanel) -> Tensor:
        """The log probability [B, agents, count] of each type, the records and what is given."""
        terms = self.terms if self.given is None else self.terms + self.given
        return self.shares + records.by_agent(terms.mT)

    def before_each(self, records: EncodedPanel) -> Tensor:
        """The log weights [B, count, R] of the types on coming to each record."""
        weights = self.shares.index_select(1, records.agent).mT
        if self.given is None:
            return weights + so_far(records, self.terms)
        return weights + so_far(records, self.terms + self.given) + self.given

    def joint(self, records: EncodedPanel) -> Tensor:
        """The log of each type's posterior times the agent's likelihood, [B, agents, count]."""
        joint = self.of_everything(records)
        if self.given is None:
            return joint
        weights = self.before_each(records)
        weights = weights.masked_fill(weights.isneginf().all(1, keepdim=True), 0.0)
        chance_of_given = weights.logsumexp(1) - (weights - self.given).logsumexp(1)
        return joint - records.by_agent(chance_of_given).unsqueeze(2)
