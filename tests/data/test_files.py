import gzip
import pickle

import numpy as np
import pandas as pd
import pytest

import torchddc as ddc
from tests import plain

CLEAN = (
    "firm,year,miles,action,pay\nZoë,2001,0,keep,1234.5\nZoë,2002,1,replace,\nNA,2001,2,keep,0.25\n"
)
COLUMNS = {
    "agent": "firm",
    "period": "year",
    "state": "miles",
    "choice": "action",
    "outcomes": {"wage": "pay"},
}
EXPECTED = pd.DataFrame(
    {
        "agent": ["NA", "Zoë", "Zoë"],
        "period": [2001, 2001, 2002],
        "state": [2, 0, 1],
        "choice": ["keep", "keep", "replace"],
        "wage": [0.25, 1234.5, np.nan],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, **options):
    path = tmp_path / "panel.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return ddc.read_panel(path, **COLUMNS | options)


def check(panel):
    pd.testing.assert_frame_equal(
        panel.to_frame().astype({"agent": object, "choice": object}), EXPECTED, check_dtype=False
    )


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be")),
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        EUROPEAN,
        "sep=;\n" + EUROPEAN.replace("1234", "1.234"),
        CLEAN.replace("1234.5", '"$1,234.50"'),
        CLEAN.replace("firm,year", " Firm ,YEAR").replace(",1,", ",1.0,"),
        'Fleet "records, 2001\n\n' + CLEAN.replace("\nNA", "\n\n,,,,\n  \nNA") + "\n\n",
        CLEAN.replace("\nNA", "\n  \nNA"),
        CLEAN.replace("\nNA", "\n , , , , \nNA"),
        CLEAN.replace("firm,", '"firm",').replace(",replace", ', "replace"'),
        CLEAN.replace("replace,", "replace,NA").replace("\n", ",\n"),
    ],
)
def test_text_as_people_save_it(tmp_path, content):
    check(read(tmp_path, content))


def test_a_guessed_code_page_is_reported(tmp_path):
    with pytest.warns(ddc.errors.DataWarning, match="read as Western European"):
        check(read(tmp_path, CLEAN.encode("cp1252")))


def test_parquet_excel_and_stata(tmp_path):
    frame = EXPECTED.set_axis(["firm", "year", "miles", "action", "pay"], axis=1)
    frame.set_index(["firm", "year"]).to_parquet(tmp_path / "a.parquet")
    frame.astype({"action": "category"}).to_stata(
        tmp_path / "a.dta", write_index=False, version=118
    )
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"notes": ["see the next sheet"]}).to_excel(book, sheet_name="about")
        frame.to_excel(book, sheet_name="data", startrow=2, startcol=1, index=False)
    for name in ("a.parquet", "a.xlsx"):
        check(ddc.read_panel(tmp_path / name, **COLUMNS))
    stata = ddc.read_panel(tmp_path / "a.dta", **COLUMNS).to_frame()
    pd.testing.assert_frame_equal(
        stata.drop(columns="choice"), EXPECTED.drop(columns="choice"), check_dtype=False
    )
    for name in ("a.parquet", "a.xlsx", "a.dta"):
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:600])
        with pytest.raises(ddc.errors.DataError, match="may be truncated"):
            ddc.read_panel(tmp_path / name, **COLUMNS)


@pytest.mark.parametrize(
    ("codes", "labels"), [((2, 1), {1: "Replace", 2: "Keep"}), ((0, 1), {0: "no", 1: "yes"})]
)
def test_stata_labels_count_if_they_are_the_models_names(tmp_path, codes, labels):
    months = pd.to_datetime(["2020-01-01", "2020-02-01"])
    frame = pd.DataFrame({"agent": 1, "period": months, "state": [0, 1], "choice": codes})
    frame.to_stata(
        tmp_path / "a.dta",
        value_labels={"choice": labels, "state": {0: "new"}},
        convert_dates={"period": "tm"},
    )
    model, panel = plain.small_bus(), ddc.read_panel(tmp_path / "a.dta")
    assert panel.period.tolist() == [0, 1]
    plain.close(
        ddc.log_likelihood(model, [4, 50], panel),
        ddc.log_likelihood(model, [4, 50], ddc.Panel.from_tensors([[0, 1]], [[0, 1]])),
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (pickle.dumps(EXPECTED), "kind pickle"),
        (CLEAN.replace("miles", "mile"), "Unknown column 'miles'. Did you mean 'mile'"),
        (
            CLEAN.replace(",pay", ",pay,Miles").replace("miles", "MILES"),
            "2 columns are called 'miles'",
        ),
        ("title\n\n" + CLEAN.replace(",1,", ",,"), "row 5, column 'miles', the value is missing"),
        (CLEAN.replace(",1,", ",one,"), "row 3, column 'miles', 'one' is not a finite number"),
        (CLEAN.replace("2002", "2001"), "Rows 2 and 3 have the same agent and period"),
        (CLEAN.replace("0.25", "0,25"), "Row 4 .* more fields than the header"),
        (CLEAN.replace("keep,0.25", '"keep,0.25'), "not a regular table"),
        (
            EUROPEAN.replace("1234,5", "1.234").replace("0,25", "7"),
            "row 2, column 'pay', '1.234' may hold a decimal mark",
        ),
    ],
)
def test_a_fault_or_a_doubt_is_named(tmp_path, content, message):
    with pytest.raises(ddc.errors.DataError, match=message):
        read(tmp_path, content)


