"""A study judges its nodes, draws and grids on a few samples, and fits all samples on one rule."""

from collections.abc import Sequence

from torchddc.errors import DDCError, silenced, warn
from torchddc.estimation.accuracy import Error, describe, refine, too_large
from torchddc.estimation.base import Estimator
from torchddc.model.refinement import Approximation, Rule, approximations
from torchddc.montecarlo.cell import Cell
from torchddc.numerics.interruptions import interruption

# The samples by which a cell is judged.
MOST_SAMPLES = 3


def _may_refine(approximation: Approximation) -> bool:
    """What the samples are simulated on is the true model, and the estimators must share it."""
    return not (approximation.is_chosen or approximation.in_simulation)


def settled_rule(cell: Cell, estimator: Estimator) -> Rule:
    """The rule that the first few replications need.

    They are the same in every shard and chunk, so no result depends on how the work is split.
    """
    rule: Rule = {}
    if not any(map(_may_refine, approximations(cell.model, cell.truth))):
        return rule
    for number in range(MOST_SAMPLES):
        try:
            with silenced():  # the study's own fits warn of the same things
                job = cell.job(estimator, cell.samples(range(number, number + 1)), rule)
                rule = refine(job, _may_refine).job.rule
        except DDCError as error:  # the study reports it, if it meets it
            if interruption(error) is not None:
                raise
    return rule


def warn_of_errors(cell: Cell, label: str, errors: Sequence[Error]) -> None:
    """Report the numerical ``errors`` that are left in the fits of the estimator ``label``."""
    for error in too_large(errors):
        message = f"{label} at {cell.description}: {describe(error)}"
        if error.approximation.in_simulation:
            message += " The samples share this error, so the study cannot show it."
        warn(message, error.warning)
