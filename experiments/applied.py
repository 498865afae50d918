"""The models of ``applied_models``: coverage by Monte Carlo, and one fit beside plain NumPy.

python -m experiments.applied [replications=1000] [only=land_use] [timing=false] [device=cuda]

The bus routes' samples are of a smaller design, with 21 mileages on 3 routes. The NumPy script is
the likelihood in ``applied_plain`` under SciPy's BFGS, which gives no standard errors.
"""

from pathlib import Path

import numpy as np
from scipy.optimize import minimize

import torchddc as ddc
from experiments import applied_models as models
from experiments import applied_plain as plain
from experiments.common import coverage_rows, options, report_coverage, show, timed

FULL, FIRST_STEP = ddc.NFXP(likelihood="full"), ddc.NFXP(transitions="parameters")
# The model's size, the estimators, the agents, the periods, and the parameters that are fixed.
STUDIES = {
    "job_search": ({"horizon": 12}, {"full": FULL, "first step": FIRST_STEP}, 1000, None, None),
    "retirement": ({"horizon": 20}, {"full": FULL}, 2000, None, None),
    "bus_routes": (
        {"miles": 21, "routes": 3, "horizon": 10},
        {"NFXP": ddc.NFXP(), "finite dependence": ddc.FiniteDependence()},
        2000,
        None,
        ["beta"],
    ),
    "land_use": ({}, {"full": FULL, "first step": FIRST_STEP}, 200, 10, None),
    "route_choice": ({}, {"NFXP": ddc.NFXP()}, 300, 30, None),
}


def coverage(name, replications, device):
    size, estimators, agents, periods, fixed = STUDIES[name]
    results = ddc.monte_carlo(
        getattr(models, name)(**size),
        estimators,
        agents=agents,
        periods=periods,
        fixed=fixed,
        replications=replications,
        device=device,
    )
    return coverage_rows(name, results)


def one_fit(name, data, device):
    """At the model's full size, from 10% below the truth."""
    model, estimator = getattr(models, name)().to(device), next(iter(STUDIES[name][1].values()))
    if name == "bus_routes":
        panel = models.bus_panel(data)
    else:
        panel = ddc.simulate(model, model.defaults, agents=2000, periods=STUDIES[name][3])
    frame, start = panel.to_frame(labels=name != "bus_routes"), 0.9 * model.defaults
    fit, cold, warm = timed(lambda: ddc.estimate(model, panel, estimator, start=start), 1)

    def loss(theta):
        return -getattr(plain, name)(dict(zip(model.names, theta, strict=True)), frame) / len(frame)

    def script():
        with np.errstate(all="ignore"):
            return minimize(loss, start.cpu().numpy(), options={"gtol": 1e-7}).x

    found, seconds, _ = timed(script, 0)
    gap = np.abs((fit.params.cpu().numpy() - found) / fit.std_errors.cpu().numpy()).max()
    return [name, cold, warm, seconds, seconds / warm, gap]


def main():
    given = options(replications=1000, only=None, timing=True, data=None)
    names = [given.only] if given.only else list(STUDIES)
    if given.timing:
        rows = [one_fit(name, Path(given.data), given.device) for name in names]
        show("One fit", rows, ["model", "first call", "seconds", "NumPy", "ratio", "gap in s.e."])
    if not given.replications:
        return
    rows = [row for name in names for row in coverage(name, given.replications, given.device)]
    report_coverage(rows)


if __name__ == "__main__":
    main()
