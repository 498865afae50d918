"""Normal densities, whose records are counted once and then never read again.

With y a value less a centre c, and m its mean less c, the log density is

    -(m^2 / 2 s^2 + log s + log(2 pi) / 2)   +   y m / s^2   -   y^2 / 2 s^2.

So an outcome has three factors for each distinct state and choice, with the amounts 1, y and y^2.
An AR1's mean is linear in its last value, which gives it six factors in all.
"""

import functools
import math
import operator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.estimation.likelihood.closed_form.factors import RecordedFactors, References
from torchddc.estimation.likelihood.closed_form.programme import Programme
from torchddc.estimation.likelihood.factor_terms import FactorTerms, summed_products
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.columns import is_missing, looked_up
from torchddc.numerics.distinct import distinct, numbered, value_numbers
from torchddc.numerics.held import constant
from torchddc.numerics.jets.table import Differentiated

# Rounding errors grow with the square of a value's distance from the centre, in units of its
# spread within a state. Beyond this ratio of their squares, each record is evaluated by itself.
WIDEST = 1e4


class _Arguments(NamedTuple):
    """The mean and the standard deviation [G, M] of the G distinct states and choices."""

    mean: Tensor
    sd: Tensor


class _NormalTerms(FactorTerms):
    """Its information is the expected one, which stays apt however far a search starts."""

    def __init__(self, arguments: Differentiated[_Arguments], centre: Tensor) -> None:
        def logs(given: _Arguments, _: Tensor) -> Tensor:
            precision = given.sd**-2
            mean = given.mean - centre
            on_level = mean * precision
            on_one = -(mean * on_level + math.log(2 * math.pi)) / 2 - given.sd.log()
            return torch.cat([on_one, on_level, precision / -2, torch.ones_like(mean[:1])])

        super().__init__(arguments.then(logs))
        self._arguments = arguments

    def _information(self, counts: Tensor) -> tuple[Tensor, Tensor]:
        mean = self._arguments.table(lambda given: given.mean)
        sd = self._arguments.table(lambda given: given.sd)
        records = counts[: len(sd.value)]
        weight = torch.where(records == 0, 0.0, records / sd.value.square())
        return summed_products(mean, weight) + summed_products(sd, 2 * weight), records.sum(0)


class NormalOutcome(RecordedFactors):
    """The outcome ``name`` in some ``records``, where it has these ``values`` [P, R].

    The last factor has the logarithm 1. Its amount is minus the logarithm of a log-normal outcome.
    """

    def __init__(
        self, spec: Specification, records: EncodedPanel, name: str, values: Tensor
    ) -> None:
        assert spec.outcomes is not None
        self._equations = spec.outcomes
        self._name = name
        self._records = records
        self._is_log = spec.outcomes.is_log_normal(name)
        giving = spec.outcomes.give[name]
        cells, cell_number = distinct(records.cell)
        x = spec.space.variables(cells)
        self._in_every_cell = {variable: column.unsqueeze(0) for variable, column in x.items()}
        read = [
            value_numbers(x[variable]) for variable in x if variable in spec.outcomes.reads[name]
        ]
        self._row_of_cell, examples = numbered([torch.zeros_like(cells), *read])
        self._x = {variable: column[examples].unsqueeze(0) for variable, column in x.items()}
        self._groups = len(giving) * len(examples)
        self.count = 3 * self._groups + 1

        firsts = [
            giving.index(a) * len(examples) if a in giving else -1 for a in range(records.choices)
        ]
        first = looked_up(constant(tuple(firsts), torch.long, spec.device), records.choice)
        self._is_absent = is_missing(values) | (first < 0)
        self._group = (first + looked_up(self._row_of_cell, cell_number)).where(~self._is_absent, 0)
        self._level = (values.log() if self._is_log else values).masked_fill(self._is_absent, 0.0)
        self._is_present = (~self._is_absent).to(values.dtype)
        self._centre = self._level.sum() / self._is_present.sum().clamp(min=1)
        self._gap = (self._level - self._centre) * self._is_present

    @functools.cached_property
    def is_precise(self) -> bool:
        """Whether its sums keep enough digits."""
        number, total, squares = self._sums(None).sum(2)
        within = (squares - total.square() / number.clamp(min=1)).sum()
        freedom = (number - 1).clamp(min=0).sum()
        return bool(squares.sum() / number.sum() < WIDEST * within / freedom)

    def _sums(self, weight: Tensor | None) -> Tensor:
        """The weighted sums [3, G, P] of the three amounts."""
        number = self._is_present if weight is None else self._is_present * weight
        group = self._group.expand_as(number)
        amounts = number, number * self._gap, number * self._gap.square()
        sums = [
            number.new_zeros(len(number), self._groups).scatter_add_(1, group, a) for a in amounts
        ]
        return torch.stack(sums).mT

    def counts(self) -> Tensor:
        weight = self._records.weight
        sums = self._sums(weight).flatten(0, 1)
        level = self._level if weight is None else self._level * weight
        return torch.cat([sums, -level.sum(1).unsqueeze(0) * self._is_log])

    def references(self) -> References:
        columns = [self._group + i * self._groups for i in range(3)]
        amounts = [self._is_present, self._gap, self._gap.square()]
        if self._is_log:
            columns.append(torch.full_like(self._group, self.count - 1))
            amounts.append(-self._level)
        index = torch.stack(columns, 2).masked_fill_(self._is_absent.unsqueeze(2), self.count)
        return References(index, torch.stack(amounts, 2))

    def _arguments(self, theta: Tensor, x: dict[str, Tensor]) -> _Arguments:
        means, sds = self._equations.normal_arguments(self._name, theta, x)
        return _Arguments(means.flatten(1).T, sds.flatten(1).T)

    def after(self, call: Differentiated[Any]) -> FactorTerms:
        arguments = call.then(lambda _, theta: self._arguments(theta, self._x))
        return _NormalTerms(arguments, self._centre)

    def is_confirmed(self, programme: Programme) -> bool:
        theta = programme.tables.theta
        equations = self._equations
        by_row = equations.normal_arguments(self._name, theta, self._x)
        by_cell = equations.normal_arguments(self._name, theta, self._in_every_cell)
        return all(
            torch.allclose(row.index_select(2, self._row_of_cell), cell, 1e-12, 0, equal_nan=True)
            for row, cell in zip(by_row, by_cell, strict=True)
        )


