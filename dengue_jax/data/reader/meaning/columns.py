"""Decides which columns hold the counts, the places and the diseases."""

import itertools
import re

import numpy as np

from dengue_jax.data.reader import vocabulary as v
from dengue_jax.data.reader.notes import Notes, flag, listing, quoted
from dengue_jax.data.reader.numerals import parse_number
from dengue_jax.data.reader.options import Options
from dengue_jax.data.reader.table import Table
from dengue_jax.data.reader.vocabulary import fold, words
from dengue_jax.errors import InputError

_CONNECTIVES = frozenset({"of", "de", "no", "the", "all", "reported", "new", "baru"})
_PLAIN_NAMES = [{"dengue"}, {"dengue", "cases"}, {"cases"}, {"casos"}, {"kasus"}, set()]


def find_counts(
    table: Table, time: list[str], options: Options, notes: Notes, otherwise: str = ""
) -> tuple[list[str], bool]:
    """The column of counts, or the several that `--cases A+B` adds up, and if it is a guess.

    `otherwise` is further advice for a table with no such column.
    """
    if options.cases is None:
        column, guessed = _evident_counts(table, time, options, notes, otherwise)
        return [column], guessed
    whole = table.lookup(options.cases)
    parts = [whole] if whole else str(options.cases).split("+")
    columns = list(dict.fromkeys(table.find(part.strip(), "--cases") for part in parts))
    if table.measures and not set(columns) <= set(table.measures):
        raise InputError(
            f"--cases: {quoted(options.cases)} does not change with the periods across the table. "
            f"Choose from {listing(table.measures)}."
        )
    notes.add(f"The counts are {' + '.join(map(quoted, columns))}.")
    if not options.cumulative and any(words(name) & v.CUMULATIVE for name in columns):
        notes.warn(
            f"{quoted(options.cases)} is named as a running total. If so, pass --cumulative."
        )
    return columns, False


def names_counts(column: str) -> bool:
    return bool(words(column) & v.CASES or _only_says_amount(column)) and not is_other(column)


def _evident_counts(
    table: Table, time: list[str], options: Options, notes: Notes, otherwise: str
) -> tuple[str, bool]:
    """A column is chosen only when the names leave no doubt."""
    taken = {table.lookup(name) for name in (*options.covariates, options.population) if name}
    free = [name for name in table.measures or table.names if name not in {*time, *taken}]
    free = [
        n for n in free if n != table.origin and "flag" not in words(n) and not is_label(table, n)
    ]
    numeric = [name for name in free if table.is_numeric(name)]
    # A column called "cases" is meant as the counts even if text has spoilt it.
    numeric += [
        n for n in free if n not in numeric and words(n) & v.CASES and _has_digits(table, n)
    ]
    possible = [name for name in numeric if not is_other(name)]
    running = [name for name in possible if words(name) & v.CUMULATIVE]
    possible = (
        running if options.cumulative and running else [n for n in possible if n not in running]
    )
    named = [name for name in possible if names_counts(name)]
    if {fold(name) for name in numeric} == {"p", "m"}:
        named = [name for name in numeric if fold(name) == "p"]
        notes.add("P and M were read as penderita (cases) and meninggal (deaths).")
    choices = named or possible
    if whole := _sum_of_the_rest(table, named):
        notes.add(f"{quoted(whole)} is the sum of other columns of cases.")
        choices = [whole]
    if len(choices) == 1:
        others = [name for name in numeric if name != choices[0]]
        rest = f", not {listing(others, 6)}; --cases chooses another" if others else ""
        if named:
            notes.add(f"The counts are {quoted(choices[0])}{rest}.")
        else:
            notes.warn(f"{quoted(choices[0])} was taken as the counts. --cases confirms it.")
        return choices[0], not named
    if choices:
        others = [name for name in numeric if name not in choices]
        # An example will be pasted, so it is given only if it is not just one of the parts.
        plain = [n for n in choices if words(n) - v.AMOUNT - _CONNECTIVES in _PLAIN_NAMES]
        if any(words(name) & v.DENGUE_FORMS for name in choices):
            plain = [name for name in plain if words(name) & v.DENGUE]
        how = f", as in {flag('cases', plain[0])}" if len(plain) == 1 else " with --cases"
        raise InputError(
            f"Several columns could be the count: {listing(choices + others, 30)}. Choose "
            f"one{how}. Only if no case is in two of them, add some up by joining their names "
            "with +."
        )
    if running:
        raise InputError(
            f"{quoted(running[0])} is named as a running total. Pass --cumulative to take its "
            "differences, or choose another column with --cases."
        )
    raise InputError(
        f"No column looks like a count of cases: there are {listing(table.names, 30)}. Name one "
        f"with --cases.{otherwise}"
    )


