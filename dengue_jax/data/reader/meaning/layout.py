"""What holds for the whole table, so that each series then costs only its own rows."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from dengue_jax.data.arrays import Floats, Integers
from dengue_jax.data.reader.meaning import columns, faults, line_lists
from dengue_jax.data.reader.meaning.population import population_column
from dengue_jax.data.reader.meaning.stamps import Stamps, read_stamps
from dengue_jax.data.reader.meaning.time_columns import find_time_columns
from dengue_jax.data.reader.meaning.values import Values
from dengue_jax.data.reader.notes import Notes, listing
from dengue_jax.data.reader.options import Options
from dengue_jax.data.reader.table import Table
from dengue_jax.data.reader.vocabulary import words
from dengue_jax.errors import InputError


@dataclass
class Layout:
    table: Table
    options: Options
    stamps: Stamps
    period_labels: Stamps | None  # Week or month labels that stand beside dates.
    counts: Floats  # For each row, with NaN for none.
    count_parts: list[Values]  # The columns that are added up to give `counts`.
    guessed: bool  # Neither its name nor the user says that the column holds counts.
    reported: Integers  # The stamps that have a count in some row.
    long_years: Integers  # The years that have cases in a week 53.
    covariates: dict[str, Values]
    population: Values | None
    wanted: dict[str, list[str]]  # By column, the values that --where keeps.
    summed: list[str]
    places: list[str]
    diseases: list[str]
    other_labels: list[str]  # Any column that might tell rows of one period apart.

    @property
    def units(self) -> list[str]:
        """The columns whose values are added up, where they vary."""
        return list(dict.fromkeys(self.summed + self.places))

    def describe(self, row: int) -> str:
        return self.stamps.describe(self.table, row)


def survey(table: Table, options: Options, notes: Notes) -> Layout:
    table.private = line_lists.screen(table, options)
    time = find_time_columns(table, options)
    notes.add(f"Time is read from {listing(time.main.values())}.")
    stamps = read_stamps(table, time.main, options, notes)

    names: list[str] = []
    if options.count_rows:
        parts, guessed, counts = [], False, line_lists.one_each(table, stamps, notes)
    else:
        names, guessed = columns.find_counts(table, time.every, options, notes)
        parts = [Values(table, name, "count", options, notes) for name in names]
        zero = stamps.timed & options.absent_is_zero
        counts = np.sum([np.where(zero & part.unfilled, 0, part.of_row) for part in parts], axis=0)

    wanted: dict[str, list[str]] = {}
    for name, value in options.conditions():
        wanted.setdefault(table.find(name.strip(), "--where"), []).append(value)
    used = [*time.main.values(), *names]
    # Naming several values of a column asks for their sum as plainly as --sum-over does.
    summed = [table.find(name, "--sum-over") for name in options.sum_over]
    summed += [
        name for name, values in wanted.items() if len(values) > 1 and name not in time.every
    ]
    places = columns.find_places(table, used + time.every)

    faults.check_rows(table, stamps, counts, notes)
    faults.check_parts(table, [*used, *wanted], notes)
    if not options.count_rows:
        faults.refuse_yearly_totals(table, stamps, counts, places)
    return Layout(
        table,
        options,
        stamps,
        _period_labels(table, time.check, options),
        counts,
        parts,
        guessed,
        reported=np.flatnonzero(np.bincount(stamps.of_row, stamps.timed & ~np.isnan(counts))),
        long_years=stamps.years_with_week_53(np.flatnonzero(counts > 0)),
        covariates={
            name: Values(table, table.find(name, "covariate"), "measurement", options, notes)
            for name in options.covariates
        },
        population=population_column(table, options, notes),
        wanted=wanted,
        summed=summed,
        places=places,
        diseases=columns.find_diseases(table, used + summed),
        other_labels=[
            n for n in table.names if n not in (*used, *table.measures) and "flag" not in words(n)
        ],
    )


def _period_labels(table: Table, roles: dict[str, str], options: Options) -> Stamps | None:
    """They only check the dates, so they may fail."""
    try:
        options = dataclasses.replace(options, frequency=None)
        return read_stamps(table, roles, options, Notes(), False) if roles else None
    except InputError:
        return None
