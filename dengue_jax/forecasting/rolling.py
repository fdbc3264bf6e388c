"""`backtest` and `backtest_many`: forecasts from past origins, each from what was known then."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Int

from dengue_jax import defaults
from dengue_jax.data.calendars import DateLike, day_span
from dengue_jax.data.populations import assuming_population, assumption
from dengue_jax.data.series import CaseSeries
from dengue_jax.errors import InputError, unknown_name, warn
from dengue_jax.forecasting import inputs
from dengue_jax.forecasting.baselines import Horizons, has_sarimax
from dengue_jax.forecasting.comparison import LABELS, Backtest
from dengue_jax.forecasting.hub import OURS
from dengue_jax.forecasting.origins import PARTS, Trial
from dengue_jax.forecasting.panel import Panel, panel_of, summed
from dengue_jax.forecasting.together import recipe_of
from dengue_jax.inference.many import Places, warn_of_places
from dengue_jax.model.definition import Model
from dengue_jax.model.schedules import Schedule
from dengue_jax.model.types import ValueInput
from dengue_jax.model.values import check_count
from dengue_jax.models.registry import find_model
from dengue_jax.parallel.jobs import Job
from dengue_jax.progress import Progress, silent
from dengue_jax.storage.files import PathLike


def backtest(
    series: CaseSeries,
    model: Model | str = defaults.MODEL,
    *,
    start: DateLike | None = None,
    every: int = defaults.ORIGINS_EVERY,
    horizons: Sequence[int] = defaults.SCORED_HORIZONS,
    baselines: Sequence[str] | None = None,
    covariates: Mapping[str, int] | None = None,
    free: Sequence[str] | None = None,
    fixed: Mapping[str, ValueInput | Schedule] | None = None,
    y0: Mapping[str, ValueInput] | None = None,
    blend: bool | None = None,
    draws: int = defaults.PATHS,
    seed: int = defaults.SEED,
    progress: Progress = silent,
) -> Backtest:
    """Forecast from past dates, each time from the counts known then, and score what came true.

    The options that are not listed here are those of `forecast`.

    Args:
        start: The first origin, which is the last period that its forecast sees. By default, the
            middle of the series.
        every: The number of periods from one origin to the next.
        horizons: The periods ahead to score.
        baselines: The methods to compare with, of "last_value", "seasonal_average",
            "extrapolation" and "sarimax". By default all, SARIMAX only if statsmodels is installed.
            "model_alone" and "regression_alone" are the two parts of a forecast with `blend=True`.

    Returns:
        Every method's forecasts and scores.
    """
    series, model = inputs.counted_span(series), find_model(model)
    inputs.check_history(series)
    ahead = _horizons(horizons, series)
    origins = _origins(series, start, check_count("every", every), ahead)
    recipe = recipe_of(series, model, covariates, free, fixed, y0, draws, seed, None, blend)
    names = _baseline_names(baselines, bool(recipe.blend))
    known = assuming_population(series)
    if series.population is None:
        warn(assumption({series.name: known.population}))
    trial = Trial(Panel.of_one(series), recipe, origins, ahead, names, many=False)
    about = trial.provenance(recipe.setting(known).model, series.sha256(), every)
    forecasts, scores = (table.drop(columns="location") for table in trial.run(Job(progress)))
    return Backtest(series, forecasts, scores, about)


def backtest_many(
    series: Places,
    model: Model | str = defaults.MODEL,
    *,
    start: DateLike | None = None,
    every: int = defaults.ORIGINS_EVERY,
    horizons: Sequence[int] = defaults.SCORED_HORIZONS,
    baselines: Sequence[str] | None = None,
    covariates: Mapping[str, int] | None = None,
    free: Sequence[str] | None = None,
    fixed: Mapping[str, ValueInput | Schedule] | None = None,
    y0: Mapping[str, ValueInput] | None = None,
    blend: bool | None = None,
    borrow: bool | None = None,
    draws: int = defaults.PATHS_BY_PLACE,
    seed: int = defaults.SEED,
    resume: PathLike | None = None,
    progress: Progress = silent,
) -> Backtest:
    """Score the forecasts that `forecast_many` would have made from past dates.

    The options are those of `backtest` and `forecast_many`. The "extrapolation" baseline is slow,
    and is run only if it is named.

    Args:
        series: Counts by place, as `read_cases_by` returns them.

    Returns:
        Every method's forecasts and scores, with a `location` column.
    """
    (panel, failures), model = panel_of(series), find_model(model)
    # A period can be scored if any place has a count for it.
    anywhere = np.where(np.isfinite(panel.counts()).any(1), 0.0, np.nan)
    calendar = dataclasses.replace(panel.calendar, cases=anywhere, name="every place")
    inputs.check_history(calendar)
    ahead = _horizons(horizons, calendar)
    origins = _origins(calendar, start, check_count("every", every), ahead)
    first = panel.largest()
    recipe = recipe_of(first, model, covariates, free, fixed, y0, draws, seed, None, blend, borrow)
    names = _baseline_names(baselines, recipe.blend is not False, ["extrapolation"])
    trial = Trial(panel, recipe, origins, ahead, names, many=True)
    about = trial.provenance(model, panel.sha256(), every)
    forecasts, scores = trial.run(recipe.job(about, progress, resume))

    unknown = {n: assuming_population(x) for n, x in panel.places.items() if not x.population}
    if unknown:
        warn(assumption({name: each.population for name, each in unknown.items()}))
    made = set(scores["location"][scores["model_id"] == OURS])
    for name in panel.places.keys() - made:
        reason = inputs.obstacle(panel.places[name])
        failures[name] = reason or "No forecast of it could be both made and scored."
    warn_of_places("Places that were left out", failures := dict(sorted(failures.items())))
    whole = summed(panel, panel.places, f"{len(made)} places")
    return Backtest(whole, forecasts, scores, about, failures)


def _horizons(horizons: Sequence[int], series: CaseSeries) -> Horizons:
    given = np.ravel(np.array(horizons, object))
    if not given.size:
        raise InputError("Give at least one horizon, such as 1,4.")
    return np.unique([inputs.check_horizon(horizon, series) for horizon in given])


def _origins(
    series: CaseSeries, start: DateLike | None, every: int, ahead: Horizons
) -> Int[np.ndarray, " origin"]:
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


def _baseline_names(
    baselines: Sequence[str] | None, blend: bool, unusual: Sequence[str] = ()
) -> list[str]:
    known = [name for name in LABELS if name != OURS and (blend or name not in PARTS)]
    usual = [name for name in known if name not in (*PARTS, *unusual)]
    names = usual if baselines is None else inputs.as_names(baselines)
    for name in set(names) - set(known):
        raise unknown_name("baseline", name, known)
    if "sarimax" in names and not has_sarimax():
        remedy = "The SARIMAX baseline needs statsmodels: run `pip install statsmodels`."
        if baselines is not None:
            raise InputError(remedy)
        warn(f"{remedy} It is left out.")
        return [name for name in names if name != "sarimax"]
    return names
