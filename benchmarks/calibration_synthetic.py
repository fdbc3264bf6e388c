"""Check the drifting calibration on synthetic counts, and print the tables of docs/calibration.md.

python -m benchmarks.calibration_synthetic [coverage] [covariates] [likelihood] [length]
    [--series 240]
"""

import argparse
import dataclasses
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import signal

import dengue_jax as dj
from benchmarks.drift_reference import World, particle_log_likelihood, synthetic_counts
from dengue_jax.inference.drift.bands import bands_along
from dengue_jax.inference.drift.ensemble import Ensemble
from dengue_jax.inference.drift.estimation import REDUCTION_TOLERANCE, estimate
from dengue_jax.inference.drift.evidence import constant
from dengue_jax.inference.drift.problem import DriftProblem
from dengue_jax.inference.drift.setup import Setup, drift_problem, setup_of
from dengue_jax.inference.drift.smoother import courses
from dengue_jax.inference.results import scalars
from dengue_jax.inference.sampling.draws import Sampling
from dengue_jax.inference.sampling.nuts import TUNINGS, Tuning, sample
from dengue_jax.progress import silent
from dengue_jax.statespace.request import Request
from dengue_jax.statespace.transition import decoded
from dengue_jax.statespace.unknowns import estimates


class Kind(NamedTuple):
    frequency: str
    periods: int
    usual: float  # Cases in a period.
    population: float


KINDS = {
    "300 a week": Kind("weekly", 156, 300, 1e7),
    "4 a week": Kind("weekly", 156, 4, 2e5),
    "100 a month": Kind("monthly", 72, 100, 1e6),
}
MAIN = (
    *("beta_h.mean", "beta_h.cos[0]", "beta_h.sin[0]", "alpha", "I", "reporting", "dispersion"),
    *("drift.shock", "drift.fast_weeks", "drift.mixing"),
)
# A series is kept if its largest count is within this many of the usual. That rests on the counts
# alone, so right intervals still cover 90%.
_LARGEST = 30
_SHORT_CHAINS = Sampling(draws=200, warmup=100)
_CHECKS = ("coverage", "covariates", "likelihood", "length")
RAIN_EFFECT, RAIN_LAG = 0.08, 3


def template(kind: Kind) -> tuple[Setup, DriftProblem]:
    """Default priors depend on the counts. Those of this series serve for all of its kind."""
    cases = np.full(kind.periods, kind.usual * (kind.periods - 8) / (kind.periods - 1))
    cases[-1] = 8 * kind.usual
    series = dj.CaseSeries.regular(
        cases, "2015-01-01", kind.frequency, kind.population, "synthetic"
    )
    setup = setup_of(Request(series, "ignorance", "negative-binomial"))
    return setup, drift_problem(setup)


def world_at(setup: Setup, problem: DriftProblem, point: np.ndarray) -> World:
    values, usual = estimates(point, problem), problem.usual
    return World(
        values=values,
        rates=problem.model.parameters(),
        immune=problem.y0["R"],
        prevalence=usual.state[0] * usual.reporting / values["reporting"],
        usual_cases=problem.layout.usual_cases[0],
        edges=setup.data.timeline.edges("week"),
        period=float(problem.layout.weeks),
    )


def with_counts(problem: DriftProblem, *cases: Float[np.ndarray, " period *group"]) -> DriftProblem:
    """With other data for each stream, and the same priors."""
    pairs = zip(problem.periods.data, cases, strict=True)
    data = tuple(x._replace(cases=x.seen * np.resize(new, x.cases.shape)) for x, new in pairs)
    return dataclasses.replace(problem, periods=problem.periods._replace(data=data))


def held_by_intervals(
    setup: Setup,
    problem: DriftProblem,
    truth: Mapping[str, np.ndarray],
    r0: Float[np.ndarray, " period"],
    names: Sequence[str],
    rng: np.random.Generator,
    sampling: Sampling = _SHORT_CHAINS,
    tunings: tuple[Tuning, ...] = TUNINGS,
    paths: int = 256,
) -> dict[str, float]:
    """Calibrate, and tell whether each 90% interval holds the truth.

    A reduced filter is kept even where `calibrate` would turn to the dense one, for time's sake.
    """
    (target, _, error), timeline = estimate(problem, largest_dense=0), setup.data.timeline
    points = sample(target, sampling, rng, silent, tunings)[0].points
    points = rng.permutation(points.reshape(-1, problem.size))
    draws, true = scalars(estimates(points, problem), 1), scalars(truth, 0)
    held = {name: float(0.05 <= np.mean(draws[name] < true[name]) <= 0.95) for name in names}
    some, seed = points[:paths], int(rng.integers(2**31))
    course = courses(target.problem, some, target.steps, seed, kept=np.arange(paths))
    ensemble = Ensemble.of(target.problem, timeline, target.steps, estimates(some, problem), course)
    ts, ys = timeline.edges(problem.model.time_unit)[:-1], decoded(problem.model, course.cells)
    low, _, high = bands_along(ensemble, ts, course.factor, ys)["r0"]
    if error is not None:
        held["reduction accurate"] = float(error <= REDUCTION_TOLERANCE)
    return held | {"r0(t)": float(np.mean((low <= r0) & (r0 <= high)))}


def _plausible(
    world: World, kind: Kind, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray] | None:
    cases, r0 = (x[:, 0] for x in synthetic_counts(world, 1, rng))
    return (cases, r0) if 0 < cases.max() <= _LARGEST * kind.usual else None


