"""First stages for the choice probabilities, for each sample in a batch.

Each maps counts [A, N, B] to probabilities of the same shape, differentiably. Every available
choice gets a probability above zero, also in states that were never visited.
"""

import abc
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor

from torchddc.errors import FirstStageWarning, OptionError, check_count, check_name, warn
from torchddc.estimation.first_stage.coordinates import coordinates
from torchddc.estimation.first_stage.polynomial import polynomial_logit
from torchddc.model.compiled.specification import Specification
from torchddc.model.model import Model, spec_of
from torchddc.model.shocks.closed_form import ClosedForm
from torchddc.numerics.entry import public
from torchddc.numerics.memory import require
from torchddc.numerics.tensors import described
from torchddc.solution.layout import by_choice, internalise, publish


class Smoother(abc.ABC):
    """The base of your own first stage for the choice probabilities: write ``fit``."""

    @abc.abstractmethod
    def fit(self, model: Model, counts: Tensor) -> Tensor:
        """Probabilities [..., (T,) S, A] from the weighted ``counts`` of records, of that shape.

        Treat the samples of a batch separately. The sandwiches differentiate this in the counts, so
        use torch operations. What it gives to unavailable choices goes to the others.
        """

    def _estimate(self, model: Model, spec: Specification, counts: Tensor) -> Tensor:
        """The same on [A, N, B], for the choices that ``spec`` makes available."""
        name, table = type(self).__name__, publish(spec, counts, counts.shape[2:]).nan_to_num()
        found = self.fit(model, table)
        if not isinstance(found, Tensor) or found.shape != table.shape:
            raise OptionError(
                f"{name}.fit must return a tensor of the counts' shape, {list(table.shape)}; "
                f"received {described(found)}."
            )
        if counts.requires_grad and not found.requires_grad:
            warn(
                f"{name}.fit has no derivative in the counts, so the standard errors leave out its "
                "error. Use torch operations, or analysis.bootstrap.",
                FirstStageWarning,
            )
        ccp = internalise(spec, found.to(counts), counts.shape[2:])
        bad = ~((ccp.sum(0) - 1).abs() <= 1e-5) | (ccp < 0).any(0)
        ccp = ccp if spec.available is None else ccp * spec.available.unsqueeze(-1)
        if bool((bad := bad | (ccp.sum(0) == 0)).any()):
            raise OptionError(
                f"{name}.fit gives no distribution over the available choices in state "
                f"{int(spec.space.state(bad.nonzero()[0, :1]))}. Return probabilities that sum to "
                "1 in every state, also in one without a record."
            )
        return ccp / ccp.sum(0)


class _BuiltIn(Smoother):
    @abc.abstractmethod
    def _fit(self, spec: Specification, counts: Tensor) -> Tensor:
        """Probabilities from counts, both [A, N, B]."""

    def fit(self, model: Model, counts: Tensor) -> Tensor:
        """Probabilities [..., (T,) S, A] from the weighted ``counts`` of records, of that shape."""
        table, batch = by_choice(spec := spec_of(model), counts, "counts")
        return publish(spec, self._fit(spec, internalise(spec, table, batch)), batch)

    def _estimate(self, model: Model, spec: Specification, counts: Tensor) -> Tensor:
        if type(self).fit is not _BuiltIn.fit:  # the user's subclass has its own
            return super()._estimate(model, spec, counts)
        return self._fit(spec, counts)


def _toward(counts: Tensor, prior: Tensor, strength: Tensor | float) -> Tensor:
    return (counts + strength * prior) / (counts.sum(0) + strength)


def _pooled(spec: Specification, counts: Tensor) -> Tensor:
    """The sample's overall choice shares, among each cell's available choices."""
    shares = counts.sum(1, keepdim=True) + 0.5
    if spec.available is not None:
        shares = shares * spec.available.unsqueeze(-1)
    return shares / shares.sum(0)


def _check_positive(name: str, value: float | None) -> None:
    if value is not None and not value > 0:
        raise OptionError(f"{name} must be positive, not {value!r}.")


@public
@dataclass(frozen=True, kw_only=True)
class FrequencyCCP(_BuiltIn):
    """Each state's own frequencies.

    Attributes:
        prior: The number of records, at the sample's overall choice shares, added to each state.
    """

    prior: float = 1.0

    def __post_init__(self) -> None:
        _check_positive("prior", self.prior)

    def _fit(self, spec: Specification, counts: Tensor) -> Tensor:
        return _toward(counts, _pooled(spec, counts), self.prior)


