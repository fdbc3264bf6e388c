"""Numba, with each step written out as straight-line scalar code, and fast math."""

import math
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numba
import numpy as np

from benchmarks.casadi_peer import step_functions
from benchmarks.workloads import Workload

_OPTIONS = {"fastmath": True, "error_model": "numpy"}
_LANES = 32
_SPELLING = {
    ca.OP_ADD: "{} + {}",
    ca.OP_SUB: "{} - {}",
    ca.OP_MUL: "{} * {}",
    ca.OP_DIV: "{} / {}",
    ca.OP_NEG: "-{}",
    ca.OP_INV: "1.0 / {}",
    ca.OP_SQ: "{} ** 2",
    ca.OP_TWICE: "2.0 * {}",
    ca.OP_SIN: "math.sin({})",
    ca.OP_COS: "math.cos({})",
}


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
    lines, (results,) = _written_out(symbolic, [cells[:states], cells[states:]])
    body = [*lines, f"{', '.join(cells[:states])} = {', '.join(results)}"]
    step = _compiled("w", [f"for lane in range({_LANES}):", *(f"    {line}" for line in body)])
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


def _scalar_functions(work: Workload, substeps: int) -> list[Any]:
    functions = []
    for symbolic, names in zip(step_functions(work, substeps), ("x", "sc"), strict=True):
        cells = [[f"{n}[{i}]" for i in range(symbolic.numel_in(k))] for k, n in enumerate(names)]
        lines, results = _written_out(symbolic, cells)
        returned = ", ".join(f"({', '.join(values)})" for values in results)
        functions.append(_compiled(", ".join(names), [*lines, f"return {returned}"]))
    return functions


def _written_out(
    function: Any, cells: Sequence[Sequence[str]]
) -> tuple[list[str], list[list[str]]]:
    """Python for each of a CasADi function's operations, and the names that hold its results."""
    lines, held = [], {}
    results = [["0.0"] * function.numel_out(i) for i in range(function.n_out())]
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        reads, writes = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_OUTPUT:
            results[writes[0]][writes[1]] = held[reads[0]]
        elif operation == ca.OP_CONST:
            held[writes[0]] = f"({function.instruction_constant(k)!r})"
        else:
            if operation == ca.OP_INPUT:
                lines.append(f"v{k} = {cells[reads[0]][reads[1]]}")
            else:
                lines.append(f"v{k} = " + _SPELLING[operation].format(*(held[r] for r in reads)))
            held[writes[0]] = f"v{k}"
    return lines, results


def _compiled(arguments: str, lines: Sequence[str]) -> Any:
    namespace: dict[str, Any] = {"math": math}
    exec("\n    ".join([f"def function({arguments}):", *lines]), namespace)
    return numba.njit(forceinline=True, **_OPTIONS)(namespace["function"])
