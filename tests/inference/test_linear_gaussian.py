"""The filter and the smoother against the exact answer, where the model is linear and normal.

With dI/dt = (β − γ) I and counts of γ I, logs make the model linear in small drifts, and large
counts make their noise normal. All the log counts are then one multivariate normal, which is built
here from the equations of docs/calibration.md with no recursion.
"""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import dengue_jax as dj
from dengue_jax.inference.drift.evidence import constant
from dengue_jax.inference.drift.reduction import Basis
from dengue_jax.inference.drift.setup import drift_problem, setup_of
from dengue_jax.inference.drift.smoother import courses
from dengue_jax.statespace.request import Request
from dengue_jax.statespace.unknowns import estimates

WEEKS, GAMMA, USUAL, START = 24, 0.5, 1e9, "2020-01-06"
TRUTH = {"shock": 2e-4, "odds": 3.0, "fast_weeks": 4.0, "slow_sd": 2e-4, "slow_weeks": 30.0}
TRUTH |= {"reporting_weeks": 8.0, "delay_odds": 1.0, "own_odds": 0.5, "own_reporting_odds": 2.0}
TRUTH |= dict.fromkeys(("mixing", "seeding", "unrest_gain", "calming", "outlier_odds"), 1e-30)
DISPERSION = 1e8
# The four weeks from the middle of the third, and the rest of the weeks but for a day.
SPANS = np.array([17, 45, 7 * WEEKS - 1])


class Growth(dj.Model):
    beta: float = dj.parameter(GAMMA)
    compartments, infected, transmission, time_unit = ("I",), ("I",), "beta", "week"
    population = "people"
    people: float = dj.parameter(1e11)

    def flows(self, y):
        new, ended = self.beta * y.I, GAMMA * y.I
        return [
            dj.Flow("infection", None, "I", new, infection=True),
            dj.Flow("end", "I", None, ended),
        ]

    def initial_state(self):
        return {"I": 1.0}


class Places(Growth):
    """One transmission serves both places."""

    strata = {"place": ["a", "b"], "age": ["young", "old"]}  # noqa: RUF012

    def initial_state(self):
        return {"I": np.ones((2, 2))}


def joint_normal(places, totals):
    """The covariance of log transmission's drift and then the log counts, and their noise."""
    lag, weeks = np.subtract.outer(*[np.arange(WEEKS)] * 2), np.eye(WEEKS)
    weekly, delay = TRUTH["shock"] ** 2 / (1 + TRUTH["odds"]), 0.5 / (1 + 1 / TRUTH["delay_odds"])

    def during(variance, scale, odds, size):
        rho, later = np.exp(-1 / scale), np.arange(WEEKS) > 0
        effects = (np.tril(rho**lag) - delay * weeks * later) * np.sqrt(
            variance * (1 - later * rho**2)
        )
        return np.kron(effects @ effects.T, (odds * np.eye(size) + 1) / (odds + 1))

    fast = weekly * TRUTH["odds"] * TRUTH["fast_weeks"] / 2, TRUTH["fast_weeks"]
    slow = TRUTH["slow_sd"] ** 2, TRUTH["slow_weeks"]
    reporting = weekly * TRUTH["reporting_weeks"] / 2, TRUTH["reporting_weeks"]
    causes = linalg.block_diag(
        during(*fast, TRUTH["own_odds"], places) + during(*slow, TRUTH["own_odds"], places),
        during(*reporting, TRUTH["own_reporting_odds"], places),
        during(*reporting, 1.0, 1),
    )
    # A week's mean prevalence has felt all earlier drifts, and half of its own.
    growth, each = GAMMA * ((lag > 0) + weeks / 2), np.eye(WEEKS * places)
    none = np.zeros((WEEKS * places, WEEKS))
    rows = [[each, 0 * each, none], [np.kron(growth, np.eye(places)), each, none]]
    if totals:
        edges = 7 * np.arange(WEEKS + 1)
        shares = np.array([np.diff(np.clip(edges, *SPANS[i : i + 2])) for i in (0, 1)], float)
        shares /= shares.sum(1, keepdims=True)
        both = np.kron(shares @ growth, np.full(places, 1 / places))
        rows.append([both, 0 * both, shares])
    matrix = np.block(rows)
    return matrix @ causes @ matrix.T


