"""Adaptive steps of a diffrax solver, as one loop that can be compiled whole."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree, Scalar

from dengue_jax.solve.trajectory import Status

FIRST_STEP = 1e-3
_SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 0.9, 0.2, 10.0
_TINY_STEP = 1e-12  # As a share of the time.
_ROUNDING = 8 * np.finfo(float).eps


class Tolerances(NamedTuple):
    relative: float
    absolute: Float[Array, " state"]
    longest_step: Scalar | None = None


class _Progress(NamedTuple):
    t: Scalar
    y: PyTree
    solver_state: PyTree
    dt: Scalar  # The next step to try.
    piece: Int[Array, ""]  # How many jumps lie behind.
    attempts: Int[Array, ""]
    finite: Bool[Array, ""]  # Whether the last attempt was.
    before: Scalar  # The start of the last attempt, and what interpolates it.
    dense: PyTree


def integrate(
    field: Callable[[Scalar, PyTree, Scalar], PyTree],
    solver: diffrax.AbstractSolver,
    y0: PyTree,
    ts: Float[Array, " time"],
    jumps: Float[Array, " jump"],
    tolerances: Tolerances,
    max_steps: int,
) -> tuple[Float[Array, "time state"], Int[Array, ""]]:
    """The solution at `ts`, and its Status. Steps end on each of the increasing `jumps`.

    `field(t, y, inside)` is also given a time all but equal to `t`, on the step's side of any jump.
    """
    start, end = ts[0], ts[-1]

    def within(t: Scalar, y: PyTree, bounds: tuple[Scalar, Scalar]) -> PyTree:
        return field(t, y, t + _nudge(t, *bounds))

    term = diffrax.ODETerm(within)  # type: ignore[arg-type]
    exponent = -0.5 / solver.error_order(term)  # type: ignore[operator]
    size = jnp.max(jnp.abs(ravel_pytree(y0)[0]))
    lenient = jnp.maximum(tolerances.absolute, tolerances.relative * jnp.where(size > 0, size, 1.0))

    def bounds(piece: Int[Array, ""]) -> tuple[Scalar, Scalar]:
        if not jumps.size:
            return start, end
        low = jnp.where(piece > 0, jumps[piece - 1], start)
        high = jnp.where(piece < jumps.size, jumps[piece], end)
        return jnp.where(low > start, low, start), jnp.where(high < end, high, end)

    def attempt(now: _Progress) -> _Progress:
        low, stop = bounds(now.piece)
        lands = now.t + now.dt >= stop
        t = jnp.where(lands, stop, now.t + now.dt)
        y, error, dense, solver_state, _ = solver.step(
            term, now.t, t, now.y, (low, stop), now.solver_state, now.t == low
        )
        # What has only begun to fill has a large relative error however short the step.
        tiny = now.dt <= _TINY_STEP * jnp.maximum(jnp.abs(now.t), 1.0)
        judged = tolerances._replace(absolute=jnp.where(tiny, lenient, tolerances.absolute))
        square, finite = _squared_error(*lax.stop_gradient((now.y, y, error, judged)))
        good = square < 1
        factor = jnp.clip(
            _SAFETY * square**exponent, jnp.where(good, 1, _MOST_SHRINKING), _MOST_GROWTH
        )
        dt = lax.stop_gradient(t - now.t) * factor
        # A step that a stop cut short says little about how long the next can be.
        dt = jnp.where(good & lands, jnp.maximum(dt, now.dt), dt)
        if tolerances.longest_step is not None:
            dt = jnp.minimum(dt, tolerances.longest_step)
        if_good = functools.partial(jnp.where, good)
        t, y, solver_state = jax.tree.map(if_good, (t, y, solver_state), now[:3])
        piece = now.piece + (good & lands)
        return _Progress(t, y, solver_state, dt, piece, now.attempts + 1, finite, now.t, dense)

    def report(now: _Progress, t: Scalar) -> tuple[_Progress, Float[Array, " state"]]:
        def behind(now: _Progress) -> Bool[Array, ""]:
            alive = (now.attempts < max_steps) & (now.t + now.dt > now.t)
            return alive & ((now.t < t) | (now.t == start))

        now = lax.while_loop(behind, attempt, now)
        curve = solver.interpolation_cls(t0=now.before, t1=now.t, **now.dense)
        value, end_of_step = (ravel_pytree(y)[0] for y in (curve.evaluate(t), now.y))
        # Rounding in the curve would give a flow that stops here a trace in the next period.
        return now, value + lax.stop_gradient(jnp.where(t == now.t, end_of_step - value, 0))

    solver_state = solver.init(term, start, end, y0, (start, end))
    dense = jax.eval_shape(
        lambda: solver.step(term, start, end, y0, (start, end), solver_state, True)[2]
    )
    first = _Progress(
        start,
        y0,
        solver_state,
        jnp.asarray(FIRST_STEP, float),
        jnp.sum(jumps <= start),
        jnp.zeros((), int),
        jnp.array(True),
        start,
        jax.tree.map(jnp.zeros_like, dense),
    )
    last, values = lax.scan(report, first, ts)
    broken = ~last.finite & (last.attempts < max_steps)
    failure = jnp.where(broken, Status.NOT_FINITE.value, Status.TOO_MANY_STEPS.value)
    return values, jnp.where(last.t >= end, Status.OK.value, failure)


def _nudge(t: Scalar, low: Scalar, high: Scalar) -> Scalar:
    margin = lax.stop_gradient(_ROUNDING * jnp.maximum(jnp.abs(low), jnp.abs(high)))
    return jnp.where(t < low + margin, margin, 0.0) - jnp.where(t > high - margin, margin, 0.0)


def _squared_error(
    y0: PyTree, y1: PyTree, error: PyTree, tolerances: Tolerances
) -> tuple[Scalar, Bool[Array, ""]]:
    """The mean square of the error in tolerances, and whether the step was finite."""
    y0, y1, error = (ravel_pytree(tree)[0] for tree in (y0, y1, error))
    scale = tolerances.absolute + tolerances.relative * jnp.maximum(jnp.abs(y0), jnp.abs(y1))
    finite = jnp.isfinite(jnp.sum(y1 + error))
    return jnp.where(finite, jnp.mean((error / scale) ** 2), jnp.inf), finite
