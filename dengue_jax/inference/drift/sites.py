"""The drifting model for numpyro's own samplers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Float

from dengue_jax.inference.drift.counts import saturated
from dengue_jax.inference.drift.kalman import Filter
from dengue_jax.inference.drift.problem import DriftProblem, Periods
from dengue_jax.inference.drift.process import DRIFTS
from dengue_jax.inference.shapes import Parameters, PerDraw, Vector
from dengue_jax.model.types import Either
from dengue_jax.native import kernel

_Series = Float[Either, " period"]


def sites(problem: DriftProblem, steps: int, observe: bool = True) -> None:
    values, length = problem.sample_unknowns(), int(problem.periods.real.sum())
    if observe:
        logs, expected = (x[:length] for x in _filtered(values, problem, steps))
        numpyro.deterministic("expected", expected)
        cases, seen = problem.periods.cases[:length], problem.periods.seen[:length]
        with numpyro.plate("period", length):
            numpyro.factor("cases", logs + np.where(seen, saturated(np.asarray(cases)), 0.0))
        return
    process = problem.process(values)
    normal = numpyro.sample("shocks", dist.Normal().expand((length, len(DRIFTS) + 1)).to_event())
    log_cases, scale = _simulated(values, problem, steps, normal)
    numpyro.deterministic("expected", jnp.exp(log_cases))
    with numpyro.plate("period", length):
        outlier = numpyro.sample("outlier", dist.Bernoulli(process.outlier_chance))
        error = process.log_error(jnp, scale, jnp.asarray(outlier), normal[:, -1])
        numpyro.sample("cases", dist.Poisson(jnp.exp(log_cases + error), validate_args=False))


@functools.partial(jax.jit, static_argnums=2)
def _filtered(values: Parameters, problem: DriftProblem, steps: int) -> tuple[_Series, _Series]:
    def run(values: Parameters, problem: DriftProblem) -> tuple[_Series, _Series]:
        found = Filter(problem, values, steps).run()
        return found.evidence.log_likelihood, jnp.exp(found.mean + found.variance / 2)

    return kernel(run)(values, problem)


@functools.partial(jax.jit, static_argnums=2)
def _simulated(
    values: Parameters, problem: DriftProblem, steps: int, normal: Float[Either, "period shock"]
) -> tuple[_Series, _Series]:
    """Each period's log expected count, and the scale of its variances."""
    model = Filter(problem, values, steps)
    process, first = model.process, model.first()

    def period(
        carry: tuple[Vector, PerDraw, PerDraw, PerDraw],
        each: tuple[Periods, Float[Either, " shock"]],
    ) -> tuple[tuple[Vector, PerDraw, PerDraw, PerDraw], tuple[PerDraw, PerDraw]]:
        (state, unrest, scale, fresh), (now, normal) = carry, each
        during, drifts = process.drifted(jnp, state[-len(DRIFTS) :], normal[:-1], scale, fresh)
        state = jnp.asarray(state).at[-len(DRIFTS) :].set(during)
        factor = process.factor(jnp, model.drift(state, now))
        state, log_cases = model.moved(state, drifts - during, factor, now)
        after = state, *process.unsettled(jnp, unrest, normal[:-1], log_cases), 0 * fresh
        return after, (log_cases, scale)

    periods = jax.tree.map(lambda x: x[: len(normal)], problem.periods)
    start = first.mean, first.unrest, first.scale, first.fresh
    return jax.lax.scan(period, start, (periods, normal))[1]
