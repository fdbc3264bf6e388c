"""JSON and Parquet, in the shapes that APIs give. Every count is synthetic."""

import datetime
import decimal
import gzip
import json

import pandas as pd
import pytest
from data.files import archive

from dengue_jax import DengueWarning, InputError, read_cases, read_cases_by

COUNTS = [12, 30, 25, 41]
SUNDAYS = [datetime.date(2023, 1, 1) + datetime.timedelta(7 * i) for i in range(4)]
PAIRS = [(str(day), n) for day, n in zip(SUNDAYS, COUNTS, strict=True)]
RECORDS = [{"date": day, "cases": n} for day, n in PAIRS]
RIGHT = ("weekly", "2023-01-01", COUNTS)
FRAME = pd.DataFrame({"date": pd.to_datetime(SUNDAYS), "province": "Nan", "cases": COUNTS})


@pytest.fixture
def save(write):
    return lambda document: write(document if isinstance(document, str) else json.dumps(document))


def analytics(periods, units=("u1",), elements=("d1",)):
    names = {"u1": "Nan", "u2": "Bo", "u3": "Bo", "d1": "Dengue cases", "d2": "Dengue deaths"}
    return {
        "headers": [{"name": name, "valueType": "TEXT"} for name in ("dx", "pe", "ou", "value")],
        "metaData": {"items": {uid: {"name": name} for uid, name in names.items()}},
        "rows": [
            [element, period, unit, f"{n + k}.0"]
            for element in elements
            for k, unit in enumerate(units)
            for period, n in zip(periods, COUNTS, strict=True)
        ][::-1],
    }


@pytest.mark.parametrize(
    ("form", "frequency", "first"),
    [
        ("2023W{}", "weekly", "2023-01-02"),
        ("2023SunW{}", "weekly", "2023-01-01"),
        ("2023WedW{}", "weekly", "2023-01-04"),
        ("2021SatW{}", "weekly", "2021-01-02"),
        ("20230{}", "monthly", "2023-01-01"),
        ("2023010{}", "daily", "2023-01-01"),
    ],
)
def test_dhis2_periods(save, brief, form, frequency, first):
    series = read_cases(save(analytics([form.format(i) for i in (1, 2, 3, 4)])))
    assert brief(series) == (frequency, first, COUNTS)


def test_dhis2_names_its_places_and_keeps_namesakes_apart(save):
    places = read_cases_by(save(analytics(range(202301, 202305), ("u1", "u2", "u3"))), "ou")
    totals = {name: series.cases.sum() for name, series in places.items()}
    assert totals == {"Nan": 108, "Bo (u2)": 112, "Bo (u3)": 116}


def test_dhis2_deaths_are_not_offered_for_a_sum(save):
    with pytest.raises(InputError, match="--where 'dx=Dengue cases'") as refusal:
        read_cases(save(analytics(range(202301, 202305), elements=("d1", "d2"))))
    assert "--sum-over" not in str(refusal.value)


def test_infodengue_records(save, brief):
    records = [
        {"data_iniSE": 1672531200000 + i * 604800000, "SE": 202301 + i, "casos_est": n + 0.5}
        | {"casos": n, "nivel": 1 + i % 2, "tweet": None, "pop": "250000.0", "casprov_est": None}
        for i, n in enumerate(COUNTS)
    ]
    series = read_cases(save(records[::-1]))
    assert (brief(series), series.population) == (RIGHT, 250_000)


@pytest.mark.parametrize(
    "document",
    [
        RECORDS,
        "\n".join(map(json.dumps, RECORDS)),
        {"success": True, "result": {"fields": [{"id": "date"}], "records": RECORDS}},
        {"features": [{"properties": r, "geometry": {"coordinates": [1, 2]}} for r in RECORDS]},
        [{"province": "Nan", "weeks": RECORDS}],
        [("date", "cases"), *PAIRS],
        {"cases": dict(PAIRS)},
        *(
            FRAME.to_json(orient=orient, date_format="iso")
            for orient in ("columns", "split", "table", "index")
        ),
    ],
)
def test_shapes_of_json(save, brief, document):
    assert brief(read_cases(save(document))) == RIGHT


def test_rows_with_no_header_keep_the_first(save, brief):
    assert brief(read_cases(save(PAIRS), cases="column 2")) == RIGHT


def test_packed_json(tmp_path, brief):
    packed = tmp_path / "synthetic.json.gz"
    packed.write_bytes(gzip.compress(json.dumps(RECORDS).encode("utf-8-sig")))
    assert brief(read_cases(packed)) == RIGHT
    pages = {"1.json": json.dumps(RECORDS[:2]), "2.json": json.dumps(RECORDS[2:])}
    assert brief(read_cases(archive(tmp_path / "synthetic.zip", pages), sheet="*")) == RIGHT


def test_one_page_of_several_is_a_warning(save):
    with pytest.warns(DengueWarning, match="one page of a longer answer"):
        read_cases(save({"items": RECORDS, "pagination": {"page": 1, "total_pages": 3}}))


def test_a_list_for_each_place(save):
    places = read_cases_by(save({"Nan": RECORDS, "Bo": RECORDS[:2]}), "sheet", sheet="*")
    assert {name: series.cases.sum() for name, series in places.items()} == {"Nan": 108, "Bo": 42}


