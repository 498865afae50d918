"""``estimate``: flatten the batch, run the estimator in chunks, judge and collect the results."""

import hashlib
import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchddc.data.encoding import encode
from torchddc.data.panel import Panel
from torchddc.data.records import Records
from torchddc.data.weights import FREQUENCY, SAMPLING
from torchddc.errors import (
    ModelError,
    OptionError,
    SizeError,
    check_count,
    check_name,
)
from torchddc.estimation.covariance import KINDS, ROBUST, check_weights, covariances, default_kind
from torchddc.estimation.criteria import FULL_LIKELIHOOD, LIKELIHOODS
from torchddc.estimation.diagnosis import diagnose, report_infinite_utility
from torchddc.estimation.diagnosis import remarks as remarks_on
from torchddc.estimation.fit import Fit
from torchddc.estimation.likelihood import check_likelihood
from torchddc.estimation.monitor import Monitor
from torchddc.estimation.moves import warn_of_forbidden_moves
from torchddc.estimation.nfxp import NFXP
from torchddc.estimation.problem import Estimator, Problem
from torchddc.estimation.simulated_objective import SimulatedLikelihood
from torchddc.estimation.transition_checks import review_transitions
from torchddc.estimation.transition_error import TableError, independent_moves, slopes
from torchddc.estimation.transition_stage import estimate_transitions, kernel_of
from torchddc.model.derived import before_first_stage
from torchddc.model.form import Form
from torchddc.model.model import Model, form_of
from torchddc.model.shocks import Logit
from torchddc.numerics.entry import public
from torchddc.numerics.memory import chunk_length, in_chunks, require
from torchddc.numerics.optimizer import Want
from torchddc.numerics.status import Status
from torchddc.numerics.steps import Box
from torchddc.numerics.storage import PathLike
from torchddc.numerics.tensors import (
    Shape,
    as_tensor,
    broadcast_batches,
    flatten_batch,
    member_index,
)
from torchddc.solution.sensitivity import Expansion
from torchddc.transitions.kernel import Kernel
from torchddc.transitions.operators import map_batch

Fixed = Sequence[str] | Mapping[str, Any] | None


class Run(NamedTuple):
    """The options of ``estimate``, and the two parts of a bootstrap.

    The first stage of a ``bootstrapped`` fit gets clustered errors. ``resampled`` records need no
    checks, and their first stages no errors.
    """

    start: Any = None
    fixed: Fixed = None
    covariance: str | None = None
    chunk_size: int | None = None
    progress: bool | None = None
    checkpoint: PathLike | None = None
    bootstrapped: bool = False
    resampled: bool = False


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
        estimator: By default ``NFXP()``.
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
    model, records = prepare(model, panel, estimator, covariance)
    return fit_records(model, records, panel.batch_shape, estimator, run)


def prepare(
    model: Model, panel: Panel, estimator: Estimator | None, covariance: str | None
) -> tuple[Model, Records]:
    """The model to fit, and the panel's checked records.

    Weights of no stated kind are read as the kind for which ``covariance`` holds.
    """
    staged = getattr(estimator, "transitions", None)
    model = before_first_stage(model) if staged else model
    form = form_of(model)
    presumed = covariance and (SAMPLING if covariance in ROBUST else FREQUENCY)
    records = encode(form, panel, presumed)
    uses_moves = staged or getattr(estimator, "likelihood", "") == "full"
    if "index" in panel._source and (form.grid.names or not uses_moves):
        warn_of_forbidden_moves(form, records)
    return model, records


def start_and_box(form: Form, start: Any, fixed: Fixed) -> tuple[Tensor, Box]:
    """The checked starts [..., K], with the fixed values in them, and the bounds."""
    theta = (form.defaults if start is None else form.vector(start, "start")).detach()
    held = [fixed] if isinstance(fixed, str) else list(fixed or ())
    for name in held:
        check_name("parameter", name, form.names)
    if isinstance(fixed, Mapping):
        columns = dict(zip(form.names, theta.unbind(-1), strict=True))
        theta = form.vector(
            columns | {n: as_tensor(v, "fixed").detach() for n, v in fixed.items()}, "fixed"
        )
    if len(set(held)) == len(form.names):
        raise ModelError(
            "There is no free parameter to estimate. To evaluate the model, use log_likelihood."
        )
    free = torch.tensor([name not in held for name in form.names]).to(form.device)
    outside = (
        (((theta < form.lower) | (theta > form.upper)) & free).reshape(-1, len(form.names)).any(0)
    )
    if bool(outside.any()):
        k = int(outside.nonzero()[0])
        raise OptionError(
            f"A start of {form.names[k]!r} lies outside its bounds, {float(form.lower[k]):.8g} to "
            f"{float(form.upper[k]):.8g}. Start between them."
        )
    bounded = bool((free & (form.lower.isfinite() | form.upper.isfinite())).any())
    return theta, Box(form.lower, form.upper, free, bounded)


