"""Joins sheets, files or stacked tables into one table, matching their columns by name."""

import itertools
import re

import numpy as np
import pandas as pd

from dengue_jax.data.reader.grid import Grid, check_size, text_column
from dengue_jax.data.reader.labels import years_in
from dengue_jax.data.reader.notes import Notes, counted, quoted
from dengue_jax.data.reader.numerals import is_number
from dengue_jax.data.reader.options import Options
from dengue_jax.data.reader.shaping.headers import head_of, is_dated_count, to_table, without_blanks
from dengue_jax.data.reader.shaping.wide import heads_periods
from dengue_jax.data.reader.table import Part, Table, letters
from dengue_jax.errors import InputError


def joined_table(grids: list[Grid], options: Options, notes: Notes) -> Table:
    if len(grids) == 1:
        return to_table(grids[0], options, notes)
    tables = []
    for position, grid in enumerate(grids):
        try:
            # What is assumed about the first is said once; doubts about the rest are still raised.
            tables.append(to_table(grid, options, notes.warnings_only() if position else notes))
        except InputError as error:
            raise InputError(f"In {_describe(grid)}: {error}") from None
    columns = _match_columns(tables)
    for grid, own in zip(grids[1:], columns[1:], strict=True):
        if len(own.keys() & columns[0].keys()) < min(2, len(own)):
            raise InputError(
                f"The columns of {_describe(grid)} are not those of {_describe(grids[0])}. Give "
                "them the same headings, or keep only one; --sheet chooses among sheets."
            )
    names = list(dict.fromkeys(name for own in columns for name in own))
    sizes = [len(table) for table in tables]
    check_size(sum(sizes), len(names))
    cells = {
        name: pd.api.types.union_categoricals(
            [
                text_column(table.cells[own[name]] if name in own else np.full(len(table), ""))
                for table, own in zip(tables, columns, strict=True)
            ]
        )
        for name in names
    }
    parts = _parts(grids, tables, columns)
    by_sheet = len({grid.sheet for grid in grids}) == len(grids)
    origin = ("sheet" if by_sheet else "table") + " name" * bool({"sheet", "table"} & set(names))
    cells[origin] = _repeated([part.sheet if by_sheet else _name(part) for part in parts], sizes)
    notes.add(f"Joined {len(tables)} tables. The column {quoted(origin)} tells them apart.")
    measures = [
        n for t, own in zip(tables, columns, strict=True) for n in own if own[n] in t.measures
    ]
    return Table(
        pd.DataFrame(cells, np.concatenate([table.cells.index for table in tables])),
        np.concatenate([table.damage for table in tables]),
        "\n".join(table.title for table in tables),
        tables[0].delimiter,
        tuple(dict.fromkeys(measures)),
        parts,
        origin,
        missing=tables[0].missing,
    )


def rows_outside(grid: Grid, table: Table, notes: Notes) -> int:
    """How many filled rows of the grid are not in the table. Any that look like data are named."""
    inside = table.cells.index
    if table.parts:
        on_sheet = np.array([part.sheet == grid.sheet for part in table.parts])
        inside = inside[on_sheet[table.part_of(np.arange(len(table)))]]
    cells = grid.cells.iloc[grid.header_rows :]
    outside = without_blanks(cells[~cells.index.isin(inside)])
    rows = zip(outside.index, head_of(outside), strict=False)
    if dated := [number for number, row in rows if _is_like_data(row)]:
        notes.warn(
            f"Took {counted(len(dated), 'row')} with numbers for a title or a header, "
            f"first row {dated[0]}{f' of {quoted(grid.sheet)}' * bool(grid.sheet)}. If they hold "
            "counts, move them below the header."
        )
    return len(outside)


def _is_like_data(row: list[str]) -> bool:
    return (is_dated_count(row) or sum(map(is_number, row)) >= 3) and not heads_periods(row)


def _match_columns(tables: list[Table]) -> list[dict[str, str]]:
    """For each table, its own name for each joined column. "Cases 2023" goes with "cases 2024"."""
    spelling: dict[str, str] = {}
    columns = []
    for table in tables:
        plain = [_without_year(name) for name in table.names]
        keys = [letters(name) for name in plain]
        columns.append(
            {
                spelling.setdefault(key, short) if keys.count(key) == 1 else name: name
                for name, short, key in zip(table.names, plain, keys, strict=True)
            }
        )
    return columns


def _without_year(name: str) -> str:
    if len(years_in(name)) != 1:
        return name
    return re.sub(r"[\s_]*\d{4}[\s_]*", " ", name).strip() or "cases"


def _parts(
    grids: list[Grid], tables: list[Table], columns: list[dict[str, str]]
) -> tuple[Part, ...]:
    parts: list[Part] = []
    first_rows = itertools.accumulate(map(len, tables), initial=0)
    for grid, table, own, first_row in zip(grids, tables, columns, first_rows, strict=False):
        # An untitled table continues the one above it.
        continues = parts and parts[-1].sheet == grid.sheet and table.title == grid.sheet
        title = parts[-1].title if continues else table.title
        parts.append(Part(first_row, grid.sheet, title, frozenset(own)))
    return tuple(parts)


def _name(part: Part) -> str:
    """The last line of its title, which stands nearest to it."""
    lines = [line for line in part.title.splitlines() if line and line != part.sheet]
    return lines[-1] if lines else part.sheet


def _repeated(texts: list[str], times: list[int]) -> pd.Categorical:
    return text_column(np.array(texts, object)).repeat(times)


def _describe(grid: Grid) -> str:
    first = grid.cells.index[0] if len(grid.cells) else 1
    return f"the table from row {first}" + (f" of {quoted(grid.sheet)}" if grid.sheet else "")
