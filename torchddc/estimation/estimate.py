"""``estimate``: check the arguments, and hand the records to the driver."""

from typing import Any

from torchddc.data.encoding import encode
from torchddc.data.panel import Panel
from torchddc.data.records import EncodedPanel
from torchddc.data.weights import FREQUENCY, SAMPLING
from torchddc.errors import (
    OptionError,
)
from torchddc.estimation.base import Estimator
from torchddc.estimation.driver import fit_records
from torchddc.estimation.estimators.nfxp import NFXP
from torchddc.estimation.likelihood.moves import warn_of_forbidden_moves
from torchddc.estimation.options import Fixed, Run
from torchddc.estimation.results.covariance import ROBUST
from torchddc.estimation.results.criteria import FULL_LIKELIHOOD
from torchddc.estimation.results.fit import Fit
from torchddc.model.derived import before_first_stage
from torchddc.model.model import Model, spec_of
from torchddc.numerics.entry import public
from torchddc.numerics.storage import PathLike


@public
def estimate(
    model: Model,
    panel: Panel,
    estimator: Estimator | None = None,
    *,
    start: Any = None,
    fixed: Fixed = None,
    covariance: str | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
) -> Fit:
    """Estimate the model's parameters, for every sample and start in a batch.

    Args:
        model: The model.
        panel: The data.
        estimator: ``NFXP()``, the default; ``CCP``, ``NPL``, ``MPEC``, ``EM``,
            ``ForwardSimulation``, ``FiniteDependence``; or your own ``Estimator``.
        start: Parameters [..., K], or a dictionary by name. By default ``model.defaults``.
        fixed: Parameters that are not estimated: names, which stay at their start, or a dictionary
            of values, which may be batches.
        covariance: ``"hessian"``, ``"bhhh"``, ``"bhhh_agent"``, ``"sandwich"`` or ``"cluster"``.
            Only the last two account for first stages. The default is the sandwich for a two-step
            estimator or sampling weights, BHHH for a simulated likelihood, and else the Hessian.
        chunk_size: The most members to fit at once. By default, what a memory budget allows.
        progress: Whether to print the search's progress. By default, for a long fit on a terminal.
        checkpoint: A file in which NFXP keeps its search. The same call resumes from it.
    """
    run = Run(start, fixed, covariance, chunk_size, progress, checkpoint)
    model, records, estimator = prepare(model, panel, estimator, covariance)
    return fit_records(model, records, panel.batch_shape, estimator, run)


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
    records = encode(spec, panel, presumed)
    uses_moves = staged or estimator._describe()[1] == FULL_LIKELIHOOD
    if panel._observed and (spec.space.names or not uses_moves):
        warn_of_forbidden_moves(spec, records)
    return model, records, estimator
