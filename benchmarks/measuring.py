"""Timing, matching accuracy, and the lines of the table."""

import dataclasses
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

TOLERANCES = 10 ** -np.arange(3, 11.5, 0.5)


@dataclasses.dataclass
class Line:
    """One measurement. A peer's has `ratio`, its time over ours, and perhaps a target for that."""

    method: str
    value: float
    unit: str = "s"
    compile: float | None = None
    error: float | None = None
    note: str = ""
    ratio: float | None = None
    at_least: float | None = None
    at_most: float | None = None
    # The peer was stopped before it finished, so its time and ratio are lower bounds.
    stopped: bool = False
    # A point of the work–precision plot, which the table leaves out.
    curve: bool = False

    def against(self, ours: "Line", at_least: float | None = None) -> "Line":
        return dataclasses.replace(self, ratio=self.value / ours.value, at_least=at_least)


def once(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def typical(function: Callable[[], Any], seconds: float = 0.6) -> float:
    """The lowest of three medians of repeated calls, since shared cores slow down in spells."""

    def median() -> float:
        times = [once(function)[0]]
        while sum(times) < seconds / 3:
            times.append(once(function)[0])
        return float(np.median(times))

    return min(median() for _ in range(3))


def loosest(error_at: Callable[[float], float], error: float) -> float:
    """The loosest tolerance that is within twice `error`, which favours the peer."""
    for tolerance in TOLERANCES:
        if error_at(float(tolerance)) <= 2 * error:
            return float(tolerance)
    raise RuntimeError(f"No tolerance reaches an error of {error:.1e}.")


def check_agreement(method: str, theirs: Any, ours: Any, tolerance: float) -> None:
    """A quick answer counts only if it is the same answer."""
    gap = np.max(np.abs(np.asarray(theirs) - ours)) / np.max(np.abs(ours))
    if not gap <= tolerance:
        raise RuntimeError(f"{method} differs from dengue-jax by {gap:.1e}.")


def peak_gigabytes(of_children: bool = False) -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN if of_children else resource.RUSAGE_SELF)
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
