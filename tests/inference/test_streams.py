"""Several streams at once, on synthetic data from a model of districts that SciPy solves."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from numpyro.infer.util import log_likelihood
from scipy import stats
from scipy.integrate import solve_ivp

import dengue_jax as dj
from dengue_jax.inference.cycles.setup import build_problem
from dengue_jax.model.uninfected import never_infected
from dengue_jax.statespace.observation import Observation
from dengue_jax.statespace.request import Request

DISTRICTS, SIZES = ["north", "south", "port"], np.array([2e5, 1e5, 5e4])
BETAS, SEEDS, WEEKS, FIRST_DAY = np.array([0.9, 0.75, 1.1]), 60.0, 40, "2020-01-06"
TRUTH = {f"beta[{name}]": beta for name, beta in zip(DISTRICTS, BETAS, strict=True)}
TRUTH |= {"I[total]": SEEDS, "reporting.reports": 0.1, "dispersion.reports": 40.0}
FREE = {"free": ["beta", "I[total]"], "harmonics": 0}


class Districts(dj.Model):
    strata = {"district": DISTRICTS}  # noqa: RUF012
    beta: float = dj.parameter(1.0, axes="district")
    N: float = dj.parameter(SIZES, axes="district")

    compartments, infected, totals = ("S", "I", "R"), ("I",), ("S", "I", "R")
    time_unit, transmission, stiff = "week", "beta", False

    def flows(self, y):
        force = self.beta * (0.9 * y.I / self.N + 0.1 * y.I.sum() / self.N.sum())
        return [
            dj.Flow("infection", "S", "I", force * y.S, infection=True),
            dj.Flow("recovery", "I", "R", 0.48 * y.I),
            dj.Flow("admission", "I", "R", 0.02 * y.I),
        ]

    def initial_state(self):
        return {"S": self.N}


def means(betas=BETAS, seeds=SEEDS):
    """Infections by district and week, admissions by ten weeks, and week 20's positive shares."""

    def field(t, y):
        S, I = y[:3], y[3:6]
        new = betas * (0.9 * I / SIZES + 0.1 * I.sum() / SIZES.sum()) * S
        return np.r_[-new, new - 0.5 * I, 0.02 * I.sum()]

    ill = seeds * SIZES / SIZES.sum()
    ts = np.arange(WEEKS + 1)
    y = solve_ivp(field, [0, WEEKS], np.r_[SIZES - ill, ill, 0], "DOP853", ts, rtol=1e-11).y
    negative = np.array([y[0, 20] / SIZES[0], y[1:3, 20].sum() / SIZES[1:].sum()])
    return -np.diff(y[:3]), np.diff(y[6, ::10]), 0.9 * (1 - negative) + 0.02 * negative


@pytest.fixture(scope="module")
def streams():
    rng, (infections, admissions, shares) = np.random.default_rng(1), means()
    reports = rng.negative_binomial(40, 40 / (40 + 0.1 * infections)).astype(float)
    reports[1, 5:8] = np.nan
    series = [dj.CaseSeries.regular(cases, FIRST_DAY, "weekly") for cases in reports]
    return {
        "reports": dj.Counts(dict(zip(DISTRICTS, series, strict=True))),
        "admissions": dj.Counts(
            rng.poisson(admissions),
            pd.date_range(FIRST_DAY, periods=5, freq="70D"),
            observe="admission",
            reporting=1,
            likelihood="poisson",
        ),
        "survey": dj.Serosurvey(
            "2020-05-25",
            positive=dict(zip(["north", "rest"], rng.binomial(400, shares), strict=True)),
            tested={"north": 400, "rest": 400},
            groups={"rest": ["south", "port"]},
            sensitivity=0.9,
            specificity=0.98,
        ),
    }


def scipy_log_likelihoods(streams, values):
    betas = np.array([values[f"beta[{name}]"] for name in DISTRICTS])
    infections, admissions, shares = means(betas, values["I[total]"])
    reports, size = (
        [s.cases for s in streams["reports"].cases.values()],
        values["dispersion.reports"],
    )
    chance = size / (size + values["reporting.reports"] * infections)
    return {
        "reports": np.nansum(stats.nbinom.logpmf(reports, size, chance)),
        "admissions": stats.poisson.logpmf(streams["admissions"].cases, admissions).sum(),
        "survey": stats.binom.logpmf([*streams["survey"].positive.values()], 400, shares).sum(),
    }


@pytest.fixture(scope="module")
def fit(streams):
    return dj.fit(streams, Districts(), **FREE, starts=3)


