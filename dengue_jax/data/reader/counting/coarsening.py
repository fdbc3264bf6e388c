"""Adds days up into the weeks or months that `--frequency` asks for."""

import numpy as np

from dengue_jax.data.arrays import Periods
from dengue_jax.data.calendars import DAY, Calendar, Months
from dengue_jax.data.reader.entries import Tally
from dengue_jax.data.reader.notes import Notes, counted
from dengue_jax.data.reader.options import Options
from dengue_jax.data.reader.timing.dated import describe_calendar
from dengue_jax.data.reader.timing.numbered import WEEK_CALENDARS
from dengue_jax.errors import InputError


def final_periods(
    options: Options, calendar: Calendar, period: Periods
) -> tuple[Calendar, Periods]:
    """The calendar of the series, and where on it these periods of the file fall."""
    if options.frequency in (None, calendar.frequency):
        return calendar, period
    final = (
        Months() if options.frequency == "monthly" else WEEK_CALENDARS[options.weeks or "sunday"]
    )
    return final, final.index(calendar.start(period))


def add_up_days(days: Tally, options: Options, notes: Notes) -> Tally:
    calendar, of_day = final_periods(options, days.calendar, days.period)
    if calendar is days.calendar:
        return days
    other = "; --weeks chooses another calendar" * (
        calendar.frequency == "weekly" and not options.weeks
    )
    notes.add(f"Days were added up into {describe_calendar(calendar)}{other}.")
    period, position = np.arange(of_day[0], of_day[-1] + 1), of_day - of_day[0]
    cases = np.bincount(position, np.nan_to_num(days.cases)).astype(float)
    seen = np.bincount(position, ~np.isnan(days.cases))
    absent = (calendar.start(period + 1) - calendar.start(period)) // DAY - seen
    tally, wanted = Tally(calendar, period, cases), options.wants(calendar, period)
    cases[seen == 0] = np.nan
    short = wanted & (seen > 0) & (absent > 0)
    if options.omits_zeros:
        # The days before the first row and after the last may just have had no cases.
        short &= np.bincount(position, np.isnan(days.cases)) > 0
        for end in (0, -1):
            if wanted[end] and absent[end]:
                notes.add(f"The rows cover only part of the period from {tally.start(end)}.")
        tally.cut_short = bool(absent[-1] * np.nan_to_num(days.cases[-14:]).mean() >= 2)
    if not short.any():
        return tally

    lacking = f"{counted(short.sum(), 'period')} with no count for some days"
    lacking += f", the first from {tally.start(int(short.argmax()))}"
    advice = (
        "If a day with no count had no cases, pass --absent-is-zero; --partial-sums adds up the "
        "days that there are."
    )
    if options.partial_sums:
        notes.add(f"Added up {lacking}.")
        tally.cut_short |= bool(short[-1])
    elif short.sum() == (wanted & (seen > 0)).sum() or short[1:-1].sum() > wanted.sum() / 2:
        raise InputError(f"The sums would be too low in {lacking}. {advice}")
    else:
        advice = advice if short[1:-1].any() else "--partial-sums keeps them."
        notes.warn(
            f"Left as missing {lacking}, which hold {cases[short].sum():,.12g} cases. {advice}"
        )
        cases[short] = np.nan
    return tally
