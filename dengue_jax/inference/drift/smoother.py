"""Courses of the drift and the compartments, drawn given all the counts.

A backward pass collects what later counts say of each period. The model itself is then run
forward, with each shock drawn given that. So every course is a true solution, which scenarios
can retrace.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar, ScalarLike

from dengue_jax.inference.drift.kalman import Belief, Filter, Step, Vector, carried, scan_real
from dengue_jax.inference.drift.problem import DriftProblem, Periods, Point
from dengue_jax.inference.drift.process import DRIFTS, factor_of
from dengue_jax.machine import after_the_first
from dengue_jax.native import kernel

_CHUNK = 32
_BEND = 0.2
_Series = Float[Array | np.ndarray, "*draw period"]


class Message(NamedTuple):
    """A log likelihood of the state's departure d from the filter's: pull·d − d·precision·d / 2."""

    pull: Vector
    precision: Float[Array, "*batch state state"]


class Guide(NamedTuple):
    """For each drift, its entry and row of the Message that its shock is drawn under."""

    pull: Float[Array, "*batch drift"]
    precision: Float[Array, "*batch drift state"]


class Course(NamedTuple):
    """For one draw of the unknowns. Those `ahead` rest on the earlier counts alone."""

    log_likelihood: _Series  # Less that of a rate equal to the count.
    mean_ahead: _Series  # Of the log expected count.
    variance_ahead: _Series
    scale: _Series
    log_cases: _Series
    factor: _Series  # Of transmission.
    states: Float[
        Array | np.ndarray, "*draw period state"
    ]  # As the filter's, at each period's end.
    first: Float[Array | np.ndarray, "*draw compartment"]
    last: Belief  # After the last count.


def _backward(model: Filter, later: Message, step: Step) -> tuple[Message, Guide]:
    size, (_, slope, curve) = len(model.keep), step.evidence
    whole = carried(step.jacobian, jnp.eye(size))
    onward, counted, left = whole[:-1], whole[-1], 1 + step.variance * curve
    pull = (later.pull + later.precision @ step.update) @ onward + counted * slope / left
    precision = onward.T @ later.precision @ onward - counted * counted[:, None] * curve / left
    pulls, rows = [], []
    for k, variance in enumerate(step.shocks, size - len(DRIFTS)):
        pulls.append(pull[k])
        rows.append(row := precision[k])
        share = variance / (1 + variance * row[k])
        pull, precision = pull - row * pull[k] * share, precision - row * row[:, None] * share
    earlier = Message(pull * model.keep, precision * model.keep * model.keep[:, None])
    return earlier, Guide(jnp.stack(pulls), jnp.stack(rows))


def _forward(
    model: Filter,
    state: Vector,
    now: Periods,
    step: Step,
    guide: Guide,
    normal: Float[Array, " drift"],
) -> tuple[Vector, tuple[Vector, Scalar, Scalar]]:
    state, expected, n = state * model.keep, step.expected, len(model.logged)
    for i in reversed(range(len(DRIFTS))):
        variance = step.shocks[i] / (1 + step.shocks[i] * guide.precision[i, n + i])
        pull = guide.pull[i] - guide.precision[i] @ (state - expected)
        state = state.at[n + i].add(variance * pull + jnp.sqrt(variance) * normal[i])
    drift, foreseen = model.drift(state, now), model.drift(expected, now)
    factor = factor_of(jnp, foreseen) * _tangent((drift - foreseen) / jnp.sqrt(1 + foreseen**2))
    state, log_cases = model.moved(state, factor, now)
    return state, (state, factor, log_cases)


def _tangent(change: Scalar) -> Scalar:
    """The filter explained the counts by transmission times 1 + change, to first order. The
    factor itself would overshoot them. This stays above 0, where the tangent does not."""
    above = jnp.maximum(1 + change, _BEND)
    return above * _BEND / (_BEND + above - 1 - change)


def _course(
    point: Point, normal: Float[Array, "period drift"], problem: DriftProblem, steps: ScalarLike
) -> Course:
    model, periods = Filter(problem, problem.values(point), steps), problem.periods
    filtered = model.run()
    latest = jnp.max(jnp.where(periods.seen, np.arange(periods.seen.size), 0))
    last = jax.tree.map(lambda x: x[latest], filtered.after)
    blank = Message(jnp.zeros_like(last.mean), jnp.zeros_like(last.covariance))
    guides = scan_real(lambda *x: _backward(model, *x), blank, filtered, periods.real, True)[1]
    inputs = periods, filtered, guides, normal
    states, factor, log_cases = scan_real(
        lambda state, each: _forward(model, state, *each), model.first().mean, inputs, periods.real
    )[1]
    return Course(
        log_likelihood=filtered.evidence.log_likelihood,
        mean_ahead=filtered.mean,
        variance_ahead=filtered.variance,
        scale=filtered.scale,
        log_cases=log_cases,
        factor=factor,
        states=states,
        first=jnp.stack(model.start),
        last=last,
    )


_courses = jax.jit(jax.vmap(kernel(_course), (0, 0, None, None)))


def courses(
    problem: DriftProblem, points: Float[np.ndarray, "draw unknown"], steps: int, seed: int
) -> Course:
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
