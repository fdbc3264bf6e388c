"""Excel and OpenDocument workbooks, read by calamine."""

import contextlib
import datetime
import functools
import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import PurePosixPath
from xml.etree import ElementTree

import numpy as np
import pandas as pd
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, PasswordError
from python_calamine import SheetTypeEnum as SheetType

from dengue_jax.data.reader.grid import Grid, check_size, text_column
from dengue_jax.data.reader.labels import parse_in_any_order
from dengue_jax.data.reader.notes import Notes, listing, quoted
from dengue_jax.data.reader.numerals import is_number
from dengue_jax.data.reader.opening.choosing import choose
from dengue_jax.data.reader.options import Options
from dengue_jax.errors import InputError

MOST_WORKBOOK_BYTES = 512 * 1024**2
MOST_WORKBOOK_CELLS = 20_000_000

_BLOCK = 1 << 22
_TAIL = 1 << 12
_ERROR_CELL = re.compile(rb'<c r="([A-Z]{1,3})(\d+)"[^>]* t="e"[^>]*>[^#]*?<v>(#[^<]*)')


def read_workbook(content: bytes, options: Options, notes: Notes) -> list[Grid]:
    with _failures_explained():
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetType.WorkSheet]
        if not names:
            raise InputError("The workbook has no sheet of cells. Export it again with its data.")

        @functools.lru_cache(maxsize=1)
        def load(name: str) -> tuple[CalamineSheet, dict[tuple[int, int], str]]:
            errors = _scan(content, name)
            sheet = book.get_sheet_by_name(name)
            if sheet.end and (sheet.end[0] + 1) * (sheet.end[1] + 1) > MOST_WORKBOOK_CELLS:
                raise _too_large(name, f"row {sheet.end[0] + 1} and column {sheet.end[1] + 1}")
            return sheet, errors

        def is_table(name: str) -> bool:
            try:
                return _holds_values(load(name)[0], options.count_rows)
            except InputError:
                return True  # It is refused only if it is chosen.

        if len(names) > 1 or len(options.sheet) > 1:
            names = choose(names, options.sheet, is_table, "workbook")
            notes.add(f"The table is from the sheet{'s' * (len(names) > 1)} {listing(names, 30)}.")
        return [_grid(*load(name)) for name in names]


def check_unpacked_size(archive: zipfile.ZipFile) -> None:
    if sum(member.file_size for member in archive.infolist()) > MOST_WORKBOOK_BYTES:
        raise InputError(
            f"The workbook is past the limit of {MOST_WORKBOOK_BYTES // 1024**2} MiB unpacked. "
            "Save the sheet as CSV."
        )


@contextlib.contextmanager
def _failures_explained() -> Iterator[None]:
    try:
        yield
    except PasswordError:
        raise InputError("The workbook needs a password. Save a copy without one.") from None
    except BaseException as error:
        # A panic in calamine's Rust has a type that cannot be imported.
        known = isinstance(error, CalamineError | ElementTree.ParseError | KeyError)
        if not known and type(error).__name__ != "PanicException":
            raise
        if "limit" in str(error):
            raise InputError(
                f"A sheet is past the limit of {MOST_WORKBOOK_CELLS:,} cells. Delete any stray "
                "cell far from the table, or save the sheet as CSV."
            ) from None
        raise InputError(
            f"The workbook is damaged ({error}). Save it again, as .xlsx or CSV."
        ) from None


def _holds_values(sheet: CalamineSheet, dates_count: bool) -> bool:
    """A cover sheet or a page of notes has hardly any numbers."""
    cells = [cell for row in sheet.to_python(nrows=100) for cell in row]
    texts = [str(cell) for cell in cells if dates_count or not isinstance(cell, datetime.date)]
    return sum(is_number(t) or (dates_count and bool(parse_in_any_order(t))) for t in texts) >= 3


