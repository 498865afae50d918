"""A first step that estimates the transitions' parameters from the moves alone.

The second step holds them fixed. Its estimates move with them by -H_11^-1 H_12, where H is the
second step's curvature, and every covariance counts that (Murphy and Topel 1985). Given the states,
the scores of choices and of moves are uncorrelated.
"""

import dataclasses

import torch
from torch import Tensor

from torchddc.data.records import EncodedPanel
from torchddc.errors import ModelError
from torchddc.estimation.likelihood.move_terms import MoveTerms
from torchddc.estimation.likelihood.moves import moves_of, require_endings
from torchddc.estimation.problem import Problem
from torchddc.estimation.results.covariance import Earlier
from torchddc.estimation.results.diagnosis import Diagnosis, diagnose
from torchddc.model.compiled.specification import Specification
from torchddc.numerics.held import constant
from torchddc.numerics.optimizer import Evaluation, Needed, Optimizer, maximise
from torchddc.numerics.status import Status
from torchddc.numerics.steps import Box
from torchddc.numerics.tensors import take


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


class FirstStep:
    """The first step of a ``problem``, and the problem that it leaves for the ``second``."""

    def __init__(self, problem: Problem) -> None:
        spec, box = problem.spec, problem.box
        self._spec, self._records = spec, problem.records
        self._own = own = box.free & _of_transitions(spec)
        self._moves = moves_of(spec, self._records)
        self._counts = self._moves.counts().expand(-1, len(problem.sample))
        self._embedding = spec.population.embedding(problem.start)[0]
        first = dataclasses.replace(box, free=own)
        search = maximise(self._evaluate, problem.start, first, Optimizer())
        self._final = self._evaluate(search.theta, problem.everyone, Needed(True, True, True))
        self._diagnosis = diagnose(search, self._final, first, None)
        self._theta = search.theta
        self.second = dataclasses.replace(
            problem, start=search.theta, box=dataclasses.replace(box, free=box.free & ~own)
        )

    def _terms(self, theta: Tensor, members: Tensor) -> MoveTerms:
        moves, counts = self._moves.select(members), take(self._counts, members)
        return MoveTerms.at(self._spec, moves, theta @ self._embedding.T, counts)

    def _evaluate(self, theta: Tensor, members: Tensor, needed: Needed) -> Evaluation:
        found = self._terms(theta, members).total(take(self._counts, members), needed)
        for name in ("information", "outer", "metric", "hessian"):
            if (matrix := getattr(found, name)) is not None:
                setattr(found, name, self._embedding.T @ matrix @ self._embedding)
        found.gradient = found.gradient @ self._embedding
        if found.wall is not None:
            found.wall = found.wall._replace(normal=found.wall.normal @ self._embedding)
        return found

    def error(self, curvature: Tensor, second: Diagnosis) -> Earlier:
        """What this step adds to the covariances of a second with this ``curvature`` [B, K, K]."""
        assert self._final.hessian is not None and self._final.outer is not None
        loading = self._own.diag().to(curvature) - second.invert(curvature) @ (
            curvature * self._own
        )
        inverse = self._diagnosis.invert(-self._final.hessian)

        def influence() -> Tensor:
            everyone = torch.arange(len(self._theta), device=self._theta.device)
            terms = self._terms(self._theta, everyone)
            scores, weight = terms.by_record()[1] @ self._embedding, self._records.weight
            return (
                (scores if weight is None else scores * weight.unsqueeze(2)) @ inverse @ loading.mT
            )

        outer = self._diagnosis.invert(self._final.outer)
        return Earlier(loading @ inverse @ loading.mT, loading @ outer @ loading.mT, influence)

    def judged(self, second: Diagnosis) -> Diagnosis:
        """The verdict on both steps: a failure of the first is the fit's."""
        first = self._diagnosis
        return dataclasses.replace(
            second,
            status=torch.where(first.status == Status.CONVERGED, second.status, first.status),
            identified=first.identified & second.identified,
            at_bound=first.at_bound | second.at_bound,
        )
