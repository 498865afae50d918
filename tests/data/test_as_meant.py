"""Ordinary inputs are read as they are meant, or reported with their cause."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import torch

import torchddc as ddc
from torchddc.errors import DataError, DataWarning, ModelError, OptionError

ROWS = pd.DataFrame(
    {"agent": [0] * 4 + [1] * 4, "period": [0, 1, 2, 3] * 2, "state": 0, "choice": [0, 1, 1, 1] * 2}
)


def labour():
    return ddc.Model(
        parameters={"leisure": 0.5},
        choices=["work", "rest"],
        utility=lambda p: {"rest": p["leisure"]},
        transitions=torch.ones(2, 1, 1),
        discount=0.9,
    )


def from_stata(folder, frame, labels, **options):
    frame.to_stata(folder / "panel.dta", write_index=False, value_labels=labels)
    return ddc.read_panel(folder / "panel.dta", **options)


def respelt(first, second):
    ids = np.where(ROWS.period < 2, first, second)
    return ddc.Panel.from_frame(ROWS.assign(agent=np.where(ROWS.agent == 0, ids, "other")))


@pytest.mark.parametrize("other", ["Firm\u00a07", "Firm  7", "\ufeffFirm 7", "Firm 7\u200b"])
def test_ids_that_look_the_same_are_one_agent(other):
    assert respelt("Firm 7", other).ids.tolist() == ["Firm 7", "other"]
    assert respelt(other, other).agent.unique().tolist() == [0, 1]


@pytest.mark.parametrize(
    "pair", [("Firm 7", "FIRM 7"), ("007", "7"), ("Acme Inc.", "Acme Inc"), ("A-1", "A\u20131")]
)
def test_similar_ids_are_reported_unless_they_share_a_period(pair):
    with pytest.warns(DataWarning, match="two agents, who share no period"):
        respelt(*pair)
    assert len(ddc.Panel.from_frame(ROWS.assign(agent=np.repeat(pair, 4))).ids) == 2


def test_codes_that_are_labelled_as_missing(tmp_path):
    frame = ROWS.assign(bill=[1, 2, 3, 4, 5, 0, 999, -9])
    labels = {"bill": {-9: "Refused", 999: "Don't know", 0: "Nothing"}}
    bill = from_stata(tmp_path, frame, labels, outcomes=["bill"]).outcomes["bill"]
    assert bill.nan_to_num(77).tolist() == [1, 2, 3, 4, 5, 0, 77, 77]
    hidden = from_stata(tmp_path, frame, labels, state=["bill"], unobserved="bill")
    assert int(hidden.variables["bill"].isnan().sum()) == 2
    with pytest.warns(DataWarning, match="-9 has the label 'Refused'"):
        from_stata(tmp_path, frame, {"bill": {-9: "Refused"}}, state=["bill"])
    with pytest.warns(DataWarning, match="-9 has the label 'Verweigert'"):
        from_stata(tmp_path, frame, {"bill": {-9: "Verweigert"}}, outcomes=["bill"])
    wide = pd.DataFrame({"y1": [0, 1], "y2": [1, 1], "state": 0, "b1": [5, -9], "b2": [6, 7]})
    labels = {"b1": {-9: "Missing"}}
    panel = from_stata(tmp_path, wide, labels, wide=True, choice="y", outcomes=["b"])
    assert panel.outcomes["b"].nan_to_num(77).tolist() == [5, 6, 77, 7]


@pytest.mark.parametrize("style", ["{0}. {1}", "[{0}] {1}", "{0}={1}", "{1} ({0})"])
def test_labels_with_their_codes_name_choices(tmp_path, style):
    labels = {0: style.format(0, "Rest"), 1: style.format(1, "Work")}
    as_text = ddc.Panel.from_frame(ROWS.assign(choice=ROWS.choice.map(labels)))
    for panel in (from_stata(tmp_path, ROWS, {"choice": labels}), as_text):
        assert ddc.estimate(labour(), panel).params.item() == pytest.approx(np.log(1 / 3))


def test_other_labels_leave_the_codes_and_report_a_likely_swap(tmp_path):
    panel = from_stata(tmp_path, ROWS, {"choice": {0: "0. Work", 1: "1. At home"}})
    assert ddc.estimate(labour(), panel).params.item() == pytest.approx(np.log(3))
    panel = from_stata(tmp_path, ROWS, {"choice": {0: "Resting", 1: "Working"}})
    with pytest.warns(DataWarning, match="labels the choice 0 as 'Resting'"):
        ddc.estimate(labour(), panel)


@pytest.mark.parametrize("epoch", ["1899-12-30", "1960-01-01"])
@pytest.mark.parametrize("step", ["MS", "QE", "YS"])
def test_serial_dates_are_dates(epoch, step):
    days = (pd.date_range("2019-11-01", periods=4, freq=step) - pd.Timestamp(epoch)).days
    panel = ddc.Panel.from_frame(ROWS.assign(period=np.tile(days, 2)))
    assert panel.period.tolist() == ROWS.period.tolist()


@pytest.mark.parametrize(
    "codes",
    [
        [202011, 202012, 202101, 202102],
        [202006, 202009, 202012, 202103],
        [20203, 20204, 20211, 20212],
        [20201130, 20201231, 20210131, 20210228],
    ],
)
def test_calendar_codes_are_dates(codes):
    assert ddc.Panel.from_frame(ROWS.assign(period=codes * 2)).period.tolist() == [0, 1, 2, 3] * 2


@pytest.mark.parametrize(
    "codes", [[202051, 202052, 202101, 202102], [20201, 20202, 20211, 20212], [98, 99, 0, 1]]
)
def test_doubtful_calendar_codes_are_reported(codes):
    with pytest.warns(DataWarning, match="look like .*year"):
        ddc.Panel.from_frame(ROWS.assign(period=codes * 2))


def test_doubtful_serial_dates_are_reported():
    with pytest.warns(DataWarning, match="look like dates"):
        ddc.Panel.from_frame(ROWS.assign(period=45_000 + 7 * ROWS.period))
    assert ddc.Panel.from_frame(ROWS.assign(period=45_000 + ROWS.period)).period[1] == 45_001


@pytest.mark.parametrize(
    ("names", "states", "periods"),
    [
        ("97 98 99 00 01", [97, 98, 99, 0, 1], [0, 1, 2, 3, 4]),
        ("00 02 96 98", [96, 98, 0, 2], [0, 2, 4, 6]),
        ("95 05", [95, 5], [0, 10]),
        ("01 02 80", [1, 2, 80], [0, 1, 79]),
    ],
)
def test_wide_years_run_into_the_next_century(names, states, periods):
    columns = {f"y{n}": [0] for n in names.split()} | {f"x{n}": [int(n)] for n in names.split()}
    panel = ddc.Panel.from_frame(pd.DataFrame(columns), wide=True, choice="y", state="x")
    assert (panel.state.tolist(), panel.period.tolist()) == (states, periods)


def test_a_batch_of_weights_is_a_batch_of_fits():
    weight = torch.tensor([[1.0, 1, 1, 1] * 2, [3.0, 1, 1, 1] * 2], dtype=torch.float64)
    single = ddc.Panel.from_frame(ROWS)
    panel = dataclasses.replace(single, weight=weight, weight_kind="frequency")
    assert ddc.estimate(labour(), panel).params[:, 0].tolist() == pytest.approx(
        [np.log(3), 0], abs=1e-6
    )
    with pytest.raises(DataError, match="one value for each agent"):
        dataclasses.replace(single, weight=torch.ones(2))
    with pytest.raises(DataError, match=r"row 0 .* negative"):
        ddc.estimate(labour(), dataclasses.replace(panel, weight=2 - weight))


def test_extra_arguments_are_told_to_form_a_list():
    panel = ddc.Panel.from_frame(ROWS.assign(a=0, b=0), state=["a", "b"])
    with pytest.raises(OptionError, match=r"hide\(names, where=...\).* in a list"):
        panel.hide("a", "b")
    assert panel.hide(["a", "b"]).unobserved == ("a", "b")


def test_series_are_read_by_their_labels():
    model = ddc.models.bus_engine(states=4, discount=0.9)
    assert ddc.solve(model, pd.Series({"theta11": 2.0, "RC": 7.0})).ccp.equal(
        ddc.solve(model, [7.0, 2.0]).ccp
    )
    shares = pd.Series([3, 3, 3, 1]).value_counts(normalize=True)
    full = shares.reindex([3, 1, 0, 2], fill_value=0.0)
    options = {"theta": model.defaults, "agents": 30, "periods": 1}
    right = ddc.simulate(model, initial=[0, 0.25, 0, 0.75], **options).state
    assert ddc.simulate(model, initial=shares, **options).state.equal(right)
    assert ddc.simulate(model.replace(initial=full), **options).state.equal(right)


def schooling(**changes):
    def move(x, a):
        return {"grade": (x["grade"] + (a == "school")).clamp(max=10)}

    arguments = {
        "parameters": {"taste": 2.0, "age": 0.6},
        "choices": ["work", "school"],
        "states": ddc.States(initial={"grade": 0}, move=move, **changes.pop("states", {})),
        "utility": lambda p, x: {"school": p["taste"] - p["age"] * x["period"] + 0.2 * x["grade"]},
        "discount": 0.9,
        "horizon": 6,
    }
    return ddc.Model(**arguments | changes)


def cohorts(each):
    return pd.DataFrame({"period": np.tile([0, 2, 4], each), "grade": np.tile([0, 1, 3], each)})


def test_agents_choose_as_they_should_from_their_own_period():
    model = schooling()
    frame = ddc.simulate(model, model.defaults, initial=cohorts(3000)).to_frame()
    shares = frame.groupby(["period", "grade"]).choice.agg(["mean", "size"])
    right = ddc.solve(model, model.defaults).to_frame().set_index(["period", "grade"]).ccp_school
    assert ((shares["mean"] - right).abs() * shares["size"] ** 0.5).max() < 2  # 4 standard errors
    at_zero = ddc.simulate(model, model.defaults, initial=cohorts(20).assign(period=0, grade=0))
    assert at_zero.choice.equal(ddc.simulate(model, model.defaults, agents=60).choice)


@pytest.mark.parametrize("replications", [None, 2])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"types": ddc.Types({"taste": (1.0, 3.0)})},
        {"types": ddc.RandomCoefficients({"taste": 0.5})},
        {"shocks": ddc.Normal(sd={"work": 1.0, "school": 1.0})},
        {"states": {"grids": {"grade": range(11)}}},
        {"ended": lambda x: x["grade"] == 4},
    ],
    ids=["plain", "types", "random", "normal", "real", "ended"],
)
def test_each_agent_is_followed_from_their_row(changes, replications):
    model, initial = schooling(**dict(changes)), cohorts(10)
    panel = ddc.simulate(
        model, model.defaults, initial=initial, periods=3, replications=replications
    )
    frame = (panel if replications is None else panel[1]).to_frame()
    by_agent = frame.groupby("agent")
    assert (by_agent.first()[["period", "grade"]].to_numpy() == initial.to_numpy()).all()
    assert (by_agent.period.diff().dropna() == 1).all()
    assert (by_agent.grade.diff().dropna() == by_agent.choice.shift().dropna()).all()
    lengths = np.tile([3, 3, 2], 10)
    if "ended" in changes:
        lengths[2::3] -= by_agent.first().choice[2::3]
        assert frame.ended.sum() == (lengths == 1).sum() > 0
    assert by_agent.size().tolist() == lengths.tolist()


def test_numbered_states_start_in_their_period_too():
    model = ddc.models.bus_engine(states=5, discount=0.9).replace(horizon=4)
    initial = pd.DataFrame({"period": [3, 1], "state": [4, 2]})
    frame = ddc.simulate(model, model.defaults, initial=initial).to_frame()
    assert frame.period.tolist() == [3, 1, 2, 3] and frame.state.tolist()[:2] == [4, 2]


def test_first_periods_that_cannot_be_are_refused():
    model = schooling()
    with pytest.raises(DataError, match="1990 is no period of the model"):
        ddc.simulate(model, model.defaults, initial=cohorts(1).assign(period=[1990, 1991, 1992]))
    with pytest.warns(UserWarning, match="1990, which is read as 0"):
        one_cohort = ddc.simulate(model, model.defaults, initial=cohorts(1)[:1].assign(period=1990))
    assert one_cohort.period[0] == 0
    with pytest.raises(OptionError, match=r"Row 1 of initial .* in period 2"):
        ddc.simulate(model, model.defaults, initial=cohorts(1).assign(grade=[0, 3, 3]))
    with pytest.raises(OptionError, match="lacks the columns grade"):
        ddc.simulate(model, model.defaults, initial=cohorts(1)[["period"]])
    with pytest.raises(ModelError, match=r"frame\[\['grade'\]\].to_dict"):
        ddc.analysis.counterfactual(model, model.defaults, initial=cohorts(1))
    young = cohorts(1)[:1][["grade"]].to_dict("list")
    ddc.analysis.counterfactual(model, model.defaults, initial=young)


def test_arguments_that_would_not_count_are_reported(tmp_path):
    with pytest.warns(DataWarning, match="sheet= is not used"):
        from_stata(tmp_path, ROWS, None, sheet="wave 2")
    with pytest.warns(DataWarning, match="encoding= is not used"):
        from_stata(tmp_path, ROWS, None, encoding="cp1250")
    with pytest.warns(UserWarning, match="covariates are not used"):
        ddc.Types({"taste": (1, 2)}, covariates=lambda x: {"grade": x["grade"]})
    model = schooling(types=ddc.Types({"taste": (1, 2)}), states={"covariates": {"z": [0.5, 1.5]}})
    for column in ("type", "weight", "grades"):
        initial = pd.DataFrame({"z": [0.5, 1.5], column: [0, 1]})
        with pytest.warns(UserWarning, match=f"'{column}'.* is not read"):
            ddc.simulate(model, model.defaults, initial=initial)


def test_an_argument_of_the_wrong_kind_is_named():
    model, panel = labour(), ddc.Panel.from_frame(ROWS)
    for argument, call in {
        "choices": lambda: schooling(choices=2),
        "tolerance": lambda: ddc.solve(model, model.defaults, tolerance="tight"),
        "checkpoint": lambda: ddc.estimate(model, panel, checkpoint=True),
        "fit": lambda: ddc.analysis.delta_method(model, lambda p: p["leisure"]),
        "by_agent": lambda: ddc.log_likelihood(model, model.defaults, panel, by_agent="no"),
    }.items():
        with pytest.raises(OptionError, match=f"{argument} must be"):
            call()
