"""An extended Kalman filter for counts, run for a batch of parameter values at once.

The state is the model's compartments (the infected ones as logs) followed by the DRIFTS. The batch
is the last axis of every array.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dengue_jax.core.model import Model
from dengue_jax.forecasting.dynamics import advance
from dengue_jax.native import kernel

# Mean-reverting deviations: two of log transmission, and one of the log reporting fraction.
DRIFTS = ("fast", "slow", "reporting")
# Series are filtered in blocks of this many periods, so that one kernel serves every length.
BLOCK = 32
# Most outliers are missed reports: their mean is this many of their standard deviations low.
OUTLIER_DROP = 0.8
# A surprise is capped as by a t distribution with four degrees of freedom; this is its mean.
_USUAL_SURPRISE = 0.787
# Below about this many cases, noise stops growing as counts fall: Poisson noise takes over.
_FEW_CASES = 10.0
_WILDEST = 3.0  # The log of the most that variances can be multiplied by.


class Process(NamedTuple):
    """The random part of the model, in terms of one period."""

    free: dict[str, Any]
    seeding: Any  # Added to each infected compartment: infection brought in from outside.
    mixing: Any  # Transmission falls as this power of prevalence...
    usual_prevalence: Any  # ...over this, as from `log_prevalence`.
    persistence: Any  # Of each drift.
    shock: Any  # The standard deviation of each drift's innovation.
    noise: Any  # The variance of a log count, beyond Poisson.
    outlier_sd: Any
    outlier_chance: Any
    unrest_gain: Any  # How far one surprise raises the log of every variance.
    unrest_persistence: Any
    calming: Any  # Variances fall as this power of the expected count.
    usual_cases: Any


class Belief(NamedTuple):
    mean: Any
    covariance: Any
    unrest: Any
    log_cases: Any  # The filtered log of the latest expected count.


class Periods(NamedTuple):
    """What is known of each period: a count, which may be NaN, and the calendar's effects."""

    start: Any
    length: Any
    cases: Any
    log_beta: Any
    log_reporting: Any


class Filtered(NamedTuple):
    log_likelihood: Any
    log_cases: Any
    log_beta: Any
    log_beta_variance: Any


def infected_rows(model: Model) -> np.ndarray:
    return np.isin(model.compartments, model.infected)


def log_prevalence(xp: Any, model: Model, y: Any) -> Any:
    """The mean log of the infected compartments."""
    return sum(xp.log(y[i]) for i in np.flatnonzero(infected_rows(model))) / len(model.infected)


def clustering(xp: Any, model: Model, process: Process, y: Any) -> Any:
    """The change in log transmission from uneven mixing: cases cluster among the same people."""
    return -process.mixing * (log_prevalence(xp, model, y) - process.usual_prevalence)


def variance_scale(xp: Any, process: Process, unrest: Any, log_cases: Any) -> Any:
    size = (xp.exp(log_cases) + _FEW_CASES) / (process.usual_cases + _FEW_CASES)
    return xp.exp(xp.minimum(unrest - process.calming * xp.log(size), _WILDEST))


def next_unrest(process: Process, unrest: Any, squared_error: Any, weight: Any = 1.0) -> Any:
    surprise = 5 * squared_error / (4 + squared_error) - _USUAL_SURPRISE
    return process.unrest_persistence * unrest + process.unrest_gain * weight * surprise


def poisson_lognormal(cases: Any, mean: Any, variance: Any) -> tuple[Any, Any, Any]:
    """Condition a normal log rate on a Poisson count, by Laplace's method.

    Returns the log likelihood, less that of a rate equal to the count, and the first and second
    derivatives of it by `mean`, from which the Kalman update follows.
    """
    # At the mode, u = log(variance · rate) solves exp(u) + u = target.
    log_variance = jnp.log(variance)
    target = log_variance + mean + variance * cases
    u = jnp.log(jnp.logaddexp(jnp.maximum(target, -500.0), 0.0))
    for _ in range(3):
        w = jnp.exp(u)
        u -= (w + u - target) / (w + 1)
    w, mode = jnp.exp(u), u - log_variance
    log_likelihood = (
        cases * (mode - jnp.log(jnp.maximum(cases, 1e-300)) + 1)
        - w / variance
        - (mode - mean) ** 2 / (2 * variance)
        - jnp.log1p(w) / 2
    )
    skew = w / (2 * (1 + w) ** 2)
    return log_likelihood, (mode - mean) / variance - skew, -w / (1 + w) / variance


