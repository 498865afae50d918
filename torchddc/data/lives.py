"""Simulated agents, period by period.

A ``Cohort`` holds the programmes ``members``, each agent's ``kind`` [n, B] among them, and the
agents' first ``cell`` and ``values`` [n, B]. Each period adds arrays [n, B] to their history: the
``cell``, the ``choice`` and any outcomes.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchddc.data.records import variables_at
from torchddc.data.walk import walked
from torchddc.errors import ModelError
from torchddc.model.compiled.batch import Members
from torchddc.model.compiled.points import points_at
from torchddc.model.compiled.specification import Specification
from torchddc.model.compiled.state_space import NamedSpace
from torchddc.numerics.draws import cumulate, pick, pick_from, to_normal
from torchddc.numerics.streams import Streams
from torchddc.numerics.tensors import FLOAT
from torchddc.solution.closed_form.fixed_point import solve_values
from torchddc.solution.closed_form.implicit import decision_values
from torchddc.solution.closed_form.primitives import primitives_at
from torchddc.solution.engine import Solver, check_solved
from torchddc.solution.engines import engine_of
from torchddc.solution.first_states import declared_distribution
from torchddc.solution.stationary import settled
from torchddc.transitions.mover import Mover

Period = dict[str, Tensor]


class Cohort(NamedTuple):
    """Agents at their start. Those who have a ``settling`` draw start in the long run instead.

    Given an ``entry`` [n, B or 1], each agent has their ``cell`` and ``values`` in that period.
    Until then they stand in some state, and their history means nothing. The long run follows from
    the model's initial states, or from each programme's own ``origin`` [S_0, programmes].
    """

    members: Members
    kind: Tensor
    cell: Tensor
    values: Mapping[str, Tensor]
    settling: Tensor | None
    entry: Tensor | None = None
    origin: Tensor | None = None


def _move(
    mover: Mover, types: int, state: Tensor, choice: Tensor, kind: Tensor, uniform: Tensor
) -> Tensor:
    uniform = uniform.expand_as(state)
    if types == 1 or mover.members == 1:
        return mover.draw(state, choice, uniform)
    each = mover.draw(*(t.repeat_interleave(types, 1) for t in (state, choice, uniform)))
    return each.unflatten(1, (-1, types)).gather(2, kind.unsqueeze(2)).squeeze(2)


def _own(table: Tensor, kind: Tensor, types: int) -> Tensor:
    """From each programme's ``table`` [B types, n, J], that of each agent's ``kind`` [n, B]."""
    place = kind.T[:, None, :, None].expand(-1, -1, -1, table.shape[2])
    return table.expand(len(place) * types, -1, -1).unflatten(0, (-1, types)).gather(1, place)[:, 0]


def _settled(spec: Specification, cohort: Cohort) -> Cohort:
    members, types = cohort.members, spec.population.count
    assert cohort.settling is not None
    solved = engine_of(spec).solve(members.theta, members.mover, Solver())
    check_solved(solved.converged)
    origin = declared_distribution(spec, members.theta) if cohort.origin is None else cohort.origin
    mass = settled(spec, solved, origin)
    cell = pick(cumulate(mass.unflatten(1, (-1, types)).mT), cohort.kind, cohort.settling)
    return cohort._replace(cell=cell, values=variables_at(spec.space, cell))


def _stacked(steps: Iterable[Period]) -> Period:
    periods = list(steps)
    return {name: torch.stack([now[name] for now in periods]) for name in periods[0]}


def _discrete(spec: Specification, cohort: Cohort, periods: int, draws: Streams) -> Period:
    """The whole history [T, n, B] of agents who move among the model's cells."""
    space = spec.space
    members, kind, first = cohort[:3]
    entry = cohort.entry
    moving = draws.later(periods)
    behave, mover = engine_of(spec).rule(members.theta, members.mover, periods, draws)

    def steps(state: Tensor) -> Iterator[Period]:
        for t in range(periods):
            if entry is not None:
                state = state.where(entry < t, (first - space.offsets[t]).where(entry == t, 0))
            cell = state if space.horizon is None else state + space.offsets[t]
            choice, outcomes = behave(t, cell, kind)
            yield {"cell": cell, "choice": choice, **outcomes}
            if t + 1 < periods:
                state = _move(mover.stage(t), spec.population.count, state, choice, kind, moving[t])

    history = walked(spec, behave, mover, first, kind, moving) if entry is None else None
    return history or _stacked(steps(first))


