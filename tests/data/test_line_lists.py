"""Lists of synthetic patients, and days added up. Expected counts come from `Counter`."""

import datetime as dt
import random
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest

from dengue_jax import DengueWarning, InputError, read_cases, read_cases_by

DAY = dt.timedelta(1)
PERIOD_OF = {
    ("daily", None): lambda day: day,
    ("weekly", None): lambda day: day - day.isoweekday() % 7 * DAY,
    ("weekly", "iso"): lambda day: day - day.weekday() * DAY,
    ("monthly", None): lambda day: day.replace(day=1),
}


def patients(n=400, days=182, seed=0):
    """Onsets from Sunday 31 December 2023. Every other cell is easy to find in a message."""
    rng = random.Random(seed)
    onsets = [dt.date(2023, 12, 31) + rng.randrange(days) * DAY for _ in range(n)]
    return pd.DataFrame(
        {
            "case_id": [f"{770000 + i}" for i in range(n)],
            "name": [f"Secret Person{chr(97 + i % 26)}{chr(97 + i // 26)}" for i in range(n)],
            "birth_date": [f"19{rng.randint(50, 59)}-03-0{rng.randint(1, 9)}" for _ in range(n)],
            "onset_date": [str(day) for day in onsets],
            "district": [rng.choice(["North", "South"]) for _ in range(n)],
            "diagnosis": [
                rng.choice(["Dengue secretA", "Severe dengue secretB"]) for _ in range(n)
            ],
            "death_date": ["2024-07-09" if i % 50 == 7 else "" for i in range(n)],
        }
    )


def counted(series):
    assert series.observed.all()
    return {day: n for day, n in zip(series.starts.tolist(), series.cases, strict=True) if n}


@pytest.mark.parametrize(("frequency", "weeks"), PERIOD_OF)
@pytest.mark.parametrize(("n", "form"), [(12, "%Y-%m-%d"), (600, "%d/%m/%Y %H:%M")])
def test_patients_are_counted_into_any_period(tmp_path, frequency, weeks, n, form):
    warnings.filterwarnings("ignore", "The counts up to")  # The list stops within some periods.
    frame = patients(n)
    onsets = [dt.date.fromisoformat(day) for day in frame["onset_date"]]
    frame.assign(onset_date=[f"{day:{form}}" for day in onsets]).to_csv(path := tmp_path / "a.csv")
    series = read_cases(path, count_rows=True, frequency=frequency, weeks=weeks)
    assert series.frequency == frequency
    assert counted(series) == Counter(map(PERIOD_OF[frequency, weeks], onsets))


def test_every_place_has_the_whole_lists_periods():
    frame = patients(20)
    groups = read_cases_by(frame, by="district", count_rows=True, frequency="weekly")
    assert {name: s.cases.sum() for name, s in groups.items()} == Counter(frame["district"])
    assert groups["North"].starts.tolist() == groups["South"].starts.tolist()


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("date | 2024-01-03 | 2024-01-01 | 2024-01-03", {}, ("daily", "2024-01-01", [1, 0, 2])),
        ("2024-01-03,F | 2024-01-01,M | 2024-01-03,M", {}, ("daily", "2024-01-01", [1, 0, 2])),
        (
            "year,month,week,sex | 2024,1,2,F | 2024,1,3,F | 2024,3,11,M",
            {"frequency": "monthly"},
            ("monthly", "2024-01-01", [2, 0, 1]),
        ),
        (
            "week_start,sex | 2024-01-07,F | 2024-01-14,F | 2024-01-21,F | 2024-02-04,M",
            {},
            ("weekly", "2024-01-07", [1, 1, 1, 0, 1]),
        ),
        (
            "Register |  | sex,onset,admitted,reported | F,2024-01-01,2024-01-03,2024-01-05 | "
            "M,2024-01-02,2024-01-03,2024-01-06 | Total,2,, | Compiled by us",
            {"date": "onset"},
            ("daily", "2024-01-01", [1, 1]),
        ),
    ],
)
def test_shapes_of_list(read, brief, text, options, expected):
    assert brief(read(text, count_rows=True, **options)) == expected


def test_patients_with_no_date_are_reported():
    frame = patients()
    frame.loc[[0, 5], "onset_date"], frame.loc[9, "onset_date"] = "", "2024-02-31"
    with pytest.warns(DengueWarning, match="Left out 3 patients .* row 0"):
        assert read_cases(frame, count_rows=True).cases.sum() == 397


def test_a_mistyped_year_is_not_hidden_by_zeros():
    frame = patients()
    frame.loc[3, "onset_date"] = "2014-01-05"
    with pytest.warns(DengueWarning, match="no row at all in 8 years from 2015 to 2022"):
        read_cases(frame, count_rows=True)
    assert read_cases(frame, count_rows=True, start=2023).cases.sum() == 399


def test_other_diseases_are_not_counted_as_dengue():
    frame = patients()
    frame.loc[:9, "diagnosis"] = "Zika"
    with pytest.raises(InputError, match="differ in 'diagnosis'"):
        read_cases(frame, count_rows=True)
    forms = {"diagnosis": ["Dengue secretA", "Severe dengue secretB"]}
    assert read_cases(frame, count_rows=True, where=forms).cases.sum() == 390


