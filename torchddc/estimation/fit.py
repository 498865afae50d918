"""The result of an estimation."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchddc.errors import OptionError, check_name
from torchddc.estimation.archive import read_fit, write_fit
from torchddc.estimation.covariance import KINDS
from torchddc.estimation.summary import printout
from torchddc.model.model import Model
from torchddc.numerics.entry import public
from torchddc.numerics.status import Status
from torchddc.numerics.storage import PathLike
from torchddc.numerics.tensors import Shape, resolve_device
from torchddc.transitions.operators import map_batch

BATCHED = (
    "last_params",
    "last_log_likelihood",
    "status",
    "iterations",
    "identified",
    "at_bound",
    "observations",
)


def critical_value(level: float) -> float:
    """The half-width, in standard errors, of a normal interval with this coverage."""
    if not 0 < level < 1:
        raise OptionError(f"level must lie between 0 and 1, as in 0.95, not {level!r}.")
    return float(torch.special.ndtri(torch.tensor((1 + level) / 2, dtype=torch.float64)))


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Fit:
    """A batch of estimates. ``fit[i]`` indexes the batch.

    A member that failed has NaN for its ``params``, ``std_errors`` and ``log_likelihood``.

    Attributes:
        names: The K parameters' names.
        estimator: The estimator's name.
        criterion: What it maximised, such as a log-likelihood or a pseudo log-likelihood.
        status: Each member's ``Status`` code, [...].
        iterations: The optimiser's steps, or those of NPL or EM, [...].
        last_params: Where each search stopped, [..., K], whether or not that is an estimate.
        last_log_likelihood: The criterion there, [...].
        fixed: Which parameters were held at their start, [K].
        identified: False for parameters in which the likelihood is flat, [..., K].
        at_bound: Which estimates a bound holds back, [..., K]. They have no standard error.
        observations: The number of records, [...].
        covariances: Each kind of covariance that was computed, [..., K, K].
        covariance_kind: The kind behind ``covariance`` and ``std_errors``.
        transitions: The first stage's transitions, with this fit's batch axes, or None.
        starts_at_best: After ``best``, how many starts reached the best value, [...].
        seconds: The time that the whole batch took.
        model: The model, if it is known.
    """

    names: tuple[str, ...]
    estimator: str
    criterion: str
    status: Tensor
    iterations: Tensor
    last_params: Tensor
    last_log_likelihood: Tensor
    fixed: Tensor
    identified: Tensor
    at_bound: Tensor
    observations: Tensor
    covariances: Mapping[str, Tensor]
    covariance_kind: str
    transitions: Any = None
    starts_at_best: Tensor | None = None
    seconds: float = math.nan
    model: Model | None = field(default=None)

    @property
    def batch_shape(self) -> Shape:
        """The batch axes."""
        return tuple(self.status.shape)

    @property
    def converged(self) -> Tensor:
        """Whether each member found a maximum at which all parameters are identified, [...]."""
        return self.status == Status.CONVERGED

    @property
    def _reached(self) -> Tensor:
        return self.converged | (self.status == Status.NOT_IDENTIFIED)

    @property
    def params(self) -> Tensor:
        """The estimates [..., K]."""
        return torch.where(
            self._reached.unsqueeze(-1) & self.identified, self.last_params, torch.nan
        )

    @property
    def log_likelihood(self) -> Tensor:
        """The criterion at the maximum, [...]."""
        return torch.where(self._reached, self.last_log_likelihood, torch.nan)

    @property
    def covariance(self) -> Tensor:
        """The covariance [..., K, K]: zero for a fixed parameter, NaN where there is none."""
        known = self._reached.unsqueeze(-1) & self.identified & ~self.at_bound
        return torch.where(
            known.unsqueeze(-1) & known.unsqueeze(-2),
            self.covariances[self.covariance_kind],
            torch.nan,
        )

    @property
    def std_errors(self) -> Tensor:
        """The standard errors [..., K]; NaN for a fixed parameter."""
        return self.covariance.diagonal(dim1=-2, dim2=-1).sqrt().masked_fill(self.fixed, torch.nan)

    @property
    def aic(self) -> Tensor:
        """Akaike's criterion, [...]."""
        return 2 * (~self.fixed).sum() - 2 * self.log_likelihood

    @property
    def bic(self) -> Tensor:
        """Schwarz's criterion, with the number of records as the sample's size, [...]."""
        return (~self.fixed).sum() * self.observations.double().log() - 2 * self.log_likelihood

    def with_covariance(self, kind: str) -> Self:
        """This fit with another kind of covariance among ``covariances``."""
        check_name("covariance", kind, KINDS)
        if kind not in self.covariances:
            raise OptionError(
                f"The {kind} covariance was not computed. Call estimate with covariance={kind!r}."
            )
        return dataclasses.replace(self, covariance_kind=kind)

    def _map(self, change: Callable[[Tensor], Tensor], **others: Any) -> Self:
        changed: dict[str, Any] = {name: change(getattr(self, name)) for name in BATCHED}
        changed["covariances"] = {kind: change(matrix) for kind, matrix in self.covariances.items()}
        if self.transitions is not None:
            changed["transitions"] = map_batch(self.transitions, change)
        if self.starts_at_best is not None:
            changed["starts_at_best"] = change(self.starts_at_best)
        return dataclasses.replace(self, **(changed | others))

    def _take(self, members: Tensor, **others: Any) -> Self:
        """The members with these places in the flattened batch."""
        axes = len(self.batch_shape)
        place = torch.unravel_index(members, self.batch_shape) if axes else ()
        return self._map(lambda tensor: tensor[place], **others)

    def _places(self) -> Tensor:
        return torch.arange(self.status.numel(), device=self.status.device).view(self.batch_shape)

    def __getitem__(self, index: Any) -> Self:
        return self._take(self._places()[index])

    @public
    def best(self, axis: int = 0, *, tolerance: float = 1e-4) -> Self:
        """The highest converged maximum along the batch axis that holds the starts.

        ``starts_at_best`` counts the starts that came within ``tolerance`` of its log-likelihood.
        """
        if not -len(self.batch_shape) <= axis < len(self.batch_shape):
            raise OptionError(
                f"The batch {list(self.batch_shape)} has no axis {axis}. Estimate from starts [n, "
                "K]."
            )
        height = torch.where(self.converged, self.last_log_likelihood, -torch.inf)
        top, place = height.max(axis, keepdim=True)
        count = (self.converged & (height >= top - tolerance)).sum(axis)
        return self._take(self._places().gather(axis, place).squeeze(axis), starts_at_best=count)

    def to(self, device: Any) -> Self:
        """This fit on ``device``."""
        device = resolve_device(device)
        model = None if self.model is None else self.model.to(device)
        return self._map(lambda tensor: tensor.to(device), fixed=self.fixed.to(device), model=model)

    @public
    def to_frame(self, *, level: float = 0.95) -> pd.DataFrame:
        """One row for each parameter, with its interval. A batch is flattened into ``member``."""
        estimate, error = (t.flatten().cpu() for t in (self.params, self.std_errors))
        count, width = len(self.names), critical_value(level)
        labels = np.array([status.label for status in Status])
        columns = {
            "member": np.arange(self.status.numel()).repeat(count),
            "parameter": list(self.names) * self.status.numel(),
            "estimate": estimate.numpy(),
            "std_error": error.numpy(),
            "z": (estimate / error).numpy(),
            "p_value": torch.special.erfc((estimate / error).abs() / math.sqrt(2)).numpy(),
            "lower": (estimate - width * error).numpy(),
            "upper": (estimate + width * error).numpy(),
            "status": labels[self.status.flatten().cpu().numpy()].repeat(count),
        }
        return pd.DataFrame(columns).drop(columns=[] if self.batch_shape else ["member"])

    def save(self, path: PathLike) -> None:
        """Write the fit to a file, atomically. The model goes with it unless it holds functions."""
        write_fit(path, {f.name: getattr(self, f.name) for f in dataclasses.fields(self)})

    def __repr__(self) -> str:
        return printout(self)


@public
def load(path: PathLike, *, device: Any = "cpu") -> Fit:
    """Open a saved fit on ``device``. Nothing in the file is executed."""
    return read_fit(path, Fit).to(device)
