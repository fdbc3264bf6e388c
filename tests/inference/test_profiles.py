"""Profile likelihoods, on synthetic counts with closed forms."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import dengue_jax as dj
from dengue_jax.inference.cycles import profiles as module

LIMIT = stats.chi2.ppf(0.95, 1)
DAYS = np.arange(30.0)
MODEL = """
import dengue_jax as dj

# x = x(0) + (slope + extra) t + bend t² / 2, which the fixed step solves exactly.
Line = dj.from_vector_field(
    lambda t, y, args: [args["slope"] + args["extra"] + args["bend"] * t],
    initial_state={"x": 50.0},
    parameters={"slope": dj.parameter(2.0), "extra": dj.parameter(0.0), "bend": dj.parameter(0.0)},
)
"""


@pytest.fixture(scope="module")
def line(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "line.py"
    path.write_text(MODEL, encoding="utf-8")
    return f"{path.as_posix()}:Line"


@pytest.fixture(scope="module")
def series():
    cases = np.random.default_rng(1).poisson(60 + 3 * DAYS).astype(float)
    cases[7] = np.nan
    return dj.CaseSeries.regular(cases, "2020-01-01", "daily", 1e6, "synthetic")


@pytest.fixture(scope="module")
def fitted(series, line):
    options = {"free": ["x", "slope", "extra"], "observe": "x", "starts": 2}
    return lambda **more: dj.fit(series, line, **options | more)


def regression(series):
    """Intercept and slope, and the half widths at which n log(SS / least SS) is the limit."""
    design, cases = np.c_[np.ones(30), DAYS][series.observed], series.cases[series.observed]
    best, (squares,), *_ = np.linalg.lstsq(design, cases)
    spread = squares * np.diag(np.linalg.inv(design.T @ design))
    return best, np.sqrt(spread * np.expm1(LIMIT / cases.size)), spread


def test_least_squares_has_the_intervals_of_a_regression(fitted, series):
    best, half, spread = regression(series)
    found = fitted(profile=True).summary()["profiles"]
    x = found["x"]
    assert_allclose([x["low"] - best[0], x["high"] - best[0]], [-half[0], half[0]], rtol=2e-3)
    exact = 29 * np.log1p((np.array(x["values"]) - best[0]) ** 2 / spread[0])
    assert_allclose(x["deviance"], exact, atol=3e-3)
    # Only their sum is identified, so each may fall to zero, or rise to the sum's upper limit.
    for name in ("slope", "extra"):
        assert (found[name]["low"], found[name]["below"]) == (None, "open")
        assert found[name]["high"] - best[1] == pytest.approx(half[1], rel=0.02)


def test_a_likelihood_has_scipys_profile(fitted, series):
    days, cases = DAYS[series.observed], series.cases[series.observed]

    def least(slope):
        def misfit(x):
            return -2 * stats.poisson.logpmf(cases, x + slope * days).sum()

        return optimize.minimize_scalar(misfit, bounds=(1, 200)).fun

    best = optimize.minimize_scalar(least, bounds=(1, 5))
    ends = [optimize.brentq(lambda s: least(s) - best.fun - LIMIT, best.x, far) for far in (1, 5)]
    fit = fitted(objective="poisson", free=["x", "slope"], reporting=1.0, profile=True)
    slope = fit.summary()["profiles"]["slope"]
    assert_allclose([slope["low"], slope["high"]], ends, rtol=3e-4)


def test_by_default_only_the_unidentified_are_profiled_and_no_estimate_moves(fitted):
    usual, plain = fitted(), fitted(profile=False)
    assert usual.estimates == plain.estimates
    assert list(usual.summary()["profiles"]) == usual.summary()["unidentified"] != []
    assert any("cannot identify" in note and "open below" in note for note in usual.notes)
    assert any("cannot identify" in note and "--profile" in note for note in plain.notes)
    with pytest.raises(dj.InputError, match=r"no profile of x\. Fit with profile=True"):
        dj.plots.profile_likelihood(usual, "x")
    with pytest.raises(dj.InputError, match="profile must be True"):
        fitted(profile="slope")


def test_a_side_that_cannot_be_fitted_is_neither_open_nor_closed(fitted, monkeypatch):
    monkeypatch.setattr(module, "solver_error", lambda problem, points: np.nan)
    x = fitted(profile=True).summary()["profiles"]["x"]
    assert (x["low"], x["high"], x["below"], x["above"]) == (None, None, "unknown", "unknown")


def test_a_profile_that_passes_a_better_fit_says_so(fitted, monkeypatch):
    def from_aside(problem, best, unknowns):
        return module.profile_unknowns(problem, best + 0.1, unknowns)

    monkeypatch.setattr("dengue_jax.inference.fitting.profile_unknowns", from_aside)
    assert any("passes a better fit" in note for note in fitted(profile=True).notes)


def test_the_command_prints_stores_and_draws_them(cli, line, series, tmp_path):
    counts = pd.DataFrame({"date": series.starts, "cases": series.cases}).dropna()
    counts.to_csv(tmp_path / "synthetic.csv", index=False)
    words = f"--model {line} --free x,slope,extra --observe x --starts 2 --population 1e6 --profile"
    printed = cli("fit", tmp_path / "synthetic.csv", *words.split(), "--out", tmp_path).stdout
    assert "normal errors" in printed and "open" in printed
    best, half, _ = regression(series)
    table = pd.read_csv(tmp_path / "profiles.csv", index_col="name")
    assert table.loc["x", "high"] == pytest.approx(best[0] + half[0], rel=1e-3)
    assert (tmp_path / "profiles.png").stat().st_size > 20_000
    stored = dj.load(tmp_path / "fit.nc", model=line)
    curve = json.loads((tmp_path / "fit.json").read_text())["profiles"]["x"]
    assert_allclose(dj.plots.profile_likelihood(stored, "x").lines[0].get_xdata(), curve["values"])


def test_a_version_1_fit_says_how_to_get_profiles():
    old = dj.load(Path(__file__).parents[1] / "release/stored/fit-1.nc")
    with pytest.raises(dj.InputError, match="profile=True"):
        dj.plots.profile_likelihood(old)
