"""What one datum says of a normal predictor, by Laplace's method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import special

from dengue_jax.model.types import Either
from dengue_jax.statespace.effects import Noise
from dengue_jax.statespace.streams.emissions import CountStream, Stream
from dengue_jax.statespace.timeline import Datum

_Each = Float[Either, "*#datum"]
_NEWTON_STEPS = 4


class Evidence(NamedTuple):
    """log p(datum) with the predictor integrated out, less its `constant`, and the first two
    derivatives of that by the predictor's prior mean m.

    If the prior variance is v, the posterior has the mean m + v·score and the variance
    v + v²·hessian (Masreliez, 1975).
    """

    log_likelihood: _Each
    score: _Each
    hessian: _Each


class Surprise(NamedTuple):
    """A count's squared standardised error, and the share of its variance that is not Poisson."""

    squared_error: _Each
    weight: _Each


def constant(stream: Stream, cases: _Each, exposure: _Each) -> Float[np.ndarray, "..."]:
    """The part of the log likelihood that `Evidence` leaves out, since no unknown changes it."""
    if isinstance(stream, CountStream):
        return special.xlogy(cases, cases) - cases - special.gammaln(cases + 1)
    return -np.log1p(exposure) - special.betaln(cases + 1, exposure - cases + 1)


def poisson_lognormal(cases: _Each, mean: _Each, variance: _Each) -> Evidence:
    """For cases ~ Poisson(exp(η)) with η ~ Normal(mean, variance).

    At the mode, w = variance · exp(η) solves w + log w = log variance + mean + variance · cases.
    So w is Wright's ω function, which two of Halley's steps give from Winitzki's (2003) guess.
    """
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


def binomial_logit_normal(positive: _Each, tested: _Each, mean: _Each, variance: _Each) -> Evidence:
    """For positive ~ Binomial(tested, σ(η)) with η ~ Normal(mean, variance).

    The mode is η = mean + variance · s, where s = positive − tested · σ(η). Newton's method solves
    for s, which stays finite as the variance falls to 0.
    """
    share = (positive + 0.5) / (tested + 1)
    information = tested * share * (1 - share)
    score = (jnp.log(share / (1 - share)) - mean) * information / (1 + variance * information)
    for _ in range(_NEWTON_STEPS):
        share = jax.nn.sigmoid(mean + variance * score)
        information = tested * share * (1 - share)
        score += (positive - tested * share - score) / (1 + variance * information)
    mode = mean + variance * score
    log_likelihood = (
        positive * mode
        - tested * jnp.logaddexp(mode, 0.0)
        - variance * score**2 / 2
        - jnp.log1p(variance * information) / 2
    )
    shrinkage = 1 / (1 + variance * information)
    skew = variance * information * (1 - 2 * share) * shrinkage**2 / 2
    return Evidence(log_likelihood, score - skew, -information * shrinkage)


def count_evidence(
    noise: Noise, outliers: bool, datum: Datum, mean: _Each, variance: _Each, volatility: _Each
) -> tuple[Evidence, Surprise]:
    """Of a count that may be an outlier, by matching the mixture's two moments.

    The surprise is that of a count which is taken as no outlier.
    """

    def given(is_outlier: bool) -> tuple[Evidence, _Each]:
        shift, spread = noise.moments(jnp, volatility, datum.exposure, is_outlier)
        return poisson_lognormal(datum.cases, mean + shift, variance + spread), variance + spread

    usual, whole = given(False)
    surprise = Surprise(usual.score**2 / -usual.hessian, -usual.hessian * whole)
    if not outliers:
        return usual, surprise
    odd = given(True)[0]
    first = usual.log_likelihood + jnp.log1p(-noise.outlier_chance)
    total = jnp.logaddexp(first, odd.log_likelihood + jnp.log(noise.outlier_chance))
    share = jnp.exp(first - total)
    score = share * usual.score + (1 - share) * odd.score
    between = share * (1 - share) * (usual.score - odd.score) ** 2
    hessian = share * usual.hessian + (1 - share) * odd.hessian + between
    return Evidence(total, score, hessian), surprise