@pytest.mark.parametrize(
    ("document", "message"),
    [
        (json.dumps(RECORDS)[:-9], "damaged or cut short"),
        (f"// Synthetic\n{json.dumps(RECORDS)}", "JSON is damaged.*line 1 column 1"),
        ({"httpStatus": "Conflict", "message": "No dimension"}, "says 'No dimension'"),
        ({"headers": [{"name": "pe"}], "rows": []}, "holds no rows"),
        ({"headers": ["date", "cases"], "rows": [PAIRS[0], ["2023-01-08"]]}, "Row 1 of the JSON"),
        ({"Nan": RECORDS, "Bo": RECORDS[:1]}, "several tables: 'Nan', 'Bo'"),
        ([*RECORDS, {"date": "2023-01-29", "cases": [3, 4]}], "is not a number"),
        ([*RECORDS, {"date": "2023-01-29", "cases": True}], "is not a number"),
        ('{"2023-01": 4, "2023-02": 5, "2023-02": 6}', "'2023-02' two values"),
        ("[" * 100_000, "nested too deeply"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_faulty_json(save, document, message):
    with pytest.raises(InputError, match=message):
        read_cases(save(document))


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.set_index(["province", "date"]),
        FRAME.assign(date=SUNDAYS, tags=[[1, 2]] * 4),
        FRAME.assign(date=FRAME["date"].dt.tz_localize("Asia/Jakarta")),
        FRAME.assign(cases=[decimal.Decimal(f"{n}.000") for n in COUNTS]),
        FRAME.astype({"province": "category", "cases": "float32"}),
    ],
)
def test_parquet(tmp_path, brief, frame):
    frame.to_parquet(path := tmp_path / "synthetic.parquet")
    assert brief(read_cases_by(path, "province")["Nan"]) == RIGHT


def test_parquet_that_is_cut_short(tmp_path):
    (path := tmp_path / "synthetic.parquet").write_bytes(FRAME.to_parquet()[:-40])
    with pytest.raises(InputError, match="Parquet file is damaged"):
        read_cases(path)


SEROTYPES = [{"type": "D1", "share": 0.5}, {"type": "D2", "share": 0.5}]
TYPED = [record | {"serotypes": SEROTYPES[: 1 + i % 2]} for i, record in enumerate(RECORDS)]


@pytest.mark.parametrize(
    "document",
    [
        TYPED,
        [{"province": "Nan", "weeks": TYPED}],
        [record | {"stations": [{"district": d, "rain": 1.5} for d in "AB"]} for record in RECORDS],
    ],
)
def test_a_count_is_not_repeated_for_each_item_of_a_list(save, brief, document):
    series = read_cases(save(document))
    assert brief(series) == RIGHT
    assert [(line["fate"], line["rows"]) for line in series.ledger] == [("used", 4)]


def test_counts_within_a_list_are_used_and_never_added_to_their_total(save, brief):
    path = save([{"province": "Nan", "cases": sum(COUNTS), "weeks": RECORDS}])
    assert brief(read_cases(path, cases="cases")) == RIGHT
    with pytest.raises(InputError, match="is of a whole record"):
        read_cases(path, cases="outer.cases+cases")


def test_a_patient_counts_once_however_many_tests(save):
    tests = [{"kind": "NS1"}, {"kind": "IgM"}]
    patients = [{"onset": day, "sex": "F", "tests": tests} for day, n in PAIRS for _ in range(n)]
    with pytest.warns(DengueWarning, match="Each record counts once.*--sheet tests"):
        series = read_cases(save(patients), count_rows=True, frequency="weekly")
    assert series.cases.tolist() == COUNTS


@pytest.mark.parametrize(("key", "options"), [("patients", {}), ("list", {"sheet": "list"})])
def test_patients_listed_under_their_date(save, key, options):
    days = [{"date": day, key: [{"sex": "F"}] * n} for day, n in PAIRS]
    series = read_cases(save(days), count_rows=True, frequency="weekly", **options)
    assert series.cases.tolist() == COUNTS


def test_pages_warn_only_while_one_is_lacking(tmp_path, brief):
    pages = {
        f"{i}.json": json.dumps({"items": [r], "pager": {"page": i, "total": 4, "pageCount": 4}})
        for i, r in enumerate(RECORDS, 1)
    }
    assert brief(read_cases(archive(tmp_path / "all.zip", pages), sheet="*")) == RIGHT
    del pages["4.json"]
    with pytest.warns(DengueWarning, match="one page of a longer answer"):
        read_cases(archive(tmp_path / "some.zip", pages), sheet="*")


def test_dhis2_deaths_alone_do_not_pass_for_cases(save, brief):
    path = save(analytics(range(202301, 202305), elements=("d2",)))
    with pytest.warns(DengueWarning, match="--where 'dx=Dengue deaths' confirms"):
        read_cases(path)
    assert read_cases(path, where="dx=Dengue deaths").cases.tolist() == COUNTS


@pytest.mark.parametrize("zone", ["Asia/Jakarta", "Asia/Kolkata"])
@pytest.mark.parametrize("form", ["iso", "epoch", "parquet"])
def test_local_midnight_in_utc_stays_in_its_month(tmp_path, brief, zone, form):
    months = pd.date_range("2023-01-01", periods=4, freq="MS", tz=zone).tz_convert("UTC")
    frame, path = pd.DataFrame({"date": months, "cases": COUNTS}), tmp_path / "synthetic"
    if form == "parquet":
        frame.to_parquet(path)
    else:
        written = [m.isoformat() if form == "iso" else int(m.timestamp()) for m in months]
        frame.assign(date=written).to_json(path, orient="records")
    with pytest.warns(DengueWarning, match="the next day's midnight"):
        assert brief(read_cases(path)) == ("monthly", "2023-01-01", COUNTS)
