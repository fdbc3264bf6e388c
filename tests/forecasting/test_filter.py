import jax
import numpy as np
import pytest
from scipy import integrate, stats

import dengue_jax as dj
from dengue_jax.forecasting.dynamics import advance_paths
from dengue_jax.forecasting.estimation import find_mode
from dengue_jax.forecasting.kalman import poisson_lognormal
from dengue_jax.forecasting.predictors import Anomaly
from dengue_jax.forecasting.transmission import state_space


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


def test_the_chosen_step_agrees_with_the_adaptive_solver(jakarta):
    space = find_mode(state_space(jakarta.head(130), dj.models.Ignorance())).space
    beta, y = 3 * space.critical_beta, np.array([[1e5], [1e6]])  # A fierce outbreak.
    moved, flow = advance_paths(space.model, {}, list(y), np.array([beta]), 0.0, 1.0, space.steps)
    run = dj.simulate(space.model.replace(beta_h=beta), [0.0, 1.0], y[:, 0])
    assert np.ravel(moved) == pytest.approx(np.asarray(run.ys[-1]), rel=1e-3)
    assert flow == pytest.approx(np.asarray(run.incidence()), rel=1e-3)


def test_a_stiff_model_advances_as_scipy_does():
    model = dj.models.Control()
    y = np.asarray(model.state_vector())
    field = jax.jit(lambda t, y: model.vector_field(t, y))
    reference = integrate.solve_ivp(field, (0, 7), y, "Radau", rtol=1e-8).y[:, -1]
    moved, _ = advance_paths(model, {}, list(y[:, None]), np.array([0.1]), 0.0, 7.0, 16)
    assert np.ravel(moved) == pytest.approx(reference, rel=2e-3, abs=1e-9)


def test_a_covariate_is_known_only_as_far_as_its_lag():
    anomaly = Anomaly(np.array([1.0, 2.0, 3.0, 4.0]), persistence=0.5, lag=2)
    assert anomaly.past().tolist() == [0, 0, 1, 2]
    future = anomaly.future(4, 20_000, np.random.default_rng(0))
    assert future.mean(axis=1) == pytest.approx([3, 4, 2, 1], abs=0.03)
    assert future.var(axis=1) == pytest.approx([0, 0, 0.75, 0.9375], abs=0.03)


def test_only_a_default_crowding_term_is_turned_off(jakarta):
    def alpha(model, **options):
        return state_space(jakarta, model, **options).model.alpha

    assert alpha(dj.models.Ignorance()) == 0
    assert alpha(dj.models.Ignorance(alpha=1e-7)) == 1e-7
    assert alpha(dj.models.Ignorance(), free=["alpha"]) == 5.1021e-5
    assert alpha(dj.models.Ignorance(), fixed={"alpha": 5.1021e-5}) == 5.1021e-5
    assert alpha(dj.models.Ignorance().with_population(2e6)) == 0
