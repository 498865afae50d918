"""``monte_carlo``: every estimator on the same simulated samples, chunk by chunk."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import pandas as pd

from torchddc import version
from torchddc.data.panel import Panel
from torchddc.errors import CellWarning, DataError, OptionError, check_count, warn
from torchddc.estimation.accuracy import measure
from torchddc.estimation.base import Estimator
from torchddc.estimation.options import Fixed, estimates_only
from torchddc.model.fingerprint import fingerprint
from torchddc.model.model import Model, spec_of
from torchddc.model.refinement import Rule
from torchddc.model.shocks.closed_form import ClosedForm
from torchddc.montecarlo import pace
from torchddc.montecarlo.accuracy import MOST_SAMPLES, settled_rule, warn_of_errors
from torchddc.montecarlo.cell import Cell, cells_of, listed, swept
from torchddc.montecarlo.identity import (
    estimator_data,
    observation_digest,
    plain_data,
)
from torchddc.montecarlo.incidents import without_repeats
from torchddc.montecarlo.store import Store
from torchddc.numerics.compiled import serves
from torchddc.numerics.entry import public
from torchddc.numerics.interruptions import interruption
from torchddc.numerics.memory import capacity, chunk_length
from torchddc.numerics.progress import Progress, progress_hidden
from torchddc.numerics.storage import PathLike

# The memory that is budgeted for each simulated record, and for one that is a state's number and a
# choice and is simulated and counted by compiled loops.
RECORD_BYTES, PLAIN_RECORD_BYTES = 100, 32


def _sample_bytes(cell: Cell) -> int:
    plain = isinstance(cell.model, Model) and not cell.unobserved
    if plain:
        spec = spec_of(cell.model)
        plain = isinstance(spec.shocks, ClosedForm) and not (spec.space.names or spec.outcomes)
        plain = plain and spec.dynamics.template.has_lottery and serves(spec.initial)
    return (PLAIN_RECORD_BYTES if plain else RECORD_BYTES) * cell.agents * cell.periods


class _Task:
    """One estimator's work in one cell: the replications that it lacks, its pace, its failures."""

    def __init__(
        self, cell: Cell, label: str, estimator: Estimator, store: Store, numbers: range
    ) -> None:
        self.cell, self.label, self.estimator, self.store = cell, label, estimator, store
        self.lacking = set(numbers) - store.done
        self.failures: list[pd.DataFrame] = []
        size = spec_of(cell.model).space.cells + cell.agents * cell.periods
        self.pace = pace.Pace(size * len(cell.starts) * cell.searches)
        self.is_judged = False

    @functools.cached_property
    def rule(self) -> Rule:
        """The nodes and draws of all its fits."""
        return settled_rule(self.cell, self.estimator)

    def fit(self, panel: Panel, numbers: list[int]) -> None:
        """Fit and keep the replications ``numbers``, whose samples ``panel`` holds."""
        cell = self.cell
        try:
            job = cell.job(self.estimator, panel, self.rule)
            fit = cell.fit(job)
        except DataError as error:
            if interruption(error) is not None:
                raise
            if len(numbers) == 1:
                self.fail(numbers, error)
                return
        else:
            self.store.add(cell.fitted(self.label, numbers, fit))
            self.lacking.difference_update(numbers)
            if not self.is_judged and bool(fit.converged.any()):
                self.is_judged = True
                warn_of_errors(cell, self.label, measure(job, fit, MOST_SAMPLES))
            return
        # Some sample's data were refused. Halve the chunk to find it, so that the rest are fitted.
        half = len(numbers) // 2
        self.fit(panel[:half], numbers[:half])
        self.fit(panel[half:], numbers[half:])

    def fail(self, numbers: list[int], error: Exception) -> None:
        """Record an error as the status of ``numbers``, and report the first at once."""
        reason = f"error: {' '.join(str(error).split()) or type(error).__name__}"
        if not self.failures:
            warn(f"{self.label} failed at {self.cell.description} with this {reason}", CellWarning)
        self.failures.append(self.cell.failed(self.label, numbers, reason))
        self.lacking.difference_update(numbers)


def _run_cell(
    cell: Cell, tasks: list[_Task], numbers: range, longest: int, paced: bool, bar: Progress
) -> list[pd.DataFrame]:
    """Simulate each chunk once, fit every estimator that lacks it, and return each one's rows."""

    def work(block: range) -> None:
        panel, simulation_seconds = None, 0.0
        for task in tasks:
            if not (lacking := [number for number in block if number in task.lacking]):
                continue
            try:
                if panel is None:
                    began = pace.clock()
                    panel = cell.samples(block)
                    simulation_seconds = pace.clock() - began
                began, places = pace.clock(), [number - block.start for number in lacking]
                task.fit(panel if len(lacking) == len(block) else panel[places], lacking)
                task.pace.record(len(lacking), simulation_seconds + pace.clock() - began)
            except Exception as error:
                if (cause := interruption(error)) is not None:
                    raise cause from cause.__cause__
                task.fail(sorted(task.lacking), error)

    def wanted() -> int:
        return min((t.pace.length for t in tasks if paced and t.lacking), default=longest)

    with without_repeats(), estimates_only():
        for count in pace.in_paced_chunks(work, numbers, longest, wanted):
            bar.advance(count)
    return [task.store.results(numbers, task.failures) for task in tasks]


def labelled(estimators: Any) -> dict[str, Estimator]:
    """Estimators by label, from one, a list or a dictionary."""
    given = list(estimators.values()) if isinstance(estimators, Mapping) else listed(estimators)
    if not given or not all(isinstance(estimator, Estimator) for estimator in given):
        raise OptionError(
            "estimators must be one or more objects such as NFXP(), in a list or a dictionary."
        )
    labels = (
        list(map(str, estimators))
        if isinstance(estimators, Mapping)
        else [e._describe()[0] for e in given]
    )
    if len(set(labels)) < len(labels):
        raise OptionError("Two estimators have the same name. Pass a dictionary that labels each.")
    return dict(zip(labels, given, strict=True))


