"""The delta method, and tests of restrictions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchddc.analysis.band import Band
from torchddc.analysis.fitted import free_names
from torchddc.data.weights import SAMPLING
from torchddc.errors import ApproximationWarning, FirstStageWarning, OptionError, warn
from torchddc.estimation.results.covariance import ROBUST, TRANSITIONS
from torchddc.estimation.results.criteria import MOMENT_CRITERION, OWN_CRITERION, PSEUDO_LIKELIHOOD
from torchddc.estimation.results.fit import Fit, critical_value
from torchddc.model.compiled.promotion import promoted
from torchddc.model.parameters import ByName
from torchddc.model.refinement import approximations
from torchddc.numerics.derivatives import gradient
from torchddc.numerics.entry import public
from torchddc.numerics.linalg import eigh, rescale, solve_positive, unit_scale
from torchddc.numerics.tensors import as_tensor


@dataclass(frozen=True, eq=False)
class ChiSquared:
    """A test's ``statistic`` [...] and its ``degrees`` of freedom; NaN for a failed fit."""

    statistic: Tensor
    degrees: int

    @property
    def p_value(self) -> Tensor:
        """The chance of a larger statistic if the restrictions hold, [...]."""
        return torch.special.gammaincc(
            torch.full_like(self.statistic, self.degrees / 2), self.statistic / 2
        )

    def __repr__(self) -> str:
        if self.statistic.ndim:
            return f"chi2({self.degrees}) for a batch {list(self.statistic.shape)}"
        return f"chi2({self.degrees}) = {float(self.statistic):.4f}, p = {float(self.p_value):.4g}"


def _linearise(fit: Fit, function: Callable[..., Any], name: str) -> tuple[Tensor, Tensor]:
    """The function's values [B, ...] and the covariance [B, M, M] of their M entries."""
    size, found = len(fit.names), {}
    points, covariances = fit.last_params.reshape(-1, size), fit.covariance.reshape(-1, size, size)
    lacking = fit.params.reshape(-1, size).isnan()
    usable = (~lacking).any(1).nonzero().flatten().tolist()
    if not usable:
        raise OptionError("The fit failed, so it has no estimate to use. Print it for the cause.")
    for member in usable:
        with torch.enable_grad():
            point = points[member].clone().requires_grad_()
            value = as_tensor(
                promoted(function, name)(ByName(fit.names, point)),
                "What the function returns",
                point.device,
            )
            if not value.requires_grad:
                raise OptionError(
                    "The function's result has no derivative in p. Compute it with torch "
                    "operations."
                )
            slope = torch.stack([gradient(entry, point) for entry in value.flatten()])
        # What depends on a parameter without an estimate or a standard error has none either.
        value = value.detach().masked_fill(
            ((slope != 0) & lacking[member]).any(1).view_as(value), torch.nan
        )
        unknown = ((slope != 0) & covariances[member].diagonal().isnan()).any(1, keepdim=True)
        slope = slope.masked_fill(unknown, torch.nan)
        found[member] = (value, slope @ covariances[member].nan_to_num() @ slope.T)
    blank = [torch.full_like(part, torch.nan) for part in found[usable[0]]]
    values, matrices = zip(
        *(found.get(member, blank) for member in range(len(points))), strict=True
    )
    return torch.stack(values), torch.stack(matrices)


@public
def delta_method(fit: Fit, function: Callable[..., Any], *, level: float = 0.95) -> Band:
    """The estimate of ``function(p)``, with its standard error and a normal interval.

    ``p`` holds the parameters by name, and can be passed as ``theta`` to ``solve`` and the like.
    The result may have any shape; the fit's batch axes go before it.

    Returns:
        A ``Band``.

    Examples:
        >>> model = ddc.models.bus_engine(states=20, replacement_cost=4, maintenance_cost=200)
        >>> panel = ddc.simulate(model, model.defaults, agents=100, periods=20)
        >>> fit = ddc.estimate(model, panel)
        >>> ddc.analysis.delta_method(fit, lambda p: p["RC"] / p["theta11"])
         estimate  std_error    lower    upper
         0.021526  0.0010252 0.019516 0.023535
    """
    width, (value, covariance) = (
        critical_value(level),
        _linearise(fit, function, "The function of p"),
    )
    value = value.reshape((*fit.batch_shape, *value.shape[1:]))
    error = covariance.diagonal(dim1=1, dim2=2).clamp(min=0).sqrt().reshape(value.shape)
    return Band(value, error, value - width * error, value + width * error)


@public
def wald_test(fit: Fit, restrictions: Mapping[str, float] | Callable[..., Any]) -> ChiSquared:
    """Test values by name, or that a function of ``p`` is zero, with the fit's own covariance.

    Examples:
        >>> model = ddc.models.bus_engine(states=20, replacement_cost=4, maintenance_cost=200)
        >>> panel = ddc.simulate(model, model.defaults, agents=100, periods=20)
        >>> fit = ddc.estimate(model, panel)
        >>> ddc.analysis.wald_test(fit, {"RC": 4.0})
        chi2(1) = 0.0445, p = 0.833
    """

    def gaps(p: Mapping[str, Tensor]) -> list[Tensor]:
        assert not callable(restrictions)
        return [p[name] - value for name, value in restrictions.items()]

    if not callable(restrictions) and not (
        hasattr(restrictions, "items")
        and len(restrictions)
        and not any(isinstance(value, str) for _, value in restrictions.items())
    ):
        raise OptionError(
            'restrictions must be numbers by name, as in {"a": 0.0}, or a function of p that is 0 '
            'if they hold, as in lambda p: p["a"] - p["b"].'
        )
    function = restrictions if callable(restrictions) else gaps
    value, covariance = _linearise(fit, function, "restrictions")
    value = value.reshape(len(value), -1)
    keep, known = torch.ones_like(value, dtype=torch.bool), covariance.isfinite().all(1).all(1)
    scaled = rescale(covariance, unit_scale(covariance, keep)).nan_to_num()
    if bool((known & (eigh(scaled)[0][:, 0] < 1e-12)).any()):
        raise OptionError(
            "A restriction repeats another, or involves only fixed parameters. Drop it."
        )
    statistic = (
        (value * solve_positive(covariance, value, keep)[0]).sum(1).masked_fill(~known, torch.nan)
    )
    return ChiSquared(statistic.reshape(fit.batch_shape), value.shape[1])


