"""A model's parameters as vectors: their order, defaults and bounds."""

import functools
import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchddc.errors import OptionError, check_name
from torchddc.numerics.tensors import FLOAT, as_list, as_tensor, broadcast_batches


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """The K parameters ``names``, and the K0 that the user ``declared`` and functions read.

    The two differ where the population adds parameters of its own, as latent types do.
    """

    declared: tuple[str, ...]
    names: tuple[str, ...]
    defaults: Tensor
    lower: Tensor
    upper: Tensor

    @property
    def device(self) -> torch.device:
        """Where the vectors are."""
        return self.defaults.device

    @functools.cached_property
    def bounded(self) -> frozenset[str]:
        """The names of the parameters that have a bound."""
        finite = as_list(self.lower.isfinite() | self.upper.isfinite())
        return frozenset(itertools.compress(self.names, finite))

    def vector(self, theta: Any, what: str = "theta") -> Tensor:
        """Checked parameters [..., K], from an array or from values by name over the defaults."""
        if isinstance(theta, pd.Series | pd.DataFrame):
            labels = theta.keys()
            if len(labels) and labels.is_unique and labels.isin(self.names).all():
                theta = dict(theta.items())
        if isinstance(theta, Mapping):
            for name in theta:
                check_name("parameter", name, self.names)
            given = [
                theta.get(name, value)
                for name, value in zip(self.names, self.defaults, strict=True)
            ]
            parts = [as_tensor(value, what, self.device) for value in given]
            broadcast_batches(
                **{name: part.shape for name, part in zip(self.names, parts, strict=True)}
            )
            return torch.stack(torch.broadcast_tensors(*parts), -1) if parts else self.defaults
        if hasattr(theta, "params"):
            raise OptionError(
                f"{what} takes parameters, not a fit. Pass fit.model and fit.params: fit.model "
                "holds the first stage's transitions."
            )
        vector = as_tensor(theta, what, self.device)
        if vector.ndim == 0 or vector.shape[-1] != len(self.names):
            raise OptionError(
                f"{what} must have the shape [..., K] with K = {len(self.names)} "
                f"({', '.join(self.names)}); received {list(vector.shape)}."
            )
        return vector

    def read(self, value: Any, theta: Tensor) -> Tensor:
        """A constant [1], or the named parameter [B] of ``theta`` [B, K0]."""
        if isinstance(value, str):
            return theta[:, self.declared.index(value)]
        if isinstance(value, Tensor):
            return value.to(self.device, FLOAT).reshape(1)
        return torch.full((1,), value, dtype=FLOAT, device=self.device)
