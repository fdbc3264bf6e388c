"""Two diffrax solvers written for small systems whose state is a tree of scalars.

Each stage is fused by itself, or XLA would recompute its arithmetic in all the later ones.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from dengue_jax.core.fusion import fused


class StageArgs(NamedTuple):
    """A step's length and `args` for each of its stage times, worked out ahead of the step."""

    dt: Any
    stages: Sequence[Any]


def _combine(weights: Sequence[Any], trees: Sequence[Any]) -> Any:
    def leaf(*values: Any) -> Any:
        pairs = [(w, v) for w, v in zip(weights, values, strict=True) if w]
        return functools.reduce(operator.add, (v if w == 1 else w * v for w, v in pairs))

    return jax.tree.map(leaf, *trees)


def _moved(y: Any, dt: Any, slope: Any) -> Any:
    return jax.tree.map(lambda value, change: value + dt * change, y, slope)


class StagedSolver(diffrax.AbstractAdaptiveSolver):
    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation
    stage_times: ClassVar[tuple[float, ...]]

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def _stages(self, terms: Any, t0: Any, t1: Any, args: Any) -> tuple[Any, list[Callable]]:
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

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        dt, (start, middle, end) = self._stages(terms, t0, t1, args)

        # A stage gives the next state and not its slope, which saves a pass through memory.
        @fused
        def last(y2: Any, y3: Any, y4: Any) -> tuple[Any, Any]:
            rises = [_combine((1, -1), (y, y0)) for y in (y2, y3, y4)]
            k4 = end(y4)
            rise = _moved(_combine((1 / 3, 2 / 3, 1 / 3), rises), dt / 6, k4)
            return _combine((1, 1), (y0, rise)), k4

        def onward(field: Callable, span: Any, y: Any) -> Any:
            return fused(lambda y: _moved(y0, span, field(y)))(y)

        y2 = _moved(y0, dt / 2, solver_state) if made_jump is False else onward(start, dt / 2, y0)
        y3 = onward(middle, dt / 2, y2)
        y1, k4 = last(y2, y3, onward(middle, dt, y3))
        k5 = fused(end)(y1)
        error = jax.tree.map(lambda a, b: dt / 6 * (a - b), k4, k5)
        return y1, error, {"y0": y0, "y1": y1}, k5, diffrax.RESULTS.successful


class Rosenbrock(StagedSolver):
    """ROS34PW2 of Rang and Angermann (2005): third order, L-stable, with no iteration.

    As a W-method it keeps its order without the time derivative of the vector field. Its linear
    systems are unrolled over the Jacobian's non-zero entries, so a step is plain arithmetic.
    """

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

    def order(self, terms: Any) -> int:
        return 3

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        dt, stages = self._stages(terms, t0, t1, args)
        y, tree = jax.tree.flatten(y0)

        def field(stage: int, leaves: list[Any]) -> list[Any]:
            return jax.tree.leaves(stages[stage](jax.tree.unflatten(tree, leaves)))

        def factorise(y: list[Any]) -> dict[tuple[int, int], Any]:
            jacobian = _sparse_jacobian(functools.partial(field, 0), y)
            return _lu({at: -self._diagonal * dt * v for at, v in jacobian.items()}, len(y))

        solve = functools.partial(fused(_substitute), fused(factorise)(y))
        slopes = [solve(fused(functools.partial(field, 0))(y))]
        for stage, (alpha, gamma) in enumerate(zip(self._alpha, self._gamma, strict=True), 1):
            # With W = 1 − γ dt J, dt J v equals (v − W v) / γ, so J is never multiplied.
            v = _combine([g / self._diagonal for g in gamma], slopes)
            slope = fused(functools.partial(field, stage))(_moved(y, dt, _combine(alpha, slopes)))
            slopes.append(_combine((1, -1), (solve(_combine((1, 1), (slope, v))), v)))
        y1 = jax.tree.unflatten(tree, _moved(y, dt, _combine(self._weights, slopes)))
        gap = _combine([a - b for a, b in zip(self._weights, self._embedded, strict=True)], slopes)
        # Filtered as Shampine advises, or a fast mode that has settled would read as an error.
        error = jax.tree.unflatten(tree, solve([dt * value for value in gap]))
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def _sparse_jacobian(field: Callable, y: list[Any]) -> dict[tuple[int, int], Any]:
    """The entries (row, column) that are not zero by the structure of `field`."""
    jaxpr = jax.make_jaxpr(field)(y).jaxpr
    reads: dict[Any, set[int]] = {variable: {j} for j, variable in enumerate(jaxpr.invars)}

    def columns(variables: Sequence[Any]) -> set[int]:
        return {j for v in variables if not isinstance(v, Literal) for j in reads.get(v, ())}

    for equation in jaxpr.eqns:
        reads |= dict.fromkeys(equation.outvars, columns(equation.invars))
    entries: dict[tuple[int, int], Any] = {}
    for j in sorted(columns(jaxpr.outvars)):
        _, column = jax.jvp(
            lambda value, j=j: field([*y[:j], value, *y[j + 1 :]]), (y[j],), (jnp.ones_like(y[j]),)
        )
        entries |= {(i, j): column[i] for i, out in enumerate(jaxpr.outvars) if j in columns([out])}
    return entries


def _lu(entries: dict[tuple[int, int], Any], size: int) -> dict[tuple[int, int], Any]:
    """The LU factors of 1 + `entries`, with the diagonal inverted and left out where it is 1.

    There is no pivoting: outflows make the diagonal of a compartmental system dominant.
    """
    lu = {(i, j): value + 1 if i == j else value for (i, j), value in entries.items()}
    for k in range(size):
        if (k, k) in lu:
            lu[k, k] = 1 / lu[k, k]
        for i in (i for i in range(k + 1, size) if (i, k) in lu):
            lu[i, k] = lu[i, k] * lu.get((k, k), 1.0)
            for j in (j for j in range(k + 1, size) if (k, j) in lu):
                lu[i, j] = lu.get((i, j), float(i == j)) - lu[i, k] * lu[k, j]
    return lu


def _substitute(lu: dict[tuple[int, int], Any], right: list[Any]) -> list[Any]:
    x = list(right)
    for i, j in sorted(at for at in lu if at[1] < at[0]):
        x[i] = x[i] - lu[i, j] * x[j]
    for i, j in sorted((at for at in lu if at[1] >= at[0]), reverse=True):
        x[i] = x[i] * lu[i, i] if i == j else x[i] - lu[i, j] * x[j]
    return x
