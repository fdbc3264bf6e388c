"""Known parameters come back from synthetic counts."""

import dataclasses

import jax
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import stats

import dengue_jax as dj
from dengue_jax.inference.cycles import optimise
from dengue_jax.inference.cycles.setup import build_problem
from dengue_jax.inference.diagnostics import simpler_request
from dengue_jax.statespace.request import Request

KNOWN = {"fixed": {"alpha": 0.0}, "reporting": 0.25, "harmonics": 1}
CYCLES = KNOWN | {"drift": False, "starts": 2}
Logistic = dj.from_vector_field(
    lambda t, y, args: args["r"] * y * (1 - y / args["K"]),
    initial_state={"x": 10.0},
    parameters={"r": dj.parameter(1.0), "K": dj.parameter(700.0)},
)


def logistic_series(rate, days):
    exact = 1000 / (1 + 99 * np.exp(-rate * np.arange(days)))
    return dj.CaseSeries.regular(exact, "2020-01-01", "daily", 1e6, "synthetic")


@pytest.fixture(scope="module")
def weekly(synthetic):
    return synthetic("weekly", 260)


@pytest.fixture(scope="module")
def posterior(weekly):
    return dj.calibrate(weekly[0], **CYCLES)


@pytest.mark.slow
def test_nuts_recovers_the_truth(posterior, truth):
    assert posterior.converged
    draws = posterior.settings() | {"dispersion": posterior.samples["dispersion"].values}
    for name, value in truth.items():
        assert abs(draws[name].mean() - value) < 3.3 * draws[name].std(), name
    assert draws["beta_h.mean"].std() < 0.002 * truth["beta_h.mean"]
    assert posterior.summary()["unidentified"] == []
    assert not any("correlated" in note for note in posterior.notes)


@pytest.mark.slow
def test_missing_weeks_are_predicted_and_not_read_as_zero(posterior, weekly):
    series, mean = weekly
    assert (~series.observed).sum() == 26
    assert_allclose(posterior.fitted, mean, rtol=0.08)


@pytest.mark.slow
def test_the_number_of_mosquitoes_is_reported_as_confounded(posterior):
    assert "M" in posterior.summary()["confounded"]


@pytest.mark.slow
def test_laplace_agrees_with_nuts_and_a_seed_repeats(posterior, weekly):
    quick, again = (dj.calibrate(weekly[0], **CYCLES, method="laplace") for _ in "12")
    assert quick.samples.equals(again.samples)
    for name, exact in posterior.settings().items():
        assert abs(quick.settings()[name].mean() - exact.mean()) < 0.25 * exact.std()
        assert quick.settings()[name].std() == pytest.approx(exact.std(), rel=0.15)


@pytest.mark.slow
def test_too_few_draws_are_reported_as_not_converged(weekly):
    with pytest.warns(dj.DengueWarning, match="has not converged"):
        short = dj.calibrate(weekly[0], **CYCLES, draws=20)
    assert not short.converged


@pytest.mark.slow
def test_chains_that_narrowly_fail_are_continued(weekly, monkeypatch):
    # 240 draws cannot be worth 400 independent ones.
    monkeypatch.setattr("dengue_jax.defaults.CHAIN_LENGTHS", (60, 1000, 2000))
    monkeypatch.setattr("dengue_jax.inference.sampling.convergence._HOPEFUL_RHAT", 1.5)
    longer = dj.calibrate(weekly[0], **CYCLES)
    assert longer.converged
    assert longer.samples.sizes["draw"] == longer.provenance.options["draws"] == 1000


def test_a_remedy_names_only_what_was_free(weekly):
    def advice(**options):
        return simpler_request(build_problem(Request(weekly[0], "ignorance", "poisson", **options)))

    assert "--set alpha=0" in advice()
    assert advice(fixed={"alpha": 0.0}) == ""


def test_a_users_prior_replaces_the_default(weekly):
    priors = {"dispersion": "LogNormal(1.0, 0.001)"}
    tight = dj.calibrate(weekly[0], **CYCLES, method="laplace", priors=priors)
    assert tight.samples["dispersion"].mean() == pytest.approx(np.e, rel=0.01)
    assert tight.summary()["unidentified"] == ["dispersion"]


@pytest.mark.slow
def test_the_numpyro_model_has_scipys_density(posterior, weekly):
    series, model = weekly[0], dj.numpyro_model(weekly[0], **KNOWN)
    values = {name: posterior.samples[name].values[0, 0] for name in posterior.priors}

    @jax.jit
    def density(values):
        total, trace = log_density(model, (), {}, values)
        return total, trace["expected"]["value"]

    total, expected = density(values)
    k, seen = values["dispersion"], series.observed
    likelihood = stats.nbinom.logpmf(series.cases[seen], k, k / (k + expected[seen])).sum()
    prior = sum(posterior.priors[name].log_prob(value).sum() for name, value in values.items())
    assert float(total) == pytest.approx(float(likelihood + prior), rel=1e-9)
    drawn = handlers.trace(handlers.seed(handlers.condition(model, values), 0)).get_trace(False)
    assert np.corrcoef(drawn["cases"]["value"], expected)[0, 1] > 0.8


