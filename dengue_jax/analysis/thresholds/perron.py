"""The algebra of non-negative matrices, in plain arithmetic that runs on any device."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from dengue_jax.model.types import Flag
from dengue_jax.solve import linear
from dengue_jax.solve.linear import Matrix

# A matrix to the power 2**60 has forgotten all but its leading eigenvalue, to rounding.
_SQUARINGS = 60
# Up to this size, arithmetic that is written out fuses well in a batch.
_SMALL = 12


def product(a: Float[Array, "i j"], b: Float[Array, "j k"]) -> Float[Array, "i k"]:
    return a @ b if len(b) > _SMALL else (a[:, :, None] * b[None]).sum(1)


def solve_m_matrix(
    matrix: Matrix, right: Float[Array, "size column"]
) -> tuple[Float[Array, "size column"], Flag]:
    """`matrix`⁻¹ `right`, and whether every pivot is positive, as those of an M-matrix are.

    Such a matrix needs no pivoting, and without it zeros and signs are kept exactly. A small one is
    written out, since the loop in `linear` would not fuse in a batch.
    """
    if (size := len(matrix)) > _SMALL:
        inverse, least = linear.inverse_by_blocks(jax.lax.stop_gradient(matrix), pivoting=False)
        return linear.solve_with(matrix, inverse, right), least > 0
    rows = list(jnp.concatenate([matrix, right], axis=1))
    positive = jnp.array(True)
    for i in range(size):
        positive &= rows[i][i] > 0
        pivot = rows[i] / rows[i][i]
        rows = [pivot if j == i else row - row[i] * pivot for j, row in enumerate(rows)]
    return jnp.stack(rows)[:, size:], positive


def spectral_radius(matrix: Matrix) -> Scalar:
    """The leading eigenvalue of a non-negative matrix. At 0 its derivative is taken as finite."""
    if len(matrix) == 1:
        return matrix[0, 0]
    if len(matrix) > 2:
        return _perron_root(matrix)
    (a, b), (c, d) = matrix
    square = ((a - d) / 2) ** 2 + b * c
    root = jnp.sqrt(jnp.where(square == 0, 1.0, square))
    return (a + d) / 2 + jnp.where(square == 0, 0.0, root)


def _squared_often(matrix: Matrix) -> tuple[Matrix, Scalar]:
    """A huge power of `matrix` up to a factor, and the rate at which the powers grow."""

    def square(power: Matrix, weight: Scalar) -> tuple[Matrix, Scalar]:
        size = jnp.abs(power).sum()
        power = power / jnp.where(size > 0, size, 1.0)
        return product(power, power), weight * jnp.log(size)

    power, logs = jax.lax.scan(square, matrix, jnp.asarray(0.5 ** np.arange(_SQUARINGS)))
    return power, jnp.exp(logs.sum())


def growth_of_powers(matrix: Matrix) -> Scalar:
    """The spectral radius of a matrix of any signs, with no derivative."""
    return _squared_often(matrix)[1]


_perron_root = jax.custom_jvp(growth_of_powers)


@_perron_root.defjvp
def _perron_root_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Scalar, Scalar]:
    root = _perron_root(primals[0])
    # The shift parts +λ from −λ, so that the powers tend to the projector on the leading pair.
    shift = jax.lax.stop_gradient(root) * jnp.eye(len(primals[0]))
    projector = _squared_often(primals[0] + shift)[0]
    trace = jnp.trace(projector)
    weights = jnp.where(trace > 0, projector.T / jnp.where(trace > 0, trace, 1.0), 0.0)
    return root, (weights * tangents[0]).sum()
