"""Every row of a file is used, filtered by the user, or left out for a stated reason."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dengue_jax import DengueWarning, InputError, read_cases, read_cases_by
from dengue_jax.data import stored
from dengue_jax.data.reader.counting import selection
from dengue_jax.data.reading import account_by
from dengue_jax.errors import ComputationError

FILES = Path(__file__).with_name("synthetic")
LIKE_MISSING = ["Nan", "NA", "None", "Null", "N/A", "nd", "NR", "missing", "s/d", "#N/A"]
PLACES = [*LIKE_MISSING, "Alora", "São Bento", "Mar", "True", "007", "Unknown"]
MESSY = (
    "Synthetic report | month,province,cases | 2023-12,NA,100 | 2024-01,NA,5 | 2024-02,NA, | "
    "2024-03,NA,7 | 2024-03,NA,7 | 2024-01,Bo,20 | 2024-02,Bo,many | 2024-01,,3 | Source: none,,"
)


def lines(ledger):
    return [tuple(line.values()) for line in ledger]


def test_a_province_coded_na_is_a_place():
    places = read_cases_by(FILES / "place_coded_na.csv", "province")
    assert [series.cases.sum() for series in places.values()] == [2060, 4797, 1258]


def test_thailands_nan_province(samples, monkeypatch):
    archive = samples / "Temporal_extract_SEARO_V1_3.zip"
    monkeypatch.setenv("DENGUE_JAX_OPENDENGUE", str(archive))
    warnings.simplefilter("ignore", DengueWarning)
    rows = pd.read_csv(archive, keep_default_na=False, low_memory=False)
    expected = rows.query("full_name == 'THAILAND, NAN' and T_res == 'Month'")["dengue_total"].sum()
    assert np.nansum(read_cases_by("opendengue:Thailand", "adm_1_name")["NAN"].cases) == expected


@pytest.mark.parametrize("seed", range(60))
def test_the_places_add_up_to_the_file(tmp_path, seed):
    """Random places, gaps, blanks, copies and order, in each container."""
    warnings.simplefilter("ignore", DengueWarning)
    rng = np.random.default_rng(seed)
    names = [*rng.choice(PLACES, rng.integers(1, 6), replace=False), *[""] * (seed % 2)]
    months = [f"{2020 + i // 12}-{i % 12 + 1:02}" for i in range(rng.integers(8, 30))]
    frame = pd.MultiIndex.from_product([names, months], names=["province", "month"]).to_frame(False)
    frame["cases"] = pd.array(rng.integers(0, 500, len(frame)), "Int64")
    frame.loc[rng.random(len(frame)) < 0.05, "cases"] = None
    frame = frame[rng.random(len(frame)) > 0.1]
    written = pd.concat([frame, frame.sample(seed % 4, random_state=seed)])
    written = written.sample(frac=1, random_state=seed)
    path, container = tmp_path / "synthetic", ("csv", "json", "parquet")[seed % 3]
    getattr(written, f"to_{container}")(
        path, **({"orient": "records"} if container == "json" else {"index": False})
    )

    places, whole = account_by(path, "province")
    expected = frame[frame["province"] != ""].groupby("province")["cases"].sum().to_dict()
    assert {name: np.nansum(series.cases) for name, series in places.items()} == expected
    assert whole[0]["cases"] == sum(expected.values())
    for ledger in (whole, *(series.ledger for series in places.values())):
        assert sum(line["rows"] for line in ledger) == len(written) + (container == "csv")
        assert sum(line["cases"] or 0 for line in ledger) == written["cases"].sum()


def test_the_ledger_of_one_series(read):
    with pytest.warns(DengueWarning, match="duplicate"):
        series = read(MESSY, where="province=NA", start=2024)
    assert sorted(lines(series.ledger), key=str) == [
        ("filtered", "another value of 'province'", 4, 23),
        ("filtered", "outside --from, --to or --year", 1, 100),
        ("left out", "duplicates of other rows", 1, 7),
        ("left out", "no count", 1, 0),
        ("left out", "titles, headers and footers", 2, None),
        ("used", "in the series", 2, 12),
    ]
    assert stored.from_dataset(stored.to_dataset(series)).ledger == series.ledger


def test_inspect_accounts_for_all_the_places(cli, write):
    arguments = ("inspect", write(MESSY), "--by", "province")
    result = cli(*arguments, "--json")
    found = json.loads(result.stdout)
    assert (list(found["places"]), list(found["failed"])) == (["NA"], ["Bo"])
    assert {
        ("used", "in the series", 3, 112),
        ("left out", "a place with an error", 2, 20),
        ("left out", "no name in 'province'", 1, 3),
    } < set(lines(found["ledger"]))
    assert sum(line["rows"] for line in found["ledger"]) == 11
    assert "No place has their 3 cases" in result.stderr
    text = cli(*arguments).stdout
    assert "Left out: no name in 'province'" in text and "Bo: 'many' in row 9" in text
    assert cli(*arguments, "--where", "province=Bo").exit_code == 2


@pytest.mark.parametrize("name", ["Total", "Veloria"])
def test_a_total_among_the_places_is_named(write, name):
    rows = [
        f"2024-0{m},{place},{n}"
        for m in range(1, 5)
        for place, n in (("A", 9 + m), ("B", 20), (name, 29 + m))
    ]
    with pytest.warns(DengueWarning, match=f"'{name}' in 'province' seems to be a total"):
        read_cases_by(write(" | ".join(["month,province,cases", *rows])), "province")


@pytest.mark.parametrize(
    ("header", "mark"), [("2024-01,2024-02,2024-03", "-"), ("Jan.,Feb.,Mar.", ".")]
)
def test_a_mark_under_a_heading_that_holds_it_is_not_a_repeated_header(write, header, mark):
    warnings.simplefilter("ignore", DengueWarning)
    path = write(f"province,{header} | A,1,2,3 | B,{mark},5,6 | C,9,8,9")
    places = read_cases_by(path, "province", year=2024)
    assert {name: s.cases.sum() for name, s in places.items()} == {"A": 6, "B": 11, "C": 26}


def test_numbers_above_the_header_are_a_warning(read):
    with pytest.warns(DengueWarning, match="Took 1 row with numbers for a title"):
        read("B,4,5,6 | province,Jan,Feb,Mar | A,1,2,3", year=2024)


def test_na_may_be_a_country_in_one_row_and_a_region_in_another(write):
    path = write(
        "region,country,month,cases | AF,NA,2024-01,4 | NA,MX,2024-01,9 | AF,NA,2024-02,5 | "
        "NA,MX,2024-02,8"
    )
    places = read_cases_by(path, "country")
    assert {name: series.cases.sum() for name, series in places.items()} == {"MX": 17, "NA": 9}


def test_na_is_no_name_in_a_file_that_writes_it_for_every_blank(write):
    rows = [
        f"{labels},2024-0{m},{m}" for labels in ("NA,NA", "P,NA", "NA,E", "P,D") for m in (1, 2)
    ]
    path = write(" | ".join(["province,district,month,cases", *rows]))
    with pytest.warns(DengueWarning, match="Left out 4 rows with no name in 'district'"):
        assert list(read_cases_by(path, "district")) == ["D", "E"]


def test_names_that_differ_in_an_accent_are_not_offered_for_a_sum(read):
    with pytest.raises(InputError, match="'Para', 'Pará' were read as one name") as refusal:
        read("month,state,cases | 2024-01,Para,4 | 2024-01,Pará,9 | 2024-02,Para,5")
    assert "--add-repeats" not in str(refusal.value)


@pytest.mark.parametrize("weeks", [[52], [1], [52, 1], [52, 2], [51, 1], [1, 52]])
def test_the_scattered_weeks_of_a_place_stay_in_their_year(read, weeks):
    warnings.filterwarnings("ignore", ".*read as labelled: check its year")
    rows = [f"{place},2023,{week},{5 + week % 2}" for week in range(1, 53) for place in "AB"]
    rows += [f"C,2023,{week},1" for week in weeks]
    text = " | ".join(["province,year,week,cases", *rows])
    series = read(text, sum_over="province", absent_is_zero=True)
    assert (len(series), str(series.starts[0])) == (52, "2023-01-01")
    assert series.cases.sum() == 2 * 26 * 11 + len(weeks)


def test_a_step_that_loses_a_row_is_caught(monkeypatch):
    monkeypatch.setattr(selection, "timed_rows", lambda layout, rows, notes: rows[1:])
    with pytest.raises(ComputationError, match="given 36 rows, and accounts for 35"):
        read_cases(FILES / "months_numbered_on.csv")


@pytest.mark.parametrize("word", ["no report", "-99", "999", "<5", "*"])
def test_words_for_missing(read, brief, word):
    text = f"month,cases | 2024-01,4 | 2024-02,{word.upper()} | 2024-03,6 | 2024-04,x | 2024-05,8"
    series = read(text, missing=[word, "x"])
    assert brief(series) == ("monthly", "2024-01-01", [4, None, 6, None, 8])
    assert ("left out", "no count", 2, 0) in lines(series.ledger)
    assert np.isnan(read(text, missing=[word, "x"], absent_is_zero=True).cases[1])
