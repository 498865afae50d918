"""``estimate``: flatten the batch, run the estimator in chunks, judge and collect the results."""

import hashlib
import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchddc.data.encoding import encode
from torchddc.data.panel import Panel
from torchddc.data.records import EncodedPanel
from torchddc.data.weights import FREQUENCY, SAMPLING
from torchddc.errors import (
    ModelError,
    OptionError,
    SizeError,
    check_count,
    check_name,
)
from torchddc.estimation.estimators.nfxp import NFXP
from torchddc.estimation.first_stage.transition_checks import review_transitions
from torchddc.estimation.first_stage.transition_error import TableError, independent_moves, slopes
from torchddc.estimation.first_stage.transitions import estimate_transitions, kernel_of
from torchddc.estimation.likelihood.function import check_likelihood
from torchddc.estimation.likelihood.moves import warn_of_forbidden_moves
from torchddc.estimation.likelihood.simulated.objective import SimulatedLikelihood
from torchddc.estimation.monitor import Monitor
from torchddc.estimation.problem import Estimator, Problem
from torchddc.estimation.results.covariance import (
    KINDS,
    ROBUST,
    check_weights,
    covariances,
    default_kind,
)
from torchddc.estimation.results.criteria import FULL_LIKELIHOOD, LIKELIHOODS
from torchddc.estimation.results.diagnosis import diagnose, report_infinite_utility
from torchddc.estimation.results.diagnosis import remarks as remarks_on
from torchddc.estimation.results.fit import Fit
from torchddc.model.compiled.specification import Specification
from torchddc.model.derived import before_first_stage
from torchddc.model.model import Model, spec_of
from torchddc.model.shocks.normal import Logit
from torchddc.numerics.entry import public
from torchddc.numerics.memory import chunk_length, in_chunks, require
from torchddc.numerics.optimizer import Needed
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
from torchddc.solution.closed_form.analytic import Linearisation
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
) -> tuple[Model, EncodedPanel]:
    """The model to fit, and the panel's checked records.

    Weights of no stated kind are read as the kind for which ``covariance`` holds.
    """
    staged = getattr(estimator, "transitions", None)
    model = before_first_stage(model) if staged else model
    spec = spec_of(model)
    presumed = covariance and (SAMPLING if covariance in ROBUST else FREQUENCY)
    records = encode(spec, panel, presumed)
    uses_moves = staged or getattr(estimator, "likelihood", "") == "full"
    if "index" in panel._source and (spec.space.names or not uses_moves):
        warn_of_forbidden_moves(spec, records)
    return model, records


def start_and_box(spec: Specification, start: Any, fixed: Fixed) -> tuple[Tensor, Box]:
    """The checked starts [..., K], with the fixed values in them, and the bounds."""
    theta = (spec.defaults if start is None else spec.vector(start, "start")).detach()
    held = [fixed] if isinstance(fixed, str) else list(fixed or ())
    for name in held:
        check_name("parameter", name, spec.names)
    if isinstance(fixed, Mapping):
        columns = dict(zip(spec.names, theta.unbind(-1), strict=True))
        theta = spec.vector(
            columns | {n: as_tensor(v, "fixed").detach() for n, v in fixed.items()}, "fixed"
        )
    if len(set(held)) == len(spec.names):
        raise ModelError(
            "There is no free parameter to estimate. To evaluate the model, use log_likelihood."
        )
    free = torch.tensor([name not in held for name in spec.names]).to(spec.device)
    outside = (
        (((theta < spec.lower) | (theta > spec.upper)) & free).reshape(-1, len(spec.names)).any(0)
    )
    if bool(outside.any()):
        k = int(outside.nonzero()[0])
        raise OptionError(
            f"A start of {spec.names[k]!r} lies outside its bounds, {float(spec.lower[k]):.8g} to "
            f"{float(spec.upper[k]):.8g}. Start between them."
        )
    bounded = bool((free & (spec.lower.isfinite() | spec.upper.isfinite())).any())
    return theta, Box(spec.lower, spec.upper, free, bounded)


