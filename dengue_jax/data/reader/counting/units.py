"""Decides which places, sexes or ages are added up, without counting any case twice."""

import numpy as np

from dengue_jax.data.reader.counting.mixtures import overlap
from dengue_jax.data.reader.entries import Entries
from dengue_jax.data.reader.meaning.layout import Layout
from dengue_jax.data.reader.notes import Notes, listing
from dengue_jax.data.reader.table import Table
from dengue_jax.data.reader.vocabulary import is_total
from dengue_jax.errors import InputError


def without_overlap(layout: Layout, entries: Entries, notes: Notes) -> Entries:
    table = layout.table
    if entries.units == 1:
        return entries
    split = table.varying(layout.units, entries.row)
    entries = _without_empty_units(table, entries, split, notes)
    entries = _without_total_rows(table, entries, split, notes)
    split = table.varying(split, entries.row)
    if split and (reason := overlap(table, entries, split)):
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
        notes.warn(
            f"The sum leaves out {empty.sum():,} series with no counts at all{table.aside(*names)}."
        )
    return entries.keep(~empty[entries.unit])


def _without_total_rows(
    table: Table, entries: Entries, columns: list[str], notes: Notes
) -> Entries:
    """Drop the units that are labelled as totals of the others."""
    rows = entries.first_rows()
    totals = np.zeros(len(rows), bool)
    for column in columns:
        totals |= table.test(column, is_total, rows)
        unnamed = table.test(column, lambda text: not text, rows)
        totals |= unnamed & table.test(table.names[0], is_total, rows)
    if not totals.any() or totals.all():
        return entries
    stated, parts = entries.keep(totals[entries.unit]), entries.keep(~totals[entries.unit])
    names = [" ".join(table.cell(c, row) for c in columns).strip() for row in rows[totals][:50]]
    line = (
        f"Left out the totals among {listing(columns)}{table.aside(*filter(None, names), most=5)}"
    )
    if stated.units > 1:
        notes.add(f"{line}.")
    elif (said := np.nansum(stated.count)) == (summed := np.nansum(parts.count)):
        notes.add(f"{line}, which agree with the rest.")
    else:
        notes.warn(
            f"{line}: they come to {said:,.12g}, and the other rows to {summed:,.12g}. "
            "To read the totals instead, choose them with --where."
        )
    return parts
