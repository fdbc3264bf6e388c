"""Delimited text of unknown encoding and delimiter."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from typing import IO

import numpy as np
import pandas as pd

from dengue_jax.data.reader import grid
from dengue_jax.data.reader.grid import Grid, check_size, text_column
from dengue_jax.data.reader.labels import parse_in_any_order
from dengue_jax.data.reader.notes import Notes
from dengue_jax.data.reader.numerals import is_number
from dengue_jax.errors import InputError

Opener = Callable[[], IO[bytes]]

_BLOCK = 1 << 20
_CHUNK_CELLS = 2_000_000
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_delimited(opener: Opener, encoding: str | None, notes: Notes) -> Grid:
    encoding, head = _decode(opener, encoding, notes)
    if not head.strip():
        raise InputError("The file is empty. Download or export it again.")
    if re.match(r"\s*(<[!?a-zA-Z]|\{\s*\"|\[\s*[{\[]|version https://git-lfs)", head):
        raise InputError(
            "The file holds a web page, XML, JSON or a Git LFS pointer, not a table. "
            "Download the data itself as CSV or .xlsx."
        )
    delimiter = _delimiter(head)
    # pandas pads short rows without saying so, and needs the widest in advance.
    with io.TextIOWrapper(opener(), encoding, newline=None) as text:
        lengths = np.fromiter(map(len, _rows(text, delimiter)), np.int32)
    width = int(lengths.max())
    check_size(len(lengths), width)
    pieces: dict[int, list[pd.Categorical]] = {position: [] for position in range(width)}
    try:
        with io.TextIOWrapper(opener(), encoding, newline=None) as text:
            for chunk in pd.read_csv(
                text,
                sep=delimiter,
                header=None,
                names=list(pieces),
                dtype=object,
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                low_memory=False,
                chunksize=max(1, _CHUNK_CELLS // width),
            ):
                for position, column in pieces.items():
                    codes, distinct = pd.factorize(chunk[position].to_numpy())
                    for code in _swallowing_cells(distinct.tolist(), delimiter, width):
                        raise _open_quote(chunk.index[(codes == code).argmax()] + 1)
                    column.append(text_column(distinct).take(codes, allow_fill=True, fill_value=""))
    except pd.errors.ParserError as error:
        raise _malformed(str(error)) from None
    cells = pd.DataFrame({i: pd.api.types.union_categoricals(pieces.pop(i)) for i in list(pieces)})
    cells.index = pd.RangeIndex(1, len(cells) + 1)
    return Grid(cells, delimiter, lengths=lengths)


def _decode(opener: Opener, encoding: str | None, notes: Notes) -> tuple[str, str]:
    """The encoding and the first stretch of text. A file past the limits is refused here."""
    with opener() as stream:
        start = stream.read(4096)
    known = encoding or _marked_encoding(start)
    for candidate in [known] if known else ["utf-8", "cp1252", "latin-1"]:
        candidate = "utf-8-sig" if codecs.lookup(candidate).name == "utf-8" else candidate
        head, lines = "", 0
        try:
            for text in _blocks(opener, candidate):
                if "\0" in text:
                    raise InputError(
                        "The file has NUL bytes, so is not a text table. Save it as CSV."
                    )
                head = head or text
                lines += max(text.count("\n"), text.count("\r"))
                check_size(lines, 1)
        except UnicodeError:
            continue
        if not known and candidate != "utf-8-sig":
            notes.add(
                f"The file is not UTF-8 and was read as {candidate}. "
                "If names look wrong, pass --encoding."
            )
        return candidate, head
    raise InputError(f"The file is not valid {known} text. Name its encoding with --encoding.")


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    # In UTF-16 without a mark, every other byte of Latin text is zero.
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if start[offset::2].count(0) > 0.4 * len(start):
            return encoding
    return None


def _blocks(opener: Opener, encoding: str) -> Iterator[str]:
    decoder = codecs.getincrementaldecoder(encoding)()
    size = 0
    with opener() as stream:
        while block := stream.read(_BLOCK):
            check_bytes(size := size + len(block))
            yield decoder.decode(block)
    yield decoder.decode(b"", final=True)


def check_bytes(size: int) -> None:
    if size > grid.MOST_BYTES:
        raise InputError(
            f"The table is larger than the limit of {grid.MOST_BYTES / 1024**3:g} GiB unpacked. "
            "Save the places and columns that you need to a smaller file."
        )


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    reader, row = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            yield cells
            row += 1
    except csv.Error:
        raise InputError(
            f"A cell in row {row} runs on for thousands of characters. Look there for a quotation "
            "mark that is never closed."
        ) from None


def _delimiter(head: str) -> str:
    """The delimiter that sets free the most numbers and dates."""
    if declared := re.match(r"\"?sep=([,;\t|])", head):
        return declared[1]
    sample = head[: _BLOCK // 16].splitlines(keepends=True)[:100]

    def values(delimiter: str) -> tuple[int, int]:
        cells = [cell.strip() for row in _rows(sample, delimiter) if len(row) > 1 for cell in row]
        return sum(is_number(c) or bool(parse_in_any_order(c)) for c in cells), len(cells)

    best = max("\t;|,", key=values)
    if not values(best)[1]:
        raise InputError(
            "The file has only one column. It needs one of dates and one of counts, separated by "
            "commas, semicolons or tabs."
        )
    return best


def _malformed(message: str) -> InputError:
    if row := re.search(r"EOF inside string starting at row (\d+)", message):
        return _open_quote(int(row[1]) + 1)
    return InputError(f"The file is not a readable table ({message.strip()}). Save it again.")


def _open_quote(row: int) -> InputError:
    return InputError(
        f"A quotation mark in row {row} is not closed in that row. Remove or close it."
    )


def _swallowing_cells(texts: list[str], delimiter: str, width: int) -> Iterator[int]:
    """Two stray quotation marks turn the rows between them into one cell."""
    mark = re.escape(delimiter)
    for position, text in enumerate(texts):
        spans_rows = "\n" in text and text.count(delimiter) >= width - 1
        if spans_rows and re.search(rf"\d{mark}|{mark}\d", text.partition("\n")[2]):
            yield position
