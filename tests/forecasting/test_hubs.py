"""The contracts of forecast hubs, on synthetic counts. Expected dates were read off a calendar.

The hubverse's rules are those of hubValidations' `opt_check_tbl_horizon_timediff` and
`parse_file_name`. Mosqlimate's are those of `mosqlient.registry.schema`.
"""

import dataclasses
import datetime
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dengue_jax as dj

STORED = Path(__file__).parents[1] / "release/stored"
LEVELS = [0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5]
LEVELS += [0.55, 0.6, 0.65, 0.7, 0.75, 0.8, 0.85, 0.9, 0.95, 0.975, 0.99]
STEPS = {"daily": "D", "weekly": "7D", "monthly": "MS"}
TEMPLATE = dj.load(STORED / "forecast-1.nc")


def forecast_of(series, horizon=3):
    """Its quantile at level p and horizon h is 1000 (h + p)."""
    paths = np.arange(1001.0)[:, None] + 1000 * np.arange(1, horizon + 1)
    return dataclasses.replace(TEMPLATE, series=series, paths=paths)


def after(start, frequency, horizon=3):
    return forecast_of(dj.CaseSeries.regular([5], start, frequency, name="here"), horizon)


def from_new_year(weeks):
    """Weeks counted from 1 January 2023, of which the last has 8 days."""
    edges = np.datetime64("2023-01-01") + np.r_[7 * np.arange(52), 365, 372]
    return dj.CaseSeries(edges[:-1], edges[1:], np.ones(53), "weekly").head(weeks)


def counts_file(folder, last, step="7D", places=("north", "007"), periods=110):
    dates = pd.date_range(end=last, periods=periods, freq=step)
    means = 200 * np.exp(np.sin(2 * np.pi * dates.day_of_year / 365))
    rng = np.random.default_rng(0)
    rows = [{"date": dates, "place": name, "cases": rng.poisson(means)} for name in places]
    pd.concat(map(pd.DataFrame, rows)).to_csv(folder / "synthetic.csv", index=False)
    return folder / "synthetic.csv"


@pytest.mark.parametrize(
    ("frequency", "last_start", "origin", "targets"),
    [
        ("weekly", "2023-12-17", "2023-12-23", ["2023-12-30", "2024-01-06", "2024-01-13"]),
        ("weekly", "2024-02-12", "2024-02-18", ["2024-02-25", "2024-03-03", "2024-03-10"]),
        ("daily", "2024-02-27", "2024-02-27", ["2024-02-28", "2024-02-29", "2024-03-01"]),
        ("monthly", "2023-12-01", "2023-12-01", ["2024-01-01", "2024-02-01", "2024-03-01"]),
    ],
)
def test_hubverse_rows(frequency, last_start, origin, targets):
    table = after(last_start, frequency).to_hubverse(target="wk inc", location="01")
    assert table.to_dict("records") == [
        {"origin_date": origin, "target": "wk inc", "horizon": horizon, "location": "01"}
        | {"target_end_date": date, "output_type": "quantile", "output_type_id": level}
        | {"value": pytest.approx(1000 * (horizon + level))}
        for horizon, date in enumerate(targets, 1)
        for level in LEVELS
    ]


@given(st.dates(datetime.date(1990, 1, 1), datetime.date(2040, 1, 1)), st.sampled_from([*STEPS]))
def test_a_target_end_date_is_the_origin_plus_the_horizon_and_lies_in_its_period(day, frequency):
    day = day.replace(day=1) if frequency == "monthly" else day
    table = after(str(day), frequency, 14).to_hubverse().drop_duplicates("horizon")
    starts = pd.date_range(day, periods=16, freq=STEPS[frequency]).date
    for row in table.itertuples():
        origin = datetime.date.fromisoformat(row.origin_date)
        if frequency == "monthly":  # As lubridate adds months: the day is kept, and must exist.
            years, month = divmod(origin.month - 1 + row.horizon, 12)
            expected = origin.replace(year=origin.year + years, month=month + 1)
        else:
            expected = origin + datetime.timedelta(row.horizon * (1 if frequency == "daily" else 7))
        assert row.target_end_date == str(expected)
        assert starts[row.horizon] <= expected < starts[row.horizon + 1]


def test_a_week_of_eight_days_is_refused_only_within_the_horizon():
    series = dataclasses.replace(from_new_year(53).extended(49), name="here")  # To 2024's week 50.
    assert set(forecast_of(series, 1).to_hubverse()["target_end_date"]) == {"2024-12-22"}
    with pytest.raises(dj.InputError, match=r"2024-12-31 has 9\. .* at most 1,"):
        forecast_of(series, 2).to_hubverse()