@public
def monte_carlo(
    model: Model,
    estimators: Estimator | Sequence[Estimator] | Mapping[str, Estimator],
    *,
    agents: int | Sequence[int],
    periods: int | Sequence[int] | None = None,
    discount: float | Sequence[float] | None = None,
    replications: int | range = 250,
    theta: Any = None,
    start: Any = None,
    fixed: Fixed = None,
    covariance: str | None = None,
    seed: int = 0,
    store: PathLike | None = None,
    device: Any = None,
    memory: float | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    unobserved: Sequence[str] | Callable[[Panel], Panel] | None = None,
    starts: int = 1,
) -> pd.DataFrame:
    """Simulate and estimate many times, for each combination of sample size and discount factor.

    An estimator that raises an error in a cell gives a ``CellWarning`` at once and rows whose
    status is that error; the rest goes on. A scheduler's signal, or a fault of the device or the
    disk, is raised instead.

    The error of any nodes, draws and grids is measured on a few samples of each cell. Default nodes
    are refined once for all samples, and an error of over 0.1 standard errors gives a warning.

    Args:
        model: The model.
        estimators: One or more, optionally by label. All see the same samples.
        agents: One or more numbers of agents.
        periods: One or more numbers of periods. By default the horizon.
        discount: One or more discount factors. By default the model's.
        replications: Their number, or the range of their numbers that this call is to do.
        theta: The true parameters. By default ``model.defaults``.
        start: One start [K] or several [n, K]. By default the truth.
        fixed: As for ``estimate``. A parameter that neither this nor ``start`` gives a value is
            held at the truth.
        covariance: As for ``estimate``.
        seed: A replication's random numbers depend only on this and on its number.
        store: A folder that keeps each chunk's results, from which the same design resumes.
            Chunks are then sized to take about three minutes at most.
        device: Where to compute. By default the model's device.
        memory: The gigabytes that a chunk's samples may take.
        chunk_size: The most replications at once, in place of what memory and time allow.
        progress: Whether to show a progress bar. By default, on a terminal.
        unobserved: The state variables to hide from the estimators, or a function that hides
            parts of a batch of samples with ``Panel.hide``. It must not draw at random.
        starts: How many searches to make for each ``start``, as for ``estimate``. Each has its own
            rows, and a summary takes the best.

    Returns:
        One row for each cell, estimator, replication, start and free parameter.
        ``montecarlo.summarise`` condenses it.

    Examples:
        >>> model = ddc.models.bus_engine(states=20, replacement_cost=4, maintenance_cost=200)
        >>> estimators = [ddc.NFXP(), ddc.CCP()]
        >>> results = ddc.monte_carlo(model, estimators, agents=100, periods=20, replications=20)
        >>> summary = ddc.montecarlo.summarise(results)
        >>> summary[["estimator", "parameter", "bias", "rmse", "failure_rate"]].round(2)
          estimator parameter  bias   rmse  failure_rate
        0      NFXP        RC -0.00   0.20           0.0
        1      NFXP   theta11 -1.27  16.73           0.0
        2       CCP        RC -0.04   0.21           0.0
        3       CCP   theta11 -5.81  19.44           0.0
    """
    estimators = labelled(estimators)
    sizes = list(itertools.product(swept("agents", agents), swept("periods", periods)))
    if not isinstance(replications, range):
        check_count("replications", replications)
        replications = range(replications)
    if not replications or replications.step != 1 or replications.start < 0:
        raise OptionError(
            f"replications must be a number, or a range of consecutive numbers, not {replications}."
        )
    check_count("seed", seed, 0)
    check_count("starts", starts)
    check_count("chunk_size", 1 if chunk_size is None else chunk_size)
    if memory is not None and not (isinstance(memory, Real) and 0 < float(memory) < math.inf):
        raise OptionError(
            f"memory must be a positive, finite number of gigabytes, not {memory!r}. Leave it out "
            "for a budget that suits the device."
        )
    spec_of(model)  # refuses what is not a Model
    model = model if device is None else model.to(device)
    cells = cells_of(
        model,
        theta,
        start,
        fixed,
        discount,
        sizes,
        covariance=covariance,
        seed=seed,
        unobserved=unobserved,
        searches=starts,
    )
    frames = []
    bar = Progress(len(cells) * len(replications), "sample", shown=progress)
    with bar, progress_hidden():
        for cell in cells:
            design = {
                f.name: plain_data(getattr(cell, f.name))
                for f in dataclasses.fields(cell)
                if f.name != "model"
            }
            if store is not None:
                design |= {
                    "model": fingerprint(cell.model, cell.truth).digest(),
                    "torchddc": version.__version__,
                }
                if unobserved:
                    design["unobserved"] = observation_digest(
                        cell.observed, cell.model, cell.truth, cell.agents, cell.periods
                    )
            tasks = []
            for label, estimator in estimators.items():
                identity = None
                if store is not None:
                    identity = estimator_data(estimator, cell.model, cell.truth, cell.periods)
                results = Store(store, design | {"label": label, "estimator": identity})
                tasks.append(_Task(cell, label, estimator, results, replications))
            budget = None if memory is None else min(memory * 1e9, capacity(model.device))
            longest = chunk_size or chunk_length(_sample_bytes(cell), model.device, budget)
            paced = store is not None and chunk_size is None
            frames += _run_cell(cell, tasks, replications, longest, paced, bar)
    return pd.concat(frames, ignore_index=True)
