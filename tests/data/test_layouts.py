"""Files and frames as this field passes them round. Each holds the same records."""

import bz2
import gzip
import lzma
import os
import pickle
import sys
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchddc as ddc
from tests import plain
from torchddc.errors import DataError, DataWarning

NAMES = ["agent", "period", "state", "choice"]
ROWS = np.array([[7, 0, 3, 0], [7, 1, 4, 1], [100000, 0, 2, 1], [100000, 1, 0, 0]])
FRAME = pd.DataFrame(ROWS, columns=NAMES)
CSV = FRAME.to_csv(index=False).encode()
POSITIONS = {name: i for i, name in enumerate(NAMES)}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def check(path, **options):
    assert ddc.read_panel(path, **options).to_frame().to_numpy().tolist() == ROWS.tolist()


def written(content, name="a.txt"):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


@pytest.mark.parametrize("fmt", ["%d", "%.18e", "%16.7e"])
@pytest.mark.parametrize("delimiter", [" ", ",", "\t", ", ", ";"])
@pytest.mark.parametrize("between", [None, " ", ",", ", "])
def test_numpys_writer(fmt, delimiter, between):
    header = "" if between is None else "My buses\n" + between.join([*NAMES, "group"])
    np.savetxt("a.txt", np.c_[ROWS, [1, 1, 0, 0]], fmt, delimiter, header=header)
    check("a.txt", **POSITIONS)
    if header:
        check("a.txt")


@pytest.mark.parametrize(("separator", "quote"), [(" ", '"'), (",", '"'), ("\t", '"'), (" ", "")])
def test_rs_row_names(separator, quote):
    lines = [[quote + name + quote for name in NAMES]]
    lines += [[f"{quote}{i + 1}{quote}", *map(str, row)] for i, row in enumerate(ROWS)]
    text = "".join(separator.join(line) + "\n" for line in lines).replace("100000", "1e+05")
    check(written(text))
    check("a.txt", agent=1, period=2, state=3, choice=4)


def test_a_header_never_shifts_in_silence():
    check(written("# agent period state choice\n" + FRAME.to_csv(sep=" ", header=False)))
    body = FRAME.assign(group=1).to_csv(sep=" ", header=False, index=False)
    with pytest.raises(DataError, match="6 words, and its rows have 5"):
        ddc.read_panel(written("bus agent period state choice group\n" + body))
    holed = FRAME.assign(wage=[1, None, 1, 1], hours=5, last=[1, 1, None, 1])
    check(written(holed.drop(columns="wage").to_csv(sep=" ", index=False)))
    with pytest.raises(DataError, match=r"Row 3 of .* an empty field between spaces"):
        ddc.read_panel(written(holed.to_csv(sep=" ", index=False)), outcomes="wage")


def test_columns_by_position():
    bare = FRAME.to_csv(header=False, index=False)
    for text in (bare, "\ufeff" + bare, CSV, "Buses, 1974\n\n" + bare, bare.replace("\n", "\r")):
        check(written(text), **POSITIONS)
    check(written(bare.replace(",", ";").replace("\n", ";1,5\n")), **POSITIONS)
    check(written(CSV), agent=0, state=2)
    FRAME.to_excel("a.xlsx", header=False, index=False)
    FRAME.to_parquet("a.parquet")
    FRAME.to_stata("a.dta", write_index=False)
    pd.DataFrame(ROWS).to_csv("indexed.csv")
    for name in ("a.xlsx", "a.parquet", "a.dta", "indexed.csv"):
        check(name, **POSITIONS)
    assert ddc.Panel.from_frame(FRAME, **POSITIONS).state.tolist() == [3, 4, 2, 0]
    with pytest.raises(DataError, match="by position from 0"):
        ddc.read_panel(written(bare))
    with pytest.raises(DataError, match="no column 4: the table has 4"):
        ddc.read_panel("a.txt", **POSITIONS | {"choice": 4})
    with pytest.raises(DataError, match="row 1, column 2, '3x'"):
        ddc.read_panel(written(bare.replace("3", "3x")), **POSITIONS)
    with pytest.raises(DataError, match=r"row 2 .*column 2: state 44"):
        panel = ddc.read_panel(written(bare.replace("4", "44")), **POSITIONS)
        ddc.log_likelihood(plain.small_bus(), [4, 50], panel)


def test_a_first_row_that_may_be_a_header():
    pd.DataFrame(ROWS).to_csv("a.csv", index=False)
    with pytest.warns(DataWarning, match="header=False"):
        check("a.csv", **POSITIONS)
    check("a.csv", header=True, **POSITIONS)
    assert ddc.read_panel("a.csv", header=False, **POSITIONS).state.tolist() == [2, 3, 4, 2, 0]