def point_of(problem):
    wanted = {f"drift.{name}": x for name, x in TRUTH.items()} | {"beta": GAMMA}
    point = np.zeros(problem.size)
    for name, at in problem.places.items():
        value = DISPERSION if name.startswith("dispersion") else wanted.get(name)
        if value is not None:
            point[at] = (np.log(value) - problem.centre[name]) / problem.spread[name]
    return point


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["one series", "dense", "reduced"])
def test_the_filter_and_the_smoother_are_exact(kind):
    places, rng = 1 if kind == "one series" else 2, np.random.default_rng(0)
    covariance, size = joint_normal(places, totals=places > 1), WEEKS * places
    usual = np.r_[np.full(size, USUAL), np.diff(SPANS) / 7 * 2 * USUAL][: len(covariance) - size]
    observed = covariance[size:, size:] + np.diag(1 / DISPERSION + 1 / usual)
    logs = rng.multivariate_normal(0 * usual, observed)
    cases = usual * np.exp(logs)
    cases[[5, 11, 12]] = np.nan
    by_place = cases[:size].reshape(WEEKS, places).T
    series = [dj.CaseSeries.regular(x, START, "weekly", 1e11, "synthetic") for x in by_place]
    options = {"free": ["beta"], "harmonics": 0, "y0": {"I": USUAL / GAMMA / places}}
    if places == 1:
        request = Request(
            series[0], Growth(), "negative-binomial", observe="end", reporting=1, **options
        )
    else:
        known, dates = {"observe": "end", "reporting": 1}, np.datetime64(START) + SPANS
        weekly = dj.Counts(dict(zip("ab", series, strict=True)), **known)
        data = {"weekly": weekly, "totals": dj.Counts(cases[size:], dates, **known)}
        request = Request.of(data, Places(), "negative-binomial", **options)
    problem = drift_problem(setup_of(request))
    if kind == "reduced":
        problem = dataclasses.replace(
            problem, basis=Basis.reduced(Places(), "place", problem.usual)
        )
    # The ceiling, which is not linear, is put out of reach.
    problem = dataclasses.replace(
        problem, usual=problem.usual._replace(state=100 * problem.usual.state)
    )
    point, seen, draws = point_of(problem), ~np.isnan(cases), 2048
    assert estimates(point, problem)["drift.shock"] == pytest.approx(TRUTH["shock"])
    found = courses(problem, np.tile(point, (draws, 1)), 2, 0)

    normal = stats.multivariate_normal(cov=observed[np.ix_(seen, seen)])
    exact = normal.logpdf(logs[seen]) - np.log(cases[seen]).sum()
    ours = found.log_likelihood[0].sum() + constant(problem.lead, cases[seen], np.ones(())).sum()
    assert ours == pytest.approx(exact, abs=0.05)

    gain = linalg.solve(normal.cov, covariance[size:, :size][seen]).T
    mean, spread = (
        gain @ logs[seen],
        covariance[:size, :size] - gain @ covariance[size:, :size][seen],
    )
    drifts = np.log(found.factor).reshape(draws, size)
    white = linalg.solve_triangular(
        linalg.cholesky(spread, lower=True), (drifts - mean).T, lower=True
    )
    assert np.abs(mean).max() > np.sqrt(np.diag(spread)).min()
    assert_allclose(white.mean(1), 0, atol=4.5 / np.sqrt(draws))
    assert_allclose(np.cov(white), np.eye(size), atol=5.5 / np.sqrt(draws))
