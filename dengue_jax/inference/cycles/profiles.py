"""Profile likelihoods: one unknown is walked away from its estimate, and the others fitted again.

Each step runs the fit's own compiled optimiser, in a basis that leaves that unknown where it is.
"""

import itertools
from collections.abc import Collection, Iterator
from typing import Literal, NamedTuple, TypedDict

import numpy as np
from jaxtyping import Float

from dengue_jax.inference.cycles.optimise import (
    BEST_FIT,
    Limits,
    Weights,
    descend,
    hessian,
    loss_and_gradient,
    whitening,
)
from dengue_jax.inference.cycles.problem import Problem
from dengue_jax.inference.cycles.search import SAME_LOSS, SOLVER_TOLERANCE, solver_error
from dengue_jax.inference.results import scalars
from dengue_jax.machine import on_all_cores
from dengue_jax.statespace.observation import LEAST_SQUARES
from dengue_jax.statespace.types import Position
from dengue_jax.statespace.unknowns import estimates

# "open": no bound within reach. "unknown": the others could not be fitted far enough to tell.
Side = Literal["closed", "open", "unknown"]

LIMIT_95 = 3.841458820694124  # Of the deviance: the 95% point of χ² with one degree of freedom.
_REACH = 6.0  # In the prior's spreads, beyond both its centre and the estimate.
_LONGEST_STEP = 1.0
_RISE = 0.45  # Aimed for in each step, in the deviance's square root.
_HIGHEST = 6.0
_MOST_TRIES, _MOST_FAILURES, _ROUNDS = 40, 6, 3
_FLAT = 0.02  # A whitened slope under this leaves a fall in deviance of under 0.001.


class Profile(TypedDict):
    """`low` and `high` end the 95% interval, and are None unless that side is "closed"."""

    estimate: float
    low: float | None
    high: float | None
    below: Side
    above: Side
    values: list[float]
    deviance: list[float]


class _Node(NamedTuple):
    point: Position
    misfit: float
    deviance: float

    @property
    def root(self) -> float:
        """A straight line in the unknown, if the likelihood is normal."""
        return float(np.sqrt(max(self.deviance, 0.0)))


def likelihood_text(objective: str) -> str:
    if objective == LEAST_SQUARES:
        return "independent normal errors of one fitted variance"
    return f"independent {objective} counts"


def interval_text(profile: Profile) -> str:
    """As "from 2 to 5", or "open below and at most 5"."""
    low, high = profile["low"], profile["high"]
    if low is not None and high is not None:
        digits = int(np.clip(3 + np.log10(max(abs(low), abs(high)) / (high - low)), 3, 12))
        return f"from {low:.{digits}g} to {high:.{digits}g}"
    words = {"open": "open", "unknown": "not settled"}
    below = f"{words[profile['below']]} below" if low is None else f"at least {low:.3g}"
    above = f"{words[profile['above']]} above" if high is None else f"at most {high:.3g}"
    return f"{below} and {above}"


def profile_unknowns(
    problem: Problem, best: Position, unknowns: Collection[str]
) -> tuple[dict[str, Profile], list[str]]:
    """The profile of each number in `unknowns` that a fit reports, and notes on what they met."""
    places = {name: np.arange(problem.size)[at] for name, at in problem.places.items()}
    shaped = {n: places[n].reshape(np.shape(problem.centre[n])) for n in unknowns}
    axes = {name: int(axis) for name, axis in scalars(shaped, leading=0).items()}
    if not axes:
        return {}, []
    surface = _Surface(problem, best)
    sides = [(axis, sign) for axis in axes.values() for sign in (-1, 1)]
    walks = iter(list(on_all_cores(lambda side: surface.walk(*side), sides)))
    profiles, better = {}, []
    for name in axes:
        (lower, below), (upper, above) = next(walks), next(walks)
        nodes = [*lower[:0:-1], *upper]
        points = [*(node.point for node in nodes), best, _crossing(lower), _crossing(upper)]
        *values, estimate, low, high = scalars(estimates(np.array(points), problem), 1)[name]
        if values[0] > values[-1]:  # An unknown with only an upper bound falls along its axis.
            nodes, values, low, high, below, above = (
                nodes[::-1],
                values[::-1],
                high,
                low,
                above,
                below,
            )
        profiles[name] = Profile(
            estimate=estimate,
            low=low if below == "closed" else None,
            high=high if above == "closed" else None,
            below=below,
            above=above,
            values=values,
            deviance=[node.deviance for node in nodes],
        )
        if min(node.misfit for node in nodes) < surface.origin.misfit - SAME_LOSS:
            better.append(name)
    note = (
        f"The profile of {' and of '.join(better)} passes a better fit than these estimates. "
        "Search from more starts, or hold that unknown where its profile is lowest."
    )
    return profiles, [note] if better else []


