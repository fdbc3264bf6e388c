"""`forecast`: from a series or a posterior to sample paths."""

import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from dengue_jax import defaults
from dengue_jax.data.completeness import unreported_end
from dengue_jax.data.populations import assuming_population, assumption
from dengue_jax.data.series import CaseSeries
from dengue_jax.errors import InputError, unknown_name, warn
from dengue_jax.forecasting import inputs
from dengue_jax.forecasting.blending import blended
from dengue_jax.forecasting.country import Forecasts
from dengue_jax.forecasting.extrapolation import extrapolated
from dengue_jax.forecasting.outlook import Outlook, outlook
from dengue_jax.forecasting.panel import Panel, name_of_total, summed
from dengue_jax.forecasting.recipe import Recipe, may_blend, recipe_of, regressed
from dengue_jax.forecasting.result import Forecast, r0_table
from dengue_jax.inference.diagnostics import r0_notes
from dengue_jax.inference.drift.checks import season_notes
from dengue_jax.inference.drift.stored import ensemble_of
from dengue_jax.inference.many import warn_of_places
from dengue_jax.inference.results import Posterior
from dengue_jax.limits import check_paths
from dengue_jax.model.definition import Model
from dengue_jax.model.schedules import Schedule
from dengue_jax.model.types import ValueInput
from dengue_jax.model.values import check_count
from dengue_jax.models.registry import find_model
from dengue_jax.progress import Progress, silent
from dengue_jax.records import Record
from dengue_jax.statespace.types import Paths

_METHODS = ("drift", "extrapolation")


def forecast(
    series: CaseSeries | Posterior,
    model: Model | str = defaults.MODEL,
    *,
    horizon: int = defaults.HORIZON,
    method: str = defaults.FORECAST_METHOD,
    covariates: Mapping[str, int] | None = None,
    free: Sequence[str] | None = None,
    fixed: Mapping[str, ValueInput | Schedule] | None = None,
    y0: Mapping[str, ValueInput] | None = None,
    completeness: Sequence[float] | float | None = None,
    blend: bool | None = None,
    draws: int = defaults.PATHS,
    seed: int = defaults.SEED,
    progress: Progress = silent,
) -> Forecast | Forecasts:
    """Forecast the `horizon` periods after the last count of `series`.

    Args:
        series: Counts from `read_cases`, to which the model of `calibrate` is fitted by a quick
            approximation. Or a posterior from `calibrate`, which brings its own model and draws.
        model: A model, or its name.
        method: "drift" filters the model under seasonal, randomly drifting transmission.
            "extrapolation" extends a least-squares fit of fixed sinusoids.
        covariates: Covariates of the series that act on transmission, each with its lag in periods.
        free: The model's parameters to estimate as well, each with a prior around its value.
        fixed: Parameters to set, after resizing the model to the series' population.
        y0: Changes to the model's initial state.
        completeness: The share reported so far of each of the last periods, in order of time.
        blend: Whether to average the model's forecast with a regression on the past counts.
            By default only sparse counts are, and none with covariates, schedules or days.
        draws: The number of sample paths.

    Returns:
        Sample paths of the reported cases, from which quantiles, the peak and chances are read.
            A posterior of counts by stratum gives `Forecasts`: one for each group, and their total.
    """
    if method not in _METHODS:
        raise unknown_name("method", method, _METHODS)
    if isinstance(series, Posterior):
        given = {"model": model != defaults.MODEL, "method": method != "drift"}
        given |= {"covariates": bool(covariates), "free": bool(free), "set": bool(fixed or y0)}
        given["completeness"] = completeness is not None
        _check_posterior(series, [name for name in given if given[name]])
        return _from_posterior(series, horizon, blend, draws, seed, progress)
    history, model = assuming_population(inputs.counted_span(series)), find_model(model)
    inputs.check_history(history)
    drifts = method == "drift"
    recipe = recipe_of(
        history, model, covariates, free, fixed, y0, draws, seed, completeness, blend, drifts=drifts
    )
    if drifts:
        make = functools.partial(recipe.outlook, history, priors={})
    elif recipe.covariates or recipe.free or recipe.completeness:
        raise InputError(
            "Covariates, --free and --completeness belong to the drift method. Drop them."
        )
    else:
        make = functools.partial(extrapolated, history, recipe, progress)
    assumed = [] if series.population else [assumption({history.name: history.population})]
    options = {"method": method, "assumed": assumed}
    return _made(Panel.of_one(history), recipe, make, horizon, options, progress)


