"""The likelihood that goes with each engine."""

from torchddc.data.records import EncodedPanel
from torchddc.estimation.likelihood.base import Likelihood
from torchddc.estimation.likelihood.closed_form.engine import ClosedFormLikelihood
from torchddc.estimation.likelihood.covariates import CovariateLikelihood
from torchddc.estimation.likelihood.hidden import FilteredLikelihood
from torchddc.estimation.likelihood.simulated.engine import SimulatedLikelihood
from torchddc.model.compiled.specification import Specification

ENGINES: dict[str, type[Likelihood]] = {
    "closed form": ClosedFormLikelihood,
    "simulated": SimulatedLikelihood,
}


def likelihood_of(spec: Specification, records: EncodedPanel | None = None) -> Likelihood:
    """The likelihood of a model, for ``records`` that may hide some of the state."""
    kind = ENGINES[spec.shocks._engine]
    if records is not None and records.partial is not None:
        kind = FilteredLikelihood
    return kind(spec) if spec.covariates is None else CovariateLikelihood(spec, kind)
