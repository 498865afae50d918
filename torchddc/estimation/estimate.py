"""``estimate``: check the arguments, and hand the records to the driver."""

from typing import Any, cast

from torchddc.data.encoding import encode
from torchddc.data.panel import Panel
from torchddc.data.records import EncodedPanel
from torchddc.data.weights import FREQUENCY, SAMPLING
from torchddc.errors import OptionError
from torchddc.estimation.base import Estimator
from torchddc.estimation.driver import fit_records
from torchddc.estimation.estimators.nfxp import NFXP
from torchddc.estimation.likelihood.moves import warn_of_forbidden_moves
from torchddc.estimation.options import Fixed, Run
from torchddc.estimation.results.covariance import ROBUST
from torchddc.estimation.results.criteria import FULL_LIKELIHOOD
from torchddc.estimation.results.fit import Fit
from torchddc.model.compiled.specification import Specification
from torchddc.model.derived import before_first_stage
from torchddc.model.model import Model, spec_of
from torchddc.numerics.entry import dispatching, public
from torchddc.numerics.storage import PathLike


@public
def estimate(
    model: Model,
    panel: Panel | None,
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

    Start with the default, ``NFXP``: it is maximum likelihood, and serves every ``Model``. ``CCP``,
    ``FiniteDependence`` and ``ForwardSimulation`` are two-step estimators that avoid solving the
    model. ``NPL`` and ``MPEC`` reach NFXP's estimate by other routes, as ``EM`` does for latent
    types. ``SimulatedMoments`` matches moments, and can do with aggregate data. For a ``Game``
    the default is ``EPL``, and ``CCP`` and ``NPL`` serve too.

    A search that fails raises no error. The fit prints FAILED with the cause and a remedy,
    ``fit.converged`` is False, and its ``params`` are NaN. ``Status`` lists the causes.

    Args:
        model: The model.
        panel: The data; or None, for ``SimulatedMoments`` with targets.
        estimator: ``NFXP()``, the default; ``CCP``, ``NPL``, ``MPEC``, ``EM``,
            ``ForwardSimulation``, ``FiniteDependence``, ``SimulatedMoments``; or your own
            ``Estimator``.
        start: Parameters [..., K], or a dictionary by name. By default ``model.defaults``.
        fixed: Parameters that are not estimated: names, which stay at their start, or a dictionary
            of values, which may be batches.
        covariance: ``"hessian"``, ``"bhhh"``, ``"bhhh_agent"``, ``"sandwich"`` or ``"cluster"``.
            Only the last two are corrected for every first stage; the printout says which count.
            The default is the sandwich for a two-step estimator or sampling weights, BHHH for a
            simulated likelihood, clustering for moments, and else the Hessian.
            In a game it is ``"information"`` for EPL and for NPL at convergence.
        chunk_size: The most members to fit at once. By default, what a memory budget allows.
        progress: Whether to print the search's progress. By default, for a long fit on a terminal.
        checkpoint: A file in which NFXP keeps its search. The same call resumes from it.

    Returns:
        A ``Fit``, with ``params`` and ``std_errors`` [..., K]. Its batch axes are those of the
        starts and the samples, broadcast together. Print it for a table of the estimates.

    Raises:
        DataError: If the panel does not fit the model. The message names the row and the column.
        ModelError: If the estimator does not serve this kind of model. The message says why.

    Examples:
        >>> model = ddc.models.bus_engine(states=20, replacement_cost=4, maintenance_cost=200)
        >>> panel = ddc.simulate(model, model.defaults, agents=100, periods=20)
        >>> fit = ddc.estimate(model, panel, start={"RC": 2.0, "theta11": 50.0})
        >>> fit
        NFXP: converged after 5 iterations
        Log-likelihood: -824.3218, from 2,000 records
        Standard errors: Hessian
        <BLANKLINE>
        parameter  estimate  std. error      z  95% from     to
        RC           3.9549      0.2139  18.49     3.536  4.374
        theta11      183.73       15.27  12.03     153.8  213.7
        >>> never_replaced = ddc.Panel.from_tensors([[0, 1, 2]], [[0, 0, 0]])
        >>> ddc.Status(int(ddc.estimate(model, never_replaced).status)).label
        'no finite maximum'
    """
    run = Run(start, fixed, covariance, chunk_size, progress, checkpoint)
    if panel is None and isinstance(estimator, Estimator) and estimator._aggregate:
        return fit_records(
            model, records_for(spec_of(model), None, estimator, None), (), estimator, run
        )
    model, records, estimator = prepare(model, cast(Panel, panel), estimator, covariance)
    return fit_records(model, records, cast(Panel, panel).batch_shape, estimator, run)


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
    uses_moves = staged or estimator._describe()[1] == FULL_LIKELIHOOD
    if panel is None:
        raise OptionError("This needs a panel, and targets have none.")
    if panel._observed and (spec.space.names or not uses_moves):
        warn_of_forbidden_moves(spec, records)
    return model, records, estimator
