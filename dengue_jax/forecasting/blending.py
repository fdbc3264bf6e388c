"""The model's paths and the regression's quantiles as one forecast; paths that move together."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy import special, stats

from dengue_jax.forecasting.features import YEAR, Record
from dengue_jax.forecasting.regression import SCORES
from dengue_jax.statespace.types import Paths

_Correlation = Float[np.ndarray, "n n"]

# On the log scale. Where rare cases come in bursts, the model's upper quantiles can be wild.
_WIDEST_GAP = 0.5
_KINSHIP_WEEKS = 8.0  # The horizon at which past errors are compared.
_PRIOR_YEARS = 2.0  # The weight of the mean correlation, against a pair's own.
_USUAL_MEMORY = 30.0  # Weeks.


def regression_counts(
    logs: Float[np.ndarray, "period level"], draws: int, doubt: float = 0.0
) -> Paths:
    """Evenly spaced quantiles, in order. `doubt` is a further standard deviation of the log."""
    scores = special.ndtri((np.arange(draws) + 0.5) / draws)
    median = logs[:, len(SCORES) // 2, None]
    widened = median + np.sign(SCORES) * np.hypot(logs - median, doubt * SCORES)
    return np.maximum(np.expm1(np.stack([np.interp(scores, SCORES, x) for x in widened], 1)), 0.0)


def blended(paths: Paths, ordered: Paths) -> Paths:
    """Each quantile is the mean of the two forecasts' on the log scale. Paths keep their ranks."""
    logs = np.log1p(ordered)
    gap = np.clip(np.log1p(np.sort(paths, axis=0)) - logs, -_WIDEST_GAP, _WIDEST_GAP)
    return ranked_like(np.round(np.maximum(np.expm1(logs + gap / 2), 0.0)), paths)


def ranked_like(values: Paths, pattern: Paths) -> Paths:
    """The same values in each period, given to the paths in the order of the `pattern`."""
    # Equal counts go by their path's total, and not by its number.
    order = np.lexsort((np.broadcast_to(pattern.sum(1, keepdims=True), pattern.shape), pattern), 0)
    return np.take_along_axis(np.sort(values, axis=0), np.argsort(order, axis=0), 0)


def joint(
    places: Sequence[Paths], followed: Sequence[Paths], record: Record, rng: np.random.Generator
) -> list[Paths]:
    """The places' values rearranged, so that the nth paths of all are one future.

    Periods are correlated as along the model's `followed` paths, and places as their past errors.
    """
    draws, horizon = places[0].shape
    normal = rng.standard_normal((len(places), draws, horizon))
    normal = normal @ _root(_through_time(followed, horizon, record.weeks))
    patterns = np.tensordot(_root(_between_places(record)), normal, 1)
    return list(map(ranked_like, places, patterns))


def _through_time(followed: Sequence[Paths], horizon: int, weeks: float) -> _Correlation:
    ahead = np.arange(1, horizon + 1) * weeks / _USUAL_MEMORY
    # That of a mean-reverting process, which stands in where there are no paths, or only zeros.
    covariance = np.exp(-np.abs(ahead - ahead[:, None])) - np.exp(-ahead - ahead[:, None])
    total = 0.01 * _scaled(covariance)
    for paths in followed:
        scores = _normal_scores(paths)
        total += scores.T @ scores / len(scores)
    return _scaled(total)


def _between_places(record: Record) -> _Correlation:
    ahead, (periods, places) = max(round(_KINSHIP_WEEKS / record.weeks), 1), record.counts.shape
    errors = np.full((max(periods - ahead, 1), places), np.nan)
    for place, seen in enumerate(record.seen.T):
        origin = np.flatnonzero(seen[:-ahead] & seen[ahead:])
        guess = record.rows(origin, np.full_like(origin, place), np.full_like(origin, ahead)).guess
        errors[origin, place] = np.log1p(record.counts[origin + ahead, place]) - guess
    known, scores = np.isfinite(errors) * 1.0, np.nan_to_num(_normal_scores(errors))
    products, pairs = scores.T @ scores, known.T @ known
    squares, prior = scores.T**2 @ known, _PRIOR_YEARS * YEAR / record.weeks
    own = products / np.maximum(np.sqrt(squares * squares.T), 1e-9)
    # The large places decide a total, and the small ones' errors are mostly chance.
    sizes, others = np.sqrt(np.nanmean(record.counts, 0)), ~np.eye(places, dtype=bool)
    weights = np.outer(sizes, sizes) * pairs * others
    mean = max(np.sum(weights * own) / max(weights.sum(), 1e-9), 0.0)
    return np.where(others, (pairs * own + prior * mean) / (pairs + prior), 1.0)


def _normal_scores(columns: Paths) -> Paths:
    ranks = stats.rankdata(columns, axis=0, nan_policy="omit")
    return special.ndtri(ranks / (np.isfinite(columns).sum(0) + 1))


def _scaled(covariance: _Correlation) -> _Correlation:
    spread = np.sqrt(np.diag(covariance))
    return covariance / spread / spread[:, None]


def _root(correlation: _Correlation) -> _Correlation:
    sizes, directions = np.linalg.eigh(correlation)
    return directions * np.sqrt(np.maximum(sizes, 0.0)) @ directions.T
