"""The compiler never guesses: whatever a rule does not know sends the kernel to XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend import core
from jax.interpreters import mlir

import dengue_jax as dj
from dengue_jax.native import kernel, obstacle, parameters, translation
from dengue_jax.native.values import Unsupported

X = np.array([3.0, -1.0, 0.25, 2.5])
# From JAX's documentation: names, hints to XLA, rules of differentiation, and repeated facts.
CANNOT_CHANGE_A_RESULT = {
    *("name", "inline", "keep_unused", "donated_invars", "ctx_mesh", "memory_space", "weak_type"),
    *("in_shardings", "out_shardings", "in_layouts", "out_layouts", "unroll", "prevent_cse"),
    *("indices_are_sorted", "unique_indices", "differentiated", "policy", "symbolic_zeros"),
    *("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"),
    *("num_consts", "num_carry", "ft_in", "ft_out"),
}


@pytest.mark.parametrize("name", translation.RULES)
def test_every_rule_declines_a_parameter_or_value_that_it_does_not_know(name):
    traced = jax.make_jaxpr(jnp.negative)(1.0)
    for primitive in (p for p in parameters._primitives_of_jax() if p.name == name):
        for key in {"from_a_later_jax", *parameters.KNOWN.get(name, ())} - CANNOT_CHANGE_A_RESULT:
            equation = traced.eqns[0].replace(primitive=primitive, params={key: "novel"})
            edited = core.ClosedJaxpr(traced.jaxpr.replace(eqns=[equation]), [])
            with pytest.raises(Unsupported, match=f"`{name}` with {key}='novel'"):
                translation.translate(edited, [False], 1)
        return
    pytest.skip("this JAX has no such operation")


def test_parameters_are_declared_only_for_rules():
    assert parameters.KNOWN.keys() <= translation.RULES.keys()


def _namesake(x):
    square = core.Primitive("square")
    square.def_abstract_eval(lambda x: x)
    mlir.register_lowering(square, mlir.lower_fun(lambda x: x + 4, multiple_results=False))
    return square.bind(x)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (_namesake, "not JAX's own"),
        (lambda x: lax.dot(x, x, precision=lax.DotAlgorithmPreset.F32_F32_F32), "precision="),
        (lambda x: lax.exp(x, accuracy=lax.Tolerance(atol=1e-3)), "accuracy="),
        (lambda x: lax.dot(x, x, preferred_element_type=np.float32), "float64 into float32"),
        (lambda x: jnp.outer(x > 0, x > 0) @ (x > 0), "booleans"),
    ],
)
def test_values_that_jax_has_today_and_a_rule_does_not_know(function, reason):
    traced = jax.jit(kernel(function)).trace(X)
    assert reason in obstacle(traced.jaxpr.jaxpr)
    assert "@native_" not in traced.lower().as_text()


@pytest.mark.parametrize("mode", ["clip", "drop"])
def test_an_indexed_update_joins_as_its_own_function_says(agrees, mode):
    def updated(x, i):
        rows, flags = jnp.stack([i, 0, i]), x > 0
        joins = ("add", "subtract", "multiply", "min", "max")
        return (
            [getattr(x.at[rows], name)(x[:3], mode=mode) for name in joins],
            x.at[rows].apply(lambda v: jnp.minimum(v, 0.4) + 1, mode=mode),
            x.at[1:3].apply(jnp.exp),
            flags.at[rows].max(flags[:3], mode=mode),
        )

    agrees(updated, X, 2)
    agrees(updated, X, np.array([0, 3, -1, 7]), transform=lambda f: jax.vmap(f, (None, 0)))


def test_products_of_mixed_types(agrees):
    def products(x):
        small = (40 * x).astype(np.int8)
        wide = lax.dot(small, small, preferred_element_type=np.int32)
        return wide, small @ small, small @ x, (x > 0) @ x, jnp.dot(x, x, precision="highest")

    agrees(products, X)


def test_a_model_that_caps_a_rate_by_an_indexed_update_reaches_the_final_size():
    class Capped(dj.Model):
        beta: float = dj.parameter(0.5)
        compartments = ("S", "I", "R")
        infected = ("I",)

        def flows(self, y):
            rates = jnp.stack([self.beta, 0.2]).at[0].apply(lambda b: jnp.minimum(b, 0.4))
            return [
                dj.Flow("infection", "S", "I", rates[0] * y.S * y.I / 1000, infection=True),
                dj.Flow("recovery", "I", "R", rates[1] * y.I),
            ]

        def initial_state(self):
            return {"S": 990, "I": 10}

    assert dj.execution_path(Capped(), step=0.5).native
    recovered = dj.simulate(Capped(), np.array([0.0, 400.0]), step=0.5)["R"][-1]
    # Kermack and McKendrick's final size, with r0 = 0.4 / 0.2.
    assert 1000 - recovered == pytest.approx(990 * np.exp(-2 * recovered / 1000), rel=1e-6)
