"""Adds the entries of each period, and says what an absent one means."""

import numpy as np

from dengue_jax.data.arrays import Floats, Integers, Mask
from dengue_jax.data.calendars import reporting_year
from dengue_jax.data.reader.entries import Entries, Tally
from dengue_jax.data.reader.meaning.layout import Layout
from dengue_jax.data.reader.notes import Notes, counted, quoted
from dengue_jax.data.reader.table import near_twin
from dengue_jax.data.reader.timing.timeline import reported_periods
from dengue_jax.errors import InputError

_ABSENT_IS_ZERO = "If the file leaves out rows with no cases, pass --absent-is-zero."


def add_up(layout: Layout, entries: Entries, notes: Notes) -> Tally:
    """The count of every period from the first to the last. A sum that lacks a part is missing."""
    options, known = layout.options, entries.period
    if options.omits_zeros:  # A place with no rows in the table's first periods had no cases.
        known = np.union1d(known, reported_periods(layout, entries.calendar))
    period = np.arange(known.min(), known.max() + 1)

    def total(values: Floats | Mask) -> Floats:
        return np.bincount(entries.period - period[0], values, len(period)).astype(float)

    cases, reporting = total(np.nan_to_num(entries.count)), total(~np.isnan(entries.count))
    if options.omits_zeros:
        reporting = entries.units - total(np.isnan(entries.count))
    cases[reporting == 0] = np.nan
    if (partial := (reporting > 0) & (reporting < entries.units)).any():
        sparsest, advice = _sparsest(layout, entries)
        lacking = (
            f"Some of the {entries.units:,} series being added have no count in {partial.sum():,} "
            f"of {np.count_nonzero(reporting):,} periods (the sparsest is {sparsest})"
        )
        if options.partial_sums:
            notes.add(f"{lacking}. The rest were added up.")
        elif partial.sum() > (reporting == entries.units).sum():
            raise InputError(f"{lacking}, so the sums would be too low. {advice}")
        else:
            cases[partial] = np.nan
            notes.warn(f"{lacking}, which were left as missing. {advice}")
    if options.omits_zeros:
        _report_zeros(layout, Tally(entries.calendar, period, cases), known, notes)
    gaps = np.diff(np.flatnonzero(reporting)) - 1
    if gaps.sum() >= 3 and np.count_nonzero(gaps) > 1 and _seems_to_omit_zeros(layout, entries):
        notes.warn(f"No count is zero, and {gaps.sum():,} periods have none. {_ABSENT_IS_ZERO}")
    return Tally(entries.calendar, period, cases)


def _seems_to_omit_zeros(layout: Layout, entries: Entries) -> bool:
    """Counts that come down to 1 would sometimes be 0, if zeros were written."""
    settled = layout.options.omits_zeros or layout.options.cumulative
    return not settled and np.nanmin(entries.count) <= 2 and not (layout.counts == 0).any()


def _sparsest(layout: Layout, entries: Entries) -> tuple[str, str]:
    """The unit with the fewest counts, and what to do about the sums that lack it."""
    table, firsts = layout.table, entries.first_rows()
    unit = np.bincount(entries.unit, ~np.isnan(entries.count)).argmin()
    columns = table.varying(layout.units, firsts)
    name = " ".join(table.cell(column, firsts[unit]) for column in columns)
    sparsest = f"{'that' if table.private else quoted(name)} in {table.locate(firsts[unit])}"
    advice = "Keep fewer with --where, --from or --to."
    if not layout.options.cumulative:
        advice += " If low sums will do, --partial-sums adds up what there is."
    if _seems_to_omit_zeros(layout, entries):
        advice = f"{_ABSENT_IS_ZERO} Otherwise k{advice[1:]}"
    # The right spelling has no row in the periods of the wrong one.
    beside = entries.unit[np.isin(entries.period, entries.period[entries.unit == unit])]
    apart = np.delete(firsts, beside)
    for column in [] if table.private else columns:
        label = table.cell(column, firsts[unit])
        others = set(table.distinct(column, apart)) - set(table.distinct(column, firsts[beside]))
        if twin := near_twin(label, sorted(others)):
            advice = f"If {quoted(label)} is {quoted(twin)} misspelt, correct it. {advice}"
    return sparsest, advice


def _report_zeros(layout: Layout, tally: Tally, known: Integers, notes: Notes) -> None:
    wanted = layout.options.wants(tally.calendar, tally.period)
    if zeros := (wanted & (tally.cases == 0)).sum():
        notes.add(
            f"A period with no row or count has no cases, which leaves {counted(zeros, 'zero')}. "
            "The series runs from the first period in the whole table to the last."
        )
    years = reporting_year(tally.calendar, tally.period[wanted])
    if (empty := np.setdiff1d(years, reporting_year(tally.calendar, known))).size:
        notes.warn(
            f"The table has no row at all in {counted(len(empty), 'year')} from {empty[0]} to "
            f"{empty[-1]}, which were filled with zeros. If a year was left out or a date "
            "mistyped, keep the rest with --from or --to."
        )
