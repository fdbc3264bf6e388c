"""A forecast's paths, r0 and estimates, from draws of the drifting model."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dengue_jax.data.series import population_of
from dengue_jax.inference.drift import bands
from dengue_jax.inference.drift.futures import Ensemble, Future, draw_states, run_on
from dengue_jax.inference.drift.process import DRIFTS, Process
from dengue_jax.inference.drift.setup import period_weeks
from dengue_jax.inference.problem import DRIFT, REPORTING, of_the_model
from dengue_jax.model.definition import Model
from dengue_jax.storage.results import BAND

Bands = Float[np.ndarray, "band period"]


class Outlook(NamedTuple):
    model: Model
    paths: Float[np.ndarray, "draw period"]
    r0: Bands  # Past and coming.
    estimates: dict[str, dict[str, float]]


def future_of(ensemble: Ensemble, horizon: int, rng: np.random.Generator) -> Future:
    return run_on(ensemble, draw_states(ensemble, rng), horizon, rng)


def outlook(
    model: Model, ensemble: Ensemble, past_r0: Bands, horizon: int, rng: np.random.Generator
) -> Outlook:
    """With a path for each of the ensemble's draws, which come in no order."""
    future, series = future_of(ensemble, horizon, rng), ensemble.series
    some: Int[np.ndarray, " draw"] = future.origins[: 2 * bands.DRAWS]
    ts = series.extended(horizon).edges(model.time_unit)[len(series) : -1]
    along = future.factor[: len(some)], future.states[: len(some)]
    coming = bands.bands_along(ensemble.taken(some), ts, *along)["r0"]
    r0 = np.c_[past_r0[:, : len(series)], coming]
    return Outlook(model, future.counts.astype(float), r0, _estimates(ensemble))


def _estimates(ensemble: Ensemble) -> dict[str, dict[str, float]]:
    values, model, latest = ensemble.values, ensemble.model, ensemble.latest
    process = Process.of(np, values, period_weeks(ensemble.series), 0.0)
    people = population_of(ensemble.series) if model.proportions else 1.0
    draws = {
        "reporting_fraction": values.get(REPORTING, latest.share / people),
        "level": latest.level,
    }
    spreads = np.sqrt(process.shock_variance(np, np.ones(()), fresh=1.0))
    draws |= {f"{name}_sd": x for name, x in zip(DRIFTS, spreads, strict=True)}
    draws["noise_sd"] = np.sqrt(process.noise(np, np.ones(())))
    draws |= {"outlier_sd": process.outlier_sd, "outlier_odds": process.outlier_chance}
    for name, x in values.items():
        if x.ndim == 1 and (name.startswith(DRIFT) or of_the_model(name)):
            short = name.removeprefix(DRIFT)  # Unless the model has an unknown of that name.
            draws[name if short in values else short] = x
    for i, name in enumerate(ensemble.lags):
        draws[f"effect of {name}"] = values[f"{DRIFT}covariates"][:, i]
    return {
        name: {band: float(np.quantile(x, level)) for band, level in BAND.items()}
        for name, x in draws.items()
    }
