"""Two diffrax solvers for fixed steps, for small systems whose state is a tree of scalars."""

import abc
import functools
import operator
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, PyTree

from dengue_jax.model.types import Either, Step, Time
from dengue_jax.solve.implicit import implicit_solver


class StageArgs(NamedTuple):
    """A step's length and `args` for each of its stage times, worked out ahead of the step."""

    dt: Time
    stages: Sequence[PyTree]


def _combine(weights: Sequence[float], trees: Sequence[PyTree]) -> PyTree:
    def leaf(*values: jax.Array) -> jax.Array:
        pairs = [(w, v) for w, v in zip(weights, values, strict=True) if w]
        return functools.reduce(operator.add, (v if w == 1 else w * v for w, v in pairs))

    return jax.tree.map(leaf, *trees)


def _moved(y: PyTree, dt: Time, slope: PyTree) -> PyTree:
    return jax.tree.map(lambda value, change: value + dt * change, y, slope)


class StagedSolver(diffrax.AbstractAdaptiveSolver):
    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation
    stage_times: ClassVar[tuple[float, ...]]

    @abc.abstractmethod
    def order(self, terms: diffrax.ODETerm | None) -> int: ...

    def func(self, terms: diffrax.ODETerm, t0: Time, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def _stages(
        self, terms: diffrax.ODETerm, t0: Time, t1: Time, args: PyTree
    ) -> tuple[Time, list[Callable[[PyTree], PyTree]]]:
        """The step's length, and the vector field at each of the stage times."""
        if not isinstance(args, StageArgs):
            args = StageArgs(t1 - t0, [args] * len(self.stage_times))
        return args.dt, [
            functools.partial(terms.vf, t0 + fraction * args.dt, args=stage)
            for fraction, stage in zip(self.stage_times, args.stages, strict=True)
        ]


class RK4(StagedSolver):
    """Classical Runge–Kutta. The slope at the end gives an error estimate and the next start."""

    stage_times = (0.0, 0.5, 1.0)

    def order(self, terms: diffrax.ODETerm | None) -> int:
        return 4

    def init(self, terms: diffrax.ODETerm, t0: Time, t1: Time, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.ODETerm,
        t0: Time,
        t1: Time,
        y0: PyTree,
        args: PyTree,
        solver_state: PyTree,
        made_jump: bool | Bool[Either, ""],
    ) -> Step:
        dt, (start, middle, end) = self._stages(terms, t0, t1, args)
        k1 = solver_state if made_jump is False else start(y0)
        k2 = middle(_moved(y0, dt / 2, k1))
        k3 = middle(_moved(y0, dt / 2, k2))
        k4 = end(_moved(y0, dt, k3))
        y1 = _moved(_moved(y0, dt / 6, _combine((1, 2, 2), (k1, k2, k3))), dt / 6, k4)
        k5 = end(y1)
        error = jax.tree.map(lambda a, b: dt / 6 * (a - b), k4, k5)
        return y1, error, {"y0": y0, "y1": y1}, k5, diffrax.RESULTS.successful


class Rosenbrock(StagedSolver):
    """ROS34PW2 of Rang and Angermann (2005): third order, L-stable, with no iteration.

    As a W-method it keeps its order without the time derivative of the vector field.
    """

    read: int | None = eqx.field(static=True, default=None)  # As for `implicit_solver`.

    stage_times = (0.0, 0.87173304301691801, 0.73157995778885238, 1.0)
    _diagonal: ClassVar = 0.43586652150845900
    _alpha: ClassVar = (
        (0.87173304301691801,),
        (0.84457060015369423, -0.11299064236484185),
        (0.0, 0.0, 1.0),
    )
    _gamma: ClassVar = (
        (-0.87173304301691801,),
        (-0.90338057013044082, 0.054180672388095326),
        (0.24212380706095346, -1.2232505839045147, 0.54526025533510214),
    )
    _weights: ClassVar = (0.24212380706095346, -1.2232505839045147, 1.545260255335102, _diagonal)
    _embedded: ClassVar = (0.37810903145369372, -0.096042292212423178, 0.5, 0.2179332607542295)

    def order(self, terms: diffrax.ODETerm | None) -> int:
        return 3

    def init(self, terms: diffrax.ODETerm, t0: Time, t1: Time, y0: PyTree, args: PyTree) -> None:
        return None

    def step(
        self,
        terms: diffrax.ODETerm,
        t0: Time,
        t1: Time,
        y0: PyTree,
        args: PyTree,
        solver_state: PyTree,
        made_jump: bool | Bool[Either, ""],
    ) -> Step:
        dt, stages = self._stages(terms, t0, t1, args)
        solve = implicit_solver(stages[0], y0, jnp.asarray(self._diagonal * dt), self.read)
        pushes, reaches, gap = self.transformed()
        y, increments = y0, [solve(stages[0](y0))]
        for field, push, reach in zip(stages[1:], pushes, reaches, strict=True):
            y = y0
            for weight, increment in zip(reach, increments, strict=True):
                y = _moved(y, weight * dt, increment)
            increments.append(solve(_combine((1, *push), (field(y), *increments))))
        # The method is stiffly accurate: its last stage falls short of the end by one increment.
        y1 = _moved(y, self._diagonal * dt, increments[-1])
        # Filtered as Shampine advises, or a fast mode that has settled would read as an error.
        error = jax.tree.map(lambda value: dt * value, solve(_combine(gap, increments)))
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful

    @classmethod
    def transformed(cls) -> tuple[list[list[float]], list[list[float]], list[float]]:
        """Weights of the earlier increments in each later stage's right-hand side and state, and of
        all in the error. In these variables (Hairer and Wanner, IV.7) J is never multiplied."""
        alpha, gamma = (
            np.array([np.pad(row, (0, 4 - len(row))) for row in ((), *rows)])
            for rows in (cls._alpha, cls._gamma)
        )
        slopes = np.linalg.inv(np.eye(4) + gamma / cls._diagonal)
        pushes, reaches = (
            [m[i, :i].tolist() for i in (1, 2, 3)] for m in (-slopes, alpha @ slopes)
        )
        return pushes, reaches, (np.subtract(cls._weights, cls._embedded) @ slopes).tolist()
