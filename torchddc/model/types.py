"""Permanent types that the agent knows and we do not."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchddc.errors import ModelError, unknown
from torchddc.model.parameters import Named, Parameter
from torchddc.numerics.entry import public
from torchddc.numerics.held import hold_each
from torchddc.numerics.tensors import as_tensor


@public
@dataclass(frozen=True, eq=False)
class Types:
    """Latent types that differ in some parameters.

    A varying parameter ``"RC"`` becomes ``"RC[0]"``, ``"RC[1]"``, ... in the model's parameter
    vector, and functions go on reading ``p["RC"]``. Type probabilities are a logit in covariates
    of an agent's first state, with type 0 as the base; the coefficient of covariate c for type k
    is the parameter ``"type[k]:c"``.

    Attributes:
        varying: For each parameter that differs by type, its default for each type.
        logits: For each covariate, the default coefficients of types 1, 2, ... The covariate
            ``"constant"`` always exists. By default that alone, with equal shares.
        covariates: A function of the first state ``x`` that returns the other covariates by name.
        limit: A bound on the size of the logit's coefficients. Without one, a fit in which a type
            dies out in some group has no finite maximum; with one, that coefficient ends at it.
    """

    varying: Mapping[str, Sequence[float]]
    _: KW_ONLY
    logits: Mapping[str, Sequence[float]] | None = None
    covariates: Callable[[Any], Mapping[str, Any]] | None = None
    limit: float | None = None

    def __post_init__(self) -> None:
        try:
            counts = {len(values) for values in self.varying.values()}
        except (AttributeError, TypeError):
            counts = set()
        if len(counts) != 1 or min(counts) < 2:
            raise ModelError(
                "Types needs, for each varying parameter, one default for each of two or more "
                'types, as in Types({"RC": (8.0, 12.0)}).'
            )
        logits = self.logits or {"constant": [0.0] * (self.count - 1)}
        if any(not hasattr(v, "__len__") or len(v) != self.count - 1 for v in logits.values()):
            raise ModelError(
                f"Each entry of logits needs a list of {self.count - 1} coefficients, for types 1 "
                "and up. Type 0 is the base."
            )
        object.__setattr__(self, "logits", hold_each(logits))
        object.__setattr__(self, "varying", hold_each(self.varying))

    @property
    def count(self) -> int:
        """The number of types."""
        return len(next(iter(self.varying.values())))


class TypeMap:
    """Where each type's own parameters [K0] and its logit lie in the full vector [K]."""

    def __init__(self, types: Types, declared: Sequence[Parameter], device: torch.device) -> None:
        self.count, self._covariates = types.count, types.covariates
        names = [parameter.name for parameter in declared]
        for name in types.varying:
            if name not in names:
                raise ModelError(unknown("varying parameter", name, names))
        self.parameters: list[Parameter] = []
        places = []
        for parameter in declared:
            first, values = len(self.parameters), types.varying.get(parameter.name)
            places.append([first + k * (values is not None) for k in range(self.count)])
            self.parameters += (
                [parameter]
                if values is None
                else [
                    replace(parameter, name=f"{parameter.name}[{k}]", default=v)
                    for k, v in enumerate(values)
                ]
            )
        self.own = torch.tensor(places).T.contiguous().to(device)
        self.varying = [places[names.index(name)] for name in types.varying]
        self.first_logit = len(self.parameters)
        logits = types.logits or {}
        self.regressors = list(logits)
        self.parameters += [
            Parameter(
                f"type[{k}]:{name}",
                logits[name][k - 1],
                bounds=(types.limit and -types.limit, types.limit),
            )
            for k in range(1, self.count)
            for name in self.regressors
        ]

    def spread(self, theta: Tensor) -> Tensor:
        """[..., K] to each type's own parameters [..., types, K0]."""
        return theta.index_select(-1, self.own.flatten()).unflatten(-1, self.own.shape)

    def design(self, x: Named) -> Tensor:
        """The covariates [n, C] of n first states."""
        like = next(iter(x.values()))
        found = {"constant": 1.0, **(self._covariates(x) if self._covariates else {})}
        for name in self.regressors:
            if name not in found:
                raise ModelError(unknown("type covariate", name, found))
        columns = [as_tensor(found[name], "A covariate", like.device) for name in self.regressors]
        return torch.stack([column.expand_as(like) for column in columns], -1)

    def coefficients(self, theta: Tensor) -> Tensor:
        """The logit's coefficients [..., types, C], with zeros for type 0."""
        others = theta[..., self.first_logit :].unflatten(-1, (self.count - 1, -1))
        return torch.cat([torch.zeros_like(others[..., :1, :]), others], -2)

    def log_shares(self, theta: Tensor, design: Tensor) -> Tensor:
        """Log type probabilities [..., n, types], given ``design`` [..., n, C]."""
        return (design @ self.coefficients(theta).mT).log_softmax(-1)
