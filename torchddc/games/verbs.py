"""What the public verbs do when their model is a ``Game``.

Each function here is registered as the variant of one that the single-agent code defines, and takes
those of its options that apply. The bootstrap, profiles, Monte Carlo studies and the command need
no variant: they reach games through ``prepare``, ``fit_records`` and ``simulate``.
"""

from typing import Any

import torch
from torch import Tensor

from torchddc import first_stage
from torchddc.data.panel import Panel
from torchddc.data.simulate import simulate
from torchddc.data.weights import FREQUENCY
from torchddc.errors import OptionError
from torchddc.estimation.driver import fit_records
from torchddc.estimation.first_stage.choices import smoother
from torchddc.estimation.job import prepare
from torchddc.estimation.likelihood.function import log_likelihood
from torchddc.games import newton
from torchddc.games.declaration import internal, published
from torchddc.games.driver import fit_markets, prepare_markets
from torchddc.games.first_stage import first_policy
from torchddc.games.game import Game, rules_in
from torchddc.games.motion import long_run
from torchddc.games.pseudo import counted
from torchddc.games.records import at_records, counts_of, encode_markets
from torchddc.games.simulate import markets
from torchddc.games.solution import Equilibrium, solve_game, warn_of_failures
from torchddc.numerics.entry import variant
from torchddc.numerics.tensors import broadcast_batches, member_index
from torchddc.solution.solve import solve
from torchddc.solution.stationary import stationary_distribution

variant(prepare, Game)(prepare_markets)
variant(fit_records, Game)(fit_markets)


@variant(solve, Game)
def _solve(
    model: Game,
    theta: Any,
    *,
    tolerance: float = newton.TOLERANCE,
    max_iterations: int | None = None,
    equilibrium: Any = None,
) -> Equilibrium:
    start = model.equilibrium if equilibrium is None else equilibrium
    return warn_of_failures(solve_game(rules_in(model), theta, start, tolerance, max_iterations))


@variant(simulate, Game)
@torch.no_grad()
def _simulate(
    model: Game,
    theta: Any,
    *,
    agents: int | None = None,
    periods: int | None = None,
    replications: int | range | None = None,
    seed: int = 0,
    initial: Any = None,
    equilibrium: Any = None,
) -> Panel:
    rules, start = rules_in(model), model.equilibrium if equilibrium is None else equilibrium
    found = solve_game(rules, theta, start)
    return markets(rules, found, agents, periods, replications, seed, initial)


@variant(stationary_distribution, Game)
def _stationary_distribution(model: Game, theta: Any) -> Tensor:
    ccp = _solve(model, theta).ccp
    return long_run(internal(ccp), model._rules.chain).view(*ccp.shape[:-3], -1)


@variant(log_likelihood, Game)
def _log_likelihood(model: Game, theta: Any, panel: Panel, *, by_agent: bool = False) -> Tensor:
    rules = rules_in(model)
    records = encode_markets(rules, panel, FREQUENCY)
    found = solve_game(rules, theta, model.equilibrium)
    batch = broadcast_batches(theta=found._batch, panel=panel.batch_shape)
    logs = rules.choosing.log_ccp(found._root.values)[
        member_index(found._batch, batch, rules.device)
    ]
    records = records.select(member_index(panel.batch_shape, batch, rules.device))
    if not by_agent:
        return counted(counts_of(rules.layout, records), logs).reshape(batch)
    return records.by_agent(at_records(rules.layout, records, logs.unsqueeze(1))).reshape(
        *batch, -1
    )


@variant(first_stage.ccp, Game)
def _first_stage(model: Game, panel: Panel, method: Any = "auto") -> Tensor:
    if smoother(method) is None:
        raise OptionError("method must be a name or a first stage, not an array.")
    rules = rules_in(model)
    counts = counts_of(rules.layout, encode_markets(rules, panel, FREQUENCY))
    return published(first_policy(model, rules, method, counts), panel.batch_shape)
