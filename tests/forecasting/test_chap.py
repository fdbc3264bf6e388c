"""The contract of DHIS2's Chap, on synthetic counts."""

import json
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

from dengue_jax.forecasting import chap

ROOT = Path(__file__).parents[2]
PROJECT = yaml.safe_load((ROOT / "MLproject").read_text())
MONTHS = pd.period_range("2015-01", "2019-06", freq="M")
SIZES = {"NA": 300, "007": 30}  # Labels that a careless reader would change.


def table(periods):
    season = np.exp(np.sin(2 * np.pi * periods.start_time.day_of_year / 365))
    rng = np.random.default_rng(0)
    rows = [
        {
            "time_period": periods.astype(str),
            "location": name,
            "disease_cases": rng.poisson(x * season),
        }
        for name, x in SIZES.items()
    ]
    return pd.concat(map(pd.DataFrame, rows), ignore_index=True).assign(population=10**6)


def true_means(size):
    """Of the three months after MONTHS."""
    return size * np.exp(np.sin(2 * np.pi * np.array([182, 213, 244]) / 365))


@pytest.fixture
def steps(cli, tmp_path):
    """Run MLproject's commands as Chap does. Gives the samples and the notes, or the error."""

    def run(past, covariates=(), **options):
        keys = ("historic_data", "future_data", "model", "model_config", "out_file")
        files = {key: tmp_path / key for key in keys} | {"train_data": tmp_path / keys[0]}
        past.to_csv(files["historic_data"])
        rows = [(x, f"2019-0{month}") for x in past["location"].unique() for month in (7, 8, 9)]
        pd.DataFrame(rows, columns=["location", "time_period"]).to_csv(files["future_data"])
        config = {"user_option_values": options, "additional_continuous_covariates": [*covariates]}
        servers = {"id": 3, "name": "dengue_jax:mine", "prediction_length": 3}
        files["model_config"].write_text(yaml.dump(config | servers))
        for step in ("train", "predict"):
            words = shlex.split(PROJECT["entry_points"][step]["command"])[1:]
            if (result := cli(*(word.format(**files) for word in words))).exit_code:
                assert result.exit_code == 2 and not files["out_file"].exists()
                return result.stderr
        found = pd.read_csv(files["out_file"], dtype={"location": str}, keep_default_na=False)
        samples = {name: x.iloc[:, 2:].to_numpy() for name, x in found.groupby("location")}
        return samples, (tmp_path / "out_file.notes.txt").read_text()

    return run


@pytest.fixture
def asked(monkeypatch):
    """The arguments that reach `forecast_many`, which is then not run."""
    calls = {}

    def record(places, **keywords):
        calls.update(keywords, places=places)
        raise chap.InputError("Recorded.")

    monkeypatch.setattr(chap, "forecast_many", record)
    return calls


