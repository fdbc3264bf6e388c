"""Finds the header among titles and blank rows, and names the columns from it."""

import itertools
from collections import Counter

import numpy as np
import pandas as pd

from dengue_jax.data.arrays import Integers
from dengue_jax.data.reader import vocabulary
from dengue_jax.data.reader.grid import Grid
from dengue_jax.data.reader.labels import is_value, parse_in_any_order
from dengue_jax.data.reader.notes import Notes, counted, quoted
from dengue_jax.data.reader.numerals import is_number
from dengue_jax.data.reader.options import Options
from dengue_jax.data.reader.shaping import wide
from dengue_jax.data.reader.table import SPILT, UNEVEN, Table, value_key
from dengue_jax.data.reader.vocabulary import is_missing, words
from dengue_jax.errors import InputError

Row = list[str]
_HEAD_ROWS = 100


def to_table(grid: Grid, options: Options, notes: Notes) -> Table:
    cells = without_blanks(grid.cells)
    if len(cells) < 2:
        raise InputError(
            "There is no table here. It needs a header, and rows with a date and a count."
        )
    if cells.shape[1] < 2 and not options.count_rows:
        raise InputError(
            "The table has only one column. It needs one of dates and one of counts, separated by "
            "commas, semicolons, tabs or spaces. If each row is one patient, pass --count-rows."
        )
    head = head_of(cells)
    top, bottom = (0, grid.header_rows) if grid.header_rows else header_span(head, options)
    paths = _paths(head[top:bottom], cells.shape[1])
    while not grid.header_rows and bottom < len(head) and _is_legend(head[bottom]):
        bottom += 1
    if top:
        notes.add(f"{counted(top, 'row')} above the header left out as a title.")
    body = cells.iloc[bottom:]
    if body.empty:
        raise InputError("The table has a header but no rows. Export it again with its data.")
    title = "\n".join(" ".join(filter(None, row)) for row in [*head[:top], [grid.sheet]])
    names = _distinct([" ".join(path) or f"column {i + 1}" for i, path in enumerate(paths)])
    damage: Integers = np.zeros(len(body), np.int8)
    if grid.lengths is not None and bottom > top:
        damage = _damage(body, grid.lengths, cells.index[top:bottom])
    table = Table(body.set_axis(names, axis=1), damage, title, grid.delimiter)
    table.missing = frozenset(map(value_key, options.missing))
    _fill_merged_cells(table, notes)
    return table if options.count_rows else wide.to_long(table, paths, options.cases, notes)


def head_of(cells: pd.DataFrame) -> list[Row]:
    return cells.iloc[:_HEAD_ROWS].to_numpy(object).tolist()


def without_blanks(cells: pd.DataFrame) -> pd.DataFrame:
    rows, columns = np.zeros(len(cells), bool), []
    for position in cells:
        column = cells[position].array
        filled = (column.categories != "")[column.codes]
        rows |= filled
        if filled.any():
            columns.append(position)
    return cells[columns] if rows.all() else cells.loc[rows, columns]


def header_span(head: list[Row], options: Options) -> tuple[int, int]:
    """The first row of the header and the first row after it."""
    kinds = [kind_of(row) for row in head]
    for i, kind in enumerate(kinds):
        # A patient's several dates could pass for periods across a header.
        patient = kind == "periods" and (options.count_rows or _dates_run_down(head, i))
        kinds[i] = "values" if patient else kind
    if options.count_rows and (span := _over_patients(head, kinds)):
        return span
    runs: dict[int, int] = {}
    for i, kind in enumerate(kinds):
        if kind == "periods":
            return _around_periods(head, i)
        if kind == "names":
            below = itertools.takewhile(
                lambda j: kinds[j] in ("values", "note"), range(i + 1, len(head))
            )
            values = [head[j] for j in below if kinds[j] == "values"]
            runs[i] = len(values)
            # Lines such as "Year:,2024" above the table have one value each; its rows have more.
            if len(values) >= 6 or any(sum(map(is_value, row)) > 1 for row in values):
                runs = {i: len(values)}
                break
    first_values = kinds.index("values") if "values" in kinds else len(head)
    if any(runs.values()):
        best = max(runs, key=lambda i: (runs[i], i))
        if not any(is_dated_count(row) for row in head[:best]):
            return _around_names(head, best)
    if first_values < len(head) and any(map(parse_in_any_order, head[first_values])):
        return first_values, first_values  # No header at all.
    start = next((i for i, kind in enumerate(kinds) if kind != "note"), 0)
    return start, start + 1


def _dates_run_down(head: list[Row], row: int) -> bool:
    near = head[max(row - 4, 0) : row + 5]
    for position, cell in enumerate(head[row]):
        if parse_in_any_order(cell):
            labels = [parse_in_any_order(other[position]) for other in near]
            if sum(bool(label and label.first) for label in labels) > max(2, len(near) / 2):
                return True
    return False


def _over_patients(head: list[Row], kinds: list[str]) -> tuple[int, int] | None:
    """A patient with no date or age is all words too, and must not be taken for the header."""
    for i, row in enumerate(head[: kinds.index("values") if "values" in kinds else None]):
        if (
            len(row) == 1
            and i + 1 < len(head)
            and not is_value(row[0])
            and is_value(head[i + 1][0])
        ):
            return i, i + 1
        if kinds[i] == "names" and _names_time(row) and 2 * sum(map(bool, row)) > len(row):
            below = head[i + 1] if kinds[i + 1 : i + 2] == ["names"] else row
            two_rows = not all(row) and all(a or b for a, b in zip(row, below, strict=True))
            return i, i + 1 + (two_rows and not all(below))
    return None