def test_without_agents_or_periods_no_move_is_invented():
    model = plain.small_bus()
    whole = ddc.simulate(model, model.defaults, agents=20, periods=30)
    data, nfxp = whole.to_frame(), ddc.NFXP(transitions="increments")
    data[["state", "choice"]].to_csv("a.csv")
    rows = ddc.read_panel("a.csv", agent=None, period=None)
    assert rows.agent.tolist() == list(range(600))
    plain.close(ddc.estimate(model, rows).params, ddc.estimate(model, whole).params)
    with pytest.raises(ddc.DDCError):
        ddc.estimate(model, rows, nfxp)
    dated = ddc.Panel.from_frame(data, agent=None)
    assert dated.period.tolist() == data["period"].tolist() and int(dated.agent[-1]) == 599
    by_date = data.sort_values(["period", "agent"]).drop(columns="period")
    pd.testing.assert_frame_equal(ddc.Panel.from_frame(by_date, period=None).to_frame(), data)
    twice = pd.concat([by_date.assign(sample=0), by_date.assign(sample=1)])
    both = ddc.Panel.from_frame(twice, period=None, replication="sample")
    pd.testing.assert_frame_equal(both[1].to_frame(), data)


WIDE = "id,Y1,Y2,Y3,x_1,x_2,x_3,z,w2,n\nb,0,1,0,3,4,0,1,2.5,2\na,1,,0,2,NA,1,0,,3\n"
STEMS = {"wide": True, "choice": "y", "state": ["x", "z"], "outcomes": {"wage": "w"}, "weight": "n"}


def test_a_wide_panel_with_gaps_and_constant_columns():
    long = {"agent": list("aabbb"), "period": [0, 2, 0, 1, 2], "x": [2, 1, 3, 4, 0]}
    long |= {"z": [0, 0, 1, 1, 1], "choice": [1, 0, 0, 1, 0]}
    long |= {"wage": [np.nan, np.nan, np.nan, 2.5, np.nan], "weight": [3, 3, 2, 2, 2]}
    frame = pd.read_csv(written(WIDE))
    frame.to_parquet("a.parquet")
    frame.to_stata("a.dta")
    frame.to_excel("a.xlsx")
    options = STEMS | {"agent": "id", "weight_kind": "sampling"}
    panels = [ddc.read_panel(f"a.{end}", **options) for end in ("txt", "parquet", "dta", "xlsx")]
    for panel in [*panels, ddc.Panel.from_frame(frame, **options)]:
        pd.testing.assert_frame_equal(panel.to_frame(), pd.DataFrame(long), check_dtype=False)
        assert panel.weight_kind == "sampling"
    binned = ddc.read_panel("a.txt", wide=True, choice="Y", state="x", bins=[0, 3, 9])
    assert binned.state.tolist() == [1, 1, 0, 0, 0] and binned.agent.tolist() == [0, 0, 0, 1, 1]
    with pytest.raises(DataError, match="row 3, column 'Y2', the value is missing"):
        ddc.read_panel(written(WIDE.replace("NA", "5")), **STEMS)
    with pytest.raises(DataError, match="'Y3' but no x3"):
        ddc.read_panel(written(WIDE.replace("x_3", "v")), **STEMS)
    with pytest.raises(DataError, match="wide=True"):
        ddc.read_panel("a.txt", agent="id", period=None, state="z", choice="Y")


def test_a_pivoted_frame_and_a_row_of_totals():
    wide = FRAME.pivot(index="agent", columns="period")
    assert ddc.Panel.from_frame(wide, wide=True).to_frame().to_numpy().tolist() == ROWS.tolist()
    with pytest.raises(DataError, match="row 4, column 'id', 'Total' holds the sums"):
        ddc.read_panel(written(WIDE + "Total,1,1,0,5,4,1,1,2.5,5\n"), agent="id", **STEMS)


def test_arcidiacono_and_millers_buses():
    path = Path(os.environ.get("TORCHDDC_DATA", "."), "arcidiacono_miller/busdata.csv")
    if not path.exists():
        pytest.skip("TORCHDDC_DATA does not hold arcidiacono_miller/busdata.csv")
    panel = ddc.read_panel(path, wide=True, choice="Y", state=["Odo", "RouteUsage", "Branded"])
    raw = np.loadtxt(path, delimiter=",", skiprows=1)
    assert panel.choice.tolist() == raw[:, :20].ravel().tolist()
    assert panel.variables["Odo"].tolist() == raw[:, 20:40].ravel().tolist()
    assert panel.variables["Branded"].tolist() == raw[:, 41].repeat(20).tolist()
    assert panel.period.tolist() == list(range(20)) * len(raw)


