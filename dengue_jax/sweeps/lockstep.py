"""A sweep's kernel: a run beside its check at a longer step, reduced as they advance.

Storing each time and reducing afterwards would cost a batch more than solving it.
"""

import enum
import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Scalar

from dengue_jax.interventions.drift import PATH, Drift, along, apply_draw
from dengue_jax.model.cells import joined
from dengue_jax.model.definition import Model
from dengue_jax.model.evaluation import held, named
from dengue_jax.model.start import start_values
from dengue_jax.model.structure import compiled
from dengue_jax.model.types import States, Values
from dengue_jax.solve.stepping import (
    INSIDE,
    Position,
    Stepper,
    fixed_solver,
    larger,
    march,
    smaller,
)
from dengue_jax.solve.trajectory import NEGATIVE_SLACK
from dengue_jax.sweeps.outputs import Outputs
from dengue_jax.sweeps.steps import Arrival, Steps


class Outcome(enum.IntEnum):
    OK = 0
    INACCURATE = 1
    NOT_FINITE = 2
    NEGATIVE = 3
    OUT_OF_RANGE = 4


class _Record(NamedTuple):
    """What is remembered of the times passed."""

    check: Position
    gaps: States
    highs: States
    low: Scalar
    ranges: dict[str, tuple[Values, Values]]  # Of each schedule.
    summaries: dict[str, Scalar]


def _least(values: Array) -> Scalar:
    return values.min() if values.ndim else values


def solve_run(
    row: Float[Array, " setting"],
    names: Mapping[str, None],
    model: Model,
    y0: dict[str, Values],
    steps: Steps,
    outputs: Outputs,
    drift: Drift | None = None,
) -> dict[str, Array]:
    """One run's summaries and trajectories, its estimated `error` and its `status`.

    Its `row` has a value for each of `names`, in sorted order.
    """
    path = None if drift is None else drift.path(row[sorted(names).index(PATH)])
    found, first, later = compiled(model, _solve, stiff=outputs.stiff)(
        row, names, model, y0, steps, outputs, path
    )
    return found | {n: jnp.concatenate([first[n][None], later[n][steps.outputs]]) for n in later}


def _solve(
    row: Float[Array, " setting"],
    names: Mapping[str, None],
    model: Model,
    y0: dict[str, Values],
    steps: Steps,
    outputs: Outputs,
    path: Model | None,
) -> tuple[dict[str, Array], ...]:
    model, varied = apply_draw(model, dict(zip(sorted(names), row, strict=True)))
    model = along(path, model)
    t0, dtype = steps.intervals.start[0], outputs.dtype
    given = start_values(model, y0 | varied, t0)
    groups = joined([*given, *map(jnp.asarray, model.at(t0).derived(named(model, given)).values())])
    possible = groups.min() >= -1e-9 * groups.max()
    start, zero = tuple(jnp.asarray(value, dtype) for value in given), jnp.zeros((), dtype)

    dts = (steps.intervals.dt[0], steps.arrivals.check.dt[0]) if steps.uniform else (None, None)
    runner = Stepper(model, outputs.stiff, dict(outputs.flow_members), dts[0], dtype)
    checker = Stepper(model, outputs.stiff, {}, dts[1], dtype)

    def look(t: Scalar, run: Position) -> tuple[dict[str, Array], dict[str, Values]]:
        """The quantities and the schedules at `t`."""
        scheduled = runner.scheduled(t, run.phases)
        return outputs.values(held(model, scheduled), run.states, run.flows), scheduled

    def note(record: _Record, run: Position, now: Arrival) -> tuple[_Record, dict[str, Array]]:
        def catch_up() -> tuple[Position, States, States]:
            check = checker.cross(record.check, now.check)
            gaps = (jnp.abs(a - b) for a, b in zip(run.states, check.states, strict=True))
            highs = tuple(map(larger, run.states, record.highs))
            return check, tuple(map(larger, gaps, record.gaps)), highs

        values, scheduled = look(now.t - INSIDE * now.check.dt, run)
        check, gaps, highs = lax.cond(now.check.steps > 0, catch_up, lambda: record[:3])
        margins = (
            _least(x + NEGATIVE_SLACK * high) for x, high in zip(run.states, highs, strict=True)
        )
        seen = {n: lax.select(now.reported, x, record.ranges[n][0]) for n, x in scheduled.items()}
        record = _Record(
            check,
            gaps,
            highs,
            functools.reduce(smaller, margins, record.low),
            {n: (smaller(seen[n], a), larger(seen[n], b)) for n, (a, b) in record.ranges.items()},
            outputs.updated(record.summaries, values, now.t, now.reported),
        )
        return record, {name: values[name] for name in outputs.trajectories}

    run = runner.begin(t0, start)
    first, scheduled = look(t0, run._replace(flows={n: x + jnp.nan for n, x in run.flows.items()}))
    ranges = {name: (value, value) for name, value in scheduled.items()}
    gaps, summaries = tuple(map(jnp.zeros_like, start)), outputs.begun(first, t0)
    record = _Record(checker.begin(t0, start), gaps, start, zero, ranges, summaries)
    run, record, later = march(runner, run, steps.intervals, record, note, steps.arrivals)

    highs = joined(record.highs)
    # Richardson's divisor is stretch^order − 1. This is about half of it at a stretch of 2, to
    # allow for steps that are not yet small, and a much smaller share of it at longer stretches.
    divisor = 2 * steps.stretch ** (fixed_solver(outputs.stiff).order(None) - 2)
    error = jnp.max(joined(record.gaps) / jnp.maximum(highs, 1e-30)) / divisor.astype(dtype)
    finite, check_finite = (jnp.isfinite(joined(x.states)).all() for x in (run, record.check))
    for name, extremes in record.ranges.items():
        possible &= model.parameter_info()[name].allows(jnp.stack(extremes)).all()
    status = jnp.select(
        [~possible, ~finite, record.low < -1e-12 * highs.max()],
        [Outcome.OUT_OF_RANGE.value, Outcome.NOT_FINITE.value, Outcome.NEGATIVE.value],
        Outcome.OK.value,
    )
    found = {name: record.summaries[name] for name in outputs.reduced} | {
        "error": jnp.where(finite & check_finite, error, jnp.inf),
        "status": status.astype(np.int8),
    }
    return found, {name: first[name] for name in later}, later
