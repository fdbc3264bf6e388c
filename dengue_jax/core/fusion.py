"""Compile a whole loop as one CPU kernel.

XLA's CPU runtime dispatches each small operation of a loop separately, which for a small ODE is
nearly all of the time. Two attributes on a call make it emit the call as one kernel instead. They
are XLA internals, so they are probed once, and used only on the CPU and around plain arithmetic.
Results are the same without them; set DENGUE_JAX_FUSE=0 to turn them off.
"""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params

# Operations that the single-kernel emitter supports, as it does their derivatives.
_PLAIN = {
    *("abs", "add", "add_any", "div", "max", "min", "mul", "neg", "rem", "sign", "square", "sub"),
    *("cos", "exp", "expm1", "integer_pow", "log", "log1p", "logistic", "pow", "rsqrt", "sin"),
    *("sqrt", "tanh", "and", "eq", "ge", "gt", "le", "lt", "ne", "not", "or", "select_n"),
    *("broadcast_in_dim", "concatenate", "convert_element_type", "reshape", "slice", "squeeze"),
    *("custom_jvp_call", "jit", "stack", "stop_gradient", "unstack"),
}


def is_fusable(jaxpr: Any) -> bool:
    return all(
        equation.primitive.name in _PLAIN
        and all(map(is_fusable, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def fusion_enabled() -> bool:
    device = jax.config.jax_default_device
    platform = getattr(device, "platform", device) or jax.default_backend()
    return os.environ.get("DENGUE_JAX_FUSE") != "0" and platform == "cpu" and _probe()


def fused(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` as one kernel. Check `fusion_enabled()` and what it is made of first."""

    def call(*args: Any) -> Any:
        from jax.experimental.xla_metadata import set_xla_metadata

        with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
            return jax.jit(function)(*args)

    return call


@functools.cache
def _probe() -> bool:
    def doubled(x: Any) -> Any:
        return jax.lax.scan(lambda y, _: (2 * y, None), x, length=3)[0]

    try:
        with jax.core.eval_context():
            return float(jax.jit(fused(doubled))(1.0)) == 8.0
    except Exception:  # Whatever a later XLA objects to, the ordinary loop still works.
        return False
