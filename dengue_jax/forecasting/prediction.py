"""`forecast`: from a series or a posterior to sample paths."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dengue_jax.core.model import Model
from dengue_jax.core.values import check_count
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
from dengue_jax.models.registry import describe_model, find_model
from dengue_jax.progress import Progress, silent
from dengue_jax.storage.results import Provenance

_METHODS = ("drift", "extrapolation")
_USUAL_MODEL = "ignorance"


def forecast(
    series: CaseSeries | Posterior,
    model: Model | str = _USUAL_MODEL,
    *,
    horizon: int = 12,
    method: str = "drift",
    covariates: Mapping[str, int] | None = None,
    free: Sequence[str] | None = None,
    fixed: Mapping[str, Any] | None = None,
    y0: Mapping[str, Any] | None = None,
    completeness: Sequence[float] | float | None = None,
    blend: bool | None = None,
    draws: int = 4000,
    seed: int = 0,
    progress: Progress = silent,
) -> Forecast:
    """Forecast the `horizon` periods after the last count of `series`.

    A posterior from `calibrate` brings its own model and draws. Given a series, the same model is
    fitted by a quick approximation.

    Args:
        method: "drift" filters the model under seasonal, randomly drifting transmission.
            "extrapolation" extends a least-squares fit of fixed sinusoids, as the paper does.
        covariates: Covariates of the series that act on transmission, each with its lag in periods.
        free: The model's parameters to estimate as well, each with a prior around its value.
        fixed: Parameters to set, after resizing the model to the series' population.
        y0: Changes to the model's initial state.
        completeness: The share reported so far of each of the last periods, in order of time.
        blend: Whether to average the model's forecast with a regression on the past counts.
            By default only sparse counts are, and none with covariates, schedules or days.
        draws: The number of sample paths.
    """
    if method not in _METHODS:
        raise unknown_name("method", method, _METHODS)
    assumed: list[str] = []
    options: dict[str, object] = {}
    if isinstance(series, Posterior):
        given = {"model": model != _USUAL_MODEL, "method": method != "drift"}
        given |= {"covariates": bool(covariates), "free": bool(free), "set": bool(fixed or y0)}
        given["completeness"] = completeness is not None
        _check_posterior(series, [name for name in given if given[name]])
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
        blend = blend if method == "drift" else False
        recipe = recipe_of(
            history, model, covariates, free, fixed, y0, draws, seed, completeness, blend
        )
        if method == "drift":
            make = functools.partial(recipe.outlook, history, priors={})
        elif recipe.covariates or recipe.free or recipe.completeness:
            raise InputError(
                "Covariates, --free and --completeness belong to the drift method. Drop them."
            )
        else:
            fit = functools.partial(extrapolated, fixed=fixed, y0=y0, seed=seed, progress=progress)
            make = functools.partial(fit, history, model, draws)
    horizon = inputs.check_horizon(horizon, history)
    for doubt in filter(None, [None if recipe.completeness else unreported_end(history), *assumed]):
        warn(doubt)

    progress("Forecasting", 0, 1)
    found, (ordered,) = make(horizon), regressed(Panel.of_one(history), recipe, horizon)
    paths = found.paths if ordered is None else blended(found.paths, ordered)
    progress("Forecasting", 1, 1)
    for note in r0_notes(found.model, found.r0):
        warn(note)
    options |= recipe.options() | {"blend": ordered is not None, "assumed": assumed}
    options |= {"method": method, "horizon": horizon}
    provenance = Provenance(
        "forecast", describe_model(found.model), options, recipe.seed, history.sha256()
    )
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
    posterior._warn_unless_converged()
    for doubt in season_notes(posterior.series):
        warn(doubt)


def _from_posterior(posterior: Posterior, recipe: Recipe, horizon: int) -> Outlook:
    ensemble, rng = ensemble_of(posterior), np.random.default_rng(recipe.seed)
    # Each draw is used equally often, as near as can be.
    members = rng.permutation(np.resize(rng.permutation(len(ensemble.latest.mean)), recipe.draws))
    past = posterior.smoothed["r0"].values
    return outlook(posterior.model, ensemble.taken(members), past, horizon, rng)