def member_bytes(form: Form, records: Records, kernel: Kernel | None, robust: bool) -> float:
    """Roughly the working memory of one fit."""
    size, types = len(form.declared), 1 if form.types is None else form.types.count
    if not isinstance(form.shocks, Logit):
        by_record = 4 * size + 6 * len(form.choices) * (2 + len(form.choices))
        return 8.0 * types * (3 * form.grid.cells + len(records.agent) * by_record)
    kernel = form.dynamics.template if kernel is None else kernel
    own = kernel.member_bytes() + 8.0 * len(form.choices) * form.grid.cells * (8 + 4 * size)
    if form.dynamics.parametric:
        own += 8.0 * (4 + size) * sum(tensor.numel() for tensor in kernel.tensors)
    if types > 1:
        own = types * (own + 32.0 * len(records.agent) * (1 + size))
    if robust:
        own = 4 * own + 8.0 * len(records.agent) * (8 + 2 * size)
    return own


def _fit_chunk(
    problem: Problem, estimator: Estimator, kind: str, transitions: Any
) -> dict[str, Tensor]:
    """Fit some members. With estimated ``transitions``, the slopes in their tables are found."""
    start = problem.start
    outcome = estimator._run(problem, start)
    search, chart = outcome.search, outcome.chart
    theta, box = search.theta, problem.box if chart is None else chart.box
    final = outcome.objective(theta, problem.everyone, Want(True, True, True))
    if isinstance(outcome.objective, SimulatedLikelihood) and not kind.startswith("bhhh"):
        assert final.outer is not None
        final.hessian = outcome.objective.hessian(
            theta, final.outer, box, box.free & ~box.blocks(theta, final.gradient)
        )
    diagnosis = diagnose(search, final, box, outcome.tolerance)
    matrices = covariances(problem, outcome, final, diagnosis, estimator.transitions, kind)
    if outcome.noise is not None:
        extra = matrices["hessian"] @ outcome.noise @ matrices["hessian"]
        matrices = {name: matrix + extra for name, matrix in matrices.items()}
        matrices["_simulation"] = extra
    if chart is not None:
        theta, slope = chart.parameters(theta), chart.slope(theta)
        matrices = {name: slope @ matrix @ slope.mT for name, matrix in matrices.items()}
    if transitions:
        local = Expansion(problem.form, problem.form.own(theta), problem.kernel_by_type)
        found = slopes(problem, theta, local, transitions, diagnosis.invert)
        matrices |= {f"slope {i}": slope for i, slope in enumerate(found)}
    return matrices | {
        "last_params": theta,
        "last_log_likelihood": final.value,
        "status": diagnosis.status,
        "iterations": search.iterations,
        "identified": diagnosis.identified,
        "at_bound": diagnosis.at_bound,
    }


