"""How much work an evaluation of a likelihood is.

It is a count and not a time, so that a decision which rests on it is the same on every machine.
"""

from torchddc.data.records import EncodedPanel
from torchddc.model.compiled.covariates import distinct_rows
from torchddc.model.compiled.specification import Specification

# A draw for Emax, and one for a record, take about these shares of a cell's work.
EMAX_DRAW, RECORD_DRAW = 0.02, 0.2


def work_of(spec: Specification, records: EncodedPanel) -> float:
    """Roughly the work of one evaluation for one member, in cells times choices."""
    rows = 1
    if records.covariates:
        rows = len(distinct_rows([column[0] for column in records.covariates.values()])[1])
    solving = float(rows * spec.space.cells)
    scoring = float(len(records.agent))
    if spec.law is not None and spec.space.real:
        # Each cell and record leads to every point of each grid.
        successors = sum(len(spec.law.levels[name]) for name in spec.space.real)
        solving *= successors
        scoring *= successors
    if draws := spec.shocks._draw_counts():
        solving *= EMAX_DRAW * draws["draws"]
        scoring *= RECORD_DRAW * draws["likelihood_draws"]
    return spec.population.latent.count * len(spec.choices) * (solving + scoring)
