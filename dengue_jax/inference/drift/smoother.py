"""Courses of the drifts and the compartments, drawn given all the data.

A backward information filter collects what later data say of each period's shocks (Särkkä and
Svensson, 2023, ch. 12). `step` is then run forward, with each shock drawn given that. So every
course is a true solution of the model, which scenarios can retrace.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, Int, PyTree, ScalarLike

from dengue_jax.inference.drift.kalman import Belief, Filter, Step, block_diagonal, flat
from dengue_jax.inference.drift.loops import Loops, scan_periods
from dengue_jax.inference.drift.problem import DriftProblem
from dengue_jax.machine import after_the_first
from dengue_jax.model.types import Either
from dengue_jax.statespace.timeline import Period, Slots
from dengue_jax.statespace.transition import Advanced, Emission, State
from dengue_jax.statespace.types import ByPlace, Cells, Point, Points, Vector

_CHUNK = 32
_LEAST_TANGENT = 0.2
_Shocks = Float[Either, "*batch shock"]
_ByRow = Float[np.ndarray, "*draw row"]


class Message(NamedTuple):
    """Later data's log likelihood of a departure d, as information·d − d·precision·d / 2."""

    information: Vector
    precision: Float[Either, "*batch state state"]


class Conditional(NamedTuple):
    """Each standard shock, given the data and the departure d that the last state and the shocks
    after it in the order cause: Normal(variance · (information − coupling·d), variance)."""

    information: _Shocks
    coupling: Float[Either, "*batch shock joint"]
    variance: _Shocks


class Course(NamedTuple):
    """For one draw of the unknowns. What is `ahead` rests on earlier periods' data alone."""

    log_likelihood: _ByRow  # Less each row's `constant`.
    mean_ahead: _ByRow  # Of the predictor.
    variance_ahead: _ByRow
    volatility: _ByRow
    predictor: _ByRow
    factor: Float[np.ndarray, "*draw period place"]  # Of transmission.
    reporting: Float[np.ndarray, "*draw period group"]  # The lead stream's drift.
    cells: Float[np.ndarray, "*kept period cell"]  # As each period begins, for the draws kept.
    first: Float[np.ndarray, "*draw cell"]
    last: Float[np.ndarray, "*draw state"]  # The state after the last datum, flattened.
    belief: Belief  # The filter's, then.


def backward(loops: Loops, later: Message, step: Step) -> tuple[Message, Conditional]:
    """The message on the last state, from that on the next one and the period's own data.

    With the message (h, J) on the joint of the next state and the predictors, a shock with the
    effect g is integrated out by

        h ← h − s (g·h) J g,    J ← J − s (J g)(J g)ᵀ,    s = 1 / (1 + g·J g).

    What is left is pulled back through the state's Jacobian F, as Fᵀh and Fᵀ J F.
    """
    size = len(later.information)
    joint = Message(
        jnp.concatenate([later.information + later.precision @ step.update, step.site.information]),
        block_diagonal(later.precision, jnp.diag(step.site.precision)),
    )

    def integrated(
        message: Message, effect: Float[Either, " joint"]
    ) -> tuple[Message, Conditional]:
        coupling = message.precision @ effect
        found = Conditional(message.information @ effect, coupling, 1 / (1 + coupling @ effect))
        scaled = found.variance * coupling
        return Message(
            message.information - found.information * scaled,
            message.precision - scaled * coupling[:, None],
        ), found

    joint, conditional = lax.scan(integrated, joint, step.jacobian[size:])
    onward = step.jacobian[:size]
    precision = loops.rows(lambda row: onward @ (joint.precision @ row), onward)
    return Message(onward @ joint.information, precision), conditional


def drawn_shocks(
    step: Step, conditional: Conditional, departure: Vector, normal: _Shocks
) -> _Shocks:
    """Given the state's `departure` from the filter's mean, in the reverse order of `backward`."""

    def one(
        so_far: Float[Either, " joint"], each: PyTree
    ) -> tuple[Float[Either, " joint"], _Shocks]:
        effect, (information, coupling, variance), normal = each
        shock = variance * (information - coupling @ so_far) + jnp.sqrt(variance) * normal
        return so_far + shock * effect, shock

    onward, effects = jnp.split(step.jacobian, [len(departure)])
    return lax.scan(one, departure @ onward, (effects, conditional, normal), reverse=True)[1]


