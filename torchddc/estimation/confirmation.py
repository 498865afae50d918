"""Confirm, at the estimate, that a search's shortcuts gave the declared model's numbers.

A search may trace utility into features, call it on blocks of states, or run compiled kernels.
Two checks cover these, for every member of a batch:

- The payoffs that it used are compared with the user's functions, in every cell, for every type
  and for every row of covariates in the records.
- Its log-likelihood is compared with that of the plain torch code, where that is cheap.

If either fails, the driver fits again by the plain route.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import TypeVar, cast

import torch
from torch import Tensor

from torchddc.errors import silenced
from torchddc.estimation.base import BuiltIn, Estimator
from torchddc.estimation.likelihood.confirmable import Confirmable, same_heights
from torchddc.estimation.likelihood.engines import likelihood_of
from torchddc.estimation.maximum import Maximum
from torchddc.estimation.problem import Problem
from torchddc.estimation.results.criteria import FULL_LIKELIHOOD
from torchddc.estimation.work import work_of
from torchddc.model.compiled.covariates import distinct_rows
from torchddc.model.compiled.linear_terms import payoffs_from, terms_in_use
from torchddc.model.compiled.specification import Specification
from torchddc.model.compiled.tracing import is_unchanging, plain_route, unchanging

T = TypeVar("T")

FITTED_PLAINLY = (
    "A faster route did not give the numbers of the model's own functions, so this fit was done "
    "again by the plain one. It is right, but slower."
)
# Up to this ``work_of`` an evaluation, the plain likelihood is cheap beside a compiled search.
CHEAP = 1e6
# The user's functions are called on at most so many cells times choices at once, and on so many
# cells times programmes.
MOST_PAYOFFS, MOST_ENTRIES = 2**22, 2**18
# Payoffs agree if they differ by at most this, relative to the size of their terms.
TOLERANCE = 1e-11

# From programmes [b, K0] and some cells, the payoffs [b, rows, n] that a search used.
Payoffs = Callable[[Tensor, slice], Tensor]


class NotConfirmed(Exception):
    """A shortcut gave other numbers than the model's own functions."""


def by_a_confirmed_route(work: Callable[[], T], estimator: Estimator) -> T:
    """Do ``work`` with shortcuts, and again without them if it raises ``NotConfirmed``."""
    # A user's own estimator may change what the model's functions read.
    with unchanging(isinstance(estimator, BuiltIn)), contextlib.suppress(NotConfirmed):
        return work()
    with plain_route():
        return work()


def confirm(problem: Problem, estimator: Estimator, maximum: Maximum, height: Tensor) -> None:
    """Raise ``NotConfirmed`` unless the ``maximum``, of ``height`` [B], is the declared model's."""
    if not is_unchanging():  # the plain route, or a user's own criterion, which calls the verbs
        return
    theta = maximum.in_parameters({})[0]
    if not _payoffs_agree(problem, theta):
        raise NotConfirmed
    verdict = None
    if issubclass(type(maximum.objective), Confirmable):  # unlike isinstance, this is remembered
        verdict = cast(Confirmable, maximum.objective).is_confirmed(theta)
    # A step that only measures an approximation takes the route that its fit has confirmed.
    is_likelihood = estimator._only_maximises and problem.searches
    if verdict is None and is_likelihood and work_of(problem.spec, problem.data) <= CHEAP:
        is_full = estimator._describe()[1] == FULL_LIKELIHOOD
        verdict = _likelihood_agrees(problem, theta, height, is_full)
    if verdict is False:
        raise NotConfirmed


def _likelihood_agrees(problem: Problem, theta: Tensor, height: Tensor, full: bool) -> bool:
    """Whether the plain log-likelihood at ``theta`` [B, K] is ``height`` [B]."""
    likelihood = likelihood_of(problem.spec, problem.data)
    with plain_route(), silenced():
        terms = likelihood.agent_terms(theta, problem.mover_by_programme, problem.records, full)
    return bool(same_heights(height.cpu().numpy(), terms.sum(1).cpu().numpy()).all())


