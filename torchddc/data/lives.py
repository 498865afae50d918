"""Simulated agents, period by period.

Both generators take whole parameter vectors ``theta`` [B, K] and the ``members`` that they stand
for. Each period they yield arrays [n, B]: the ``cell``, the ``choice`` and any outcomes.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from torchddc.errors import ModelError
from torchddc.model.compiled.batch import Members
from torchddc.model.compiled.initial import initial_distribution, initial_shares
from torchddc.model.compiled.law import initial_columns
from torchddc.model.compiled.points import points_at
from torchddc.model.compiled.specification import Specification
from torchddc.model.compiled.state_space import NamedSpace
from torchddc.model.parameters import named_variables
from torchddc.numerics.draws import cumulate, pick
from torchddc.numerics.streams import Streams
from torchddc.numerics.tensors import FLOAT
from torchddc.solution.closed_form.fixed_point import solve_values
from torchddc.solution.closed_form.implicit import decision_values
from torchddc.solution.closed_form.primitives import primitives_at
from torchddc.solution.engine import Solver, check_solved
from torchddc.solution.engines import engine_of
from torchddc.transitions.kernel import Kernel

Period = dict[str, Tensor]


def _move(
    kernel: Kernel, types: int, state: Tensor, choice: Tensor, kind: Tensor, uniform: Tensor
) -> Tensor:
    uniform = uniform.expand_as(state)
    if types == 1 or kernel.members == 1:
        return kernel.draw(state, choice, uniform)
    each = kernel.draw(*(t.repeat_interleave(types, 1) for t in (state, choice, uniform)))
    return each.unflatten(1, (-1, types)).gather(2, kind.unsqueeze(2)).squeeze(2)


def _start(spec: Specification, initial: Any) -> Tensor:
    if initial is None:
        return spec.initial
    return spec.check_start(initial_distribution(initial, spec.space))


def discrete_lives(
    spec: Specification, theta: Tensor, members: Members, initial: Any, periods: int, draws: Streams
) -> Iterator[Period]:
    """Agents who move among the model's cells."""
    space, types, count = spec.space, spec.population.count, len(theta)
    opening, moving = draws.uniform(2), draws.uniform(periods)
    behave, kernel = engine_of(spec).rule(members.theta, members.kernel, periods, draws)
    start, known = _start(spec, initial), {}
    kind = torch.zeros(opening.shape[1], count, dtype=torch.long, device=spec.device)
    state = pick(cumulate(start.view(-1, 1, 1)), kind, opening[0])
    if spec.population.mixture:
        mass = spec.first_mass(theta, start).unflatten(1, (count, types))
        known["type"] = kind = pick(cumulate(mass.permute(2, 0, 1)), state, opening[1])
    for t in range(periods):
        cell = state if space.horizon is None else state + space.offsets[t]
        choice, outcomes = behave(t, cell, kind)
        yield {**known, "cell": cell, "choice": choice, **outcomes}
        if t + 1 < periods:
            state = _move(kernel.stage(t), types, state, choice, kind, moving[t])


def _drawn(chances: Tensor, uniform: Tensor) -> Tensor:
    """One of J outcomes [B, n], from their ``chances`` [B, n, J] and ``uniform`` [n, 1]."""
    sums = chances.cumsum(2)
    return (sums[..., :-1] <= uniform * sums[..., -1:]).sum(2)


def _first_values(spec: Specification, initial: Any, uniform: Tensor) -> dict[str, Tensor]:
    """Each agent's first state [n]. Named values are taken as they are, and not from the grid."""
    assert spec.law is not None
    space, states, shares = spec.space, spec.law.states, _start(spec, initial)
    if initial is None or isinstance(initial, Mapping):
        columns = initial_columns(states.initial if initial is None else initial, spec.device)
        given = initial_shares(states) if initial is None else None
        shares = torch.ones_like(columns[space.names[0]]) if given is None else given.to(shares)
    else:
        columns = dict(space.variables(space.span(0)).items())
    row = pick(cumulate(shares.view(-1, 1, 1)), torch.zeros_like(uniform).long(), uniform)[:, 0]
    return {name: columns[name][row] for name in space.names}


def real_valued_lives(
    spec: Specification, theta: Tensor, members: Members, initial: Any, periods: int, draws: Streams
) -> Iterator[Period]:
    """Agents whose real-valued variables, under ``x name``, move between the points of the grid."""
    law, space, programmes = spec.law, spec.space, members.theta
    assert law is not None and isinstance(space, NamedSpace)
    markov, types = law.states.markov, spec.population.count
    opening, uniform = draws.uniform(2), draws.uniform(periods, 1 + len(markov))
    model = primitives_at(spec, programmes, members.kernel)
    solved = solve_values(model, Solver())
    check_solved(solved.converged)
    first = _first_values(spec, initial, opening[0])
    first |= {} if space.horizon is None else {"period": torch.zeros_like(opening[0, :, 0])}
    design = spec.population.design(named_variables(first))
    kind = _drawn(spec.population.log_shares(theta, design).exp(), opening[1])
    values = {name: column.expand(len(theta), -1) for name, column in first.items()}
    known = {"type": kind.T} if spec.population.mixture else {}

    def own(table: Tensor) -> Tensor:
        """From each programme's ``table`` [B types, n, J], that of each agent's type."""
        place = kind[:, None, :, None].expand(-1, -1, -1, table.shape[2])
        return (
            table.expand(len(programmes), -1, -1).unflatten(0, (-1, types)).gather(1, place)[:, 0]
        )

    for t in range(periods):
        period = torch.full_like(kind, t * (space.horizon is not None))
        if bool(((cell := space.locate(period, values)) < 0).any()):
            raise ModelError(
                "An agent between the points of a grid moved to a state that no point leads to. "
                "Give the grid more points, or add that state to the initial ones."
            )
        points = points_at(law, space, period, values).spread(len(programmes))
        ccp = model.shocks.ccp(decision_values(spec, model, programmes, solved.value, points))
        choice = _drawn(own(ccp.permute(2, 1, 0)), uniform[t, 0])
        real = {f"x {name}": values[name].T for name in space.real}
        yield {**known, "cell": cell.T, "choice": choice.T, **real}
        if t + 1 == periods:
            return
        following = values | law.moved(values, choice)
        taken = choice.repeat_interleave(types, 0)
        for name, draw in zip(markov, uniform[t, 1:], strict=True):
            table = own(spec.dynamics.next_value(name, programmes, points.values, taken))
            if name in space.real:
                normal = torch.special.ndtri(draw[:, 0].clamp(min=2**-54))
                following[name] = table[..., 0] + table[..., 1] * normal
            else:
                following[name] = space.levels[name].to(FLOAT)[_drawn(table, draw)]
        if space.horizon is not None:
            following["period"] = values["period"] + 1
        if spec.alive is not None:  # those who have ended stand in some state of the next period
            spare = space.variables(space.span(t + 1))
            following = {n: v.where(spec.alive[cell], spare[n][0]) for n, v in following.items()}
        values = following
