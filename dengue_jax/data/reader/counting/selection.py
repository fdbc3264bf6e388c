"""Chooses rows: those that the user asked for, less footers and totals."""

import re

import numpy as np

from dengue_jax.data.reader.meaning.stamps import Stamps, title_years
from dengue_jax.data.reader.notes import Notes, counted, listing, quoted
from dengue_jax.data.reader.numerals import is_number
from dengue_jax.data.reader.table import Table, suggestion
from dengue_jax.data.reader.vocabulary import fold, is_total, is_unknown
from dengue_jax.errors import InputError


def label_key(text: str) -> str:
    """Equal for labels that differ only in case, accents, spaces or leading zeros."""
    whole = re.fullmatch(r"0*(\d+?)(\.0*)?", text.strip())
    return whole[1] if whole else fold(text)


def wanted_values(table: Table, conditions: list[tuple[str, str]]) -> dict[str, list[str]]:
    wanted: dict[str, list[str]] = {}
    for name, value in conditions:
        wanted.setdefault(table.find(name.strip(), "--where"), []).append(value)
    return wanted


def matching_rows(
    table: Table, wanted: dict[str, list[str]], rows: np.ndarray, notes: Notes
) -> np.ndarray:
    """The rows that have, in every column, one of the values wanted for it."""
    for position, (column, values) in enumerate(wanted.items()):
        keys = np.array([label_key(text) for text in table.texts(column)], object)
        keep = np.zeros(len(rows), bool)
        for value in values:
            match = (keys == label_key(value))[table.codes(column)[rows]]
            if not match.any() and is_total(value):
                # "TOTAL" merged across the first cells is stored in the leftmost of them.
                match = table.blank(column)[rows] & table.test(table.names[0], is_total, rows)
            if not match.any():
                present = [text for text in table.distinct(column, rows) if text]
                raise InputError(
                    f"--where: no row {'that is left ' if position else ''}has {quoted(value)} in "
                    f"{quoted(column)}.{suggestion(value, present)} "
                    f"It holds {listing(present, 20)}."
                )
            keep |= match
        rows = rows[keep]
        notes.add(f"Kept the rows where {quoted(column)} is {listing(values)}.")
    return rows


def check_rows(table: Table, stamps: Stamps, counts: np.ndarray, notes: Notes) -> None:
    """Look for damage anywhere among the data, since it can hide a row from any filter."""
    timed = np.flatnonzero(stamps.readable[stamps.of_row])
    if not timed.size:
        return
    among_data = slice(timed[0], timed[-1] + 1)
    numbers = table.cells.index.to_numpy()[among_data]
    if (spilt := numbers[np.isin(numbers, table.ragged.get("spilt", ()))]).size:
        raise InputError(
            f"Row {spilt[0]} has more cells than the header. Put quotation marks around any value "
            f"that holds {table.delimiter!r}, or give the extra column a name."
        )
    numbers = numbers[~np.isnan(counts[among_data])]
    if (uneven := np.unique(numbers[np.isin(numbers, table.ragged.get("uneven", ()))])).size:
        notes.warn(
            f"The number of cells differs from the header's in {counted(len(uneven), 'row')}, "
            f"first in row {uneven[0]}. Check that its values are in the right columns."
        )
    if stamps.given_year:
        last_count = np.flatnonzero(~np.isnan(counts)).max(initial=0)
        between = np.flatnonzero(np.isnan(counts[:last_count]))
        for name in table.names[:2]:
            for text in table.distinct(name, between):
                if not is_number(text) and set(title_years(text)) - {stamps.given_year}:
                    raise InputError(
                        f"{quoted(text)} seems to begin another year's table below the first. "
                        "Make one table with a column for the year."
                    )


def timed_rows(
    table: Table, stamps: Stamps, counts: np.ndarray, rows: np.ndarray, column: str, notes: Notes
) -> np.ndarray:
    """The rows with a readable time. Any other must be a footer, a total or a repeated header."""
    readable = stamps.readable[stamps.of_row[rows]]
    timed, others = rows[readable], rows[~readable]
    if not others.size:
        return timed
    numbered = others[~np.isnan(counts[others])]
    if len(others) > len(numbered):
        notes.add(f"Left out {counted(len(others) - len(numbered), 'row')} with no time or count.")
        _report_garbled(table, stamps, others[np.isnan(counts[others])], timed, notes)
    totals, unknown = np.zeros(len(numbered), bool), np.zeros(len(numbered), bool)
    for name in table.names:
        totals |= table.test(name, is_total, numbered) & _may_label(table, stamps, name, numbered)
    for name in stamps.columns:
        unknown |= table.test(name, is_unknown, numbered)
    total = np.nansum(counts[timed]) + counts[numbered[unknown]].sum()
    if numbered.size and len(timed) > 1 and counts[numbered[-1]] == total:
        # A last row that sums the rest needs no known label, unless it has a mistyped date.
        label = "".join(table.cell(name, numbered[-1]) for name in stamps.columns)
        totals[-1] |= numbered[-1] > timed[-1] and not re.search(r"\d", label)
    if (wrong := numbered[~totals & ~unknown]).size:
        more = f" and {len(wrong) - 1:,} more" if len(wrong) > 1 else ""
        raise InputError(
            f"Cannot read the time in {stamps.describe(table, wrong[0])}{more}, under "
            f"{listing(stamps.columns)}. Correct it, or delete the row."
        )
    if not timed.size:
        raise InputError(f"None of the chosen rows has a time in {listing(stamps.columns)}.")
    if lost := counts[numbered[unknown & ~totals]].sum():
        notes.warn(f"Left out {lost:,.12g} cases whose period is marked as unknown.")
    if totals.any():
        stated = counts[numbered[totals]]
        line = f"Left out {counted(len(stated), 'row')} of totals"
        sums = table.test(table.names[0], lambda t: "total" in fold(t), numbered[totals])
        if len(stated) == 1 and stated[0] == total:
            notes.add(f"{line}, which agrees with the rest.")
        elif len(stated) == 1 and sums[0] and not table.measures:
            notes.warn(
                f"{line}: it says {stated[0]:,.12g}, but {quoted(column)} sums to {total:,.12g}."
            )
        else:
            notes.add(f"{line}.")
    return timed


def _report_garbled(
    table: Table, stamps: Stamps, rows: np.ndarray, timed: np.ndarray, notes: Notes
) -> None:
    """Footnotes begin with words or marks. A row that begins like a date may be damaged data."""
    like_a_date = re.compile(r"\d+[-/.]\w+[-/.;,]")
    rows = rows[table.test(stamps.columns[0], lambda t: bool(like_a_date.match(t)), rows)]
    if rows.size and timed.size:
        notes.warn(f"Neither a time nor a count can be read in {stamps.describe(table, rows[0])}.")


def _may_label(table: Table, stamps: Stamps, column: str, rows: np.ndarray) -> np.ndarray:
    """A "Total" in some other column, such as a case definition, does not excuse a bad date."""
    if column in stamps.columns:
        return np.ones(len(rows), bool)
    return table.test(stamps.columns[-1], lambda text: not text, rows)
