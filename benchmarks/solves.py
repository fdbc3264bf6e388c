"""One solve, and one value with its gradient."""

import functools
import shutil
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from benchmarks import adaptive_peers, casadi_peer, numba_peer
from benchmarks.measuring import TOLERANCES, Line, check_agreement, loosest, once, typical
from benchmarks.workloads import Workload

_ACCURACY = 1e-4


def fixed_step(work: Workload) -> tuple[int, float]:
    """The fewest steps for each unit of time that reach the accuracy, and the error they leave."""
    for substeps in (1, 2, 4, 8, 16):
        if (error := casadi_peer.fixed_step_error(work, substeps)) <= _ACCURACY:
            return substeps, error
    raise RuntimeError(f"No step solves {work.name} to {_ACCURACY}.")


def step_note(substeps: int) -> str:
    return f"step {1 / substeps:g}"


def solve(work: Workload, quick: bool) -> Iterator[Line]:
    substeps, error = fixed_step(work)
    x, on_device = work.inputs, jax.device_put(work.inputs)

    def line(method: str, call: Any, note: str = "", compiles: bool = True, **more: Any) -> Line:
        first, values = once(call)
        seconds = typical(call, 0.05 if quick or more else 0.9)
        compile = max(first - seconds, 0.0) if compiles else None
        return Line(method, seconds, "s", compile, work.error(values), note, **more)

    def ours(**options: Any) -> Any:
        compiled = jax.jit(functools.partial(work.simulate, **options))
        return lambda: np.asarray(compiled(on_device))

    def by_numba(substeps: int) -> Any:
        return functools.partial(numba_peer.solver(work, substeps), x)

    note = step_note(substeps)
    yield (fixed := line("dengue-jax", ours(step=1 / substeps), note))
    yield line("Numba", by_numba(substeps), note).against(fixed, 1 / 1.5)
    yield line("dengue-jax, adaptive", ours(), "the default, rtol 1e-08")
    if work.name == "ignorance":
        empty = jax.jit(lambda x: x + 1)
        yield Line("any jitted call", typical(lambda: np.asarray(empty(on_device))), note="x + 1")

    plain = jax.jit(functools.partial(adaptive_peers.by_diffrax, work))
    compile = once(lambda: np.asarray(plain(on_device, 1e-3)))[0]
    for method, function, target in [
        ("SciPy LSODA, solve_ivp", functools.partial(adaptive_peers.by_solve_ivp, work, x), 50),
        ("SciPy LSODA, odeint", functools.partial(adaptive_peers.by_odeint, work, x), 50),
        ("plain diffrax", lambda tolerance: np.asarray(plain(on_device, tolerance)), None),
    ]:
        matched = loosest(lambda tolerance, f=function: work.error(f(tolerance)), error)
        found = line(method, functools.partial(function, matched), f"rtol {matched:.0e}", False)
        found.compile = None if target else compile
        yield found.against(fixed, target)
        for tolerance in map(float, TOLERANCES[2 :: 8 if quick else 3]):
            if tolerance != matched:
                yield line(method, functools.partial(function, tolerance), curve=True)
    for finer in [] if quick else [8 * substeps]:
        yield line("dengue-jax", ours(step=1 / finer), curve=True)
        yield line("Numba", by_numba(finer), curve=True)
        yield line("dengue-jax, adaptive", ours(rtol=1e-5), curve=True)


def gradient(work: Workload, quick: bool) -> Iterator[Line]:
    substeps, error = fixed_step(work)
    x, on_device, note = work.inputs, jax.device_put(work.inputs), step_note(substeps)
    # Inputs span fifteen orders of magnitude, so slopes are compared for a share of each.
    scale = np.where(x == 0, x[0], x)
    answers = []

    def line(method: str, build: Any, note: str) -> Line:
        building, call = once(build)
        first, (value, slopes) = once(call)
        answers.append(np.append(value, slopes * scale))
        check_agreement(method, answers[-1], answers[0], 1e-2)
        seconds = typical(call, 0.05 if quick else 0.9)
        return Line(method, seconds, compile=building + first - seconds, note=note)

    def by_jax(observed: Any) -> Any:
        compiled = jax.jit(jax.value_and_grad(lambda x: (observed(x) ** 2).mean()))
        return lambda: tuple(map(np.asarray, compiled(on_device)))

    def by_casadi(compiled: bool) -> Any:
        return functools.partial(casadi_peer.value_and_gradient(work, substeps, compiled), x)

    ours = line("dengue-jax", lambda: by_jax(lambda x: work.simulate(x, step=1 / substeps)), note)
    yield ours
    tolerance = diffrax_tolerance(work, error)
    plain = functools.partial(adaptive_peers.by_diffrax, work, tolerance=tolerance)
    yield line("plain diffrax", lambda: by_jax(plain), f"rtol {tolerance:.0e}").against(ours, 20)
    yield line("CasADi, SX", lambda: by_casadi(False), note).against(ours, 2)
    if shutil.which("gcc"):
        yield line("CasADi, compiled to C", lambda: by_casadi(True), note).against(ours, 2)


def diffrax_tolerance(work: Workload, error: float) -> float:
    plain = jax.jit(functools.partial(adaptive_peers.by_diffrax, work))
    return loosest(lambda tolerance: work.error(plain(work.inputs, tolerance)), error)
