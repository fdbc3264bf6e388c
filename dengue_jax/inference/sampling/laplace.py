"""Independent draws from a target's Laplace approximation (Tierney and Kadane, 1986)."""

import numpy as np
from jaxtyping import Float

from dengue_jax.errors import ComputationError
from dengue_jax.inference.sampling.convergence import Health, health_of
from dengue_jax.inference.sampling.draws import Draws
from dengue_jax.inference.sampling.target import Target
from dengue_jax.statespace.types import Points


def weighted_draws(
    target: Target, draws: int, rng: np.random.Generator
) -> tuple[Points, Float[np.ndarray, " draw"]]:
    """Draws of x, and their log importance weights: log posterior less log approximation.

    The weights are all equal if the approximation is exact, and zero where the model breaks down.
    """
    xs, log_density = target.approximate(draws, rng)
    return xs, -target.evaluate(xs)[0] - log_density


def sample_laplace(target: Target, draws: int, rng: np.random.Generator) -> tuple[Draws, Health]:
    """A draw at which the model breaks down has no posterior mass, so another takes its place."""
    xs, log_weights = weighted_draws(target, draws, rng)
    if lost := int(np.sum(~np.isfinite(log_weights))):
        more = weighted_draws(target, min(3 * lost + 8, draws + 8), rng)
        xs, log_weights = np.r_[xs, more[0]], np.r_[log_weights, more[1]]
    sound = np.flatnonzero(np.isfinite(log_weights))[:draws]
    if sound.size < draws:
        raise ComputationError(
            "The model cannot be solved at most draws of the Laplace approximation. Use NUTS."
        )
    sampled = Draws(target.points(xs[sound])[None], {"log_weight": log_weights[None, sound]})
    remark = f"The model broke down at {lost} of {draws} draws, and others were drawn instead."
    return sampled, health_of(sampled)._replace(remarks=(remark,) * bool(lost))
