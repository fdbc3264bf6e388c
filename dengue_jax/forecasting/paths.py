"""Sample paths: the full nonlinear model, run on from draws of the filtered state."""

from typing import Any

import jax
import numpy as np

from dengue_jax.data.series import population_of
from dengue_jax.errors import ComputationError, warn
from dengue_jax.forecasting.dynamics import advance_paths
from dengue_jax.forecasting.estimation import Ensemble
from dengue_jax.forecasting.kalman import (
    OUTLIER_DROP,
    Belief,
    clustering,
    infected_rows,
    next_unrest,
    variance_scale,
)
from dengue_jax.forecasting.state_space import StateSpace

# Paths wander further than the filtered state did, so they take shorter steps than it needed.
_REFINEMENTS = (2, 16)
_NOTABLE_LOSS, _MOST_LOST = 0.01, 0.25


@np.errstate(all="ignore")  # A path that breaks down turns to NaN, and is counted.
def sample_paths(
    space: StateSpace, ensemble: Ensemble, horizon: int, draws: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Counts and log transmission, as [period ahead, path], and each path's ensemble member."""
    shares = (rng.permutation(draws) + 0.5) / draws
    chosen = np.searchsorted(np.cumsum(ensemble.weights), shares)
    z, process, level, belief = jax.tree.map(lambda x: x[..., chosen], tuple(ensemble[:4]))
    values, logged = space.values(z), infected_rows(space.model)
    longer = space.calendar(values, space.series.extended(horizon))
    periods = jax.tree.map(lambda x: x[-horizon:], longer)
    log_beta = periods.log_beta + level
    for anomaly, effect in zip(space.anomalies, values["covariates"], strict=True):
        log_beta += effect * anomaly.future(horizon, draws, rng)

    state = _draw_states(ensemble.belief, chosen, rng)
    y = [np.exp(x) if log else np.maximum(x, 0.0) for x, log in zip(state, logged, strict=False)]
    drifts, unrest, log_cases = state[len(logged) :], belief.unrest, belief.log_cases
    counts = np.empty((horizon, draws))
    for i in range(horizon):
        scale = variance_scale(np, process, unrest, log_cases)
        shocks = _mirrored(rng, len(drifts) + 1, draws)
        drifts = process.persistence * drifts + process.shock * np.sqrt(scale) * shocks[1:]
        seeded = list(y + process.seeding)
        log_beta[i] += drifts[0] + drifts[1] + clustering(np, space.model, process, seeded)
        y, flow = _advanced(
            space, process.free, seeded, np.exp(log_beta[i]), periods.start[i], periods.length[i]
        )
        log_cases = np.log(flow) + periods.log_reporting[i] + drifts[2]
        outlier = (rng.random(draws) < process.outlier_chance) * process.outlier_sd
        noise = np.sqrt(process.noise * scale + outlier**2) * shocks[0] - OUTLIER_DROP * outlier
        population = population_of(space.series)
        counts[i] = rng.poisson(np.fmin(np.exp(log_cases + noise), population))
        unrest = next_unrest(process, unrest, shocks[1] ** 2)
    kept = _possible(space, np.isfinite(log_cases), rng)
    return counts[:, kept], log_beta[:, kept], chosen[kept]


def _mirrored(rng: np.random.Generator, rows: int, draws: int) -> np.ndarray:
    half = rng.standard_normal((rows, (draws + 1) // 2))
    return np.c_[half, -half][:, :draws]


def _draw_states(belief: Belief, chosen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    used, which = np.unique(chosen, return_inverse=True)
    covariance = np.moveaxis(belief.covariance[..., used], -1, 0)
    # Compartments differ in size by many orders, so it is the correlations that are factorised.
    spread = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 1e-100))
    sizes, vectors = np.linalg.eigh(
        np.clip(covariance / spread[:, None] / spread[..., None], -1, 1)
    )
    roots = spread[..., None] * (vectors * np.sqrt(np.maximum(sizes, 0.0))[:, None]) @ vectors.mT
    normal = _mirrored(rng, len(belief.mean), len(chosen))
    return belief.mean[:, chosen] + np.einsum("dij,jd->id", roots[which], normal)


def _advanced(space: StateSpace, free: Any, y: Any, *period: Any) -> tuple[Any, np.ndarray]:
    """The next state and the reported flow; NaN on a path that no step can follow."""
    for refinement in _REFINEMENTS:
        moved, flow = advance_paths(space.model, free, y, *period, refinement * space.steps)
        moved, flow = np.array(moved), np.asarray(flow)
        sound = np.isfinite(moved).all(axis=0) & (flow > 0)
        if (sound | np.isnan(y[0])).all():
            break
    return np.where(sound, moved, np.nan), np.where(sound, flow, np.nan)


def _possible(space: StateSpace, sound: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The paths to keep, with others in place of those that left the model's range.

    A normal draw of the state can, in its far tail, hold more people than there are.
    """
    lost = 1 - sound.mean()
    problem = (
        f"{type(space.model).__name__} breaks down on {lost:.0%} of the sample paths from "
        f"{space.series.starts[-1]}"
    )
    if lost > _MOST_LOST:
        raise ComputationError(f"{problem}. Shorten the horizon, or choose another model.")
    if lost > _NOTABLE_LOSS:
        warn(f"{problem}. They are left out, so the upper quantiles may be too low.")
    return np.where(sound, np.arange(len(sound)), rng.choice(np.flatnonzero(sound), len(sound)))
