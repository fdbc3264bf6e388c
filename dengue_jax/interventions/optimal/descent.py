"""Minimising a function of shares from 0 to 1, by optax's L-BFGS.

Each share is the squared sine of a free angle, which reaches both bounds and keeps an optimum
on a bound well conditioned. The loop runs on the host: `optax.lbfgs` would compile the model's
gradient again inside its line search, and compiling is most of the wait.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
import optax
from jaxtyping import Bool, Float

_LBFGS = optax.scale_by_lbfgs(memory_size=40)
_fresh_memory = jax.jit(_LBFGS.init)
_precondition = jax.jit(_LBFGS.update)

_ON_BOUND, _OFF_BOUND = 1e-5, 1e-3
_SUFFICIENT_FALL, _FLATTER, _TRIALS = 1e-4, 0.9, 25

_Each: TypeAlias = Float[np.ndarray, "*share"]


class Point(NamedTuple):
    shares: _Each
    value: float
    gradient: _Each
    details: dict[str, Float[np.ndarray, "..."]]  # Whatever else the function found.

    @property
    def gains(self) -> _Each:
        """What moving each share to its better bound would gain, to first order."""
        return self.gradient * (self.shares - (self.gradient < 0))

    @property
    def gap(self) -> float:
        """Zero at an optimum. For a convex function it bounds the distance to the least value."""
        return float(self.gains.sum())

    @property
    def stuck(self) -> Bool[np.ndarray, "*share"]:
        """Shares that should leave a bound, where their angle has no gradient to move them."""
        return np.abs(self.shares - (self.gradient < 0)) > 1 - _ON_BOUND

    @property
    def ok(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())


Function: TypeAlias = Callable[[_Each], Point]


def descend(function: Function, shares: _Each, gap: float, most: int) -> tuple[Point, int]:
    """The point reached, and the iterations taken: until `gap`, a stall, or `most` of them."""
    point = function(shares)
    if not point.ok or point.gap <= gap:
        return point, 0
    freed = np.where(point.stuck, np.clip(shares, _OFF_BOUND, 1 - _OFF_BOUND), shares)
    if point.stuck.any() and (moved := function(freed)).ok:
        point = moved
    angles = np.arcsin(np.sqrt(point.shares))
    memory = _fresh_memory(angles)
    for done in range(most):
        if point.gap <= gap or point.gains[point.stuck].sum() > 0.99 * point.gap > 0 < done:
            return point, done
        uphill, memory = _precondition(_by_angle(point, angles), memory, angles)
        found = _line_search(function, point, angles, -np.asarray(uphill))
        if found is None:
            return point, done + 1
        point, angles = found
    return point, most


def _by_angle(point: Point, angles: _Each) -> _Each:
    return point.gradient * np.sin(2 * angles)


def _line_search(
    function: Function, origin: Point, angles: _Each, direction: _Each
) -> tuple[Point, _Each] | None:
    """A step that meets Wolfe's conditions, by bisection. A failed solve counts as too far."""
    slope = np.vdot(_by_angle(origin, angles), direction)
    if not slope < 0:
        return None
    # Beyond a quarter turn a share has crossed its whole range.
    longest = np.pi / 2 / np.abs(direction).max()
    short, long, length, best = 0.0, np.inf, min(1.0, longest / 2), None
    for _ in range(_TRIALS):
        moved = angles + length * direction
        point = function(np.sin(moved) ** 2)
        if not (point.ok and point.value < origin.value + _SUFFICIENT_FALL * length * slope):
            long = length
        else:
            short, best = length, (point, moved)
            if np.vdot(_by_angle(point, moved), direction) >= _FLATTER * slope:
                break
        length = 4 * length if np.isinf(long) else (short + long) / 2
    return best
