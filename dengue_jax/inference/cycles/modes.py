"""Choosing which of a posterior's optima to sample."""

from typing import NamedTuple

import numpy as np

from dengue_jax.inference.cycles.optimise import POSTERIOR, Optimum, hessian, polished
from dengue_jax.inference.cycles.problem import Problem
from dengue_jax.inference.cycles.ridge import Ridge, trace_ridge
from dengue_jax.inference.cycles.search import Search
from dengue_jax.inference.cycles.target import RidgeTarget
from dengue_jax.inference.sampling.laplace import weighted_draws

_MOST_TRIED = 4
# The interquartile range of log importance weights beyond which NUTS cannot follow a ridge.
_ROUGHEST = 5.0
# An optimum within this log probability of the chosen one holds over a twentieth as much.
_RIVAL = 3.0


class Mode(NamedTuple):
    ridge: Ridge
    smooth: bool
    passed_over: float  # How much more log probability a mode that could not be sampled holds.
    doubts: tuple[str, ...]  # Notes on why the search for it is unreliable, if it is.


def choose_mode(problem: Problem, found: Search, seed: int) -> Mode:
    """The optimum with the most probability around it, of those smooth enough to sample.

    The highest is not always that one: a curve balanced on the edge of exploding can fit well, but
    only within a sliver of its parameters.
    """
    masses = np.array([_log_mass(problem, optimum) for optimum in found.optima])
    order, rough = np.argsort(masses)[::-1], []
    for rank, index in enumerate(order[:_MOST_TRIED]):
        optimum = polished(problem, POSTERIOR, found.optima[index])
        near = [found.optima[i] for i in order[rank + 1 :] if masses[i] > masses[index] - _RIVAL]
        # A start that stopped short may only have been on its way here.
        doubts = _doubts(optimum, found.starts, sum(rival.converged for rival in near))
        ridge = trace_ridge(optimum)
        if _is_smooth(problem, ridge, seed):
            return Mode(ridge, True, masses[order[0]] - masses[index], doubts)
        rough.append(Mode(ridge, False, 0.0, doubts))
    return rough[0]


def _doubts(chosen: Optimum, starts: int, rivals: int) -> tuple[str, ...]:
    faults = []
    if not chosen.converged:
        faults.append("the optimiser did not converge")
    if chosen.starts == 1 < starts:
        faults.append(f"only one of {starts} starts reached the optimum that was sampled")
    if rivals:
        faults.append(
            f"{rivals} other {'optimum is' if rivals == 1 else 'optima are'} nearly as probable"
        )
    note = (
        f"The search for the posterior's mode is unreliable: {'; '.join(faults)}. The intervals "
        "leave out every other optimum, and another seed may give other estimates. Search from "
        "more starts, or fit fewer unknowns."
    )
    return (note,) if faults else ()


def _log_mass(problem: Problem, optimum: Optimum) -> float:
    known = optimum.problem is problem
    curvature = optimum.curvature if known else hessian(problem, POSTERIOR, optimum.point)
    sizes = np.abs(np.linalg.eigvalsh(curvature))
    return -optimum.loss - np.log(np.maximum(sizes, 0.5)).sum() / 2


def _is_smooth(problem: Problem, ridge: Ridge, seed: int) -> bool:
    log_weights = weighted_draws(RidgeTarget.of(problem, ridge), 200, np.random.default_rng(seed))[
        1
    ]
    sound = log_weights[np.isfinite(log_weights)]
    return (
        2 * sound.size >= log_weights.size and np.ptp(np.quantile(sound, [0.25, 0.75])) < _ROUGHEST
    )
