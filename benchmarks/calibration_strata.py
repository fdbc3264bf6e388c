"""Check the drifting calibration on models with strata, and print figures for docs/calibration.md.

    python -m benchmarks.calibration_strata [coverage] [brazil] [cost] [--series 100]

All counts are synthetic but Jakarta's and Brazil's, which needs DENGUE_JAX_SAMPLES=FOLDER.
"""

import argparse
import dataclasses
import os
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import dengue_jax as dj
from benchmarks.calibration_series import brazil
from benchmarks.calibration_synthetic import held_by_intervals, with_counts
from benchmarks.districts import Districts, Drawn, States, World, synthetic_districts
from dengue_jax.inference.drift.estimation import LANES, DriftTarget
from dengue_jax.inference.drift.problem import DriftProblem
from dengue_jax.inference.drift.reduction import Basis
from dengue_jax.inference.drift.setup import Setup, drift_problem, setup_of
from dengue_jax.inference.sampling.coordinates import Coordinates
from dengue_jax.inference.sampling.draws import Sampling
from dengue_jax.inference.sampling.nuts import TUNINGS
from dengue_jax.native import obstacle
from dengue_jax.statespace.request import Request
from dengue_jax.statespace.unknowns import estimates

WEEKS, SURVEY_WEEK, TESTED = 104, 60, 400
FREE = ["beta", "immune", "I[total]"]
MAIN = (
    *(f"beta.mean[{district}]" for district in Districts().strata["district"]),
    *("beta.cos[0,north]", "beta.sin[0,north]", "I[total]"),
    *(f"immune[{age}]" for age in Districts().strata["age"]),
    *("reporting.reports", "dispersion.reports", "drift.shock", "drift.own_odds"),
)
_USUAL = np.array([200.0, 100.0, 60.0])
# A data set is kept if its largest count is within this many of the usual. That rests on the
# counts alone, so right intervals still cover 90%.
_LARGEST = 30
# Eight chains fill the widest vectors, and take little longer than four.
_BRIEF = {"sampling": Sampling(chains=8, draws=60, warmup=60), "tunings": TUNINGS[:1], "paths": 96}


def streams(cases: np.ndarray, positive: np.ndarray, **covariates: np.ndarray) -> dict:
    """Weekly counts by district, and one survey by age."""
    districts, ages = Districts().strata.values()
    series = [dj.CaseSeries.regular(x, "2015-01-05", "weekly", name="synthetic") for x in cases.T]
    series = [dataclasses.replace(each, covariates=covariates) for each in series]
    return {
        "reports": dj.Counts(dict(zip(districts, series, strict=True))),
        "survey": dj.Serosurvey(
            series[0].starts[SURVEY_WEEK],
            positive=dict(zip(ages, positive, strict=True)),
            tested=dict.fromkeys(ages, TESTED),
        ),
    }


