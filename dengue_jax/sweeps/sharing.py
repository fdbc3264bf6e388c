"""Make XLA compute a shared value once.

On a CPU it gives each result a loop over the batch, and repeats in every such loop all the
arithmetic that leads to it, back to the last division. For a Runge–Kutta step that is several times
the work. Dividing a value by a one that XLA cannot see changes no bit of it, and ends the repeats.
"""

import collections
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jax.interpreters.partial_eval import dce_jaxpr

# A division and a loop of its own cost about as much as this many repeated operations.
_WORTHWHILE = 12


def sharing(function: Callable[..., Any], one: Any) -> Callable[..., Any]:
    """`function`, with the same results. `one` is 1.0, computed from an argument of the kernel."""

    def call(*args: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        jaxpr, _ = dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals), instantiate=True)
        shared = _worth_sharing(jaxpr)
        inputs = [*traced.consts, *jax.tree.leaves(args)]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def read(variables: Any) -> list[Any]:
            return [v.val if isinstance(v, Literal) else values[v] for v in variables]

        for equation in jaxpr.eqns:
            used = list(dict.fromkeys(_variables(equation.invars)))
            alone = jaxpr.replace(
                constvars=[], invars=used, outvars=equation.outvars, eqns=[equation]
            )
            results = jax.core.eval_jaxpr(alone, [], *read(used))
            for variable, x in zip(equation.outvars, results, strict=True):
                values[variable] = x / one.astype(x.dtype) if variable in shared else x
        return jax.tree.unflatten(jax.tree.structure(shapes), read(jaxpr.outvars))

    return call if jax.default_backend() == "cpu" else function


def _worth_sharing(jaxpr: Any) -> set[Any]:
    readers = collections.Counter(v for e in jaxpr.eqns for v in set(_variables(e.invars)))
    repeated: dict[Any, frozenset[int]] = {}  # The operations that a reader of each would repeat.
    shared = set()
    for index, equation in enumerate(jaxpr.eqns):
        work = frozenset([index]).union(*(repeated.get(v, ()) for v in _variables(equation.invars)))
        for variable in equation.outvars if equation.primitive.name != "div" else ():
            floating = jnp.issubdtype(variable.aval.dtype, jnp.floating)
            if floating and len(work) * (readers[variable] - 1) >= _WORTHWHILE:
                shared.add(variable)
            else:
                repeated[variable] = work
    return shared


def _variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]