@pytest.mark.slow
@pytest.mark.parametrize("frequency", ["M", "W"])
def test_predict_gives_samples_for_each_row_from_the_latest_counts(cli, tmp_path, frequency):
    whole = table(pd.period_range("2015-01-05", "2019-06-30", freq=frequency))
    periods = whole["time_period"].unique()
    past = whole[~whole["time_period"].isin(periods[-3:])].astype({"disease_cases": float})
    past.loc[5, "disease_cases"] = np.nan
    future = whole.drop(past.index).drop(columns="disease_cases")
    future = pd.concat([future, future.head(1).assign(location="new")]).sample(
        frac=1, random_state=0
    )
    train, history, coming, model, out = (tmp_path / name for name in "abcde")
    past[past["time_period"].isin(periods[:30])].to_csv(train)
    past.to_csv(history)
    future.to_csv(coming)
    assert cli("chap-train", train, model, "--draws", 200).exit_code == 0
    assert "new cannot be forecast" in cli("chap-predict", model, history, coming, out).stderr
    found = pd.read_csv(out, dtype={"location": str}, keep_default_na=False)
    assert list(found) == ["time_period", "location", *(f"sample_{i}" for i in range(200))]
    assert np.array_equal(found.iloc[:, :2], future[["time_period", "location"]])
    assert np.isfinite(found.iloc[:, 2:]).all(axis=None)
    known = found[found["location"] != "new"]
    days = pd.PeriodIndex(known["time_period"].str[:10], freq=frequency).start_time.day_of_year
    means = known["location"].map(SIZES) * np.exp(np.sin(2 * np.pi * days / 365))
    assert known.iloc[:, 2:].median(axis=1).to_numpy() == pytest.approx(means, rel=0.3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time_period,location\n2020-01,a", "disease_cases"),
        ("time_period,location,disease_cases\n2020-S01,a,-1\n2020SunW02,a,", "missing or negative"),
        ("time_period,location,disease_cases\nspring,a,1", "none of 2023-01"),
        ("time_period,location,disease_cases\n2020-01,a,few", "not a number"),
        ("time_period,location,disease_cases\n2020-01,a,1\n2020-01,a,2", "two rows"),
    ],
)
def test_bad_input(cli, tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    result = cli("chap-train", tmp_path / "a.csv", tmp_path / "model")
    assert result.exit_code == 2 and message in result.stderr


@pytest.mark.slow
def test_every_fault_that_chaps_validator_lets_through_gets_a_true_forecast_and_a_note(steps):
    faults = {  # The column, its rows and their value; and words of the note.
        "recent": ("disease_cases", [53], -1, "-1 in 2019-06"),
        "old": ("disease_cases", [3], -999, "-999 in 2015-04"),
        "huge": ("disease_cases", [53], 99999999, "1e+08 in 2019-06"),
        "gap": ("disease_cases", [20, 21, 53], np.nan, "last count is of 2019-05"),
        "zeros": ("disease_cases", slice(None), 0, "Every count is zero"),
        "young": ("disease_cases", slice(0, 48), np.nan, "needs a year"),
        "stopped": ("disease_cases", slice(40, None), np.nan, "over half a year"),
        "empty": ("disease_cases", slice(None), np.nan, "has no counts"),
        "nobody": ("population", slice(None), 0, "No population was given"),
        "uncounted": ("population", slice(0, 9), np.nan, "in 10 of 54 periods"),
        "thousands": ("population", slice(None), 700, "700 is below its counts"),
    }
    sound = table(MONTHS).head(54).astype({"disease_cases": float, "population": float})
    places = {name: sound.assign(location=name) for name in faults}
    for name, (column, rows, value, _) in faults.items():
        places[name].loc[rows, column] = value
    samples, notes = steps(pd.concat(places.values()), draws=400)
    for name, (*_, words) in faults.items():
        assert any(x.startswith(name) and words in x for x in notes.splitlines()), name
        medians, expected = np.median(samples[name], 1), true_means(0 if name == "zeros" else 300)
        assert samples[name].shape == (3, 400) and samples[name].min() >= 0
        assert medians == pytest.approx(expected, rel=0.3), name


@pytest.mark.slow
@pytest.mark.parametrize("names", [["NA"], ["NA", "007"]])
def test_a_country_with_no_cases_is_forecast_to_have_next_to_none(steps, names):
    past = table(MONTHS).query("location in @names").assign(disease_cases=0)
    samples, _ = steps(past, draws=100)
    assert [np.quantile(samples[name], 0.9) <= 1 for name in names] == [True] * len(names)


@pytest.mark.slow
def test_counts_that_end_early_everywhere_are_forecast_across_the_gap(steps):
    past = table(MONTHS)
    past["disease_cases"] = past["disease_cases"].mask(past["time_period"] > "2019-04", -1)
    samples, notes = steps(past, draws=200)
    assert "starts from 2019-04-01" in notes
    assert np.median(samples["NA"], 1) == pytest.approx(true_means(300), rel=0.3)


def test_places_that_stopped_reporting_do_not_outvote_one_that_goes_on(steps, asked):
    past = table(MONTHS)
    stopped = past.head(30).assign(location="third")
    steps(pd.concat([past.head(54 + 30), stopped]))
    assert (list(asked["places"]), asked["horizon"]) == (["NA"], 3)


def test_a_flat_guess_is_an_error_unless_it_is_asked_for(steps):
    short = table(MONTHS[-6:])
    for options in ({}, {"fallback": "none"}):
        error = steps(short, **options)
        assert "needs a year" in error and "`fallback: last_counts`" in error
    assert "NA cannot be forecast" in steps(short, fallback="last_counts", strict=True)
    samples, notes = steps(short.assign(disease_cases=[-4, *[100] * 11]), fallback="last_counts")
    assert "a flat guess" in notes and "-4 in 2019-01" in notes
    assert np.median(samples["NA"]) == pytest.approx(100, rel=0.1)


@pytest.mark.slow
def test_a_fallback_can_be_forbidden(steps):
    past = table(MONTHS).drop(range(54, 104))
    assert "no forecast for 007" in steps(past, fallback="none", draws=100)


def test_every_option_reaches_the_forecast(steps, asked):
    past = table(MONTHS).assign(rain=np.arange(108.0), heat=1.0)
    options = {"model": "ignorance-full", "draws": 150, "seed": 4, "set": ["gamma=0.9", "I=7"]}
    options |= {"free": ["gamma"], "covariate_lags": ["rain=2"], "completeness": [0.9, 0.6]}
    options |= {"blend": "never", "borrow": "always", "fallback": "none", "strict": True}
    assert options.keys() == PROJECT["user_options"].keys()
    steps(past, ["rain", "heat"], **options)
    assert asked.pop("places")["007"].covariates["rain"].tolist() == list(range(54, 108))
    assert type(asked.pop("model")).__name__ == "IgnoranceFull" and asked.pop("progress")
    assert asked == {
        **{"draws": 150, "seed": 4, "fixed": {"gamma": 0.9}, "y0": {"I": 7}, "free": ["gamma"]},
        **{"covariates": {"rain": 2, "heat": 1}, "completeness": [0.9, 0.6], "horizon": 3},
        **{"blend": False, "borrow": True},
    }


def test_the_defaults_that_chap_shows_are_those_that_hold(steps, asked, tmp_path):
    kept = []
    for options in ({}, {name: x["default"] for name, x in PROJECT["user_options"].items()}):
        assert "Recorded" in steps(table(MONTHS), **options)
        kept.append(json.loads((tmp_path / "model").read_text()))
    assert kept[0] == kept[1]


def test_the_folder_differs_from_the_root_only_in_its_environment():
    folder = yaml.safe_load((ROOT / "chap/MLproject").read_text())
    assert folder | {"uv_env": "pyproject.toml", "user_options": PROJECT["user_options"]} == PROJECT


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drws": 200}, "Did you mean 'draws'"),
        ({"draws": "many"}, "draws must be a whole number"),
        ({"draws": 5}, "100"),
        ({"seed": -1}, "seed must be"),
        ({"model": "mine.py:Model"}, "Unknown built-in model"),
        ({"set": "gamma=1"}, "must be a list"),
        ({"set": ["gama=1"]}, "Did you mean 'gamma'"),
        ({"blend": ["x"]}, "auto, always or never"),
        ({"completeness": [60]}, "at most 1"),
        ({"covariate_lags": ["rain"]}, "rainfall=4"),
        ({"covariates": ["rain"]}, "disease_cases, rain"),
    ],
)
def test_bad_options(steps, options, message):
    assert message in steps(table(MONTHS), **options)


