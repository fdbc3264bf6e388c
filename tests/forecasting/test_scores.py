import numpy as np
import pytest
from scipy import stats

from dengue_jax.forecasting import baselines, scores
from dengue_jax.forecasting.hub import LEVELS

HORIZONS = np.array([1, 4, 8, 12])


@pytest.mark.parametrize("observed", [3.0, 48.0, 500.0])
def test_weighted_interval_score_is_its_definition_by_intervals(observed):
    law = stats.gamma(4, scale=12)
    alphas = [0.02, 0.05, *np.arange(1, 10) / 10]
    total = abs(observed - law.median()) / 2
    for alpha in alphas:
        low, high = law.interval(1 - alpha)
        outside = max(low - observed, 0) + max(observed - high, 0)
        total += alpha / 2 * (high - low + 2 / alpha * outside)
    found = scores.weighted_interval_score(law.ppf(LEVELS), np.array(observed))
    assert found == pytest.approx(total / (len(alphas) + 0.5))


@pytest.mark.parametrize("observed", [25, 100, 180, 330])
def test_log_score_is_exact_for_a_log_normal_even_in_its_tails(observed):
    law = stats.lognorm(0.45, loc=-1, scale=100)
    expected = -np.log(law.cdf(observed + 0.5) - law.cdf(observed - 0.5))
    assert scores.log_score(law.ppf(LEVELS), observed) == pytest.approx(expected)


@pytest.mark.parametrize("observed", [0, 1, 2])
def test_log_score_of_small_counts(observed):
    law = stats.poisson(0.8)
    found = scores.log_score(law.ppf(LEVELS), observed)
    assert found == pytest.approx(-law.logpmf(observed), abs=0.15)


def test_an_impossible_count_has_a_finite_score():
    assert scores.log_score(np.zeros(23), 1000) == pytest.approx(10)


def test_coverage_and_absolute_error():
    found = scores.score(np.tile((100 * LEVELS).round(), (4, 1)), np.array([4.0, 5, 75, 96]))
    assert found["coverage_90"].tolist() == [0, 1, 1, 0]
    assert found["coverage_50"].tolist() == [0, 0, 1, 0]
    assert found["absolute_error"].tolist() == [46, 45, 25, 46]


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        (baselines.last_value, [25.4, 63.7, 110.0, 153.6]),
        (baselines.seasonal_average, [119.4, 126.9, 129.2, 128.7]),
    ],
)
def test_baselines_match_scores_worked_out_apart(jakarta, method, expected):
    origins = 209 + 4 * np.arange(59)
    quantiles = np.array([method(jakarta.head(origin + 1), HORIZONS) for origin in origins])
    found = scores.weighted_interval_score(quantiles, jakarta.cases[origins[:, None] + HORIZONS])
    assert found.mean(axis=0) == pytest.approx(expected, rel=0.005)


def test_sarimax_continues_a_seasonal_curve(synthetic):
    pytest.importorskip("statsmodels")
    means = 1000 * np.exp(np.sin(2 * np.pi * np.arange(132) / 52.18))
    quantiles = baselines.sarimax(synthetic(means[:120]), HORIZONS)
    assert scores.at_level(quantiles, 0.5) == pytest.approx(means[119 + HORIZONS], rel=0.04)
