"""`forecast`: from a series or a posterior to sample paths."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dengue_jax.core.model import Model
from dengue_jax.core.values import check_count
from dengue_jax.data.completeness import unreported_end
from dengue_jax.data.series import CaseSeries, population_of
from dengue_jax.errors import InputError, unknown_name, warn
from dengue_jax.forecasting import inputs
from dengue_jax.forecasting.drifting import Outlook, outlook
from dengue_jax.forecasting.extrapolation import extrapolated
from dengue_jax.forecasting.quick import quick_fit, setting_for
from dengue_jax.forecasting.result import Forecast, r0_table
from dengue_jax.inference.diagnostics import r0_notes
from dengue_jax.inference.drift import bands
from dengue_jax.inference.drift.assessment import season_notes
from dengue_jax.inference.drift.history import up_to_last_count
from dengue_jax.inference.drift.realisations import ensemble_of
from dengue_jax.inference.results import Posterior
from dengue_jax.models.registry import configure_for, describe_model, find_model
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
        draws: The number of sample paths.
    """
    seed = check_count("seed", seed, 0)
    rng = np.random.default_rng(seed)
    if method not in _METHODS:
        raise unknown_name("method", method, _METHODS)
    if isinstance(series, Posterior):
        given = {"model": model != _USUAL_MODEL, "method": method != "drift"}
        given |= {"covariates": bool(covariates), "free": bool(free), "set": bool(fixed or y0)}
        _check_posterior(series, [name for name in given if given[name]])
        history = up_to_last_count(series.series)
        options = {"covariates": {}, "free": [], "y0": {}, "draws": inputs.check_draws(draws)}
        options["posterior"] = {"seed": series.provenance.seed, **series.provenance.options}
        make = functools.partial(_from_posterior, series, draws, rng)
    else:
        history, model = inputs.counted_span(series), find_model(model)
        inputs.check_history(history)
        options = shared_options(history, model, covariates, free, fixed, y0, draws)
        if method == "drift":
            make = functools.partial(_quickly, history, model, fixed, options, rng)
        elif options["covariates"] or options["free"]:
            raise InputError(
                "Covariates and free parameters belong to the drift method. Drop them."
            )
        else:
            make = functools.partial(
                extrapolated,
                history,
                model,
                draws,
                fixed=fixed,
                y0=y0,
                seed=seed,
                progress=progress,
            )
    horizon = inputs.check_horizon(horizon, history)
    if doubt := unreported_end(history):
        warn(doubt)

    progress("Forecasting", 0, 1)
    found = make(horizon)
    progress("Forecasting", 1, 1)
    for note in r0_notes(found.model, found.r0):
        warn(note)
    options |= {"method": method, "horizon": horizon}
    provenance = Provenance(
        "forecast", describe_model(found.model), options, seed, history.sha256()
    )
    r0 = r0_table(history.extended(horizon).starts, found.r0)
    return Forecast(history, found.paths, r0, found.estimates, provenance, found.model)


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


def _from_posterior(
    posterior: Posterior, draws: int, rng: np.random.Generator, horizon: int
) -> Outlook:
    ensemble = ensemble_of(posterior)
    # Each draw is used equally often, as near as can be.
    members = rng.permutation(np.resize(rng.permutation(len(ensemble.latest.mean)), draws))
    past = posterior.smoothed["r0"].values
    return outlook(posterior.model, ensemble.taken(members), past, horizon, rng)


def _quickly(
    history: CaseSeries,
    model: Model,
    fixed: Mapping[str, Any] | None,
    options: Mapping[str, Any],
    rng: np.random.Generator,
    horizon: int,
) -> Outlook:
    setting = setting_for(history, model, fixed, options["y0"], options["free"])
    quick = quick_fit(history, setting, options["covariates"], rng)
    members = quick.members(options["draws"], rng)
    past = quick.history.bands(members[: bands.DRAWS])["r0"]
    return outlook(quick.model, quick.history.ensemble.taken(members), past, horizon, rng)


def shared_options(
    series: CaseSeries, model: Model, covariates: Any, free: Any, fixed: Any, y0: Any, draws: Any
) -> dict[str, Any]:
    """The options that a backtest takes too, checked and as plain data."""
    y0 = configure_for(population_of(series), model, fixed, y0, series.starts[0])[1]
    return {
        "covariates": inputs.check_lags(covariates, series),
        "free": inputs.as_names(free),
        "y0": {name: float(value) for name, value in y0.items()},
        "draws": inputs.check_draws(draws),
    }