def require_likelihood(fit: Fit, what: str) -> None:
    """Refuse a pseudo-likelihood, whose differences are not chi-squared."""
    if fit.criterion == MOMENT_CRITERION:
        raise OptionError(f"{what} needs the likelihood, not moments. Use NFXP, or wald_test.")
    if fit.criterion != PSEUDO_LIKELIHOOD:
        return
    if fit.equilibrium is not None:
        remedy = "EPL() with no limit of steps"
    elif fit.transitions is None and TRANSITIONS in fit._first_stages:
        remedy = "NFXP(likelihood='full') in place of transitions='parameters'"
    else:
        remedy = "NFXP or NPL()"
    raise OptionError(
        f"{what} needs the likelihood, not a pseudo-likelihood. Use {remedy}, or wald_test."
    )


def _rescaled(fit: Fit) -> bool:
    return fit.weight_kind == SAMPLING or fit.criterion == OWN_CRITERION


def design_effect(fit: Fit, names: Sequence[str]) -> Tensor:
    """The mean [...] of twice the criterion's fall, for each of the true restrictions on ``names``.

    It is 1 for a log-likelihood. For sampling weights or a user's own criterion, dividing by it is
    Rao and Scott's first-order correction.
    """
    if not _rescaled(fit):
        return torch.ones_like(fit.last_log_likelihood)
    kind = fit.covariance_kind if fit.covariance_kind in ROBUST else "sandwich"
    places = [fit.names.index(name) for name in names]
    robust, plain = (
        fit._replace(covariance_kind=own).covariance[..., places, :][..., places]
        for own in (fit.with_covariance(kind).covariance_kind, "hessian")
    )
    keep = torch.ones_like(plain[..., 0], dtype=torch.bool)
    ratios = [
        solve_positive(plain, own, keep)[0][..., k] for k, own in enumerate(robust.unbind(-1))
    ]
    return torch.stack(ratios).mean(0)


def _on_different_rules(first: Fit, second: Fit) -> bool:
    """Whether both fits have nodes, draws or grids, and one has refined them beyond the other's."""
    if first._rule == second._rule:
        return False
    if first.model is None or second.model is None:
        return bool(first._rule and second._rule)
    first_labels = {rule.label for rule in approximations(first.model, first.last_params)}
    second_labels = {rule.label for rule in approximations(second.model, second.last_params)}
    # A restricted model may lack an approximation altogether, as when it has no random coefficient.
    return not first_labels <= second_labels


@public
def likelihood_ratio_test(restricted: Fit, full: Fit) -> ChiSquared:
    """Test a fit against one with more free parameters that nests it, on the same data.

    With sampling weights or your own criterion, the statistic is divided by the tested parameters'
    mean design effect.

    Examples:
        >>> model = ddc.models.bus_engine(states=20, replacement_cost=4, maintenance_cost=200)
        >>> panel = ddc.simulate(model, model.defaults, agents=100, periods=20)
        >>> fit = ddc.estimate(model, panel)
        >>> restricted = ddc.estimate(model, panel, fixed={"RC": 4.0})
        >>> ddc.analysis.likelihood_ratio_test(restricted, fit)
        chi2(1) = 0.0441, p = 0.8336
    """
    for fit in (restricted, full):
        require_likelihood(fit, "A likelihood-ratio test")
    degrees = int((~full.fixed).sum()) - int((~restricted.fixed).sum())
    if degrees < 1:
        raise OptionError(
            "The restricted fit comes first, and must have fewer free parameters than the full one."
        )
    same = (restricted.criterion, restricted.weight_kind) == (full.criterion, full.weight_kind)
    if not same or bool((restricted.observations != full.observations).any()):
        raise OptionError(
            "The two fits must have the same records, and the same kinds of weights and likelihood."
        )
    if (restricted.transitions is None) != (full.transitions is None):
        warn(
            "Only one of the fits has a first stage for the transitions, so they may not be "
            "nested. Use the same estimator for both.",
            FirstStageWarning,
        )
    if _on_different_rules(restricted, full):
        warn(
            "The two fits have different nodes, draws or grids, which may move the statistic by "
            "more than it moves the estimates. Estimate the restricted one from full.model.",
            ApproximationWarning,
        )
    tested = [name for name in free_names(full) if name not in free_names(restricted)]
    if _rescaled(full) and len(tested) != degrees:
        raise OptionError(
            "With sampling weights or your own criterion, the restricted fit must fix or drop "
            "parameters of the full one. For other restrictions, use wald_test."
        )
    statistic = 2 * (full.log_likelihood - restricted.log_likelihood)
    if bool((statistic < -1e-3).any()):
        raise OptionError(
            "The restricted fit has the higher likelihood, so the models are not nested or the "
            "full one stopped at a local maximum. Start it from the restricted estimate."
        )
    statistic = statistic / design_effect(full, tested)
    return ChiSquared(
        statistic.clamp(min=0).masked_fill(~(full.converged & restricted.converged), torch.nan),
        degrees,
    )
