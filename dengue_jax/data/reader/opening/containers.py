"""Opens files, archives, workbooks, JSON, Parquet and pandas objects as grids."""

import dataclasses
import functools
import gzip
import io
import zipfile
import zlib
from collections.abc import Hashable
from pathlib import Path, PurePosixPath
from typing import IO, cast

import pandas as pd

from dengue_jax.data.reader.grid import Grid, check_size, text_column
from dengue_jax.data.reader.notes import Notes, listing
from dengue_jax.data.reader.opening import documents, workbooks
from dengue_jax.data.reader.opening.choosing import choose, matching
from dengue_jax.data.reader.opening.delimited import read_delimited
from dengue_jax.data.reader.opening.encodings import Opener, check_bytes, decode
from dengue_jax.data.reader.options import Options
from dengue_jax.errors import InputError

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_PARQUET = b"PAR1"
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_BINARY = (b"PK", _OLD_EXCEL, _PARQUET)
_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_UNSUPPORTED = {
    b"%PDF": "a PDF",
    b"Rar!": "a RAR archive",
    b"7z\xbc\xaf": "a 7z archive",
}


def open_file(path: Path, options: Options, notes: Notes) -> list[Grid]:
    grids = _open_path(path, options, notes)
    pages = {grid.page for grid in grids if grid.page}
    if any(sum(other.of == page.of for other in pages) != page.of for page in pages):
        notes.warn(
            "The JSON says that it is one page of a longer answer, so rows may be lacking. Ask for "
            "them all at once, or put every page in a zip and pass --sheet '*'."
        )
    return grids


def _open_path(path: Path, options: Options, notes: Notes) -> list[Grid]:
    """The kind of file is told from its first bytes, since downloads are often misnamed."""
    try:
        if path.is_file():
            check_bytes(path.stat().st_size)
            return _open(lambda: path.open("rb"), options, notes)
        with path.open("rb") as pipe:  # It can be read only once.
            content = bytearray()
            while block := pipe.read(1 << 20):
                content += block
                if b"\0" * 64 in block[:4096] and not content.startswith(_BINARY):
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
    named: list[tuple[Hashable, pd.Series | pd.Index]] = list(frame.items())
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


def _open(opener: Opener, options: Options, notes: Notes, unpacked: bool = False) -> list[Grid]:
    with opener() as stream:
        magic = stream.read(4)
    if magic in _UNSUPPORTED:
        raise InputError(f"The file is {_UNSUPPORTED[magic]}. Save the table as CSV or .xlsx.")
    if magic.startswith(b"\x1f\x8b"):
        with opener() as packed:
            return _read_text(lambda: _gunzip(packed), options, notes)
    if magic == _PARQUET:
        with opener() as stream:
            return [from_pandas(_read_parquet(stream))]
    if magic in (b"PK\x03\x04", b"PK\x05\x06"):
        with opener() as stream, zipfile.ZipFile(stream) as archive:
            names = set(archive.namelist())
            if not names & _WORKBOOK_PARTS:
                if unpacked or names & {"mimetype", "[Content_Types].xml"}:
                    raise InputError(
                        "The file is a nested archive, or a document other than a workbook. "
                        "Save the table as CSV or .xlsx."
                    )
                return _unpack(archive, options, notes)
            workbooks.check_unpacked_size(archive)
    elif magic != _OLD_EXCEL:
        return _read_text(opener, options, notes)
    with opener() as stream:
        return workbooks.read_workbook(stream.read(), options, notes)


def _read_text(opener: Opener, options: Options, notes: Notes) -> list[Grid]:
    decoding = decode(opener, options.encoding, notes)
    if not documents.START.match(decoding.head):
        return [read_delimited(opener, decoding, notes)]
    with opener() as stream:
        content = stream.read(documents.MOST_JSON_BYTES + 1)
    if len(content) > documents.MOST_JSON_BYTES:
        raise InputError(
            f"The JSON is past the limit of {documents.MOST_JSON_BYTES // 1024**2} MiB. Ask for "
            "fewer places or years, or for CSV or Parquet."
        )
    tables = documents.read_json(content.decode(decoding.encoding, decoding.errors), options, notes)
    grids = []
    for key, table in tables.items():
        grid = None
        for frame in table.levels:
            grid = dataclasses.replace(from_pandas(frame), sheet=key, page=table.page, outer=grid)
        grids += [grid] if grid else []
    return grids


def _read_parquet(stream: IO[bytes]) -> pd.DataFrame:
    import pyarrow
    from pyarrow import parquet

    try:
        metadata = parquet.read_metadata(stream)
        check_size(metadata.num_rows, metadata.num_columns)
        check_bytes(
            sum(metadata.row_group(i).total_byte_size for i in range(metadata.num_row_groups))
        )
        # Labels that repeat stay as codes, as they are in a grid.
        flat = [column.path for column in metadata.schema if "." not in column.path]
        return pd.read_parquet(stream, engine="pyarrow", read_dictionary=flat)
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"The Parquet file is damaged ({error}). Download it again.") from None


def _gunzip(packed: IO[bytes]) -> IO[bytes]:
    packed.seek(0)
    return cast(IO[bytes], gzip.GzipFile(fileobj=packed))


def _unpack(archive: zipfile.ZipFile, options: Options, notes: Notes) -> list[Grid]:
    names = archive.namelist()
    files = [n for n in names if not n.endswith("/") and not PurePosixPath(n).name.startswith(".")]
    if not files:
        raise InputError("The archive is empty. Download it again.")
    tables = [n for n in files if n.lower().endswith((".csv", ".tsv", *_WORKBOOKS))]
    # Beside a table, JSON is as a rule its description.
    tables = tables or [n for n in files if n.lower().endswith((".json", ".parquet"))] or files
    # A name that is no file's may be that of a sheet within one.
    wanted = [name for name in options.sheet if matching(files, name, tables.__contains__)]
    sheets = [name for name in options.sheet if name not in wanted or name == "*"]
    if len(tables) > 1 and not any(name.lower().endswith(_WORKBOOKS) for name in tables):
        wanted = list(options.sheet)
    chosen = choose(files, wanted, tables.__contains__, "archive")
    notes.add(f"The table is from {listing(chosen, 30)} in the archive.")
    members = [archive.getinfo(name) for name in chosen]
    if any(member.flag_bits & 1 for member in members):
        raise InputError("The archive needs a password. Unpack it first.")
    check_bytes(sum(member.file_size for member in members))
    grids, options = [], dataclasses.replace(options, sheet=sheets)
    for name in chosen:
        for grid in _open(functools.partial(archive.open, name), options, notes, unpacked=True):
            if len(chosen) > 1:
                grid.sheet = f"{name} {grid.sheet}".strip()
            grids.append(grid)
    return grids
