"""A first step that estimates the transitions' parameters from the moves alone.

The second step holds them fixed. Its estimates move with them by -H_11^-1 H_12, where H is the
second step's curvature, and every covariance counts that (Murphy and Topel 1985). Given the states,
the scores of choices and of moves are uncorrelated.
"""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.errors import ModelError
from torchddc.estimation.likelihood.closed_form.aggregation import total_of
from torchddc.estimation.likelihood.closed_form.evidence import Recorded, move_factors
from torchddc.estimation.likelihood.closed_form.normal_densities import NormalMoves
from torchddc.estimation.likelihood.closed_form.objective import varying_places
from torchddc.estimation.likelihood.covariates import SummedOverRows
from torchddc.estimation.likelihood.factor_terms import increments_wall, move_terms
from torchddc.estimation.likelihood.moves import moves_of, require_endings
from torchddc.estimation.likelihood.rows import each_record
from torchddc.estimation.problem import Problem
from torchddc.estimation.results.covariance import Earlier
from torchddc.estimation.results.diagnosis import Diagnosis, diagnose
from torchddc.model.compiled.specification import Specification
from torchddc.model.compiled.tracing import is_plain
from torchddc.numerics.compiled_search import fastest_search
from torchddc.numerics.held import constant
from torchddc.numerics.jets.table import differentiate
from torchddc.numerics.optimizer import Evaluation, Needed, Objective, Optimizer
from torchddc.numerics.status import Status
from torchddc.numerics.steps import Box
from torchddc.transitions.mover import Mover


def check_first_step(spec: Specification, records: EncodedPanel, box: Box) -> None:
    """Refuse a model or data that give the first step, or the second, nothing to estimate."""
    if not spec.dynamics.parametric:
        raise ModelError(
            "transitions='parameters' needs transitions that depend on parameters. Use "
            "'frequencies' for a matrix, or None."
        )
    if varying := spec.chances_by_type:
        raise ModelError(
            f"{', '.join(varying)} differ by type, which the moves alone do not show. Use "
            "NFXP(likelihood='full')."
        )
    if not bool((box.free & ~_of_transitions(spec)).any()):
        raise ModelError(
            "Every free parameter enters the transitions, so a second step has nothing to "
            "estimate. Use NFXP(likelihood='full')."
        )
    require_endings(spec, records)
    moves_of(spec, records).check()


def _of_transitions(spec: Specification) -> Tensor:
    """Which parameters [K] the transitions read."""
    own = tuple(name in spec.dynamics.reads for name in spec.parameters.names)
    return constant(own, torch.bool, spec.device)


def _move_scores(
    spec: Specification, theta: Tensor, _: Mover | None, records: EncodedPanel
) -> Tensor:
    """Each record's [B, R, K], times its weight."""
    moves = moves_of(spec, records)
    # A member's programmes share their transitions, so any one serves.
    terms = move_terms(spec, moves, spec.population.first_programmes(theta))
    scores = terms.by_record(moves.kind)[1] @ spec.population.embedding(theta)[0, 0]
    return scores if records.weight is None else scores * records.weight.unsqueeze(2)


class _Transitions(NamedTuple):
    """The ``mover`` at some parameters, and whose [B] chances are ``valid`` probabilities."""

    mover: Mover | None
    valid: Tensor | None