def member_bytes(
    spec: Specification, records: EncodedPanel, kernel: Kernel | None, robust: bool
) -> float:
    """Roughly the working memory of one fit."""
    size, types = len(spec.declared), 1 if spec.types is None else spec.types.count
    if not isinstance(spec.shocks, Logit):
        by_record = 4 * size + 6 * len(spec.choices) * (2 + len(spec.choices))
        return 8.0 * types * (3 * spec.space.cells + len(records.agent) * by_record)
    kernel = spec.dynamics.template if kernel is None else kernel
    own = kernel.member_bytes() + 8.0 * len(spec.choices) * spec.space.cells * (8 + 4 * size)
    if spec.dynamics.parametric:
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
    maximum = estimator._run(problem, start)
    search, transform = maximum.search, maximum.transform
    theta, box = search.theta, problem.box if transform is None else transform.box
    final = maximum.objective(theta, problem.everyone, Needed(True, True, True))
    if isinstance(maximum.objective, SimulatedLikelihood) and not kind.startswith("bhhh"):
        assert final.outer is not None
        final.hessian = maximum.objective.hessian(
            theta, final.outer, box, box.free & ~box.blocks(theta, final.gradient)
        )
    diagnosis = diagnose(search, final, box, maximum.tolerance)
    matrices = covariances(problem, maximum, final, diagnosis, estimator.transitions, kind)
    if maximum.noise is not None:
        extra = matrices["hessian"] @ maximum.noise @ matrices["hessian"]
        matrices = {name: matrix + extra for name, matrix in matrices.items()}
        matrices["_simulation"] = extra
    if transform is not None:
        theta, slope = transform.parameters(theta), transform.slope(theta)
        matrices = {name: slope @ matrix @ slope.mT for name, matrix in matrices.items()}
    if transitions:
        local = Linearisation(problem.spec, problem.spec.own(theta), problem.kernel_by_type)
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
    model: Model, records: EncodedPanel, samples: Shape, estimator: Estimator | None, run: Run
) -> Fit:
    """``estimate``, for records whose batch has the shape ``samples``."""
    start, fixed, covariance, chunk_size, progress, checkpoint, bootstrapped, resampled = run
    began, spec = time.perf_counter(), spec_of(model)
    estimator = NFXP() if estimator is None else estimator
    if not isinstance(estimator, Estimator):
        raise OptionError(
            f"estimator must be an object such as NFXP(), CCP() or NPL(), not {estimator!r}."
        )
    kind = covariance or default_kind(spec, estimator, records.weight_kind)
    check_name("covariance", kind, [name for name in KINDS if name != "bootstrap"])
    if kind == "bhhh_agent" and estimator._describe()[1] not in LIKELIHOODS:
        raise OptionError(
            "covariance='bhhh_agent' needs the likelihood, not a pseudo-likelihood. Use 'cluster'."
        )
    if chunk_size is not None:
        check_count("chunk_size", chunk_size)
    theta, box = start_and_box(spec, start, fixed)
    batch = broadcast_batches(
        start=theta.shape[:-1], panel=samples, transitions=spec.dynamics.batch
    )
    if not resampled:
        check_weights(kind, records.weight_kind)
        check_likelihood(
            spec, records, estimator._describe()[1] == FULL_LIKELIHOOD and spec.types is None
        )
        estimator._check(spec, records)

    sample, kernel = member_index(samples, batch, spec.device), spec.dynamics.kernel()
    source, stage, remarks = member_index(spec.dynamics.batch, batch, spec.device), None, []
    declared = source.view(batch) if spec.dynamics.batch else None
    if estimator.transitions is not None:
        stage = estimate_transitions(spec, records, estimator.transitions)
        kernel, source = kernel_of(spec, stage.transitions), sample
        remarks += [] if resampled else review_transitions(spec, records, stage)

    def by_member(table: Tensor) -> Tensor:
        return table.reshape((*samples, *table.shape[1:])).expand((*batch, *table.shape[1:]))

    theta = flatten_batch(theta, 1, batch)
    size = member_bytes(spec, records, kernel, kind in (*ROBUST, "bhhh_agent"))
    size += estimator._member_bytes(spec, records)
    require(
        size / 2,
        spec.device,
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
            name for name, free in zip(spec.names, box.free.tolist(), strict=True) if free
        ],
        "starts": None
        if checkpoint is None
        else hashlib.sha256(theta.cpu().numpy().tobytes()).hexdigest(),
        "optimizer": [options.method, options.memory],
    }
    monitor = Monitor(progress, checkpoint, identity)
    resume = monitor.resume(spec.device)
    length = len(theta) if checkpoint is not None else chunk_size or chunk_length(size, spec.device)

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
            spec, records, chosen, own, box, theta[begin:end], monitor, resume, remarks
        )
        return _fit_chunk(problem, estimator, kind, transitions)

    chunks = list(in_chunks(work, len(theta), length))
    found: dict[str, Any] = {
        name: torch.cat([chunk[name] for chunk in chunks]).reshape((*batch, *first.shape[1:]))
        for name, first in chunks[0].items()
    }
    matrices = {name: found.pop(name) for name in KINDS if name in found}
    if bool((found["status"] == Status.NOT_FINITE).all()):
        report_infinite_utility(spec, theta[:1])
    converged = (found["status"] == Status.CONVERGED).unsqueeze(-1)
    remarks += remarks_on(spec, torch.where(converged & box.free, found["last_params"], torch.nan))
    errors = [
        TableError(
            by_member(independent_moves(records, tally, bootstrapped or kind == "cluster")),
            found.pop(f"slope {i}"),
        )
        for i, tally in enumerate([] if stage is None or resampled else stage.tallies)
    ]
    name, criterion = estimator._describe()
    return Fit(
        names=spec.names,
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
