"""An extended Kalman filter, which integrates the drifts out (Särkkä and Svensson, 2023, ch. 7).

Its coordinates are those of a flattened `State`, with the modes of a `Basis` in place of the cells.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from dengue_jax.inference.drift.evidence import (
    Evidence,
    Surprise,
    binomial_logit_normal,
    count_evidence,
)
from dengue_jax.inference.drift.loops import Loops, scan, when
from dengue_jax.inference.drift.reduction import Basis, Modes
from dengue_jax.model.cells import compartment_axes, joined, parted, state_shapes
from dengue_jax.model.strata import summed, widened
from dengue_jax.model.types import Either
from dengue_jax.statespace.dynamics import infected_axes, place_axes, prevalence_of
from dengue_jax.statespace.streams.emissions import CountStream, Stream
from dengue_jax.statespace.timeline import Datum, Period
from dengue_jax.statespace.transition import Advanced, Layout, State, StateSpaceModel
from dengue_jax.statespace.types import ByGroup, ByPlace, Cells, Vector

# One entry for each group of each stream.
_ByColumn = Float[Either, "*batch column"]
_Each = Float[Either, "*group"]

# Prevalence is held under this many times what the largest count so far suggests.
HEADROOM = 5.0
_CEILING_SHARPNESS = 4.0


class Belief(NamedTuple):
    """What the data so far say of the state, and the volatility that they leave."""

    mean: Vector  # A `State`, flattened.
    covariance: Float[Either, "*batch state state"]
    log_volatility: ByGroup
    volatility: ByGroup
    largest: ByGroup  # The largest count so far, or the usual one if that is more.


class Prediction(NamedTuple):
    """The joint normal of the next state and the predictors, which follow it in `covariance`.

    `linear` maps a departure of the last state and the standard shocks to one of those two.
    """

    state: State
    predictors: _ByColumn
    covariance: Float[Array, "joint joint"]
    linear: Callable[[Float[Either, " cause"]], Float[Array, " joint"]]


class Site(NamedTuple):
    """A datum as a normal observation of its predictor's departure d from the prediction: its log
    likelihood is about information · d − precision · d² / 2."""

    information: _ByColumn
    precision: _ByColumn


class Step(NamedTuple):
    """What one period showed. `mean` and `variance` are the predictors', before its data."""

    log_likelihood: _ByColumn
    mean: _ByColumn
    variance: _ByColumn
    volatility: ByGroup
    site: Site
    before: Vector  # The coordinates of the mean as the period began.
    deviation: ByPlace  # That of log transmission, at which the model was linearised.
    jacobian: Float[Either, "*batch cause joint"]  # The matrix of `Prediction.linear`.
    update: Vector  # By how much the data moved the mean.


class _Derivatives(NamedTuple):
    """Of the log likelihood of the period's data so far, by the predictors' prior mean."""

    score: _ByColumn
    hessian: Float[Either, "column column"]


