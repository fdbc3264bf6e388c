"""Parameters that change with time. Times are in the model's own unit, or dates and durations.

Levels are differentiable. The times of jumps are static, because solvers plan their steps on them.
"""

import abc
import dataclasses
import datetime
import functools
import itertools
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dengue_jax.errors import InputError
from dengue_jax.model.clock import Date, Duration, Moment, TimesInput, as_moments, clock_time
from dengue_jax.model.types import ArrayInput, Either
from dengue_jax.model.values import as_floats, as_positive, is_traced, with_values

_MOST_PULSES = 1_000_000
_FEW_PIECES = 8


class Schedule(eqx.Module):
    """A value as a function of time, usable in place of any number in a model.

    To write your own, subclass it with `__call__` and `extremes`, and `jumps` if it has any. In a
    model with strata its levels may be arrays by stratum, after any axis of times or harmonics.
    """

    # The fields that have an axis of times or harmonics.
    _listed: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def __call__(self, t: ArrayInput) -> Float[Array, "..."]:
        """The value at each time in `t`. At a jump, the value just after it."""

    @abc.abstractmethod
    def extremes(self) -> tuple[float, float]:
        """The least and greatest value taken, to check against a parameter's range."""

    def jumps(self, t0: float, t1: float) -> Float[np.ndarray, " jump"]:
        """Times at which the value or its slope jumps, covering at least `t0` to `t1`."""
        return np.empty(0)

    @property
    def _shape(self) -> tuple[int, ...]:
        """Of its value at one time, where that is known without calling it."""
        return ()

    def _lists_its_jumps(self) -> bool:
        return isinstance(self, Sinusoid) or type(self).jumps is not Schedule.jumps

    def _on_clock(self, unit: str, start: datetime.datetime | None = None) -> Self:
        """With durations as numbers of `unit`s, and dates too if time 0 has the date `start`."""
        return self

    def _time(self, t: object, *own: object) -> Float[Array, "..."]:
        """`t` as an array. The schedule's `own` times must by now be numbers."""
        self._check_clock(*own)
        return jnp.asarray(t if is_traced(t) else as_floats("The time", t), float)

    def _check_clock(self, *own: object) -> None:
        for moment in own:
            if isinstance(moment, datetime.datetime | datetime.timedelta):
                raise InputError(
                    f"A {type(self).__name__} has {moment} for a time, and no date is known for "
                    "the model's time 0. Give one with model.with_start(date), or to simulate as "
                    "start= (--start); or give times as numbers in the model's time unit."
                )

    def __repr__(self) -> str:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        shown = (f"{n}={v if is_traced(v) else np.asarray(v).tolist()}" for n, v in values.items())
        return f"{type(self).__name__}({', '.join(shown)})"


class Sinusoid(Schedule):
    """Seasons: mean + Σ cos[i]·cos(2π frequency[i] t) + sin[i]·sin(2π frequency[i] t).

    Args:
        mean: The level that it swings about.
        cos: The amplitude of each harmonic's cosine; 0 by default.
        sin: The amplitude of each harmonic's sine; 0 by default.
        frequency: Of each harmonic, in cycles per time unit of the model: `1 / 365` for a year in
            days. It must be given.
    """

    mean: Float[Either, "*stratum"]
    cos: Float[Either, " harmonic *stratum"]
    sin: Float[Either, " harmonic *stratum"]
    frequency: Float[Either, " harmonic"]
    _listed: ClassVar = ("cos", "sin", "frequency")

    def __init__(
        self,
        mean: ArrayInput,
        cos: ArrayInput | None = None,
        sin: ArrayInput | None = None,
        frequency: ArrayInput | None = None,
    ) -> None:
        if frequency is None:
            raise InputError("A Sinusoid needs frequency=, in cycles per time unit of the model.")
        self.mean = as_floats("Sinusoid mean", mean)
        self.frequency = _vector("Sinusoid frequency", frequency)
        if self.frequency.ndim > 1:
            raise InputError("Sinusoid frequency must be a flat list, which all strata share.")
        absent = np.zeros(self.frequency.shape)
        self.cos = _vector("Sinusoid cos", absent if cos is None else cos)
        self.sin = _vector("Sinusoid sin", absent if sin is None else sin)
        if not len(self.cos) == len(self.sin) == len(self.frequency):
            raise InputError(
                "A Sinusoid's cos, sin and frequency need one entry a harmonic, but have "
                f"{len(self.cos)}, {len(self.sin)} and {len(self.frequency)}. An entry by stratum "
                "is a list within the list."
            )
        _check_alike(
            "Sinusoid", mean=self.mean.shape, cos=self.cos.shape[1:], sin=self.sin.shape[1:]
        )

    @property
    def _shape(self) -> tuple[int, ...]:
        return max(np.shape(self.mean), np.shape(self.cos)[1:], np.shape(self.sin)[1:])

    def __call__(self, t: ArrayInput) -> Float[Array, "..."]:
        t = self._time(t)
        if self._shape and t.ndim:
            return jax.vmap(self)(t)
        value = self.mean + jnp.zeros_like(t)
        for cos, sin, frequency in zip(self.cos, self.sin, self.frequency, strict=True):
            angle = 2 * np.pi * frequency * t
            value += cos * jnp.cos(angle) + sin * jnp.sin(angle)
        return jnp.asarray(value)

    def extremes(self) -> tuple[float, float]:
        """The least and greatest value taken."""
        # Sampled, since harmonics that never peak together stay inside the sum of amplitudes.
        speeds = np.abs(self.frequency[self.frequency != 0])
        t = np.linspace(0, 16 / speeds.min() if speeds.size else 0, 4097)
        angles = 2 * np.pi * np.outer(t, self.frequency)
        cos, sin = (x.reshape(len(x), -1) for x in (self.cos, self.sin))
        swings, mean = np.cos(angles) @ cos + np.sin(angles) @ sin, np.ravel(self.mean)
        return (mean + swings.min(0)).min(), (mean + swings.max(0)).max()


