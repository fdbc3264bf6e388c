"""Encodings, archives, workbooks, pandas objects and limits."""

import datetime as dt
import gzip

import numpy as np
import openpyxl
import pandas as pd
import pytest
from data.files import archive, workbook

from dengue_jax import DengueWarning, InputError, read_cases
from dengue_jax.data.reader import grid
from dengue_jax.data.reader.opening import workbooks

TEXT = "mês,município,casos\n2024-01,São Luís,5\n2024-02,São Luís,7\n"
EXPECTED = ("monthly", "2024-01-01", [5, 7])


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(write, brief, encoding, newline):
    path = write(TEXT.replace("\n", newline), encoding)
    assert brief(read_cases(path, where={"município": "São Luís"})) == EXPECTED


def test_a_stray_windows_byte_or_wide_letters_change_nothing(write, brief):
    path = write(TEXT)
    path.write_bytes(path.read_bytes().replace("ã".encode(), "ã".encode("cp1252"), 1))
    assert brief(read_cases(path, where={"município": "São Luís"})) == EXPECTED
    assert (
        brief(read_cases(write("month,city,cases | 2024-01,ＡＢ,５．０ | 2024-02,AB,7")))
        == EXPECTED
    )


def test_other_code_pages_are_named(write, brief):
    path, where = write(TEXT, "cp850"), "município=São Luís"
    assert brief(read_cases(path, where=where, encoding="cp850")) == EXPECTED
    for encoding in ("utf-8", "klingon", "hex"):
        with pytest.raises(InputError, match="encoding"):
            read_cases(path, encoding=encoding)


def test_archives(tmp_path, brief):
    path = tmp_path / "download"
    extras = {"README.txt": "synthetic", "__MACOSX/._a.csv": "junk"}
    assert brief(read_cases(archive(path, {"folder/a.csv": TEXT, **extras}))) == EXPECTED
    archive(path, {"a.csv": "other", "b.csv": TEXT})
    with pytest.raises(InputError, match=r"'a\.csv', 'b\.csv'"):
        read_cases(path)
    assert brief(read_cases(path, sheet="b.csv")) == EXPECTED
    path.write_bytes(gzip.compress(TEXT.encode()))
    assert brief(read_cases(path)) == EXPECTED


def test_workbooks(tmp_path, brief):
    rows = [
        ["date", "cases", "rain"],
        [dt.datetime(2024, 1, 1), 5, 1.234],
        [dt.date(2024, 2, 1), "7"],
    ]
    path = workbook(tmp_path / "a.xlsx", Cover=[["A synthetic table"]], Data=rows)
    series = read_cases(path, covariates=["rain"])
    assert (brief(series), series.covariates["rain"][0]) == (EXPECTED, 1.234)
    assert brief(read_cases(archive(tmp_path / "a.zip", {"a.xlsx": path.read_bytes()}))) == EXPECTED

    rows = [["Bulan", "Kasus"], [1, 5], [2, 7]]
    workbook(path, **{"2023": rows, "2024": rows})
    with pytest.raises(InputError, match="--sheet 2023"):
        read_cases(path)
    assert brief(read_cases(path, sheet="2024")) == EXPECTED


@pytest.mark.parametrize(
    "source",
    [
        pd.Series([5, 7], pd.to_datetime(["2024-01-01", "2024-02-01"]).tz_localize("Asia/Jakarta")),
        pd.Series([5.0, 7.0], pd.period_range("2024-01", periods=2, freq="M"), name="dengue"),
        pd.DataFrame(
            {"year": 2024, "month": [1, 2, 3], "cases": pd.array([5, 7, None])}, [9, 4, 2]
        ),
        pd.DataFrame({"year": 2024, "month": [1, 2], "cases": [5, 7]}).set_index(["year", "month"]),
        pd.DataFrame(
            [[5, 7, np.nan]], ["A"], pd.MultiIndex.from_product([[2024], ["Jan", "Feb", "Mar"]])
        ),
        pd.DataFrame(
            [["2024-01", 5, [1]], ["2024-02", 7, [2]]], columns=["month", "cases", "tags"]
        ),
    ],
)
def test_pandas_objects(brief, source):
    before = source.copy()
    assert brief(read_cases(source)) == EXPECTED
    assert source.equals(before)


