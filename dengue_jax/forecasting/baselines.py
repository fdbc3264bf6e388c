"""Statistical forecasts to beat. Each gives its quantiles from a history alone."""

import importlib.util
import threading
import warnings
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jaxtyping import Int
from scipy import special

from dengue_jax.data.series import CaseSeries
from dengue_jax.errors import ComputationError
from dengue_jax.forecasting.hub import LEVELS, Quantiles
from dengue_jax.statespace.predictors import annual_harmonics
from dengue_jax.units import days_per

Horizons: TypeAlias = Int[np.ndarray, " horizon"]
Method: TypeAlias = Callable[[CaseSeries, Horizons], Quantiles]

_SEASON_WINDOW_DAYS = 17.5  # The same week and two on either side, or the same month.
_ONE_AT_A_TIME = threading.Lock()  # The filters of warnings are shared by all threads.


def _counts(logs: Quantiles) -> Quantiles:
    return np.maximum(np.expm1(logs), 0.0)


def last_value(history: CaseSeries, horizons: Horizons) -> Quantiles:
    """The last count, spread by past changes of the log over the same span, in both directions."""
    logs, last = np.log1p(history.cases), np.flatnonzero(history.observed)[-1]
    rows = []
    for span in horizons + len(history) - 1 - last:
        changes = logs[span:] - logs[:-span]
        if not (changes := changes[~np.isnan(changes)]).size:
            raise ComputationError(f"no two counts lie {span} periods apart")
        rows.append(logs[last] + np.quantile(np.r_[changes, -changes], LEVELS))
    return _counts(np.array(rows))


def seasonal_average(history: CaseSeries, horizons: Horizons) -> Quantiles:
    """The counts at the same time of earlier years."""
    days, year = history.extended(horizons.max()).edges("day"), days_per("year")
    past, cases = days[: len(history)][history.observed], history.cases[history.observed]
    rows = []
    for target in days[len(history) - 1 + horizons]:
        ago = target - past
        alike = (np.abs((ago + year / 2) % year - year / 2) <= _SEASON_WINDOW_DAYS) & (
            ago > year / 2
        )
        if not alike.any():
            raise ComputationError("no earlier year has a count at that time")
        rows.append(np.quantile(cases[alike], LEVELS))
    return np.array(rows)


def has_sarimax() -> bool:
    return importlib.util.find_spec("statsmodels") is not None


def sarimax(history: CaseSeries, horizons: Horizons) -> Quantiles:
    """SARIMAX(2,0,1) on log(1 + cases), with a constant and two annual harmonics."""
    longer, seen = history.extended(horizons.max()), len(history)
    terms = np.c_[np.ones(len(longer)), annual_harmonics(longer, 2)]
    # statsmodels changes the warning filters on import, and warns of its own starting values.
    with _ONE_AT_A_TIME, warnings.catch_warnings():
        from statsmodels.tsa.statespace.sarimax import SARIMAX

        warnings.simplefilter("ignore")
        try:
            model = SARIMAX(
                np.log1p(history.cases), terms[:seen], (2, 0, 1), concentrate_scale=True
            )
            fitted = model.fit(disp=False, cov_type="none")
            ahead = fitted.get_forecast(int(horizons.max()), exog=terms[seen:])
        except ValueError as error:
            raise ComputationError(str(error)) from error
        logs = ahead.predicted_mean[:, None] + np.outer(ahead.se_mean, special.ndtri(LEVELS))
        return _counts(logs[horizons - 1])
