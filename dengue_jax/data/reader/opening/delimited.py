"""Delimited text of unknown encoding and delimiter."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from dengue_jax.data.arrays import Integers
from dengue_jax.data.reader.grid import Grid, check_size, text_column
from dengue_jax.data.reader.labels import is_value
from dengue_jax.data.reader.notes import Notes
from dengue_jax.data.reader.opening.encodings import Decoding, Opener
from dengue_jax.data.reader.vocabulary import TIME, words
from dengue_jax.errors import InputError

_SAMPLE_CHARACTERS = 1 << 16
_CHUNK_CELLS = 2_000_000


def read_delimited(opener: Opener, decoding: Decoding, notes: Notes) -> Grid:
    encoding, errors, head, doubt = decoding
    if not head.strip():
        raise InputError("The file is empty. Download or export it again.")
    if re.match(r"\s*(<[!?a-zA-Z]|version https://git-lfs)", head):
        raise InputError(
            "The file holds a web page, XML or a Git LFS pointer, not a table. "
            "Download the data itself as CSV or .xlsx."
        )
    delimiter = _delimiter(head)
    # pandas pads short rows without saying so, and needs the widest in advance.
    with io.TextIOWrapper(opener(), encoding, errors, newline=None) as text:
        lengths = np.fromiter(map(len, _rows(text, delimiter)), np.int32)
    width = int(lengths.max())
    check_size(len(lengths), width)
    pieces: dict[int, list[pd.Categorical]] = {position: [] for position in range(width)}
    try:
        with io.TextIOWrapper(opener(), encoding, errors, newline=None) as text:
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
    if _has_row_names(head, cells, lengths):
        notes.add("The first cell of each row is its name, as R writes, and was left out.")
        for position in range(width - 1, 0, -1):
            heading = text_column(cells[position - 1].iloc[:1].to_numpy(object))
            cells[position] = pd.api.types.union_categoricals([heading, cells[position].array[1:]])
        cells, lengths = cells.drop(columns=0), lengths - (np.arange(len(lengths)) > 0)
        cells.columns = pd.RangeIndex(width - 1)
    return Grid(cells, delimiter, lengths=lengths, doubt=doubt)


def _has_row_names(head: str, cells: pd.DataFrame, lengths: Integers) -> bool:
    """R's write.table begins each row with a quoted name or its number, under no heading."""
    rows = np.flatnonzero(lengths)[1:]
    if not rows.size or not lengths[0] or (lengths[rows] != lengths[0] + 1).any():
        return False
    names, last = cells.iloc[rows, 0], cells.iloc[rows, -1]
    marked = re.match(r'.*[\r\n]+("\d+"|1\W)', head)
    return bool(marked and names.is_unique and (last != "").any())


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
    sample = head[:_SAMPLE_CHARACTERS].splitlines(keepends=True)[:100]

    def values(delimiter: str) -> tuple[int, int]:
        cells = [cell.strip() for row in _rows(sample, delimiter) if len(row) > 1 for cell in row]
        return sum(map(is_value, cells)), len(cells)

    best = max("\t;|,", key=values)
    # Spaces are common within cells, so they must also split the rows evenly.
    lines = [line.rstrip() for line in sample[:-1] or sample]
    widths = Counter(len(row) for row in _rows(lines, " ") if row)
    width, even = widths.most_common(1)[0] if widths else (0, 0)
    spaced = width > 1 and 2 * even >= widths.total() and not any(d in lines[0] for d in "\t;|,")
    timed = any(words(line) & TIME and len(line.split()) > 1 for line in lines[:10])
    return " " if spaced and timed and values(" ")[0] > 1.5 * values(best)[0] else best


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
