import dataclasses
import json
from typing import Any

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import dengue_jax as dj
from dengue_jax.forecasting import recipe

HUB_COLUMNS = "model_id origin_date horizon target_date output_type output_type_id value"


def seasonal(periods, per_year=52.18):
    return np.exp(np.sin(2 * np.pi * np.arange(periods) / per_year))


@pytest.mark.parametrize(
    ("frequency", "periods", "per_year"), [("weekly", 208, 52.18), ("monthly", 72, 12)]
)
def test_a_known_season_is_continued_across_gaps(synthetic, frequency, periods, per_year):
    horizon = int(per_year / 2)
    means = 80 * seasonal(periods + horizon, per_year)
    series = synthetic(means[:periods], frequency)
    cases = np.where(np.arange(periods) % 7 == 0, np.nan, series.cases)
    cases[20:30] = np.nan
    found = dj.forecast(dataclasses.replace(series, cases=cases), horizon=horizon)
    low, median, high = found.quantile([0.05, 0.5, 0.95])
    assert median == pytest.approx(means[periods:], rel=0.25)
    assert ((low < means[periods:]) & (means[periods:] < high)).all()
    true_peak = found.dates[means[periods:].argmax()]
    assert abs(np.datetime64(found.peak()["date"]["median"]) - true_peak).astype(int) <= 31


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0.0, 0.2, 2.0])
def test_counts_near_zero(synthetic, rate):
    paths = dj.forecast(synthetic(np.full(208, rate)), horizon=4).paths
    assert (paths == 0).mean() == pytest.approx(stats.poisson.pmf(0, rate), abs=0.08)
    assert paths.mean() == pytest.approx(rate, rel=0.35, abs=0.02)


def test_one_missed_report_does_not_sink_the_forecast(synthetic):
    means = np.full(156, 400.0)
    means[-1] = 20
    with pytest.warns(dj.DengueWarning, match="seems incomplete .*--to 2017-12-14"):
        found = dj.forecast(synthetic(means), horizon=2)
    assert found.quantile(0.5) == pytest.approx(400, rel=0.15)


def test_padded_zeros_are_pointed_out_with_the_forecast(cli, synthetic, tmp_path):
    series = synthetic(np.r_[np.full(150, 400.0), np.zeros(6)])
    pd.DataFrame({"date": series.starts, "cases": series.cases}).to_csv(tmp_path / "a.csv")
    options = ("--population", "1e6", "--horizon", 2, "--out", tmp_path / "out")
    result, advice = cli("forecast", tmp_path / "a.csv", *options), "--to 2017-11-09"
    assert (result.stderr.count(advice), result.stdout.count(advice)) == (1, 1)
    assert advice in json.loads((tmp_path / "out/summary.json").read_text())["warnings"][0]


@pytest.mark.slow
def test_a_leading_covariate_is_found_and_used(synthetic):
    rain = signal.lfilter([0.6], [1, -0.8], np.random.default_rng(0).standard_normal(212))
    series = synthetic(300 * np.exp(signal.lfilter([0.1], [1, -0.8], rain[:208])))

    def after(latest):
        values = np.r_[rain[4:208], [latest] * 4]
        wet = dataclasses.replace(series, covariates={"rain": values})
        return dj.forecast(wet, horizon=4, covariates={"rain": 4})

    wet, dry = after(2.0), after(-2.0)
    assert wet.estimates["effect of rain"]["low"] > 0
    assert wet.quantile(0.5)[-1] > 1.5 * dry.quantile(0.5)[-1]


class Shares(dj.Model):
    """A user's own model, in days and proportions, and too fast for a step of a week."""

    beta: Any = dj.parameter(1.0)
    gamma: Any = dj.parameter(0.5)
    compartments = ("i",)
    infected = ("i",)
    transmission = "beta"
    proportions = True
    stiff = False

    def flows(self, y):
        return [
            dj.Flow("infection", None, "i", self.beta * y.i * (1 - y.i), infection=True),
            dj.Flow("recovery", "i", None, self.gamma * y.i),
        ]

    def initial_state(self):
        return {"i": 0.001}


@pytest.mark.slow
def test_a_users_model_with_a_free_parameter(synthetic):
    found = dj.forecast(synthetic(np.full(110, 60.0)), Shares(), horizon=4, free=["gamma"])
    assert found.quantile(0.5) == pytest.approx(60, rel=0.2)
    # Steady counts with almost no one immune need r0 = 1.
    assert found.r0["median"].median() == pytest.approx(1, abs=0.05)
    assert found.estimates["gamma"]["low"] < found.estimates["gamma"]["high"]


def test_r0_is_above_one_while_cases_grow_and_below_while_they_fall(spring):
    r0 = spring.r0.set_index("date")
    assert r0.loc["2018-12-15":"2019-01-20", "low"].mean() > 1
    assert r0.loc["2019-07-01":"2019-08-15", "high"].mean() < 1


def test_the_seed_decides_and_trailing_blanks_do_not(spring):
    again = dj.forecast(spring.series.extended(5), horizon=26)
    assert again.origin == np.datetime64("2020-01-05")
    assert np.array_equal(again.paths, spring.paths)
    assert not np.array_equal(dj.forecast(spring.series, horizon=26, seed=1).paths, spring.paths)


