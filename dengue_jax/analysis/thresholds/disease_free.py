"""The disease-free state: the model's guess at it, verified and if need be refined."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Scalar

from dengue_jax.analysis.flows import among, is_curved, placed
from dengue_jax.model.cells import joined, state_shapes
from dengue_jax.model.definition import Model
from dengue_jax.model.start import whole_groups
from dengue_jax.model.types import Flag, StateVector
from dengue_jax.solve import linear

_TOLERANCE = 1e-13
_MOST_STEPS = 400
# Where the path decides the end: each step's relative error, and the steps that this may take.
_PATH_TOLERANCE, _MOST_PATH_STEPS = 1e-3, 4000
# A mode this much slower than the fastest is taken to be a conserved total.
_SLOWEST = 1e-11

# Of the cells that move.
_Part = Float[Array, " moving"]
_Jacobian = Float[Array, "moving moving"]
# The state, whether it has settled, the damping of its steps, and their number.
_Relaxing = tuple[StateVector, Flag, Scalar | float, Int[Array, ""] | int]
_Inputs = tuple[Model, StateVector]


def disease_free(model: Model, guess: StateVector | None = None) -> StateVector:
    """Where a constant model settles from its guess when no one is ill. NaN if nowhere."""
    guess = guessed_state(model) if guess is None else guess
    return settle(model, guess, tuple(~among(model, model.infected)))


def guessed_state(model: Model) -> StateVector:
    guess = whole_groups(model, model.disease_free_state(), "Disease-free")
    healthy = {name: values for name, values in guess.items() if name not in model.infected}
    each = zip(model.compartments, state_shapes(model), strict=True)
    return joined([jnp.asarray(healthy.get(name, np.zeros(shape)), float) for name, shape in each])


def settle(model: Model, guess: StateVector, moving: tuple[bool, ...]) -> StateVector:
    """The steady state of the `moving` compartments, with the others held as in `guess`."""
    if not any(moving):
        return guess
    return _settle(moving, jax.tree.map(lambda leaf: jnp.asarray(leaf, float), model), guess)


@functools.partial(jax.jit, static_argnums=2, inline=True)  # So that it is traced only once.
def _linearised(model: Model, y: StateVector, moving: tuple[bool, ...]) -> tuple[_Jacobian, _Part]:
    index = np.flatnonzero(moving)

    def change(part: _Part) -> tuple[_Part, _Part]:
        return (model.vector_field(0.0, placed(y, part, moving))[index],) * 2

    return jax.jacfwd(change, has_aux=True)(y[index])


def _fastest(jacobian: _Jacobian) -> Scalar:
    rate = jax.lax.stop_gradient(jnp.abs(jnp.diagonal(jacobian)).max())
    return jnp.where(rate > 0, rate, 1.0)


def _relax(moving: tuple[bool, ...], model: Model, guess: StateVector) -> StateVector:
    """Implicit Euler steps that lengthen into Newton's method.

    Unlike Newton's own, they keep conserved totals and head for a state that attracts. A nonlinear
    model may have several, so its steps are made second order, and kept short enough to follow it.
    """
    index, curved = np.flatnonzero(moving), is_curved(model)
    negligible = 1e-14 * jnp.abs(guess[index])
    floor = 1e-3 * jnp.where(guess > 0, guess, guess.max() + 1e-100)[index]

    def settled(y: StateVector, jacobian: _Jacobian, change: _Part) -> Flag:
        terms = (jnp.abs(jacobian) * jnp.abs(y[index])[None]).sum(1)
        return jnp.all(jnp.abs(change) <= _TOLERANCE * terms)

    def advance(carry: _Relaxing) -> _Relaxing:
        y, _, damping, count = carry
        jacobian, change = _linearised(model, y, moving)
        rate = damping * _fastest(jacobian)
        matrix = rate * jnp.eye(index.size) - jacobian
        if curved:
            inverse = linear.inverse(matrix)
            part = y[index] + inverse @ change
            later = _linearised(model, placed(y, jnp.maximum(part, 0.0), moving), moving)[1]
            error = rate * inverse @ (inverse @ (later - change)) / 2
            excess = jnp.max(jnp.abs(error) / (jnp.abs(y[index]) + floor)) / _PATH_TOLERANCE
            accepted = jnp.all(part >= -negligible) & (excess < 2)
            part = jnp.where(jnp.all(part >= error), part - error, part)
            shortening = jnp.maximum(jnp.sqrt(excess), 1 / 3)
        else:
            part = y[index] + linear.solve(matrix, change)
            accepted, shortening = jnp.all(part >= -negligible), 1 / 3  # type: ignore[assignment]
        done = settled(y, jacobian, change)
        moved = placed(y, jnp.where(part > negligible, part, 0.0), moving)
        damping = jnp.where(accepted, jnp.maximum(damping * shortening, _SLOWEST), damping * 5)
        count = jnp.where(jnp.isfinite(change).all(), count + 1, most)
        return jnp.where(accepted & ~done, moved, y), done, damping, count

    most = _MOST_PATH_STEPS if curved else _MOST_STEPS
    start: _Relaxing = (
        guess,
        settled(guess, *_linearised(model, guess, moving)),
        30.0 if curved else 1.0,
        0,
    )
    y, done, *_ = jax.lax.while_loop(lambda c: ~c[1] & (c[3] < most), advance, start)
    return jnp.where(done, y, jnp.nan)


_settle = jax.custom_jvp(_relax, nondiff_argnums=(0,))


@_settle.defjvp
def _implicit_derivative(
    moving: tuple[bool, ...], primals: _Inputs, tangents: _Inputs
) -> tuple[StateVector, StateVector]:
    (model, guess), (model_change, y_change) = primals, tangents
    index = np.flatnonzero(moving)
    y = _settle(moving, model, guess)
    push = jax.jvp(
        lambda model, y: model.vector_field(0.0, y)[index], (model, y), (model_change, y_change)
    )[1]
    shift = steady_response(_linearised(model, y, moving)[0], push)
    return y, placed(y_change, y_change[index] + shift, moving)


def steady_response(jacobian: _Jacobian, push: _Part, slowest: float = 10 * _SLOWEST) -> _Part:
    """The x with `jacobian` x + `push` = 0 that leaves every conserved total as it is."""
    damping = slowest * _fastest(jacobian)
    inverse = linear.inverse(damping * jnp.eye(len(push)) - jacobian)

    def correct(x: _Part, _: None) -> tuple[_Part, None]:
        step = inverse @ (jacobian @ x + push)
        return x + step - damping * (inverse @ step), None

    return jax.lax.scan(correct, jnp.zeros_like(push), length=6)[0]
