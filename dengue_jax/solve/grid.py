"""Where the fixed-step solver steps: planned in NumPy, before anything is compiled."""

import dataclasses
import math
from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int, Real

from dengue_jax.errors import InputError, warn
from dengue_jax.limits import check_memory
from dengue_jax.model.definition import Model
from dengue_jax.model.evaluation import schedules
from dengue_jax.model.schedules import Sinusoid
from dengue_jax.model.structure import structure
from dengue_jax.model.types import Either
from dengue_jax.model.values import as_positive

_MOST_STEPS = 50_000_000
_MOST_OUTPUTS = 2_000_000
_ROUNDING = 1e-9


class Grid(eqx.Module):
    """Each interval between `knots` is crossed in `substeps` equal steps.

    `outputs` indexes the knots that were asked for, and is None when they all were. Grids with the
    same shapes and static fields share one compiled kernel. A `padded` one ends in intervals of no
    length, which are skipped: room for a longer span or shorter steps in the same kernel.
    """

    knots: Float[Either, " knot"]
    outputs: Int[Either, " output"] | None
    substeps: int = eqx.field(static=True)
    uniform: bool = eqx.field(static=True)
    padded: bool = eqx.field(static=True, default=False)


def jump_times(model: Model, t0: float, t1: float) -> Float[np.ndarray, " jump"]:
    found = [schedule.jumps(t0, t1) for schedule in schedules(model).values()]
    switches = structure(model).switches
    if switches.located and switches.known_ahead(model):
        with jax.core.eval_context():
            found.append(np.asarray(switches.times(model)))
    if switches.hidden_in_time:
        warn(
            f"{type(model).__name__} switches at times that the solver cannot locate, so it may "
            "step over a brief event, and derivatives miss a switch that moves. Use a Piecewise "
            "or Pulse, or compare the time itself, as in t < start."
        )
    jumps = np.unique(np.concatenate([np.empty(0), *found]))
    return jumps[(jumps > t0) & (jumps <= t1) & np.isfinite(jumps)]


def plan_grid(model: Model, ts: Real[np.ndarray, " time"], step: float) -> Grid:
    """Steps of at most `step` that land on every one of `ts` and on every jump."""
    if (ts[-1] - ts[0]) / step > _MOST_STEPS:
        raise InputError(f"step={step:g} needs over {_MOST_STEPS:,} steps. Use a longer one.")
    # A schedule is tabulated at each of a step's stages, unless it is a sinusoid.
    tabulated = [s for s in schedules(model).values() if not isinstance(s, Sinusoid)]
    values = sum(math.prod(schedule._shape) for schedule in tabulated)
    check_memory(100, {"steps": int((ts[-1] - ts[0]) / step)}, {"scheduled values": values})
    knots, jumps = ts, jump_times(model, ts[0], ts[-1])
    if jumps.size:
        after = np.searchsorted(ts, jumps)
        gap = np.minimum(ts[after] - jumps, jumps - ts[after - 1])
        knots = np.union1d(ts, jumps[gap > _ROUNDING * step])
    needed = np.ceil(np.diff(knots) / step * (1 - _ROUNDING)).astype(int)
    substeps = int(needed.max())
    if substeps > 2 * needed.mean():
        # Split the few long intervals, so that they do not set the cost of all the short ones.
        substeps = int(np.median(needed))
        pieces = zip(knots[:-1], knots[1:], -(-needed // substeps), strict=True)
        knots = np.concatenate([*(np.linspace(*p, endpoint=False) for p in pieces), knots[-1:]])
    lengths = np.diff(knots)
    return Grid(
        knots=knots,
        outputs=None if knots.size == ts.size else np.searchsorted(knots, ts),
        substeps=substeps,
        uniform=bool(np.ptp(lengths) <= _ROUNDING * lengths[0]),
    )


def with_room(grids: Sequence[Grid], halvings: int) -> list[Grid]:
    """The grids padded to share one kernel, even after each is halved `halvings` times."""
    outputs = [np.arange(g.knots.size) if g.outputs is None else g.outputs for g in grids]
    knots = max(grid.knots.size - 1 for grid in grids) * 2**halvings + 1
    times, substeps = max(map(len, outputs)), max(grid.substeps for grid in grids)
    uniform = all(grid.uniform for grid in grids)
    return [
        Grid(_lengthened(grid.knots, knots), _lengthened(own, times), substeps, uniform, True)
        for grid, own in zip(grids, outputs, strict=True)
    ]


def halved(grid: Grid) -> Grid:
    """With steps of half the length, and the same shape if it has the room."""
    knots = np.unique(grid.knots)
    if not grid.padded or grid.outputs is None or 2 * knots.size - 1 > grid.knots.size:
        return dataclasses.replace(grid, substeps=2 * grid.substeps)
    finer = np.interp(np.arange(2 * knots.size - 1) / 2, np.arange(knots.size), knots)
    return dataclasses.replace(
        grid, knots=_lengthened(finer, grid.knots.size), outputs=2 * grid.outputs
    )


def _lengthened(values: Real[Either, " entry"], size: int) -> Real[np.ndarray, " size"]:
    return np.pad(values, (0, size - values.size), "edge")


def even_times(until: float, every: float) -> Float[np.ndarray, " time"]:
    """0, `every`, 2·`every`, ..., and `until` itself."""
    until, every = as_positive("until", until), as_positive("every", every)
    if until / every > _MOST_OUTPUTS:
        raise InputError(
            f"until={until:g} with every={every:g} gives over {_MOST_OUTPUTS:,} times. "
            "Raise `every`."
        )
    return np.append(every * np.arange(np.ceil(until / every * (1 - _ROUNDING))), until)
