"""The adaptive solver for models that are not stiff."""

from typing import ClassVar

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from dengue_jax.model.types import Either, Step, Time

_TABLEAU = diffrax.Tsit5.tableau
_STAGES = len(_TABLEAU.b_sol)

_Vector = Float[Array, " state"]


class Tsitouras(diffrax.AbstractAdaptiveSolver):
    """The method of `diffrax.Tsit5`, for a flat array, without its general machinery."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.Tsit5.interpolation_cls

    def order(self, terms: diffrax.ODETerm) -> int:
        return 5

    def func(self, terms: diffrax.ODETerm, t0: Time, y0: _Vector, args: PyTree) -> _Vector:
        return terms.vf(t0, y0, args)

    def init(
        self, terms: diffrax.ODETerm, t0: Time, t1: Time, y0: _Vector, args: PyTree
    ) -> tuple[Bool[Array, ""], _Vector]:
        """Whether the slope at the start is still to be found, and otherwise that slope."""
        return jnp.array(True), jnp.zeros_like(y0)

    def step(
        self,
        terms: diffrax.ODETerm,
        t0: Time,
        t1: Time,
        y0: _Vector,
        args: PyTree,
        solver_state: tuple[Bool[Array, ""], _Vector],
        made_jump: Bool[Either, ""] | bool,
    ) -> Step:
        dt, (unknown, slope) = t1 - t0, solver_state
        slope = lax.cond(unknown | made_jump, lambda: terms.vf(t0, y0, args), lambda: slope)

        def stage(carry: PyTree, row: PyTree) -> tuple[PyTree, None]:
            index, time, weights = row
            y = y0 + weights @ carry[0]
            slope = terms.vf(t0 + time * dt, y, args)
            return (carry[0].at[index].set(dt * slope), y, slope), None

        weights = np.array([np.pad(row, (0, _STAGES - len(row))) for row in _TABLEAU.a_lower])
        k = jnp.zeros((_STAGES, y0.size)).at[0].set(dt * slope)
        # The last stage is at the end of the step, so it gives the result and the next start.
        rows = np.arange(1, _STAGES), _TABLEAU.c, weights
        (k, y1, slope), _ = lax.scan(stage, (k, y0, slope), rows)
        dense, state = {"y0": y0, "y1": y1, "k": k}, (jnp.array(False), slope)
        return y1, _TABLEAU.b_error @ k, dense, state, diffrax.RESULTS.successful
