"""Rows that hold several series, which may overlap, and the safe way to choose among them."""

import dataclasses
import itertools
import re

import numpy as np

from dengue_jax.data.arrays import Floats, Integers, Mask, Rows
from dengue_jax.data.reader import vocabulary as v
from dengue_jax.data.reader.entries import Entries
from dengue_jax.data.reader.labels import parse_in_any_order
from dengue_jax.data.reader.meaning.layout import Layout
from dengue_jax.data.reader.notes import flag, listing, quoted
from dengue_jax.data.reader.table import Table
from dengue_jax.data.reader.vocabulary import LEVEL, is_missing, is_total, is_unnamed, words
from dengue_jax.errors import InputError

# Cases of unknown district put a published total a little above the sum of its parts.
_TOLERANCE = 0.02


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
        if (unit := sum_of_others(by_value)) is not None:
            wholes.append(table.cell(column, by_value.first_rows()[unit]))
    # Of two spellings, the commoner is the one to suggest.
    uses = dict(zip(table.texts(column), np.bincount(table.codes(column)[rows]), strict=False))
    dengue = sorted((name for name in names if words(name) & v.DENGUE), key=lambda n: -uses[n])
    cases = [name for name in dengue or names if not words(name) & v.NOT_CASES]
    likeliest = (dengue and cases) or wholes or [n for n in cases if words(n) & v.CASES] or cases
    keep = flag("where", f"{column}={(likeliest or values[column])[0]}")
    # Measures, such as suspected and confirmed cases, may hold one another, as a total does.
    measures = column in layout.diseases or any(words(n) & (v.CASES | v.NOT_CASES) for n in names)
    overlaps = wholes or (entries is not None and _unnamed_is_largest(layout, entries, column))
    if (measures and not words(column) & (v.AGE | v.SEX)) or overlaps or _nested(column, names):
        advice = f"Keep one, as in {keep}. Repeat --where only for values that share no case."
    elif all(map(parse_in_any_order, names)):
        advice = (
            f"If each row has only the cases that are new on its date, pass "
            f"{flag('sum-over', column)}. If later rows revise earlier ones, delete those."
        )
    elif words(column) & (v.AGE | v.SEX) and len(names) == len(values[column]):
        advice = f"Add them up with {flag('sum-over', column)}, or keep one, as in {keep}."
    else:
        advice = (
            f"Keep one, as in {keep}, or add them up with {flag('sum-over', column)} if they "
            "are separate parts of one count, as districts are."
        )
    return InputError(f"The rows mix several series: {choices}. {advice}")


def overlap(layout: Layout, entries: Entries, columns: list[str]) -> str | None:
    """Why the units seem to overlap, as a province does when listed among its own districts."""
    table, rows = layout.table, entries.first_rows()
    # A level belongs to its place, unlike an alert level that changes from week to week.
    levels = [
        name
        for name in table.varying(level_columns(table), rows)
        if table.group_codes([name, *columns], entries.row).max() < entries.units
    ]
    for column in levels + columns:
        names = table.distinct(column, rows)
        if nested := _nested(column, names):
            return (
                f"The ages in {quoted(column)} overlap{table.aside(*nested)}, so their sum counts "
                "cases twice. Repeat --where for each band to add."
            )
        if (
            column in levels
            or parents_of(names) & set(names)
            or _unnamed_is_largest(layout, entries, column)
        ):
            return (
                f"The rows mix places of different levels, which may overlap: {quoted(column)} has "
                f"{'several' if table.private else listing(sorted(names))}. Keep one place or one "
                "level with --where, or repeat --where for each place to add."
            )
    if not table.private and (whole := sum_of_others(entries)) is not None:
        column = max(columns, key=lambda name: len(table.distinct(name, rows)))
        name = table.cell(column, rows[whole])
        return (
            f"The counts of {quoted(name)} are the sum of other places in {quoted(column)}, so "
            f"adding them all would count cases twice. Keep one with "
            f"{flag('where', f'{column}={name}')}, or repeat --where for each place to add."
        )
    return None


def _nested(column: str, names: list[str]) -> tuple[str, ...]:
    """Two bands of ages that share more than an end, as "<5" and "0-14" do."""
    bands = {}
    for name in names[:200] if words(column) & v.AGE else ():
        if band := re.fullmatch(r"(?:(\d+) ?[-–] ?|<=? ?)(\d+)|(\d+) ?\+|>=? ?(\d+)", name):
            bands[name] = int(band[1] or band[3] or band[4] or 0), int(band[2] or 999)
    pairs = itertools.pairwise(sorted(bands, key=bands.__getitem__))
    return next(((a, b) for a, b in pairs if bands[a][1] > bands[b][0]), ())


def parents_of(names: list[str]) -> set[str]:
    """The wider areas in full names such as "Indonesia, Bali"."""
    return {name.rpartition(", ")[0] for name in names} - {""}


def unnamed_rows(layout: Layout, column: str, rows: Rows) -> Mask:
    """The rows with no label. NA is a label, unless the file writes it for other blanks too."""
    table = layout.table
    like_missing = table.test(column, is_missing, rows)
    others = [name for name in layout.places if name != column and like_missing.any()]
    unnamed = table.test(column, is_unnamed, rows)
    for name in others:
        for marker in v.NULLS.intersection(table.distinct(name, rows[~like_missing])):
            marked = table.test(column, marker.__eq__, rows)
            # Some row then lacks both names. Namibia is never in North America.
            unnamed |= marked & table.test(name, marker.__eq__, rows[marked]).any()
    return unnamed


def level_columns(table: Table, spatial: bool = False) -> list[str]:
    """Those named as a level. With `spatial`, only if the name or the cells speak of places."""
    levels = [name for name in table.names if words(name) & LEVEL and not table.is_numeric(name)]
    of_places = v.PLACE | {"spatial", "national", "nasional", "nacional"}
    return [
        name
        for name in levels
        if not spatial or any(words(text) & of_places for text in (name, *table.sample(name)))
    ]


def sums_up(
    period: Integers, counts: Floats, whole: Mask, parts: Mask, loosely: bool = True
) -> bool:
    """Whether the counts of `whole` are those of `parts` added up, period by period."""
    period, counts = period - period.min(), np.nan_to_num(counts)
    said, summed = (np.bincount(period, counts * mask) for mask in (whole, parts))
    if np.count_nonzero(said) < 3 and said.sum() < 10:
        return False
    # A published total may have a slip in it, or cover a place that is not listed.
    above = (said >= summed).all() and np.count_nonzero(said) >= 3
    tolerance = 0.2 if loosely and above else _TOLERANCE
    mostly = ((said == summed) & (said > 0)).sum() >= 0.75 * np.count_nonzero(said + summed)
    return bool(mostly or np.abs(said - summed).sum() <= tolerance * said.sum())


def _unnamed_is_largest(layout: Layout, entries: Entries, column: str) -> bool:
    """A blank may mean "all of them" or "not known". The first would outweigh any one of them."""
    unnamed, counts = unnamed_rows(layout, column, entries.row), np.nan_to_num(entries.count)
    named = np.bincount(layout.table.codes(column)[entries.row], counts * ~unnamed)
    return bool(unnamed.any() and counts[unnamed].sum() >= named.max())


def sum_of_others(entries: Entries) -> int | None:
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
    stands_out = (totals == totals[largest]).sum() == 1  # Or it is just another's twin.
    if (
        entries.units > 2
        and stands_out
        and same(whole, series(0, entries.units) - whole, _TOLERANCE)
    ):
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
