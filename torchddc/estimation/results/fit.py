"""The result of an estimation."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchddc.errors import FitWarning, OptionError, check_name, warn
from torchddc.estimation.first_stage.transition_error import TableError
from torchddc.estimation.results.archive import read_fit, write_fit
from torchddc.estimation.results.covariance import (
    CHOICE_PROBABILITIES,
    KINDS,
    ROBUST,
    TRANSITIONS,
    FirstStages,
    check_weights,
)
from torchddc.estimation.results.criteria import PSEUDO_LIKELIHOOD
from torchddc.estimation.results.maxima import (
    ONLY_LOCAL,
    ends_of,
    heights_of_maxima,
    maxima_frame,
    review_failed_starts,
)
from torchddc.estimation.results.old_signature import Signature, old_differences
from torchddc.estimation.results.printout import parts, printout
from torchddc.model.derived import before_first_stage, with_members, with_transitions
from torchddc.model.fingerprint import Fingerprint, differences, fingerprint
from torchddc.model.model import Model, spec_of
from torchddc.model.refinement import Rule, with_rule
from torchddc.numerics.entry import public
from torchddc.numerics.notebook import display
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
    "starts_at_best",
    "equilibrium",
    "stability",
    "_sample",
    "_declared_member",
    "_simulation",
    "_ends",
)


def critical_value(level: float) -> float:
    """The half-width, in standard errors, of a normal interval with this coverage."""
    if not 0 < level < 1:
        raise OptionError(f"level must lie between 0 and 1, as in 0.95, not {level!r}.")
    return float(torch.special.ndtri(torch.tensor((1 + level) / 2, dtype=torch.float64)))


class _FittedModel:
    """``Fit.model``. It is given the declared model, and reads as the one that was fitted."""

    def __set__(self, fit: "Fit", model: Model | None) -> None:
        vars(fit)["_declared"] = model and before_first_stage(model, fit.transitions is not None)

    def __get__(self, fit: "Fit | None", owner: type) -> Model | None:
        if fit is None or fit._declared is None:
            return None
        if "_model" not in vars(fit):
            vars(fit)["_model"] = fit._fitted(fit._declared)
        return vars(fit)["_model"]


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Fit:
    """A batch of estimates. ``fit[i]`` indexes the batch.

    A member that failed has NaN for its ``params``, ``std_errors`` and ``log_likelihood``.

    Print a fit for its table, and check ``converged`` before you use its numbers. ``report.table``
    sets fits side by side, and ``analysis.counterfactual`` takes one for its bands.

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
        observations: The number of records, [...], each as often as its frequency weight.
        covariances: Each kind of covariance that was computed, [..., K, K].
        covariance_kind: The kind behind ``covariance`` and ``std_errors``.
        transitions: The first stage's transitions, with this fit's batch axes, or None.
        starts_at_best: After ``best`` or ``starts=``, how many reached the best value, [...].
        seconds: The time that the whole batch took.
        model: The model that was fitted, with the first stage's transitions and any refined nodes,
            draws or grids. It is None in a loaded fit whose model holds functions; see
            ``with_model``.
        weight_kind: How the weights were read: ``"frequency"``, ``"sampling"``, or None.
        remarks: What a reader of the estimates should know. The printout and tables show them.
        equilibrium: In a game, the probabilities [..., players, S, A] of the equilibrium at the
            estimate; NaN where the fit failed. ``model`` selects it, and counterfactuals follow it.
        stability: For converged NPL in a game, the spectral radius [...] of best responses at that
            equilibrium. Above 1 it is unstable.

    Examples:
        >>> model = ddc.models.bus_engine(states=20, replacement_cost=4, maintenance_cost=200)
        >>> panel = ddc.simulate(model, model.defaults, agents=100, periods=20)
        >>> fits = ddc.estimate(model, panel, start=model.vector(RC=[1.0, 4.0, 9.0]))
        >>> fits.converged.tolist()
        [True, True, True]
        >>> fits.best().to_frame()[["parameter", "estimate", "std_error"]].round(2)
          parameter  estimate  std_error
        0        RC      3.95       0.21
        1   theta11    183.73      15.27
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
    weight_kind: str | None = None
    remarks: tuple[str, ...] = ()
    equilibrium: Tensor | None = None
    stability: Tensor | None = None
    # Each member's sample, and its place in a batch of declared transitions, [...].
    _sample: Tensor | None = None
    _declared_member: Tensor | None = None
    # The part [..., K, K] of each covariance that the estimator's own simulation adds.
    _simulation: Tensor | None = None
    _table_errors: tuple[TableError, ...] = ()
    # Each first stage, and the kinds of covariance that count its error.
    _first_stages: FirstStages = dataclasses.field(default_factory=dict)
    # After ``best``, where the search from each start ended: [..., starts, 2 + K].
    _ends: Tensor | None = None
    # What in the model or the criterion allows several maxima, if anything does.
    _several_maxima: str = ""
    # The nodes, draws and grids that replaced the declared model's default ones.
    _rule: Rule = dataclasses.field(default_factory=dict)
    # What a file keeps of a model that it cannot hold. Formats 2 and 3 kept a signature.
    _fingerprint: Fingerprint | None = None
    _signature: Signature | None = None
    model: _FittedModel = _FittedModel()

    @property
    def _declared(self) -> Model | None:
        """The model as it was passed to ``estimate``."""
        return vars(self)["_declared"]

    def _replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **{"model": self._declared, **changes})

    def _fitted(self, model: Model) -> Model:
        """A declared ``model`` with this fit's rule and transitions, or its equilibrium."""
        model = with_rule(model, self._rule)
        if self.equilibrium is not None:
            return model.replace(equilibrium=self.equilibrium)
        if self.transitions is not None:
            return with_transitions(model, self.transitions)
        if self._declared_member is not None:
            return with_members(model, self._declared_member)
        return model

    def _model_fingerprint(self) -> Fingerprint | None:
        """That of the declared model, on this fit's rule."""
        if self._declared is None:
            return self._fingerprint
        points = self.last_params.reshape(-1, len(self.names))
        point = points[0] if len(points) else self._declared.defaults
        return fingerprint(with_rule(self._declared, self._rule), point)

    def _differences(self, model: Model) -> list[str]:
        """The parts in which ``model`` differs from the fitted one, as far as that is known."""
        known = self._model_fingerprint()
        if known is None:
            return [] if self._signature is None else old_differences(self._signature, model)
        estimated = () if self.transitions is None else ("transitions",)
        return differences(known, with_rule(model, self._rule), without=estimated)

    def _check_model(self, model: Model) -> None:
        """Refuse a model with other parameters, and warn of one that differs otherwise."""
        if model is None:
            raise OptionError(
                "This fit's model holds functions, which are not saved. Build it again and pass it."
            )
        if self.names != spec_of(model).parameters.names:
            raise OptionError(
                f"The fit has the parameters {', '.join(self.names)}, and the model "
                f"{', '.join(model.names)}."
            )
        if isinstance(model, Model) == (self.equilibrium is not None):
            raise OptionError("Of the fit and the model, only one is a game's. Pass the fit's own.")
        if before_first_stage(model) is self._declared or model is vars(self).get("_model"):
            return
        if parts := self._differences(model):
            warn(
                f"The model differs from the one that was fitted, in its {' and '.join(parts)}. "
                "Pass the fit's own; to compare the two, use counterfactual's changes=.",
                FitWarning,
            )

    def with_model(self, model: Model) -> Self:
        """This fit with its model given again, as after loading one that holds functions."""
        self._check_model(model)
        return self._replace(model=model.to(self.status.device))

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
        check_weights(kind, self.weight_kind)
        return self._replace(covariance_kind=kind)

    def _map(self, change: Callable[[Tensor], Tensor], **others: Any) -> Self:
        changed: dict[str, Any] = {
            name: change(getattr(self, name)) for name in BATCHED if getattr(self, name) is not None
        }
        changed["covariances"] = {kind: change(matrix) for kind, matrix in self.covariances.items()}
        if self.transitions is not None:
            changed["transitions"] = map_batch(self.transitions, change)
        changed["_table_errors"] = tuple(TableError(*map(change, e)) for e in self._table_errors)
        return self._replace(**(changed | others))

    def _take(self, members: Tensor, **others: Any) -> Self:
        """The members with these places in the flattened batch."""
        axes = len(self.batch_shape)
        place = torch.unravel_index(members, self.batch_shape) if axes else ()
        return self._map(lambda tensor: tensor[place], **others)

    def _places(self) -> Tensor:
        return torch.arange(self.status.numel(), device=self.status.device).view(self.batch_shape)

    def __getitem__(self, index: Any) -> Self:
        if isinstance(index, str):
            raise OptionError(
                "fit[i] picks members of a batch. For one parameter's estimate, use "
                f"fit.params[..., fit.names.index({index!r})], or fit.to_frame()."
            )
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
        sample = self._sample
        if sample is not None and bool((sample != sample.narrow(axis, 0, 1)).any()):
            raise OptionError(
                f"Axis {axis} of the batch {list(self.batch_shape)} holds different samples, whose "
                "likelihoods cannot be compared. Name the axis that holds the starts, or estimate "
                "from starts [n, 1, K]."
            )
        axis %= len(self.batch_shape)
        height = torch.where(self.converged, self.last_log_likelihood, -torch.inf)
        top = height.amax(axis, keepdim=True)
        # Of maxima that differ by rounding alone, as relabelled ones do, the earliest is taken.
        is_top = height >= top - 1e-9 - 1e-13 * top.abs()
        place = is_top.to(torch.int8).argmax(axis, keepdim=True)
        ends = self._every_end.movedim(axis, -3).flatten(-3, -2)
        heights = heights_of_maxima(ends)
        is_at_best = heights.isfinite() & (heights >= heights.amax(-1, keepdim=True) - tolerance)
        remarks = [remark for remark in self.remarks if not remark.startswith(ONLY_LOCAL)]
        # Short of its fixed point, a pseudo-likelihood may be higher than at any maximum.
        if self.criterion != PSEUDO_LIKELIHOOD and self.equilibrium is None:
            remarks += review_failed_starts(ends)
        return self._take(
            self._places().gather(axis, place).squeeze(axis),
            remarks=tuple(remarks),
            starts_at_best=is_at_best.sum(-1),
            _ends=ends,
        )

    @property
    def _every_end(self) -> Tensor:
        """Where each member's searches ended, [..., starts, 2 + K]."""
        if self._ends is not None:
            return self._ends
        return ends_of(self.status, self.last_log_likelihood, self.last_params)

    @property
    def maxima(self) -> pd.DataFrame:
        """The distinct maxima that the searches reached, highest first.

        Each row has the criterion as ``log_likelihood``, the number of ``starts`` that reached it,
        and the parameters. After ``starts=`` or ``best`` it covers all starts; those that failed
        are in no row. A batch is flattened into ``member``.
        """
        return maxima_frame(self._every_end, self.std_errors, self.names)

    def to(self, device: Any) -> Self:
        """This fit on ``device``."""
        device = resolve_device(device)
        model = self._declared and self._declared.to(device)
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
        fields = {
            f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.name != "model"
        }
        write_fit(
            path, fields | {"model": self._declared, "_fingerprint": self._model_fingerprint()}
        )

    def __repr__(self) -> str:
        return printout(self)

    def _repr_html_(self) -> str:
        return display(*parts(self))


