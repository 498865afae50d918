"""The covariance of normal shocks, from standard deviations and correlations."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchddc.model.compiled.specification import Specification
from torchddc.model.shocks.normal import Normal
from torchddc.numerics.held import constant
from torchddc.numerics.linalg import cholesky


class ShockCovariance(NamedTuple):
    """``sd`` and measurement ``error`` [B, A], and ``correlation`` [B, A, A]."""

    sd: Tensor
    error: Tensor
    correlation: Tensor

    def factor(self, correlation: Tensor | None = None) -> Tensor:
        """The covariance's lower Cholesky factor [..., B, A, A]; NaN unless it is a covariance."""
        lower, positive = cholesky(self.correlation if correlation is None else correlation)
        valid = positive & (self.sd >= 0).all(-1) & (self.error >= 0).all(-1)
        return torch.where(valid[..., None, None], self.sd.unsqueeze(-1) * lower, torch.nan)


def shock_covariance(spec: Specification, theta: Tensor) -> ShockCovariance:
    """The shocks' parameters at ``theta`` [B, K0]."""
    shocks, names = spec.shocks, spec.choices
    assert isinstance(shocks, Normal)
    pairs = {frozenset(pair): value for pair, value in shocks.correlations.items()}
    entries = [shocks.sd[name] for name in names] + [
        shocks.measurement_error.get(name, 0.0) for name in names
    ]
    entries += [pairs.get(frozenset((a, b)), float(a == b)) for a in names for b in names]
    numbers = tuple(0.0 if isinstance(entry, str | Tensor) else entry for entry in entries)
    columns = [theta, constant(numbers, theta.dtype, theta.device).expand(len(theta), -1)]
    places = []
    for i, entry in enumerate(entries):
        if isinstance(entry, Tensor):  # followed, so it gets a column of its own
            places.append(sum(column.shape[1] for column in columns))
            columns.append(spec.parameters.read(entry, theta).expand(len(theta), 1))
        else:
            places.append(
                spec.parameters.declared.index(entry)
                if isinstance(entry, str)
                else theta.shape[1] + i
            )
    table = torch.cat(columns, 1).index_select(1, constant(tuple(places), torch.long, theta.device))
    count = len(names)
    return ShockCovariance(
        table[:, :count],
        table[:, count : 2 * count],
        table[:, 2 * count :].unflatten(1, (count, count)),
    )
