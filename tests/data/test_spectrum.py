import numpy as np
import pytest
from scipy import signal

from dengue_jax import CaseSeries, DengueWarning, InputError, read_cases, spectrum


def weekly(cases):
    return CaseSeries.regular(cases, "2010-01-03", "weekly")


def test_synthetic_cycles_are_found_despite_trend_and_gaps():
    t = np.arange(520)
    cases = 200 + 3 * t + 60 * np.sin(2 * np.pi * t / 52) + 30 * np.cos(2 * np.pi * t / 20)
    cases[[0, 40, 41, 42, 300]] = np.nan
    assert spectrum(weekly(cases)).periods_weeks[:2] == pytest.approx([52, 20], rel=0.005)


def test_power_matches_scipy():
    cases = np.random.default_rng(0).poisson(50, 100)
    frequencies, power = signal.periodogram(cases.astype(float), detrend="linear")
    result = spectrum(weekly(cases))
    np.testing.assert_allclose(result.frequencies, frequencies[1:])
    np.testing.assert_allclose(result.power, power[1:] / power[1:].sum())


@pytest.mark.parametrize(
    ("frequency", "period", "weeks"), [("daily", 14, 2), ("monthly", 12, 52.18)]
)
def test_periods_are_in_weeks(frequency, period, weeks):
    cases = 100 + 50 * np.sin(2 * np.pi * np.arange(168) / period)
    result = spectrum(CaseSeries.regular(cases, "2008", frequency))
    assert result.periods_weeks[0] == pytest.approx(weeks, rel=1e-3)


def test_long_cycles_are_ranked_only_on_request():
    t = np.arange(1040)
    series = weekly(200 + 90 * np.cos(2 * np.pi * t / 260) + 30 * np.cos(2 * np.pi * t / 52))
    assert spectrum(series).periods_weeks[0] == pytest.approx(52)
    assert spectrum(series, longest_weeks=300).periods_weeks[0] == pytest.approx(260)


def test_jakarta():
    series = read_cases()
    assert spectrum(series).periods_weeks[:2] == pytest.approx([52.1, 67.0], abs=0.05)
    periods = spectrum(series, detrend=False).periods_weeks[:3]
    assert periods == pytest.approx([52.1, 67.0, 156.3], abs=0.05)


@pytest.mark.parametrize(
    ("cases", "message"), [([1, 5, 2], "too short"), ([0] * 20, "all zero"), (range(20), "line")]
)
def test_series_without_a_spectrum(cases, message):
    with pytest.raises(InputError, match=message):
        spectrum(weekly(cases))


def test_many_gaps_are_flagged():
    with pytest.warns(DengueWarning, match="20 of 32 periods"):
        spectrum(weekly([1, 5, 2] * 2 + [np.nan] * 20 + [4, 1, 7] * 2))
