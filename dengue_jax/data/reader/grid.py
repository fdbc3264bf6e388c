"""A rectangle of tidy text cells, which is what every kind of container becomes."""

import datetime
import decimal
import re
import unicodedata
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from dengue_jax.data.arrays import Integers
from dengue_jax.errors import InputError

MOST_BYTES = 2 * 1024**3
MOST_ROWS = 20_000_000
MOST_COLUMNS = 10_000
MOST_CELLS = 400_000_000

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\u00ad"))


class Page(NamedTuple):
    """One part of an API's answer."""

    number: str
    of: int | None


@dataclass
class Grid:
    """`cells` has categorical columns, so a repeated label is stored and parsed only once.

    Its index holds the row numbers that a spreadsheet would show.
    """

    cells: pd.DataFrame
    delimiter: str = ""
    sheet: str = ""
    lengths: Integers | None = None  # How many cells each row of a text file really has.
    header_rows: int = 0  # Known in advance only for a pandas object.
    doubt: str = ""  # Said before any error that garbled names could cause.
    page: Page | None = None
    outer: "Grid | None" = None  # If the rows are items of lists, the records that hold the lists.


def check_size(rows: int, columns: int) -> None:
    for size, most, unit in (
        (rows, MOST_ROWS, "rows"),
        (columns, MOST_COLUMNS, "columns"),
        (rows * columns, MOST_CELLS, "cells"),
    ):
        if size > most:
            raise InputError(
                f"The table has more than {most:,} {unit}, which is the limit. "
                "Save the places and columns that you need to a smaller file."
            )


def text_column(values: pd.Series | pd.Index | np.ndarray) -> pd.Categorical:
    """Values of any type as tidy text, with "" for an empty cell."""
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:  # Lists and the like cannot be hashed.
        codes, distinct = pd.factorize(pd.Series(values).map(str))
    texts = np.array([*map(_text, distinct.tolist()), ""], dtype=object)
    merged, categories = pd.factorize(texts)
    return pd.Categorical.from_codes(
        merged[codes], pd.Index(categories, dtype=object), validate=False
    )


def _text(value: object) -> str:
    if isinstance(value, str):
        if not value.isascii():
            value = unicodedata.normalize("NFC", value).translate(_INVISIBLE)
        value = " ".join(value.split())
        # Two ways of keeping a spreadsheet from reinterpreting a cell.
        if value.startswith('="') and value.endswith('"'):
            return value[2:-1]
        return value[1:] if value.startswith("'") and not value.endswith("'") else value
    if isinstance(value, bytes):
        return _text(value.decode("utf-8", "replace"))
    if isinstance(value, datetime.datetime) and value.tzname() == "UTC" and value.hour:
        return f"{value:%Y-%m-%dT%H:%M:%S}Z"  # Its local date may be the next.
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, float | decimal.Decimal):
        value = float(value)
        text = str(int(value)) if value.is_integer() else repr(value)
        # A fourth decimal keeps a true fraction from being taken for thousands.
        return text + "0" if re.fullmatch(r"-?\d+\.\d{3}", text) else text
    return str(value)
