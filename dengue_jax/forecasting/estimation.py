"""The posterior of the unknowns: its mode by Newton's method, and draws around it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import linalg, special

from dengue_jax.errors import ComputationError, warn
from dengue_jax.forecasting.kalman import Belief, Filtered, Process, infected_rows
from dengue_jax.forecasting.state_space import StateSpace

_NUDGE = 1e-6
_MOST_ITERATIONS = 150
_SCORING_ITERATIONS = 5
_ENOUGH_GAIN = 0.01  # In log posterior: far below what the data can tell apart.
_STEP_TOLERANCE = 2e-3  # On the log of every filtered count, when the step is halved.
_MOST_STEPS_PER_WEEK = 64
_PARAMETER_DRAWS = 128
_VAGUEST = 4.0  # The variance of log prevalence.


class Mode(NamedTuple):
    space: StateSpace
    z: np.ndarray
    precision: np.ndarray


class Ensemble(NamedTuple):
    """Draws of the unknowns, each with its filtered state. The draw is the last axis."""

    z: np.ndarray
    process: Process
    log_beta: np.ndarray
    belief: Belief
    history: Filtered
    weights: np.ndarray


def _width(space: StateSpace) -> int:
    """One batch size for every use of the filter, so that it compiles once."""
    return 4 * (space.size // 4 + 1)


def _log_posterior(z: np.ndarray, history: Filtered) -> np.ndarray:
    total = history.log_likelihood.sum(0) - (z**2).sum(0) / 2
    return np.where(np.isfinite(total), total, -np.inf)


@np.errstate(all="ignore")  # A trial that breaks down scores minus infinity.
def find_mode(space: StateSpace) -> Mode:
    """The mode, at a solver step short enough that halving it changes nothing."""
    while space.steps_per_week <= _MOST_STEPS_PER_WEEK:
        finer = dataclasses.replace(space, steps_per_week=2 * space.steps_per_week)
        if (z := _best_start(space)) is not None:
            z, precision = _climb(space, z)
            if _agree(space, finer, z):
                return Mode(space, z, precision)
        space = finer
    raise ComputationError(
        f"{type(space.model).__name__} cannot follow the counts of {space.series.name!r}: its "
        "solution breaks down at every step tried. Check the population and the parameters set, "
        "or choose another model."
    )


def _agree(space: StateSpace, finer: StateSpace, z: np.ndarray) -> bool:
    batch = np.tile(z[:, None], _width(space))
    coarse, fine = (each.filter(batch)[-1].log_cases[:, 0] for each in (space, finer))
    return bool(np.abs(coarse - fine).max() <= _STEP_TOLERANCE)


def _best_start(space: StateSpace) -> np.ndarray | None:
    """The prior's centre, at the best reporting odds: low ones can exhaust the susceptible."""
    z = np.zeros((space.size, _width(space)))
    z[0] = np.linspace(-2, 14, z.shape[1])
    scores = _log_posterior(z, space.filter(z)[-1])
    return z[:, scores.argmax()] if np.isfinite(scores).any() else None


def _local(space: StateSpace, z: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The log posterior, its gradient, and its curvature as the outer product of the scores.

    Differences across the batch give every period's score in one pass of the same kernel.
    """
    batch = z[:, None] + _NUDGE * np.eye(space.size, _width(space), k=1)
    history = space.filter(batch)[-1]
    terms = history.log_likelihood
    scores = (terms[:, 1 : space.size + 1] - terms[:, :1]) / _NUDGE
    value = _log_posterior(batch, history)[0] if np.isfinite(scores).all() else -np.inf
    return value, scores.sum(0) - z, scores.T @ scores + np.eye(space.size)


def _climb(space: StateSpace, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Damped Newton steps. Where scoring is slow to end, BFGS takes over the curvature."""
    value, gradient, precision = _local(space, z)
    curvature, damping = precision, 1.0
    for iteration in range(_MOST_ITERATIONS):
        if gradient @ np.linalg.solve(curvature, gradient) / 2 < _ENOUGH_GAIN or damping > 1e6:
            return z, precision
        step = np.linalg.solve(curvature + damping * np.eye(len(z)), gradient)
        trial = _local(space, z + step)
        gain = (trial[0] - value) / (gradient @ step - step @ curvature @ step / 2)
        damping = damping / 3 if gain > 0.6 else damping if gain > 0.25 else 4 * damping + 1
        if gain > 0:
            change, expected = gradient - trial[1], curvature @ step
            z, (value, gradient, precision) = z + step, trial
            if iteration < _SCORING_ITERATIONS:
                curvature = precision
            elif change @ step > 0:
                curvature = curvature + np.outer(change, change) / (change @ step)
                curvature -= np.outer(expected, expected) / (expected @ step)
    warn(
        f"The fit to {space.series.name!r} up to {space.series.starts[-1]} was still improving "
        "when it stopped. Check the forecast with a backtest."
    )
    return z, precision


@np.errstate(all="ignore")
def draw_ensemble(mode: Mode, rng: np.random.Generator) -> Ensemble:
    """Mirrored draws from Laplace's approximation, reweighted towards the posterior itself."""
    width = _width(mode.space)
    batches = -(-_PARAMETER_DRAWS // width)
    normal = rng.standard_normal((len(mode.z), batches * width // 2))
    normal = np.c_[normal, -normal]
    z = mode.z[:, None] + linalg.solve_triangular(linalg.cholesky(mode.precision), normal)
    runs = [mode.space.filter(batch) for batch in np.split(z, batches, axis=1)]
    joined: Any = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *runs)
    process, log_beta, belief, history = joined
    log_weights = _log_posterior(z, history) + (normal**2).sum(0) / 2
    # Zeros bound prevalence from above only. A draw that explains them by a very vague belief
    # escapes the penalty for the outbreaks that it would have caused, so it is left out.
    rows = np.flatnonzero(infected_rows(mode.space.model))
    vagueness = belief.covariance[rows, rows].max(axis=0)
    log_weights[vagueness > max(_VAGUEST, 2 * np.nanmedian(vagueness))] = -np.inf
    if np.isfinite(log_weights).mean() < 0.25:
        raise ComputationError(
            f"{type(mode.space.model).__name__} breaks down for most plausible values of its "
            "parameters. Free fewer of them, or choose another model."
        )
    # Capped, so that a quarter of the draws share the top weight and no few can decide.
    cap = np.sort(log_weights)[-len(log_weights) // 4]
    weights = special.softmax(np.minimum(log_weights, cap))
    return Ensemble(z, process, log_beta, belief, history, weights)