class Filter:
    """Every state has the layout of `like`."""

    def __init__(self, model: StateSpaceModel, basis: Basis, loops: Loops, like: State) -> None:
        self.model, self.basis, self.loops = model, basis, loops
        self.unravel: Callable[[Vector], State] = ravel_pytree(like)[1]  # type: ignore[assignment]

    def coordinates(self, state: State) -> Vector:
        return flat(state._replace(cells=self.basis.restrict(state.cells)))

    def initial(self, state: State) -> Belief:
        """Certain of `state`. The drifts get all their variance in the first period."""
        size, usual = self.coordinates(state).size, self.model.layout.usual_cases
        return Belief(flat(state), jnp.zeros((size, size)), 0 * usual, 1 + 0 * usual, usual)

    def predict(self, belief: Belief, period: Period) -> Prediction:
        """With F and G the derivatives of `step` by the state and by the shocks, at the mean m,

            mean = step(m, 0),    covariance = F P Fᵀ + G Gᵀ.

        The solve is differentiated once, for each mode and place. Its Jacobian then stands in for
        it, so that F and G are cheap to apply, and are never formed.
        """
        model, mean = self.model, self.unravel(belief.mean)
        modes, deviation = self.basis.size(mean.cells.size), model.expected_deviation(mean, period)

        def solved(change: Float[Array, " input"]) -> tuple[Float[Array, " _"], Advanced]:
            cells = mean.cells + self.basis.lift(change[:modes])
            moved = model.advance(cells, model.process.factor(deviation + change[modes:]), period)
            return jnp.concatenate([self.basis.restrict(moved.cells), *moved.readings]), moved

        inputs = modes + deviation.size
        _, tangent, moved = jax.linearize(solved, jnp.zeros(inputs), has_aux=True)
        jacobian = self.loops.units(tangent, inputs, mean.cells.size)
        readings, by_stream = ravel_pytree(moved.readings)

        def linearised(departure: Modes, at: ByPlace) -> Advanced:
            change = jnp.concatenate([departure, at - deviation]) @ jacobian
            return Advanced(change[:modes], by_stream(readings + change[modes:]), moved.factor)

        no_shocks = jax.tree.map(jnp.zeros_like, mean.drifts)
        origin, unravel = ravel_pytree((mean._replace(cells=jnp.zeros(modes)), no_shocks))

        def stepped(x: Float[Array, " cause"]) -> tuple[Float[Array, " joint"], State]:
            after, emission = model.step(*unravel(x), belief.volatility, period, linearised)  # type: ignore[call-arg, arg-type]
            return flat((after, emission.predictors)), after

        joint, linear, after = jax.linearize(stepped, origin, has_aux=True)
        size = len(belief.covariance)
        both = block_diagonal(belief.covariance, jnp.eye(origin.size - size))
        covariance = self.loops.rows(linear, self.loops.rows(linear, both).T)
        return Prediction(after._replace(cells=moved.cells), joint[size:], covariance, linear)

    def __call__(self, belief: Belief, period: Period) -> tuple[Belief, Step]:
        """Predict a period, and condition on its data.

        With C the covariance of the predictors with the state, and u and W the score and the
        Hessian of the data's log likelihood by the predictors' mean,

            m' = m + Cᵀ u,    P' = P + Cᵀ W C.
        """
        size, groups = len(belief.covariance), len(belief.volatility)
        prediction = self.predict(belief, period)
        cross, own = prediction.covariance[size:, :size], prediction.covariance[size:, size:]
        (score, hessian), logs, site, surprise = self._condition_on(
            period, prediction.predictors, own, belief.volatility
        )
        lead, before = period.data[0], self.unravel(belief.mean)
        largest = jnp.maximum(belief.largest, lead.cases / lead.exposure)
        mean = self._moved(prediction.state, score @ cross)
        mean = mean._replace(cells=self._under_ceiling(mean.cells, largest))
        change = self.loops.rows(lambda column: column @ hessian @ cross, cross.T)
        covariance = prediction.covariance[:size, :size] + change
        log_cases = prediction.predictors[:groups] + own[:groups] @ score
        volatility = self.model.volatility.updated(belief.log_volatility, *surprise, log_cases)
        step = Step(
            log_likelihood=logs,
            mean=prediction.predictors,
            variance=jnp.diagonal(own),
            volatility=belief.volatility,
            site=site,
            before=self.coordinates(before),
            deviation=self.model.expected_deviation(before, period),
            jacobian=self.loops.units(prediction.linear, size + flat(mean.drifts).size, size),
            update=self.coordinates(mean) - self.coordinates(prediction.state),
        )
        return Belief(flat(mean), (covariance + covariance.T) / 2, *volatility, largest), step

    def recovered(self, before: Belief, after: Belief, state: State) -> Belief:
        """For a simulation: `after`, unless the filter broke down and must go on from `state`."""
        is_sound = jnp.isfinite(flat(after).sum())
        pairs = after, before._replace(mean=flat(state))
        return jax.tree.map(lambda x, y: jnp.where(is_sound, x, y), *pairs)

    def _condition_on(
        self,
        period: Period,
        means: _ByColumn,
        covariance: Float[Array, "column column"],
        volatility: ByGroup,
    ) -> tuple[_Derivatives, _ByColumn, Site, Surprise]:
        """One datum at a time, each by matching two moments (assumed density filtering).

        After the data so far, predictor r has the mean m_r + S_r·u and the variance S_r·a, where
        a = e_r + W S_r is that mean's derivative by the prior mean m. Its evidence adds a·score to
        u and a aᵀ·hessian to W.
        """

        def one(stream: Stream, so_far: _Derivatives, row: PyTree) -> tuple[_Derivatives, PyTree]:
            unit, covariances, mean, datum, scale = row
            sensitivity, shift = unit + so_far.hessian @ covariances, covariances @ so_far.score
            variance = covariances @ sensitivity
            found, surprise = self._evidence(stream, datum, mean + shift, variance, scale)
            left = 1 + variance * found.hessian
            site = Site((found.score - found.hessian * shift) / left, -found.hessian / left)
            return _Derivatives(
                so_far.score + found.score * sensitivity,
                so_far.hessian + found.hessian * sensitivity * sensitivity[:, None],
            ), (found.log_likelihood, site, surprise)

        so_far = _Derivatives(np.zeros(means.size), jnp.zeros_like(covariance))
        first, parts = 0, list[PyTree]()
        for stream, datum in zip(self.model.streams, period.data, strict=True):
            at = slice(first, first + stream.groups)
            scale = jnp.ones(stream.groups) if first else volatility
            rows = np.eye(means.size)[at], covariance[at], means[at], datum, scale
            each = functools.partial(scan, functools.partial(one, stream))
            # Most periods have no datum of a stream that is not the lead.
            so_far, part = (
                when(datum.seen.any(), each, so_far, rows) if first else each(so_far, rows)
            )
            first, parts = at.stop, [*parts, part]
        logs, site = jax.tree.map(lambda *x: jnp.concatenate(x), *(part[:2] for part in parts))
        surprise = parts[0][2]
        if (groups := len(volatility)) > 1:  # Or the first group would take a shared shock's blame.
            marginal = means[:groups], jnp.diagonal(covariance)[:groups]
            lead = self.model.streams[0]
            _, surprise = self._evidence(lead, period.data[0], *marginal, volatility)
        return so_far, logs, site, surprise

    def _evidence(
        self, stream: Stream, datum: Datum, mean: _Each, variance: _Each, volatility: _Each
    ) -> tuple[Evidence, Surprise]:
        if isinstance(stream, CountStream):
            outliers = stream.dispersion(self.model.values) is not None
            noise = self.model.noise(stream)
            found = count_evidence(noise, outliers, datum, mean, variance, volatility)
        else:
            evidence = binomial_logit_normal(datum.cases, datum.exposure, mean, variance)
            found = evidence, Surprise(0 * mean, 0 * mean)
        return jax.tree.map(lambda x: jnp.where(datum.seen, x, 0.0), found)

    def _moved(self, state: State, change: Vector) -> State:
        modes = jnp.zeros(self.basis.size(state.cells.size))
        parts = ravel_pytree(state._replace(cells=modes))[1](jnp.asarray(change))
        return jax.tree.map(jnp.add, state, parts._replace(cells=self.basis.lift(parts.cells)))

    def _under_ceiling(self, cells: Cells, largest: ByGroup) -> Cells:
        """After a long gap or run of zeros, an update can infect everyone, where it is far from
        linear. So each place's log prevalence is held below its ceiling, by a softplus."""
        model, layout = self.model.model, self.model.layout
        kept, axes = place_axes(layout.axis), compartment_axes(model)
        logs = dict(zip(model.compartments, parted(cells, state_shapes(model)), strict=True))
        y = [jnp.exp(x) if name in model.infected else x for name, x in logs.items()]
        usual = summed(self.model.prevalence, infected_axes(model), kept)
        ceiling = usual * headroom(layout, largest).reshape(np.shape(usual))
        over = _CEILING_SHARPNESS * jnp.log(prevalence_of(model, y, kept) / ceiling)
        excess = jnp.logaddexp(over, 0.0) / _CEILING_SHARPNESS
        for name in (name for name in model.infected if set(kept) <= set(axes[name])):
            logs[name] -= widened(excess, kept, axes[name])
        return joined(list(logs.values()))


def headroom(layout: Layout, largest: ByGroup) -> ByPlace:
    """By how many times each place's prevalence can plausibly exceed its usual one."""
    return HEADROOM * ((largest + 1) / layout.usual_cases) @ layout.weights.T


def flat(tree: PyTree) -> Float[Array, " _"]:
    return ravel_pytree(tree)[0]


def block_diagonal(
    first: Float[Either, "a a"], second: Float[Either, "b b"]
) -> Float[Array, "c c"]:
    corner = jnp.zeros((len(first), len(second)))
    return jnp.block([[first, corner], [corner.T, second]])
