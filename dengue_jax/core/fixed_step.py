"""The tuned path: a diffrax solver stepped in one compiled loop, for any model.

States are scalars, so that `vmap` puts the batch on the last axis of every operation.
"""

import functools
import operator
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dengue_jax.core.fusion import fused
from dengue_jax.core.grid import Grid
from dengue_jax.core.model import Model, schedules, with_values
from dengue_jax.core.schedules import Sinusoid
from dengue_jax.core.solvers import RK4, Rosenbrock, StageArgs, StagedSolver
from dengue_jax.core.structure import structure
from dengue_jax.core.trajectory import NEGATIVE_SLACK, Solved, Status

# One step's estimated error, as a share of the compartment's peak, beyond which a run is refused.
_GROSS_ERROR = 1e-2
# Stages at the ends of a step are read this far inside it, to land on the right side of a jump.
INSIDE = 1e-7


def _field(t: Any, y: Any, model: Model) -> Any:
    return model._rates(t, y[0])


class Harmonics(NamedTuple):
    """A Sinusoid advanced by rotation, since float64 sines would cost more than the step itself."""

    mean: Any
    turns: list[list[tuple[Any, Any]]]  # For each later stage and harmonic: (cos, sin).

    @staticmethod
    def of(wave: Sinusoid, dt: Any, stage_times: Any, dtype: Any) -> "Harmonics":
        return Harmonics(wave.mean, [_turn(wave, c * dt, dtype) for c in stage_times[1:]])

    @staticmethod
    def phases(wave: Sinusoid, t: Any, dtype: Any) -> list[tuple[Any, Any]]:
        return _rotated(list(zip(wave.cos, wave.sin, strict=True)), _turn(wave, t, dtype))

    def over_step(self, phases: Any) -> tuple[list[Any], Any]:
        stages = [phases, *(_rotated(phases, turn) for turn in self.turns)]
        return [sum((value for value, _ in stage), self.mean) for stage in stages], stages[-1]


class _Watch(NamedTuple):
    """A compartment's peak so far, and the peak that would excuse its worst error or dip."""

    peak: Any
    trouble: Any

    def updated(self, value: Any, error: Any) -> "_Watch":
        trouble = _larger(lax.abs(error) * (1 / _GROSS_ERROR), value * (-1 / NEGATIVE_SLACK))
        return _Watch(_larger(value, self.peak), _larger(trouble, self.trouble))

    @staticmethod
    def passed(watches: Any, last_states: Any) -> Any:
        rounding = 1e-6 * functools.reduce(_larger, [watch.peak for watch in watches])
        checks = [watch.trouble <= watch.peak + rounding for watch in watches]
        # Once a state is not finite, it stays so.
        return functools.reduce(operator.and_, [*checks, *map(lax.is_finite, last_states)])


def _larger(a: Any, b: Any) -> Any:
    """Cheaper than `maximum`, which must propagate NaN."""
    return lax.select(a > b, a, b)


def _turn(wave: Sinusoid, span: Any, dtype: Any) -> list[tuple[Any, Any]]:
    angles = [2 * np.pi * frequency * span for frequency in wave.frequency]
    return [(jnp.cos(angle).astype(dtype), jnp.sin(angle).astype(dtype)) for angle in angles]


def _rotated(phases: Any, turn: Any) -> list[tuple[Any, Any]]:
    return [(x * c + y * s, y * c - x * s) for (x, y), (c, s) in zip(phases, turn, strict=True)]