def _crossing(nodes: list[_Node]) -> Position:
    """Where the deviance first passes the limit; the last node if it never does."""
    limit = np.sqrt(LIMIT_95)
    for inside, outside in itertools.pairwise(nodes):
        if outside.root >= limit:
            share = (limit - inside.root) / (outside.root - inside.root)
            return inside.point + share * (outside.point - inside.point)
    return nodes[-1].point


class _Surface:
    """The deviance around a fit: twice the log likelihood that is given up."""

    def __init__(self, problem: Problem, best: Position) -> None:
        self._problem, self._counts = problem, int(np.sum(problem.observed))
        self._squares = problem.is_least_squares
        self.origin = _Node(best, self._misfit(best), 0.0)
        # So that the optimiser's tolerance is one of log likelihood.
        scale = self._counts / (2 * self.origin.misfit) if self._squares else 1.0
        self._weights = Weights(misfit=float(scale), prior=BEST_FIT.prior)
        basis = whitening(hessian(problem, self._weights, best), floor=0.1)
        self._covariance = basis @ basis.T

    def walk(self, axis: int, sign: int) -> tuple[list[_Node], Side]:
        """The nodes from the estimate outwards, and how that side ends."""
        start = self.origin.point[axis]
        end = max(sign * start, 0.0) + _REACH
        nodes = [self.origin]
        for node in self._steps(axis, sign):
            nodes.append(node)
            if node.deviance > _HIGHEST or sign * node.point[axis] > end:
                break
        if max(node.deviance for node in nodes) < LIMIT_95:
            return nodes, "open" if sign * nodes[-1].point[axis] > end else "unknown"
        # One more node, beside the limit, makes the interpolation all but exact.
        if extra := self._settled(_crossing(nodes)[None], axis):
            nodes = sorted([*nodes, extra], key=lambda node: sign * node.point[axis])
        return nodes, "closed"

    def _steps(self, axis: int, sign: int) -> Iterator[_Node]:
        variance = self._covariance[axis, axis]
        last, tangent = self.origin, self._covariance[axis] / variance
        step, failures = min(_RISE * np.sqrt(variance), _LONGEST_STEP), 0
        for _ in range(_MOST_TRIES):
            moves = sign * step * np.array([tangent, np.eye(tangent.size)[axis]])
            node = self._settled(last.point + moves, axis)
            # A leap may be the optimiser losing the valley, so it is tried again in shorter steps.
            if node is None or node.root - last.root > 2.5 * _RISE:
                step, failures = step / 3, failures + (node is None)
                if failures == _MOST_FAILURES:
                    return
                continue
            yield node
            tangent = (node.point - last.point) / (sign * step)
            step = min(step * _RISE / max(node.root - last.root, _RISE / 2), _LONGEST_STEP)
            last = node

    def _settled(self, guesses: Float[np.ndarray, "guess unknown"], axis: int) -> _Node | None:
        """The best fit with `axis` held, or None: an unfinished one overstates the deviance."""
        problem, weights = self._problem, self._weights
        point = guesses[np.argmin(loss_and_gradient(guesses, problem, weights)[0])]
        others = np.flatnonzero(np.arange(point.size) != axis)
        basis = np.zeros((point.size, point.size))
        for remaining in range(_ROUNDS, -1, -1):
            loss, slope = loss_and_gradient(point, problem, weights)
            if not (np.isfinite(loss) and np.isfinite(slope).all()):
                return None
            block = np.ix_(others, others)
            basis[block] = whitening(hessian(problem, weights, point)[block], floor=0.1)
            if np.linalg.norm(basis.T @ slope) < _FLAT:
                break
            if not remaining:
                return None
            point = descend(problem, weights, point, basis, Limits())
        if not solver_error(problem, point[None]) <= 3 * SOLVER_TOLERANCE:
            return None
        misfit, least = self._misfit(point), self.origin.misfit
        # Least squares: the errors' variance is fitted afresh too.
        deviance = self._counts * np.log(misfit / least) if self._squares else 2 * (misfit - least)
        return _Node(point, misfit, float(deviance))

    def _misfit(self, point: Position) -> float:
        misfit = float(loss_and_gradient(point, self._problem, Weights(misfit=1.0))[0])
        return max(misfit, 1e-12) if self._squares else misfit
