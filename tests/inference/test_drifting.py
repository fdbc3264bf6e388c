"""The default calibration, on synthetic counts from an independent NumPy form of its model."""

import dataclasses
import json
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import stats

import dengue_jax as dj
from benchmarks import calibration_synthetic as synthetic
from benchmarks.drift_reference import synthetic_counts
from dengue_jax.inference.drift.estimation import DriftTarget
from dengue_jax.inference.drift.setup import drift_problem, setup_of
from dengue_jax.inference.drift.smoother import courses
from dengue_jax.inference.sampling.coordinates import Coordinates
from dengue_jax.statespace.request import Request

WEEKLY = synthetic.KINDS["300 a week"]
GAP = slice(60, 66)


@pytest.fixture(scope="module")
def world():
    setup, problem = synthetic.template(WEEKLY)
    point = np.zeros(problem.size)
    point[problem.places["beta_h.swing"]][0] = 1.0
    return setup.request.data, problem, synthetic.world_at(setup, problem, point)


@pytest.fixture(scope="module")
def drawn(world):
    cases, r0 = (x[:, 0] for x in synthetic_counts(world[2], 1, np.random.default_rng(3)))
    seen = cases.copy()
    seen[GAP] = np.nan
    return dataclasses.replace(world[0], cases=seen), cases, r0


@pytest.fixture(scope="module")
def posterior(drawn):
    return dj.calibrate(drawn[0])


@pytest.fixture(scope="module")
def saved(posterior, tmp_path_factory):
    posterior.save(path := tmp_path_factory.mktemp("drift") / "posterior.nc")
    return path


@pytest.mark.slow
def test_it_converges_and_its_bands_hold_the_truth(posterior, drawn):
    summary, table = posterior.summary(), posterior.table()
    assert posterior.drifts and posterior.converged and summary["predicts_well"]
    assert ((table.r0_05 < drawn[2]) & (drawn[2] < table.r0_95)).mean() > 0.75
    assert np.corrcoef(table.r0, drawn[2])[0, 1] > 0.6
    gap = table[GAP]
    assert ((gap.predictive_05 < drawn[1][GAP]) & (drawn[1][GAP] < gap.predictive_95)).mean() > 0.5
    assert (gap.fitted_95 / gap.fitted_05).min() > (table.fitted_95 / table.fitted_05).median()
    assert summary["r_squared"] > summary["r_squared_ahead"]


@pytest.mark.slow
def test_smoothed_quantities_obey_the_models_closed_forms(posterior):
    m, median = posterior.model, posterior.smoothed.sel(band="median")
    per_beta = m.M * m.N / (m.kappa_v * (m.gamma + m.mu_h))
    assert_allclose(median["r0"], per_beta * median["transmission"], rtol=1e-6)
    I, R = median["compartments"].values.T
    left = (1 - (I + R) / m.N) * (1 + m.alpha * I) ** 2 * m.kappa_v / (m.kappa_v + I)
    assert_allclose(median["effective_r"], median["r0"] * left, rtol=0.08)
    assert (posterior.smoothed.diff("band").to_dataarray()[:, :, 1:] > 0).all()


@pytest.mark.slow
def test_all_that_a_posterior_of_the_first_release_has_is_there(saved):
    path = Path(__file__).parents[1] / "release/stored/posterior-1.nc"
    old, new = dj.load(path), dj.load(saved)  # The old one is by Laplace, with its weights.
    assert {*old.summary()} - {"efficiency"} <= {*new.summary()}
    for part in (dj.Posterior.table, dj.Posterior.settings, lambda p: p.priors, lambda p: p.y0):
        assert {*part(old)} <= {*part(new)}
    assert {*old.provenance.options} <= {*new.provenance.options}
    groups = xr.open_groups(saved)
    for name, group in xr.open_groups(path).items():
        assert {*group.variables} - {"log_weight"} <= {*groups[name].variables}
    draw = {name: values[0] for name, values in new.settings(1).items()}
    assert draw.pop("I") > 0 and new.model.replace(draw).alpha == draw["alpha"]
    assert groups["/log_likelihood"].attrs["conditioning"] == "one period ahead"


@pytest.mark.slow
def test_the_reporting_prior_follows_the_attack_rate(posterior):
    reported = np.nanmean(posterior.series.cases) * 365.25 / 7 / 1e7
    odds = reported / 0.04 + 0.01
    assert posterior.prior_samples["reporting"].median() == pytest.approx(
        odds / (1 + odds), rel=0.05
    )