def _made(
    panel: Panel,
    recipe: Recipe,
    make: Callable[[int], Outlook],
    horizon: int,
    options: Record,
    progress: Progress,
) -> Forecast | Forecasts:
    """`make` gives the model's paths, with a group for each place of the `panel`."""
    horizon, places = inputs.check_horizon(horizon, panel.calendar), panel.places
    check_paths(recipe.draws, horizon, len(places))
    ends = {name: _doubt_of_end(series, recipe) for name, series in places.items()}
    notes = {name: [doubt] if doubt else [] for name, doubt in ends.items()}
    if len(places) > 1:
        warn_of_places("Groups with a doubt in their notes", {n: x for n, x in ends.items() if x})
    for doubt in [*(notes.popitem()[1] if len(places) == 1 else []), *options["assumed"]]:
        warn(doubt)

    progress("Forecasting", 0, 1)
    found, regressions = make(horizon), regressed(panel, recipe, horizon)
    pairs = zip(np.moveaxis(found.paths, -1, 0), regressions, strict=True)
    paths = [own if ordered is None else blended(own, ordered) for own, ordered in pairs]
    progress("Forecasting", 1, 1)
    for note in r0_notes(found.model, found.r0):
        warn(note)
    options = options | {"blend": regressions[0] is not None, "horizon": horizon}
    r0 = r0_table(panel.calendar.extended(horizon).starts, found.r0)

    def of(series: CaseSeries, paths: Paths) -> Forecast:
        provenance = recipe.provenance("forecast", found.model, series.sha256(), **options)
        return Forecast(series, paths, r0, found.estimates, provenance, found.model)

    each = dict(zip(places, map(of, places.values(), paths), strict=True))
    if len(each) == 1:
        return each.popitem()[1]
    total = of(summed(panel, places, name_of_total(places)), np.sum(paths, axis=0))
    notes = {name: [*own, *options["assumed"]] for name, own in notes.items()}
    provenance = recipe.provenance("forecasts", found.model, panel.sha256(), **options)
    return Forecasts(each, total, {}, notes, provenance)


def _doubt_of_end(series: CaseSeries, recipe: Recipe) -> str | None:
    if not series.observed.any():
        return "It has no counts, so its forecast rests on the model and the other groups."
    if not series.observed[-1]:
        return f"Its last count is of {series.starts[series.observed][-1]}."
    return None if recipe.completeness else unreported_end(series)


def _check_posterior(posterior: Posterior, given: Sequence[str]) -> None:
    if given:
        raise InputError(
            f"A posterior brings its own model, so leave out {' and '.join(given)}. For one made "
            "with a model of your own, use dj.load(path, model=...)."
        )
    if not posterior.drifts:
        raise InputError(
            "This posterior has fixed cycles, which do not follow the latest counts. Calibrate "
            "again with drift, or forecast from its counts: dj.forecast(posterior.series)."
        )


def _from_posterior(
    posterior: Posterior,
    horizon: int,
    blend: bool | None,
    draws: int,
    seed: int,
    progress: Progress,
) -> Forecast | Forecasts:
    ensemble, made = ensemble_of(posterior), posterior.provenance
    timeline, model = ensemble.timeline, posterior.model
    for doubt in season_notes(timeline.longest):
        warn(doubt)
    # The regression cannot do with a short history, and knows nothing of other streams or strata.
    if not inputs.long_enough(timeline.longest)[-1] or (
        blend is None and "streams" in made.options
    ):
        blend = False
    recipe = Recipe(
        model=model,
        fixed={},
        y0={},
        free=[],
        covariates=timeline.lags,
        draws=inputs.check_draws(draws),
        seed=check_count("seed", seed, 0),
        completeness=made.options.get("completeness", []),
        blend=may_blend(blend, timeline.calendar, model, bool(timeline.lags)),
    )

    def make(horizon: int) -> Outlook:
        rng = np.random.default_rng(seed)
        # Each draw is used equally often, as near as can be.
        members = rng.permutation(np.resize(rng.permutation(len(ensemble)), recipe.draws))
        return outlook(model, ensemble, members, posterior.smoothed["r0"].values, horizon, rng)

    options = {"method": "drift", "assumed": posterior._doubts()}
    options["posterior"] = {"seed": made.seed, **made.options}  # type: ignore[assignment]
    return _made(Panel(timeline.lead, timeline.calendar), recipe, make, horizon, options, progress)
