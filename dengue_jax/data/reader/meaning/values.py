"""Columns of numbers, read once for the whole table and checked for the rows in use."""

import numpy as np
import pandas as pd

from dengue_jax.data.reader.notes import Notes, counted, quoted
from dengue_jax.data.reader.numerals import parse_number, parse_numbers
from dengue_jax.data.reader.options import Options
from dengue_jax.data.reader.table import Table
from dengue_jax.data.reader.vocabulary import DASHES, is_missing
from dengue_jax.data.series import as_population
from dengue_jax.errors import InputError

_LARGEST_COUNT = 1e10


class Values:
    """`of_row` is NaN for a missing value and for text alike; `check` tells them apart."""

    def __init__(self, table: Table, column: str, kind: str, options: Options, notes: Notes):
        self.table, self.column, self.kind = table, column, kind
        codes, used = pd.factorize(table.codes(column))
        texts = table.texts(column)[used].tolist()
        numbers = parse_numbers(texts, column, kind, options.decimal, table.delimiter, notes)
        if options.dash_is_zero and kind == "count":
            numbers[[text in DASHES for text in texts]] = 0
        self.of_row = numbers[codes]

    def check(self, rows: np.ndarray, notes: Notes) -> None:
        values = self.of_row[rows]
        empty = rows[np.isnan(values)]
        self._refuse(
            empty[~self.table.test(self.column, is_missing, empty)],
            "is not a number. Correct it, or leave it blank if it is unknown",
        )
        if self.kind == "measurement":
            return
        self._refuse(
            rows[values < 0], "is negative. Correct it, or leave it blank if it is unknown"
        )
        self._refuse(rows[values > _LARGEST_COUNT], "is more people than there are. Correct it")
        if self.kind != "count":
            return
        if dashes := self.table.test(self.column, DASHES.__contains__, empty).sum():
            notes.warn(
                f"Read a dash as missing in {counted(dashes, 'cell')} of {quoted(self.column)}. "
                "If it means no cases, as in TabNet, pass --dash-is-zero."
            )
        if (fractions := rows[values % 1 > 0]).size:
            notes.warn(
                f"{quoted(self.column)} is not whole in {counted(len(fractions), 'row')}, as in "
                f"{self._where(fractions[0])}. Check that it holds counts, not rates or estimates."
            )

    def _where(self, row: int) -> str:
        return f"{quoted(self.table.cell(self.column, row))} in row {self.table.row_number(row)}"

    def _refuse(self, rows: np.ndarray, problem: str) -> None:
        if rows.size:
            more = f" ({len(rows) - 1:,} more like it)" if len(rows) > 1 else ""
            raise InputError(f"{self._where(rows[0])} of {quoted(self.column)}{more} {problem}.")


def typed_population(given: float | str) -> float:
    """A population as people type it: 1e7, 10,000,000 or 10.000.000."""
    if not isinstance(given, str):
        return as_population(given)
    readings = [parse_number(given.strip().replace("_", ""), mark) for mark in ".,"]
    valid = [number for number in readings if not np.isnan(number)]
    # Of 75.049 and 75,049 people, only the second can be meant; but 1.234e6 is plain enough.
    return as_population(given if not valid else valid[0] if "e" in given.lower() else max(valid))


def total_population(
    values: Values, rows: np.ndarray, period: np.ndarray, place: np.ndarray, notes: Notes
) -> float:
    """The sum over places of each one's average population."""
    values.check(rows, notes)
    frame = pd.DataFrame({"place": place, "period": period, "people": values.of_row[rows]})
    groups = frame.groupby(["place", "period"])["people"]
    # Rows for each sex or disease either share the place's population or divide it up.
    people = groups.max().where(groups.min() == groups.max(), groups.sum(min_count=1))
    by_place = people.groupby("place").agg(["mean", "min", "max"])
    name = quoted(values.column)
    if by_place["mean"].isna().any():
        raise InputError(f"{name} is blank for a chosen place. Give a number with --population.")
    line = f"The population is from {name}"
    if (by_place["min"] < by_place["max"]).any():
        line += ", averaged over time"
    if len(by_place) > 1 and by_place["mean"].nunique() == 1:
        notes.warn(f"{line}. It is the same for every place, so it was taken as their total.")
        return as_population(float(by_place["mean"].iloc[0]))
    total = as_population(float(by_place["mean"].sum()))
    notes.add(line + (f" and summed over {len(by_place):,} places." if len(by_place) > 1 else "."))
    return total
