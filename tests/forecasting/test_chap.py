"""The contracts of DHIS2's Chap and of a forecast hub, on synthetic counts.

The real programs need an environment of their own. Name its folder of commands in DENGUE_JAX_TOOLS.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dengue_jax.forecasting.hub import LEVELS

FOLDER = Path(__file__).parents[2] / "chap"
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


@pytest.fixture
def tool():
    if not (folder := os.environ.get("DENGUE_JAX_TOOLS")):
        pytest.skip(
            "set DENGUE_JAX_TOOLS to the bin folder of an environment with chap-core, hubdata"
        )
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])

    def run(name, *arguments, cwd):
        command, environment = [Path(folder) / name, *arguments], os.environ | {"PATH": path}
        done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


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
        ("time_period,location,disease_cases\nspring,a,1", "none of 2023-01"),
        ("time_period,location,disease_cases\n2020-01,a,few", "not a number"),
        ("time_period,location,disease_cases\n2020-01,a,1\n2020-01,a,2", "two rows"),
    ],
)
def test_bad_input(cli, tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    result = cli("chap-train", tmp_path / "a.csv", tmp_path / "model")
    assert result.exit_code == 2 and message in result.stderr


@pytest.mark.parametrize("frequency", ["M", "W"])
def test_chap_validates_and_evaluates_the_folder(tool, tmp_path, frequency):
    counts = table(pd.period_range("2015-01-05", "2019-06-30", freq=frequency))
    counts.replace({"NA": "north", "007": "south"}).to_csv(tmp_path / "counts.csv", index=False)
    given = (
        "--model-name",
        shutil.copytree(FOLDER, tmp_path / "model"),
        "--dataset-csv",
        "counts.csv",
    )
    assert "Error" not in tool("chap", "validate", *given, cwd=tmp_path)
    splits = "--backtest-params.n-splits", "2", "--backtest-params.n-periods", "3"
    tool("chap", "eval", *given, *splits, "--output-file", "scores.nc", cwd=tmp_path)
    found = xr.load_dataset(tmp_path / "scores.nc")
    ratios = found["forecast"].median("sample") / found["observed"]
    assert ratios.count() == 2 * 2 * 3 and 0.6 < ratios.min() < ratios.max() < 1.6


def test_the_hubverse_reads_a_submission(cli, tool, tmp_path):
    table(pd.period_range("2015-01", "2019-06", freq="M")).replace("NA", "north").to_csv(
        tmp_path / "a.csv"
    )
    options = "--by", "location", "--horizon", 2, "--hub", "team-model", "--out", tmp_path / "out"
    cli("forecast", tmp_path / "a.csv", *options)
    tasks = {"origin_date": ["2019-06-01"], "target": ["inc case"], "horizon": [1, 2]}
    tasks |= {"location": ["north", "007"], "target_end_date": ["2019-07-31", "2019-08-31"]}
    quantile = {"output_type_id": {"required": LEVELS.tolist()}, "value": {"type": "double"}}
    task = {"task_ids": {name: {"required": x, "optional": None} for name, x in tasks.items()}}
    task["output_type"] = {"quantile": quantile | {"is_required": True}}
    rounds = [{"round_id_from_variable": True, "round_id": "origin_date", "model_tasks": [task]}]
    hub = tmp_path / "hub"
    for folder in ("hub-config", "model-output/team-model"):
        (hub / folder).mkdir(parents=True)
    (hub / "hub-config/tasks.json").write_text(json.dumps({"rounds": rounds}))
    (hub / "hub-config/admin.json").write_text(json.dumps({"file_format": ["csv"]}))
    shutil.copy(tmp_path / "out/2019-06-01-team-model.csv", hub / "model-output/team-model")
    program = "import hubdata, sys; rows = hubdata.connect_hub(sys.argv[1]).to_table().to_pylist()"
    program += "; import json; print(json.dumps(rows, default=str))"
    rows = pd.DataFrame(
        json.loads(tool("python", "-c", program, hub, cwd=tmp_path).splitlines()[-1])
    )
    assert len(rows) == 2 * 2 * 23 and rows.notna().all(axis=None)
    assert {name: set(rows[name]) for name in tasks} == {name: set(x) for name, x in tasks.items()}
    assert set(rows["model_id"]) == {"team-model"}
