import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import dengue_jax as dj
from dengue_jax.forecasting.quick import setting_for
from dengue_jax.inference.drift.evidence import binomial_logit_normal, poisson_lognormal
from dengue_jax.statespace.dynamics import advance, drifting
from dengue_jax.statespace.observation import Observation
from dengue_jax.statespace.predictors import Anomaly
from dengue_jax.statespace.streams.emissions import CountStream


@pytest.mark.parametrize(
    ("cases", "rate", "variance"),
    [(0, 0.05, 0.5), (1, 0.05, 0.5), (0, 4, 0.2), (7, 3, 0.3), (900, 1000, 0.01)],
)
def test_count_update_matches_quadrature(cases, rate, variance):
    prior = stats.norm(np.log(rate), np.sqrt(variance))
    grid = np.linspace(*prior.interval(1 - 1e-12), 4001)
    density = prior.pdf(grid) * stats.poisson.pmf(cases, np.exp(grid))
    evidence = integrate.trapezoid(density, grid)
    mean = integrate.trapezoid(grid * density, grid) / evidence
    spread = integrate.trapezoid((grid - mean) ** 2 * density, grid) / evidence

    found, slope, curve = jax.jit(poisson_lognormal)(float(cases), prior.mean(), variance)
    assert found + stats.poisson.logpmf(cases, cases) == pytest.approx(np.log(evidence), abs=0.01)
    assert prior.mean() + variance * slope == pytest.approx(mean, abs=0.01)
    assert variance + variance**2 * curve == pytest.approx(spread, rel=0.03)


@pytest.mark.parametrize(
    ("positive", "tested", "share", "variance"),
    [(0, 20, 0.2, 0.1), (150, 400, 0.5, 0.05), (390, 400, 0.8, 0.3), (30, 100, 0.25, 1e-12)],
)
def test_survey_update_matches_quadrature(positive, tested, share, variance):
    prior = stats.norm(special.logit(share), np.sqrt(variance))
    grid = np.linspace(*prior.interval(1 - 1e-14), 4001)
    density = prior.pdf(grid) * stats.binom.pmf(positive, tested, special.expit(grid))
    evidence = integrate.trapezoid(density, grid)
    mean = integrate.trapezoid(grid * density, grid) / evidence
    spread = integrate.trapezoid((grid - mean) ** 2 * density, grid) / evidence

    found, score, hessian = jax.jit(binomial_logit_normal)(
        1.0 * positive, 1.0 * tested, prior.mean(), variance
    )
    assert found + np.log(special.comb(tested, positive)) == pytest.approx(
        np.log(evidence), abs=0.01
    )
    assert prior.mean() + variance * score == pytest.approx(mean, abs=0.02)
    assert variance + variance**2 * hessian == pytest.approx(spread, rel=0.03)


@jax.jit
def advanced(model, y, factor, length, steps):
    infections = CountStream("cases", "", Observation("poisson", ("infection",), True), None, 1, 1)
    return advance(model, [infections], tuple(y), factor[None], 0 * length, length, steps)


def test_a_drifting_model_advances_as_scipy_does():
    m, start = dj.models.Ignorance(alpha=0.0), [1e5, 1e6]  # A fierce outbreak.

    def field(t, y):
        I, R, _ = y
        new = 3 * m.beta_h * (I / 2e4) ** -0.2 * (m.N - I - R) * m.M * I / (I + m.kappa_v)
        return new + 500 - (m.gamma + m.mu_h) * I, m.gamma * I - (m.delta + m.mu_h) * R, new

    exact = integrate.solve_ivp(field, (0, 1), [*start, 0], rtol=1e-10).y[:, -1]
    model = drifting(m, drift_mixing=0.2, drift_imports=500.0, drift_prevalence=2e4)
    moved, flow = advanced(model, np.array(start), 3.0, 1.0, 2)
    assert np.append(moved, flow) == pytest.approx(exact, rel=1e-5)


def test_a_stiff_model_advances_as_scipy_does():
    model = dj.models.Control()
    y = np.asarray(model.state_vector())
    field = jax.jit(lambda t, y: model.vector_field(t, y))
    reference = integrate.solve_ivp(field, (0, 7), y, "Radau", rtol=1e-8).y[:, -1]
    moved, _ = advanced(drifting(model), y, 1.0, 7.0, 16)
    assert np.ravel(moved) == pytest.approx(reference, rel=2e-3, abs=1e-9)


def test_a_covariate_is_known_only_as_far_as_its_lag():
    anomaly = Anomaly(np.array([1.0, 2.0, 3.0, 4.0]), persistence=0.5, lag=2)
    assert anomaly.past().tolist() == [0, 0, 1, 2]
    future = anomaly.future(4, 20_000, np.random.default_rng(0))
    assert future.mean(axis=1) == pytest.approx([3, 4, 2, 1], abs=0.03)
    assert future.var(axis=1) == pytest.approx([0, 0, 0.75, 0.9375], abs=0.03)


def test_only_a_default_crowding_term_is_turned_off():
    jakarta = dj.read_cases("jakarta")

    def alpha(model, **options):
        return setting_for(jakarta, model, **options).model.alpha

    assert alpha(dj.models.Ignorance()) == 0
    assert alpha(dj.models.Ignorance(alpha=1e-7)) == 1e-7
    assert alpha(dj.models.Ignorance(), free=["alpha"]) == 5.1021e-5
    assert alpha(dj.models.Ignorance(), fixed={"alpha": 5.1021e-5}) == 5.1021e-5
    assert alpha(dj.models.Ignorance().with_population(2e6)) == 0
