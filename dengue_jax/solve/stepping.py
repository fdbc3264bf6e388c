"""The one loop of fixed steps: for runs, fits, sweeps, forecasts and control.

Each compartment is a value of its own, so that under `vmap` every operation is on a vector of runs.
"""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol, Self, TypeVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree, Scalar, Shaped

from dengue_jax.model.cells import count_cells
from dengue_jax.model.definition import Model
from dengue_jax.model.evaluation import schedules
from dengue_jax.model.schedules import Sinusoid
from dengue_jax.model.structure import structure
from dengue_jax.model.types import Either, States, Values
from dengue_jax.solve.equations import Equations
from dengue_jax.solve.solvers import RK4, Rosenbrock, StageArgs, StagedSolver

# Stages at the ends of a step are read this far inside it, to land on the right side of a jump.
INSIDE = 1e-7
# Where a stage's values hold the time, for a plain vector field that switches.
_TIME = "the time"

# For each harmonic of a Sinusoid: its value and its quadrature; and the cos and sin of a turn.
_Pairs = tuple[Float[Either, "*stratum harmonic"], Float[Either, "*stratum harmonic"]]
_Turn = tuple[Float[Array, " harmonic"], Float[Array, " harmonic"]]
_Each = Shaped[Array, "*interval"]
_Record = TypeVar("_Record")


class Watch(Protocol):
    """Sees every step."""

    def updated(self, states: States, errors: States) -> Self: ...


class Position(NamedTuple):
    states: States
    flows: Mapping[str, Values]
    phases: dict[str, _Pairs]
    solver_state: PyTree
    watch: Watch | None


class Interval(NamedTuple):
    """`steps` steps of `dt` from `start`. Only a count that is a Python integer allows `grad`.

    `tabled` may give schedules' values, by stage and then by step, to save looking them up.
    In a `march`, flows start from zero unless they are `counted_on` from the interval before.
    """

    start: _Each
    dt: _Each
    steps: _Each | int
    tabled: Mapping[str, Sequence[Array]] = {}
    counted_on: _Each | None = None


def fixed_solver(stiff: bool, cells: int | None = None) -> StagedSolver:
    return Rosenbrock(cells) if stiff else RK4()


def stage_shares(stiff: bool) -> np.ndarray:
    """Where in a step each stage reads the schedules that may jump."""
    return np.clip(fixed_solver(stiff).stage_times, INSIDE, 1 - INSIDE)


def larger(a: Values, b: Values) -> Array:
    """Cheaper than `maximum`, which must propagate NaN."""
    return lax.select(a > b, a, b)


def smaller(a: Values, b: Values) -> Array:
    return lax.select(a < b, a, b)


