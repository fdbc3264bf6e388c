"""Fitting and NUTS beside their peers, and the main job from the command line."""

import contextlib
import dataclasses
import functools
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import biject_to
from numpyro.infer.util import potential_energy
from scipy.optimize import minimize

import dengue_jax as dj
from benchmarks import adaptive_peers
from benchmarks.measuring import Line, check_agreement, loosest, once, peak_gigabytes
from benchmarks.solves import diffrax_tolerance, fixed_step
from benchmarks.workloads import Workload
from dengue_jax.core.model import apply_settings, start_values
from dengue_jax.core.structure import is_stiff
from dengue_jax.data.series import population_of
from dengue_jax.inference.problem import REPORTING, Problem
from dengue_jax.inference.setup import Request, build_problem
from dengue_jax.storage.results import read_result

_SAME_R_SQUARED = 1e-3


def _counts(work: Workload) -> tuple[dj.CaseSeries, dj.Model, dict[str, Any]]:
    """Jakarta for `ignorance`. For the daily models, a synthetic year made by the model itself."""
    if work.name == "ignorance":
        return dj.read_cases(), dj.models.Ignorance(), {}
    days = np.datetime64("2001-01-01") + np.arange(work.horizon + 1)
    cases = np.random.default_rng(0).poisson(work.reference[:-1]).astype(float)
    population = float(work.model.parameters()["N"])
    series = dj.CaseSeries(days[:-1], days[1:], cases, "daily", population, "synthetic")
    free = [work.model.transmission, work.input_names[10], work.observed]
    y0 = {name: value for name, value in work.start.items() if name != work.observed}
    return series, work.model, {"free": free, "observe": work.observed, "y0": y0}


def fit(work: Workload, quick: bool) -> Iterator[Line]:
    series, model, options = _counts(work)
    ours = functools.partial(dj.fit, series, model, **options)
    compile = once(lambda: ours(starts=1))[0] - once(lambda: ours(starts=1))[0]
    seconds, best = once(functools.partial(ours, starts=2) if quick else ours)
    goal = best.r_squared - _SAME_R_SQUARED
    searched = (
        f"{series.name}; R² {best.r_squared:.4f}, the best of {best.summary()['starts']} starts"
    )
    yield Line("dengue-jax, the whole search", seconds, compile=compile, note=searched)

    # The peer stops on reaching the goal, so we too are timed on the fewest starts that do.
    for starts in (n for n in (1, 2, 4, 8) if n < best.summary()["starts"]):
        trial, found = once(functools.partial(ours, starts=starts))
        if found.r_squared >= goal:
            seconds, best = trial, found
            break
    note = f"R² {best.r_squared:.4f}; starts={best.summary()['starts']}"
    yield (warm := Line("dengue-jax", seconds, compile=compile, note=note))

    peer = _slsqp(work, series, goal, 3 if quick else 120)
    yield peer.against(warm, 20)
    cold = peer.against(Line("", seconds + compile), 20)
    yield dataclasses.replace(cold, method="the same, counting our compilation", note="")


def _slsqp(work: Workload, series: dj.CaseSeries, goal: float, limit: float) -> Line:
    """The same twelve unknowns, well scaled, from the spectrum's peaks and then from near them."""
    error = fixed_step(work)[1]
    solve = adaptive_peers.by_solve_ivp
    tolerance = loosest(lambda tolerance: work.error(solve(work, work.inputs, tolerance)), error)
    nominal, seen = work.inputs, series.observed
    people = population_of(series) / float(work.model.parameters()["N"])
    first = 12 + work.varied_start.index(work.observed)
    counts, span = series.cases[seen], series.cases.size
    work = dataclasses.replace(work, horizon=span - 1)
    frequencies = nominal[7:10]
    if series.name != "synthetic":
        frequencies = 1 / np.array(dj.spectrum(series).periods_weeks[:3])
    best, solves, started = -np.inf, 0, time.perf_counter()

    def objective(z: np.ndarray) -> float:
        nonlocal best, solves
        x = nominal.copy()
        x[0] *= 1 + z[0] / 100
        x[1:7], x[7:10] = nominal[0] * z[1:7] / 100, frequencies + z[7:10] / (10 * span)
        x[10], x[first] = nominal[10] * z[10] / 10, max(counts[0], 1) / people * np.exp(z[11] / 10)
        curve, solves = people * solve(work, x, tolerance), solves + 1
        share = np.mean((curve[seen] - counts) ** 2) / counts.var() if curve.size == span else 1e9
        best = max(best, 1 - share)
        if best >= goal or time.perf_counter() - started > limit:
            raise TimeoutError
        # The logarithm has the same minimum, and keeps an exploded run from wrecking the search.
        return float(np.log(share))

    bounds = [(-50, 50), *[(-30, 30)] * 6, *[(-10, 10)] * 3, (0, 30), (-50, 50)]
    start = np.r_[np.zeros(10), 1.0 if work.name == "ignorance" else 10.0, 0.0]
    rng, shift = np.random.default_rng(0), np.zeros(12)
    with contextlib.suppress(TimeoutError):
        while True:
            # Differences must stand clear of the solver's own error.
            options = {"eps": tolerance**0.5, "maxiter": 500}
            minimize(objective, start + shift, method="SLSQP", bounds=bounds, options=options)
            shift = np.r_[rng.normal(size=10), 0, 0]
    note = f"{'stopped at' if best < goal else 'reached'} R² {best:.4f} after {solves:,} solves"
    seconds = time.perf_counter() - started
    return Line("SciPy SLSQP over solve_ivp", seconds, note=note, stopped=bool(best < goal))


