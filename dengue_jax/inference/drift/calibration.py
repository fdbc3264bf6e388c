"""The drifting model's posterior: by NUTS until it has converged, or by Laplace's approximation."""

import functools
import itertools

import jax
import numpy as np

from dengue_jax.errors import ComputationError
from dengue_jax.inference.convergence import Health, health_of
from dengue_jax.inference.drift.assessment import assess, describe_mode
from dengue_jax.inference.drift.chains import USUAL_REACH, Chains
from dengue_jax.inference.drift.estimation import approximate, estimate
from dengue_jax.inference.drift.setup import drift_problem
from dengue_jax.inference.drift.target import Normal
from dengue_jax.inference.results import Posterior
from dengue_jax.inference.sampling import Draws, Sampling
from dengue_jax.inference.setup import Choices, Request
from dengue_jax.machine import side_by_side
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
    draw = _laplace if sampling.method == "laplace" else sample_chains
    mode, drawn = side_by_side(
        lambda _: describe_mode(target, request.series),
        functools.partial(draw, target, sampling, rng),
        progress,
    )
    progress("Smoothing", 0, 1)
    posterior = assess(request, target, mode, *drawn, sampling)
    progress("Smoothing", 1, 1)
    return posterior


def _laplace(
    target: Normal, sampling: Sampling, rng: np.random.Generator, _: Progress
) -> tuple[Draws, Health]:
    draws = sampling.chains * sampling.lengths[0]
    points, log_weights = approximate(target, draws + draws // 4 + 8, rng)
    sound = np.flatnonzero(np.isfinite(log_weights))[:draws]
    if sound.size < draws:
        raise ComputationError(
            "The filter breaks down at many draws of the Laplace approximation. Use NUTS."
        )
    sampled = Draws(points[None, sound], {"log_weight": log_weights[None, sound]})
    return sampled, health_of(sampled)


def sample_chains(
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
        health = health_of(sampled)
        for shorter, longer in itertools.pairwise(sampling.lengths):
            # Longer chains mend neither divergences nor, in good time, chains that hardly move.
            if health.converged or (health.struggling and tuning != _TUNINGS[-1]):
                break
            planned += sampling.warmup // 3 + longer - shorter
            # Each part is a sound sample, so the coordinates may change between them.
            chains.refit(sampling.warmup // 3)
            more = chains.sample(longer - shorter)
            sampled = jax.tree.map(lambda *parts: np.concatenate(parts, 1), sampled, more)
            health = health_of(sampled)
        if health.converged or not (health.diverged or len(sampling.lengths) > 1):
            break
    return sampled, health
