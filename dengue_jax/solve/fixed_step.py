"""A run by fixed steps: every state and flow is kept, and every step is watched."""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from dengue_jax.model.cells import count_cells, joined, strata_of
from dengue_jax.model.definition import Model
from dengue_jax.model.evaluation import schedules
from dengue_jax.model.schedules import Sinusoid
from dengue_jax.model.structure import compiled, structure
from dengue_jax.model.types import States
from dengue_jax.solve.grid import Grid
from dengue_jax.solve.stepping import (
    Interval,
    Position,
    Stepper,
    larger,
    march,
    smaller,
    stage_shares,
)
from dengue_jax.solve.trajectory import NEGATIVE_SLACK, Solved, Status

# One step's estimated error, as a share of the compartment's peak, beyond which a run is refused.
_GROSS_ERROR = 1e-2


class _Watch(NamedTuple):
    """Each compartment's extremes so far, and its greatest error in one step."""

    peaks: Float[Array, " compartment"]
    lows: Float[Array, " compartment"]
    errors: Float[Array, " compartment"]

    def updated(self, states: States, errors: States) -> Self:
        levels, sizes = lax.stop_gradient((joined(states), joined(errors)))
        worst = larger(abs(sizes), self.errors)
        return type(self)(larger(levels, self.peaks), smaller(levels, self.lows), worst)

    def passed(self, last: States) -> Bool[Array, ""]:
        peaks, lows, errors = self
        size = peaks + 1e-6 * peaks.max()
        sound = (errors <= _GROSS_ERROR * size) & (lows >= -NEGATIVE_SLACK * size)
        # Once a state is not finite, it stays so.
        return jnp.all(sound & jnp.isfinite(joined(last)))


def _tabulate(
    model: Model, grid: Grid, stiff: bool
) -> dict[str, list[Float[Array, "knot step ..."]]]:
    """Schedules other than sinusoids, evaluated ahead for each stage."""
    starts, dt = grid.knots[:-1, None], jnp.diff(grid.knots)[:, None] / grid.substeps
    # A schedule of the user's with a value for each stratum need take only one time.
    each_time = (lambda f: jax.vmap(jax.vmap(f))) if strata_of(model) else (lambda f: f)
    return {
        name: [
            each_time(schedule)(starts + dt * (np.arange(grid.substeps)[None] + c))
            for c in stage_shares(stiff)
        ]
        for name, schedule in schedules(model).items()
        if not isinstance(schedule, Sinusoid)
    }


@functools.partial(jax.jit, static_argnames="stiff")
def solve_fixed(model: Model, y0: States, grid: Grid, stiff: bool) -> Solved:
    model, y0 = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), (model, y0))
    model = structure(model).switches.watched(model, follows_located=False)
    counted = {name: (name,) for name in structure(model).flows}
    dt = jnp.diff(grid.knots) / grid.substeps
    even_dt = dt[0] if grid.padded else (grid.knots[-1] - grid.knots[0]) / (dt.size * grid.substeps)

    def keep(_: None, position: Position, __: None) -> tuple[None, tuple]:
        return None, (position.states, position.flows)

    @functools.partial(compiled, model, stiff=stiff)
    def solve(model: Model, y0: States, intervals: Interval, even_dt: Scalar | None) -> Solved:
        stepper = Stepper(model, stiff, counted, even_dt)
        zeros = jnp.zeros(count_cells(model))
        watch = _Watch(lax.stop_gradient(joined(y0)), zeros, zeros)
        first = stepper.begin(intervals.start[0], y0, watch)
        intervals = intervals._replace(steps=grid.substeps)
        last, _, (states, flows) = march(stepper, first, intervals, None, keep, None, grid.padded)
        passed = last.watch.passed(lax.stop_gradient(last.states))  # type: ignore[union-attr]
        status = jnp.where(passed, Status.OK.value, Status.STEP_TOO_LONG.value)
        return Solved(states, flows, status.astype(np.int32))

    intervals = Interval(grid.knots[:-1], dt, None, _tabulate(model, grid, stiff))  # type: ignore[arg-type]
    states, flows, status = solve(model, y0, intervals, even_dt if grid.uniform else None)
    states = tuple(jnp.concatenate([a[None], b]) for a, b in zip(y0, states, strict=True))
    if grid.outputs is not None:
        period = jnp.searchsorted(grid.outputs, jnp.arange(grid.knots.size - 1), side="right") - 1
        states = tuple(state[grid.outputs] for state in states)
        flows = {n: jax.ops.segment_sum(f, period, grid.outputs.size - 1) for n, f in flows.items()}
    return Solved(states, flows, status)
