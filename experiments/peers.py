"""Time ruspy, econirl and respy. Each function runs under the Python in which that peer is
installed.

ruspy and respy are the packages of OpenSourceEconomics on GitHub, not those of these names on PyPI.
"""

import inspect
import os
import resource
import statistics
import tempfile
import time

import numpy as np
import pandas as pd


def _timed(work):
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def _fits(fit, path, starts):
    """Fit each sample in a CSV file from each start, after one fit that warms the peer up."""
    samples = [sample for _, sample in pd.read_csv(path).groupby("replication")]
    cold = _timed(lambda: fit(samples[0], starts[0]))[1]
    found = [_timed(lambda: fit(sample, start)) for sample in samples for start in starts]  # noqa: B023
    seconds = statistics.median(seconds for _, seconds in found)
    return {"cold": cold, "seconds": seconds, "params": [params for params, _ in found]}


def ruspy_fits(path, states, discount, starts):
    """The first stage, then SciPy's BFGS with analytic gradients. Standard errors are left out."""
    from ruspy.estimation.criterion_function import get_criterion_function
    from scipy.optimize import minimize

    model = {
        "discount_factor": discount,
        "num_states": states,
        "maint_cost_func": "linear",
        "cost_scale": 1e-3,
    }

    def fit(sample, start):
        frame = sample.rename(columns={"choice": "decision", "increment": "usage"}).set_index(
            ["agent", "period"]
        )
        functions, _ = get_criterion_function(
            {"model_specifications": model, "method": "NFXP"}, frame
        )
        return minimize(
            functions["criterion_function"],
            np.array(start, float),
            jac=functions["criterion_derivative"],
            method="BFGS",
        ).x.tolist()

    return _fits(fit, path, starts)


def _econirl_bus(states, discount, increments):
    import jax.numpy as jnp
    from econirl.core.types import DDCProblem

    keep, features = np.zeros((states, states)), np.zeros((states, 2, 2))
    for j, chance in enumerate(increments):
        np.add.at(keep, (np.arange(states), np.minimum(np.arange(states) + j, states - 1)), chance)
    features[:, 1, 0], features[:, 0, 1] = -1, -1e-3 * np.arange(states)
    return (
        DDCProblem(states, 2, discount),
        jnp.array(np.stack([keep, np.tile(keep[0], (states, 1))])),
        jnp.array(features),
    )


def econirl_fits(path, states, discount, starts):
    """BHHH around policy iteration, which is much faster than its default solver."""
    import jax.numpy as jnp
    from econirl.core.types import Panel
    from econirl.estimation.nfxp import NFXPEstimator
    from econirl.preferences.linear import LinearUtility

    def fit(sample, start):
        counts = np.bincount(sample["increment"].dropna().astype(int))
        problem, transitions, features = _econirl_bus(states, discount, counts / counts.sum())
        state, choice, agent = (sample[name].to_numpy() for name in ("state", "choice", "agent"))
        panel = Panel.from_numpy(state, choice, state, agent)
        estimator = NFXPEstimator(inner_solver="policy", inner_tol=1e-10, inner_max_iter=100)
        found = estimator.estimate(
            panel, LinearUtility(features), problem, transitions, jnp.array(start, float)
        )
        return np.asarray(found.parameters).tolist()

    return _fits(fit, path, starts)


def econirl_solve(states, discount, increments, theta):
    from econirl.core.bellman import SoftBellmanOperator
    from econirl.core.solvers import policy_iteration

    problem, transitions, features = _econirl_bus(states, discount, increments)

    def solve():
        return np.asarray(
            policy_iteration(
                SoftBellmanOperator(problem, transitions), features @ np.array(theta)
            ).policy
        )

    cold = _timed(solve)[1]
    ccp, seconds = _timed(solve)
    return {"cold": cold, "seconds": seconds, "replace": ccp[:, 1].tolist()}


def _respy():
    import respy

    if "@nb.njit\ndef _get_continuation_values" not in inspect.getsource(respy.state_space):
        raise SystemExit(
            "Restore @nb.njit on respy.state_space._get_continuation_values: it is ten times "
            "slower without."
        )
    return respy


def respy_moments(repeats):
    """One evaluation of the criterion for Keane-Wolpin 1994, with 1,000 agents and 500 draws."""
    respy = _respy()

    def shares(frame):
        return frame.groupby("Period")["Choice"].value_counts(normalize=True).unstack()

    def wages(frame):
        return frame.groupby("Period")["Wage"].agg(["mean", "std"])

    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        began = time.perf_counter()
        params, options = respy.get_example_model("kw_94_one", with_data=False)
        data, moments = respy.get_simulate_func(params, options)(params), [shares, wages]
        observed = [own(data).fillna(0) for own in moments]
        weights = respy.get_diag_weighting_matrix(observed)
        criterion = respy.get_moment_errors_func(
            params, options, moments, lambda frame: frame.fillna(0), observed, weights
        )
        setup = time.perf_counter() - began
        times = [_timed(lambda: criterion(params))[1] for _ in range(1 + repeats)]
    return {"cold": setup + times[0], "seconds": statistics.median(times[1:])}


def respy_times(name, repeats):
    """Building the states, a solve and, for 1994, a likelihood, at 500 and 200 draws."""
    respy = _respy()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)  # respy keeps its states in the working directory
        params, options = respy.get_example_model(name, with_data=False)
        solve, build = _timed(lambda: respy.get_solve_func(params, options))
        works = {"solve": solve}
        if "94" in name:
            works["likelihood"] = respy.get_log_like_func(
                params, options, respy.get_simulate_func(params, options)(params)
            )
        found = {"build": build}
        for label, work in works.items():
            times = [_timed(lambda: work(params))[1] for _ in range(1 + repeats)]  # noqa: B023
            found[label], found[f"cold {label}"] = statistics.median(times[1:]), times[0]
    return {**found, "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}
