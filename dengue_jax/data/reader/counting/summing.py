"""Reduces the rows of each period to one count, without counting any case twice."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dengue_jax.data.reader.counting.selection import label_key
from dengue_jax.data.reader.meaning.stamps import Stamps
from dengue_jax.data.reader.notes import Notes, counted, flag, listing, quoted
from dengue_jax.data.reader.table import Table
from dengue_jax.data.reader.vocabulary import LEVEL, is_missing, is_total, words
from dengue_jax.errors import InputError


@dataclass
class Entries:
    """Parallel arrays. A unit is one of the places (or sexes, or ages) that are added up."""

    row: np.ndarray
    period: np.ndarray
    unit: np.ndarray
    count: np.ndarray

    def keep(self, mask: np.ndarray) -> "Entries":
        unit, _ = pd.factorize(self.unit[mask])
        return Entries(self.row[mask], self.period[mask], unit, self.count[mask])

    @property
    def units(self) -> int:
        return int(self.unit.max()) + 1

    def first_rows(self) -> np.ndarray:
        """One row for each unit."""
        return self.row[np.unique(self.unit, return_index=True)[1]]


def group_codes(table: Table, columns: list[str], rows: np.ndarray) -> np.ndarray:
    """Numbers the distinct combinations of labels, in order of appearance."""
    group = np.zeros(len(rows), np.int64)
    for column in columns:
        codes, used = pd.factorize(table.codes(column)[rows])
        keys, _ = pd.factorize(np.array([label_key(t) for t in table.texts(column)[used]], object))
        group, _ = pd.factorize(group * len(used) + keys[codes])
    return group


def varying(table: Table, columns: list[str], rows: np.ndarray) -> list[str]:
    return [column for column in columns if group_codes(table, [column], rows).any()]


def without_empty_units(
    table: Table, entries: Entries, columns: list[str], notes: Notes
) -> Entries:
    """Drop the units that never have a count, such as headings between groups of districts."""
    empty = np.bincount(entries.unit, ~np.isnan(entries.count)) == 0
    if empty.any():
        names = table.distinct(columns[-1], entries.first_rows()[empty])
        notes.warn(f"The sum leaves out {listing(names)}, with no counts at all.")
    return entries.keep(~empty[entries.unit])


def without_total_rows(table: Table, entries: Entries, columns: list[str], notes: Notes) -> Entries:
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
    line = f"Left out the totals among {listing(columns)}"
    line += f" ({listing(filter(None, names), 5)})" if any(names) else ""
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


def without_duplicates(
    table: Table, stamps: Stamps, entries: Entries, labels: list[str], notes: Notes
) -> Entries:
    """Keep one of each exact duplicate. `labels` are the columns that might tell rows apart."""
    key, _ = pd.factorize(entries.period * entries.units + entries.unit)
    original = np.unique(key, return_index=True)[1][key]
    repeat = original != np.arange(len(key))
    if not repeat.any():
        return entries
    rows, earlier = entries.row[repeat], entries.row[original[repeat]]
    counts, earlier_counts = entries.count[repeat], entries.count[original[repeat]]
    conflict = (counts != earlier_counts) & ~(np.isnan(counts) & np.isnan(earlier_counts))

    def splits(column: str) -> bool:
        codes = group_codes(table, [column], entries.row)
        differs = (codes[repeat] != codes[original[repeat]]).any()
        # A serial number differs everywhere, and a measurement nearly so: neither is a category.
        few = 2 * (codes.max() + 1) <= len(codes)
        numeric = table.is_numeric(column)
        return bool(
            differs and (few or not numeric) and (not numeric or 2 * len(rows) >= key.max())
        )

    if splitting := sorted(filter(splits, labels), key=table.is_numeric):
        texts = [name for name in splitting if not table.is_numeric(name)]
        if texts or conflict.any():
            raise choose_among(table, (texts or splitting)[:4], entries.row)
    if conflict.any():
        i = conflict.argmax()
        values = [f"{x:.12g}".replace("nan", "none") for x in (earlier_counts[i], counts[i])]
        raise InputError(
            f"One period has conflicting counts: {values[0]} in "
            f"{stamps.describe(table, earlier[i])} and {values[1]} in "
            f"{stamps.describe(table, rows[i])}. Correct or delete one; if a column tells them "
            "apart, use it in --where or --sum-over."
        )
    notes.warn(
        f"Counted {counted(len(rows), 'duplicate row')} only once: "
        f"{stamps.describe(table, rows[0])} repeats row {table.row_number(earlier[0])}."
    )
    return entries.keep(~repeat)


def add_up(table: Table, entries: Entries, partial_sums: bool, notes: Notes) -> np.ndarray:
    """The count of every period from the first to the last. A sum that lacks a part is missing."""
    position = entries.period - entries.period.min()
    cases = np.bincount(position, np.nan_to_num(entries.count)).astype(float)
    reporting = np.bincount(position, ~np.isnan(entries.count))
    cases[reporting == 0] = np.nan
    partial = (reporting > 0) & (reporting < entries.units)
    if not partial.any():
        return cases
    sparsest = np.bincount(entries.unit, ~np.isnan(entries.count)).argmin()
    lacking = (
        f"Some of the {entries.units:,} series being added have no count in {partial.sum():,} of "
        f"{np.count_nonzero(reporting):,} periods (the sparsest begins in row "
        f"{table.row_number(entries.first_rows()[sparsest])})"
    )
    advice = "If no count means no cases, pass --partial-sums; or keep fewer with --where."
    if partial_sums:
        notes.add(f"{lacking}. The rest were added up.")
    elif partial.sum() > (reporting == entries.units).sum():
        raise InputError(f"{lacking}, so the sums would be too low. {advice}")
    else:
        cases[partial] = np.nan
        notes.warn(f"{lacking}, which were left as missing. {advice}")
    return cases


def choose_among(table: Table, columns: list[str], rows: np.ndarray) -> InputError:
    values = {column: table.distinct(column, rows) for column in columns}
    columns = sorted(columns, key=lambda column: len(values[column]))
    choices = "; ".join(
        f"{quoted(c)} has {listing(values[c], 50 // len(columns))}" for c in columns
    )
    dengue = [value for value in values[columns[0]] if "dengue" in value.lower()]
    example = f"{columns[0]}={(dengue or values[columns[0]])[0]}"
    return InputError(
        f"The rows mix several series: {choices}. Keep one, as in {flag('where', example)}, or "
        f"add them up with {flag('sum-over', columns[0])} if they do not overlap."
    )


def overlap(table: Table, entries: Entries, columns: list[str]) -> str | None:
    """Why the units seem to overlap, as a province does when listed among its own districts."""
    rows = entries.first_rows()
    levels = [name for name in table.names if words(name) & LEVEL and not table.is_numeric(name)]
    # A level belongs to its place, unlike an alert level that changes from week to week.
    levels = [
        name
        for name in varying(table, levels, rows)
        if group_codes(table, [name, *columns], entries.row).max() < entries.units
    ]
    for column in levels + columns:
        names = table.distinct(column, rows)
        parents = {name.rpartition(", ")[0] for name in names} & set(names)
        if column in levels or any(map(is_missing, names)) or parents - {""}:
            return (
                f"The rows mix places of different levels, which may overlap: {quoted(column)} has "
                f"{listing(sorted(names))}. Keep one place or one level with --where."
            )
    if (whole := _sum_of_others(entries)) is not None:
        column = max(columns, key=lambda name: len(table.distinct(name, rows)))
        name = table.cell(column, rows[whole])
        return (
            f"The counts of {quoted(name)} are the sum of other places in {quoted(column)}, so "
            f"adding them all would count cases twice. Keep one with "
            f"{flag('where', f'{column}={name}')}, or repeat --where for each place to add."
        )
    return None


def _sum_of_others(entries: Entries) -> int | None:
    """A unit that equals all the rest, or a run of its neighbours, period by period."""
    counts = np.nan_to_num(entries.count)
    totals = np.bincount(entries.unit, counts)
    order = np.argsort(entries.unit, kind="stable")
    bounds = np.searchsorted(entries.unit[order], np.arange(entries.units + 1))
    periods = entries.period - entries.period.min()

    def series(first: int, stop: int) -> np.ndarray:
        part = order[bounds[first] : bounds[stop]]
        return np.bincount(periods[part], counts[part], periods.max() + 1)

    def same(whole: np.ndarray, parts: np.ndarray, tolerance: float) -> bool:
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