@torch.no_grad()
def fit_records(
    model: Model, records: Records, samples: Shape, estimator: Estimator | None, run: Run
) -> Fit:
    """``estimate``, for records whose batch has the shape ``samples``."""
    start, fixed, covariance, chunk_size, progress, checkpoint, bootstrapped, resampled = run
    began, form = time.perf_counter(), form_of(model)
    estimator = NFXP() if estimator is None else estimator
    if not isinstance(estimator, Estimator):
        raise OptionError(
            f"estimator must be an object such as NFXP(), CCP() or NPL(), not {estimator!r}."
        )
    kind = covariance or default_kind(form, estimator, records.weight_kind)
    check_name("covariance", kind, [name for name in KINDS if name != "bootstrap"])
    if kind == "bhhh_agent" and estimator._describe()[1] not in LIKELIHOODS:
        raise OptionError(
            "covariance='bhhh_agent' needs the likelihood, not a pseudo-likelihood. Use 'cluster'."
        )
    if chunk_size is not None:
        check_count("chunk_size", chunk_size)
    theta, box = start_and_box(form, start, fixed)
    batch = broadcast_batches(
        start=theta.shape[:-1], panel=samples, transitions=form.dynamics.batch
    )
    if not resampled:
        check_weights(kind, records.weight_kind)
        check_likelihood(
            form, records, estimator._describe()[1] == FULL_LIKELIHOOD and form.types is None
        )
        estimator._check(form, records)

    sample, kernel = member_index(samples, batch, form.device), form.dynamics.kernel()
    source, stage, remarks = member_index(form.dynamics.batch, batch, form.device), None, []
    declared = source.view(batch) if form.dynamics.batch else None
    if estimator.transitions is not None:
        stage = estimate_transitions(form, records, estimator.transitions)
        kernel, source = kernel_of(form, stage.transitions), sample
        remarks += [] if resampled else review_transitions(form, records, stage)

    def by_member(table: Tensor) -> Tensor:
        return table.reshape((*samples, *table.shape[1:])).expand((*batch, *table.shape[1:]))

    theta = flatten_batch(theta, 1, batch)
    size = member_bytes(form, records, kernel, kind in (*ROBUST, "bhhh_agent"))
    size += estimator._member_bytes(form, records)
    require(
        size / 2,
        form.device,
        "One fit of this model",
        "Use fewer states, or Sparse or Kronecker transitions.",
    )

    if checkpoint is not None and (type(estimator) is not NFXP or chunk_size is not None):
        raise OptionError(
            "A checkpoint holds one search by NFXP, in one chunk. Drop checkpoint or chunk_size."
        )
    options = estimator._options
    identity: dict[str, object] = {
        "parameters": [
            name for name, free in zip(form.names, box.free.tolist(), strict=True) if free
        ],
        "starts": None
        if checkpoint is None
        else hashlib.sha256(theta.cpu().numpy().tobytes()).hexdigest(),
        "optimizer": [options.method, options.memory],
    }
    monitor = Monitor(progress, checkpoint, identity)
    resume = monitor.resume(form.device)
    length = len(theta) if checkpoint is not None else chunk_size or chunk_length(size, form.device)

    def work(begin: int, end: int) -> dict[str, Tensor]:
        if checkpoint is not None and end - begin < len(theta):
            raise SizeError(
                "This batch does not fit in memory at once, which a checkpoint needs. Split it."
            )
        own = None if kernel is None else kernel.select(source[begin:end])
        chosen, transitions = sample[begin:end], None
        if stage is not None and not resampled:
            transitions = map_batch(stage.transitions, lambda table: table[chosen])
        problem = Problem(
            form, records, chosen, own, box, theta[begin:end], monitor, resume, remarks
        )
        return _fit_chunk(problem, estimator, kind, transitions)

    chunks = list(in_chunks(work, len(theta), length))
    found: dict[str, Any] = {
        name: torch.cat([chunk[name] for chunk in chunks]).reshape((*batch, *first.shape[1:]))
        for name, first in chunks[0].items()
    }
    matrices = {name: found.pop(name) for name in KINDS if name in found}
    if bool((found["status"] == Status.NOT_FINITE).all()):
        report_infinite_utility(form, theta[:1])
    converged = (found["status"] == Status.CONVERGED).unsqueeze(-1)
    remarks += remarks_on(form, torch.where(converged & box.free, found["last_params"], torch.nan))
    errors = [
        TableError(
            by_member(independent_moves(records, tally, bootstrapped or kind == "cluster")),
            found.pop(f"slope {i}"),
        )
        for i, tally in enumerate([] if stage is None or resampled else stage.tallies)
    ]
    name, criterion = estimator._describe()
    return Fit(
        names=form.names,
        estimator=name,
        criterion=criterion,
        fixed=~box.free,
        observations=records.observations[sample].reshape(batch),
        covariances=matrices,
        covariance_kind=kind,
        transitions=None if stage is None else map_batch(stage.transitions, by_member),
        weight_kind=records.weight_kind,
        remarks=tuple(dict.fromkeys(remarks)),
        _sample=sample.view(batch),
        _declared_member=declared,
        _table_errors=tuple(errors),
        seconds=time.perf_counter() - began,
        model=model,
        **found,
    )
