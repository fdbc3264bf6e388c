"""What the calendar and the covariates say of each period, from the past alone."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dengue_jax.data.calendars import weekday_of
from dengue_jax.data.series import CaseSeries
from dengue_jax.errors import InputError
from dengue_jax.statespace.types import Curve

_FEWEST_VALUES = 12
_LARGEST_ANOMALY = 4.0


def annual_harmonics(series: CaseSeries, harmonics: int) -> Float[np.ndarray, "period term"]:
    """Cosines and sines in turn, at the middle of each period."""
    edges = series.edges("year")
    angles = np.pi * np.outer(edges[:-1] + edges[1:], np.arange(1, harmonics + 1))
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(len(series), -1)


def weekdays(series: CaseSeries) -> Float[np.ndarray, "period term"]:
    """Contrasts between the days of the week, which only daily counts have."""
    if series.frequency != "daily":
        return np.empty((len(series), 0))
    return np.eye(7)[weekday_of(series.starts)] - 1 / 7


class Anomaly(NamedTuple):
    """A covariate's departure from its usual course over the year, in standard deviations."""

    values: Curve
    persistence: float
    lag: int

    def past(self) -> Curve:
        return np.append(np.zeros(self.lag), self.values)[: len(self.values)]

    def future(
        self, horizon: int, draws: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "period draw"]:
        """Known as far as the lag reaches, and a first-order process after."""
        known = np.append(np.zeros(self.lag), self.values)[-self.lag - 1 :]
        rows = [np.full(draws, value) for value in known]
        while len(rows) <= horizon:
            shock = np.sqrt(1 - self.persistence**2) * rng.standard_normal(draws)
            rows.append(self.persistence * rows[-1] + shock)
        return np.array(rows[1 : horizon + 1])


def anomalies(series: CaseSeries, lags: Mapping[str, int]) -> list[Anomaly]:
    return [_anomaly(series, name, lag) for name, lag in lags.items()]


def _anomaly(series: CaseSeries, name: str, lag: int) -> Anomaly:
    values = series.covariates[name]
    known = np.isfinite(values)
    if known[: max(len(series) - lag, 0)].sum() < _FEWEST_VALUES or np.ptp(values[known]) == 0:
        raise InputError(
            f"The covariate {name!r} is constant in {series.name!r}, or has under {_FEWEST_VALUES} "
            f"values that its lag of {lag} brings within the counts. Shorten the lag, or leave it "
            "out."
        )
    # The usual course is left to the seasonal terms, which could not be told from it.
    terms = np.c_[np.ones(len(series)), annual_harmonics(series, 2)]
    residual = values - terms @ np.linalg.lstsq(terms[known], values[known])[0]
    spread = max(residual[known].std(), 1e-3 * values[known].std())
    scores = np.where(known, np.clip(residual / spread, -_LARGEST_ANOMALY, _LARGEST_ANOMALY), 0.0)
    persistence = float(np.clip(scores[1:] @ scores[:-1] / known.sum(), 0.0, 0.99))
    for i in np.flatnonzero(~known[1:]) + 1:
        scores[i] = persistence * scores[i - 1]
    return Anomaly(scores, persistence, lag)
