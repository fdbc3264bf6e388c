"""Separates tables that stand one below another, as a table for each year often does."""

import dataclasses
import re

import numpy as np
import pandas as pd

from dengue_jax.data.reader.grid import Grid
from dengue_jax.data.reader.labels import parse_in_any_order, years_in
from dengue_jax.data.reader.numerals import is_number
from dengue_jax.data.reader.options import Options
from dengue_jax.data.reader.shaping.headers import (
    Row,
    head_of,
    header_span,
    kind_of,
    without_blanks,
)
from dengue_jax.data.reader.vocabulary import YEAR, words

# More repeats than this are the pages of one printed table.
_MOST_TABLES = 1000


def split_stacked(grid: Grid, options: Options) -> list[Grid]:
    """A grid for each table, with its own title and header."""
    if grid.header_rows or options.count_rows:
        return [grid]
    cells = without_blanks(grid.cells)
    if len(cells) < 4 or cells.shape[1] < 2:
        return [grid]
    head = head_of(cells)
    top, bottom = header_span(head, options)
    if top == bottom or bottom >= len(cells):
        return [grid]
    starts = _repeated_headers(cells, head, top, bottom)
    if starts:
        pieces = np.split(np.arange(len(cells)), starts)
    else:
        first, *sections = np.split(
            np.arange(len(cells)), _year_rows(cells, head[top:bottom], bottom)
        )
        pieces = [first, *(np.r_[rows[0], top:bottom, rows[1:]] for rows in sections)]
    if len(pieces) == 1:
        return [grid]
    tables = [cells.iloc[rows] for rows in pieces]
    # A form for a year still to come has a header and no counts.
    filled = [table for table in tables if _has_counts(head_of(table), options)]
    return [dataclasses.replace(grid, cells=table) for table in filled] or [grid]


def _repeated_headers(cells: pd.DataFrame, head: list[Row], top: int, bottom: int) -> list[int]:
    """Where each later table starts: at the title over a row that is like the first header."""
    key = max(range(top, bottom), key=lambda i: sum(map(bool, head[i][:3])))
    header, alike = head[key], np.zeros(len(cells), bool)
    for position in [i for i, cell in enumerate(header) if cell and not is_number(cell)][:3]:
        column = cells.iloc[:, position].array
        same = (column.categories.str.casefold() == header[position].casefold())[column.codes]
        alike |= same & (same.mean() <= 0.5)
    rows = bottom + np.flatnonzero(alike[bottom:])
    starts, end = [], bottom
    for row in rows.tolist() if len(rows) <= _MOST_TABLES else ():
        again, start = _row(cells, row), row - (key - top)
        if start < end or kind_of(again) != kind_of(header):
            continue
        while start > max(end, row - max(key, key - top + 1)) and _is_title(_row(cells, start - 1)):
            start -= 1
        # Plain names with no title only head another page, and are left out later.
        if start < row or again != header or kind_of(header) == "periods":
            starts.append(start)
        end = row + bottom - key
    return starts


def _year_rows(cells: pd.DataFrame, header: list[Row], bottom: int) -> list[int]:
    """Rows that hold only a year, which heads the rows below it under the table's one header."""
    if any(words(cell) & YEAR for row in header for cell in row):
        return []
    filled = np.sum([(cells[position] != "").to_numpy() for position in cells], 0, np.int32)
    found = np.zeros(len(cells), bool)
    for position in cells.columns[:2]:
        column = cells[position].array
        lone = np.unique(column.codes[filled == 1])
        found |= np.isin(column.codes, [code for code in lone if _is_year(column.categories[code])])
    rows = bottom + np.flatnonzero((found & (filled == 1))[bottom:])
    return rows.tolist() if len(rows) <= _MOST_TABLES else []


def _has_counts(head: list[Row], options: Options) -> bool:
    return any(is_number(cell) for row in head[header_span(head, options)[1] :] for cell in row[1:])


def _row(cells: pd.DataFrame, row: int) -> Row:
    return cells.iloc[row].tolist()


def _is_title(row: Row) -> bool:
    filled = list(dict.fromkeys(filter(None, row)))
    if len(filled) == 1:
        label = parse_in_any_order(filled[0])
        return not label or bool(label.year and not label.first)
    return len(filled) == 2 and _is_year(" ".join(filled))


def _is_year(text: str) -> bool:
    """Whether it says a year and no more, as "2024" and "Tahun: 2024" do."""
    rest = re.sub(r"\d{4}", "", text, count=1)
    return len(years_in(text)) == 1 and words(rest) <= YEAR
