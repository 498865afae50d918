"""The chances of each variable that moves at random, or that a grid turns into a lottery.

They are evaluated once for each distinct choice and set of the variables that they read. Those are
the rows of the variable's table, which ``Chances`` collects as the states are enumerated.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchddc.errors import ModelError
from torchddc.model.compiled.payoffs import on_device
from torchddc.model.compiled.promotion import promoted
from torchddc.model.compiled.randomness import SAMPLE, check_not_random
from torchddc.model.compiled.state_space import nearest_code
from torchddc.model.compiled.tracing import remembered
from torchddc.model.parameters import ByName, Named, over_batch
from torchddc.numerics.distinct import numbered
from torchddc.numerics.held import followed
from torchddc.numerics.memory import require
from torchddc.numerics.tensors import CPU, as_tensor
from torchddc.numerics.user_functions import never_reads
from torchddc.transitions.checks import ROW_TOLERANCE

REMEDY = "Cap a variable, drop one, shorten the horizon, or use Kronecker transitions."
# A function gives so many chances in one call, which keeps its own arrays in the cache.
AT_ONCE = 2**18

Function = Callable[[ByName, Named, str], Any]


def interpolation_chances(value: Tensor, grid: Tensor) -> Tensor:
    """The weights [n, points] of linear interpolation at each ``value``, held within the grid."""
    above = ((value.unsqueeze(1) - grid[:-1]) / grid.diff()).clamp(0, 1)
    return -torch.cat([torch.ones_like(above[:, :1]), above, 0 * above[:, :1]], 1).diff()


def chance_function(law: Any, name: str) -> Function:
    """One variable's chances as a function of ``(p, x, choice)``, however they were declared."""
    states = law.states
    values = law.levels[name]
    declared = states.markov.get(name)

    def lottery(p: ByName, x: Named, choice: str) -> Tensor:
        changes = law.move(x.copied(), choice) if law.move else {}
        value = changes[name] if name in changes else x[name]
        value = as_tensor(value, "move", p.vector.device).reshape(-1)
        return interpolation_chances(value, values.to(value))

    def autoregression(p: ByName, x: Named, choice: str) -> Tensor:
        return states.markov[name]._chances(p, x[name], values.to(x[name]))

    def from_matrix(p: ByName, x: Named, choice: str) -> Tensor:
        matrix = states.markov[name]._probabilities().to(x[name].device)
        own = matrix[law.choices.index(choice)] if matrix.ndim == 3 else matrix
        return own[nearest_code(x[name], values)[0]]

    if name in states._real:
        return lottery if declared is None else autoregression
    if callable(declared.matrix):
        return promoted(declared.matrix, f"The Markov function of {name!r}", "p, x, choice")
    return from_matrix


def _ignores_choice(law: Any, name: str) -> bool:
    """Whether a variable's chances are certain to be the same after every choice."""
    declared = law.states.markov.get(name)
    if declared is None or name in law.states._real:  # a grid's lottery, or an AR1
        return declared is not None
    return never_reads(declared.matrix, 2)


class _Calls(NamedTuple):
    """How a table is filled.

    Attributes:
        blocks: The choice and the states [V + 1, n] of each call.
        row: Each row of the table among all of their results, unless those are in order.
        possible: Which next values [rows, n] are possible, unless all are.
    """

    blocks: list[tuple[int, Tensor]]
    row: Tensor | None
    possible: Tensor | None

    def to(self, device: torch.device) -> "_Calls":
        row, possible = (None if part is None else part.to(device) for part in self[1:])
        return _Calls(self.blocks, row, possible)


