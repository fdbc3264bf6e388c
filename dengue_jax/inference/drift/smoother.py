"""Courses of the drift and the compartments, drawn given all the counts.

A backward pass collects what later counts say of each period. The model itself is then run
forward, with each shock drawn given that. So every course is a true solution, which scenarios
can retrace.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, ScalarLike

from dengue_jax.inference.drift.kalman import (
    Belief,
    Filter,
    Step,
    carried,
    scan_real,
    shock_effects,
    shocked,
)
from dengue_jax.inference.drift.problem import DriftProblem, Periods
from dengue_jax.inference.drift.process import DRIFTS
from dengue_jax.inference.shapes import PerDraw, Point, Points, Vector
from dengue_jax.machine import after_the_first
from dengue_jax.model.types import Either
from dengue_jax.native import kernel

_CHUNK = 32
_BEND = 0.2
_Series = Float[np.ndarray, "*draw period"]


class Message(NamedTuple):
    """A log likelihood of the state's departure d from the filter's: pull·d − d·precision·d / 2."""

    pull: Vector
    precision: Float[Either, "*batch state state"]


class Guide(NamedTuple):
    """What later counts say of each shock. Given the departure d of the next state and the log
    count so far, its log likelihood has the slope pull − row·d, and the curvature `firmness`."""

    pull: Float[Either, "*batch drift"]
    row: Float[Either, "*batch drift state+1"]
    firmness: Float[Either, "*batch drift"]


class Course(NamedTuple):
    """For one draw of the unknowns. Those `ahead` rest on the earlier counts alone."""

    log_likelihood: _Series  # Less that of a rate equal to the count.
    mean_ahead: _Series  # Of the log expected count.
    variance_ahead: _Series
    scale: _Series
    log_cases: _Series
    factor: _Series  # Of transmission.
    reporting: _Series  # Its drift.
    states: Float[np.ndarray, "*draw period state"]  # As the filter's, at each period's end.
    first: Float[np.ndarray, "*draw compartment"]
    last: Belief  # After the last count.


def _backward(model: Filter, later: Message, step: Step) -> tuple[Message, Guide]:
    (_, slope, curve), guides = step.evidence, []
    left = 1 + step.variance * curve
    pull = jnp.append(later.pull + later.precision @ step.update, slope / left)
    precision = jnp.pad(later.precision, (0, 1)).at[-1, -1].set(-curve / left)
    for effect, variance in zip(shock_effects(step.jacobian, step.delay), step.shocks, strict=True):
        row = precision @ effect
        guides.append(guide := Guide(pull @ effect, row, row @ effect))
        share = variance / (1 + variance * guide.firmness)
        pull, precision = pull - row * guide.pull * share, precision - row * row[:, None] * share
    onward = carried(step.jacobian, jnp.diag(model.keep))
    earlier = Message(pull @ onward, onward.T @ precision @ onward)
    return earlier, Guide(*map(jnp.stack, zip(*guides, strict=True)))


def _forward(
    model: Filter,
    state: Vector,
    now: Periods,
    step: Step,
    guide: Guide,
    normal: Float[Either, " drift"],
) -> tuple[Vector, tuple[Vector, PerDraw, PerDraw, PerDraw]]:
    state, shocks = state * model.keep, jnp.zeros(len(DRIFTS))
    departure = carried(step.jacobian, (state - step.expected)[:, None])[:, 0]
    for i, effect in reversed(list(enumerate(shock_effects(step.jacobian, step.delay)))):
        variance = step.shocks[i] / (1 + step.shocks[i] * guide.firmness[i])
        shock = (
            variance * (guide.pull[i] - guide.row[i] @ departure) + jnp.sqrt(variance) * normal[i]
        )
        shocks, departure = shocks.at[i].set(shock), departure + shock * effect
    during = shocked(state, (1 - step.delay) * shocks)
    drift, foreseen = model.drift(during, now), model.drift(step.expected, now)
    change = (drift - foreseen) / jnp.sqrt(1 + (foreseen / model.process.bend) ** 2)
    factor = model.process.factor(jnp, foreseen) * _tangent(change)
    state, log_cases = model.moved(during, step.delay * shocks, factor, now)
    return state, (state, factor, during[-1], log_cases)


def _tangent(change: PerDraw) -> PerDraw:
    """The filter explained the counts by transmission times 1 + change, to first order. The
    factor itself would overshoot them. This stays above 0, where the tangent does not."""
    above = jnp.maximum(1 + change, _BEND)
    return above * _BEND / (_BEND + above - 1 - change)


def _course(
    point: Point, normal: Float[Either, "period drift"], problem: DriftProblem, steps: ScalarLike
) -> Course:
    model, periods = Filter(problem, problem.values(point), steps), problem.periods
    filtered = model.run()
    latest = jnp.max(jnp.where(periods.seen, np.arange(periods.seen.size), 0))
    last = jax.tree.map(lambda x: x[latest], filtered.after)
    blank = Message(jnp.zeros_like(last.mean), jnp.zeros_like(last.covariance))
    guides = scan_real(lambda *x: _backward(model, *x), blank, filtered, periods.real, True)[1]
    inputs = periods, filtered, guides, normal
    states, factor, reporting, log_cases = scan_real(
        lambda state, each: _forward(model, state, *each), model.first().mean, inputs, periods.real
    )[1]
    ahead = filtered.evidence.log_likelihood, filtered.mean, filtered.variance, filtered.scale
    return Course._make(
        [*ahead, log_cases, factor, reporting, states, jnp.stack(model.start), last]
    )


_courses = jax.jit(jax.vmap(kernel(_course), (0, 0, None, None)))


def courses(problem: DriftProblem, points: Points, steps: int, seed: int) -> Course:
    """One for each point, with the draw on the first axis."""
    capacity, length = problem.periods.real.size, int(problem.periods.real.sum())
    held = jax.device_put(problem)

    def chunk(first: int) -> Course:
        part, normal = points[first : first + _CHUNK], np.zeros((_CHUNK, capacity, len(DRIFTS)))
        rng = np.random.default_rng([seed, first])
        normal[:, :length] = rng.standard_normal((_CHUNK, length, len(DRIFTS)))
        found = _courses(np.resize(part, (_CHUNK, points.shape[1])), normal, held, steps)
        found = jax.tree.map(lambda x: np.asarray(x)[: len(part)], found)
        return Course(*(x[:, :length].copy() for x in found[:-2]), *found[-2:])

    parts = after_the_first(chunk, range(0, len(points), _CHUNK))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)
