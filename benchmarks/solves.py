"""One solve, at a fixed step and adaptively, and one value with its gradient."""

import dataclasses
import functools
import shutil
from collections.abc import Callable, Iterator

import jax
import numpy as np

from benchmarks import casadi_peer, diffrax_peer, numba_peer, scipy_peer
from benchmarks.measuring import (
    TOLERANCES,
    Entrant,
    Line,
    Pace,
    check_agreement,
    enter,
    loosest,
    once,
    race,
)
from benchmarks.workloads import Workload, value_and_gradient

_ACCURACY = 1e-4
_CURVE = Pace(rounds=3, turn=0.01)
_FIXED_DIFFRAX = "diffrax, fixed step, tuned"


def fixed_step(work: Workload) -> tuple[int, float]:
    """The fewest steps for each unit of time that reach the accuracy, and the error they leave."""
    for substeps in (1, 2, 4, 8, 16):
        if (error := casadi_peer.fixed_step_error(work, substeps)) <= _ACCURACY:
            return substeps, error
    raise RuntimeError(f"No step solves {work.name} to {_ACCURACY}.")


def step_note(substeps: int) -> str:
    return f"step {1 / substeps:g}"


def _pace(quick: bool) -> Pace:
    return Pace(rounds=5 if quick else 25, turn=0.02)


def _jitted(work: Workload, function: Callable[..., jax.Array]) -> Callable[..., np.ndarray]:
    """Called on the workload's inputs, and giving NumPy as every peer does."""
    compiled, x = jax.jit(function), jax.device_put(work.inputs)
    return lambda *more: np.asarray(compiled(x, *more))


def _ours(work: Workload, **options: float) -> Callable[[], np.ndarray]:
    return _jitted(work, functools.partial(work.simulate, **options))


def _curve(work: Workload, entrants: list[Entrant]) -> Iterator[Line]:
    return (dataclasses.replace(line, curve=True) for line in race(entrants, _CURVE, work.error))


def solve(work: Workload, quick: bool) -> Iterator[Line]:
    substeps = fixed_step(work)[0]

    def ours_and_numba(substeps: int) -> list[Entrant]:
        built, solver = once(lambda: numba_peer.solver(work, substeps))
        return [
            enter("dengue-jax", _ours(work, step=1 / substeps), step_note(substeps)),
            enter("Numba", functools.partial(solver, work.inputs), step_note(substeps), built),
        ]

    empty = enter("an empty jitted call", _jitted(work, lambda x: x + 1), "x + 1")
    entrants = ours_and_numba(substeps)
    with diffrax_peer.whole_loops():
        tuned = _jitted(work, diffrax_peer.fixed_step(work, substeps))
        entrants.append(enter(_FIXED_DIFFRAX, tuned, step_note(substeps)))
    for entrant in entrants:
        check_agreement(entrant.method, entrant.answer, work.reference, _ACCURACY)

    ours, numba, diffrax, call = race(
        [*entrants, empty], _pace(quick), lambda y: None if y is empty.answer else work.error(y)
    )
    yield from (ours, numba.against(ours), call)
    both = Line(
        "Numba plus that call", numba.value + call.value, compile=numba.compile + call.compile
    )
    yield from (both.against(ours, 0.8), diffrax.against(ours))
    if not quick:
        yield from _curve(work, ours_and_numba(8 * substeps))


def adaptive(work: Workload, quick: bool) -> Iterator[Line]:
    entrants = [enter("dengue-jax, adaptive", _ours(work), "its defaults")]
    check_agreement("dengue-jax", entrants[0].answer, work.reference, _ACCURACY)
    error, targets, points = work.error(entrants[0].answer), [], []

    def add(method: str, solver: Callable[[float], np.ndarray], target: float | None) -> None:
        loose = functools.partial(solver, TOLERANCES[0])
        built = once(loose)[0] - once(loose)[0]
        matched = loosest(lambda tolerance: work.error(solver(tolerance)), error)
        call = functools.partial(solver, matched)
        entrants.append(enter(method, call, f"rtol {matched:.0e}", built))
        targets.append(target)
        for tolerance in sorted({*TOLERANCES[2 : -2 : 8 if quick else 3]} - {matched}):
            points.append(enter(method, functools.partial(solver, tolerance)))

    add("plain diffrax", _jitted(work, functools.partial(diffrax_peer.adaptive, work)), 5)
    if not work.stiff:  # The flag does nothing for a loop that calls LAPACK.
        with diffrax_peer.whole_loops():
            tuned = _jitted(work, functools.partial(diffrax_peer.adaptive, work))
            add("diffrax, tuned", tuned, None)
    add("odeint", functools.partial(work.by_odeint, work.inputs), 5)
    add("odeint with Numba", functools.partial(scipy_peer.with_numba(work), work.inputs), None)

    ours, *peers = race(entrants, _pace(quick), work.error)
    yield ours
    yield from (peer.against(ours, target) for peer, target in zip(peers, targets, strict=True))
    if not quick:
        points.append(enter(ours.method, _ours(work, rtol=1e-5)))
    yield from _curve(work, points)


def gradient(work: Workload, quick: bool) -> Iterator[Line]:
    substeps, error = fixed_step(work)
    note = step_note(substeps)

    def by_jax(method: str, observed: Callable[[jax.Array], jax.Array], note: str) -> Entrant:
        return enter(method, value_and_gradient(work, observed), note)

    def by_casadi(method: str, compiled: bool) -> Entrant:
        built, call = once(lambda: casadi_peer.value_and_gradient(work, substeps, compiled))
        return enter(method, functools.partial(call, work.inputs), note, built)

    entrants = [by_jax("dengue-jax", functools.partial(work.simulate, step=1 / substeps), note)]
    plain = functools.partial(diffrax_peer.adaptive, work)
    solver = _jitted(work, plain)
    matched = loosest(lambda tolerance: work.error(solver(tolerance)), error)
    entrants.append(by_jax("plain diffrax", lambda x: plain(x, matched), f"rtol {matched:.0e}"))
    with diffrax_peer.whole_loops():
        entrants.append(by_jax(_FIXED_DIFFRAX, diffrax_peer.fixed_step(work, substeps), note))
    entrants.append(by_casadi("CasADi, SX", compiled=False))
    in_c = "CasADi, compiled to C"
    if shutil.which("gcc"):
        entrants.append(by_casadi(in_c, compiled=True))
    expected = work.comparable(*entrants[0].answer)
    for peer in entrants[1:]:
        tolerance = 1e-6 if peer.note == note else 1e-2
        check_agreement(peer.method, work.comparable(*peer.answer), expected, tolerance)

    ours, *peers = race(entrants, _pace(quick))
    yield ours
    yield from (peer.against(ours, 1.7 if peer.method == in_c else None) for peer in peers)
    if not shutil.which("gcc"):
        yield Line(in_c, None, note="skipped: there is no gcc")
