"""Calibration with fixed cycles: find the mode, straighten its ridge, sample, and verify."""

from collections.abc import Sequence

import numpy as np

from dengue_jax.inference.assessment import assess_posterior
from dengue_jax.inference.convergence import Health, health_of
from dengue_jax.inference.modes import Mode, choose_mode
from dengue_jax.inference.optimise import POSTERIOR
from dengue_jax.inference.problem import Problem
from dengue_jax.inference.results import Posterior
from dengue_jax.inference.sampling import Draws, Nuts, Sampling, sample_laplace, sample_nuts
from dengue_jax.inference.search import (
    SOLVER_TOLERANCE,
    next_refinement,
    refinements,
    search,
    solver_error,
)
from dengue_jax.inference.setup import Request
from dengue_jax.inference.streams.setup import problem_of
from dengue_jax.progress import Progress

_CHECKED_DRAWS = 24


def calibrate_cycles(
    request: Request, sampling: Sampling, progress: Progress, remarks: Sequence[str] = ()
) -> Posterior:
    problem, series, seed = problem_of(request), request.seasons_from, sampling.seed
    found = search(problem, series, POSTERIOR, sampling.starts, seed, progress, "Finding the mode")
    finer = refinements(found.best.problem)
    while True:
        problem = next_refinement(finer)
        progress("Tracing the posterior's shape", 0, 1)
        mode = choose_mode(problem, found, seed)
        progress("Tracing the posterior's shape", 1, 1)
        if sampling.method == "laplace":
            sampled = sample_laplace(
                problem, mode.ridge, sampling.chains * sampling.lengths[0], seed
            )
            health = health_of(sampled)
        else:
            sampled, health = _nuts(problem, mode, sampling, progress)
        points = sampled.points.reshape(-1, problem.size)
        error = solver_error(problem, points[:: max(1, len(points) // _CHECKED_DRAWS)])
        if error <= SOLVER_TOLERANCE:
            return assess_posterior(
                request, problem, mode, sampled, health, error, sampling, remarks
            )


def _nuts(
    problem: Problem, mode: Mode, sampling: Sampling, progress: Progress
) -> tuple[Draws, Health]:
    def run(target_accept: float) -> tuple[Draws, Health]:
        # On a rough ridge every tree is as deep as allowed, and gains nothing by it.
        nuts = Nuts(sampling.warmup, 6 if mode.smooth else 5, target_accept)
        plan = sampling.chains, sampling.lengths, sampling.seed
        for sampled in sample_nuts(problem, mode.ridge, nuts, *plan, progress):
            if not (health := health_of(sampled)).near:
                break
        return sampled, health

    sampled, health = run(0.9)
    # Shorter steps cure a few divergences, but not a sampler that is already struggling.
    few = health.diverged and sampled.stats["diverging"].mean() < 0.05
    if few and mode.smooth and np.mean(sampled.stats["n_steps"]) < 32:
        return run(0.98)
    return sampled, health
