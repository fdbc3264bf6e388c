"""Reporting calendars. Each one numbers its periods, so that gaps are integer arithmetic."""

import datetime
import re
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from dengue_jax.data.arrays import Dates, Integers, Periods
from dengue_jax.errors import InputError

DateLike = str | int | datetime.date | np.datetime64
Frequency = Literal["daily", "weekly", "monthly"]

DAY = np.timedelta64(1, "D")
MONDAY, SUNDAY = 0, 6
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_EPOCH_WEEKDAY = 3  # 1970-01-01 was a Thursday.


class Calendar(Protocol):
    @property
    def frequency(self) -> Frequency: ...

    def index(self, days: Dates) -> Periods:
        """The number of the period that holds each day."""

    def start(self, index: Periods) -> Dates:
        """The first day of each numbered period."""


@dataclass(frozen=True)
class Days:
    frequency: Frequency = "daily"

    def index(self, days: Dates) -> Periods:
        return days.astype(np.int64)

    def start(self, index: Periods) -> Dates:
        return index.astype("datetime64[D]")


@dataclass(frozen=True)
class Months:
    frequency: Frequency = "monthly"

    def index(self, days: Dates) -> Periods:
        return days.astype("datetime64[M]").astype(np.int64)

    def start(self, index: Periods) -> Dates:
        return index.astype("datetime64[M]").astype("datetime64[D]")


@dataclass(frozen=True)
class Weeks:
    """Seven-day weeks. Week 1 is the one that holds 4 January, in ISO and MMWR alike."""

    first_weekday: int
    frequency: Frequency = "weekly"

    def index(self, days: Dates) -> Periods:
        return (days.astype(np.int64) + _EPOCH_WEEKDAY - self.first_weekday) // 7

    def start(self, index: Periods) -> Dates:
        return (7 * index - _EPOCH_WEEKDAY + self.first_weekday).astype("datetime64[D]")

    def week_one(self, years: Integers) -> Periods:
        return self.index(new_year(years) + 3 * DAY)


@dataclass(frozen=True)
class YearWeeks:
    """Weeks counted from 1 January. The days left over lengthen week 52, or form a week 53."""

    per_year: int = 52
    frequency: Frequency = "weekly"

    def index(self, days: Dates) -> Periods:
        years = year_of(days)
        week = (days - new_year(years)) // (7 * DAY)
        return self.week_one(years) + np.minimum(week, self.per_year - 1)

    def start(self, index: Periods) -> Dates:
        return new_year(index // self.per_year) + 7 * DAY * (index % self.per_year)

    def week_one(self, years: Integers) -> Periods:
        return years * self.per_year


def new_year(years: Integers) -> Dates:
    return (years - 1970).astype("datetime64[Y]").astype("datetime64[D]")


def year_of(days: Dates) -> Integers:
    return days.astype("datetime64[Y]").astype(np.int64) + 1970


def weekday_of(days: Dates) -> Integers:
    return (days.astype(np.int64) + _EPOCH_WEEKDAY) % 7


def day_span(date: DateLike) -> tuple[np.datetime64, np.datetime64]:
    """The first and last day of an ISO year, month or date."""
    iso = re.fullmatch(r"(\d{4}(?:-\d\d){0,2})(?:[T ]\d\d.*)?", str(date).strip())
    try:
        moment = np.datetime64(iso[1] if iso else "unreadable")
    except ValueError:
        raise InputError(
            f"Cannot read the date {date!r}. Write it as 2021-06-30, 2021-06 or 2021."
        ) from None
    following = moment + np.timedelta64(1, np.datetime_data(moment.dtype)[0])  # type: ignore[call-overload]
    return moment.astype("datetime64[D]"), following.astype("datetime64[D]") - DAY


def reporting_year(calendar: Calendar, index: Periods) -> Integers:
    """The year that each period is reported under: for a week, the one with most of its days."""
    return year_of(calendar.start(index) + (3 if isinstance(calendar, Weeks) else 0) * DAY)


def calendar_of(starts: Dates, ends: Dates, frequency: str) -> Calendar | None:
    """The calendar whose periods these are, or None if there is no such calendar."""
    candidates: dict[str, list[Calendar]] = {
        "daily": [Days()],
        "weekly": [Weeks(int(weekday_of(starts)[0])), YearWeeks(52), YearWeeks(53)],
        "monthly": [Months()],
    }
    for calendar in candidates[frequency]:
        index = calendar.index(starts)
        if (calendar.start(index) == starts).all() and (calendar.start(index + 1) == ends).all():
            return calendar
    return None
