"""A stored posterior's draws, as the futures that forecasts, scenarios and sweeps run on."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from dengue_jax.inference.drift.dynamics import drifting
from dengue_jax.inference.drift.futures import Ensemble, Latest, draw_states, run_on, sound_draws
from dengue_jax.inference.drift.history import History, up_to_last_count
from dengue_jax.inference.drift.setup import period_weeks
from dengue_jax.inference.results import Posterior, scalars
from dengue_jax.inference.shapes import Counted, Paths
from dengue_jax.model.definition import Model
from dengue_jax.units import days_per

_DIMENSIONS = {"mean": ("state",), "covariance": ("state", "other_state")}


def stored_draws(history: History) -> dict[str, xr.Dataset]:
    """The groups that `ensemble_of` and `realise` read. Chains follow each other in `sample`."""
    ensemble, course, counted = history.ensemble, history.course, len(history.ensemble.series)
    latest = {
        name: (("sample", *_DIMENSIONS.get(name, ())), x)
        for name, x in ensemble.latest._asdict().items()
    }
    retraced = {
        "first": (("sample", "compartment"), course.first),
        "last": (("sample", "state"), course.states[:, counted - 1]),
        "factor": (("sample", "period"), course.factor[:, :counted].astype(np.float32)),
        "reporting": (("sample", "period"), course.reporting[:, :counted].astype(np.float32)),
    }
    attrs = {"steps": ensemble.steps}
    return {"filtered": xr.Dataset(latest, attrs=attrs), "courses": xr.Dataset(retraced)}


def ensemble_of(posterior: Posterior) -> Ensemble:
    stored = posterior._groups["filtered"]
    return Ensemble(
        model=posterior.model,
        series=up_to_last_count(posterior.series),
        counted=tuple(posterior.provenance.options["observe"]),
        steps=int(stored.attrs["steps"]),
        lags={},
        values={str(n): x.values.reshape(-1, *x.shape[2:]) for n, x in posterior.samples.items()},
        latest=Latest(*(stored[name].values for name in Latest._fields)),
    )


class Realisations(NamedTuple):
    """`settings` hold at the time `since`, and `factor` is the model's `drift_factor` from then on.

    `reporting` turns the observed flows into expected counts. `reports` are the counts of the
    unchanged model: the real ones in the past, and drawn ones after.
    """

    model: Model
    settings: dict[str, Float[np.ndarray, " draw"]]
    since: float
    edges: Float[np.ndarray, " period+1"]
    factor: Paths
    reporting: Paths
    reports: Paths | Counted


def realise(
    posterior: Posterior, chosen: Int[np.ndarray, " draw"], start: float, until: float, seed: int
) -> Realisations:
    """From the filtered state, or if `start` lies within the counts, retracing them from time 0."""
    whole, rng = ensemble_of(posterior), np.random.default_rng(seed)
    series, model, chosen = whole.series, whole.model, np.asarray(chosen)
    end = float(series.edges(model.time_unit)[-1])
    weeks = max(until - end, 0.0) * days_per(model.time_unit) / days_per("week")
    horizon = int(weeks / period_weeks(series)) + 2
    edges = series.extended(horizon).edges(model.time_unit)
    stored, retracing = posterior._groups["courses"], start < end * (1 - 1e-9)
    if retracing:
        chosen = chosen[sound_draws(whole, np.isfinite(stored["last"].values[chosen]).all(1), rng)]
    ensemble = whole.taken(chosen)
    states = stored["last"].values[chosen] if retracing else draw_states(ensemble, rng)
    future = run_on(ensemble, states, horizon, rng)
    chosen, ensemble = chosen[future.origins], ensemble.taken(future.origins)
    y, paths = future.states[:, 0], [future.factor, future.log_reporting, future.counts]
    if retracing:
        y, reporting = stored["first"].values[chosen], stored["reporting"].values[chosen]
        counts = np.broadcast_to(series.cases, reporting.shape)
        past = stored["factor"].values[chosen], reporting + ensemble.log_reporting(0), counts
        paths = [np.concatenate(pair, axis=1) for pair in zip(past, paths, strict=True)]
    else:
        edges = edges[len(series) :]
    settings = scalars(ensemble.settings(), leading=1)
    settings |= dict(zip(model.compartments, y.T, strict=True))
    factor, log_reporting, reports = paths
    return Realisations(
        drifting(model), settings, float(edges[0]), edges, factor, np.exp(log_reporting), reports
    )