def _with_entrants(space: NamedSpace, cohort: Cohort, values: Period, period: int) -> Period:
    """The ``values`` [B, n] in ``period``, set for those who enter in it or have yet to."""
    assert cohort.entry is not None
    entry = cohort.entry.T
    spare = space.variables(space.span(period))
    return {
        name: value.where(
            entry < period, cohort.values[name].T.where(entry == period, spare[name][0])
        )
        for name, value in values.items()
    }


def _real_valued(
    spec: Specification, cohort: Cohort, periods: int, draws: Streams
) -> Iterator[Period]:
    """Agents whose real-valued variables, under ``x name``, move between the points of the grid."""
    law, space, theta, kind = spec.law, spec.space, cohort.members.theta, cohort.kind
    assert law is not None and isinstance(space, NamedSpace)
    markov, types = law.states.markov, spec.population.count
    uniform = draws.uniform(periods, 1 + len(markov))
    model = primitives_at(spec, theta, cohort.members.mover)
    solved = solve_values(model, Solver())
    check_solved(solved.converged)
    values = {name: cohort.values[name].T for name in space.variables(slice(0, 1))}
    for t in range(periods):
        if cohort.entry is not None:
            values = _with_entrants(space, cohort, values, t)
        period = torch.full_like(kind.T, t * (space.horizon is not None))
        if bool(((cell := space.locate(period, values)) < 0).any()):
            raise ModelError(
                "An agent between the points of a grid moved to a state that no point leads to. "
                "Give the grid more points, or add that state to the initial ones."
            )
        points = points_at(law, space, period, values).spread(len(theta))
        ccp = model.shocks.ccp(decision_values(spec, model, theta, solved.value, points))
        choice = pick_from(_own(ccp.permute(2, 1, 0), kind, types), uniform[t, 0])
        yield {"cell": cell.T, "choice": choice.T} | {f"x {n}": values[n].T for n in space.real}
        if t + 1 == periods:
            return
        following, taken = values | law.moved(values, choice), choice.repeat_interleave(types, 0)
        for name, draw in zip(markov, uniform[t, 1:], strict=True):
            table = _own(spec.dynamics.next_value(name, theta, points.values, taken), kind, types)
            if name in space.real:
                following[name] = table[..., 0] + table[..., 1] * to_normal(draw.T)
            else:
                following[name] = space.levels[name].to(FLOAT)[pick_from(table, draw)]
        if space.horizon is not None:
            following["period"] = values["period"] + 1
        if spec.alive is not None:  # those who have ended stand in some state of the next period
            spare = space.variables(space.span(t + 1))
            following = {n: v.where(spec.alive[cell], spare[n][0]) for n, v in following.items()}
        values = following


def _outcomes(spec: Specification, cohort: Cohort, history: Period, draws: Streams) -> Period:
    """The draws [T, n, B] of the outcome equations."""
    assert spec.outcomes is not None
    cell, types, found = history["cell"], spec.population.count, {}

    def flat(column: Tensor) -> Tensor:
        rows = column.flatten(0, 1).T
        return rows if len(rows) == 1 else rows.repeat_interleave(types, 0)

    x = {n: flat(history.get(f"x {n}", own)) for n, own in variables_at(spec.space, cell).items()}
    choice = flat(
        history["choice"] if spec.alive is None else history["choice"].where(spec.alive[cell], -1)
    )
    for name, uniform in zip(
        spec.outcomes.give, draws.uniform(len(spec.outcomes.give), len(cell)), strict=True
    ):
        drawn = spec.outcomes.draw(name, cohort.members.theta, x, choice, flat(uniform))
        own = _own(drawn.unsqueeze(2), cohort.kind.repeat(len(cell), 1), types)
        found[name] = own[..., 0].T.reshape(cell.shape)
    return found


def lives(spec: Specification, cohort: Cohort, periods: int, draws: Streams) -> Period:
    """The cohort's history [T, n, B], with the outcome equations' draws."""
    cohort = cohort if cohort.settling is None else _settled(spec, cohort)
    if spec.space.real:
        history = _stacked(_real_valued(spec, cohort, periods, draws))
    else:
        history = _discrete(spec, cohort, periods, draws)
    return history if spec.outcomes is None else history | _outcomes(spec, cohort, history, draws)
