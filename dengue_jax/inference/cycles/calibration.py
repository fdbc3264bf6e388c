"""Calibration with fixed cycles: find the mode, straighten its ridge, sample, and verify."""

from collections.abc import Sequence

import numpy as np

from dengue_jax.inference.cycles.assessment import assess_posterior
from dengue_jax.inference.cycles.modes import choose_mode
from dengue_jax.inference.cycles.optimise import POSTERIOR
from dengue_jax.inference.cycles.search import (
    SOLVER_TOLERANCE,
    next_refinement,
    refinements,
    search,
    solver_error,
)
from dengue_jax.inference.cycles.setup import build_problem
from dengue_jax.inference.cycles.target import RidgeTarget
from dengue_jax.inference.results import Posterior
from dengue_jax.inference.sampling.draws import Sampling
from dengue_jax.inference.sampling.nuts import TUNINGS, Tuning, sample
from dengue_jax.progress import Progress
from dengue_jax.statespace.request import Request

_CHECKED_DRAWS = 24
# On a rough ridge every tree is as deep as allowed, and shorter steps gain nothing.
_ON_A_ROUGH_RIDGE = (Tuning(deepest=5),)


def calibrate_cycles(
    request: Request, sampling: Sampling, progress: Progress, remarks: Sequence[str] = ()
) -> Posterior:
    problem, series, seed = build_problem(request), request.seasons_from, sampling.seed
    found = search(problem, series, POSTERIOR, sampling.starts, seed, progress, "Finding the mode")
    finer = refinements(found.best.problem)
    while True:
        problem = next_refinement(finer)
        progress("Tracing the posterior's shape", 0, 1)
        mode = choose_mode(problem, found, seed)
        progress("Tracing the posterior's shape", 1, 1)
        target, rng = RidgeTarget.of(problem, mode.ridge), np.random.default_rng(seed)
        tunings = TUNINGS if mode.smooth else _ON_A_ROUGH_RIDGE
        sampled, health = sample(target, sampling, rng, progress, tunings)
        points = sampled.points.reshape(-1, problem.size)
        error = solver_error(problem, points[:: max(1, len(points) // _CHECKED_DRAWS)])
        if error <= SOLVER_TOLERANCE:
            return assess_posterior(
                request, problem, mode, sampled, health, error, sampling, remarks
            )
