"""Places rows by their dates, helped by their neighbours and any labels beside them."""

import numpy as np

from dengue_jax.data.arrays import Dates, Integers, Mask, Rows
from dengue_jax.data.calendars import DAY, Calendar, Months, Weeks, YearWeeks, year_of
from dengue_jax.data.reader import vocabulary
from dengue_jax.data.reader.meaning.layout import Layout
from dengue_jax.data.reader.notes import Notes, counted, listing, quoted
from dengue_jax.data.reader.timing import dated
from dengue_jax.data.reader.timing.dated import Placement, describe_calendar
from dengue_jax.data.reader.timing.numbered import WEEK_CALENDARS, place_numbers
from dengue_jax.data.reader.timing.resolution import Spans
from dengue_jax.data.reader.vocabulary import words
from dengue_jax.errors import InputError

_SATURDAY = 5


def place_by_date(layout: Layout, spans: Spans, notes: Notes) -> Placement:
    _, once, inverse = np.unique(
        layout.stamps.of_row[spans.rows], return_index=True, return_inverse=True
    )
    rows, first = spans.rows[once], spans.first[once]
    if spans.frequency:
        placement = dated.place_ranges(first, spans.ends[once], spans.frequency)
    else:
        placement = _place_single_dates(layout, rows, first, notes)
    calendar = placement.calendar
    if layout.options.frequency in (None, calendar.frequency):
        notes.add(f"The periods are {describe_calendar(calendar)}.")
    slipped = dated.slipped(placement, first)[inverse]
    period, fits = placement.period[inverse], placement.fits[inverse]
    if layout.period_labels and calendar.frequency != "daily":
        period, fits = _reconcile(layout, spans, Placement(calendar, period, fits), slipped, notes)
    slipped &= ~fits
    shown = slipped & layout.options.wants(calendar, period) & ~np.isnan(layout.counts[spans.rows])
    if shown.any():
        notes.warn(
            f"The dates are a few days off the {describe_calendar(calendar)} in "
            f"{counted(shown.sum(), 'row')}, first in {layout.describe(spans.rows[shown][0])}. "
            "Each count was given to the nearest period."
        )
    return Placement(calendar, period, fits | slipped)


def _place_single_dates(layout: Layout, rows: Rows, dates: Dates, notes: Notes) -> Placement:
    options = layout.options
    frequency = _frequency(layout, dates)
    at_end = frequency == "weekly" and _marks_end(layout, rows, dates, notes)
    placement = dated.place_dates(dates, frequency, at_end)
    if options.frequency != frequency and not options.omits_zeros:
        dated.refuse_coarser_stretch(placement, lambda i: layout.describe(rows[i]))
    if frequency == "monthly" and (Months().start(placement.period) != dates).any():
        notes.add("Each date stands for the calendar month that holds it.")
    return placement


def _frequency(layout: Layout, dates: Dates) -> str:
    """The length of the file's own periods. Days may be added up into longer ones later."""
    options, wanted = layout.options, layout.options.frequency
    if options.omits_zeros:
        # One place's few dates may be far apart, so the whole table's are judged.
        every = np.unique(layout.stamps.first[layout.reported])
        own = dated.sparse_frequency(every[~np.isnat(every)], exact=options.count_rows)
    elif wanted and len(np.unique(dates)) < 2:
        return wanted
    else:
        own = dated.frequency_of(dates)
        if wanted and own == "weekly" and not dated.are_weeks(dates):
            own = "daily" if np.diff(np.unique(dates)).min() == DAY else wanted
    if (own, wanted) == ("weekly", "monthly"):
        raise InputError(
            "The dates are a week apart, and weeks do not add up to calendar months. "
            "Leave out --frequency."
        )
    return own if own == "daily" or wanted is None else wanted


def _marks_end(layout: Layout, rows: Rows, dates: Dates, notes: Notes) -> bool:
    if layout.options.date_marks:
        return layout.options.date_marks == "end"
    column = layout.stamps.columns[0]
    if words(column) & vocabulary.START:
        return False
    # How well each reading agrees with the calendar, and then with any week numbers.
    scores = []
    for at_end in (False, True):
        calendar, period, fits = dated.place_dates(dates, "weekly", at_end)
        usual = isinstance(calendar, YearWeeks) or calendar in WEEK_CALENDARS.values()
        agreeing = (_labelled(layout, rows, dates, calendar).period == period).sum()
        scores.append((fits.sum(), agreeing if usual and layout.period_labels else 0))
    if words(column) & vocabulary.END or scores[1] > scores[0]:
        why = "its name" if words(column) & vocabulary.END else "the calendar"
        notes.add(f"Each date in {quoted(column)} is the last day of its week, going by {why}.")
        return True
    # Saturday ends the usual epidemiological week, though Sri Lanka's begins on it.
    doubtful = dated.place_dates(dates, "weekly", False).calendar == Weeks(_SATURDAY)
    (notes.warn if doubtful else notes.add)(
        f"Each date in {quoted(column)} was taken as the first day of its week. "
        "If it is the last, pass --date-marks end."
    )
    return False


def _labelled(layout: Layout, rows: Rows, dates: Dates, calendar: Calendar) -> Placement:
    """Where the labels beside the dates would put these rows."""
    if (labels := layout.period_labels) is None:
        return Placement(calendar, np.zeros(len(rows), np.int64), np.zeros(len(rows), bool))
    stamp = labels.of_row[rows]
    numbers = (labels.month if isinstance(calendar, Months) else labels.week)[stamp]
    years = labels.year[stamp]
    # A bare week number belongs to whichever year brings it nearest to its date.
    days_each = 30 if isinstance(calendar, Months) else 7
    years = np.where(years > 0, years, year_of(dates + (183 - days_each * numbers) * DAY))
    placed = place_numbers(calendar, years, numbers)
    index = np.where(placed.fits, placed.period, np.iinfo(np.int64).min)
    return Placement(calendar, index, numbers > 0)


def _reconcile(
    layout: Layout, spans: Spans, by_date: Placement, slipped: Mask, notes: Notes
) -> tuple[Integers, Mask]:
    """Dates outrank labels, except a date that is off the calendar or takes another's place."""
    labels, (calendar, period, fits) = layout.period_labels, by_date
    assert labels is not None
    _, labelled, has_label = _labelled(layout, spans.rows, spans.first, calendar)
    distance = np.abs(labelled.astype(float) - period)
    seasonal = words(labels.columns[0]) & vocabulary.SEASON
    if seasonal or (has_label.sum() > 2 and (distance[has_label] > 1).mean() > 0.8):
        notes.add(f"The labels in {listing(labels.columns)} count from another start: not used.")
        return period, fits
    agree = fits & (labelled == period)
    taken = period[agree]
    doubtful = (~fits & (~slipped | (distance == 0))) | (fits & np.isin(period, taken))
    mend = has_label & ~agree & doubtful & (fits <= ~np.isin(labelled, taken))
    mend &= agree.sum() >= 0.8 * has_label.sum()
    if agree.any():  # A label with no year takes its date's, which may be the very slip.
        mend &= (labelled > taken.min() - 26) & (labelled < taken.max() + 26)
    for chosen, winner in ((mend, "label"), (has_label & ~agree & ~mend & fits, "date")):
        if chosen.any():
            row = spans.rows[chosen][0]
            label = "otherwise" if layout.table.private else quoted(labels.text(layout.table, row))
            notes.warn(
                f"The date contradicts the label in {counted(chosen.sum(), 'row')}: "
                f"{layout.describe(row)} is labelled {label}. The {winner} was used."
            )
    return np.where(mend, labelled, period), fits | mend
