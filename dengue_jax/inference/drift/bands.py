"""Transmission and reproduction numbers along courses of the model."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from dengue_jax.analysis.thresholds.reproduction import effective_at, thresholds
from dengue_jax.inference.drift.ensemble import Ensemble
from dengue_jax.model.cells import count_cells, strata_of
from dengue_jax.model.definition import Model
from dengue_jax.model.evaluation import as_states
from dengue_jax.model.named_numbers import parameter_axes
from dengue_jax.model.strata import Axes, widened
from dengue_jax.model.structure import compiled
from dengue_jax.model.values import with_values
from dengue_jax.statespace.default_priors import has_r0
from dengue_jax.statespace.dynamics import crowding, drift_settings, drifting, place_axes
from dengue_jax.statespace.types import ByPlace, Curve, Parameters
from dengue_jax.storage.results import BAND

DRAWS = 200  # Enough for a band.
QUANTITIES = ("transmission", "r0", "effective_r")
_CHUNK = 2048
_PLAIN_CELLS = 16  # Beyond this many, an r0 costs about as the square of the cells.


def transmission_axes(model: Model, axis: str | None) -> Axes:
    """Those along which a drifting model's transmission differs."""
    if not (strata := strata_of(model)):
        return ()
    own = parameter_axes(model, str(model.transmission))
    return tuple(each for each in strata if each in (*own, axis))


def affordable(model: Model, draws: int) -> int:
    """How many of `draws` to take for a band. A large model has fewer."""
    return min(draws, max(int(draws * (4 * _PLAIN_CELLS / count_cells(model)) ** 2), DRAWS // 2))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _numbers(
    with_r0: bool,
    axis: str | None,
    model: Model,
    settings: dict[str, Float[Array, "point ..."]],
    ts: Float[Array, " point"],
    factors: Float[Array, "point place"],
    ys: Float[Array, "point cell"],
) -> Float[Array, "point quantity"]:
    """r0, the effective r, and then transmission by stratum."""
    name, kept, axes = str(model.transmission), place_axes(axis), transmission_axes(model, axis)
    own = parameter_axes(model, name) if axes else ()

    def at(
        settings: Parameters, t: Scalar, factor: ByPlace, y: Float[Array, " cell"]
    ) -> Float[Array, " quantity"]:
        now = drifting(model, axis).replace(settings).at(t)
        factor = factor.reshape(strata_of(model).shape(kept)) * crowding(
            now, as_states(now, y), axis
        )
        beta = widened(getattr(now, name), own, axes) * widened(factor, kept, axes)
        if not with_r0:
            return jnp.append(jnp.full(2, np.nan), beta)
        if own == axes:
            frozen = with_values(model, {n: getattr(now, n) for n in model.parameter_info()})
            frozen = with_values(frozen, {name: beta})
        else:
            frozen = now.replace(drift_factor=factor, drift_mixing=0.0, drift_imports=0.0)
        return jnp.append(jnp.stack([thresholds(frozen).r0, effective_at(frozen, t, y)[0]]), beta)

    return jax.vmap(compiled(model, at))(settings, ts, factors, ys)


def bands_along(
    ensemble: Ensemble,
    ts: Curve,
    factor: Float[np.ndarray, "draw period place"],
    ys: Float[np.ndarray, "draw period cell"],
) -> dict[str, Float[np.ndarray, "band period ..."]]:
    """Each of QUANTITIES at the times `ts`, where the draws have the compartments `ys`."""
    model, axis, points = ensemble.model, ensemble.layout.axis, len(ys) * len(ts)
    settings = ensemble.settings() | drift_settings(model, ensemble.values, ensemble.prevalence)
    chunk = _CHUNK // max(1, count_cells(model) // _PLAIN_CELLS) ** 2 + 16 * (
        count_cells(model) > _PLAIN_CELLS
    )
    found, with_r0 = [], has_r0(model)
    for first in range(0, points, chunk):
        at = np.divmod(np.arange(first, first + chunk) % points, len(ts))
        own = {name: x[at[0]] for name, x in settings.items()}
        found.append(_numbers(with_r0, axis, model, own, ts[at[1]], factor[at], ys[at]))
    numbers = np.concatenate(found)[:points].reshape(len(ys), len(ts), -1)
    beta = numbers[..., 2:] if transmission_axes(model, axis) else numbers[..., 2]
    return dict(
        zip(QUANTITIES, map(band_of, (beta, numbers[..., 0], numbers[..., 1])), strict=True)
    )


def band_of(draws: Float[np.ndarray, "draw ..."]) -> Float[np.ndarray, "band ..."]:
    """Of the draws that did not break down."""
    sound = np.isfinite(draws).reshape(len(draws), -1).all(axis=1)
    if sound.mean() > 0.5:
        return np.quantile(draws[sound], list(BAND.values()), axis=0)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nanquantile(draws, list(BAND.values()), axis=0)
