"""Decides which places, sexes or ages are added up, without counting any case twice."""

import numpy as np

from dengue_jax.data.arrays import Mask
from dengue_jax.data.reader.counting.mixtures import overlap, sum_of_others, sums_up
from dengue_jax.data.reader.entries import Entries
from dengue_jax.data.reader.meaning.layout import Layout
from dengue_jax.data.reader.notes import Notes, listing
from dengue_jax.data.reader.table import Table
from dengue_jax.data.reader.vocabulary import is_missing, is_total, is_unnamed
from dengue_jax.errors import InputError


def without_overlap(layout: Layout, entries: Entries, notes: Notes) -> Entries:
    table = layout.table
    if entries.units == 1:
        return entries
    split = table.varying(layout.units, entries.row)
    entries = _without_empty_units(table, entries, split, notes)
    entries = _without_total_rows(table, entries, split, notes)
    split = table.varying(split, entries.row)
    # Places that were named one by one are added up, whatever they are.
    while split and _confirmed(layout, split) and not set(split) & set(layout.wanted):
        if table.private or (whole := sum_of_others(entries)) is None:
            break
        entries = _without_totals(table, entries, split, entries.unit == whole, notes, True)
    if split and (reason := overlap(layout, entries, split)):
        if not _confirmed(layout, split):
            raise InputError(reason)
        notes.warn(reason)
    return entries


def report_sum(layout: Layout, entries: Entries, notes: Notes) -> None:
    table = layout.table
    if entries.units > 1:
        split = table.varying(layout.units, entries.row)
        line = f"Added up {entries.units:,} series that differ in {listing(split)}"
        line += f"{table.aside(*table.distinct(split[-1], entries.row), most=4)}."
        if _confirmed(layout, split):
            notes.add(line)
        else:
            notes.warn(f"{line} --where keeps one, and --sum-over confirms the sum.")


def _confirmed(layout: Layout, split: list[str]) -> bool:
    places = set(split) & set(layout.places)
    return not places or bool(places & set(layout.summed))


def _without_empty_units(
    table: Table, entries: Entries, columns: list[str], notes: Notes
) -> Entries:
    """Drop the units that never have a count, such as headings between groups of districts."""
    empty = np.bincount(entries.unit, ~np.isnan(entries.count)) == 0
    if empty.any():
        names = table.distinct(columns[-1], entries.first_rows()[empty])
        message = (
            f"The sum leaves out {empty.sum():,} series with no counts at all{table.aside(*names)}."
        )
        notes.leave_out(entries.row[empty[entries.unit]], "no count", message, doubtful=True)
    return entries.keep(~empty[entries.unit])


def _without_total_rows(
    table: Table, entries: Entries, columns: list[str], notes: Notes
) -> Entries:
    """Drop the units that are labelled as totals, or have no label and sum up the others."""
    rows = entries.first_rows()
    totals, blanks = np.zeros(len(rows), bool), np.zeros(len(rows), np.int64)
    for column in columns:
        unnamed = table.test(column, is_unnamed, rows)
        totals |= table.test(column, is_total, rows)
        totals |= unnamed & table.test(table.names[0], is_total, rows)
        blanks = 2 * blanks + (unnamed | table.test(column, is_missing, rows) & (len(rows) > 2))
    # Each pattern of blank labels is a level: the districts, their provinces, the country.
    finest = ((blanks == blanks.min()) & ~totals)[entries.unit]
    for pattern in np.unique(blanks)[1:]:
        level = (blanks == pattern) & ~totals
        if sums_up(entries.period, entries.count, level[entries.unit], finest):
            totals |= level
    if not totals.any() or totals.all():
        return entries
    return _without_totals(table, entries, columns, totals[entries.unit], notes)


def _without_totals(
    table: Table,
    entries: Entries,
    columns: list[str],
    totals: Mask,
    notes: Notes,
    doubtful: bool = False,
) -> Entries:
    stated, parts = entries.keep(totals), entries.keep(~totals)
    names = [" ".join(table.cell(c, row) for c in columns).strip() for row in stated.first_rows()]
    line = f"Left out the totals among {listing(columns)}"
    line += table.aside(*filter(None, names), most=5)
    said, summed = np.nansum(stated.count), np.nansum(parts.count)
    if doubtful:
        line += ", whose counts are the sum of others. To add them too, name each with --where"
    elif said == summed:
        line += ", which agree with the rest"
    elif doubtful := stated.units == 1:
        line += f": they come to {said:,.12g}, and the other rows to {summed:,.12g}. "
        line += "To read the totals instead, choose them with --where"
    notes.leave_out(stated.row, "totals of other rows", f"{line}.", doubtful)
    return parts