class _Process(NamedTuple):
    """An AR1's mean after a value at the centre, less that centre; and its other parameters. Each
    is [1, M].
    """

    intercept: Tensor
    persistence: Tensor
    sd: Tensor


class _AutoregressionTerms(FactorTerms):
    """Its information is the expected one, for last values whose mean is the centre."""

    def __init__(self, process: Differentiated[_Process]) -> None:
        def logs(given: _Process, _: Tensor) -> Tensor:
            intercept, persistence, sd = given
            precision = sd**-2
            on_next = intercept * precision
            on_both = persistence * precision
            on_one = -(intercept * on_next + math.log(2 * math.pi)) / 2 - sd.log()
            on_last = -persistence * on_next
            on_squares = persistence * on_both / -2, precision / -2
            return torch.cat([on_one, on_last, on_next, on_both, *on_squares])

        super().__init__(process.then(logs))
        self._process = process

    def _information(self, counts: Tensor) -> tuple[Tensor, Tensor]:
        tables = [self._process.table(operator.itemgetter(i)) for i in range(3)]
        weights = torch.stack([counts[0], counts[4], 2 * counts[0]]) / tables[2].value.square()
        parts = map(summed_products, tables, weights.unsqueeze(1))
        return functools.reduce(torch.add, parts), counts[0]


class NormalMoves(RecordedFactors):
    """The moves of the AR1 ``name`` in some ``records``.

    The amounts are 1, the last value, the next one, their product, and the square of each.
    """

    count = 6

    def __init__(self, spec: Specification, records: EncodedPanel, name: str) -> None:
        assert spec.law is not None and records.points is not None
        self._parameters = spec.parameters
        self._declared = spec.law.states.markov[name]
        self._records = records
        values = records.points.values[name]
        self._moves = records.continues.to(values.dtype).expand(-1, values.shape[1])
        self._centre = (values * self._moves).sum() / (self._moves + 0 * values).sum().clamp(min=1)
        self._last = (values - self._centre) * self._moves
        self._next = (values.roll(-1, 1) - self._centre) * self._moves

    def _amounts(self) -> list[Tensor]:
        last = self._last
        following = self._next
        number = self._moves.expand_as(last)
        return [number, last, following, last * following, last.square(), following.square()]

    @functools.cached_property
    def is_precise(self) -> bool:
        """Whether its sums keep enough digits."""
        both, last, following = (amount.sum() for amount in self._amounts()[3:])
        return bool(following < WIDEST * (following - both.square() / last))

    def counts(self) -> Tensor:
        weight = self._records.weight
        amounts = self._amounts() if weight is None else [a * weight for a in self._amounts()]
        return torch.stack([amount.sum(1) for amount in amounts])

    def references(self) -> References:
        index = torch.arange(self.count, device=self._last.device)
        return References(index.expand(1, self._last.shape[1], -1), torch.stack(self._amounts(), 2))

    def _process(self, theta: Tensor) -> _Process:
        declared = self._declared
        mean, persistence, sd = (
            self._parameters.read(entry, theta).expand(1, len(theta))
            for entry in (declared.mean, declared.persistence, declared.sd)
        )
        return _Process((mean - self._centre) * (1 - persistence), persistence, sd)

    def after(self, call: Differentiated[Any]) -> FactorTerms:
        return _AutoregressionTerms(call.then(lambda _, theta: self._process(theta)))
