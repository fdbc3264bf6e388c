"""Many runs: beside the peers, at scale, and in float32."""

import functools
import tempfile
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import dengue_jax as dj
from benchmarks import adaptive_peers, numba_peer
from benchmarks.measuring import Line, check_agreement, once, peak_gigabytes
from benchmarks.solves import diffrax_tolerance, fixed_step, step_note
from benchmarks.workloads import Workload


def _sweep(work: Workload, substeps: int, **options: Any) -> Any:
    """Every run is checked, against a tolerance at which all of them keep the peers' step."""
    options = {"ts": work.ts, "summaries": ["peak"], "observe": work.observed} | options
    found = dj.sweep(work.model, y0=work.start, step=1 / substeps, tolerance=1e-2, **options)
    if found["status"].any() or (found["step"] != 1 / substeps).any():
        raise RuntimeError("Some runs were flagged, or solved at another step.")
    return found


def _table(work: Workload, runs: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip(work.input_names, runs.T, strict=True))


def batch(work: Workload, quick: bool) -> Iterator[Line]:
    substeps, error = fixed_step(work)
    runs, note = work.runs(2_000 if quick else 100_000), step_note(substeps)
    answers = []

    def line(method: str, peaks: Any, note: str, sample: int = len(runs), trial: int = 64) -> Line:
        first = once(lambda: peaks(runs[:trial]))[0]
        compile = first - once(lambda: peaks(runs[:trial]))[0]
        seconds, values = once(lambda: peaks(runs[:sample]))
        answers.append(values)
        check_agreement(method, values, answers[0][:sample], 1e-3)
        note += "" if sample == len(runs) else f"; scaled from {sample:,} runs"
        return Line(method, seconds * len(runs) / sample, compile=compile, note=note)

    def by_sweep(runs: np.ndarray) -> np.ndarray:
        return _sweep(work, substeps, table=_table(work, runs))["peak"].values

    yield (ours := line("dengue-jax", by_sweep, f"{note}; every run checked"))

    tolerance, devices = diffrax_tolerance(work, error), jax.local_device_count()
    # Given every device and a batch that suits it, as ours is.
    width = 64 if jax.default_backend() == "cpu" else 8192
    peak = jax.jit(jax.vmap(lambda x: adaptive_peers.by_diffrax(work, x, tolerance).max()))

    def by_diffrax(runs: np.ndarray) -> np.ndarray:
        groups = runs[: len(runs) // width * width].reshape(-1, width, runs.shape[1])
        places = jax.local_devices() * len(groups)
        return np.concatenate([peak(jax.device_put(*p)) for p in zip(groups, places, strict=False)])

    trial = width * devices
    sample = trial * (1 if quick else 2 if work.stiff else 16)
    if trial <= len(runs):
        sample = min(sample, len(runs) // trial * trial)
        found = line("vmap(diffeqsolve)", by_diffrax, f"rtol {tolerance:.0e}", sample, trial)
        yield found.against(ours, 20)
    for method, build in [
        ("Numba, prange", numba_peer.parallel_peaks),
        ("Numba, prange and SIMD across runs", numba_peer.vectorised_peaks),
    ]:
        yield line(method, build(work, substeps), note).against(ours, 1)


def scale(work: Workload, quick: bool) -> Iterator[Line]:
    substeps, (low, high) = fixed_step(work)[0], work.ranges
    ranges = {work.input_names[i]: (low[i], high[i]) for i in (0, 10, 11)}
    summaries = ["peak", "peak_time", "total_cases", "r0"]

    def seconds(samples: int, horizon: int = work.horizon) -> float:
        options = {"ts": np.arange(horizon + 1.0), "summaries": summaries, "sobol": ranges}
        with tempfile.TemporaryDirectory() as out:
            return once(
                lambda: _sweep(work, substeps, samples=samples, out=out, **options).close()
            )[0]

    most = 10_000 if quick else 1_000_000
    compile = seconds(64) - seconds(64)
    tenth, whole = seconds(most // 10), seconds(most)
    yield Line(f"{most:,} runs", whole, compile=compile, note=step_note(substeps))
    yield Line("peak memory of the process", peak_gigabytes(), "GB", at_most=2)
    note = f"{most:,} runs against {most // 10:,}"
    yield Line("ten times the runs", whole / tenth, "×", note=note, at_most=12)
    seconds(64, 10 * work.horizon)
    longer = seconds(most // 50, 10 * work.horizon) / seconds(most // 50)
    yield Line("ten times the horizon", longer, "×", note=f"{most // 50:,} runs", at_most=12)


def float32(work: Workload, quick: bool) -> Iterator[Line]:
    substeps, runs = fixed_step(work)[0], work.runs(256 if quick else 8_192)
    sweep = functools.partial(_sweep, work, substeps, table=_table(work, runs))
    found = {}
    for dtype in ("float64", "float32"):
        sweep(dtype=dtype, table=_table(work, runs[:64]))
        found[dtype] = once(functools.partial(sweep, dtype=dtype))
    (slow, exact), (fast, rough) = found.values()
    error = float(np.abs(rough["peak"] / exact["peak"] - 1).max())
    yield Line("float64", slow, note=f"{len(runs):,} runs")
    yield Line("float32", fast, error=error, note="the worst peak, against float64")
