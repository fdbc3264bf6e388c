"""Where a run and its check step. These are data, so one kernel serves every step length."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from dengue_jax.model.definition import Model
from dengue_jax.solve.grid import jump_times, plan_grid
from dengue_jax.solve.stepping import Interval


class Arrival(NamedTuple):
    """The end of an interval, and the steps by which the check catches up there, if it can."""

    t: Scalar
    reported: Bool[Array, ""]
    check: Interval


class Steps(eqx.Module):
    """One interval between each two output times or jumps, and a spare one at the end.

    Each of the check's steps is `stretch` of the run's.
    """

    intervals: Interval
    arrivals: Arrival
    outputs: Int[Array, " time"]
    stretch: Scalar
    uniform: bool = eqx.field(static=True)


def plan_steps(
    model: Model, ts: Float[np.ndarray, " time"], step: float, halvings: int = 0, stretch: int = 2
) -> Steps:
    """Steps of at most `step` that land on every time and jump, then halved `halvings` times.

    The check's `stretch`, a power of two, is shortened until its steps land on every jump too.
    """
    grid = plan_grid(model, ts, ts[-1] - ts[0])
    knots, lengths = np.asarray(grid.knots), np.diff(grid.knots)
    steps = np.ceil(lengths / step * (1 - 1e-9)).astype(int)
    # One step of the check may span several intervals only if nothing jumps between them.
    smooth = grid.uniform and not jump_times(model, ts[0], ts[-1]).size
    if steps.max() > 1 or not smooth:
        steps += steps % 2
    steps *= 2**halvings
    while not smooth and (steps % stretch).any():
        stretch //= 2
    dt = lengths / steps
    # The spare interval completes the check's last step, if that is needed.
    steps, dt = np.append(steps, -steps.sum() % stretch), np.append(dt, dt[-1])
    ends, taken = np.append(knots[1:], knots[-1] + steps[-1] * dt[-1]), np.cumsum(steps)
    checked = np.maximum.accumulate(np.where(taken % stretch, 0, taken // stretch))
    check_steps = np.diff(checked, prepend=0)
    check = Interval(ends - check_steps * stretch * dt, stretch * dt, check_steps)  # type: ignore[arg-type]
    outputs = np.searchsorted(knots, ts[1:]) - 1
    reported = np.isin(np.arange(steps.size), outputs)
    intervals = Interval(knots, dt, steps, counted_on=np.append(False, ~reported[:-1]))  # type: ignore[arg-type]
    arrivals = Arrival(ends, reported, check)  # type: ignore[arg-type]
    return Steps(intervals, arrivals, outputs, np.float64(stretch), grid.uniform)  # type: ignore[arg-type]
