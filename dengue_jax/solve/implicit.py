"""The linear system that a Rosenbrock step solves at each stage."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import Literal, Var
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree, Scalar

from dengue_jax.solve.linear import eliminate

_Sparse = dict[tuple[int, int], Scalar]


def implicit_solver(
    field: Callable[[PyTree], PyTree], y: PyTree, scale: Scalar, read: int | None = None
) -> Callable[[PyTree], PyTree]:
    """Solves (1 − scale J) x = b, where J is the Jacobian of `field` at `y`.

    For a tree of scalars it is unrolled over the non-zero entries. There is no pivoting, which
    would leak rounding from large states into tiny ones: outflows make the diagonal dominant, and
    a small pivot shows as a large error in the step. If the field reads only the first `read`
    entries of arrays, the others stay out of the matrix.
    """
    leaves, tree = jax.tree.flatten(y)
    if any(jnp.ndim(leaf) for leaf in leaves):
        flat, unravel = ravel_pytree(y)
        size = read or flat.size

        def change(first: Float[Array, " read"]) -> Float[Array, " state"]:
            return ravel_pytree(field(unravel(jnp.concatenate([first, flat[size:]]))))[0]

        jacobian, identity = (
            scale * jax.jacfwd(change)(flat[:size]),
            jnp.eye(size, dtype=flat.dtype),
        )
        inverse = eliminate(identity - jacobian[:size], identity, pivoting=False)

        def solve(right: PyTree) -> PyTree:
            whole = ravel_pytree(right)[0]
            first = inverse @ whole[:size]
            return unravel(jnp.concatenate([first, whole[size:] + jacobian[size:] @ first]))

        return solve
    entries = _sparse_jacobian(
        lambda x: jax.tree.leaves(field(jax.tree.unflatten(tree, x))), leaves
    )
    lu = _lu({at: -scale * value for at, value in entries.items()}, len(leaves))
    return lambda right: jax.tree.unflatten(tree, _substitute(lu, jax.tree.leaves(right)))


def _sparse_jacobian(field: Callable[[list[Scalar]], list[Scalar]], y: list[Scalar]) -> _Sparse:
    """The entries (row, column) that are not zero by the structure of `field`."""
    jaxpr = jax.make_jaxpr(field)(y).jaxpr
    reads: dict[Var, set[int]] = {variable: {j} for j, variable in enumerate(jaxpr.invars)}

    def columns(variables: Sequence[Var | Literal]) -> set[int]:
        return {j for v in variables if not isinstance(v, Literal) for j in reads.get(v, ())}

    for equation in jaxpr.eqns:
        reads |= dict.fromkeys(equation.outvars, columns(equation.invars))
    entries: _Sparse = {}
    for j in sorted(columns(jaxpr.outvars)):
        _, column = jax.jvp(
            lambda value, j=j: field([*y[:j], value, *y[j + 1 :]]), (y[j],), (jnp.ones_like(y[j]),)
        )
        entries |= {(i, j): column[i] for i, out in enumerate(jaxpr.outvars) if j in columns([out])}
    return entries


def _lu(entries: _Sparse, size: int) -> _Sparse:
    """The LU factors of 1 + `entries`, with the diagonal inverted and left out where it is 1."""
    lu = {(i, j): value + 1 if i == j else value for (i, j), value in entries.items()}
    for k in range(size):
        if (k, k) in lu:
            lu[k, k] = 1 / lu[k, k]
        for i in (i for i in range(k + 1, size) if (i, k) in lu):
            lu[i, k] = lu[i, k] * lu.get((k, k), 1.0)
            for j in (j for j in range(k + 1, size) if (k, j) in lu):
                lu[i, j] = lu.get((i, j), float(i == j)) - lu[i, k] * lu[k, j]
    return lu


def _substitute(lu: _Sparse, right: list[Scalar]) -> list[Scalar]:
    x = list(right)
    for i, j in sorted(at for at in lu if at[1] < at[0]):
        x[i] = x[i] - lu[i, j] * x[j]
    for i, j in sorted((at for at in lu if at[1] >= at[0]), reverse=True):
        x[i] = x[i] * lu[i, i] if i == j else x[i] - lu[i, j] * x[j]
    return x
