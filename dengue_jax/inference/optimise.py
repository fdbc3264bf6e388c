"""Finding a problem's optimum with optax, from many starts."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from dengue_jax.inference.pointwise import differences, pointwise
from dengue_jax.inference.problem import Problem
from dengue_jax.inference.shapes import OneOrMore, Point, Points, Position, Square
from dengue_jax.model.types import Flag

# In coordinates scaled by the curvature, half the squared gradient is the fall still to come.
_TOLERANCE = 1e-3
_ROUNDS = 6

# Where L-BFGS is, its state, the loss and its gradient there, and whether the last step fell.
_Carry: TypeAlias = tuple[Array, optax.OptState, Array, Array, Flag]


class Weights(NamedTuple):
    """How much of each term is in the loss. They are data, so every stage shares one kernel."""

    log_residuals: float = 0.0
    misfit: float = 0.0
    prior: float = 0.0


# Errors in a growth rate are linear on the log scale, so far from the optimum this is far easier.
ROUGH = Weights(log_residuals=1.0, prior=0.3)
# The trace of prior only stops an unknown that the counts say nothing of from running away.
BEST_FIT = Weights(misfit=1.0, prior=1e-4)
POSTERIOR = Weights(misfit=1.0, prior=1.0)


class Limits(NamedTuple):
    tolerance: float = _TOLERANCE / 3
    iterations: int = 120


class Optimum(NamedTuple):
    point: Position
    loss: float
    converged: bool
    problem: Problem  # With the step on which it was found.
    curvature: Square
    starts: int = 1  # How many starts of a search reached it.


def _loss(point: Point, problem: Problem, weights: Weights) -> Float[Array, ""]:
    values = problem.values(point)
    expected = problem.expected(values)
    residuals = jnp.log((expected + 1) / (problem.cases + 1))
    loss = (
        weights.log_residuals * problem.total(residuals**2)
        + weights.misfit * problem.misfit(values, expected)
        - weights.prior * problem.log_prior(point)
    )
    return jnp.where(jnp.isfinite(loss), loss, jnp.inf)


loss_at = jax.jit(_loss)
loss_and_gradient: Callable[
    [OneOrMore, Problem, Weights],
    tuple[Float[np.ndarray, "*draw"], Float[np.ndarray, "*draw unknown"]],
] = pointwise(jax.jit(jax.value_and_grad(loss_at)))


@jax.jit
def _lbfgs(
    problem: Problem,
    weights: Weights,
    origin: Float[Array, " unknown"],
    basis: Float[Array, "unknown unknown"],
    start: tuple[Float[Array, ""], Float[Array, " unknown"]],
    limits: Limits,
) -> Point:
    """Minimise over origin + basis @ x, from the loss and its gradient at the origin."""

    def loss(x: Point) -> Float[Array, ""]:
        return loss_at(origin + basis @ x, problem, weights)

    optimiser = optax.lbfgs(memory_size=15)

    def step(carry: _Carry) -> _Carry:
        x, state, value, slope, _ = carry
        update, state = optimiser.update(slope, state, x, value=value, grad=slope, value_fn=loss)
        new_value, new_slope = (optax.tree.get(state, name) for name in ("value", "grad"))
        fell = (new_value < value) & jnp.isfinite(new_slope).all()
        return jnp.where(fell, x + update, x), state, new_value, new_slope, fell

    def unfinished(carry: _Carry) -> Flag:
        _, state, _, slope, fell = carry
        steep = jnp.linalg.norm(slope) > limits.tolerance
        return fell & steep & (optax.tree.get(state, "count") < limits.iterations)

    x = jnp.zeros_like(origin)
    value, slope = start
    carry = (x, optimiser.init(x), value, basis.T @ slope, jnp.array(True))
    return origin + basis @ jax.lax.while_loop(unfinished, step, carry)[0]


def hessian(problem: Problem, weights: Weights, point: Position) -> Square:
    matrix = differences(lambda x: loss_and_gradient(x, problem, weights)[1], point)
    return np.nan_to_num(matrix + matrix.T, nan=0.0, posinf=0.0, neginf=0.0) / 2


def whitening(curvature: Square, floor: float) -> Square:
    """A basis in which `curvature`, made positive and at least `floor`, is the identity."""
    sizes, directions = np.linalg.eigh(curvature)
    return directions / np.sqrt(np.maximum(np.abs(sizes), floor))


def descend(
    problem: Problem, weights: Weights, point: Position, basis: Square, limits: Limits
) -> Position:
    start = loss_and_gradient(point, problem, weights)
    return np.asarray(_lbfgs(problem, weights, point, basis, start, limits))


def minimise(problem: Problem, weights: Weights, point: Position, rounds: int = _ROUNDS) -> Optimum:
    """L-BFGS, preconditioned afresh in each round: the curvature spans ten orders of magnitude."""
    for remaining in range(rounds, -1, -1):
        value, slope = loss_and_gradient(point, problem, weights)
        if not (np.isfinite(value) and np.isfinite(slope).all()):
            return Optimum(point, np.inf, False, problem, np.zeros((point.size, point.size)))
        curvature = hessian(problem, weights, point)
        basis = whitening(curvature, floor=0.1)
        converged = bool(np.linalg.norm(basis.T @ slope) < 10 * _TOLERANCE)
        if converged or not remaining:
            break
        point = descend(problem, weights, point, basis, Limits())
    return Optimum(point, float(value), converged, problem, curvature)


def polished(problem: Problem, weights: Weights, optimum: Optimum) -> Optimum:
    """Minimised again, if it stopped short or was found with a longer step."""
    if optimum.converged and optimum.problem is problem:
        return optimum
    return minimise(problem, weights, optimum.point)._replace(starts=optimum.starts)


def from_start(problem: Problem, weights: Weights, candidates: Points) -> Optimum:
    """Minimise from the most promising of `candidates`, by way of the log residuals."""
    point = candidates[np.argmin(loss_and_gradient(candidates, problem, ROUGH)[0])]
    return minimise(problem, weights, minimise(problem, ROUGH, point, rounds=2).point, rounds=3)