def test_peak_and_exceedance_of_given_paths(spring):
    given = dataclasses.replace(
        spring, paths=np.array([[1.0, 9, 2], [1, 7, 3], [5, 2, 5], [1, 8, 4]])
    )
    peak = given.peak()
    assert peak["date"] == {"low": "2020-01-12", "median": "2020-01-19", "high": "2020-01-26"}
    assert (peak["cases"]["median"], peak["chance_first"], peak["chance_last"]) == (
        7.5,
        1 / 8,
        1 / 8,
    )
    assert given.exceedance(7) == {"threshold": 7, "chance": 0.5, "by_period": [0, 0.5, 0]}


def test_a_saved_forecast_loads_again(spring, tmp_path):
    spring.save(tmp_path / "forecast.nc")
    loaded = dj.load(tmp_path / "forecast.nc")
    assert loaded.summary(300) == spring.summary(300)
    assert loaded.table(samples=True).equals(spring.table(samples=True))
    assert loaded.r0.equals(spring.r0)
    assert loaded.series.sha256() == spring.series.sha256()
    assert loaded.provenance.options == spring.provenance.options


@pytest.mark.slow
def test_command(cli, spring, tmp_path):
    options = "--to", "2020-01-05", "--horizon", 26, "--threshold", 300
    result = cli("forecast", *options, "--out", tmp_path, "--json")
    assert json.loads(result.stdout) == spring.summary(300)
    table = pd.read_csv(tmp_path / "forecasts.csv")
    assert list(table) == HUB_COLUMNS.split()
    assert table.iloc[0, :-1].tolist() == [
        "dengue_jax",
        "2020-01-05",
        1,
        "2020-01-12",
        "quantile",
        0.01,
    ]
    assert (np.diff(table["value"].to_numpy().reshape(26, 23)) >= 0).all()
    assert {"samples.csv", "r0.csv", "forecast.png", "forecast.nc"} < {
        f.name for f in tmp_path.iterdir()
    }
    assert "The chance of over 300 cases in some week" in cli("forecast", *options).stdout


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--to 2018-06", "too short"),
        ("--horizon 0", "horizon must be"),
        ("--horizon 900", "over three years"),
        ("--threshold -1", "threshold"),
        ("--method arima", "Unknown method"),
        ("--method extrapolation --free gamma", "belong to the drift method"),
        ("--covariate rain", "its lag"),
        ("--covariate rain=soon", "whole number"),
        ("--free gama", "Did you mean 'gamma'"),
        ("--free alpha --set alpha=0", "above 0"),
        ("--population 100", "Check the population"),
        ("--draws 3", "at least 100"),
    ],
)
def test_bad_input(cli, options, message):
    result = cli("forecast", *options.split())
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_a_model_must_declare_its_transmission(jakarta):
    plain = dj.from_vector_field(lambda t, y, args: -y, initial_state={"I": 1.0}, parameters={})
    with pytest.raises(dj.InputError, match="`transmission`"):
        dj.forecast(jakarta, plain())


@pytest.mark.slow
@pytest.mark.parametrize("blend", [False, True])
def test_counts_known_to_be_incomplete_are_allowed_for(synthetic, blend):
    walk = signal.lfilter([0.1], [1, -0.95], np.random.default_rng(0).standard_normal(156))
    means, shares = 400 * np.exp(walk + np.r_[np.zeros(153), 0.15, 0.3, 0.45]), [0.8, 0.6, 0.4]
    partial = synthetic(means * np.r_[np.ones(153), shares])
    told = dj.forecast(partial, horizon=1, completeness=shares, blend=blend)
    final = dj.forecast(synthetic(means), horizon=1, blend=blend)
    # The reports are falling, and the cases rising.
    assert partial.cases[-1] < partial.cases[-4] < told.quantile(0.5)
    assert told.quantile(0.5) == pytest.approx(final.quantile(0.5), rel=0.2)
    assert np.ptp(np.log(told.quantile([0.05, 0.95]))) > np.ptp(
        np.log(final.quantile([0.05, 0.95]))
    )
    assert not told.summary()["warnings"]


def test_a_forecast_says_what_population_it_assumed(synthetic):
    series = dataclasses.replace(synthetic(np.full(156, 70.0)), population=None)
    with pytest.warns(dj.DengueWarning, match="2,600,000 people were assumed"):
        found = dj.forecast(series, horizon=2)
    assert found.quantile(0.5) == pytest.approx(70, rel=0.1)
    assert "assumed" in found.summary()["warnings"][0]


def test_sparse_counts_are_blended_unless_the_model_knows_more(synthetic):
    ample, sparse = synthetic(np.full(156, 400.0)), synthetic(np.full(156, 7.0))
    blended = [dj.forecast(x, horizon=1).provenance.options["blend"] for x in (ample, sparse)]
    assert blended == [False, True]
    scheduled = dj.models.Ignorance(alpha=dj.Pulse(1e-7, 52))
    assert recipe.may_blend(None, sparse, scheduled, False) is False
