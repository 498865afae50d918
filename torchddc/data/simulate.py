"""Simulated panels."""

import math
from typing import Any

import torch
from torch import Tensor

from torchddc.data.panel import Panel, balanced
from torchddc.errors import OptionError, check_count
from torchddc.model.compiled.batch import flat_batch
from torchddc.model.compiled.build import initial_distribution
from torchddc.model.model import Model, spec_of
from torchddc.numerics.draws import cumulate, pick
from torchddc.numerics.entry import public
from torchddc.numerics.memory import require
from torchddc.numerics.streams import Streams
from torchddc.numerics.tensors import flatten_batch
from torchddc.solution.engines import engine_of
from torchddc.transitions.kernel import Kernel


def _move(
    kernel: Kernel, types: int, state: Tensor, choice: Tensor, kind: Tensor, uniform: Tensor
) -> Tensor:
    uniform = uniform.expand_as(state)
    if types == 1 or kernel.members == 1:
        return kernel.draw(state, choice, uniform)
    each = kernel.draw(*(t.repeat_interleave(types, 1) for t in (state, choice, uniform)))
    return each.unflatten(1, (-1, types)).gather(2, kind.unsqueeze(2)).squeeze(2)


@public
@torch.no_grad()
def simulate(
    model: Model,
    theta: Any,
    *,
    agents: int,
    periods: int | None = None,
    replications: int | range | None = None,
    seed: int = 0,
    initial: Any = None,
) -> Panel:
    """Simulate agents who follow the model.

    A replication's random numbers depend only on ``seed`` and its own number, on every device, and
    are the same for every parameter vector in a batch.

    Args:
        model: The model.
        theta: Parameters [..., K].
        agents: The number of agents in each sample.
        periods: The periods observed, from period 0. By default the model's horizon.
        replications: A number of samples, or a range of their numbers. It adds a last batch axis.
        seed: The seed.
        initial: A state's number, its named values, or probabilities [S], in place of the model's
            own initial states.

    Returns:
        A panel whose outcomes hold each agent's ``type`` if there are types, and with normal shocks
        the ``wage`` and each choice's shock.
    """
    spec = spec_of(model)
    space = spec.space
    periods = space.horizon if periods is None else periods
    if periods is None:
        raise OptionError("The horizon is infinite, so simulate needs periods=...")
    check_count("agents", agents)
    check_count("periods", periods)
    if space.horizon is not None and periods > space.horizon:
        raise OptionError(
            f"periods={periods} is beyond the model's horizon. Ask for at most {space.horizon}."
        )
    numbers = replications
    if not isinstance(numbers, range):
        check_count("replications", 1 if numbers is None else numbers)
        numbers = range(numbers or 1)
    if not numbers or min(numbers) < 0:
        raise OptionError(f"replications must be a range of numbers from 0 up, not {numbers}.")
    members, types = flat_batch(spec, theta), spec.population.count
    batch = members.batch
    count = math.prod(batch)
    records = float(count) * len(numbers) * agents * periods
    require(
        48 * records,
        spec.device,
        f"A panel of {records:,.0f} records",
        "Simulate a range of replications at a time.",
    )

    draws = Streams(seed, numbers, agents, spec.device)
    opening, moving = draws.uniform(2), draws.uniform(periods)
    behave, kernel = engine_of(spec).rule(members.theta, members.kernel, periods, draws)
    start = spec.initial if initial is None else initial_distribution(initial, space)
    kind = torch.zeros(len(numbers) * agents, count, dtype=torch.long, device=spec.device)
    state = pick(cumulate(start.view(-1, 1, 1)), kind, opening[0])
    history: dict[str, list[Tensor]] = {}
    if spec.population.mixture:
        mass = spec.first_mass(flatten_batch(spec.parameters.vector(theta), 1, batch), start)
        kind = pick(cumulate(mass.unflatten(1, (count, types)).permute(2, 0, 1)), state, opening[1])
        history["type"] = [kind] * periods
    for t in range(periods):
        cell = state if space.horizon is None else state + space.offsets[t]
        choice, outcomes = behave(t, cell, kind)
        for name, values in {"cell": cell, "choice": choice, **outcomes}.items():
            history.setdefault(name, []).append(values)
        if t + 1 < periods:
            state = _move(kernel.stage(t), types, state, choice, kind, moving[t])

    shape = (*batch, *(() if replications is None else (len(numbers),)), agents * periods)
    found = {
        name: torch.stack(parts).permute(2, 1, 0).reshape(shape) for name, parts in history.items()
    }
    cell = found.pop("cell")
    return Panel(
        **balanced(agents, periods, spec.device),
        state=cell if space.horizon is None else space.state(cell),
        choice=found.pop("choice"),
        variables=space.columns(cell),
        outcomes=found,
        labels=None if model.choices is None else spec.choices,
    )