def test_a_true_fraction_is_not_taken_for_thousands():
    with pytest.warns(DengueWarning, match="not whole"):
        series = read_cases(pd.DataFrame({"month": ["2024-01", "2024-02"], "cases": [1.234, 500]}))
    assert series.cases[0] == 1.234


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"<!DOCTYPE html><p>1,2</p>", "web page"),
        (b"%PDF-1.7", "a PDF"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), r"damaged.*\.xlsx"),
        (b"PK\x03\x04 cut short", "Download it again"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-9], "Download it again"),
        (bytes(range(256)) * 9, "not a text table"),
        (b"5\n7\n", "one column"),
        (b'month,cases\n2024-01,"5\n2024-02,7\n', "quotation mark in row 2"),
        (b'month,cases,x\n2024-01,5,"a\n2024-02,7,b"\n2024-03,9,c\n', "quotation mark in row 2"),
    ],
)
def test_unreadable_files(tmp_path, content, message):
    path = tmp_path / "file.csv"
    path.write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_cases(path)


def test_things_that_are_not_tables(tmp_path):
    damaged = archive(tmp_path / "a.xlsx", {"xl/workbook.xml": "<"})
    for source, message in [
        (tmp_path, "Cannot read"),
        ("jakrta", "Did you mean 'jakarta'"),
        ([1, 2, 3], "CaseSeries.regular"),
        (pd.DataFrame(), "no table"),
        (damaged, "damaged"),
    ]:
        with pytest.raises(InputError, match=message):
            read_cases(source)


@pytest.mark.parametrize("limit", ["MOST_BYTES", "MOST_ROWS", "MOST_COLUMNS", "MOST_CELLS"])
def test_limits_apply_before_parsing(tmp_path, monkeypatch, limit):
    path = tmp_path / "a.gz"
    path.write_bytes(gzip.compress((TEXT + "," * 600 + "\n" * 600).encode()))
    monkeypatch.setattr(grid, limit, 500)
    monkeypatch.delattr(pd, "read_csv")
    with pytest.raises(InputError, match="limit"):
        read_cases(path)


def test_workbook_limit(tmp_path, monkeypatch, brief):
    table = [["month", "cases"], ["2024-01", 5], ["2024-02", 7]]
    path = workbook(tmp_path / "a.xlsx", Large=[[1, 2, 3]] * 9, Small=table)
    monkeypatch.setattr(workbooks, "MOST_WORKBOOK_CELLS", 10)
    assert brief(read_cases(path, sheet="Small")) == EXPECTED
    monkeypatch.setattr(workbooks, "_grid", None)
    with pytest.raises(InputError, match=r"'Large' reaches .* limit"):
        read_cases(path, sheet="Large")


def test_a_far_cell_counts_only_if_it_holds_something(tmp_path, brief):
    path = workbook(tmp_path / "a.xlsx", Data=[["month", "cases"], ["2024-01", 5], ["2024-02", 7]])
    book = openpyxl.load_workbook(path)
    book.active["XFD900000"].number_format = "0.00"
    book.save(path)
    assert brief(read_cases(path)) == EXPECTED
    book.active["ZZ2"], book.active["A50000"] = "x", "y"
    book.save(path)
    with pytest.raises(InputError, match="ZZ2 and the cell A50000"):
        read_cases(path)


def test_a_broken_formula_is_not_an_empty_cell(tmp_path):
    rows = [[], [None, "month", "cases"], [None, "2024-01", 5], [None, "2024-02", "#REF!"]]
    with pytest.raises(InputError, match="'#REF!' in row 4"):
        read_cases(workbook(tmp_path / "a.xlsx", Data=rows), absent_is_zero=True)


@pytest.mark.parametrize(
    "text",
    [
        '"month" "place" "cases" | "1" "2024-01" "São Luís" 5 | "2" "2024-02" "São Luís" 7',
        '"month";"cases" | "1";"2024-01";5 | "2";"2024-02";7',
        "month cases | 1 2024-01 5 | 2 2024-02 7",
        "  year   month  cases  |   2024       1      5  |   2024       2      7 ",
        "month cases rain | 2024-01 5 1,5 | 2024-02 7 2,5",
        "report month,cases | Jan 2024,5 | Feb 2024,7",
    ],
)
def test_spaces_and_row_names(read, brief, text):
    assert brief(read(text)) == EXPECTED


@pytest.mark.parametrize(
    ("header", "encoding"),
    [
        ("發病年份,發病月份,確定病例數", "big5"),
        ("年份,月份,发病数", "gb18030"),
        ("ปี,เดือน,จำนวนผู้ป่วย", "cp874"),
    ],
)
def test_asian_code_pages_are_suggested(write, brief, header, encoding):
    path = write(f"{header} | 2024,1,5 | 2024,2,7", encoding)
    with pytest.raises(InputError, match=f"pass --encoding {encoding}"):
        read_cases(path)
    assert brief(read_cases(path, encoding=encoding)) == EXPECTED
