"""`simulate`: the one way to solve a model."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import TypedDict, Unpack

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dengue_jax.errors import DengueWarning, InputError, unknown_name, warn
from dengue_jax.limits import check_memory
from dengue_jax.model.cells import check_size, count_cells
from dengue_jax.model.clock import Date, TimesInput, as_date, clock_times, first_date
from dengue_jax.model.definition import Model
from dengue_jax.model.start import start_values
from dengue_jax.model.structure import current_structure, is_stiff
from dengue_jax.model.types import Either, StateInput, States, Times, Values
from dengue_jax.model.values import as_floats, as_positive, check_count, is_traced
from dengue_jax.solve.adaptive import Adaptive, count_results, solve_adaptive
from dengue_jax.solve.diagnosis import undefined_rate, warn_of_marks
from dengue_jax.solve.fixed_step import solve_fixed
from dengue_jax.solve.grid import Grid, jump_times, plan_grid
from dengue_jax.solve.trajectory import Solved, Status, Trajectory, as_trajectory

_SOLVERS = ("auto", "explicit", "stiff")
_MOST_STIFF_CELLS = 1000  # Each step inverts a dense matrix.


class _Options(TypedDict, total=False):
    start: Date | None
    step: float | None
    rtol: float


def simulate(
    model: Model,
    ts: TimesInput,
    y0: StateInput | None = None,
    *,
    start: Date | None = None,
    step: float | None = None,
    solver: str | diffrax.AbstractSolver = "auto",
    rtol: float = 1e-8,
    atol: float | None = None,
    max_steps: int = 50_000,
    adjoint: diffrax.AbstractAdjoint | None = None,
) -> Trajectory:
    """Solve `model` at the increasing times `ts`, in its own time unit, from `y0` at `ts[0]`.

    Works under `jit`, `grad`, `jacfwd` and `vmap`. A failed run holds NaN and carries a `status`
    and a `message`; outside those transformations it also warns.

    Args:
        model: The model to solve.
        ts: The start, and the times to report: numbers, dates or durations.
        y0: Changes to the model's initial state by name, or a whole state in compartment order.
        start: The date of time 0. With it, `ts` and the times of schedules may be dates, and the
            run's `table()` has them. If `ts` are dates, it is by default the first.
        step: The longest step of the fixed-step path; None solves adaptively. If `ts` is
            traced, the steps cannot be planned: fixed steps then serve only evenly spaced
            times at most `step` apart, and the adaptive solver any others. It also serves a model
            that switches at a traced time.
        solver: "auto", "explicit", "stiff", or for the adaptive path any diffrax solver.
        rtol: The adaptive path's relative tolerance.
        atol: Its absolute tolerance. By default all but zero, so that rare infection is followed
            accurately.
        max_steps: The steps that it may try before the run fails.
        adjoint: By default the adaptive path is differentiated by forward sensitivities. For
            hundreds of inputs, pass `diffrax.RecursiveCheckpointAdjoint()`. A model with many
            strata takes that by itself.
    """
    switches = current_structure(model).switches
    date = first_date("ts", ts) if start is None else as_date("start", start)
    if date is not None:
        model = model.with_start(date)
    ts = checked_times(clock_times("ts", ts, model.time_unit, date))
    check_memory(20, {"times": ts.size}, {"compartments and flows": count_results(model)})
    state = start_values(model, y0, ts[0])
    if not model.reported:
        warn_of_marks(model, only_people=True)
    stiff = not isinstance(solver, diffrax.AbstractSolver) and needs_stiff(model, solver)
    if step is not None and not isinstance(solver, str):
        raise InputError("A diffrax solver serves the adaptive path. Leave out `step` or `solver`.")
    if not isinstance(solver, str | diffrax.AbstractAdaptiveSolver):
        raise InputError(
            f"{type(solver).__name__} has no error estimate to choose its steps by. Give an "
            "adaptive solver, such as diffrax.Dopri8(), or `step` for fixed steps."
        )
    options = Adaptive(
        stiff,
        None if isinstance(solver, str) else solver,
        as_positive("rtol", rtol),
        None if atol is None else as_positive("atol", atol),
        check_count("max_steps", max_steps),
        adjoint,
    )
    if step is not None:
        step = as_positive("step", clock_times("step", step, model.time_unit))
    if not switches.known_ahead(model):
        step = None

    if is_traced(ts):
        solved = _at_traced_times(model, state, ts, step, stiff, options)
    elif step is not None:
        solved = solve_fixed(model, state, plan_grid(model, np.asarray(ts), step), stiff)
    else:
        jumps = jump_times(model, float(ts[0]), float(ts[-1]))
        solved = solve_adaptive(model, state, ts, jumps, options)
        may_switch = solver == "auto" and not stiff and count_cells(model) <= _MOST_STIFF_CELLS
        if may_switch and _status(solved) == Status.TOO_MANY_STEPS:
            solved = solve_adaptive(model, state, ts, jumps, options._replace(stiff=True))
    run = as_trajectory(model, ts, solved)
    if _status(solved):
        run = dataclasses.replace(run, _cause=_cause(model, ts[0], state, solved))
        warn(f"{type(model).__name__} was not solved, and its run holds NaN. {run.message}")
    return run if date is None else dataclasses.replace(run, _start=date)


def _cause(model: Model, t: Float[Either, ""], state: Sequence[Values], solved: Solved) -> str:
    """What is wrong at the start, if the solution is not a number and something is."""
    if is_traced((model, t, state, solved)) or all(np.isfinite(x).all() for x in solved.states):
        return ""
    return undefined_rate(model, t, state)


def simulate_or_raise(
    model: Model, ts: TimesInput, y0: StateInput | None = None, **options: Unpack[_Options]
) -> Trajectory:
    """For callers outside jit that cannot go on without the run: an error, and no warning."""
    return simulate_quietly(model, ts, y0, **options).check()


def simulate_quietly(
    model: Model, ts: TimesInput, y0: StateInput | None = None, **options: Unpack[_Options]
) -> Trajectory:
    """For callers that read the status themselves."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r".* was not solved", DengueWarning)
        return simulate(model, ts, y0, **options)


