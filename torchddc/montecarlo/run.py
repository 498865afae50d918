"""``monte_carlo``: every estimator on the same simulated samples, chunk by chunk."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchddc.data.panel import Panel
from torchddc.data.simulate import simulate
from torchddc.errors import CellWarning, OptionError, StorageError, check_count, warn
from torchddc.estimation.estimate import Fixed, estimate, start_and_box
from torchddc.estimation.problem import Estimator
from torchddc.model.model import Model, form_of
from torchddc.montecarlo.identity import model_digest, plain_data
from torchddc.montecarlo.store import Store, versions
from torchddc.numerics.entry import public
from torchddc.numerics.memory import chunk_length, in_chunks, out_of_memory
from torchddc.numerics.status import Status
from torchddc.numerics.storage import PathLike

RECORD_BYTES = 100


@dataclass(frozen=True)
class _Cell:
    """One model, truth and sample size, with what all of its fits share."""

    model: Model
    truth: Tensor
    starts: Tensor
    fixed: list[str]
    covariance: str | None
    agents: int
    periods: int
    seed: int

    @property
    def labels(self) -> dict[str, Any]:
        form = form_of(self.model)
        discount = float(form.scalar(form.discount, form.own(self.truth[None]))[0])
        return {"agents": self.agents, "periods": self.periods, "discount": discount}

    def rows(self, label: str, numbers: Sequence[int], measured: Mapping[str, Any]) -> pd.DataFrame:
        """One row for each replication, start and free parameter, from arrays that broadcast to
        those.
        """
        names = np.array(self.model.names)
        shape, free = (len(numbers), len(self.starts), len(names)), ~np.isin(names, self.fixed)
        columns = {
            "replication": np.array(numbers).reshape(-1, 1, 1),
            "start": np.arange(shape[1]).reshape(-1, 1),
            "parameter": names,
            "truth": self.truth.cpu().numpy(),
            **measured,
        }
        flat = {
            name: np.broadcast_to(values, shape)[..., free].flatten()
            for name, values in columns.items()
        }
        return pd.DataFrame({**self.labels, "estimator": label, **flat})

    def fit(
        self, label: str, estimator: Estimator, panel: Panel, numbers: Sequence[int]
    ) -> pd.DataFrame:
        fit = estimate(
            self.model,
            panel[:, None],
            estimator,
            start=self.starts,
            fixed=self.fixed,
            covariance=self.covariance,
            progress=False,
        )
        good = fit.converged.unsqueeze(-1)
        tensors = {
            "estimate": torch.where(good, fit.params, torch.nan),
            "std_error": torch.where(good, fit.std_errors, torch.nan),
            "log_likelihood": fit.log_likelihood.unsqueeze(-1),
            "status": fit.status.unsqueeze(-1),
            "iterations": fit.iterations.unsqueeze(-1),
        }
        measured: dict[str, Any] = {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
        measured["status"] = np.array([status.label for status in Status])[measured["status"]]
        return self.rows(label, numbers, measured | {"seconds": fit.seconds / fit.status.numel()})

    def failure(self, label: str, numbers: Sequence[int], error: Exception) -> pd.DataFrame:
        """Report an error at once, and give the rows that record it."""
        reason = f"error: {' '.join(str(error).split()) or type(error).__name__}"
        where = ", ".join(f"{name}={value}" for name, value in self.labels.items())
        warn(f"{label} failed at {where} with this {reason}", CellWarning)
        nothing = dict.fromkeys(("estimate", "std_error", "log_likelihood"), math.nan)
        return self.rows(
            label, numbers, nothing | {"status": reason, "iterations": 0, "seconds": math.nan}
        )


def _run_cell(
    cell: _Cell,
    estimators: Mapping[str, Estimator],
    stores: Mapping[str, Store],
    numbers: range,
    length: int,
    bar: Any,
) -> list[pd.DataFrame]:
    failures: dict[str, list[pd.DataFrame]] = {label: [] for label in estimators}

    def work(begin: int, end: int) -> int:
        block, panel = numbers[begin:end], None
        for label, estimator in estimators.items():
            lacking = [number for number in block if number not in stores[label].done]
            if not lacking or failures[label]:
                continue
            try:
                if panel is None:
                    panel = simulate(
                        cell.model,
                        cell.truth,
                        agents=cell.agents,
                        periods=cell.periods,
                        replications=block,
                        seed=cell.seed,
                    )
                own = (
                    panel
                    if len(lacking) == len(block)
                    else panel[[number - block.start for number in lacking]]
                )
                stores[label].add(cell.fit(label, estimator, own, lacking))
            except Exception as error:
                if isinstance(error, StorageError) or out_of_memory(error):
                    raise
                failures[label].append(
                    cell.failure(label, [n for n in numbers if n not in stores[label].done], error)
                )
        return len(block)

    for count in in_chunks(work, len(numbers), length):
        bar.update(count)
    return [stores[label].results(numbers, failures[label]) for label in estimators]


def labelled(estimators: Any) -> dict[str, Estimator]:
    """Estimators by label, from one, a list or a dictionary."""
    given = list(estimators.values()) if isinstance(estimators, Mapping) else _listed(estimators)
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


def _listed(value: Any) -> list[Any]:
    return (
        list(value)
        if isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0
        else [value]
    )


def _cells(
    model: Model,
    theta: Any,
    start: Any,
    fixed: Fixed,
    discount: Any,
    sizes: list[tuple[Any, Any]],
    **shared: Any,
) -> list[_Cell]:
    cells = []
    for beta in _listed(discount):
        own, truth = (
            model,
            model.defaults if theta is None else form_of(model).vector(theta).detach().clone(),
        )
        if truth.ndim != 1 or form_of(model).dynamics.batch:
            raise OptionError(
                "monte_carlo takes one true parameter vector [K] and one set of transitions."
            )
        if beta is not None and model.discount in model.names:
            truth[model.names.index(str(model.discount))] = float(beta)
        elif beta is not None:
            own = model.replace(discount=float(beta))
        starts, box = start_and_box(form_of(own), truth if start is None else start, fixed)
        held = [name for name, free in zip(model.names, box.free.tolist(), strict=True) if not free]
        for agents, periods in sizes:
            check_count("agents", agents)
            check_count("periods", periods or model.horizon)
            size: dict[str, Any] = {
                "agents": int(agents),
                "periods": int(periods or model.horizon or 0),
            }
            cells.append(_Cell(own, truth, starts.reshape(-1, len(truth)), held, **size, **shared))
    return cells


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
) -> pd.DataFrame:
    """Simulate and estimate many times, for each combination of sample size and discount factor.

    An estimator that raises an error in a cell gives a ``CellWarning`` at once and rows whose
    status is that error; the rest goes on.

    Args:
        model: The model.
        estimators: One or more, optionally by label. All see the same samples.
        agents: One or more numbers of agents.
        periods: One or more numbers of periods. By default the horizon.
        discount: One or more discount factors. By default the model's.
        replications: Their number, or the range of their numbers that this call is to do.
        theta: The true parameters. By default ``model.defaults``.
        start: One start [K] or several [n, K]. By default the truth.
        fixed: As for ``estimate``.
        covariance: As for ``estimate``.
        seed: With its number, all that a replication's random numbers depend on.
        store: A folder that keeps each chunk's results, from which the same design resumes.
        device: Where to compute. By default the model's device.
        memory: The gigabytes that a chunk's samples may take.
        chunk_size: The most replications at once, in place of what ``memory`` allows.
        progress: Whether to show a progress bar. By default, on a terminal.

    Returns:
        One row for each cell, estimator, replication, start and free parameter.
        ``montecarlo.summarise`` condenses it.
    """
    from tqdm import tqdm

    estimators, sizes = (
        labelled(estimators),
        list(itertools.product(_listed(agents), _listed(periods))),
    )
    if not isinstance(replications, range):
        check_count("replications", replications)
        replications = range(replications)
    if not replications or replications.step != 1 or replications.start < 0:
        raise OptionError(
            f"replications must be a number, or a range of consecutive numbers, not {replications}."
        )
    check_count("seed", seed, 0)
    check_count("chunk_size", 1 if chunk_size is None else chunk_size)
    if memory is not None and not memory > 0:
        raise OptionError(f"memory must be a positive number of gigabytes, not {memory!r}.")
    form_of(model)
    model = model if device is None else model.to(device)
    cells = _cells(model, theta, start, fixed, discount, sizes, covariance=covariance, seed=seed)
    frames, hidden = [], None if progress is None else not progress
    with tqdm(
        total=len(cells) * len(replications), unit="sample", disable=hidden, delay=1, leave=False
    ) as bar:
        for cell in cells:
            design = {
                f.name: plain_data(getattr(cell, f.name))
                for f in dataclasses.fields(cell)
                if f.name != "model"
            }
            if store is not None:
                design |= {
                    "model": model_digest(cell.model, cell.truth),
                    "torchddc": versions()["torchddc"],
                }
            stores = {
                label: Store(store, design | {"label": label, "estimator": plain_data(e)})
                for label, e in estimators.items()
            }
            length = chunk_size or chunk_length(
                RECORD_BYTES * cell.agents * cell.periods, model.device, memory and memory * 1e9
            )
            frames += _run_cell(cell, estimators, stores, replications, length, bar)
    return pd.concat(frames, ignore_index=True)
