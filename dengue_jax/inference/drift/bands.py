"""Transmission and reproduction numbers along courses of the model."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from dengue_jax.analysis.thresholds.reproduction import effective_at, thresholds
from dengue_jax.inference.defaults import has_r0
from dengue_jax.inference.drift.dynamics import crowding, drifting
from dengue_jax.inference.drift.futures import Ensemble
from dengue_jax.inference.shapes import Curve, Parameters, Paths
from dengue_jax.model.definition import Model
from dengue_jax.model.evaluation import named
from dengue_jax.model.values import with_values
from dengue_jax.native import kernel
from dengue_jax.storage.results import BAND

DRAWS = 200  # Enough for a band.
QUANTITIES = ("transmission", "r0", "effective_r")
_CHUNK = 2048


@functools.partial(jax.jit, static_argnums=0)
def _numbers(
    with_r0: bool,
    model: Model,
    settings: dict[str, Float[Array, "point ..."]],
    ts: Float[Array, " point"],
    ys: Float[Array, "point compartment"],
) -> Float[Array, "point quantity"]:
    name = str(model.transmission)

    def at(
        settings: Parameters, t: Scalar, y: Float[Array, " compartment"]
    ) -> Float[Array, " quantity"]:
        now = drifting(model).replace(settings).at(t)
        beta = getattr(now, name) * settings["drift_factor"] * crowding(now, named(now, y))
        own = {each: getattr(now, each) for each in model.parameter_info()}
        plain = with_values(model, own | {name: beta})
        if not with_r0:
            return jnp.stack([beta, np.nan, np.nan])
        return jnp.stack([beta, thresholds(plain).r0, effective_at(plain, t, y)[0]])

    return jax.vmap(kernel(at))(settings, ts, ys)


def bands_along(
    ensemble: Ensemble,
    ts: Curve,
    factor: Paths,
    ys: Float[np.ndarray, "draw period compartment"],
) -> dict[str, Float[np.ndarray, "band period"]]:
    """Each of QUANTITIES at the times `ts`, where the draws have the states `ys`."""
    settings, found, with_r0 = ensemble.settings(), [], has_r0(ensemble.model)
    for first in range(0, factor.size, _CHUNK):
        draw, period = np.divmod(np.arange(first, first + _CHUNK) % factor.size, len(ts))
        own = {name: x[draw] for name, x in settings.items()}
        own["drift_factor"] = factor[draw, period]
        found.append(_numbers(with_r0, ensemble.model, own, ts[period], ys[draw, period]))
    numbers = np.concatenate(found)[: factor.size].T.reshape(-1, *factor.shape)
    return dict(zip(QUANTITIES, map(band_of, numbers), strict=True))


def band_of(draws: Float[np.ndarray, "draw ..."]) -> Float[np.ndarray, "band ..."]:
    """Of the draws that did not break down."""
    sound = np.isfinite(draws).reshape(len(draws), -1).all(axis=1)
    if sound.mean() > 0.5:
        return np.quantile(draws[sound], list(BAND.values()), axis=0)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nanquantile(draws, list(BAND.values()), axis=0)
