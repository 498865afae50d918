"""The optimiser's search with its rules in a compiled kernel, which saves a hundred small torch
calls at each pass.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchddc.numerics import optimizer
from torchddc.numerics.compiled import array, serves
from torchddc.numerics.crawling import Hastened
from torchddc.numerics.optimizer import Needed, Objective, Optimizer, Search, State
from torchddc.numerics.status import RUNNING, Status
from torchddc.numerics.steps import Box

# With more parameters than this, LAPACK's Cholesky factors are faster than the kernel's.
MOST_PARAMETERS = 100
CODES = (
    RUNNING,
    *map(int, (Status.CONVERGED, Status.ITERATION_LIMIT, Status.NOT_FINITE, Status.STALLED)),
)


def fastest_search(
    objective: Objective,
    start: Tensor,
    box: Box,
    options: Optimizer,
    watch: Callable[[State], None] | None = None,
) -> Search:
    """``optimizer.maximise``. The state that ``watch`` sees shows progress, and cannot resume."""
    if options.method == "lbfgs" or start.shape[1] > MOST_PARAMETERS or not serves(start):
        return optimizer.maximise(objective, start, box, options, watch=watch)
    from torchddc.kernels import search

    (count, size), method = start.shape, options.method
    rules = search.Rules(
        array(box.lower),
        array(box.upper),
        array(box.free, bool),
        method == "newton",
        method == "auto",
        float(options.tolerance or optimizer.TOLERANCE),
        int(options.max_iterations),
        optimizer.SCORING_STEPS,
        optimizer.SHORTEST_STEP,
        optimizer.ROUNDING_STEP,
        optimizer.ROUNDING_DISTANCE,
        optimizer.DETOURS,
        CODES,
    )
    numbers = np.tile([0, np.inf, 1, optimizer.FIRST_RADIUS, 0, -1, -1, RUNNING], (count, 1))
    vectors = np.repeat(array(start)[:, None], 3, 1)
    searches = search.Searches(numbers, vectors, np.zeros((count, 3, size, size)))
    square, none = np.empty((4, size, size)), np.zeros((0, 0, 0))
    room = search.Room(square[:3], square[3], np.empty(size), np.empty(size), np.empty(size, bool))
    members, near = np.arange(count), method == "newton"
    hastened = Hastened(objective, start, box.free)
    while len(members):
        needed = Needed(True, method == "bhhh", near)
        trial = torch.from_numpy(vectors[members, search.TRIAL])
        found = hastened(trial, torch.from_numpy(members), needed)
        if found.wall is not None:  # an objective has one at all points or at none
            return optimizer.maximise(objective, start, box, options, watch=watch)
        if found.latent:
            rules = rules._replace(scoring_steps=found.scoring_steps)
        matrices = found.outer if needed.outer else found.information, found.hessian, found.metric
        parts = (none if own is None else array(own) for own in matrices)
        trials = search.Trials(array(found.value), array(found.gradient), *parts)
        judged, members = members, members.copy()  # the objective may have kept the old ones
        left, near = search.advance(rules, searches, members, trials, room)
        members = members[:left]
        if watch is not None:
            own = numbers[judged]
            shown = {
                "value": search.VALUE,
                "distance": search.DISTANCE,
                "iterations": search.ITERATIONS,
            }
            watch(
                {name: torch.from_numpy(own[:, i]) for name, i in shown.items()} | {"final": start}
            )
    status, iterations = (
        numbers[:, i].astype(np.int64) for i in (search.STATUS, search.ITERATIONS)
    )
    return Search(*map(torch.from_numpy, (vectors[:, search.THETA].copy(), status, iterations)))