def needs_stiff(model: Model, solver: object) -> bool:
    if not isinstance(solver, str) or solver not in _SOLVERS:
        raise unknown_name("solver", solver, _SOLVERS)
    if stiff := is_stiff(type(model)) if solver == "auto" else solver == "stiff":
        check_size(model, _MOST_STIFF_CELLS, "the stiff solver", ", or solver='explicit'")
    return stiff


def _status(solved: Solved) -> Status | None:
    return None if is_traced(solved.status) else Status(int(solved.status))


def _at_traced_times(
    model: Model, start: States, ts: Times, step: float | None, stiff: bool, options: Adaptive
) -> Solved:
    jumps = jump_times(model, -np.inf, np.inf)
    gaps = jnp.diff(ts)
    valid = jnp.all(gaps > 0) & jnp.isfinite(ts[-1] - ts[0])
    ts = jnp.where(valid, ts, jnp.arange(ts.size, dtype=ts.dtype))

    def adaptive() -> Solved:
        return solve_adaptive(model, start, ts, jumps, options)

    if step is None or jumps.size:
        solved = adaptive()
    else:
        even = (jnp.ptp(gaps) <= 1e-9 * gaps[0]) & (gaps[0] <= step * (1 + 1e-9))
        grid = Grid(ts, None, substeps=1, uniform=True)
        solved = jax.lax.cond(even, lambda: solve_fixed(model, start, grid, stiff), adaptive)
    return solved._replace(status=jnp.where(valid, solved.status, Status.BAD_TIMES.value))


def checked_times(ts: object) -> Times:
    ts = as_floats("ts", ts)
    if ts.ndim != 1 or ts.size < 2:
        raise InputError("ts must list at least two times: the start, and those to report.")
    if not is_traced(ts) and np.any(ts[1:] <= ts[:-1]):
        raise InputError("ts must increase. Sort the times and drop repeats.")
    return ts.astype(float)
