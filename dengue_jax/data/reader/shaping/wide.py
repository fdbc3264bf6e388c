"""Tables with months, weeks, days or years across the top."""

import dataclasses
import itertools
import re
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from dengue_jax.data.arrays import Rows
from dengue_jax.data.reader import vocabulary
from dengue_jax.data.reader.grid import check_size, text_column
from dengue_jax.data.reader.labels import parse_bare_number, parse_in_any_order
from dengue_jax.data.reader.notes import Notes, counted, listing, quoted
from dengue_jax.data.reader.numerals import is_number
from dengue_jax.data.reader.table import Table
from dengue_jax.data.reader.vocabulary import is_total, is_unknown, words
from dengue_jax.errors import InputError

_WITHIN_YEAR = vocabulary.MONTH | vocabulary.WEEK
_SHORTEST_RUN = 6


class Heading(NamedTuple):
    year: str
    period: str
    measure: tuple[str, ...]


def may_head_period(cell: str) -> bool:
    return cell.isdecimal() or any(_split(cell)[:2])


def heads_periods(row: list[str]) -> bool:
    """Whether this row of a file is a header that has periods across it."""
    numbers = [cell for cell in row if is_number(cell)]
    headings = [_split(cell) for cell in row if cell]
    periods = {(h.year, h.period) for h in headings if h.period}
    years = {h.year for h in headings if h.year and not h.period}
    if len(periods) >= 3 and all(any(_split(number)[:2]) for number in numbers):
        return True
    if periods:
        return False
    if years and all(_split(number).year for number in numbers):
        others = [cell for cell in row if cell and not _split(cell).year]
        down = any(words(cell) & _WITHIN_YEAR and len(cell) < 40 for cell in others)
        return bool(not _split(row[0]).year and (down or len(years) > 2))
    return not is_number(row[0]) and _counts_up(numbers)


def to_long(table: Table, paths: list[list[str]], cases: str | None, notes: Notes) -> Table:
    """One row for each row and period of a wide table. A long table is returned as it is."""
    numbered = _counts_up([cell for path in paths for cell in path if re.fullmatch(r"\d\d?", cell)])
    headings = {
        name: _heading(path, numbered) for name, path in zip(table.names, paths, strict=True)
    }
    across = {name: heading for name, heading in headings.items() if heading.period}
    if len({heading[:2] for heading in across.values()}) < 3:
        across = {n: h for n, h in headings.items() if h.year and _is_year_of_counts(n, h)}
        others = [name for name in table.names if name not in across]
        if not across or not any(_has_periods(table, name) for name in others):
            return table
        if cases is not None and (chosen := table.lookup(cases)) in across:
            return dataclasses.replace(table, title=chosen)
        if len({h.year for h in across.values()}) == 1 and all(h.measure for h in across.values()):
            # "Cases 2024" is an ordinary column whose name happens to give the year.
            return dataclasses.replace(table, title="\n".join([table.title, *across]))
    else:
        _refuse_unread_heading(table, across)

    shared = [part for part in next(iter(across.values())).measure if _in_all(part, across)]
    blocks: dict[tuple[str, str], dict[str, str]] = {}
    for name, (year, period, parts) in across.items():
        own = [part for part in parts if part not in shared]
        fallback = [part for part in shared if not words(part) <= _WITHIN_YEAR | {"ke"}]
        measure = " ".join(own or fallback) or "cases"
        if blocks.setdefault((year, period), {}).setdefault(measure, name) != name:
            raise InputError(
                f"Two columns are both headed {quoted(f'{period} {year}'.strip())}. Add the year, "
                "or what each one counts, to their headings."
            )
    kept = [name for name in table.names if name not in across]
    measures = list(dict.fromkeys(measure for block in blocks.values() for measure in block))
    filled = _without_footers(table, list(across))
    source = table.cells.iloc[filled]
    if (below := np.arange(filled.max(initial=-1) + 1, len(table))).size:
        labels_below = table.aside(*filter(None, table.distinct(table.names[0], below)), most=5)
        notes.add(f"Left out {counted(len(below), 'row')} below the last count{labels_below}.")
    check_size(len(source) * len(blocks), len(kept) + len(measures) + 2)

    rows = np.repeat(np.arange(len(source)), len(blocks))
    block_of_row = np.tile(np.arange(len(blocks)), len(source))
    # A year in the corner of the header dates the table, and does not name its column.
    corner = {name: f"column {i + 1}" for i, name in enumerate(kept) if _is_year(name)}
    long = source[kept].iloc[rows].rename(columns=corner)
    years, periods = zip(*blocks, strict=True)
    unit = _unit(" ".join(shared), table.title if numbered else "")
    for name, labels in (("year", years), (unit, periods)):
        if any(labels):
            long[_unused(name, long)] = text_column(np.array(labels, object)).take(block_of_row)
    empty = text_column(np.full(len(source), "", object))
    names = []
    for measure in measures:
        stacked = pd.api.types.union_categoricals(
            [source[b[measure]].array if measure in b else empty for b in blocks.values()]
        )
        names.append(_unused(measure, long))
        long[names[-1]] = stacked.take(block_of_row * len(source) + rows)
    first, *_, last = [*across, *across][: max(2, len(across))]
    notes.add(
        f"Time runs across {counted(len(across), 'column')}, {quoted(first)} to {quoted(last)}. "
        f"Each row of the file counts as {len(blocks):,}, one for each period."
    )
    for name in kept:
        if is_unknown(name) and any(re.match("[1-9]", text) for text in table.distinct(name)):
            notes.warn(f"Left out the cases under {quoted(name)}, whose period is unknown.")
    title = "\n".join([table.title, *corner, *shared])
    return dataclasses.replace(
        table, cells=long, damage=table.damage[filled][rows], title=title, measures=tuple(names)
    )