def test_a_users_prior_may_pass_the_bounds_of_the_default(drawn):
    priors = {"alpha": "LogNormal(-14, 2)", "I": "LogNormal(10, 3)", "drift.mixing": "Gamma(4, 40)"}
    request = Request(drawn[0], "ignorance", "negative-binomial", priors=priors)
    problem = drift_problem(setup_of(request))
    point = np.random.default_rng(0).normal(0, 0.3, problem.size)

    def density(point):
        """Of the three, on the log scale on which they are sampled."""
        v = {name: np.asarray(x) for name, x in problem.values(point).items()}
        mixing = stats.gamma.logpdf(v["drift.mixing"], 4, scale=1 / 40) + np.log(v["drift.mixing"])
        return mixing + stats.norm.logpdf(np.log([v["alpha"], v["I"]]), [-14, 10], [2, 3]).sum()

    moved = point.copy()
    moved[[problem.places[name].start for name in priors]] += 1.0
    change = problem.log_prior(moved) - problem.log_prior(point)
    assert float(change) == pytest.approx(density(moved) - density(point), rel=1e-9)


@pytest.mark.parametrize("factor", [0.5, 20])
def test_a_prediction_uses_no_later_count(world, drawn, factor):
    problem, changed = world[1], np.r_[drawn[1][:100], drawn[1][100:] * factor]
    first, second = (
        courses(synthetic.with_counts(problem, cases), np.zeros((1, problem.size)), 1, 0)
        for cases in (drawn[1], changed)
    )
    np.testing.assert_array_equal(first.mean_ahead[0, :101], second.mean_ahead[0, :101])
    moved = np.median(second.mean_ahead[0, 101:] - first.mean_ahead[0, 101:])
    assert moved == pytest.approx(np.log(factor), rel=0.1)


@pytest.mark.slow
def test_the_gradient_is_that_of_differences_and_straightening_keeps_volume(world, drawn):
    problem = synthetic.with_counts(world[1], drawn[1])
    x, nudges = np.random.default_rng(0).normal(0, 0.3, problem.size), 1e-5 * np.eye(problem.size)
    evaluate = DriftTarget(
        problem=problem, coordinates=Coordinates.identity(x.size), steps=1
    ).evaluate
    above, below = (evaluate(x + sign * nudges)[0] for sign in (1, -1))
    assert_allclose(evaluate(x[None])[1][0], (above - below) / 2e-5, atol=1e-4)
    jacobian = np.asarray(jax.jit(jax.jacfwd(problem.straightened))(x))
    assert np.abs(jacobian - np.eye(x.size)).max() > 0.01
    assert np.linalg.det(jacobian) == pytest.approx(1)


def test_straightening_is_gentle_where_the_start_is_far_from_steady(drawn):
    # In `hospital` most people soon become aware, whatever the infection does.
    request = Request(drawn[0], "hospital", "negative-binomial", fixed={"b": 1e9})  # Beds for all.
    problem = drift_problem(setup_of(request))
    xs = np.zeros((2, problem.size))
    xs[:, problem.places["reporting"]] = [[-1.0], [1.0]]
    shifts = jax.jit(jax.vmap(problem.straightened))(xs) - xs
    # The force of infection saturates with the ill, and immunity takes only a few percent more.
    m, usual = (
        problem.model,
        dict(zip(problem.model.compartments, problem.usual.state, strict=True)),
    )
    ill = (usual["I"] + usual["H"]) * np.array([problem.enlargement(problem.values(x)) for x in xs])
    saturation = np.ptp(np.log(ill + m.mu_v * m.N))
    assert np.ptp(shifts) * problem.spread["beta.mean"] == pytest.approx(saturation, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "tolerance"), [("300 a week", 2.5), ("4 a week", 0.6)])
def test_the_likelihood_is_near_a_particle_filters(kind, tolerance):
    """Three of the particle filter's own standard deviations, and far under the effect sought."""
    (found,) = synthetic.likelihoods(synthetic.KINDS[kind], 1, 6000, larger=3.0)
    assert abs(found["the change"]) > 4 * tolerance
    assert abs(found["filter less particles"]) < tolerance
    assert abs(found["the same, of the change"]) < tolerance


@pytest.mark.slow
def test_intervals_cover_truths_drawn_from_the_prior():
    held = pd.DataFrame(synthetic.coverage(WEEKLY, 8))
    assert 0.8 < held.pop("r0(t)").mean() < 0.97
    assert held.to_numpy().mean() > 0.78  # Of 80 intervals: 3.5 standard errors under 90%.


@pytest.mark.slow
def test_the_numpyro_model_has_the_stored_density_and_draws_counts(posterior, saved):
    model = dj.numpyro_model(posterior.series, drift=True)
    values = {name: posterior.samples[name].values[0, 0] for name in posterior.priors}
    total = jax.jit(lambda values: log_density(model, (), {}, values)[0])(values)
    prior = sum(posterior.priors[name].log_prob(value).sum() for name, value in values.items())
    stored = xr.load_dataset(saved, group="log_likelihood")["cases"][0, 0].sum()
    assert float(total) == pytest.approx(float(stored + prior), rel=1e-9)
    run = handlers.trace(handlers.seed(handlers.condition(model, values), 0)).get_trace(False)
    assert np.corrcoef(run["cases"]["value"], run["expected"]["value"])[0, 1] > 0.8


