"""A sweep's kernel: a run beside its check at twice the step, reduced as they advance.

Storing each time and reducing afterwards would cost a batch more than solving it.
"""

import enum
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dengue_jax.core.fixed_step import INSIDE, Harmonics, fixed_solver
from dengue_jax.core.fusion import fused
from dengue_jax.core.model import Model, apply_settings, named, schedules, start_values, with_values
from dengue_jax.core.schedules import Sinusoid
from dengue_jax.core.solvers import StageArgs, StagedSolver
from dengue_jax.core.trajectory import NEGATIVE_SLACK
from dengue_jax.sweeps.outputs import Outputs
from dengue_jax.sweeps.steps import Intervals, Steps


class Outcome(enum.IntEnum):
    OK = 0
    INACCURATE = 1
    NOT_FINITE = 2
    NEGATIVE = 3
    OUT_OF_RANGE = 4


class _Record(NamedTuple):
    """What is remembered of the times passed."""

    highs: tuple[Any, ...]
    gaps: tuple[Any, ...]
    low: Any
    allowed: Any
    summaries: dict[str, Any]


def solve_run(
    settings: Mapping[str, Any], model: Model, y0: Any, steps: Steps, outputs: Outputs
) -> dict[str, Any]:
    """One run's summaries and trajectories, its estimated `error` and its `status`."""
    model, varied = apply_settings(model, settings)
    start = start_values(model, y0 | varied, steps.start)
    groups = [*start, *model.at(steps.start).derived(named(model, start)).values()]
    possible = jnp.min(jnp.array(groups)) >= -1e-9 * jnp.max(jnp.array(groups))

    solver: Any = fixed_solver(outputs.stiff)
    march = functools.partial(_march, solver=solver, outputs=outputs)
    start = tuple(jnp.asarray(value, outputs.dtype) for value in start)
    record, last, (first, later) = fused(march)(model, start, steps)

    highs, gaps = jnp.stack(record.highs), jnp.stack(record.gaps)
    # Richardson's divisor is 2^order − 1. About half of it allows for steps that are not yet small.
    error = jnp.max(gaps / jnp.maximum(highs, 1e-30)) / 2 ** (solver.order(None) - 1)
    finite, check_finite = (jnp.isfinite(jnp.stack(states)).all() for states in last)
    status = jnp.select(
        [~(possible & record.allowed), ~finite, record.low < -1e-12 * highs.max()],
        [Outcome.OUT_OF_RANGE.value, Outcome.NOT_FINITE.value, Outcome.NEGATIVE.value],
        Outcome.OK.value,
    )
    return {
        **{name: record.summaries[name] for name in outputs.reduced},
        **{name: jnp.append(first[name], later[name][steps.outputs]) for name in later},
        "error": jnp.where(finite & check_finite, error, jnp.inf),
        "status": status.astype(np.int8),
    }


def _march(model: Model, y0: Any, steps: Steps, *, solver: StagedSolver, outputs: Outputs) -> Any:
    dtype = outputs.dtype
    # Harmonics turn in float64 whatever the dtype, or rounding would build up in their amplitudes.
    waves = {n: s for n, s in schedules(model).items() if isinstance(s, Sinusoid) and steps.uniform}
    model = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), model)

    def harmonics(dt: Any) -> dict[str, Harmonics]:
        return {
            name: Harmonics.of(wave, dt, solver.stage_times, float) for name, wave in waves.items()
        }

    def held(t: Any, heights: Mapping[str, Any]) -> Model:
        values = {n: heights[n] if n in waves else s(t) for n, s in schedules(model).items()}
        return with_values(model, {name: value.astype(dtype) for name, value in values.items()})

    def over_step(turners: Any, phases: Any) -> tuple[list[dict[str, Any]], Any]:
        """The waves' heights at each stage, and their phases at the end."""
        moved = {name: turners[name].over_step(phases[name]) for name in waves}
        stages = range(len(solver.stage_times))
        heights = [{name: values[i] for name, (values, _) in moved.items()} for i in stages]
        return heights, {name: last for name, (_, last) in moved.items()}

    def stepper(stretch: int, flows: bool) -> Callable[..., Any]:
        turners = harmonics(stretch * steps.intervals.dt[0])
        shares = np.clip(solver.stage_times, INSIDE, 1 - INSIDE)

        def field(t: Any, y: Any, model: Model) -> Any:
            change, rates = model._rates(t, y[0])
            return change, outputs.flow_rates(rates) if flows else {}

        def advance(carry: Any, end: Any, dt: Any, count: Any) -> Any:
            dt = stretch * dt

            def step(index: Any, carry: Any) -> Any:
                (y, phases), t = carry, end - (count - index) * dt
                heights, phases = over_step(turners, phases)
                models = [held(t + c * dt, at) for c, at in zip(shares, heights, strict=True)]
                stages = StageArgs(dt.astype(dtype), models)
                y = solver.step(diffrax.ODETerm(field), t, t + dt, y, stages, None, True)[0]
                return y, phases

            return lax.fori_loop(0, count, step, carry)

        return advance

    def allowed(now: Model) -> Any:
        infos = model.parameter_info()
        checks = (infos[name].allows(getattr(now, name)) for name in schedules(model))
        return functools.reduce(jnp.logical_and, checks, jnp.array(True))

    advance_run, advance_check = stepper(1, flows=True), stepper(2, flows=False)
    turners = harmonics(steps.intervals.dt[0])
    phases = {name: Harmonics.phases(wave, steps.start, float) for name, wave in waves.items()}

    def interval(carry: Any, this: Intervals) -> Any:
        run, check, record = carry
        (states, flows), phases = advance_run(run, this.end, this.dt, this.steps)
        check = advance_check(check, this.end, this.dt, this.check_steps)
        now = held(this.end - INSIDE * this.dt, over_step(turners, phases)[0][0])
        values = outputs.values(now, states, flows)
        highs = tuple(map(jnp.maximum, record.highs, states))
        level = (this.check_steps > 0).astype(dtype)
        gaps = (level * abs(a - b) for a, b in zip(states, check[0][0], strict=True))
        margins = (state + NEGATIVE_SLACK * high for state, high in zip(states, highs, strict=True))
        record = _Record(
            highs,
            tuple(map(jnp.maximum, record.gaps, gaps)),
            functools.reduce(jnp.minimum, margins, record.low),
            record.allowed & (allowed(now) | ~this.reported),
            outputs.updated(record.summaries, values, this.end, this.reported),
        )
        flows = {name: jnp.where(this.reported, 0, flow) for name, flow in flows.items()}
        kept = {name: values[name] for name in outputs.trajectories}
        return (((states, flows), phases), check, record), kept

    zero = jnp.zeros((), dtype)
    now = held(steps.start, over_step(turners, phases)[0][0])
    first = outputs.values(now, y0, dict.fromkeys(outputs.flows, zero + jnp.nan))
    record = _Record(y0, (zero,) * len(y0), zero, allowed(now), outputs.begun(first, steps.start))
    carry: Any = (((y0, dict.fromkeys(outputs.flows, zero)), phases), ((y0, {}), phases), record)
    (run, check, record), later = lax.scan(interval, carry, steps.intervals)
    return record, (run[0][0], check[0][0]), ({name: first[name] for name in later}, later)
