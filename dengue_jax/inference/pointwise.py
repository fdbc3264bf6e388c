"""One compiled function at many points, at the cost of few calls from Python."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from dengue_jax.inference.shapes import OneOrMore, Point, Points, Position
from dengue_jax.model.types import Flag

_CAPACITY = 48
_NUDGE = 1e-6


def pointwise(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`function(point, *shared)` for one point or rows of them, compiled once, giving NumPy."""

    @jax.jit
    def rows(points: Float[Array, "row unknown"], count: Int[Array, ""], *shared: PyTree) -> PyTree:
        shapes = jax.eval_shape(function, points[0], *shared)

        def row(item: tuple[Point, Flag]) -> PyTree:
            point, wanted = item
            blank = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
            return jax.lax.cond(wanted, lambda: function(point, *shared), lambda: blank)

        return jax.lax.map(row, (points, jnp.arange(_CAPACITY) < count))

    def call(points: OneOrMore, *shared: PyTree) -> PyTree:
        table, parts = np.atleast_2d(points), []
        for first in range(0, len(table), _CAPACITY):
            part = table[first : first + _CAPACITY]
            parts.append(rows(np.resize(part, (_CAPACITY, table.shape[1])), len(part), *shared))
        wanted = slice(len(table)) if np.ndim(points) == 2 else 0
        return jax.tree.map(lambda *pieces: np.concatenate(pieces)[wanted], *parts)

    return call


def differences(
    function: Callable[[Points], Float[np.ndarray, "draw output"]], point: Position
) -> Float[np.ndarray, "output unknown"]:
    """The Jacobian of a function of rows of points, by central differences.

    They reuse compiled code, where automatic differentiation would take seconds to compile.
    """
    nudges = _NUDGE * np.eye(point.size)
    above, below = np.split(function(point + np.vstack([nudges, -nudges])), 2)
    with np.errstate(invalid="ignore"):
        return (above - below).T / (2 * _NUDGE)
