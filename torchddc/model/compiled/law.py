"""The declared law of motion of named states, on the CPU."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchddc.errors import ModelError, unknown, warn
from torchddc.model.compiled.chains import Chains
from torchddc.model.compiled.chances import Chances
from torchddc.model.compiled.grid_checks import warn_if_outside
from torchddc.model.compiled.randomness import SAMPLE, check_not_random
from torchddc.model.compiled.spelling import check_spelling
from torchddc.model.compiled.state_space import NamedSpace, nearest_code
from torchddc.model.compiled.text_comparison import refusing_text
from torchddc.model.parameters import ByName, Named, named_variables
from torchddc.numerics.distinct import numbered
from torchddc.numerics.memory import require
from torchddc.numerics.tensors import CPU, as_tensor
from torchddc.numerics.user_functions import guarded

# Up to this many combinations of the Markov variables' next values are written out.
BRANCHES = 64
LARGEST_BLOCK = 400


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


class Law:
    """The law of motion, on codes [V, n]."""

    def __init__(self, model: Any, names: Sequence[str], defaults: Tensor, probes: Tensor) -> None:
        """``defaults`` [programmes, K0] and other ``probes`` show which moves are possible."""
        self.states, self.choices = (states := model.states), list(model.choices)
        self.allow = guarded(model.available, "available", "x")
        self.ends = guarded(model.ended, "ended", "x")
        self.move = guarded(states.move, "move", "x, choice")
        self.finite = model.horizon is not None
        self._reported: set[str] = set()  # the choices whose availability was given by numbers
        self.names = [str(name) for name, _ in states._initial.items()]
        self.parameters, self.programmes = names, len(defaults)
        each = [ByName(self.parameters, vector) for vector in defaults]
        self._default = each[0]
        self.levels = {
            name: own._grid(each) if name in states._real else own.values
            for name, own in states.markov.items()
        } | states.grids
        self._rows, self._moving = torch.arange(0), set(self.levels)
        self.chains = Chains(states, self.names, len(self.choices))
        # Small products of matrices are written out, which lets the solvers see their structure.
        if not states._only_matrices or (len(self.chains) > 1 and self.chains.branches > BRANCHES):
            points = torch.cat([defaults, probes])
            self.chains.tables = [
                Chances(name, self, points, self.parameters) for name in self.levels
            ]

    def rows(self, count: int) -> Tensor:
        """0, 1, ..., ``count`` - 1, in memory that the periods share."""
        if count > len(self._rows):
            self._rows = torch.arange(count)
        return self._rows[:count]

    def space(self, codes: Tensor, sizes: Sequence[int], horizon: int | None) -> NamedSpace:
        """The space of these states."""
        return NamedSpace(self.names, self.levels, codes, sizes, horizon, self.states._real)

    def blocks(self, codes: Tensor) -> Tensor | None:
        """The states [G, S] for each value of the variables that never move, padded with N, if
        such blocks are many and small enough to be solved one by one.
        """
        fixed = [
            code for name, code in zip(self.names, codes, strict=True) if name not in self._moving
        ]
        if not fixed or (count := codes.shape[1]) < 200:
            return None
        block, order = numbered(fixed)[0].sort(stable=True)
        rank = torch.arange(count) - torch.searchsorted(block, block)
        shape = int(block[-1]) + 1, int(rank.max()) + 1
        if shape[0] == 1 or shape[1] > LARGEST_BLOCK or shape[0] * shape[1] > 3 * count:
            return None
        return torch.full(shape, count).index_put_((block, rank), order)

    def first(self, cell_bytes: float) -> Tensor:
        """The initial states [V, n]. A real-valued variable has all of its points in each.

        They are refused before they are listed, if at ``cell_bytes`` each they cannot fit.
        """
        columns, real = initial_columns(self.states._initial, CPU), self.states._real
        for name in real:
            if not bool(columns[name].isfinite().all()):
                raise ModelError(f"initial must give {name!r} finite values.")
            columns[name] = self.levels[name][:1].expand_as(columns[name])
        codes = torch.stack([self._code(name, own, "initial") for name, own in columns.items()])
        if real:
            sizes = [len(self.levels[name]) for name in real]
            count = distinct(list(codes))[0].shape[1] * math.prod(sizes)
            require(
                count * cell_bytes,
                CPU,
                f"With grids of {' x '.join(map(str, sizes))} points, a period of {count:,} states",
                "Give the real-valued variables fewer points, or drop one.",
            )
        for name in real:
            points = torch.arange(len(self.levels[name]), dtype=torch.int32)
            codes = distinct(list(codes))[0].repeat_interleave(len(points), 1)
            codes[self.names.index(name)] = points.repeat(codes.shape[1] // len(points))
        return codes

    def _code(self, name: str, value: Tensor, source: str) -> Tensor:
        code, exact = nearest_code(value, self.levels.get(name))
        if not exact.all():
            kind = "one of its Markov values" if name in self.levels else "a whole number"
            raise ModelError(
                f"{source} gives {name!r} the value {float(value[~exact][0])}, which is not {kind}."
                + " For real values, give it a grid: States(grids={...})."
                * (name not in self.levels)
            )
        return code.int()

    def variables(self, codes: Tensor, period: int | Tensor) -> Named:
        """The ``x`` of these states, in one ``period`` or each in its own."""
        x = self.space(codes, [codes.shape[1]], None).variables(slice(None))
        now = as_tensor(period, "period").expand(codes.shape[1:])
        return Named(
            "state variable",
            self.names + ["period"] * self.finite,
            lambda i: x[self.names[i]] if i < len(x) else now,
        )

    def check_not_random(self, codes: Tensor, period: int) -> None:
        """Try the functions on some of these states, each repeated if they are few."""
        sample = codes[:, torch.arange(SAMPLE) * codes.shape[1] // SAMPLE]

        def results(function: Any, source: str, *choice: str) -> list[Tensor]:
            found = function(self.variables(sample, period), *choice)
            values = found.values() if isinstance(found, Mapping) else ()
            return [as_tensor(value, source) for value in values]

        if self.allow:
            check_not_random("available", lambda: results(self.allow, "available"))
        if move := self.move:
            check_not_random(
                "move", lambda: [t for name in self.choices for t in results(move, "move", name)]
            )

    def check_choice_names(self, codes: Tensor) -> None:
        """Try the functions of a choice for a misspelt one, in some of these first states."""
        x = self.variables(codes[:, :SAMPLE], 0)
        if self.move:
            check_spelling("move", "choice", self.choices, lambda a: self.move(x.copied(), a))
        for table in self.chains.tables:
            if callable(getattr(self.states.markov.get(table.name), "matrix", None)):
                call = functools.partial(table.function, self._default, x)
                name = f"The Markov function of {table.name!r}"
                check_spelling(name, "choice", self.choices, call)

    def alive(self, x: Named, count: int) -> Tensor:
        """In which of ``count`` states [n] agents have not ended."""
        return alive_in(self.ends, x, count, self.states._real)

    def available(self, x: Named, alive: Tensor) -> Tensor:
        """Which choices [A, n] are available. None is after the end."""
        allowed = alive.repeat(len(self.choices), 1)
        found = self.allow(x.copied()) if self.allow else {}
        for choice, mask in _by_name("available", found, "choice", self.choices):
            allowed[choice] &= self._is_offered(mask, self.choices[choice], alive)
        stuck = (alive & ~allowed.any(0)).nonzero()
        if len(stuck):
            where = ", ".join(f"{name}={float(x[name][stuck[0]]):g}" for name in x)
            raise ModelError(
                f"No choice is available in the state {where}. Allow at least one, or mark it as "
                "ended."
            )
        return allowed

    def _is_offered(self, given: Any, choice: str, alive: Tensor) -> Tensor:
        """What ``available`` gives for a ``choice``, as True or False for each state."""
        condition = as_tensor(given, "available", alive.device, None)
        if condition.shape not in ((), (1,), alive.shape):
            raise ModelError(
                f"available must give {choice!r} one condition for each of the {len(alive)} states "
                f"in x; received the shape {list(condition.shape)}."
            )
        if condition.dtype == torch.bool or choice in self._reported:
            return condition.bool()
        others = condition.expand_as(alive)[alive & (condition != 0) & (condition != 1)]
        remedy = 'Return a condition, such as x["stock"] > 0.'
        if bool(others.isnan().any()):
            raise ModelError(f"available gives NaN for {choice!r}. {remedy}")
        if len(others):
            self._reported.add(choice)
            warn(
                f"available gives {choice!r} the number {float(others[0]):g}, and every number but "
                f"0 counts as True. {remedy} An offer that comes by chance is a Markov variable."
            )
        return condition.bool()

    def moving(self, codes: Tensor, allowed: Tensor) -> Tensor:
        """The choices [A, n] whose future is needed.

        A record between two points of a grid may allow a choice that one of them does not.
        """
        if not self.states._real:
            return allowed
        group, entry = self._groups(codes)
        return allowed.new_zeros(len(allowed), len(entry)).index_add_(1, group, allowed)[:, group]

    def changes(self, x: Named, choice: str) -> list[tuple[int, Any]]:
        """What ``move`` sets, by the variable's place."""
        found = self.move(x.copied(), choice) if self.move else {}
        changes = _by_name("move", found, "state variable", self.names)
        for i, _ in changes:
            self._moving.add(self.names[i])
            if self.names[i] in self.states.markov:
                raise ModelError(f"{self.names[i]!r} is a Markov variable: move cannot set it.")
        return changes

    def moved(self, values: Mapping[str, Tensor], choice: Tensor) -> dict[str, Tensor]:
        """What ``move`` sets after each ``choice``, in states with these real ``values``."""
        x = named_variables({n: v.flatten().cpu() for n, v in values.items()})
        found: dict[str, Tensor] = {}
        for a, label in enumerate(self.choices):
            for i, value in self.changes(x, label):
                name = self.names[i]
                value = as_tensor(value, "move", choice.device).expand(choice.numel())
                found[name] = value.reshape(choice.shape).where(
                    choice == a, found.get(name, values[name])
                )
        return found

    def certain(self, codes: Tensor, x: Named, moving: Tensor) -> Tensor:
        """The next states [V, A, n], but for the variables that move at random or on a grid."""
        following = codes.unsqueeze(1).repeat(1, len(self.choices), 1)
        for a, choice in enumerate(self.choices):
            for i, value in self.changes(x, choice):
                if self.names[i] not in self.levels:
                    value = torch.where(moving[a], as_tensor(value, "move"), 0.0)
                    following[i, a] = self._code(self.names[i], value, "move")
                else:
                    value = as_tensor(value, "move").expand(codes.shape[1])[moving[a]]
                    warn_if_outside(self.names[i], value, self.levels[self.names[i]], "move")
        if self.states._real:
            self._check_no_threshold(codes, following)
        return following

    def _check_no_threshold(self, codes: Tensor, following: Tensor) -> None:
        """Refuse a whole-numbered variable whose next value turns on a real-valued one."""
        group, entry = self._groups(codes)
        for name, own in zip(self.names, following, strict=True):
            if name not in self.levels and bool((own != own[:, entry[group]]).any()):
                raise ModelError(
                    f"move sets the whole-numbered {name!r} by a real-valued variable. The future "
                    "then jumps, and interpolation would blur that. Make it a Markov variable with "
                    "smooth chances, or use whole numbers or a tauchen chain for the real one."
                )

    def _groups(self, codes: Tensor) -> tuple[Tensor, Tensor]:
        """``numbered``, for states that differ only in real-valued variables."""
        pairs = zip(self.names, codes, strict=True)
        return numbered([0 * codes[0], *(code for n, code in pairs if n not in self.states._real)])


def alive_in(ended: Any, x: Named, count: int, real: Sequence[str] = ()) -> Tensor:
    """In which of the ``count`` states ``x`` the function ``ended``, if there is one, is false."""
    device = next(iter(x.values())).device
    if ended is None:
        return torch.ones(count, dtype=torch.bool, device=device)
    fresh = x.copied()
    with refusing_text():
        found = as_tensor(ended(fresh), "What ended returns", device)
    if found.shape not in ((), (count,)) or not bool(((found == 0) | (found == 1)).all()):
        raise ModelError(
            'ended must return one condition for each state, as x["health"] == 2 does.'
        )
    if used := fresh.seen & set(real):
        raise ModelError(
            f"ended cannot depend on the real-valued {min(used)!r}. End on a Markov variable "
            "whose chances depend on it."
        )
    return (found == 0).expand(count)


def _by_name(source: str, found: Any, what: str, names: Sequence[str]) -> list[tuple[int, Any]]:
    if not isinstance(found, Mapping):
        raise ModelError(
            f"{source} must return a dictionary by {what}, not {type(found).__name__}."
        )
    for name in found:
        if name not in names:
            raise ModelError(f"In what {source} returns: {unknown(what, name, names)}")
    return [(names.index(name), value) for name, value in found.items()]
