"""A checked game in the library's layout: from parameters to the primitives of a stage."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from torchddc.errors import DDCError, ModelError, unknown
from torchddc.games.choosing import Choosing
from torchddc.games.layout import Layout, member_bytes
from torchddc.games.stage import Stage
from torchddc.model.compiled.payoffs import off_zero
from torchddc.model.compiled.promotion import promoted
from torchddc.model.compiled.randomness import check_not_random
from torchddc.model.compiled.spelling import check_spelling
from torchddc.model.compiled.tracing import is_plain
from torchddc.model.model import Model, spec_of
from torchddc.model.parameters import ByName, Named, over_batch
from torchddc.model.shocks.closed_form import ClosedForm
from torchddc.numerics.function_devices import where_it_runs
from torchddc.numerics.held import read
from torchddc.numerics.memory import out_of_memory, require
from torchddc.numerics.tensors import FLOAT

ADVICE = (
    "A game's utility takes (p, x, taken, player). x[name] is a float64 tensor [states, 1], "
    "taken[name] one [1, profiles], and player a name. Use torch.where, &, | and ~ for if, and, "
    "or and not, and .long() for an index."
)
BANNING = (
    "To ban a choice, take from its utility 1,000 times the shocks' scale, as in "
    'utility - 1000 * (x["last_" + player] == 2) * (taken[player] == 1).'
)
# A penalty above this, in units of the shocks' scale, costs the other values too many digits.
MOST_PENALTY = 2e4


def last_name(player: str) -> str:
    """The state variable that holds a player's last choice."""
    return f"last_{player}"


def require_game(players: int, choices: int, levels: int, rows: int, device: torch.device) -> None:
    """Refuse a game of which not even one member can be solved."""
    profiles = choices**players
    states = (
        f"{levels * profiles:,}" if profiles < 1e15 else f"10^{math.log10(levels * profiles):.0f}"
    )
    require(
        member_bytes(min(players, 40), choices, levels, rows, 1),
        device,
        f"A game of {players} players with {choices} choices each, and so of {states} states,",
        "Use fewer players, choices or Markov values, and let utility read few last choices.",
    )


