"""What the regression is told of a place at an origin. Each figure rests on the past alone."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import signal

from dengue_jax.model.types import Either
from dengue_jax.units import days_per

_Table = Float[np.ndarray, "period place"]
_Indices = Int[np.ndarray, " row"]

YEAR = days_per("year") / days_per("week")
# All these spans are in weeks, and those of averages are half-lives.
LONGEST = 26.0  # The regression takes any longer horizon for this one, but for the season.
_AVERAGES = (0.5, 1, 2, 4, 8, 16, 32, 104, 400)
_LATEST, _SLOW = 0.05, 104
_SEASON_MEMORY = 8 * YEAR
_ANOMALY_FADES, _MOMENTUM_FADES = 30.0, 8.0
_HARMONICS = np.arange(1, 4)
_LARGEST = 4.0


class Rows(NamedTuple):
    """For each origin, place and horizon. Logs are of 1 + the count."""

    own: Float[Either, "*row own"]
    terms: Float[Either, "*row term"]  # Those, and the means over places, for near and far.
    guess: Float[Either, "*row"]  # The log, if today's departure from the season were to fade.
    reach: Float[Either, "*row"]  # How far the horizon lets it move, from 0 to 1.


class Record:
    """Running summaries of a table of counts, whose periods last `weeks`."""

    def __init__(self, counts: _Table, weeks: float) -> None:
        self.counts, self.weeks, self.seen = counts, weeks, np.isfinite(counts)
        logs = np.log1p(counts)
        self._waves = self._fitted_waves(logs)
        self._shared_waves = _mean_of_places(self._waves, self.seen.cumsum(0) > 0)
        self._season = np.einsum("tpk,tk->tp", self._waves, self._terms(np.arange(len(counts))))
        rest = logs - self._season
        means = {span: self._average(rest, span) for span in (_LATEST, *_AVERAGES)}
        self._slow, self._fast = means[_SLOW], self._average(rest, max(weeks / 2, 0.5))
        trends = [a - b for a, b in itertools.pairwise(means.values())]
        steps, swings = np.abs(np.diff(rest, axis=0, prepend=np.nan)), np.abs(rest - self._slow)
        unrest = self._average(steps, 10), self._average(steps, _SLOW), self._average(swings, 200)
        # Unlike means of logs, these tell rare cases from very rare ones.
        now, month, season, usual = (
            np.log(self._average(counts, span) + 0.05) for span in (_LATEST, 4, 26, 200)
        )
        self.usual_log = np.logaddexp(usual, 0.0)
        sizes = [(self._average(logs, _LATEST) - 3) / 2, (1 + np.exp(month)) ** -0.5]
        gaps = [(now - month) / 2, (season - means[32]) / 2, (usual - means[400]) / 2]
        own = [*trends, *(np.log(x + 0.05) + 1 for x in unrest), *sizes, *gaps, self._season]
        self._own = np.stack(own, -1)
        self._shared_trends = 2 * _mean_of_places(np.stack(trends, -1), self.seen)

    def rows(self, origin: _Indices, place: _Indices, ahead: _Indices) -> Rows:
        weeks, at = ahead * self.weeks, (origin, place)
        turn = self._terms(origin + ahead) - self._terms(origin)
        own, shared = (np.sum(x * turn, 1) for x in (self._waves[at], self._shared_waves[origin]))
        kept = np.exp(-weeks / _ANOMALY_FADES)
        guess = self._season[at] + own + kept * self._fast[at] + (1 - kept) * self._slow[at]
        reach, horizon = np.sqrt(1 - kept**2), np.log(np.minimum(weeks, LONGEST) / 6)
        features = np.c_[self._own[at], horizon, own / reach, (shared - own) / reach]
        terms = np.clip(np.c_[features, self._shared_trends[origin]], -_LARGEST, _LARGEST)
        nearness = 2 * np.exp(-weeks / _MOMENTUM_FADES)[:, None] - 1
        return Rows(terms[:, : features.shape[1]], np.c_[terms, terms * nearness], guess, reach)

    def _terms(self, periods: _Indices) -> Float[np.ndarray, "row term"]:
        angles = 2 * np.pi * np.outer(periods * self.weeks / YEAR, _HARMONICS)
        return np.c_[np.cos(angles), np.sin(angles)]

    def _fitted_waves(self, logs: _Table) -> Float[np.ndarray, "period place term"]:
        """The season's amplitudes as known in each period, by ridge regression."""
        terms = np.c_[np.ones(len(logs)), self._terms(np.arange(len(logs)))]
        ridge = np.diag(np.r_[1e-6, np.tile(_HARMONICS, 2) ** 2 * YEAR / self.weeks / 4])
        outer, waves = terms[:, :, None] * terms[:, None], []
        for seen, values in zip(self.seen.T, np.nan_to_num(logs).T, strict=True):
            squares = self._sums(seen[:, None, None] * outer, _SEASON_MEMORY) + ridge
            products = self._sums(values[:, None] * terms, _SEASON_MEMORY)
            waves.append(np.linalg.solve(squares, products[..., None])[:, 1:, 0])
        return np.stack(waves, 1)

    def _sums(
        self, values: Float[np.ndarray, "period ..."], span: float
    ) -> Float[np.ndarray, "period ..."]:
        return signal.lfilter([1.0], [1.0, -(0.5 ** (self.weeks / span))], values, axis=0)

    def _average(self, values: _Table, span: float) -> _Table:
        weights = self._sums(np.isfinite(values) * 1.0, span)
        return self._sums(np.nan_to_num(values), span) / np.maximum(weights, 1e-300)


def _mean_of_places(
    values: Float[np.ndarray, "period place term"], counted: Bool[np.ndarray, "period place"]
) -> Float[np.ndarray, "period term"]:
    return np.sum(values * counted[..., None], 1) / np.maximum(counted.sum(1, keepdims=True), 1)
