"""A series of case counts, each with the true start and end of its period."""

import dataclasses
import hashlib
import json
import math
from dataclasses import dataclass, field
from typing import Literal, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from dengue_jax.data.arrays import Dates, Floats, Mask
from dengue_jax.data.calendars import (
    DAY,
    Calendar,
    DateLike,
    Days,
    Frequency,
    Months,
    Weeks,
    calendar_of,
    day_span,
    weekday_of,
)
from dengue_jax.errors import InputError, unknown_name
from dengue_jax.limits import check_people
from dengue_jax.records import Record
from dengue_jax.units import days_per

_FREQUENCIES = ("daily", "weekly", "monthly")

Fate = Literal["used", "filtered", "left out"]


class LedgerLine(TypedDict):
    """What became of some rows of a file, and how many cases they hold, if that has a meaning."""

    fate: Fate
    reason: str
    rows: int
    cases: float | None


@dataclass(frozen=True, eq=False, repr=False)
class CaseSeries:
    """Counts over contiguous days, weeks or months. NaN is a missing count, never a zero.

    Attributes:
        starts: The first day of each period, as `datetime64[D]`.
        ends: The day after each period's last, so that `ends[i] == starts[i + 1]`.
        cases: The count of each period.
        frequency: "daily", "weekly" or "monthly".
        population: The number of people that the counts come from. Fitting needs it.
        name: A label for reports.
        covariates: Other values of each period, such as rainfall, by name.
        notes: Every assumption made in reading the series.
        credit: Where the data come from, and their limits.
        ledger: What became of every row of the file when it was read. Each line has a `fate`
            ("used", "filtered" or "left out"), a `reason`, and its numbers of `rows` and `cases`.
    """

    starts: Dates
    ends: Dates
    cases: Floats
    frequency: Frequency
    population: float | None = None
    name: str = "cases"
    covariates: dict[str, Floats] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    credit: str = ""
    ledger: tuple[LedgerLine, ...] = ()

    def __post_init__(self) -> None:
        if self.frequency not in _FREQUENCIES:
            raise unknown_name("frequency", self.frequency, _FREQUENCIES)
        cases = _vector("cases", self.cases, "float64")
        if not len(cases):
            raise InputError("A case series needs at least one period.")
        tidy = {
            "cases": cases,
            "starts": _vector("starts", self.starts, "datetime64[D]", len(cases)),
            "ends": _vector("ends", self.ends, "datetime64[D]", len(cases)),
            "population": None if self.population is None else as_population(self.population),
            "covariates": {
                str(name): _vector(f"covariate {name!r}", values, "float64", len(cases))
                for name, values in self.covariates.items()
            },
            "notes": (self.notes,) if isinstance(self.notes, str) else tuple(self.notes),
        }
        for name, value in tidy.items():
            object.__setattr__(self, name, value)
        if np.isnat(self.starts).any() or (self.ends[:-1] != self.starts[1:]).any():
            raise InputError(
                "The periods must be in order, each ending on the day that the next one starts. "
                "Keep an absent period in the series, with NaN cases."
            )
        self._calendar()
        if (bad := np.flatnonzero((cases < 0) | np.isinf(cases))).size:
            raise InputError(
                f"The count for {self.starts[bad[0]]} is {cases[bad[0]]:g}. "
                "Counts must be finite and not negative; use NaN for a missing one."
            )

    @classmethod
    def regular(
        cls,
        cases: ArrayLike,
        start: DateLike,
        frequency: Frequency,
        population: float | None = None,
        name: str = "cases",
    ) -> "CaseSeries":
        """Consecutive days, seven-day weeks or calendar months, the first beginning on `start`.

        Args:
            cases: The count of each period, with NaN for a missing one.
            start: The first day, such as "2024-01-07".
            frequency: "daily", "weekly" or "monthly".
            population: The number of people that the counts come from. Fitting needs it.
            name: A label for reports.
        """
        if frequency not in _FREQUENCIES:
            raise unknown_name("frequency", frequency, _FREQUENCIES)
        counts = _vector("cases", cases, "float64")
        first = np.array([day_span(start)[0]])
        calendars: dict[str, Calendar] = {
            "daily": Days(),
            "weekly": Weeks(int(weekday_of(first)[0])),
            "monthly": Months(),
        }
        calendar = calendars[frequency]
        edges = calendar.start(calendar.index(first) + np.arange(len(counts) + 1))
        if edges[0] != first[0]:
            raise InputError(f"A monthly series starts on the 1st: give {edges[0]}, not {start}.")
        return cls(edges[:-1], edges[1:], counts, frequency, population, name)

    def __len__(self) -> int:
        return len(self.cases)

    def __repr__(self) -> str:
        return (
            f"CaseSeries({self.name!r}, {len(self)} {self.frequency} periods from "
            f"{self.starts[0]}, {np.nansum(self.cases):,.0f} cases, "
            f"{(~self.observed).sum()} missing)"
        )

    @property
    def observed(self) -> Mask:
        """True for each period that has a count."""
        return ~np.isnan(self.cases)

    def edges(self, unit: str) -> Floats:
        """The `len(self) + 1` period boundaries, in `unit` ("day", "week") since the first."""
        return (np.append(self.starts, self.ends[-1]) - self.starts[0]) / DAY / days_per(unit)

    def between(self, start: DateLike | None = None, end: DateLike | None = None) -> "CaseSeries":
        """The periods whose first day is from `start` to `end`, both included.

        A year or a month stands for all its days: `between(2008, "2021-06")`.
        """
        keep = np.ones(len(self), bool)
        if start is not None:
            keep &= self.starts >= day_span(start)[0]
        if end is not None:
            keep &= self.starts <= day_span(end)[1]
        if not keep.any():
            raise InputError(
                f"No period starts between {start or 'the beginning'} and {end or 'the end'}. "
                f"Choose dates within {self.starts[0]} to {self.starts[-1]}."
            )
        return self._take(keep)

    def head(self, n: int) -> "CaseSeries":
        """The first `n` periods."""
        return self._take(slice(_whole_number(n, least=1)))

    def extended(self, n: int) -> "CaseSeries":
        """This series and `n` more periods of its calendar, with missing cases and covariates."""
        calendar = self._calendar()
        future = np.full(_whole_number(n, least=0), np.nan)
        edges = calendar.start(calendar.index(self.starts[:1]) + np.arange(len(self) + n + 1))
        return dataclasses.replace(
            self,
            starts=edges[:-1],
            ends=edges[1:],
            cases=np.append(self.cases, future),
            covariates={name: np.append(x, future) for name, x in self.covariates.items()},
        )

    def sha256(self) -> str:
        """A fingerprint of the dates, counts, population and covariates. Labels do not count."""
        digest = hashlib.sha256(json.dumps([self.population, sorted(self.covariates)]).encode())
        digest.update(np.append(self.starts, self.ends[-1]).astype("<i8").tobytes())
        for values in (self.cases, *(self.covariates[name] for name in sorted(self.covariates))):
            # NaN and zero each have several bit patterns.
            digest.update(np.where(np.isnan(values), np.nan, values + 0.0).astype("<f8").tobytes())
        return digest.hexdigest()

    def summary(self) -> Record:
        """What `dengue-jax inspect --json` prints. `periods` counts those with a value."""
        total = float(np.nansum(self.cases))
        return {
            "name": self.name,
            "frequency": self.frequency,
            "periods": int(self.observed.sum()),
            "missing": int((~self.observed).sum()),
            "total_cases": int(total) if total.is_integer() else total,
            "first_start": str(self.starts[0]),
            "last_start": str(self.starts[-1]),
            "population": self.population,
            "covariates": list(self.covariates),
            "notes": list(self.notes),
            "ledger": [dict(line) for line in self.ledger],
            "credit": self.credit,
            "sha256": self.sha256(),
        }

    def _calendar(self) -> Calendar:
        calendar = calendar_of(self.starts, self.ends, self.frequency)
        if calendar is None:
            raise InputError(
                f"These starts and ends are not {self.frequency} periods. An end is the day after "
                "the period's last; CaseSeries.regular works them out from the first day."
            )
        return calendar

    def _take(self, keep: Mask | slice) -> "CaseSeries":
        return dataclasses.replace(
            self,
            starts=self.starts[keep],
            ends=self.ends[keep],
            cases=self.cases[keep],
            covariates={name: values[keep] for name, values in self.covariates.items()},
        )


def population_of(series: CaseSeries) -> float:
    if series.population is None:
        raise InputError(
            f"The population behind {series.name!r} is not known. Give it as a number or a "
            "column with --population (in Python, population=)."
        )
    return check_people(series.population)


def as_population(value: float | str) -> float:
    try:
        population = float(value)
    except (TypeError, ValueError):
        population = math.nan
    if not 1 <= population < math.inf:
        raise InputError(f"The population must be a number of people, at least 1, not {value!r}.")
    return population


def _vector(name: str, values: ArrayLike, dtype: str, length: int | None = None) -> np.ndarray:
    try:
        vector = np.array(values, dtype=dtype)
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot read {name} as {dtype} values: {error}.") from None
    if vector.ndim != 1 or length not in (None, len(vector)):
        wanted = "one value a period" + ("" if length is None else f", {length} in all")
        raise InputError(f"Give {name} as {wanted}, not an array of shape {vector.shape}.")
    vector.flags.writeable = False
    return vector


def _whole_number(n: object, least: int) -> int:
    if not isinstance(n, int | np.integer) or n < least:
        raise InputError(f"The number of periods must be a whole number from {least}, not {n!r}.")
    return int(n)
