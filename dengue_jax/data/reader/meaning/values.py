"""Columns of numbers, read once for the whole table and checked for the rows in use."""

import re

import numpy as np
import pandas as pd

from dengue_jax.data.arrays import Integers, Rows
from dengue_jax.data.reader.notes import Notes, counted, flag, quoted
from dengue_jax.data.reader.numerals import parse_numbers
from dengue_jax.data.reader.options import Options
from dengue_jax.data.reader.table import Table
from dengue_jax.data.reader.vocabulary import DASHES, ZERO, words
from dengue_jax.errors import InputError

_LARGEST_COUNT = 1e10


class Values:
    """`of_row` is NaN for a missing value and for text alike; `check` tells them apart."""

    def __init__(self, table: Table, column: str, kind: str, options: Options, notes: Notes):
        self.table, self.column, self.kind = table, column, kind
        codes, used = pd.factorize(table.codes(column))
        texts = table.texts(column)[used].tolist()
        if kind == "count":
            codes, texts = _with_flags(table, column, codes, texts)
        self.declared = np.array([*map(table.is_declared_missing, texts)], bool)[codes]
        texts = ["na" if table.is_declared_missing(text) else text for text in texts]
        numbers = parse_numbers(texts, column, kind, options.decimal, table.delimiter, notes)
        self.dashes = np.array([text in DASHES for text in texts], bool)[codes]
        self.unfilled = self.dashes | np.array([not text for text in texts], bool)[codes]
        self.of_row = numbers[codes]
        if kind == "count" and (options.dash_is_zero or options.absent_is_zero):
            self.of_row[self.dashes & options.dash_is_zero] = 0
            self.dashes[:] = False

    def check(self, rows: Rows, notes: Notes) -> None:
        values = self.of_row[rows]
        empty = rows[np.isnan(values)]
        if (words_in := empty[~self.table.test(self.column, self.table.is_missing, empty)]).size:
            self._refuse(words_in, f"is not a number. {self._advice(words_in[0])}")
        if declared := self.declared[rows].sum():
            notes.add(f"{counted(declared, 'cell')} of {quoted(self.column)} matched --missing.")
        if self.kind == "measurement":
            return
        if (negative := rows[values < 0]).size:
            self._refuse(negative, f"is negative. {self._advice(negative[0])}")
        self._refuse(rows[values > _LARGEST_COUNT], "is more people than there are. Correct it")
        if self.kind != "count":
            return
        if dashes := self.dashes[rows].sum():
            notes.warn(
                f"Read a dash as missing in {counted(dashes, 'cell')} of {quoted(self.column)}. "
                "If it means no cases, as in TabNet, pass --dash-is-zero."
            )
        if (fractions := rows[values % 1 > 0]).size:
            notes.warn(
                f"{quoted(self.column)} is not whole in {counted(len(fractions), 'row')}, as in "
                f"{self._where(fractions[0])}. Check that it holds counts, not rates or estimates."
            )

    def _advice(self, row: int) -> str:
        """A cell such as "12*" or "nil" says what the count is, and must not be made missing."""
        cell = self.table.cell(self.column, row)
        says_count = re.search(r"\d", cell) and not re.fullmatch(r"-(1|9+)(\.0+)?", cell)
        if self.table.private or says_count or words(cell) & ZERO:
            return "Correct it, or leave it blank if it is unknown"
        return (
            f"Correct it; or, if it means that the value is unknown, pass {flag('missing', cell)}"
        )

    def _where(self, row: int) -> str:
        cell = "A cell" if self.table.private else quoted(self.table.cell(self.column, row))
        return f"{cell} in {self.table.locate(row)}"

    def _refuse(self, rows: Rows, problem: str) -> None:
        if rows.size:
            more = f" ({len(rows) - 1:,} more like it)" if len(rows) > 1 else ""
            raise InputError(f"{self._where(rows[0])} of {quoted(self.column)}{more} {problem}.")


def _with_flags(
    table: Table, column: str, codes: Integers, texts: list[str]
) -> tuple[Integers, list[str]]:
    """A column "X, flag" says what an empty cell of X is: a dash, or else not available."""
    for name in table.names:
        if name != column and words(name) == words(column) | {"flag"}:
            dash = table.test(name, DASHES.__contains__)
            flagged = table.blank(column) & ~table.blank(name)
            return np.where(flagged, len(texts) + dash, codes), [*texts, "na", "-"]
    return codes, texts