def coverage(kind: Kind, count: int, seed: int = 0) -> Iterator[dict[str, float]]:
    """For each series drawn from the prior: whether each 90% interval holds the truth."""
    (setup, problem), rng = template(kind), np.random.default_rng([seed, int(kind.usual)])
    while count:
        world = world_at(setup, problem, rng.standard_normal(problem.size))
        if not (drawn := _plausible(world, kind, rng)):
            continue
        count, (cases, r0) = count - 1, drawn
        yield held_by_intervals(setup, with_counts(problem, cases), world.values, r0, MAIN, rng)


def with_rain(rng: np.random.Generator) -> dj.CaseSeries:
    """Weekly counts whose transmission follows `rain`, and not the equally persistent `noise`."""
    setup, problem = template(kind := KINDS["300 a week"])
    world = world_at(setup, problem, np.zeros(problem.size))
    while True:
        rain, noise = signal.lfilter([0.8], [1, -0.6], rng.standard_normal((2, kind.periods)))
        effect = RAIN_EFFECT * np.r_[np.zeros(RAIN_LAG), rain[:-RAIN_LAG] / rain.std()]
        if drawn := _plausible(world._replace(covariate=effect), kind, rng):
            covariates = {"rain": 150 + 60 * rain, "noise": noise}
            return dataclasses.replace(setup.request.data, cases=drawn[0], covariates=covariates)


def covariate_effects(count: int) -> Iterator[dict[str, float]]:
    rng, lags = np.random.default_rng(0), {"rain": RAIN_LAG, "noise": RAIN_LAG}
    for _ in range(count):
        with warnings.catch_warnings(action="ignore", category=dj.DengueWarning):
            posterior = dj.calibrate(with_rain(rng), covariates=lags, draws=150, warmup=75)
        rain, noise = posterior.summary()["covariates"].values()
        yield {
            "rain's median": rain["median"],
            "its interval holds the truth": rain["low"] <= RAIN_EFFECT <= rain["high"],
            "and is above 0": rain["low"] > 0,
            "noise's holds 0": noise["low"] <= 0 <= noise["high"],
        }


def likelihoods(
    kind: Kind, count: int, particles: int, larger: float = 1.35
) -> Iterator[dict[str, float]]:
    """Both filters' log likelihoods at the truth, and with shocks so many times `larger`.

    Variances are held constant, since the filter raises them by its own errors.
    """
    (setup, problem), rng = template(kind), np.random.default_rng(int(kind.usual))
    truth = np.zeros(problem.size)
    truth[problem.places["beta_h.swing"]][0] = 1.0
    for name in ("drift.unrest_gain", "drift.calming"):
        truth[problem.places[name]] = -50.0
    points = np.array([truth, truth])
    points[1, problem.places["drift.shock"]] = np.log(larger) / problem.spread["drift.shock"]
    worlds = [world_at(setup, problem, point) for point in points]
    while count:
        if not (drawn := _plausible(worlds[0], kind, rng)):
            continue
        count, cases = count - 1, drawn[0]
        terms = courses(with_counts(problem, cases), points, 4, 0).log_likelihood
        ours = (terms + constant(problem.lead, cases, np.ones(()))).sum(axis=1)
        exact, moved, again = (
            particle_log_likelihood(worlds[i], cases, particles, rng) for i in (0, 1, 0)
        )
        yield {
            "log likelihood": exact,
            "the change": moved - exact,
            "filter less particles": ours[0] - exact,
            "the same, of the change": ours[1] - ours[0] - (moved - exact),
            "particles run twice": again - exact,
        }


def seconds_by_length(years: tuple[int, ...]) -> Iterator[dict[str, float]]:
    """A whole calibration, first with its compiling and then again."""
    for span in years:
        kind, rng = KINDS["300 a week"]._replace(periods=52 * span), np.random.default_rng(span)
        setup, problem = template(kind)
        point = np.zeros(problem.size)
        point[problem.places["alpha"]] = -2.0
        while not (drawn := _plausible(world_at(setup, problem, point), kind, rng)):
            pass
        jax.clear_caches()
        times = [time.perf_counter()]
        for _ in range(2):
            with warnings.catch_warnings(action="ignore", category=dj.DengueWarning):
                dj.calibrate(dataclasses.replace(setup.request.data, cases=drawn[0]), draws=500)
            times.append(time.perf_counter())
        yield dict(zip(("weeks", "first", "again"), (kind.periods, *np.diff(times)), strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checks", nargs="*", help=f"Of {', '.join(_CHECKS)}; by default, all.")
    parser.add_argument("--series", type=int, default=240, help="In all, for the coverage.")
    arguments = parser.parse_args()
    checks = arguments.checks or _CHECKS
    if "coverage" in checks:
        each = arguments.series // len(KINDS)
        tables = {name: pd.DataFrame(coverage(kind, each)) for name, kind in KINDS.items()}
        tables["all"] = pd.concat(tables)
        print(pd.DataFrame({name: 100 * table.mean() for name, table in tables.items()}).round(1))
    if "covariates" in checks:
        print(pd.DataFrame(covariate_effects(60)).mean().round(3).to_string())
    if "likelihood" in checks:
        for name, kind in KINDS.items():
            table = pd.DataFrame(likelihoods(kind, 6, 20_000))
            print(name, table.agg(["mean", "std"]).round(2).to_string(), sep="\n")
    if "length" in checks:
        print(pd.DataFrame(seconds_by_length((4, 40))).round(1))


if __name__ == "__main__":
    main()