def kind_of(row: Row) -> str:
    filled = [cell for cell in row if cell]
    if wide.heads_periods(row):
        return "periods"
    if (len(filled) == 1 and row[0]) or all(cell.startswith("#") for cell in filled):
        return "note"
    if any(map(is_value, filled)):
        return "values" if len(filled) > 1 else "note"
    return "names"


def is_dated_count(row: Row) -> bool:
    return bool(parse_in_any_order(row[0])) and any(map(is_number, row[1:]))


def _names_time(row: Row) -> bool:
    return any(words(cell) & vocabulary.TIME for cell in row)


def _around_names(head: list[Row], row: int) -> tuple[int, int]:
    under_names = row and all(head[row - 1]) and kind_of(head[row - 1]) == "names"
    if under_names and all(head[row]) and _names_time(head[row - 1]) and not _names_time(head[row]):
        return row - 1, row  # The lower row gives units.
    top = row
    while top and row - top < 2 and kind_of(head[top - 1]) == "names":
        above, below = head[top - 1], head[top]
        covers_gap = any(upper and not lower for upper, lower in zip(above, below, strict=True))
        if not (covers_gap and sum(map(bool, above)) > 1 and _names_time(above)):
            break
        top -= 1
    return top, row + 1


def _around_periods(head: list[Row], row: int) -> tuple[int, int]:
    first = next(i for i, cell in enumerate(head[row]) if wide.may_head_period(cell))
    top, bottom = row, row + 1
    while top and row - top < 2:
        above = head[top - 1]
        centred_title = sum(map(bool, above)) == 1 and not above[first]
        if centred_title or _clash(above[:first], head[top]) or not any(above[max(first, 1) :]):
            break
        top -= 1
    while bottom < min(len(head), row + 3):
        below = [cell for cell in head[bottom][first:] if not is_missing(cell)]
        if not below or (any(map(is_number, below)) and not wide.heads_periods(head[bottom])):
            break
        # The names under each period may also stand under a total to their left.
        left = ["" if cell in below else cell for cell in head[bottom][:first]]
        if any(_clash(left, upper) for upper in head[top:bottom]):
            break
        bottom += 1
    return top, bottom


def _clash(one: Row, other: Row) -> bool:
    """Whether the rows differ where both are filled, as rows of one header do not on its left."""
    return any(a and b and a != b for a, b in zip(one, other, strict=False))


def _is_legend(row: Row) -> bool:
    """Whether the row only numbers the columns, as statistical yearbooks do, or tags them."""
    numbers = [cell.strip("()[]") for cell in row]
    numbered = len(row) > 3 or row[0].startswith("(")
    counting = numbered and numbers == [str(i + 1) for i in range(len(row))]
    return counting or all(cell.startswith("#") for cell in row if cell)


def _paths(header: list[Row], width: int) -> list[list[str]]:
    """The header cells over each column, top first. A merged cell covers blanks to its right."""
    rows = [list(row) for row in header]
    for level, row in enumerate(rows[:-1]):
        for i in range(1, width):
            new_group = any(upper[i] != upper[i - 1] for upper in rows[:level])
            if not row[i] and not new_group and any(lower[i] for lower in rows[level + 1 :]):
                spans = any(lower[i - 1] for lower in rows[level + 1 :])
                row[i] = row[i - 1] if spans else ""
    return [list(dict.fromkeys(row[i] for row in rows if row[i])) for i in range(width)]


def _distinct(names: list[str]) -> list[str]:
    seen: Counter[str] = Counter()
    result = []
    for name in names:
        unique = name
        while seen[unique]:
            seen[name] += 1
            unique = f"{name} ({seen[name]})"
        seen[unique] += 1
        result.append(unique)
    return result


def _damage(body: pd.DataFrame, lengths: Integers, header: pd.Index) -> Integers:
    """An unquoted 1,234 or a lost cell shifts the rest of its row into the wrong columns."""
    rows = body.index.to_numpy()
    named, own = lengths[header.to_numpy() - 1].max(), lengths[rows - 1]
    usual = np.bincount(own).argmax()
    spilt = (body[[position for position in body if position >= named]] != "").any(axis=1)
    uneven = (own > max(named, usual)) | ((own < named) & (usual >= named))
    return np.select([spilt.to_numpy(), uneven], [SPILT, UNEVEN]).astype(np.int8)


def _fill_merged_cells(table: Table, notes: Notes) -> None:
    """Repeat a year or place that is written only at the top of its block of rows."""
    for column in table.names:
        is_year = bool(words(column) & vocabulary.YEAR) and not words(column) & vocabulary.CASES
        if not is_year and not words(column) & (vocabulary.PLACE | vocabulary.DISEASE):
            continue
        blank = table.blank(column)
        if blank[0] or blank.mean() < 0.4:
            continue
        written = table.codes(column)[~blank]
        if is_year:
            outline = all(map(_is_year_or_text, table.distinct(column)))
        else:  # Elsewhere a blank place means "all of them", and the names do repeat.
            outline = len(set(written)) == len(written) and not table.is_numeric(column)
        if outline:
            above = np.maximum.accumulate(np.where(blank, 0, np.arange(len(table))))
            table.replace(column, table.cells[column].array.take(above))
            notes.add(
                f"Blank cells in {quoted(column)} repeat the value above, as merged cells do."
            )


def _is_year_or_text(text: str) -> bool:
    return not is_number(text) or len(text.partition(".")[0]) == 4
