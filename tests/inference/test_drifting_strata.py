"""Drift with strata, streams and covariates, on synthetic data from independent NumPy models."""

import dataclasses
import warnings

import h5py
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer.util import log_density

import dengue_jax as dj
from benchmarks import calibration_strata as strata
from benchmarks import calibration_synthetic as synthetic
from benchmarks.districts import Districts, synthetic_districts

pytestmark = pytest.mark.slow
NAMES, SHARES, HELD_BACK = ["north", "south", "port"], [0.8, 0.4], 4


@pytest.fixture(scope="module")
def world():
    problem, rng = strata.template()[1], np.random.default_rng(1)
    rain = rng.standard_normal(strata.WEEKS)
    world = strata.world_at(problem, np.zeros(problem.size), 0.12 * np.r_[0, 0, rain[:-2]])
    drawn = synthetic_districts(world, rng)
    return world, drawn, rain, strata.surveyed(drawn, rng)


@pytest.fixture(scope="module")
def posterior(world):
    """The last two weeks are reported only in part, and there are yearly counts of all as well."""
    _, drawn, rain, positive = world
    cases = drawn.cases[:-HELD_BACK].copy()
    totals = np.round([cases[:50].sum() / 4, cases[50:90].sum() / 4])
    cases[-2:] = np.round(cases[-2:] * np.c_[SHARES])
    streams = strata.streams(cases, positive, rain=rain[:-HELD_BACK])
    streams["totals"] = dj.Counts(totals, np.datetime64("2015-01-05") + np.array([0, 350, 630]))
    options = {"covariates": {"rain": 2}, "completeness": SHARES, "draws": 100, "warmup": 60}
    with warnings.catch_warnings(action="ignore", category=dj.DengueWarning):
        return dj.calibrate(streams, Districts(), free=strata.FREE, harmonics=1, **options)


@pytest.fixture(autouse=True)
def short_chains():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This posterior did not converge|.*under two years")
        yield


def test_it_recovers_the_unknowns_and_r0(posterior, world):
    summary, truth = posterior.summary(), world[0].values
    assert (summary["drift_by"], summary["lead"]) == ("district", "reports")
    assert summary["max_rhat"] < 1.1 and summary["reduction_error"] < 0.25
    for name in (name for name in strata.MAIN if name in truth):
        draws = posterior.samples[name].values
        assert abs(draws.mean() - truth[name]) < 3.5 * draws.std(), name
    assert (
        posterior.samples["immune[adult]"].std()
        < posterior.prior_samples["immune[adult]"].std() / 2
    )
    ratio = posterior.samples["reporting.totals"] / posterior.samples["reporting.reports"]
    assert ratio.quantile(0.01) < 0.25 < ratio.quantile(0.99)
    rain = summary["covariates"]["rain"]
    assert 0.04 < rain["low"] < 0.12 * world[2].std() * 1.2 and 0.1 < rain["high"] < 0.2
    low, _, high = posterior.smoothed["r0"].values
    r0 = world[1].r0[:-HELD_BACK]
    assert np.mean((low < r0) & (r0 < high)) > 0.75
    assert posterior.smoothed["transmission"].stratum.values.tolist() == NAMES


def test_each_district_is_forecast_allowing_for_late_reports(posterior, world):
    found, seen = dj.forecast(posterior, horizon=HELD_BACK), world[1].cases[-HELD_BACK:]
    assert list(found) == NAMES
    assert_allclose(found.total.paths, sum(each.paths for each in found.values()))
    low, median, high = np.stack([found[name].quantile([0.02, 0.5, 0.98]) for name in NAMES], -1)
    assert np.mean((low <= seen) & (seen <= high)) > 0.8
    assert median[0].sum() > 1.5 * SHARES[-1] * world[1].cases[-HELD_BACK - 1].sum()
    assert "effect of rain" in found["north"].estimates
    with pytest.raises(dj.InputError, match=r"Draw one, as forecasts\['north'\]"):
        dj.plots.fan_chart(found)


def test_it_is_stored_whole(posterior, tmp_path):
    posterior.save(path := tmp_path / "posterior.nc")
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 4
    again = dj.load(path, model=Districts())
    first, second = (dj.forecast(each, horizon=HELD_BACK) for each in (posterior, again))
    assert first.summary() == second.summary()
    first.save(tmp_path / "forecasts.nc")
    assert dj.load(tmp_path / "forecasts.nc").summary() == first.summary()


def test_a_scenario_retraces_each_districts_course_and_acts_on_one(posterior):
    scenarios = {"fogged": {"beta[port]": {"scale": 0.8}}}
    found = dj.compare(posterior, scenarios, start="2015-01-05", until=100)  # On every draw.
    infections = found.runs["infections_by_stratum"].sum("age").median("draw")
    baseline, fogged = (infections.sel(scenario=n).to_series() for n in ("baseline", "fogged"))
    # Nearly all who are infected recover within the span, at the rate gamma.
    cells = posterior.smoothed["compartments"].sel(band="median").sum("period").to_series()
    recovered = [posterior.model.gamma * cells.filter(like=f"I[{name},").sum() for name in NAMES]
    assert_allclose(baseline[NAMES], recovered, rtol=0.1)
    left = fogged / baseline
    assert left["port"] < 0.8 * min(left["north"], left["south"])


