"""The contracts of an own estimator and of an own first stage for the choice probabilities."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchddc.data.encoding import encode
from torchddc.data.panel import Panel
from torchddc.data.simulate import simulate
from torchddc.errors import OptionError
from torchddc.estimation.agent_terms import Criterion
from torchddc.estimation.base import BuiltIn, Estimator
from torchddc.estimation.estimate import estimate
from torchddc.estimation.first_stage.choices import Smoother
from torchddc.estimation.options import Fixed
from torchddc.model.model import Model, spec_of
from torchddc.numerics import derivatives
from torchddc.numerics.entry import public
from torchddc.numerics.status import Status
from torchddc.numerics.tensors import FLOAT
from torchddc.solution.closed_form.primitives import closed_form_spec
from torchddc.testing.compare import agree, noise, require, slope_is_right

# Solves in a batch and alone may stop a step apart.
SOLVED = 1e-6
# A first stage may hold its bandwidth or its prior's weight fixed, which matters little.
STAGE_SLOPE = 0.1

Build = Callable[[Panel, int], Criterion]


@contextlib.contextmanager
def _refusals_fail() -> Iterator[None]:
    """The library's own refusal of what the user's code returns is a failed test."""
    try:
        with torch.enable_grad():
            yield
    except OptionError as error:
        raise AssertionError(str(error)) from error


def _two_samples(model: Model, agents: int, periods: int | None) -> Panel:
    if spec_of(model).dynamics.batch:
        raise OptionError("The check makes its own batches. Give it one set of transitions.")
    periods = periods or model.horizon or 10
    return simulate(model, model.defaults, agents=agents, periods=periods, replications=2)


@public
def check_estimator(
    estimator: Estimator,
    model: Model,
    *,
    agents: int = 300,
    periods: int | None = None,
    fixed: Fixed = None,
) -> None:
    """Raise an ``AssertionError`` unless ``estimator`` keeps the rules of ``Estimator``.

    On samples simulated at ``model.defaults``, the criterion must treat batch members and agents
    separately, skip absent records, and have first and second derivatives that agree with finite
    differences. A first stage must follow the weights. A fit must converge, and the Hessian of a
    criterion that ``is_likelihood`` must give about the sandwich's standard errors.

    Args:
        estimator: An instance of your subclass of ``Estimator``.
        model: A small model that it can fit.
        agents: The agents in each sample.
        periods: Their periods. By default the horizon, or else 10.
        fixed: Parameters that the fit leaves alone, as for ``estimate``.
    """
    if not isinstance(estimator, Estimator) or isinstance(estimator, BuiltIn):
        raise OptionError(
            f"estimator must be an instance of your own subclass of Estimator, not {estimator!r}."
        )
    spec, name = closed_form_spec(model, "check_estimator"), type(estimator).__name__
    panel = _two_samples(model, agents, periods)

    def build(panel: Panel, members: int) -> Criterion:
        return Criterion(estimator, model, encode(spec, panel), members)

    # Two points inside the bounds and off the truth, where a mistake may happen to vanish.
    truth, bounds = model.defaults.detach(), (spec.parameters.lower, spec.parameters.upper)
    size = torch.where(truth == 0, 0.1, truth.abs())
    room = (truth - bounds[0]).minimum(bounds[1] - truth)
    size = torch.where(room > 0, size.minimum(room), size)
    size = torch.where(truth >= bounds[1], -size, size)
    theta = truth + size * (0.02 + 0.03 * noise((2, len(truth)), spec.device).sigmoid())
    with _refusals_fail():
        _check_batches(build, panel, theta, name)
        _check_agents(build, panel, theta[:1], name)
        _check_derivatives(build(panel[0], 1), theta[:1], size, model.names, name)
        _check_first_stage(estimator, model, panel[0])
    _check_fit(estimator, model, panel[0], fixed)


def _check_batches(build: Build, panel: Panel, theta: Tensor, name: str) -> None:
    def alone(sample: int, point: int) -> Tensor:
        return build(panel[sample], 1).terms(theta[point, None].clone().requires_grad_())

    require(alone(0, 0).isfinite().all(), f"{name}.criterion is not finite near the defaults.")
    for what, samples, second in [("parameters", panel[0], 0), ("samples", panel, 1)]:
        require(
            agree(
                build(samples, 2).terms(theta), torch.cat([alone(0, 0), alone(second, 1)]), SOLVED
            ),
            f"{name} mixes the members of a batch of {what}: together they give other terms than "
            "alone. Index theta as theta[..., k], and give every sum and mean its axis.",
        )


def _check_agents(build: Build, panel: Panel, theta: Tensor, name: str) -> None:
    def with_same_first_stage(other: Panel) -> Tensor:
        criterion = build(other, 1)
        criterion.first = original.first
        return criterion.terms(theta)

    original = build(panel[0], 1)
    terms = original.terms(theta)
    for half in (0, 1):
        kept = panel.agent % 2 == half
        found = with_same_first_stage(panel._map(functools.partial(_splice, kept)))
        require(
            agree(found[:, half::2], terms[:, half::2], SOLVED),
            f"In {name}.criterion, an agent's term depends on other agents' records, so the "
            "standard errors and weights would be wrong. Work out what it needs from the whole "
            "sample in first_stage.",
        )
    # In a batch of samples of unequal lengths, the shorter one has records of weight 0.
    kept = (panel.agent % 2 == 0) | (panel.period <= panel.period.max() // 2)
    weight = torch.ones_like(panel.choice, dtype=FLOAT) if panel.weight is None else panel.weight
    weight = torch.stack([weight[0] * kept, weight[1]])
    padded = build(replace(panel, weight=weight, weight_kind="frequency"), 2)
    short = panel[0]._map(lambda t: t[kept], agent=panel.agent[kept], period=panel.period[kept])
    require(
        agree(padded.terms(theta.expand(2, -1))[:1], build(short, 1).terms(theta), SOLVED),
        f"{name} counts records of weight 0, which are absent. Sum with panel.sum_by_agent, and "
        "weight a first stage by panel.weight.",
    )


def _splice(kept: Tensor, column: Tensor) -> Tensor:
    """The first sample's records where ``kept``, and the second's elsewhere."""
    return torch.where(kept, column[0], column[1])


def _check_derivatives(
    criterion: Criterion, theta: Tensor, size: Tensor, names: tuple[str, ...], name: str
) -> None:
    def gradient(point: Tensor) -> Tensor:
        live = point if point.requires_grad else point.clone().requires_grad_()
        return size * derivatives.gradient(criterion.total(live), live, again=True)

    for order, function in [("first", criterion.terms), ("second", gradient)]:
        for parameter, direction in zip(names, size.diag().unsqueeze(1), strict=True):
            require(
                slope_is_right(function, theta, direction, 1e-4),
                f"The {order} derivative of {name}.criterion in {parameter!r} disagrees with "
                "finite differences. Compute all of it from theta by smooth torch operations, "
                "without detach, item, NumPy or float32.",
            )


def _check_first_stage(estimator: Estimator, model: Model, panel: Panel) -> None:
    records = encode(spec_of(model), panel)
    if not Criterion(estimator, model, records, 1).first:
        return

    def first(weight: Tensor) -> Tensor:
        found = Criterion(estimator, model, replace(records, weight=weight), 1).first[0]
        return found.nan_to_num(0.0, 0.0, 0.0)

    weight = (
        torch.ones_like(records.cell, dtype=FLOAT) if records.weight is None else records.weight
    )
    direction = noise([records.agents], weight.device)[records.agent]
    require(
        slope_is_right(first, weight, weight * (direction - direction.mean()), STAGE_SLOPE),
        f"The derivative of {type(estimator).__name__}.first_stage in panel.weight disagrees with "
        "finite differences, so the sandwiches would be wrong. Use torch operations on it.",
    )


def _check_fit(estimator: Estimator, model: Model, panel: Panel, fixed: Fixed) -> None:
    name = type(estimator).__name__
    fit = estimate(model, panel, estimator, fixed=fixed, covariance="sandwich", progress=False)
    status = Status(int(fit.status))
    require(
        status == Status.CONVERGED,
        f"A fit by {name} from the truth ended as: {status.label}. The criterion is maximised, so "
        f"a loss needs a minus sign. A small sample may need more agents. {status.advice}",
    )
    if estimator.is_likelihood and not estimator._two_step and estimator.transitions is None:
        ratio = fit.covariances["hessian"].diagonal() / fit.covariance.diagonal()
        require(
            not (ratio[~fit.fixed & ~fit.at_bound].log().nanmean().abs() > 0.5),
            f"{name}.is_likelihood is True, but its Hessian and its scores give different standard "
            "errors. Return the log-likelihood itself, unscaled, or leave is_likelihood False.",
        )


@public
def check_smoother(
    smoother: Smoother, model: Model, *, agents: int = 300, periods: int | None = None
) -> None:
    """Raise an ``AssertionError`` unless ``smoother`` keeps the rules of ``first_stage.Smoother``.

    On samples simulated at ``model.defaults``, it must give probabilities in every state, also in
    one without a record, treat the samples of a batch separately, and be differentiable.

    Args:
        smoother: An instance of your subclass of ``Smoother``.
        model: A small model.
        agents: The agents in each sample.
        periods: Their periods. By default the horizon, or else 10.
    """
    if not isinstance(smoother, Smoother):
        raise OptionError(
            f"smoother must be an instance of a subclass of Smoother, not {smoother!r}."
        )
    spec, name = closed_form_spec(model, "check_smoother"), f"{type(smoother).__name__}.fit"
    counts = encode(spec, _two_samples(model, agents, periods)).counts

    def fit(counts: Tensor) -> Tensor:
        return smoother._estimate(model, spec, counts.clone())

    with _refusals_fail():
        alone = torch.cat([fit(sample) for sample in counts.split(1, 2)], 2)
        require(
            agree(fit(counts), alone, SOLVED),
            f"{name} mixes the samples of a batch. Give every sum and mean its axis.",
        )
        fit(counts.index_fill(1, counts.sum((0, 2)).argmin(), 0))
        direction = counts * noise(counts.shape, spec.device)
        direction = direction - counts * direction.sum((0, 1)) / counts.sum((0, 1))
        require(
            slope_is_right(fit, counts, direction, STAGE_SLOPE),
            f"The derivative of {name} in the counts disagrees with finite differences, so the "
            "sandwiches would be wrong. Use torch operations, without detach or NumPy.",
        )
