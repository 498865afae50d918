"""Everything that one call of ``estimate`` was given, checked, so that it can be fitted again."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self, cast

from torch import Tensor

from torchddc.data.encoding import encode
from torchddc.data.panel import Panel
from torchddc.data.records import EncodedPanel
from torchddc.data.weights import FREQUENCY, SAMPLING
from torchddc.errors import OffGridWarning, OptionError, silenced, warn
from torchddc.estimation.base import Estimator
from torchddc.estimation.driver import fit_records
from torchddc.estimation.estimators.nfxp import NFXP
from torchddc.estimation.likelihood.moves import warn_of_forbidden_moves
from torchddc.estimation.options import Run, start_and_box
from torchddc.estimation.results.covariance import ROBUST
from torchddc.estimation.results.criteria import FULL_LIKELIHOOD
from torchddc.estimation.results.fit import Fit
from torchddc.model.compiled.specification import Specification
from torchddc.model.derived import before_first_stage
from torchddc.model.model import Model, spec_of
from torchddc.model.refinement import Rule, with_rule
from torchddc.numerics.entry import dispatching
from torchddc.numerics.tensors import Shape


@dataclass(frozen=True, eq=False)
class Job:
    """A model, its data and an estimator.

    Attributes:
        declared: The model as the user gave it.
        model: The model to fit: the declared one, on the ``rule``.
        panel: The data, or None for an estimator with targets of its own.
        records: The panel in the terms of ``model``.
        estimator: The estimator.
        run: The options.
        rule: The nodes, draws and grids that replace the declared model's default ones.
        is_judged: Whether to measure their error and refine them. A study does that once for all.
        off_grid: Warnings of records outside the grids of ``model``. They wait for the fit, since
            a default grid may yet be widened.
    """

    declared: Model
    model: Model
    panel: Panel | None
    records: EncodedPanel
    estimator: Estimator
    run: Run
    rule: Rule = dataclasses.field(default_factory=dict)
    is_judged: bool = True
    off_grid: Sequence[Warning] = ()

    @classmethod
    def of(cls, model: Model, panel: Panel | None, estimator: Estimator | None, run: Run) -> Self:
        """Check the arguments of ``estimate``."""
        has_targets = isinstance(estimator, Estimator) and estimator._aggregate
        if panel is None and has_targets and not run.bootstrapped:
            assert estimator is not None
            records = records_for(spec_of(model), None, estimator, None)
            return cls(model, model, None, records, estimator, run)
        covariance = "bootstrap" if run.bootstrapped else run.covariance
        with silenced(OffGridWarning) as off_grid:
            model, records, estimator = prepare(model, cast(Panel, panel), estimator, covariance)
        return cls(model, model, panel, records, estimator, run, off_grid=off_grid)

    @property
    def samples(self) -> Shape:
        """The batch axes of the data."""
        return () if self.panel is None else self.panel.batch_shape

    @property
    def start(self) -> Tensor:
        """Where the searches start [..., K], with the fixed values in it."""
        return start_and_box(spec_of(self.model), self.run.start, self.run.fixed)[0]

    def warn_of_grids(self) -> None:
        """Report the records that lie far outside the grids."""
        for warning in self.off_grid:
            warn(str(warning), OffGridWarning)

    def fit(self) -> Fit:
        """Search on ``model`` as it is."""
        self.warn_of_grids()
        fit = fit_records(self.model, self.records, self.samples, self.estimator, self.run)
        return fit._replace(model=self.declared, _rule=self.rule) if self.rule else fit

    def starting_at(self, start: Any) -> Self:
        """The same job from another start."""
        return dataclasses.replace(self, run=self.run._replace(start=start, checkpoint=None))

    def on_model(self, model: Model) -> Self:
        """The same job for a ``model`` that differs in its nodes, draws or grids."""
        if model.states is self.model.states:
            return dataclasses.replace(self, model=model)
        # The data have been reviewed, but for the new grids.
        with silenced(), silenced(OffGridWarning) as off_grid:
            records = records_for(
                spec_of(model), self.panel, self.estimator, self.records.weight_kind
            )
        return dataclasses.replace(self, model=model, records=records, off_grid=off_grid)

    def on_rule(self, rule: Rule) -> Self:
        """The same job with the declared model on another ``rule``."""
        if rule == self.rule:
            return self
        return dataclasses.replace(self.on_model(with_rule(self.declared, rule)), rule=rule)


def records_for(
    spec: Specification, panel: Panel | None, estimator: Estimator, presumed: str | None
) -> EncodedPanel:
    """The panel's records; for an estimator with targets of its own, one that is left out."""
    if not estimator._aggregate:
        return encode(spec, cast(Panel, panel), presumed)
    if panel is not None:
        raise OptionError("This estimator has targets in place of a panel. Pass None as the panel.")
    zero = spec.initial.new_zeros(1, 1)
    first = zero.long()
    return EncodedPanel(
        spec.space.cells,
        len(spec.choices),
        first[0],
        first[0],
        first,
        first,
        zero,
        zero > 0,
        {},
        lambda *_: "",
    )


@dispatching
def prepare(
    model: Model, panel: Panel, estimator: Estimator | None, covariance: str | None
) -> tuple[Model, EncodedPanel, Estimator]:
    """The model to fit, the panel's checked records, and the estimator.

    Weights of no stated kind are read as the kind for which ``covariance`` holds.
    """
    estimator = NFXP() if estimator is None else estimator
    if not isinstance(estimator, Estimator):
        raise OptionError(
            f"estimator must be an object such as NFXP(), CCP() or NPL(), not {estimator!r}."
        )
    staged = estimator.transitions is not None
    model = before_first_stage(model, staged)
    spec = spec_of(model)
    presumed = covariance and (SAMPLING if covariance in ROBUST else FREQUENCY)
    records = records_for(spec, panel, estimator, presumed)
    uses_moves = staged or estimator._criterion_for(spec) == FULL_LIKELIHOOD
    if panel is None:
        raise OptionError("This needs a panel, and targets have none.")
    if panel._observed and (spec.space.names or not uses_moves):
        warn_of_forbidden_moves(spec, records)
    return model, records, estimator