def test_options_settle_a_doubt(tmp_path):
    doubtful = EUROPEAN.replace("1234,5", "1.234").replace("0,25", "7")
    assert [float(read(tmp_path, doubtful, decimal=mark).outcomes["wage"][1]) for mark in ".,"] == [
        1.234,
        1234,
    ]
    assert (
        read(tmp_path, CLEAN.replace("Zoë", "Łódź").encode("cp1250"), encoding="cp1250").ids[1]
        == "Łódź"
    )


def test_identifiers_stay_distinct(tmp_path):
    ids = ["007", "7", "1.10", "1.1", "9007199254740993", "9007199254740992"]
    panel = read(tmp_path, "firm,year,miles,action,pay\n" + "".join(f"{i},1,0,0,\n" for i in ids))
    assert sorted(panel.ids) == sorted(ids)


def test_a_file_too_large_is_refused_unread(tmp_path):
    with open(tmp_path / "big.csv", "wb") as file:
        file.truncate(2**39)
    with pytest.raises(ddc.errors.SizeError, match="GB"):
        ddc.read_panel(tmp_path / "big.csv")


def test_bins(tmp_path):
    assert ddc.bin_states([0, 4.9, 5, 10], [0, 5, 10]).tolist() == [0, 0, 1, 1]
    assert read(tmp_path, CLEAN, bins=[0, 1.5, np.inf]).state.tolist() == [1, 0, 0]
    with pytest.raises(ddc.DDCError, match="row 4, column 'miles', 2 lies outside the bins"):
        read(tmp_path, CLEAN, bins=[0, 1, 1.5])


def test_a_spreadsheet_error_is_named_and_na_is_missing(tmp_path):
    frame = EXPECTED.set_axis(["firm", "year", "miles", "action", "pay"], axis=1).astype(object)
    for cell in ("#N/A", "#DIV/0!"):
        frame.iloc[2, 4] = cell
        frame.to_excel(tmp_path / f"{cell[1]}.xlsx", startrow=1, startcol=1, index=False)
    check(ddc.read_panel(tmp_path / "N.xlsx", **COLUMNS))
    with pytest.raises(ddc.errors.DataError, match="row 5, column 'pay', '#DIV/0!' is not a fin"):
        ddc.read_panel(tmp_path / "D.xlsx", **COLUMNS)


@pytest.mark.parametrize("step", [1, 1000])
@pytest.mark.parametrize("grouped", [False, True])
def test_a_file_read_in_parts_gives_the_sorted_frame(tmp_path, monkeypatch, step, grouped):
    monkeypatch.setattr("torch.get_num_threads", lambda: 3)
    rng, rows = np.random.default_rng(0), 600_000
    record = rng.choice(2 * rows, rows, replace=False)
    record = np.sort(record)[::-1] if grouped else record
    frame = pd.DataFrame({"agent": record // 50, "period": step * (record % 50) - 7})
    frame = frame.assign(agent=frame["agent"].astype(str).str.zfill(6), state=record % 7)
    frame["choice"] = np.array(["keep", "replace"])[record % 2]
    frame.to_csv(tmp_path / "a.csv", index=False)
    pd.testing.assert_frame_equal(
        ddc.read_panel(tmp_path / "a.csv").to_frame().astype(object),
        frame.sort_values(["agent", "period"], ignore_index=True).astype(object),
    )
    with open(tmp_path / "a.csv", "a") as file:
        file.write("1,2,3,keep,5\n")
    with pytest.raises(ddc.errors.DataError, match="row 600002"):
        ddc.read_panel(tmp_path / "a.csv")
