"""Numbers written with either decimal mark and with thousands separators."""

import math
import re
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from dengue_jax.data.arrays import Floats
from dengue_jax.data.reader.notes import Notes, quoted
from dengue_jax.data.reader.vocabulary import FULL_WIDTH
from dengue_jax.errors import InputError

_OTHER_MARK = {".": ",", ",": "."}
_SPACED = re.compile(r"[+-]?\d{1,3}([ '’]\d{3})+([.,]\d+)?")
_NUMBER = {
    # The middle alternative is Indian grouping: 1,23,456.
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)([1-9]\d{{0,2}}([{group}]\d{{3}})+"
        rf"|[1-9]\d?([{group}]\d\d)+[{group}]\d{{3}}|\d*)([{mark}]\d*)?([eE][+-]?\d+)?"
    )
    for mark, group in _OTHER_MARK.items()
}


def parse_number(text: str, decimal: str) -> float:
    """The number in `text`, or NaN if it is not one."""
    if len(text) > 40:
        return math.nan
    if text.isdecimal():
        return float(text)
    text = text if text.isascii() else text.translate(FULL_WIDTH).replace("−", "-")
    if _SPACED.fullmatch(text):
        text = re.sub("[ '’]", "", text)
    if not _NUMBER[decimal].fullmatch(text):
        return math.nan
    value = float(text.replace(_OTHER_MARK[decimal], "").replace(decimal, "."))
    return value if math.isfinite(value) else math.nan


@lru_cache(maxsize=4096)
def is_number(text: str) -> bool:
    return not (math.isnan(parse_number(text, ".")) and math.isnan(parse_number(text, ",")))


def parse_numbers(
    texts: Sequence[str], column: str, kind: str, decimal: str | None, delimiter: str, notes: Notes
) -> Floats:
    """The distinct cells of a column as numbers, all read with one decimal mark.

    `kind` is "count", "population" or "measurement". The first two are whole as a rule, which
    helps to tell what 1.234 means.
    """
    read = {
        mark: np.array([parse_number(text, mark) for text in texts], float)
        for mark in (decimal or ".,")
    }
    if decimal:
        return read[decimal]
    readable = {mark: int(np.isfinite(values).sum()) for mark, values in read.items()}
    if readable["."] != readable[","]:
        decimal = max(readable, key=readable.__getitem__)
        if decimal == ",":
            notes.add(f"Numbers in {quoted(column)} have a decimal comma.")
        return read[decimal]
    doubtful = np.flatnonzero(np.abs(read["."] - read[","]) > 0).tolist()
    if not doubtful:
        return read["."]

    example = texts[doubtful[0]]
    mark = "." if "." in example else ","
    plain = read["."][read["."] == read[","]]
    # Files with commas between cells have decimal points; those with semicolons, decimal commas.
    usual = {",": ".", ";": ","}.get(delimiter)
    one_mark = all(mark in texts[position] for position in doubtful)
    if one_mark and kind == "measurement" and mark == (usual or "."):
        return read[mark]
    if one_mark and kind != "measurement":
        grouped = read[_OTHER_MARK[mark]]
        expected = kind == "population" or mark != (usual or ".")
        # Counts that pass through the hundreds on their way to "1.234" are thousands too.
        if expected or (plain.size and 100 <= plain.max() < 1000):
            (notes.add if expected else notes.warn)(
                f"{quoted(example)} in {quoted(column)} was read as {grouped[doubtful[0]]:.0f}. "
                f"If {mark!r} is the decimal mark, pass --decimal {mark!r}."
            )
            return grouped
    raise InputError(
        f"{quoted(example)} in the column {quoted(column)} could be {read['.'][doubtful[0]]:g} or "
        f"{read[','][doubtful[0]]:g}. Name the decimal mark with --decimal '.' or --decimal ','."
    )
