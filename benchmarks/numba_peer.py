"""Numba, with each step written out as straight-line scalar code, and fast math."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from benchmarks.casadi_peer import step_functions
from benchmarks.straight_line import defined, in_python, written_out
from benchmarks.workloads import Workload

_OPTIONS = {"fastmath": True, "error_model": "numpy"}
_LANES = 32
_inlined = numba.njit(forceinline=True, **_OPTIONS)


def solver(work: Workload, substeps: int) -> Any:
    """inputs -> the observed compartment at every time."""
    begin, step = _scalar_functions(work, substeps)
    horizon, index = work.horizon, work.index

    @numba.njit(**_OPTIONS)
    def solve(x: np.ndarray) -> np.ndarray:
        state, constants = begin(x)
        observed = np.empty(horizon + 1)
        observed[0] = state[index]
        for time in range(horizon):
            for _ in range(substeps):
                state = step(state, constants)
            observed[time + 1] = state[index]
        return observed

    return solve


def parallel_peaks(work: Workload, substeps: int) -> Any:
    """The usual way: `prange` over the runs."""
    solve = solver(work, substeps)

    @numba.njit(parallel=True, **_OPTIONS)
    def peaks(runs: np.ndarray) -> np.ndarray:
        found = np.empty(len(runs))
        for run in numba.prange(len(runs)):
            found[run] = solve(runs[run]).max()
        return found

    return peaks


def vectorised_peaks(work: Workload, substeps: int) -> Any:
    """The fastest way: `prange` over groups of runs, laid out for LLVM to vectorise across."""
    begin, symbolic = _scalar_functions(work, substeps)[0], step_functions(work, substeps)[1]
    states, constants = symbolic.numel_in(0), symbolic.numel_in(1)
    cells = [f"w[{row * _LANES} + lane]" for row in range(states + constants)]
    lines, (results,) = written_out(symbolic, [cells[:states], cells[states:]])
    body = [*lines, f"{', '.join(cells[:states])} = {', '.join(results)}"]
    loop = [f"for lane in range({_LANES}):", *(f"    {line}" for line in body)]
    step = _inlined(defined("w", loop, math))
    horizon, watched = work.horizon, work.index * _LANES

    @numba.njit(**_OPTIONS)
    def group(runs: np.ndarray, found: np.ndarray) -> None:
        w, peak = np.empty((states + constants) * _LANES), np.empty(_LANES)
        for lane in range(_LANES):
            state, fixed = begin(runs[min(lane, len(runs) - 1)])
            for row, value in enumerate(state + fixed):
                w[row * _LANES + lane] = value
            peak[lane] = w[watched + lane]
        for _ in range(horizon):
            for _ in range(substeps):
                step(w)
            for lane in range(_LANES):
                peak[lane] = max(peak[lane], w[watched + lane])
        for lane in range(len(runs)):
            found[lane] = peak[lane]

    @numba.njit(parallel=True)
    def peaks(runs: np.ndarray) -> np.ndarray:
        found = np.empty(len(runs))
        for at in numba.prange((len(runs) + _LANES - 1) // _LANES):
            group(runs[at * _LANES : (at + 1) * _LANES], found[at * _LANES : (at + 1) * _LANES])
        return found

    return peaks


def _scalar_functions(work: Workload, substeps: int) -> list[Callable]:
    return [_inlined(in_python(function, math)) for function in step_functions(work, substeps)]
