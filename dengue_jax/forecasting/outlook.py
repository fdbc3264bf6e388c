"""A forecast's paths, r0 and estimates, from draws of the drifting model."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dengue_jax.inference.drift import bands
from dengue_jax.inference.drift.ensemble import Ensemble, Indices
from dengue_jax.inference.summaries import estimates_table
from dengue_jax.model.definition import Model
from dengue_jax.statespace.effects import Noise, OrnsteinUhlenbeck
from dengue_jax.statespace.unknowns import DRIFT, of_the_model

Bands = Float[np.ndarray, "band period"]


class Outlook(NamedTuple):
    model: Model
    paths: Float[np.ndarray, "draw period group"]
    r0: Bands  # Past and coming.
    estimates: dict[str, dict[str, float]]


def outlook(
    model: Model,
    ensemble: Ensemble,
    members: Indices,
    past_r0: Bands,
    horizon: int,
    rng: np.random.Generator,
) -> Outlook:
    """With a path for each of the draws `members`, which come in no order."""
    some, counted = bands.affordable(model, 2 * bands.DRAWS), len(ensemble.timeline)
    future = ensemble.project(horizon, rng, members=members, courses=some, cells=some)
    ts = ensemble.timeline.resized(counted + horizon).edges(model.time_unit)[counted:-1]
    coming = bands.bands_along(ensemble.taken(members[:some]), ts, future.factor, future.cells)
    r0 = np.c_[past_r0[:, :counted], coming["r0"]]
    return Outlook(model, future.counts, r0, _estimates(ensemble, members))


def _estimates(ensemble: Ensemble, members: Indices) -> dict[str, dict[str, float]]:
    values, lead = ensemble.values, ensemble.lead
    process = OrnsteinUhlenbeck.of(np, values, ensemble.timeline.weeks)
    noise = Noise.of(values, lead.dispersion(values))
    draws = {
        "reporting_fraction": np.full(len(ensemble), lead.share(values) / lead.people),
        "level": ensemble.level,
        **{f"{name}_sd": np.sqrt(x) for name, x in process.stationary(1.0)._asdict().items()},
        "noise_sd": np.sqrt(noise.moments(np, 1.0, 1.0, False)[1]),
        "outlier_sd": noise.outlier_sd,
        "outlier_odds": noise.outlier_chance,
    }
    for name, x in values.items():
        if x.ndim == 1 and (name.startswith(DRIFT) or of_the_model(name)):
            short = name.removeprefix(DRIFT)  # Unless the model has an unknown of that name.
            draws[name if short in values else short] = x
    for i, name in enumerate(ensemble.timeline.lags):
        draws[f"effect of {name}"] = values[f"{DRIFT}covariates"][:, i]
    return estimates_table({name: np.asarray(x)[members] for name, x in draws.items()})