@pytest.mark.parametrize(
    ("text", "message"),
    [("draws: 200", "under `user_option_values:`"), ("a: [", "Cannot read"), ("7", "Cannot read")],
)
def test_a_bad_configuration(cli, tmp_path, text, message):
    (tmp_path / "config").write_text(text)
    result = cli("chap-train", "a.csv", tmp_path / "model", "--model-config", tmp_path / "config")
    assert result.exit_code == 2 and message in result.stderr


@pytest.mark.slow
@pytest.mark.parametrize(("route", "frequency"), [("folder", "W"), ("git", "M")])
def test_the_real_chap_evaluates_the_model_with_options(tool, tmp_path, route, frequency):
    counts = table(pd.period_range("2016-01-04", "2019-06-30", freq=frequency))
    counts.loc[[5, len(counts) - 4], "disease_cases"] = -3  # One is the last before the split.
    counts.replace({"NA": "north", "007": "south"}).to_csv(tmp_path / "counts.csv", index=False)
    (tmp_path / "options.yaml").write_text("user_option_values: {draws: 200, set: [gamma=0.9]}")
    model = tmp_path / "model"
    if route == "folder":
        shutil.copytree(ROOT / "chap", model)
    else:  # The last commit, as a server gets it, with nothing of this environment to import.
        subprocess.run(["git", "clone", "--quiet", "--depth=1", ROOT.as_uri(), model], check=True)
    # The built environment may have a later XLA, which aborts on a flag that it has dropped.
    clean = {"PYTHONPATH": "", "XLA_FLAGS": "", "UV_PYTHON_DOWNLOADS": "never"}
    variables = clean if route == "git" else {}
    given = "--model-name", model, "--dataset-csv", "counts.csv"
    assert "Error" not in tool("chap", "validate", *given, **variables)
    given += "--backtest-params.n-splits", "1", "--backtest-params.n-periods", "3"
    given += "--model-configuration-yaml", "options.yaml", "--output-file", "scores.nc"
    tool("chap", "eval", *given, **variables)
    found = xr.load_dataset(tmp_path / "scores.nc")
    ratios = found["forecast"].median("sample") / found["observed"]
    assert found.sizes["sample"] == 200
    assert ratios.count() == 2 * 3 and 0.6 < ratios.min() < ratios.max() < 1.6
    (notes,) = tmp_path.glob("runs/*/*/*.notes.txt")
    assert notes.read_text().count("taken as missing: -3") == 2
    assert any(notes.parent.rglob("bin/dengue-jax")) == (route == "git")


