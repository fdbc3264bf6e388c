"""The drifting model's posterior: by NUTS until it has converged, or by Laplace's approximation."""

import itertools

import jax
import numpy as np

from dengue_jax.errors import ComputationError
from dengue_jax.inference.convergence import Health, health_of
from dengue_jax.inference.drift.assessment import assess
from dengue_jax.inference.drift.chains import USUAL_REACH, Chains
from dengue_jax.inference.drift.estimation import approximate, estimate
from dengue_jax.inference.drift.setup import drift_problem
from dengue_jax.inference.drift.target import Normal
from dengue_jax.inference.results import Posterior
from dengue_jax.inference.sampling import Draws, Sampling
from dengue_jax.inference.setup import Choices, Request
from dengue_jax.progress import Progress

# The acceptance rate to aim for, and how far each path should reach.
_TUNINGS = ((0.9, USUAL_REACH), (0.98, 2 * USUAL_REACH))


def calibrate_drifting(
    request: Request, chosen: Choices, sampling: Sampling, progress: Progress
) -> Posterior:
    progress("Finding the mode", 0, 1)
    target = estimate(drift_problem(request, chosen)).target
    progress("Finding the mode", 1, 1)
    rng = np.random.default_rng(sampling.seed)
    if sampling.method == "laplace":
        sampled = _laplace(target, sampling.chains * sampling.lengths[0], rng)
        health = health_of(sampled)
    else:
        sampled, health = _nuts(target, sampling, rng, progress)
    progress("Smoothing", 0, 1)
    posterior = assess(request, target, sampled, health, sampling)
    progress("Smoothing", 1, 1)
    return posterior


def _laplace(target: Normal, draws: int, rng: np.random.Generator) -> Draws:
    points, log_weights = approximate(target, draws + draws // 4 + 8, rng)
    sound = np.flatnonzero(np.isfinite(log_weights))[:draws]
    if sound.size < draws:
        raise ComputationError(
            "The filter breaks down at many draws of the Laplace approximation. Use NUTS."
        )
    return Draws(points[None, sound], {"log_weight": log_weights[None, sound]})


def _nuts(
    target: Normal, sampling: Sampling, rng: np.random.Generator, progress: Progress
) -> tuple[Draws, Health]:
    done, planned = itertools.count(1), 0

    def tick() -> None:
        progress("Sampling with NUTS", next(done), planned)

    chains = Chains(target, sampling.chains, rng, tick)
    for tuning in _TUNINGS:
        planned += sampling.warmup + sampling.lengths[0]
        chains.warm_up(sampling.warmup, *tuning)
        sampled = chains.sample(sampling.lengths[0])
        for shorter, longer in itertools.pairwise([*sampling.lengths, None]):
            health = health_of(sampled)
            # Longer chains mend neither divergences nor, in good time, chains that hardly move.
            hopeless = tuning != _TUNINGS[-1] and health.struggling
            if health.converged or hopeless or longer is None:
                break
            planned += longer - shorter
            more = chains.sample(longer - shorter)
            sampled = jax.tree.map(lambda *parts: np.concatenate(parts, 1), sampled, more)
        if health.converged or not (health.diverged or len(sampling.lengths) > 1):
            break
    return sampled, health
