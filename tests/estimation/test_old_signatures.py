"""Fits that release 0.2.0 saved, of models with functions, are still compared with a model."""

from pathlib import Path

import numpy as np
import pytest

import torchddc as ddc
from torchddc.errors import FitWarning

STORED = Path(__file__).parents[1] / "stored"
INCOME = np.linspace(-1, 1, 20)


def owners(income=None, wear=1.0, **changes):
    def utility(p, x):
        return {"keep": -wear * p["wear"] * x["age"], "replace": x.get("income", 0) - p["cost"]}

    states = ddc.States(
        initial={"age": 0},
        move=lambda x, a: {"age": (x["age"] + 1).clamp(max=5) * (a == "keep")},
        covariates=None if income is None else {"income": income},
    )
    arguments = {"parameters": {"wear": 0.4, "cost": 3.0}, "discount": 0.9} | changes
    return ddc.Model(choices=["keep", "replace"], states=states, utility=utility, **arguments)


@pytest.mark.filterwarnings("error::torchddc.errors.FitWarning")
@pytest.mark.parametrize(
    ("name", "same", "other", "part"),
    [
        ("fit_v2_functions", owners, lambda: owners(wear=2.0), "utility"),
        (
            "fit_v2_covariates",
            lambda: owners(INCOME),
            lambda: owners(INCOME[:5]),
            "utility, or else only in its rows of covariates",
        ),
        (
            "fit_v3_duopoly",
            ddc.models.duopoly,
            lambda: ddc.models.duopoly().replace(discount=0.5),
            "discount factor",
        ),
    ],
)
def test_an_old_fit_knows_its_model_also_when_saved_again(name, same, other, part, tmp_path):
    fit = ddc.load(STORED / f"{name}.npz")
    fit.save(tmp_path / "again")
    for loaded in (fit, ddc.load(tmp_path / "again")):
        loaded.with_model(same())
        with pytest.warns(FitWarning, match=f"in its {part}\\."):
            loaded.with_model(other())