class _Tabulated(Schedule):
    times: tuple[float, ...] = eqx.field(static=True)
    values: Float[Either, " entry *stratum"]
    _listed: ClassVar = ("values",)

    @property
    def _shape(self) -> tuple[int, ...]:
        return np.shape(self.values)[1:]

    def _set(self, times: object, values: object, extra_values: int, rule: str) -> None:
        kind = type(self).__name__
        self.times = as_moments(f"{kind} times", times)  # type: ignore[assignment]
        self.values = _vector(f"{kind} values", values)
        if any(later <= earlier for earlier, later in itertools.pairwise(self.times)):
            raise InputError(f"{kind} times must increase. Sort them and drop repeats.")
        if len(self.values) != len(self.times) + extra_values:
            raise InputError(
                f"{kind} needs {rule}, but has {len(self.times)} times and "
                f"{len(self.values)} values."
            )

    def extremes(self) -> tuple[float, float]:
        """The least and greatest value taken."""
        return float(self.values.min()), float(self.values.max())

    def jumps(self, t0: float, t1: float) -> Float[np.ndarray, " jump"]:
        """All of its `times`, whatever `t0` and `t1` are."""
        self._check_clock(*self.times[:1])
        return np.array(self.times)

    def _on_clock(self, unit: str, start: datetime.datetime | None = None) -> Self:
        if not self.times or isinstance(self.times[0], float):
            return self
        return with_values(self, {"times": tuple(clock_time(t, unit, start) for t in self.times)})


class Piecewise(_Tabulated):
    """Steps: `values[0]` before `times[0]`, `values[1]` from then until `times[1]`, and so on.

    Args:
        times: When it changes, increasing: numbers in the model's time unit, dates or durations.
        values: One more than there are times.
    """

    def __init__(self, times: TimesInput, values: ArrayInput) -> None:
        self._set(times, values, 1, "one more value than times (the first holds before them all)")

    def __call__(self, t: ArrayInput) -> Float[Array, "..."]:
        t = self._time(t, *self.times[:1])
        if len(self.times) > _FEW_PIECES:
            return jnp.asarray(self.values)[jnp.searchsorted(np.array(self.times), t, side="right")]
        # A few comparisons are quicker than a search.
        if self._shape and t.ndim:
            return jax.vmap(self)(t)
        value = self.values[0] + jnp.zeros_like(t)
        for time, later in zip(self.times, self.values[1:], strict=True):
            value = jnp.where(t >= time, later, value)
        return value


class Table(_Tabulated):
    """Straight lines between tabulated values, such as rainfall, and level beyond the ends.

    Args:
        times: Increasing numbers in the model's time unit, dates or durations.
        values: One for each time.
    """

    def __init__(self, times: TimesInput, values: ArrayInput) -> None:
        self._set(times, values, 0, "one value a time")

    def __call__(self, t: ArrayInput) -> Float[Array, "..."]:
        line = functools.partial(jnp.interp, self._time(t, self.times[0]), np.array(self.times))
        for _ in self._shape:
            line = jax.vmap(line, -1, -1)  # type: ignore[assignment]
        return line(self.values)


