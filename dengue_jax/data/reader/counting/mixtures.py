"""Rows that hold several series, which may overlap, and the safe way to choose among them."""

import dataclasses

import numpy as np

from dengue_jax.data.arrays import Floats, Rows
from dengue_jax.data.reader import vocabulary as v
from dengue_jax.data.reader.entries import Entries
from dengue_jax.data.reader.meaning.layout import Layout
from dengue_jax.data.reader.notes import flag, listing, quoted
from dengue_jax.data.reader.table import Table
from dengue_jax.data.reader.vocabulary import LEVEL, is_missing, is_total, words
from dengue_jax.errors import InputError


def choose_among(
    layout: Layout, columns: list[str], rows: Rows, entries: Entries | None = None
) -> InputError:
    """The first suggestion is the one that will be pasted, so it never counts a case twice."""
    table = layout.table
    values = {column: table.distinct(column, rows) for column in columns}
    # The disease comes first, and a column of occasional remarks last.
    of_dengue = {c for c in columns if any(words(name) & v.DENGUE for name in values[c][:500])}
    columns = sorted(columns, key=lambda c: (c not in of_dengue, "" in values[c], len(values[c])))
    column, names = columns[0], [name for name in values[columns[0]] if name]
    if table.private:
        return InputError(
            f"The rows mix several series: they differ in {listing(columns)}. Keep those that you "
            "want with --where, once for each value; or count them all by naming the column in "
            "--sum-over."
        )
    choices = "; ".join(
        f"{quoted(c)} has {listing(values[c], 50 // len(columns))}" for c in columns
    )
    wholes = [name for name in names if is_total(name)]
    if entries is not None:
        by_value = dataclasses.replace(entries, unit=table.group_codes([column], rows))
        if (unit := _sum_of_others(by_value)) is not None:
            wholes.append(table.cell(column, by_value.first_rows()[unit]))
    dengue = [name for name in names if words(name) & v.DENGUE]
    cases = [name for name in dengue or names if not words(name) & v.NOT_CASES]
    likeliest = (dengue and cases) or wholes or [n for n in cases if words(n) & v.CASES] or cases
    keep = flag("where", f"{column}={(likeliest or values[column])[0]}")
    measures = column in layout.diseases or column in of_dengue or len(cases) < len(names)
    if wholes or (measures and len(dengue) < len(names)):
        advice = f"Keep one, as in {keep}; repeat it to add others."
    elif words(column) & (v.AGE | v.SEX) and len(names) == len(values[column]):
        advice = f"Add them up with {flag('sum-over', column)}, or keep one, as in {keep}."
    else:
        advice = (
            f"Keep one, as in {keep}, or add them up with {flag('sum-over', column)} if they do "
            "not overlap."
        )
    return InputError(f"The rows mix several series: {choices}. {advice}")


def overlap(table: Table, entries: Entries, columns: list[str]) -> str | None:
    """Why the units seem to overlap, as a province does when listed among its own districts."""
    rows = entries.first_rows()
    levels = [name for name in table.names if words(name) & LEVEL and not table.is_numeric(name)]
    # A level belongs to its place, unlike an alert level that changes from week to week.
    levels = [
        name
        for name in table.varying(levels, rows)
        if table.group_codes([name, *columns], entries.row).max() < entries.units
    ]
    for column in levels + columns:
        names = table.distinct(column, rows)
        parents = {name.rpartition(", ")[0] for name in names} & set(names)
        if column in levels or parents - {""} or _unnamed_is_largest(table, entries, column):
            return (
                f"The rows mix places of different levels, which may overlap: {quoted(column)} has "
                f"{'several' if table.private else listing(sorted(names))}. Keep one place or one "
                "level with --where. If none lies within another, --sum-over confirms the sum."
            )
    if not table.private and (whole := _sum_of_others(entries)) is not None:
        column = max(columns, key=lambda name: len(table.distinct(name, rows)))
        name = table.cell(column, rows[whole])
        return (
            f"The counts of {quoted(name)} are the sum of other places in {quoted(column)}, so "
            f"adding them all would count cases twice. Keep one with "
            f"{flag('where', f'{column}={name}')}, or repeat --where for each place to add."
        )
    return None


def _unnamed_is_largest(table: Table, entries: Entries, column: str) -> bool:
    """A blank may mean "all of them" or "not known". The first would outweigh any one of them."""
    unnamed, counts = table.test(column, is_missing, entries.row), np.nan_to_num(entries.count)
    named = np.bincount(table.codes(column)[entries.row], counts * ~unnamed)
    return bool(unnamed.any() and counts[unnamed].sum() >= named.max())


def _sum_of_others(entries: Entries) -> int | None:
    """A unit that equals all the rest, or a run of its neighbours, period by period."""
    counts = np.nan_to_num(entries.count)
    totals = np.bincount(entries.unit, counts)
    order = np.argsort(entries.unit, kind="stable")
    bounds = np.searchsorted(entries.unit[order], np.arange(entries.units + 1))
    periods = entries.period - entries.period.min()

    def series(first: int, stop: int) -> Floats:
        part = order[bounds[first] : bounds[stop]]
        return np.bincount(periods[part], counts[part], periods.max() + 1)

    def same(whole: Floats, parts: Floats, tolerance: float) -> bool:
        enough = whole.sum() >= 30 and np.count_nonzero(whole) >= 3
        return bool(enough and np.abs(whole - parts).sum() <= tolerance * whole.sum())

    largest = int(totals.argmax())
    whole = series(largest, largest + 1)
    # Cases of unknown district put a published total a little above the sum of its parts.
    if entries.units > 2 and same(whole, series(0, entries.units) - whole, 0.02):
        return largest
    running = np.concatenate([[0], np.cumsum(totals)])
    for unit in np.argsort(-totals)[:200].tolist():
        after = int(np.searchsorted(running, running[unit + 1] + totals[unit]))
        before = int(np.searchsorted(running, running[unit] - totals[unit], "right")) - 1
        for first, stop in ((unit + 1, after), (before, unit)):
            fits = first >= 0 and stop <= entries.units and stop - first >= 2
            matches = fits and running[stop] - running[first] == totals[unit]
            if matches and same(series(unit, unit + 1), series(first, stop), 0):
                return unit
    return None
