"""A least-squares fit, beside SciPy's optimisers over `odeint`."""

import contextlib
import dataclasses
import functools
import time
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from scipy.integrate import ODEintWarning
from scipy.optimize import least_squares, minimize

import dengue_jax as dj
from benchmarks import scipy_peer, studies
from benchmarks.measuring import Line, Pace, check_agreement, loosest, once, take_turns
from benchmarks.solves import fixed_step
from benchmarks.straight_line import in_python
from benchmarks.workloads import Workload
from dengue_jax.defaults import STARTS
from dengue_jax.inference.cycles.problem import predict
from dengue_jax.inference.cycles.search import _starting_points
from dengue_jax.inference.cycles.setup import build_problem
from dengue_jax.statespace.request import Request

_SAME_R_SQUARED = 1e-3
_NUDGE = 1e-6

_Function = Callable[[np.ndarray], np.ndarray]
_Optimiser = Callable[[_Function, np.ndarray], np.ndarray]


def _jacobian(residuals: _Function, point: np.ndarray) -> np.ndarray:
    moved = [residuals(point + nudge) for nudge in _NUDGE * np.eye(point.size)]
    return (moved - residuals(point)).T / _NUDGE


def _slsqp(residuals: _Function, point: np.ndarray) -> np.ndarray:
    """Rescaled in rounds, as ours is, since the curvature spans ten orders of magnitude."""

    def loss(move: np.ndarray, origin: np.ndarray, basis: np.ndarray) -> float:
        return np.sum(residuals(origin + basis @ move) ** 2) / 2

    before = np.inf
    for _ in range(3):
        _, sizes, directions = np.linalg.svd(_jacobian(residuals, point), full_matrices=False)
        basis = directions.T / np.maximum(sizes, 0.3)
        options = {"eps": 1e-3, "ftol": 1e-3, "maxiter": 40}
        found = minimize(loss, 0 * point, (point, basis), method="SLSQP", options=options)
        if not found.fun < before - 0.05:
            break
        point, before = point + basis @ found.x, found.fun
    return point


def _trust_region(residuals: _Function, point: np.ndarray) -> np.ndarray:
    slopes = functools.partial(_jacobian, residuals)
    return least_squares(residuals, point, slopes, x_scale="jac", ftol=1e-4, max_nfev=60).x


@dataclasses.dataclass
class _Search:
    """From each of our starts in turn, by way of the log residuals as ours goes, to the goal."""

    optimiser: _Optimiser
    curve: _Function
    counts: np.ndarray
    starts: np.ndarray  # [start, candidate, unknown]
    goal: float
    limit: float

    def __call__(self) -> float:
        """The time that it takes."""
        self.best, self.tried, self.solves, self.began = -np.inf, 0, 0, time.perf_counter()
        with contextlib.suppress(StopIteration), np.errstate(all="ignore"):
            for candidates in self.starts:
                self.tried += 1
                point = min(candidates, key=lambda point: np.sum(self._rough(point) ** 2))
                self.optimiser(self._exact, self.optimiser(self._rough, point))
        return time.perf_counter() - self.began

    def _fitted(self, point: np.ndarray) -> np.ndarray:
        fitted = np.clip(np.nan_to_num(self.curve(point), nan=1e9), 0, 1e9)
        self.solves += 1
        self.best = max(self.best, 1 - np.mean((fitted - self.counts) ** 2) / self.counts.var())
        if self.best >= self.goal or time.perf_counter() - self.began > self.limit:
            raise StopIteration
        return fitted

    def _rough(self, point: np.ndarray) -> np.ndarray:
        return np.r_[np.log((self._fitted(point) + 1) / (self.counts + 1)), 0.15**0.5 * point]

    def _exact(self, point: np.ndarray) -> np.ndarray:
        return np.r_[(self._fitted(point) - self.counts) / self.counts.std(), 0.01 * point]

    def line(self, method: str, seconds: float, compile: float) -> Line:
        short = bool(self.best < self.goal)
        note = f"{'stopped at' if short else 'reached'} R² {self.best:.4f} in start {self.tried}"
        note += f", after {self.solves:,} solves"
        return Line(method, seconds, compile=compile, note=note, stopped=short)


def _peers(
    work: Workload, study: studies.Study, goal: float, quick: bool
) -> tuple[dict[str, _Search], float]:
    """Each peer, and the time to compile the right-hand side that they share."""
    series, seen = study.series, study.series.observed
    problem = build_problem(Request(series, study.model, "least-squares", **study.options))
    # Ours are those of seed 0. More follow, so that only the time limit stops a peer.
    generators = map(np.random.default_rng, range(8))
    starts = np.concatenate([_starting_points(problem, series, STARTS, rng) for rng in generators])
    unknowns = in_python(studies.unknowns(study, problem.priors), np)
    tolerance = loosest(lambda t: work.error(work.by_odeint(work.inputs, t)), fixed_step(work)[1])
    solve = scipy_peer.with_numba(study.work)

    def curve(point: np.ndarray) -> np.ndarray:
        try:
            with warnings.catch_warnings(action="error", category=ODEintWarning):
                return solve(np.array(unknowns(point)[0]), tolerance)[:-1][seen]
        except ODEintWarning:  # It leaves the rest of its result unwritten.
            return np.full(seen.sum(), np.nan)

    trial = starts[1, 0]
    compile, found = once(lambda: curve(trial))
    check_agreement("the peers' model", found, predict(trial, problem)[seen], 1e-2)
    optimisers = {"SciPy SLSQP": (_slsqp, 60), "SciPy least_squares": (_trust_region, 20)}
    return {
        method: _Search(optimiser, curve, series.cases[seen], starts, goal, 3 if quick else limit)
        for method, (optimiser, limit) in optimisers.items()
    }, compile


def fit(work: Workload, quick: bool) -> Iterator[Line]:
    study = studies.to_fit(work)

    def ours(starts: int) -> tuple[float, dj.Fit]:
        options = {"starts": starts, "profile": False, **study.options}  # The peers make none.
        return once(lambda: dj.fit(study.series, study.model, **options))

    most = 2 if quick else STARTS
    first, best = ours(most)
    goal = best.r_squared - _SAME_R_SQUARED
    # A peer stops on reaching the goal, so we too are timed on the fewest starts that do.
    trials = ((n, ours(n)[1]) for n in (1, 2, 4, 8) if n < most)
    fewest, found = next((trial for trial in trials if trial[1].r_squared >= goal), (most, best))
    peers, peer_compile = _peers(work, study, goal, quick)

    timers = [lambda: ours(most)[0], lambda: ours(fewest)[0], *peers.values()]
    whole, enough, *theirs = take_turns(timers, Pace(rounds=1 if quick else 3, limit=8))
    note = f"{study.series.name}; R² {best.r_squared:.4f}, the best of {most} starts"
    yield Line("dengue-jax, the whole search", whole, compile=first - whole, note=note)
    note = f"R² {found.r_squared:.4f}; starts={fewest}"
    yield (line := Line("dengue-jax", enough, compile=first - whole, note=note))
    for (method, search), seconds in zip(peers.items(), theirs, strict=True):
        target = 20 if search.optimiser is _slsqp else None
        yield search.line(method, seconds, peer_compile).against(line, target, uses=1)
