"""From a problem to a `Target`, at a solver step and a basis that have both been checked."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Scalar, ScalarLike
from scipy import optimize

from dengue_jax.errors import ComputationError
from dengue_jax.inference.cycles.search import SOLVER_TOLERANCE
from dengue_jax.inference.drift.problem import DriftProblem
from dengue_jax.inference.drift.reduction import Basis
from dengue_jax.inference.drift.setup import MOST_DIMENSIONS
from dengue_jax.inference.drift.smoother import courses
from dengue_jax.inference.sampling.coordinates import Coordinates, matrix_power
from dengue_jax.inference.sampling.target import Target
from dengue_jax.model.types import Either
from dengue_jax.native import kernel
from dengue_jax.statespace.pointwise import pointwise
from dengue_jax.statespace.streams.emissions import REPORTING
from dengue_jax.statespace.types import Point, Points, Position

# One batch size for the search and for the usual four chains, which then share a kernel.
LANES = 4
# The most that the reduced filter's log likelihood may differ from the dense one's, as a standard
# deviation over the posterior. As importance weights, that costs 6% of the draws.
REDUCTION_TOLERANCE = 0.25
_NUDGE = 1e-5
_FLATTEST = 0.5  # The prior alone gives a curvature of 1.
_LONGEST_STEP_WEEKS = 2.2
_MOST_STEPS_A_WEEK = 64
_CHECKED_DRAWS, _COMPARED_DRAWS = 32, 16


def _potential(x: Point, problem: DriftProblem, steps: ScalarLike) -> Scalar:
    return -problem.log_posterior(problem.straightened(x), steps)


@functools.partial(jax.jit, static_argnums=2)
def _with_gradient(x: Point, problem: DriftProblem, steps: int) -> tuple[Scalar, Point]:
    both = jax.value_and_grad(functools.partial(_potential, steps=steps))
    return problem.loops.compiled(both)(x, problem)


@jax.jit
def _potentials(
    xs: Float[Either, "draw unknown"], problem: DriftProblem, steps: ScalarLike
) -> Float[Array, " draw"]:
    return jax.vmap(problem.loops.compiled(_potential), (0, None, None))(xs, problem, steps)


_in_lanes = jax.jit(jax.vmap(_with_gradient, (0, None, None)), static_argnums=2)
_straightened = pointwise(kernel(lambda x, problem: problem.straightened(x)))


class DriftTarget(Target):
    """The posterior, as a density of points before they are `straightened`."""

    coordinates: Coordinates
    problem: DriftProblem
    steps: int = eqx.field(static=True)
    is_one_kernel: ClassVar[bool] = True

    def potential(self, x: Point) -> tuple[Scalar, Point]:
        return _with_gradient(x, self.problem, self.steps)

    def evaluate(self, xs: Points) -> tuple[Float[np.ndarray, " draw"], Points]:
        batches, held = (
            np.resize(xs, (-(-len(xs) // LANES), LANES, xs.shape[1])),
            jax.device_put(self.problem),
        )
        found = [_in_lanes(batch, held, self.steps) for batch in batches]
        values, gradients = (np.concatenate(x)[: len(xs)] for x in zip(*found, strict=True))
        return np.where(np.isfinite(values + gradients.sum(1)), values, np.inf), gradients

    def points(self, xs: Points) -> Points:
        return _straightened(xs, self.problem)

    def approximate(
        self, draws: int, rng: np.random.Generator
    ) -> tuple[Points, Float[np.ndarray, " draw"]]:
        """In mirrored pairs."""
        half = rng.standard_normal(((draws + 1) // 2, self.problem.size))
        standards = np.stack([half, -half], 1).reshape(-1, half.shape[1])[:draws]
        return self.coordinates.forward(standards)[0], -(standards**2).sum(1) / 2

    @property
    def mode(self) -> Position:
        return self.points(np.asarray(self.coordinates.centre)[None])[0]


class Estimate(NamedTuple):
    target: DriftTarget
    converged: bool  # The search for the mode.
    reduction_error: float | None = None  # None if the filter is dense.


def estimate(problem: DriftProblem, largest_dense: int = MOST_DIMENSIONS // 2) -> Estimate:
    """A reduced filter's basis is fitted at the mode. If it is then not accurate, the dense filter
    takes its place, unless that has over `largest_dense` dimensions."""
    found = _at_sound_step(problem)
    if not problem.basis.parts:
        return found
    dense, steps = dataclasses.replace(problem, basis=Basis()), found.target.steps
    at_mode = np.tile(found.target.mode, (_CHECKED_DRAWS, 1))
    cells = courses(problem, at_mode, steps, 0, kept=np.arange(_CHECKED_DRAWS)).cells
    problem = dataclasses.replace(problem, basis=problem.basis.fitted(cells))
    found = found._replace(target=dataclasses.replace(found.target, problem=problem))
    xs = found.target.approximate(2 * _COMPARED_DRAWS, np.random.default_rng(0))[0][::2]
    with np.errstate(invalid="ignore"):
        gaps = np.asarray(_potentials(xs, dense, steps)) - found.target.evaluate(xs)[0]
    gaps = gaps[np.isfinite(gaps)]
    # From the quartiles, since a few of these draws lie where the posterior has no mass.
    is_sound = 2 * gaps.size > _COMPARED_DRAWS
    error = float(np.ptp(np.quantile(gaps, [0.25, 0.75])) / 1.349) if is_sound else np.inf
    if error > REDUCTION_TOLERANCE and dense.dimension <= largest_dense:
        return _at_sound_step(dense)
    return found._replace(reduction_error=error)


def _at_sound_step(problem: DriftProblem) -> Estimate:
    # The gradient is compiled for each step, so steps that fail at once are passed over.
    for steps in _step_counts(float(problem.layout.weeks)):
        if solver_error(problem, np.zeros((1, problem.size)), steps) > 3 * SOLVER_TOLERANCE:
            continue
        if found := find_mode(problem, steps):
            xs = found.target.approximate(_CHECKED_DRAWS, np.random.default_rng(0))[0]
            if solver_error(problem, found.target.points(xs), steps) <= SOLVER_TOLERANCE:
                return found
    raise ComputationError(
        f"{type(problem.model).__name__} cannot follow these counts: its solution breaks down at "
        "every step tried. Check the population and the parameters set, or choose another model."
    )


def _step_counts(weeks: float) -> Iterator[int]:
    steps = math.ceil(weeks / _LONGEST_STEP_WEEKS)
    while steps <= _MOST_STEPS_A_WEEK * weeks:
        yield steps
        steps *= 2


def solver_error(problem: DriftProblem, points: Points, steps: int) -> float:
    """The most that halving the step moves a predictor, in the median draw."""
    points = points[:: max(1, len(points) // _CHECKED_DRAWS)][:_CHECKED_DRAWS]
    coarse, fine = (courses(problem, points, n, 0).mean_ahead for n in (steps, 2 * steps))
    with np.errstate(invalid="ignore"):
        return float(np.median(np.nan_to_num(np.abs(coarse - fine), nan=np.inf).max(axis=1)))


def find_mode(problem: DriftProblem, steps: int) -> Estimate | None:
    """The mode by L-BFGS, and around it the normal whose precision is the Hessian, which comes
    from differences of the gradient. None if the search cannot begin."""
    size = problem.size
    target = DriftTarget(Coordinates.identity(size), jax.device_put(problem), steps)
    starts = np.zeros((2 * LANES, size))
    if (name := REPORTING + problem.lead.suffix) in problem.priors:
        # A low reporting fraction can use up the susceptible.
        starts[:, problem.places[name]] = np.linspace(-1, 6, len(starts))[:, None]
    values = target.evaluate(starts)[0]
    if np.isinf(worst := values.min()):
        return None

    def objective(x: Point) -> tuple[float, Point]:
        (value,), (gradient,) = target.evaluate(np.atleast_2d(x))
        return (value, gradient) if np.isfinite(value) else (worst + 1e3, 0 * x)

    options = {"maxcor": 40, "gtol": 0.02, "ftol": 1e-9, "maxfun": max(600, 16 * size)}
    start = starts[values.argmin()]
    mode = optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=options).x
    gradients = target.evaluate(mode + _NUDGE * np.eye(size + 1, size, -1))[1]
    hessian = np.nan_to_num(gradients[1:] - gradients[0]) / _NUDGE
    basis = matrix_power((hessian + hessian.T) / 2, -0.5, _FLATTEST)
    coordinates = target.coordinates._replace(centre=mode, basis=basis)
    converged = bool(np.linalg.norm(gradients[0] @ basis) < 0.5)
    return Estimate(DriftTarget(coordinates, problem, steps), converged)
