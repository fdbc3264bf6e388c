"""The root of a function of one number, under `jit`, `vmap` and either mode of differentiation."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Scalar

from dengue_jax.model.types import Flag

_PROBES = 60
_REFINEMENTS = 80
_TOLERANCE = 1e-13

_Args = TypeVar("_Args")


class _Search(NamedTuple):
    """Two points and their values: the outermost so far, and then the ends of the bracket."""

    z: Float[Array, "2"]
    value: Float[Array, "2"]
    tries: Int[Array, ""]
    bracketed: Flag
    first_size: Scalar


def nearest_root(
    function: Callable[[Scalar, _Args], Scalar], args: _Args, *, falling: bool = False
) -> Scalar:
    """The z nearest 0 at which `function(z, args)` changes sign, or NaN if none is within ±55.

    Everything traced must come through `args`. If the function is known to be `falling`, only the
    side on which the root must lie is searched.
    """
    return _root(function, falling, jax.tree.map(lambda leaf: jnp.asarray(leaf, float), args))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _root(function: Callable[[Scalar, _Args], Scalar], falling: bool, args: _Args) -> Scalar:
    # Widening and narrowing share one loop, so that `function` is compiled only once.
    def advance(search: _Search) -> _Search:
        (z0, z1), (f0, f1), count = search.z, search.value, search.tries
        upward = f0 > 0 if falling else count % 2 == 1
        rung = (count + 1) // 2
        reach = jnp.where(falling, 0.5 * count, rung * (0.35 + 0.05 * rung))
        secant = z1 - f1 * (z1 - z0) / (f1 - f0)
        z = jnp.where(search.bracketed, secant, jnp.where(upward, reach, -reach))
        f = function(z, args)

        inner_z, inner_f = jnp.where(upward, z1, z0), jnp.where(upward, f1, f0)
        crossed = (jnp.sign(f) * jnp.sign(inner_f) <= 0) & (f != inner_f)
        moved = (jnp.array([~upward, upward]) & jnp.isfinite(f)) | (count == 0)
        widened = _Search(
            jnp.where(crossed, jnp.array([inner_z, z]), jnp.where(moved, z, search.z)),
            jnp.where(crossed, jnp.array([inner_f, f]), jnp.where(moved, f, search.value)),
            jnp.where(crossed, 0, count + 1),
            crossed,
            jnp.maximum(jnp.abs(f), jnp.abs(inner_f)),
        )
        # The Illinois rule: an end that is kept counts for half, so that both ends close in.
        keeps = jnp.sign(f) == jnp.sign(f1)
        narrowed = search._replace(
            z=jnp.array([jnp.where(keeps, z0, z1), z]),
            value=jnp.array([jnp.where(keeps, f0 / 2, f1), f]),
            tries=count + 1,
        )
        return jax.tree.map(lambda a, b: jnp.where(search.bracketed, a, b), narrowed, widened)

    def found(search: _Search) -> Flag:
        share = jnp.abs(search.value[1]) / search.first_size
        # A narrow bracket round a large value holds a pole, not a root.
        narrow = (jnp.abs(search.z[1] - search.z[0]) < _TOLERANCE) & (share < 1e-3)
        return search.bracketed & (narrow | (share < _TOLERANCE))

    def goes_on(search: _Search) -> Flag:
        return ~found(search) & (search.tries < jnp.where(search.bracketed, _REFINEMENTS, _PROBES))

    start = _Search(
        jnp.zeros(2), jnp.full(2, jnp.nan, float), jnp.array(0), jnp.array(False), jnp.ones(())
    )
    search = jax.lax.while_loop(goes_on, advance, start)
    return jnp.where(found(search), search.z[1], jnp.nan)


@_root.defjvp
def _implicit_derivative(
    function: Callable[[Scalar, _Args], Scalar],
    falling: bool,
    primals: tuple[_Args],
    tangents: tuple[_Args],
) -> tuple[Scalar, Scalar]:
    z = _root(function, falling, primals[0])
    linear = jax.linearize(function, z, primals[0])[1]
    slope = linear(jnp.ones_like(z), jax.tree.map(jnp.zeros_like, primals[0]))
    return z, -linear(jnp.zeros_like(z), tangents[0]) / slope
