"""Whether a drifting model predicts its data a period ahead."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from scipy import special

from dengue_jax.data.series import CaseSeries
from dengue_jax.inference.diagnostics import grouped_autocorrelation
from dengue_jax.statespace.types import Counted, Curve

AHEAD = "one period ahead"
_MOST_CORRELATION = 0.2
_COVERAGE = (0.85, 0.96)
_SEASONS_NEEDED = 2


class Ranks(NamedTuple):
    """A count's rank among its predictions, with ties spread evenly, is uniform if they are right
    (Dunn and Smyth, 1996). That holds for small counts too.

    `residual` is the normal score of that rank, and `inside` its chance of being in the 90% band.
    Both are NaN for a row with no count.
    """

    residual: Curve
    inside: Curve


class Checks(NamedTuple):
    correlation: float
    coverage: float
    notes: list[str]


def ranks_of(
    cases: Curve, seen: Bool[np.ndarray, " row"], predicted: Counted, rng: np.random.Generator
) -> Ranks:
    below, up_to = (predicted < np.round(cases)).sum(0), (predicted <= np.round(cases)).sum(0) + 1
    low, high = below / (len(predicted) + 1), up_to / (len(predicted) + 1)
    inside = (np.clip(high, 0.05, 0.95) - np.clip(low, 0.05, 0.95)) / (high - low)
    return Ranks(*np.where(seen, [special.ndtri(rng.uniform(low, high)), inside], np.nan))


def checked(ranks: Ranks, group: Int[np.ndarray, " row"]) -> Checks:
    """Of one stream's rows, which are in order of time within each `group`."""
    correlation = grouped_autocorrelation(ranks.residual, group)
    coverage, counts = float(np.nanmean(ranks.inside)), int(np.isfinite(ranks.inside).sum())
    notes = []

    def verdict(distance: float, spread: float) -> str:
        if distance < 2 * spread / np.sqrt(counts):
            return f" With only {counts} counts, that may be chance."
        return " Check its forecasts with a backtest before relying on them."

    if abs(correlation) > _MOST_CORRELATION:
        notes.append(
            f"The model fails a check: its errors {AHEAD} are correlated ({correlation:.2f} from "
            "one period to the next), so it misses a pattern in the counts."
            + verdict(abs(correlation), 1.0)
        )
    if not _COVERAGE[0] <= coverage <= _COVERAGE[1]:
        notes.append(
            f"The model fails a check: {coverage:.1%} of the counts lie inside its 90% band "
            f"{AHEAD}, so the band is too {'narrow' if coverage < 0.9 else 'wide'}."
            + verdict(abs(coverage - 0.9), 0.3)
        )
    return Checks(correlation, coverage, notes)


def season_notes(series: CaseSeries) -> list[str]:
    if np.ptp(series.edges("week")[1:][series.observed]) >= 51 * _SEASONS_NEEDED:
        return []
    return [
        "The counts span under two years, which is too little to tell the season from drift. "
        "Forecasts beyond a few periods, and scenarios, rest largely on the priors."
    ]