class Chances:
    """The table of one variable. A row's *code* is its place among its choice's rows, times the
    number of choices, plus the choice.

    Attributes:
        variable: The variable's place among the states' codes.
        reads: The parameters that its chances depend on.
    """

    def __init__(self, name: str, law: Any, probes: Tensor, parameters: Sequence[str]) -> None:
        self.name, self.variable, self.count = name, law.names.index(name), len(law.levels[name])
        self.function = chance_function(law, name)
        self._law, self._probes, self._parameters = law, probes, parameters
        # A real-valued variable keeps all of its points, and a followed matrix all of its moves.
        self._everywhere = name in law.states._real or followed(law.states.markov.get(name))
        self._ignores_choice = _ignores_choice(law, name)
        self.reads: set[str] = set()
        choices = range(len(law.choices))
        # By choice: the variables that are read, one state [V + 1] for each row with its period
        # last, and which next values are possible there.
        self._read: list[list[int] | None] = [None for _ in choices]
        self.row_states = [torch.zeros(len(law.names) + 1, 0, dtype=torch.int32) for _ in choices]
        self._possible = [torch.zeros(0, self.count, dtype=torch.bool) for _ in choices]

    def x(self, states: Tensor, device: torch.device = CPU) -> Named:
        """The variables of ``states`` [V + 1, n]."""
        return on_device(self._law.variables(states[:-1], states[-1]), device)

    def _in_blocks(self, states: Tensor) -> Sequence[Tensor]:
        return states.split(max(1, AT_ONCE // self.count), 1)

    def chances(self, p: ByName, x: Named, choice: int, count: int) -> Tensor:
        """The chances [count, n] in the ``count`` states ``x``, for one ``p``."""
        found, what = (
            self.function(p, x, self._law.choices[choice]),
            f"The chances of {self.name!r}",
        )
        device = p.vector.device
        if isinstance(found, list | tuple) and found:
            parts = [as_tensor(own, what, device) for own in found]
            found = torch.stack(torch.broadcast_tensors(*parts), -1)
        found = as_tensor(found, what, device)
        if found.shape not in ((self.count,), (1, self.count), (count, self.count)):
            raise ModelError(
                f"{what} must be [n] or [states in x, n], for its n = {self.count} values; "
                f"received {list(found.shape)} for {count} states. A list of n chances serves too."
            )
        return found.expand(count, -1)

    def probe(self, states: Tensor, choice: int) -> tuple[Tensor, list[int]]:
        """Which next values [n, values] are possible in new ``states``, and what is read there."""
        x, possible = self.x(states), torch.zeros(states.shape[1], self.count, dtype=torch.bool)
        for i, vector in enumerate(self._probes):
            p = ByName(self._parameters, vector)
            found = self.chances(p, x, choice, states.shape[1]).detach()
            if i < self._law.programmes:  # the rest are points away from the defaults
                self._check(found, states, choice)
            possible |= (found > 0) | self._everywhere
            self.reads |= p.seen
            if not p.seen:
                break
        return possible, [
            i for i, name in enumerate([*self._law.names, "period"]) if name in x.seen
        ]

    def _check(self, found: Tensor, states: Tensor, choice: int) -> None:
        bad = ~((found.sum(1) - 1).abs() <= ROW_TOLERANCE) | (found < 0).any(1)
        if bool(bad.any()):
            row = int(bad.nonzero()[0])
            x, shown = self.x(states[:, row : row + 1]), [f"{v:.6g}" for v in found[row].tolist()]
            where = ", ".join(f"{name}={float(x[name]):g}" for name in x)
            raise ModelError(
                f"The chances of {self.name!r} after {self._law.choices[choice]} in the state "
                f"{where} are {', '.join(shown[:8])}{', ...' * (len(shown) > 8)}, with the sum "
                f"{float(found[row].sum()):.8g}. They must be probabilities that sum to 1."
            )

    def rows(self, states: Tensor, choice: int) -> tuple[Tensor, Tensor]:
        """The row code and the context of each of ``states`` [V + 1, n]. New rows are added."""
        read, known = self._read[choice], self.row_states[choice]
        if read is None:
            sample = states[:, torch.arange(SAMPLE) * states.shape[1] // SAMPLE]
            read = self._read[choice] = self.probe(sample, choice)[1]
            p, x = ByName(self._parameters, self._probes[-1]), self.x(sample)
            check_not_random(
                f"The chances of {self.name!r}", lambda: [self.chances(p, x, choice, SAMPLE)]
            )
        both, nothing = torch.cat([known, states], 1), torch.zeros(known.shape[1] + states.shape[1])
        number, entry = numbered([nothing, *both[read]])
        new = entry >= known.shape[1]
        if bool(new.any()):
            added = both[:, entry[new]]
            require(
                40.0 * added.shape[1] * self.count, CPU, f"The chances of {self.name!r}", REMEDY
            )
            probed = [self.probe(own, choice) for own in self._in_blocks(added)]
            if not all(set(seen) <= set(read) for _, seen in probed):
                raise ModelError(
                    f"The chances of {self.name!r} read other variables in some states than in "
                    "others. Use torch.where in place of if."
                )
            self.row_states[choice] = torch.cat([known, added], 1)
            self._possible[choice] = torch.cat([self._possible[choice], *(p for p, _ in probed)])
            entry[new] = known.shape[1] + torch.arange(added.shape[1])
        row, choices = entry[number[known.shape[1] :]], len(self._read)
        others = [i for i in read if i != self.variable]
        context = numbered([nothing[known.shape[1] :], *states[others]])[0]
        return row * choices + choice, context * choices + choice

    def possible(self, code: Tensor) -> Tensor:
        """Which next values [n, values] the rows with these codes can lead to."""
        return torch.cat(self._possible)[self.places(code)]

    def places(self, code: Tensor) -> Tensor:
        """The rows' places in the table, in which each choice's rows follow the last's."""
        sizes = torch.tensor([0] + [len(own) for own in self._possible]).cumsum(0)
        return sizes[code % len(self._read)] + code // len(self._read)

    def table(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The table [rows, n, B] at ``theta`` [B, K0], and which members' are probabilities.

        A chance for a value that was impossible when the states were enumerated counts for nothing,
        so its row does not sum to 1.
        """
        if self.reads:
            return self._table(theta)
        return remembered((self, "table", theta.device), lambda: self._table(theta[:1].detach()))

    def _calls(self) -> _Calls:
        """The calls that fill the table, once all states are enumerated."""
        calls = [
            (choice, states) for choice, states in enumerate(self.row_states) if states.shape[1]
        ]
        row = None
        if len(calls) > 1 and self._ignores_choice:
            states = torch.cat(self.row_states, 1)
            read = sorted({variable for read in self._read for variable in read or ()})
            row, examples = numbered([torch.zeros_like(states[0]), *states[read]])
            calls = [(calls[0][0], states[:, examples])]
        blocks = [(choice, block) for choice, states in calls for block in self._in_blocks(states)]
        possible = torch.cat(self._possible)
        return _Calls(blocks, row, None if bool(possible.all()) else possible)

    def _table(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        calls = remembered((self, "calls", theta.device), lambda: self._calls().to(theta.device))
        variables = remembered(
            (self, "variables", theta.device),
            lambda: [self.x(states, theta.device) for _, states in calls.blocks],
        )

        def single(p: ByName) -> tuple[Tensor]:
            parts = [
                self.chances(p, x, choice, states.shape[1])
                for x, (choice, states) in zip(variables, calls.blocks, strict=True)
            ]
            empty = theta.new_zeros(0, self.count)
            return (parts[0] if len(parts) == 1 else torch.cat([empty, *parts]),)

        table = over_batch(single, self._parameters, theta)[0].permute(1, 2, 0)
        if calls.row is not None:
            table = table.index_select(0, calls.row)
        if calls.possible is not None:
            table = torch.where(calls.possible.unsqueeze(2), table, 0.0)
        numbers = table.detach()
        valid = ((numbers.sum(1) - 1).abs() <= ROW_TOLERANCE) & (numbers.amin(1) >= 0)
        return table.contiguous(), valid.all(0)

    def default_table(self) -> Tensor:
        """The table [rows, n, 1] at the default parameters."""
        return self.table(self._probes[:1])[0].detach()

    def even_table(self) -> Tensor:
        """The table [rows, n, 1] in which all of a row's possible values are equally likely."""
        possible = torch.cat(self._possible).double()
        return (possible / possible.sum(1, keepdim=True)).unsqueeze(2)

    def table_of(self, matrix: Tensor) -> Tensor:
        """The table [rows, n, B] that Markov matrices [B, (A,) n, n] give."""
        matrix = matrix.reshape(len(matrix), -1, self.count, self.count)
        parts = [
            matrix[:, choice % matrix.shape[1], states[self.variable].long().to(matrix.device)]
            for choice, states in enumerate(self.row_states)
        ]
        return torch.cat(parts, 1).permute(1, 2, 0).contiguous()
