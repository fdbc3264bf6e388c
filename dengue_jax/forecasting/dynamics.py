"""One reporting period of any model."""

from collections.abc import Sequence

import jax
from jaxtyping import Scalar

from dengue_jax.core.model import Model, with_values
from dengue_jax.core.stepping import Interval, Stepper
from dengue_jax.core.structure import is_stiff, structure
from dengue_jax.native import kernel


def advance(
    model: Model,
    free: dict[str, Scalar],
    y: Sequence[Scalar],
    beta: Scalar,
    start: Scalar,
    length: Scalar,
    steps: Scalar,
) -> tuple[tuple[Scalar, ...], Scalar]:
    """The compartments after `length` at transmission `beta`, and the reported flow meanwhile.

    `steps` is traced, so that shortening the step compiles nothing.
    """
    counted, stiff = {"cases": structure(model).reported}, is_stiff(type(model))
    model = with_values(model.replace(free), {str(model.transmission): beta})
    stepper = Stepper(model, stiff, counted, length / steps)
    end = stepper.cross(stepper.begin(start, tuple(y)), Interval(start, length / steps, steps))
    return end.states, end.flows["cases"]


advance_paths = jax.jit(jax.vmap(kernel(advance), (None, 0, 0, 0, None, None, None)))
