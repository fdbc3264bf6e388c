"""The drifting model for numpyro's own samplers."""

import functools

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float
from numpyro.contrib.control_flow import scan

from dengue_jax.inference.drift.evidence import constant
from dengue_jax.inference.drift.kalman import Belief
from dengue_jax.inference.drift.problem import DriftProblem
from dengue_jax.statespace.request import LONE
from dengue_jax.statespace.streams.emissions import CountStream
from dengue_jax.statespace.timeline import Aligned, Datum, Period
from dengue_jax.statespace.transition import State
from dengue_jax.statespace.types import Parameters

_Table = Float[Array, "period column"]


def sites(problem: DriftProblem, data: Aligned, steps: int, observe: bool = True) -> None:
    """Each stream's site is the filter's log likelihood of its rows, or else a draw of them."""
    tables = (_filtered if observe else _simulated)(problem.sample_unknowns(), problem, steps)
    found, mean, variance = (table[data.slots.period, data.slots.column] for table in tables)
    expected = jnp.exp(mean + variance / 2)
    for stream, rows, cases, seen, exposure in data.by_stream():
        if not isinstance(stream, CountStream):
            expected = expected.at[rows].set(exposure * jax.nn.sigmoid(mean[rows]))
        if observe:
            with numpyro.plate(stream.plate, rows.size):
                numpyro.factor(stream.name, found[rows] + seen * constant(stream, cases, exposure))
        elif stream.suffix:
            numpyro.deterministic(stream.name, found[rows])
    numpyro.deterministic("expected", expected)


@functools.partial(jax.jit, static_argnums=2)
def _filtered(values: Parameters, problem: DriftProblem, steps: int) -> tuple[_Table, ...]:
    """The log likelihoods, and the mean and variance of the predictors."""

    def run(values: Parameters, problem: DriftProblem) -> tuple[_Table, ...]:
        found = problem.filtered(values, steps)
        return found.log_likelihood, found.mean, found.variance  # type: ignore[return-value]

    return problem.loops.compiled(run)(values, problem)


def _simulated(values: Parameters, problem: DriftProblem, steps: int) -> tuple[_Table, ...]:
    """The data that `step` gives, and their predictors, which have no variance.

    The filter runs beside it, since its errors drive the volatility.
    """
    kalman, first = problem.filter_at(values, steps)
    model, shocks = kalman.model, problem.shocks
    errors = sum(stream.groups for stream in problem.streams if isinstance(stream, CountStream))

    def one(carry: tuple[State, Belief], period: Period) -> tuple[tuple[State, Belief], _Table]:
        (state, belief), data, taken = carry, list[Datum](), shocks
        normal = jnp.asarray(
            numpyro.sample("shocks", dist.Normal().expand([shocks + errors]).to_event())
        )
        drifts = ravel_pytree(state.drifts)[1](normal[:shocks])
        state, emission = model.step(state, drifts, belief.volatility, period)
        for stream, predictor, datum in zip(
            model.streams, emission.predictors, period.data, strict=True
        ):
            shape = (stream.groups,) if stream.suffix else ()
            if isinstance(stream, CountStream):
                noise, volatility = model.noise(stream), 1.0 if data else belief.volatility
                chance = dist.Bernoulli(noise.outlier_chance).expand(shape).to_event()
                is_outlier = jnp.asarray(numpyro.sample("outlier" + stream.suffix, chance))
                error, taken = normal[taken : taken + stream.groups], taken + stream.groups
                rate = noise.rate(jnp, predictor, volatility, datum.exposure, is_outlier, error)
                law: dist.Distribution = dist.Poisson(rate.reshape(shape), validate_args=False)
            else:
                law = dist.BinomialLogits(
                    predictor, datum.exposure.astype(int), validate_args=False
                )
            cases = numpyro.sample(LONE + stream.suffix, law.to_event())
            data.append(datum._replace(cases=jnp.ravel(cases).astype(float)))
        updated = kalman(belief, period._replace(data=tuple(data)))[0]
        drawn = [jnp.concatenate([x.cases for x in data]), jnp.concatenate(emission.predictors)]
        return (state, kalman.recovered(belief, updated, state)), jnp.stack(drawn)

    periods = jax.tree.map(lambda x: jnp.asarray(x[: problem.length]), problem.periods)
    found = scan(one, (kalman.unravel(first.mean), first), periods)[1]
    return found[:, 0], found[:, 1], 0 * found[:, 1]
