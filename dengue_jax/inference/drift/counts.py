"""How a count is drawn around its expected value, and what it says of that value."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy import special

from dengue_jax.inference.drift.process import OUTLIER_DROP, Process
from dengue_jax.inference.shapes import Curve, PerDraw
from dengue_jax.model.types import Either

# The standard deviation of the log of a share said to be reported, over that log itself.
SHORTFALL_DOUBT = 0.25

_Kinds = Float[Either, "*kind"]


class Evidence(NamedTuple):
    """A count's log likelihood, less that of a rate equal to it, and the first two derivatives of
    that by the mean log rate, from which the Kalman update follows."""

    log_likelihood: _Kinds
    slope: _Kinds
    curve: _Kinds


def poisson_lognormal(cases: PerDraw, mean: _Kinds, variance: _Kinds) -> Evidence:
    """Condition a normal log rate on a Poisson count, by Laplace's method."""
    # At the mode, w = variance · rate solves w + log(w) = target.
    log_variance = jnp.log(variance)
    target = jnp.maximum(log_variance + mean + variance * cases, -500.0)
    soft = jnp.maximum(target, 0.0) + jnp.log1p(jnp.exp(-jnp.abs(target)))
    w = soft * (1 - jnp.log1p(soft) / (2 + soft))  # Within 2%.
    for _ in range(2):
        log_w = jnp.log(w)
        step = (target - w - log_w) / (1 + w)
        w *= 1 + step * (1 + step / (2 + 2 * w))
    mode = log_w + step * (1 - step * w / (2 + 2 * w)) - log_variance
    log_likelihood = (
        cases * (mode - jnp.log(jnp.maximum(cases, 1e-300)) + 1)
        - w / variance
        - (mode - mean) ** 2 / (2 * variance)
        - jnp.log1p(w) / 2
    )
    skew = w / (2 * (1 + w) ** 2)
    return Evidence(log_likelihood, (mode - mean) / variance - skew, -w / (1 + w) / variance)


def saturated(cases: Curve) -> Curve:
    """The log likelihood of a rate equal to each count, which Evidence leaves out."""
    return special.xlogy(cases, cases) - cases - special.gammaln(cases + 1)


def weigh(
    process: Process,
    outliers: bool,
    cases: PerDraw,
    mean: PerDraw,
    variance: PerDraw,
    scale: PerDraw,
) -> tuple[Evidence, PerDraw, PerDraw]:
    """The evidence of a count that may be an outlier. Then, as if it were none, its squared
    standardised error, and the share of that error which is not Poisson noise."""
    noise = process.noise(jnp, scale)
    mean, variance = mean - noise / 2, variance + noise
    usual = poisson_lognormal(cases, mean, variance)
    surprise = usual.slope**2 / -usual.curve, -usual.curve * variance
    if not outliers:
        return usual, *surprise
    size = process.outlier_sd
    odd = poisson_lognormal(cases, mean - OUTLIER_DROP * size, variance + size**2)
    first = usual.log_likelihood + jnp.log1p(-process.outlier_chance)
    total = jnp.logaddexp(first, odd.log_likelihood + jnp.log(process.outlier_chance))
    share = jnp.exp(first - total)
    slope = share * usual.slope + (1 - share) * odd.slope
    doubt = share * (1 - share) * (usual.slope - odd.slope) ** 2
    curve = share * usual.curve + (1 - share) * odd.curve + doubt
    return Evidence(total, slope, curve), *surprise


def draw_counts(
    process: Process,
    log_cases: PerDraw,
    scale: PerDraw,
    normal: PerDraw,
    most: float,
    rng: np.random.Generator,
) -> Int[np.ndarray, "*draw"]:
    """Counts around their expected values. An expectation that is NaN is taken as the `most`."""
    error = process.log_error(np, scale, rng.random(normal.shape) < process.outlier_chance, normal)
    return rng.poisson(np.fmin(np.exp(log_cases + error), most))
