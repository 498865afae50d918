"""The likelihood that goes with each engine."""

from torchddc.estimation.likelihood.base import Likelihood
from torchddc.estimation.likelihood.closed_form.engine import ClosedFormLikelihood
from torchddc.estimation.likelihood.simulated.engine import SimulatedLikelihood
from torchddc.model.compiled.specification import Specification

ENGINES: dict[str, type[Likelihood]] = {
    "closed form": ClosedFormLikelihood,
    "simulated": SimulatedLikelihood,
}


def likelihood_of(spec: Specification) -> Likelihood:
    """The likelihood of a model."""
    return ENGINES[spec.shocks._engine](spec)