class Stepper:
    """Steps `model`, adding up the flows named in each entry of `counted`.

    Sinusoids advance by rotation, since their sines would cost more than the step. That is cheapest
    if every interval has the same `even_dt`. They turn in float64 whatever the `dtype`, or rounding
    would build up in their amplitudes.
    """

    def __init__(
        self,
        model: Model,
        stiff: bool,
        counted: Mapping[str, Sequence[str]],
        even_dt: Scalar | None = None,
        dtype: jax.typing.DTypeLike = float,
    ) -> None:
        self._solver, self._shares = fixed_solver(stiff, count_cells(model)), stage_shares(stiff)
        self._waves = {n: s for n, s in schedules(model).items() if isinstance(s, Sinusoid)}
        self._others = {n: s for n, s in schedules(model).items() if n not in self._waves}
        self._dtype = dtype
        self._even = None if even_dt is None else (even_dt, self._turns(even_dt))
        equations = Equations(jax.tree.map(lambda x: jnp.asarray(x, dtype), model), counted, dtype)
        self._counted = equations.shapes
        self._term = diffrax.ODETerm(lambda t, y, now: equations(now.get(_TIME, t), y[0], now))  # type: ignore[attr-defined]
        self._switches = structure(model).switches.located

    def begin(self, t: Scalar, states: States, watch: Watch | None = None) -> Position:
        phases = {
            name: _rotated(_amplitudes(wave), _turn(wave, t)) for name, wave in self._waves.items()
        }
        flows = {name: jnp.zeros(shape, self._dtype) for name, shape in self._counted.items()}
        position = Position(states, flows, phases, None, watch)
        if not self._reuses_slope(position):
            return position
        first = self._solver.init(self._term, t, t, (states, flows), self.scheduled(t, phases))
        return position._replace(solver_state=first)

    def scheduled(
        self, t: Scalar, phases: Mapping[str, _Pairs], known: Mapping[str, Values] = {}
    ) -> dict[str, Values]:
        """The value of every schedule at `t`, where the waves have `phases`."""
        values = {n: known[n] if n in known else s(t) for n, s in self._others.items()}
        for name, wave in self._waves.items():
            values[name] = jnp.add(wave.mean, jnp.sum(phases[name][0], -1))
        return {name: value.astype(self._dtype) for name, value in values.items()}

    def cross(self, position: Position, interval: Interval) -> Position:
        dt, turns = self._even or (interval.dt, self._turns(interval.dt))

        def step(carry: tuple[Scalar, Position], tabled: PyTree) -> tuple[PyTree, None]:
            t, position = carry
            return (t + dt, self._step(position, t, dt, turns, tabled)), None

        carry, steps, tabled = (interval.start, position), interval.steps, interval.tabled
        if not isinstance(steps, int):
            return lax.fori_loop(0, steps, lambda _, carry: step(carry, {})[0], carry)[1]
        if steps == 1:
            return step(carry, jax.tree.map(operator.itemgetter(0), tabled))[0][1]
        return lax.scan(jax.checkpoint(step, prevent_cse=False), carry, tabled, steps)[0][1]

    def _step(
        self,
        position: Position,
        t: Scalar,
        dt: Scalar,
        turns: Sequence[Mapping[str, _Turn]],
        tabled: Mapping[str, Sequence[Values]],
    ) -> Position:
        states, flows, phases, solver_state, watch = position
        stages = [phases, *({n: _rotated(phases[n], turn[n]) for n in phases} for turn in turns)]
        values_by_stage = [
            self.scheduled(
                t + share * dt, stages[i], {n: values[i] for n, values in tabled.items()}
            )
            | ({_TIME: t + share * dt} if self._switches else {})
            for i, share in enumerate(self._shares)
        ]
        reuse, args = (
            self._reuses_slope(position),
            StageArgs(dt.astype(self._dtype), values_by_stage),
        )
        (states, flows), errors, _, solver_state, _ = self._solver.step(
            self._term, t, t + dt, (states, flows), args, solver_state, not reuse
        )
        if watch is not None:
            watch = watch.updated(states, errors[0])  # type: ignore[index]
        return Position(states, flows, stages[-1], solver_state if reuse else None, watch)

    def _reuses_slope(self, position: Position) -> bool:
        """A watched step finds the slope at its end anyway, for its error."""
        return position.watch is not None and not self._others and not self._switches

    def _turns(self, dt: Scalar) -> list[dict[str, _Turn]]:
        later = self._solver.stage_times[1:]
        return [{name: _turn(wave, c * dt) for name, wave in self._waves.items()} for c in later]


def march(
    stepper: Stepper,
    position: Position,
    intervals: Interval,
    record: _Record,
    note: Callable[[_Record, Position, PyTree], tuple[_Record, PyTree]],
    facts: PyTree = None,
    skip_empty: bool = False,
) -> tuple[Position, _Record, PyTree]:
    """Cross each of `intervals`, and then call `note(record, position, its facts)`.

    That gives the new record and anything to keep. Returns the last position and record, and
    what was kept, stacked.
    """
    static = {"steps": intervals.steps} if isinstance(intervals.steps, int) else {}

    def advance(carry: tuple[Position, _Record], inputs: PyTree) -> tuple[PyTree, PyTree]:
        (position, record), interval = carry, inputs[0]._replace(**static)
        flows = jax.tree.map(jnp.zeros_like, position.flows)
        if interval.counted_on is not None:
            flows = jax.tree.map(
                functools.partial(lax.select, interval.counted_on), position.flows, flows
            )
        position = position._replace(flows=flows)
        if skip_empty:
            crossed = functools.partial(stepper.cross, interval=interval)
            position = lax.cond(interval.dt > 0, crossed, lambda same: same, position)
        else:
            position = stepper.cross(position, interval)
        record, kept = note(record, position, inputs[1])
        return (position, record), kept

    # Recomputing a step is cheaper than storing its intermediate values for the gradient.
    body = jax.checkpoint(advance, prevent_cse=False)
    scanned = intervals._replace(steps=None) if static else intervals, facts  # type: ignore[arg-type]
    (position, record), kept = lax.scan(body, (position, record), scanned)
    return position, record, kept


def _amplitudes(wave: Sinusoid) -> _Pairs:
    cos, sin = (jnp.moveaxis(x, 0, -1) if x.ndim > 1 else x for x in (wave.cos, wave.sin))
    return (cos, sin) if cos.shape == sin.shape else tuple(jnp.broadcast_arrays(cos, sin))  # type: ignore[return-value]


def _turn(wave: Sinusoid, span: Scalar) -> _Turn:
    angles = 2 * np.pi * wave.frequency * span
    return jnp.cos(angles), jnp.sin(angles)


def _rotated(phases: _Pairs, turn: _Turn) -> _Pairs:
    x, y = phases
    c, s = (lax.broadcast_to_rank(part, np.ndim(x)) if np.ndim(x) > 1 else part for part in turn)
    return x * c + y * s, y * c - x * s