@pytest.fixture(scope="module")
def posterior(streams):
    return dj.calibrate(
        streams, Districts(), **FREE, drift=False, starts=3, method="laplace", draws=100
    )


@pytest.mark.slow
def test_the_likelihood_is_scipys(streams, fit):
    expected, summary = scipy_log_likelihoods(streams, fit.estimates), fit.summary()
    found = {name: each["log_likelihood"] for name, each in summary["streams"].items()}
    assert found == pytest.approx(expected, abs=0.02)
    assert summary["loss"] == pytest.approx(-sum(expected.values()), abs=0.02)
    assert sum(expected.values()) > sum(scipy_log_likelihoods(streams, TRUTH).values())

    model = dj.numpyro_model(streams, Districts(), **FREE)
    sites = jax.jit(lambda values: log_likelihood(model, values, batch_ndims=0))(TRUTH)
    totals = {name: float(jnp.sum(logs)) for name, logs in sites.items()}
    assert totals == pytest.approx(scipy_log_likelihoods(streams, TRUTH), abs=0.2)


def test_a_huge_dispersion_is_poisson():
    counts = Observation("negative-binomial", (), True).distribution(600.0, 1e19)
    assert counts.log_prob(640.0) == pytest.approx(stats.poisson.logpmf(640, 600), abs=1e-3)


@pytest.mark.slow
def test_a_fit_recovers_the_truth_and_tells_of_each_stream(fit):
    assert fit.converged
    assert fit.estimates["dispersion.reports"] == pytest.approx(40, rel=0.5)
    assert_allclose([fit.estimates[name] for name in list(TRUTH)[:3]], BETAS, rtol=0.02)
    assert fit.estimates["reporting.reports"] == pytest.approx(0.1, rel=0.06)
    assert not [note for note in fit.notes if note.startswith("In ")]
    rows = {name: each["rows"] for name, each in fit.summary()["streams"].items()}
    assert rows == {"reports": 3 * WEEKS - 3, "admissions": 4, "survey": 2}
    table = fit.table().set_index(["stream", "group"]).sort_index()
    run = dj.simulate(fit.model, np.arange(WEEKS + 1), fit.y0)
    port = fit.estimates["reporting.reports"] * run.incidence()[:, 2]
    assert_allclose(table.loc["reports", "port"]["fitted"], port, rtol=2e-3)
    with pytest.raises(dj.InputError, match="rests on streams"):
        _ = fit.series


@pytest.mark.slow
def test_a_calibration_with_fixed_cycles_holds_the_truth(streams, posterior):
    assert posterior.converged
    assert not posterior.drifts
    for name, truth in TRUTH.items():
        draws = posterior.samples[name].values
        assert abs(draws.mean() - truth) < 3 * draws.std() < (2 if "." in name else 0.5) * truth
    assert 0.8 < posterior.summary()["streams"]["reports"]["coverage_90"] < 0.99
    assert posterior.settings().keys() == set(list(TRUTH)[:4])


@pytest.mark.slow
def test_results_reopen_and_run_on(streams, fit, posterior, tmp_path):
    for result in (fit, posterior):
        result.save(tmp_path / "result.nc")
        again = dj.load(tmp_path / "result.nc", Districts())
        assert again.table().equals(result.table())
        assert (again.summary(), again.y0) == (result.summary(), result.y0)
    with xr.open_dataset(tmp_path / "result.nc", group="log_likelihood") as stored:
        totals = {name: float(logs[0, 7].sum()) for name, logs in stored.items()}
    drawn = {name: float(posterior.samples[name][0, 7]) for name in TRUTH}
    assert totals == pytest.approx(scipy_log_likelihoods(streams, drawn), abs=0.05)
    compared = dj.compare(again, {"none": {"beta": {"scale": 0}}}, until=4, draws=4)
    assert compared.summary()["start_date"] == "2020-10-12"
    assert compared.table()["infections"].tolist()[1] == 0 < compared.table()["infections"].iloc[0]


@pytest.mark.slow
def test_a_stream_that_conflicts_is_named(streams):
    survey = dataclasses.replace(streams["survey"], positive={"north": 40, "rest": 380})
    notes = dj.fit(streams | {"survey": survey}, Districts(), **FREE, starts=3).notes
    assert [note for note in notes if note.startswith("In survey: The model misses")]


