"""Small linear systems in plain arithmetic.

`jnp.linalg` calls LAPACK on a CPU, and under a wide `vmap` two such calls can deadlock XLA's thread
pool (seen in jaxlib 0.10.2). Compiled code must therefore solve its systems here.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def solve(matrix: Any, right: Array) -> Array:
    """As `jnp.linalg.solve`, for one matrix."""
    columns = jax.lax.custom_linear_solve(
        lambda x: matrix @ x,
        right.reshape(len(right), -1),
        lambda _, b: eliminate(matrix, b),
        lambda _, b: eliminate(matrix.T, b),
    )
    return columns.reshape(right.shape)


def inverse(matrix: Array) -> Array:
    return solve(matrix, jnp.eye(len(matrix)))


def eliminate(matrix: Array, right: Array, pivoting: bool = True) -> Array:
    """`matrix`⁻¹ `right` by Gauss–Jordan elimination."""
    size = len(matrix)
    rows = jnp.arange(size)

    def clear_column(k: Any, table: Array) -> Array:
        if pivoting:
            largest = jnp.argmax(jnp.where(rows >= k, jnp.abs(table[:, k]), -1.0))
            table = table[jnp.where(rows == k, largest, jnp.where(rows == largest, k, rows))]
        row = table[k] / table[k, k]
        return (table - jnp.outer(table[:, k], row)).at[k].set(row)

    return jax.lax.fori_loop(0, size, clear_column, jnp.hstack([matrix, right]))[:, size:]
