"""What a fit stands for: its model, its criterion, its weights and its uncertainty.

Every function that takes a model and "a fit or parameters" asks ``Fitted``, and nothing else.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchddc.analysis.carrying import Carry, carrier
from torchddc.data.encoding import encode
from torchddc.data.panel import Panel
from torchddc.data.records import EncodedPanel
from torchddc.data.weights import FREQUENCY
from torchddc.errors import FirstStageWarning, FitWarning, OptionError, check_count, warn
from torchddc.estimation.first_stage.transitions import mover_of, tables_of, with_tables
from torchddc.estimation.results.covariance import ROBUST
from torchddc.estimation.results.criteria import FULL_LIKELIHOOD
from torchddc.estimation.results.fit import Fit
from torchddc.model.compiled.specification import Specification
from torchddc.model.derived import before_first_stage, with_transitions
from torchddc.model.model import Model, spec_of
from torchddc.model.refinement import with_rule
from torchddc.numerics.draws import PARAMETERS, normal_draws
from torchddc.numerics.linalg import eigh, rescale, solve_positive, unit_scale
from torchddc.numerics.memory import require
from torchddc.numerics.status import Status
from torchddc.solution.engines import engine_of
from torchddc.transitions.mover import Mover
from torchddc.transitions.operators import map_batch

MOST_SOBOL_DIMENSIONS = 500


def held_names(fit: Fit) -> list[str]:
    """The parameters that a fit held fixed."""
    return [name for name, held in zip(fit.names, fit.fixed.tolist(), strict=True) if held]


def free_names(fit: Fit) -> list[str]:
    """The parameters that a fit estimated."""
    return [name for name in fit.names if name not in held_names(fit)]


def square_root(covariance: Tensor, scale: Tensor | None = None) -> Tensor:
    """R with R R' the positive part of ``covariance`` [..., K, K], in units that ``scale`` sets."""
    if scale is None:
        scale = unit_scale(covariance, covariance.diagonal(dim1=-2, dim2=-1) > 0)
    sizes, axes = eigh(rescale(covariance, scale))
    root = (axes * sizes.clamp(min=0).sqrt().unsqueeze(-2)) @ axes.mT
    return torch.where(scale > 0, 1 / scale, 0.0).unsqueeze(-1) * root


