"""Puts chosen rows on one calendar, and reports whatever contradicts it."""

import numpy as np

from dengue_jax.data.arrays import Mask, Periods, Rows
from dengue_jax.data.calendars import DAY, Calendar, Months, Weeks, YearWeeks, year_of
from dengue_jax.data.reader.entries import Entries
from dengue_jax.data.reader.meaning.layout import Layout
from dengue_jax.data.reader.notes import Notes, counted
from dengue_jax.data.reader.options import OUTSIDE_WINDOW
from dengue_jax.data.reader.timing.by_date import place_by_date
from dengue_jax.data.reader.timing.dated import Placement, describe_calendar
from dengue_jax.data.reader.timing.numbered import place_by_number, place_numbers
from dengue_jax.data.reader.timing.resolution import one_resolution
from dengue_jax.errors import InputError


def place(layout: Layout, rows: Rows, notes: Notes, longest: bool) -> Entries:
    """The rows that belong on the calendar, with the period and the unit of each."""
    spans = one_resolution(layout, _near_window(layout, rows, notes), notes, longest)
    rows, stamps, options = spans.rows, layout.stamps, layout.options
    # Patients are counted wherever they live.
    unit = layout.table.group_codes([] if options.count_rows else layout.units, rows)
    if np.isnat(spans.first).all():
        placement = place_by_number(layout, rows, unit, notes)
    else:
        placement = place_by_date(layout, spans, notes)
    calendar, period, fits = placement

    # Forms often have a week 53 in every year, left empty or zero where there is none.
    counts = layout.counts[rows]
    empty = np.isnan(counts) | ((stamps.week[stamps.of_row[rows]] == 53) & (counts == 0))
    first, last = options.window()
    outside = (
        (spans.first > last)
        | (spans.first < first)
        | ~options.wants(calendar, period - ~fits * np.isnat(spans.first))
    )
    if (wrong := ~fits & ~empty & ~outside).any():
        raise _misfit(layout, rows, wrong, placement)
    if (harmless := rows[~fits & empty]).size:
        message = (
            f"Left out {counted(len(harmless), 'empty row')} not on the calendar, such as "
            f"{layout.describe(harmless[0])}."
        )
        notes.leave_out(harmless, "no count, and not on the calendar", message)
    notes.filter_out(rows[~fits & ~empty], OUTSIDE_WINDOW)
    return Entries(rows, period, unit, counts, calendar).keep(fits)


def reported_periods(layout: Layout, calendar: Calendar) -> Periods:
    """The periods in which any row of the table, chosen or not, has a count."""
    stamps, reported = layout.stamps, layout.reported
    numbers = (stamps.month if isinstance(calendar, Months) else stamps.week)[reported]
    if not numbers.any():
        dates = stamps.first[reported]
        return calendar.index(dates[~np.isnat(dates)])
    _, period, fits = place_numbers(calendar, stamps.year[reported], numbers)
    return period[fits & (numbers > 0)]


def _near_window(layout: Layout, rows: Rows, notes: Notes) -> Rows:
    """Rows far outside --from and --to are dropped early, so that their faults do not count."""
    stamps, (first, last) = layout.stamps, layout.options.window()
    stamp = stamps.of_row[rows]
    dates, years = stamps.first[stamp], stamps.year[stamp]
    latest = last
    # A date may mark the end of its period, or be a day within one.
    if np.isnat(stamps.last).all() or (stamps.last - stamps.first <= DAY).any():
        month_end = Months().start(Months().index(np.array(last)) + 1) - DAY
        latest = max(last + 8 * DAY, month_end[()])
    late = np.where(np.isnat(dates), years > year_of(np.array(last)) + 1, dates > latest)
    early = np.where(np.isnat(dates), years < year_of(np.array(first)) - 1, dates < first)
    keep = ~late & (~early | layout.options.cumulative)
    if not keep.any():
        known = np.where(np.isnat(dates), years.astype(str), dates.astype(str)).tolist()
        digits = 4 if layout.table.private else 10
        raise InputError(
            f"No rows fall within --from and --to. These run from {min(known)[:digits]} to "
            f"{max(known)[:digits]}."
        )
    notes.filter_out(rows[~keep], OUTSIDE_WINDOW)
    return rows[keep]


def _misfit(layout: Layout, rows: Rows, wrong: Mask, placement: Placement) -> InputError:
    calendar, period, fits = placement
    stamps, where = layout.stamps, layout.describe(rows[wrong][0])
    stamp = stamps.of_row[rows[wrong][0]]
    if stamps.week[stamp] and isinstance(calendar, Weeks | YearWeeks):
        return InputError(
            f"There is a count for week 53 in {where}, but {stamps.year[stamp]} has only 52 "
            f"{describe_calendar(calendar)}. Correct its week or year, or name the file's "
            "calendar with --weeks: sunday, iso, or jan1 for weeks counted from 1 January."
        )
    advice = "Correct it, or keep one stretch with --from and --to."
    if fits.any() and period[wrong].min() > period[fits].max():
        advice = f"Correct it, or stop before it with --to {calendar.start(period[fits]).max()}."
    advice += layout.advise_labels()
    more = f" and {wrong.sum() - 1:,} more" * bool(wrong.sum() > 1)
    return InputError(
        f"The periods are {describe_calendar(calendar)}, but the date does not fit them in "
        f"{where}{more}. {advice}"
    )
