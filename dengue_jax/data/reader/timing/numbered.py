"""Gives dates to numbered weeks and months."""

import numpy as np

from dengue_jax.data.calendars import MONDAY, SUNDAY, Calendar, Months, Weeks, YearWeeks
from dengue_jax.data.reader import vocabulary as v
from dengue_jax.data.reader.timing.dated import Placement
from dengue_jax.data.reader.vocabulary import fold, words

WEEK_CALENDARS: dict[str, Weeks | YearWeeks] = {
    "sunday": Weeks(SUNDAY),
    "iso": Weeks(MONDAY),
    "jan1": YearWeeks(52),
}


def place_numbers(calendar: Calendar, years: np.ndarray, numbers: np.ndarray) -> Placement:
    """Place week or month numbers. One that its year does not have does not fit."""
    if isinstance(calendar, Weeks | YearWeeks):
        index = calendar.week_one(years) + numbers - 1
        return Placement(calendar, index, index < calendar.week_one(years + 1))
    return Placement(Months(), (years - 1970) * 12 + numbers - 1, numbers <= 12)


def choose_weeks(column: str, example: str, long_years: np.ndarray) -> tuple[str, str]:
    """The likeliest calendar for week numbers, and why. `long_years` have a count for week 53."""
    name = words(column)
    if name & v.ISO:
        return "iso", "the column's name says so"
    if "sunw" in fold(example):
        return "sunday", "the labels say so"
    fitting = {
        key: set(long_years[place_numbers(WEEK_CALENDARS[key], long_years, np.array(53)).fits])
        for key in ("sunday", "iso")
    }
    if len(fitting["sunday"]) != len(fitting["iso"]):
        best, other = sorted(fitting, key=lambda key: -len(fitting[key]))
        return best, f"{min(fitting[best] - fitting[other])} has a week 53"
    if not name & v.EPIDEMIOLOGICAL and "w" in words(example) and len(example) >= 6:
        return "iso", "assumed, since the labels are in ISO form"
    return "sunday", "assumed, as is usual for epidemiological weeks"


def out_of_place(
    years: np.ndarray, numbers: np.ndarray, unit: np.ndarray, per_year: int
) -> np.ndarray:
    """Positions whose label breaks the order of rows that otherwise follow one another."""
    key = years * per_year + numbers
    steps = np.diff(key)
    if (steps == -1).sum() > (steps == 1).sum():
        return len(key) - 1 - out_of_place(years[::-1], numbers[::-1], unit[::-1], per_year)
    if len(steps) < 4 or np.isin(steps, (0, 1)).mean() < 0.75:
        return np.array([], np.int64)
    # The neighbours leave room for exactly this row, but its label is somewhere else.
    room = key[2:] - key[:-2]
    stray = ((room == 2) | ((room == 1) & (numbers[2:] == 1))) & (np.abs(steps[:-1]) > 2)
    stray &= unit[2:] == unit[:-2]
    suspect = np.concatenate([[False], stray, [False]])
    if per_year == 52 or not np.diff(years).any():
        # The numbers start again but the year does not move on, or the other way about.
        wraps = (numbers[:-1] >= per_year) & (numbers[1:] == 1) & (np.diff(years) == 0)
        early = (np.diff(numbers) == 1) & (np.diff(years) == 1)
        suspect[1:] |= (wraps | early) & ~suspect[:-1] & (np.diff(unit) == 0)
    return np.flatnonzero(suspect)
