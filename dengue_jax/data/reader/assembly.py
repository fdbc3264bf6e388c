"""Turns chosen rows of a table into a case series."""

import dataclasses

import numpy as np
import pandas as pd

from dengue_jax.data.calendars import Calendar, reporting_year
from dengue_jax.data.reader.counting import cumulative, selection, summing
from dengue_jax.data.reader.counting.summing import Entries
from dengue_jax.data.reader.meaning import columns
from dengue_jax.data.reader.meaning.stamps import Stamps, read_stamps
from dengue_jax.data.reader.meaning.time_columns import find_time_columns
from dengue_jax.data.reader.meaning.values import Values, total_population, typed_population
from dengue_jax.data.reader.notes import Notes, counted, listing, quoted
from dengue_jax.data.reader.options import Options
from dengue_jax.data.reader.table import Table
from dengue_jax.data.reader.timing.timeline import Timeline
from dengue_jax.data.series import CaseSeries
from dengue_jax.errors import InputError


class Reader:
    """Settles once what holds for the whole table; `series` then costs only its own rows."""

    def __init__(self, table: Table, options: Options, notes: Notes, longest: bool = False):
        self.table, self.options, self.longest = table, options, longest
        time = find_time_columns(table, options)
        notes.add(f"Time is read from {listing(time.main.values())}.")
        self.stamps = read_stamps(table, time.main, options, notes)
        count_columns = columns.find_counts(table, time.every, options, notes)
        self.count_parts = [Values(table, name, "count", options, notes) for name in count_columns]
        self.counts = np.sum([part.of_row for part in self.count_parts], axis=0)
        selection.check_rows(table, self.stamps, self.counts, notes)
        self.timeline = Timeline(table, self.stamps, self._labels(time.check), self.counts, options)
        self.covariates = {
            name: Values(table, table.find(name, "covariate"), "measurement", options, notes)
            for name in options.covariates
        }
        self.population = self._population_column(notes)

        self.wanted = selection.wanted_values(table, options.conditions())
        used = [*time.main.values(), *count_columns]
        # Naming several values of a column asks for their sum as plainly as --sum-over does.
        self.summed = [table.find(name, "--sum-over") for name in options.sum_over]
        self.summed += [n for n, vs in self.wanted.items() if len(vs) > 1 and n not in time.every]
        self.places = columns.find_places(table, used + time.every)
        self.diseases = columns.find_diseases(table, used + self.summed)
        self.labels = [name for name in table.names if name not in (*used, *table.measures)]

    def series(self, rows: np.ndarray, name: str, notes: Notes) -> CaseSeries:
        table, column = self.table, self.count_parts[0].column
        rows = selection.timed_rows(table, self.stamps, self.counts, rows, column, notes)
        if mixed := summing.varying(table, self.diseases, rows):
            raise summing.choose_among(table, mixed, rows)
        calendar, rows, period = self.timeline.place(rows, notes, self.longest)
        # A running total needs the period before the first one wanted.
        keep = self._in_window(calendar, period)
        if self.options.cumulative:
            keep = period <= period[keep].max()
        rows, period = rows[keep], period[keep]
        for values in (*self.count_parts, *self.covariates.values()):
            values.check(rows, notes)
        entries = self._entries(rows, period, notes)

        index = np.arange(entries.period.min(), entries.period.max() + 1)
        cases = summing.add_up(table, entries, self.options.partial_sums, notes)
        if self.options.cumulative:
            cases = cumulative.differences(cases, calendar, index, notes)
        elif cumulative.looks_cumulative(cases, reporting_year(calendar, index)):
            notes.warn(
                "The counts never fall in a year. If they are running totals, pass --cumulative."
            )
        covariates = {
            key: pd.Series(values.of_row[entries.row])
            .groupby(entries.period)
            .mean()
            .reindex(index)
            .to_numpy()
            for key, values in self.covariates.items()
        }
        if covariates and entries.units > 1:
            notes.add("Covariates are plain averages of the rows that were added up.")

        span = self._span(calendar, index, cases, covariates, notes)
        population = self._population(entries, notes)
        if population is not None and np.nanmax(cases[span]) > population:
            notes.warn(f"A count is larger than the population, {population:,.0f}. Check both.")
        return CaseSeries(
            starts=calendar.start(index[span]),
            ends=calendar.start(index[span] + 1),
            cases=cases[span],
            frequency=calendar.frequency,
            population=population,
            name=name,
            covariates={key: values[span] for key, values in covariates.items()},
            notes=tuple(notes.lines),
        )

    def _labels(self, roles: dict[str, str]) -> Stamps | None:
        """Week or month labels beside the dates. They only check the dates, so they may fail."""
        try:
            options = dataclasses.replace(self.options, frequency=None)
            return read_stamps(self.table, roles, options, Notes(), False) if roles else None
        except InputError:
            return None

    def _population_column(self, notes: Notes) -> Values | None:
        column = columns.find_population(self.table, self.options)
        try:
            return Values(self.table, column, "population", self.options, notes) if column else None
        except InputError as error:
            self._do_without_population(error, notes)
            return None

    def _population(self, entries: Entries, notes: Notes) -> float | None:
        if self.population is None:
            given = self.options.population
            return None if given is None else typed_population(given)
        place = summing.group_codes(self.table, self.places, entries.row)
        try:
            return total_population(self.population, entries.row, entries.period, place, notes)
        except InputError as error:
            self._do_without_population(error, notes)
            return None

    def _do_without_population(self, error: InputError, notes: Notes) -> None:
        """A faulty column that nobody asked for should not stop the counts being read."""
        if self.options.population is not None:
            raise error
        notes.add(f"The population column was not used. {error}")

    def _in_window(self, calendar: Calendar, period: np.ndarray) -> np.ndarray:
        first, last = self.options.window()
        starts = calendar.start(period)
        keep = (starts >= first) & (starts <= last)
        if self.options.year:
            keep &= reporting_year(calendar, period) == self.options.year
        if not period.size:
            raise InputError("The chosen rows have no counts. Choose others.")
        if not keep.any():
            raise InputError(
                f"No period is left by --year, --from and --to. The rows start from {starts.min()} "
                f"to {starts.max()}."
            )
        return keep

    def _entries(self, rows: np.ndarray, period: np.ndarray, notes: Notes) -> Entries:
        table = self.table
        if np.isnan(self.counts[rows]).all():
            raise InputError(
                f"{quoted(self.count_parts[0].column)} is empty in the chosen rows. Choose other "
                "rows or another column. If it holds formulas, open and save the workbook first."
            )
        split = summing.varying(table, list(dict.fromkeys(self.summed + self.places)), rows)
        entries = Entries(rows, period, summing.group_codes(table, split, rows), self.counts[rows])
        if split:
            entries = summing.without_empty_units(table, entries, split, notes)
            entries = summing.without_total_rows(table, entries, split, notes)
            split = summing.varying(table, split, entries.row)
        self.timeline.report_row_order(entries.row, entries.unit, notes)
        places = set(split) & set(self.places)
        confirmed = not places or bool(places & set(self.summed))
        if split and (overlap := summing.overlap(table, entries, split)):
            if not confirmed:
                raise InputError(overlap)
            notes.warn(overlap)
        entries = summing.without_duplicates(table, self.stamps, entries, self.labels, notes)
        if split:
            line = f"Added up {entries.units:,} series that differ in {listing(split)}"
            line += f" ({listing(table.distinct(split[-1], entries.row), 4)})."
            if confirmed:
                notes.add(line)
            else:
                notes.warn(f"{line} --where keeps one, and --sum-over confirms the sum.")
        return entries

    def _span(
        self,
        calendar: Calendar,
        index: np.ndarray,
        cases: np.ndarray,
        covariates: dict[str, np.ndarray],
        notes: Notes,
    ) -> slice:
        """From the first wanted period that has any value to the last."""
        wanted = self._in_window(calendar, index)
        if np.isnan(cases[wanted]).all():
            raise InputError("None of the chosen periods has a count. Choose more of them.")
        filled = np.flatnonzero(wanted & ~np.isnan([cases, *covariates.values()]).all(axis=0))
        span = slice(filled[0], filled[-1] + 1)
        if empty := wanted.sum() - len(cases[span]):
            notes.add(f"Left out {counted(empty, 'period')} with no count at the start or the end.")
        if (gaps := calendar.start(index[span])[np.isnan(cases[span])]).size:
            shown = ", ".join(map(str, gaps[:5])) + (", ..." if len(gaps) > 5 else "")
            notes.add(f"{counted(len(gaps), 'period')} with no count: missing, not zero ({shown}).")
            if len(gaps) > max(6, len(cases[span]) / 2):
                first, last = calendar.start(index[span][[0, -1]])
                notes.warn(
                    f"{len(gaps):,} of the {len(cases[span]):,} {calendar.frequency} periods from "
                    f"{first} to {last} have no count. Check that the dates were read as meant."
                )
        return span
