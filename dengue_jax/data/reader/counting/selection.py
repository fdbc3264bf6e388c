"""Chooses rows: those that the user asked for, less footers and totals."""

import re

import numpy as np

from dengue_jax.data.arrays import Mask, Rows
from dengue_jax.data.reader.counting.coarsening import final_periods
from dengue_jax.data.reader.counting.mixtures import choose_among
from dengue_jax.data.reader.entries import Entries
from dengue_jax.data.reader.labels import year_limit
from dengue_jax.data.reader.meaning.columns import is_other
from dengue_jax.data.reader.meaning.layout import Layout
from dengue_jax.data.reader.notes import Notes, counted, flag, listing, quoted
from dengue_jax.data.reader.options import OUTSIDE_WINDOW
from dengue_jax.data.reader.table import label_key, near_twin, suggestion
from dengue_jax.data.reader.vocabulary import (
    DENGUE_FORMS,
    fold,
    is_missing,
    is_total,
    is_unknown,
    words,
)
from dengue_jax.errors import InputError

_FEWEST_SHARING = 5


def matching_rows(layout: Layout, rows: Rows, notes: Notes) -> Rows:
    """The rows that have, in every column, one of the values wanted for it."""
    table = layout.table
    for position, (column, values) in enumerate(layout.wanted.items()):
        keys = np.array([label_key(text) for text in table.texts(column)], object)
        keep = np.zeros(len(rows), bool)
        for value in values:
            match = (keys == label_key(value))[table.codes(column)[rows]]
            if not match.any() and is_total(value):
                # "TOTAL" merged across the first cells is stored in the leftmost of them.
                match = table.blank(column)[rows] & table.test(table.names[0], is_total, rows)
            if not match.any():
                present = _showable(layout, column, rows)
                raise InputError(
                    f"--where: no row {'that is left ' if position else ''}has {quoted(value)} in "
                    f"{quoted(column)}.{suggestion(value, present)} "
                    + (f"It holds {listing(present, 20)}." if present else "Check the spelling.")
                )
            keep |= match
        if not table.private:
            _report_misspelling(layout, column, rows[keep], rows[~keep], notes)
        notes.filter_out(rows[~keep], f"another value of {quoted(column)}")
        rows = rows[keep]
        notes.add(f"Kept the rows where {quoted(column)} is {listing(values)}.")
    return rows


def _showable(layout: Layout, column: str, rows: Rows) -> list[str]:
    """The values to choose from. Of patients' cells, only a place or disease that many share."""
    table = layout.table
    if table.private:
        codes = table.codes(column)[rows]
        many = np.bincount(codes)[codes] >= _FEWEST_SHARING
        rows = rows[many & (column in layout.places + layout.diseases)]
    return [text for text in table.distinct(column, rows) if text]


def _report_misspelling(
    layout: Layout, column: str, kept: Rows, others: Rows, notes: Notes
) -> None:
    """Another spelling of the label fills only periods in which the chosen one has no row."""
    table, stamp = layout.table, layout.stamps.of_row
    others = others[~np.isnan(layout.counts[others])]
    codes = table.codes(column)[others]
    others = others[~np.isin(codes, codes[np.isin(stamp[others], stamp[kept])])]
    for name in table.distinct(column, kept)[:20]:
        if twin := near_twin(name, table.distinct(column, others)):
            notes.warn(
                f"{quoted(column)} also has {quoted(twin)}, in periods that {quoted(name)} lacks. "
                f"If they are the same, add {flag('where', f'{column}={twin}')} --partial-sums."
            )


def timed_rows(layout: Layout, rows: Rows, notes: Notes) -> Rows:
    """The rows with a readable time. Any other must be a footer, a total or a repeated header."""
    timed, others = rows[layout.stamps.timed[rows]], rows[~layout.stamps.timed[rows]]
    empty = np.isnan(layout.counts[others])
    if empty.any():
        notes.leave_out(others[empty], "no time or count")
        _report_garbled(layout, others[empty], timed, notes)
    if not empty.all():
        account = _undated_patients if layout.options.count_rows else _totals_and_unknowns
        account(layout, others[~empty], timed, notes)
    if not timed.size:
        raise InputError(f"None of the chosen rows has a time in {listing(layout.stamps.columns)}.")
    return timed


def one_disease(layout: Layout, rows: Rows, notes: Notes) -> None:
    table = layout.table
    for column in table.varying(layout.diseases, rows):
        names = [name for name in table.distinct(column, rows) if name]
        # A patient has one row, so the forms of dengue cannot overlap as columns of counts may.
        if layout.options.count_rows and all(words(name) & DENGUE_FORMS for name in names):
            notes.add(f"Every form of dengue in {quoted(column)} was counted.")
        elif not layout.options.count_rows or len(names) > 1:
            raise choose_among(layout, [column], rows)
    # A column that is only called "value" has its meaning from such a label.
    for column in [] if table.private else layout.diseases:
        names = table.distinct(column, rows)
        if column not in layout.wanted and len(names) == 1 and is_other(names[0]):
            notes.warn(
                f"Every row has {quoted(names[0])} in {quoted(column)}, which may not be cases of "
                f"dengue. {flag('where', f'{column}={names[0]}')} confirms it."
            )