class _OnPlainDiffrax(Problem):
    tolerance: float

    def expected(self, values: Any) -> Any:
        model, y0 = apply_settings(self.model, self.settings(values))
        counted = self.observation.names if self.observation.of_flows else ()

        def field(t: Any, y: Any, model: dj.Model) -> Any:
            change, rates = model.at(t)._rates(t, tuple(y[: len(model.compartments)]))
            return jnp.stack([*change, *(rates[name] for name in counted)])

        start = [*start_values(model, self.y0 | y0), *[0.0] * len(counted)]
        stiff, edges = is_stiff(type(model)), jnp.asarray(self.edges)
        ys = adaptive_peers.diffeqsolve(field, stiff, edges, start, model, self.tolerance).T
        flows = dict(zip(counted, jnp.diff(ys[len(model.compartments) :]), strict=True))
        scale = self.people * values.get(REPORTING, self.reporting)
        return scale * self.observation.counted(model, ys, flows)


def _identifiable(work: Workload) -> tuple[dj.CaseSeries, dj.Model, dict[str, Any], str]:
    """One year cannot place three free cycles and a reporting fraction, so the daily models get one
    cycle, and the likelihood that made their counts."""
    if work.name == "ignorance":
        return *_counts(work), "negative-binomial"
    mean, cos, _, _, sin, _, _, frequency, *_ = work.wave
    yearly = dataclasses.replace(work, wave=(mean, cos, 0, 0, sin, 0, 0, *work.wave[7:]))
    series, model, options = _counts(yearly)
    model = model.replace({str(model.transmission): dj.Sinusoid(mean, cos, sin, frequency)})
    return series, model, options | {"reporting": 1.0}, "poisson"


def nuts(work: Workload, quick: bool) -> Iterator[Line]:
    series, model, options, likelihood = _identifiable(work)
    chains, warmup, draws = (2, 30, 20) if quick else (4, 150, 500)
    ours = functools.partial(
        dj.calibrate, series, model, likelihood=likelihood, warmup=warmup, **options
    )
    brief = functools.partial(ours, chains=2, draws=4, starts=1, method="nuts")

    compile = None if quick else once(brief)[0] - once(brief)[0]
    seconds, posterior = once(lambda: ours(chains=chains, draws=draws, starts=1 if quick else 16))
    effective = posterior.summary()["min_ess_bulk"]
    note = f"{series.name}; {effective:,.0f} effective samples in {seconds:.1f} s, all included"
    note += "" if posterior.converged else "; NOT converged"
    yield (line := Line("dengue-jax", seconds / effective, compile=compile, note=note))

    # Sampling with the peer would take an hour. It is the same posterior, so it is credited with
    # our effective samples for our count of gradients, spread over every core, and nothing else.
    posterior.save("posterior.nc")
    steps = float(read_result("posterior.nc")[1]["sample_stats"]["n_steps"].mean())
    gradients = steps * chains * (warmup + draws)
    problem = build_problem(Request(series, model, likelihood, **options))
    points = [
        {
            n: biject_to(p.support).inv(posterior.samples[n].values[0, i])
            for n, p in problem.priors.items()
        }
        for i in range(0, draws, draws // 10)
    ]
    each, compile = _plain_gradient(work, problem, points)
    total = gradients * each / min(chains, jax.local_device_count())
    note = f"scaled: {1e3 * each:.1f} ms a gradient at {len(points)} draws, times {gradients:,.0f}"
    peer = Line("numpyro on plain diffrax", total / effective, compile=compile, note=note)
    yield peer.against(line, 10)


def _plain_gradient(work: Workload, problem: Problem, points: list[Any]) -> tuple[float, float]:
    """The median time for a gradient of the same posterior on plain diffrax, and to compile."""
    fields = {field.name: getattr(problem, field.name) for field in dataclasses.fields(problem)}
    plain = _OnPlainDiffrax(**fields, tolerance=diffrax_tolerance(work, fixed_step(work)[1]))

    def energy(problem: Problem, point: Any) -> Any:
        return potential_energy(problem.numpyro_model, (), {}, point)

    gradient = jax.jit(jax.value_and_grad(functools.partial(energy, plain)))
    compile, (value, _) = once(lambda: jax.block_until_ready(gradient(points[0])))
    check_agreement("plain diffrax", value, jax.jit(energy)(problem, points[0]), 1e-3)
    each = np.median([once(lambda p=p: jax.block_until_ready(gradient(p)))[0] for p in points])
    return float(each), compile


def main_job(work: Workload, quick: bool) -> Iterator[Line]:
    cache = str(Path("cache").resolve())
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache, "XDG_CACHE_HOME": cache}
    command = [sys.executable, "-m", "dengue_jax", "run", "--out", "report"]
    command += ["--help"] if quick else []
    run = functools.partial(subprocess.run, stdout=subprocess.DEVNULL, env=environment, check=True)
    title = f"`dengue-jax {' '.join(command[3:])}`"
    yield Line(title, once(lambda: run(command))[0], note="empty compilation cache")
    yield Line("its peak memory", peak_gigabytes(of_children=True), "GB")