@public
def load(path: PathLike, *, device: Any = "cpu") -> Fit:
    """Open a saved fit on ``device``. Nothing in the file is executed.

    Returns:
        The ``Fit``. If its model held functions, give it again with ``fit.with_model(model)``.

    Raises:
        StorageError: If the file is missing, damaged or not a saved fit.

    Examples:
        >>> model = ddc.models.bus_engine(states=20, replacement_cost=4, maintenance_cost=200)
        >>> panel = ddc.simulate(model, model.defaults, agents=100, periods=20)
        >>> fit = ddc.estimate(model, panel)
        >>> fit.save("fit.npz")
        >>> ddc.load("fit.npz").params.numpy().round(2)
        array([  3.95, 183.73])
    """
    return read_fit(path, _from_file).to(device)


def _from_file(**fields: Any) -> Fit:
    fields["_table_errors"] = tuple(TableError(*e) for e in fields.get("_table_errors", ()))
    if fields.get("_fingerprint") is not None:
        fields["_fingerprint"] = Fingerprint.from_file(fields["_fingerprint"])
    if "remarks" not in fields:  # version 1 does not name its first stages
        had = {
            TRANSITIONS: fields.get("transitions") is not None,
            CHOICE_PROBABILITIES: fields["criterion"] == PSEUDO_LIKELIHOOD,
        }
        fields["_first_stages"] = {name: ROBUST for name in had if had[name]}
    return Fit(**fields)
