"""Names that clash or differ in case, gaps in every layout, and files under another name."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchddc as ddc
from tests import plain
from tests.plain import close
from torchddc.errors import DataError, OptionError

FRAME = pd.DataFrame(
    {"agent": 1, "period": range(4), "state": [0, 1, 2, 0], "choice": [0, 0, 1, 0]}
)


def machine(name="age", **states):
    return ddc.Model(
        parameters={"wear": 0.5, "cost": 1.0},
        choices=["keep", "replace"],
        states=ddc.States(
            initial={name: [0, 1, 2]},
            move=lambda x, choice: {name: (x[name] + 1).clamp(max=2) * (choice == "keep")},
            **states,
        ),
        utility=lambda p, x: {"keep": -p["wear"] * x[name], "replace": -p["cost"]},
        discount=0.9,
    )


@pytest.mark.parametrize("version", [114, 117, 118])
@pytest.mark.parametrize("order", ["<", ">"])
def test_a_stata_file_of_any_name(tmp_path, version, order):
    FRAME.to_stata(tmp_path / "wave.1", version=version, byteorder=order)
    close(ddc.read_panel(tmp_path / "wave.1").to_frame(), FRAME)


def test_a_frame_keeps_columns_whose_names_clash():
    model = machine("weight")
    panel = ddc.simulate(model, model.defaults, agents=5, periods=4)
    close(panel.to_frame()["weight"], panel.variables["weight"])
    frame = FRAME.assign(weight=[0, 70, 80, 90], n=[1, 2, 0, 3])
    found = ddc.Panel.from_frame(frame, state=["state", "weight"], weight="n").to_frame()
    assert found[["weight", "weight_"]].to_numpy().tolist() == [[0, 1], [70, 2], [90, 3]]


def test_no_column_of_initial_is_overlooked():
    model = machine()
    start = pd.DataFrame({"Age": [2, 1]})
    close(ddc.simulate(model, model.defaults, periods=1, initial=start).variables["age"], [2, 1])
    with pytest.raises(OptionError, match="lacks the columns state"):
        ddc.simulate(plain.small_bus(), [4, 50], periods=1, initial=start)


def test_dates_in_several_styles_are_never_guessed():
    days = ["2024-01-30", "31/01/2024", "01/02/2024", "02/02/2024"]
    with pytest.raises(DataError, match=r"'01/02/2024' may have the day or the month first"):
        ddc.Panel.from_frame(FRAME.assign(period=days))
    days[2] = "2024-02-01"
    close(ddc.Panel.from_frame(FRAME.assign(period=days)).period, [0, 1, 2, 3])


def test_choices_named_by_negative_numbers():
    model = plain.random_model(choices=3)
    named = ddc.Panel.from_frame(FRAME.assign(choice=[-1, 0, 1, -1]))
    places = ddc.Panel.from_frame(FRAME.assign(choice=[0, 1, 2, 0]))
    close(
        ddc.log_likelihood(model.replace(choices=["-1", "0", "1"]), model.defaults, named),
        ddc.log_likelihood(model, model.defaults, places),
    )


def test_a_hidden_state_has_gaps_in_a_wide_file_with_bins(tmp_path):
    (tmp_path / "a.csv").write_text("Y1,Y2,Y3,miles1,miles2,miles3\n0,1,0,5,,25\n1,0,,NA,15,\n")
    options = {"wide": True, "choice": "Y", "state": "miles", "bins": [0, 10, 20, 30]}
    panel = ddc.read_panel(tmp_path / "a.csv", unobserved="miles", **options)
    close(panel.variables["miles"], [0, np.nan, 2, np.nan, 1])
    with pytest.raises(DataError, match="is missing"):
        ddc.read_panel(tmp_path / "a.csv", **options)


def test_hiding_records_does_not_depend_on_the_order_of_columns():
    model = machine(covariates={"income": [0.0, 1.0]})
    frame = ddc.simulate(model, model.defaults, agents=5, periods=4).to_frame()
    panels = [ddc.Panel.from_frame(frame, state=s) for s in (["age", "income"], ["income", "age"])]
    close(*(ddc.log_likelihood(model, model.defaults, p.hide(where=p.period == 1)) for p in panels))
    with pytest.raises(OptionError, match=r"one entry for each record, \[20\], not \[5, 4\]"):
        panels[0].hide("age", where=torch.ones(5, 4))