def _payoffs_agree(problem: Problem, theta: Tensor) -> bool:
    """Whether the payoffs that the search used at ``theta`` [B, K] are the functions' own."""
    spec = problem.spec
    if not (shortcuts := list(_shortcuts(spec))):
        return True
    programmes = _programmes(problem, theta)
    block = MOST_PAYOFFS // len(spec.choices) if spec.payoffs.by_cells else spec.space.cells
    for begin in range(0, spec.space.cells, block):
        cells = slice(begin, min(begin + block, spec.space.cells))
        offered = spec.payoffs.offered(cells)
        length = max(1, MOST_ENTRIES // (cells.stop - cells.start))
        for first in range(0, len(programmes), length):
            some = programmes[first : first + length]
            declared = spec.payoffs.at(some, cells)
            if not all(_agree(used(some, cells), declared, offered, some) for used in shortcuts):
                return False
    return True


def _agree(used: Tensor, declared: Tensor, offered: Tensor | None, theta: Tensor) -> bool:
    """Whether the payoffs [b, rows, n] that were ``used`` at ``theta`` [b, K0] are the first rows
    of the ``declared`` ones, wherever they are ``offered`` [rows, n].
    """
    rows = used.shape[1]
    declared = declared[:, :rows]
    gap = (used - declared).abs_()
    if offered is not None:
        gap.masked_fill_(~offered[:rows], 0.0)
    if float(gap.max()) <= TOLERANCE:
        return True
    # Large terms may cancel, so a payoff is judged by the size of its parameters too.
    size = 1 + declared.abs() + theta.abs().amax(1).view(-1, 1, 1)
    is_lost = ~(used.isfinite() | declared.isfinite())
    return bool(((gap <= TOLERANCE * size.nan_to_num(1.0, 1.0)) | is_lost).all())


def _from_features(features: Tensor, offset: Tensor, theta: Tensor, cells: slice) -> Tensor:
    """The payoffs [b, rows, n] of ``features`` [rows, N, K0] and an ``offset`` [rows, N, 1]."""
    if cells.stop - cells.start < features.shape[1]:
        features = features[:, cells]
        offset = offset[:, cells]
    return (features @ theta.T).add_(offset).permute(2, 0, 1)


def _shortcuts(spec: Specification) -> Iterator[Payoffs]:
    """The ways in which the present fit found payoffs, other than by one call on all cells."""
    if (linear := spec.payoffs.traced_features) is not None:
        yield functools.partial(_from_features, *linear)
    if (terms := terms_in_use(spec)) is not None:
        yield lambda theta, cells: torch.stack([payoffs_from(terms, row, cells) for row in theta])
    elif spec.shocks._draw_counts() and spec.payoffs.by_cells:
        yield lambda theta, cells: _by_period(spec, theta, cells)


def _by_period(spec: Specification, theta: Tensor, cells: slice) -> Tensor:
    """The payoffs [b, A + W, n] in ``cells``, from one call for each period."""
    inner = [edge for edge in spec.space.offsets if cells.start < edge < cells.stop]
    edges = [cells.start, *inner, cells.stop]
    return torch.cat([spec.payoffs.at(theta, slice(*ends)) for ends in pairwise(edges)], 2)


def _programmes(problem: Problem, theta: Tensor) -> Tensor:
    """The parameters [n, K0] of every member's types, with each row of covariates that it has."""
    spec, records = problem.spec, problem.records
    if spec.covariates is None or not records.covariates:
        return spec.population.programmes(theta)
    first = records.first_record.expand(len(theta), -1)
    columns = [column.expand(len(theta), -1) for column in records.covariates.values()]
    rows = torch.stack([column.gather(1, first) for column in columns], 2)
    member = problem.everyone.unsqueeze(1).expand(rows.shape[:2]).flatten()
    rows = rows.flatten(0, 1)
    distinct = distinct_rows([member, *rows.T])[1].to(theta.device)
    vectors = spec.covariates.extend(theta[member[distinct]], rows[distinct])
    return spec.covariates.given.programmes(vectors)
