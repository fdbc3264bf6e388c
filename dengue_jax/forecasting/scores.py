"""Proper scores of quantile forecasts. Lower is better throughout."""

from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Real
from scipy import special

from dengue_jax.forecasting.hub import LEVELS

_Quantiles: TypeAlias = Real[np.ndarray, "*forecast level"]
_Each: TypeAlias = Real[np.ndarray, "*forecast"]

# As in forecasting hubs, one impossible count costs no more than this.
WORST_LOG_SCORE = 10.0


def weighted_interval_score(quantiles: _Quantiles, observed: _Each) -> _Each:
    """Bracher et al. (2021), in its form as twice the mean quantile loss."""
    miss = observed[..., None] - quantiles
    return 2 * np.maximum(LEVELS * miss, (LEVELS - 1) * miss).mean(axis=-1)


def at_level(quantiles: _Quantiles, level: float) -> _Each:
    return quantiles[..., np.abs(LEVELS - level).argmin()]


def covers(quantiles: _Quantiles, observed: _Each, share: float) -> Bool[np.ndarray, "*forecast"]:
    low, high = at_level(quantiles, (1 - share) / 2), at_level(quantiles, (1 + share) / 2)
    return (low <= observed) & (observed <= high)


def log_score(quantiles: Real[np.ndarray, " level"], observed: float) -> float:
    """Minus the log of the chance given to the observed count, from one forecast's quantiles.

    Between and beyond them the distribution is taken as log-normal, for every method alike.
    """
    # Equal quantiles, as of small counts, share out the unit interval around their value.
    _, first, group, size = np.unique(quantiles, True, True, True)
    shift = (np.arange(len(LEVELS)) - first[group] + 0.5) / size[group] - 0.5
    knots, normal = np.log1p(np.sort(quantiles + shift)), special.ndtri(LEVELS)
    edges = np.log1p(observed + np.array([-0.5, 0.5]))
    # The tails follow the outer tenth, which is steadier than the last two quantiles.
    widths = np.maximum([knots[3] - knots[0], knots[-1] - knots[-4]], 1e-9)
    beyond = (
        np.minimum(edges - knots[0], 0) / widths[0] + np.maximum(edges - knots[-1], 0) / widths[1]
    )
    below, upto = special.ndtr(np.interp(edges, knots, normal) + beyond * (normal[3] - normal[0]))
    chance = upto - (below if observed >= 0.5 else 0.0)
    return float(-np.log(max(chance, np.exp(-WORST_LOG_SCORE))))


def score(
    quantiles: Real[np.ndarray, "row level"], observed: Real[np.ndarray, " row"]
) -> dict[str, Float[np.ndarray, " row"]]:
    """Every score of each row of `quantiles`."""
    return {
        "wis": weighted_interval_score(quantiles, observed),
        "wis_log": weighted_interval_score(np.log1p(quantiles), np.log1p(observed)),
        "log_score": np.array(list(map(log_score, quantiles, observed))),
        "absolute_error": np.abs(at_level(quantiles, 0.5) - observed),
        "coverage_50": covers(quantiles, observed, 0.5).astype(float),
        "coverage_90": covers(quantiles, observed, 0.9).astype(float),
    }
