"""`forecast`: from a series to sample paths."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from dengue_jax.core.model import Model
from dengue_jax.core.values import check_count
from dengue_jax.data.completeness import unreported_end
from dengue_jax.data.series import CaseSeries, population_of
from dengue_jax.errors import InputError, unknown_name, warn
from dengue_jax.forecasting import inputs
from dengue_jax.forecasting.estimation import Ensemble, Mode, draw_ensemble, find_mode
from dengue_jax.forecasting.extrapolation import extended_fit, scattered
from dengue_jax.forecasting.paths import sample_paths
from dengue_jax.forecasting.result import Forecast, r0_table
from dengue_jax.forecasting.state_space import PRIORS, StateSpace
from dengue_jax.forecasting.transmission import critical_beta, r0_at, state_space
from dengue_jax.models.registry import configure_for, describe_model, find_model
from dengue_jax.progress import Progress, silent
from dengue_jax.storage.results import BAND, Provenance

_METHODS = ("drift", "extrapolation")


def forecast(
    series: CaseSeries,
    model: Model | str = "ignorance",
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

    Args:
        method: "drift" filters the model under seasonal, randomly drifting transmission.
            "extrapolation" extends a least-squares fit of fixed sinusoids, as the paper does.
        covariates: Covariates of the series that act on transmission, each with its lag in periods.
        free: The model's parameters to estimate as well, each with a prior around its value.
        fixed: Parameters to set, after resizing the model to the series' population.
        y0: Changes to the model's initial state.
        draws: The number of sample paths.
    """
    history, model = inputs.counted_span(series), find_model(model)
    inputs.check_history(history)
    horizon, seed = inputs.check_horizon(horizon, history), check_count("seed", seed, 0)
    options = shared_options(history, model, covariates, free, fixed, y0, draws)
    lags, free = options["covariates"], options["free"]
    if method not in _METHODS:
        raise unknown_name("method", method, _METHODS)
    if method == "extrapolation" and (lags or free):
        raise InputError("Covariates and free parameters belong to the drift method. Drop them.")

    if doubt := unreported_end(history):
        warn(doubt)

    progress("Forecasting", 0, 1)
    longer = history.extended(horizon)
    edges = longer.edges(model.time_unit)
    middles = (edges[:-1] + edges[1:]) / 2
    if method == "drift":
        drift = drifting(state_space(history, model, fixed, y0, lags, free), horizon, draws, seed)
        model, paths, estimates = _central_model(drift.mode), drift.paths, _estimates(drift)
        betas = _beta_bands(drift, model)
    else:
        fit = extended_fit(
            history, len(longer), model, fixed=fixed, y0=y0, seed=seed, progress=progress
        )
        outcomes = scattered(history, np.asarray(fit.fitted), horizon)
        rows = np.random.default_rng(seed).integers(len(outcomes), size=(draws, horizon))
        model, paths = fit.model, np.take_along_axis(outcomes, rows, axis=0).round()
        estimates = {name: dict.fromkeys(BAND, float(x)) for name, x in fit.estimates.items()}
        beta = getattr(model.at(middles), str(model.transmission))
        betas = np.broadcast_to(beta, (len(BAND), len(longer)))
    r0 = r0_table(longer.starts, r0_at(model, middles, betas))
    progress("Forecasting", 1, 1)
    options |= {"method": method, "horizon": horizon}
    provenance = Provenance("forecast", describe_model(model), options, seed, history.sha256())
    return Forecast(history, paths, r0, estimates, provenance, model)


def shared_options(
    series: CaseSeries, model: Model, covariates: Any, free: Any, fixed: Any, y0: Any, draws: Any
) -> dict[str, Any]:
    """The options that a backtest takes too, checked and as plain data."""
    y0 = configure_for(population_of(series), model, fixed, y0)[1]
    return {
        "covariates": inputs.check_lags(covariates, series),
        "free": inputs.as_names(free),
        "y0": {name: float(value) for name, value in y0.items()},
        "draws": inputs.check_draws(draws),
    }


class Drift(NamedTuple):
    mode: Mode
    ensemble: Ensemble
    paths: np.ndarray
    log_beta: np.ndarray
    members: np.ndarray


def drifting(space: StateSpace, horizon: int, draws: int, seed: int) -> Drift:
    """Estimate, filter and run forward. Nothing is known here but the history in `space`."""
    mode, rng = find_mode(space), np.random.default_rng(seed)
    ensemble = draw_ensemble(mode, rng)
    counts, *rest = sample_paths(mode.space, ensemble, horizon, draws, rng)
    return Drift(mode, ensemble, counts.T, *rest)


def _central_model(mode: Mode) -> Model:
    free = mode.space.values(mode.z[:, None])["free"]
    return mode.space.model.replace({name: value[0] for name, value in free.items()})


def _beta_bands(drift: Drift, central: Model) -> np.ndarray:
    """[band, period], past and coming: the transmission that gives `central` the same r0."""
    shifts = np.zeros(len(drift.ensemble.weights))
    if free := drift.ensemble.process.free:
        members = (dict(zip(free, row, strict=True)) for row in zip(*free.values(), strict=True))
        criticals = [critical_beta(central.replace(member)) for member in members]
        shifts = np.log(critical_beta(central) / np.array(criticals))
    history, kept = drift.ensemble.history, drift.ensemble.weights > 0
    weights, means = drift.ensemble.weights[kept], (history.log_beta + shifts)[:, kept]
    mean = means @ weights
    variance = (history.log_beta_variance[:, kept] + (means - mean[:, None]) ** 2) @ weights
    levels = np.array(list(BAND.values()))
    past = mean + np.outer(special.ndtri(levels), np.sqrt(variance))
    coming = np.quantile(drift.log_beta + shifts[drift.members], levels, axis=1)
    return np.exp(np.c_[past, coming])


def _estimates(drift: Drift) -> dict[str, dict[str, float]]:
    space, weights = drift.mode.space, drift.ensemble.weights
    values = space.values(drift.ensemble.z)
    draws = {name: values[name] for name in ("reporting_fraction", *PRIORS) if name in values}
    draws |= values["free"]
    draws |= {f"effect of {n}": x for n, x in zip(space.lags, values["covariates"], strict=True)}
    return {
        name: {
            band: float(np.quantile(x, level, weights=weights, method="inverted_cdf"))
            for band, level in BAND.items()
        }
        for name, x in draws.items()
    }