def _sum_of_the_rest(table: Table, columns: list[str]) -> str | None:
    """The column that equals a run of the others added up, as a total of serotypes does."""
    if not 3 <= len(columns) <= 60:
        return None
    rows = np.unique(np.linspace(0, len(table) - 1, 500).astype(int))
    numbers = {
        name: np.nan_to_num([as_whole(t) for t in table.texts(name)[table.codes(name)[rows]]])
        for name in columns
    }
    whole = max(columns, key=lambda name: numbers[name].sum())
    parts, filled = [name for name in columns if name != whole], numbers[whole] > 0
    of_dengue = [bool(words(name) & v.DENGUE_FORMS) for name in parts]
    if filled.sum() < 3 or (any(of_dengue) and not all(of_dengue) and not words(whole) & v.DENGUE):
        return None  # Dengue may be one disease among those in the total.
    running = np.cumsum([0 * filled, *(numbers[name] for name in parts)], axis=0)[:, filled]
    for first, stop in itertools.combinations(range(len(parts) + 1), 2):
        added = running[stop] - running[first]
        several = sum(numbers[name].any() for name in parts[first:stop]) > 1
        if several and (added == numbers[whole][filled]).mean() >= 0.9:
            return whole
    return None


def as_whole(text: str) -> float:
    readings = (parse_number(text, mark) for mark in ".,")
    return next((number for number in readings if number % 1 == 0), np.nan)


def find_places(table: Table, others: list[str]) -> list[str]:
    return [
        name
        for name in table.names
        if name not in others
        and (words(name) & v.PLACE or words(name) >= {"full", "name"} or _lists_places(table, name))
        and not words(name) & (v.CASES | v.NOT_CASES)
        and (not table.is_numeric(name) or is_label(table, name))
    ]


def _lists_places(table: Table, column: str) -> bool:
    """Whether the cells under a blank heading say that they are places, as "Kab. Alora" does."""
    if not re.fullmatch(r"column \d+", column):
        return False
    sample = table.sample(column)
    return 2 * sum(bool(words(text) & v.PLACE) for text in sample) > len(sample)


def find_diseases(table: Table, others: list[str]) -> list[str]:
    def names_diseases(column: str) -> bool:
        found = [words(text) for text in set(table.sample(column)) if len(text) < 50]
        return any(w & v.DENGUE for w in found) and any(w & v.OTHER_DISEASES for w in found)

    return [
        name
        for name in table.names
        if name not in others
        and not table.is_numeric(name)
        and (words(name) & (v.DISEASE | v.INDICATOR) or names_diseases(name))
    ]


def is_label(table: Table, column: str) -> bool:
    """Whether a column of numbers identifies rows or places instead of measuring anything."""
    name = words(column)
    if column in table.measures:
        return False
    if name & (v.CASES | v.NOT_CASES | v.AMOUNT):
        # "Case no" and "No. of cases" differ in that one numbers the rows.
        numbered = name & v.PATIENT and name & {"no", "nomor", "number", "num"} and len(table) >= 6
        return bool(name & {"id", "code", "kode", "codigo"} or (numbered and rises(table, column)))
    if name & v.CODE or (name and name <= v.PLACE):
        return True
    sample = table.sample(column)
    # Codes of places are long, all of one length, and come again and again.
    if len(set(map(len, sample))) == 1 and sample[0].isdecimal() and len(sample[0]) >= 5:
        return 2 * len(set(sample)) <= len(sample)
    # The row numbers that pandas and R write under an empty heading.
    numbering = "".join(table.distinct(column, slice(5)))
    return column in ("column 1", "Unnamed: 0") and numbering in "012345"


def rises(table: Table, column: str) -> bool:
    """Whether it numbers the rows."""
    numbers = np.array([as_whole(text) for text in table.sample(column)])
    steps = np.diff(numbers)
    return bool(steps.size and (steps > 0).all() and (len(steps) > 100 or np.median(steps) == 1))


def is_other(column: str) -> bool:
    return bool(words(column) & v.NOT_CASES) or "%" in column


def _only_says_amount(column: str) -> bool:
    name = words(v.spaced(column))
    return bool(name & v.AMOUNT) and name <= v.AMOUNT | _CONNECTIVES


def _has_digits(table: Table, column: str) -> bool:
    sample = table.sample(column)
    return not sample or 2 * sum(text[:1].isdecimal() for text in sample) >= len(sample)
