"""A search ends at the same maximum in any units and from afar, or its status says that it failed.

Each design is one model, declared in units that are powers of ten. In all of them the samples are
the same, so the maximum is known from the plain units and a start at the truth.
"""

import contextlib
import math

import numpy as np
import pytest
from torch.distributions import Gamma, Normal

import torchddc as ddc
from torchddc.numerics.compiled import torch_only

AGES = ddc.States(
    initial={"age": 0}, move=lambda x, a: {"age": (x["age"] + 1).clamp(max=7) * (a == "keep")}
)
# The parameters that must be positive, and the start of someone who knows nothing.
NAIVE = {"sd": 1.0, "shape": 1.0, "cost:sd": 1.0, "cost[1]": 1.0, "power": 1.0}


def declared(design, wear, cost, money):
    """The model in which these are the units of two parameters and of the outcome."""
    parameters = {"wear": 0.4 / wear, "cost": 3.0 / cost}
    options = {}
    if design == "normal bill":
        parameters |= {"mean": 8 * money, "slope": 0.3 * money, "sd": 2 * money}
        options["outcomes"] = {
            "bill": lambda p, x: {"keep": Normal(p["mean"] + p["slope"] * x["age"], p["sd"])}
        }
    if design == "gamma bill":
        parameters |= {"shape": 3.0, "sd": 2 * money}
        options["outcomes"] = {"bill": lambda p, x: {"keep": Gamma(p["shape"], 1 / p["sd"])}}
    if design == "types":
        options["types"] = ddc.Types({"cost": (1.5 / cost, 5 / cost)})
    if design == "random cost":
        options["types"] = ddc.RandomCoefficients({"cost": 1 / cost}, nodes=9)
    if design == "probit":
        options["shocks"] = ddc.Probit()
    if design == "power":
        parameters["power"] = 0.8

    def utility(p, x):
        age = (1 + x["age"]) ** p["power"] if design == "power" else x["age"]
        return {"keep": -p["wear"] * wear * age, "replace": -p["cost"] * cost}

    return ddc.Model(
        parameters=parameters,
        choices=["keep", "replace"],
        states=AGES,
        utility=utility,
        discount=0.9,
        **options,
    )


def far_starts(model, generator):
    """[3, K]: the naive start, and two that are wrong in sign and by up to a hundred times."""
    naive = np.array([NAIVE.get(name, 0.0) for name in model.names])
    shape = (2, len(naive))
    signs = np.where(naive > 0, 1, generator.choice([-1, 1], shape))
    wrong = model.defaults.cpu().numpy() * signs * 10.0 ** generator.integers(-2, 3, shape)
    starts = np.vstack([naive, wrong])
    for k, name in enumerate(model.names):
        if name == "power" or name.startswith("type"):  # they have no units
            starts[:, k] = naive[k]
        if name == "cost:sd":
            starts[0, k] = model.defaults[k] / 10
    return starts


CASES = [
    ("logit", ddc.NFXP()),
    ("logit", ddc.NFXP(optimizer="lbfgs")),
    ("logit", ddc.CCP()),
    ("logit", ddc.NPL()),
    ("logit", ddc.MPEC()),
    ("logit", ddc.FiniteDependence()),
    ("probit", ddc.NFXP()),
    ("normal bill", ddc.NFXP()),
    ("normal bill", ddc.NFXP(optimizer="scoring")),
    ("gamma bill", ddc.NFXP()),
    ("types", ddc.NFXP()),
    ("random cost", ddc.NFXP()),
    ("power", ddc.NFXP(optimizer=ddc.Optimizer(max_iterations=40))),
]
# From a wild start these may end on a plateau or a ridge, and must then say so.
MAY_FAIL = {"power", "types", "random cost"}


@pytest.mark.filterwarnings("ignore::torchddc.errors.ApproximationWarning")
@pytest.mark.parametrize("route", [contextlib.nullcontext, torch_only], ids=["compiled", "torch"])
@pytest.mark.parametrize(
    ("number", "design", "estimator"),
    [pytest.param(i, *case, id=f"{i}-{case[0]}") for i, case in enumerate(CASES)],
)
def test_the_maximum_is_the_same_in_any_units(number, design, estimator, route):
    generator = np.random.default_rng([number, route is torch_only])
    wear, cost = 10.0 ** generator.integers(-8, 9, 2)
    money = 10.0 ** generator.choice([-4, 2, 3, 5])
    plain = declared(design, 1.0, 1.0, 1.0)
    model = declared(design, wear, cost, money)
    size = {"agents": 150, "periods": 8}
    expected = ddc.estimate(plain, ddc.simulate(plain, plain.defaults, **size), estimator)
    panel = ddc.simulate(model, model.defaults, **size)
    with route():
        fits = ddc.estimate(model, panel, estimator, start=far_starts(model, generator))

    assert expected.converged
    assert fits.converged.any() if design in MAY_FAIL else fits.converged.all()
    units = (model.defaults / plain.defaults).nan_to_num(1.0)
    gaps = (fits.params / units - expected.params) / expected.std_errors
    assert gaps[fits.converged].abs().max() < 1e-3
    ratios = fits.std_errors / units / expected.std_errors
    assert (ratios[fits.converged] - 1).abs().max() < 1e-3
    # The model is identified, and its likelihood is finite at every start.
    untrue = {ddc.Status.NOT_IDENTIFIED, ddc.Status.NOT_FINITE, ddc.Status.NOT_A_MAXIMUM}
    assert not untrue & set(fits.status.tolist())


def test_an_outcome_in_dollars_gets_its_least_squares_line():
    model = declared("normal bill", 1.0, 1.0, 100.0)
    panel = ddc.simulate(model, model.defaults, agents=150, periods=6)
    fit = ddc.estimate(model, panel, start={"mean": 0.0, "slope": 0.0, "sd": 1.0})
    bills = panel.to_frame().dropna(subset="bill")
    (slope, mean), (squares,), *_ = np.polyfit(bills["age"], bills["bill"], 1, full=True)
    expected = [mean, slope, math.sqrt(squares / len(bills))]
    np.testing.assert_allclose(fit.params[2:].cpu(), expected, rtol=1e-6)


def test_a_negative_shape_has_no_likelihood():
    model = declared("gamma bill", 1.0, 1.0, 1.0)
    panel = ddc.simulate(model, model.defaults, agents=20, periods=4)
    heights = ddc.log_likelihood(model, {"shape": [2.5, -2.5]}, panel)
    assert heights.isnan().tolist() == [False, True]