def _forward(
    kalman: Filter,
    state: State,
    period: Period,
    step: Step,
    conditional: Conditional,
    normal: _Shocks,
) -> tuple[State, Emission]:
    model, process = kalman.model, kalman.model.process
    shocks = drawn_shocks(step, conditional, kalman.coordinates(state) - step.before, normal)

    def advance(cells: Cells, deviation: ByPlace) -> Advanced:
        change = (deviation - step.deviation) / jnp.sqrt(1 + (step.deviation / process.bend) ** 2)
        return model.advance(cells, process.factor(step.deviation) * _tangent(change), period)

    return model.step(
        state, ravel_pytree(state.drifts)[1](jnp.asarray(shocks)), step.volatility, period, advance
    )


def _tangent(change: ByPlace) -> ByPlace:
    """The filter explained the counts by transmission times 1 + change, to first order. The
    factor itself would overshoot them. This stays above 0, where the tangent does not."""
    above = jnp.maximum(1 + change, _LEAST_TANGENT)
    return above * _LEAST_TANGENT / (_LEAST_TANGENT + above - 1 - change)


def _course(
    point: Point, normal: Float[Either, "period shock"], problem: DriftProblem, steps: ScalarLike
) -> Course:
    """With a number for each period and column, in place of the rows."""
    (kalman, first), real = problem.filter_at(problem.values(point), steps), problem.real

    def latest(period: Period, new: PyTree, old: PyTree) -> PyTree:
        seen = jnp.concatenate([datum.seen for datum in period.data]).any()
        return jax.tree.map(lambda x, y: jnp.where(seen, x, y), new, old)

    def filtered(carry: tuple[Belief, Belief], period: Period) -> tuple[PyTree, Step]:
        belief, step = kalman(carry[0], period)
        return (belief, latest(period, belief, carry[1])), step

    def simulated(carry: tuple[State, State], each: PyTree) -> tuple[PyTree, PyTree]:
        state, emission = _forward(kalman, carry[0], *each)
        return (state, latest(each[0], state, carry[1])), (emission, carry[0].cells)

    (_, belief), found = scan_periods(filtered, (first, first), problem.periods, real)
    blank = Message(jnp.zeros(len(first.covariance)), first.covariance)
    given = scan_periods(lambda *x: backward(kalman.loops, *x), blank, found, real, True)[1]
    inputs, start = (problem.periods, found, given, normal), kalman.unravel(first.mean)
    (_, last), (emission, cells) = scan_periods(simulated, (start, start), inputs, real)
    return Course._make(
        [
            *(found.log_likelihood, found.mean, found.variance, found.volatility),
            *(emission.predictors, emission.factor, emission.reporting, cells, start.cells),
            *(flat(last), belief),
        ]
    )


@jax.jit
def _courses(
    points: Float[Either, "draw unknown"],
    normal: Float[Either, "draw period shock"],
    problem: DriftProblem,
    steps: ScalarLike,
) -> Course:
    return jax.vmap(problem.loops.compiled(_course), (0, 0, None, None))(
        points, normal, problem, steps
    )


def courses(
    problem: DriftProblem,
    points: Points,
    steps: int,
    seed: int,
    slots: Slots | None = None,
    kept: Int[np.ndarray, " kept"] | None = None,
) -> Course:
    """One for each point. The rows are by default those that were seen.

    Every period's cells take much room, so they are given only for the draws `kept`, in order.
    """
    capacity, length, held = len(problem.periods.start), problem.length, jax.device_put(problem)
    at = slots or np.nonzero(np.hstack([datum.seen for datum in problem.periods.data]))
    is_kept = np.isin(np.arange(len(points)), [] if kept is None else kept)

    def chunk(first: int) -> Course:
        part, normal = points[first : first + _CHUNK], np.zeros((_CHUNK, capacity, problem.shocks))
        rng = np.random.default_rng([seed, first])
        normal[:, :length] = rng.standard_normal((_CHUNK, length, problem.shocks))
        found = _courses(np.resize(part, (_CHUNK, points.shape[1])), normal, held, steps)
        found = jax.tree.map(lambda x: np.asarray(x)[: len(part)], found)
        others = found.mean_ahead.shape[2] - found.volatility.shape[2]
        found = found._replace(
            volatility=np.pad(found.volatility, [(0, 0), (0, 0), (0, others)], constant_values=1),
            predictor=np.concatenate(found.predictor, axis=2),
            cells=found.cells[is_kept[first : first + _CHUNK]],
        )
        by_row = [x[:, at[0], at[1]] for x in found[:5]]
        return Course._make([*by_row, *(x[:, :length].copy() for x in found[5:8]), *found[8:]])

    parts = after_the_first(chunk, range(0, len(points), _CHUNK))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)