def test_mosqlimate_rows():
    shares = {"lower_95": 25, "lower_90": 50, "lower_80": 100, "lower_50": 250, "pred": 500}
    shares |= {"upper_50": 750, "upper_80": 900, "upper_90": 950, "upper_95": 975}
    assert after("2023-12-24", "weekly", 2).to_mosqlimate().to_dict("records") == [
        {"date": date} | {name: base + x for name, x in shares.items()}
        for date, base in (("2023-12-31", 1000), ("2024-01-07", 2000))
    ]


def test_mosqlimate_refuses_other_weeks_and_warns_of_other_periods():
    with pytest.raises(dj.InputError, match=r"2024-01-08 starts on a Monday.*--weeks sunday"):
        after("2024-01-01", "weekly").to_mosqlimate()
    with pytest.raises(dj.InputError, match="starts on a Monday"):
        forecast_of(from_new_year(53)).to_mosqlimate()
    for frequency, word, first in (("daily", "day", "01-02"), ("monthly", "month", "02-01")):
        with pytest.warns(dj.DengueWarning, match=f"time resolution '{word}'"):
            assert after("2024-01-01", frequency).to_mosqlimate()["date"][0] == f"2024-{first}"


@pytest.mark.filterwarnings("ignore:These counts are monthly")
def test_many_places_keep_their_own_values_and_leave_out_the_total():
    made = dj.load(STORED / "forecasts-3.nc")
    medians = {name: np.median(made[name].paths[:, 0]) for name in "ab"}
    rows = made.to_hubverse(target="x").query("horizon == 1 and output_type_id == 0.5")
    assert rows.set_index("location")["value"].to_dict() == medians
    assert set(rows["target"]) == {"x"}
    assert made.to_mosqlimate().groupby("location")["pred"].first().to_dict() == medians


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        *((["--hub", name], "TEAM-MODEL") for name in ("a+b-c", "a-b-c", "ab", "é-b", "a-b.c", "")),
        (["--mosqlimate"], "starts on a Monday"),
        (["--mosqlimate", "--by", "place"], "starts on a Monday"),
        (["--hub-location", "01"], "Give --hub"),
        (["--hub-target", "cases"], "Give --hub"),
        (["--hub", "a-b", "--hub-location", "01", "--by", "place"], "no --by"),
    ],
)
def test_what_a_hub_would_refuse_is_refused_before_the_forecast(cli, tmp_path, flags, message):
    file = counts_file(tmp_path, "2024-01-01", places=["north"])
    result = cli("forecast", file, "--out", tmp_path / "out", *flags)
    assert result.exit_code == 2 and message in result.stderr
    assert "Forecasting" not in result.stderr


def test_mosqlimate_needs_a_folder(cli):
    assert "--mosqlimate writes a file" in cli("forecast", "--mosqlimate").stderr


@pytest.fixture(params=["one", "many"])
def submitted(request, cli, tmp_path):
    """The folder of a forecast after the week of Sunday 24 December 2023, and its places."""
    places = ["007"] if request.param == "one" else ["007", "north"]
    flags = ["--hub-location", "007"] if request.param == "one" else ["--by", "place"]
    flags += ["--horizon", 2, "--draws", 200, "--hub", "Team_1-model", "--mosqlimate"]
    file = counts_file(tmp_path, "2023-12-24", places=places)
    assert cli("forecast", file, "--out", tmp_path / "out", *flags).exit_code == 0
    return tmp_path / "out", places


@pytest.mark.slow
def test_the_command_writes_both_layouts(submitted):
    out, places = submitted
    (file,) = (x for x in out.iterdir() if re.fullmatch(r"\d{4}-\d\d-\d\d-\w+-\w+\.csv", x.name))
    assert file.name == "2023-12-30-Team_1-model.csv"
    hub = pd.read_csv(file, dtype={"location": str}).query("output_type_id == 0.5")
    assert hub[["origin_date", "location", "horizon", "target_end_date"]].values.tolist() == [
        ["2023-12-30", place, *ahead]
        for place in places
        for ahead in ((1, "2024-01-06"), (2, "2024-01-13"))
    ]
    table = pd.read_csv(out / "mosqlimate.csv")
    assert table["date"].tolist() == ["2023-12-31", "2024-01-07"] * len(places)
    assert table["pred"].tolist() == hub["value"].tolist()