# A server's own steps, on a database in memory, with a folder in place of the repository's address.
SERVER = """
import sys, yaml
from sqlmodel import SQLModel, create_engine
from chap_core.database.database import SessionWrapper
from chap_core.database.model_templates_and_config_tables import ModelConfiguration
from chap_core.external.model_configuration import ModelTemplateConfigV2
project = yaml.safe_load(open("model/MLproject")) | {"source_url": "model", "version": "1"}
SQLModel.metadata.create_all(engine := create_engine("sqlite://"))
with SessionWrapper(engine) as server:
    template = server.add_model_template_from_yaml_config(ModelTemplateConfigV2(**project))
    options = ModelConfiguration(**yaml.safe_load(sys.argv[1]))
    chosen = server.add_configured_model(template, options)
    server.get_configured_model_with_code(chosen, prediction_length=3)
"""


@pytest.mark.slow
def test_the_configuration_that_a_real_server_writes_is_understood(tool, cli, tmp_path):
    (tmp_path / "model").mkdir()
    shutil.copy(ROOT / "MLproject", tmp_path / "model")
    options = {name: x["default"] for name, x in PROJECT["user_options"].items()}
    options |= {"draws": 200, "blend": "never", "completeness": [0.9]}
    config = {"user_option_values": options, "additional_continuous_covariates": ["rain"]}
    tool("python", "-c", SERVER, json.dumps(config))
    (written,) = tmp_path.glob("runs/*/*/model_configuration_for_run.yaml")
    table(MONTHS).assign(rain=1).to_csv(tmp_path / "counts.csv")
    result = cli(
        "chap-train", tmp_path / "counts.csv", tmp_path / "kept", "--model-config", written
    )
    assert result.exit_code == 0, result.stderr
    kept = json.loads((tmp_path / "kept").read_text())["options"]
    assert kept == options | {"additional_continuous_covariates": ["rain"]}


def test_over_a_year_of_counts_but_too_few_for_a_season_is_a_place_with_no_forecast(steps):
    short = table(MONTHS[-18:]).query("location == 'NA'")
    assert "`fallback: last_counts`" in steps(short)
    samples, notes = steps(short.assign(disease_cases=100), fallback="last_counts")
    assert "a flat guess" in notes and np.median(samples["NA"]) == pytest.approx(100, rel=0.1)


@pytest.mark.parametrize(("negative", "shares"), [(0, [0.9, 0.6]), (1, [0.9]), (3, [])])
def test_completeness_stays_with_its_periods_when_the_last_counts_are_left_out(
    steps, asked, negative, shares
):
    past = table(MONTHS).head(54)
    past.loc[54 - negative :, "disease_cases"] = -1
    steps(past, completeness=[0.9, 0.6])
    assert (asked["completeness"], asked["horizon"]) == (shares, 3 + negative)
