"""A model of many districts beside hand-written JAX arrays, and how its cost grows with them."""

import dataclasses
import functools
import json
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np

from benchmarks.cold_starts import fresh_python
from benchmarks.measuring import Line, Pace, check_agreement, enter, loosest, race, take_turns
from benchmarks.rows import ROOT
from benchmarks.strata_models import ByDistrict, Cases, City

_DISTRICTS = 44
_PACE = Pace(rounds=15, turn=0.02, limit=2.0)

_Solve = Callable[[ByDistrict], Cases]


def strata(_: None, quick: bool) -> Iterator[Line]:
    city = City.of(10 if quick else _DISTRICTS)
    # First, since a child's peak memory is never less than its parent's was.
    seconds, memory = _r0(city)
    yield from (dataclasses.replace(seconds, at_most=10), dataclasses.replace(memory, at_most=1))
    yield from _first_calls(city, "fixed", "scan", "step 1", rounds=3)
    yield from _first_calls(city, "adaptive", "diffrax", "adaptive", rounds=1)

    fixed, scans = functools.partial(city.ours, step=1.0), _scans(city)
    yield from _race(city, "solve, step 1", fixed, scans, 0.5)
    recomputed = functools.partial(city.by_scan, stacked=False, checkpoint=True)
    scans["a scan, recomputing steps"] = recomputed
    yield from _race(city, "gradient, step 1", fixed, scans, 0.5, gradient=True)

    at_tolerance = jax.jit(city.by_diffrax)
    error = city.error(city.ours(city.beta))
    rtol = loosest(lambda rtol: city.error(at_tolerance(city.beta, rtol)), error)
    peer = {f"diffrax, rtol {rtol:.0e}": functools.partial(city.by_diffrax, rtol=rtol)}
    yield from _race(city, "solve, adaptive", city.ours, peer, 0.5)
    yield from _race(city, "gradient, adaptive", city.ours, peer, 0.5, gradient=True)


def strata_growth(_: None, quick: bool) -> Iterator[Line]:
    cities = [City.of(districts) for districts in ((5, 20) if quick else (5, 50, 500))]
    for city in cities:
        yield from _r0(city)
    for city in cities:
        fixed = functools.partial(city.ours, step=1.0)
        yield from _race(city, f"{city.beta.size} districts, step 1", fixed, _scans(city))


def _first_calls(city: City, ours: str, theirs: str, note: str, rounds: int) -> Iterator[Line]:
    timers = [lambda work=work: _cold(city, work)[0] for work in (ours, theirs)]
    seconds = zip(("dengue-jax", theirs), take_turns(timers, Pace(rounds)), strict=True)
    own, other = (Line(method, value, note=f"first call, {note}") for method, value in seconds)
    yield from (own, other.against(own, at_least=0.2))


def _scans(city: City) -> dict[str, _Solve]:
    return {
        "a scan of one array": functools.partial(city.by_scan, stacked=True),
        "a scan of an array a compartment": functools.partial(city.by_scan, stacked=False),
    }


def _race(
    city: City,
    note: str,
    ours: _Solve,
    peers: dict[str, _Solve],
    at_least: float | None = None,
    gradient: bool = False,
) -> Iterator[Line]:
    """Ours, and the quickest of the `peers`."""
    beta = jax.device_put(city.beta)

    def call(solve: _Solve) -> Callable[[], np.ndarray]:
        compiled = jax.jit(jax.grad(lambda x: (solve(x) ** 2).mean()) if gradient else solve)
        return lambda: np.asarray(compiled(beta))

    entrants = [enter(name, call(f), note) for name, f in ({"dengue-jax": ours} | peers).items()]
    for each in entrants[1:]:
        check_agreement(each.method, each.answer, entrants[0].answer, 1e-6)
    own, *others = race(entrants, _PACE, None if gradient else city.error)
    yield from (own, min(others, key=lambda line: line.value).against(own, at_least, uses=1))


def _cold(city: City, work: str) -> tuple[float, float, float]:
    """Its seconds, its process's gigabytes and its answer."""
    arguments = "benchmarks.strata_first", work, str(city.beta.size)
    run = fresh_python(ROOT, Path.cwd() / "cache", *arguments)
    found = json.loads(run.output)
    return found["seconds"], run.gigabytes, found["answer"]


def _r0(city: City) -> tuple[Line, Line]:
    seconds, gigabytes, answer = _cold(city, "r0")
    check_agreement("r0", answer, city.r0, 1e-10)
    note = f"{city.beta.size} districts, first call"
    return Line("r0", seconds, note=note), Line("r0, peak memory", gigabytes, "GB", note=note)
