"""Calibration with a drift: find the mode, sample, and smooth."""

import functools

import numpy as np

from dengue_jax.inference.drift.assessment import assess, describe_mode
from dengue_jax.inference.drift.estimation import estimate
from dengue_jax.inference.drift.setup import Setup, drift_problem
from dengue_jax.inference.results import Posterior
from dengue_jax.inference.sampling.draws import Sampling
from dengue_jax.inference.sampling.nuts import sample
from dengue_jax.machine import side_by_side
from dengue_jax.progress import Progress


def calibrate_drifting(setup: Setup, sampling: Sampling, progress: Progress) -> Posterior:
    progress("Finding the mode", 0, 1)
    found = estimate(drift_problem(setup))
    progress("Finding the mode", 1, 1)
    mode, drawn = side_by_side(
        lambda _: describe_mode(found.target, setup.data),
        functools.partial(sample, found.target, sampling, np.random.default_rng(sampling.seed)),
        progress,
    )
    progress("Smoothing", 0, 1)
    posterior = assess(setup, found, mode, *drawn, sampling)
    progress("Smoothing", 1, 1)
    return posterior
