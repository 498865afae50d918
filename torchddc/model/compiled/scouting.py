"""Learn early that a state space cannot be listed, by looking ahead along a few paths.

Listing takes time and memory in proportion to the states. The paths here follow the same law of
motion, so they hold only states that can be reached, and what they show is a lower bound. If one of
the model's functions fails on them they show nothing: listing will find that fault, and report it.
"""

import contextlib
import math

import numpy as np
import torch
from torch import Tensor

from torchddc.errors import ModelError, silenced
from torchddc.model.compiled.law import Law, distinct

# A scout whose move ends it tries another, this many times at most.
ATTEMPTS = 4
MOST_SCOUTS = 200_000
LONGEST_LINE = 10**6


def _alive(law: Law, codes: Tensor, period: int) -> Tensor:
    """Which of the states ``codes`` [V, n] have not ended."""
    return law.alive(law.variables(codes, period), codes.shape[1])


def _certain_moves(law: Law, codes: Tensor, period: int) -> tuple[Tensor, Tensor]:
    """The choices [A, n] that states allow, and the next states [V, A, n] but for random moves."""
    x = law.variables(codes, period)
    allowed = law.available(x, law.alive(x, codes.shape[1]))
    return allowed, law.certain(codes, x, allowed)


def _random_moves(law: Law, codes: Tensor, period: int, choice: Tensor) -> dict[int, Tensor]:
    """The values [n, values] that each random variable can take after ``choice`` [n], by its place
    in the states ``codes`` [V, n].
    """
    possible = {
        law.names.index(name): torch.zeros(len(choice), len(values), dtype=torch.bool)
        for name, values in law.levels.items()
    }
    for chain in law.chains.values():
        following = chain.following[choice, codes[chain.variable].long()]
        possible[chain.variable].scatter_(1, following, True)
    dated = torch.cat([codes, torch.full_like(codes[:1], period)])
    for table in law.chains.tables:
        if table.name not in law.chains:
            for taken in choice.unique().tolist():
                takers = choice == taken
                possible[table.variable][takers] = table.probe(dated[:, takers], taken)[0]
    return possible


class _Scouts:
    """Independent agents who choose and move at random.

    Each has lasting tastes of its own, which spreads them evenly over counters. Agents who all
    tossed the same coin would crowd around the mean.

    Args:
        law: The law of motion.
        states: The codes [V, m] among which they start.
        enough: The number of states that they should be able to prove.

    Attributes:
        codes: Their states [V, n].
    """

    def __init__(self, law: Law, states: Tensor, enough: float) -> None:
        count = min(MOST_SCOUTS, int(10 * math.sqrt(enough)) + 1000)
        self._law = law
        self._random = np.random.default_rng(0)
        self.codes = states[:, torch.from_numpy(self._random.integers(states.shape[1], size=count))]
        # The tastes [n, options] for each random variable's values, and under None for the choices.
        self._tastes: dict[int | None, Tensor] = {None: self._exponential(count, len(law.choices))}
        for name, values in law.levels.items():
            self._tastes[law.names.index(name)] = self._exponential(count, len(values))

    def _exponential(self, *shape: int) -> Tensor:
        return torch.from_numpy(self._random.standard_exponential(shape, np.float32))

    def _pick(self, variable: int | None, scouts: Tensor, possible: Tensor) -> Tensor:
        """One of the ``possible`` [n, options] for each of ``scouts``, in proportion to taste."""
        race = self._tastes[variable][scouts] / self._exponential(*possible.shape)
        return race.masked_fill(~possible, -1).argmax(1)

    def _following(self, scouts: Tensor, period: int) -> Tensor:
        """A next state [V, n] for each of ``scouts``, none of whom has ended."""
        codes = self.codes[:, scouts]
        allowed, certain = _certain_moves(self._law, codes, period)
        choice = self._pick(None, scouts, allowed.T)
        following = certain[:, choice, torch.arange(len(scouts))]
        for variable, possible in _random_moves(self._law, codes, period, choice).items():
            following[variable] = self._pick(variable, scouts, possible).int()
        return following

    def keep(self, scouts: Tensor | slice) -> None:
        """Drop all other scouts."""
        self.codes = self.codes[:, scouts]
        self._tastes = {variable: taste[scouts] for variable, taste in self._tastes.items()}

    def advance(self, period: int) -> bool:
        """Drop those who have ended, and move the rest on. Returns whether there were any."""
        if self.codes.shape[1]:
            self.keep(_alive(self._law, self.codes, period))
        following = self.codes.clone()
        moving = torch.arange(following.shape[1])
        for _ in range(ATTEMPTS):
            if len(moving):
                following[:, moving] = self._following(moving, period)
                moving = moving[~_alive(self._law, following[:, moving], period + 1)]
        self.codes = following
        return following.shape[1] > 0


