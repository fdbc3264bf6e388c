"""Numbers as they enter the engine: concrete ones are checked, traced ones pass through."""

from typing import Any

import jax
import numpy as np

from dengue_jax.errors import InputError


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_floats(name: str, value: Any) -> Any:
    """`value` as a finite NumPy float or array, or as a floating JAX array if it is traced."""
    if is_traced(value):
        array = jax.numpy.asarray(value)
        return array if jax.numpy.issubdtype(array.dtype, np.floating) else array.astype(float)
    try:
        if value is None or isinstance(value, str | bool):
            raise TypeError
        numbers = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, not {value!r}.") from None
    if not np.isfinite(numbers).all():
        raise InputError(f"{name} must be finite, not {value!r}.")
    return numbers[()]


def as_scalar(name: str, value: Any) -> Any:
    number = as_floats(name, value)
    if number.ndim:
        raise InputError(f"{name} must be one number, not {number.size}. For many, use jax.vmap.")
    return number


def as_static(name: str, value: Any) -> Any:
    """A time that decides where solvers step, and so must be known before compiling."""
    if is_traced(value):
        raise InputError(
            f"{name} decides where the solver steps, so it cannot be traced by jit, grad or vmap. "
            "Give it as a Python or NumPy value."
        )
    return as_floats(name, value).tolist()


def as_positive(name: str, value: Any) -> float:
    number = float(as_scalar(name, as_static(name, value)))
    if number <= 0:
        raise InputError(f"{name} must be above 0, not {value}.")
    return number


def check_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)
