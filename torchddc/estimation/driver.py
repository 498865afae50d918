"""Flatten a batch of fits, run any estimator on it in chunks, and collect the results."""

import dataclasses
import hashlib
from typing import Any

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.data.weights import SAMPLING
from torchddc.errors import ModelError, OptionError, SizeError, check_count, check_name
from torchddc.estimation.base import Estimator
from torchddc.estimation.confirmation import FITTED_PLAINLY, by_a_confirmed_route, confirm
from torchddc.estimation.first_stage.common_paths import review_common_paths
from torchddc.estimation.first_stage.first_step import FirstStep, check_first_step
from torchddc.estimation.first_stage.transition_checks import review_transitions
from torchddc.estimation.first_stage.transition_error import TableError, independent_moves
from torchddc.estimation.first_stage.transitions import (
    TABLE_STAGES,
    Tally,
    estimate_transitions,
    mover_of,
)
from torchddc.estimation.likelihood.chance_sums import check_chance_sums
from torchddc.estimation.likelihood.engines import likelihood_of
from torchddc.estimation.likelihood.function import check_likelihood
from torchddc.estimation.likelihood.repeated_moves import review_moves
from torchddc.estimation.monitor import Monitor
from torchddc.estimation.options import KEEPS_TABLE_ERRORS, Run, start_and_box
from torchddc.estimation.problem import Problem
from torchddc.estimation.restarts import End, Results, highest_end
from torchddc.estimation.results.covariance import (
    KINDS,
    ROBUST,
    TRANSITIONS,
    check_weights,
    covariances,
)
from torchddc.estimation.results.criteria import (
    FULL_LIKELIHOOD,
    LIKELIHOOD,
    MOMENT_CRITERION,
    OWN_CRITERION,
    PSEUDO_LIKELIHOOD,
)
from torchddc.estimation.results.diagnosis import diagnose, remarks, report_infinite_utility
from torchddc.estimation.results.fit import Fit
from torchddc.estimation.sampling import review_sampling
from torchddc.estimation.several_maxima import cause_of_several_maxima
from torchddc.kernels.waiting import work_clock
from torchddc.model.compiled.specification import Specification
from torchddc.model.compiled.tracing import is_plain
from torchddc.model.fingerprint import INCIDENTAL, fingerprint
from torchddc.model.model import Model, spec_of
from torchddc.numerics.entry import dispatching
from torchddc.numerics.memory import chunk_length, in_chunks, require
from torchddc.numerics.status import Status
from torchddc.numerics.steps import Box
from torchddc.numerics.tensors import Shape, broadcast_batches, flatten_batch, member_index
from torchddc.transitions.operators import map_batch


@dispatching
@torch.no_grad()
def fit_records(
    model: Model, records: EncodedPanel, samples: Shape, estimator: Estimator, run: Run
) -> Fit:
    """``estimate``, for records whose batch has the shape ``samples``."""
    began = work_clock()
    batch = Batch(model, records, samples, estimator, run)
    return by_a_confirmed_route(lambda: batch.fit(began), estimator)


def _covariance_kind(
    spec: Specification, records: EncodedPanel, estimator: Estimator, asked: str | None
) -> str:
    default = "sandwich" if records.weight_kind == SAMPLING else estimator._default_covariance(spec)
    check_name("covariance", asked or default, [name for name in KINDS if name != "bootstrap"])
    if asked == "information":
        raise OptionError("covariance='information' is for games. Use 'hessian'.")
    if asked == "bhhh_agent" and estimator._describe()[1] == PSEUDO_LIKELIHOOD:
        raise OptionError(
            "covariance='bhhh_agent' needs the likelihood, not a pseudo-likelihood. Use 'cluster'."
        )
    return asked or default


