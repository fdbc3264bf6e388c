"""Gives dates to numbered weeks and months."""

import itertools

import numpy as np
from jaxtyping import Int

from dengue_jax.data.arrays import Integers, Rows
from dengue_jax.data.calendars import DAY, MONDAY, SUNDAY, Calendar, Months, Weeks, YearWeeks
from dengue_jax.data.reader import vocabulary as v
from dengue_jax.data.reader.meaning.layout import Layout
from dengue_jax.data.reader.notes import Notes, counted, quoted
from dengue_jax.data.reader.timing.dated import Placement, describe_calendar
from dengue_jax.data.reader.vocabulary import fold, words

WEEK_CALENDARS: dict[str, Weeks | YearWeeks] = {
    "sunday": Weeks(SUNDAY),
    "iso": Weeks(MONDAY),
    "jan1": YearWeeks(52),
}


def place_by_number(layout: Layout, rows: Rows, unit: Integers, notes: Notes) -> Placement:
    stamps = layout.stamps
    years, weeks = stamps.year[stamps.of_row[rows]], stamps.week[stamps.of_row[rows]]
    numbers, moved = weeks + stamps.month[stamps.of_row[rows]], rows[:0]
    if not layout.options.count_rows:  # Patients come in no order.
        order, per_year = np.argsort(unit, kind="stable"), 52 if weeks.any() else 12
        if weeks.any() and len(stamps.columns) > 1:
            shift = np.zeros_like(years)
            under_way = stamps.year[(stamps.week > 3) & (stamps.week < 50)]
            shift[order] = _turn_of_year(years[order], weeks[order], unit[order], under_way)
            years, moved = years + shift, rows[shift != 0]
        strays = rows[order][_out_of_place(years[order], numbers[order], unit[order], per_year)]
        for found, outcome in (
            (moved, "The week straddles New Year, and was kept in the rows' order."),
            (strays, "It was read as labelled: check its year."),
        ):
            if found.size:
                notes.warn(
                    f"The label contradicts the order of the rows in {counted(len(found), 'row')}, "
                    f"first in {layout.describe(found.min())}. {outcome}"
                )
    if not weeks.any():
        return place_numbers(Months(), years, numbers)

    own = np.unique(years[(weeks == 53) & (layout.counts[rows] > 0)])
    key, reason = layout.options.weeks, "as asked"
    if key is None:
        column, long_years = stamps.columns[-1], own if own.size else layout.long_years
        key, reason = _by_dates_beside(layout, rows, years, weeks) or _choose_weeks(
            column, layout.table.cell(column, rows[0]), long_years, bool(moved.size)
        )
        reason += "; --weeks chooses another calendar"
    calendar = YearWeeks(53) if key == "jan1" and own.size else WEEK_CALENDARS[key]
    name = {"sunday": " (MMWR)", "iso": " (ISO)", "jan1": ""}[key]
    notes.add(f"Week numbers stand for {describe_calendar(calendar)}{name}: {reason}.")
    return place_numbers(calendar, years, weeks)


def place_numbers(
    calendar: Calendar, years: Integers, numbers: Int[np.ndarray, "..."]
) -> Placement:
    """Place week or month numbers. One that its year does not have does not fit."""
    if isinstance(calendar, Weeks | YearWeeks):
        index = calendar.week_one(years) + numbers - 1
        return Placement(calendar, index, index < calendar.week_one(years + 1))
    return Placement(Months(), (years - 1970) * 12 + numbers - 1, numbers <= 12)


def _by_dates_beside(
    layout: Layout, rows: Rows, years: Integers, weeks: Integers
) -> tuple[str, str] | None:
    """The calendar on which the dates beside the labels start their weeks, or else end them."""
    if not (beside := layout.dates_beside):
        return None
    dates = beside.first[beside.of_row[rows]]
    dated = ~np.isnat(dates)
    for at_end, (key, calendar) in itertools.product((0, 1), WEEK_CALENDARS.items()):
        period = place_numbers(calendar, years, weeks).period
        agree = calendar.start(period + at_end) - at_end * DAY == dates
        if agree.sum() > 0.8 * dated.sum():
            return key, f"the dates in {quoted(beside.columns[0])} agree"
    return None


def _choose_weeks(
    column: str, example: str, long_years: Integers, straddling: bool
) -> tuple[str, str]:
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
    if not name & v.EPIDEMIOLOGICAL and straddling:
        return "iso", "assumed, as is usual beside calendar years"
    return "sunday", "assumed, as is usual for epidemiological weeks"


def _turn_of_year(
    years: Integers, weeks: Integers, unit: Integers, under_way: Int[np.ndarray, " stamp"]
) -> Integers:
    """What to add to each year, where it is that of the week's date and not of its number.

    Software that takes both from one date labels the last week of 2020 as week 53 of 2021.
    `under_way` are the years that have rows far from New Year.
    """
    # The rows of one week, such as one for each disease, are judged as one.
    fresh = np.r_[True, (np.diff(years) != 0) | (np.diff(weeks) != 0) | (np.diff(unit) != 0)]
    year, week, unit = years[fresh], weeks[fresh], unit[fresh]
    steps = np.diff(week)[np.diff(unit) == 0]
    if len(steps) < 2 or max((steps == 1).mean(), (steps == -1).mean()) < 0.4:
        return np.zeros_like(years)
    forward = 1 if (steps == 1).sum() >= (steps == -1).sum() else -1

    def neighbour(offset: int, year_shift: int, late: bool) -> tuple[np.ndarray, np.ndarray]:
        """Whether that row is near the turn of the year, and whether there is no such row."""
        at = np.arange(len(week)) + offset * forward
        absent = (at < 0) | (at >= len(week))
        at = np.where(absent, 0, at)
        absent |= unit[at] != unit
        near = week[at] >= 50 if late else week[at] <= 3
        return ~absent & near & (year[at] == year + year_shift), absent

    after_december, first = neighbour(-1, -1, True)
    before_january, last = neighbour(1, 0, False)
    # A place's last row is in order as it stands, unless its year has not otherwise begun.
    early = before_january & (after_december | first)
    early |= after_december & last & ~np.isin(year, under_way)
    early &= week >= 52
    late = (week == 1) & neighbour(-1, 0, True)[0] & np.any(neighbour(1, 1, False), 0)
    late &= ~np.roll(early, forward)
    shift = late.astype(np.int64) - early
    # The order of a place's few scattered rows proves nothing, so they follow the other places.
    orderly = np.isin(unit, unit[1:][(np.diff(week) == forward) & (np.diff(unit) == 0)])
    label = 100 * year + week
    shift *= np.isin(label, label[orderly & (shift != 0)])
    return shift[np.cumsum(fresh) - 1]


def _out_of_place(years: Integers, numbers: Integers, unit: Integers, per_year: int) -> Integers:
    """Positions whose label breaks the order of rows that otherwise follow one another."""
    key = years * per_year + numbers
    steps = np.diff(key)
    if (steps == -1).sum() > (steps == 1).sum():
        return len(key) - 1 - _out_of_place(years[::-1], numbers[::-1], unit[::-1], per_year)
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
