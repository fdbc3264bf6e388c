"""Timing, matching accuracy, and the lines of the table."""

import dataclasses
import functools
import resource
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

TOLERANCES = [float(tolerance) for tolerance in 10 ** -np.arange(3, 12.5, 0.5)]

_Result = TypeVar("_Result")


@dataclasses.dataclass
class Line:
    """One measurement. A peer's has `ratio`, its time over ours, and perhaps a target for that."""

    method: str
    value: float | None  # None if it was not measured, and then the note says why.
    unit: str = "s"
    compile: float | None = None
    error: float | None = None
    note: str = ""
    ratio: float | None = None
    # The ratio when each side's compilation is added to its time.
    cold_ratio: float | None = None
    at_least: float | None = None
    at_most: float | None = None
    # The peer was stopped before it finished, so its time and ratio are lower bounds.
    stopped: bool = False
    # The chains of one side disagree, so the ratio is only a rough guide.
    unconverged: bool = False
    # A point of the work–precision plot, which the table leaves out.
    curve: bool = False

    def against(self, ours: "Line", at_least: float | None = None, uses: float = 0) -> "Line":
        """`uses` is how many times `value` a user waits for after compiling, if that is known."""
        if self.value is None:
            return self
        cold = [(line.compile or 0.0) + uses * line.value for line in (self, ours)]
        return dataclasses.replace(
            self,
            ratio=self.value / ours.value,
            cold_ratio=cold[0] / cold[1] if uses else None,
            at_least=at_least,
            unconverged=self.unconverged or ours.unconverged,
        )


class Pace(NamedTuple):
    """Each method has `rounds` turns, or fewer once they have taken `limit` seconds in all."""

    rounds: int
    turn: float = 0.0  # A call is repeated within its turn for this long.
    limit: float = np.inf


class Entrant(NamedTuple):
    """A method that has been called once, and so is compiled."""

    method: str
    call: Callable[[], object]
    note: str
    first: float  # The time to that first answer.
    answer: object


def once(function: Callable[[], _Result]) -> tuple[float, _Result]:
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def enter(method: str, call: Callable[[], object], note: str = "", built: float = 0.0) -> Entrant:
    """`built` is the time already spent on compiling it."""
    seconds, answer = once(call)
    return Entrant(method, call, note, built + seconds, answer)


def take_turns(timers: Sequence[Callable[[], float]], pace: Pace) -> list[float]:
    """The median of each timer. They alternate, so that a slow spell falls on all alike."""
    times: list[list[float]] = [[] for _ in timers]
    for _ in range(pace.rounds):
        for timer, found in zip(timers, times, strict=True):
            if sum(found) < pace.limit:
                found.append(timer())
    return [statistics.median(found) for found in times]


def race(
    entrants: Sequence[Entrant], pace: Pace, error: Callable[[object], float | None] | None = None
) -> list[Line]:
    """A line for each. Its compile time is what its first call took beyond its median."""

    def turn(call: Callable[[], object]) -> float:
        times, end = [], time.perf_counter() + pace.turn
        while not times or time.perf_counter() < end:
            times.append(once(call)[0])
        return statistics.median(times)

    medians = take_turns([functools.partial(turn, entrant.call) for entrant in entrants], pace)
    return [
        Line(e.method, median, "s", max(e.first - median, 0.0), error and error(e.answer), e.note)
        for e, median in zip(entrants, medians, strict=True)
    ]


def loosest(error_at: Callable[[float], float], error: float) -> float:
    """The loosest tolerance that is within twice `error`, which favours the peer."""
    for tolerance in TOLERANCES:
        if error_at(tolerance) <= 2 * error:
            return tolerance
    raise RuntimeError(f"No tolerance reaches an error of {error:.1e}.")


def check_agreement(method: str, found: ArrayLike, expected: ArrayLike, tolerance: float) -> None:
    """A quick answer counts only if it is the same answer."""
    gap = np.max(np.abs(np.asarray(found) - expected)) / np.max(np.abs(expected))
    if not gap <= tolerance:
        raise RuntimeError(f"The answer of {method} is off by {gap:.1e}.")


def peak_gigabytes(usage: resource.struct_rusage) -> float:
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
