import dataclasses
import json

import numpy as np
import pandas as pd
import pytest

import dengue_jax as dj
from dengue_jax.forecasting import rolling
from dengue_jax.inference.drift import estimation, smoother

PLAIN = ["last_value", "seasonal_average"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The extrapolation baseline's fit")
def test_no_method_looks_ahead(jakarta):
    pytest.importorskip("statsmodels")
    rng, origin = np.random.default_rng(0), 109
    series = dataclasses.replace(jakarta.head(118), covariates={"rain": rng.random(118)})
    later = np.arange(118) > origin
    changed = dataclasses.replace(
        series,
        cases=np.where(later, rng.integers(5000, 9000, 118), series.cases),
        covariates={"rain": np.where(later, 50.0, series.covariates["rain"])},
    )
    options = {"start": series.starts[origin], "horizons": [1, 4], "covariates": {"rain": 1}}
    first, second = (dj.backtest(each, **options).forecasts for each in (series, changed))
    at_origin = first["origin_date"] == str(series.starts[origin])
    assert first[at_origin]["model_id"].nunique() == 5
    assert first[at_origin].equals(second[at_origin])
    moved = (first["value"] != second["value"])[~at_origin].groupby(first["model_id"]).any()
    assert moved[["dengue_jax", "last_value", "sarimax"]].all()


@pytest.mark.slow
def test_each_origin_gives_the_plain_forecast_without_compiling(jakarta, spring):
    dj.forecast(jakarta.head(120), horizon=1)  # Caches may have been emptied since `spring`.
    kernels = smoother._courses, estimation._in_lanes
    compiled = [each._cache_size() for each in kernels]
    result = dj.backtest(jakarta.head(300), start="2020", every=50, horizons=[1, 26], baselines=[])
    assert [each._cache_size() for each in kernels] == compiled
    alone = spring.table().query("horizon in (1, 26)")
    assert np.array_equal(result.forecasts[: len(alone)], alone)


@pytest.mark.slow
def test_jakarta_skill_at_every_twelfth_week(jakarta):
    """A third of the benchmark's origins, against the baseline that is cheap to run."""
    result = dj.backtest(jakarta, start="2021-01-03", every=12, baselines=PLAIN)
    assert result.winner == "dengue_jax"
    assert result.ratios()["last_value"] <= 0.85
    assert 0.83 <= result.summary()["coverage_90"]["dengue_jax"] <= 0.96


def test_ratios_are_geometric_means_over_shared_forecasts(jakarta):
    rows = [("dengue_jax", "a", 1, 4), ("dengue_jax", "a", 2, 16), ("dengue_jax", "b", 1, 99)]
    rows += [("sarimax", "a", 1, 4), ("sarimax", "a", 2, 4)]
    scores = pd.DataFrame(rows, columns=["model_id", "origin_date", "horizon", "wis"])
    result = dj.Backtest(jakarta, scores, scores, None)
    assert result.ratios() == {"sarimax": pytest.approx(2)}
    assert result.winner == "sarimax"


def test_command_scores_around_a_missing_week(cli, tmp_path):
    # Jakarta has no count for 2020-12-27: first a target, then an origin.
    options = ["--to", "2021-01-10", "--start", "2020-12-20", "--every", 1, "--horizons", "1,2"]
    options += ["--baselines", ",".join(PLAIN)]
    summary = json.loads(cli("backtest", *options, "--out", tmp_path, "--json").stdout)
    assert (summary["origins"], summary["first_origin"]) == (3, "2020-12-20")
    assert [row["forecasts"] for row in summary["scores"]] == [2, 2] * 3
    assert len(pd.read_csv(tmp_path / "forecasts.csv")) == 3 * 3 * 2 * 23
    assert {"scores.csv", "backtest.png"} < {file.name for file in tmp_path.iterdir()}
    options[3], options[5] = "2020-12-27", 9
    text = cli("backtest", *options).stdout
    assert "has the best (lowest) weighted interval score" in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--start 2017-06", "Start on 2018-12-23 or later"),
        ("--start 2030", "no count to score"),
        ("--start 2025-11", "no count to score 8 periods"),
        ("--start soon", "Cannot read the date"),
        ("--every 0", "every must be"),
        ("--horizons 1,x", "whole number"),
        ("--horizons ,", "at least one horizon"),
        ("--baselines naive", "Unknown baseline"),
    ],
)
def test_bad_input(cli, options, message):
    result = cli("backtest", *options.split())
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_sarimax_is_optional(jakarta, monkeypatch):
    monkeypatch.setattr(rolling, "has_sarimax", lambda: False)
    with pytest.raises(dj.InputError, match="pip install statsmodels"):
        dj.backtest(jakarta, baselines=["sarimax"])
    with pytest.warns(dj.DengueWarning, match="left out"):
        assert rolling._baseline_names(None, True) == [*PLAIN, "extrapolation"]
