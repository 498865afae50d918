"""Types that live for different times, in a model that starts in its long run."""

import numpy as np
import torch

import torchddc as ddc
from tests.plain import array, close


def test_the_types_shares_are_those_of_the_cross_section():
    """A firm stays or exits for good. With no future, a type exits with one constant chance."""
    model = ddc.Model(
        parameters={"profit": 0.0, "subsidy": 0.0},
        choices=["stay", "exit"],
        states=ddc.States(initial={"out": 0}, move=lambda x, a: {"out": a == "exit"}),
        ended=lambda x: x["out"] == 1,
        utility=lambda p, x: {"stay": p["profit"] * (1 + p["subsidy"])},
        discount=0.0,
        types=ddc.Types({"profit": (0.0, 2.0)}),
        initial="stationary",
    )
    result = ddc.analysis.counterfactual(model, model.defaults, parameters={"subsidy": 0.5})
    before, after = (array(torch.tensor([0.0, -profit]).double().sigmoid()) for profit in (2, 3))
    firms = before / after  # each type enters as often as before, and stays longer
    close(result.baseline.shares.estimate[1], before.mean(), 1e-6)
    close(result.changed.shares.estimate[1], np.average(after, weights=firms), 1e-6)