def test_one_series_is_the_sum_of_the_strata_which_share_a_season():
    total = dj.CaseSeries.regular(means()[0].sum(0).round(), FIRST_DAY, "weekly", SIZES.sum())
    model = dj.numpyro_model(total, Districts(), likelihood="poisson", harmonics=1, reporting=1)
    values = {f"beta.mean[{name}]": beta for name, beta in zip(DISTRICTS, BETAS, strict=True)}
    values |= {"I[total]": SEEDS, "beta.frequency": np.array([0.05]), "beta.swing": np.eye(1, 2)}
    found = jax.jit(lambda values: log_likelihood(model, values, batch_ndims=0))(values)["cases"]
    # A swing of 1 is an amplitude of 1/√2 of the mean, and its phase is from the middle, week 20.
    wave = dj.Sinusoid(BETAS, [BETAS / np.sqrt(2)], [0 * BETAS], [0.05])
    run = dj.simulate(Districts(beta=wave), np.arange(WEEKS + 1), {"I[total]": SEEDS}, step=1)
    assert_allclose(found, stats.poisson.logpmf(total.cases, run.incidence(by=())), rtol=1e-6)


def test_the_seronegative_are_found_stratum_by_stratum():
    never = never_infected(dj.models.Vaccine(strata={"age": ["0-4", "5+"]}))
    assert (never["S"] == np.array([True, False, False, False])[None, :, None]).all()
    assert not (never["I"].any() or never["C"].any())


def test_a_model_that_starts_endemic_centres_its_own_priors():
    model = dj.models.Serotypes()
    weekly = dj.simulate(model, [0, 1], step=1).incidence()[0] / 10
    series = dj.CaseSeries.regular(weekly + np.tile([1, -1], 20), FIRST_DAY, "weekly", model.N)
    for data, name in ((series, "reporting"), ({"cases": series}, "reporting.cases")):
        problem = build_problem(Request.of(data, model, "poisson"))
        centre = problem.values(np.zeros(problem.size))
        assert centre["contact.mean"] == pytest.approx(1)
        assert centre[name] == pytest.approx(0.1, rel=0.02)


SERIES = dj.CaseSeries.regular([5, 9, 14, 20, 16, 11, 6, 3, 2, 1], FIRST_DAY, "weekly", 1e5)
YEARS = ["2020", "2021"]


def survey(**options):
    return dj.Serosurvey(**{"date": FIRST_DAY, "positive": 3, "tested": 9} | options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dj.Counts([1, 2]), "numbers with `dates`"),
        (lambda: dj.Counts([1, 2], YEARS), "need 3 `dates`"),
        (lambda: dj.Counts(1, YEARS[::-1]), "must increase"),
        (lambda: dj.Counts({"north": -1}, YEARS), "not negative"),
        (lambda: dj.Counts(np.nan, YEARS), "missing"),
        (lambda: dj.Counts(SERIES, reporting=2), "valid range"),
        (lambda: dj.Counts(SERIES, likelihood="normal"), "Unknown likelihood"),
        (lambda: survey(positive=10), "no more positive"),
        (lambda: survey(positive=0.3), "whole number"),
        (lambda: survey(positive={"north": 3}), "same groups"),
        (lambda: survey(date=2014), "middle day"),
        (lambda: survey(sensitivity=0.4, specificity=0.5), "chance"),
    ],
)
def test_bad_streams_are_refused(make, message):
    with pytest.raises(dj.InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("data", "model", "options", "message"),
    [
        ({"a": dj.Counts({"nort": SERIES})}, Districts(), {}, "stream 'a'.*Did you mean 'north'"),
        (dj.Counts({"north": SERIES, "all": SERIES}), Districts(), {}, "count twice"),
        (dj.Counts({"north": SERIES}), "ignorance", {}, "has no strata"),
        ({"a": {"north": SERIES}}, Districts(), {}, "one stream"),
        ({"North Jakarta": SERIES}, Districts(), {}, "fit_many"),
        (
            {"a": SERIES, "b": dataclasses.replace(SERIES, population=9e4)},
            "hospital",
            {},
            "one pop",
        ),
        ({"a": SERIES}, "hospital", {"reporting": 0.1}, "its own `reporting`"),
        (survey(), "ignorance", {}, "among="),
        (survey(), "hospital", {}, "negative="),
        (survey(), Districts(), {}, "1 numbers, too few for 4 unknowns"),
    ],
)
def test_streams_that_do_not_suit_the_model_are_refused(data, model, options, message):
    with pytest.raises(dj.InputError, match=message):
        dj.fit(data, model, **options)