def _march(
    model: Model, y0: Any, knots: Any, tables: Any, *, solver: StagedSolver, grid: Grid
) -> Any:
    """States at the knots after the first, flows between knots, and whether the steps held."""
    dtype, intervals = y0[0].dtype, knots.shape[0] - 1
    term = diffrax.ODETerm(_field)
    lengths = knots[1:] - knots[:-1]
    sinusoids = {n: wave for n, wave in schedules(model).items() if isinstance(wave, Sinusoid)}
    phases = {name: Harmonics.phases(wave, knots[0], dtype) for name, wave in sinusoids.items()}

    def stride(length: Any) -> tuple[Any, dict[str, Harmonics]]:
        dt, times = length / grid.substeps, solver.stage_times
        return dt, {name: Harmonics.of(wave, dt, times, dtype) for name, wave in sinusoids.items()}

    even = stride(lengths[0] if grid.padded else (knots[-1] - knots[0]) / intervals)

    def stage_models(waves: Any, phases: Any, tabled: Any) -> tuple[list[Model], Any]:
        moved = {name: wave.over_step(phases[name]) for name, wave in waves.items()}
        values = tabled | {name: stages for name, (stages, _) in moved.items()}
        models = [
            with_values(model, {name: stages[i] for name, stages in values.items()})
            for i in range(len(solver.stage_times))
        ]
        return models, {name: last for name, (_, last) in moved.items()}

    nothing = dict.fromkeys(structure(model).flows, jnp.zeros((), dtype))

    def step(dt: Any, waves: Any, carry: Any, tabled: Any) -> Any:
        t, y, solver_state, phases, watch = carry
        models, phases = stage_models(waves, phases, tabled)
        error: Any
        y, error, _, solver_state, _ = solver.step(
            term, t, t + dt, y, StageArgs(dt.astype(dtype), models), solver_state, bool(tables)
        )
        watch = tuple(map(_Watch.updated, watch, *lax.stop_gradient((y[0], error[0]))))
        return (t + dt, y, solver_state, phases, watch), None

    def cross(carry: Any, length: Any, tabled: Any) -> Any:
        advance = functools.partial(step, *(even if grid.uniform else stride(length)))
        if grid.substeps == 1:
            return advance(carry, jax.tree.map(lambda values: values[0], tabled))[0]
        inner = jax.checkpoint(advance, prevent_cse=False)
        return lax.scan(inner, carry, tabled, length=grid.substeps)[0]

    def interval(carry: Any, inputs: Any) -> Any:
        t, states, *rest = carry
        carry = (t, (states, nothing), *rest)
        if grid.padded:
            carry = lax.cond(inputs[0] > 0, cross, lambda carry, *_: carry, carry, *inputs)
        else:
            carry = cross(carry, *inputs)
        t, (states, flows), *rest = carry
        return (t, states, *rest), (states, flows)

    first = stage_models(even[1], phases, jax.tree.map(lambda values: values[0, 0], tables))[0][0]
    solver_state = solver.init(term, knots[0], knots[1], (y0, nothing), first)
    watch = tuple(_Watch(value, jnp.zeros_like(value)) for value in lax.stop_gradient(y0))
    carry = (knots[0], y0, solver_state, phases, watch)
    # Recomputing a step is cheaper than storing its intermediate values for the gradient.
    body = jax.checkpoint(interval, prevent_cse=False)
    carry, outputs = lax.scan(body, carry, (lengths, tables))
    return *outputs, _Watch.passed(carry[-1], lax.stop_gradient(carry[1]))


def _tabulate(model: Model, grid: Grid, stage_times: Any, dtype: Any) -> dict[str, list[Any]]:
    """Schedules other than sinusoids, evaluated ahead: [stage][interval, substep]."""
    starts, dt = grid.knots[:-1], jnp.diff(grid.knots) / grid.substeps
    tables = {}
    for name, schedule in schedules(model).items():
        if not isinstance(schedule, Sinusoid):
            inside = np.clip(stage_times, INSIDE, 1 - INSIDE)
            offsets = [dt[:, None] * (np.arange(grid.substeps)[None] + c) for c in inside]
            tables[name] = [schedule(starts[:, None] + each).astype(dtype) for each in offsets]
    return tables


def fixed_solver(stiff: bool) -> StagedSolver:
    return Rosenbrock() if stiff else RK4()


@functools.partial(jax.jit, static_argnames=("stiff", "dtype"))
def solve_fixed(
    model: Model, y0: tuple[Any, ...], grid: Grid, stiff: bool, dtype: Any = np.float64
) -> Solved:
    model, y0 = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), (model, y0))
    solver = fixed_solver(stiff)
    march = functools.partial(_march, solver=solver, grid=grid)
    tables = _tabulate(model, grid, solver.stage_times, dtype)
    states, flows, passed = fused(march)(model, y0, grid.knots, tables)
    states = tuple(jnp.concatenate([a[None], b]) for a, b in zip(y0, states, strict=True))
    status = jnp.where(passed, Status.OK.value, Status.STEP_TOO_LONG.value)
    if grid.outputs is not None:
        period = jnp.searchsorted(grid.outputs, jnp.arange(grid.knots.size - 1), side="right") - 1
        states = tuple(state[grid.outputs] for state in states)
        flows = {n: jax.ops.segment_sum(f, period, grid.outputs.size - 1) for n, f in flows.items()}
    return Solved(states, flows, status.astype(np.int32))
