"""The statistical model: its unknowns, their priors, and the filter's inputs that they give."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from dengue_jax.core.model import Model
from dengue_jax.data.series import CaseSeries, population_of
from dengue_jax.forecasting import predictors
from dengue_jax.forecasting.kalman import (
    DRIFTS,
    Belief,
    Filtered,
    Periods,
    Process,
    infected_rows,
    log_prevalence,
    run_filter,
)
from dengue_jax.units import days_per

# Log-normal priors, as (median, standard deviation of the log). They are the same for every series.
PRIORS = {
    "reporting_odds": (1.0, 0.3),  # As a multiple of those that the usual attack rate implies.
    "level": (1.0, 0.1),  # Transmission, over that which sustains the mean count.
    "mixing": (0.1, 0.5),
    "seeding": (0.002, 1.0),  # Imported infection each week, as a share of the mean prevalence.
    "fast_sd": (0.2, 0.5),
    "fast_weeks": (8.0, 0.4),
    "slow_sd": (0.05, 0.3),
    "slow_weeks": (100.0, 0.3),
    "reporting_sd": (0.4, 0.4),
    "reporting_weeks": (60.0, 0.4),
    "noise_sd": (0.06, 0.5),
    "outlier_sd": (0.6, 0.7),
    "outlier_odds": (0.015, 0.7),
    "unrest_gain": (0.08, 0.4),
    "calming": (0.2, 0.4),
}
# Normal priors about 0, by their standard deviations: first, of each annual harmonic.
_SEASON_SD = (0.1, 0.05)
_REPORTING_SEASON_SD = (0.15, 0.08, 0.03, 0.02, 0.02, 0.02)
_COVARIATE_SD, _WEEKDAY_SD, _FREE_SD = 0.05, 0.5, 0.7
_ATTACK_RATE = 0.04  # Reportable infections for each person and year.
# Or, where cases have been rare, a first outbreak would seem to use up the susceptible at once.
_LEAST_REPORTING_ODDS = 0.01
_UNREST_WEEKS = 20.0
_WARM_UP_WEEKS = 96


@dataclasses.dataclass(frozen=True, eq=False)
class StateSpace:
    """A model and a history. Its unknowns `z` are [unknown, batch], standard normal a priori."""

    model: Model
    start: np.ndarray  # The compartments before the warm-up; the infected ones are replaced.
    critical_beta: float
    series: CaseSeries
    lags: Mapping[str, int]
    free: tuple[str, ...]
    steps_per_week: int = 1

    @functools.cached_property
    def anomalies(self) -> list[predictors.Anomaly]:
        return predictors.anomalies(self.series, self.lags)

    @functools.cached_property
    def _spreads(self) -> dict[str, np.ndarray]:
        return {name: np.array([sd]) for name, (_, sd) in PRIORS.items()} | {
            "season": np.repeat(_SEASON_SD, 2),
            "reporting_season": np.repeat(_REPORTING_SEASON_SD, 2),
            "covariates": np.full(len(self.lags), _COVARIATE_SD),
            "weekdays": np.full(predictors.weekdays(self.series).shape[1], _WEEKDAY_SD),
            "free": np.full(len(self.free), _FREE_SD),
        }

    @property
    def size(self) -> int:
        return sum(map(len, self._spreads.values()))

    @functools.cached_property
    def period_weeks(self) -> float:
        unit = {"daily": "day", "weekly": "week", "monthly": "month"}[self.series.frequency]
        return days_per(unit) / days_per("week")

    @property
    def steps(self) -> int:
        return int(np.ceil(self.steps_per_week * self.period_weeks))

    @functools.cached_property
    def weekly_cases(self) -> float:
        seen = self.series.cases[self.series.observed]
        return float((seen.sum() + 1) / len(seen) / self.period_weeks)

    def values(self, z: np.ndarray) -> dict[str, Any]:
        """The unknowns by name, on their own scales."""
        cuts = np.cumsum([len(sd) for sd in self._spreads.values()])
        parts = zip(self._spreads.items(), np.split(z, cuts[:-1]), strict=True)
        values: dict[str, Any] = {name: sd[:, None] * part for (name, sd), part in parts}
        values |= {name: median * np.exp(values[name][0]) for name, (median, _) in PRIORS.items()}
        yearly = self.weekly_cases * days_per("year") / days_per("week")
        implied = yearly / population_of(self.series) / _ATTACK_RATE + _LEAST_REPORTING_ODDS
        odds = implied * values.pop("reporting_odds")
        values["reporting_fraction"] = odds / (1 + odds)
        values["free"] = dict(map(self._free_value, self.free, values["free"]))
        return values

    def _free_value(self, name: str, shift: np.ndarray) -> tuple[str, np.ndarray]:
        info, value = self.model.parameter_info()[name], getattr(self.model, name)
        if np.isinf(info.high):
            return name, value * np.exp(shift)
        return name, info.high * special.expit(special.logit(value / info.high) + shift)

    def calendar(self, values: Mapping[str, Any], series: CaseSeries) -> Periods:
        """The periods of `series`, with the season's part of log transmission."""
        edges = series.edges(self.model.time_unit)
        harmonics = predictors.annual_harmonics(series, len(_REPORTING_SEASON_SD))
        season = harmonics[:, : len(values["season"])] @ values["season"]
        reporting = self._log_reporting(values) + predictors.weekdays(series) @ values["weekdays"]
        reporting += harmonics @ values["reporting_season"]
        return Periods(edges[:-1], np.diff(edges), series.cases, season, reporting)

    def _log_reporting(self, values: Mapping[str, Any]) -> np.ndarray:
        people = population_of(self.series) if self.model.proportions else 1.0
        return np.log(values["reporting_fraction"] * people)

    def filter(self, z: np.ndarray) -> tuple[Process, np.ndarray, Belief, Filtered]:
        """The process, mean log transmission, latest belief and history for each column of `z`."""
        values = self.values(z)
        belief, log_beta = self._warmed_up(values)
        log_beta = log_beta + np.log(values["level"])
        process = self._process(values, belief)
        periods = self.calendar(values, self.series)
        pairs = zip(self.anomalies, values["covariates"], strict=True)
        weather = sum(np.outer(anomaly.past(), effect) for anomaly, effect in pairs)
        periods = periods._replace(log_beta=periods.log_beta + log_beta + weather)
        return process, log_beta, *run_filter(self.model, process, belief, periods, self.steps)

    def _process(self, values: Mapping[str, Any], usual: Belief) -> Process:
        weeks, logged = self.period_weeks, infected_rows(self.model)[:, None]
        persistence = np.exp(-weeks / np.array([values[f"{name}_weeks"] for name in DRIFTS]))
        spread = np.array([values[f"{name}_sd"] for name in DRIFTS])
        prevalence = logged * np.exp(np.where(logged, usual.mean[: len(logged)], 0.0))
        return Process(
            free=values["free"],
            seeding=prevalence * values["seeding"] * weeks,
            mixing=values["mixing"],
            usual_prevalence=log_prevalence(np, self.model, prevalence),
            persistence=persistence,
            shock=spread * np.sqrt(1 - persistence**2),
            noise=values["noise_sd"] ** 2,
            outlier_sd=values["outlier_sd"],
            outlier_chance=values["outlier_odds"] / (1 + values["outlier_odds"]),
            unrest_gain=values["unrest_gain"] * min(weeks, 1.0),
            unrest_persistence=np.full(spread.shape[1], np.exp(-weeks / _UNREST_WEEKS)),
            calming=values["calming"],
            usual_cases=np.full(spread.shape[1], self.weekly_cases * weeks),
        )

    def _warmed_up(self, values: Mapping[str, Any]) -> tuple[Belief, np.ndarray]:
        """A first belief, and the log transmission that sustains the mean count.

        Immunity and transmission must both suit the reporting fraction. Filtering two years of
        steady counts finds them for any model, with no need for an endemic equilibrium to exist.
        """
        logged, log_reporting = infected_rows(self.model), self._log_reporting(values)
        n, ones = len(logged), np.ones_like(log_reporting)
        steady = 1e4  # So many cases that Poisson noise plays no part.
        log_flow = np.log(self.weekly_cases) - log_reporting
        mean = np.r_[
            np.where(logged[:, None], log_flow, self.start[:, None]), np.zeros((3, 1)) * ones
        ]
        variance = np.r_[logged * 1.0, 0.0, 0.01, 0.0]
        belief = Belief(mean, np.diag(variance)[:, :, None] * ones, 0 * ones, 0 * ones)
        only_slow = np.array([[0.0], [1.0], [0.0]]) * ones
        process = Process._make(0 * ones for _ in Process._fields)._replace(
            free=values["free"],
            seeding=0 * mean[:n],
            persistence=only_slow,
            shock=0.05 * only_slow,
            noise=0.05 * ones,
        )
        weeks = np.ones(_WARM_UP_WEEKS)
        periods = Periods(
            start=0 * weeks,
            length=weeks * days_per("week") / days_per(self.model.time_unit),
            cases=steady * weeks,
            log_beta=np.outer(weeks, np.log(self.critical_beta) * ones),
            log_reporting=np.outer(weeks, np.log(steady) - log_flow),
        )
        belief, history = run_filter(self.model, process, belief, periods, self.steps_per_week)

        # The series may begin far from its mean, in prevalence and in immunity.
        moved = np.where(logged[:, None], 0.0, belief.mean[:n] - mean[:n])
        covariance = np.zeros_like(belief.covariance)
        covariance[:n, :n] = np.outer(logged, logged)[:, :, None] + 0.1 * moved * moved[:, None]
        for row, name in enumerate(DRIFTS, n):
            covariance[row, row] = values[f"{name}_sd"] ** 2
        log_cases = np.log(self.weekly_cases * self.period_weeks) * ones
        first = Belief(np.r_[belief.mean[:n], 0 * only_slow], covariance, 0 * ones, log_cases)
        return first, history.log_beta[-1]