def in_window(layout: Layout, entries: Entries, notes: Notes) -> Entries:
    options = layout.options
    if not entries.row.size:
        raise InputError("The chosen rows have no counts. Choose others.")
    calendar, period = final_periods(options, entries.calendar, entries.period)
    if not (keep := options.wants(calendar, period)).any():
        first, last = (str(day) for day in calendar.start(np.sort(period)[[0, -1]]))
        digits = 4 if layout.table.private else 10
        raise InputError(
            f"No period is left by --year, --from and --to. The rows start from {first[:digits]} "
            f"to {last[:digits]}."
        )
    # A running total needs the period before the first one wanted.
    keep = period <= period[keep].max() if options.cumulative else keep
    notes.filter_out(entries.row[~keep], OUTSIDE_WINDOW)
    return entries.keep(keep)


def check_values(layout: Layout, rows: Rows, notes: Notes) -> None:
    for values in (*layout.count_parts, *layout.covariates.values()):
        values.check(rows, notes)
    if np.isnan(layout.counts[rows]).all():
        counts = " + ".join(quoted(part.column) for part in layout.count_parts)
        why = ", since each lacks a part" * (len(layout.count_parts) > 1)
        raise InputError(
            f"{counts} is empty in the chosen rows{why}. Choose other "
            "rows or another column. If it holds formulas, open and save the workbook first."
        )


def _undated_patients(layout: Layout, rows: Rows, timed: Rows, notes: Notes) -> None:
    """A long list always has some. Many that are filled in but unreadable point to a misreading."""
    table, columns = layout.table, layout.stamps.columns
    unsaid = [table.test(name, lambda t: is_missing(t) or is_unknown(t), rows) for name in columns]
    garbled = rows[~np.any(unsaid, axis=0)]
    if len(garbled) > max(1, 0.05 * len(timed)):
        raise _unreadable(layout, garbled)
    message = (
        f"Left out {counted(len(rows), 'patient')} with no readable time in {listing(columns)}, "
        f"the first in {table.locate(rows[0])}."
    )
    notes.leave_out(rows, "no readable time", message, doubtful=True)


def _totals_and_unknowns(layout: Layout, rows: Rows, timed: Rows, notes: Notes) -> None:
    table, stamps, counts = layout.table, layout.stamps, layout.counts
    totals, unknown = np.zeros(len(rows), bool), np.zeros(len(rows), bool)
    for name in table.names:
        totals |= table.test(name, is_total, rows) & _may_label(layout, name, rows)
    for name in stamps.columns:
        unknown |= table.test(name, is_unknown, rows)
    total = np.nansum(counts[timed]) + counts[rows[unknown]].sum()
    if len(timed) > 1 and counts[rows[-1]] == total:
        # A last row that sums the rest needs no known label, unless it has a mistyped date.
        totals[-1] |= rows[-1] > timed[-1] and not re.search(r"\d", stamps.text(table, rows[-1]))
    if (wrong := rows[~totals & ~unknown]).size:
        raise _unreadable(layout, wrong)
    lost = counts[rows[~totals]].sum()
    message = f"Left out {lost:,.12g} cases whose period is marked as unknown."
    notes.leave_out(rows[~totals], "an unknown period", message, doubtful=lost > 0)
    stated, column = counts[rows[totals]], layout.count_parts[0].column
    line, doubtful = f"Left out {counted(len(stated), 'row')} of totals", False
    sums = table.test(table.names[0], lambda t: "total" in fold(t), rows[totals])
    if len(stated) == 1 and stated[0] == total:
        line += ", which agrees with the rest"
    elif len(stated) == 1 and sums[0] and timed.size and not table.measures and not table.parts:
        line += f": it says {stated[0]:,.12g}, but {quoted(column)} sums to {total:,.12g}"
        doubtful = True
    notes.leave_out(rows[totals], "totals of other rows", f"{line}.", doubtful)


def _unreadable(layout: Layout, rows: Rows) -> InputError:
    more, columns = f" and {len(rows) - 1:,} more" * (len(rows) > 1), layout.stamps.columns
    limit = year_limit(layout.table.cell(name, rows[0]) for name in columns)
    labelled = layout.period_labels and layout.period_labels.timed[rows].all()
    return InputError(
        f"Cannot read the time in {layout.describe(rows[0])}{more}, under {listing(columns)}."
        f"{limit} Correct it.{layout.advise_labels() if labelled else ''}"
    )


def _report_garbled(layout: Layout, rows: Rows, timed: Rows, notes: Notes) -> None:
    """Footnotes begin with words or marks. A row that begins like a date may be damaged data."""
    like_a_date = re.compile(r"\d+[-/.]\w+[-/.;,]")
    rows = rows[
        layout.table.test(layout.stamps.columns[0], lambda t: bool(like_a_date.match(t)), rows)
    ]
    if rows.size and timed.size:
        notes.warn(f"Neither a time nor a count can be read in {layout.describe(rows[0])}.")


def _may_label(layout: Layout, column: str, rows: Rows) -> Mask:
    """A "Total" in some other column, such as a case definition, does not excuse a bad date."""
    if column in layout.stamps.columns:
        return np.ones(len(rows), bool)
    return layout.table.test(layout.stamps.columns[-1], lambda text: not text, rows)
