"""The best shares under a budget and a cap, by an augmented Lagrangian around `descend`.

One compiled gradient serves the constant and the time-varying search, with or without limits.
It is that of the objective's logarithm, so that gaps are shares of the objective.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dengue_jax.interventions.optimal.descent import Point, descend
from dengue_jax.interventions.optimal.levers import Levers, Shares
from dengue_jax.interventions.outcomes import Trial, outcome
from dengue_jax.limits import check_memory
from dengue_jax.model.types import Either

CONVERGED_GAP = 1e-3
_AIMED_GAP, _AIMED_EXCESS, _ALLOWED_EXCESS = 1e-6, 1e-5, 2e-4
_ROUNDS, _ITERATIONS_A_ROUND = 40, 400
_FIRST_PENALTY, _MOST_PENALTY = 10.0, 1e5
_SHARPNESS = (30.0, 1000.0)


class Problem(eqx.Module):
    """An absent budget or cap is infinite. `floor` keeps the logarithm of no burden finite."""

    trial: Trial
    draws: Mapping[str, Float[Either, "draw ..."]]
    levers: Levers
    budget: float
    cap: float
    floor: float


class _Pressure(NamedTuple):
    """With `sharpness` above 0 the aim is the lowest smoothed peak of the load, not the burden."""

    multipliers: Float[np.ndarray, " limit"]
    penalty: float = _FIRST_PENALTY
    sharpness: float = 0.0


class Found(NamedTuple):
    shares: Shares
    objective: float
    peak: float
    under_cap: bool
    gap: float

    @property
    def rank(self) -> tuple[bool, float]:
        # Of two answers that differ by less than their accuracy, the converged one is better.
        doubt = 1 + CONVERGED_GAP / 10 * (self.gap > CONVERGED_GAP)
        return not self.under_cap, self.objective * doubt if self.under_cap else self.peak


def _merit(
    shares: Float[Array, "2 control piece"], problem: Problem, pressure: _Pressure
) -> tuple[Float[Array, ""], dict[str, Float[Either, "..."]]]:
    trial, levers = problem.trial, problem.levers
    changes = levers.changes(levers.levels(shares))
    if problem.draws:
        result = jax.vmap(lambda draw: outcome(draw, trial, changes))(problem.draws)
    else:
        result = outcome({}, trial, changes)
    cost = levers.cost(shares)
    objective = result.burden.mean() + jnp.where(jnp.isinf(problem.budget), cost, 0.0)
    aim = jnp.log(objective + problem.floor)
    excess = (cost / jnp.where(problem.budget > 0, problem.budget, np.inf) - 1)[None]
    if trial.model.hospitalised:
        load = jnp.log(jnp.maximum(result.hospital.ravel(), 0.0) / problem.cap + 1e-7)
        lowering, sharpness = pressure.sharpness > 0, jnp.maximum(pressure.sharpness, 1.0)
        aim = jnp.where(lowering, jax.nn.logsumexp(sharpness * load) / sharpness, aim)
        excess = jnp.concatenate([excess, jnp.where(lowering, -1.0, load)])
    force = jnp.maximum(pressure.multipliers + pressure.penalty * excess, 0.0)
    value = aim + jnp.sum(force**2 - pressure.multipliers**2) / (2 * pressure.penalty)
    return value, {
        "objective": objective,
        "peak": result.hospital.max(),
        "excess": excess,
        "force": force,
    }


_merit_and_gradient = jax.jit(jax.value_and_grad(_merit, has_aux=True))


@dataclasses.dataclass
class Search:
    """Counts its iterations, and the solves that failed because the step was too long."""

    problem: Problem
    most_iterations: int
    iterations: int = 0
    failures: int = 0

    def __post_init__(self) -> None:
        self._on_device = jax.device_put(self.problem)
        trial, draws = self.problem.trial, self.problem.draws
        size = next((len(values) for values in draws.values()), 1)
        loads = size * len(trial.times) if trial.model.hospitalised else 0
        self._slack = _Pressure(np.zeros(1 + loads))
        # Reverse mode keeps every step's intermediate values, and only XLA knows how many they are.
        arguments = np.zeros(self.problem.levers.shape), self._on_device, self._slack
        if needs := _merit_and_gradient.lower(*arguments).compile().memory_analysis():
            sizes = {"draws": size, "steps": len(trial.times) - 1}
            check_memory(1.2 * needs.temp_size_in_bytes / math.prod(sizes.values()), sizes, {})

    def best_constant(self) -> Found | None:
        """None if no start could be solved. The shares have a single piece."""
        starts = [start for line in self._lines() if (start := self._best_of(line)) is not None]
        return self._best_from(starts) if starts else None

    def best_varying(self, constant: Found) -> Found:
        shape = self.problem.levers.shape
        level = np.broadcast_to(constant.shares, shape)
        # Acting early and stopping is the usual rival to an optimum near the constant one.
        early = np.minimum(np.maximum(level, 0.05) * np.linspace(3, -1, shape[2]).clip(0), 1.0)
        return self._best_from([level, self._afforded(early)])

    def _lines(self) -> Iterator[list[Shares]]:
        """Constant efforts from none to the most: of each control alone, and of all together."""
        movable = np.asarray(self.problem.levers.room) > 0
        alone = [d for d in np.eye(movable.size).reshape(-1, *movable.shape) if d[movable].any()]
        for direction in [movable * 1.0, *(alone if len(alone) > 1 else [])]:
            yield [self._afforded(size * direction) for size in (0, *0.4 ** np.arange(8))]

    def _best_of(self, line: list[Shares]) -> Shares | None:
        solved = [point for shares in line if (point := self._at(shares, self._slack)).ok]
        return min(solved, key=lambda point: point.value).shares if solved else None

    def _best_from(self, starts: list[Shares]) -> Found:
        tried = [self._found(start, np.inf) for start in starts]
        if not any(found.under_cap for found in tried):
            for start in starts:
                tried.append(self._lowest_peak(start))
                if tried[-1].under_cap:
                    break
        if any(found.under_cap for found in tried):
            tried += [self._minimise(start, 0.0) for start in starts]
        return min(tried, key=lambda found: found.rank)

    def _lowest_peak(self, shares: Shares) -> Found:
        for sharpness in _SHARPNESS:
            found = self._minimise(shares, sharpness)
            if found.under_cap:
                break
            shares = found.shares
        return found._replace(gap=np.inf)

    def _minimise(self, shares: Shares, sharpness: float) -> Found:
        pressure = self._slack._replace(sharpness=sharpness)
        aim = CONVERGED_GAP if sharpness else _AIMED_GAP
        left, last_miss, gap = self.most_iterations, np.inf, np.inf
        for round_ in range(_ROUNDS):
            point, used = descend(
                functools.partial(self._at, pressure=pressure),
                shares,
                max(aim, 1e-2 * 0.2**round_),
                min(left, _ITERATIONS_A_ROUND),
            )
            if not point.ok:
                break
            self.iterations, left, shares = self.iterations + used, left - used, point.shares
            excess, force = point.details["excess"], point.details["force"]
            gap, miss = point.gap + force @ np.abs(excess), excess.max()
            # The last digits of the gap are pursued only while they come easily.
            enough = CONVERGED_GAP / 10 if used in (1, _ITERATIONS_A_ROUND) else 2 * aim
            if left <= 0 or (gap <= enough and miss <= _AIMED_EXCESS):
                break
            slow = miss > max(last_miss / 4, _AIMED_EXCESS)
            penalty = min(pressure.penalty * (5 if slow else 1), _MOST_PENALTY)
            pressure, last_miss = _Pressure(force, penalty, sharpness), miss
        return self._found(shares, gap)

    def _found(self, shares: Shares, gap: float) -> Found:
        on_bounds = np.where(
            shares < 1e-6 * shares.max(), 0, np.where(shares > 1 - 1e-6, 1, shares)
        )
        point = self._at(self._afforded(on_bounds), self._slack)
        if not point.ok:
            return Found(point.shares, np.inf, np.inf, False, np.inf)
        objective, peak = (float(point.details[key]) for key in ("objective", "peak"))
        under_cap = peak <= self.problem.cap * (1 + _ALLOWED_EXCESS)
        return Found(point.shares, objective, peak, under_cap, float(gap))

    def _afforded(self, shares: Shares) -> Shares:
        levers = self.problem.levers
        whole = levers.within(self.problem.budget, np.broadcast_to(shares, levers.shape))
        return whole[..., : shares.shape[2]]

    def _at(self, shares: Shares, pressure: _Pressure) -> Point:
        whole = np.broadcast_to(shares, self.problem.levers.shape)
        result = _merit_and_gradient(whole, self._on_device, pressure)
        (value, details), gradient = jax.tree.map(np.asarray, result)
        if shares.shape != whole.shape:
            gradient = gradient.sum(axis=2, keepdims=True)
        point = Point(shares, float(value), gradient, details)
        self.failures += not point.ok
        return point
