"""`forecast_many`: every place of a file, and their total."""

import json
from collections.abc import Mapping, Sequence

import numpy as np

from dengue_jax import defaults
from dengue_jax.data.completeness import unreported_end
from dengue_jax.data.populations import assuming_population, assumption
from dengue_jax.data.series import CaseSeries
from dengue_jax.errors import ComputationError, warn
from dengue_jax.forecasting import inputs
from dengue_jax.forecasting.blending import joint
from dengue_jax.forecasting.country import Forecasts, provenance_of
from dengue_jax.forecasting.features import Record
from dengue_jax.forecasting.panel import Panel, name_of_total, panel_of, summed, sums_among
from dengue_jax.forecasting.recipe import Place, Recipe, forecast_panel, recipe_of
from dengue_jax.forecasting.result import Forecast, r0_table
from dengue_jax.inference.many import Places, none_usable, warn_of_places
from dengue_jax.limits import check_paths, check_places
from dengue_jax.model.definition import Model
from dengue_jax.model.schedules import Schedule
from dengue_jax.model.types import ValueInput
from dengue_jax.models.registry import describe_model, find_model
from dengue_jax.progress import Progress, silent
from dengue_jax.statespace.timeline import period_weeks
from dengue_jax.statespace.types import Paths
from dengue_jax.storage.files import PathLike
from dengue_jax.storage.results import BAND, Provenance


def forecast_many(
    series: Places,
    model: Model | str = defaults.MODEL,
    *,
    horizon: int = defaults.HORIZON,
    covariates: Mapping[str, int] | None = None,
    free: Sequence[str] | None = None,
    fixed: Mapping[str, ValueInput | Schedule] | None = None,
    y0: Mapping[str, ValueInput] | None = None,
    completeness: Sequence[float] | float | None = None,
    blend: bool | None = None,
    borrow: bool | None = None,
    draws: int = defaults.PATHS_BY_PLACE,
    seed: int = defaults.SEED,
    resume: PathLike | None = None,
    progress: Progress = silent,
) -> Forecasts:
    """Forecast many places together, from the latest period that any of them has.

    The places learn from each other. The options that are not listed here are those of `forecast`.

    Args:
        series: Counts by place, as `read_cases_by` returns them. A place that fails does not stop
            the rest.
        blend: Whether to average each forecast with a regression on all the places' counts.
            By default they are, but not with covariates, schedules or daily counts.
        borrow: Whether each place's priors for the drift and the noise are learnt from the others.
            By default, only if the forecast is not blended.
        resume: A folder that keeps each finished place. A second call with it does what is left.

    Returns:
        A `Forecast` for each place, their total, and why any place has none.
    """
    panel, failures = panel_of(series)
    panel, unfit = panel.usable()
    if not panel.places:
        raise none_usable(unfit | failures)
    model, horizon = find_model(model), inputs.check_horizon(horizon, panel.calendar)
    first = panel.largest()
    recipe = recipe_of(
        first, model, covariates, free, fixed, y0, draws, seed, completeness, blend, borrow
    )
    check_places(len(panel.places))
    check_paths(recipe.draws, horizon, len(panel.places))
    options = {"method": "drift", "horizon": horizon, "borrow": recipe.borrow}
    provenance = recipe.provenance(
        "forecasts", model, panel.sha256(), blend=recipe.blends(panel), **options
    )
    places = forecast_panel(panel, recipe, horizon, recipe.job(provenance, progress, resume))

    failures |= unfit | {n: str(x.modelled.error) for n, x in places.items() if x.paths is None}
    if not (paths := _joint_paths(panel, places, recipe.seed)):
        raise ComputationError(str(none_usable(failures)))
    each = {
        n: _of_place(panel.places[n], places[n], x, recipe, provenance) for n, x in paths.items()
    }
    notes = {name: _notes(panel.places[name], places[name], recipe) for name in each}
    for name in paths.keys() & sums_among(panel):
        notes[name].append("Its counts are the sum of the others', so the total leaves it out.")
        del paths[name]
    whole = summed(panel, {name: panel.places[name] for name in paths}, name_of_total(series))
    total = _without_model(whole, np.sum(list(paths.values()), 0), provenance)
    if assumed := {
        n: x.series.population for n, x in each.items() if not panel.places[n].population
    }:
        warn(assumption(assumed))
    warn_of_places("Places with no forecast, which the total leaves out", failures)
    warn_of_places("Places with a doubt in their notes", {n: x[0] for n, x in notes.items() if x})
    for name, people in assumed.items():
        notes[name].append(assumption({name: people}))
    return Forecasts(each, total, dict(sorted(failures.items())), notes, provenance)


def _joint_paths(panel: Panel, places: Mapping[str, Place], seed: int) -> dict[str, Paths]:
    made = {name: paths for name, place in places.items() if (paths := place.paths) is not None}
    if not made:
        return {}
    followed = [x.modelled.arrays["paths"] for x in places.values() if not x.modelled.error]
    counts = Panel({name: panel.places[name] for name in made}, panel.calendar).counts()
    record, rng = Record(counts, period_weeks(panel.calendar)), np.random.default_rng([seed, 2])
    return dict(zip(made, joint(list(made.values()), followed, record, rng), strict=True))


def _of_place(
    series: CaseSeries, place: Place, paths: Paths, recipe: Recipe, whole: Provenance
) -> Forecast:
    series, arrays = assuming_population(series), place.modelled.arrays
    if place.modelled.error:
        return _without_model(series, paths, whole)
    estimates = json.loads(arrays["estimates"].item())
    model = recipe.setting(series).model.replace({n: estimates[n]["median"] for n in recipe.free})
    r0 = r0_table(series.extended(paths.shape[1]).starts, arrays["r0"])
    provenance = provenance_of(whole, series, describe_model(model))
    return Forecast(series, paths, r0, estimates, provenance, model)


def _without_model(series: CaseSeries, paths: Paths, whole: Provenance) -> Forecast:
    dates = series.extended(paths.shape[1]).starts
    r0 = r0_table(dates, np.full((len(BAND), len(dates)), np.nan))
    return Forecast(series, paths, r0, {}, provenance_of(whole, series, whole.model), None)


def _notes(series: CaseSeries, place: Place, recipe: Recipe) -> list[str]:
    notes = list(place.modelled.warnings)
    if error := place.modelled.error:
        notes = [f"This forecast is the regression's alone. {error}"]
    if not series.observed[-1]:
        notes.append(f"Its last count is of {series.starts[series.observed][-1]}.")
    if not recipe.completeness and (doubt := unreported_end(series)):
        notes.append(doubt)
    return notes
