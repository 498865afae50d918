"""Enumerate the reachable states of named variables, a whole period at a time, on the CPU."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchddc.errors import ModelError, unknown
from torchddc.model.compiled.chains import Chains
from torchddc.model.compiled.randomness import check_not_random
from torchddc.model.compiled.state_space import NamedSpace, nearest_code
from torchddc.model.parameters import Named
from torchddc.model.states import States
from torchddc.numerics.held import read
from torchddc.numerics.memory import require
from torchddc.numerics.tensors import FLOAT, as_tensor
from torchddc.transitions.kernel import Kernel
from torchddc.transitions.sparse import SparseKernel
from torchddc.transitions.staged import StagedKernel

CPU = torch.device("cpu")
LONGEST_PATH = 5000
SAMPLE = 256
REMEDY = "Cap a variable, drop one, shorten the horizon, or use Kronecker transitions."


@dataclass(frozen=True)
class Enumeration:
    """The grid, its transitions, availability [A, cells], and each initial state's cell.

    ``beyond`` holds the states after the last period, if a terminal value needs them.
    """

    space: NamedSpace
    kernel: Kernel
    available: Tensor
    first: Tensor
    beyond: NamedSpace | None
    chains: Chains


def distinct(codes: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """The distinct states [V, m] among V rows of codes, sorted, and the place of each there."""
    lows, highs = [int(code.min()) for code in codes], [int(code.max()) for code in codes]
    widths = [high - low + 1 for low, high in zip(lows, highs, strict=True)]
    box = math.prod(widths)
    if box >= 2**62:
        raise ModelError("The state variables span too wide a range. Measure them in larger units.")
    key = torch.zeros(codes[0].shape, dtype=torch.long)
    for code, low, width in zip(codes, lows, widths, strict=True):
        key.mul_(width).add_(code).sub_(low)
    if box <= 16 * len(key):  # marking a table is much faster than sorting
        seen = torch.zeros(box, dtype=torch.bool).index_fill_(0, key, True)
        keys, place = seen.nonzero().squeeze(1), seen.cumsum(0, dtype=torch.int32).sub_(1)[key]
    else:
        keys, place = key.unique(return_inverse=True)
    found = torch.empty(len(codes), len(keys), dtype=torch.int32)
    for i in reversed(range(len(codes))):
        found[i], keys = keys % widths[i] + lows[i], keys // widths[i]
    return found, place


def initial_columns(initial: Any, device: torch.device) -> dict[str, Tensor]:
    """Each variable's values [n] in the n initial states. A single value serves them all."""
    columns = {
        str(name): as_tensor(value, f"initial[{name!r}]", device).reshape(-1)
        for name, value in initial.items()
    }
    lengths = [len(column) for column in columns.values()]
    if any(length not in (1, max(lengths)) for length in lengths) or 0 in lengths:
        raise ModelError(
            "Each list in initial needs one value for each initial state; received lengths "
            f"{lengths}."
        )
    return {name: column.expand(max(lengths)) for name, column in columns.items()}


