"""Transmission and r0 through time, over a posterior's draws."""

import functools

import jax
import numpy as np
from jaxtyping import Array, Float

from dengue_jax.analysis.thresholds.reproduction import thresholds
from dengue_jax.data.series import CaseSeries
from dengue_jax.inference.results import Posterior
from dengue_jax.model.definition import Model, apply_settings
from dengue_jax.model.types import ByName, Time, Times
from dengue_jax.statespace.default_priors import has_r0
from dengue_jax.statespace.types import Curve
from dengue_jax.storage.results import BAND

_DRAWS = 200


@functools.lru_cache(maxsize=1)
def transmission_bands(posterior: Posterior) -> dict[str, Float[np.ndarray, "band period ..."]]:
    """The 5%, 50% and 95% points on each period's first day, of whichever the model has of its
    transmission parameter and its instantaneous r0."""
    if posterior.drifts:
        bands = {name: posterior.smoothed[name].values for name in ("transmission", "r0")}
        return {name: band for name, band in bands.items() if np.isfinite(band).any()}
    model, total = posterior.model, posterior.summary()["draws"]
    ts = calendar_of_curves(posterior).edges(model.time_unit)[:-1]
    curves = _curves(model, posterior.settings(min(total, _DRAWS)), ts)
    defined = {name: x for name, x in jax.device_get(curves).items() if np.isfinite(x).all()}
    return {name: np.quantile(x, list(BAND.values()), axis=0) for name, x in defined.items()}


def calendar_of_curves(posterior: Posterior) -> CaseSeries:
    """With fixed cycles, streams have no one calendar, so their curves are weekly."""
    if "streams" not in posterior.summary():
        return posterior.series
    days = posterior._calendar
    return CaseSeries.regular(np.zeros(-(-len(days) // 7)), days.starts[0], "weekly")


def r0_curve(model: Model, ts: Curve) -> Curve:
    """NaN for a model that has no r0."""
    return np.asarray(_curves(model, {}, ts).get("r0", np.nan * ts[None]))[0]


@jax.jit
def _curves(
    model: Model, draws: dict[str, Float[Array, " draw"]], ts: Times
) -> dict[str, Float[Array, "draw time ..."]]:
    def at(drawn: Model, t: Time) -> dict[str, Array]:
        now = drawn.at(t)
        found = {"r0": thresholds(now).r0} if has_r0(model) else {}
        if model.transmission:
            found["transmission"] = getattr(now, model.transmission)
        return found

    def one(_: None, draw: ByName) -> tuple[None, dict[str, Array]]:
        return None, jax.vmap(at, (None, 0))(apply_settings(model, draw)[0], ts)

    # If only the reporting was calibrated, the model has no draws and there is one curve.
    return jax.lax.scan(one, None, draws, length=None if draws else 1)[1]
