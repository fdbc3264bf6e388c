"""What may come: the full nonlinear model, run on from draws of the filtered state."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from dengue_jax.analysis.flows import among
from dengue_jax.data.series import CaseSeries, population_of
from dengue_jax.errors import ComputationError, warn
from dengue_jax.inference.defaults import weekly_cases
from dengue_jax.inference.drift import predictors
from dengue_jax.inference.drift.counts import draw_counts
from dengue_jax.inference.drift.dynamics import advance_all, drifting, infected_people
from dengue_jax.inference.drift.kalman import logged_rows
from dengue_jax.inference.drift.problem import drift_settings, log_reporting
from dengue_jax.inference.drift.process import DRIFTS, Process
from dengue_jax.inference.drift.setup import calendar, period_weeks
from dengue_jax.inference.problem import DRIFT, of_the_model
from dengue_jax.inference.shapes import Counted, ParameterDraws, Paths, PerDraw
from dengue_jax.model.definition import Model
from dengue_jax.model.types import Either

# Paths wander further than the filtered state did, so they take shorter steps than it needed.
_REFINEMENTS = (2, 16)
_NOTABLE_LOSS, _MOST_LOST = 0.01, 0.25

_ByDraw = Float[np.ndarray, " draw"]
State = Float[np.ndarray, "draw state"]  # As the filter's.


class Latest(NamedTuple):
    """For each draw of the unknowns, what is known at the end of the last counted period."""

    mean: State
    covariance: Float[np.ndarray, "draw state state"]
    unrest: _ByDraw
    scale: _ByDraw
    prevalence: _ByDraw  # The usual one.
    share: _ByDraw  # Counts for each unit of the observed flows, but for season and drift.
    headroom: _ByDraw
    level: _ByDraw  # Mean transmission, over that which sustains the usual course.


@dataclasses.dataclass(frozen=True, eq=False)
class Ensemble:
    """Draws of everything that the future depends on. `series` ends with a count."""

    model: Model
    series: CaseSeries
    counted: tuple[str, ...]
    steps: int
    lags: Mapping[str, int]
    values: ParameterDraws
    latest: Latest

    def taken(self, chosen: Int[np.ndarray, " draw"]) -> Self:
        values, latest = jax.tree.map(lambda x: x[chosen], (self.values, self.latest))
        return dataclasses.replace(self, values=values, latest=latest)

    def settings(self) -> ParameterDraws:
        """The parameters of `drifting(model)`, but for the drift's factor."""
        own = {
            name: x
            for name, x in self.values.items()
            if of_the_model(name) and name not in self.model.compartments and x.ndim < 3
        }
        return own | jax.device_get(drift_settings(self.model, self.values, self.latest.prevalence))

    def log_reporting(self, ahead: int) -> Paths:
        """But for the drift, in each period of the series and `ahead` more."""
        periods = calendar(self.series.extended(ahead), self.model.time_unit, {})
        values = {name: x[:, None] for name, x in self.values.items()}
        return np.asarray(log_reporting(np, values, self.latest.share[:, None], periods))


class Future(NamedTuple):
    counts: Counted
    factor: Paths  # Of transmission.
    log_reporting: Paths
    states: Float[np.ndarray, "draw period compartment"]  # On each period's first day.
    origins: Int[np.ndarray, " draw"]  # Each path's draw: its own, unless that broke down.


def decoded(model: Model, states: Float[np.ndarray, "... state"]) -> Float[np.ndarray, "... _"]:
    """The compartments of the filter's states."""
    logged = logged_rows(model)
    x = states[..., : logged.size]
    return np.where(logged, np.exp(np.where(logged, x, 0.0)), np.maximum(x, 0.0))


def draw_states(ensemble: Ensemble, rng: np.random.Generator) -> State:
    latest, model = ensemble.latest, ensemble.model
    # Compartments differ in size by many orders, so it is the correlations that are factorised.
    spread = np.sqrt(np.maximum(np.diagonal(latest.covariance, axis1=1, axis2=2), 1e-100))
    correlation = np.nan_to_num(latest.covariance / spread[:, None] / spread[..., None])
    sizes, vectors = np.linalg.eigh(np.clip(correlation, -1, 1))
    roots = spread[..., None] * (vectors * np.sqrt(np.maximum(sizes, 0.0))[:, None]) @ vectors.mT
    states = latest.mean + np.einsum("dij,jd->di", roots, _mirrored(rng, *latest.mean.shape[::-1]))
    # A normal tail can hold more people than there are. Reporting then takes up the excess.
    people = among(model, infected_people(model))
    ill = decoded(model, states)[:, people].sum(1)
    excess = np.log(np.maximum(ill / (latest.prevalence * latest.headroom), 1.0))
    return states + np.outer(excess, np.r_[-1.0 * logged_rows(model), 0.0, 0.0, 1.0])