def _observe(process: Process, cases: Any, mean: Any, variance: Any, scale: Any) -> Any:
    """As `poisson_lognormal`, for a count that is either ordinary or an outlier."""
    ordinary = variance + process.noise * scale
    logs, slopes, curves = poisson_lognormal(
        cases,
        jnp.stack([mean, mean - OUTLIER_DROP * process.outlier_sd]),
        jnp.stack([ordinary, ordinary + process.outlier_sd**2]),
    )
    first = logs[0] + jnp.log1p(-process.outlier_chance)
    second = logs[1] + jnp.log(process.outlier_chance)
    total = jnp.logaddexp(first, second)
    share = jnp.exp(first - total)
    slope = share * slopes[0] + (1 - share) * slopes[1]
    doubt = share * (1 - share) * (slopes[0] - slopes[1]) ** 2
    curve = share * curves[0] + (1 - share) * curves[1] + doubt
    return total, slope, curve, slopes[0] ** 2 / -curves[0], -curves[0] * ordinary


def _period(model: Model, process: Process, steps: Any, belief: Belief, now: Periods) -> Any:
    """For one member of the batch."""
    logged = infected_rows(model)
    n, size = len(logged), len(belief.mean)
    scale = variance_scale(jnp, process, belief.unrest, belief.log_cases)
    keep = jnp.concatenate([jnp.ones(n), process.persistence])
    added = jnp.concatenate([jnp.zeros(n), process.shock**2 * scale])
    covariance = belief.covariance * keep * keep[:, None] + jnp.diag(added)

    def move(x: Any) -> Any:
        fast, slow, reporting = x[n:]
        y = [
            jnp.exp(x[i]) + process.seeding[i] if logged[i] else jnp.maximum(x[i], 0.0)
            for i in range(n)
        ]
        log_beta = now.log_beta + fast + slow + clustering(jnp, model, process, y)
        beta = jnp.exp(log_beta)
        moved, flow = advance(model, process.free, y, beta, now.start, now.length, steps)
        y = [jnp.log(value) if log else value for value, log in zip(moved, logged, strict=True)]
        log_cases = jnp.log(flow) + now.log_reporting + reporting
        return jnp.stack([*y, fast, slow, reporting, log_beta, log_cases])

    jacobian, mean = jax.jacfwd(lambda x: (move(x),) * 2, has_aux=True)(belief.mean * keep)
    joint = jacobian @ covariance @ jacobian.T
    joint = (joint + joint.T) / 2

    seen = ~jnp.isnan(now.cases)
    observed = _observe(process, jnp.where(seen, now.cases, 0.0), mean[-1], joint[-1, -1], scale)
    log_likelihood, slope, curve, error, weight = (jnp.where(seen, x, 0.0) for x in observed)
    mean, joint = mean + joint[-1] * slope, joint + joint[-1] * joint[-1][:, None] * curve
    unrest = next_unrest(process, belief.unrest, error, weight)
    return (
        Belief(mean[:size], joint[:size, :size], unrest, mean[-1]),
        Filtered(log_likelihood, mean[-1], mean[-2], joint[-2, -2]),
    )


@jax.jit
@functools.partial(
    jax.vmap, in_axes=(None, -1, -1, Periods(None, None, None, -1, -1), None, None), out_axes=-1
)
@kernel
def _block(
    model: Model, process: Process, belief: Belief, periods: Periods, real: Any, steps: Any
) -> tuple[Belief, Any]:
    def body(belief: Belief, inputs: Any) -> Any:
        now, real = inputs
        after, filtered = _period(model, process, steps, belief, now)
        return jax.tree.map(lambda new, old: jnp.where(real, new, old), after, belief), filtered

    return lax.scan(body, belief, (periods, real))


def run_filter(
    model: Model, process: Process, belief: Belief, periods: Periods, steps: int
) -> tuple[Belief, Filtered]:
    """The belief after the last period, and what was learnt in each."""
    total, blocks = len(periods.cases), []
    rows = np.minimum(np.arange(total + BLOCK), total - 1)
    padded = [values[rows] for values in periods]
    model, process, belief = jax.device_put((model, process, belief))
    for first in range(0, total, BLOCK):
        block = Periods(*(values[first : first + BLOCK] for values in padded))
        real = first + np.arange(BLOCK) < total
        belief, filtered = _block(model, process, belief, block, real, steps)
        blocks.append(filtered)
    history = (np.concatenate(parts)[:total] for parts in zip(*blocks, strict=True))
    return jax.tree.map(np.asarray, belief), Filtered(*history)