@public
@dataclass(frozen=True, eq=False, kw_only=True)
class KernelCCP(_BuiltIn):
    """Frequencies averaged over nearby states with Gaussian weights (Nadaraya-Watson).

    One record at the probabilities of ``LogitCCP`` is added, which decides where no data are near.

    Attributes:
        bandwidth: In standard deviations of each coordinate in the sample. By default Silverman's
            rule.
        coordinates: [S, D]. By default as for ``LogitCCP``.
    """

    bandwidth: float | None = None
    coordinates: Any = None

    def __post_init__(self) -> None:
        _check_positive("bandwidth", self.bandwidth)

    def _fit(self, spec: Specification, counts: Tensor) -> Tensor:
        points, visits = coordinates(spec, self.coordinates), counts.detach().sum(0)
        total, size = visits.sum(0), points.shape[1]
        seen = visits.any(1).nonzero().squeeze(1)
        require(
            8.0 * (size + 3) * len(points) * len(seen),
            spec.device,
            "Kernel smoothing",
            "Use ccp='logit'.",
        )
        variance = ((points**2).T @ visits / total - (points.T @ visits / total) ** 2).clamp(
            min=1e-6
        )
        width = self.bandwidth or (4 / ((size + 2) * total)) ** (1 / (size + 4))
        gaps = (points.unsqueeze(1) - points[seen]) ** 2
        step = max(1, 2**22 // (len(points) * len(seen)))
        parts = zip(
            (-0.5 / (variance * width**2)).split(step, 1),
            counts[:, seen].split(step, 2),
            strict=True,
        )
        near = [
            own.permute(2, 0, 1) @ (gaps @ precision).exp().permute(2, 1, 0)
            for precision, own in parts
        ]
        smooth = torch.cat(near).permute(1, 2, 0)
        if spec.available is not None:
            smooth = smooth * spec.available.unsqueeze(-1)
        return _toward(smooth, LogitCCP(coordinates=self.coordinates)._fit(spec, counts), 1.0)


@public
@dataclass(frozen=True, eq=False, kw_only=True)
class LogitCCP(_BuiltIn):
    """A multinomial logit in a polynomial of the state's coordinates.

    Where three or more choices would need over 100 coefficients, each choice's counts get a Poisson
    regression of their own instead, in which only that choice's utility gives coordinates.

    Attributes:
        degree: The polynomial's degree.
        coordinates: [S, D]. By default the named variables, the Kronecker components, or the
            derivatives of utility. A finite horizon adds the period.
        blend: Whether to add each state's own counts to the logit, which then weighs as much as
            the square root of the sample's size. That makes the estimate consistent even if the
            polynomial is wrong.
    """

    degree: int = 2
    coordinates: Any = None
    blend: bool = False

    def __post_init__(self) -> None:
        check_count("degree", self.degree, 0)

    def _fit(self, spec: Specification, counts: Tensor) -> Tensor:
        if spec.available is not None:
            counts = counts * spec.available.unsqueeze(-1)
        fitted = polynomial_logit(spec, counts, self.coordinates, self.degree)
        return _toward(counts, fitted, counts.detach().sum((0, 1)).sqrt()) if self.blend else fitted


class _Automatic(_BuiltIn):
    """The blended logit, of a degree that suits the model's shocks."""

    def _fit(self, spec: Specification, counts: Tensor) -> Tensor:
        degree = cast(ClosedForm, spec.shocks)._log_odds_degree
        return LogitCCP(degree=degree, blend=True)._fit(spec, counts)


NAMED: dict[str, Smoother] = {
    "auto": _Automatic(),
    "frequencies": FrequencyCCP(),
    "logit": LogitCCP(),
    "kernel": KernelCCP(),
}


def smoother(method: Any) -> Smoother | None:
    """The smoother that ``method`` names or is; None for probabilities that are given outright."""
    if isinstance(method, str):
        check_name("ccp first stage", method, NAMED)
        return NAMED[method]
    if not isinstance(method, Smoother) and not hasattr(method, "shape"):
        raise OptionError(
            f"ccp must be one of {', '.join(NAMED)}, a first stage, or probabilities [S, A]."
        )
    return method if isinstance(method, Smoother) else None
