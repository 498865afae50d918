"""Confirm, at the estimate, that a search's shortcuts gave the declared model's numbers.

A search may trace utility into features, call it on blocks of states, or run compiled kernels.
Two checks cover these, for every member of a batch:

- The payoffs that it used are compared with the user's functions, in every cell, for every type
  and for every row of covariates in the records.
- Its log-likelihood is compared with that of the plain torch code, where that is cheap.

If either fails, the driver fits again by the plain route.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise

import torch
from torch import Tensor

from torchddc.errors import silenced
from torchddc.estimation.likelihood.confirmable import Confirmable, same_heights
from torchddc.estimation.likelihood.engines import likelihood_of
from torchddc.estimation.maximum import Maximum
from torchddc.estimation.problem import Problem
from torchddc.estimation.work import work_of
from torchddc.model.compiled.covariates import distinct_rows
from torchddc.model.compiled.linear_terms import payoffs_from, terms_in_use
from torchddc.model.compiled.specification import Specification
from torchddc.model.compiled.tracing import is_unchanging, plain_route

FITTED_PLAINLY = (
    "A faster route did not give the numbers of the model's own functions, so this fit was done "
    "again by the plain one. It is right, but slower."
)
# Up to this ``work_of`` an evaluation, the plain likelihood is cheap beside a compiled search.
CHEAP = 1e6
# The user's functions are called on at most so many cells at once, and so many cells times
# programmes.
MOST_CELLS, MOST_ENTRIES = 2**22, 2**18
# Payoffs agree if they differ by at most this, relative to the size of their terms.
TOLERANCE = 1e-11

# From programmes [b, K0] and some cells, the payoffs [b, rows, n] that a search used.
Payoffs = Callable[[Tensor, slice], Tensor]


class NotConfirmed(Exception):
    """A shortcut gave other numbers than the model's own functions."""


def confirm(problem: Problem, maximum: Maximum, height: Tensor, likelihood: str | None) -> None:
    """Raise ``NotConfirmed`` unless the ``maximum``, of ``height`` [B], is the declared model's.

    ``likelihood`` is ``"choices"`` or ``"full"`` if that is what was maximised, and else None.
    """
    if not is_unchanging():  # the plain route, or a user's own criterion, which calls the verbs
        return
    theta = maximum.in_parameters({})[0]
    if not _payoffs_agree(problem, theta):
        raise NotConfirmed
    verdict = None
    if isinstance(maximum.objective, Confirmable):
        verdict = maximum.objective.is_confirmed(theta)
    if verdict is None and likelihood and work_of(problem.spec, problem.data) <= CHEAP:
        verdict = _likelihood_agrees(problem, theta, height, likelihood == "full")
    if verdict is False:
        raise NotConfirmed


def _likelihood_agrees(problem: Problem, theta: Tensor, height: Tensor, full: bool) -> bool:
    """Whether the plain log-likelihood at ``theta`` [B, K] is ``height`` [B]."""
    likelihood = likelihood_of(problem.spec, problem.data)
    with plain_route(), silenced():
        terms = likelihood.agent_terms(theta, problem.mover_by_programme, problem.records, full)
    return bool(same_heights(height, terms.sum(1)).all())


def _payoffs_agree(problem: Problem, theta: Tensor) -> bool:
    """Whether the payoffs that the search used at ``theta`` [B, K] are the functions' own."""
    spec = problem.spec
    if not (shortcuts := list(_shortcuts(spec))):
        return True
    programmes = _programmes(problem, theta)
    programmes = programmes[programmes.isfinite().all(1)]
    for begin in range(0, spec.space.cells, MOST_CELLS):
        cells = slice(begin, min(begin + MOST_CELLS, spec.space.cells))
        offered = spec.payoffs.offered(cells)
        for some in programmes.split(max(1, MOST_ENTRIES // (cells.stop - cells.start))):
            declared = spec.payoffs.at(some, cells)
            # Terms may cancel, so each payoff is judged by the size of ordinary ones.
            margin = TOLERANCE * (declared.abs() + some.abs().amax(1).view(-1, 1, 1) + 1)
            for shortcut in shortcuts:
                used = shortcut(some, cells)
                rows = used.shape[1]
                agrees = ((used - declared[:, :rows]).abs() <= margin[:, :rows]) | (
                    used.nan_to_num() == declared[:, :rows].nan_to_num()
                )
                if offered is not None:
                    agrees |= ~offered[:rows]
                if not bool(agrees.all()):
                    return False
    return True


def _shortcuts(spec: Specification) -> Iterator[Payoffs]:
    """The ways in which the present fit found payoffs, other than by one call on all cells."""
    if (linear := spec.payoffs.traced_features) is not None:
        features, offset = linear
        yield lambda theta, cells: (features[:, cells] @ theta.T + offset[:, cells]).permute(
            2, 0, 1
        )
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
