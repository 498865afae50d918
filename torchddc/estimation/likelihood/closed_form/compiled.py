"""What the compiled forms of the logit likelihood share."""

from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchddc.estimation.likelihood.closed_form.objective import LogLikelihood
from torchddc.estimation.likelihood.closed_form.programme import Programme
from torchddc.estimation.likelihood.closed_form.tables import Tables
from torchddc.estimation.likelihood.closed_form.trials import Valuation
from torchddc.estimation.problem import Problem
from torchddc.kernels.matrices import INFORMATION, MATRICES, RULED_OUT
from torchddc.numerics.compiled import array
from torchddc.numerics.optimizer import Evaluation, Needed


class Found(NamedTuple):
    """The ``value`` [b], its ``gradient`` [b, K], and the first few ``MATRICES`` [m, b, K, K]."""

    value: np.ndarray
    gradient: np.ndarray
    matrices: np.ndarray

    @classmethod
    def zeros(cls, matrices: int, members: int, size: int) -> "Found":
        """For a kernel to fill."""
        shapes = (members,), (members, size), (matrices, members, size, size)
        return cls(*map(np.zeros, shapes))


class CompiledLikelihood(LogLikelihood):
    """The discount factor is the number ``discount``, or the parameter at ``discount_place``."""

    matrices: ClassVar[int]  # how many of the ``MATRICES`` the kernel can give

    def __init__(self, problem: Problem, policy: Tensor | None) -> None:
        super().__init__(problem, Valuation(policy))
        self._kept: tuple[np.ndarray, Found] | None = None  # each member's point and results
        spec = problem.spec
        free = isinstance(spec.discount, str)
        self.discount_place = spec.parameters.declared.index(spec.discount) if free else None
        self.discount = float(spec.discounting.factor(problem.start[:1]))

    def evaluate(self, theta: np.ndarray, members: np.ndarray, out: Found) -> None:
        """Fill ``out`` for the ``members`` [b] at ``theta`` [b, K]."""
        raise NotImplementedError

    def _evaluate_and_keep(self, theta: np.ndarray, members: np.ndarray) -> Found:
        """Every matrix, of which a copy is kept."""
        self.evaluate(theta, members, out := Found.zeros(self.matrices, *theta.shape))
        if self._kept is None:
            shape = self.problem.start.shape
            self._kept = np.full(shape, np.nan), Found.zeros(self.matrices, *shape)
        points, kept = self._kept
        points[members], kept.value[members] = theta, out.value
        kept.gradient[members], kept.matrices[:, members] = out.gradient, out.matrices
        return out

    def _found(self, theta: np.ndarray, members: np.ndarray, needed: Needed) -> Found:
        if not (needed.outer or needed.hessian):
            wanted = INFORMATION + 1 if needed.information else 0
            self.evaluate(theta, members, out := Found.zeros(wanted, *theta.shape))
            return out
        if self._kept is None or not all(needed):
            return self._evaluate_and_keep(theta, members)
        # Standard errors want everything, usually where each member's search has just been.
        points, kept = self._kept
        if (new := (points[members] != theta).any(1)).any():
            self._evaluate_and_keep(theta[new], members[new])
        return Found(kept.value[members], kept.gradient[members], kept.matrices.take(members, 1))

    def response(self, theta: Tensor) -> Tensor:
        # The stages have no solution to continue from, so this one needs no derivatives.
        tables = Tables(self.problem.spec, theta, self.problem.mover, ())
        return Programme(tables, policy=self.policy).ccp

    def release(self) -> None:
        super().release()
        self._kept = None

    def is_confirmed(self, theta: Tensor) -> bool | None:
        """It cannot tell, so the plain likelihood confirms it where that is cheap."""
        return None

    def __call__(self, theta: Tensor, members: Tensor, needed: Needed) -> Evaluation:
        out = self._found(array(theta), array(members, np.int64), needed)
        found = Evaluation(torch.from_numpy(out.value), torch.from_numpy(out.gradient))
        for name, matrix in zip(MATRICES, out.matrices, strict=False):
            setattr(found, name, torch.from_numpy(matrix))
        if found.ruled_out is not None and not (all(needed) and out.matrices[RULED_OUT].any()):
            found.ruled_out = None
        return found