class Rules:
    """What solvers and estimators read.

    Attributes:
        spec: The specification of a single-agent model with the game's parameters, states and
            choices, but none of its payoffs. It checks parameters and records, and serves first
            stages.
        layout: The numbering of states and profiles.
    """

    def __init__(self, players: Sequence[str], utility: Callable[..., Any], shell: Model) -> None:
        self.players, self.shell, self.spec = tuple(players), shell, spec_of(shell)
        self.parameters, self.choices, self.device = (
            self.spec.parameters,
            self.spec.choices,
            shell.device,
        )
        self._utility = promoted(utility, "utility", "p, x, taken, player", ADVICE)
        self._home = self.device
        self.shocks = cast(ClosedForm, shell.shocks)
        formulas = self.shocks._distribution(self.choices, torch.as_tensor)
        self.choosing = Choosing(formulas)
        self.markov = dict(shell.states.markov) if shell.states else {}
        try:
            self._probe()
        except (RuntimeError, IndexError, TypeError) as error:
            if isinstance(error, DDCError) or out_of_memory(error):
                raise
            raise ModelError(f"utility failed: {str(error).rstrip('.')}. {ADVICE}") from error

    def _probe(self) -> None:
        """Find where utility runs and which last choices it reads, and check what it returns."""
        count, point = len(self.choices), off_zero(self.parameters.defaults)
        levels = self.spec.space.cells // count ** len(self.players)
        self.layout = Layout(count, levels, [()] * len(self.players), self.device)
        reads: list[set[int]] = []

        def call(device: torch.device) -> None:
            self._home = device
            reads.clear()
            for i in range(len(self.players)):
                x, taken = self._arguments(self.layout, i)
                self._table(ByName(self.parameters.names, point.to(device)), x, taken, i, levels)
                reads.append({j for j, n in enumerate(self.players) if last_name(n) in x.seen})

        where_it_runs(call, self.device, "utility")
        rows = levels * count ** max(map(len, reads))
        require_game(len(self.players), count, levels, rows, self.device)
        self.layout = Layout(count, levels, reads, self.device)

        def batched(device: torch.device) -> None:
            self._home = device
            # What holds with the parameters at zero too is a penalty, and not a wild default.
            self.check_penalties(torch.stack([point, self.zero]))

        # One parameter on the CPU mixes with tensors on any device, and a batch does not.
        where_it_runs(batched, self._home, "utility")
        check_not_random("utility", lambda: [self.payoffs(point.unsqueeze(0))])
        p = ByName(self.parameters.names, point.to(self._home))

        def utility_of(player: str) -> Any:
            x, taken = self._arguments(self.layout, self.players.index(str(player)))
            return self._utility(p, x, taken, player)

        check_spelling("utility", "player", self.players, utility_of)

    def _arguments(self, layout: Layout, player: int) -> tuple[Named, Named]:
        """A player's ``x`` over the rows, and ``taken`` over their own and the rivals' choices."""
        x, home = self.spec.space.variables(layout.row_states[player]), self._home
        names, digits = list(x), layout.digits[layout.profile[player].flatten()]
        return (
            Named("state variable", names, lambda k: x[names[k]].to(home).unsqueeze(1)),
            Named("player", self.players, lambda j: digits[:, j].to(home, FLOAT).unsqueeze(0)),
        )

    def _table(self, p: Named, x: Named, taken: Named, i: int, rows: int) -> Tensor:
        """One player's utility [rows, A, O]."""
        found, count = self._utility(p, x, taken, self.players[i]), len(self.choices)
        shape = (rows, count ** len(self.players))

        def table(given: Any) -> Tensor:
            if given is None:
                raise ModelError(f"utility returns nothing for {self.players[i]!r}. {ADVICE}")
            own = read(given, "What utility returns", self._home)
            fits = all(size in (1, full) for size, full in zip(own.shape, shape, strict=False))
            if not (own.numel() == 1 and own.ndim <= 2) and not (own.ndim == 2 and fits):
                raise ModelError(
                    "utility must return a number or a tensor that broadcasts to [states, "
                    f"profiles], here {list(shape)}; received {list(own.shape)}. {ADVICE}"
                )
            return own.expand(shape).unflatten(1, (count, -1))

        if not isinstance(found, Mapping):
            return table(found)
        for name in found:
            if name not in self.choices:
                raise ModelError(
                    f"In what utility returns: {unknown('choice', name, self.choices)}"
                )
        return torch.stack([table(found.get(n, 0.0))[:, a] for a, n in enumerate(self.choices)], 1)

    def utility(self, theta: Tensor, layout: Layout | None = None) -> Tensor:
        """Each player's utility [B, N, rows, A, O] at ``theta`` [B, K]."""
        own = layout or self.layout
        arguments = [self._arguments(own, i) for i in range(own.players)]

        def single(p: Named) -> tuple[Tensor]:
            return (
                torch.stack([self._table(p, *a, i, own.rows) for i, a in enumerate(arguments)]),
            )

        rows = theta.to(self._home)
        names = self.parameters.names
        if is_plain():  # a function may do something else when it is given a batch
            tables = torch.cat([over_batch(single, names, row)[0] for row in rows.split(1)])
        else:
            (tables,) = over_batch(single, names, rows)
        self._check_reads(own, [x for x, _ in arguments])
        return tables.to(self.device)

    def _check_reads(self, layout: Layout, states: Sequence[Named]) -> None:
        """Refuse a utility that has read, in a player's ``states``, what the rows leave out."""
        for player, x, reads in zip(self.players, states, layout.reads, strict=True):
            seen = x.seen
            for j, name in enumerate(map(last_name, self.players)):
                if name in seen and j not in reads:
                    raise ModelError(
                        f"The utility of {player!r} reads x[{name!r}] at these parameters, but not "
                        "at the defaults. Read it whatever they are, with torch.where for if."
                    )

    def scale(self, theta: Tensor) -> Tensor:
        """The shocks' scale [B or 1]; NaN unless it is positive."""
        scale = self.parameters.read(self.shocks.scale, theta)
        return torch.where(scale > 0, scale, torch.nan)

    def discount(self, theta: Tensor) -> Tensor:
        """The discount factor [B or 1]; NaN unless values are finite."""
        discount = self.parameters.read(self.spec.discount, theta)
        return torch.where((discount >= 0) & (discount < 1), discount, torch.nan)

    def payoffs(self, theta: Tensor, layout: Layout | None = None) -> Tensor:
        """Utility in units of the shocks' scale."""
        return self.utility(theta, layout) / self.scale(theta).view(-1, 1, 1, 1, 1)

    @property
    def zero(self) -> Tensor:
        """The parameters [K] that are nearest to zero."""
        own = self.parameters
        return torch.zeros_like(own.defaults).clamp(own.lower, own.upper)

    @property
    def chain(self) -> Tensor:
        """Q: the Markov variables' joint matrix [Z, Z]."""
        matrices = [own._probabilities().contiguous() for own in self.markov.values()]
        return functools.reduce(torch.kron, matrices, torch.ones(1, 1, dtype=FLOAT)).to(self.device)

    def stage(self, theta: Tensor, layout: Layout | None = None) -> Stage:
        """The primitives at ``theta`` [B, K]."""
        future = self.discount(theta).view(-1, 1, 1) * self.chain
        return Stage(layout or self.layout, self.choosing, self.payoffs(theta, layout), future)

    def member_bytes(self, columns: int = 1) -> float:
        """The working memory of one member."""
        own = self.layout
        return member_bytes(own.players, own.choices, own.levels, own.rows, columns)

    def check_penalties(self, theta: Tensor) -> None:
        """Refuse a choice whose cost is infinite or huge at the first ``theta`` [B, K], and is not
        moderate at any other. All are in the units of the first.
        """
        payoffs = (self.utility(theta) / self.scale(theta[:1])).detach()
        gap = payoffs.amax(3, keepdim=True) - payoffs
        huge = (gap[0] > MOST_PENALTY) | payoffs[0].isneginf()
        if bool((huge & ~(gap <= MOST_PENALTY).any(0)).any()):
            raise ModelError(
                self.check_finite(theta[:1])
                or f"A choice costs {float(gap[0].max()):.3g} times the shocks' scale, at which "
                f"the other values lose their digits. {BANNING}"
            )

    def check_finite(self, theta: Tensor) -> str | None:
        """Where utility is not finite at some ``theta`` [B, K], in words."""
        bad = ~self.utility(theta).isfinite().all(0)
        if not bool(bad.any() & theta.isfinite().all()):
            return None
        player, row, own, others = bad.nonzero()[0].tolist()
        profile = self.layout.digits[self.layout.profile[player, own, others]].tolist()
        state = self.spec.space.columns(self.layout.row_states[player, row : row + 1])
        return (
            f"The utility of {self.players[player]!r} is not finite at "
            + ", ".join(f"{name}={value.item():g}" for name, value in state.items())
            + f" when the players choose {', '.join(self.choices[a] for a in profile)}. Correct "
            f"the function or the parameters. {BANNING}"
        )