def spoilt(column, value, rows=slice(0, 40)):
    frame = patients()
    frame.loc[rows, column] = value
    return frame


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        "",
        "--count-rows",
        "--count-rows --frequency weekly --json",
        "--count-rows --date name",
        "--count-rows --where name=Secre",
        "--count-rows --where case_id=1",
        "--count-rows --sum-over name",
        "--count-rows --population case_id",
        "--count-rows --from 2030",
        "--cases name",
        "--cases case_id",
    ],
)
@pytest.mark.parametrize(
    "frame",
    [
        patients(),
        spoilt("onset_date", "secret"),
        spoilt("onset_date", "1950-13-45", [4]),
        spoilt("diagnosis", "Secret illness"),
        spoilt(["case_id", "birth_date", "onset_date"], "", [0]),
        patients().drop(columns="case_id").assign(onset_date="03/04/1951"),
        patients().drop(columns=["case_id", "name"]).assign(report_date="1952-01-01"),
        patients().drop(columns="case_id").assign(report_date="1952-01-01", ward="secret"),
        patients()[["name", "onset_date"]].assign(dengue_igm=[0, 1] * 200),
        patients()[["name", "onset_date"]].rename(columns={"name": "x"}).assign(sex="F", n=2),
    ],
)
def test_no_cell_is_ever_shown(cli, tmp_path, frame, flags):
    frame.to_csv(path := tmp_path / "list.csv", index=False)
    result = cli("inspect", path, *flags.split())
    shown = (result.stdout + result.stderr).lower()
    assert result.exit_code in (0, 2) and shown
    shown = shown.replace("'secre'", "").partition('"sha256"')[0]
    assert not [
        cell for cell in ("secre", "7700", "7701", "1950-", "/1951", "1952-") if cell in shown
    ]


def test_a_mistyped_place_is_helped_only_by_names_that_many_share():
    with pytest.raises(InputError, match="Did you mean 'North'") as caught:
        read_cases(spoilt("district", "Nort Lane 4", [0]), count_rows=True, where="district=Nort")
    assert "Lane" not in str(caught.value)


@pytest.mark.parametrize(
    "header",
    [
        "week,age,x",
        "week,sexo,distcode",
        "week,patient_name,x",
        "week,a,b",
        "week,sex,cases",
        "week,sex,dengue_serotype",
        "week,sexo,estatus_caso",
        "week,sex,num",
    ],
)
def test_a_list_is_never_summed_unasked(read, header):
    rows = [
        f"2024-W0{1 + i // 3},{'FM'[i % 2]},{1 if 'cases' in header else 30 + i}" for i in range(9)
    ]
    with pytest.raises(InputError, match="--count-rows"), warnings.catch_warnings():
        warnings.simplefilter("ignore", DengueWarning)
        read(" | ".join([header, *rows]))


def test_a_table_of_counts_is_not_counted(read):
    with pytest.raises(InputError, match="Leave out --count-rows"):
        read("month,cases | 2024-01,5 | 2024-02,7 | 2024-03,9", count_rows=True)


def daily(first, counts, **columns):
    days = pd.date_range(first, periods=len(counts))
    return pd.DataFrame({"date": days, "cases": counts, **columns})


def test_days_add_up_only_when_asked(brief):
    frame = daily("2024-01-07", [1] * 7 + [3] * 7, rain=[2.0] * 7 + [4.0] * 7)
    assert read_cases(frame).frequency == "daily"
    series = read_cases(frame, frequency="weekly", covariates=["rain"])
    assert brief(series) == ("weekly", "2024-01-07", [7, 21])
    assert series.covariates["rain"].tolist() == [2, 4]
    months = read_cases(daily("2024-01-01", [1] * 91), frequency="monthly", end="2024-02")
    assert brief(months) == ("monthly", "2024-01-01", [31, 29])
    ranges = frame.rename(columns={"date": "start"}).assign(end=frame["date"])
    assert brief(read_cases(ranges, frequency="weekly", end="2024-01-07"))[2] == [7]
    totals = frame.assign(cases=frame["cases"].cumsum())
    assert brief(read_cases(totals, frequency="weekly", cumulative=True))[2] == [7, 21]


def test_a_week_that_lacks_days_is_not_passed_off_as_whole(brief):
    frame = daily("2024-01-05", [2] * 26)  # From a Friday to a Tuesday.
    with pytest.warns(DengueWarning, match="2 periods .* 10 cases"):
        assert brief(read_cases(frame, frequency="weekly")) == ("weekly", "2024-01-07", [14] * 3)
    with pytest.warns(DengueWarning, match="seems incomplete .*--to 2024-01-21"):
        series = read_cases(frame, frequency="weekly", partial_sums=True)
    assert brief(series)[2] == [4, 14, 14, 14, 6]
    holed = daily("2024-01-07", [2] * 21).drop(index=9)
    with pytest.warns(DengueWarning, match="--absent-is-zero"):
        np.testing.assert_array_equal(read_cases(holed, frequency="weekly").cases, [14, np.nan, 14])
    assert brief(read_cases(holed, frequency="weekly", absent_is_zero=True))[2] == [14, 12, 14]


def test_a_list_that_stops_within_a_period_warns():
    with pytest.warns(DengueWarning, match="seems incomplete .*--to 2024-01-21"):
        read_cases(patients(days=33), count_rows=True, frequency="weekly")


@pytest.mark.parametrize(
    "times", ["2024-01-07 2024-01-14 2024-01-21", "2024-W01 2024-W02 2024-W03"]
)
def test_weeks_are_never_added_into_months(read, times):
    with pytest.raises(InputError, match="eave out --frequency"):
        read(" | ".join(["time,cases", *(f"{t},5" for t in times.split())]), frequency="monthly")


def test_counts_beside_an_average_age_are_offered_before_counting_rows(read):
    rows = [
        f"2023-{m:02d},{place},{(m * 7 + k * 11) % 40},{(m * 13 + k * 5) % 60}"
        for m in range(1, 13)
        for k, place in enumerate(["Nan", "Bo"])
    ]
    with pytest.raises(InputError, match="say so with --cases n_pt"):
        read(" | ".join(["month,province,n_pt,age", *rows]))
