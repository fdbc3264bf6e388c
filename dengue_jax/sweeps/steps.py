"""Where a run and its check step. These are data, so one kernel serves every step length."""

from typing import Any

import equinox as eqx
import numpy as np

from dengue_jax.core.grid import jump_times, plan_grid
from dengue_jax.core.model import Model


class Intervals(eqx.Module):
    """One entry for each interval between output times and jumps, and a spare one at the end.

    A run reaches `end` in `steps` steps of `dt`, and its check in `check_steps` of twice that.
    """

    end: Any
    dt: Any
    steps: Any
    check_steps: Any
    reported: Any


class Steps(eqx.Module):
    start: Any
    intervals: Intervals
    outputs: Any
    uniform: bool = eqx.field(static=True)


def plan_steps(model: Model, ts: np.ndarray, step: float, halvings: int = 0) -> Steps:
    """Steps of at most `step` that land on every time and jump, then halved `halvings` times."""
    grid = plan_grid(model, ts, ts[-1] - ts[0])
    knots, lengths = np.asarray(grid.knots), np.diff(grid.knots)
    steps = np.ceil(lengths / step * (1 - 1e-9)).astype(int)
    # With one step an interval the check spans two, which it can only if nothing jumps between.
    if steps.max() > 1 or not grid.uniform or jump_times(model, ts[0], ts[-1]).size:
        steps += steps % 2
    steps *= 2**halvings
    dt = lengths / steps
    # The spare interval completes the check's last step, if that is needed.
    steps = np.append(steps, steps.sum() % 2)
    outputs = np.searchsorted(knots, ts[1:]) - 1
    intervals = Intervals(
        end=np.append(knots[1:], knots[-1] + steps[-1] * dt[-1]),
        dt=np.append(dt, dt[-1]),
        steps=steps,
        check_steps=np.diff(np.cumsum(steps) // 2, prepend=0),
        reported=np.isin(np.arange(steps.size), outputs),
    )
    return Steps(knots[0], intervals, outputs, grid.uniform)