def _grid(sheet: CalamineSheet, errors: dict[tuple[int, int], str]) -> Grid:
    rows, (top, left) = sheet.to_python(), sheet.start or (0, 0)
    check_size(len(rows), sheet.width)
    for (row, column), text in errors.items():
        rows[row - 1 - top][column - 1 - left] = text
    columns = {
        # As text, or True would be merged with the count 1.
        position: text_column(np.array([str(v) if type(v) is bool else v for v in cells], object))
        for position, cells in enumerate(zip(*rows, strict=True))
    }
    return Grid(
        pd.DataFrame(columns, pd.RangeIndex(top + 1, top + len(rows) + 1)), sheet=sheet.name
    )


def _scan(content: bytes, name: str) -> dict[tuple[int, int], str]:
    """The cells such as #REF!, which calamine reads as empty. Refuses a sheet past the limit.

    calamine allocates a sheet's whole rectangle, so one far cell can cost gigabytes.
    """
    errors: dict[tuple[int, int], str] = {}
    widest, lowest, cells = (b"A", b"1"), (b"A", b"1"), 0
    for block in _sheet_xml(content, name):
        wider = _filled_cells(block, _wider_than(widest[0]))
        widest = max([widest, *dict(wider).items()], key=lambda cell: _column_number(cell[0]))
        lowest = (_filled_cells(block[-_TAIL:]) or _filled_cells(block) or [lowest])[-1]
        if (cells := cells + block.count(b"</c>")) > MOST_WORKBOOK_CELLS:
            raise _too_large(name, f"{cells:,} cells")
        if _column_number(widest[0]) * int(lowest[1]) > MOST_WORKBOOK_CELLS:
            corners = dict.fromkeys(b"".join(cell).decode() for cell in (widest, lowest))
            raise _too_large(name, f"the cell {' and the cell '.join(corners)}")
        if b't="e"' in block:
            for column, row, text in _ERROR_CELL.findall(block):
                errors[int(row), _column_number(column)] = text.decode()
    return errors


def _filled_cells(xml: bytes, columns: bytes = rb"[A-Z]+") -> list[tuple[bytes, bytes]]:
    return re.findall(rb'<c r="(%b)(\d+)"[^>]*(?<!/)><[^/]' % columns, xml)


def _wider_than(column: bytes) -> bytes:
    """A pattern for the columns to its right, so that the many cells within it cost no time."""
    later = [
        b"%b[^A-%c\\d][A-Z]{%d}" % (column[:i], column[i], len(column) - i - 1)
        for i in range(len(column))
    ]
    return b"|".join([*later, b"[A-Z]{%d,}" % (len(column) + 1)])


def _sheet_xml(content: bytes, name: str) -> Iterator[bytes]:
    """A sheet of an .xlsx file, in blocks that split no cell. Other formats give nothing."""
    if not content.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return
        sheets, links = (
            ElementTree.fromstring(archive.read(f"xl/{part}")).iter()
            for part in ("workbook.xml", "_rels/workbook.xml.rels")
        )
        targets = {link.get("Id"): link.get("Target", "") for link in links}
        named = {element.get("name"): element for element in sheets if "sheetId" in element.attrib}
        link = {key.rpartition("}")[2]: value for key, value in named[name].items()}["id"]
        path = PurePosixPath("/xl", targets[link]).as_posix()[1:].lower()
        with archive.open({n.lower(): n for n in archive.namelist()}[path]) as stream:
            rest = b""
            while block := stream.read(_BLOCK):
                whole, mark, rest = (rest[-_BLOCK:] + block).rpartition(b"</c>")
                yield whole + mark


def _column_number(letters: bytes) -> int:
    return functools.reduce(lambda number, letter: 26 * number + letter - ord("A") + 1, letters, 0)


def _too_large(sheet: str, reach: str) -> InputError:
    return InputError(
        f"The sheet {quoted(sheet)} reaches {reach}, past the limit of {MOST_WORKBOOK_CELLS:,} "
        "cells. Delete any stray cell far from the table, or save the sheet as CSV."
    )