def _criterion(estimator: Estimator, spec: Specification, records: EncodedPanel) -> str:
    """The name of what is maximised."""
    criterion = estimator._criterion_for(spec)
    if criterion == LIKELIHOOD and estimator.transitions == "parameters":
        return PSEUDO_LIKELIHOOD  # it is not maximised in all of the parameters
    return FULL_LIKELIHOOD if criterion == LIKELIHOOD and records.partial is not None else criterion


def _joined(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)


class Batch:
    """Every fit of one call, checked, flattened and with the transitions' first stage done."""

    def __init__(
        self, model: Model, records: EncodedPanel, samples: Shape, estimator: Estimator, run: Run
    ) -> None:
        self.estimator, self.run, self.samples, spec = estimator, run, samples, spec_of(model)
        self.kind = _covariance_kind(spec, records, estimator, run.covariance)
        start, box = start_and_box(spec, run.start, run.fixed)
        self.shape = shape = broadcast_batches(
            start=start.shape[:-1], panel=samples, transitions=spec.dynamics.batch
        )
        remarks = [] if run.resampled else self._check(spec, records, box)

        sample, self.mover = member_index(samples, shape, spec.device), spec.dynamics.mover()
        # Each member's place among the members of ``mover``.
        self.source = member_index(spec.dynamics.batch, shape, spec.device)
        declared, self.stage = self.source if spec.dynamics.batch else None, None
        method = estimator.transitions if estimator.transitions in TABLE_STAGES else None
        if method is not None:
            self.stage = estimate_transitions(spec, records, method)
            self.mover, self.source = mover_of(spec, self.stage.transitions), sample
            remarks += [] if run.resampled else review_transitions(spec, records, self.stage)

        first_stages = estimator._first_stages()
        if self.stage is not None and not self.stage.tallies:  # it has estimated nothing
            del first_stages[TRANSITIONS]

        start = flatten_batch(start, 1, shape)
        cells = spec.population.count * spec.space.cells
        monitor = Monitor(run.progress, run.checkpoint, self._identity(model, start, box), cells)
        self.problem = Problem(
            model,
            records,
            sample,
            None,
            box,
            start,
            stage=method,
            estimated=self.stage and self.stage.transitions,
            declared_member=declared,
            watch=monitor if monitor.active else None,
            saved=run.checkpoint is not None,
            resume=monitor.resume(spec.device),
            remarks=remarks,
            first_stages=first_stages,
        )

    def _check(self, spec: Specification, records: EncodedPanel, box: Box) -> list[str]:
        """Refuse what cannot be fitted. Returns any remarks on the covariance."""
        run, criterion = self.run, _criterion(self.estimator, spec, records)
        if run.chunk_size is not None:
            check_count("chunk_size", run.chunk_size)
        if run.checkpoint is not None and (not self.estimator._checkpoints or run.chunk_size):
            raise OptionError(
                "A checkpoint holds one search by NFXP, in one chunk. Drop checkpoint or "
                "chunk_size."
            )
        check_weights(self.kind, records.weight_kind)
        if criterion == MOMENT_CRITERION and self.kind not in ROBUST:
            raise OptionError(f"The {self.kind} covariance needs a likelihood. Use 'cluster'.")
        likelihood = criterion not in (OWN_CRITERION, MOMENT_CRITERION)
        if likelihood:
            check_likelihood(spec, records, criterion == FULL_LIKELIHOOD)
        self.estimator._check(spec, records)
        if records.partial is not None and self.estimator.transitions is not None:
            raise ModelError(
                "A first stage needs the moves between states, and some are unobserved. Use "
                "transitions=None: the filter estimates any parameters of the transitions too."
            )
        if self.estimator.transitions == "parameters":
            check_first_step(spec, records, box)
        doubtful = criterion == OWN_CRITERION and self.kind not in ROBUST
        said = [f"The {self.kind} covariance holds only for a log-likelihood."] * doubtful
        free = {
            name for name, own in zip(spec.parameters.names, box.free.tolist(), strict=True) if own
        }
        check_chance_sums(spec, free)
        stage = self.estimator.transitions
        if criterion == FULL_LIKELIHOOD or stage in ("parameters", "frequencies"):
            said += review_common_paths(spec, records, free, stage == "frequencies")
        if likelihood and (own := sorted(free & spec.dynamics.reads)):
            said += review_moves(spec, records, own, criterion == FULL_LIKELIHOOD or bool(stage))
        said += review_sampling(spec, records, criterion == FULL_LIKELIHOOD or bool(stage))
        return said + self.estimator._review_records(spec, records)

    def _identity(self, model: Model, start: Tensor, box: Box) -> dict[str, object]:
        """What a checkpoint must share with this call to be resumed."""
        if self.run.checkpoint is None:
            return {}
        names = model.names
        options = self.estimator._options
        return {
            "parameters": [n for n, free in zip(names, box.free.tolist(), strict=True) if free],
            "starts": hashlib.sha256(start.cpu().numpy().tobytes()).hexdigest(),
            "optimizer": [options.method, options.memory],
            "model": fingerprint(model, start[0]).digest(without=INCIDENTAL),
        }

    def fit(self, began: float) -> Fit:
        """The fit of the whole batch, whose work ``began`` at this time."""
        if is_plain():
            self._forget_shortcuts()
        chunks = in_chunks(self.fit_chunk, len(self.problem.sample), self.chunk_length())
        return self.collect(list(chunks), began)

    def _forget_shortcuts(self) -> None:
        """Prepare to start again. A checkpoint holds the shortcut's search, and is ignored."""
        self.problem = dataclasses.replace(self.problem, watch=None, saved=False, resume=None)
        self.problem.remarks.append(FITTED_PLAINLY)
        self.run = self.run._replace(checkpoint=None)

    def chunk_length(self) -> int:
        """The most members to fit at once."""
        spec, records = self.problem.spec, self.problem.data
        robust = self.kind in (*ROBUST, "bhhh_agent")
        likelihood = likelihood_of(spec, records)
        plain = self.estimator._only_maximises and self.stage is None
        size = (likelihood.search_bytes if plain else likelihood.member_bytes)(
            records, self.mover, robust
        )
        size += self.estimator._member_bytes(spec, records)
        remedy = "Use fewer states, or Sparse or Kronecker transitions."
        if (nodes := spec.population.latent.count) > 1 and spec.population.continuous:
            remedy = (
                f"Its random coefficients have {nodes:,} nodes, and each is a model to solve. Use "
                "fewer, as with method='sobol', or fewer states."
            )
        require(size / 2, spec.device, "One fit of this model", remedy)
        if self.run.checkpoint is not None:
            return len(self.source)
        return self.run.chunk_size or chunk_length(size, spec.device)

    def chunk(self, begin: int, end: int) -> Problem:
        """The problem of these members."""
        whole = self.problem
        if self.run.checkpoint is not None and end - begin < len(self.source):
            raise SizeError(
                "This batch does not fit in memory at once, which a checkpoint needs. Split it."
            )
        return dataclasses.replace(
            whole if end - begin == len(self.source) else whole.select(whole.everyone[begin:end]),
            mover=self.mover and self.mover.select(self.source[begin:end]),
            start=whole.start[begin:end].clone(),
            resume=whole.resume,
        )

    def selected(self, members: Tensor) -> Problem:
        """The problem of any ``members`` of the flattened batch."""
        mover = self.mover and self.mover.select(self.source[members])
        return dataclasses.replace(self.problem.select(members), mover=mover)

    def fit_chunk(self, begin: int, end: int) -> dict[str, Tensor]:
        """Search, judge and give errors to these members. Every result has the batch first."""
        return highest_end(self._fit_once, self.chunk(begin, end))

    def _fit_once(self, problem: Problem) -> tuple[Results, End]:
        """The results of one search from the ``problem``'s starts, and where it ended."""
        first = FirstStep(problem) if self.estimator.transitions == "parameters" else None
        problem = problem if first is None else first.second
        maximum = self.estimator._run(problem, problem.start)
        final, box = maximum.evaluate(problem, hessian=not self.kind.startswith("bhhh"))
        confirm(problem, self.estimator, maximum, final.value)
        diagnosis = diagnose(maximum.search, final, box, maximum.tolerance, problem.start)
        earlier = None if first is None else first.error(maximum.curvature(final), diagnosis)
        found = covariances(problem, maximum, final, diagnosis, self.kind, earlier)
        diagnosis = (
            diagnosis if first is None else first.judged(maximum.curvature(final), diagnosis)
        )
        if maximum.noise is not None:
            extra = found["hessian"] @ maximum.noise @ found["hessian"]
            found = {kind: matrix + extra for kind, matrix in found.items()} | {
                "_simulation": extra
            }
        if not self.run.resampled:
            maximum.review(problem, found[self.kind], diagnosis.status)
        theta, found = maximum.in_parameters(found)
        if self._tallies:
            slopes = maximum.transition_slopes(problem, diagnosis.invert)
            found |= {f"slope {i}": slope for i, slope in enumerate(slopes)}
        results = found | {
            "last_params": theta,
            "last_log_likelihood": final.value,
            "status": diagnosis.status,
            "iterations": maximum.search.iterations,
            "identified": diagnosis.identified,
            "at_bound": diagnosis.at_bound,
        }
        return results, End(problem, maximum, final, box, diagnosis)

    @property
    def _tallies(self) -> list[Tally]:
        """The moves behind each table of the first stage whose error the fit keeps."""
        kept = KEEPS_TABLE_ERRORS.get() and not self.run.resampled
        return self.stage.tallies if self.stage is not None and kept else []

    def _by_member(self, table: Tensor) -> Tensor:
        """From each sample's ``table`` [P, ...], each member's."""
        core = table.shape[1:]
        return table.reshape((*self.samples, *core)).expand((*self.shape, *core))

    def _several_maxima(self, criterion: str) -> str:
        if self.run.resampled:
            return ""
        return cause_of_several_maxima(self.problem, criterion)

    def collect(self, chunks: list[dict[str, Tensor]], began: float) -> Fit:
        """The fit of the whole batch."""
        problem, shape = self.problem, self.shape
        spec, records, declared = problem.spec, problem.data, problem.declared_member
        found: dict[str, Any] = {
            name: _joined([chunk[name] for chunk in chunks]).reshape((*shape, *first.shape[1:]))
            for name, first in chunks[0].items()
        }
        if bool((found["status"] == Status.NOT_FINITE).all()):
            report_infinite_utility(spec, problem.start[:1])
        own = remarks(spec, found["last_params"], found["status"], problem.box.free)
        clustered = self.run.bootstrapped or self.kind == "cluster"
        errors = tuple(
            TableError(
                self._by_member(independent_moves(records, tally, clustered)),
                found.pop(f"slope {i}"),
            )
            for i, tally in enumerate(self._tallies)
        )
        matrices = {kind: found.pop(kind) for kind in KINDS if kind in found}
        name, criterion = self.estimator._describe()[0], _criterion(self.estimator, spec, records)
        return Fit(
            names=spec.parameters.names,
            estimator=name,
            criterion=criterion,
            fixed=~problem.box.free,
            observations=records.observations[problem.sample].reshape(shape),
            covariances=matrices,
            covariance_kind=self.kind,
            transitions=self.stage and map_batch(self.stage.transitions, self._by_member),
            weight_kind=records.weight_kind,
            remarks=tuple(dict.fromkeys(problem.remarks + own)),
            _sample=problem.sample.view(shape),
            _declared_member=None if declared is None else declared.view(shape),
            _table_errors=errors,
            _first_stages=problem.first_stages,
            _several_maxima=self._several_maxima(criterion),
            seconds=work_clock() - began,
            model=problem.model,
            **found,
        )
