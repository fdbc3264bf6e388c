"""Splits rows among the places of `--by`. A name is never taken for a missing value by its look."""

import numpy as np

from dengue_jax.data.arrays import Rows
from dengue_jax.data.reader.counting.mixtures import (
    level_columns,
    parents_of,
    sums_up,
    unnamed_rows,
)
from dengue_jax.data.reader.meaning.layout import Layout
from dengue_jax.data.reader.notes import Notes, counted, listing, quoted
from dengue_jax.data.reader.vocabulary import is_missing, is_total
from dengue_jax.errors import InputError


def split_by(layout: Layout, column: str, rows: Rows, notes: Notes) -> dict[str, Rows]:
    """The rows of each place, by its name."""
    table = layout.table
    footers = ~layout.stamps.timed[rows] & np.isnan(layout.counts[rows])
    group = table.group_codes([column], rows)
    footers &= (np.bincount(group, ~footers) == 0)[group] | table.blank(column)[rows]
    names = table.aside(*filter(None, table.distinct(column, rows[footers])), most=5)
    message = f"Left out {counted(footers.sum(), 'row')} with no time or count{names}."
    notes.leave_out(rows[footers], "no time or count", message)
    rows = _with_a_place(layout, column, rows[~footers], notes)
    if not rows.size:
        raise InputError(f"{quoted(column)} is blank in the chosen rows. Group by another column.")
    group = table.group_codes([column], rows)
    order = np.argsort(group, kind="stable")
    members = np.split(rows[order], np.flatnonzero(np.diff(group[order])) + 1)
    places = {table.cell(column, own[0]): own for own in members}
    if doubtful := [name for name in places if is_missing(name)]:
        notes.add(f"{listing(doubtful)} in {quoted(column)} was read as a name, not as missing.")
    totals = [name for name in places if is_total(name)]
    if not totals and len(places) > 2 and not layout.options.count_rows:
        counts = np.nan_to_num(layout.counts[rows])
        sums = np.bincount(group, counts)
        largest = sums[group] == sums.max()
        if sums_up(layout.stamps.of_row[rows], counts, largest, ~largest, loosely=False):
            totals = table.distinct(column, rows[largest])
    if 0 < len(totals) < len(places):
        notes.warn(
            f"{listing(totals, 4)} in {quoted(column)} seems to be a total, and was read as one "
            "more place. A sum over all the places would count its cases twice."
        )
    return dict(sorted(places.items()))


def _with_a_place(layout: Layout, column: str, rows: Rows, notes: Notes) -> Rows:
    """A word such as NA names a place, unless its rows prove to stand for the whole."""
    table = layout.table
    # The rows that the user filtered out may show what a word means, too.
    blank, whole = (
        unnamed_rows(layout, column, np.arange(len(table)))[rows],
        np.zeros(len(rows), bool),
    )
    for text in filter(is_missing, table.distinct(column, rows)):
        own = table.test(column, text.__eq__, rows)
        others = ~own & ~blank
        # Of two places, one may well equal the other.
        several = blank[own].any() or table.group_codes([column], rows[others]).any()
        total = several and sums_up(layout.stamps.of_row[rows], layout.counts[rows], own, others)
        if total or _is_wider(layout, column, rows[own]):
            whole |= own
    for mask, reason, doubtful in (
        (whole, f"no name in {quoted(column)}, and of a wider area than the places", False),
        (blank & ~whole, f"no name in {quoted(column)}", True),
    ):
        if mask.any():
            cases = np.nansum(layout.counts[rows[mask]])
            message = (
                f"Left out {counted(mask.sum(), 'row')} with {reason}, the first in "
                f"{table.locate(rows[mask][0])}. No place has their {cases:,.12g} cases."
            )
            notes.leave_out(rows[mask], reason, message, doubtful=doubtful and cases > 0)
    return rows[~blank & ~whole]


def _is_wider(layout: Layout, column: str, rows: Rows) -> bool:
    """Whether another column puts these rows at a level above that of the named places."""
    table = layout.table
    named = np.flatnonzero(~table.test(column, is_missing))
    return bool(named.size) and (
        any(
            not set(table.distinct(name, rows)) & set(table.distinct(name, named))
            for name in level_columns(table, spatial=True)
        )
        or any(
            set(table.distinct(name, rows)) <= parents_of(table.distinct(name, named))
            for name in layout.places
        )
    )
