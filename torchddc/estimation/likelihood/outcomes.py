"""The likelihood of recorded outcomes, in the form that the moves' has."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.estimation.likelihood.moves import Moves, moves_of
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.tensors import FLOAT, spread
from torchddc.transitions.mover import Mover


def recorded_outcomes(spec: Specification, records: EncodedPanel) -> dict[str, Tensor]:
    """The outcomes [P, R] that have an equation, with NaN in the records that are left out."""
    names = [
        name for name in (spec.outcomes.give if spec.outcomes else ()) if name in records.outcomes
    ]
    found = {name: records.outcomes[name].to(FLOAT) for name in names}
    if records.present is None:
        return found
    return {name: own.where(records.present, torch.nan) for name, own in found.items()}


class OutcomeValues:
    """The ``values`` [P, n] of some outcomes, each after a ``choice`` [P, n] in a state ``x``."""

    def __init__(
        self,
        spec: Specification,
        x: Mapping[str, Tensor],
        choice: Tensor,
        values: Mapping[str, Tensor],
    ) -> None:
        self._spec = spec
        self._x = x
        self._choice = choice
        self._values = values
        self.count = choice.shape[1]

    def select(self, samples: Tensor) -> "OutcomeValues":
        """Those of some samples. A single sample stays shared."""

        def pick(column: Tensor) -> Tensor:
            return column if len(column) == 1 else column.index_select(0, samples)

        x = {name: pick(column) for name, column in self._x.items()}
        values = {name: pick(column) for name, column in self._values.items()}
        return OutcomeValues(self._spec, x, pick(self._choice), values)

    def log_density(self, theta: Tensor) -> Tensor:
        """The log density [n, M] of all outcomes together, at ``theta`` [M, K0]."""
        equations = self._spec.outcomes
        assert equations is not None
        members = len(theta)
        x = {name: spread(column, members) for name, column in self._x.items()}
        choice = spread(self._choice, members)
        logs = [
            equations.log_density(name, theta, x, spread(value, members), choice)
            for name, value in self._values.items()
        ]
        return sum(logs[1:], logs[0]).T


class _WithOutcomes(Moves):
    """Each record is a kind of its own: its outcomes, and if ``full`` the move that follows it."""

    def __init__(self, spec: Specification, records: EncodedPanel, full: bool) -> None:
        self._spec = spec
        self._records = records
        self.count = len(records.agent)
        self.kind = torch.arange(self.count, device=spec.device).unsqueeze(0)
        self._moves = moves_of(spec, records) if full else None
        x = records.variables(spec.space)
        self._outcomes = OutcomeValues(spec, x, records.choice, recorded_outcomes(spec, records))

    def select(self, samples: Tensor) -> Moves:
        return _WithOutcomes(self._spec, self._records.select(samples), self._moves is not None)

    def log_probability(self, mover: Mover, theta: Tensor) -> Tensor:
        total = self._outcomes.log_density(theta)
        if self._moves is None:
            return total
        members = len(theta)
        kind = spread(self._moves.kind, members).expand(members, -1)
        return total + self._moves.table(mover, theta).T.expand(members, -1).gather(1, kind).T


def beyond_choices(spec: Specification, records: EncodedPanel, full: bool) -> Moves | None:
    """What the likelihood holds beside the choices: outcomes, and if ``full`` the moves."""
    if spec.outcomes is not None and spec.outcomes.give.keys() & records.outcomes.keys():
        return _WithOutcomes(spec, records, full)
    return moves_of(spec, records) if full else None
