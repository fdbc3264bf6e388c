"""Linear systems in plain arithmetic.

`jnp.linalg` calls LAPACK on a CPU, and under a wide `vmap` two such calls can deadlock XLA's thread
pool (seen in jaxlib 0.10.2). Compiled code must therefore solve its systems here.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Scalar

from dengue_jax.model.types import Either

# A larger matrix is eliminated in blocks, by matrix products.
_MOST_BY_COLUMNS = 128
_BLOCK = 32

Matrix = Float[Array, "size size"]
_Right = Float[Array, "size *column"]
# The matrix beside its right-hand sides, and the least pivot so far.
_Progress = tuple[Float[Array, "size width"], Scalar]


def solve(matrix: Matrix, right: Float[Either, " size *column"]) -> _Right:
    """As `jnp.linalg.solve`, for one matrix."""
    right = jnp.asarray(right)
    if len(matrix) > _MOST_BY_COLUMNS:
        return solve_with(matrix, inverse_by_blocks(lax.stop_gradient(matrix))[0], right)
    columns = jax.lax.custom_linear_solve(
        lambda x: matrix @ x,
        right.reshape(len(right), -1),
        lambda _, b: eliminate(matrix, b),
        lambda _, b: eliminate(matrix.T, b),
    )
    return columns.reshape(right.shape)


def solve_with(matrix: Matrix, inverse: Matrix, right: _Right) -> _Right:
    """`solve` by a known `inverse`, which need carry no derivative."""
    return lax.custom_linear_solve(
        lambda x: matrix @ x, right, lambda _, b: inverse @ b, lambda _, b: inverse.T @ b
    )


def inverse(matrix: Matrix) -> Matrix:
    return solve(matrix, jnp.eye(len(matrix)))


def eliminate(matrix: Matrix, right: _Right, pivoting: bool = True) -> _Right:
    """`matrix`⁻¹ `right` by Gauss–Jordan elimination."""
    if len(matrix) > _MOST_BY_COLUMNS:
        return solve_with(matrix, inverse_by_blocks(lax.stop_gradient(matrix), pivoting)[0], right)
    return _by_columns(matrix, right, pivoting)[0]


def _by_columns(matrix: Matrix, right: _Right, pivoting: bool) -> tuple[_Right, Scalar]:
    """The solution, and the least pivot."""
    size = len(matrix)
    rows = jnp.arange(size)

    def clear_column(k: Int[Array, ""], carry: _Progress) -> _Progress:
        table, least = carry
        if pivoting:
            largest = jnp.argmax(jnp.where(rows >= k, jnp.abs(table[:, k]), -1.0))
            table = table[jnp.where(rows == k, largest, jnp.where(rows == largest, k, rows))]
        row = table[k] / table[k, k]
        return (table - jnp.outer(table[:, k], row)).at[k].set(row), jnp.minimum(least, table[k, k])

    table = jnp.hstack([matrix, right])
    table, least = lax.fori_loop(0, size, clear_column, (table, jnp.array(jnp.inf, table.dtype)))
    return table[:, size:], least


def inverse_by_blocks(matrix: Matrix, pivoting: bool = True) -> tuple[Matrix, Scalar]:
    """The inverse, and the least pivot.

    Rows are exchanged only within a block. That suits the matrices of flows, whose outflows make
    the diagonal dominant.
    """
    size = len(matrix)
    if size <= _BLOCK:
        return _by_columns(matrix, jnp.eye(size, dtype=matrix.dtype), pivoting)
    # At the front, so that a last row which borders a singular matrix is never a block by itself.
    spare = -size % _BLOCK
    table = jnp.eye(size + spare, dtype=matrix.dtype).at[spare:, spare:].set(matrix)
    identity = jnp.eye(_BLOCK, dtype=matrix.dtype)

    def clear_block(table: Matrix, first: Int[Array, ""]) -> tuple[Matrix, Scalar]:
        # The columns that are cleared make room for those of the inverse.
        columns = lax.dynamic_slice_in_dim(table, first, _BLOCK, 1)
        pivot = lax.dynamic_slice_in_dim(columns, first, _BLOCK, 0)
        inverted, least = _by_columns(pivot, identity, pivoting)
        rows = lax.dynamic_slice_in_dim(table, first, _BLOCK, 0)
        rows = inverted @ lax.dynamic_update_slice_in_dim(rows, identity, first, 1)
        table = lax.dynamic_update_slice_in_dim(table, jnp.zeros_like(columns), first, 1)
        return lax.dynamic_update_slice_in_dim(table - columns @ rows, rows, first, 0), least

    table, pivots = lax.scan(clear_block, table, jnp.arange(0, size + spare, _BLOCK))
    return table[spare:, spare:], pivots.min()
