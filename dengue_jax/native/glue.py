"""Compiling the code around kernels quickly, where it does almost none of the work."""

import contextlib

import jax

from dengue_jax.native.primitive import obstacle

_IN_HASTE = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


def compile_glue(traced: jax.stages.Traced) -> jax.stages.Compiled:
    """Unoptimised, which is several times quicker, unless XLA must run the kernels too."""
    lowered = traced.lower()
    if obstacle(traced.jaxpr.jaxpr) is None:
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # A release may lack an option.
            return lowered.compile(_IN_HASTE)
    return lowered.compile()
