"""People who each have a 30-state programme of their own, for 20 periods, beside plain NumPy.

python -m experiments.many_people [people=[2000,10000,100000]] [horizon=20] [device=cuda]

Each size runs in a process of its own. NumPy runs at the first, by BFGS and without errors.
"""

import numpy as np
import pandas as pd
from scipy.optimize import minimize

import torchddc as ddc
from experiments import population_models, population_plain
from experiments.common import in_process, options, peak_gigabytes, show, timed, verdict


def measure(people, horizon, device, plain):
    model = population_models.covariates(people, horizon=horizon).to(device)
    rows = pd.DataFrame({n: v.numpy() for n, v in model.states.covariates.items()})
    panel, simulation, _ = timed(
        lambda: ddc.simulate(model, model.defaults, initial=rows, periods=20), 0
    )
    start = 0.7 * model.defaults
    fit, seconds, _ = timed(lambda: ddc.estimate(model, panel, start=start), 0)
    z = float(((fit.params - model.defaults) / fit.std_errors).abs().max())
    found = [people, simulation, seconds, peak_gigabytes(), z]
    if not plain:
        return [*found, None]
    frame = panel.to_frame()

    def loss(theta):
        p = dict(zip(model.names, theta, strict=True))
        return -population_plain.covariates(p, frame, horizon=horizon) / len(frame)

    best, script, _ = timed(
        lambda: minimize(loss, start.cpu().numpy(), options={"gtol": 1e-6}).x, 0
    )
    assert np.abs((best - fit.params.cpu().numpy()) / fit.std_errors.cpu().numpy()).max() < 0.05
    return [*found, script]


def main():
    given = options(people=[2000, 10_000, 100_000], horizon=None)
    rows = [
        in_process("experiments.many_people", "measure", n, given.horizon, given.device, i == 0)
        for i, n in enumerate(given.people)
    ]
    show("Seconds", rows, ["people", "simulation", "fit", "GB", "largest error in s.e.", "NumPy"])
    more, slower = rows[-1][0] / rows[-2][0], rows[-1][2] / rows[-2][2]
    verdict(
        {
            f"{rows[-1][3]:.1f} GB, within 4": rows[-1][3] < 4,
            f"{more:g} times the people take {slower:.1f} times as long": slower <= 1.2 * more,
        }
    )


if __name__ == "__main__":
    main()