class _MoveLikelihood:
    """The log-likelihood of the moves alone."""

    def __init__(self, problem: Problem) -> None:
        self._spec = spec = problem.spec
        self._records = records = problem.records
        factors = move_factors(spec, records, None)
        self._sample = problem.everyone % records.samples
        self._evidence = Recorded(factors, records, self._sample, 1)
        self._selected = len(self._sample), factors
        self._needs_mover = not all(isinstance(kind, NormalMoves) for kind in factors)
        declared = spec.parameters.declared
        self._varying = [k for k in varying_places(spec) if declared[k] in spec.dynamics.reads]
        self._embedding = spec.population.embedding(problem.start)[0, 0, self._varying]

    def release(self) -> None:
        """It keeps no solution."""

    def agent_scores(self, theta: Tensor) -> Tensor:
        return self._records.by_agent(_move_scores(self._spec, theta, None, self._records))

    def _transitions(self, programmes: Tensor) -> _Transitions:
        if not self._needs_mover:
            return _Transitions(None, None)
        return _Transitions(*self._spec.dynamics.at(programmes))

    def __call__(self, theta: Tensor, members: Tensor, needed: Needed) -> Evaluation:
        evidence = self._evidence
        if self._selected[0] != len(members):
            self._selected = (
                len(members),
                [kind.select(self._sample[members]) for kind in evidence.factors],
            )
        programmes = self._spec.population.first_programmes(theta)
        call = differentiate(
            self._transitions, programmes, self._varying, needed.hessian, is_plain()
        )
        terms = [kind.after(call) for kind in self._selected[1]]
        total = total_of(terms, evidence.counts(members), needed)
        if call.result.valid is not None:
            total.value = total.value.where(call.result.valid, torch.nan)
        if needed.outer:
            total.outer = evidence.outer(terms, members, len(self._varying))
        for name in ("information", "outer", "metric", "hessian"):
            if (matrix := getattr(total, name)) is not None:
                setattr(total, name, self._embedding.T @ matrix @ self._embedding)
        total.gradient = total.gradient @ self._embedding
        total.wall = increments_wall(self._spec, theta)
        return total


def second_step(problem: Problem, theta: Tensor) -> Problem:
    """The ``problem`` with the transitions' parameters held at their estimates in ``theta``."""
    free = problem.box.free & ~_of_transitions(problem.spec)
    return dataclasses.replace(
        problem, start=theta, box=dataclasses.replace(problem.box, free=free)
    )


class FirstStep:
    """The first step of a ``problem``, and the problem that it leaves for the ``second``."""

    def __init__(self, problem: Problem) -> None:
        spec, box = problem.spec, problem.box
        self._spec, self._records = spec, problem.records
        self._own = own = box.free & _of_transitions(spec)
        objective: Objective = (
            SummedOverRows(problem, _MoveLikelihood)
            if spec.covariates
            else _MoveLikelihood(problem)
        )
        first = dataclasses.replace(box, free=own)
        search = fastest_search(objective, problem.start, first, Optimizer())
        self._final = objective(search.theta, problem.everyone, Needed(True, True, True))
        self._diagnosis = diagnose(search, self._final, first, None, problem.start)
        self._theta = search.theta
        self.second = second_step(problem, search.theta)

    def _loading(self, curvature: Tensor, second: Diagnosis) -> Tensor:
        """The derivatives [B, K, K] of all estimates in this step's."""
        return self._own.diag().to(curvature) - second.invert(curvature) @ (curvature * self._own)

    def error(self, curvature: Tensor, second: Diagnosis) -> Earlier:
        """What this step adds to the covariances of a second with this ``curvature`` [B, K, K]."""
        assert self._final.hessian is not None and self._final.outer is not None
        loading = self._loading(curvature, second)
        inverse = self._diagnosis.invert(-self._final.hessian)

        def influence() -> Tensor:
            scores = each_record(self._spec, _move_scores, self._theta, None, self._records)
            scores = self._spec.covariates.without(scores) if self._spec.covariates else scores
            return scores @ inverse @ loading.mT

        outer = self._diagnosis.invert(self._final.outer)
        return Earlier(loading @ inverse @ loading.mT, loading @ outer @ loading.mT, influence)

    def judged(self, curvature: Tensor, second: Diagnosis) -> Diagnosis:
        """The verdict on both steps. The worse failure is the fit's, and an estimate that moves
        with a parameter which the first step cannot identify is not identified either.
        """
        first = self._diagnosis
        flat, converged = first.status == Status.NOT_IDENTIFIED, second.status == Status.CONVERGED
        of_second = (first.status == Status.CONVERGED) | (flat & ~converged)
        moves = self._loading(curvature, second).abs() > 0
        arbitrary = (moves & ~first.identified.unsqueeze(1)).any(2)
        return dataclasses.replace(
            second,
            status=torch.where(of_second, second.status, first.status),
            identified=first.identified & second.identified & ~arbitrary,
            at_bound=first.at_bound | second.at_bound,
        )