class Pulse(Schedule):
    """A repeated campaign, such as fumigation: a sudden rise that then fades.

    Times are numbers in the model's time unit or durations, and `start` may be a date.

    Args:
        height: How far it rises above `baseline`.
        period: The time from one pulse to the next.
        start: When the first comes.
        duration: How long each lasts; by default, the whole period.
        half_life: If given, the fade is exponential and is cut off after `duration`. Otherwise it
            is linear.
        baseline: The level before and between pulses.
    """

    height: Float[Either, "*stratum"]
    baseline: Float[Either, "*stratum"]
    period: float = eqx.field(static=True)
    start: float = eqx.field(static=True)
    duration: float = eqx.field(static=True)
    half_life: float | None = eqx.field(static=True)

    def __init__(
        self,
        height: ArrayInput,
        period: Duration,
        *,
        start: Duration | Date = 0.0,
        duration: Duration | None = None,
        half_life: Duration | None = None,
        baseline: ArrayInput = 0.0,
    ) -> None:
        self.height = as_floats("Pulse height", height)
        self.baseline = as_floats("Pulse baseline", baseline)
        _check_alike("Pulse", height=self.height.shape, baseline=self.baseline.shape)
        self.period = _length("Pulse period", period)
        self.start = _one_moment("Pulse start", start)  # type: ignore[assignment]
        self.duration = _length("Pulse duration", period if duration is None else duration)
        self.half_life = None if half_life is None else _length("Pulse half_life", half_life)
        self._check_duration()

    @property
    def _shape(self) -> tuple[int, ...]:
        return max(np.shape(self.height), np.shape(self.baseline))

    def _check_duration(self) -> Self:
        if type(self.duration) is type(self.period) and self.duration > self.period:
            raise InputError(
                f"Pulse duration {self.duration} must not exceed its period {self.period}."
            )
        return self

    def _timing(self) -> dict[str, Moment]:
        return {name: getattr(self, name) for name in ("period", "start", "duration", "half_life")}

    def _on_clock(self, unit: str, start: datetime.datetime | None = None) -> Self:
        timing = {name: clock_time(moment, unit, start) for name, moment in self._timing().items()}
        return with_values(self, timing)._check_duration()

    def __call__(self, t: ArrayInput) -> Float[Array, "..."]:
        t = self._time(t, *self._timing().values())
        if self._shape and t.ndim:
            return jax.vmap(self)(t)
        age = jnp.mod(t - self.start, self.period)
        left = 1 - age / self.duration if self.half_life is None else 0.5 ** (age / self.half_life)
        active = (t >= self.start) & (age < self.duration)
        return jnp.asarray(self.baseline + self.height * jnp.where(active, left, 0.0))

    def extremes(self) -> tuple[float, float]:
        """The least and greatest value taken."""
        ends = self.baseline, self.baseline + self.height
        return np.minimum(*ends).min(), np.maximum(*ends).max()

    def jumps(self, t0: float, t1: float) -> Float[np.ndarray, " jump"]:
        """When pulses start and end, covering at least `t0` to `t1`."""
        self._check_clock(*self._timing().values())
        if np.isinf(t1):
            raise InputError(
                "A Pulse needs the times `ts` before compiling, to place its jumps. "
                "Build them with NumPy, or outside the jitted function."
            )
        first = max(0.0, np.floor((t0 - self.start) / self.period))
        last = np.ceil((t1 - self.start) / self.period)
        if last - first > _MOST_PULSES:
            raise InputError(f"Pulse period {self.period} gives over {_MOST_PULSES:,} pulses.")
        starts = self.start + self.period * np.arange(first, last + 1)
        return starts if self.duration == self.period else np.r_[starts, starts + self.duration]


def _one_moment(name: str, value: object) -> Moment:
    if len(moments := as_moments(name, value)) != 1:
        raise InputError(f"{name} must be one time, not {len(moments)}.")
    return moments[0]


def _length(name: str, value: Duration) -> float:
    """Above 0. A duration stays one until a model gives it a unit."""
    moment = _one_moment(name, value)
    as_positive(name, clock_time(moment, "day", None))
    return moment  # type: ignore[return-value]


def _vector(name: str, value: object) -> Float[Either, "entry ..."]:
    numbers = as_floats(name, value)
    if numbers.size == 0:
        raise InputError(f"{name} must be a list of at least one number.")
    return numbers if numbers.ndim > 1 else numbers.reshape(-1)


def _check_alike(kind: str, **shapes: tuple[int, ...]) -> None:
    if len(set(shapes.values()) - {()}) > 1:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise InputError(
            f"A {kind}'s levels must each be one number or have the same strata, but their shapes "
            f"are: {listed}."
        )