class Scenario(NamedTuple):
    """A model at ``theta`` [1 + D, ..., K]: an estimate, then D draws around it.

    ``transitions`` holds a first stage's estimate and draws, with the batch axis [1 + D], and
    ``carry`` turns them into this model's. ``spec`` is that of ``model``, but for its people.
    """

    model: Model
    spec: Specification
    theta: Tensor
    transitions: Any = None
    carry: Carry = lambda transitions: transitions

    def mover(self, begin: int, end: int) -> Mover | None:
        """The transitions of these members of the flattened batch, unless they are shared."""
        members = torch.arange(begin, end, device=self.theta.device)
        each, dynamics = math.prod(self.theta.shape[1:-1]), self.spec.dynamics
        if self.transitions is not None:
            drawn = map_batch(self.transitions, lambda table: table[members // each])
            return mover_of(self.spec, self.carry(drawn))
        own = dynamics.mover() if dynamics.batch else None
        return own and own.select(members % each)

    def on(self, model: Model, with_draws: bool = True) -> "Scenario":
        """The scenario with its ``model`` on another rule, and perhaps at the estimate alone."""
        theta = self.theta if with_draws else self.theta[:1]
        return self._replace(model=model, spec=spec_of(model), theta=theta)

    def among(self, who: Tensor) -> "Scenario":
        """The scenario for some of its people."""
        return self._replace(spec=self.spec.among(who))

    def member_bytes(self) -> float:
        """The working memory that one member's transitions need."""
        if self.transitions is None:
            return self.spec.dynamics.template.member_bytes()
        mover = self.mover(0, 2)
        assert mover is not None
        return mover.member_bytes() + 16.0 * sum(t[..., 0].numel() for t in mover.tensors)


class Fitted:
    """A ``model`` and ``theta``, which is a fit or plain parameters.

    Attributes:
        fit: The fit, or None.
        model: The model, with the fit's transitions.
        theta: The parameters [..., K].
    """

    def __init__(self, model: Model, theta: Any) -> None:
        self.fit = fit = theta if isinstance(theta, Fit) else None
        if fit is None:
            self.model = self._declared = model
            self.theta = spec_of(model).parameters.vector(theta).detach()
            return
        fit._check_model(model)
        if not fit.batch_shape and not bool(fit.converged):
            status = Status(int(fit.status))
            raise OptionError(
                f"The fit failed ({status.label}), so it has no estimate to use. {status.advice}"
            )
        self.fit = fit.to(model.device) if fit.status.device != model.device else fit
        self._declared = before_first_stage(model, fit.transitions is not None)
        self.model, self.theta = self.fit._fitted(self._declared), self.fit.params

    @property
    def spec(self) -> Specification:
        """The model in the library's layout."""
        return spec_of(self.model)

    @property
    def full_likelihood(self) -> bool:
        """Whether the criterion includes the moves between states."""
        return self.fit is not None and self.fit.criterion == FULL_LIKELIHOOD

    def single(self, *, transitions: bool = True) -> Self:
        """Refuse a batch of parameters, and one of ``transitions`` too if so asked."""
        if self.theta.ndim != 1:
            raise OptionError(
                "This takes one parameter vector or one fit. Pick a member, as in fit[0] or "
                "fit.best()."
            )
        if transitions and self.spec.dynamics.batch:
            raise OptionError(
                "This takes one set of transitions, without batch axes. Pick a member, as in "
                "fit[0].model."
            )
        return self

    def with_weight_kind(self, panel: Panel) -> Panel:
        """The panel, whose weights are of the fit's kind unless it states their kind."""
        kind = self.fit and self.fit.weight_kind
        unstated = isinstance(panel, Panel) and panel.weight is not None and not panel.weight_kind
        return dataclasses.replace(panel, weight_kind=kind) if unstated and kind else panel

    def records(self, panel: Panel) -> EncodedPanel:
        """The panel's records."""
        return encode(self.spec, self.with_weight_kind(panel), FREQUENCY)

    def draws(self, draws: Any, seed: int) -> Scenario:
        """The estimate, and a number of ``draws`` from its distribution or the user's own [D, K].

        The first stage's transitions are drawn too, with their covariance with the parameters.
        """
        spec, point, fit = self.spec, self.theta, self.fit
        own = None
        if getattr(draws, "ndim", 0):
            own = spec.parameters.vector(draws, "draws").detach().reshape(-1, len(point))
        else:
            check_count("draws", draws, 0)
        count = draws if own is None else len(own)
        if fit is None or count == 0:
            theta = point.unsqueeze(0) if own is None else torch.cat([point.unsqueeze(0), own])
            batch = spec.dynamics.batch
            theta = theta.view(len(theta), *[1] * len(batch), -1).expand(-1, *batch, -1)
            return Scenario(self.model, spec, theta)
        unknown = fit.covariance.diagonal().isnan() & ~fit.at_bound
        if own is None and bool(unknown.any()):
            warn(
                f"The fit's {fit.covariance_kind} covariance is not known, so there are no bands. "
                "Use another kind, by fit.with_covariance, or pass your own draws.",
                FitWarning,
            )
            return Scenario(self.model, spec, point.unsqueeze(0))
        drawn, tables = _joint_draws(fit, count, seed, own)
        if own is None:
            drawn = torch.where(
                fit.fixed, point, drawn.clamp(spec.parameters.lower, spec.parameters.upper)
            )
        transitions = with_tables(fit.transitions, tables) if tables else None
        return Scenario(self.model, spec, torch.cat([point.unsqueeze(0), drawn]), transitions)

    def changed(
        self, baseline: Scenario, changes: Any, adapt: Callable[[Model], Model]
    ) -> Scenario:
        """The ``baseline``'s draws in a changed model, with what it keeps of the first stage.

        The changed model goes through ``adapt`` before it takes the first stage's estimate.
        """
        if changes is None:
            return baseline
        if not isinstance(changes, Mapping | Model):
            raise OptionError("changes must be a dictionary of Model's arguments, or a Model.")
        fit = self.fit
        estimated = None if fit is None else fit.transitions
        if fit is None or not estimated:
            model = self.model.replace(**changes) if isinstance(changes, Mapping) else changes
            model = adapt(self._on_fitted_rule(model.to(self.model.device)))
            return Scenario(model, spec_of(model), baseline.theta)
        if isinstance(changes, Mapping):
            model, replaced = self._declared.replace(**changes), "transitions" in changes
        else:
            model, replaced = before_first_stage(changes, False).to(self.model.device), False
        model = adapt(self._on_fitted_rule(model))
        # Transitions that are given by name are meant, even if they are the placeholders.
        placeholders = [] if replaced else [self._declared, fit._declared or self._declared]
        carry = carrier(model, [self.model, *placeholders], estimated)
        if carry is None:
            if isinstance(changes, Model):
                warn(
                    "The changed model has transitions of its own, which are used in place of the "
                    "first stage's. If that is meant, give them as changes={...}; otherwise build "
                    "it from fit.model.",
                    FirstStageWarning,
                )
            return Scenario(model, spec_of(model), baseline.theta)
        model = with_transitions(model, carry(estimated))
        spec = spec_of(model)
        drawn = baseline.transitions
        if drawn is not None and not engine_of(spec).batches_transitions:
            warn(
                "Normal shocks take one set of transitions, so the changed model's bands leave out "
                "the first stage's error.",
                FirstStageWarning,
            )
            drawn = None
        return Scenario(model, spec, baseline.theta, drawn, carry)

    def _on_fitted_rule(self, changed: Model) -> Model:
        """A ``changed`` model on the nodes, draws and grids to which the fit refined its own.

        A grid that lies elsewhere than the baseline's stays where it is.
        """
        if self.fit is None or not self.fit._rule:
            return changed
        before = spec_of(self.fit._declared or self._declared).law
        after = spec_of(changed).law
        rule = {}
        for setting, value in self.fit._rule.items():
            variable = setting.rpartition(":")[0]
            old = before.levels.get(variable) if before else None
            new = after.levels.get(variable) if after else None
            if not variable or (old is not None and new is not None and torch.equal(old, new)):
                rule[setting] = value
        return with_rule(changed, rule)


def _joint_draws(
    fit: Fit, count: int, seed: int, own: Tensor | None
) -> tuple[Tensor, list[Tensor]]:
    """Draws [D, K] of the parameters, and each first-stage table's estimate and draws [1 + D, ...].

    The parameters move with the tables by their slopes, plus an error of their own. Given the
    user's ``own`` draws of the parameters, the tables are drawn conditionally on them.
    """
    point, size = fit.params, len(fit.names)
    tables = tables_of(fit.transitions) if fit.transitions else []
    if tables and not fit._table_errors:
        warn(
            "This fit was saved without its first stage's error, so the bands leave that out and "
            "are too narrow. Estimate again.",
            FirstStageWarning,
        )
        tables = []
    lengths = [table.numel() for table in tables]
    require(
        32.0 * count * sum(lengths),
        point.device,
        "Drawing the first stage's transitions",
        "Use fewer draws.",
    )
    even = min(size + sum(lengths), max(size, MOST_SOBOL_DIMENSIONS))
    normal = normal_draws(count, even, "sobol", seed, PARAMETERS)
    rest = normal_draws(count, size + sum(lengths) - even, "random", seed, PARAMETERS, 1)
    first, *others = torch.cat([normal, rest], 1).to(point).split([size, *lengths], 1)

    stages = list(zip(fit._table_errors, tables, others, strict=False))
    drawn = [error.draw(table, z.view(count, *table.shape)) for error, table, z in stages]
    links = [error.covariance_with_estimates(table).flatten(1) for error, table, _ in stages]
    shift, explained = torch.zeros_like(first), point.new_zeros(size, size)
    for (error, table, _), new, link in zip(stages, drawn, links, strict=True):
        shift += (new - table).flatten(1) @ error.slope.flatten(1).T
        explained += link @ error.slope.flatten(1).T
    total = fit.covariance.nan_to_num()  # a parameter at its bound stays there
    total = total if fit.covariance_kind in ROBUST else total + explained
    varies = total.diagonal() > 0
    theta = point + shift + first @ square_root(total - explained, unit_scale(total, varies)).T
    if own is not None:
        surprise = solve_positive(total, (own - theta).nan_to_num(), varies)[0]
        moved = [
            new + (surprise @ link).view_as(new) for new, link in zip(drawn, links, strict=True)
        ]
        drawn = [new.clamp(min=0) / new.clamp(min=0).sum(-1, keepdim=True) for new in moved]
    # Rows that are not probabilities belong to unavailable choices, and stay zero.
    stacked = [torch.cat([t[None], new.nan_to_num()]) for t, new in zip(tables, drawn, strict=True)]
    return (theta if own is None else own), stacked
