"""What a fit's checks of itself cost.

python -m experiments.self_checks

Each fit is timed in turn as it is, and with one check taken out.
"""

import dataclasses
import statistics
import warnings
from unittest import mock

import numpy as np

import torchddc as ddc
from experiments.common import show, timed, verdict
from gallery.covariates import covariates
from gallery.land_use import land_use
from gallery.machine import machine
from gallery.migration import migration
from gallery.random_cost import random_cost
from gallery.wage_equation import wage_equation

WITHOUT_CONFIRMATION = mock.patch("torchddc.estimation.driver.confirm", lambda *_: None)
WITHOUT_MEASURING = mock.patch("torchddc.estimation.accuracy.measure", lambda *_: [])


def one_fit(model, agents, periods=None, estimator=None):
    panel = ddc.simulate(model, model.defaults, agents=agents, periods=periods)
    start = 0.8 * model.defaults
    return lambda: ddc.estimate(model, dataclasses.replace(panel), estimator, start=start)


def bus_study():
    model = ddc.models.bus_engine()
    panels = ddc.simulate(model, model.defaults, agents=50, periods=120, replications=250)
    starts = np.array([[4.0, 1], [5, 2], [6, 3], [7, 4], [8, 5]])[:, None]
    return lambda: ddc.estimate(model, panels[:], start=starts)


def bus_monte_carlo():
    model = ddc.models.bus_engine()
    return lambda: ddc.monte_carlo(model, ddc.NFXP(), agents=50, periods=120, replications=1000)


def cost(name, work, without, repeats):
    """The milliseconds without the check, and the share that it adds."""
    work()
    checked, unchecked = [], []
    for _ in range(repeats):
        checked.append(timed(work, 0)[1])
        with without:
            unchecked.append(timed(work, 0)[1])
    seconds = statistics.median(unchecked)
    return [name, 1000 * seconds, statistics.median(checked) / seconds - 1]


if __name__ == "__main__":
    warnings.simplefilter("ignore", ddc.errors.ApproximationWarning)
    bus = ddc.models.bus_engine(states=90)
    routes = {
        "1,250 bus fits": (bus_study(), 31),
        "1,000 bus replications": (bus_monte_carlo(), 15),
        "one bus fit": (one_fit(bus, 37, 117, ddc.NFXP(transitions="increments")), 301),
        "a small traced utility": (one_fit(machine(), 2000, 20), 301),
        "2,000 rows of covariates": (one_fit(covariates(), 2000, 20), 15),
        "migration, by periods": (one_fit(migration(), 2000), 5),
        "a wage equation, in torch": (one_fit(wage_equation(), 2000), 5),
    }
    confirmed = [cost(name, work, WITHOUT_CONFIRMATION, n) for name, (work, n) in routes.items()]
    show("Confirming the shortcuts", confirmed, ["work", "ms without", "added"], 3)
    rules = {
        "15 nodes": one_fit(random_cost(), 500, 20),
        "an AR1": one_fit(land_use(), 1000, 10, ddc.NFXP(transitions="parameters")),
        "normal shocks": one_fit(ddc.models.work_or_study(), 100),
    }
    measured = [cost(name, work, WITHOUT_MEASURING, 3) for name, work in rules.items()]
    show("Measuring the approximations", measured, ["work", "ms without", "added"], 3)
    verdict(
        {"the bus study takes at most a tenth longer": max(row[2] for row in confirmed[:2]) <= 0.1}
        | {f"{name}: at most a fifth longer": added <= 0.2 for name, _, added in confirmed[2:]}
    )
