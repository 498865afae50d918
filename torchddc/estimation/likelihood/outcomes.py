"""The likelihood of recorded outcomes, in the form that the moves' has."""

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


class _WithOutcomes(Moves):
    """Each record is a kind of its own: its outcomes, and if ``full`` the move that follows it."""

    def __init__(self, spec: Specification, records: EncodedPanel, full: bool) -> None:
        self._spec, self._records, self.count = spec, records, len(records.agent)
        self.kind = torch.arange(self.count, device=spec.device).unsqueeze(0)
        self._moves = moves_of(spec, records) if full else None
        self._x, self._values = records.variables(spec.space), recorded_outcomes(spec, records)

    def select(self, samples: Tensor) -> Moves:
        return _WithOutcomes(self._spec, self._records.select(samples), self._moves is not None)

    def log_probability(self, mover: Mover, theta: Tensor, counts: Tensor | None = None) -> Tensor:
        equations, members = self._spec.outcomes, len(theta)
        assert equations is not None
        x, choice = (
            {n: spread(own, members) for n, own in self._x.items()},
            spread(self._records.choice, members),
        )
        total = theta.new_zeros(members, self.count)
        for name, value in self._values.items():
            total = total + equations.log_density(name, theta, x, spread(value, members), choice)
        if self._moves is not None:
            kind = spread(self._moves.kind, members).expand(members, -1)
            total = total + self._moves.table(mover, theta).T.expand(members, -1).gather(1, kind)
        return total.T


def beyond_choices(spec: Specification, records: EncodedPanel, full: bool) -> Moves | None:
    """What the likelihood holds beside the choices: outcomes, and if ``full`` the moves."""
    if spec.outcomes is not None and spec.outcomes.give.keys() & records.outcomes.keys():
        return _WithOutcomes(spec, records, full)
    return moves_of(spec, records) if full else None
