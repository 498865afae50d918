"""Published kinds of model, in names, against plain NumPy and against respy."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import minimize

import torchddc as ddc
from experiments import applied_models as models
from experiments import applied_plain as plain
from tests.plain import array, close, close_in_units, close_relative

CASES = {
    "job_search": ({"horizon": 8}, None, "full"),
    "retirement": ({"horizon": 20}, None, "full"),
    "bus_routes": ({"miles": 11, "routes": 3, "horizon": 6}, None, "choices"),
    "route_choice": ({}, 40, "choices"),
}


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_and_its_maximum_are_numpys(name):
    size, periods, likelihood = CASES[name]
    model = getattr(models, name)(**size)
    panel = ddc.simulate(model, model.defaults, agents=1500, periods=periods)
    frame = panel.to_frame(labels=True)

    def reference(theta):
        return getattr(plain, name)(dict(zip(model.names, theta, strict=True)), frame, **size)

    point = 0.9 * model.defaults
    close(ddc.log_likelihood(model, point, panel, likelihood=likelihood), reference(array(point)))
    fit = ddc.estimate(model, panel, ddc.NFXP(likelihood=likelihood), start=point)
    best, root = array(fit.params), np.linalg.cholesky(array(fit.covariance))
    close(fit.log_likelihood, reference(best))
    # A tenth of a standard error along each axis costs 0.005, and the same on both sides.
    losses = [
        [reference(best) - reference(best + s * axis) for axis in root.T] for s in (0.1, -0.1)
    ]
    close_in_units(losses, 0.005, 0.005, 0.03)
    close_in_units(fit.params, model.defaults, fit.std_errors, 4)


def test_the_bus_routes_give_the_published_programs_maximum(data):
    model = models.bus_routes()
    fit = ddc.estimate(model, models.bus_panel(data), start=[1.9, -0.15, 1.0, 0.8])
    close_in_units(fit.params, [1.937828, -0.149663, 1.097167, 0.908253], 1e-6, 2)
    close_in_units(fit.log_likelihood, -8764.972115, 1e-6, 1)


def test_eleven_points_are_within_half_a_per_cent_of_the_continuous_answer():
    fine = models.land_use(101)
    frame = ddc.simulate(fine, fine.defaults, agents=1000, periods=20).to_frame(labels=True)
    panel = ddc.Panel.from_frame(frame, state=["cleared", "price"])
    fits = [ddc.estimate(m, panel, ddc.NFXP(likelihood="full")) for m in (models.land_use(), fine)]
    best, errors = array(fits[1].params), array(fits[1].std_errors)

    def loss(step):
        return -plain.land_use(dict(zip(fine.names, best + errors * step, strict=True)), frame)

    exact = best + errors * minimize(loss, np.zeros(5), options={"gtol": 1e-3, "eps": 1e-5}).x
    close_relative(fits[1].params, exact, 1e-4)
    close_relative(fits[0].params, exact, 5e-3)


def respy(data, name):
    file = data.parent / "reference" / f"respy_{name}.json"
    if not file.exists():
        pytest.skip(f"needs reference/{file.name} beside TORCHDDC_DATA")
    return json.loads(file.read_text())


def coded(rows):
    frame = pd.DataFrame(rows)
    for ours, theirs, value in [
        ("fished", "last_choice", "fishing"),
        ("rich", "grounds", "rich"),
        ("sick", "illness", "sick"),
    ]:
        frame[ours] = (frame[theirs] == value).astype(int) if theirs in frame else 0
    return frame


def fishing(known):
    choices, ill = known["choices"], "sick_sick" in known["parameters"]
    pairs = [(a, b) for i, a in enumerate(choices) for b in choices[i + 1 :]]
    absent = ["wage_rich", "fishing_sick", "fishing_entry", "hammock_sick"]

    def illness(p, x, choice):
        index = p["sick_constant"] + p["sick_sick"] * x["sick"] + p["sick_rich"] * x["rich"]
        sick = (index + p["sick_experience"] * x["experience"]).sigmoid()
        return [1 - sick, sick]

    def utility(p, x):
        fish = p["fishing_sick"] * x["sick"] + p["fishing_entry"] * (1 - x["fished"])
        return {
            "fishing": p["fishing_constant"] + fish,
            "hammock": p["hammock_constant"] + p["hammock_sick"] * x["sick"],
        } | ({"friday": p["friday_constant"]} if ill else {})

    first = torch.cartesian_prod(*map(torch.tensor, [[0, 2], [0, 1], [0, 1], [0, 1]])).T
    return ddc.Model(
        parameters=dict.fromkeys([*absent, "sick_experience", "sick_rich"], 0.0)
        | known["parameters"]
        | {"present_bias": 1.0},
        choices=choices,
        states=ddc.States(
            initial=dict(zip(["experience", "fished", "rich", "sick"], first, strict=True)),
            move=lambda x, a: {
                "experience": x["experience"] + (a == "fishing"),
                "fished": ill and a == "fishing",
            },
            markov={"sick": ddc.Markov([0, 1], illness)} if ill else {},
        ),
        utility=utility,
        log_wages=lambda p, x: {
            "fishing": p["wage_constant"]
            + p["wage_experience"] * x["experience"]
            + p["wage_rich"] * x["rich"]
        },
        shocks=ddc.Normal(
            sd={a: f"sd_{a}" for a in choices},
            correlations={(a, b): f"corr_{a}_{b}" for a, b in pairs},
            measurement_error={"fishing": "measurement_error"},
            draws=torch.tensor(known["emax_draws"], dtype=torch.float64),
            likelihood_draws=torch.tensor(known["likelihood_draws"], dtype=torch.float64),
            smoothing=known["smoothing"],
        ),
        discount="discount",
        present_bias=ddc.PresentBias("present_bias"),
        horizon=known["periods"],
    )


@pytest.mark.parametrize("name", ["exogenous", "present_bias"])
def test_values_and_likelihoods_are_respys(data, name):
    known = respy(data, name)
    model, state = fishing(known), ["experience", "fished", "rich", "sick"]
    panel = ddc.Panel.from_frame(coded(known["data"]), state=state, outcomes=["wage"])
    for result in known["results"]:
        theta = {name: value for name, value in result.items() if name in model.names}
        terms = ddc.log_likelihood(model, theta, panel, by_agent=True)
        close_in_units(terms, result["log_likelihood_by_agent"], 1e-9, 1)
        both = coded(result["emax"]).merge(
            ddc.solve(model, theta).to_frame(), on=["period", *state]
        )
        assert len(both) >= 0.7 * len(result["emax"])
        close_in_units(both["value"], both["emax"], 1e-9, 1)