def test_a_sweep_runs_on_from_each_draws_last_state(posterior):
    found = dj.sweep(posterior, [100.0, 101.0], draws=64, trajectories=["I"])
    last = posterior.smoothed["compartments"].sel(band="median").isel(period=-1)
    infected = last.sel(compartment=[n for n in last.compartment.values if n.startswith("I")])
    assert float(found["I"].isel(t=0).sum(["district", "age"]).median()) == pytest.approx(
        float(infected.sum()), rel=0.3
    )


class Plain(dj.Model):
    beta: float = dj.parameter(1.0)
    N: float = dj.parameter(3e6)
    compartments, infected, totals = ("S", "I", "R"), ("I",), ("S", "I", "R")
    transmission, time_unit = "beta", "week"

    def flows(self, y):
        return [
            dj.Flow("infection", "S", "I", self.beta * y.S * y.I.sum() / self.N, infection=True),
            dj.Flow("recovery", "I", "R", 0.5 * y.I),
            dj.Flow("waning", "R", "S", 0.01 * y.R),
        ]

    def initial_state(self):
        return {"S": self.N}


class Alike(Plain):
    strata = {"district": list("abcd")}  # noqa: RUF012
    beta: float = dj.parameter(1.0, axes="district")

    def initial_state(self):
        return {"S": self.N * np.array([0.1, 0.2, 0.3, 0.4])}


def test_identical_strata_and_a_single_stream_have_the_plain_models_density(world):
    series = dj.CaseSeries.regular(world[1].cases.sum(1), "2015-01-05", "weekly", 3e6, "synthetic")
    plain = dj.numpyro_model(series, Plain(), drift=True)
    alike = dj.numpyro_model({"all": series}, Alike(), drift=True)
    names = {"I": "I[total]", "reporting": "reporting.all", "dispersion": "dispersion.all"}
    gaps = []
    for seed in range(4):
        sites = handlers.trace(handlers.seed(plain, seed)).get_trace()
        values = {n: x["value"] for n, x in sites.items() if x["type"] == "sample" and n != "cases"}
        renamed = {names.get(name, name): x for name, x in values.items()}
        pair = [log_density(m, (), {}, x)[0] for m, x in ((plain, values), (alike, renamed))]
        gaps.append(pair)
    assert np.std(gaps, axis=0).min() > 3
    assert_allclose(*np.transpose(gaps), atol=0.05)


def test_identical_strata_give_the_plain_models_quick_forecast(world):
    series = dj.CaseSeries.regular(world[1].cases.sum(1), "2015-01-05", "weekly", 3e6, "synthetic")
    plain, alike = (dj.forecast(series, model, horizon=4) for model in (Plain(), Alike()))
    assert_allclose(alike.quantile([0.1, 0.5, 0.9]), plain.quantile([0.1, 0.5, 0.9]), rtol=0.1)
    assert_allclose(alike.r0["median"], plain.r0["median"], rtol=0.05)


def test_numpyro_draws_every_streams_rows(world):
    streams = strata.streams(world[1].cases, world[3])
    model = dj.numpyro_model(streams, Districts(), free=strata.FREE, harmonics=1, drift=True)
    given = handlers.condition(model, jax.tree.map(np.asarray, dict(world[0].values)))
    drawn = handlers.trace(handlers.seed(given, 0)).get_trace(False)
    reports, survey, expected = (drawn[n]["value"] for n in ("reports", "survey", "expected"))
    assert reports.shape == (3 * strata.WEEKS,)
    assert np.median(reports / expected[:-3]) == pytest.approx(1, abs=0.05)
    assert_allclose(survey, expected[-3:], atol=4 * np.sqrt(strata.TESTED / 4))


def test_one_series_keeps_its_covariates_for_forecasts(tmp_path):
    series, lag = synthetic.with_rain(np.random.default_rng(0)), synthetic.RAIN_LAG
    posterior = dj.calibrate(series, covariates={"rain": lag, "noise": lag})
    rain, noise = posterior.summary()["covariates"].values()
    assert 0 < rain["low"] < synthetic.RAIN_EFFECT < rain["high"]
    assert noise["low"] < 0 < noise["high"]

    # The last weeks' rain acts only after the counts, so it changes the forecast and not the draws.
    posterior.save(tmp_path / "posterior.nc")
    wetter, rainfall = dj.load(tmp_path / "posterior.nc"), series.covariates["rain"].copy()
    rainfall[-lag:] += 2 * rainfall.std()
    wetter.series = dataclasses.replace(series, covariates=series.covariates | {"rain": rainfall})
    dry, wet = (dj.forecast(each, horizon=lag).quantile(0.5) for each in (posterior, wetter))
    assert 1.15 < wet[-1] / dry[-1] < 2