@np.errstate(all="ignore")  # A path that breaks down turns to NaN, and is counted.
def run_on(ensemble: Ensemble, states: State, horizon: int, rng: np.random.Generator) -> Future:
    series, model, draws = ensemble.series, drifting(ensemble.model), len(states)
    weeks = period_weeks(series)
    process = Process.of(np, ensemble.values, weeks, weekly_cases(series) * weeks)
    edges = series.extended(horizon).edges(model.time_unit)[len(series) :]
    reporting, weather = ensemble.log_reporting(horizon).T[len(series) :], np.zeros((horizon, 1))
    for i, anomaly in enumerate(predictors.anomalies(series, ensemble.lags)):
        effect = ensemble.values[f"{DRIFT}covariates"][:, i]
        weather = weather + effect * anomaly.future(horizon, draws, rng)

    y = decoded(model, states).T
    drifts: Float[Either, "drift draw"] = states.T[-len(DRIFTS) :]
    unrest: PerDraw = ensemble.latest.unrest
    scale: PerDraw = ensemble.latest.scale
    settings, kept = ensemble.settings(), []
    for i in range(horizon):
        normal = _mirrored(rng, len(DRIFTS) + 1, draws)
        during, drifts = process.drifted(np, drifts, normal[1:], scale)
        factor = process.factor(np, during[0] + during[1] + weather[i])
        moved, flow = _advanced(ensemble, y, edges[i : i + 2], settings | {"drift_factor": factor})
        log_cases = np.log(flow) + reporting[i] + during[2]
        counts = draw_counts(process, log_cases, scale, normal[0], population_of(series), rng)
        kept.append((counts, factor, reporting[i] + during[2], y.T))
        y, (unrest, scale) = moved, process.unsettled(np, unrest, normal[1:], log_cases)
    origins = sound_draws(ensemble, np.isfinite(log_cases), rng)
    return Future._make([*(np.stack(x, 1)[origins] for x in zip(*kept, strict=True)), origins])


def _mirrored(rng: np.random.Generator, rows: int, draws: int) -> Float[np.ndarray, "row draw"]:
    half = rng.standard_normal((rows, (draws + 1) // 2))
    return np.c_[half, -half][:, :draws]


def _advanced(
    ensemble: Ensemble,
    y: Float[np.ndarray, "compartment draw"],
    edges: Float[np.ndarray, " 2"],
    settings: Mapping[str, Float[Either, "draw ..."]],
) -> tuple[Float[np.ndarray, "compartment draw"], _ByDraw]:
    """The next state and the observed flow; NaN on a path that no step can follow."""
    model, span = drifting(ensemble.model), (edges[0], edges[1] - edges[0])
    for refinement in _REFINEMENTS:
        steps = refinement * ensemble.steps
        moved, flow = advance_all(model, ensemble.counted, y, *span, steps, settings)
        sound = np.isfinite(moved).all(axis=0) & (flow >= 0)
        if (sound | np.isnan(y[0])).all():
            break
    return np.where(sound, moved, np.nan), np.where(sound, np.maximum(flow, 1e-300), np.nan)


def sound_draws(
    ensemble: Ensemble, sound: Bool[np.ndarray, " draw"], rng: np.random.Generator
) -> Int[np.ndarray, " draw"]:
    """The paths to keep, with others in place of those that left the model's range."""
    lost = 1 - sound.mean()
    problem = (
        f"{type(ensemble.model).__name__} breaks down on {lost:.0%} of the sample paths from "
        f"{ensemble.series.starts[-1]}"
    )
    if lost > _MOST_LOST:
        raise ComputationError(f"{problem}. Shorten the horizon, or choose another model.")
    if lost > _NOTABLE_LOSS:
        warn(f"{problem}. They are left out, so the upper quantiles may be too low.")
    return np.where(sound, np.arange(len(sound)), rng.choice(np.flatnonzero(sound), len(sound)))
