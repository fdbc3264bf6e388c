"""The checks that forecasts and backtests share."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dengue_jax.core.values import check_count
from dengue_jax.data.series import CaseSeries, population_of
from dengue_jax.errors import InputError, unknown_name

_HISTORY_WEEKS, _COUNTED_WEEKS = 104, 52
_LONGEST_HORIZON = {"daily": 1096, "weekly": 157, "monthly": 36}
_FEWEST_DRAWS, _MOST_DRAWS = 100, 100_000


def counted_span(series: Any) -> CaseSeries:
    """The series from its first count to its last."""
    if not isinstance(series, CaseSeries):
        raise InputError("A forecast takes a CaseSeries. Make one with dj.read_cases.")
    if not series.observed.any():
        raise InputError(f"{series.name!r} has no counts. Check the column and the dates chosen.")
    return series.between(*series.starts[series.observed][[0, -1]])


def long_enough(series: CaseSeries) -> np.ndarray:
    """For each period, whether the history up to it is enough to forecast from."""
    edges = series.edges("week")
    counted = np.cumsum(np.diff(edges) * series.observed)
    return (edges[1:] >= _HISTORY_WEEKS) & (counted >= _COUNTED_WEEKS)


def check_history(series: CaseSeries, remedy: str = "Give a longer series.") -> None:
    if not long_enough(series)[-1]:
        raise InputError(
            f"The history is too short to forecast from: {series.name!r} has "
            f"{series.observed.sum()} {series.frequency} counts from {series.starts[0]} to "
            f"{series.starts[-1]}. Telling the season from drift takes two years, with counts for "
            f"at least one. {remedy}"
        )
    population_of(series)
    if np.nanmax(series.cases) > population_of(series):
        raise InputError(
            f"{series.name!r} has {np.nanmax(series.cases):,.0f} cases in one period, among "
            f"{series.population:,.0f} people. Check the population and the column of counts."
        )


def check_horizon(horizon: Any, series: CaseSeries) -> int:
    if check_count("horizon", horizon) > (longest := _LONGEST_HORIZON[series.frequency]):
        raise InputError(
            f"A horizon of {horizon} is over three years. Give at most {longest} "
            f"{series.frequency} periods."
        )
    return int(horizon)


def check_draws(draws: Any) -> int:
    if check_count("draws", draws, _FEWEST_DRAWS) > _MOST_DRAWS:
        raise InputError(f"draws must be at most {_MOST_DRAWS:,}, not {draws:,}.")
    return int(draws)


def check_lags(covariates: Any, series: CaseSeries) -> dict[str, int]:
    if not isinstance(covariates, Mapping | None):
        raise InputError('Give covariates with their lags in periods, as {"rainfall": 4}.')
    for name in covariates or ():
        if not series.covariates:
            raise InputError(
                f"{series.name!r} has no covariates. Read it with "
                f"dj.read_cases(..., covariates=[{name!r}])."
            )
        if name not in series.covariates:
            raise unknown_name("covariate", name, series.covariates)
    return {n: check_count(f"The lag of {n!r}", lag, 0) for n, lag in (covariates or {}).items()}


def as_names(names: Sequence[str] | None) -> list[str]:
    return list(dict.fromkeys([names] if isinstance(names, str) else names or ()))
