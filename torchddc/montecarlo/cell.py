"""The cells of a study's design, and the rows that record their results."""

import dataclasses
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
from torchddc.errors import CellWarning, OptionError, check_count, warn
from torchddc.estimation.base import Estimator
from torchddc.estimation.job import Job
from torchddc.estimation.options import Fixed, Run, start_and_box
from torchddc.estimation.results.fit import Fit
from torchddc.estimation.starts import fits_from_starts
from torchddc.model.model import Model, spec_of
from torchddc.model.refinement import Rule
from torchddc.numerics.status import Status
from torchddc.numerics.user_functions import guarded


@dataclass(frozen=True)
class Cell:
    """One model, true parameter vector and sample size, with the options of all its fits."""

    model: Model
    truth: Tensor
    starts: Tensor
    fixed: list[str]
    covariance: str | None
    agents: int
    periods: int
    seed: int
    unobserved: Any
    searches: int  # for each of ``starts``: its own, and the rest from drawn points

    def samples(self, numbers: range) -> Panel:
        """What the estimators see of the replications with these ``numbers``."""
        panel = simulate(
            self.model,
            self.truth,
            agents=self.agents,
            periods=self.periods,
            replications=numbers,
            seed=self.seed,
        )
        return self.observed(panel)

    def job(self, estimator: Estimator, panel: Panel, rule: Rule) -> Job:
        """The fits [replications, starts] to a ``panel`` of samples, on a settled ``rule``."""
        run = Run(self.starts, self.fixed, self.covariance, progress=False)
        job = Job.of(self.model, panel[:, None], estimator, run).on_rule(rule)
        return dataclasses.replace(job, is_judged=False)

    def fit(self, job: Job) -> Fit:
        """The fits [replications, starts times searches] of a ``job`` of this cell."""
        if self.searches == 1:
            return job.fit()
        fits = fits_from_starts(job.model, job, self.searches)
        return fits._take(fits._places().movedim(0, -1).flatten(1))

    def observed(self, panel: Panel) -> Panel:
        """What the estimators see of simulated samples."""
        if not self.unobserved:
            return panel
        if callable(self.unobserved):
            return guarded(self.unobserved, "unobserved", "panel", advice="")(panel)
        return panel.hide(self.unobserved)

    @property
    def labels(self) -> dict[str, Any]:
        """The columns that identify this cell in the results."""
        spec = spec_of(self.model)
        own = spec.population.some(self.truth[None])[:1]
        # Where the factor varies, the largest stands for it.
        discount = float(spec.discounting.at(own, spec.space.sample(4096)).max())
        return {"agents": self.agents, "periods": self.periods, "discount": discount}

    @property
    def description(self) -> str:
        """The ``labels``, for a message."""
        return ", ".join(f"{name}={value}" for name, value in self.labels.items())

    def rows(self, label: str, numbers: Sequence[int], measured: Mapping[str, Any]) -> pd.DataFrame:
        """One row for each replication, start and free parameter.

        The arrays in ``measured`` broadcast to [replications, starts, K].
        """
        names = np.array(self.model.names)
        shape = (len(numbers), len(self.starts) * self.searches, len(names))
        free = ~np.isin(names, self.fixed)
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

    def fitted(self, label: str, numbers: Sequence[int], fit: Fit) -> pd.DataFrame:
        """The rows of a fit whose batch is [replications, starts]."""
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

    def failed(self, label: str, numbers: Sequence[int], status: str) -> pd.DataFrame:
        """The rows of replications that have no fit."""
        nothing = dict.fromkeys(("estimate", "std_error", "log_likelihood"), math.nan)
        return self.rows(
            label, numbers, nothing | {"status": status, "iterations": 0, "seconds": math.nan}
        )


def listed(value: Any) -> list[Any]:
    """One value or several, as a list."""
    return (
        list(value)
        if isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0
        else [value]
    )


def swept(name: str, value: Any) -> list[Any]:
    """The values of an option that takes one or several, of which there must be at least one."""
    if not (values := listed(value)):
        raise OptionError(f"{name} is empty. Give at least one value.")
    return values


def _check_finite(what: str, theta: Tensor, model: Model) -> None:
    finite = theta.isfinite().reshape(-1, len(model.names)).all(0).tolist()
    if not all(finite):
        name = model.names[finite.index(False)]
        raise OptionError(f"{what} must hold finite numbers, and {name!r} is NaN or infinite.")


def _start(model: Model, truth: Tensor, start: Any, fixed: Fixed) -> Any:
    """``start``, with the true value of each ``fixed`` parameter that it does not name."""
    if not isinstance(start, Mapping):
        return truth if start is None else start
    held = [fixed] if isinstance(fixed, str) else list(fixed or ())
    return {name: truth[k] for k, name in enumerate(model.names) if name in held} | dict(start)


def cells_of(
    model: Model,
    theta: Any,
    start: Any,
    fixed: Fixed,
    discount: Any,
    sizes: list[tuple[Any, Any]],
    **shared: Any,
) -> list[Cell]:
    """A cell for each discount factor and each pair of agents and periods in ``sizes``."""
    swept("start", start)
    cells = []
    for beta in swept("discount", discount):
        cell_model, parameters = model, spec_of(model).parameters
        truth = model.defaults if theta is None else parameters.vector(theta).detach().clone()
        if truth.ndim != 1 or spec_of(model).dynamics.batch:
            raise OptionError(
                "monte_carlo takes one true parameter vector [K] and one set of transitions."
            )
        if beta is not None and not spec_of(model).discounting.single:
            raise OptionError(
                "discount=... replaces one discount factor, and this model has several. Run a "
                "study for each model."
            )
        if beta is not None and isinstance(model.discount, str) and model.discount in model.names:
            truth[model.names.index(str(model.discount))] = float(beta)
        elif beta is not None:
            cell_model = model.replace(discount=float(beta))
        _check_finite("theta", truth, model)
        starts, box = start_and_box(spec_of(cell_model), _start(model, truth, start, fixed), fixed)
        _check_finite("start and fixed", starts, model)
        fixed_names = [
            name for name, free in zip(model.names, box.free.tolist(), strict=True) if not free
        ]
        starts = starts.reshape(-1, len(truth))
        if bool((starts != starts[0])[:, ~box.free].any()):
            warn(
                "A fixed parameter differs between the starts, so a summary, which takes each "
                "sample's best start, mixes its values. Run a study for each value.",
                CellWarning,
            )
        horizon = spec_of(model).space.horizon
        for agents, periods in sizes:
            check_count("agents", agents)
            check_count("periods", horizon if periods is None else periods)
            size: dict[str, Any] = {
                "agents": int(agents),
                "periods": int(periods or horizon or 0),
            }
            cells.append(Cell(cell_model, truth, starts, fixed_names, **size, **shared))
    return cells