@lru_cache(maxsize=4096)
def _split(cell: str) -> Heading:
    """The year, the period and the rest of a heading such as "Jan", "kasus_2023" or "Jan P"."""
    if len(cell) > 80:
        return Heading("", "", (cell,))
    if _is_year(cell):
        return Heading(cell, "", ())
    if parse_in_any_order(cell) or (len(cell) in (6, 8) and parse_bare_number(cell, "date")):
        return Heading("", cell, ())
    parts = re.split(r"[\s_]+", cell)
    cuts = [(parts[:i], parts[i:]) for i in range(len(parts) - 1, 0, -1)]
    cuts += [(parts[i:], parts[:i]) for i in range(1, len(parts))]
    for time, rest in cuts:
        if parse_in_any_order(" ".join(time)) and not any(part.isdecimal() for part in rest):
            return Heading("", " ".join(time), (" ".join(rest),))
    for time, rest in cuts:
        if _is_year(" ".join(time)):
            name = " ".join(part for part in rest if not words(part) & vocabulary.YEAR)
            return Heading(time[0], "", (name,) if name else ())
    return Heading("", "", (cell,))


def _is_year(cell: str) -> bool:
    return cell[:4].isdecimal() and bool(parse_bare_number(cell, "year"))


def _heading(path: list[str], numbered: bool) -> Heading:
    parts = [
        Heading("", cell, ()) if numbered and re.fullmatch(r"\d\d?", cell) else _split(cell)
        for cell in path
    ]
    # Of "Jan" over "Week 1", the lower and finer heading names the period.
    periods = [part.period for part in parts if part.period]
    return Heading(
        next((part.year for part in parts if part.year), ""),
        periods[-1] if periods else "",
        tuple(word for part in parts for word in part.measure),
    )


def _counts_up(numbers: list[str]) -> bool:
    """Whether these are week or month numbers in order, perhaps repeated or starting again."""
    if not all(number.isdecimal() and len(number) <= 2 for number in numbers):
        return False
    values = [int(number) for number, _ in itertools.groupby(numbers)]
    steps = itertools.pairwise(values)
    return len(values) >= _SHORTEST_RUN and all(
        b == a + 1 or (b == 1 and a >= 12) for a, b in steps
    )


def _is_year_of_counts(name: str, heading: Heading) -> bool:
    return not heading.period and not words(name) & (vocabulary.POPULATION | _WITHIN_YEAR)


def _has_periods(table: Table, column: str) -> bool:
    """Whether the column holds weeks or months that still need a year."""
    labels = [parse_in_any_order(text) for text in table.sample(column)]
    if any(label and (label.first or label.year) for label in labels):
        return False
    return bool(words(column) & _WITHIN_YEAR) or 2 * sum(map(bool, labels)) > len(labels)


def _refuse_unread_heading(table: Table, across: dict[str, Heading]) -> None:
    """A misspelt month between two others would otherwise become a missing period."""
    inside = [i for i, name in enumerate(table.names) if name in across]
    summaries = re.compile(r"(?i)\b(q|tw|triwulan|trimestre|quarter|semest\w+|ir|cfr)(\b|\d)")
    strays = [
        name
        for name in table.names[inside[0] : inside[-1]]
        if name not in across
        and table.is_numeric(name)
        and not (is_total(name) or words(name) & vocabulary.AMOUNT or summaries.search(name))
    ]
    if strays:
        raise InputError(
            f"Cannot read the heading {listing(strays)} as a period, though it lies between "
            "periods. Correct it, or delete the column."
        )


def _in_all(part: str, across: dict[str, Heading]) -> bool:
    return all(part in heading.measure for heading in across.values())


def _without_footers(table: Table, across: list[str]) -> Rows:
    """The rows that hold a count or a dash, or lie above one that does, less repeated headers."""
    numbers = np.zeros(len(table), bool)
    repeated = table.test(across[0], lambda text: not (is_number(text) or table.is_missing(text)))
    for name in across:
        numbers |= table.test(name, lambda t: is_number(t) or (t != "" and table.is_missing(t)))
        repeated &= table.test(name, name.__contains__)
    return np.flatnonzero(np.logical_or.accumulate(numbers[::-1])[::-1] & ~repeated)


def _unit(*texts: str) -> str:
    """The name for the new column of periods, which later tells week 3 from month 3."""
    for text in texts:
        weeks = words(text) & (vocabulary.WEEK | {"weekly", "mingguan", "semanal"})
        months = words(text) & (vocabulary.MONTH | {"monthly", "bulanan", "mensal", "mensual"})
        if bool(weeks) != bool(months):
            return "week" if weeks else "month"
        if words(text) & vocabulary.DAY:
            return "day"
    return "period"


def _unused(name: str, frame: pd.DataFrame) -> str:
    while name in frame:
        name += " (across)"
    return name