@pytest.mark.slow
def test_the_stored_log_likelihood_is_scipys(posterior, weekly, tmp_path):
    series = weekly[0]
    posterior.save(tmp_path / "posterior.nc")
    logs = xr.load_dataset(tmp_path / "posterior.nc", group="log_likelihood")["cases"]
    k, mean = posterior.samples["dispersion"].median().item(), posterior.fitted
    central = stats.nbinom.logpmf(series.cases, k, k / (k + mean))[series.observed]
    assert_allclose(logs.median(("chain", "draw")), central, rtol=0.02)


@pytest.mark.slow
def test_a_sweep_of_the_posterior_brackets_the_true_curve(posterior, weekly):
    series, mean = weekly
    found = dj.sweep(posterior, series.edges("week"), draws=200, trajectories="cases", summaries=[])
    reported = KNOWN["reporting"] * found["cases"].values[:, 1:]
    assert (np.abs(reported.mean(axis=0) - mean) < 4 * reported.std(axis=0)).all()
    assert_allclose(np.median(reported, axis=0), posterior.fitted, rtol=0.01)


@pytest.mark.slow
def test_many_series_compile_once_and_a_bad_one_harms_none(synthetic, truth):
    weeks, months = synthetic("weekly", 300, seed=1)[0], synthetic("monthly", 96, seed=2)[0]
    empty = dataclasses.replace(weeks, cases=np.zeros(len(weeks)))
    compiled = optimise._lbfgs._cache_size()
    group = {"weeks": weeks, "empty": empty, "months": months, "short": weeks.head(5)}
    fits = dj.fit_many(group, objective="poisson", **KNOWN, starts=2)
    assert optimise._lbfgs._cache_size() == compiled + 1
    assert "is zero" in str(fits["empty"])
    assert "too short" in str(fits["short"])
    tolerances = {"beta_h.mean": 0.003, "beta_h.frequency[0]": 0.01, "I": 0.2}
    for name in ("weeks", "months"):
        assert fits[name].converged
        for key, estimate in fits[name].estimates.items():
            assert estimate == pytest.approx(truth[key], rel=tolerances.get(key, 0.25)), (name, key)


@pytest.mark.slow
def test_many_series_share_a_kernel_even_where_the_step_is_refined():
    rates, lengths = {"slow": 1.0, "fast": 3.0}, {"slow": 30, "fast": 40}
    group = {name: logistic_series(rate, lengths[name]) for name, rate in rates.items()}
    compiled = optimise._lbfgs._cache_size()
    fits = dj.fit_many(group, Logistic(r=2.0), free=["r", "K"], observe="x", starts=2)
    assert optimise._lbfgs._cache_size() == compiled + 1
    assert fits["fast"].summary()["step"] < fits["slow"].summary()["step"] < 1
    for name, rate in rates.items():
        assert fits[name].estimates == pytest.approx({"r": rate, "K": 1000}, rel=2e-3)


def test_a_plain_field_is_fitted_and_a_step_too_long_is_refined():
    fit = dj.fit(logistic_series(1.0, 40), Logistic(r=1.3), free=["r", "K"], observe="x", starts=2)
    assert fit.estimates == pytest.approx({"r": 1.0, "K": 1000}, rel=2e-3)
    assert fit.summary()["solver_error"] <= 1e-3
    assert fit.summary()["step"] == 0.5
    found = dj.sweep(fit, [0, 3], grid={"x": [10, 500]}, observe="x", summaries=["final"])
    assert_allclose(found["final"], 1000 / (1 + np.array([99, 1]) * np.exp(-3.0)), rtol=5e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": ["gama"]}, "Did you mean 'gamma'"),
        ({"fixed": {"gamma": -1}}, "outside its valid range"),
        ({"observe": ["I", "recovery"]}, "either compartments or flows"),
        ({"reporting": 2.0}, "outside its valid range"),
        ({"priors": {"gamma": "Normal(0, 1)"}}, "Unknown name with a prior"),
        ({"priors": {"alpha": "Normal(0, 1)"}}, "outside its valid range"),
        ({"priors": {"alpha": "LogNormal(0, -1)"}}, "spreads above 0"),
        ({"priors": {"alpha": "__import__('os')"}}, "Unknown family"),
        ({"likelihood": "least-squares"}, "Unknown likelihood"),
        ({"method": "magic"}, "Unknown method"),
    ],
)
def test_bad_requests_name_their_cause(weekly, options, message):
    with pytest.raises(dj.InputError, match=message):
        dj.calibrate(weekly[0], **options)
