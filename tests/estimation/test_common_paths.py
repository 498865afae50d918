"""A price whose one path all agents share."""

import warnings

import numpy as np
import pandas as pd
import pytest

import torchddc as ddc
from torchddc.errors import FirstStageWarning

MATRIX = [[0.6, 0.4], [0.4, 0.6]]
PROCESSES = {
    "real": ddc.AR1(persistence="rho", sd=0.5, points=7),
    "chances": ddc.Markov([0, 1], lambda p, x, choice: [1 - p["rho"], p["rho"]]),
    "matrix": ddc.Markov([0, 1], MATRIX),
}


def buying(kind):
    shared = {"parameters": {"b": 1.0, "rho": 0.5}, "choices": ["wait", "buy"], "discount": 0.9}
    if kind == "numbered":
        prices = ddc.Linear(np.eye(4)[[[1, 1], [1, 0]], :1], parameters=["b"])
        return ddc.Model(**shared, utility=prices, transitions=np.array([MATRIX] * 2))
    states = ddc.States(initial={"price": 0}, markov={"price": PROCESSES[kind]})
    return ddc.Model(**shared, states=states, utility=lambda p, x: {"buy": p["b"] * x["price"]})


def panel_of(kind, paths, **options):
    """60 agents, who share so many paths."""
    random = np.random.default_rng(0)
    price = random.normal(0, 0.4, (paths, 12))[np.arange(60) % paths]
    price = price if kind == "real" else (price > 0).astype(int)
    agent, period = np.indices(price.shape).reshape(2, -1)
    columns = {"agent": agent, "period": period, "price": price.flatten()}
    frame = pd.DataFrame(columns).assign(choice=random.integers(2, size=price.size))
    return ddc.Panel.from_frame(frame, state="price", **options)


def is_reported(model, panel, options, fixed=None):
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = ddc.estimate(model, panel, ddc.NFXP(**options), fixed=fixed)
    said = [str(own.message) for own in caught if own.category is FirstStageWarning]
    assert all("share their path" in own and own in fit.remarks for own in said)
    return bool(said)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("real", {"transitions": "parameters"}),
        ("real", {"likelihood": "full"}),
        ("chances", {"likelihood": "full"}),
        ("matrix", {"transitions": "frequencies"}),
        ("numbered", {"transitions": "frequencies"}),
    ],
)
def test_it_is_reported_if_its_process_is_estimated(kind, options):
    model, fixed = buying(kind), ["rho"] * (kind in ("matrix", "numbered"))
    assert is_reported(model, panel_of(kind, 1), options, fixed)
    assert not is_reported(model, panel_of(kind, 60), options, fixed)
    assert not is_reported(model, panel_of(kind, 1), {}, ["rho"])


def test_with_regions_hidden_states_and_a_known_process():
    full = {"likelihood": "full"}
    assert is_reported(buying("real"), panel_of("real", 5), full)
    assert is_reported(buying("chances"), panel_of("chances", 1, unobserved="price"), full)
    assert not is_reported(buying("real"), panel_of("real", 1), full, ["rho"])