def template() -> tuple[Setup, DriftProblem]:
    """Default priors depend on the counts. Those of this data set serve for all."""
    cases = np.outer(np.r_[np.full(WEEKS - 1, (WEEKS - 8) / (WEEKS - 1)), 8], _USUAL)
    priors = {name: "Beta(8, 8)" for name in MAIN if name.startswith("immune")}
    data = streams(cases, np.full(3, TESTED // 2))
    options = {"free": FREE, "harmonics": 1, "priors": priors}
    setup = setup_of(Request.of(data, Districts(), "negative-binomial", **options))
    return setup, drift_problem(setup)


def world_at(problem: DriftProblem, point: np.ndarray, covariate: np.ndarray | float = 0) -> World:
    values = estimates(point, problem)
    return World(
        values=values,
        infected=values["I[total]"] * problem.y0["I"] / problem.y0["I"].sum(),
        prevalence=problem.usual_prevalence() * problem.enlargement(values),
        usual_cases=problem.layout.usual_cases,
        covariate=covariate * np.ones(WEEKS),
    )


def surveyed(drawn: Drawn, rng: np.random.Generator) -> np.ndarray:
    return rng.binomial(TESTED, drawn.seropositive[SURVEY_WEEK])


def coverage(count: int, seed: int = 0) -> Iterator[dict[str, float]]:
    """For each data set drawn from the prior: whether each 90% interval holds the truth."""
    (setup, problem), rng = template(), np.random.default_rng(seed)
    while count:
        point = rng.standard_normal(problem.size)
        for name in (name for name in MAIN if name.startswith("immune")):
            logit = np.log((share := rng.beta(8, 8)) / (1 - share))
            point[problem.places[name]] = (logit - problem.centre[name]) / problem.spread[name]
        drawn = synthetic_districts(world := world_at(problem, point), rng)
        if np.isfinite(drawn.r0).all() and 0 < (drawn.cases / _USUAL).max() <= _LARGEST:
            count, positive = count - 1, np.tile(surveyed(drawn, rng), (WEEKS, 1))
            own = with_counts(problem, drawn.cases, positive)
            yield held_by_intervals(setup, own, world.values, drawn.r0, MAIN, rng, **_BRIEF)


def gradient_costs() -> Iterator[dict[str, object]]:
    """Four chains' gradient on Jakarta's weeks, for four serotypes with one age and with nine."""
    jakarta, ages = dj.read_cases("jakarta"), [*(f"{x}-{x + 7}" for x in range(0, 64, 8)), "64+"]
    for labels, reduced in ((["0+"], False), (["0+"], True), (ages, True)):
        model = dj.models.SerotypesByAge(strata={"age": labels})
        problem = drift_problem(setup_of(Request(jakarta, model, "negative-binomial")))
        problem = problem if reduced else dataclasses.replace(problem, basis=Basis())
        target = DriftTarget(
            problem=problem, coordinates=Coordinates.identity(problem.size), steps=1
        )
        xs, lanes = np.zeros((LANES, problem.size)), jax.vmap(target.potential)
        if reason := obstacle(jax.make_jaxpr(lanes)(xs).jaxpr):
            raise RuntimeError(f"It is not a kernel: {reason}.")
        seconds = []
        for _ in range(8):
            started = time.process_time()
            target.evaluate(xs)
            seconds.append(time.process_time() - started)
        yield {
            "cells": 12 * len(labels),
            "filter": "reduced" if reduced else "dense",
            "compiling, s": seconds[0],
            "gradient, CPU-ms": 1e3 * min(seconds),
        }


def six_states(folder: Path, horizon: int = 12) -> None:
    """Calibrate on five years, and forecast the weeks that follow."""
    model, found = States(), dict(brazil(folder))
    known = {n: found[n].between(2020, 2024) for n in model.strata["state"]}
    started = time.perf_counter()
    posterior = dj.calibrate({"reports": dj.Counts(known)}, model)
    summary = posterior.summary()
    keys = "converged", "predicts_well", "max_rhat", "min_ess_bulk", "min_ess_tail", "divergences"
    print(
        {key: summary[key] for key in (*keys, "draws", "coverage_90_adjusted", "reduction_error")}
    )
    print(f"{time.perf_counter() - started:.0f} s", *posterior.notes, sep="\n")
    rows = {}
    for state, forecast in dj.forecast(posterior, horizon=horizon).items():
        seen, (low, median, high) = (
            found[state].between(2025).cases[:horizon],
            forecast.quantile([0.05, 0.5, 0.95]),
        )
        rows[state] = {
            "in the 90% band": np.mean((low <= seen) & (seen <= high)),
            "error of the median": np.abs(median - seen).mean(),
            "error of the last count": np.abs(known[state].cases[-1] - seen).mean(),
        }
    print(pd.DataFrame(rows).T.round(2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checks", nargs="*", help="coverage, brazil or cost; by default, all")
    parser.add_argument("--series", type=int, default=100, help="For the coverage.")
    arguments = parser.parse_args()
    checks = arguments.checks or ("coverage", "brazil", "cost")
    if "coverage" in checks:
        rows = []
        for row in coverage(arguments.series):
            rows.append(row)
            if len(rows) % 10 == 0 or len(rows) == arguments.series:
                print(len(rows), (100 * pd.DataFrame(rows).mean()).round(1).to_dict(), flush=True)
    if "brazil" in checks and (folder := os.environ.get("DENGUE_JAX_SAMPLES")):
        six_states(Path(folder))
    if "cost" in checks:
        for row in gradient_costs():
            print(row, flush=True)


if __name__ == "__main__":
    main()
