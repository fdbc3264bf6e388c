"""An extended Kalman filter for counts, which integrates the drift out.

Its state is the model's compartments, the infected ones as logs, followed by the DRIFTS.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, PyTree, Scalar, ScalarLike

from dengue_jax.analysis.flows import among
from dengue_jax.inference.drift.counts import SHORTFALL_DOUBT, Evidence, weigh
from dengue_jax.inference.drift.dynamics import FLOOR, advance
from dengue_jax.inference.drift.problem import DriftProblem, Periods, log_reporting, log_weather
from dengue_jax.inference.drift.process import DRIFTS
from dengue_jax.inference.problem import DISPERSION
from dengue_jax.inference.shapes import Parameters, PerDraw, Point, Vector
from dengue_jax.model.definition import Model
from dengue_jax.model.types import Either, States
from dengue_jax.model.values import with_values

_Compartments = Float[Either, " compartment"]
_Each = Float[Either, "*batch"]
# Of the compartments and the log flow, by the compartments and log transmission.
_Jacobian = Float[Either, "*batch output input"]
_Carry = TypeVar("_Carry")
_FIRMNESS = 4.0


class Belief(NamedTuple):
    mean: Vector
    covariance: Float[Either, "*batch state state"]
    unrest: _Each
    scale: _Each  # Of the next period's variances.
    fresh: _Each  # 1 at first, when the drifts have all their variance, and then 0.


class Step(NamedTuple):
    """What one period showed. The mean and variance of its log expected count precede the count."""

    evidence: Evidence
    mean: _Each
    variance: _Each
    scale: _Each
    expected: Vector  # The state as the period begins.
    shocks: Float[Either, "*batch drift"]  # Their variances.
    delay: _Each
    jacobian: _Jacobian
    update: Vector
    after: Belief


def logged_rows(model: Model) -> Bool[np.ndarray, " compartment"]:
    return among(model, model.infected)


class Filter:
    """For one value of the unknowns."""

    def __init__(self, problem: DriftProblem, values: Parameters, steps: ScalarLike) -> None:
        self.problem, self.values, self.steps = problem, values, steps
        self.model, self.start = problem.model_and_start(values)
        self.process, self.logged = problem.process(values), logged_rows(self.model)
        self.keep = jnp.concatenate([jnp.ones(len(self.logged)), self.process.persistence])
        self._floor = FLOOR * problem.prevalence(values)
        self._highest = jnp.log(problem.usual.highest * problem.enlargement(values) + self._floor)
        self._share = problem.share(values)

    def _encoded(self, y: States) -> _Compartments:
        pairs = zip(y, self.logged, strict=True)
        return jnp.stack([jnp.log(x + self._floor) if log else x for x, log in pairs])

    def _advanced(
        self, x: Float[Either, " input"], factor: PerDraw, now: Periods
    ) -> Float[Either, " output"]:
        """The compartments after a period, and then the log of its observed flow."""
        rows = enumerate(self.logged)
        y = tuple(jnp.exp(x[i]) if log else jnp.maximum(x[i], 0.0) for i, log in rows)
        model = with_values(self.model, {"drift_factor": factor})
        counted = self.problem.observation.names
        moved, flow = advance(model, counted, y, now.start, now.length, self.steps)
        return jnp.append(self._encoded(moved), jnp.log(flow))

    def _joined(
        self, state: Vector, advanced: Float[Either, " output"], now: Periods
    ) -> tuple[Vector, PerDraw]:
        reporting = log_reporting(jnp, self.values, self._share, now) + now.shortfall + state[-1]
        return jnp.concatenate([advanced[:-1], state[-len(DRIFTS) :]]), advanced[-1] + reporting

    def drift(self, state: Vector, now: Periods) -> PerDraw:
        """That of transmission, with the weather's part."""
        return _merged(state)[-1] + log_weather(jnp, self.values, now)

    def moved(
        self, state: Vector, delayed: Float[Either, " drift"], factor: PerDraw, now: Periods
    ) -> tuple[Vector, PerDraw]:
        """The state after a period, with the `delayed` shocks, and the log expected count."""
        state, log_cases = self._joined(state, self._advanced(state, factor, now), now)
        return shocked(state, delayed), log_cases

    def first(self) -> Belief:
        mean = jnp.concatenate([self._encoded(self.start), jnp.zeros(len(DRIFTS))])
        zero, one = jnp.zeros(()), jnp.ones(())
        return Belief(mean, jnp.zeros((mean.size, mean.size)), zero, one, one)

    def period(self, belief: Belief, now: Periods) -> tuple[Belief, Step]:
        process, keep, n = self.process, self.keep, len(self.logged)
        shocks = process.shock_variance(jnp, belief.scale, belief.fresh)
        state = belief.mean * keep
        jacobian, advanced = jax.jacfwd(
            lambda x: (self._advanced(x, process.factor(jnp, x[-1]), now),) * 2, has_aux=True
        )(jnp.append(state[:n], self.drift(state, now)))
        joint = carried(jacobian, carried(jacobian, belief.covariance * keep * keep[:, None]).T)
        delay = process.delay * (1 - belief.fresh)
        effects = shock_effects(jacobian, delay)
        joint = (joint + joint.T) / 2 + (effects.T * shocks) @ effects
        (predicted, mean), variance = self._joined(state, advanced, now), joint[-1, -1]

        outliers = DISPERSION in self.values
        doubted = variance + (SHORTFALL_DOUBT * now.shortfall) ** 2
        weighed = weigh(process, outliers, now.cases, mean, doubted, belief.scale)
        evidence, error, weight = jax.tree.map(lambda x: jnp.where(now.seen, x, 0.0), weighed)
        gain = joint[-1, :-1]
        updated = self._limited(predicted + gain * evidence.slope)
        update, unrest = updated - predicted, process.next_unrest(belief.unrest, error, weight)
        after = Belief(
            updated,
            joint[:-1, :-1] + gain * gain[:, None] * evidence.curve,
            unrest,
            process.scale(jnp, unrest, mean + variance * evidence.slope),
            jnp.zeros(()),
        )
        return after, Step(
            evidence, mean, variance, belief.scale, state, shocks, delay, jacobian, update, after
        )

    def _limited(self, state: Vector) -> Vector:
        """After a long gap or run of zeros, an update can infect everyone, where it is far from
        linear. So prevalence is held softly below a few times that of the largest count."""
        for row in np.flatnonzero(self.logged):
            past = _FIRMNESS * (state[row] - self._highest[row])
            state = jnp.asarray(state).at[row].add(-jnp.logaddexp(past, 0.0) / _FIRMNESS)
        return state

    def run(self) -> Step:
        periods = self.problem.periods
        return scan_real(self.period, self.first(), periods, periods.real)[1]


