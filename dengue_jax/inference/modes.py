"""Choosing which of a posterior's optima to sample."""

from typing import NamedTuple

import numpy as np

from dengue_jax.errors import ComputationError
from dengue_jax.inference.optimise import POSTERIOR, Optimum, hessian, minimise
from dengue_jax.inference.problem import Problem
from dengue_jax.inference.ridge import Ridge, trace_ridge
from dengue_jax.inference.sampling import sample_laplace

_MOST_TRIED = 4
# The interquartile range of log importance weights beyond which NUTS cannot follow a ridge.
_ROUGHEST = 5.0


class Mode(NamedTuple):
    ridge: Ridge
    smooth: bool
    passed_over: float  # How much more log probability a mode that could not be sampled holds.


def choose_mode(problem: Problem, optima: list[Optimum], seed: int) -> Mode:
    """The optimum with the most probability around it, of those smooth enough to sample.

    The highest is not always that one: a curve balanced on the edge of exploding can fit well, but
    only within a sliver of its parameters.
    """
    masses = [_log_mass(problem, optimum) for optimum in optima]
    order, ridges = np.argsort(masses)[::-1][:_MOST_TRIED], []
    for index in order:
        ridges.append(trace_ridge(problem, minimise(problem, POSTERIOR, optima[index].point).point))
        if _is_smooth(problem, ridges[-1], seed):
            return Mode(ridges[-1], True, masses[order[0]] - masses[index])
    return Mode(ridges[0], False, 0.0)


def _log_mass(problem: Problem, optimum: Optimum) -> float:
    curvatures = np.linalg.eigvalsh(hessian(problem, POSTERIOR, optimum.point))
    return -optimum.loss - np.log(np.maximum(np.abs(curvatures), 0.5)).sum() / 2


def _is_smooth(problem: Problem, ridge: Ridge, seed: int) -> bool:
    try:
        log_weights = sample_laplace(problem, ridge, 200, seed).stats["log_weight"]
    except ComputationError:
        return False
    return bool(np.ptp(np.quantile(log_weights, [0.25, 0.75])) < _ROUGHEST)
