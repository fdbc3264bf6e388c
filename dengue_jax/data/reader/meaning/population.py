"""The population behind a series, typed by the user or taken from a column."""

import re

import numpy as np
import pandas as pd

from dengue_jax.data.arrays import Integers, Periods, Rows
from dengue_jax.data.reader import vocabulary as v
from dengue_jax.data.reader.meaning.values import Values
from dengue_jax.data.reader.notes import Notes, quoted
from dengue_jax.data.reader.numerals import parse_number
from dengue_jax.data.reader.options import Options
from dengue_jax.data.reader.table import Table
from dengue_jax.data.reader.vocabulary import words
from dengue_jax.data.series import as_population
from dengue_jax.errors import InputError


def population_column(table: Table, options: Options, notes: Notes) -> Values | None:
    column = _find_column(table, options)
    if column and options.count_rows:
        if options.population is None:
            return None
        raise InputError("--count-rows keeps nothing but counts. Give --population as a number.")
    try:
        return Values(table, column, "population", options, notes) if column else None
    except InputError as error:
        _do_without(error, options, notes)
        return None


def population_behind(
    column: Values | None,
    rows: Rows,
    period: Periods,
    places: list[str],
    options: Options,
    notes: Notes,
) -> float | None:
    if column is None:
        return None if options.population is None else _typed(options.population)
    try:
        return _total(column, rows, period, column.table.group_codes(places, rows), notes)
    except InputError as error:
        _do_without(error, options, notes)
        return None


def _do_without(error: InputError, options: Options, notes: Notes) -> None:
    """A faulty column that nobody asked for should not stop the counts being read."""
    if options.population is not None:
        raise error
    notes.add(f"The population column was not used. {error}")


def _find_column(table: Table, options: Options) -> str | None:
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


def _typed(given: float | str) -> float:
    """A population as people type it: 1e7, 10,000,000 or 10.000.000."""
    if not isinstance(given, str):
        return as_population(given)
    readings = [parse_number(given.strip().replace("_", ""), mark) for mark in ".,"]
    valid = [number for number in readings if not np.isnan(number)]
    # Of 75.049 and 75,049 people, only the second can be meant; but 1.234e6 is plain enough.
    return as_population(given if not valid else valid[0] if "e" in given.lower() else max(valid))


def _total(values: Values, rows: Rows, period: Periods, place: Integers, notes: Notes) -> float:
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
