"""Many runs: beside the peers, at scale, and in float32."""

import functools
import resource
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import xarray as xr

import dengue_jax as dj
from benchmarks import diffrax_peer, numba_peer
from benchmarks.measuring import Entrant, Line, Pace, enter, once, peak_gigabytes, race
from benchmarks.solves import fixed_step, step_note
from benchmarks.workloads import Workload
from dengue_jax.machine import cores

_CHECKED_RUNS = 200
_WORST_ERROR = 1e-3


def _sweep(work: Workload, substeps: int, **options: object) -> xr.Dataset:
    options = {"ts": work.ts, "summaries": ["peak"], "observe": work.observed} | options
    return dj.sweep(work.model, y0=work.start, step=1 / substeps, **options)


def _of_table(work: Workload, substeps: int, runs: np.ndarray, **options: str) -> xr.Dataset:
    return _sweep(work, substeps, table=dict(zip(work.input_names, runs.T, strict=True)), **options)


def _outcome(found: xr.Dataset, substeps: int) -> str:
    refined = float((found["step"] < 1 / substeps).mean())
    flagged = float((found["status"] != 0).mean())
    return f"{step_note(substeps)}; {100 * refined:.3g}% refined, {100 * flagged:.3g}% flagged"


def _by_diffrax(work: Workload, substeps: int, width: int) -> Callable[[np.ndarray], np.ndarray]:
    solve = diffrax_peer.fixed_step(work, substeps)
    peaks = jax.jit(jax.vmap(lambda x: solve(x).max()))

    def by_groups(runs: np.ndarray) -> np.ndarray:
        groups = runs.reshape(-1, width, runs.shape[1])
        with ThreadPoolExecutor(cores()) as pool:
            return np.concatenate(list(pool.map(lambda group: np.asarray(peaks(group)), groups)))

    return by_groups


def batch(work: Workload, quick: bool) -> Iterator[Line]:
    substeps = fixed_step(work)[0]
    runs, note = work.runs(2_000 if quick else 100_000), step_note(substeps)
    ours = enter("dengue-jax", lambda: _of_table(work, substeps, runs))
    swept = ours.answer
    entrants = [ours._replace(answer=swept["peak"].values, note=_outcome(swept, substeps))]
    for method, build in [
        ("Numba, prange", numba_peer.parallel_peaks),
        ("Numba, prange and SIMD across runs", numba_peer.vectorised_peaks),
    ]:
        built, peaks = once(functools.partial(build, work, substeps))
        entrants.append(enter(method, functools.partial(peaks, runs), note, built))
    width = 50 if jax.default_backend() == "cpu" else 2_000
    sample, peaks = runs[:10_000], _by_diffrax(work, substeps, width)
    with diffrax_peer.whole_loops():
        built = once(lambda: peaks(sample[:width]))[0]
    scaled = f"{note}; scaled from {len(sample):,} runs"
    entrants.append(enter("vmap of diffrax, tuned", lambda: peaks(sample), scaled, built))

    checked = np.flatnonzero(swept["status"].values[:_CHECKED_RUNS] == 0)
    exact = [work.by_odeint(x, 1e-11).max() for x in runs[checked]]
    lines = race(
        entrants,
        Pace(rounds=2 if quick else 5, limit=10),
        lambda found: float(np.abs(found[checked] / exact - 1).max()),
    )
    for line in (line for line in lines if not line.error <= _WORST_ERROR):
        raise RuntimeError(f"The peaks of {line.method} are off by {line.error:.1e}.")
    lines[-1].value *= len(runs) / len(sample)
    yield lines[0]
    for peer, target in zip(lines[1:], (2.5, 0.7, None), strict=True):
        yield peer.against(lines[0], target, uses=1)


def scale(work: Workload, quick: bool) -> Iterator[Line]:
    substeps, (low, high) = fixed_step(work)[0], work.ranges
    ranges = {work.input_names[i]: (low[i], high[i]) for i in (0, 10, 11)}
    summaries = ["peak", "peak_time", "total_cases", "r0"]
    outcomes = {}

    def sweep(samples: int, horizon: int) -> None:
        options = {"ts": np.arange(horizon + 1.0), "summaries": summaries, "sobol": ranges}
        with (
            tempfile.TemporaryDirectory() as out,
            _sweep(work, substeps, samples=samples, out=out, **options) as found,
        ):
            outcomes[samples, horizon] = _outcome(found, substeps)

    def entrant(samples: int, horizon: int = work.horizon) -> Entrant:
        call = functools.partial(sweep, samples, horizon)
        return enter(f"{samples:,} runs", call)._replace(note=outcomes[samples, horizon])

    most, pace = 10_000 if quick else 1_000_000, Pace(rounds=3, limit=10)
    # The tenth has compiled all that the whole needs, which saves a first call of it.
    every = Entrant(f"{most:,} runs", lambda: sweep(most, work.horizon), "", 0.0, None)
    tenth, whole = race([entrant(most // 10), every], pace)
    whole.compile, whole.note = tenth.compile, outcomes[most, work.horizon]
    yield whole
    memory = peak_gigabytes(resource.getrusage(resource.RUSAGE_SELF))
    yield Line("peak memory of the process", memory, "GB", at_most=2)
    note = f"{whole.method} against {most // 10:,}"
    yield Line("ten times the runs", whole.value / tenth.value, "×", note=note, at_most=12)
    short, long = race([entrant(most // 50), entrant(most // 50, 10 * work.horizon)], pace)
    note = f"{long.method}; {long.note}"
    yield Line("ten times the horizon", long.value / short.value, "×", note=note, at_most=12)


def float32(work: Workload, quick: bool) -> Iterator[Line]:
    substeps, runs = fixed_step(work)[0], work.runs(256 if quick else 32_768)
    entrants = [
        enter(dtype, functools.partial(_of_table, work, substeps, runs, dtype=dtype))
        for dtype in ("float64", "float32")
    ]
    lines = race(entrants, Pace(rounds=5, limit=5))
    for line, entrant in zip(lines, entrants, strict=True):
        line.note = f"{len(runs):,} runs; {_outcome(entrant.answer, substeps)}"
    exact, rough = (entrant.answer["peak"] for entrant in entrants)
    lines[1].error = float(np.abs(rough / exact - 1).max())
    yield from lines
