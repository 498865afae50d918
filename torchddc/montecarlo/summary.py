"""What a Monte Carlo study shows, with the Monte Carlo standard error of each figure."""

import math
from typing import Any

import numpy as np
import pandas as pd

from torchddc.errors import OptionError
from torchddc.estimation.results.fit import critical_value
from torchddc.numerics.entry import public

MEASURED = [
    "replication",
    "start",
    "parameter",
    "truth",
    "estimate",
    "std_error",
    "log_likelihood",
    "status",
    "iterations",
    "seconds",
]
FIGURES = ["bias", "sd", "rmse", "se_over_sd", "coverage", "failure_rate"]
# Two converged searches whose criteria differ by more than this are at different maxima.
OTHER_MAXIMUM = 0.05


def design_columns(results: pd.DataFrame) -> list[str]:
    """The columns that tell cells apart: all but those that ``monte_carlo`` measures."""
    if lacking := [
        name for name in (*MEASURED, "estimator") if name not in getattr(results, "columns", ())
    ]:
        raise OptionError(
            f"These are not the results of monte_carlo: they lack {', '.join(lacking)}."
        )
    design = [name for name in results.columns if name not in (*MEASURED, "estimator")]
    return [*design, "estimator"]


def best_starts(results: pd.DataFrame) -> pd.DataFrame:
    """For each replication, the rows of its converged start with the highest likelihood."""
    good = results[results["status"] == "converged"].sort_values(
        "log_likelihood", ascending=False, kind="stable"
    )
    return good.drop_duplicates([*design_columns(results), "replication", "parameter"]).sort_index()


def _mean(values: np.ndarray) -> tuple[float, float]:
    """The mean and its standard error."""
    count = len(values)
    mean = values.mean() if count else math.nan
    return mean, values.std(ddof=1) / math.sqrt(count) if count > 1 else math.nan


def _figures(cell: pd.DataFrame, critical: float) -> dict[str, Any]:
    """The summary's row for one cell, estimator and parameter."""
    best = best_starts(cell)
    error, se = (best["estimate"] - best["truth"]).to_numpy(), best["std_error"].to_numpy()
    has_se, count = np.isfinite(se), len(error)
    failed = (cell["status"] != "converged").groupby(cell["replication"]).mean().to_numpy()
    found = {"bias": _mean(error), "failure_rate": _mean(failed)}
    found["coverage"] = _mean((np.abs(error) <= critical * se)[has_se].astype(float))
    mse, sd = _mean(error**2), error.std(ddof=1) if count > 1 else math.nan
    found["rmse"] = (
        math.sqrt(mse[0]),
        mse[1] / (2 * math.sqrt(mse[0])) if mse[0] else 0.0,
    )
    found["sd"] = sd if sd == 0 else math.nan, math.nan
    found["se_over_sd"] = math.nan, math.nan
    if sd > 0:
        # By the delta method, from each replication's influence on the logarithm of the s.d.
        influence = ((error - error.mean()) / sd) ** 2 / 2
        found["sd"] = sd, sd * _mean(influence)[1]
        if has_se.any():
            ratio = se[has_se].mean() / sd
            found["se_over_sd"] = (
                ratio,
                ratio * _mean(se[has_se] / se[has_se].mean() - influence[has_se])[1],
            )
    truth = cell["truth"].iloc[0]
    reasons = cell.loc[cell["status"] != "converged", "status"].value_counts()
    return {
        "truth": truth,
        "mean": truth + found["bias"][0],
        **{
            name + suffix: found[name][i]
            for name in FIGURES
            for i, suffix in enumerate(("", "_mcse"))
        },
        "seconds_per_fit": cell["seconds"].mean(),
        "replications": len(failed),
        "fits": len(cell),
        "failures": "; ".join(f"{count} {reason}" for reason, count in reasons.items()),
    }


def _share_with_several_maxima(cell: pd.DataFrame) -> float:
    """The share of replications whose starts converged to different heights."""
    heights = cell[cell["status"] == "converged"].groupby("replication")["log_likelihood"]
    return float((heights.max() - heights.min() > OTHER_MAXIMUM).mean())


@public
def summarise(results: pd.DataFrame, *, level: float = 0.95) -> pd.DataFrame:
    """One row for each cell, estimator and parameter.

    ``bias``, ``sd``, ``rmse``, ``se_over_sd`` and ``coverage`` use each replication's best
    converged start. ``failure_rate`` and ``seconds_per_fit`` count every fit, and ``failures``
    gives the reasons. A column ending in ``_mcse`` is a Monte Carlo standard error. With several
    starts, ``several_maxima`` is the share of replications in which they reached different maxima.
    """
    keys, critical = [*design_columns(results), "parameter"], critical_value(level)
    cells = results.reset_index(drop=True).groupby(keys, sort=False, dropna=False)
    summary = pd.DataFrame(
        [dict(zip(keys, key, strict=True)) | _figures(cell, critical) for key, cell in cells]
    )
    if results["start"].nunique() > 1:
        summary["several_maxima"] = [_share_with_several_maxima(cell) for _, cell in cells]
    return summary
