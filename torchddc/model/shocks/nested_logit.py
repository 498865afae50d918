"""Nested logit shocks. With a scale l for each nest n, and sums over its available choices,

    I_n = l log sum exp(v / l),      Emax = gamma + log sum_n exp I_n,
    Q_n = softmax I_n,               P_a  = Q_n exp((v_a - I_n) / l).

Given that a is taken, its shock has the mean gamma - l log P_a - (1 - l) log Q_n (Arcidiacono and
Miller 2011, Lemma 3).
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from torchddc.errors import ModelError, unknown
from torchddc.model.shocks.base import Number, Role, checked_number
from torchddc.model.shocks.closed_form import (
    ClosedForm,
    CompiledForm,
    Distribution,
    Line,
    entropy,
    log_sum_exp,
)
from torchddc.model.shocks.logit import EULER
from torchddc.numerics.entry import public
from torchddc.numerics.held import constant
from torchddc.numerics.sums import centred, centred_products, centred_sums, is_by_member

# At a scale of 0 the choice within a nest is certain, and the likelihood has no derivative.
NEST_SCALE = Role(default=0.8, lower=0.01, upper=1.0, lowest=1e-6)


@public
@dataclass(frozen=True)
class NestedLogit(ClosedForm):
    """Extreme value shocks that are correlated within nests of choices.

    Attributes:
        nests: The choices in each nest, by name. A choice in no nest stands alone.
        scales: Each nest's scale, in (0, 1]: a number or a parameter's name. Its shocks have the
            correlation 1 - scale^2, so 1 gives ``Logit``. Estimation keeps it at 0.01 or above,
            unless its ``Parameter`` has a lower bound of its own.
        scale: The scale of all the shocks, as for ``Logit``.

    Examples:
        >>> model = ddc.Model(
        ...     parameters={"lam": 0.5},
        ...     choices=["car", "red bus", "blue bus"],
        ...     utility=lambda p: {"car": 0.0},
        ...     transitions=torch.ones(3, 1, 1),
        ...     shocks=ddc.NestedLogit({"bus": ["red bus", "blue bus"]}, {"bus": "lam"}),
        ...     discount=0.9,
        ... )
        >>> ddc.solve(model, model.defaults).ccp.numpy().round(3)
        array([[0.414, 0.293, 0.293]])
    """

    nests: Mapping[str, Sequence[str]]
    scales: Mapping[str, Number]
    _: KW_ONLY
    scale: Number = 1.0

    _label = "nested logit"
    _needs_names = True

    def __post_init__(self) -> None:
        example = 'as in NestedLogit({"fix": ["repair", "replace"]}, scales={"fix": 0.5})'
        if not (isinstance(self.nests, Mapping) and isinstance(self.scales, Mapping)) or any(
            isinstance(nest, str) or not isinstance(nest, Sequence) or len(nest) == 0
            for nest in self.nests.values()
        ):
            raise ModelError(f"NestedLogit needs a list of choices for each nest, {example}.")
        if self.nests.keys() != self.scales.keys():
            name = min(map(str, self.nests.keys() ^ self.scales.keys()))
            raise ModelError(f"The nest {name!r} needs both its choices and a scale, {example}.")
        scales = {n: checked_number(f"The scale of {n!r}", self.scales[n]) for n in self.nests}
        for name, value in scales.items():
            if not isinstance(value, str) and not 0 < value <= 1:
                raise ModelError(
                    f"The scale of the nest {name!r} is {value}. No shocks give such choices: it "
                    "must be above 0 and at most 1."
                )
        object.__setattr__(self, "nests", {name: tuple(own) for name, own in self.nests.items()})
        object.__setattr__(self, "scales", scales)
        self._check_scale()

    def _roles(self) -> list[tuple[Any, Role]]:
        return [*super()._roles(), *((value, NEST_SCALE) for value in self.scales.values())]

    def _check(self, spec: Any) -> None:
        nested = [choice for nest in self.nests.values() for choice in nest]
        for choice in nested:
            if choice not in spec.choices:
                raise ModelError(f"In the nests: {unknown('choice', choice, spec.choices)}")
            if nested.count(choice) > 1:
                raise ModelError(f"The choice {choice!r} is nested twice. Put it in one nest.")
        defaults = spec.probes
        for name, value in self.scales.items():
            if not bool((spec.parameters.read(value, defaults) > 0).all()):
                raise ModelError(f"The scale of the nest {name!r} needs a default above 0.")

    def _distribution(self, choices: Sequence[str], read: Callable[[Any], Tensor]) -> Distribution:
        nests = tuple(tuple(map(choices.index, nest)) for nest in self.nests.values())
        alone = tuple(a for a in range(len(choices)) if not any(a in nest for nest in nests))
        return _Nested(tuple(map(read, self.scales.values())), nests, alone)


def _rows(array: Tensor, choices: tuple[int, ...]) -> Tensor:
    places = constant(choices, torch.long, array.device)
    if array.ndim == 4 and is_by_member(array):
        return array.movedim(-1, 0).index_select(1, places).movedim(0, -1)
    return array.index_select(0, places)


@dataclass(frozen=True)
class _Nested(Distribution):
    """The choices of the ``nests``, whose scales are the parameters, and those ``alone``."""

    nests: tuple[tuple[int, ...], ...] = ()
    alone: tuple[int, ...] = ()

    mean = EULER

    def valid(self) -> Tensor | None:
        allowed = [(scale > 0) & (scale <= 1) for scale in self.parameters]
        return torch.stack(torch.broadcast_tensors(*allowed)).all(0) if allowed else None

    def _levels(self, values: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The values of the nests and then of the lone choices, and log P within each nest."""
        upper, within = [], []
        for nest, scale in zip(self.nests, self.parameters, strict=True):
            own = _rows(values, nest)
            barred = own == -torch.inf
            closed = barred.all(0)
            scaled = (own.masked_fill(barred, 0) / scale).masked_fill(barred & ~closed, -torch.inf)
            total = log_sum_exp(scaled)
            upper.append((scale * total).masked_fill(closed, -torch.inf))
            within.append(scaled - total)
        upper += _rows(values, self.alone).unbind(0)
        return torch.stack(torch.broadcast_tensors(*upper)), within

    def emax(self, values: Tensor) -> Tensor:
        return log_sum_exp(self._levels(values)[0])

    def log_ccp(self, values: Tensor) -> Tensor:
        upper, within = self._levels(values)
        upper = upper - log_sum_exp(upper)
        logs = [own + nest for own, nest in zip(within, upper, strict=False)]
        listed = [a for nest in (*self.nests, self.alone) for a in nest]
        places = tuple(listed.index(a) for a in range(len(listed)))
        return _rows(torch.cat([*logs, upper[len(logs) :]]), places)

    def expected_shock(self, ccp: Tensor) -> Tensor:
        total = entropy(_rows(ccp, self.alone))
        for nest, scale in zip(self.nests, self.parameters, strict=True):
            own = _rows(ccp, nest)
            total = total + scale * entropy(own) + (1 - scale) * entropy(own.sum(0, keepdim=True))
        return total

    def expected_shock_slopes(self, ccp: Tensor) -> Sequence[Tensor]:
        within = [_rows(ccp, nest) for nest in self.nests]
        return [entropy(rows) - entropy(rows.sum(0, keepdim=True)) for rows in within]

    def surprise(self, values: Tensor, ccp: Tensor, counts: Tensor) -> Tensor:
        surprise = torch.addcmul(counts, counts.sum(0), ccp, value=-1)
        for nest, scale, logs in zip(
            self.nests, self.parameters, self._levels(values)[1], strict=True
        ):
            taken = _rows(counts, nest)
            within = (taken - taken.sum(0) * logs.exp()) * (1 / scale - 1)
            surprise = surprise.index_add(0, constant(nest, torch.long, ccp.device), within)
        return surprise

    def scores(self, line: Line) -> Tensor:
        """A logit's scores, plus 1 / scale - 1 times the slopes less their mean within the nest,
        plus the effect of the scales.
        """
        scores = centred(line.slopes, line.ccp)
        for i, logs in enumerate(self._levels(line.values)[1]):
            nest = self.nests[i]
            scale = self.parameters[i]
            shares = logs.exp()
            gaps = centred(_rows(line.slopes, nest), shares)
            for a, gap in zip(nest, gaps, strict=True):
                scores[a].addcmul_(gap, 1 / scale - 1)
            if not line.shocks:
                continue
            logs = logs.masked_fill(shares == 0, 0.0)
            spread = -(shares * logs).sum(0)  # the derivative of the nest's value in its scale
            within = spread - (logs + spread) / scale
            effect = (-spread * _rows(line.ccp, nest).sum(0)).expand_as(line.ccp)
            effect = effect.index_add(0, constant(nest, torch.long, effect.device), within)
            scores.addcmul_(effect.unsqueeze(2), line.shocks[i])
        return scores

    def curvature(self, line: Line, counts: Tensor | None, emax_weight: Tensor | None) -> Tensor:
        """With I the value of a nest and G Emax, log P = log P within the nest + I - G.

        The second derivative of I is its scale times the covariance of the scores within it. That
        of G is the covariance of all scores, plus scale - 1 times the mean of those within nests.
        """
        scores = self.known_scores(line)
        on_emax = 0.0 if emax_weight is None else emax_weight
        if counts is not None:
            on_emax = on_emax - counts.sum(0)
        expected = on_emax * line.ccp
        hessian = centred_products(scores, None, expected)
        for i, logs in enumerate(self._levels(line.values)[1]):
            nest = self.nests[i]
            scale = self.parameters[i]
            shares = logs.exp()
            in_nest = _rows(scores, nest)
            weight = _rows(expected if counts is None else expected + counts, nest).sum(0)
            hessian = hessian + centred_products(in_nest, shares, (scale - 1) * weight * shares)
            if counts is not None and line.shocks:
                gradient = centred_sums(in_nest, shares, [_rows(counts, nest)]).total
                crossed = gradient.unsqueeze(2) * (line.shocks[i] / scale).T.unsqueeze(1)
                hessian = hessian - crossed - crossed.mT
        return hessian

    def compiled_form(self, choices: int) -> CompiledForm:
        nest_of = {a: i for i, nest in enumerate(self.nests) for a in nest}
        return CompiledForm(tuple(nest_of.get(a, -1) for a in range(choices)))
