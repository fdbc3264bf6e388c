"""The checks that forecasts and backtests share."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Bool

from dengue_jax.data.series import CaseSeries
from dengue_jax.errors import InputError, unknown_name, warn
from dengue_jax.model.values import as_floats, check_count

_HISTORY_WEEKS, _COUNTED_WEEKS = 104, 52
_STALE_WEEKS = 27
_LONGEST_HORIZON = {"daily": 1096, "weekly": 157, "monthly": 36}
_FEWEST_DRAWS, _MOST_DRAWS = 100, 100_000


def counted_span(series: object) -> CaseSeries:
    """The series from its first count to its last."""
    if not isinstance(series, CaseSeries):
        raise InputError(
            "A forecast takes a CaseSeries. Make one with dj.read_cases. For a dict of places, use "
            "dj.forecast_many or dj.backtest_many."
        )
    if not series.observed.any():
        raise InputError(f"{series.name!r} has no counts. Check the column and the dates chosen.")
    return series.between(*series.starts[series.observed][[0, -1]])


def long_enough(series: CaseSeries) -> Bool[np.ndarray, " period"]:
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
    if reason := _overfull(series):
        raise InputError(reason)


def _overfull(series: CaseSeries) -> str | None:
    if series.population is None or np.nanmax(series.cases) <= series.population:
        return None
    return (
        f"{series.name!r} has {np.nanmax(series.cases):,.0f} cases in one period, among "
        f"{series.population:,.0f} people. Check the population and the column of counts."
    )


def obstacle(series: CaseSeries) -> str | None:
    """Why not even the other places' help would make a forecast of this one worth having."""
    weeks, last = np.diff(series.edges("week")), np.flatnonzero(series.observed)[-1]
    if weeks[series.observed].sum() < _COUNTED_WEEKS:
        return (
            f"It has {series.observed.sum()} {series.frequency} counts, and needs a year of them."
        )
    if weeks[last + 1 :].sum() > _STALE_WEEKS:
        return f"Its last count, of {series.starts[last]}, is over half a year before the others'."
    return _overfull(series)


def check_completeness(shares: Sequence[float] | float | None, series: CaseSeries) -> list[float]:
    given = np.ravel(as_floats("completeness", () if shares is None else shares))
    if not np.all((given > 0) & (given <= 1)) or len(given) > len(series) // 2:
        raise InputError(
            "completeness is the share of reports that has come in, above 0 and at most 1, for "
            f"each of the last few periods, as 0.9,0.6. It cannot be {given.tolist()}."
        )
    if np.any(np.diff(given) > 0):
        warn(
            f"completeness was taken in order of time, so the latest period is {given[-1]:.0%} "
            "complete, which is more than an earlier one. Reverse it if that is not meant."
        )
    return given.tolist()


def check_horizon(horizon: int, series: CaseSeries) -> int:
    if check_count("horizon", horizon) > (longest := _LONGEST_HORIZON[series.frequency]):
        raise InputError(
            f"A horizon of {horizon} is over three years. Give at most {longest} "
            f"{series.frequency} periods."
        )
    return int(horizon)


def check_draws(draws: int) -> int:
    if check_count("draws", draws, _FEWEST_DRAWS) > _MOST_DRAWS:
        raise InputError(f"draws must be at most {_MOST_DRAWS:,}, not {draws:,}.")
    return int(draws)


def check_lags(covariates: Mapping[str, int] | None, series: CaseSeries) -> dict[str, int]:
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
