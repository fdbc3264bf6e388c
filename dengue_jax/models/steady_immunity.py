"""Where four alike serotypes settle, so that a model starts with the immunity of a lifetime.

People pass along one chain of stages: S0, I1, C1, S1, ... I4, R. Rates are in any one unit.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar, ScalarLike

STAGES: tuple[str, ...] = ("S0", "I1", "C1", "S1", "I2", "C2", "S2", "I3", "C3", "S3", "I4", "R")
# The share of the serotypes that can cause a first infection, a second, and so on.
EXPOSED = (1.0, 0.75, 0.5, 0.25)
_EXPOSED = np.kron(EXPOSED, [1, 0, 0])
_INFECTED, _PROTECTED = (np.array([float(s[0] == kind) for s in STAGES]) for kind in "IC")
# Where dengue cannot persist, this leaves a few infected people to watch it fade.
_LEAST_FORCE = 1e-7
_ITERATIONS = 5

ByAge = Float[Array, " age"]


@jax.jit
def stage_shares(
    force: ScalarLike, gamma: ScalarLike, alpha: ScalarLike, widths: ByAge
) -> Float[Array, "stage age"]:
    """The share of each age band in each stage. People stay in a band for `widths` on average."""
    leaving = force * _EXPOSED + gamma * _INFECTED + alpha * _PROTECTED
    moves = jnp.outer(leaving, widths)
    costs, later = jnp.log1p(moves), np.tri(np.size(widths))
    spent = costs @ later.T
    # [stage, a, b]: the chance of staying in the stage from entering band b to leaving band a.
    staying = later[None] * jnp.exp(later[None] * ((spent - costs)[:, None] - spent[:, :, None]))

    def passed(
        arrivals: ByAge, stage: tuple[Float[Array, "age age"], ByAge]
    ) -> tuple[ByAge, ByAge]:
        present = stage[0] @ arrivals
        return stage[1] * present, present

    return jax.lax.scan(passed, jnp.asarray(later[0]), (jnp.asarray(staying), moves))[1]


@jax.jit
def sustaining_beta(
    force: ScalarLike, gamma: ScalarLike, alpha: ScalarLike, widths: ByAge, ages: ByAge
) -> Scalar:
    """The transmission that keeps up `force`, where `ages` are the bands' shares of people."""
    return force / (_INFECTED @ stage_shares(force, gamma, alpha, widths) @ ages)


@jax.jit
def steady_force(
    beta: Scalar, imports: Scalar, gamma: Scalar, alpha: Scalar, widths: ByAge, ages: ByAge
) -> Scalar:
    """Solves (force − imports) × sustaining_beta(force) = beta × force.

    `sustaining_beta` is nearly a straight line, so each round puts its tangent in its place.
    """

    def improved(force: Scalar, _: None) -> tuple[Scalar, None]:
        def needed_at(force: Scalar) -> Scalar:
            return sustaining_beta(force, gamma, alpha, widths, ages)

        needed, slope = jax.jvp(needed_at, (force,), (jnp.ones(()),))
        base = needed - slope * force
        half = (beta - base + slope * imports) / (2 * slope)
        return jnp.maximum(half + jnp.sqrt(half**2 + base * imports / slope), _LEAST_FORCE), None

    return jax.lax.scan(improved, 4 / jnp.sum(widths), length=_ITERATIONS)[0]
