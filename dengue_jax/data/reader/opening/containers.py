"""Opens files, archives, workbooks and pandas objects as a `Grid`."""

import gzip
import io
import warnings
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import pandas as pd

from dengue_jax.data.reader.grid import Grid, check_size, text_column
from dengue_jax.data.reader.notes import Notes, flag, listing, quoted
from dengue_jax.data.reader.numerals import is_number
from dengue_jax.data.reader.opening.delimited import Opener, check_bytes, read_delimited
from dengue_jax.data.reader.options import Options
from dengue_jax.data.reader.vocabulary import fold
from dengue_jax.errors import InputError

MOST_WORKBOOK_BYTES = 512 * 1024**2
MOST_WORKBOOK_CELLS = 20_000_000

_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old .xls or a password-protected workbook",
    b"%PDF": "a PDF",
    b"PAR1": "a Parquet file",
    b"Rar!": "a RAR archive",
    b"7z\xbc\xaf": "a 7z archive",
}


def open_file(path: Path, options: Options, notes: Notes) -> Grid:
    """The kind of file is told from its first bytes, since downloads are often misnamed."""
    try:
        if path.is_file():
            check_bytes(path.stat().st_size)
            return _open(lambda: path.open("rb"), options, notes)
        with path.open("rb") as pipe:  # It can be read only once.
            content = bytearray()
            while block := pipe.read(1 << 20):
                content += block
                if b"\0" * 64 in block[:4096] and not content.startswith(b"PK"):
                    break  # A device of endless zeros, which is refused below.
                check_bytes(len(content))
        return _open(lambda: io.BytesIO(content), options, notes)
    except (
        zipfile.BadZipFile,
        gzip.BadGzipFile,
        zlib.error,
        EOFError,
        NotImplementedError,
    ) as error:
        raise InputError(f"Cannot unpack {path} ({error}). Download it again.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Name a readable file.") from None


def from_pandas(source: pd.DataFrame | pd.Series) -> Grid:
    frame = source
    if isinstance(source, pd.Series):
        frame = source.to_frame("cases" if source.name is None else source.name)
    check_size(*frame.shape)
    depth = frame.columns.nlevels
    named: list[tuple[Any, Any]] = list(frame.items())
    for level, name in reversed(list(enumerate(frame.index.names))):
        values = frame.index.get_level_values(level)
        if name not in frame.columns and (name is not None or values.dtype.kind not in "iu"):
            named.insert(0, ("index" if name is None else name, values))
    columns = {}
    for position, (name, values) in enumerate(named):
        parts = [*name] if isinstance(name, tuple) else [name]
        header = text_column(pd.Series((parts + [""] * depth)[:depth], dtype=object))
        columns[position] = pd.api.types.union_categoricals([header, text_column(values)])
    # Rows are numbered as `iloc` numbers them.
    return Grid(pd.DataFrame(columns, pd.RangeIndex(-depth, len(frame))), header_rows=depth)


def _open(opener: Opener, options: Options, notes: Notes, unpacked: bool = False) -> Grid:
    with opener() as stream:
        magic = stream.read(4)
    if magic in _UNSUPPORTED:
        raise InputError(f"The file is {_UNSUPPORTED[magic]}. Save the table as CSV or .xlsx.")
    if magic.startswith(b"\x1f\x8b"):
        with opener() as packed:
            return read_delimited(lambda: _gunzip(packed), options.encoding, notes)
    if magic not in (b"PK\x03\x04", b"PK\x05\x06"):
        return read_delimited(opener, options.encoding, notes)
    with opener() as stream, zipfile.ZipFile(stream) as archive:
        names = archive.namelist()
        if "xl/workbook.xml" in names:
            size = sum(member.file_size for member in archive.infolist())
            return _workbook(opener, size, options.sheet, notes)
        if unpacked or "mimetype" in names or "[Content_Types].xml" in names:
            raise InputError(
                "The file is a nested archive, or a document other than an .xlsx workbook. "
                "Save the table as CSV or .xlsx."
            )
        member = archive.getinfo(_member(names, options.sheet))
        if member.flag_bits & 1:
            raise InputError("The archive needs a password. Unpack it first.")
        check_bytes(member.file_size)
        notes.add(f"The table is {quoted(member.filename)} in the archive.")
        return _open(lambda: archive.open(member), options, notes, unpacked=True)


def _gunzip(packed: Any) -> Any:
    packed.seek(0)
    return gzip.GzipFile(fileobj=packed)


def _member(names: Sequence[str], wanted: str | None) -> str:
    files = [n for n in names if not n.endswith("/") and not PurePosixPath(n).name.startswith(".")]
    tables = [name for name in files if name.lower().endswith((".csv", ".tsv", ".xlsx"))] or files
    if not tables:
        raise InputError("The archive is empty. Download it again.")
    if len(tables) == 1:
        return tables[0]
    return _choose(files if wanted else tables, wanted, "archive")


def _choose(names: Sequence[str], wanted: str | None, holder: str) -> str:
    for name in names:
        if wanted is not None and fold(str(wanted)) == fold(name):
            return name
    problem = "several tables" if wanted is None else f"no table {quoted(wanted)}"
    raise InputError(
        f"The {holder} has {problem}. Choose from {listing(names, 30)}, "
        f"as in {flag('sheet', names[0])}."
    )


def _workbook(opener: Opener, size: int, wanted: str | None, notes: Notes) -> Grid:
    import openpyxl

    too_large = InputError(
        f"The workbook is past the limit of {MOST_WORKBOOK_BYTES // 1024**2} MiB unpacked or "
        f"{MOST_WORKBOOK_CELLS:,} cells. Save the sheet as CSV."
    )
    if size > MOST_WORKBOOK_BYTES:
        raise too_large
    try:
        with opener() as stream, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles, not values.
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Exporters often record them wrongly.
            sheet = book[_sheet_name(book.worksheets, wanted)]
            rows, width = [], 0
            for row in sheet.iter_rows(values_only=True):
                filled = max((i + 1 for i, value in enumerate(row) if value is not None), default=0)
                rows.append(row[:filled])
                width = max(width, filled)
                if len(rows) * max(width, 1) > MOST_WORKBOOK_CELLS:
                    raise too_large
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error type of its own for a damaged file.
        raise InputError(f"The workbook is damaged ({error}). Save it again.") from None
    if len(book.worksheets) > 1:
        notes.add(f"The table is the sheet {quoted(sheet.title)}.")
    check_size(len(rows), width)
    values = np.full((len(rows), width), None, dtype=object)
    for position, row in enumerate(rows):
        # As text, or True would be merged with the count 1.
        values[position, : len(row)] = [str(v) if isinstance(v, bool) else v for v in row]
    columns = {position: text_column(values[:, position]) for position in range(width)}
    return Grid(pd.DataFrame(columns, pd.RangeIndex(1, len(rows) + 1)), sheet=sheet.title)


def _sheet_name(sheets: Sequence[Any], wanted: str | None) -> str:
    if wanted is not None and len(sheets) > 1:
        return _choose([sheet.title for sheet in sheets], wanted, "workbook")
    # A cover sheet or a page of notes has hardly any numbers.
    tables = [
        sheet.title
        for sheet in sheets
        if sum(
            is_number(str(v)) for row in sheet.iter_rows(max_row=100, values_only=True) for v in row
        )
        >= 3
    ]
    return (
        _choose(tables, None, "workbook") if len(tables) > 1 else (tables or [sheets[0].title])[0]
    )
