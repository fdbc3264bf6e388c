"""Small tables with a header and a row for each group and period, on any calendar.

They hold what is no daily, weekly or monthly series: yearly counts by age, or a serosurvey.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from dengue_jax.data.arrays import Dates, Floats
from dengue_jax.data.calendars import DAY, day_span
from dengue_jax.data.reader.notes import Notes, counted, listing, quoted
from dengue_jax.data.reader.numerals import parse_numbers
from dengue_jax.data.reader.opening import containers
from dengue_jax.data.reader.options import Options
from dengue_jax.data.reader.table import label_key
from dengue_jax.data.reader.vocabulary import is_missing
from dengue_jax.errors import InputError, unknown_name

EVERYONE = "all"


class TidyTable:
    """The chosen rows of a file, as text. `options` say how to open it and which rows to keep."""

    def __init__(self, path: Path, options: Options):
        self.notes, self.options = Notes(), options
        grid, *others = containers.open_file(path, options, self.notes)
        if others:
            raise InputError(f"{path} has several tables. Choose one, with sheet.")
        cells, self.delimiter = grid.cells.astype(object), grid.delimiter
        cells = cells[(cells != "").any(axis=1)]
        if len(cells) < 2:
            raise InputError(f"{path} needs a line of names, and then a line for each count.")
        self.header, self.cells = cells.iloc[0].tolist(), cells.iloc[1:]
        conditions = options.conditions()
        for name in dict(conditions):
            self._keep(name, [value for column, value in conditions if column == name])

    def _keep(self, name: str, values: Sequence[str]) -> None:
        column = self.column(name)
        keys = column.map(label_key)
        for value in values:
            if label_key(value) not in set(keys):
                raise unknown_name(f"value of {quoted(name)}:", value, column.unique())
        self.cells = self.cells[keys.isin([label_key(value) for value in values])]
        self.notes.add(f"Kept the rows where {quoted(name)} is {listing(values)}.")

    def has(self, name: str) -> bool:
        return label_key(name) in map(label_key, self.header)

    def column(self, name: str) -> pd.Series:
        found = [i for i, title in enumerate(self.header) if label_key(title) == label_key(name)]
        if not found:
            raise unknown_name("column", name, self.header)
        if found[1:]:
            raise InputError(f"Two columns are named {quoted(name)}. Rename one.")
        return self.cells.iloc[:, found[0]]

    def groups(self, by: Sequence[str]) -> pd.Series:
        """Each row's labels in the columns `by`, joined by commas."""
        columns = [self.column(name) for name in by]
        for name, column in zip(by, columns, strict=True):
            if (blank := column == "").any():
                raise InputError(f"Row {blank.idxmax()} has no {quoted(name)}. Fill it in.")
        labels = list(map(",".join, zip(*columns, strict=True)))
        return pd.Series(labels or EVERYONE, self.cells.index)

    def numbers(self, name: str) -> Floats:
        """NaN stands for a missing one."""
        column = self.column(name)
        missing = column.map(is_missing).to_numpy(bool)
        numbers = np.full(len(column), np.nan)
        numbers[~missing] = parse_numbers(
            column[~missing].tolist(),
            name,
            "count",
            self.options.decimal,
            self.delimiter,
            self.notes,
        )
        if (bad := ~missing & ~(numbers >= 0)).any():
            raise InputError(
                f"Row {column.index[bad][0]} has {quoted(column[bad].iloc[0])} in {quoted(name)}, "
                "which is not a count. Correct it, or leave it blank."
            )
        return numbers

    def spans(self, name: str) -> tuple[Dates, Dates]:
        """The first day of each row's year, month or date, and the day after its last."""
        spans = []
        for row, text in self.column(name).items():
            try:
                spans.append(day_span(text))
            except InputError as error:
                raise InputError(f"Row {row} of {quoted(name)}: {error}") from None
        first, last = np.array(spans).T
        return first, last + DAY

    def check_distinct(self, groups: pd.Series, days: Dates) -> None:
        keys = pd.DataFrame({"group": groups, "day": days})
        if (again := keys.duplicated()).any():
            row = again.idxmax()
            first = (keys == keys.loc[row]).all(axis=1).idxmax()
            raise InputError(
                f"Rows {first} and {row} are both of {quoted(groups[row])} from "
                f"{keys['day'][row]:%Y-%m-%d}. Name the column that tells them apart in `by` or "
                "`where`, or add them up."
            )


def counts_by_period(
    table: TidyTable, by: Sequence[str], cases: str, date: str, end: str | None
) -> tuple[Mapping[str, Floats], Dates]:
    """Each group's counts, and the edges of the periods. A period with no row is missing."""
    groups, counts, (starts, ends) = table.groups(by), table.numbers(cases), table.spans(date)
    rows = groups.index
    if end is not None:
        ends = table.spans(end)[0]
        if (early := (ends <= starts) | np.isin(ends + DAY, starts)).any():
            raise InputError(
                f"Row {rows[early][0]} ends on {ends[early][0]}. In {quoted(end)}, give the day "
                "after each period's last, on which the next would start."
            )
    elif (single := ends - starts == DAY).any():
        raise InputError(
            f"Row {rows[single][0]} is dated {starts[single][0]}, which does not say how long its "
            "period is. Write a year or a month, or add a column `end` with the day after its "
            "last. For a daily, weekly or monthly series, name the file as `file`, not `table`."
        )
    table.check_distinct(groups, starts)
    edges = np.union1d(starts, ends)
    period = np.searchsorted(edges, starts)
    if (spanning := edges[period + 1] != ends).any():
        raise InputError(
            f"The period of row {rows[spanning][0]} overlaps another that has other dates. Give "
            "counts on different calendars a stream each."
        )
    group, labels = pd.factorize(groups)
    found = np.full((len(labels), len(edges) - 1), np.nan)
    found[group, period] = counts
    if gaps := int(np.isnan(found).sum()):
        table.notes.add(f"{counted(gaps, 'count')} with no row or no number taken as missing.")
    return dict(zip(labels, found, strict=True)), edges
