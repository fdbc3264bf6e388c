"""One reporting period of any model, for a batch of states along the last axis."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jax import lax

from dengue_jax.core.fixed_step import fixed_solver
from dengue_jax.core.model import Model, with_values
from dengue_jax.core.structure import is_stiff, structure


def _field(t: Any, y: Any, model: Model) -> Any:
    change, rates = model._rates(t, y[0])
    return change, sum(rates[name] for name in structure(model).reported)


def advance(
    model: Model, free: dict[str, Any], y: Any, beta: Any, start: Any, length: Any, steps: Any
) -> tuple[tuple[Any, ...], Any]:
    """The compartments after `length` at transmission `beta`, and the reported flow meanwhile.

    `steps` is traced, so that shortening the step compiles nothing.
    """
    stiff = is_stiff(type(model))
    model = with_values(model.replace(free), {str(model.transmission): beta})
    solver, term, dt = fixed_solver(stiff), diffrax.ODETerm(_field), length / steps

    def step(i: Any, state: Any) -> Any:
        t = start + i * dt
        return solver.step(term, t, t + dt, state, model.at(t + dt / 2), None, True)[0]

    return lax.fori_loop(0, steps, step, (tuple(y), jnp.zeros_like(beta)))


advance_batch = jax.vmap(advance, (None, 0, 0, 0, None, None, None))
advance_paths = jax.jit(advance_batch)