@pytest.mark.slow
@pytest.mark.parametrize("places", [["a"], ["a", "b"]])
@pytest.mark.parametrize(
    ("frequency", "periods", "last_start", "origin", "targets"),
    [
        ("daily", 740, "2024-02-28", "2024-02-28", ["2024-02-29", "2024-03-01"]),
        ("weekly", 110, "2024-02-19", "2024-02-25", ["2024-03-03", "2024-03-10"]),
        ("monthly", 40, "2024-01-01", "2024-01-01", ["2024-02-01", "2024-03-01"]),
    ],
)
def test_the_command_dates_every_place_alike_though_one_reports_late(
    cli, tmp_path, places, frequency, periods, last_start, origin, targets
):
    file = counts_file(tmp_path, last_start, STEPS[frequency], places, periods)
    flags = ["--horizon", 2, "--draws", 100, "--hub", "t-m", "--out", tmp_path / "out"]
    if len(places) > 1:
        pd.read_csv(file).iloc[:-2].to_csv(file, index=False)
    flags += ["--by", "place"] if len(places) > 1 else ["--hub-location", "a"]
    assert cli("forecast", file, *flags).exit_code == 0
    table = pd.read_csv(tmp_path / f"out/{origin}-t-m.csv")
    tasks = table[["origin_date", "location", "horizon", "target_end_date"]].drop_duplicates()
    assert tasks.values.tolist() == [
        [origin, place, *ahead] for place in places for ahead in enumerate(targets, 1)
    ]


@pytest.mark.slow
def test_hubdata_reads_a_submission_as_the_hubs_own_tasks(tool, submitted, tmp_path):
    out, places = submitted
    tasks = {"origin_date": ["2023-12-30"], "target": ["inc case"], "horizon": [1, 2]}
    tasks |= {"location": places, "target_end_date": ["2024-01-06", "2024-01-13"]}
    quantile = {"output_type_id": {"required": LEVELS}, "value": {"type": "double"}}
    task = {"task_ids": {name: {"required": x, "optional": None} for name, x in tasks.items()}}
    task["output_type"] = {"quantile": quantile | {"is_required": True}}
    rounds = [{"round_id_from_variable": True, "round_id": "origin_date", "model_tasks": [task]}]
    hub = tmp_path / "hub"
    for folder in ("hub-config", "model-output/Team_1-model"):
        (hub / folder).mkdir(parents=True)
    (hub / "hub-config/tasks.json").write_text(json.dumps({"rounds": rounds}))
    (hub / "hub-config/admin.json").write_text(json.dumps({"file_format": ["csv"]}))
    shutil.copy(out / "2023-12-30-Team_1-model.csv", hub / "model-output/Team_1-model")
    program = "import hubdata, sys; rows = hubdata.connect_hub(sys.argv[1]).to_table().to_pylist()"
    program += "; import json; print(json.dumps(rows, default=str))"
    rows = pd.DataFrame(json.loads(tool("python", "-c", program, hub).splitlines()[-1]))
    assert len(rows) == len(places) * 2 * 23 and rows.notna().all(axis=None)
    tasks |= {"output_type_id": LEVELS, "model_id": ["Team_1-model"]}
    assert {name: set(rows[name]) for name in tasks} == {name: set(x) for name, x in tasks.items()}


# What `mosqlient.validate_prediction` does once it has fetched the model's record.
VALIDATE = """
import csv, sys
from mosqlient.registry.schema import Model, Prediction
day = "2024-01-01"
model = Model(id=1, repository="a/b", category="quantitative", time_resolution=sys.argv[2],
              predictions_count=0, active=True, created_at=day, last_update=day)
try:
    made = Prediction(model=model, disease="A90", commit="a" * 40, description="Synthetic",
                      published=False, adm_level=0, adm_0="BRA",
                      data=list(csv.DictReader(open(sys.argv[1]))))
    print(sum(None not in row.model_dump().values() for row in made.data), "whole rows")
except ValueError as error:
    print(error)
"""


@pytest.mark.filterwarnings("ignore:These counts are")
def test_mosqlient_accepts_each_kind_of_period_but_not_mondays(tool, tmp_path):
    def verdict(table, resolution):
        table.to_csv(tmp_path / "prediction.csv", index=False)
        return tool("python", "-c", VALIDATE, "prediction.csv", resolution)

    for frequency, resolution in (("daily", "day"), ("monthly", "month"), ("weekly", "week")):
        table = after("2024-12-01", frequency, 6).to_mosqlimate()
        assert "6 whole rows" in verdict(table, resolution)
    mondays = table.assign(date=pd.to_datetime(table["date"]) + pd.Timedelta(days=1))
    assert "Sunday" in verdict(mondays, "week")
