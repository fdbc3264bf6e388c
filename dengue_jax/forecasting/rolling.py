"""`backtest`: forecasts from past origins, each made from the history up to its origin."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dengue_jax.core.model import Model
from dengue_jax.core.values import check_count
from dengue_jax.data.calendars import DateLike, day_span
from dengue_jax.data.series import CaseSeries
from dengue_jax.errors import ComputationError, InputError, unknown_name, warn
from dengue_jax.forecasting import inputs
from dengue_jax.forecasting.baselines import has_sarimax, last_value, sarimax, seasonal_average
from dengue_jax.forecasting.comparison import LABELS, Backtest
from dengue_jax.forecasting.drifting import future_of
from dengue_jax.forecasting.extrapolation import Extrapolator
from dengue_jax.forecasting.hub import LEVELS, OURS, hub_table, quantiles_of
from dengue_jax.forecasting.prediction import shared_options
from dengue_jax.forecasting.quick import quick_fit, setting_for
from dengue_jax.forecasting.scores import score
from dengue_jax.models.registry import describe_model, find_model
from dengue_jax.progress import Progress, silent
from dengue_jax.storage.results import Provenance

Method = Callable[[CaseSeries, np.ndarray], np.ndarray]
_BASELINES = [name for name in LABELS if name != OURS]


def backtest(
    series: CaseSeries,
    model: Model | str = "ignorance",
    *,
    start: DateLike | None = None,
    every: int = 4,
    horizons: Sequence[int] = (1, 4, 8, 12),
    baselines: Sequence[str] | None = None,
    covariates: Mapping[str, int] | None = None,
    free: Sequence[str] | None = None,
    fixed: Mapping[str, Any] | None = None,
    y0: Mapping[str, Any] | None = None,
    draws: int = 4000,
    seed: int = 0,
    progress: Progress = silent,
) -> Backtest:
    """Refit and forecast from every `every`th period since `start`, and score what came true.

    Args:
        start: The first origin, which is the last period that its forecast sees. By default, the
            middle of the series.
        horizons: The periods ahead to score.
        baselines: Of "last_value", "seasonal_average", "extrapolation" and "sarimax". By default
            all, SARIMAX only if statsmodels is installed.

    The other options are those of `forecast`.
    """
    series, model = inputs.counted_span(series), find_model(model)
    inputs.check_history(series)
    ahead = np.unique(
        [inputs.check_horizon(h, series) for h in np.ravel(np.array(horizons, object))]
    )
    if not ahead.size:
        raise InputError("Give at least one horizon, such as 1,4.")
    origins = _origins(series, start, check_count("every", every), ahead)
    options = shared_options(series, model, covariates, free, fixed, y0, draws)
    seed, names = check_count("seed", seed, 0), _baseline_names(baselines)

    setting = setting_for(series, model, fixed, y0, options["free"])

    def ours(history: CaseSeries, ahead: np.ndarray) -> np.ndarray:
        rng = np.random.default_rng(seed)
        quick = quick_fit(history, setting, options["covariates"], rng)
        ensemble = quick.history.ensemble.taken(quick.members(draws, rng))
        # An origin with no count is forecast from the last that has one.
        gap = len(history) - len(ensemble.series)
        return quantiles_of(future_of(ensemble, gap + int(ahead[-1]), rng).counts)[gap + ahead - 1]

    longer = series.extended(int(ahead[-1]))
    methods: dict[str, Method] = {
        OURS: ours,
        "last_value": last_value,
        "seasonal_average": seasonal_average,
        "extrapolation": Extrapolator(len(longer), model, fixed=fixed, y0=y0, seed=seed),
        "sarimax": sarimax,
    }
    tables = [
        table
        for name in (OURS, *names)
        for table in _roll(name, methods[name], longer, origins, ahead, progress)
    ]
    forecasts = pd.concat(tables, ignore_index=True)
    options |= {"start": str(series.starts[origins[0]]), "every": every}
    options |= {"horizons": ahead.tolist(), "baselines": names}
    provenance = Provenance(
        "backtest", describe_model(setting.model), options, seed, series.sha256()
    )
    return Backtest(series, forecasts, _scored(forecasts, series), provenance)


def _origins(series: CaseSeries, start: DateLike | None, every: int, ahead: Any) -> np.ndarray:
    earliest = int(inputs.long_enough(series).argmax())
    first = max(earliest, len(series) // 2)
    if start is not None:
        first = int(np.searchsorted(series.starts, day_span(start)[0]))
        inputs.check_history(
            series.head(first + 1), f"Start on {series.starts[earliest]} or later."
        )
    origins = np.arange(first, len(series) - ahead[0], every)
    observed = series.extended(int(ahead[-1])).observed
    for horizon in ahead[~observed[origins[:, None] + ahead].any(axis=0)]:
        raise InputError(
            f"There is no count to score {horizon} periods after any origin: the series ends on "
            f"{series.starts[-1]}. Give shorter horizons, a longer series, or an earlier start "
            f"(from {series.starts[earliest]})."
        )
    return origins


def _baseline_names(baselines: Sequence[str] | None) -> list[str]:
    names = _BASELINES if baselines is None else inputs.as_names(baselines)
    for name in set(names) - set(_BASELINES):
        raise unknown_name("baseline", name, _BASELINES)
    if "sarimax" in names and not has_sarimax():
        remedy = "The SARIMAX baseline needs statsmodels: run `pip install statsmodels`."
        if baselines is not None:
            raise InputError(remedy)
        warn(f"{remedy} It is left out.")
        return [name for name in names if name != "sarimax"]
    return names


def _roll(
    name: str, method: Method, series: CaseSeries, origins: Any, ahead: Any, progress: Progress
) -> list[pd.DataFrame]:
    tables, failures = [], []
    progress(LABELS[name], 0, len(origins))
    for done, origin in enumerate(origins, 1):
        date = series.starts[origin]
        try:
            quantiles = method(series.head(origin + 1), ahead)
            if not np.isfinite(quantiles).all():
                raise ComputationError("its quantiles are not finite")
            tables.append(hub_table(name, date, ahead, series.starts[origin + ahead], quantiles))
        except ComputationError as error:
            if name == OURS:
                raise ComputationError(f"At the origin {date}: {error}") from error
            failures.append(f"{date}: {str(error).rstrip('.')}")
        progress(LABELS[name], done, len(origins))
    if failures:
        warn(
            f"The baseline {name} made no forecast at {len(failures)} of {len(origins)} origins "
            f"(first on {failures[0]}). It is compared on the others."
        )
    return tables


def _scored(forecasts: pd.DataFrame, series: CaseSeries) -> pd.DataFrame:
    rows = forecasts[["model_id", "origin_date", "horizon", "target_date"]][:: len(LEVELS)]
    counts = pd.Series(series.cases, series.starts.astype(str))
    observed = counts.reindex(rows["target_date"]).to_numpy()
    known = ~np.isnan(observed)
    quantiles = forecasts["value"].to_numpy().reshape(-1, len(LEVELS))[known]
    scored = rows[known].assign(observed=observed[known], **score(quantiles, observed[known]))
    return scored.reset_index(drop=True)
