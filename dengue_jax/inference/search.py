"""The best optimum from many starts, on a step that the adaptive solver agrees with."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpyro.distributions import biject_to

from dengue_jax.data import CaseSeries
from dengue_jax.errors import ComputationError
from dengue_jax.inference.defaults import candidate_frequencies
from dengue_jax.inference.optimise import Optimum, Weights, from_start, polished
from dengue_jax.inference.problem import Problem, predict
from dengue_jax.inference.shapes import Points
from dengue_jax.machine import after_the_first
from dengue_jax.model.values import check_count
from dengue_jax.progress import Progress
from dengue_jax.solve.accuracy import relative_error
from dengue_jax.solve.grid import halved

SOLVER_TOLERANCE = 1e-3
HALVINGS = 3
_CANDIDATES = 40
# Losses this close count as the same optimum.
SAME_LOSS = 0.05


class Search(NamedTuple):
    starts: int
    solver_error: float
    optima: list[Optimum]  # The distinct ones, with the lowest loss first.

    @property
    def best(self) -> Optimum:
        return self.optima[0]


def search(
    problem: Problem,
    series: CaseSeries | None,
    weights: Weights,
    starts: int,
    seed: int,
    progress: Progress,
    stage: str,
) -> Search:
    rng = np.random.default_rng(check_count("seed", seed, least=0))
    candidates = _starting_points(problem, series, check_count("starts", starts), rng)
    finer = refinements(problem)
    progress(stage, 0, starts)
    for problem in finer:
        attempt = functools.partial(from_start, problem, weights)
        optima = []
        for optimum in after_the_first(attempt, candidates):
            optima.append(optimum)
            progress(stage, len(optima), starts)
        best = min(optima, key=lambda optimum: optimum.loss)
        if np.isfinite(best.loss):
            break
    else:
        raise ComputationError(
            f"{type(problem.model).__name__} could not be solved over these dates from any of "
            f"{starts} starts. Check its fixed parameters with `dengue-jax simulate`."
        )
    best, *others = _distinct(optima)
    while True:
        best = polished(problem, weights, best)
        error = solver_error(problem, best.point[None])
        if error <= SOLVER_TOLERANCE:
            return Search(starts, error, [best, *others])
        problem = next_refinement(finer)


def _distinct(optima: list[Optimum]) -> list[Optimum]:
    solved = sorted((o for o in optima if np.isfinite(o.loss)), key=lambda optimum: optimum.loss)
    firsts = solved[:1] + [b for a, b in itertools.pairwise(solved) if b.loss > a.loss + SAME_LOSS]
    return [
        first._replace(starts=sum(0 <= o.loss - first.loss < SAME_LOSS for o in solved))
        for first in firsts
    ]


def refinements(problem: Problem) -> Iterator[Problem]:
    """The problem with ever shorter steps, and at last with the adaptive solver."""
    yield problem
    if grid := problem.grid:
        for _ in range(HALVINGS):
            yield dataclasses.replace(problem, grid=(grid := halved(grid)))
        yield dataclasses.replace(problem, grid=None)


def next_refinement(finer: Iterator[Problem]) -> Problem:
    if (problem := next(finer, None)) is None:
        raise ComputationError(
            "The adaptive solver fails at the best fit, so it cannot be trusted. Free fewer "
            "parameters, or fit a shorter span of dates."
        )
    return problem


def solver_error(problem: Problem, points: Points) -> float:
    """The worst disagreement of expected counts with the adaptive solver's, at any of `points`."""
    exact = dataclasses.replace(problem, grid=None)
    curves = (problem.curves(predict(points, each)) for each in (problem, exact))
    return float(max(relative_error(*pair).max() for pair in zip(*curves, strict=True)))


def _starting_points(
    problem: Problem, series: CaseSeries | None, starts: int, rng: np.random.Generator
) -> Float[np.ndarray, "start candidate unknown"]:
    """The first start is the priors' centre."""
    reach = np.linspace(0.3, 1.0, _CANDIDATES)[:, None]
    points = reach * rng.standard_normal((starts, _CANDIDATES, problem.size))
    points[0] = 0
    if series is None:  # Then nothing is seasonal.
        return points
    for season in problem.seasons:
        swing, at = (problem.places[f"{season.name}.{p}"] for p in ("swing", "frequency"))
        points[..., swing] *= 0.1
        offsets = np.geomspace(0.002, 3, _CANDIDATES // 2)
        for mean in season.means:
            points[..., problem.places[mean]] = np.r_[-offsets, offsets][:, None]
        frequencies = _starting_frequencies(problem, season.name, series, starts, rng)
        name = f"{season.name}.frequency"
        unbounded = np.asarray(biject_to(problem.priors[name].support).inv(frequencies))
        standard = (unbounded - problem.centre[name]) / problem.spread[name]
        points[..., at] = np.nan_to_num(standard, posinf=0.0, neginf=0.0)[:, None]
    return points


def _starting_frequencies(
    problem: Problem, name: str, series: CaseSeries, starts: int, rng: np.random.Generator
) -> Float[np.ndarray, "start harmonic"]:
    """The strongest peak with each choice of the next few in turn; after those, again, shifted."""
    first = getattr(problem.model, name).frequency
    peaks = candidate_frequencies(series, problem.model, first.size + 4)
    peaks = np.r_[first, peaks[~np.isin(peaks, first)][:4]]
    choices = sorted(itertools.combinations(range(peaks.size), first.size), key=sum)
    choices = [choice for choice in choices if choice[0] == 0 or first.size == 1]
    frequencies = peaks[np.array([choices[i % len(choices)] for i in range(starts)])]
    again = frequencies[len(choices) :]
    cycles = again * 2 * problem.middle
    again *= np.exp(0.3 / np.maximum(cycles, 1) * rng.standard_normal(again.shape))
    return frequencies
