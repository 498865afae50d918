"""``estimate``: check the arguments, search, and check the result."""

from typing import Any

from torchddc.data.panel import Panel
from torchddc.errors import check_count
from torchddc.estimation.accuracy import accurate_fit
from torchddc.estimation.base import Estimator
from torchddc.estimation.job import Job
from torchddc.estimation.options import Fixed, Run
from torchddc.estimation.results.fit import Fit
from torchddc.estimation.starts import fits_from_starts
from torchddc.model.model import Model
from torchddc.numerics.entry import public
from torchddc.numerics.progress import progress_hidden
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
    starts: int = 1,
) -> Fit:
    """Estimate the model's parameters, for every sample and start in a batch.

    Start with the default, ``NFXP``: it is maximum likelihood, and serves every ``Model``. ``CCP``,
    ``FiniteDependence`` and ``ForwardSimulation`` are two-step estimators that avoid solving the
    model. ``NPL`` and ``MPEC`` reach NFXP's estimate by other routes, as ``EM`` does for latent
    types. ``SimulatedMoments`` matches moments, and can do with aggregate data. For a ``Game``
    the default is ``EPL``, and ``CCP`` and ``NPL`` serve too.

    A search that fails raises no error. The fit prints FAILED with the cause and a remedy,
    ``fit.converged`` is False, and its ``params`` are NaN. ``Status`` lists the causes.

    The error of nodes, draws and grids is measured at the estimate. Default ones are refined until
    it is under 0.1 standard errors, and ``fit.model`` then has the finer ones. Those that you chose
    are kept. A larger error that is left gives a warning, and a line in ``fit.remarks``.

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
        starts: How many searches to make for each fit: one from ``start``, and the others from
            points drawn around its end. The highest maximum is the fit, and ``fit.maxima`` lists
            them all.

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
    check_count("starts", starts)
    job = Job.of(
        model, panel, estimator, Run(start, fixed, covariance, chunk_size, progress, checkpoint)
    )
    with progress_hidden(progress is False):
        if starts == 1:
            return accurate_fit(job)
        return fits_from_starts(job.model, job, starts).best()
