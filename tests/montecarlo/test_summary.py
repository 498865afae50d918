"""Summaries of a few results, small enough to work out on paper."""

import numpy as np
import pandas as pd

from tests.plain import close
from torchddc.montecarlo import summarise


def summary_of(*rows):
    columns = ["replication", "start", "estimate", "std_error", "log_likelihood", "status"]
    results = pd.DataFrame(rows, columns=columns).assign(
        estimator="E", parameter="a", truth=1.0, iterations=1, seconds=0.5
    )
    return summarise(results).iloc[0]


def test_each_replication_counts_once_by_its_best_converged_start():
    found = summary_of(
        (0, 0, 9.0, 1.0, -12.0, "converged"),
        (0, 1, 2.0, 1.0, -10.0, "converged"),
        (1, 0, 4.0, 1.0, -20.0, "converged"),
        (1, 1, 7.0, 1.0, -21.0, "converged"),
        (2, 0, 50.0, 1.0, -1.0, "stalled"),
        (2, 1, 0.0, 4.0, -30.0, "converged"),
    )
    expected = {  # the errors are 1, 3 and -1
        "mean": 2,
        "bias": 1,
        "bias_mcse": 2 / np.sqrt(3),
        "sd": 2,
        "rmse": np.sqrt(11 / 3),
        "se_over_sd": 1,
        "coverage": 2 / 3,
        "failure_rate": 1 / 6,
    }
    close(found[list(expected)].astype(float), list(expected.values()))


def test_an_estimate_without_a_standard_error_counts_for_bias_but_not_for_coverage():
    found = summary_of(
        (0, 0, 2.0, 1.0, 0.0, "converged"),
        (1, 0, 4.0, 1.0, 0.0, "converged"),
        (2, 0, 0.0, np.nan, 0.0, "converged"),
    )
    close(found[["bias", "coverage", "se_over_sd"]].astype(float), [1, 0.5, 0.5])
