"""A small compiler from jaxprs to CPU machine code. It knows nothing of models or solvers.

XLA's CPU runtime dispatches each operation of a loop apart and keeps every value in memory, which
for a small ODE is nearly all of the time. `kernel` is the one way in: without this package, it
would be the identity. docs/architecture.md describes the parts.
"""

from dengue_jax.native.glue import compile_glue
from dengue_jax.native.primitive import kernel, left_to_xla, obstacle

__all__ = ["compile_glue", "kernel", "left_to_xla", "obstacle"]
