"""The adaptive solver for stiff models.

diffrax's implicit Runge–Kutta solvers iterate on each stage's slope, and near an equilibrium that
slope is rounding noise, so they reject about half of their steps on these models. A Rosenbrock
method does not iterate.
"""

from typing import ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from dengue_jax.model.types import Either, Step, Time, Values
from dengue_jax.solve.implicit import implicit_solver

_Stages = Float[Array, "6 state"]

_GAMMA = 0.25
_TIMES = (0.0, 0.386, 0.21, 0.63, 1.0, 1.0)
_TIME_WEIGHTS = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
_A = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH,
    (*_FIFTH, 1.0),
)
_C = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
    (
        8.083246795921522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ),
)
_DENSE = (
    (
        10.12623508344586,
        -7.487995877610167,
        -34.80091861555747,
        -7.992771707568823,
        1.025137723295662,
    ),
    (
        -0.6762803392801253,
        6.087714651680015,
        16.43084320892478,
        24.76722511418386,
        -6.594389125716872,
    ),
)


class _Cubic(diffrax.AbstractLocalInterpolation):
    t0: Time  # type: ignore[misc]
    t1: Time  # type: ignore[misc]
    y0: PyTree
    y1: PyTree
    bends: list[PyTree]

    def evaluate(self, t0: Time, t1: Time | None = None, left: bool = True) -> PyTree:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        s = (t0 - self.t0) / jnp.where(self.t1 > self.t0, self.t1 - self.t0, 1.0)

        def cubic(y0: Values, y1: Values, first: Values, second: Values) -> Values:
            return (1 - s) * y0 + s * (y1 + (1 - s) * (first + s * second))

        return jax.tree.map(cubic, self.y0, self.y1, *self.bends)


class Rodas4(diffrax.AbstractAdaptiveSolver):
    """RODAS of Hairer and Wanner (1996): fourth order and L-stable."""

    read: int | None = eqx.field(static=True, default=None)  # As for `implicit_solver`.

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = _Cubic

    def order(self, terms: diffrax.ODETerm) -> int:
        return 4

    def init(self, terms: diffrax.ODETerm, t0: Time, t1: Time, y0: PyTree, args: PyTree) -> None:
        return None

    def func(self, terms: diffrax.ODETerm, t0: Time, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.ODETerm,
        t0: Time,
        t1: Time,
        y0: PyTree,
        args: PyTree,
        solver_state: None,
        made_jump: Bool[Either, ""] | bool,
    ) -> Step:
        dt = jnp.asarray(t1 - t0)
        start, unravel = ravel_pytree(y0)
        solve = implicit_solver(lambda y: terms.vf(t0, y, args), y0, _GAMMA * dt, self.read)
        drift = ravel_pytree(
            jax.jvp(lambda t: terms.vf(t, y0, args), (t0,), (jnp.ones_like(t0),))[1]
        )[0]

        def stage(increments: _Stages, row: PyTree) -> tuple[_Stages, Float[Array, " state"]]:
            index, time, time_weight, a, c = row
            y = start + a @ increments
            slope = ravel_pytree(terms.vf(t0 + time * dt, unravel(y), args))[0]
            right = dt * (slope + time_weight * dt * drift) + c @ increments
            return increments.at[index].set(_GAMMA * ravel_pytree(solve(unravel(right)))[0]), y

        rows = np.arange(6), np.array(_TIMES), np.array(_TIME_WEIGHTS), _padded(_A), _padded(_C)
        increments, ys = jax.lax.scan(stage, jnp.zeros((6, start.size)), rows)
        y1 = ys[-1] + increments[-1]
        bends = list(map(unravel, _padded(_DENSE) @ increments))
        # An infinite error makes the controller shorten the step, where NaN would stall it.
        error = unravel(jnp.where(jnp.isnan(y1), jnp.inf, increments[-1]))
        dense = {"y0": y0, "y1": unravel(y1), "bends": bends}
        return dense["y1"], error, dense, None, diffrax.RESULTS.successful


def _padded(rows: tuple[tuple[float, ...], ...]) -> Float[np.ndarray, "row 6"]:
    return np.array([[*row, *[0.0] * (6 - len(row))] for row in rows])