def test_archives():
    FRAME.to_stata("a.dta", write_index=False)
    for module, end in [(gzip, "gz"), (bz2, "bz2"), (lzma, "xz")]:
        check(written(module.compress(CSV), f"a.csv.{end}"))
        check(written(module.compress(Path("a.dta").read_bytes()), f"a.dta.{end}"))
    with zipfile.ZipFile("a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("README.txt", "__MACOSX/data/._a.csv"):
            archive.writestr(name, "notes")
        archive.writestr("data/a.csv", CSV)
    check("a.zip")
    with zipfile.ZipFile("a.zip", "a") as archive:
        archive.write("a.dta")
    with pytest.raises(DataError, match=r"data/a.csv, a.dta. Name one with sheet"):
        ddc.read_panel("a.zip")
    check("a.zip", sheet="a.dta")


def test_numpy_and_feather():
    np.save("a.npy", ROWS)
    np.save("named.npy", FRAME.to_records(index=False))
    np.savez("a.npz", **FRAME, other=[1, 2])
    FRAME.to_feather("a.feather")
    check("a.npy", **POSITIONS)
    for name in ("named.npy", "a.npz", "a.feather"):
        check(name)


def test_matlab():
    io = pytest.importorskip("scipy.io")
    vectors = {name: FRAME[name].to_numpy(float)[:, None] for name in NAMES}
    for content in (vectors | {"beta": 0.9}, {"data": vectors}):
        io.savemat("a.mat", content, do_compression=True)
        check("a.mat")
    io.savemat("a.mat", {"data": ROWS, "other": ROWS + 1})
    with pytest.raises(DataError, match="objects data, other of"):
        ddc.read_panel("a.mat", **POSITIONS)
    check("a.mat", sheet="data", **POSITIONS)
    io.savemat("a.mat", {"state": [[3, 4], [2, 0]], "choice": [[0, 1], [1, 0]], "id": [7, 100000]})
    check("a.mat", wide=True, agent="id")
    with pytest.raises(DataError, match="wide=True"):
        ddc.read_panel("a.mat")


def test_r():
    rdata = pytest.importorskip("rdata")
    rdata.write_rds("a.rds", FRAME.astype("int32"))
    rdata.write_rda("a.rda", {"buses": FRAME.astype(float), "beta": 0.9}, compression="xz")
    check("a.rds")
    check("a.rda")
    named = FRAME.astype(float).assign(choice=pd.Categorical(["keep", "replace"] * 2))
    rdata.write_rds("a.rds", named)
    assert ddc.read_panel("a.rds").to_frame()["choice"].tolist() == ["keep", "replace"] * 2


def test_rs_dates_and_missing_values():
    pytest.importorskip("rdata")

    # R's ASCII serialisation: 14 is real, 13 integer, 16 text and 19 a list; 768 adds attributes.
    def text(*words):
        return f"16 {len(words)} " + " ".join(f"262153 {len(word)} {word}" for word in words)

    def attribute(name, value):
        return f"1026 1 262153 {len(name)} {name} {value}"

    months = f"782 3 18262 18293 18322 {attribute('class', text('Date'))} 254"
    columns = f"13 3 7 7 7 {months} 13 3 3 4 2 13 3 0 1 0 13 3 5 NA 6"
    about = attribute("names", text(*NAMES, "wage")) + " 1026 511 "
    about += text("tbl_df", "tbl", "data.frame") + " " + attribute("row.names", "13 2 NA -3")
    stream = f"A 2 262912 131840 787 5 {columns} {about} 254 ".replace(" ", "\n")
    frame = ddc.read_panel(written(stream, "a.rds"), outcomes="wage").to_frame()
    assert frame["period"].tolist() == [0, 1, 2] and frame["wage"].isna().tolist() == [0, 1, 0]


def test_spss_and_sas():
    readstat = pytest.importorskip("pyreadstat")
    frame = FRAME.assign(period=pd.to_datetime(["2020-01-01", "2020-02-01"] * 2).date)
    readstat.write_sav(frame, "a.sav", variable_format={"period": "MOYR8"})
    readstat.write_xport(frame, "a.xpt", variable_format={"period": "MONYY7"})
    readstat.write_por(FRAME, "a.por")
    for name in ("a.sav", "a.xpt", "a.por"):
        check(name)
    labels = {"choice": {1: "Replace", 2: "Keep"}}
    readstat.write_sav(FRAME.assign(choice=2 - FRAME.choice), "a.sav", variable_value_labels=labels)
    panels = ddc.read_panel("a.sav"), ddc.Panel.from_frame(FRAME)
    plain.close(*(ddc.log_likelihood(plain.small_bus(), [4, 50], panel) for panel in panels))


@pytest.mark.parametrize(
    ("start", "program"),
    [
        (gzip.compress(b"X\n\0\0\0\3"), "R"),
        (b"MATLAB 5.0 MAT-file", "MATLAB"),
        (b"$FL2", "SPSS"),
        (bytes(12) + b"\xc2\xea\x81\x60", "SAS"),
    ],
    ids=["R", "MATLAB", "SPSS", "SAS"],
)
def test_a_missing_extra_is_named(monkeypatch, start, program):
    for name in ("rdata", "scipy.io", "pyreadstat"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(DataError, match=rf"of {program}, .*torchddc\[formats\]"):
        ddc.read_panel(written(start))


def test_kinds_that_are_not_read_are_named():
    FRAME.to_pickle("a.pkl.gz")
    FRAME.to_json("a.json")
    torch.save(torch.zeros(2), "a.pt")
    np.save("a.npy", ROWS.astype(object))
    with tarfile.open("a.tar.gz", "w:gz") as archive:
        archive.add(written(CSV))
    for name, kind in {
        "a.pkl.gz": "read_pickle",
        written(pickle.dumps(FRAME, 0), "old"): "read_pickle",
        "a.json": "read_json",
        "a.pt": "torch.load",
        "a.npy": "pickled",
        "a.tar.gz": "tar",
        written(b"MATLAB 7.3 MAT-file", "a.mat"): "-v7",
    }.items():
        with pytest.raises(DataError, match=kind):
            ddc.read_panel(name)


def dated(dates, agents=6):
    frame = pd.DataFrame({"agent": np.arange(agents).repeat(len(dates)), "state": 0, "choice": 0})
    return frame.assign(period=np.tile(dates, agents), step=np.tile(range(len(dates)), agents))


@pytest.mark.parametrize(
    ("start", "step", "slip"),
    [
        ("2010-01-01", "MS", "30D"),
        ("2010-01-31", "ME", "1D"),
        ("2010-01-01", "MS", "9h"),
        ("2010-01-01", "QS", "89D"),
        ("2010-01-01", "QS", "31D"),
        ("2010-01-01", "6MS", "-2D"),
        ("2010-01-01", "YS", "364D"),
        ("2010-07-01", "2YS-JUL", "45D"),
        ("2010-01-04", "W-MON", "6D"),
        ("2010-01-04", "W-MON", "-1D"),
        ("2010-01-04", "2W-MON", "3D"),
        ("2010-01-04", "28D", "1D"),
        ("2010-01-04", "D", "17h"),
        ("2010-01-04", "h", "7min"),
    ],
)
def test_one_date_off_its_step_changes_no_period(start, step, slip):
    frame = dated(pd.date_range(start, periods=24, freq=step)).drop([3, 50, 51])
    frame.loc[36, "period"] += pd.Timedelta(slip)
    found = ddc.Panel.from_frame(frame.sample(frac=1, random_state=0))
    assert found.period.tolist() == frame["step"].tolist()


def test_readings_on_any_day_of_their_month():
    frame = dated(pd.date_range("2010-01-01", periods=24, freq="MS"), 40)
    frame["period"] += pd.to_timedelta(np.random.default_rng(0).integers(28, size=len(frame)), "D")
    assert ddc.Panel.from_frame(frame).period.tolist() == frame["step"].tolist()


def test_dates_with_no_regular_step_are_reported():
    frame = dated(pd.date_range("2010-01-01", periods=24, freq="MS"))
    extra = frame.iloc[[5]].assign(period=pd.Timestamp("2010-06-11"))
    with pytest.warns(DataWarning, match=r"no regular step.* 0 of 139"):
        ddc.Panel.from_frame(pd.concat([frame, extra]))


def test_digits_in_text_are_noted_where_the_source_tells_them_from_numbers():
    text = FRAME.astype({"choice": str})
    assert ddc.Panel.from_frame(text)._source["digits"]
    assert "digits" not in ddc.Panel.from_frame(FRAME)._source
    assert "digits" not in ddc.read_panel(written(CSV.replace(b"\n", b" \n")))._source
