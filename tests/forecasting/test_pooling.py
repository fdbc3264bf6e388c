import numpy as np
import pytest
from scipy import signal, stats

from dengue_jax.forecasting.blending import blended, regression_counts
from dengue_jax.forecasting.features import Record
from dengue_jax.forecasting.regression import regress
from dengue_jax.inference.drift import pooling


def finding(estimate, variance):
    """Of an unknown whose usual prior is LogNormal(1, 2)."""
    return {"x": np.array([1.0, 2.0, 1 / variance, estimate / variance])}


def test_a_place_alone_keeps_the_usual_prior():
    prior = pooling.borrowed_priors({"a": finding(3.0, 0.01)})["a"]["x"]
    assert (prior.loc, prior.scale) == pytest.approx((1, 2))


def test_borrowed_priors_are_those_of_normal_conditioning_on_the_others():
    estimates, variances = np.array([1.2, 0.4, 1.9, -3.0]), np.array([0.1, 0.5, 2.0, 0.01])
    findings = dict(zip("abcd", map(finding, estimates, variances), strict=True))
    found = pooling.borrowed_priors(findings)["d"]["x"]
    weights, moments = [], []
    for own in pooling._OWN:
        covariance = 1 - own + np.diag(own + variances[:3])
        gain = np.linalg.solve(covariance, np.full(3, 1 - own))
        weights.append(stats.multivariate_normal(cov=covariance).pdf(estimates[:3]))
        moments.append(
            [gain @ estimates[:3], 1 - gain.sum() * (1 - own) + (gain @ estimates[:3]) ** 2]
        )
    mean, square = np.average(moments, axis=0, weights=weights)
    assert (found.loc, found.scale) == pytest.approx((1 + 2 * mean, 2 * np.sqrt(square - mean**2)))


@pytest.mark.slow
def test_the_regression_finds_the_quantiles_of_a_known_process():
    rng, months = np.random.default_rng(0), np.arange(243)
    anomaly = signal.lfilter([0.3], [1, -0.6], rng.standard_normal((240, 30)), axis=0)
    season = 7 + np.cos(2 * np.pi * months / 12)[:, None]
    record = Record(np.round(np.exp(season[:240] + anomaly)), 52.1775 / 12)
    logs = np.log([regression_counts(x, 1000) for x in regress(record, 3, rng)])
    kept = 0.6 ** np.arange(1, 4)
    error = np.median(logs, 1) - (season[240:] + np.outer(kept, anomaly[-1])).T
    assert np.sqrt(np.mean(error**2)) < 0.1
    assert logs.std(1).mean(0) == pytest.approx(0.3 * np.sqrt(np.cumsum(kept**2)) / 0.6, rel=0.15)


def test_a_blend_averages_logs_keeps_ranks_and_is_not_led_by_a_wild_tail():
    paths, ordered = np.array([[1e9], [120.0], [63.0]]), np.array([[80.0], [99.0], [999.0]])
    assert blended(paths, ordered).ravel().tolist() == [round(1000 * np.exp(0.25) - 1), 109, 71]
