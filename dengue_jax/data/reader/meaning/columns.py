"""Decides which columns hold the counts, the population and the places."""

import re

from dengue_jax.data.reader import vocabulary as v
from dengue_jax.data.reader.notes import Notes, flag, listing, quoted
from dengue_jax.data.reader.options import Options
from dengue_jax.data.reader.table import Table
from dengue_jax.data.reader.vocabulary import fold, words
from dengue_jax.errors import InputError

_CONNECTIVES = frozenset({"of", "de", "no", "the", "all", "reported", "new", "baru"})


def find_counts(table: Table, time: list[str], options: Options, notes: Notes) -> list[str]:
    """The column of counts, or the several that `--cases A+B` adds up."""
    if options.cases is None:
        return [_evident_counts(table, time, options, notes)]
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
    return columns


def _evident_counts(table: Table, time: list[str], options: Options, notes: Notes) -> str:
    """A column is chosen only when the names leave no doubt."""
    taken = {table.lookup(name) for name in (*options.covariates, options.population) if name}
    free = [name for name in table.measures or table.names if name not in {*time, *taken}]
    numeric = [name for name in free if table.is_numeric(name) and not _is_label(table, name)]
    # A column called "cases" is meant as the counts even if text has spoilt it.
    numeric += [
        n for n in free if n not in numeric and words(n) & v.CASES and _has_digits(table, n)
    ]
    possible = [name for name in numeric if not _is_something_else(name)]
    running = [name for name in possible if words(name) & v.CUMULATIVE]
    possible = (
        running if options.cumulative and running else [n for n in possible if n not in running]
    )
    named = [n for n in possible if words(n) & v.CASES or _only_says_amount(n)]
    if {fold(name) for name in numeric} == {"p", "m"}:
        named = [name for name in numeric if fold(name) == "p"]
        notes.add("P and M were read as penderita (cases) and meninggal (deaths).")
    choices = named or possible
    if len(choices) == 1:
        others = [name for name in numeric if name != choices[0]]
        rest = f", not {listing(others, 6)}; --cases chooses another" if others else ""
        if named:
            notes.add(f"The counts are {quoted(choices[0])}{rest}.")
        else:
            notes.warn(f"{quoted(choices[0])} was taken as the counts. --cases confirms it.")
        return choices[0]
    if choices:
        others = [name for name in numeric if name not in choices]
        raise InputError(
            f"Several columns could be the count: {listing(choices + others, 30)}. Choose one, "
            f"as in {flag('cases', choices[0])}, or add some up with --cases A+B."
        )
    if running:
        raise InputError(
            f"{quoted(running[0])} is named as a running total. Pass --cumulative to take its "
            "differences, or choose another column with --cases."
        )
    raise InputError(
        f"No column looks like a count of cases: there are {listing(table.names, 30)}. Name one "
        "with --cases. A list with one row for each patient must first be counted by period."
    )


def find_population(table: Table, options: Options) -> str | None:
    """The column of populations, if the user named one or there is exactly one."""
    if options.population is not None:
        given = options.population
        is_name = isinstance(given, str) and (
            table.lookup(given) or re.search("[a-df-zA-Z]", given)
        )
        return table.find(given, "--population") if is_name else None
    columns = [
        name
        for name in table.names
        if words(name) & v.POPULATION
        and not words(name) & (v.NOT_A_HEAD_COUNT | v.CASES | v.NOT_CASES - v.POPULATION)
        and table.is_numeric(name)
    ]
    return columns[0] if len(columns) == 1 else None


def find_places(table: Table, others: list[str]) -> list[str]:
    return [
        name
        for name in table.names
        if name not in others
        and (words(name) & v.PLACE or words(name) >= {"full", "name"})
        and not words(name) & (v.CASES | v.NOT_CASES)
        and (not table.is_numeric(name) or _is_label(table, name))
    ]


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


def _is_label(table: Table, column: str) -> bool:
    """Whether a column of numbers identifies rows or places instead of measuring anything."""
    name = words(column)
    if name & (v.CASES | v.NOT_CASES | v.AMOUNT) or column in table.measures:
        return False
    if name & v.CODE or (name and name <= v.PLACE):
        return True
    # The row numbers that pandas and R write under an empty heading.
    numbering = "".join(table.distinct(column, slice(5)))
    return column in ("column 1", "Unnamed: 0") and numbering in "012345"


def _is_something_else(column: str) -> bool:
    return bool(words(column) & v.NOT_CASES) or "%" in column


def _only_says_amount(column: str) -> bool:
    return bool(words(column) & v.AMOUNT) and words(column) <= v.AMOUNT | _CONNECTIVES


def _has_digits(table: Table, column: str) -> bool:
    sample = table.sample(column)
    return not sample or 2 * sum(text[:1].isdecimal() for text in sample) >= len(sample)