def _fewest_states(codes: Tensor) -> float:
    """A lower bound on the number of states from which ``codes`` [V, n] were drawn independently.

    Two draws from m states coincide with a chance of at least 1 / m, whatever the distribution.
    The margins leave no practical chance that too few coincide by luck.
    """
    visits = distinct(list(codes))[1].bincount().double()
    coinciding = float((visits * (visits - 1) / 2).sum())
    return math.comb(codes.shape[1], 2) / (2 * coinciding + 20)


def cells_ahead(law: Law, states: Tensor, period: int, horizon: int, enough: float) -> int:
    """A lower bound on the cells in all periods after the ``states`` [V, m] of ``period``.

    Counting stops once it has passed ``enough``.
    """
    scouts = _Scouts(law, states, enough / 4)
    total = 0.0
    with silenced(), contextlib.suppress(ModelError):
        for now in range(period, horizon - 1):
            if total > enough or not scouts.advance(now):
                break
            total += _fewest_states(scouts.codes)
    return int(total)


def states_within(law: Law, states: Tensor, periods: int, enough: float) -> int:
    """With an infinite horizon, a lower bound on the states within ``periods`` of these [V, m].

    An equal share of the scouts stops after each period.
    """
    scouts = _Scouts(law, states, enough)
    stopped = []
    with silenced(), contextlib.suppress(ModelError):
        for left in range(periods, 0, -1):
            if not scouts.advance(0):
                break
            count = scouts.codes.shape[1] // left
            stopped.append(scouts.codes[:, :count])
            scouts.keep(slice(count, None))
        sample = torch.cat([scouts.codes, *stopped], 1)
        return int(_fewest_states(sample)) if sample.shape[1] else 0
    return 0


def _repeats(law: Law, state: Tensor, choice: int, step: Tensor, times: int) -> bool:
    """Whether ``choice`` can add ``step`` [V] to ``state`` [V] so many ``times`` in a row."""
    line = state.long().unsqueeze(1) + step.long().unsqueeze(1) * torch.arange(times + 1)
    if int(line.abs().max()) >= 2**31:
        return False
    line = line.int()
    allowed, certain = _certain_moves(law, line[:, :-1], 0)
    if not (bool(allowed[choice].all()) and torch.equal(certain[:, choice], line[:, 1:])):
        return False
    random = _random_moves(law, line[:, :-1], 0, torch.full((times,), choice))
    return all(bool(possible[:, state[place]].all()) for place, possible in random.items())


def runaway(law: Law, first: Tensor, frontier: Tensor, listed: int, periods: int) -> str | None:
    """A counter that one repeated choice takes to new values for ``periods`` periods, if any.

    ``frontier`` [V, m] holds the states that are first reached ``listed`` periods after the
    ``first`` ones. Another choice may get to a cap sooner, so the counter must also go as far as
    its fastest pace so far would take it.
    """
    distance = torch.maximum(frontier.amax(1) - first.amin(1), first.amax(1) - frontier.amin(1))
    with silenced(), contextlib.suppress(ModelError):
        allowed, certain = _certain_moves(law, frontier, 0)
        for place, name in enumerate(law.names):
            if name in law.levels:
                continue
            steps = (certain[place] - frontier[place]) * allowed
            # The moves [A, m] that change this variable, and then lead farthest from its start.
            farness = (certain[place] - first[place, 0]).abs() * (steps != 0)
            for choice, state in enumerate(farness.argmax(1).tolist()):
                if int(farness[choice, state]) == 0:
                    continue
                pace = float(distance[place]) / listed / abs(int(steps[choice, state]))
                times = math.ceil(periods * max(1.0, pace))
                step = certain[:, choice, state] - frontier[:, state]
                line = (law, frontier[:, state], choice, step)
                if times <= LONGEST_LINE and _repeats(*line, 100) and _repeats(*line, times):
                    return name
    return None
