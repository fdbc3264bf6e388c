"""`forecast`: from a series or a posterior to sample paths."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from dengue_jax import defaults
from dengue_jax.data.completeness import unreported_end
from dengue_jax.data.populations import assuming_population, assumption
from dengue_jax.data.series import CaseSeries
from dengue_jax.errors import InputError, unknown_name, warn
from dengue_jax.forecasting import inputs
from dengue_jax.forecasting.blending import blended
from dengue_jax.forecasting.drifting import Outlook, outlook
from dengue_jax.forecasting.extrapolation import extrapolated
from dengue_jax.forecasting.panel import Panel
from dengue_jax.forecasting.result import Forecast, r0_table
from dengue_jax.forecasting.together import Recipe, may_blend, recipe_of, regressed
from dengue_jax.inference.diagnostics import r0_notes
from dengue_jax.inference.drift.assessment import season_notes
from dengue_jax.inference.drift.history import up_to_last_count
from dengue_jax.inference.drift.realisations import ensemble_of
from dengue_jax.inference.results import Posterior
from dengue_jax.limits import check_paths
from dengue_jax.model.definition import Model
from dengue_jax.model.schedules import Schedule
from dengue_jax.model.types import ValueInput
from dengue_jax.model.values import check_count
from dengue_jax.models.registry import find_model
from dengue_jax.progress import Progress, silent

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
) -> Forecast:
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
    """
    if method not in _METHODS:
        raise unknown_name("method", method, _METHODS)
    assumed: list[str] = []
    options: dict[str, object] = {}
    if isinstance(series, Posterior):
        given = {"model": model != defaults.MODEL, "method": method != "drift"}
        given |= {"covariates": bool(covariates), "free": bool(free), "set": bool(fixed or y0)}
        given["completeness"] = completeness is not None
        _check_posterior(series, [name for name in given if given[name]])
        assumed = series._doubts()
        history, seed = up_to_last_count(series.series), check_count("seed", seed, 0)
        # The regression, unlike a posterior, cannot do with a short history.
        blend = may_blend(
            blend if inputs.long_enough(history)[-1] else False, history, series.model, False
        )
        recipe = Recipe(series.model, {}, {}, [], {}, inputs.check_draws(draws), seed, [], blend)
        options["posterior"] = {"seed": series.provenance.seed, **series.provenance.options}
        make = functools.partial(_from_posterior, series, recipe)
    else:
        history, model = assuming_population(inputs.counted_span(series)), find_model(model)
        inputs.check_history(history)
        if series.population is None:
            assumed = [assumption({history.name: history.population})]
        drifts = method == "drift"
        recipe = recipe_of(
            history,
            model,
            covariates,
            free,
            fixed,
            y0,
            draws,
            seed,
            completeness,
            blend,
            drifts=drifts,
        )
        if drifts:
            make = functools.partial(recipe.outlook, history, priors={})
        elif recipe.covariates or recipe.free or recipe.completeness:
            raise InputError(
                "Covariates, --free and --completeness belong to the drift method. Drop them."
            )
        else:
            make = functools.partial(extrapolated, history, recipe, progress)
    horizon = inputs.check_horizon(horizon, history)
    check_paths(recipe.draws, horizon)
    for doubt in filter(None, [None if recipe.completeness else unreported_end(history), *assumed]):
        warn(doubt)

    progress("Forecasting", 0, 1)
    found, (ordered,) = make(horizon), regressed(Panel.of_one(history), recipe, horizon)
    paths = found.paths if ordered is None else blended(found.paths, ordered)
    progress("Forecasting", 1, 1)
    for note in r0_notes(found.model, found.r0):
        warn(note)
    options |= {"blend": ordered is not None, "assumed": assumed}
    options |= {"method": method, "horizon": horizon}
    provenance = recipe.provenance("forecast", found.model, history.sha256(), **options)
    r0 = r0_table(history.extended(horizon).starts, found.r0)
    return Forecast(history, paths, r0, found.estimates, provenance, found.model)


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
    for doubt in season_notes(posterior.series):
        warn(doubt)


def _from_posterior(posterior: Posterior, recipe: Recipe, horizon: int) -> Outlook:
    ensemble, rng = ensemble_of(posterior), np.random.default_rng(recipe.seed)
    # Each draw is used equally often, as near as can be.
    members = rng.permutation(np.resize(rng.permutation(len(ensemble.latest.mean)), recipe.draws))
    past = posterior.smoothed["r0"].values
    return outlook(posterior.model, ensemble.taken(members), past, horizon, rng)