class _Law:
    """The law of motion, on codes [V, n]."""

    def __init__(
        self, states: States, choices: Sequence[str], available: Callable[..., Any] | None
    ):
        self.states, self.choices, self.allow = states, choices, available
        self.names = [str(name) for name, _ in states.initial.items()]
        self.levels = {name: chain.values for name, chain in states.markov.items()}
        self.chains = Chains(states, self.names, len(choices))

    def first(self) -> Tensor:
        columns = initial_columns(self.states.initial, CPU)
        return torch.stack([self._code(name, own, "initial") for name, own in columns.items()])

    def _code(self, name: str, value: Tensor, source: str) -> Tensor:
        code, exact = nearest_code(value, self.levels.get(name))
        if not exact.all():
            kind = "one of its Markov values" if name in self.levels else "a whole number"
            raise ModelError(
                f"{source} gives {name!r} the value {float(value[~exact][0])}, which is not {kind}."
            )
        return code.int()

    def variables(self, codes: Tensor, period: int | None) -> Named:
        x = NamedSpace(self.names, self.levels, codes, [codes.shape[1]], None).variables(
            slice(None)
        )
        if period is None:
            return x
        now = torch.full(codes.shape[1:], period, dtype=FLOAT)
        return Named(
            "state variable", [*x, "period"], lambda i: x[self.names[i]] if i < len(x) else now
        )

    def check_not_random(self, codes: Tensor, period: int | None) -> None:
        """Try the functions on some of these states, each repeated if they are few."""
        sample = codes[:, torch.arange(SAMPLE) * codes.shape[1] // SAMPLE]

        def results(function: Any, source: str, *choice: str) -> list[Tensor]:
            found = function(self.variables(sample, period), *choice)
            values = found.values() if isinstance(found, Mapping) else ()
            return [as_tensor(value, source) for value in values]

        if self.allow:
            check_not_random("available", lambda: results(self.allow, "available"))
        if move := self.states.move:
            check_not_random(
                "move", lambda: [t for name in self.choices for t in results(move, "move", name)]
            )

    def available(self, x: Named, count: int) -> Tensor:
        allowed = torch.ones(len(self.choices), count, dtype=torch.bool)
        for choice, mask in _by_name(
            "available", self.allow(x) if self.allow else {}, "choice", self.choices
        ):
            allowed[choice] = as_tensor(mask, "available", dtype=torch.bool)
        stuck = (~allowed.any(0)).nonzero()
        if len(stuck):
            where = ", ".join(f"{name}={float(x[name][stuck[0]]):g}" for name in x)
            raise ModelError(f"No choice is available in the state {where}. Allow at least one.")
        return allowed

    def step(self, codes: Tensor, x: Named, allowed: Tensor) -> tuple[Tensor, Tensor]:
        """Next states [V, J, A, n] and their probabilities [J, A n] (or [1, 1] if certain).

        An unavailable choice moves as an available one does, so that it reaches nothing new.
        """
        count = codes.shape[1]
        moves = len(self.choices) * count * self.chains.branches
        require(moves * (4.0 * len(codes) + 32), CPU, f"A period of {count:,} states", REMEDY)
        following = codes.unsqueeze(1).repeat(1, len(self.choices), 1)
        for a, choice in enumerate(self.choices if self.states.move else ()):
            changes = self.states.move(x, choice)  # type: ignore[misc]
            for i, value in _by_name("move", changes, "state variable", self.names):
                if self.names[i] in self.levels:
                    raise ModelError(f"{self.names[i]!r} is a Markov variable: move cannot set it.")
                value = torch.where(allowed[a], as_tensor(value, "move"), 0.0)
                following[i, a] = self._code(self.names[i], value, "move")
        following = following.unsqueeze(1)
        for i, _, order, _ in self.chains.values():
            following = following.unsqueeze(2).repeat(1, 1, order.shape[-1], 1, 1)
            following[i] = order[:, codes[i].long()].permute(2, 0, 1)
            following = following.flatten(1, 2)
        barred, state = (~allowed).nonzero().unbind(1)
        instead = allowed[:, state].to(torch.int8).argmax(0)
        following[:, :, barred, state] = following[:, :, instead, state]
        return following, self.chains.weights(codes)[..., 0]


def _by_name(source: str, found: Any, what: str, names: Sequence[str]) -> list[tuple[int, Any]]:
    if not isinstance(found, Mapping):
        raise ModelError(
            f"{source} must return a dictionary by {what}, not {type(found).__name__}."
        )
    for name in found:
        if name not in names:
            raise ModelError(f"In what {source} returns: {unknown(what, name, names)}")
    return [(names.index(name), value) for name, value in found.items()]


def _stage(place: Tensor, weight: Tensor, choices: int, targets: int, rows: Tensor) -> SparseKernel:
    index = place.view(len(weight), -1).int()
    return SparseKernel(
        index, rows[: index.shape[1]].view(choices, -1), weight.unsqueeze(-1), targets
    )


def first_shares(states: States, enumeration: Enumeration, device: torch.device) -> Tensor:
    """The probabilities of the first period's cells."""
    place = enumeration.first
    shares = torch.full(place.shape, 1 / len(place), dtype=FLOAT)
    if states.shares is not None:
        shares = read(states.shares, "shares", CPU)
        if shares.shape != place.shape or (shares < 0).any() or not abs(shares.sum() - 1) < 1e-6:
            raise ModelError(
                f"shares must be {len(place)} probabilities that sum to 1, one for each initial "
                "state."
            )
    return (
        shares.new_zeros(enumeration.space.sizes[0]).index_add(0, place.long(), shares).to(device)
    )


def _finite(law: _Law, horizon: int, terminal: bool, cell_bytes: float) -> Enumeration:
    codes, first = distinct(list(law.first()))
    periods: list[Tensor] = []
    masks, moves, total, choices = [], [], 0, len(law.choices)
    for t in range(horizon):
        count = codes.shape[1]
        total += count
        growing = t > 0 and count >= periods[-1].shape[1]
        foreseen = total + growing * count * (horizon - 1 - t)
        require(foreseen * cell_bytes, CPU, f"A model of {foreseen:,} or more states", REMEDY)
        if t < horizon - 1 + terminal and (t.bit_count() < 2 or t == horizon - 2):
            law.check_not_random(codes, t)
        x = law.variables(codes, t)
        periods.append(codes)
        masks.append(law.available(x, count))
        if t == horizon - 1 and not terminal:
            moves.append((torch.zeros(choices * count), torch.ones(1, 1, dtype=FLOAT), 1))
            break
        following, weight = law.step(codes, x, masks[-1])
        codes, place = distinct(list(following.flatten(1)))
        moves.append((place, weight, codes.shape[1]))
    sizes = [part.shape[1] for part in periods]
    rows = torch.arange(choices * max(sizes))
    kernel = StagedKernel([_stage(place, weight, choices, n, rows) for place, weight, n in moves])
    space = NamedSpace(law.names, law.levels, torch.cat(periods, 1), sizes, horizon)
    beyond = NamedSpace(law.names, law.levels, codes, [0] * horizon + [codes.shape[1]], horizon + 1)
    return Enumeration(
        space, kernel, torch.cat(masks, 1), first, beyond if terminal else None, law.chains
    )


def _infinite(law: _Law, cell_bytes: float) -> Enumeration:
    first = law.first()
    known = frontier = distinct(list(first))[0]
    for step in range(LONGEST_PATH):
        if step.bit_count() < 2:
            law.check_not_random(frontier, None)
        x = law.variables(frontier, None)
        following = law.step(frontier, x, law.available(x, frontier.shape[1]))[0].flatten(1)
        grown, place = distinct(list(torch.cat([known, following], 1)))
        if grown.shape[1] == known.shape[1]:
            break
        require(
            grown.shape[1] * cell_bytes,
            CPU,
            f"A model of {grown.shape[1]:,} or more states",
            REMEDY,
        )
        new = torch.ones(grown.shape[1], dtype=torch.bool)
        new[place[: known.shape[1]].long()] = False
        known, frontier = grown, grown[:, new]
    else:
        widest = law.names[int((known.amax(1) - known.amin(1)).argmax())]
        raise ModelError(
            f"New states still appear after {LONGEST_PATH:,} periods: {widest!r} seems to grow "
            "without limit. Cap it in move, with clamp(max=...), or give the model a horizon."
        )
    law.check_not_random(known, None)
    count, x = known.shape[1], law.variables(known, None)
    allowed = law.available(x, count)
    following, weight = law.step(known, x, allowed)
    place = distinct(list(torch.cat([known, first, following.flatten(1)], 1)))[1][count:]
    rows = torch.arange(len(law.choices) * count)
    kernel = _stage(place[first.shape[1] :], weight, len(law.choices), count, rows)
    kernel = SparseKernel(kernel.index.long(), kernel.row, kernel.weight, count).without_repeats()
    space = NamedSpace(law.names, law.levels, known, [count], None)
    return Enumeration(space, kernel, allowed, place[: first.shape[1]].clone(), None, law.chains)


def enumerate_states(
    states: States,
    choices: Sequence[str],
    available: Callable[..., Any] | None,
    horizon: int | None,
    terminal: bool,
    types: int,
) -> Enumeration:
    """Follow the law of motion from the initial states."""
    law = _Law(states, choices, available)
    per_move = 12 * law.chains.branches if law.chains else 4
    cell_bytes = 8.0 * len(law.names) + len(choices) * (per_move + 1) + 16 * types
    return (
        _infinite(law, cell_bytes)
        if horizon is None
        else _finite(law, horizon, terminal, cell_bytes)
    )