def shocked(state: Vector, shocks: Float[Either, " drift"]) -> Vector:
    return jnp.asarray(state).at[-len(DRIFTS) :].add(shocks)


def _merged(rows: Float[Either, " state *column"]) -> Float[Either, " state-2 *column"]:
    """The compartments' rows, and the sum of those of the two drifts of transmission."""
    return jnp.concatenate([rows[:-3], rows[-3:-2] + rows[-2:-1]])


def carried(
    jacobian: _Jacobian, rows: Float[Either, "state column"]
) -> Float[Either, "state+1 column"]:
    """Changes in the state before a period, as those after it and in the log expected count."""
    moved = jacobian @ _merged(rows)
    return jnp.concatenate([moved[:-1], rows[-3:], moved[-1:] + rows[-1:]])


def shock_effects(jacobian: _Jacobian, delay: PerDraw) -> Float[Either, "drift output+3"]:
    """Of a unit shock to each drift, as `carried` gives them."""
    moved, none, own = (1 - delay) * jacobian[:, -1], jnp.zeros(len(jacobian) - 1), np.eye(3)
    transmission = [jnp.concatenate([moved[:-1], row, moved[-1:]]) for row in own[:2]]
    return jnp.stack([*transmission, jnp.concatenate([none, own[2], (1 - delay)[None]])])


def scan_real(
    body: Callable[[_Carry, PyTree], tuple[_Carry, PyTree]],
    carry: _Carry,
    inputs: PyTree,
    real: Bool[Either, " period"],
    reverse: bool = False,
) -> tuple[_Carry, PyTree]:
    """`lax.scan`, passing over the periods that only fill the capacity."""
    body = jax.jit(body)  # Traced once, for its shapes too.
    one = jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), inputs)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), body.eval_shape(carry, one)[1])

    def step(carry: _Carry, each: PyTree) -> tuple[_Carry, PyTree]:
        return lax.cond(each[1], body, lambda carry, _: (carry, blank), carry, each[0])

    # Recomputing a period is cheaper than storing its intermediate values for the gradient.
    return lax.scan(jax.checkpoint(step, prevent_cse=False), carry, (inputs, real), reverse=reverse)


def log_posterior(point: Point, problem: DriftProblem, steps: int) -> Scalar:
    """Up to a constant."""
    terms = Filter(problem, problem.values(point), steps).run().evidence.log_likelihood
    return jnp.sum(terms) + problem.log_prior(point)