@pytest.mark.slow
def test_the_quick_forecast_is_near_that_of_nuts(posterior):
    exact, quick = dj.forecast(posterior, horizon=8), dj.forecast(posterior.series, horizon=8)
    levels = [0.05, 0.5, 0.95]
    width = np.ptp(exact.quantile(levels), axis=0)
    assert (np.abs(quick.quantile(levels) - exact.quantile(levels)) < 0.08 * width).all()
    assert_allclose(exact.r0["median"][:-8], posterior.table()["r0"])
    assert {*quick.estimates} <= {*exact.estimates}
    old = dj.load(Path(__file__).parents[1] / "release/stored/forecast-1.nc")
    assert {*old.estimates} <= {*quick.estimates}


@pytest.mark.slow
def test_a_forecast_keeps_the_doubt_of_an_unconverged_posterior(posterior, tmp_path, monkeypatch):
    monkeypatch.setattr(dj.Posterior, "converged", False)
    with pytest.warns(dj.DengueWarning, match="did not converge"):
        dj.forecast(posterior, horizon=8).save(tmp_path / "forecast.nc")
    assert "did not converge" in " ".join(dj.load(tmp_path / "forecast.nc").summary()["warnings"])


@pytest.mark.slow
def test_a_saved_posterior_gives_the_same_forecast(cli, posterior, saved):
    done = cli("forecast", "--posterior", saved, "--horizon", 8, "--json")
    assert json.loads(done.stdout) == dj.forecast(posterior, horizon=8).summary()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--to", "2020"], "holds its own counts"),
        (["--set", "gamma=0.3"], "leave out set"),
        (["--free", "gamma"], "leave out free"),
        (["--method", "extrapolation"], "leave out method"),
        (["--model", "hospital"], "made with the model ignorance"),
    ],
)
def test_a_posterior_takes_no_other_model_or_counts(cli, saved, options, message):
    done = cli("forecast", "--posterior", saved, *options)
    assert done.exit_code == 2
    assert message in done.stderr


def test_a_pattern_that_the_model_misses_is_reported(world):
    sawtooth = np.where(np.arange(156) % 2, 600.0, 150.0)
    with pytest.warns(dj.DengueWarning):
        found = dj.calibrate(dataclasses.replace(world[0], cases=sawtooth), draws=50, warmup=50)
    assert not found.summary()["predicts_well"]
    assert any("errors one period ahead are correlated (-" in note for note in found.notes)


@pytest.mark.slow
def test_one_season_of_sparse_daily_counts_with_a_weekday_pattern():
    days = np.arange(140)
    means = 6 * np.exp(-(((days - 70) / 30) ** 2)) * np.where(days % 7 == 5, 0.3, 1.0)
    cases = np.append(np.random.default_rng(0).poisson(means), [np.nan] * 3)
    series = dj.CaseSeries.regular(cases, "2024-01-01", "daily", 3e5, "synthetic")
    with warnings.catch_warnings(action="ignore", category=dj.DengueWarning):
        found = dj.calibrate(series, "awareness", likelihood="poisson", harmonics=0)
    assert found.drifts and found.converged
    assert found.samples["drift.weekdays"].values.mean((0, 1)).argmin() == 5
    assert np.corrcoef(found.fitted[:140], means)[0, 1] > 0.9
    with pytest.warns(dj.DengueWarning, match="under two years"):
        assert dj.forecast(found, horizon=7).origin == np.datetime64("2024-05-19")


@pytest.mark.parametrize(
    ("options", "reason"),
    [({"observe": "I"}, "taken as the I compartment"), ({"free": ["I"]}, "beta_h is held fixed")],
)
def test_what_cannot_drift_says_why(drawn, options, reason):
    with pytest.raises(dj.InputError, match=reason):
        dj.numpyro_model(drawn[0], drift=True, **options)


@pytest.mark.slow
def test_what_cannot_drift_keeps_fixed_cycles(drawn):
    with warnings.catch_warnings(action="ignore", category=dj.DengueWarning):
        found = dj.calibrate(drawn[0], free=["I"], fixed={"alpha": 0}, method="laplace", starts=1)
    assert not found.drifts
    assert any("does not drift, because beta_h is held fixed" in note for note in found.notes)
    for use in (dj.forecast, lambda posterior: posterior.smoothed):
        with pytest.raises(dj.InputError, match="fixed cycles"):
            use(found)
