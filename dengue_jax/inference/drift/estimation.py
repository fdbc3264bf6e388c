"""From a problem to draws of its unknowns, at a solver step that halving does not change."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dengue_jax.errors import ComputationError
from dengue_jax.inference.drift.problem import DriftProblem
from dengue_jax.inference.drift.smoother import courses
from dengue_jax.inference.drift.target import Normal, find_mode
from dengue_jax.inference.search import SOLVER_TOLERANCE
from dengue_jax.inference.shapes import Points

_LONGEST_STEP_WEEKS = 2.2
_MOST_STEPS_A_WEEK = 64
_CHECKED_DRAWS = 32


class Estimate(NamedTuple):
    target: Normal
    converged: bool  # The search for the mode.


def estimate(problem: DriftProblem) -> Estimate:
    # The gradient is compiled for each step, so steps that fail at once are passed over.
    for steps in _step_counts(problem):
        centre = np.zeros((1, problem.size))
        if solver_error(problem, centre, steps) > 3 * SOLVER_TOLERANCE:
            continue
        if found := find_mode(problem, steps):
            points = approximate(found[0], _CHECKED_DRAWS, np.random.default_rng(0))[0]
            if solver_error(problem, points, steps) <= SOLVER_TOLERANCE:
                return Estimate(*found)
    raise ComputationError(
        f"{type(problem.model).__name__} cannot follow these counts: its solution breaks down at "
        "every step tried. Check the population and the parameters set, or choose another model."
    )


def _step_counts(problem: DriftProblem) -> Iterator[int]:
    steps = math.ceil(problem.weeks / _LONGEST_STEP_WEEKS)
    while steps <= _MOST_STEPS_A_WEEK * problem.weeks:
        yield steps
        steps *= 2


def solver_error(problem: DriftProblem, points: Points, steps: int) -> float:
    """The most that halving the step moves a log predicted count, in the median draw."""
    points = points[:: max(1, len(points) // _CHECKED_DRAWS)][:_CHECKED_DRAWS]
    coarse, fine = (courses(problem, points, n, 0).mean_ahead for n in (steps, 2 * steps))
    with np.errstate(invalid="ignore"):
        return float(np.median(np.nan_to_num(np.abs(coarse - fine), nan=np.inf).max(axis=1)))


def approximate(
    target: Normal, draws: int, rng: np.random.Generator
) -> tuple[Points, Float[np.ndarray, " draw"]]:
    """Mirrored draws from the normal approximation, and their log importance weights."""
    half = rng.standard_normal(((draws + 1) // 2, target.centre.size))
    standards = np.stack([half, -half], 1).reshape(-1, half.shape[1])[:draws]
    return target.points(standards), (standards**2).sum(1) / 2 - target.evaluate(standards)[0]
