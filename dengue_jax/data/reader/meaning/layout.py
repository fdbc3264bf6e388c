"""What holds for the whole table, so that each series then costs only its own rows."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from dengue_jax.data.arrays import Floats, Integers
from dengue_jax.data.reader.meaning import columns, faults, line_lists
from dengue_jax.data.reader.meaning.population import population_column
from dengue_jax.data.reader.meaning.stamps import Stamps, read_stamps
from dengue_jax.data.reader.meaning.time_columns import TimeColumns, find_time_columns
from dengue_jax.data.reader.meaning.values import Values
from dengue_jax.data.reader.meaning.years import restart_each_year
from dengue_jax.data.reader.notes import Notes, counted, flag, listing, quoted
from dengue_jax.data.reader.numerals import is_number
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
    dates_beside: Stamps | None  # Dates that stand beside week labels.
    counts: Floats  # For each row, with NaN for none.
    count_parts: list[Values]  # The columns that are added up to give `counts`.
    guessed: bool  # Not its name, the user or the table's shape says that the column holds counts.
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

    def advise_labels(self) -> str:
        """A sentence that offers the week or month labels in place of the dates, if it can."""
        if not (labels := self.period_labels) or not labels.year.any():
            return ""
        return f" To go by the labels, pass {flag('date', ','.join(labels.columns))}."


def survey(table: Table, options: Options, notes: Notes) -> Layout:
    table.private = line_lists.may_be_patients(table, options)
    restart_each_year(table, notes)
    time = _with_fuller_labels(table, find_time_columns(table, options), options, notes)
    notes.add(f"Time is read from {listing(time.main.values())}.")
    stamps = read_stamps(table, time.main, options, notes)
    tallied = line_lists.screen(table, stamps, time.every, options)
    beside = _read_quietly(table, time.check, options)

    names: list[str] = []
    if options.count_rows:
        parts, guessed, counts = [], False, line_lists.one_each(table, stamps, time.every, notes)
    else:
        count = " If each row is one patient, count them with --count-rows."
        count *= not (table.measures or line_lists.is_balanced(stamps))
        names, guessed = columns.find_counts(table, time.every, options, notes, count)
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
        None if "date" in time.check else beside,
        beside if "date" in time.check else None,
        counts,
        parts,
        guessed and not tallied,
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


def _with_fuller_labels(
    table: Table, time: TimeColumns, options: Options, notes: Notes
) -> TimeColumns:
    """Dates that are written only now and then give way to the labels beside them."""
    if options.date or "date" not in time.main or not time.check:
        return time
    undated = table.test(time.main["date"], table.is_missing)
    if not undated.any() or not (labels := _read_quietly(table, time.check, options)):
        return time
    names, _ = columns.find_counts(table, time.every, options, Notes(muted=True))
    lacking = undated & labels.timed & table.test(names[0], is_number)
    dated = np.flatnonzero(~undated & labels.timed)
    # Months beside days, or weeks with no year, cannot stand in for the dates.
    as_fine = len(table.distinct(time.main["date"], dated)) <= len(np.unique(labels.of_row[dated]))
    if not lacking.any() or not as_fine or not labels.year[labels.readable].all():
        return time
    chosen = ",".join(reversed(labels.columns))
    notes.warn(
        f"{quoted(time.main['date'])} is blank in {counted(lacking.sum(), 'row')} with a count, so "
        f"the labels beside it were used. {flag('date', chosen)} confirms them."
    )
    return find_time_columns(table, dataclasses.replace(options, date=chosen))


def _read_quietly(table: Table, roles: dict[str, str], options: Options) -> Stamps | None:
    """These only check the columns that give the time, so they may fail."""
    try:
        options = dataclasses.replace(options, frequency=None)
        return read_stamps(table, roles, options, Notes(muted=True), False) if roles else None
    except InputError:
        return None
